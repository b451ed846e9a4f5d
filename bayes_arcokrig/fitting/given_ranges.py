"""Ranges that the user gives: one row for a level, or the draws of a sampler of their own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.compiled.tables import EDGE
from bayes_arcokrig.covariance.base import NUGGET, RANGES
from bayes_arcokrig.fitting.single_draw import EFFORT, highest_mode
from bayes_arcokrig.posterior.columns import ThetaColumns
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.predictive import thinning
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.sampling.guess import climbing_job
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.sampling.run import Chains
from bayes_arcokrig.sampling.slices import redrawn
from bayes_arcokrig.sampling.target import Target

_MOST_DRAWS = 4096  # longer chains are thinned evenly


def by_level(phi: Any, runs: Runs) -> list[Array]:
    """Each level's rows, (draws, ·)."""
    count, phi = len(runs.levels), _in_order_of_levels(phi, runs)
    if any(map(_is_headed_as_xi, phi if isinstance(phi, list | tuple) else [phi])):
        raise ValueError(
            "phi has columns such as xi[…], which hold −log φ. Give posterior.to_phi(draws)."
        )
    try:
        is_bare = count == 1 and (np.ndim(phi) == 1 or len(phi) != 1)
        given = [_in_order(each, runs) for each in ([phi] if is_bare else phi)]
    except (TypeError, ValueError):
        given = []
    if len(given) != count or not all(each.size for each in given):
        raise ValueError(
            f"phi must have one row of ranges for each of the {count} levels, or an array of "
            "shape (draws, ranges) for each."
        )
    given = [each.reshape(-1, each.shape[-1]) for each in given]
    return [each[evenly(min(len(each), _MOST_DRAWS), len(each))] for each in given]


def _in_order_of_levels(phi: Any, runs: Runs) -> Any:
    """Where they are labelled."""
    names = [str(level.name) for level in runs.levels]
    if isinstance(phi, xr.DataArray) and "level" in phi.dims:
        phi = dict(zip(phi["level"].values.tolist(), phi.transpose("level", ...), strict=True))
    elif not isinstance(phi, Mapping):
        return phi
    by_name = {str(name): each for name, each in phi.items()}
    if set(by_name) == set(names):
        return [by_name[name] for name in names]
    if set(by_name) & set(names) or list(phi) != list(range(len(phi))):
        raise ValueError(f"phi is for the levels {list(phi)}, but the model has {names}.")
    return list(phi.values())


def _is_headed_as_xi(given: Any) -> bool:
    labels = given.axes[-1] if isinstance(given, pd.Series | pd.DataFrame) else ()
    return any(str(label).startswith("xi[") for label in labels)


def _in_order(given: Any, runs: Runs) -> Array:
    """Ranges that are labelled by the inputs' names go by those, and a nugget comes after them."""
    labels, names = None, runs.inputs.names
    if isinstance(given, xr.DataArray) and given.ndim:
        given = given.transpose(..., "input", missing_dims="ignore")
        labels = given.indexes.get(given.dims[-1])
    elif isinstance(given, pd.Series | pd.DataFrame):
        labels = given.axes[-1]
    values = np.atleast_1d(np.asarray(given, dtype=float))
    if labels is None or not set(names) <= set(found := list(map(str, labels))):
        return values
    order = [found.index(name) for name in names]
    return values[..., order + [k for k in range(len(found)) if k not in order]]


def rows_of(level: FittedLevel) -> Array:
    """The rows that stand for the draws that a level predicts with."""
    variables, kept = level.variables(), np.sort(level.kept)
    phi, nugget = variables["phi"][0, kept], variables[NUGGET][0, kept]
    return np.column_stack([phi, nugget]) if nugget.any() else phi


