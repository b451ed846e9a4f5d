"""Levels that are sampled in blocks and moved to the exact mode, against the exact solver."""

import numpy as np
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.posterior import solver_kinds

RNG = np.random.default_rng(0)
X, APART, NEW = (RNG.random((n, 4)) for n in (700, 150, 300))
SOLVERS = "auto", "exact"
NAMED = {"kernel": "gaussian", "nugget": False}


@pytest.fixture(autouse=True)
def from_fewer_runs(monkeypatch):
    monkeypatch.setattr(solver_kinds, "FEW_RUNS", 100)


def response(x):
    """It is so smooth that blocks alone choose ranges that are far too long."""
    return np.sin(3 * x[:, 0] + 2 * x[:, 1]) + np.exp(x[:, 2] * x[:, 3]) / (1 + x[:, 0] ** 2)


def level(n):
    return [(X[:n], response(X[:n]))]


def error(fit, truth=response):
    return np.sqrt(np.mean((fit.predict(NEW).mean - truth(NEW)) ** 2))


def test_the_draws_lie_where_the_exact_ones_do():
    fits = [bac.fit(level(200), solver=each, seed=0, **NAMED) for each in SOLVERS]
    assert "sampled in blocks" in str(fits[0])
    assert fits[0].converged
    for name in ("phi", "sigma2"):
        found, exact = (np.log(each.draws[name].values).reshape(2048, -1) for each in fits)
        assert np.abs((found.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)).max() < 1
        assert np.abs(np.log(found.std(axis=0) / exact.std(axis=0))).max() < np.log(2)
    assert error(fits[0]) < 1.25 * error(fits[1])
    xi = fits[1].posterior().draws[:3]
    assert fits[0].posterior().log_prob(xi) == pytest.approx(fits[1].posterior().log_prob(xi))


def test_the_mode_is_the_exact_one_although_the_blocks_count_only_some_runs():
    y = response(X) + np.abs(X[:, 1] - 0.4)
    models = (bac.Cokriging([(X, y)], kernel="matern52", nugget=False, solver=v) for v in SOLVERS)
    found, exact = (each.optimize(seed=0, effort=1) for each in models)
    heights = exact.posterior().log_prob_phi(np.vstack([v.draws.phi[0, 0] for v in (found, exact)]))
    assert heights[0] == pytest.approx(heights[1], abs=0.05)
    given = bac.Cokriging([(X, y)], kernel="matern52", nugget=False, solver="exact")
    given = given.condition([found.draws.phi.values.ravel()])
    assert found.draws.sigma2.values == pytest.approx(given.draws.sigma2.values, rel=1e-4)
    assert found.predict(NEW).std == pytest.approx(given.predict(NEW).std, rel=1e-3)


def test_a_level_that_is_not_nested_corrects_the_errors_below():
    def top(x):
        return 1.5 * response(x) + np.sin(2 * x[:, 1])

    pairs = [*level(150), (APART, top(APART))]
    found, exact = (bac.fit(pairs, solver=each, seed=0, **NAMED) for each in SOLVERS)
    assert found.converged
    assert error(found, top) < 1.25 * error(exact, top)
    scale, expected = (each.draws.gamma.isel(level=-1) for each in (found, exact))
    assert abs(scale.mean() - expected.mean()) < expected.std()


def test_it_is_saved_whole(tmp_path):
    fit = bac.fit(level(150), seed=0, **NAMED)
    fit.save(tmp_path / "fit.nc")
    opened = bac.load(tmp_path / "fit.nc")
    assert str(opened) == str(fit)
    assert opened.draws.equals(fit.draws)
    assert np.array_equal(opened.predict(NEW).interval(), fit.predict(NEW).interval())
