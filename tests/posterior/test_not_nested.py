import numpy as np
import pytest
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.coupling import emulated
from bayes_arcokrig.covariance.sampled_variance import LOG_VARIANCE_SD
from tests import dense
from tests.conftest import joint
from tests.predictive.test_predictive import assert_paths_agree
from tests.runs.test_awkward import NEW, X, assert_accurate, assert_complete, cheap, costly

LOW, HIGH = X[:14], X[18:28]
LEVELS = [(LOW, cheap(LOW)), (HIGH, costly(HIGH))]
PHI = [[0.6, 0.8], [1.5, 1.0]]


@pytest.fixture(scope="module")
def conditioned():
    return bac.Cokriging(LEVELS, kernel="matern52").condition(PHI)


def cheap_moments(x):
    ones = np.ones((len(LOW), 1)), x, np.ones((len(x), 1))
    mean, scale, dof, *_ = dense.krige(LOW, cheap(LOW), *ones, PHI[0])
    return mean, scale * dof / (dof - 2)


def test_prediction_matches_the_dense_gaussian_formula(conditioned):
    draw = conditioned.draws.isel(chain=0, draw=0, level=1)
    gamma, sigma2, points = draw.gamma.item(), draw.sigma2.item(), np.r_[NEW[:4], HIGH]
    mean, v = cheap_moments(points)
    prior = gamma**2 * v + sigma2 * dense.matern52(points, points, PHI[1])
    left, cross = costly(HIGH) - gamma * mean[4:], prior[4:, :4]
    inverse, spread, b, _ = dense.gls(prior[4:, 4:], np.ones((10, 1)), left)
    u = 1 - (inverse @ cross).sum(axis=0)
    expected = prior[:4, :4] - cross.T @ inverse @ cross + spread * np.outer(u, u)

    prediction = conditioned.predict(NEW[:4])
    location = gamma * mean[:4] + b + cross.T @ inverse @ (left - b)
    np.testing.assert_allclose(prediction.mean, location, rtol=1e-6)
    np.testing.assert_allclose(prediction.var, expected.diagonal(), rtol=1e-6)
    _, covariance = joint(conditioned._fitted.emulators[0], NEW[:4])
    np.testing.assert_allclose(covariance[0], expected, rtol=1e-5)
    paths = conditioned.simulate(NEW[:4], 100_000, seed=0) - location
    products = paths[:, :, None] * paths[:, None]
    error = products.std(axis=0) / len(paths) ** 0.5
    np.testing.assert_array_less(np.abs(products.mean(axis=0) - expected), 4.5 * error)


def test_density_matches_the_dense_formula_with_its_jacobian(conditioned):
    model = conditioned._fitted.emulators[0].levels[1].model
    density, (mean, v) = model.density(0), cheap_moments(HIGH)
    theta, y = np.random.default_rng(0).normal(size=(6, 4)), costly(HIGH)

    def unpack(theta):
        covariance = model.candidates[0]
        given = covariance.at_runs(covariance.unpack(theta)).sampled
        return given.variance * model.regression.spread**2, given.loading[:, 0]

    (sigma2, gamma), stretch = unpack(theta), unpack(theta + np.eye(4)[3])[1] - unpack(theta)[1]
    expected = model.prior.log_density(theta[:, :2], theta[:, :0], model.geometry) + np.log(stretch)
    expected += stats.norm.logpdf(np.log(sigma2 / y.var()), 0, LOG_VARIANCE_SD)
    ratio = np.sqrt(y.var() / (mean.var() + v.diagonal().mean()))
    expected += stats.norm.logpdf(gamma, 0, emulated.SCALE_SD * ratio)
    for k, phi in enumerate(model.geometry.to_phi(theta[:, :2])):
        covariance = gamma[k] ** 2 * v + sigma2[k] * dense.matern52(HIGH, HIGH, phi)
        _, spread, _, s2 = dense.gls(covariance, np.ones((10, 1)), y - gamma[k] * mean)
        expected[k] += (np.log(spread.item()) - np.linalg.slogdet(covariance)[1] - s2) / 2
    assert np.ptp(density.log_prob(theta) - expected) < 1e-6


@pytest.mark.parametrize("options", [{}, {"scale": 1.5}, {"scale": "linear"}])
def test_sampled_fit_predicts_and_simulates(options):
    fit = bac.fit(LEVELS, seed=0, **options)
    assert fit.converged
    assert_accurate(fit.predict(NEW), costly(NEW), share=0.05)
    np.testing.assert_array_equal(fit.predict(HIGH).interval(), [costly(HIGH)] * 2)
    assert_paths_agree(fit.simulate(NEW[:3], 3000, seed=0), fit.predict(NEW[:3]))
    assert_complete(fit, NEW)


def test_the_lower_levels_uncertainty_reaches_the_intervals():
    """With δ = 0, plugging in the cheap level's mean would leave nothing uncertain."""
    x = np.linspace(0, 1, 7)
    fit = bac.fit([(x, np.sin(9 * x)), (x[:4] + 0.05, np.sin(9 * x[:4] + 0.45))], scale=1.0, seed=0)
    new = [0.75, 0.92]
    assert (fit.predict(new).std > 0.5 * fit.predict(new, 0).std).all()
    assert bac.score(fit.predict(new), np.sin(9 * np.array(new))).coverage == 1


@pytest.mark.parametrize(
    ("middle", "top"),
    [(X[14:30], X[14:22]), (X[:14], X[10:19]), (X[14:30], np.r_[X[:4], X[25:] + 0.02])],
    ids=["lower step", "upper step in part", "both steps"],
)
@pytest.mark.statistical
def test_three_levels(middle, top):
    def best(x):
        return 0.8 * costly(x) + 0.2 * x[:, 0] ** 2

    low = X[:22]
    fit = bac.fit([(low, cheap(low)), (middle, costly(middle)), (top, best(top))], seed=0)
    assert fit.converged
    assert_accurate(fit.predict(NEW), best(NEW))
    assert fit.simulate(NEW, 4, level=None, seed=0).shape == (3, 4, 60)
    # The levels below a non-nested one keep their results.
    alone = bac.fit([(low, cheap(low))], seed=0).predict(NEW)
    assert np.median(np.abs(fit.predict(NEW, 0).mean - alone.mean) / alone.std) < 0.05


def test_what_needs_nesting_is_refused_by_name():
    with pytest.raises(bac.DataError, match=r"row 0 .* reference prior needs a nested design"):
        bac.Cokriging(LEVELS, prior="reference")
    with pytest.raises(ValueError, match="no posterior of its own"):
        bac.Cokriging(LEVELS, kernel="gaussian", nugget=False).posterior(1)
    with pytest.raises(bac.DataError, match="too few runs for a finite variance"):
        bac.Cokriging([(LOW[:3], cheap(LOW[:3])), (HIGH[:3], costly(HIGH[:3]))])
    with pytest.raises(bac.DataError, match="at least 3"):
        bac.Cokriging([LEVELS[0], (HIGH[:2], costly(HIGH[:2]))], kernel="matern52")


def test_a_middle_level_that_turns_out_to_have_no_variance_is_refused():
    upper = [(x, costly(x)) for x in (X[20:23], X[24:27])]
    with pytest.raises(bac.DataError, match="Level 1 has too few runs for a finite variance"):
        bac.fit([(LOW, np.ones(14)), *upper], seed=0)
