"""Saved fits: a `FitState` to one netCDF file and back. docs/files.md defines the format."""

import json
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_arcokrig import diagnostics
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.default.selector import DefaultSelector
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting import draws
from bayes_arcokrig.fitting.columns import columns_of
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.groups import Place
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.fitting.suspects import SuspectRuns, remember, suspects
from bayes_arcokrig.io.atomic import write_files
from bayes_arcokrig.io.option_values import to_plain
from bayes_arcokrig.io.saved import choices, given_runs, migration, netcdf, user_objects
from bayes_arcokrig.posterior.estimates import Estimates
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.options import resolve
from bayes_arcokrig.sampling.run import Chains, Settings, Verdict

# These names are the format's. They are spelled out so that a new field cannot slip into it.
_OPTIONS = (
    *("kernel", "prior", "trend", "scale", "nugget", "share_ranges", "transform", "solver"),
    *("limits", "log_inputs", "extensions"),
)
_SETTINGS = ("chains", "target_ess", "max_evaluations")
_BY_CANDIDATE = (
    *("log_evidence", "evidence_error", "evaluations", "candidate_r_hat", "acceptance"),
    "divergences",
)
_BY_DRAW = ("time", "log_prob", "diverging")
_ESTIMATES = ("scale2", "coefficients", "root")
_BY_LEVEL = ("r_hat", "ess_bulk", "ess_tail", "converged")
# Numbers that `load` can work out again are written only up to this count.
_MOST_DERIVED = 250_000


def save(fitted: FitState, path: str | PathLike[str]) -> None:
    """Write a fit. If that fails, a file that was there before is left whole."""
    write_files({Path(path): to_bytes(fitted)})


@one_thread()
def to_bytes(fitted: FitState) -> bytes:
    """The contents of the file that `save` writes."""
    runs, (chosen, of_choices) = fitted.runs, choices.saved(fitted.choices)
    about_runs, of_runs = given_runs.saved(runs.whole)
    about_map, of_map = given_runs.saved_map(runs.output_map)
    text = json.dumps(about_runs | about_map | _description(fitted, chosen), allow_nan=False)
    variables: dict[str, Any] = {"description": ("character", np.frombuffer(text.encode(), "S1"))}
    variables |= of_runs | of_map | _chain_variables(fitted) | of_choices
    _, theta = variables["theta"]
    prints = user_objects.fingerprints(runs, resolve(fitted.options, runs), theta[0])
    variables |= {name: ((f"{name}_point", f"{name}_term"), v) for name, v in prints.items()}
    return netcdf.pack(xr.Dataset(variables), diagnostics.varying(_posterior(fitted)))


def _posterior(fitted: FitState) -> xr.Dataset:
    """The draws for other programs. σ², β and γ of many outputs would dwarf the rest."""
    levels = [level for emulator in fitted.emulators for level in emulator.levels]
    sizes = [level.chains.candidate.size * level.model.regression.centre.size for level in levels]
    is_small = len(fitted.runs.outputs) == 1 or sum(sizes) <= _MOST_DERIVED
    return draws.dataset(fitted) if is_small else draws.of_covariances(fitted)


def load(path: str | PathLike[str], **handed: Any) -> FitState:
    """Read a fit. Each keyword hands back an option that held one of the user's own objects."""
    source, (version, arrays) = str(path), netcdf.unpack(Path(path))
    own = json.loads(arrays["description"].tobytes())
    options = user_objects.hand_back(source, own["options"], handed)
    about, arrays, options = migration.upgraded(version, own, arrays, options)
    runs, chosen = given_runs.restored(about, arrays), choices.restored(about, arrays)
    runs = columns_of(runs, given_runs.restored_map(about, arrays))
    prints = user_objects.fingerprints(runs, resolve(options, runs), arrays["theta"][0])
    user_objects.check_same(source, runs, arrays, prints)

    def chains(model: LevelModel, place: Place) -> Chains:
        g, t = place
        if _of_model(model) != about["models"][g][t]:
            raise DataError(
                f"{source} does not fit the model that its options now give. If you handed back a "
                "kernel, give it its original name. Otherwise use the release that wrote the file, "
                "or fit again."
            )
        found = ChainMap(migration.variables(arrays, g, t, model), arrays)
        return migration.with_kept_draws(_chains(found, g, t, len(model.candidates)), model)

    problem = Problem.of(runs, options, DefaultSelector(), chosen)
    fitted = problem.restore(chains, about["method"], about["seed"])
    if (found := about.get("suspects")) is not None:
        remember(fitted.runs.whole, [SuspectRuns(t, j, np.array(rows)) for t, j, rows in found])
    settings = about["settings"] and Settings(**about["settings"])
    return replace(fitted, settings=settings, effort=about["effort"], moves=about["moves"])


