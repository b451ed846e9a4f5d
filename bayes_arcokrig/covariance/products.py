"""The product of a kernel over the inputs, computed as fast as each kernel allows.

Distances are (d, M) for M pairs, and `rate` is the inverse ranges of a batch, (B, d).
"""

from collections.abc import Sequence

import numpy as np

from bayes_arcokrig._types import EPS, Array
from bayes_arcokrig.covariance.kernels import (
    Kernel,
    Matern,
    PowerExponential,
    RationalQuadratic,
    Spherical,
)

# With u below this for every pair, r − 1 is computed in place of r, whose rounding would show as
# noise in the mean. A higher limit makes the Matérn series longer.
LONG_RANGE = 0.15
# r = (c₀ + c₁z + c₂z²) e^{−z} at these smoothnesses.
_POLYNOMIALS = {1.5: np.array([1.0, 1.0]), 2.5: np.array([1.0, 1.0, 1 / 3])}
# What a logarithm of a number near one, or a Bessel function, is off by.
_USUAL_ERROR = 30 * EPS
_PIECE = 16_000  # doubles in one piece of a series' sum
_TINY_RATIO = 1e-9  # of its terms, at which two are enough

Ends = Sequence[tuple[Array, Array]]


class Product:
    """For any kernel, one input at a time."""

    width = 1  # the numbers that `prepare` keeps for each distance

    def __init__(self, kernel: Kernel, error_at_zero: float = 0.0) -> None:
        self.kernel, self.key = kernel, (type(self), kernel.name)
        self.error_at_zero = error_at_zero  # of log r as u → 0; zero if that error is relative

    def prepare(self, distance: Array) -> Array:
        """Whatever does not depend on φ. Pairs stay on the last axis."""
        return distance

    def log_correlate(self, prepared: Array, rate: Array) -> Array:
        total = np.zeros((len(rate), prepared.shape[-1]))
        for i, distance in enumerate(prepared):
            total += self.kernel.log_correlation(rate[:, i, None] * distance)
        return total

    def correlate(self, prepared: Array, rate: Array) -> Array:
        """(B, M)."""
        total = self.log_correlate(prepared, rate)
        return np.exp(total, out=total)

    def slopes(self, prepared: Array, rate: Array) -> Array:
        """∂ log R / ∂ξ, (B, d, M)."""
        return self.kernel.log_slope(rate[:, :, None] * prepared)

    def weighed_slopes(self, prepared: Array, rate: Array, weights: Array) -> Array:
        """The sums of `slopes` times `weights` (B, M), for each input: (B, d)."""
        return np.vecdot(self.slopes(prepared, rate), weights[:, None])

    def log_along(self, gap: Array) -> Array:
        """log r(|gap|), element by element. It may overwrite `gap`."""
        return self.kernel.log_correlation(np.abs(gap))

    def along(self, ends: Ends, shape: tuple[int, ...]) -> Array:
        """Π r(|a − b|) over some pairs of arrays, which broadcast to `shape`."""
        total, gap = np.zeros(shape), np.empty(shape)
        for a, b in ends:
            total += self.log_along(np.subtract(a, b, out=gap))
        return np.exp(total, out=total)

    def log_derivative(self, gap: Array) -> Array:
        """Of r(|gap|) in the gap. It is zero where the gap is, even if r has a corner there."""
        return self.kernel.log_slope(np.abs(gap)) / np.where(gap == 0, np.inf, gap)

    def at_long_range(self) -> "Product":
        """The same product for u below `LONG_RANGE`, with all the digits of its logarithm."""
        return self


class _Power(Product):
    """The logarithm is linear in distance^α, so it is one matrix product."""

    kernel: PowerExponential

    def prepare(self, distance: Array) -> Array:
        return distance**self.kernel.alpha

    def log_correlate(self, prepared: Array, rate: Array) -> Array:
        return np.dot(-(rate**self.kernel.alpha), prepared)

    def slopes(self, prepared: Array, rate: Array) -> Array:
        return (-self.kernel.alpha * rate**self.kernel.alpha)[:, :, None] * prepared

    def log_along(self, gap: Array) -> Array:
        alpha = self.kernel.alpha
        power = np.square(gap, out=gap) if alpha == 2 else np.abs(gap) ** alpha
        return np.negative(power, out=power)

    def weighed_slopes(self, prepared: Array, rate: Array, weights: Array) -> Array:
        return -self.kernel.alpha * rate**self.kernel.alpha * (weights @ prepared.T)

    def along(self, ends: Ends, shape: tuple[int, ...]) -> Array:
        if self.kernel.alpha != 2:
            return super().along(ends, shape)
        total, gap = np.zeros(shape), np.empty(shape)
        for a, b in ends:
            total -= np.square(np.subtract(a, b, out=gap), out=gap)
        return np.exp(total, out=total)

    def log_derivative(self, gap: Array) -> Array:
        return -2 * gap if self.kernel.alpha == 2 else super().log_derivative(gap)


