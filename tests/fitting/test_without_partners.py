"""The link and the varying scale on designs whose runs have no partners."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.result import fitted_of
from tests.conftest import joint
from tests.predictive.test_predictive import assert_paths_agree

X, TOP = bac.nested_design([(0, 1)] * 2, [60, 14], seed=3)
NEW = np.random.default_rng(3).uniform(0.05, 0.95, (200, 2))
OTHERS = X[~(X[:, None] == TOP).all(axis=2).any(axis=1)]
DESIGNS = {
    "nested": (X, TOP),
    "one lost": (np.r_[TOP[1:], OTHERS], TOP),
    "four digits": (X, TOP.round(4)),
    "apart": (OTHERS, TOP),
    "sparse": (OTHERS[:18], TOP),
}


def cheap(x):
    return np.sin(4 * x[:, 0] + x[:, 1]) + np.cos(3 * x[:, 1])


def costly(x):
    return np.sin(1.5 * cheap(x)) + 0.3 * cheap(x)


@cache
def fitted(design):
    low, top = DESIGNS[design]
    return bac.fit([(low, cheap(low)), (top, costly(top))], seed=0)


def error(design):
    return bac.score(fitted(design).predict(NEW), costly(NEW)).rmse / costly(NEW).std()


@pytest.mark.parametrize("design", ["one lost", "four digits", "apart"])
def test_losing_partners_changes_little(design):
    assert "nonlinear function of the level below" in repr(fitted(design))
    assert error(design) < max(2 * error("nested"), 1e-3)


def test_the_closed_form_is_kept_only_where_the_errors_below_are_negligible():
    models = [fitted_of(fitted(v)).emulators[0].top.model for v in ("four digits", "sparse")]
    assert [each.coupling.name for each in models] == ["predicted", "emulated"]
    assert "nonlinear function of the level below" in repr(fitted("sparse"))
    assert bac.score(fitted("sparse").predict(NEW), costly(NEW)).coverage >= 0.85


@pytest.mark.parametrize("design", ["four digits", "sparse"])
def test_paths_slopes_and_files_agree_with_the_prediction(design, tmp_path):
    fit, x = fitted(design), NEW[:4]
    assert_paths_agree(fit.simulate(x, 4000, seed=0), fit.predict(x))
    steps = [fit.predict(x + h).mean - fit.predict(x - h).mean for h in 1e-4 * np.eye(2)]
    assert_allclose(fit.predict(x).gradient, np.array(steps).T / 2e-4, atol=2e-3)
    fit.save(tmp_path / "fit.nc")
    assert_array_equal(bac.load(tmp_path / "fit.nc").predict(x).var, fit.predict(x).var)


def test_the_runs_covariance_under_a_link_is_the_dense_one():
    """The kernel on the inputs and the predicted mean, plus γ² V."""
    [emulator] = fitted_of(fitted("sparse")).emulators
    model = emulator.top.model
    [link] = [each for each in model.candidates if each.name == "gaussian+link"]
    found = link.at_runs(link.unpack(np.zeros((1, link.dim))))
    [mean], [v] = joint(emulator.lower, model.level.x)
    u = np.c_[model.design.runs.z, mean / np.ptp(mean)]
    kernel = np.exp(-((u[:, None] - u) ** 2).sum(axis=2))
    sigma2, gamma = found.sampled.variance * model.regression.spread**2, found.sampled.loading[0, 0]
    assert_allclose(found.packed[0][model.design.pairs.positions], kernel + gamma**2 * v / sigma2)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["one lost", "sparse"])
def test_the_analyses_take_it(design):
    fit = fitted(design)
    assert bac.score(fit.loo(), costly(TOP)).rmse < 0.15 * costly(TOP).std()
    assert len(fit.suggest(2, cost=[1, 5], seed=0)) == 2
    truth = costly(np.random.default_rng(0).random((1_000_000, 2))).mean()
    mean = fit.propagate({0: (0, 1), 1: (0, 1)}, seed=0).mean
    assert mean.value == pytest.approx(truth, abs=0.02)
