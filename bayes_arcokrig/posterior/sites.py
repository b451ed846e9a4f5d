"""New points as one level sees them: all that is the same for every θ."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.arrays import (
    Array,
    Index,
    Mask,
    pair_ends,
)
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.coupling.base import LevelBelow
from bayes_arcokrig.covariance.points import Block, Points

# A slope in the level below is a difference over this share of that level's spread. A longer step
# would bend with a link, and a shorter one would lose the digits of a small variance.
STEP = 0.01


@dataclass(frozen=True, eq=False)
class Sites:
    """The regression's terms f(x) are in its reduced basis."""

    inputs: Array  # the active ones, in the user's units, which tell equal points
    points: Points
    below: LevelBelow
    # f(x) at the level below's mean, followed by the prediction of ordinary least squares, and
    # the change of both for each unit that the level below lies above that, (2, p, q + 1, m).
    regression: Array
    known: Mask  # the points that a deterministic code has run, (m,)
    values: Array  # its results there, (p, known)
    step: float  # `STEP`, in the units of the level below
    rough: bool  # whether the level's roughness counts here

    def __len__(self) -> int:
        return len(self.points)

    @property
    def terms(self) -> Array:
        """f(x), (p, q, m)."""
        return self.regression[0, :, :-1]

    @property
    def per_unit(self) -> Array:
        """The slope of f(x) in the level below, (p, q, m)."""
        return self.regression[1, :, :-1]

    @property
    def base(self) -> Array:
        """The prediction of ordinary least squares, (p, m)."""
        return self.regression[0, :, -1]

    @property
    def base_slope(self) -> Array:
        """The γ(x) of ordinary least squares, (p, m)."""
        return self.regression[1, :, -1]

    def at(self, rows: Index) -> "Sites":
        return replace(
            self,
            inputs=self.inputs[rows],
            points=self.points[rows],
            below=self.below.at(rows),
            regression=self.regression.take(rows, axis=-1),
            known=self.known[rows],
            values=self.values[:, (self.known.cumsum() - 1)[rows[self.known[rows]]]],
        )

    @cached_property
    def raised(self) -> "Sites":
        """The same inputs, as a covariance sees them when the level below is one step higher."""
        return replace(self, points=replace(self.points, below=self.points.below + STEP))

    @cached_property
    def with_raised(self) -> Points:
        """These points and then the `raised` ones."""
        return Points.joined(self.points, self.raised.points)

    def against(self, points: Points, groups: int = 1) -> Block:
        return Block(points, self.points, groups)

    def same(self, other: "Sites", groups: int = 1) -> Mask:
        """Which of these points and the other's are one input, (m, m′ / groups)."""
        same = np.ones((len(self), len(other) // groups), dtype=bool)
        for here, there in zip(self.inputs.T, other.inputs.T, strict=True):
            same &= np.equal(*pair_ends(here, there, groups))
        return same
