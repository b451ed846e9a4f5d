import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_arcokrig as bac
from bayes_arcokrig.result import fitted_of
from tests.conftest import joint

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the range of the runs")
RNG = np.random.default_rng(0)
X, APART, NEW = RNG.random((30, 2)), RNG.random((14, 2)), RNG.random((12, 2))


def cheap(x):
    return np.sin(7 * x[:, 0]) + np.abs(x[:, 1] - 0.4) + np.cos(9 * x[:, 0] * x[:, 1])


def costly(x):
    return 1.5 * cheap(x) + np.sin(6 * x[:, 1])


def conditioned(kernel, top=X[:14], phi=(0.3, 0.4), **options):
    levels = [(X, cheap(X)), (top, costly(top))]
    return bac.Cokriging(levels, kernel=kernel, **options).condition([phi, phi])


def assert_like_predictions(values, prediction):
    """Four standard errors of the share below each quartile, and then some for thinned draws."""
    for q in (0.1, 0.5, 0.9):
        share = (values < prediction.quantile(q)).mean(axis=0)
        assert_allclose(share, q, atol=4 * np.sqrt(q * (1 - q) / len(values)) + 0.02)


@pytest.fixture(scope="module")
def default():
    return bac.fit([(X, cheap(X)), (X[:14], costly(X[:14]))], seed=0)


@pytest.mark.parametrize("top", [X[:14], APART], ids=["nested", "apart"])
@pytest.mark.parametrize("kernel", ["gaussian", "matern52", "exponential"])
def test_they_have_the_predictive_covariance_and_are_right_beyond_their_bounds(kernel, top):
    fit, x = conditioned(kernel, top), np.r_[NEW, [[1.5, 0.5], [-0.4, 1.3]]]
    values = fit.paths(4000, bounds=[(0, 1)] * 2, seed=0)(x)
    assert_like_predictions(values, fit.predict(x))
    [covariance] = joint(fitted_of(fit).emulators[0], NEW)[1]
    size = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert_allclose(np.cov(values[:, :12].T) / size, covariance / size, atol=0.15)


def test_the_default_model_and_a_nugget_keep_their_spread(default):
    assert_like_predictions(default.paths(4000, seed=0)(NEW), default.predict(NEW))
    rough = conditioned("gaussian", phi=(0.3, 0.4, 0.05))
    assert_like_predictions(rough.paths(4000, seed=0)(NEW), rough.predict(NEW))
    noisy = conditioned("gaussian", phi=(0.3, 0.4, 0.05), nugget=True)
    assert_like_predictions(noisy.paths(4000, seed=0)(NEW), noisy.predict(NEW, noise=False))


def test_a_few_paths_may_take_any_draw():
    x = np.array([[0.5, 0.5]])
    model = bac.Cokriging([(X, cheap(X))], kernel="gaussian")
    fit = model.condition([np.array([[0.01, 0.01], [0.2, 0.2]])])  # the first is far less certain
    values = np.array([fit.paths(1, seed=seed)(x)[0] for seed in range(60)])
    assert values.std() == pytest.approx(fit.predict(x).std[0], rel=0.5)


def test_an_integral_is_as_uncertain_as_it_should_be_in_many_inputs():
    x, new = RNG.random((60, 12)), RNG.random((1500, 12))
    fit = bac.Cokriging([(x, np.sin(x.sum(axis=1)))], kernel="exponential").condition([2.0] * 12)
    exact = joint(fitted_of(fit).emulators[0], new)[1].mean()
    assert fit.paths(2000, seed=0)(new).mean(axis=1).var() == pytest.approx(exact, rel=0.25)


@pytest.fixture(scope="module")
def paths(default):
    return default.paths(7, seed=0)


@given(st.lists(st.integers(0, 11), min_size=1, max_size=20))
def test_every_call_is_of_the_same_paths(paths, rows):
    assert_allclose(paths(NEW[rows]), paths(NEW)[:, rows], atol=1e-6)


