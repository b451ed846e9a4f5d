"""Which extensions the runs of a level support, from a few climbs that start at the plain modes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.base import NUGGET, RANGES
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.likeness import LIKENESS, Likeness
from bayes_arcokrig.covariance.parts import WARP
from bayes_arcokrig.covariance.sampled_variance import SampledVariance
from bayes_arcokrig.covariance.varying_noise import VARYING_NOISE
from bayes_arcokrig.default.judge import judge
from bayes_arcokrig.default.label_order import ends_of, first_positions
from bayes_arcokrig.default.marks import Screened, of_candidate
from bayes_arcokrig.default.noise_inputs import noise_inputs
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.posterior.extensions import STATIONARY, Extension, on_offer
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.sampling.guess import Guess, guess_job, likeliest, search_job, sharpened
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.sampling.run import Chains
from bayes_arcokrig.sampling.search import Modes, climb
from bayes_arcokrig.sampling.target import Target

# An extension stays if its log evidence is no more than this below the best plain candidate's. One
# that falls short is the plain model with parameters to spare, and sampling it would change little.
_SHORTFALL = 1.0
_HOPELESS = 8.0  # nor may it be this far below the best of all
# The level below is ignored if it makes up less than this share of a level's sd.
_IGNORED = 0.1
# The sampler has found another mode if the evidence is this far above Laplace's estimate.
_NEW_MODE = 3.0
# Left to choose, extensions try a nugget too when the plain candidates favour one by so many nats.
_ROUGH = 1.0
# They must favour it by so many for a stated noise to be taken as too small.
_CONTRADICTED = np.log(100)
# The nugget must also be so many times the stated variance: many runs can show any small excess.
_FAR_MORE = 3
# An sd under this share of the output's says that runs are exact, not how noisy they are.
_NEARLY_EXACT = 1e-4
# An input is warped when the Bayes factor for its warp is above one, by so many nats.
_WORTH_WARPING = 0.5
# A warp passes through this many values of an input whatever the response does between them, and
# runs that are left out cannot tell. So such an input gets none, unless its settings were hit only
# roughly, which shows the slope at each.
_FEW_VALUES = 4
# A nugget that varies is tried on so many candidates.
_WITH_VARYING_NOISE = 2
# Climbs start from the best of each of so many heats of so many points.
_HEATS, _HEAT = 3, 24
# Ranges that mimicked what an extension explains may be far off, so some starts shift them so far.
_SHIFTS = (-4, 3)


def screen(
    model: LevelModel, seed: np.random.SeedSequence, chosen: Sequence[Extension] | None = None
) -> Plan[Screened]:
    """Add to a plain model the extensions that its runs support, or those already `chosen`. A named
    model gets none, and has only its stated noise judged."""
    model, plain = yield from _search(model, seed, judges_noise=chosen is None)
    targets = [model.density(k) for k in range(len(plain))]
    tried: Sequence[Extension] = ()
    found: list[Guess] = []
    is_open = chosen is None and model.options.is_extended and not model.exact
    if _best(plain) > -np.inf and (chosen or is_open):
        given = None if chosen is None else [i for e in chosen if WARP in e.parts for i in e.inputs]
        inputs, start = yield from _first_warps(model, plain, seed, given)
        tried = chosen or _to_try(model, plain, inputs)
        found = yield from _climb(model, plain, tried, seed, start)
        if chosen is None:
            more, guesses = yield from _varying_noise(model, plain, tried, found, seed)
            tried, found = [*tried, *more], found + guesses
    # Only now is it known whether any plain candidate is worth the cost of its curvature.
    plain = yield from sharpened(targets, plain, _best(found))
    kept = list(range(len(found))) if chosen else _accepted(model.extended(tried), plain, found)
    least = _best([found[k] for k in kept]) - _HOPELESS
    kept = [k for k in kept if chosen or found[k].log_evidence > least]
    return Screened(model.extended([tried[k] for k in kept]), plain + [found[k] for k in kept])


def is_better_alone(screened: Screened, below: Level) -> bool:
    """Whether a level has more runs than the one `below`, and all but ignores it at its mode.

    So it is when levels are given in reverse. The errors below are then rougher than this level's
    runs allow, which squeezes γ into a funnel around zero that no sampler gets through.
    """
    model, (k, mode) = screened.model, likeliest(screened.guesses)
    if mode is None or model.runs <= len(below.x) or not len(model.coupling.correlated_at):
        return False
    candidate = model.candidates[k]
    [gammas] = candidate.at_runs(candidate.unpack(mode[None])).sampled.loading
    carried = gammas * model.coupling.values[:, 0]
    return bool(model.regression.has_scale and carried.std() < _IGNORED * model.level.y.std())


def after_sampling(screened: Screened, chains: Chains | None) -> Screened | None:
    """The level without any extension that the judge refuses where the sampler took it, which may
    be a mode that no climb had found. None if they all stay."""
    model, guesses = screened.model, list(screened.guesses)
    if not (model.extensions and chains and chains.verdict) or chains.log_prob is None:
        return None
    first, (candidate, theta) = len(guesses) - len(model.extensions), chains.flat
    for k in np.unique(candidate[candidate >= first]).tolist():
        if (evidence := chains.verdict.log_evidence[k]) > guesses[k].log_evidence + _NEW_MODE:
            best = np.where(candidate == k, chains.log_prob.ravel(), -np.inf).argmax()
            guesses[k] = Guess(evidence, mode=theta[best, : model.candidates[k].dim])
    moved = [k for k in range(len(model.extensions)) if guesses[first + k].proposal is None]
    refused = set(moved) - set(_accepted(model, guesses[:first], guesses[first:]) if moved else ())
    if not refused:
        return None
    kept = [k for k in range(len(model.extensions)) if k not in refused]
    own = screened.guesses[:first] + [screened.guesses[first + k] for k in kept]
    return Screened(model.extended([model.extensions[k] for k in kept]), own)


def _accepted(model: LevelModel, plain: list[Guess], found: list[Guess]) -> list[int]:
    """The positions of the extensions that the judge accepts beside the best plain candidate."""
    proposed = [k for k, v in enumerate(found) if v.log_evidence > _best(plain) - _SHORTFALL]
    if not proposed:
        return []
    guesses = plain + found
    rivals = [likeliest(plain)[0], *(len(plain) + k for k in proposed)]
    marks = [of_candidate(model, k, guesses[k]) for k in rivals]
    return sorted(proposed[k - 1] for k in judge(marks, _SHORTFALL) if k)


def _search(
    model: LevelModel, seed: np.random.SeedSequence, judges_noise: bool
) -> Plan[tuple[LevelModel, list[Guess]]]:
    """The plain candidates' modes. A stated noise is believed unless they clearly contradict it."""
    seeds = seed.spawn(len(model.candidates))
    plain = yield [search_job(model.density(k), own) for k, own in enumerate(seeds)]
    if not (judges_noise and model.may_be_believed):
        return model, plain
    if _nuggets_lead(model, plain) > _CONTRADICTED and _is_understated(model, plain):
        return model, plain
    believed = model.believing()
    rough = [k for k, each in enumerate(believed.candidates) if NUGGET in each.places]
    again = yield [search_job(believed.density(k), seeds[k]) for k in rough]
    own = [dict(zip(rough, again, strict=True)).get(k, each) for k, each in enumerate(plain)]
    return (model, plain) if _best(plain) - _best(own) > _CONTRADICTED else (believed, own)


