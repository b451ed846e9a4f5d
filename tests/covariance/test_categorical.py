"""Inputs whose values are labels."""

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.points import Block
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.result import fitted_of
from tests import dense

PHASES = {"steel": 0.0, "brass": 1.4, "$tin_{$": 0.2, "=lead": 0.8}
BOUNDS = {"u": (0, 1), "material": list(PHASES)}
CHEAP, COSTLY = bac.nested_design(BOUNDS, [32, 12], seed=0)
[NEW] = bac.nested_design(BOUNDS, [40], seed=1)
PHI = np.array([0.5, 1.3])


def low(x):
    return np.sin(6 * x.u + x.material.map(PHASES).astype(float))


def high(x):
    return 2 * low(x) + np.cos(2 * x.u + x.material.map(PHASES).astype(float))


def at_ranges(x, y, **options):
    return bac.Cokriging([(x, y)], kernel="matern52", nugget=False, **options).condition(PHI)


@pytest.fixture(scope="module")
def fit():
    return bac.fit([(CHEAP, low(CHEAP)), (COSTLY, high(COSTLY))], seed=0)


def test_any_two_labels_are_a_distance_of_one_apart():
    def kernel(a, b, phi):
        gaps = np.dstack([a[:, None, 0] - b[:, 0], a[:, None, 1] != b[:, 1]]).astype(float)
        return dense.matern52(gaps.reshape(-1, 2), np.zeros((1, 2)), phi).reshape(len(a), -1)

    y, ones = low(CHEAP).to_numpy(), np.ones((40, 1))
    mean, scale, dof, *_ = dense.krige(
        CHEAP.values, y, ones[:32], NEW.values, ones, PHI, kernel=kernel
    )
    prediction = at_ranges(CHEAP, y).predict(NEW)
    assert_allclose(prediction.mean, mean, atol=1e-8)
    assert_allclose(prediction.var, scale.diagonal() * dof / (dof - 2), atol=1e-10)  # the jitter


@pytest.mark.parametrize("kind", ["likeness", "polynomial", "warp"])
def test_extensions_and_their_gradients(kind):
    inputs, ends = {"likeness": ((1,), ((0, 2),)), "warp": ((0,), ())}.get(kind, ((), ()))
    model = fitted_of(at_ranges(CHEAP, low(CHEAP))).emulators[0].top.model
    density = model.extended([Extension(kind, "gaussian", False, inputs, ends)]).density(1)
    theta, runs = np.r_[1.5, 0.3, 0.4, 0.7, -0.2][: density.dim], model.design.runs
    u, code = runs.z.T
    same, gap = code[:, None] == code, u[:, None] - u
    if kind == "warp":
        gap = np.subtract.outer(*[np.expm1(0.4 * u) / 0.4] * 2)
    expected = np.exp(-((gap * np.exp(1.5)) ** 2) - ~same * np.exp(0.6))
    if kind == "likeness":
        position = np.array([0, 0.7, 1, -0.2])[code.astype(int)]
        expected *= np.exp(-((np.subtract.outer(position, position) * np.exp(0.4)) ** 2))
    if kind == "polynomial":
        slopes, offsets = 12 * np.outer(u, u), (same - 1 / 4) / (3 / 4)
        squares = np.outer(12 * u**2 - 1, 12 * u**2 - 1) / 0.8
        expected += (
            np.exp(0.4) * (slopes + offsets) + np.exp(0.7) * (squares + slopes * offsets)
        ) / 2
    candidate = density.candidate
    assert_allclose(
        candidate.covariance.values(candidate.unpack(theta[None]), Block(runs, runs))[0], expected
    )
    h = 1e-4 * np.eye(density.dim)
    slopes = (density.log_prob(theta + h) - density.log_prob(theta - h)) / 2e-4
    assert_allclose(density.with_gradient(theta[None])[1][0], slopes, atol=1e-3)


def test_it_learns_which_labels_are_alike(fit):
    assert fit.converged
    position = fit.draws.likeness.isel(level=0).mean(["chain", "draw"]).to_series()
    order = [name.removeprefix("material=") for name in position.sort_values().index]
    assert sorted(PHASES, key=PHASES.get) in (order, order[::-1])
    assert bac.score(fit.predict(NEW), high(NEW)).rmse < 0.05 * high(NEW).std()


def test_neither_spelling_nor_order_reaches_the_fit(fit):
    other = dict(zip(PHASES, [7, 3, 11, 5], strict=True))

    def respelled(x):
        return x.assign(material=x.material.map(other))

    levels = [(respelled(x)[::-1], code(x)[::-1]) for x, code in [(CHEAP, low), (COSTLY, high)]]
    again = bac.fit(levels, seed=0, categorical="material")
    assert_array_equal(again.predict(respelled(NEW)).interval(), fit.predict(NEW).interval())
    assert again.suggest(2, cost=[1, 5], seed=0).material.dtype.kind == "i"


