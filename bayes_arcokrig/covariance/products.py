"""The product of a kernel over some coordinates, in NumPy. Gaps are in units of their ranges."""

from collections.abc import Iterable

import numpy as np

from bayes_arcokrig._support.arrays import EPS, Array
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.covariance.kernels import (
    Kernel,
    Matern,
    PowerExponential,
    RationalQuadratic,
    Spherical,
)

_MATERNS = {1.5: tables.MATERN32, 2.5: tables.MATERN52}
# What a logarithm of a number near one, or a Bessel function, is off by.
_USUAL_ERROR = 30 * EPS


class Product:
    """For any kernel."""

    compiled: tables.Kernel | None = None  # the same to the compiled loops, if they have it

    def __init__(self, kernel: Kernel, error_at_zero: float = 0.0) -> None:
        self.kernel = kernel
        self.error_at_zero = error_at_zero  # of log r as u → 0; zero if that error is relative

    def log_of(self, gaps: Iterable[Array]) -> Array:
        """Σ log r, for gaps of one shape, which it may overwrite."""
        total = np.zeros(1)
        for gap in gaps:
            total = total + self.kernel.log_correlation(gap)
        return total

    def of(self, gaps: Iterable[Array]) -> Array:
        return np.exp(self.log_of(gaps))

    def slopes(self, distance: Array, rate: Array) -> Array:
        """∂ log r / ∂ξ, (B, d, M), for distances (d, M) and inverse ranges (B, d)."""
        return self.kernel.log_slope(rate[:, :, None] * distance)

    def log_derivative(self, gap: Array) -> Array:
        """Of r(|gap|) in the gap. It is zero where the gap is, even if r has a corner there."""
        return self.kernel.log_slope(np.abs(gap)) / np.where(gap == 0, np.inf, gap)


class _Power(Product):
    kernel: PowerExponential

    def __init__(self, kernel: PowerExponential) -> None:
        super().__init__(kernel)
        family = tables.GAUSSIAN if kernel.alpha == 2 else tables.POWER
        self.compiled = tables.Kernel(family, kernel.alpha)

    def slopes(self, distance: Array, rate: Array) -> Array:
        # The objective priors spend their time here, so the batch shares the distances' powers.
        return rate[:, :, None] ** self.kernel.alpha * self.kernel.log_slope(distance)


class _Polynomial(Product):
    """r = (1 + z + share · z²) e^{−z}."""

    kernel: Matern

    def __init__(self, kernel: Matern) -> None:
        super().__init__(kernel)
        self.compiled = tables.Kernel(_MATERNS[kernel.nu])

    def of(self, gaps: Iterable[Array]) -> Array:
        """The logarithm's last digits would take most of the time, and be lost here."""
        total, polynomial, share = np.zeros(1), np.ones(1), (self.kernel.nu - 1.5) / 3
        with np.errstate(over="ignore", invalid="ignore"):
            for z in gaps:
                z *= np.sqrt(2 * self.kernel.nu)
                total, polynomial = total - z, polynomial * (1 + z * (1 + share * z))
            decay = np.exp(total)
            return np.where(decay == 0, 0.0, decay * polynomial)


def product_of(kernel: Kernel) -> Product:
    """A subclass with its own formula gets the general one."""
    formula = type(kernel).log_correlation
    if isinstance(kernel, PowerExponential) and formula is PowerExponential.log_correlation:
        return _Power(kernel)
    if isinstance(kernel, Matern) and formula is Matern.log_correlation:
        return _Polynomial(kernel) if kernel.nu in _MATERNS else Product(kernel, _USUAL_ERROR)
    has_relative_error = formula in (RationalQuadratic.log_correlation, Spherical.log_correlation)
    return Product(kernel, 0.0 if has_relative_error else _USUAL_ERROR)
