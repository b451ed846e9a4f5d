import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate, stats

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.design import Geometry
from bayes_arcokrig.posterior.priors import NAMED
from tests import dense
from tests.conftest import reference

PRIORS = ["jointly_robust", "reference", "jeffreys1", "jeffreys2"]
X, Y = map(np.array, reference("closed_form")["levels"][2])
X = X / np.ptp(X, axis=0)


def posterior(x=X, y=Y, **options):
    return bac.Cokriging([(x, y)], **{"kernel": "matern52", "nugget": False} | options).posterior(0)


@pytest.mark.parametrize("n", [12, 70])  # on either side of the switch between LAPACK routes
def test_nugget_and_own_hyperparameters_match_the_dense_formula(n):
    rng = np.random.default_rng(n)
    x, w = rng.random((n, 2)) * [3, 500], rng.normal(size=n)
    y = 2 * w + np.sin(x[:, 0])
    model = bac.Cokriging(
        [(x, w), (x, y)], kernel="matern52", nugget=True, prior=bac.JointlyRobust(0.2, 2)
    )
    points = rng.lognormal(size=(5, 3)) * [1, 200, 0.01]
    expected = []
    for *phi, nugget in points:
        r = dense.matern52(x, x, phi) + nugget * np.eye(n)
        total = (np.ptp(x, axis=0) / np.sqrt(n) / phi).sum() + nugget
        prior = stats.gamma.logpdf(total, 2.2, scale=1 / 4.4) - 2 * np.log(total * np.prod(phi))
        expected.append(dense.log_likelihood(r, dense.with_constant(w), y) + prior)
    assert np.ptp(model.posterior(1).log_prob_phi(points) - expected) < 1e-8


def test_jointly_robust_prior_integrates_to_one():
    geometry = Geometry(9, np.array([0.7]), np.ones(1), np.arange(1), 1)
    grid = np.linspace(-60, 10, 700)
    theta = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    density = np.exp(NAMED["jointly_robust"].log_density(*np.hsplit(theta, 2), geometry)).reshape(
        700, 700
    )
    assert integrate.trapezoid(integrate.trapezoid(density, grid), grid) == pytest.approx(1)


@pytest.mark.parametrize("prior", PRIORS)
def test_density_in_xi_has_the_jacobian(prior):
    level = posterior(X * [1e-9, 1e6], prior=prior, nugget=True)
    phi = np.random.default_rng(0).lognormal(size=(4, 3)) * [1e-9, 1e6, 0.01]
    xi = np.log(phi) * [-1, -1, 1]
    np.testing.assert_allclose(level.log_prob(xi), level.log_prob_phi(phi) + np.log(phi).sum(1))
    assert level.log_prob(xi[0]) == pytest.approx(level.log_prob(xi)[0])
    assert isinstance(level.log_prob_phi(phi[0]), float)


@given(arrays(float, (4, 3), elements=st.floats(-40, 40) | st.floats()), st.sampled_from(PRIORS))
def test_density_is_never_nan(values, prior):
    level = posterior(prior=prior, nugget=True)
    assert (level.log_prob(values) < np.inf).all()
    assert (level.log_prob_phi(values)[(values <= 0).any(axis=1)] == -np.inf).all()


@pytest.mark.parametrize(
    ("kernel", "prior", "nugget"),
    [
        ("power_exponential", "reference", False),
        ("power_exponential", "jeffreys1", False),
        ("matern52", "reference", False),
        ("matern52", "jeffreys2", True),
        ("gaussian", "reference", True),
        ("rational_quadratic", "jeffreys2", False),
        ("spherical", "reference", False),
    ],
)
@pytest.mark.statistical
def test_objective_priors_are_right_along_rays(kernel, prior, nugget):
    level, design = posterior(kernel=kernel, prior=prior, nugget=nugget), np.ones((len(X), 1))
    start = np.array([0, 0, -3][: 2 + nugget])
    rays = np.array([[1, 1, 0], [1, 0, 0], [1, 0.7, 1.5]])[:, : 2 + nugget]
    points = [start, *(start + t * ray for t in (-25, -14, -9, -4, 3, 10) for ray in rays)]
    exact = np.array([dense.exact_log_prob(X, Y, design, xi, kernel, prior, 260) for xi in points])
    found = level.log_prob(points) - level.log_prob(start) + exact[0]
    given_up = found == -np.inf
    np.testing.assert_allclose(found[~given_up], exact[~given_up], atol=0.1)
    # Only the longest ranges are given up while they hold mass: no prediction exists there.
    longest = np.array(points)[:, :2].max(axis=1) < -15
    assert (exact[given_up & ~longest] < exact.max() - 20).all()


def test_jeffreys1_levels_off_at_long_ranges():
    """So its posterior is proper only because the density is cut off there."""
    level = posterior(kernel="power_exponential", prior="jeffreys1")
    near, far, beyond = level.log_prob(np.outer([-9, -13, -16], [1, 1]))
    assert near == pytest.approx(far, abs=1e-3)
    assert beyond == -np.inf


def test_objective_prior_with_no_constant_in_the_trend():
    level = posterior(prior="reference", trend=lambda x: x[:, 0])
    points = np.array([[0, 0], [-2, 1], [-3, -3]])
    exact = [dense.exact_log_prob(X, Y, X[:, :1], xi, "matern52", "reference") for xi in points]
    assert np.ptp(level.log_prob(points) - exact) < 1e-4


def test_own_prior_is_a_density_in_the_users_units():
    x, phi = X * [10, 1], np.array([[3.0, 0.4], [8.0, 1.5]])
    level = posterior(x, prior=lambda phi: -phi.sum())
    flat = [dense.log_likelihood(dense.matern52(x, x, row), np.ones((len(x), 1)), Y) for row in phi]
    assert np.ptp(level.log_prob_phi(phi) - flat + phi.sum(axis=1)) < 1e-8
    with pytest.raises(ValueError, match="must return one number"):
        posterior(prior=lambda phi: np.nan).log_prob([0, 0])


def test_outputs_count_by_how_independent_they_are():
    xi = np.array([[0, 0], [-1, 1]])
    one = np.diff(posterior().log_prob(xi))
    copies = posterior(y=np.column_stack([Y, 3 * Y, 1 - Y]))
    assert np.diff(copies.log_prob(xi)) == pytest.approx(one)
    rng = np.random.default_rng(0)
    model = bac.Cokriging([(rng.random((150, 8)), rng.normal(size=(150, 3)))])
    assert 2.7 < model._problem.groups[0].models[0].powers.sum() <= 3


def test_posterior_says_what_it_needs():
    with pytest.raises(ValueError, match="one kernel and one nugget"):
        bac.Cokriging([(X, Y)]).posterior(0)
    with pytest.raises(ValueError, match=r"Expected shape \(2,\)"):
        posterior().log_prob([0, 0, 0])
