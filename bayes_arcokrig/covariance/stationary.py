"""The paper's correlation: a product over the inputs of one kernel, each with its own range."""

from collections.abc import Iterator

import numpy as np

from bayes_arcokrig._types import EPS, Array
from bayes_arcokrig.covariance.base import RANGES, Covariance, Split
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.covariance.parameters import Parameter, Ranges, Theta
from bayes_arcokrig.covariance.points import Block, Pairs, Points
from bayes_arcokrig.covariance.products import LONG_RANGE, Product, product_of

# Objective priors need R − 11ᵀ to all its digits. Above this u, a subtraction gives enough of them.
_CANCELS = 0.3
# A gradient costs about so many evaluations.
_GRADIENT_WORK = 3.5


class Stationary(Covariance):
    """R = Πᵢ r(|Δzᵢ| / φᵢ)."""

    def __init__(self, design: Design, kernel: Kernel) -> None:
        super().__init__(design)
        self.name, self.product = kernel.name, product_of(kernel)
        if type(self.product) is not Product:  # whose slopes are too slow to beat differences
            self.gradient_work = _GRADIENT_WORK

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        design = self.design
        return (Ranges(RANGES, design.inputs, design.pairs.n, design.geometry.extent),)

    @property
    def kernel_name(self) -> str:
        return self.product.kernel.name

    def values(self, theta: Theta, pairs: Pairs) -> Array:
        return self.correlation(self.product, theta, pairs)

    def correlation(self, product: Product, theta: Theta, pairs: Pairs, log: bool = False) -> Array:
        return pairs.correlation(product, np.exp(theta[RANGES]), log=log)

    def largest_u(self, theta: Theta, pairs: Pairs) -> Array:
        """A bound on u over all pairs and inputs, (B,)."""
        return np.maximum.reduce(np.exp(theta[RANGES]).T * pairs.farthest[:, None])

    def diagonal(self, theta: Theta, points: Points) -> Array:
        return np.ones((len(theta), 1))

    def split(self, theta: Theta, pairs: Pairs) -> Split:
        long = self.largest_u(theta, pairs) < LONG_RANGE
        if not long.any():
            return Split(self.correlation(self.product, theta, pairs))
        rest = self.correlation(self.product.at_long_range(), theta.take(long), pairs, log=True)
        np.expm1(rest, out=rest)
        if not long.all():
            less_one, rest = rest, np.empty((len(theta), *pairs.shape))
            rest[long] = less_one
            rest[~long] = self.correlation(self.product, theta.take(~long), pairs)
        constant = long[:, None, None] * np.ones((len(pairs.a), 1))
        return Split(rest, constant, np.ones((1, len(pairs.b))))

    def derivatives(self, theta: Theta, smooth: Array) -> list[Array]:
        prepared = self.design.pairs.prepared(self.product)
        slopes = self.product.slopes(prepared, np.exp(theta[RANGES]))
        slopes *= smooth[:, None]
        return [slopes]

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        pairs, product, rate = self.design.pairs, self.product, np.exp(theta[RANGES])
        weights, total = weights * smooth, np.zeros_like(rate)
        for piece in pairs.pieces(2 * len(rate)):
            total += product.weighed_slopes(pairs.prepared(product, piece), rate, weights[:, piece])
        return total

    def slopes(self, theta: Theta, pairs: Block, weights: Array) -> Array:
        correlation = self.correlation(self.product, theta, pairs)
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
            logs = self.design.pairs.correlation(self.product, rate[long], log=True)
            deficit[long] = np.expm1(logs[:, 0])
            error[long] = -EPS * deficit[long].min(axis=1)
        return deficit, error + self.product.error_at_zero

    def variables(self, theta: Theta) -> dict[str, Array]:
        return {"phi": self.design.geometry.to_phi(theta[RANGES])}
