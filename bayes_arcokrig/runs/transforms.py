"""The scales that an output's runs allow, and the runs on those scales."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from math import isfinite

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.scale import Limits, Scale

# A shifted logarithm is straight up to this share of the runs' median, and logarithmic above it.
_SHIFT = 1 / 3
# Where runs lie on a limit, both ends of a logit or probit lie beyond the limits by this share of
# their distance. Padding one end alone would leave the other's far tail to outweigh all else.
_PADDING = 1e-4
# A stated noise above this share of a run's distance from an end is not Gaussian on that scale.
_LARGE_NOISE = 0.25


def named_scale(name: str, y: Array, limits: Limits, peak: float) -> Scale:
    """The scale that a `transform` stands for, for an output with these values at all levels.

    Its ends lie beyond any value that reaches a limit, or passes it as a cheap code's may. The
    `peak`, over a whole curve if it is a point of one, tells a fraction from a percentage.
    """
    (low, high), least, most = limits, float(y.min()), float(y.max())
    if name == "log":
        return Scale(0.0, limits=limits)
    if name == "shifted_log" and isfinite(high) and not isfinite(low):
        base = max(high, most)
        return Scale(ceiling=base + _shift(base - y), limits=limits)
    if name == "shifted_log":
        base = min(low if isfinite(low) else 0.0, least)
        return Scale(base - _shift(y - base), limits=limits)
    if name in ("logit", "probit"):
        floor = low if isfinite(low) else 0.0
        ceiling = high if isfinite(high) else 1.0 if peak <= 1 else 100.0
        if least <= low or most >= high:
            padding = max(_PADDING * (ceiling - floor), 2 * (low - least), 2 * (most - high))
            floor, ceiling = floor - padding, ceiling + padding
        return Scale(floor, ceiling, limits, name == "probit")
    return Scale(limits=limits)


def _shift(heights: Array) -> float:
    return _SHIFT * float(np.median(heights[heights > 0])) if heights.any() else 1.0


def check_scale(runs: Runs, j: int, scale: Scale) -> None:
    """Refuse an output that passes the ends of its scale, or at the top level its limits."""
    low, high = scale.limits
    for level in runs.levels:
        y = level.given_y[:, j]
        if level is runs.levels[-1] and (beyond := (y < low) | (y > high)).any():
            raise DataError(
                f"{_first(runs, level, j, beyond)}, outside its {option('limits')} of {low:g} to "
                f"{high:g}. Correct that run, or widen the limits."
            )
        if (beyond := scale.room(y) <= 0).any():
            needs = (
                f"positive outputs. Use {option('transform', 'shifted_log')}, or"
                if scale.name == "log"
                else f"outputs strictly between {scale.floor:g} and {scale.ceiling:g}. Give the "
                f"ends as {option('limits')}, on which runs may lie, or use"
            )
            raise DataError(
                f"{_first(runs, level, j, beyond)}, and {option('transform', scale.name)} needs "
                f"{needs} {option('transform', 'none')}."
            )
    if not scale.resolves(runs.values_of(j)):
        raise DataError(
            f"The {option('limits')} of {runs.outputs[j]!r} are so far from its runs that a "
            f"{scale.name.replace('_', ' ')} scale would round those away. Give nearer limits, or "
            f"use {option('transform', 'none')}."
        )


def _first(runs: Runs, level: Level, j: int, among: Mask) -> str:
    row = int(among.argmax())
    value = level.given_y[row, j]
    return f"{level.label}: {runs.outputs[j]!r} is {value:g} in {level.name_rows([row])}"


def on_scales(runs: Runs, by_output: Mapping[str, Scale]) -> Runs:
    """Each output on its scale at each level."""
    scales = [[by_output[y].of_level(t) for y in runs.outputs] for t in range(len(runs.levels))]
    levels = tuple(map(_on_scales, runs.levels, scales))
    return replace(runs, levels=levels, scales=tuple(scales[-1]))


def _on_scales(level: Level, scales: Sequence[Scale]) -> Level:
    """A stated noise is stretched as the scale is at its run."""

    def by_column(function: Callable[[Scale, Array], Array], y: Array) -> Array:
        return np.column_stack([*map(function, scales, y.T)])

    level = replace(level, scales=tuple(map(Scale.admitting, scales, level.source.y.T)))
    if not any(scale.is_curved for scale in scales):
        return level
    return replace(
        level,
        y=by_column(Scale.forward, level.y),
        given_y=by_column(Scale.forward, level.given_y),
        sd=None if level.sd is None else level.sd * by_column(Scale.stretch, level.y),
        spare=level.spare and _on_scales(level.spare, scales),
    )


def _relative_noise(level: Level, j: int, scale: Scale) -> Array:
    """The stated noise of an output, over each run's distance from an end of the scale."""
    shares = np.zeros(1) if level.sd is None else level.sd[:, j] / scale.room(level.y[:, j])
    return shares[~np.isnan(shares)]


def too_noisy_for_scales(runs: Runs, scales: Sequence[Scale]) -> Iterator[str]:
    for t, level in enumerate(runs.levels):
        own = enumerate(scale.of_level(t) for scale in scales)
        share, name = max((_relative_noise(level, j, v).max(), v.name) for j, v in own)
        if share > _LARGE_NOISE:
            of = "the output" if name == "log" else "the output's distance from the scale's end"
            yield (
                f"{level.label}: the stated noise is up to {share:.0%} of {of}, and on a "
                f"{name.replace('_', ' ')} scale it is taken to be Gaussian, which holds only "
                f"while that is small. Compare with {option('transform', 'none')}."
            )
