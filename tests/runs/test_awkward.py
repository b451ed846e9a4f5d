"""Data as people really have it."""

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import bayes_arcokrig as bac
from bayes_arcokrig.runs.matching import snap

X = qmc.Halton(2, scramble=False).random(31)[1:]
NEW = np.random.default_rng(0).uniform(0.05, 0.9, (60, 2))


def cheap(x):
    return np.sin(4 * x[:, 0]) + np.cos(3 * x[:, 1]) * x[:, 0]


def costly(x):
    return 1.5 * cheap(x) + 0.3 * np.sin(2 * x[:, 1] + x[:, 0])


LEVELS = [(X, cheap(X)), (X[:10], costly(X[:10]))]


@pytest.fixture(scope="module")
def plain():
    return bac.fit(LEVELS, seed=0).predict(NEW)


def assert_accurate(prediction, truth, share=0.02):
    score = bac.score(prediction, truth)
    assert score.rmse < share * truth.std()
    assert score.coverage >= 0.85


def assert_complete(fit, x):
    """Everything that a fit offers works, and none of it is NaN."""
    assert np.isfinite(fit.simulate(x, 5, seed=0)).all()
    assert not fit.draws.isnull().any().to_dataarray().any()
    assert not fit.summary().isna().any(axis=None)
    assert "Level" in repr(fit)


@pytest.mark.parametrize("runs", [3, 4])
def test_very_few_expensive_runs_under_the_papers_priors(runs):
    levels = [LEVELS[0], (X[:runs], costly(X[:runs]))]
    with pytest.warns(bac.ModelWarning, match="scale=1.0") as caught:
        fit = bac.fit(levels, kernel=bac.Candidates("matern52", "gaussian"), seed=0)
    assert len(caught) == 1
    assert ("centre" in str(caught[0].message)) == (runs == 3)
    prediction = fit.predict(NEW)
    assert (prediction.var == np.inf).all()
    lower, upper = prediction.interval()
    assert ((lower < prediction.mean) & (prediction.mean < upper) & (upper < np.inf)).all()
    assert_accurate(prediction, costly(NEW), share=0.2)
    assert not fit.predict(X[:runs]).var.any()
    assert np.isfinite(fit.predict(NEW, 0).var).all()
    assert_complete(fit, NEW)


def test_three_runs_at_given_ranges_give_a_cauchy():
    model = bac.Cokriging([LEVELS[0], (X[:3], costly(X[:3]))], kernel="matern52")
    with pytest.warns(bac.ModelWarning, match="scale=1.0"):
        prediction = model.condition([[1, 1], [1, 1]]).predict(X[5])
    inner, outer = prediction.quantile([0.75, 0.975]) - prediction.mean
    assert outer / inner == pytest.approx(stats.cauchy.ppf(0.975), rel=2e-3)


def test_a_fixed_scale_gives_four_runs_a_variance():
    fit = bac.fit([LEVELS[0], (X[:4], costly(X[:4]))], scale=1.5, seed=0)
    assert np.isfinite(fit.predict(NEW).var).all()


def test_exact_repeats_are_merged(plain):
    levels = [(np.r_[x, x[:3]], np.r_[y, y[:3]]) for x, y in LEVELS]
    np.testing.assert_array_equal(bac.fit(levels, seed=0).predict(NEW).var, plain.var)


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.filterwarnings("ignore:.*treated as noisy")
@pytest.mark.statistical
def test_noise_is_estimated_and_can_be_left_out(repeats):
    rng = np.random.default_rng(1)
    x = np.r_[X, X, X] if repeats else rng.random((90, 2))
    y, nugget = cheap(x) + rng.normal(0, 0.1, 90), "auto" if repeats else True
    fit = bac.fit([(x, y)], nugget=nugget, extensions=False, seed=0)  # one noise for all inputs
    assert list(fit.weights[0]) == ["matern52+nugget", "gaussian+nugget"]
    noise = (fit.draws.sigma2 * fit.draws.nugget).values
    assert abs(noise.mean() - 0.01) < 3 * noise.std()
    run, smooth = fit.predict(x[:20]), fit.predict(x[:20], noise=False)
    np.testing.assert_array_equal(run.mean, smooth.mean)
    np.testing.assert_allclose(run.var - smooth.var, noise.mean(), rtol=0.03)
    assert_accurate(fit.predict(NEW, noise=False), cheap(NEW), share=0.1)
    twice = fit.simulate(x[[0, 0]], 4000, seed=0)
    assert np.diff(twice).var() == pytest.approx(2 * noise.mean(), rel=0.1)
    assert np.diff(fit.simulate(x[[0, 0]], 50, seed=0, noise=False)).std() < 1e-5


