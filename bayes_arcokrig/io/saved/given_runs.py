"""A fit's runs, as a saved fit holds them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.io.saved.choices import with_axes
from bayes_arcokrig.runs.angles import Circle
from bayes_arcokrig.runs.assembly import ColumnNames, assemble
from bayes_arcokrig.runs.categories import Blank
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.level import GivenRuns
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.output_map import Alignment, OutputMap, Warp
from bayes_arcokrig.runs.pairs import Sampled, Samples

# These names are the format's. They are spelled out so that a new field cannot slip into it.
_ARRAYS = {
    **dict.fromkeys(["x", "matched_x"], ("input",)),
    **dict.fromkeys(["y", "sd", "matched_y", "weights", "moves"], ("output",)),
    "matched_x_by_output": ("input", "output"),
}
_WARP = ("base", "loadings", "standing")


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
        "blanks": [runs.inputs.blanks.get(i) for i in range(len(runs.inputs.names))],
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
            grid = runs.curve.grids[t]
            variables[f"along_{t}"] = (f"position_{t}", "coordinate")[: grid.ndim], grid
        if source.samples:
            variables |= _of_samples(source.samples, t)
    for kind, cells in runs.curve.cells.items() if runs.curve else ():
        variables[f"cells_{kind}"] = (f"cell_{kind}", f"corner_{kind}"), cells.astype(np.int64)
    return about, variables


def _of_samples(samples: Samples, t: int) -> dict[str, Any]:
    """The runs end to end. Positions that all of them share are written once."""
    done = [each for each in samples if each]
    is_shared = all(np.array_equal(each.positions, done[0].positions) for each in done)
    positions = np.concatenate([each.positions for each in done[: 1 if is_shared else None]])
    variables = {
        f"given_counts_{t}": (f"run_{t}", [len(each.values) if each else 0 for each in samples]),
        f"given_positions_{t}": (
            (f"given_position_{t}", "coordinate")[: positions.ndim],
            positions,
        ),
        f"given_values_{t}": (f"given_value_{t}", np.concatenate([each.values for each in done])),
    }
    if any(each.sd is not None for each in done):
        sd = [0 * each.values if each.sd is None else each.sd for each in done]
        variables[f"given_sd_{t}"] = f"given_value_{t}", np.concatenate(sd)
    return variables


def _samples(arrays: Mapping[str, Array], t: int) -> Samples | None:
    if (counts := arrays.get(f"given_counts_{t}")) is None:
        return None
    positions, values = arrays[f"given_positions_{t}"], arrays[f"given_values_{t}"]
    sd, found = arrays.get(f"given_sd_{t}"), []
    for count, end in zip(counts, counts.cumsum(), strict=True):
        own = slice(end - count, end)
        places = positions[own] if len(positions) == len(values) else positions
        found.append(Sampled(places, values[own], sd if sd is None else sd[own]) if count else None)
    return tuple(found)


def saved_map(output_map: OutputMap | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """As `saved`, for the map from those runs to the columns that are modelled."""
    if output_map is None:
        return {}, {}
    about: dict[str, Any] = {}
    arrays = {"sensors": output_map.sensors}
    if own := output_map.alignment:
        about["alignment"] = {"landmarks": own.warp.names, "log": own.warp.is_log}
        arrays |= {f"warp_{name}": getattr(own.warp, name) for name in _WARP}
        arrays |= {"aligned_grid": own.grid, "aligned_error": own.error}
        for t, (y, sd) in enumerate(zip(own.y, own.sd, strict=True)):
            arrays |= {f"aligned_y_{t}": y, f"aligned_sd_{t}": sd}
    return about, {name: with_axes(name, v) for name, v in arrays.items() if v is not None}


def restored_map(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> OutputMap | None:
    if not (own := about.get("alignment")):
        return OutputMap(None, arrays["sensors"]) if "sensors" in arrays else None
    base, loadings, standing = (arrays[f"warp_{name}"] for name in _WARP)
    warp, levels = (
        Warp(tuple(own["landmarks"]), base, loadings, standing, own["log"]),
        range(len(about["levels"])),
    )
    y, sd = (
        tuple(arrays[f"aligned_y_{t}"] for t in levels),
        tuple(arrays.get(f"aligned_sd_{t}") for t in levels),
    )
    return OutputMap(
        Alignment(warp, arrays["aligned_grid"], arrays["aligned_error"], y, sd),
        arrays.get("sensors"),
    )


def sources_of(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> list[GivenRuns]:
    sources = []
    for t, (name, origin) in enumerate(zip(about["levels"], about["sources"], strict=True)):
        own = {v: arrays[f"{v}_{t}"] for v in _ARRAYS if f"{v}_{t}" in arrays}
        sources.append(GivenRuns(name, origin=origin, samples=_samples(arrays, t), **own))
    return sources


def restored(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> Runs:
    if curve := about["curve"]:
        grids = tuple(arrays[f"along_{t}"] for t in range(len(about["levels"])))
        cells = {k.removeprefix("cells_"): v for k, v in arrays.items() if k.startswith("cells_")}
        curve = Curve(curve["name"], grids, tuple(curve["degrees"]), cells)
    headings = ColumnNames(
        inputs=tuple(about["inputs"]),
        outputs=tuple(about["outputs"]),
        inputs_named=about["inputs_named"],
        outputs_named=about["outputs_named"],
        vector=about["vector"],
        labels={i: tuple(own) for i, own in enumerate(about["labels"]) if own},
        curve=curve,
        blanks={i: Blank(*own) for i, own in enumerate(about.get("blanks", ())) if own},
    )
    runs = assemble(sources_of(about, arrays), headings, skips_failed=about["failed"] == "skip")
    angles = {y: Circle(**v) for y, v in about.get("angles", {}).items()}
    return replace(runs, angles=angles, awaited=about.get("awaited"))
