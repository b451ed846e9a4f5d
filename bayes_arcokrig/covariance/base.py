"""The seam for the covariance: a level's process, as a function of θ and of pairs of points."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_arcokrig._support.arrays import EPS, Array
from bayes_arcokrig._support.caching import Caching
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.formula import Formula
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.covariance.points import Block, Diagonal, Pairs, Points

# The blocks of θ that the level's `prior` option covers, jointly.
RANGES, NUGGET = "ranges", "nugget"
# Of central differences: about the cube root of float64's precision.
_STEP = 1e-5


@dataclass(frozen=True)
class Split:
    """A block of values as rest + left @ right. A part that is large and has a low rank, such as
    a constant, is kept apart, because its rounding would show as noise in the mean."""

    rest: Array  # (B, m, m′)
    left: Array | None = None  # (B, m, k)
    right: Array | None = None  # (k, m′)

    def weighed(self, weights: Array) -> Array:
        """weights @ values, for (B, c, m)."""
        total = weights @ self.rest
        if self.left is not None:
            total += (weights @ self.left) @ self.right
        return total

    def dense(self) -> Array:
        """It may be `rest` itself."""
        return self.rest if self.left is None else self.rest + self.left @ self.right


class Covariance(Caching, ABC):
    """The covariance of one level's process, over σ².

    A subclass gives `name`, `parameters` and `values`. Every other method has a default, which a
    subclass may replace with something faster or richer.
    """

    name: str
    gradient_work = np.inf  # what `gradient` costs in evaluations, where it beats differences

    def __init__(self, design: Design) -> None:
        self.design = design

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The blocks of θ, in order."""

    @abstractmethod
    def values(self, theta: Theta, pairs: Pairs) -> Array:
        """The smooth part of the covariance at some pairs of points, (B, *pairs.shape)."""

    def formula(self) -> Formula | None:
        """`matrix` and `values` for the compiled loops, if they can be put in that form."""
        return None

    def roughness(self, theta: Theta, points: Points) -> Array:
        """The variance that belongs to one input alone, which broadcasts to (B, m)."""
        return np.zeros((len(theta), 1))

    def noise(self, theta: Theta, points: Points) -> Array:
        """The variance that belongs to one run alone, which broadcasts to (B, m)."""
        return np.zeros((len(theta), 1))

    def unshared(self, theta: Theta, points: Points, diagonal: Array) -> Array:
        """The roughness and the jitter of points whose smooth variance is `diagonal`."""
        return self.design.jitter * diagonal + self.roughness(theta, points)

    def diagonal(self, theta: Theta, points: Points) -> Array:
        """`values` of each point with itself, which broadcast to (B, m)."""
        return self.values(theta, Diagonal(points, points))[:, 0]

    def split(self, theta: Theta, pairs: Pairs) -> Split:
        return Split(self.values(theta, pairs))

    def slopes(self, theta: Theta, pairs: Block, weights: Array) -> Array:
        """The derivatives of weights @ `values`, for weights (B, c, n), in each input of the points
        `pairs.b` and then in their level below: (d + 1, B, c, m). They are zero for labels."""
        b = pairs.b

        def moved(step: Array) -> Array:
            points = replace(b, z=b.z + step[:-1], below=b.below + step[-1])
            return self.values(theta, Block(pairs.a, points))

        steps = _STEP * np.eye(b.z.shape[1] + 1)
        steps[list(b.labels)] = 0
        return np.array([weights @ (moved(step) - moved(-step)) / (2 * _STEP) for step in steps])

    def matrix(self, theta: Theta) -> Array:
        """The packed matrix at the runs, with its jitter."""
        pairs = self.design.pairs
        packed = self.values(theta, pairs)[:, 0]
        smooth = packed[:, pairs.diagonal] * (1 + self.design.jitter)
        noise = self.noise(theta, pairs.a) * self.design.has_noise
        packed[:, pairs.diagonal] = smooth + (self.roughness(theta, pairs.a) + noise)
        return packed

    def derivatives(self, theta: Theta, smooth: Array) -> list[Array]:
        """Of `matrix`, (B, size, M) for each block of θ. `smooth` is `values` there."""

        def along(column: int) -> Array:
            step = _STEP * (np.arange(theta.array.shape[1]) == column)
            up, down = (Theta(theta.array + sign * step, theta.places) for sign in (1, -1))
            return (self.matrix(up) - self.matrix(down)) / (2 * _STEP)

        columns = np.arange(theta.array.shape[1])
        blocks = (columns[theta.places[each.name]] for each in self.parameters)
        return [np.stack([*map(along, block)], axis=1) for block in blocks if len(block)]

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        """The sums of `derivatives` times `weights` (B, M), for each of its columns of θ."""
        blocks = self.derivatives(theta, smooth)
        return np.hstack([np.vecdot(each, weights[:, None]) for each in blocks])

    def less_one(self, theta: Theta) -> tuple[Array, Array]:
        """The packed smooth part less 11ᵀ, and its rounding error (B,), for objective priors."""
        return self.values(theta, self.design.pairs)[:, 0] - 1, np.full(len(theta), EPS)

    def variables(self, theta: Theta) -> dict[str, Array]:
        """θ as `Fit.draws` shows it: (B,), or (B, inputs) for a value by input."""
        return {
            name: column
            for block in self.parameters
            for name, column in zip(block.names, theta[block.name].T, strict=True)
        }

    def on(self, design: Design) -> Self:
        """The same covariance for other runs, or under another prior."""
        other = copy(self)
        other.design = design
        return other

    @property
    def kernel_name(self) -> str:
        return self.name


class Wrapper(Covariance):
    """A part that is added to another covariance, or multiplied in. The defaults are the inner
    one's, so a part that changes `values` must also give `diagonal`, `split` and `slopes`."""

    def __init__(self, inner: Covariance) -> None:
        super().__init__(inner.design)
        self.inner, self.name, self.gradient_work = inner, inner.name, inner.gradient_work

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.inner.parameters

    def values(self, theta: Theta, pairs: Pairs) -> Array:
        return self.inner.values(theta, pairs)

    def roughness(self, theta: Theta, points: Points) -> Array:
        return self.inner.roughness(theta, points)

    def noise(self, theta: Theta, points: Points) -> Array:
        return self.inner.noise(theta, points)

    def diagonal(self, theta: Theta, points: Points) -> Array:
        return self.inner.diagonal(theta, points)

    def split(self, theta: Theta, pairs: Pairs) -> Split:
        return self.inner.split(theta, pairs)

    def slopes(self, theta: Theta, pairs: Block, weights: Array) -> Array:
        return self.inner.slopes(theta, pairs, weights)

    def variables(self, theta: Theta) -> dict[str, Array]:
        return self.inner.variables(theta)

    def on(self, design: Design) -> Self:
        other = super().on(design)
        other.inner = self.inner.on(design)
        return other

    @property
    def kernel_name(self) -> str:
        return self.inner.kernel_name
