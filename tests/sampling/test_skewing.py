"""The maps to Gaussian coordinates, and the proposal that gradients give."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_arcokrig as bac
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.skewing import LayeredSkewing, Skewing

STEP = 1e-6


def with_common_factor(rng, count, dim):
    logs = np.log(rng.exponential(size=(count, dim + 1)))
    return 3 * logs[:, :1] + logs[:, 1:]


@given(st.integers(0, 1000), st.integers(3, 6), st.sampled_from([None, 0, 1, 2]))
def test_the_inverse_the_jacobian_and_the_gradient_agree_with_differences(seed, dim, narrow):
    rng = np.random.default_rng(seed)
    points = with_common_factor(rng, 100, dim)
    skewing = Skewing.fit(points, np.full(100, 0.01))
    if narrow is not None:
        gradients = rng.normal(size=points.shape) * np.exp(points[:, -1:] / 10)
        skewing = LayeredSkewing.of_gradients(points, gradients, np.arange(dim) < narrow)
    theta, slope = with_common_factor(rng, 1, dim), rng.normal(size=(1, dim))
    z, [log_jacobian] = skewing.forward(theta)
    assert skewing.inverse(z) == pytest.approx(theta)
    up, down = (skewing.inverse(z + h * np.eye(dim)) for h in (STEP, -STEP))
    assert -np.linalg.slogdet((up - down) / (2 * STEP))[1] == pytest.approx(log_jacobian, abs=1e-5)
    above, below = (v @ slope[0] - skewing.forward(v)[1] for v in (up, down))
    [found] = skewing.gradient_in_z(theta, slope)
    assert found == pytest.approx((above - below) / (2 * STEP), rel=1e-4, abs=1e-5)


def test_gradients_give_better_axes_than_few_draws_alone():
    rng, dim = np.random.default_rng(0), 40
    factor = np.linalg.qr(rng.normal(size=(dim, dim)))[0] * np.geomspace(0.3, 3, dim)
    few, many = rng.normal(size=(120, dim)), rng.normal(size=(4000, dim))

    def unevenness(proposal):
        """The longest axis of the true posterior over the shortest, on the proposal's own."""
        z = proposal.skewing.forward(many @ factor.T)[0]
        return np.linalg.cond(np.linalg.solve(proposal.overall_factor, (z - z.mean(axis=0)).T))

    draws, gradients = few @ factor.T, -few @ np.linalg.inv(factor)
    by_draws = unevenness(Proposal.of_draws(draws, len(draws), rng))
    by_gradients = unevenness(Proposal.of_gradients(draws, gradients, np.zeros(dim, dtype=bool)))
    assert by_gradients - 1 < (by_draws - 1) / 2


@pytest.mark.parametrize("seed", range(3))
def test_more_ranges_than_runs_converge_on_a_small_budget(seed):
    x = np.random.default_rng(seed).normal(size=(30, 49))
    y = x @ 0.7 ** np.arange(49)
    fit = bac.fit([(x, y)], kernel="gaussian", nugget=False, max_evaluations=60_000, seed=seed)
    assert fit.converged
