"""Approximate Gaussian targets, whose exact modes and evidences are known."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import softmax

from bayes_arcokrig.sampling.jobs import execute
from bayes_arcokrig.sampling.run import Settings, sample_level
from bayes_arcokrig.sampling.target import Target


@dataclass
class Bell(Target):
    centre: list[float]
    height: float
    truth: "Bell | None" = None
    calls: int = 0

    dim = 2

    def log_prob(self, theta):
        self.calls += 1
        return self.height - ((theta - self.centre) ** 2).sum(axis=1) / 0.5

    def disperse(self, rng, count):
        return rng.normal(0, 2, (count, 2))

    def exact(self):
        return self.truth


def test_the_exact_density_places_and_weighs_the_draws():
    exact = [Bell([2, -1], 100), Bell([-3, 2], 101), Bell([0, 0], -400)]
    targets = [Bell([0, 0], height, own) for height, own in zip([0, -20, -500], exact, strict=True)]
    chains = execute(sample_level(targets, Settings(), np.random.SeedSequence(0)))
    assert chains.verdict.converged
    # A climb may stop half a nat short, which is one sd.
    assert chains.verdict.weights == pytest.approx(softmax([100, 101, -400]), abs=0.12)
    for k in (0, 1):
        draws = chains.theta[chains.candidate == k]
        assert draws.mean(axis=0) == pytest.approx(exact[k].centre, abs=0.5)
        assert draws.std(axis=0) == pytest.approx(0.5, rel=0.15)
    assert max(each.calls for each in exact) < 12
    assert exact[2].calls == 0
