"""The shared optimiser and mixtures."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from bayes_arcokrig.sampling.mixture import (
    SphericalMixture,
    StudentMixture,
    effective_size,
    truncated,
)
from bayes_arcokrig.sampling.optimiser import maximise


def test_bfgs_follows_a_curved_valley_from_every_finite_start():
    def objective(x, rows):
        values = np.where(x[:, 0] > 5, -np.inf, -optimize.rosen(x.T))
        return values, -optimize.rosen_der(x.T).T, None

    starts = np.array([[-1.2, 1], [0, 0], [2, -1], [9, 9]])
    found = maximise(objective, starts, tolerance=1e-14, max_steps=200)
    np.testing.assert_allclose(found.points, [[1, 1]] * 3 + [[9, 9]], atol=1e-5)


def test_a_given_curvature_gives_each_starts_own_gaussian_and_its_mass():
    centres, precision = np.array([[3.0, -2], [0, 7]]), np.array([[1e6, 900], [900, 1]])

    def objective(x, rows):
        slope = (centres[rows] - x) @ precision
        return np.vecdot(slope, x - centres[rows]) / 2, slope, np.tile(precision, (len(x), 1, 1))

    found = maximise(objective, np.zeros((2, 2)))
    np.testing.assert_allclose(found.points, centres, atol=1e-9)
    at_centre = stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf([0, 0])
    np.testing.assert_allclose(found.log_masses, -at_centre)


@given(st.integers(0, 1000), st.floats(0.1, 500), st.integers(1, 60))
def test_weights_are_capped_at_the_highest_that_gives_the_effective_size(seed, spread, size):
    log_weights = np.r_[np.random.default_rng(seed).normal(0, spread, 50), -np.inf]
    caps = np.sort(log_weights)[:0:-1]
    enough = [cap for cap in caps if effective_size(log_weights.clip(max=cap)) >= size]
    np.testing.assert_array_equal(
        truncated(log_weights, size), log_weights.clip(max=[*enough, caps[-1]][0])
    )


@pytest.mark.parametrize("kind", [StudentMixture, SphericalMixture])
def test_a_mixture_finds_two_weighted_clusters_and_draws_from_its_own_density(kind):
    rng, centres = np.random.default_rng(0), np.array([[-6.0, 0], [6, 3]])
    side = np.arange(4000) % 2
    weights = special.softmax(np.log([0.8, 0.2])[side])
    mixture = kind.fit(centres[side] + rng.normal(size=(4000, 2)), weights, 2, 3000, rng)
    order = mixture.means[:, 0].argsort()
    np.testing.assert_allclose(mixture.weights[order], [0.8, 0.2], atol=1e-3)
    np.testing.assert_allclose(mixture.means[order], centres, atol=4 / np.sqrt(2000))
    x = mixture.draw(rng, 2**14)
    ratios = np.exp(stats.norm.logpdf(x, centres[1], 0.7).sum(axis=1) - mixture.log_density(x))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


def test_a_rival_that_creeps_far_below_the_highest_is_given_up():
    def objective(x, rows):
        """A peak at zero, and a gentle slope that starts 100 lower."""
        seen.append(rows)
        is_low = x[:, 0] > 10
        values = np.where(is_low, 0.3 * x[:, 0] - 110, -(x[:, 0] ** 2))
        return values, np.where(is_low[:, None], 0.3, -2 * x), None

    for merge_within, is_followed in [(0.0, True), (0.5, False)]:
        seen = []
        found = maximise(objective, np.array([[2.0], [20.0]]), merge_within=merge_within)
        assert found.heights[0] == pytest.approx(0, abs=0.04)
        assert any(1 in rows for rows in seen[1:]) == is_followed
