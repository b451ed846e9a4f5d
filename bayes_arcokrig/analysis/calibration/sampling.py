"""From the priors to converged chains, on the cheapest emulator that is accurate enough."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig._support.progress import Progress
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.calibration import conditioning
from bayes_arcokrig.analysis.calibration.code import PROBES, THINNED_DRAWS, Lightness
from bayes_arcokrig.analysis.calibration.density import CalibrationDensity
from bayes_arcokrig.analysis.calibration.modes import ends_on, find_modes, proposal_at, regions
from bayes_arcokrig.predictive import thinning
from bayes_arcokrig.sampling.guess import Guess
from bayes_arcokrig.sampling.jobs import execute
from bayes_arcokrig.sampling.optimiser import Maxima
from bayes_arcokrig.sampling.run import Chains, Settings, Verdict, sample_level

# A lighter emulator serves if the error of its log likelihood has no larger an sd than this, over
# the posterior. That bounds the shift of any posterior mean, in its own sd.
_TOLERANCE_NATS = 0.15
_JUDGED_DRAWS = 64  # at which that sd is measured; a first guess takes half as many


@dataclass(frozen=True, eq=False)
class CalibrationDraws:
    density: CalibrationDensity  # which may have a lighter emulator than the exact one
    chains: Chains
    shortfall: float  # the mean by which its log likelihood is below the exact one's

    @property
    def verdict(self) -> Verdict:
        assert self.chains.verdict
        return self.chains.verdict

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.verdict.log_evidence)) + self.shortfall

    @property
    def scores(self) -> Array:
        """The normal scores of all draws, with the chains end to end."""
        return self.chains.flat[1]

    @cached_property
    def thinned(self) -> Array:
        return self.scores[thinning.by_moments(*self.chains.flat, THINNED_DRAWS)]

    @cached_property
    def values(self) -> Array:
        """The unknowns in the user's units, for all draws."""
        return self.density.unknowns.values(self.scores)

    @cached_property
    @one_thread()
    def discrepancies(self) -> Array:
        """A draw of the discrepancy in each cell, for each of the `thinned` draws."""
        return conditioning.discrepancies(self.density, self.thinned, np.random.default_rng(0))


def sample_posterior(
    exact: CalibrationDensity,
    settings: Settings,
    seed: np.random.SeedSequence,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> CalibrationDraws:
    rng = np.random.default_rng(seed.spawn(1)[0])
    x = exact.inputs(exact.disperse(rng, PROBES))
    rough = replace(exact, code=exact.code.for_a_search(x))
    ends = find_modes(rough, rng)
    density = _cheapest(exact, _rough_draws(rough, ends, rng), ends)
    # The chains may find a tail in which the lighter emulator was not judged. They then run again.
    for is_last in False, True:
        targets, proposals = zip(*regions(density, ends_on(density, ends)), strict=True)
        plan = sample_level(targets, settings, seed, [Guess(proposal=each) for each in proposals])
        chains = execute(plan, executor, progress)
        assert chains  # each region has a point of finite density
        draws = rng.permutation(chains.flat[1])[:_JUDGED_DRAWS]
        errors = exact.log_prob(draws) - density.log_prob(draws)
        found = CalibrationDraws(density, chains, float(errors.mean()))
        if errors.std() <= _TOLERANCE_NATS or is_last:
            break
        density = _cheapest(exact, draws, ends)
    return found


def _rough_draws(density: CalibrationDensity, ends: Maxima, rng: np.random.Generator) -> Array:
    """By importance resampling without replacement, with the Gumbel-max trick."""
    offers = (proposal := proposal_at(ends)).draw(rng, THINNED_DRAWS)
    keys = density.log_prob(offers) - proposal.log_density(offers) + rng.gumbel(size=len(offers))
    return offers[np.argsort(-keys)[: _JUDGED_DRAWS // 2]]


def _cheapest(exact: CalibrationDensity, draws: Array, ends: Maxima) -> CalibrationDensity:
    """The first of the lighter emulators that serves, or else the exact one.

    The draws are from a lighter one, and so shun a region that it underrates, as where only the
    emulator's doubt makes the measurements possible. So some ends of the search judge too.
    """
    ends = ends[evenly(min(PROBES, len(ends)), len(ends))]
    moments = exact.code(x := exact.inputs(draws))
    truth, heights = exact.factors_given(draws, moments).log_likelihood, exact.log_prob(ends.points)
    masses = special.softmax(replace(ends, heights=heights).log_masses)
    for kind in get_args(Lightness):
        light = replace(exact, code=exact.code.lighter(x, moments, kind))
        with np.errstate(invalid="ignore"):  # where a draw is impossible, the emulator fails
            errors = truth - exact.factors_given(draws, light.code(x)).log_likelihood
            at_ends = heights - light.log_prob(ends.points) - errors.mean()
            if np.max([errors.var(), masses @ at_ends**2]) <= _TOLERANCE_NATS**2:
                return light
    return exact
