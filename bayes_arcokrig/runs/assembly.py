"""From each level's rows of numbers to `Runs`. New, extended and saved fits all come this way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.arrays import LARGEST
from bayes_arcokrig.runs.categories import Labels, check_labels, in_order_of_outputs
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.inputs import Inputs, varies
from bayes_arcokrig.runs.level import Level, Source, merged
from bayes_arcokrig.runs.levels import MAX_INPUTS, MAX_RUNS, MAX_VALUES, Runs


@dataclass(frozen=True)
class Headings:
    """What the columns are called, and what their codes stand for."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    inputs_named: bool
    outputs_named: bool
    vector: bool
    labels: Labels
    curve: Curve | None


def assemble(
    sources: Sequence[Source],
    headings: Headings,
    *,
    skips_failed: bool,
    merge_rounded: bool = True,
    minds_decades: bool = True,
    weighs_noise: bool = True,
) -> Runs:
    for source in sources:
        _check_size(source, headings.outputs)
    check_labels([source.x for source in sources], headings.labels, headings.inputs)
    xs = [source.x[source.telling] for source in sources]
    active = np.flatnonzero(np.any([varies(x) for x in xs], axis=0))
    if not len(active):
        raise DataError("No input varies within any level. Add runs at other inputs.")
    bounds = np.column_stack([np.vstack(xs).min(axis=0), np.vstack(xs).max(axis=0)])
    levels: list[Level] = []
    for source in sources:
        below, numbers = levels[-1] if levels else None, source.finished
        x = source.x[numbers]
        levels.append(merged(source, numbers, x, active, below, merge_rounded, minds_decades))
    return Runs(
        levels=tuple(levels),
        inputs=Inputs(headings.inputs, headings.inputs_named, bounds, active, headings.labels),
        outputs=headings.outputs,
        outputs_named=headings.outputs_named,
        vector=headings.vector,
        merge_rounded=merge_rounded,
        skips_failed=skips_failed,
        minds_decades=minds_decades,
        weighs_noise=weighs_noise,
        curve=headings.curve,
    )


def with_codes_in_order(
    sources: Sequence[Source], headings: Headings
) -> tuple[list[Source], Headings]:
    """The same runs, with the codes that `in_order_of_outputs` gives their labels."""
    xs, labels = [source.x.copy() for source in sources], {}
    for i, own in headings.labels.items():
        order = in_order_of_outputs(xs, [source.telling_y for source in sources], i, len(own))
        labels[i] = tuple(own[code] for code in order)
        for x in xs:
            x[:, i] = np.argsort(order)[x[:, i].astype(np.intp)]
    recoded = [replace(source, x=x) for source, x in zip(sources, xs, strict=True)]
    return recoded, replace(headings, labels=labels)


def _check_size(source: Source, outputs: Sequence[str]) -> None:
    label, (rows, d), n = source.label, source.x.shape, len(source.finished)
    if rows < 2:
        raise DataError(f"{label} has {rows} run(s), but needs at least 2. Add runs.")
    for j, failures in enumerate(source.failed.sum(axis=0).tolist()):
        if rows - failures < 2:
            which = "all" if failures == rows else f"{failures} of"
            output = f" for {outputs[j]!r}" if n > rows - failures else ""
            raise DataError(
                f"{label}: {which} its {rows} runs failed{output}, and it needs at least 2 that "
                f"finished. Add runs, or leave out the {'output' if output else 'level'}."
            )
    for j, size in enumerate(np.nanmax(np.abs(source.y), axis=0)):
        if 0 < size < 1 / LARGEST:
            raise DataError(
                f"{label}: column {j} of y is nowhere above {size:.0e}, so its variance would "
                "underflow. Change its units."
            )
    if d > MAX_INPUTS:
        raise DataError(
            f"{label} has {d} inputs, and the limit is {MAX_INPUTS}. "
            "Screen out the inert ones, or reduce the dimension first."
        )
    if n > (most := min(MAX_RUNS, MAX_VALUES // (d + len(outputs)))):
        raise DataError(
            f"{label} has {n} runs, and the limit with {d} inputs and {len(outputs)} output(s) is "
            f"{most}. Fit a random subset that holds the inputs of the levels above."
        )
