"""From the priors to converged chains, on the cheapest emulator that is accurate enough."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.progress import Progress
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.calibration import conditioning
from bayes_arcokrig.analysis.calibration.code import PROBES, THINNED_DRAWS
from bayes_arcokrig.analysis.calibration.density import CalibrationDensity
from bayes_arcokrig.analysis.calibration.modes import ends_on, find_modes, proposal_at, regions
from bayes_arcokrig.predictive import thinning
from bayes_arcokrig.sampling.guess import Guess
from bayes_arcokrig.sampling.jobs import execute
from bayes_arcokrig.sampling.run import Chains, Settings, Verdict, sample_level

# A lighter emulator serves if the error of its log likelihood has no larger an sd than this, over
# the posterior. That bounds the shift of any posterior mean, in its own sd.
_TOLERANCE_NATS = 0.15
_JUDGED_DRAWS = 64  # at which that sd is measured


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
    rough = replace(exact, code=exact.code.lighter(x, exact.code(x), one_correlation=True))
    ends = find_modes(rough, rng)
    # Importance resampling without replacement, by the Gumbel-max trick, gives rough draws.
    offers = (proposal := proposal_at(ends)).draw(rng, THINNED_DRAWS)
    keys = rough.log_prob(offers) - proposal.log_density(offers) + rng.gumbel(size=len(offers))
    draws = offers[np.argsort(-keys)[:_JUDGED_DRAWS]]
    # The chains may find a tail in which the lighter emulator was not judged. They then run again.
    for _ in range(2):
        density = _cheapest(exact, draws)
        targets, proposals = zip(*regions(density, ends_on(density, ends)), strict=True)
        plan = sample_level(targets, settings, seed, [Guess(proposal=each) for each in proposals])
        chains = execute(plan, executor, progress)
        assert chains  # each region has a point of finite density
        draws = rng.permutation(chains.flat[1])[:_JUDGED_DRAWS]
        errors = exact.log_prob(draws) - density.log_prob(draws)
        found = CalibrationDraws(density, chains, float(errors.mean()))
        if errors.std() <= _TOLERANCE_NATS:
            break
    return found


def _cheapest(exact: CalibrationDensity, draws: Array) -> CalibrationDensity:
    """The first of two lighter emulators that serves at some draws, or else the exact one."""
    moments = exact.code(x := exact.inputs(draws))
    truth = exact.factors_given(draws, moments).log_likelihood
    for one_correlation in True, False:
        code = exact.code.lighter(x, moments, one_correlation=one_correlation)
        with np.errstate(invalid="ignore"):  # where a draw is impossible, the emulator fails
            errors = truth - exact.factors_given(draws, code(x)).log_likelihood
            if errors.std() <= _TOLERANCE_NATS:
                return replace(exact, code=code)
    return exact