@pytest.mark.statistical
def test_a_deterministic_level_does_not_inherit_noise():
    rng = np.random.default_rng(2)
    x = np.r_[X, rng.random((90, 2))]
    fit = bac.fit(
        [(x, cheap(x) + rng.normal(0, 0.1, 120)), LEVELS[1]], nugget=[True, False], seed=0
    )
    prediction = fit.predict(NEW)
    assert_accurate(prediction, costly(NEW), share=0.1)
    assert prediction.std.mean() < 1.5 * 0.1
    assert_complete(fit, NEW)


def test_a_rough_code_still_returns_its_runs():
    x = np.linspace(0, 1, 40)
    y = np.round(np.sin(5 * x), 1)
    fit = bac.fit([(x, y)], seed=0)
    assert fit.weights[0]["gaussian+nugget"] + fit.weights[0]["matern52+nugget"] > 0.9
    np.testing.assert_array_equal(fit.predict(x).interval(), [y, y])
    assert fit.predict(x + 1e-3).std.min() > 0.02  # the sd of rounding to 0.1 is 0.029
    assert np.diff(fit.simulate([0.5, 0.5], 50, seed=0)).std() < 1e-5


def test_an_input_that_never_varies_is_ignored(plain):
    def widen(x, value=7.1):
        return np.column_stack([x, np.full(len(x), value)])

    (x0, y0), (x1, y1) = LEVELS
    fit = bac.fit([(widen(x0), y0), (widen(x1, np.float32(7.1)), y1)], seed=0)
    np.testing.assert_array_equal(fit.predict(widen(NEW)).var, plain.var)
    assert (fit.draws.phi.sel(input="x2") == np.inf).all()
    with pytest.warns(bac.ModelWarning, match="'x2' never varied"):
        fit.predict(widen(NEW, 8))


@pytest.mark.parametrize("prior", ["jointly_robust", "reference"])
@pytest.mark.filterwarnings("ignore:.*at one value, so no run shows")
def test_an_input_that_is_constant_in_one_level(prior):
    line = np.column_stack([np.linspace(0, 1, 8), np.full(8, 0.5)])
    x = np.r_[X, line]
    fit = bac.fit([(x, cheap(x)), (line, costly(line))], prior=prior, seed=0)
    on_line = np.column_stack([NEW[:, 0], np.full(60, 0.5)])
    assert_accurate(fit.predict(on_line), costly(on_line))
    if prior == "jointly_robust":
        assert fit.predict(NEW).std.mean() > 5 * fit.predict(on_line).std.mean()
    assert_complete(fit, NEW)


def test_extreme_units(plain):
    def units(x):
        return x * [1e-9, 1e6] + [1e-9, 1e6]

    fit = bac.fit([(units(x), 1e12 + 1e8 * y) for x, y in LEVELS], seed=0)
    prediction = fit.predict(units(NEW))
    assert np.median(np.abs((prediction.mean - 1e12) / 1e8 - plain.mean) / plain.std) < 0.05
    assert np.median(prediction.std / 1e8 / plain.std) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("rounded", [np.float32, np.vectorize(lambda v: float(f"{v:.6g}"))])
def test_rounded_inputs_still_match(plain, rounded):
    x, y = LEVELS[1]
    assert (rounded(x) != x).any()
    fit = bac.fit([LEVELS[0], (rounded(x), y)], seed=0)
    np.testing.assert_array_equal(fit.predict(NEW).mean, plain.mean)
    for points in (x, rounded(x)):
        np.testing.assert_array_equal(fit.predict(points).interval(), [y, y])


@pytest.mark.parametrize("near_duplicates", [False, True])
@pytest.mark.statistical
def test_dense_designs(near_duplicates):
    x = np.linspace(0, 1, 30)
    x = np.r_[x, x + 1e-10, x + 1e-13] if near_duplicates else np.linspace(0, 1, 300)
    fit = bac.fit([(x, np.sin(6 * x)), (x[::7], 2 * np.sin(6 * x[::7]) + x[::7] ** 2)], seed=0)
    new = np.linspace(0.01, 0.9, 100)
    prediction = fit.predict(new)
    assert fit.converged
    assert (prediction.var >= 0).all()
    assert_accurate(prediction, 2 * np.sin(6 * new) + new**2, share=1e-4)
    assert_complete(fit, new)