@pytest.mark.parametrize(
    ("convert", "options"),
    [
        (lambda x: x.astype({"material": "category"}), {}),
        (lambda x: x.astype({"material": "string"}), {}),
        (lambda x: polars.DataFrame(x.to_dict("list")), {}),
        (lambda x: x.to_dict("list"), {}),
        (lambda x: x.to_numpy(), {"categorical": [1]}),
        (lambda x: x.to_numpy().tolist(), {"categorical": -1}),
        (lambda x: x.to_numpy().astype(str), {"categorical": ["x1"]}),
    ],
)
def test_forms_of_input(convert, options):
    expected = at_ranges(CHEAP, low(CHEAP)).predict(NEW).mean
    found = at_ranges(convert(CHEAP), low(CHEAP).to_numpy(), **options)
    assert_array_equal(found.predict(convert(NEW)).mean, expected)
    assert found.predict(list(NEW.iloc[0])).mean == pytest.approx(expected[0])


@pytest.mark.filterwarnings("ignore:.*no run shows")
def test_numbers_booleans_and_numerals_stay_numeric():
    for column in (CHEAP.u > 0.5, (CHEAP.u * 3).round(), (CHEAP.u * 3).round().astype(str)):
        fit = at_ranges(CHEAP.assign(material=column), low(CHEAP))
        assert fit.predict([0.3, 0.5]).to_frame().material.tolist() == [0.5]


def test_a_label_that_only_the_cheap_level_has_seen():
    seen = COSTLY[COSTLY.material != "brass"]
    fit = bac.fit([(CHEAP, low(CHEAP)), (seen, high(seen))], seed=0)
    prediction, unseen = fit.predict(NEW), (NEW.material == "brass").to_numpy()
    assert np.median(prediction.std[unseen]) > 2 * np.median(prediction.std[~unseen])
    lower, upper = prediction.interval()
    assert ((lower < high(NEW)) & (high(NEW) < upper))[unseen].mean() >= 0.8
    assert "Level 1 has no run with material = brass," in repr(fit)


def test_an_objective_prior_warns_of_labels_that_it_cannot_allow_for():
    steel = CHEAP[CHEAP.material == "steel"]
    model = bac.Cokriging([(CHEAP, low(CHEAP)), (steel, high(steel))], prior="reference")
    with pytest.warns(bac.ModelWarning, match="no run with material = .* or brass.*too short"):
        model.condition([PHI, PHI])


def test_errors(fit):
    with pytest.raises(bac.DataError, match=r"label 'stele' for 'material'.*Did you mean 'steel'"):
        fit.predict({"u": [0.5], "material": ["stele"]})
    y = low(CHEAP)
    for x, options, message in [
        (CHEAP.assign(material=[f"c{k}" for k in range(32)]), {}, "different label in every row"),
        (CHEAP, {"categorical": ["u"]}, "'u' has a different label in every row"),
        (
            CHEAP.assign(material=[None, *CHEAP.material[1:]]),
            {},
            "no label for 'material' at row 0",
        ),
        (CHEAP, {"categorical": ["metal"]}, "lists 'metal', which is neither"),
        (CHEAP.to_numpy(), {}, "If the column holds labels, list it in categorical"),
        (CHEAP.assign(u=["0,5", *map(str, CHEAP.u[1:])]), {}, "has '0,5' at row 0"),
    ]:
        with pytest.raises(bac.DataError, match=message):
            bac.Cokriging([(x, y)], **options)
    with pytest.warns(bac.ModelWarning, match="both 'Steel ' and 'steel'"):
        bac.Cokriging([(CHEAP.assign(material=["Steel ", *CHEAP.material[1:]]), y)])
    failing = at_ranges(CHEAP, y.where(CHEAP.material != "brass"), failed="skip")
    with pytest.raises(bac.DataError, match=r"'brass' for 'material', and every run .* failed"):
        failing.predict(NEW)
    assert "brass" not in set(failing.suggest(6, cost=[1], seed=0).material)


def test_a_missing_input_points_to_a_constant_column():
    for cheap in (CHEAP[["u"]], CHEAP.u.to_numpy()):
        with pytest.raises(bac.DataError, match="a constant column will do"):
            bac.Cokriging([(cheap, low(CHEAP)), (COSTLY, high(COSTLY))])


def test_a_constant_column_does_as_well_as_knowing_that_the_input_is_lacking():
    def cheap(x):
        return np.sin(7 * x.u)

    def costly(x):
        return 2 * cheap(x) + x.material.map(PHASES).astype(float) * x.u

    fixed = CHEAP.assign(material="steel").astype({"u": "float32"})
    fit = bac.fit([(fixed, cheap(CHEAP)), (COSTLY, costly(COSTLY))], seed=0)
    known = bac.fit([(CHEAP, cheap(CHEAP)), (COSTLY, costly(COSTLY))], seed=0)
    assert "Level 0 never varies material" in repr(fit)
    assert "not nested" not in repr(fit)
    ours, best = (bac.score(each.predict(NEW), costly(NEW)).rmse for each in (fit, known))
    assert ours < 2 * best + 1e-4
    assert_array_equal(fit.predict(COSTLY).mean, costly(COSTLY))
    assert np.isfinite(fit.loo().std).all()