def _is_understated(model: LevelModel, plain: list[Guess]) -> bool:
    """Whether the nugget of the likeliest candidate is more noise. Otherwise it may as well be a
    roughness, which intervals must hold, and only repeats can show that it is not."""
    (k, mode), level = likeliest(plain), model.level
    candidate, sparing = model.candidates[k], model.design.sparing
    if level.sd is None or sparing is None or np.median(level.sd) <= _NEARLY_EXACT * level.y.std():
        return False
    theta = candidate.unpack(np.array([mode]))
    assert isinstance(candidate, SampledVariance)
    return bool(candidate.sigma2(theta) * np.exp(theta[NUGGET]) > _FAR_MORE * sparing.typical)


def _best(guesses: Sequence[Guess]) -> float:
    return max((guess.log_evidence for guess in guesses), default=-np.inf)


def _nuggets_lead(model: LevelModel, plain: list[Guess]) -> float:
    evidence = np.array([guess.log_evidence for guess in plain])
    rough = np.array([NUGGET in each.places for each in model.candidates])
    return float(evidence[rough].max(initial=-np.inf) - evidence[~rough].max(initial=-np.inf))


def _nuggets_to_try(model: LevelModel, plain: list[Guess]) -> Sequence[bool]:
    nuggets = model.options.nuggets
    return (False,) if _nuggets_lead(model, plain) < _ROUGH and len(nuggets) > 1 else nuggets


