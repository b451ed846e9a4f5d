"""A fit's runs, as a saved fit holds them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.runs.angles import Circle
from bayes_arcokrig.runs.assembly import ColumnNames, assemble
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.level import GivenRuns
from bayes_arcokrig.runs.levels import Runs

# These names are the format's. They are spelled out so that a new field cannot slip into it.
_ARRAYS = {
    **dict.fromkeys(["x", "matched_x"], ("input",)),
    **dict.fromkeys(["y", "sd", "matched_y", "weights", "moves"], ("output",)),
    "matched_x_by_output": ("input", "output"),
}


def saved(runs: Runs) -> tuple[dict[str, Any], dict[str, Any]]:
    """Their part of the file's description, and of its variables."""
    about = {
        "levels": [level.name for level in runs.levels],
        "sources": [level.source.origin for level in runs.levels],
        "inputs": runs.inputs.names,
        "outputs": runs.outputs,
        "inputs_named": runs.inputs.named,
        "outputs_named": runs.outputs_named,
        "vector": runs.vector,
        "failed": "skip" if runs.skips_failed else "refuse",
        "awaited": runs.awaited,
        "labels": [runs.inputs.labels.get(i) for i in range(len(runs.inputs.names))],
        "curve": runs.curve and {"name": runs.curve.name, "degrees": runs.curve.degrees},
        "angles": {y: {"unit": v.unit, "cut": v.cut} for y, v in runs.angles.items()},
    }
    variables: dict[str, Any] = {}
    for t, source in enumerate(level.source for level in runs.levels):
        unchanged = {"matched_x": source.x, "matched_y": source.informative_y}
        for name, axes in _ARRAYS.items():
            values = getattr(source, name)
            if values is not None and not np.array_equal(values, unchanged.get(name, []), True):
                variables[f"{name}_{t}"] = (f"run_{t}", *axes), values
        if runs.curve:
            variables[f"along_{t}"] = (f"position_{t}",), runs.curve.grids[t]
    return about, variables


def sources_of(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> list[GivenRuns]:
    sources = []
    for t, (name, origin) in enumerate(zip(about["levels"], about["sources"], strict=True)):
        own = {v: arrays[f"{v}_{t}"] for v in _ARRAYS if f"{v}_{t}" in arrays}
        sources.append(GivenRuns(name, origin=origin, **own))
    return sources


def restored(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> Runs:
    if curve := about["curve"]:
        grids = tuple(arrays[f"along_{t}"] for t in range(len(about["levels"])))
        curve = Curve(curve["name"], grids, tuple(curve["degrees"]))
    headings = ColumnNames(
        inputs=tuple(about["inputs"]),
        outputs=tuple(about["outputs"]),
        inputs_named=about["inputs_named"],
        outputs_named=about["outputs_named"],
        vector=about["vector"],
        labels={i: tuple(own) for i, own in enumerate(about["labels"]) if own},
        curve=curve,
    )
    runs = assemble(sources_of(about, arrays), headings, skips_failed=about["failed"] == "skip")
    angles = {y: Circle(**v) for y, v in about.get("angles", {}).items()}
    return replace(runs, angles=angles, awaited=about.get("awaited"))
