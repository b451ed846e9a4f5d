"""Fits at a single θ: the posterior mode, or ranges that the user gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_arcokrig._advice import option
from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.compiled.tables import EDGE
from bayes_arcokrig.covariance.base import NUGGET, RANGES
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.predictive.stage import Stage
from bayes_arcokrig.runs.labels import row_labels
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.sampling.run import Chains
from bayes_arcokrig.sampling.search import best_mode, laplace
from bayes_arcokrig.sampling.target import Target


def mode_and_evidence(
    target: Target, seed: np.random.SeedSequence, effort: int
) -> tuple[Array | None, float]:
    point = best_mode(target, np.random.default_rng(seed), effort)
    if point is None:
        return None, -np.inf
    volume = np.linalg.slogdet(2 * np.pi * laplace(target, point))[1] / 2
    return point, float(target.log_prob(point[None])[0] + volume)


def single_draw(candidate: int, theta: Array | None) -> Chains | None:
    return None if theta is None else Chains(np.array([[candidate]]), theta[None, None])


@dataclass(frozen=True)
class Pinned(Target):
    """A density in the blocks of θ that are left when others are given."""

    density: Density
    given: dict[str, Array]  # each (1, size)

    @property
    def free(self) -> Index:
        places, columns = self.density.candidate.places, np.arange(self.density.dim)
        own = [columns[place] for name, place in places.items() if name not in self.given]
        return np.concatenate([columns[:0], *own])

    @property
    def dim(self) -> int:
        return len(self.free)

    @property
    def cost(self) -> float:
        return self.density.cost

    def completed(self, rest: Array) -> Array:
        theta = self.density.candidate.unpack(np.empty((len(rest), self.density.dim)))
        theta.array[:, self.free] = rest
        for name, values in self.given.items():
            theta[name][:] = values
        return theta.array

    def log_prob(self, rest: Array) -> Array:
        return self.density.log_prob(self.completed(rest))

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return self.density.disperse(rng, count)[:, self.free]


def phi_rows(phi: Any, runs: Runs) -> list[Array]:
    count = len(runs.levels)
    try:
        by_level = [phi] if count == 1 and np.ndim(phi) == 1 else phi
        rows = [np.asarray(_in_order(row, runs), dtype=float) for row in by_level]
    except (TypeError, ValueError):
        rows = []
    if len(rows) != count or any(row.ndim > 1 for row in rows):
        raise ValueError(f"phi must have one row of ranges for each of the {count} levels.")
    return [np.atleast_1d(row) for row in rows]


def _in_order(row: Any, runs: Runs) -> Any:
    """Ranges that are labelled by the inputs' names go by those, and a nugget comes after them."""
    labels, names = row_labels(row), runs.inputs.names
    if labels is None or not set(names) <= set(found := list(map(str, labels))):
        return row
    order = [found.index(name) for name in names]
    return np.asarray(row)[order + [k for k in range(len(found)) if k not in order]]


def given_row(stage: Stage) -> Array:
    """The row of ranges that stands for a stage's one draw."""
    variables = stage.variables()
    phi, nugget = variables["phi"][0, 0], variables[NUGGET][0, 0]
    return np.r_[phi, nugget] if nugget else phi


def given_point(model: LevelModel, row: Array) -> tuple[int, dict[str, Array]]:
    """The candidate and the blocks of θ that a row stands for. A longer row has a nugget."""
    geometry, candidates, label = model.geometry, model.candidates, model.level.label
    d = geometry.width
    if len({candidate.kernel_name for candidate in candidates}) > 1:
        raise ValueError(
            f"{label} averages over kernels, and ranges belong to one kernel. "
            f"Name it, as in {option('kernel', 'matern52')}."
        )
    if RANGES not in candidates[0].places:
        raise ValueError(f"{label}: its covariance has no ranges to give. Sample or optimise it.")
    if len(row) == d + 1 and row[d] == 0 and False in model.options.nuggets:
        row = row[:d]
    widths = [d + (NUGGET in candidate.places) for candidate in candidates]
    if len(row) not in widths:
        last = " and then the nugget" if all(model.options.nuggets) else ""
        raise ValueError(f"{label}: phi has {len(row)} values. Give {d} range(s){last}.")
    used = row[np.r_[geometry.columns, d : len(row)]]
    if not (np.isfinite(used) & (used > 0)).all():
        raise ValueError(f"{label}: phi must be positive and finite, but is {row.tolist()}.")
    with np.errstate(all="ignore"):
        logs = np.log(row[None])
    blocks = {RANGES: geometry.to_xi(logs[:, :d]), NUGGET: logs[:, d:]}
    given = {name: v.clip(1 - EDGE, EDGE - 1) for name, v in blocks.items() if v.size}
    return widths.index(len(row)), given