@pytest.mark.parametrize(
    ("runs", "model"),
    [
        (3, {"kernel": "matern52"}),
        (10, {}),
        (3, {"prior": "reference"}),
        (10, {"prior": "reference"}),
    ],
)
def test_an_exact_linear_function_of_the_level_below(runs, model):
    fit = bac.fit([LEVELS[0], (X[:runs], 2 * cheap(X[:runs]) - 3)], **model, seed=0)
    lower, top = fit.predict(NEW, 0), fit.predict(NEW)
    np.testing.assert_allclose(top.mean, 2 * lower.mean - 3, atol=1e-12)
    np.testing.assert_allclose(top.var, 4 * lower.var, rtol=1e-9)
    np.testing.assert_allclose(fit.draws.gamma.sel(level=1), 2)
    assert_complete(fit, NEW)


@pytest.mark.parametrize("top", [X[:10], X[:10] + 0.01], ids=["nested", "not nested"])
@pytest.mark.parametrize("lower", [cheap(X), np.full(30, 0.1), np.zeros(30)])
@pytest.mark.filterwarnings("ignore:.*has the same value")
def test_a_constant_output(lower, top):
    fit = bac.fit([(X, lower), (top, np.full(10, 4.2))], seed=0)
    prediction = fit.predict(NEW)
    np.testing.assert_allclose([prediction.mean, *prediction.interval()], 4.2, rtol=1e-13)
    assert bac.score(prediction, np.full(60, 4.2)).coverage == 1
    assert fit.converged
    assert_complete(fit, NEW)


@pytest.mark.filterwarnings("ignore:.*has the same value")
def test_a_constant_cheap_level_goes_unused():
    with pytest.warns(bac.ModelWarning, match="cannot be told from the trend"):
        fit = bac.Cokriging([(X, np.ones(30)), LEVELS[1]], kernel="matern52").condition(
            [[1, 1]] * 2
        )
    alone = bac.Cokriging(LEVELS[1:], kernel="matern52").condition([1, 1])
    np.testing.assert_allclose(
        fit.predict(NEW).to_frame(), alone.predict(NEW).to_frame(), rtol=1e-9
    )


def test_useless_and_anticorrelated_cheap_levels():
    top = (X[:18], costly(X[:18]))
    alone = bac.score(bac.fit([top], seed=0).predict(NEW), costly(NEW))
    for y, allowed in [(np.random.default_rng(0).normal(size=30), 1.5), (-cheap(X), 0.5)]:
        score = bac.score(bac.fit([(X, y), top], seed=0).predict(NEW), costly(NEW))
        assert score.rmse < allowed * alone.rmse
        assert score.coverage >= 0.85


def test_levels_in_the_wrong_order_get_a_warning():
    with pytest.warns(bac.ModelWarning, match="wrong order") as caught:
        bac.Cokriging(LEVELS[::-1])
    assert caught[0].filename == __file__


def test_distinct_runs_near_each_other_are_not_taken_for_rounded_ones():
    low, high = np.linspace(0, 1, 60) + 300, np.random.default_rng(2).random(12) + 300
    assert (np.abs(high[:, None] - low).min(axis=1) < 1e-3).any()
    np.testing.assert_array_equal(snap(high[:, None], low[:, None])[:, 0], high)
    six_digits = np.array([[float(f"{value:.6g}")] for value in low])
    np.testing.assert_array_equal(snap(six_digits, low[:, None])[:, 0], low)


@pytest.mark.filterwarnings("ignore:.*treated as noisy")
@pytest.mark.filterwarnings("ignore:.*far from what the other runs predict")
def test_noisy_repeats_that_agree_all_count():
    x, y = np.repeat(np.arange(6), 10), np.tile(np.arange(10) == 0, 6)
    assert bac.fit([(x, y)], seed=0).predict([2.5]).mean == pytest.approx(0.1)


@pytest.mark.filterwarnings("ignore:.*at one value, so no run shows")
def test_an_input_that_is_constant_in_two_levels():
    line = np.column_stack([np.linspace(0, 1, 13), np.full(13, 0.5)])
    x, top = np.r_[X, line], line[::2]
    fit = bac.fit(
        [(x, cheap(x)), (line, costly(line)), (top, costly(top) + top[:, 0] ** 2)], seed=0
    )
    assert_accurate(fit.predict(line[1::2]), (costly(line) + line[:, 0] ** 2)[1::2])


def test_an_exact_relation_under_a_fixed_scale():
    fit = bac.fit([(X, 1e3 * cheap(X)), (X[:3], 1e3 * cheap(X[:3]) + 0.1)], scale=1.0, seed=0)
    np.testing.assert_allclose(fit.predict(NEW).var, fit.predict(NEW, 0).var)


@pytest.mark.filterwarnings("ignore:.*well outside the range")
def test_a_far_point_reverts_to_the_trend():
    fit = bac.Cokriging(LEVELS[:1], kernel="matern52").condition([1e-3, 1])
    assert fit.predict([1e99, 0]).mean == pytest.approx(fit.draws.beta.item())
