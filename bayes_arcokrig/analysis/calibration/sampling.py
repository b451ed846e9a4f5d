"""From the priors to converged chains."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import sobol
from bayes_arcokrig._support.progress import Progress
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.calibration import conditioning
from bayes_arcokrig.analysis.calibration.climbs import Ends, climbed
from bayes_arcokrig.analysis.calibration.code import Code
from bayes_arcokrig.analysis.calibration.density import CalibrationDensity, Tilt
from bayes_arcokrig.analysis.calibration.regions import grouped, promising, proposal_at, regions
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.predictive import thinning
from bayes_arcokrig.sampling.guess import Guess
from bayes_arcokrig.sampling.jobs import execute
from bayes_arcokrig.sampling.run import Chains, Settings, Verdict, sample_level

_STARTS = 24  # climbs are made
_SCREENED = 4  # so many of them set out from the best of `_OFFERS` values
_WIDER = 1.3  # which spread so many times as far as the prior's scores
_MORE_STARTS = 8  # and there are so many more for each that ends away from the best one's region
_NOISY_SCORE = 3.0  # a few climbs start here, far above any stated noise
_PROBES = 64  # values of the unknowns at which a lighter emulator is matched and judged
_OFFERS = 256  # they are picked by their weights from so many
_FEW_DRAWS = 4  # it has so many of each level's θ
# It serves if its log likelihood errs by so little, as an sd over the posterior, once the part that
# would move the unknowns' means has been taken out.
_TOLERANCE = 0.35
_FAR_OFF = 1.0  # climbs on a density that errs by more go on, on the one that serves
FEW = 256  # draws stand for all in a prediction
_NOWHERE = (
    "No values of the unknowns were found at which the measurements are possible. Check their "
    "units and their noise."
)


@dataclass(frozen=True, eq=False)
class Sampled:
    density: CalibrationDensity  # which may have a lighter emulator than the exact one
    chains: Chains

    @property
    def verdict(self) -> Verdict:
        assert self.chains.verdict
        return self.chains.verdict

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.verdict.log_evidence))

    @property
    def scores(self) -> Array:
        """Of all draws, with the chains end to end."""
        return self.chains.flat[1]

    @cached_property
    def few(self) -> Array:
        return self.scores[thinning.by_moments(*self.chains.flat, FEW)]

    @cached_property
    def values(self) -> Array:
        """Of the unknowns, for all draws."""
        return self.density.unknowns.values(self.density.split(self.scores)[0])

    @cached_property
    @one_thread()
    def discrepancies(self) -> Array:
        """In each cell, for the `few` draws."""
        return conditioning.discrepancies(self.density, self.few, np.random.default_rng(0))


def sampled(
    exact: CalibrationDensity,
    settings: Settings,
    seed: np.random.SeedSequence,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Sampled:
    def chains_on(density: CalibrationDensity, ends: Ends) -> Sampled:
        targets, proposals = zip(*regions(density, ends), strict=True)
        plan = sample_level(targets, settings, seed, [Guess(proposal=each) for each in proposals])
        if not (chains := execute(plan, executor, progress)):
            raise DataError(_NOWHERE)
        return Sampled(density, chains)

    density, ends = _explored(exact, rng := np.random.default_rng(seed.spawn(1)[0]))
    found = chains_on(density, ends)
    if density is exact:
        return found
    # The chains may have found a tail in which the lighter emulator had not been judged.
    probes = found.scores[rng.permutation(len(found.scores))[:_PROBES]]
    if (exact.log_prob(probes) - density.log_prob(probes)).std() <= _TOLERANCE:
        return found
    density, _ = _cheapest(exact, probes)
    return chains_on(density, replace(ends, heights=density.log_prob(ends.points)))


def _explored(
    exact: CalibrationDensity, rng: np.random.Generator
) -> tuple[CalibrationDensity, Ends]:
    """The cheapest density that serves for the exact one, and the ends of climbs on it."""
    starts = exact.disperse(rng, _STARTS)
    x = exact.inputs(starts[: _PROBES // 4])
    rough = replace(exact, code=exact.code.lighter(_FEW_DRAWS, x, exact.code(x), one_shape=True))
    points = np.vstack([_best_of_the_prior(rough, rng), starts[_SCREENED:]])
    # Scatter can pass for a rough discrepancy, and hardly any draw of the prior has it as noise.
    further = exact.split(np.arange(exact.dim))[1][len(exact.noise.unstated) :]
    points[-_SCREENED:, further] = _NOISY_SCORE
    ends = climbed(rough, starts, points, rng)
    if strays := _STARTS - (len(ends) and np.sum(grouped(rough, promising(ends)) == 0)):
        starts = exact.disperse(rng, _MORE_STARTS * int(strays))
        ends += climbed(rough, starts, starts, rng)
    if not len(ends):
        raise DataError(_NOWHERE)

    density, errors = _cheapest(exact, _typical(rough, promising(ends), rng))
    if errors(rough.code).std() > _FAR_OFF:
        return density, climbed(density, ends.starts, ends.points, rng)
    return density, replace(ends, heights=density.log_prob(ends.points))


def _cheapest(
    exact: CalibrationDensity, probes: Array
) -> tuple[CalibrationDensity, Callable[[Code], Array]]:
    """The one that serves at some draws, and what any emulator's log likelihood lacks at those."""
    response = exact.code(x := exact.inputs(probes))
    truth = exact.terms_given(probes, response).log_likelihood

    def errors(code: Code) -> Array:
        return truth - exact.terms_given(probes, code(x)).log_likelihood

    for one_shape in True, False:
        code = exact.code.lighter(_FEW_DRAWS, x, response, one_shape=one_shape)
        tilt, left = Tilt.fitted(exact.split(probes)[0], errors(code))
        if left <= _TOLERANCE:
            return replace(exact, code=code, tilt=tilt), errors
    return exact, errors


def _best_of_the_prior(density: CalibrationDensity, rng: np.random.Generator) -> Array:
    """Of many values of the unknowns. A narrow mode may lie where no climb would lead."""
    count, points = len(density.unknowns.columns), np.zeros((_OFFERS, density.dim))
    points[:, :count] = _WIDER * special.ndtri(sobol(count, _OFFERS, rng))
    residuals = np.vstack(
        [density.residuals(density.response(v)) for v in density.in_parts(points)]
    )
    misfits = ((residuals / density.measured.units[density.measured.cells.output]) ** 2).sum(axis=1)
    return points[misfits.argsort()[:_SCREENED]]


def _typical(density: CalibrationDensity, ends: Ends, rng: np.random.Generator) -> Array:
    """A few distinct points that are roughly draws of the density."""
    offers = (proposal := proposal_at(ends)).draw(rng, _OFFERS)
    keys = density.log_prob(offers) - proposal.log_density(offers) + rng.gumbel(size=_OFFERS)
    return offers[np.argsort(-keys)[:_PROBES]]
