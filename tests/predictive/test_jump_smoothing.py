"""The mean is smooth, at the runs too, and still passes through them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import bayes_arcokrig as bac
from bayes_arcokrig.runs.anchors import CompactWeights
from tests import dense
from tests.predictive.test_predictive import assert_paths_agree

SQUARE = [(0, 1), (0, 1)]


def cheap(x):
    return 3 * (x[:, 0] - 0.4) ** 2 + 0.5 * np.sin(3 * x[:, 1] + 3) + 0.3 * np.sin(5 * x[:, 0])


def costly(x):
    return 1.3 * cheap(x) + 0.3 * np.sin(3 * x[:, 0] + 2 * x[:, 1])


def designs(kind, seed=0):
    x, top = bac.nested_design(SQUARE, [30, 10], seed=seed)
    [apart] = bac.nested_design(SQUARE, [10], seed=seed + 100)
    return x, {"apart": apart, "partly": np.r_[top[:5], apart[:5]], "rounded": top.round(6)}.get(
        kind, top
    )


@pytest.mark.parametrize("kind", ["nested", "apart", "partly", "rounded", "noisy below"])
def test_a_difference_quotient_at_a_run_does_not_depend_on_its_step(kind):
    x, top = designs(kind)
    levels = [(x, cheap(x) + 0.02 * np.sin(500 * x[:, 0])), (top, costly(top))]
    model = bac.Cokriging(
        levels, kernel="matern52", nugget=[kind == "noisy below" or "auto", "auto"]
    )
    fit = model.condition([[0.7, 0.9, 1e-3], [0.8, 1.1, 1e-2]])
    np.testing.assert_array_equal(fit.predict(top).mean, costly(top))
    for level, at in [(0, x), (1, top), (1, x[10:])]:
        here = fit.predict(at, level).mean
        short, long = ((fit.predict(at + h, level).mean - here) / h for h in (1e-8, 1e-6))
        np.testing.assert_allclose(short, long, atol=0.01)


def test_the_mean_is_the_dense_formula_with_each_residual_fading():
    x, new = np.array([[0], [0.2], [0.5], [0.6], [1]]), np.linspace(0.005, 0.995, 100)[:, None]
    y, phi = np.array([0, 1, 0.4, 0.9, 0]), [0.6]
    smooth, scale, dof, *_ = dense.krige(x, y, x**0, np.r_[x, new], np.ones((105, 1)), phi, 0.1)
    share = np.abs(new - x.T) / [0.1, 0.1, 0.05, 0.05, 0.2]
    expected = smooth[5:] + np.maximum(1 - share**2, 0) ** 3 @ (y - smooth[:5])
    fit = bac.Cokriging([(x, y)], kernel="matern52").condition([0.6, 0.1])
    np.testing.assert_allclose(fit.predict(new).mean, expected, atol=1e-10)
    s2 = dense.gls(dense.matern52(x, x, phi) + 0.1 * np.eye(5), x**0, y)[3]
    variance = (scale.diagonal()[5:] + 0.1 * s2 / dof) * dof / (dof - 2)
    np.testing.assert_allclose(fit.predict(new).var, variance)


@pytest.mark.parametrize("kind", ["nested", "apart"])
def test_paths_near_the_runs_agree_with_the_prediction(kind):
    x, top = designs(kind)
    levels = [(x, cheap(x) + 0.2 * np.sin(500 * x[:, 0])), (top, costly(top))]
    fit = bac.Cokriging(levels, kernel="matern52").condition([[2, 2, 0.01], [2, 2, 0.1]])
    near = np.r_[top[:2], x[-2:]] + 0.005
    assert_paths_agree(fit.simulate(near, 4000, seed=0), fit.predict(near))


def test_beside_a_run_the_draws_with_a_nugget_do_not_move_the_others():
    x, new = np.linspace(0, 1, 9), np.array([0.5001, 0.251, 0.76])
    fit = bac.fit([(x, np.sin(9 * x))], seed=0)
    assert 0 < sum(v for name, v in fit.weights[0].items() if "nugget" in name) < 0.025
    paths = [fit.simulate(new, 1000, seed=0), fit.paths(1000, seed=0)(new)]
    for lower, upper in [
        fit.predict(new).interval(),
        *np.quantile(paths, [0.025, 0.975], 1).swapaxes(0, 1),
    ]:
        assert ((lower < np.sin(9 * new)) & (np.sin(9 * new) < upper)).all()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.statistical
def test_an_optimiser_leaves_the_best_run(seed):
    x, top = designs("nested", seed)
    fit, start = bac.fit([(x, cheap(x)), (top, costly(top))], seed=seed), top[costly(top).argmin()]
    found = minimize(lambda point: fit.predict(point).mean[0], start, bounds=SQUARE)
    best = minimize(lambda point: costly(point[None])[0], start, bounds=SQUARE)
    assert costly(found.x[None]) - best.fun < 0.25 * (costly(top).min() - best.fun)


@pytest.mark.parametrize("kernel", ["matern52", "matern32", "gaussian"])
def test_rounding_leaves_no_noise_in_the_mean_at_long_ranges(kernel):
    x, _ = designs("nested")
    fit = bac.Cokriging([(x, cheap(x))], kernel=kernel).condition([40, 60])
    mean = fit.predict(0.37 + 1e-9 * np.arange(50)[:, None] * [1, 1]).mean
    noise = (
        np.abs(fit._fitted.emulators[0].levels[0].mixture.solutions[0].factors.weights).max()
        * 1e-16
    )
    assert np.diff(mean, 2).std() < 0.02 * noise


@given(st.integers(0, 999), st.integers(2, 12), st.integers(1, 3))
def test_anchors_reach_half_way_to_their_neighbours(seed, count, d):
    z, points = np.split(np.random.default_rng(seed).random((count + 30, d)), [count])
    share = cdist(points, z) / (np.sort(cdist(z, z))[:, 1] / 2)
    assert (share < 1).sum(axis=1).max() <= 1
    weight = CompactWeights(z).nearest(points)[1]
    np.testing.assert_allclose(weight, (np.maximum(1 - share**2, 0) ** 3).sum(axis=1), atol=1e-12)