def _varying_noise(
    model: LevelModel,
    plain: list[Guess],
    tried: Sequence[Extension],
    found: list[Guess],
    seed: np.random.SeedSequence,
) -> Plan[tuple[list[Extension], list[Guess]]]:
    """The likeliest few candidates with a nugget, with one that varies if residuals hint so."""
    extended, guesses = model.extended(tried), plain + found
    rough = [k for k, each in enumerate(extended.candidates) if NUGGET in each.places]
    rough = sorted(rough, key=lambda k: -guesses[k].log_evidence)[:_WITH_VARYING_NOISE]
    if not rough or (best := guesses[rough[0]]).log_evidence < _best(guesses) - _SHORTFALL:
        return [], []
    assert best.mode is not None
    if not (inputs := noise_inputs(extended, rough[0], best.mode)):
        return [], []
    every = [Extension(STATIONARY, each.kernel_name, True) for each in model.candidates]
    more = [replace([*every, *tried][k], noise_inputs=inputs) for k in rough]
    start = extended.candidates[rough[0]].unpack(best.mode[None])
    known = {WARP: start[WARP]} if WARP in start.places else {}
    return more, (yield from _climb(model, plain, more, seed, known))


def _first_warps(
    model: LevelModel, plain: list[Guess], seed: np.random.SeedSequence, inputs: list[int] | None
) -> Plan[tuple[tuple[int, ...], dict[str, Array]]]:
    """The inputs to warp, unless they are given, and the block of θ from which to start there.

    Both come from one climb with every input warped.
    """
    numeric = [i for i in range(model.design.inputs) if i not in model.design.runs.labels]
    if inputs is None:
        numeric = [i for i in numeric if len(np.unique(model.design.runs.z[:, i])) > _FEW_VALUES]
    if not numeric or inputs == []:
        return (), {}
    best = model.candidates[likeliest(plain)[0]]
    every = Extension(WARP, best.kernel_name, _nuggets_to_try(model, plain)[-1], tuple(numeric))
    [guess] = yield from _climb(model, plain, [every], seed)
    candidate = model.extended([every]).candidates[-1]
    worth = [k for k, i in enumerate(numeric) if i in (inputs or ())]
    worth = worth or list(_worth_warping(candidate, guess))
    if guess.mode is None or not worth:
        return (), {}
    start = candidate.unpack(guess.mode[None])[WARP][:, worth]
    return tuple(numeric[k] for k in worth), {WARP: start}


