"""Whether some levels of an output are on another scale than the rest, as a code in decibels is
under one in plain units. Rough fits say so, and only then is a screening spent on it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.default.judge import CLEAR_NATS
from bayes_arcokrig.fitting.rough_fit import RoughKriging, RoughLevel
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.scale import NO_LIMITS, Scale
from bayes_arcokrig.runs.transforms import named_scale

_MOST_RUNS = 150  # of a level that are looked at
_MOST_OUTPUTS = 5  # and of a curve's points
_FEWEST_RUNS = 4  # with fewer, a level cannot show how it follows the one below

Pattern = tuple[bool, ...]  # whether each level is on the curved scale


def mixed_scales(
    runs: Runs, given: Mapping[str, Scale], together: Sequence[Sequence[str]]
) -> dict[str, Scale]:
    """Scales that differ between the levels, for the outputs where they have promise. Those that
    are `together` get one pattern."""
    found: dict[str, Scale] = {}
    places = {output: j for j, output in enumerate(runs.outputs)}
    krigings: dict[bytes, RoughKriging] = {}
    for outputs in together if len(runs.levels) > 1 else ():
        values = {y: [v.values_of(places[y]) for v in runs.levels] for y in outputs}
        values = {y: own for y, own in values.items() if all(map(np.ptp, own))}
        curved = {y: _curved(own[-1], given[y]) for y, own in values.items()}
        allowed = [
            all(curved[y].can_hold(own[t]) for y, own in values.items())
            for t in range(len(runs.levels))
        ]
        if not (values and any(allowed)):
            continue
        patterns, names = sorted(set(_patterns(allowed))), list(values)
        some = [names[k] for k in evenly(min(_MOST_OUTPUTS, len(names)), len(names))]
        evidence = [_evidence(runs, places[y], curved[y], patterns, krigings) for y in some]
        if best := _promising(patterns, np.mean(evidence, axis=0)):
            found |= {y: _by_level(best, curved[y], given[y]) for y in names}
    return found


def _curved(y: Array, given: Scale) -> Scale:
    """A log, or a logit if the top level's values come near a ceiling that was stated."""
    low, high = given.limits
    is_share = low == 0 and y.max() > high / 2
    return named_scale("logit" if is_share else "log", y, given.limits, y.max())


def _patterns(allowed: Sequence[bool]) -> Iterator[Pattern]:
    """Those in which one stretch of levels differs from the rest, as far as the runs allow."""
    for start, end in combinations(range(len(allowed) + 1), 2):
        for inside in (False, True):
            yield tuple(v and (start <= t < end) == inside for t, v in enumerate(allowed))


def _evidence(
    runs: Runs,
    j: int,
    scale: Scale,
    patterns: Sequence[Pattern],
    krigings: dict[bytes, RoughKriging],
) -> Array:
    """Each level's log evidence given those below it, in the user's units: (pattern, level)."""
    if min(len(level.values_of(j)) for level in runs.levels) < _FEWEST_RUNS:
        return np.zeros((len(patterns), len(runs.levels)))

    @cache
    def highest(pattern: Pattern) -> RoughLevel:
        level, below = runs.levels[len(pattern) - 1], highest(pattern[:-1]) if pattern[1:] else None
        values = scale.forward(level.y[:, j]) if pattern[-1] else level.y[:, j]
        return RoughLevel(level, runs.inputs, values, below, _MOST_RUNS, krigings)

    def evidence(pattern: Pattern) -> float:
        own = highest(pattern)
        jacobian = np.log(scale.stretch(own.level.y[own.rows, j])).mean() if pattern[-1] else 0
        return own.fit.log_evidence + own.fit.dof * jacobian

    return np.array([[evidence(each[: t + 1]) for t in range(len(each))] for each in patterns])


def _promising(patterns: Sequence[Pattern], evidence: Array) -> Pattern | None:
    """The best mixed pattern that clearly beats one scale for all. The lowest level has most of the
    runs, and could outvote the others, so one of those must gain too."""
    is_uniform = np.array([len(set(each)) == 1 for each in patterns])
    table = np.column_stack([evidence.sum(axis=1), evidence[:, 1:]])
    total, *by_level = (table - table[is_uniform].max(axis=0)).T
    is_clear = np.minimum(total, np.max(by_level, axis=0)) > CLEAR_NATS
    return patterns[int(np.where(is_clear, total, 0).argmax())] if is_clear.any() else None


def _by_level(pattern: Pattern, curved: Scale, plain: Scale) -> Scale:
    """The limits are in the top level's units, so a level on another scale has none."""
    top, other = (curved, plain) if pattern[-1] else (plain, curved)
    other = replace(other, limits=NO_LIMITS)
    return replace(top, below=tuple(top if v == pattern[-1] else other for v in pattern[:-1]))
