"""New points as one level sees them: all that is the same for every θ."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from bayes_arcokrig._types import Array, Index, Mask
from bayes_arcokrig.coupling.base import Below
from bayes_arcokrig.covariance.points import Block, Points

# A slope in the level below is a difference over this share of that level's spread. A longer step
# would bend with a link, and a shorter one would lose the digits of a small variance.
STEP = 0.01


@dataclass(frozen=True)
class Cover:
    """Two sets of points, each of which fills a region evenly."""

    centres: Points
    probes: Points


@dataclass(frozen=True, eq=False)
class Sites:
    """The regression's terms f(x) are in its reduced basis."""

    inputs: Array  # the active ones, in the user's units, which tell equal points
    points: Points
    runs: Points
    below: Below
    terms: Array  # f(x) at the level below's mean, (p, q, m)
    per_unit: Array  # its change for each unit that the level below lies above that, (p, q, m)
    base: Array  # the prediction of ordinary least squares, (p, m)
    base_slope: Array  # and its γ(x), (p, m)
    known: Mask  # the points that a deterministic code has run, (m,)
    values: Array  # its results there, (p, known)
    step: float  # `STEP`, in the units of the level below
    once: bool = False  # as for `Pairs`

    def __len__(self) -> int:
        return len(self.points)

    def near(self, runs: Points, rows: Index) -> "Sites":
        """Some of the points, as a few draws at other `runs` see them."""
        return Sites(
            inputs=self.inputs[rows],
            points=self.points[rows],
            runs=runs,
            below=self.below.at(rows),
            terms=self.terms[..., rows],
            per_unit=self.per_unit[..., rows],
            base=self.base[:, rows],
            base_slope=self.base_slope[:, rows],
            known=self.known[rows],
            values=self.values[:, (self.known.cumsum() - 1)[rows[self.known[rows]]]],
            step=self.step,
            once=True,
        )

    @cached_property
    def raised(self) -> "Sites":
        """The same inputs, as a covariance sees them when the level below is one step higher."""
        return replace(self, points=replace(self.points, below=self.points.below + STEP))

    @cached_property
    def with_raised(self) -> "Sites":
        """These points and then the `raised` ones. Only a covariance may look at them."""
        return replace(self, points=Points.joined(self.points, self.raised.points))

    def against(self, points: Points) -> Block:
        """The pairs of some points with these. They are kept, with their distances."""
        if points not in self._blocks:
            self._blocks[points] = Block(points, self.points, self.once)
        return self._blocks[points]

    def same(self, other: "Sites") -> Mask:
        """Which of these points and the other's are one input, (m, m′)."""
        if other not in self._matches:
            both = np.vstack([self.inputs, other.inputs]) + 0.0
            group = np.unique(both, axis=0, return_inverse=True)[1].ravel()
            self._matches[other] = group[: len(self), None] == group[len(self) :]
        return self._matches[other]

    @cached_property
    def _blocks(self) -> dict[Points, Block]:
        return {}

    @cached_property
    def _matches(self) -> "WeakKeyDictionary[Sites, Mask]":
        return WeakKeyDictionary()
