"""A small run of the simulation-based calibration in benchmarks/calibration.py."""

import calibration
import numpy as np
import pytest
from scipy import stats

import bayes_arcokrig as bac

# A right sampler fails for one seed in a hundred, over all the quantities together.
LEVEL = 0.01 / len(calibration.QUANTITIES)
SEED = 1  # the benchmark has 0, so these replicates are not among its own


@pytest.mark.statistical
def test_ranks_are_uniform():
    ranks = calibration.ranks(60, SEED)
    assert ranks["converged"].all()
    p = calibration.p_values(ranks)
    assert p.min() > LEVEL, p


@pytest.mark.statistical
@pytest.mark.parametrize("model", ["warp", "additive", "projection"])
def test_ranks_are_uniform_with_an_extension(model):
    p = calibration.p_values(calibration.ranks(40, SEED, model=model))
    assert set(calibration.QUANTITIES) < set(p.index)
    assert p.min() > 0.01 / len(p), p


@pytest.mark.statistical
def test_ranks_are_not_uniform_without_the_jacobian():
    p = calibration.p_values(calibration.ranks(25, SEED, jacobian=False))
    assert p.min() < LEVEL, p


def test_the_faulty_prior_differs_by_the_jacobian_alone():
    rng = np.random.default_rng(SEED)
    x = rng.random((10, 2))
    xi = rng.normal(size=(6, 2))

    def posterior(prior):
        levels = [(x, np.sin(4 * x).sum(axis=1))]
        return bac.Cokriging(levels, kernel="matern52", prior=prior, nugget=False).posterior(0)

    right = posterior("jointly_robust")
    for jacobian, expected in [
        (True, right.log_prob(xi)),
        (False, right.log_prob_phi(np.exp(-xi))),
    ]:
        own = posterior(calibration.log_prior(x, jacobian=jacobian)).log_prob(xi)
        assert np.ptp(own - expected) < 1e-6


def test_the_held_out_value_is_drawn_from_the_student_t():
    rng = np.random.default_rng(SEED)
    x, phi = rng.random((7, 2)), np.array([0.5, 0.8])
    y = np.sin(4 * x[:-1]).sum(axis=1)
    fit = bac.Cokriging([(x[:-1], y)], kernel="matern52", nugget=False).condition([phi])
    prediction, dof = fit.predict(x[-1:]), len(y) - 1
    expected = stats.t(dof, prediction.mean[0], prediction.std[0] * np.sqrt(1 - 2 / dof))
    chol = calibration.factor(calibration.matern(x, phi))
    values = [calibration.draw_new(chol, np.ones((7, 1)), y, rng) for _ in range(2000)]
    assert stats.kstest(values, expected.cdf).pvalue > 0.01
