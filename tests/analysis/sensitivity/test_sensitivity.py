import numpy as np
import pandas as pd
import pytest

import bayes_arcokrig as bac

SQUARE = [(0, 1), (0, 1)]


def ishigami(x, a=7.0, b=0.1):
    return np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2


def cheap(x):
    return np.sin(5 * x[:, 0]) + np.cos(4 * x[:, 0] * x[:, 1])


def expensive(x):
    return 1.5 * cheap(x) + np.sin(3 * x[:, 1])


def rough_fit(design="nested", phi=(0.5, 0.7), **options):
    """So few runs that the indices are uncertain."""
    x, top = bac.nested_design(SQUARE, [16, 9], seed=0)
    if design == "few":
        top = top[:3]
    elif design != "nested":
        [top] = bac.nested_design(SQUARE, [9], seed=1)
    levels = [(x, cheap(x)), (top, expensive(top))]
    if design == "three":
        levels.append((top[:8], expensive(top[:8]) - top[:8, 0] ** 2))
    model = bac.Cokriging(levels, **{"kernel": "matern52"} | options)
    return model.condition([phi] * len(levels)) if phi else model.sample(seed=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.statistical
def test_ishigami(seed):
    box = [(-np.pi, np.pi)] * 3
    x, top = bac.nested_design(box, [150, 50], seed=seed)
    low = ishigami(x, 6.0, 0.08) + 0.5 * x[:, 0] + 0.3 * np.cos(x[:, 2])
    fit = bac.fit([(x, low), (top, ishigami(top))], seed=seed)
    table = fit.sensitivity(bounds=box, seed=seed)
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 7**2 / 8, 8 * 0.1**2 * np.pi**8 / 225
    exact = np.array([[v1, v1 + v13], [v2, v2], [0, v13]]) / (v1 + v2 + v13)
    np.testing.assert_allclose(table[["first", "total"]], exact, atol=0.04)


def test_an_exact_emulator_gives_the_analytic_indices():
    [x] = bac.nested_design([(0, 1)] * 3, [20], seed=0)
    y = x[:, 0] * x[:, 1] + x[:, 2]
    fit = bac.Cokriging([(x, y)], trend="quadratic", kernel="gaussian").condition([[1, 1, 1]])
    table = fit.sensitivity(bounds=[(0, 1)] * 3, seed=0)
    # In 144ths: x₀ and x₁ have 3 each and 1 together, and x₂ has 12.
    for end in ["", "_lower", "_upper"]:
        np.testing.assert_allclose(table["first" + end], np.array([3, 3, 12]) / 19, atol=1e-4)
        np.testing.assert_allclose(table["total" + end], np.array([4, 4, 12]) / 19, atol=1e-4)
    with pytest.warns(bac.ModelWarning, match="far outside"):
        held = fit.sensitivity(bounds={"x0": (0, 1), "x1": (2, 2), "x2": (0, 1)}, seed=0)
    np.testing.assert_allclose(held["total"], [0.8, 0, 0.2], atol=1e-4)


CASES = {
    "nested": {},
    "sampled": {"phi": None, "kernel": "auto", "nugget": False},
    "no finite variance": {"design": "few"},
    "varying scale": {"scale": "linear"},
    "fixed scale": {"scale": 1.5, "trend": "linear", "kernel": "matern32"},
    "noisy": {"nugget": True, "phi": (0.5, 0.7, 0.01)},
    "not nested": {"design": "apart"},
    "not nested, noisy": {"design": "apart", "nugget": True, "phi": (0.5, 0.7, 0.01)},
    "not nested, three levels": {"design": "three"},
}


@pytest.mark.filterwarnings("ignore:.*variance is undefined")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.statistical
def test_quantiles_match_the_anova_of_simulated_paths(case):
    fit, side = rough_fit(**CASES[case]), (np.arange(16) + 0.5) / 16
    grid = np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)
    paths = fit.simulate(grid, 2000, seed=0, noise=False).reshape(-1, 16, 16)
    main = np.array([paths.mean(axis=2).var(axis=1), paths.mean(axis=1).var(axis=1)])
    first = main / paths.var(axis=(1, 2))
    table = fit.sensitivity(bounds=SQUARE, seed=0, prob=0.8)
    for kind, draws in [("first", first), ("total", 1 - first[::-1])]:
        for end, q in [("_lower", 0.1), ("", 0.5), ("_upper", 0.9)]:
            share = (draws < table[kind + end].to_numpy()[:, None]).mean(axis=1)
            # Four standard errors, when 768 paths that share 96 draws count as 256.
            np.testing.assert_allclose(share, q, atol=4 * np.sqrt(q * (1 - q) / 256))


@pytest.mark.parametrize("design", ["nested", "apart", "three"])
@pytest.mark.parametrize("kernel", ["gaussian", "exponential", "rational_quadratic"])
def test_paths_pass_through_the_runs(design, kernel):
    fitted = rough_fit(design, kernel=kernel)._fitted
    top, rng = fitted.runs.levels[-1], np.random.default_rng(0)
    [paths] = fitted.path_functions(rng.random((64, 2)), 3, rng, rough=False)
    # An instant away, where no run's value is simply looked up.
    values = paths(np.nextafter(top.x, 2))
    np.testing.assert_allclose(values[:, 0], top.y.T.repeat(3, axis=0), atol=1e-6)