def test_they_are_continuous_repeat_by_seed_and_pass_through_the_runs(default, paths):
    assert_allclose(paths(NEW + 1e-9), paths(NEW), atol=1e-5)
    assert (default.paths(7, seed=0)(NEW) == paths(NEW)).all()
    assert (default.paths(7, seed=1)(NEW) != paths(NEW)).all()
    assert (paths(X[:14]) == costly(X[:14])).all()
    assert paths(np.empty((0, 2))).shape == (7, 0)


def test_memory_does_not_grow(paths):
    paths(RNG.random((3000, 2)))
    tracemalloc.start()
    sizes = []
    for _ in range(8):
        paths(RNG.random((1000, 2)))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] < sizes[2] + 100_000


@pytest.mark.parametrize("shared", [True, False])
def test_outputs_on_their_scales_with_labels_vary_together(shared):
    x = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "metal": np.resize(["steel", "brass"], 30)})
    y = cheap(X) + (x.metal == "steel")
    y = pd.DataFrame({"u": np.exp(y), "v": -y + 0.01 * X[:, 0] ** 3})
    fit = bac.fit([(x, y)], transform={"u": "log", "v": "none"}, share_ranges=shared, seed=0)
    new = x[:12].assign(a=NEW[:, 0], b=NEW[:, 1])
    values = fit.paths(2000, seed=0)(new)
    assert values.shape == (2000, 12, 2)
    assert_like_predictions(values, fit.predict(new))
    ranks = values.argsort(axis=0).argsort(axis=0)
    assert np.mean([np.corrcoef(ranks[:, k].T)[0, 1] for k in range(12)]) < -0.4


def test_outputs_with_ranges_of_their_own_are_as_correlated_as_in_simulate():
    y = np.column_stack([cheap(X), 0.2 * np.sin(9 * X[:, 1]) - cheap(X)])
    model = bac.Cokriging([(X, y)], kernel="matern52", share_ranges=False)
    fit, size = model.optimize(seed=0, effort=1), 2000
    found, expected = (
        np.arctanh([np.corrcoef(values[:, k].T)[0, 1] for k in range(len(NEW))])
        for values in (fit.paths(size, seed=0)(NEW), fit.simulate(NEW, size, seed=1))
    )
    assert expected.max() < -1
    assert found.mean() == pytest.approx(expected.mean(), abs=4.5 * np.sqrt(2 / size))


@pytest.mark.statistical
def test_in_blocks_they_are_real_paths():
    x = RNG.random((1100, 2))
    model = bac.Cokriging([(x, cheap(x))], kernel="matern32", solver="blocks")
    fit, new = model.condition([0.3, 0.4]), np.r_[NEW, [[1.2, 0.5], [1.2, 0.55]]]
    paths = fit.paths(4000, bounds=[(0, 1.3), (0, 1)], seed=0)
    values = paths(new)
    assert_like_predictions(values, fit.predict(new))
    assert_allclose(paths(new[3:5]), values[:, 3:5], atol=1e-7)
    [covariance] = joint(fitted_of(fit).emulators[0], new[-2:])[1]
    exact = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert np.corrcoef(values[:, -2:].T)[0, 1] == pytest.approx(exact, abs=0.05)
    result = fit.propagate({0: (0, 1), 1: (0, 1)}, seed=0)
    grid = (np.mgrid[:500, :500].reshape(2, -1).T + 0.5) / 500
    lower, upper = result.probability(above=2).interval(0.999)
    assert lower < (cheap(grid) > 2).mean() < upper < 1.2 * lower


def test_too_many_paths_are_refused_at_once(default):
    x = fitted_of(default).runs.levels[0].x[:1]
    with pytest.raises(ValueError, match=r"size is 10,000,000,000, and the limit is 1,000,000\. "):
        default.simulate(x, 10**10)
    with pytest.raises(ValueError, match="limit is 200,000 where each path holds 1,000 values"):
        default.simulate(x.repeat(1000, axis=0), 200_001)
    with pytest.raises(ValueError, match="limit is 200,000"):
        default.paths(np.int64(2**62))


@pytest.mark.parametrize("size", [0, 1.5, None])
def test_a_bad_size_is_refused(default, size):
    with pytest.raises(ValueError, match="size must be a whole number"):
        default.paths(size)
