"""Which extensions the runs of a level support, from a few climbs that start at the plain modes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.base import NUGGET, RANGES
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.likeness import FEWEST_LABELS, LIKENESS, MOST_LABELS
from bayes_arcokrig.covariance.parts import EXTENSIONS, WARP
from bayes_arcokrig.covariance.structure import ADDITIVE, PROJECTION, RIDGE, numeric_inputs
from bayes_arcokrig.covariance.varying_noise import VARYING_NOISE
from bayes_arcokrig.default import structure
from bayes_arcokrig.default.judge import CLEAR_NATS, SLIGHT_NATS, judge
from bayes_arcokrig.default.noise_inputs import noise_inputs
from bayes_arcokrig.default.scoring import of_candidate
from bayes_arcokrig.default.stated_noise import nugget_lead, with_nugget_role
from bayes_arcokrig.fitting.groups import ScreenedLevel
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.posterior.extensions import STATIONARY, Extension
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.sampling.guess import Guess, guess_job, likeliest, search_job, sharpened
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.sampling.optimiser import Maxima
from bayes_arcokrig.sampling.run import Chains
from bayes_arcokrig.sampling.search import climb
from bayes_arcokrig.sampling.target import Target

_IGNORED_SHARE = 0.1  # of a level's sd; a level below that makes up less is not used
_APPROXIMATE_NATS = 24.0  # by which blocks may misjudge two extensions, until they are adjusted
_WARP_NATS = 0.5  # the log Bayes factor that an input's warp needs
# A warp passes through this many values of an input whatever the response does between them, and
# runs that are left out cannot tell. So such an input gets none, unless its settings were hit only
# roughly, which shows the slope at each. The same holds for an additive term, and for a shift.
_TOO_FEW_VALUES = 4
_POINTS_PER_START = 24  # each climb starts from the best of this many
# Ranges that mimicked what an extension explains may be far off, so one start shifts their logs.
_SHIFTS = (-4, 3)

Seed = np.random.SeedSequence


def screen(model: LevelModel, seed: Seed) -> Plan[ScreenedLevel]:
    """Add to a plain model the extensions that its runs support. A named model gets none."""
    seeds = seed.spawn(len(model.candidates))
    plain = yield from with_nugget_role((yield from _searched(model, seeds)), seeds)
    model, tried, found = plain.model, list[Extension](), list[Guess]()
    has_runs_to_spare = not (model.exact or model.coupling.has_proper_prior)
    if model.options.is_extended and has_runs_to_spare and _best(plain.guesses) > -np.inf:
        inputs, start = yield from _first_warps(plain, seed)
        tried = _on_offer(plain, inputs)
        found = yield from _climb(plain, tried, seed, start)
        more, guesses = yield from _varying_noise(plain, tried, found, seed)
        tried, found = tried + more, found + guesses
        so_far = ScreenedLevel(model.extended(tried), plain.guesses + found)
        more, guesses = yield from structure.search(plain, so_far, with_many_values(model), seed)
        tried, found = tried + more, found + guesses
    whole = ScreenedLevel(model.extended(tried), (yield from _sharpened(plain, found)))
    # One that lies far below the best of all is not worth sampling.
    within = _APPROXIMATE_NATS if model.solver(0).exact() else 2 * CLEAR_NATS
    return _with_only(whole, _accepted(whole, within))


def rescreen(model: LevelModel, seed: Seed) -> Plan[ScreenedLevel]:
    """Find the modes of a model whose extensions were chosen on other runs."""
    plain = yield from _searched(bare := model.extended(()), seed.spawn(len(bare.candidates)))
    if _best(plain.guesses) == -np.inf:
        return plain
    warped = {i for each in model.extensions if WARP in each.parts for i in each.inputs}
    _, start = yield from _first_warps(plain, seed, warped)
    start |= structure.first_blocks(plain, model.extensions)
    found = yield from _climb(plain, model.extensions, seed, start)
    return ScreenedLevel(model, (yield from _sharpened(plain, found)))


def is_better_alone(screened: ScreenedLevel, below: Level) -> bool:
    """Whether a level has more runs than the one `below`, and all but ignores it at its mode.

    So it is when levels are given in reverse. The errors below are then rougher than this level's
    runs allow, which squeezes γ into a funnel around zero that no sampler gets through.
    """
    model, pairs = screened.model, zip(screened.model.candidates, screened.guesses, strict=True)
    # Beside a link, γ says little of how much the level below matters.
    k, mode = likeliest([Guess() if each.reads_below else guess for each, guess in pairs])
    if mode is None or model.runs <= len(below.x) or not len(model.coupling.correlated_at):
        return False
    candidate = model.candidates[k]
    [gammas] = candidate.at_runs(candidate.unpack(mode[None])).sampled.loading
    carried = gammas * model.coupling.values[:, 0]
    return bool(model.regression.has_scale and carried.std() < _IGNORED_SHARE * model.level.y.std())


def after_sampling(screened: ScreenedLevel, chains: Chains | None) -> ScreenedLevel | None:
    """The level without any extension that the judge refuses where the sampler took it, which may
    be a mode that no climb had found. None if they all stay."""
    model, guesses, moved = screened.model, list(screened.guesses), set[int]()
    if not (model.extensions and chains and chains.verdict) or chains.log_prob is None:
        return None
    first, (candidate, theta) = len(guesses) - len(model.extensions), chains.flat
    for k in np.unique(candidate[candidate >= first]).tolist():
        if (evidence := chains.verdict.log_evidence[k]) > guesses[k].log_evidence + CLEAR_NATS:
            best = np.where(candidate == k, chains.log_prob.ravel(), -np.inf).argmax()
            guesses[k] = Guess(evidence, mode=theta[best, : model.candidates[k].dim])
            moved.add(k - first)
    if not (refused := moved and moved - set(_accepted(ScreenedLevel(model, guesses)))):
        return None
    return _with_only(screened, [k for k in range(len(model.extensions)) if k not in refused])


def _with_only(screened: ScreenedLevel, kept: list[int]) -> ScreenedLevel:
    """The level with only the extensions at some positions."""
    extensions, guesses = screened.model.extensions, screened.guesses
    first = len(guesses) - len(extensions)
    model = screened.model.extended([extensions[k] for k in kept])
    return ScreenedLevel(model, guesses[:first] + [guesses[first + k] for k in kept])


def _accepted(screened: ScreenedLevel, within: float = np.inf) -> list[int]:
    """The positions of the extensions that the judge accepts beside the best plain candidate, and
    that lie `within` some nats of the best of those.

    One with less evidence than the plain model is that with parameters to spare, and sampling it
    would change little.
    """
    model, guesses, accepted = screened.model, screened.guesses, list[int]()
    first = len(guesses) - len(model.extensions)
    plain, least = likeliest(guesses[:first])[0], _best(guesses[:first]) - SLIGHT_NATS
    for k in sorted(range(first, len(guesses)), key=lambda k: -guesses[k].log_evidence):
        if guesses[k].log_evidence <= least:
            break
        if 1 in judge([of_candidate(model, v, guesses[v]) for v in (plain, k)], SLIGHT_NATS):
            accepted.append(k - first)
            least = max(least, guesses[k].log_evidence - within)
    return sorted(accepted)


def _searched(model: LevelModel, seeds: Sequence[Seed]) -> Plan[ScreenedLevel]:
    return ScreenedLevel(
        model, (yield [search_job(model.density(k), v) for k, v in enumerate(seeds)])
    )


def _sharpened(plain: ScreenedLevel, found: list[Guess]) -> Plan[list[Guess]]:
    """The guesses of all candidates. Only once those of the extensions are `found` is it known
    whether a plain one is worth the cost of measuring its curvature."""
    targets = [plain.model.density(k) for k in range(len(plain.guesses))]
    return (yield from sharpened(targets, plain.guesses, _best(found))) + found


def _best(guesses: Sequence[Guess]) -> float:
    return max((guess.log_evidence for guess in guesses), default=-np.inf)


def _nuggets_to_try(plain: ScreenedLevel) -> Sequence[bool]:
    nuggets = plain.model.options.nuggets
    return (False,) if nugget_lead(plain) < SLIGHT_NATS and len(nuggets) > 1 else nuggets


def _on_offer(plain: ScreenedLevel, warped: tuple[int, ...]) -> list[Extension]:
    """The extensions to try. None is a pair of parts: where two win alone, both together were no
    more accurate on the benchmarks, and a quarter slower."""
    design = plain.model.design
    counts = {
        i: count
        for i, count in design.runs.labels.items()
        if count <= MOST_LABELS and len(np.unique(design.runs.z[:, i])) >= FEWEST_LABELS
    }
    inputs = {WARP: warped, LIKENESS: tuple(counts)}
    inputs |= dict.fromkeys((ADDITIVE, PROJECTION, RIDGE), ())  # `structure.search` finds theirs
    # Labels are coded in the order of their outputs, so the first and the last are far apart.
    ends = {LIKENESS: tuple((0, count - 1) for count in counts.values())}
    return [
        Extension(kind, kernel, nugget, inputs.get(kind, ()), ends.get(kind, ()))
        for kind, part in EXTENSIONS.items()
        if part.suits(design, plain.model.prior.is_normalised) and inputs.get(kind, True)
        for kernel in part.kernels
        for nugget in _nuggets_to_try(plain)
    ]


def _varying_noise(
    plain: ScreenedLevel, tried: Sequence[Extension], found: list[Guess], seed: Seed
) -> Plan[tuple[list[Extension], list[Guess]]]:
    """The likeliest candidate with a nugget, made heteroscedastic if its residuals hint so."""
    extended, guesses = plain.model.extended(tried), plain.guesses + found
    rough = [k for k, each in enumerate(extended.candidates) if NUGGET in each.places]
    k = max(rough, key=lambda k: guesses[k].log_evidence, default=None)
    if k is None or guesses[k].log_evidence < _best(guesses) - SLIGHT_NATS:
        return [], []
    mode = np.array([guesses[k].mode])
    if not (inputs := noise_inputs(extended, k, mode[0])):
        return [], []
    every = [Extension(STATIONARY, each.kernel_name, True) for each in plain.model.candidates]
    more = [replace([*every, *tried][k], noise_inputs=inputs)]
    start = extended.candidates[k].unpack(mode)
    known = {WARP: start[WARP]} if WARP in start.places else {}
    return more, (yield from _climb(plain, more, seed, known))


def with_many_values(model: LevelModel) -> list[int]:
    z = model.design.runs.z
    return [i for i in numeric_inputs(model.design) if len(np.unique(z[:, i])) > _TOO_FEW_VALUES]


def _first_warps(
    plain: ScreenedLevel, seed: Seed, chosen: set[int] | None = None
) -> Plan[tuple[tuple[int, ...], dict[str, Array]]]:
    """The inputs to warp, unless they were `chosen`, and the block of θ to start from there.

    Both come from one climb with every input warped.
    """
    model = plain.model
    numeric = with_many_values(model) if chosen is None else numeric_inputs(model.design)
    if not numeric or chosen == set():
        return (), {}
    kernel = model.candidates[likeliest(plain.guesses)[0]].kernel_name
    every = Extension(WARP, kernel, _nuggets_to_try(plain)[-1], tuple(numeric))
    [guess] = yield from _climb(plain, [every], seed, {})
    if guess.mode is None or guess.covariance is None:
        return (), {}
    candidate = model.extended([every]).candidates[-1]
    place = candidate.places[WARP]
    mean, variance = guess.mode[place], guess.covariance.diagonal()[place]
    # The Savage–Dickey ratio: the prior's density at no warp, over the posterior's.
    [block] = [each for each in candidate.parameters if each.name == WARP]
    log_prior = replace(block, size=1).log_prior(np.zeros((1, 1)))
    log_factor = log_prior + (np.log(2 * np.pi * variance) + mean**2 / variance) / 2
    is_warped = np.isin(numeric, [*chosen]) if chosen else log_factor > _WARP_NATS
    return tuple(np.array(numeric)[is_warped].tolist()), {WARP: mean[None, is_warped]}


def _climb(
    plain: ScreenedLevel, extensions: Sequence[Extension], seed: Seed, known: Mapping[str, Array]
) -> Plan[list[Guess]]:
    """`known` are blocks of θ to start from, for the extensions that have them."""
    extended, jobs, targets = plain.model.extended(extensions), [], []
    for k, own in enumerate(seed.spawn(len(extensions)), len(plain.guesses)):
        targets.append(target := extended.density(k))
        blocks = _plain_mode(plain, target.candidate) | dict(known)
        jobs.append(guess_job(target, partial(_climb_near, blocks=blocks, seed=own)))
    return (yield from sharpened(targets, (yield jobs), _best(plain.guesses)))


def _plain_mode(plain: ScreenedLevel, extension: Candidate) -> dict[str, Array]:
    """The blocks of θ at the mode of the plain candidate that is most like an extension."""

    def likeness(pair: tuple[Candidate, Guess]) -> tuple[bool, bool, bool]:
        candidate, guess = pair
        same_nugget = (NUGGET in candidate.places) == (NUGGET in extension.places)
        return guess.mode is not None, candidate.kernel_name == extension.kernel_name, same_nugget

    candidate, guess = max(zip(plain.model.candidates, plain.guesses, strict=True), key=likeness)
    theta = candidate.unpack(np.array([guess.mode]))
    return {name: theta[name] for name in theta.places}


def _climb_near(target: Target, blocks: dict[str, Array], seed: Seed) -> Maxima:
    """Climb from three starts: one keeps the plain mode, one shifts its ranges, and one is free."""
    assert isinstance(target, Density)
    rng, count = np.random.default_rng(seed), _POINTS_PER_START
    points = target.disperse(rng, 3 * count)
    near = target.candidate.unpack(points[: 2 * count])
    for name in blocks.keys() & near.places.keys():
        near[name][:] = blocks[name]
    near.get(RANGES)[count:] += rng.uniform(*_SHIFTS, (count, 1))
    # In many inputs at once, a random warp or noise is far worse than none.
    for name in {WARP, VARYING_NOISE} - blocks.keys():
        near.get(name)[0] = 0
    winners = target.log_prob(points).reshape(3, count).argmax(axis=1)
    return climb(target, points[winners + count * np.arange(3)])
