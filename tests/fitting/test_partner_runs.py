"""A level above runs with a stated noise builds on those runs, or on their fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.result import fitted_of
from tests import dense
from tests.predictive.test_predictive import assert_paths_agree


def cheap(x):
    return np.sin(7 * x[:, 0]) + np.cos(5 * x.sum(axis=1))


def costly(x):
    return 2 * cheap(x) + cheap(x) ** 2 / 2 + x[:, 0]


def levels(runs, inputs, sd, top=14):
    rng = np.random.default_rng(0)
    x, sds = rng.random((runs, inputs)), sd * rng.uniform(0.5, 1.5, runs)
    high = costly(x[:top]) + rng.normal(0, 0.01, top)
    return [(x, cheap(x) + rng.normal(0, sds), sds), (x[:top], high, 0.01)]


def top_model(fit):
    return fitted_of(fit).emulators[0].top.model


SPARSE, NEW = levels(24, 3, 0.03), np.random.default_rng(1).random((6, 3))


@pytest.fixture(scope="module")
def fit():
    return bac.fit(SPARSE, seed=0)


def test_sparse_partners_with_slight_noise_are_built_on(fit):
    assert top_model(fit).coupling.name == "noisy"
    assert sum(w for name, w in fit.weights[1].items() if "link" in name or "scale" in name) > 0.5
    assert "not nested" not in repr(fit)


@pytest.mark.parametrize(
    ("runs", "options"),
    [
        (levels(80, 1, 0.03), {}),  # the fit averages the noise away
        (levels(24, 3, 0.5), {}),  # the noise would shrink the scale
        ([SPARSE[0], (SPARSE[1][0] + 0.01, *SPARSE[1][1:])], {}),
        (SPARSE, {"kernel": "matern52"}),
    ],
)
@pytest.mark.slow
def test_otherwise_the_fit_below_is(runs, options):
    coupling = top_model(bac.Cokriging(runs, **options).optimize(seed=0)).coupling
    assert (coupling.name, coupling.is_latent) == ("emulated", True)


def test_the_partners_noise_adds_to_the_runs_own(fit):
    """The dense density of the plain Matérn candidate, at two values of σ² and one of φ."""
    model, (_, w, below_sd), (x, y, sd) = top_model(fit), *SPARSE
    basis, density = np.c_[np.ones(14), w[:14]], model.density(0)
    noise = sd**2 + (np.linalg.lstsq(basis, y)[0][1] * below_sd[:14]) ** 2

    def expected(theta):
        k = y.var() * np.exp(theta[-1]) * dense.matern52(x, x, np.ptp(SPARSE[0][0], axis=0))
        _, spread, _, s2 = dense.gls(k + np.diag(noise), basis, y)
        logs = np.linalg.slogdet(spread)[1] - np.linalg.slogdet(k + np.diag(noise))[1]
        return (logs - s2 - (theta[-1] / 6) ** 2) / 2

    points = np.array([[0, 0, 0, -4.0], [0, 0, 0, 0.5]])
    assert_allclose(np.diff(density.log_prob(points)), np.diff([*map(expected, points)]), 1e-6)


def test_paths_and_gradient_agree_with_the_prediction(fit):
    assert_paths_agree(fit.simulate(NEW, 20_000, seed=0), fit.predict(NEW))
    steps = [fit.predict(NEW + h).mean - fit.predict(NEW - h).mean for h in 1e-5 * np.eye(3)]
    assert_allclose(fit.predict(NEW).gradient, np.array(steps).T / 2e-5, rtol=1e-3, atol=1e-3)


def test_it_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bac.load(tmp_path / "fit.nc")
    assert_array_equal(loaded.predict(NEW).interval(), fit.predict(NEW).interval())


@pytest.mark.slow
def test_the_analyses_take_it(fit):
    assert 0.7 <= bac.score(fit.loo(), SPARSE[1][1]).coverage <= 1
    assert len(fit.suggest(2, cost=[1, 5], seed=0)) == 2
    assert fit.sensitivity(seed=0).total.idxmax() == "x0"


def test_an_exact_run_above_is_passed_through():
    x, y = SPARSE[1][0], costly(SPARSE[1][0])
    fit = bac.Cokriging([SPARSE[0], (x, y)]).optimize(seed=0)
    assert top_model(fit).coupling.name == "noisy"
    assert_array_equal(fit.predict(x).mean, y)
    assert_allclose(fit.predict(x + 1e-9).mean, y, atol=1e-5)


def test_two_partners_of_one_run_are_pooled_by_their_precisions():
    (x, y, sd), top = SPARSE
    repeated = np.r_[x, x[:1]], np.r_[y, y[0] + 5 * sd[0]], np.r_[sd, 2 * sd[0]]
    coupling = top_model(bac.Cokriging([repeated, top]).optimize(seed=0, effort=1)).coupling
    [row] = np.flatnonzero((coupling.x == x[0]).all(axis=1))
    assert coupling.values[row, 0] == pytest.approx(y[0] + sd[0])
    assert coupling.variances[row] == pytest.approx(0.8 * sd[0] ** 2)
