"""One new part, and no other change, gives everything that a fit does."""

import inspect
from functools import cache

import numpy as np
import pytest
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig import compiled
from bayes_arcokrig.covariance.parts import EXTENSIONS
from bayes_arcokrig.sampling.convergence import mean_ess
from tests import dense
from tests.conftest import ROOT
from tests.covariance.new_parts import Projected, Wave, WithWave
from tests.predictive.test_predictive import assert_paths_agree

# The corners make the box the unit square, with or without any other run.
[INNER] = bac.nested_design([(0, 1), (0, 1)], [16], seed=0)
X, NEW = np.r_[INNER, [[0, 0], [1, 1]]], np.random.default_rng(0).random((40, 2))


def cheap(x):
    return np.tanh(6 * x[:, 0] - 3) + np.sin(4 * x[:, 1]) * x[:, 0]


def costly(x):
    return 1.5 * cheap(x) + np.tanh(4 * (x[:, 0] - x[:, 1]))


LEVELS = [(X, cheap(X)), (X[:11], costly(X[:11]))]


def waved(a, b, theta):
    wave = np.cos(20 * (a[:, :1] - b[:, 0]))
    return dense.matern52(a, b, theta[:-1]) + np.exp(theta[-1]) * wave


def parameters(fit):
    """φ and then log τ, (chain, draw, level, d + 1)."""
    return np.concatenate([fit.draws.phi, fit.draws.log_wave.values[..., None]], axis=-1)


@cache
def mode():
    return bac.Cokriging(LEVELS, kernel=WithWave, nugget=False).optimize(seed=0)


def moments(new, kept=np.full(18, True)):  # noqa: B008
    """The top level's at the mode, by the dense formulas, from the runs that are `kept`."""
    theta, (x0, y0), (x1, y1) = parameters(mode())[0, 0], *LEVELS
    x0, y0, x1, y1 = x0[kept], y0[kept], x1[kept[:11]], y1[kept[:11]]
    ones = np.ones((len(new), 1))
    m, v, dof, *_ = dense.krige(x0, y0, x0[:, :1] ** 0, new, ones, theta[0], kernel=waved)
    v, designs = v * dof / (dof - 2), map(dense.with_constant, (cheap(x1), m))
    mean, own, dof, b, spread = dense.krige(
        x1, y1, next(designs), new, next(designs), theta[1], kernel=waved
    )
    return mean, dof / (dof - 2) * (own + spread[1, 1] * v) + b[1] ** 2 * v


def test_it_is_short_and_the_manual_shows_it():
    source = inspect.getsource(Wave)
    assert len(source.splitlines()) < 15
    assert source in (ROOT / "docs" / "contributing.md").read_text("utf-8")


def test_it_samples_what_a_quadrature_gives():
    x = np.linspace(0, 1, 8)[:, None]
    y, new = np.tanh(9 * x[:, 0] - 3) + x[:, 0] ** 2, np.array([[0.22], [0.8]])
    axes = np.linspace(-3, 3.5, 53), np.linspace(-24, 8, 65)
    xi, log_tau = np.stack(np.meshgrid(*axes)).reshape(2, -1)
    grid, total, ones = np.c_[np.exp(-xi), log_tau], np.exp(xi) / 8, np.ones((8, 1))
    log_density = [dense.log_likelihood(waved(x, x, w), ones, y) for w in grid]
    log_prior = stats.gamma.logpdf(total, 0.5, scale=2) + xi + stats.t.logpdf(log_tau, 4, 0, 2)
    weights = np.exp(log_density + log_prior)
    fit = bac.fit([(x, y)], kernel=WithWave, nugget=False, seed=0)
    draws = parameters(fit)[:, :, 0]
    draws[..., 0] = -np.log(draws[..., 0])
    assert fit.converged
    error = draws.std(axis=(0, 1)) / np.sqrt(mean_ess(draws))
    expected = np.average(np.c_[xi, log_tau], axis=0, weights=weights)
    np.testing.assert_array_less(np.abs(draws.mean(axis=(0, 1)) - expected), 4 * error)

    each = np.array([dense.krige(x, y, ones, new, ones[:2], w, kernel=waved)[0] for w in grid])
    mean = np.average(each, axis=0, weights=weights)
    between = np.sqrt(np.average((each - mean) ** 2, axis=0, weights=weights))
    np.testing.assert_array_less(np.abs(fit.predict(new).mean - mean), 4 * between / np.sqrt(400))


def test_it_predicts_as_the_dense_formula_does():
    (mean, covariance), prediction = moments(NEW), mode().predict(NEW)
    np.testing.assert_allclose(prediction.mean, mean, rtol=1e-6)
    np.testing.assert_allclose(prediction.var, covariance.diagonal(), rtol=1e-5)


def test_it_simulates_the_dense_covariance():
    (mean, covariance), paths = moments(NEW[:4]), mode().simulate(NEW[:4], 40_000, seed=0)
    products = (paths - mean)[:, :, None] * (paths - mean)[:, None]
    error = products.std(axis=0) / len(paths) ** 0.5
    np.testing.assert_array_less(np.abs(products.mean(axis=0) - covariance), 4.5 * error)
    assert_paths_agree(paths, mode().predict(NEW[:4]))


def test_it_validates_as_refits_do():
    loo = mode().loo()
    for row in range(11):
        mean, covariance = moments(X[row, None], np.arange(18) != row)
        assert loo.mean[row] == pytest.approx(mean.item(), rel=1e-6)
        assert loo.var[row] == pytest.approx(covariance.item(), rel=1e-5)