def _to_try(model: LevelModel, plain: list[Guess], warped: tuple[int, ...]) -> list[Extension]:
    positions = _first_positions(model, plain)
    inputs = {WARP: warped, LIKENESS: tuple(positions)}
    ends = {LIKENESS: tuple(map(ends_of, positions.values()))}
    return [
        Extension(kind, kernel, nugget, inputs.get(kind, ()), ends.get(kind, ()))
        for kind, kernel in on_offer(model.design, model.prior.is_normalised)
        for nugget in _nuggets_to_try(model, plain)
        if inputs.get(kind, True)
    ]


def _first_positions(model: LevelModel, plain: list[Guess]) -> dict[int, Array]:
    k, mode = likeliest(plain)
    return first_positions(model, k, mode) if model.design.runs.labels and mode is not None else {}


def _worth_warping(candidate: Candidate, guess: Guess) -> tuple[int, ...]:
    """By Savage and Dickey's ratio: the prior's density at no warp, over the posterior's."""
    if guess.mode is None or guess.covariance is None:
        return ()
    place = candidate.places[WARP]
    mean, variance = guess.mode[place], guess.covariance.diagonal()[place]
    [block] = [each for each in candidate.parameters if each.name == WARP]
    log_prior = replace(block, size=1).log_prior(np.zeros((1, 1)))
    log_factor = log_prior + (np.log(2 * np.pi * variance) + mean**2 / variance) / 2
    return tuple(np.flatnonzero(log_factor > _WORTH_WARPING).tolist())


def _climb(
    model: LevelModel,
    plain: list[Guess],
    extensions: Sequence[Extension],
    seed: np.random.SeedSequence,
    known: Mapping[str, Array] | None = None,
) -> Plan[list[Guess]]:
    """`known` are blocks of θ to start from, for the extensions that have them."""
    extended, jobs, targets = model.extended(extensions), [], []
    for k, own in enumerate(seed.spawn(len(extensions)), len(plain)):
        targets.append(target := extended.density(k))
        blocks = _plain_mode(model, plain, target.candidate)
        blocks |= {name: v for name, v in (known or {}).items() if name in target.candidate.places}
        for each in extensions[k - len(plain)].built_parts(model.design):
            if isinstance(each, Likeness):
                blocks |= each.start(_first_positions(model, plain))
        jobs.append(guess_job(target, partial(_climb_near, blocks=blocks, seed=own)))
    return (yield from sharpened(targets, (yield jobs), _best(plain)))


def _plain_mode(model: LevelModel, plain: list[Guess], extension: Candidate) -> dict[str, Array]:
    """The blocks of θ at the mode of the plain candidate that is most like an extension."""

    def likeness(k: int) -> tuple[bool, bool, bool]:
        same_kernel = model.candidates[k].kernel_name == extension.kernel_name
        same_nugget = (NUGGET in model.candidates[k].places) == (NUGGET in extension.places)
        return plain[k].mode is not None, same_kernel, same_nugget

    k = max(range(len(plain)), key=likeness)
    theta = model.candidates[k].unpack(np.array([plain[k].mode]))
    return {name: theta[name] for name in theta.places if name in extension.places}


def _climb_near(target: Target, blocks: dict[str, Array], seed: np.random.SeedSequence) -> Modes:
    """The first heat keeps the plain mode, the second shifts its ranges, and the third is free."""
    assert isinstance(target, Density)
    rng = np.random.default_rng(seed)
    heats = target.disperse(rng, _HEATS * _HEAT)
    near = target.candidate.unpack(heats[: 2 * _HEAT])
    for name, values in blocks.items():
        near[name][:] = values
    near[RANGES][_HEAT:] += rng.uniform(*_SHIFTS, (_HEAT, 1))
    # In many inputs at once, a random warp is far worse than none.
    if WARP in near.places and WARP not in blocks:
        near[WARP][0] = 0
    near.get(VARYING_NOISE)[0] = 0
    winners = target.log_prob(heats).reshape(_HEATS, _HEAT).argmax(axis=1)
    return climb(target, heats[winners + _HEAT * np.arange(_HEATS)])
