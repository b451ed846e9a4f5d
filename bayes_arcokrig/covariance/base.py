"""The seam for the covariance. Each candidate of a level is one `Covariance`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Self

import numpy as np

from bayes_arcokrig._caching import Caching
from bayes_arcokrig._types import EPS, Array, Index
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.covariance.points import Block, Diagonal, Pairs, Points

# The blocks of θ that the level's `prior` option covers, jointly.
RANGES, NUGGET = "ranges", "nugget"
# Of central differences: about the cube root of float64's precision.
_STEP = 1e-5
# Of one-sided ones: about its square root.
_PRIOR_STEP = 1e-7


@dataclass(frozen=True)
class Given:
    """What θ says of things that are otherwise integrated out. Most covariances say nothing."""

    variance: Array | None  # σ², (B,)
    coefficients: Array  # the last k of the regression's, (B, k)
    loading: Array  # on the error of the level below at each run, (B, n); (B, 0) if it has none

    @classmethod
    def nothing(cls, count: int) -> "Given":
        return cls(None, np.empty((count, 0)), np.empty((count, 0)))

    def take(self, rows: slice) -> "Given":
        variance = None if self.variance is None else self.variance[rows]
        return Given(variance, self.coefficients[rows], self.loading[rows])


@dataclass(frozen=True)
class AtRuns:
    packed: Array  # the runs' whole covariance over σ², (B, n(n + 1)/2)
    given: Given
    log_prior: Array | float = 0.0  # any part of it that needs the matrix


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
    samples_variance = False  # σ² is in θ, so predictions given θ are Gaussian
    has_gradient = False  # `gradient` is fast enough to be worth asking for
    giving = 0  # so many last columns of θ also set what is `Given`
    reads_below = False  # its values depend on `Points.below`

    def __init__(self, design: Design) -> None:
        self.design = design

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The blocks of θ, in order."""

    @abstractmethod
    def values(self, theta: Theta, pairs: Pairs) -> Array:
        """The smooth part of the covariance at some pairs of points, (B, *pairs.shape)."""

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

    def own_matrix(self, theta: Theta) -> Array:
        """The packed matrix at the runs, with its jitter, but with nothing from the level below."""
        pairs = self.design.pairs
        packed = self.values(theta, pairs)[:, 0]
        smooth = packed[:, pairs.diagonal] * (1 + self.design.jitter)
        noise = self.noise(theta, pairs.a) * self.design.has_noise
        packed[:, pairs.diagonal] = smooth + (self.roughness(theta, pairs.a) + noise)
        return packed

    def at_runs(self, theta: Theta) -> AtRuns:
        return AtRuns(self.own_matrix(theta), Given.nothing(len(theta)))

    def derivatives(self, theta: Theta, smooth: Array) -> list[Array]:
        """Of `own_matrix`, (B, size, M) for each block of θ. `smooth` is `values` there."""

        def along(column: int) -> Array:
            step = _STEP * (np.arange(theta.array.shape[1]) == column)
            up, down = (Theta(theta.array + sign * step, theta.places) for sign in (1, -1))
            return (self.own_matrix(up) - self.own_matrix(down)) / (2 * _STEP)

        columns = np.arange(theta.array.shape[1])
        blocks = (columns[theta.places[each.name]] for each in self.parameters)
        return [np.stack([*map(along, block)], axis=1) for block in blocks if len(block)]

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        """The sums of `derivatives` times `weights` (B, M), which are far cheaper than they are.

        It is (B, dim − giving).
        """
        return np.hstack(
            [np.vecdot(each, weights[:, None]) for each in self.derivatives(theta, smooth)]
        )

    def through_given(self, theta: Theta, slopes: Array) -> Array | float:
        """If what is `Given` moves with `own_matrix`, what that adds to the derivative of a log
        likelihood in the packed matrix. `slopes` are those in the columns that `gradient` lacks."""
        return 0.0

    def less_one(self, theta: Theta) -> tuple[Array, Array]:
        """The packed smooth part less 11ᵀ, and its rounding error (B,), for objective priors."""
        return self.values(theta, self.design.pairs)[:, 0] - 1, np.full(len(theta), EPS)

    def log_prior(self, theta: Theta) -> Array:
        own = sum(each.log_prior(theta[each.name]) for each in self._parameters)
        return self.range_prior(theta) + own

    def prior_gradient(self, theta: Theta) -> Array:
        """The prior is cheap and smooth, so this is by differences, (B, dim)."""
        steps = _PRIOR_STEP * np.eye(self.dim + 1, self.dim, -1)
        around = self.unpack((theta.array[:, None, : self.dim] + steps).reshape(-1, self.dim))
        values = self.log_prior(around).reshape(len(theta), -1)
        return (values[:, 1:] - values[:, :1]) / _PRIOR_STEP

    def range_prior(self, theta: Theta) -> Array:
        """The part of `log_prior` that is joint over several blocks."""
        design = self.design
        return design.prior.log_density(theta.get(RANGES), theta.get(NUGGET), design.geometry)

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return np.hstack([each.disperse(rng, count) for each in self._parameters])

    def variables(self, theta: Theta) -> dict[str, Array]:
        """θ as `Fit.draws` shows it: (B,), or (B, inputs) for a value by input."""
        columns = theta.array[:, : self.dim].T
        return dict(zip(self.names, columns, strict=True))

    def carried_over(self, theta: Theta, source: "Covariance") -> Array:
        """The θ that means here what `theta` means in the same candidate of other runs."""
        return theta.array

    def on(self, design: Design) -> Self:
        """The same covariance for other runs, or under another prior."""
        other = copy(self)
        other.design = design
        return other

    def of_runs(self, rows: Index) -> Self:
        """The same covariance at some of its runs."""
        return self.on(self.design.of_runs(rows))

    @property
    def kernel_name(self) -> str:
        return self.name

    @property
    def smooth_part(self) -> "Covariance":
        """The covariance without what is wrapped around it."""
        return self

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each block lies in θ. This is the one place that knows."""
        blocks = self._parameters
        ends = accumulate(each.size for each in blocks)
        return {b.name: slice(end - b.size, end) for b, end in zip(blocks, ends, strict=True)}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """One for each column of θ."""
        return tuple(
            f"{each.name}_{k}" if each.size > 1 else each.name
            for each in self._parameters
            for k in range(each.size)
        )

    @property
    def dim(self) -> int:
        return len(self.names)

    def unpack(self, array: Array) -> Theta:
        return Theta(array, self.places)

    def pack(self, blocks: Theta | Mapping[str, Array]) -> Array:
        return np.hstack([blocks[name] for name in self.places])

    @cached_property
    def _parameters(self) -> tuple[Parameter, ...]:
        return self.parameters


class Wrapper(Covariance):
    """A covariance that adds something to another, and leaves its smooth part as it is."""

    def __init__(self, inner: Covariance) -> None:
        super().__init__(inner.design)
        self.inner, self.name, self.reads_below = inner, inner.name, inner.reads_below
        self.has_gradient = inner.has_gradient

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

    def less_one(self, theta: Theta) -> tuple[Array, Array]:
        return self.inner.less_one(theta)

    def range_prior(self, theta: Theta) -> Array:
        return self.inner.range_prior(theta)

    def variables(self, theta: Theta) -> dict[str, Array]:
        return self.inner.variables(theta)

    def on(self, design: Design) -> Self:
        other = super().on(design)
        other.inner = self.inner.on(design)
        return other

    @property
    def kernel_name(self) -> str:
        return self.inner.kernel_name

    @property
    def smooth_part(self) -> Covariance:
        return self.inner.smooth_part
