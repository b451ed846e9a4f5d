"""From the priors to converged chains."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from bayes_arcokrig._progress import Progress
from bayes_arcokrig._spacing import evenly
from bayes_arcokrig.analysis.calibration.code import Code
from bayes_arcokrig.analysis.calibration.density import CalibrationDensity
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.sampling.guess import Guess
from bayes_arcokrig.sampling.jobs import execute
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.run import Chains, Settings, sample_level
from bayes_arcokrig.sampling.tempering import Particles, tempered

_PARTICLES, _PARTICLES_EACH = 200, 40  # and so many more for each parameter
_PROBES = 32  # values of the unknowns at which a lighter emulator is matched and judged
_FEW_DRAWS = 4  # it has so many of each level's θ
# It serves if its log likelihood errs by so little, as an sd over the posterior. That moves a
# posterior mean by about a tenth of its own sd.
_TOLERANCE = 0.35
_FAR_OFF = 1.0  # particles are moved from a density that errs by more to the one that serves


def explored(
    exact: CalibrationDensity, rng: np.random.Generator
) -> tuple[CalibrationDensity, Particles]:
    """The cheapest density that serves for the exact one, and particles of it."""
    points = exact.disperse(rng, _PARTICLES + _PARTICLES_EACH * exact.dim)
    x = exact.inputs(points[: _PROBES // 2])
    rough = replace(exact, code=exact.code.lighter(_FEW_DRAWS, x, exact.code(x), one_shape=True))
    found = tempered(points, exact.log_prior, rough.log_prob, rng)

    probes = found.points[evenly(_PROBES, len(points))]
    response = exact.code(x := exact.inputs(probes))
    truth = exact.log_likelihood(probes, response)

    def error(code: Code) -> float:
        return float(np.std(exact.log_likelihood(probes, code(x)) - truth))

    lighter = (exact.code.lighter(_FEW_DRAWS, x, response, one_shape=v) for v in (True, False))
    density = replace(exact, code=next((v for v in lighter if error(v) <= _TOLERANCE), exact.code))
    if error(rough.code) > _FAR_OFF:
        nearer = tempered(found.points, rough.log_prob, density.log_prob, rng)
        found = Particles(nearer.points, found.log_evidence + nearer.log_evidence)
    return density, found


def sampled(
    density: CalibrationDensity,
    particles: Particles,
    settings: Settings,
    seed: np.random.SeedSequence,
    executor: Executor | None,
    progress: Progress | None,
) -> Chains:
    rng, points = np.random.default_rng(seed.spawn(1)[0]), particles.points
    guess = Guess(proposal=Proposal.of_draws(points, len(points) / 2, rng))
    if chains := execute(sample_level([density], settings, seed, [guess]), executor, progress):
        return chains
    raise DataError(
        "No values of the unknowns were found at which the measurements are possible. Check their "
        "units and their noise."
    )