def as_chains(model: LevelModel, rows: Array, length: int, seed: int) -> Plan[Chains | None]:
    """One chain, with rows repeated up to the `length` that all levels must share. What the rows
    leave open is put at its mode if there is one row, and else drawn given each."""
    choice, rng = _candidates(model, rows), np.random.default_rng(seed)
    theta = np.zeros((len(rows), max(model.candidates[k].dim for k in np.unique(choice))))
    for k in np.unique(choice).tolist():
        density = model.density(k)
        density = density.exact() or density
        own, free = _in_theta(model, k, rows[choice == k])
        if len(free) and len(rows) == 1:
            pinned = _ConditionalDensity(density, own, free)
            search = climbing_job(highest_mode, pinned, np.random.SeedSequence(0), EFFORT)
            [found] = yield [search]
            if found.mode is None:
                return None
            own = pinned.completed(found.mode[None])
        elif len(free):
            own = redrawn(density, own, free, rng)
        theta[choice == k, : density.dim] = own
    repeated, kept = evenly(length, len(rows)), None
    if len(rows) <= thinning.storable(model):
        kept = repeated.searchsorted(np.argsort(choice, kind="stable"))
    return Chains(choice[None, repeated], theta[None, repeated], kept=kept)


def _candidates(model: LevelModel, rows: Array) -> Index:
    """The one that each row stands for. A longer row has a nugget, unless that is zero."""
    candidates, label, d = model.candidates, model.level.label, model.geometry.width
    if len({candidate.kernel_name for candidate in candidates}) > 1:
        raise ValueError(
            f"{label} averages over kernels, and ranges belong to one kernel. "
            f"Name it, as in {option('kernel', 'matern52')}."
        )
    if RANGES not in candidates[0].places:
        raise ValueError(f"{label}: its covariance has no ranges to give. Sample or optimise it.")
    width, widths = rows.shape[1], [d + (NUGGET in each.places) for each in candidates]
    first = ThetaColumns(candidates[0], every_input=True)
    has_none = (rows[:, d] == 0) & (d in widths) if width == d + 1 else np.zeros(len(rows), bool)
    if len(rows) > 1 and len(first) == width != widths[0] and not has_none.any():
        if len(candidates) > 1:
            raise ValueError(
                f"{label}: the last column of phi could be the nugget, or σ². Say which by giving "
                f"the model {option('nugget', True)} or {option('nugget', False)}."
            )
        widths = [width]
    if width not in widths and not has_none.all():
        last = " and then the nugget" if all(model.options.nuggets) else ""
        raise ValueError(
            f"{label}: phi has {width} values. Give {d} range(s){last}, with a row for each draw."
        )
    return np.array([widths.index(d if each else width) for each in has_none])


def _in_theta(model: LevelModel, k: int, rows: Array) -> tuple[Array, Index]:
    """The θ of candidate k, and its columns that the rows do not give, which are zero."""
    candidate, d = model.candidates[k], model.geometry.width
    columns = ThetaColumns(candidate, every_input=True)
    is_whole = rows.shape[1] == len(columns) and rows[:, d:].all()
    width = len(columns) if is_whole else d + (NUGGET in candidate.places)
    padded = np.hstack([rows[:, :width], np.ones((len(rows), len(columns) - width))])
    theta = columns.to_theta(columns.from_phi(padded)[0])
    for row in rows[~np.isfinite(theta).all(axis=1), :width]:
        raise ValueError(
            f"{model.level.label}: phi must be positive and finite, but is {row.tolist()}."
            + " If those are draws of ξ, give posterior.to_phi(ξ)." * (len(rows) > 1)
        )
    given = np.zeros(candidate.dim, dtype=bool) | is_whole
    for name in (RANGES, NUGGET):
        given[candidate.places.get(name, slice(0))] = True
    return theta.clip(1 - EDGE, EDGE - 1) * given, np.flatnonzero(~given)


@dataclass(frozen=True)
class _ConditionalDensity(Target):
    """A density in the `free` columns of one θ."""

    density: Density
    theta: Array  # (1, ·)
    free: Index

    @property
    def dim(self) -> int:
        return len(self.free)

    @property
    def cost(self) -> float:
        return self.density.cost

    def completed(self, rest: Array) -> Array:
        theta = self.theta.repeat(len(rest), axis=0)
        theta[:, self.free] = rest
        return theta

    def log_prob(self, rest: Array) -> Array:
        return self.density.log_prob(self.completed(rest))

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return self.density.disperse(rng, count)[:, self.free]