def test_it_suggests_the_run_that_the_dense_covariance_favours():
    fit = bac.Cokriging(LEVELS[:1], kernel=WithWave, nugget=False).optimize(seed=0)
    side, offered = (np.arange(24) + 0.5) / 24, NEW[:6]
    points = np.r_[offered, np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)]
    ones, theta = np.ones((len(points), 1)), parameters(fit)[0, 0, 0]
    v = dense.krige(X, cheap(X), ones[:18], points, ones, theta, kernel=waved)[1]
    gains = (v[:6, 6:] ** 2).mean(axis=1) / v.diagonal()[:6]
    assert fit.suggest(cost=[1], candidates=offered, seed=0).index[0] == gains.argmax()


def test_its_sobol_indices_are_those_of_dense_paths():
    side = (np.arange(20) + 0.5) / 20
    grid = np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)
    paths = np.random.default_rng(0).multivariate_normal(*moments(grid), 2000, check_valid="ignore")
    paths = paths.reshape(-1, 20, 20)
    first = np.array([paths.mean(axis=2).var(axis=1), paths.mean(axis=1).var(axis=1)])
    first /= paths.var(axis=(1, 2))
    table = mode().sensitivity(seed=0, prob=0.8)
    for kind, draws in [("first", first), ("total", 1 - first[::-1])]:
        for end, q in [("_lower", 0.1), ("", 0.5), ("_upper", 0.9)]:
            share = (draws < table[kind + end].to_numpy()[:, None]).mean(axis=1)
            np.testing.assert_allclose(share, q, atol=4 * np.sqrt(q * (1 - q) / 256))


def test_it_takes_a_nugget_and_an_uncertain_level_below_and_is_saved(tmp_path):
    fit = bac.fit([LEVELS[0], (NEW[:11], costly(NEW[:11]))], kernel=WithWave, seed=0)
    assert fit.converged
    assert list(fit.weights[1]) == ["matern52+wave", "matern52+wave+nugget"]
    assert_paths_agree(fit.simulate(NEW[20:23], 3000, seed=0), fit.predict(NEW[20:23]))
    fit.save(tmp_path / "fit.nc")
    again = bac.load(tmp_path / "fit.nc", kernel=WithWave)
    np.testing.assert_array_equal(again.predict(NEW).var, fit.predict(NEW).var)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_once_listed_it_is_weighed_by_default_saved_and_used_by_every_analysis(
    tmp_path, monkeypatch
):
    def code(x):
        return np.sin(20 * x[:, 0]) + np.exp(x[:, 1])

    monkeypatch.setitem(EXTENSIONS, Wave.name, Wave)
    fit = bac.fit([(X, code(X)), (X[:11], 2 * code(X[:11]) + np.sin(3 * X[:11, 1]))], seed=0)
    assert fit.weights[0]["gaussian+wave"] > 0.9
    density = fit.posterior(0, "gaussian+wave")._density
    assert bool(density.compiled) == bool(compiled.available())

    fit.save(tmp_path / "fit.nc")
    again, truth = bac.load(tmp_path / "fit.nc"), 2 * code(NEW) + np.sin(3 * NEW[:, 1])
    np.testing.assert_array_equal(again.predict(NEW).var, fit.predict(NEW).var)
    # Eighteen runs cannot resolve three periods, so each answer is right only with the term.
    prediction = again.predict(NEW)
    np.testing.assert_allclose(prediction.mean, truth, atol=0.02)
    np.testing.assert_allclose(prediction.gradient[:, 0], 40 * np.cos(20 * NEW[:, 0]), atol=0.2)
    np.testing.assert_allclose(again.simulate(NEW, 20, seed=0).mean(axis=0), truth, atol=0.03)
    np.testing.assert_allclose(again.paths(20, seed=0)(NEW).mean(axis=0), truth, atol=0.03)
    loo = again.loo()
    np.testing.assert_allclose(loo.mean, again.predict(X[:11]).mean, atol=0.05)
    assert np.sin(20 * again.optimum("minimize").iloc[0]["x0"]) < -0.999
    line = np.linspace(0, 1, 2001)
    shares = np.var([2 * np.sin(20 * line), 2 * np.exp(line) + np.sin(3 * line)], axis=1)
    first = again.sensitivity(seed=0)["first"]
    np.testing.assert_allclose(first, shares / shares.sum(), atol=0.03)
    spread = again.propagate({"x0": (0, 1), "x1": 0.0}, seed=0)
    assert float(spread.mean) == pytest.approx(2 + 2 * np.sin(20 * line).mean(), abs=0.02)
    measured = 2 * np.sin(20 * 0.31) + 2
    found = again.calibrate(
        [measured], 0.02, priors={"x0": (0.25, 0.38)}, x=[[0.0]], discrepancy=False, seed=0
    )
    assert float(found.draws["x0"].mean()) == pytest.approx(0.31, abs=0.002)
    assert len(again.suggest(2, cost=[1, 5], seed=0)) == 2


def test_what_needs_ranges_says_so():
    model = bac.Cokriging(LEVELS[:1], kernel=Projected, nugget=False)
    for call in (lambda: model.posterior(0), lambda: model.condition([1, 1])):
        with pytest.raises(ValueError, match="no ranges"):
            call()
    with pytest.raises(ValueError, match="priors of its own"):
        bac.Cokriging(LEVELS, kernel=WithWave, prior="reference")
