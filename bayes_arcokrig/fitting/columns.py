"""From the user's runs to those of the modelled columns, by an `OutputMap`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.level import distinct_runs
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.output_map import (
    END,
    MOST_UNREDUCED,
    START,
    Alignment,
    OutputMap,
    Warp,
    sensors_for,
)
from bayes_arcokrig.runs.pairs import Samples, within
from bayes_arcokrig.runs.preparation import with_weights


def samples_of(runs: Runs) -> list[Samples]:
    """Each level's curves at their own positions. Outputs that have none lie evenly."""
    curve = runs.curve or Curve.on_one_grid("", runs.axis.positions, len(runs.levels))
    return [curve.samples_of(level.source) for level in runs.levels]


def ends_of(samples: Samples) -> Array:
    """Each run's first and last position, (rows, 2)."""
    return np.array([run.positions[[0, -1]] if run else [np.nan] * 2 for run in samples])


def warp_between(
    varying: Sequence[bool], places: Sequence[Array], is_log: bool = False, rigid: float = 0.0
) -> tuple[Warp, list[Array]]:
    """A warp, and each level's landmarks, from where its runs have their start, any features and
    their end, (rows, 2 + features). `varying` says which of the two ends are landmarks.

    Around each feature the axis is not stretched, out to the share `rigid` of the narrowest gap.
    """
    every = np.vstack(places)
    count, gaps = every.shape[1], np.nanmin(np.diff(every, axis=1), axis=0)
    names = [START, *(f"feature {k}" for k in range(1, count - 1)), END]
    owners, offsets = np.arange(count), np.zeros(count)
    if rigid:
        owners = owners.repeat(2)[1:-1]
        offsets = np.r_[0, (rigid * gaps[:, None] * [1, -1]).ravel()[1:-1], 0]
    moving = np.flatnonzero([varying[0], *[True] * (count - 2), varying[1]])
    fixed = np.r_[np.nanmin(every[:, 0]), np.zeros(count - 2), np.nanmax(every[:, -1])]
    fixed[moving] = 0
    base, loadings = fixed[owners] + offsets, 1.0 * (moving[:, None] == owners)
    standing = base + np.nanmean(every[:, moving], axis=0) @ loadings
    warp = Warp(tuple(names[k] for k in moving), base, loadings, standing, is_log)
    return warp, [each[:, moving] for each in places]


def aligned_at_ends(runs: Runs, options: Options) -> Alignment | None:
    """What curves that start or stop at different places need under any model."""
    if not (runs.curve and any(varying := runs.varying_ends)):
        return None
    if runs.angles or any(isinstance(v, Mapping) for v in (options.transform, options.limits)):
        raise DataError(
            "Curves that end at different places need one transform and one pair of limits for all "
            "their positions, and any angle must be unwrapped. Give them so."
        )
    warp, landmarks = warp_between(varying, [*map(ends_of, levels := samples_of(runs))])
    return Alignment.of(warp, levels, landmarks, max(runs.curve.degrees))


def check_reached(runs: Runs, positions: Index) -> None:
    """Refuse a question about single positions, where some run's curve has no value."""
    for samples in samples_of(runs) if any(runs.varying_ends) else ():
        is_reached = within(tuple(filter(None, samples)), runs.axis.positions[positions]).all(
            axis=0
        )
        for j in positions[~is_reached]:
            raise DataError(
                f"Some runs' curves do not reach {runs.axis.label(j)}, so it has no value of its "
                f"own. Ask about a position that all reach, about {option('output', END)}, or "
                "about a function of the whole curve."
            )


def map_for(runs: Runs, alignment: Alignment | None) -> OutputMap | None:
    """None if the user's outputs are modelled as they are."""
    if alignment:
        curves = [y[~np.isnan(y[:, 0]), : len(alignment.grid)] for y in alignment.y]
        return OutputMap(alignment, sensors_for(curves))
    if not runs.is_curve or len(runs.outputs) <= MOST_UNREDUCED:
        return None
    sensors = sensors_for([level.y for level in runs.levels])
    return None if sensors is None else OutputMap(None, sensors)


def columns_of(whole: Runs, output_map: OutputMap | None) -> Runs:
    """The runs of the columns, deciding nothing."""
    if output_map is None:
        return whole
    sensors, alignment = output_map.sensors, output_map.alignment
    if alignment is None:
        assert sensors is not None
        return replace(whole.only(sensors.tolist()), origin=whole, output_map=output_map)
    warp, grid = alignment.warp, alignment.grid
    kept = np.arange(len(grid)) if sensors is None else sensors
    columns, levels = np.r_[kept, len(grid) + np.arange(len(warp.names))], []
    for level, y, sd in zip(whole.levels, alignment.y, alignment.sd, strict=True):
        y = y[:, columns]
        # Runs that count as one stay one.
        y[level.numbers] = y[level.numbers[np.unique(level.rows, return_index=True)[1]]][level.rows]
        sd = None if sd is None else sd[:, columns]
        source = replace(level.source, y=y, sd=sd, matched_y=None, weights=None, samples=None)
        levels.append(distinct_runs(with_weights(source), source.finished, whole.inputs.active))
    places = np.r_[grid[kept], np.nanmean(alignment.y[-1][:, len(grid) :], axis=0)]
    places, name = np.exp(places) if warp.is_log else places, f"aligned {whole.axis.name}"
    texts = [f"{name} = {each:.6g}" for each in places[: len(kept)]]
    if len(set(texts)) < len(texts):
        texts = [f"{text} ({j})" for j, text in zip(kept, texts, strict=True)]
    return replace(
        whole,
        levels=tuple(levels),
        outputs=(*texts, *warp.names),
        outputs_named=True,
        curve=Curve.on_one_grid(name, places, len(levels)),
        landmarks=warp.names,
        origin=whole,
        output_map=output_map,
    )
