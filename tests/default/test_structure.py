"""Additive responses and ridges: their covariances, their search, and what a fit makes of them."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import qmc

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.points import Block
from bayes_arcokrig.default import structure
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.sampling.optimiser import Maxima
from bayes_arcokrig.sampling.search import with_laplace
from bayes_arcokrig.sampling.target import Target
from tests import dense
from tests.compiled.models import general_route

SPREAD = np.array([1.0, 10.0, 0.1, 1.0, 3.0])  # the inputs have different units
X = qmc.LatinHypercube(5, seed=0).random(45) * SPREAD
NEW = np.random.default_rng(0).random((200, 5)) * SPREAD
DIRECTION = np.array([1.0, -0.6, 0.4, 0.0, 0.8]) / SPREAD
# In the box's far corners a ridge is extrapolated, whatever is known of its direction.
NEW = NEW[np.clip(NEW @ DIRECTION, min(X @ DIRECTION), max(X @ DIRECTION)) == NEW @ DIRECTION]


def effects(x):
    return np.sin((x / SPREAD)[:, :4] * [7, 5, 6, 4] + [0, 1, 2, 3])


def additive(x):
    return effects(x).sum(axis=1)


def ridge(x):
    return np.sin(4 * x @ DIRECTION)


@cache
def fitted(code):
    return bac.fit([(X, code(X))], seed=0)


def error(fit, code):
    return np.sqrt(np.mean((fit.predict(NEW).mean - code(NEW)) ** 2)) / code(NEW).std()


@pytest.mark.parametrize(
    ("kind", "chosen"), [("additive", (0, 3)), ("projection", (4, 1)), ("ridge", (2, 0, 3))]
)
def test_the_covariance_is_the_dense_one_of_the_reported_draws(kind, chosen):
    [model] = bac.Cokriging([(X, ridge(X))])._problem.groups[0].models
    own = model.extended([Extension(kind, "matern52", False, chosen)]).candidates[-1]
    covariance, x = own.covariance, model.level.x
    theta = own.unpack(np.random.default_rng(0).uniform(-1, 1, (1, own.dim)))
    theta.get("additive_ranges")[:, :1] = -4  # flat enough to be split
    shown = {name: values[0] for name, values in covariance.variables(theta).items()}
    expected = 1.0 if kind == "ridge" else dense.matern52(x, x, shown["phi"])
    if kind == "additive":
        for i in chosen:
            along = dense.matern52(x[:, [i]], x[:, [i]], shown["additive_phi"][[i]])
            expected = expected + shown["additive"][i] * along
    else:
        u = x @ np.transpose([shown[f"direction_{k + 1}"] for k in range(len(chosen))])
        expected = expected * dense.matern52(u, u, np.ones(len(chosen)))
    pairs = Block(model.design.runs, model.design.runs)
    np.testing.assert_allclose(covariance.values(theta, pairs)[0], expected)
    np.testing.assert_allclose(covariance.split(theta, pairs).dense()[0], expected)


@pytest.mark.parametrize("code", [additive, ridge])
def test_it_is_far_more_accurate_than_the_plain_model_and_its_intervals_hold(code):
    fit, plain = fitted(code), bac.fit([(X, code(X))], extensions=False, seed=0)
    lower, upper = fit.predict(NEW).interval()
    assert fit.converged
    assert error(fit, code) < error(plain, code) / 10
    assert np.mean((lower <= code(NEW)) & (code(NEW) <= upper)) > 0.85


def test_it_names_the_inputs_that_have_effects():
    fit = fitted(additive)
    assert (fit.draws.additive.mean(("chain", "draw")).values[0] > 0).tolist() == [1, 1, 1, 1, 0]
    assert "a sum of separate effects of x0, x1, x2, x3." in " ".join(str(fit).split())


def test_it_reports_the_direction_in_the_users_units_and_in_words():
    fit = fitted(ridge)
    found = fit.draws.direction_1.mean(("chain", "draw")).values[0]
    np.testing.assert_allclose(found / found[0] * SPREAD, DIRECTION * SPREAD, atol=0.005)
    assert "direction_2" not in fit.draws
    assert "a function of (x0 + 0.27 x4 − 0.06 x1 + 4 x2)" in " ".join(str(fit).split())


def test_it_finds_the_plane_of_two_ridges():
    other = np.array([0.2, 0.7, 0.0, -1.0, 0.3])
    x = qmc.LatinHypercube(5, seed=1).random(60)
    y = ridge(x * SPREAD) + np.cos(3 * x @ other)
    draws = bac.Cokriging([(x, y)]).optimize(seed=0, effort=1).draws
    found = np.array([draws[f"direction_{k}"].values.ravel() for k in (1, 2)])
    plane = np.array([DIRECTION * SPREAD, other])
    np.testing.assert_allclose(plane @ np.linalg.pinv(found) @ found, plane, atol=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("code", [additive, ridge])
def test_it_is_saved_and_used_by_the_analyses(code, tmp_path):
    fitted(code).save(tmp_path / "fit.nc")
    fit, new, truth = bac.load(tmp_path / "fit.nc"), NEW[:20], code(NEW[:20])
    prediction = fit.predict(new)
    np.testing.assert_array_equal(prediction.var, fitted(code).predict(new).var)
    with general_route():
        general = bac.load(tmp_path / "fit.nc").predict(new)
        np.testing.assert_allclose(general.mean, prediction.mean, atol=1e-5)
    slopes = (code(new + 1e-6 * np.eye(5)[0]) - truth) / 1e-6
    np.testing.assert_allclose(prediction.gradient[:, 0], slopes, atol=0.2)
    np.testing.assert_allclose(fit.paths(20, seed=0)(new).mean(axis=0), truth, atol=0.03)
    assert np.median(np.abs(fit.loo().mean - code(X))) < 0.01
    assert len(fit.suggest(2, cost=[1], seed=0)) == 2


def test_sobol_indices_of_an_additive_response_are_its_effects_variances():
    variances = effects(np.linspace(X.min(axis=0), X.max(axis=0), 2001)).var(axis=0)
    table = fitted(additive).sensitivity(seed=0)
    for kind in ("first", "total"):
        np.testing.assert_allclose(table[kind], np.r_[variances / variances.sum(), 0], atol=0.02)


def test_no_climb_is_spent_on_a_product(monkeypatch):
    monkeypatch.setattr(structure, "_climbed", lambda *_: pytest.fail("It climbed."))
    unit = X[:, :3] / SPREAD[:3]
    bac.Cokriging([(unit, np.cos(5 * unit).prod(axis=1))]).optimize(seed=0, effort=1)


def test_the_curvature_of_a_narrow_peak_with_heavy_tails_is_that_at_its_top():
    """A direction's posterior is such a peak."""
    widths = np.array([1e-3, 5.0])

    class Peak(Target):
        dim, cost, gradient_cost, narrow = 2, 1.0, np.inf, True

        def log_prob(self, theta):
            return -30 * np.log1p(((theta / widths) ** 2).sum(axis=1))

        def disperse(self, rng, count):
            raise NotImplementedError

    top = Maxima(np.zeros((1, 2)), np.zeros(1), np.eye(2)[None])
    [found] = with_laplace(Peak(), top).covariances
    np.testing.assert_allclose(np.sqrt(found.diagonal()), widths / np.sqrt(60), rtol=0.3)


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
@pytest.mark.parametrize("seed", range(8))
def test_sweeps_get_no_direction(seed):
    sweeps = [np.where(np.arange(3) == i, v, 0.5) for i in range(3) for v in np.linspace(0, 1, 12)]
    x, kinks = np.array([*sweeps, [0.5] * 3]), np.random.default_rng(seed).uniform(0.2, 0.8, 3)
    fit = bac.Cokriging([(x, np.abs(x - kinks).sum(axis=1))]).optimize(seed=seed, effort=1)
    assert not any("ridge" in name or "projection" in name for name in fit.weights[0])


@pytest.mark.slow
def test_one_more_run_does_not_lose_a_ridge_to_the_blocks():
    rng = np.random.default_rng(3)
    slants, x, new = 1.2 * rng.normal(size=(10, 2)), rng.random((201, 10)), rng.random((200, 10))

    def code(x):
        first, second = ((x - 0.5) @ slants).T
        return np.sin(first) * np.cos(second)

    fits = (bac.fit([(x[:n], code(x[:n]))], seed=0) for n in (200, 201))
    fewer, more = (bac.score(fit.predict(new), code(new)).rmse for fit in fits)
    assert more < 2 * fewer