@pytest.mark.parametrize("kernel", ["gaussian", "matern52", "exponential"])
@pytest.mark.parametrize("design", ["nested", "apart"])
@pytest.mark.statistical
def test_paths_as_functions_have_the_predictive_variance(design, kernel):
    fit, rng = rough_fit(design, kernel=kernel, phi=(0.2, 0.3)), np.random.default_rng(0)
    [centres], new = bac.nested_design(SQUARE, [64], seed=0), rng.random((300, 2))
    paths = fit._fitted.path_functions(centres, 4000, rng, rough=False)[0](new)[:, 0]
    prediction = fit.predict(new)
    assert np.mean((paths - prediction.mean) ** 2) == pytest.approx(prediction.var.mean(), rel=0.1)


@pytest.mark.statistical
def test_monte_carlo_error_is_small_beside_the_intervals():
    x, top = bac.nested_design([(0, 1)] * 5, [60, 20], seed=0)
    model = bac.Cokriging([(x, cheap(x)), (top, expensive(top))], kernel="gaussian")
    fit = model.condition([[0.5, 0.6, 30, 30, 30]] * 2)
    one, other = (fit.sensitivity(seed=seed) for seed in (0, 1))
    for kind in ["first", "total"]:
        width = one[kind + "_upper"] - one[kind + "_lower"]
        assert ((one[kind] - other[kind]).abs() < 0.15 * width).all()


@pytest.mark.slow
def test_units_names_and_an_ignored_input():
    x, top = bac.nested_design(SQUARE, [16, 9], seed=0)

    def frame(u):
        return pd.DataFrame({"a": 5 + 1e3 * u[:, 0], "still": 2.0, "b": 1e-9 * u[:, 1]})

    levels = [(frame(x), 1e-4 * cheap(x)), (frame(top), 1e9 + 1e6 * expensive(top))]
    fit = bac.Cokriging(levels, kernel="matern52").condition([[500, 1, 0.7e-9]] * 2)
    table, plain = fit.sensitivity(seed=0), rough_fit().sensitivity(seed=0)
    assert (table.index.name, list(table.index)) == ("input", ["a", "still", "b"])
    assert list(table) == [k + e for k in ["first", "total"] for e in ["", "_lower", "_upper"]]
    assert not table.loc["still"].any()
    np.testing.assert_allclose(table.drop("still"), plain, atol=1e-4)
    with pytest.warns(bac.ModelWarning, match="'still' never varied"):
        assert fit.sensitivity(bounds={"still": (0, 9)}, seed=0).equals(table)


@pytest.mark.parametrize("share", [True, False])
@pytest.mark.statistical
def test_several_outputs(share):
    def outputs(u, bend):
        a, b = np.sin(2 * np.pi * u.T)
        return pd.DataFrame({"p": a + 2 * b + bend * a, "q": 100 * (3 * a + b)})

    x, top = bac.nested_design(SQUARE, [50, 20], seed=0)
    levels = [(x, outputs(x, 1)), (top, outputs(top, 0))]
    fit = bac.Cokriging(levels, kernel="gaussian", share_ranges=share).condition([[0.6, 0.6]] * 2)
    table = fit.sensitivity(bounds=SQUARE, seed=0)
    assert table.index.names == ["output", "input"]
    np.testing.assert_allclose(table["first"], [0.2, 0.8, 0.9, 0.1], atol=0.01)
    one = fit.sensitivity(bounds=SQUARE, seed=0, output="q")
    assert one.index.name == "input"
    np.testing.assert_allclose(one, table.loc["q"], atol=0.01)


@pytest.mark.filterwarnings("ignore:.*has the same value")
def test_a_constant_output_is_refused():
    x = np.linspace(0, 1, 6)
    fit = bac.Cokriging([(x, 0 * x + 3)], kernel="matern52").condition([[1.0]])
    with pytest.raises(bac.DataError, match="'y' is the same in every run"):
        fit.sensitivity()


@pytest.mark.filterwarnings("ignore:.*has the same value")
@pytest.mark.parametrize("share", [True, False])
def test_a_constant_output_beside_others_has_indices_of_zero(share):
    [x] = bac.nested_design(SQUARE, [12], seed=0)
    y = pd.DataFrame({"p": x[:, 0] + 2 * x[:, 1], "still": 3.0, "q": x[:, 0]})
    fit = bac.Cokriging([(x, y)], kernel="gaussian", share_ranges=share).condition([[3, 3]])
    table = fit.sensitivity(bounds=SQUARE, seed=0)
    np.testing.assert_allclose(table["total"], [0.2, 0.8, 0, 0, 1, 0], atol=0.01)
    assert not table.loc["still"].any(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prob": 95}, "between 0 and 1"),
        ({"output": "z"}, "no output 'z'"),
        ({"output": 1}, "no output 1"),
        ({"bounds": [(0, 1)]}, r"each of \['x0', 'x1'\]"),
        ({"bounds": {"x2": (0, 1)}}, "no input 'x2'"),
        ({"bounds": [(0, 1), (1, 0)]}, "'x1' .* low end first"),
        ({"bounds": [(0, 0), (1, 1)]}, "every input fixed"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        rough_fit().sensitivity(**options)
