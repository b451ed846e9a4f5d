"""What was chosen for a fit's runs, as a saved fit holds it."""

from collections import defaultdict
from collections.abc import Mapping
from math import inf, isfinite
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.coupling.dependence import CHAIN, Dependence
from bayes_arcokrig.covariance.parts import EXTENSIONS
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.choices import Choices, LevelChoices
from bayes_arcokrig.posterior import solver_kinds
from bayes_arcokrig.posterior.extensions import STATIONARY, Extension
from bayes_arcokrig.predictive.allowance import NO_ALLOWANCE, TERMS, Allowance
from bayes_arcokrig.runs.form import ModelForm
from bayes_arcokrig.runs.scale import Scale

# These names are the format's. They are spelled out so that a new field cannot slip into it.
_EXTENSION = ("kind", "kernel", "nugget", "inputs", "ends", "noise_inputs")
_DEPENDENCE = ("parents", "weights", "shifted", "smooth")
_TERM = {
    "between": ("input", "values"),
    "beyond": ("input", "edge", "span", "onset"),
    "off_pattern": ("monomials", "coefficients", "slack", "label"),
}
_RUNS = ("spare", "leading")
_OPEN_ENDS = {"floor": -inf, "ceiling": inf, "low": -inf, "high": inf}


def saved(chosen: Choices) -> tuple[dict[str, Any], dict[str, Any]]:
    """Their part of the file's description, and of its variables."""
    form, levels = chosen.form, [list[dict[str, Any]]() for _ in chosen.levels]
    arrays = {
        f"{name}_{t}": rows.astype(np.int64)
        for name in _RUNS
        for t, rows in getattr(form, name).items()
    }
    for g, group in enumerate(chosen.levels):
        for t, own in enumerate(group):
            about, found = _of_choices(own)
            levels[g].append(about)
            arrays |= {f"{name}_{g}_{t}": values for name, values in found.items()}
    scales = {output: _of_scale(scale) for output, scale in form.scales.items()}
    variables = {name: with_axes(name, values) for name, values in arrays.items()}
    about = {"scales": scales, "log_inputs": form.logged, "groups": form.groups, "choices": levels}
    return about | {"lacks": list(form.lacks.items())}, variables


def with_axes(name: str, values: Array, *first: str) -> tuple[tuple[str, ...], Array]:
    """A variable whose axes, after the `first`, belong to it alone."""
    return (*first, *(f"{name}_axis_{k}" for k in range(len(first), values.ndim))), values


def restored(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> Choices:
    scales = {output: restored_scale(ends) for output, ends in about["scales"].items()}
    levels, by_level = range(len(about["levels"])), _by_level(arrays)
    rows = {v: {t: arrays[f"{v}_{t}"] for t in levels if f"{v}_{t}" in arrays} for v in _RUNS}
    choices = [
        [_choices(own, by_level[f"{g}_{t}"]) for t, own in enumerate(group)]
        for g, group in enumerate(about["choices"])
    ]
    logged, lacks, groups = (_with_tuples(about[v]) for v in ("log_inputs", "lacks", "groups"))
    form = ModelForm(scales, logged, dict(lacks), rows["spare"], rows["leading"], groups)
    return Choices(form, choices)


def _by_level(arrays: Mapping[str, Array]) -> dict[str, dict[str, Array]]:
    """The variables without their last two numbers, by those: "0_1" for group 0 and level 1."""
    found: dict[str, dict[str, Array]] = defaultdict(dict)
    for key, values in arrays.items():
        name, *place = key.rsplit("_", 2)
        found["_".join(place)][name] = values
    return found


def _of_choices(own: LevelChoices) -> tuple[dict[str, Any], dict[str, Array]]:
    solver, terms = own.solver_kind.saved(), own.allowance.terms if own.allowance else ()
    arrays = {name: v for name, v in solver.items() if isinstance(v, np.ndarray)}
    if own.allowance and terms:
        arrays["allowance"] = own.allowance.sizes
    about = {
        "coupling": own.coupling,
        "solver": {name: v for name, v in solver.items() if name not in arrays},
        "extensions": [_fields(each, _EXTENSION) for each in own.extensions],
        "nugget": own.nugget_role,
        "allowance": [_fields(term, ("kind", *_TERM[term.kind])) for term in terms],
    }
    if own.dependence != CHAIN:
        about["dependence"] = _fields(own.dependence, _DEPENDENCE)
    return about, arrays


def _choices(about: Mapping[str, Any], arrays: Mapping[str, Array]) -> LevelChoices:
    for part in {part for each in about["extensions"] for part in each["kind"].split("+")}:
        if part not in (*EXTENSIONS, STATIONARY):
            raise DataError(
                f"The fit has a covariance term {part!r}, which this installation lacks. Open it "
                "with the code that made it."
            )
    terms = tuple(TERMS[each.pop("kind")](**each) for each in _with_tuples(about["allowance"]))
    return LevelChoices(
        coupling=about["coupling"],
        solver_kind=solver_kinds.restored({**arrays, **about["solver"]}),
        extensions=tuple(Extension(**fields) for fields in _with_tuples(about["extensions"])),
        nugget_role=about["nugget"],
        allowance=Allowance(terms, arrays["allowance"]) if terms else NO_ALLOWANCE,
        dependence=Dependence(**_with_tuples(about.get("dependence", {}))),
    )


def _of_scale(scale: Scale) -> dict[str, Any]:
    ends = zip(_OPEN_ENDS, (scale.floor, scale.ceiling, *scale.limits), strict=True)
    others = {"probit": scale.probit, "below": [*map(_of_scale, scale.below)]}
    finite = {name: end for name, end in ends if isfinite(end)}
    return finite | {name: value for name, value in others.items() if value}


def restored_scale(about: Mapping[str, Any]) -> Scale:
    floor, ceiling, low, high = (about.get(name, end) for name, end in _OPEN_ENDS.items())
    below = tuple(map(restored_scale, about.get("below", ())))
    return Scale(floor, ceiling, (low, high), about.get("probit", False), below)


def _fields(value: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(value, name) for name in names}


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_tuples(each) for name, each in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
