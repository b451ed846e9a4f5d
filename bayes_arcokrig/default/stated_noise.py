"""The two decisions about a stated noise: what a nugget adds to it, and what lies below a level."""

import numpy as np

from bayes_arcokrig.coupling.noisy import pooled_partners
from bayes_arcokrig.covariance.base import NUGGET
from bayes_arcokrig.covariance.sampled_variance import SampledVariance
from bayes_arcokrig.default.judge import CLEAR_NATS
from bayes_arcokrig.fitting.groups import ScreenedLevel
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.noise_weights import weighted_variance
from bayes_arcokrig.sampling.guess import likeliest, search_job
from bayes_arcokrig.sampling.jobs import Plan

_FAR_MORE_VARIANCE = 3  # many runs can show any small excess, so it must be this large a multiple
_NEARLY_EXACT = 1e-4  # an sd under this share of the output's says "exact", not "this noisy"
_SLIGHT_NOISE = 0.2  # as a share of the partners' sd; it shrinks the scale by at most 4%
_FAR_NOISIER = 5  # than the median sd, for a run that needs no partner
_MOST_VARIANCE_LEFT = 0.5  # of the partners' stated variance, by a fit that is a better guide


def with_nugget_role(
    plain: ScreenedLevel, seeds: list[np.random.SeedSequence]
) -> Plan[ScreenedLevel]:
    """The plain candidates, with their nugget as roughness unless the runs show it to be noise.

    The two explain runs at distinct inputs equally well. Roughness is the safer, since intervals
    then hold it. Noise wins if it is far above what was stated, or if repeats show it.
    """
    excess, guesses = plain.model, list(plain.guesses)
    if not excess.nugget_role_is_open or _is_understated(plain):
        return plain
    model = excess.with_nugget_as("roughness")
    rough = [k for k, each in enumerate(model.candidates) if NUGGET in each.places]
    found = yield [search_job(model.density(k), seeds[k]) for k in rough]
    for k, guess in zip(rough, found, strict=True):
        guesses[k] = guess
    as_noise, as_roughness = (max(v.log_evidence for v in own) for own in (plain.guesses, guesses))
    return plain if as_noise - as_roughness > CLEAR_NATS else ScreenedLevel(model, guesses)


def nugget_lead(plain: ScreenedLevel) -> float:
    """The log Bayes factor of the best candidate with a nugget over the best without."""
    evidence = np.array([guess.log_evidence for guess in plain.guesses])
    rough = np.array([NUGGET in each.places for each in plain.model.candidates])
    return float(evidence[rough].max(initial=-np.inf) - evidence[~rough].max(initial=-np.inf))


def _is_understated(plain: ScreenedLevel) -> bool:
    model, level = plain.model, plain.model.level
    if level.sd is None or not model.design.sparing:
        return False
    if not nugget_lead(plain) > CLEAR_NATS or np.median(level.sd) <= _NEARLY_EXACT * level.y.std():
        return False
    k, mode = likeliest(plain.guesses)
    candidate = model.candidates[k]
    assert isinstance(candidate, SampledVariance)
    theta = candidate.unpack(np.array([mode]))
    excess = candidate.sigma2(theta) * np.exp(theta[NUGGET])
    return bool(excess > _FAR_MORE_VARIANCE * model.design.sparing.typical)


def partners_suffice(runs: Runs, t: int, below: Emulator) -> bool:
    """Whether level t should build on its noisy partner runs, and not on the fit below.

    A fit averages a stated noise away only where runs are dense. Elsewhere a partner says as much,
    holds what the fit could not resolve, and allows the extensions that read the level below.
    """
    lower, level = runs.levels[t - 1 : t + 1]
    if lower.sd is None:
        return False
    rows, values, variances = pooled_partners(runs, t)
    sd = np.zeros(len(rows)) if level.sd is None else level.sd[:, 0]
    slight = _SLIGHT_NOISE * weighted_variance(level.y[:, 0], level.weights) ** 0.5
    needs_partner = sd <= max(slight, _FAR_NOISIER * np.median(sd))
    partners = rows[rows >= 0]
    if (rows[needs_partner] < 0).any() or len(set(partners)) < len(partners):
        return False
    if (stated := variances.mean()) > _SLIGHT_NOISE**2 * values.var():
        return False
    [mean], [variance] = below.for_level_above(lower.x[partners])
    unresolved = max(np.mean((values - mean) ** 2) - stated, 0)
    return bool(variance.mean() + unresolved >= _MOST_VARIANCE_LEFT * stated)
