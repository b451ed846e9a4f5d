"""The paper's correlation: a product over the inputs of one kernel, each with its own range."""

from collections.abc import Iterator

import numpy as np

from bayes_arcokrig import compiled
from bayes_arcokrig._support.arrays import (
    EPS,
    Array,
    Mask,
    split_groups,
)
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.compiled.tables import LABEL, LONG_RANGE, NUMBER
from bayes_arcokrig.covariance.base import RANGES, Covariance, Split
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.formula import Field, Formula, row
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.covariance.parameters import Parameter, Ranges, Theta
from bayes_arcokrig.covariance.points import Block, Diagonal, Pairs, Points
from bayes_arcokrig.covariance.products import product_of

# Objective priors need R − 11ᵀ to all its digits. Above this u, a subtraction gives enough of them.
_CANCELS = 0.3
# A gradient costs about so many evaluations.
_GRADIENT_WORK = 3.0


class Stationary(Covariance):
    """R = Πᵢ r(|Δuᵢ|), with the coordinates uᵢ = zᵢ / φᵢ."""

    def __init__(self, design: Design, kernel: Kernel) -> None:
        super().__init__(design)
        self.name, self.product = kernel.name, product_of(kernel)
        if self.product.compiled:  # other kernels' slopes are too slow to beat differences
            self.gradient_work = _GRADIENT_WORK

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        design = self.design
        return (Ranges(RANGES, design.inputs, design.pairs.n, design.geometry.extent),)

    @property
    def kernel_name(self) -> str:
        return self.product.kernel.name

    def formula(self) -> Formula | None:
        if not self.product.compiled:
            return None
        labels, inputs = self.design.runs.labels, range(self.design.inputs)
        fields = (Field(LABEL if i in labels else NUMBER, (RANGES, i), row(i)) for i in inputs)
        return Formula(self.product.compiled, tuple(fields), self._is_flat)

    def coordinates(self, theta: Theta, points: Points) -> Array:
        """(B, k, m). The first d are those of the inputs."""
        return np.exp(theta[RANGES])[..., None] * points.table[: self.design.inputs]

    def gaps(self, theta: Theta, pairs: Pairs) -> Iterator[Array]:
        """|Δu| along each coordinate in turn, (B, *pairs.shape)."""
        for i, rate in enumerate(np.exp(theta[RANGES]).T):
            yield rate[:, None, None] * pairs.distance(i)

    def values(self, theta: Theta, pairs: Pairs) -> Array:
        if pairs is self.design.pairs and len(self._powered) and self.product.compiled:
            rates = np.exp(self.product.compiled.alpha * theta[RANGES])
            return np.exp(-np.tensordot(rates, self._powered, 1))
        found = self._compiled(theta, pairs, less=0.0)
        return self.product.of(self.gaps(theta, pairs)) if found is None else found

    def diagonal(self, theta: Theta, points: Points) -> Array:
        return np.ones((len(theta), 1))

    def split(self, theta: Theta, pairs: Pairs) -> Split:
        if not (long := self._is_flat(theta)).any():
            return Split(self.values(theta, pairs))
        if (rest := self._compiled(theta.take(long), pairs, less=1.0)) is None:
            rest = np.expm1(self.product.log_of(self.gaps(theta.take(long), pairs)))
        if not long.all():
            less_one, rest = rest, np.empty((len(theta), *pairs.shape))
            rest[long], rest[~long] = less_one, self.values(theta.take(~long), pairs)
        constant = long[:, None, None] * np.ones((len(pairs.a), 1))
        return Split(rest, constant, np.ones((1, len(pairs.b))))

    def derivatives(self, theta: Theta, smooth: Array) -> list[Array]:
        slopes = self.product.slopes(self.design.pairs.distances, np.exp(theta[RANGES]))
        slopes *= smooth[:, None]
        return [slopes]

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        coordinates = self.coordinates(theta, self.design.runs)
        return np.vecdot(self._in_coordinates(coordinates, theta, weights * smooth), coordinates)

    def slopes(self, theta: Theta, pairs: Block, weights: Array) -> Array:
        correlation = self.values(theta, pairs)
        return np.array([weights @ (correlation * each) for each in self.log_slopes(theta, pairs)])

    def log_slopes(self, theta: Theta, pairs: Block) -> Iterator[Array | float]:
        """Of R in each input of `pairs.b`, and then in its level below, (B, n, m)."""
        for i, rate in enumerate(np.exp(theta[RANGES]).T[..., None, None]):
            gap = pairs.b.z[:, i] - pairs.a.z[:, i, None]
            yield 0.0 if i in pairs.a.labels else rate * self.product.log_derivative(rate * gap)
        yield 0.0

    def less_one(self, theta: Theta) -> tuple[Array, Array]:
        (deficit, error), rate = super().less_one(theta), np.exp(theta[RANGES])
        long = (rate * np.ptp(self.design.runs.z, axis=0)).max(axis=1) < _CANCELS
        if long.any():
            logs = self.product.log_of(self.gaps(theta.take(long), self.design.pairs))
            deficit[long] = np.expm1(logs[:, 0])
            error[long] = -EPS * deficit[long].min(axis=1)
        return deficit, error + self.product.error_at_zero

    def variables(self, theta: Theta) -> dict[str, Array]:
        return {"phi": self.design.geometry.to_phi(theta[RANGES])}

    @cached_property
    def _powered(self) -> Array:
        formula = self.formula()
        return np.array(formula.powered(self.design.pairs) if formula else [])

    def _compiled(self, theta: Theta, pairs: Pairs, less: float) -> Array | None:
        """R − `less`, if the compiled loops serve."""
        kernel = None if isinstance(pairs, Diagonal) else self.product.compiled
        if not kernel or not (loops := compiled.available()):
            return None
        of_a = self.coordinates(theta, pairs.a)
        largest, of_b = self._largest_gaps(theta, of_a), None
        if isinstance(pairs, Block):  # each group goes in as another θ would
            of_b, largest = self.coordinates(theta, pairs.b), largest.repeat(pairs.groups, axis=0)
            both = [split_groups(each, pairs.groups) for each in (of_a, of_b)]
            of_a, of_b = (v.reshape(*largest.shape, v.shape[-1]) for v in both)
        found = loops.correlate(kernel, of_a, of_b, largest, less)
        return found.reshape(len(theta), *pairs.shape)

    def _largest_gaps(self, theta: Theta, coordinates: Array) -> Array:
        """(B, k). Any two labels are one unit apart."""
        largest, labels = np.full(coordinates.shape[:2], np.inf), list(self.design.runs.labels)
        largest[:, labels] = np.exp(theta[RANGES][:, labels])
        return largest

    def _is_flat(self, theta: Theta) -> Mask:
        coordinates = self.coordinates(theta, self.design.runs)
        spans = np.minimum(np.ptp(coordinates, axis=2), self._largest_gaps(theta, coordinates))
        return spans.max(axis=1) < LONG_RANGE

    def _in_coordinates(self, coordinates: Array, theta: Theta, weights: Array) -> Array:
        """The derivative of Σ weights · log R in each run's coordinates, (B, k, n). Those of labels
        are such that they give the right derivative in their range."""
        largest = self._largest_gaps(theta, coordinates)
        if self.product.compiled and (loops := compiled.available()):
            return loops.slopes(self.product.compiled, coordinates, largest, weights)
        square, result = weights.take(self.design.pairs.positions, axis=1), []
        for along, most in zip(coordinates.swapaxes(0, 1), largest.T, strict=True):
            gap = along[:, :, None] - along[:, None]
            slopes = self.product.kernel.log_slope(np.minimum(np.abs(gap), most[:, None, None]))
            result.append(np.vecdot(slopes / np.where(gap == 0, np.inf, gap), square))
        return np.stack(result, axis=1)
