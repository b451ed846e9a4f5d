"""What was chosen for a fit's runs, as a saved fit holds it."""

from collections.abc import Mapping
from math import inf, isfinite
from typing import Any

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.fitting.fitted import Shape
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.predictive.allowance import NO_ALLOWANCE, TERMS, Allowance, Term
from bayes_arcokrig.runs.form import Form
from bayes_arcokrig.runs.scale import Scale

# These names are the format's. They are spelled out so that a new field cannot slip into it.
_EXTENSION = ("kind", "kernel", "nugget", "inputs", "ends", "noise_inputs")
_TERM = {
    "between": ("input", "values"),
    "beyond": ("input", "edge", "span", "onset"),
    "off_pattern": ("monomials", "coefficients", "slack", "label"),
}
_RUNS = ("spare", "leading")
_OPEN_ENDS = {"floor": -inf, "ceiling": inf, "low": -inf, "high": inf}


def description(shape: Shape) -> dict[str, Any]:
    places = [[(g, t) for t in range(len(group))] for g, group in enumerate(shape.extensions)]
    return {
        "scales": {output: _of_scale(scale) for output, scale in shape.form.scales.items()},
        "log_inputs": shape.form.logged,
        "extensions": [
            [[_fields(each, _EXTENSION) for each in level] for level in group]
            for group in shape.extensions
        ],
        "on_partners": shape.on_partners,
        "believed": shape.believed,
        "allowances": [
            [[*map(_of_term, shape.allowances[place].terms)] for place in group] for group in places
        ],
    }


def variables(shape: Shape) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in _RUNS:
        for t, rows in getattr(shape.form, name).items():
            found[f"{name}_{t}"] = (f"{name}_run_{t}",), rows.astype(np.int64)
    for (g, t), rates in shape.rates.items():
        if rates is not None:
            found[f"blocks_{g}_{t}"] = (f"input_{g}_{t}",), rates
    for (g, t), allowance in shape.allowances.items():
        if allowance.terms:
            found[f"allowance_{g}_{t}"] = (f"output_{g}", f"function_{g}_{t}"), allowance.sizes
    return found


def shape(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> Shape:
    """What a file of an earlier version has no word for, its fit did not have."""
    groups, levels = arrays["width"].shape
    places = [(g, t) for g in range(groups) for t in range(levels)]
    extensions = [
        [[Extension(**_with_tuples(fields)) for fields in level] for level in group]
        for group in about.get("extensions", [[[]] * levels] * groups)
    ]
    rates = {(g, t): arrays.get(f"blocks_{g}_{t}") for g, t in places}
    on_partners, believed = (_with_tuples(about.get(v, [])) for v in ("on_partners", "believed"))
    allowances = {place: _allowance(about, arrays, *place) for place in places}
    return Shape(_form(about, arrays), extensions, rates, on_partners, allowances, believed)


def _form(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> Form:
    if "scales" not in about:  # one scale served all outputs
        scale = Scale(floor=0.0) if about.get("transform") == "log" else Scale()
        return Form(dict.fromkeys(about["outputs"], scale))
    scales = {output: _scale(**_OPEN_ENDS | ends) for output, ends in about["scales"].items()}
    levels = range(len(about["levels"]))
    rows = {v: {t: arrays[f"{v}_{t}"] for t in levels if f"{v}_{t}" in arrays} for v in _RUNS}
    return Form(scales, tuple(about["log_inputs"]), **rows)


def _of_scale(scale: Scale) -> dict[str, float]:
    ends = zip(_OPEN_ENDS, (scale.floor, scale.ceiling, *scale.limits), strict=True)
    return {name: end for name, end in ends if isfinite(end)}


def _scale(floor: float, ceiling: float, low: float, high: float) -> Scale:
    return Scale(floor, ceiling, (low, high))


def _of_term(term: Term) -> dict[str, Any]:
    return _fields(term, ("kind", *_TERM[term.kind]))


def _allowance(about: Mapping[str, Any], arrays: Mapping[str, Array], g: int, t: int) -> Allowance:
    if (sizes := arrays.get(f"allowance_{g}_{t}")) is None:
        return NO_ALLOWANCE
    terms = map(_with_tuples, about["allowances"][g][t])
    return Allowance(tuple(TERMS[fields.pop("kind")](**fields) for fields in terms), sizes)


def _fields(value: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(value, name) for name in names}


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_tuples(each) for name, each in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