def test_new_cheap_runs_that_break_a_constant_column_give_a_warning():
    cheap = np.sin(7 * CHEAP.u)
    levels = [(CHEAP.assign(material="steel"), cheap), (COSTLY, high(COSTLY))]
    fit = bac.Cokriging(levels).optimize(seed=0)
    with pytest.warns(bac.ModelWarning, match="material = steel in all its earlier runs"):
        fit.update({0: ({"u": [0.5], "material": ["brass"]}, [np.sin(3.5)])})
    kept = fit.update({0: ({"u": [0.5], "material": ["steel"]}, [np.sin(3.5)])})
    assert "never varies material" in repr(kept)


def test_save_and_update(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert bac.load(tmp_path / "fit.nc").predict(NEW).to_frame().equals(fit.predict(NEW).to_frame())
    gold = pd.DataFrame({"u": [0.2, 0.7], "material": "gold"})
    grown = at_ranges(CHEAP, low(CHEAP)).update([(gold, [-5.0, -4.0])])
    assert_array_equal(grown.predict(gold).mean, [-5, -4])
    assert_array_equal(grown.predict(CHEAP).mean, low(CHEAP))


def test_leave_one_out_is_a_refit():
    y, rest = low(CHEAP), CHEAP.index != 5
    loo, refit = at_ranges(CHEAP, y).loo(), at_ranges(CHEAP[rest], y[rest]).predict(CHEAP[~rest])
    assert_allclose([loo.mean[5], loo.std[5]], [refit.mean[0], refit.std[0]], rtol=1e-6)
    assert loo.to_frame().material.tolist() == CHEAP.material.tolist()


@pytest.mark.filterwarnings("ignore:.*far from what the other runs predict")
def test_a_trend_has_no_terms_for_labels_and_your_own_sees_them():
    def is_steel(x):
        return np.column_stack([np.ones(len(x)), x[:, 1] == "steel"])

    y = 3.0 * (CHEAP.material == "steel")
    assert_allclose(at_ranges(CHEAP, y, trend=is_steel).draws.beta.squeeze(), [0, 3], atol=1e-12)
    assert at_ranges(CHEAP, y, trend="linear").draws.trend_term.values.tolist() == ["1", "u"]


@pytest.mark.parametrize("goal", ["variance", "maximize"])
def test_suggestions_have_labels(fit, goal):
    assert set(fit.suggest(5, cost=[1, 5], goal=goal, seed=0).material) <= set(PHASES)
    some = fit.suggest(5, cost=[1, 5], goal=goal, bounds={"material": ["steel", "=lead"]}, seed=0)
    assert set(some.material) <= {"steel", "=lead"}
    rows = fit.suggest(3, cost=[1, 5], goal=goal, candidates=NEW, seed=0)
    assert rows[["u", "material"]].to_numpy().tolist() == NEW.loc[rows.index].to_numpy().tolist()


def test_a_label_has_one_sobol_index():
    offsets = dict(zip(PHASES, [0.0, 3.0, 1.0, 0.5], strict=True))
    model = bac.Cokriging([(CHEAP, 4 * CHEAP.u + CHEAP.material.map(offsets).astype(float))])
    indices = model.optimize(seed=0).sensitivity(bounds={"u": (0, 1)}, seed=0)
    variances = np.array([16 / 12, np.var(list(offsets.values()))])
    assert_allclose(indices.loc[["u", "material"], "first"], variances / variances.sum(), atol=0.01)


@given(st.integers(2, 6), st.integers(1, 9), st.integers(6, 20))
def test_each_level_of_a_design_has_the_labels_equally_often(count, costly, more):
    cheap, top = bac.nested_design(
        {"k": set(range(count)), "u": (0, 1)}, [costly + more, costly], seed=0
    )
    assert cheap[:costly].equals(top)
    for design in (cheap, top):
        assert np.ptp(np.bincount(design.k, minlength=count)) <= 1


@pytest.mark.slow
def test_plots_and_the_report_show_labels(fit):
    ax = bac.plots.bands(fit, "material", at={"u": 0.3}, ax=Figure().subplots())
    shown = [text.get_text() for text in ax.get_xticklabels()]
    assert shown == sorted(PHASES)
    assert_allclose(ax.lines[0].get_ydata(), fit.predict({"u": [0.3] * 4, "material": shown}).mean)
    ax = bac.plots.bands(fit, "u", at={"material": "brass"}, ax=Figure().subplots())
    assert ax.get_title() == "material = brass"
    page = bac.report.render(bac.Cokriging([(CHEAP, low(CHEAP))]).optimize(seed=0))
    assert "<td>$tin_{$</td>" in page
    assert "Not known" not in page
    assert "A plot is left out" not in page