def _description(fitted: FitState, chosen: Mapping[str, Any]) -> dict[str, Any]:
    settings = fitted.settings
    return {
        "options": {name: to_plain(getattr(fitted.options, name)) for name in _OPTIONS},
        **chosen,
        "method": fitted.method,
        "seed": fitted.seed,
        "settings": settings and {name: getattr(settings, name) for name in _SETTINGS},
        "effort": fitted.effort,
        "moves": fitted.moves,
        "suspects": [[v.level, v.output, v.rows.tolist()] for v in suspects(fitted.runs.whole)],
        "models": [
            [_of_model(fitted_level.model) for fitted_level in each.levels]
            for each in fitted.emulators
        ],
    }


def _of_model(model: LevelModel) -> dict[str, Any]:
    """What the options came to. It gives the columns of θ their meaning."""
    return {
        "candidates": [candidate.name for candidate in model.candidates],
        "inputs": model.geometry.columns.tolist(),
        "noisy": model.options.noisy,
        "latent": model.coupling.is_latent,
    }


def _chain_variables(fitted: FitState) -> dict[str, tuple[tuple[str, ...], Any]]:
    chains = [level.chains for emulator in fitted.emulators for level in emulator.levels]

    def stack(arrays: Sequence[Any], dims: tuple[str, ...] = ()) -> tuple[tuple[str, ...], Any]:
        """One array for all groups and levels, padded with zeros along the last axis."""
        values = np.zeros((len(arrays), *max(map(np.shape, arrays))), np.result_type(*arrays[:1]))
        for row, array in zip(values[:, None], arrays, strict=True):
            row[..., : np.atleast_1d(array).shape[-1]] = array
        values = values.astype(float if values.dtype.kind == "f" else np.int64)
        by_group = values.reshape(len(fitted.emulators), -1, *values.shape[1:])
        return ("group", "level", *dims), by_group

    variables = {
        "theta": stack([each.theta for each in chains], ("chain", "draw", "parameter")),
        "width": stack([each.theta.shape[-1] for each in chains]),
        "choice": stack([each.candidate for each in chains], ("chain", "draw")),
    }
    if chains[0].verdict:
        for name in _BY_CANDIDATE + _BY_LEVEL:
            dims = ("candidate",) if name in _BY_CANDIDATE else ()
            if getattr(chains[0].verdict, name) is not None:
                variables[name] = stack([getattr(each.verdict, name) for each in chains], dims)
    for name in _BY_DRAW:
        if getattr(chains[0], name) is not None:
            variables[name] = stack([getattr(each, name) for each in chains], ("chain", "draw"))
    for g, emulator in enumerate(fitted.emulators):
        for t, level in enumerate(emulator.levels):
            variables[f"kept_{g}_{t}"] = (f"kept_draw_{g}_{t}",), level.kept.astype(np.int64)
            notes, is_shared = level.chains.notes, len(level.model.powers) > 1
            if notes is not None and not (is_shared and notes.size > _MOST_DERIVED):
                found = Estimates.from_rows(np.concatenate(notes), level.model.regression)
                for name in _ESTIMATES:
                    values, key = getattr(found, name), f"{name}_{g}_{t}"
                    by_chain = values.reshape(*notes.shape[:2], *values.shape[1:])
                    variables[key] = choices.with_axes(key, by_chain, "chain", "draw")
    return variables


def _chains(arrays: Mapping[str, Any], g: int, t: int, candidates: int) -> Chains:
    verdict = None
    if "converged" in arrays:
        fields = {name: arrays[name][g, t, :candidates] for name in _BY_CANDIDATE if name in arrays}
        fields |= {name: arrays[name][g, t].item() for name in _BY_LEVEL}
        verdict = Verdict(converged=bool(fields.pop("converged")), **fields)
    theta = arrays["theta"][g, t, ..., : arrays["width"][g, t]].copy()
    time, log_prob, flags = (arrays[name][g, t] if name in arrays else None for name in _BY_DRAW)
    kept, notes = arrays.get(f"kept_{g}_{t}"), None
    if f"scale2_{g}_{t}" in arrays:
        parts = {name: np.concatenate(arrays[f"{name}_{g}_{t}"]) for name in _ESTIMATES}
        notes = Estimates(**parts).as_rows().reshape(*theta.shape[:2], -1)
    diverging = None if flags is None else flags > 0
    return Chains(arrays["choice"][g, t], theta, verdict, time, notes, kept, log_prob, diverging)
