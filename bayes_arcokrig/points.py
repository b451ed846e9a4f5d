"""Fits at a single θ: the posterior mode, or ranges that the user gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_arcokrig._advice import option
from bayes_arcokrig._types import Array
from bayes_arcokrig.data import Runs
from bayes_arcokrig.labels import row_labels
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.posterior import Density
from bayes_arcokrig.predictive.emulator import Stage
from bayes_arcokrig.sampling.run import Chains
from bayes_arcokrig.sampling.search import best_mode, laplace


def mode_and_evidence(
    target: Any, seed: np.random.SeedSequence, effort: int
) -> tuple[Array | None, float]:
    point = best_mode(target, np.random.default_rng(seed), effort)
    if point is None:
        return None, -np.inf
    volume = np.linalg.slogdet(2 * np.pi * laplace(target, point))[1] / 2
    return point, float(target.log_prob(point[None])[0] + volume)


def single_draw(candidate: int, theta: Array | None) -> Chains | None:
    return None if theta is None else Chains(np.array([[candidate]]), theta[None, None])


@dataclass(frozen=True)
class Pinned:
    """A latent level's density in its extra parameters, at given ranges and nugget."""

    density: Density
    theta: Array

    @property
    def dim(self) -> int:
        return self.density.dim - len(self.theta)

    @property
    def cost(self) -> float:
        return self.density.cost

    def log_prob(self, extra: Array) -> Array:
        return self.density.log_prob(np.hstack([np.tile(self.theta, (len(extra), 1)), extra]))

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return self.density.disperse(rng, count)[:, len(self.theta) :]

    def rough(self) -> None:
        return None

    stand_in = rough


def phi_rows(phi: Any, runs: Runs) -> list[Array]:
    count = len(runs.levels)
    try:
        rows = [np.asarray(_in_order(row, runs), dtype=float) for row in _by_level(phi, runs)]
    except (TypeError, ValueError):
        rows = []
    if len(rows) != count or any(row.ndim > 1 for row in rows):
        raise ValueError(f"phi must have one row of ranges for each of the {count} levels.")
    return [np.atleast_1d(row) for row in rows]


def _by_level(phi: Any, runs: Runs) -> Any:
    is_one_row = len(runs.levels) == 1 and np.ndim(phi) == 1
    return [phi] if is_one_row else phi


def _in_order(row: Any, runs: Runs) -> Any:
    """Ranges that are labelled by the inputs' names go by those, and a nugget comes after them."""
    labels, names = row_labels(row), runs.inputs.names
    if labels is None or not set(names) <= set(found := list(map(str, labels))):
        return row
    order = [found.index(name) for name in names]
    return np.asarray(row)[order + [k for k in range(len(found)) if k not in order]]


def given_row(stage: Stage) -> Array:
    geometry = stage.model.geometry
    nugget = stage.model.options.candidates[stage.chains.candidate[0, 0]].nugget
    return geometry.to_phi(stage.chains.theta[0, 0, : len(geometry.columns) + nugget])


def given_point(model: LevelModel, row: Array) -> tuple[int, Array]:
    """The candidate and θ that a row of ranges stands for. A longer row has a nugget."""
    geometry, candidates, label = model.geometry, model.options.candidates, model.level.label
    d = geometry.width
    if len({candidate.kernel.name for candidate in candidates}) > 1:
        raise ValueError(
            f"{label} averages over kernels, and ranges belong to one kernel. "
            f"Name it, as in {option('kernel', 'matern52')}."
        )
    if len(row) == d + 1 and row[d] == 0 and not model.options.noisy:
        row = row[:d]
    widths = [d + candidate.nugget for candidate in candidates]
    if len(row) not in widths:
        last = " and then the nugget" * model.options.noisy
        raise ValueError(f"{label}: phi has {len(row)} values. Give {d} range(s){last}.")
    used = row[np.r_[geometry.columns, d : len(row)]]
    if not (np.isfinite(used) & (used > 0)).all():
        raise ValueError(f"{label}: phi must be positive and finite, but is {row.tolist()}.")
    with np.errstate(all="ignore"):
        xi = np.r_[-np.log(row[:d]), np.log(row[d:])]
    return widths.index(len(row)), np.clip(geometry.to_theta(xi[None])[0], -99, 99)