class _Polynomial(Product):
    """One exponential for all inputs, and one matrix product for each input's polynomial."""

    def __init__(self, kernel: Matern) -> None:
        super().__init__(kernel)
        self._stretch, self._coefficients = np.sqrt(2 * kernel.nu), _POLYNOMIALS[kernel.nu]
        self.width, self._series = len(self._coefficients), _Series(kernel)

    def prepare(self, distance: Array) -> Array:
        powers = np.ones((len(distance), self.width, distance.shape[1]))
        for k in range(1, self.width):
            np.multiply(powers[:, k - 1], distance, out=powers[:, k])
        return powers

    def log_correlate(self, prepared: Array, rate: Array) -> Array:
        return super().log_correlate(prepared[:, 1], rate)

    def correlate(self, prepared: Array, rate: Array) -> Array:
        rate = self._stretch * rate
        weights = rate.T[:, :, None] ** np.arange(self.width) * self._coefficients
        product = -rate @ prepared[:, 1]
        np.exp(product, out=product)
        factor = np.empty_like(product)
        for weight, powers in zip(weights, prepared, strict=True):
            product *= np.matmul(weight, powers, out=factor)
        return product

    def slopes(self, prepared: Array, rate: Array) -> Array:
        return super().slopes(prepared[:, 1], rate)

    def weighed_slopes(self, prepared: Array, rate: Array, weights: Array) -> Array:
        """The slope is z P′(z) / P(z) − z, for the polynomial P."""
        rate, orders = self._stretch * rate, np.arange(self.width)
        below = rate.T[:, :, None] ** orders * self._coefficients
        total, both = -rate * (weights @ prepared[:, 1].T), np.empty((2, *weights.shape))
        for i, terms in enumerate(np.concatenate([below * orders, below], axis=1)):
            np.matmul(terms, prepared[i], out=both.reshape(len(terms), -1))
            total[:, i] += np.vecdot(np.divide(both[0], both[1], out=both[0]), weights)
        return total

    def log_along(self, gap: Array) -> Array:
        z = np.abs(gap, out=gap)
        z *= self._stretch
        return np.log(_polynomial(z, self._coefficients)) - z

    def along(self, ends: Ends, shape: tuple[int, ...]) -> Array:
        if self.width != 3:
            return super().along(ends, shape)
        # With u = |a − b|, the polynomial is 5/3 · ((u + shift)² + 3/20).
        total, product, u = np.zeros(shape), np.full(shape, (5 / 3) ** len(ends)), np.empty(shape)
        with np.errstate(over="ignore"):
            for a, b in ends:
                total -= np.abs(np.subtract(a, b, out=u), out=u)
                u += 1.5 / self._stretch
                u *= u
                u += 3 / 20
                product *= u
        total *= self._stretch
        np.exp(total, out=total)
        return np.multiply(total, product, out=total, where=total > 0)

    def log_derivative(self, gap: Array) -> Array:
        above = np.abs(gap)
        above *= self._stretch
        below = _polynomial(above, self._coefficients)
        if self.width == 2:
            return -3 * gap / below
        above += 1
        above *= gap
        below *= -3 / 5
        return np.divide(above, below, out=above)

    def at_long_range(self) -> Product:
        return self._series


class _Series(Product):
    """A Matérn's log r as its power series in z, so that it too is one matrix product."""

    def __init__(self, kernel: Matern) -> None:
        super().__init__(kernel)
        self._stretch = np.sqrt(2 * kernel.nu)
        # The polynomial is Π (1 − z/root), and its linear term cancels that of e^{−z}.
        roots = np.roots(_POLYNOMIALS[kernel.nu][::-1])
        self._radius = np.abs(roots).min()
        ratio = self._stretch * LONG_RANGE / self._radius
        self._orders = np.arange(2, np.log(EPS) / np.log(ratio) + 1)[:, None]
        self._coefficients = -(roots**-self._orders).sum(axis=1, keepdims=True).real / self._orders
        self.width = len(self._orders)

    def prepare(self, distance: Array) -> Array:
        powers = np.empty((self.width, *distance.shape))
        np.square(distance, out=powers[0])
        for k in range(1, self.width):
            np.multiply(powers[k - 1], distance, out=powers[k])
        return powers.reshape(-1, distance.shape[1])

    def log_correlate(self, prepared: Array, rate: Array) -> Array:
        weights = self._coefficients * (self._stretch * rate[:, None]) ** self._orders
        return weights.reshape(len(rate), -1) @ prepared

    def log_along(self, gap: Array) -> Array:
        z = np.abs(gap, out=gap).ravel()
        z *= self._stretch
        # In pieces that stay in the cache, each with no more terms than can show in its sum.
        for piece in np.array_split(z, 1 + len(z) // _PIECE):
            ratio = np.clip(piece.max(initial=0) / self._radius, _TINY_RATIO, 0.5)
            terms = int(np.ceil(np.log(EPS) / np.log(ratio)))
            piece *= piece * _polynomial(piece, self._coefficients[:terms, 0])
        return z.reshape(gap.shape)


def _polynomial(z: Array, coefficients: Array) -> Array:
    """By Horner's rule, in one array."""
    total = coefficients[-1] * z
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= z
    total += coefficients[0]
    return total


def product_of(kernel: Kernel) -> Product:
    """The fastest way for this kernel. A subclass with its own formula gets the general one."""
    formula = type(kernel).log_correlation
    if isinstance(kernel, PowerExponential) and formula is PowerExponential.log_correlation:
        return _Power(kernel)
    if isinstance(kernel, Matern) and formula is Matern.log_correlation:
        return _Polynomial(kernel) if kernel.nu in _POLYNOMIALS else Product(kernel, _USUAL_ERROR)
    has_relative_error = formula in (RationalQuadratic.log_correlation, Spherical.log_correlation)
    return Product(kernel, 0.0 if has_relative_error else _USUAL_ERROR)
