"""From each level's rows of numbers to `Runs`. New, extended and saved fits all come this way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.arrays import LARGEST
from bayes_arcokrig.runs.categories import Blanks, Labels, check_labels, in_order_of_outputs
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.level import GivenRuns, distinct_runs
from bayes_arcokrig.runs.levels import MAX_INPUTS, MAX_RUNS, MAX_VALUES, Runs
from bayes_arcokrig.runs.preparation import (
    active_inputs,
    with_partners_matched,
    with_repeats_matched,
    with_weights,
)


@dataclass(frozen=True)
class ColumnNames:
    """What the columns are called, and what their codes stand for."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    inputs_named: bool
    outputs_named: bool
    vector: bool
    labels: Labels
    curve: Curve | None
    blanks: Blanks


def assemble(sources: Sequence[GivenRuns], headings: ColumnNames, *, skips_failed: bool) -> Runs:
    """Build `Runs`, deciding nothing. The sources must be `prepared`, or come from a saved fit."""
    active, x = active_inputs(sources), np.vstack([each.x[each.informative] for each in sources])
    bounds = np.column_stack([x.min(axis=0), x.max(axis=0)])
    names = headings.inputs, headings.inputs_named
    return Runs(
        levels=tuple(distinct_runs(each, each.finished, active) for each in sources),
        inputs=Inputs(*names, bounds, active, headings.labels, blanks=headings.blanks),
        outputs=headings.outputs,
        outputs_named=headings.outputs_named,
        vector=headings.vector,
        skips_failed=skips_failed,
        curve=headings.curve,
    )


def prepared(
    sources: Sequence[GivenRuns], headings: ColumnNames
) -> tuple[list[GivenRuns], ColumnNames]:
    """New runs, checked, weighted and matched."""
    for source in sources:
        is_above_all = source is sources[-1] and len(sources) > 1
        _check_size(source, headings.outputs, 1 if is_above_all else 2)
    sources, headings = _with_codes_in_order([*map(with_weights, sources)], headings)
    check_labels([source.x for source in sources], headings.labels, headings.inputs)
    if not len(active := active_inputs(sources)):
        raise DataError("No input varies within any level. Add runs at other inputs.")
    return with_partners_matched([with_repeats_matched(v, active) for v in sources]), headings


def _with_codes_in_order(
    sources: Sequence[GivenRuns], headings: ColumnNames
) -> tuple[list[GivenRuns], ColumnNames]:
    """The same runs, with the codes that `in_order_of_outputs` gives their labels."""
    xs, labels = [source.x.copy() for source in sources], {}
    for i, own in headings.labels.items():
        order = in_order_of_outputs(xs, [source.informative_y for source in sources], i, len(own))
        labels[i] = tuple(own[code] for code in order)
        for x in xs:
            x[:, i] = np.argsort(order)[x[:, i].astype(np.intp)]
    recoded = [replace(source, x=x) for source, x in zip(sources, xs, strict=True)]
    return recoded, replace(headings, labels=labels)


def _check_size(source: GivenRuns, outputs: Sequence[str], least: int) -> None:
    label, (rows, d), n = source.label, source.x.shape, len(source.finished)
    if rows < least:
        raise DataError(f"{label} has {rows} run(s), but needs at least {least}. Add runs.")
    for j, failures in enumerate(source.failed.sum(axis=0).tolist()):
        if rows - failures < least:
            which = "all" if failures == rows else f"{failures} of"
            output = f" for {outputs[j]!r}" if n > rows - failures else ""
            raise DataError(
                f"{label}: {which} its {rows} runs failed{output}, and it needs at least {least} "
                f"that finished. Add runs, or leave out the {'output' if output else 'level'}."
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
