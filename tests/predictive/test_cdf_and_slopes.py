import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayes_arcokrig as bac

RNG = np.random.default_rng(0)
X, NEW = RNG.random((24, 2)) * [1, 100], (0.1 + 0.8 * RNG.random((5, 2))) * [1, 100]
LOW = np.sin(5 * X[:, 0]) + np.cos(X[:, 1] / 20)
HIGH = (2 * LOW + np.sin(X[:, 0] * X[:, 1] / 20) + 6)[:12]
PHI = [[0.4, 50], [0.5, 60]]


def conditioned(**options):
    return bac.Cokriging([(X, LOW + 3), (X[:12], HIGH)], kernel="matern52", **options).condition(
        PHI
    )


@pytest.fixture(scope="module")
def prediction():
    y = np.column_stack([np.exp(LOW), LOW**2])
    levels = [(X, y), (X[:12], 2 * y[:12] + X[:12, :1])]
    return bac.fit(levels, transform={0: "log", 1: "none"}, share_ranges=False, seed=0).predict(NEW)


@given(st.floats(0.001, 0.999))
def test_the_cdf_undoes_the_quantile(prediction, q):
    assert_allclose(prediction.cdf(prediction.quantile(q)), q, atol=1e-6)


def test_the_cdf_of_one_level_is_its_student_t_and_of_two_their_paths():
    fit = conditioned()
    low = fit.predict(NEW, 0)
    exact = stats.t(23, low.mean, low.std * np.sqrt(21 / 23))
    assert_allclose(low.cdf(y := low.mean - 9 * low.std), exact.cdf(y), rtol=1e-6)
    top, paths = fit.predict(NEW), fit.simulate(NEW, 40_000, seed=0)
    assert_allclose(top.cdf(y := top.mean + top.std), (paths <= y).mean(axis=0), atol=0.008)


def test_the_cdf_at_runs_limits_and_odd_shapes(prediction):
    at_runs = conditioned().predict(X[:3])
    assert at_runs.cdf([HIGH[:3] - 1e-9, HIGH[:3]]).tolist() == [[0] * 3, [1] * 3]
    limited = conditioned(limits=(0, 12)).predict(NEW)
    assert limited.cdf([[-1], [12]]).tolist() == [[0] * 5, [1] * 5]
    assert prediction.cdf([-1, np.inf]).tolist() == [[0, 1]] * 5
    assert conditioned().predict(NEW[:0]).cdf(1).shape == (0,)
    for bad in ([1, 2, 3], np.nan, "a"):
        with pytest.raises(ValueError, match="y must be a number"):
            prediction.cdf(bad)


@pytest.mark.parametrize(("transform", "step", "rtol"), [("none", 1e-4, 1e-3), ("log", 1e-2, 0.05)])
def test_the_gradient_of_the_variance(transform, step, rtol):
    fit = conditioned(transform=transform)
    found = fit.predict(NEW).var_gradient
    for i, move in enumerate(step * np.diag([1, 100])):
        slope = (fit.predict(NEW + move).var - fit.predict(NEW - move).var) / (2 * move[i])
        assert_allclose(found[:, i], slope, atol=rtol * np.abs(slope).max())


def test_the_slope_has_the_sd_of_the_dense_formula_with_a_nugget():
    x, new, phi, nugget = np.linspace(0, 1, 15), np.array([0.13, 0.5, 0.81]), 0.3, 0.01
    y = np.round(np.sin(6 * x), 1)
    fit = bac.Cokriging([(x, y)], kernel="gaussian", nugget=True).condition([phi, nugget])
    inverse = np.linalg.inv(np.exp(-(np.subtract.outer(x, x) ** 2) / phi**2) + nugget * np.eye(15))
    gap = np.subtract.outer(new, x)
    slopes, ones = -2 * gap / phi**2 * np.exp(-(gap**2) / phi**2), inverse.sum(axis=0)
    left = 2 / phi**2 - np.vecdot(slopes @ inverse, slopes) + (slopes @ ones) ** 2 / ones.sum()
    variance = (y @ inverse @ y - (ones @ y) ** 2 / ones.sum()) / (14 - 2)
    assert_allclose(fit.predict(new).gradient_std[:, 0], np.sqrt(variance * left), rtol=1e-3)


def test_through_two_levels_it_is_that_of_the_paths():
    fit, move = conditioned(), np.array([0, 0.1])
    paths = fit.simulate(np.r_[NEW + move, NEW - move], 20_000, seed=0)
    sd = np.std(paths[:, :5] - paths[:, 5:], axis=0) / 0.2
    assert_allclose(fit.predict(NEW).gradient_std[:, 1], sd, rtol=0.04)


def test_rounded_outputs_keep_a_modest_uncertainty_that_holds():
    x, new = np.linspace(0, 1, 30), np.linspace(0.05, 0.95, 57)
    prediction = bac.fit([(x, np.round(np.sin(6 * x), 1))], seed=0).predict(new)
    error, sd = prediction.gradient[:, 0] - 6 * np.cos(6 * new), prediction.gradient_std[:, 0]
    assert (np.abs(error) < 2 * sd).mean() > 0.9
    assert np.median(sd) < 1


def test_shapes_and_too_few_runs(prediction):
    assert prediction.gradient_std.shape == prediction.var_gradient.shape == (5, 2, 2)
    with pytest.warns(bac.ModelWarning, match="variance is undefined"):
        few = bac.Cokriging([([0, 0.4, 1], [0, 1, 0.5])], kernel="gaussian").condition([0.5])
    found = few.predict([0.2])
    assert found.var.item() == found.gradient_std.item() == found.var_gradient.item() == np.inf
