"""Correlation functions: a product over inputs of r(u), with u = |Δx| / φ."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import choices

_SERIES_TERMS = 21  # of a Matérn's power series, which give all its digits up to z = 1
_VANISHING = 750  # e⁻ᶻ is zero from here on, and the polynomials of 50 inputs are still finite


class Kernel(ABC):
    """A correlation r(u) along one input. Subclass it to add your own.

    Give `log_correlation` and `log_slope`.

    Examples
    --------
    >>> import numpy as np
    >>> class Cauchy(Kernel):
    ...     def log_correlation(self, u):
    ...         return -np.log1p(u**2)
    ...     def log_slope(self, u):
    ...         return -2 * u**2 / (1 + u**2)
    >>> Cauchy().name
    'cauchy'
    """

    @property
    def name(self) -> str:
        """The label in weights, draws and saved fits."""
        return type(self).__name__.lower()

    @abstractmethod
    def log_correlation(self, u: Array) -> Array:
        """log r(u), element by element."""

    @abstractmethod
    def log_slope(self, u: Array) -> Array:
        """u r′(u) / r(u), which is ∂ log r / ∂ξ. Gradients and the objective priors call it."""


def _parameter(kernel: Kernel, field: str, most: float) -> None:
    value = getattr(kernel, field)
    if not isinstance(value, Real) or not 0 < float(value) <= most:
        raise ValueError(f"{type(kernel).__name__} needs 0 < {field} ≤ {most:g}, not {value!r}.")
    object.__setattr__(kernel, field, float(value))


@dataclass(frozen=True)
class PowerExponential(Kernel):
    """r(u) = exp(−u^α), for 0 < α ≤ 2. α = 1 is the exponential kernel, α = 2 the Gaussian.

    Examples
    --------
    >>> PowerExponential(1.5).name
    'power_exponential(alpha=1.5)'
    """

    alpha: float = 1.9

    def __post_init__(self) -> None:
        _parameter(self, "alpha", 2)

    @property
    def name(self) -> str:
        return _SHORT_NAMES.get(self, f"power_exponential(alpha={self.alpha!r})")

    def log_correlation(self, u: Array) -> Array:
        return -(u**self.alpha)

    def log_slope(self, u: Array) -> Array:
        return -self.alpha * u**self.alpha


@dataclass(frozen=True)
class Matern(Kernel):
    """r(u) = 2^{1−ν} / Γ(ν) · z^ν K_ν(z), with z = √(2ν) u.

    ν = 3/2 and 5/2 have closed forms, and are many times faster than any other ν.

    Examples
    --------
    >>> Matern(2.5).name, Matern(0.8).name
    ('matern52', 'matern(nu=0.8)')
    """

    nu: float = 2.5

    def __post_init__(self) -> None:
        _parameter(self, "nu", 1000)

    @property
    def name(self) -> str:
        return _SHORT_NAMES.get(self, f"matern(nu={self.nu!r})")

    def log_correlation(self, u: Array) -> Array:
        z = np.sqrt(2 * self.nu) * u
        if self.nu not in (1.5, 2.5):
            with np.errstate(divide="ignore"):
                return np.log(_matern_pair(self.nu, z)[1])
        # log(polynomial) − z cancels near zero. There r − 1 is summed as its power series.
        share, near, j = (self.nu - 1.5) / 3, np.minimum(z, 1), np.arange(_SERIES_TERMS, 1, -1)
        series = (-1.0) ** j * (j - 1) * (share * j - 1) / special.factorial(j)
        less_one = near * near * np.polyval(series, near)
        return np.where(z < 1, np.log1p(less_one), np.log1p(z + share * z * z) - z)

    def log_slope(self, u: Array) -> Array:
        z = np.sqrt(2 * self.nu) * u
        if self.nu == 1.5:
            return z * z / (-1 - z)
        if self.nu == 2.5:
            square = z * z
            return square / (square / (-1 - z) - 3)
        if self.nu <= 1:
            safe = np.clip(z, 1e-150, 1e8)
            lower, upper = special.kve(self.nu - 1, safe), special.kve(self.nu, safe)
            return np.where(z > 0, -safe * lower / upper, 0.0)
        lower, upper = _matern_pair(self.nu, z)
        return -z * z / (2 * self.nu - 2) * lower / np.maximum(upper, 1e-300)


def matern_product(nu: float, distances: Iterable[Array]) -> Array:
    """Π r(u) for ν = 3/2 or 5/2, over distances u ≥ 0 in units of the range, with one exp."""
    polynomial: Any = 1.0
    total: Any = 0.0
    for u in distances:
        z = np.minimum(np.sqrt(2 * nu) * u, _VANISHING)
        polynomial = polynomial * (1 + z * (1 + z * ((nu - 1.5) / 3)))
        total = total + z
    return polynomial * np.exp(-total)


def matern52(u: Array) -> Array:
    return matern_product(2.5, [u])


def _matern_pair(nu: float, z: Array) -> tuple[Array, Array]:
    """The Matérn correlations of orders ν − 1 (if that is positive) and ν at the same z."""

    def direct(order: float) -> Array:
        safe = np.clip(z, 1e-100, 1e4)
        value = 2 ** (1 - order) / special.gamma(order) * safe**order * special.kv(order, safe)
        return np.where(z > 0, np.minimum(value, 1), 1.0)

    # K_ν overflows for large ν; the recurrence in the order adds positive terms and cannot.
    steps = int(np.ceil(nu)) - 1
    order = nu - steps
    lower = upper = direct(order)
    if steps:
        upper = direct(order + 1)
    for k in order + np.arange(1, steps):
        lower, upper = upper, upper + z * z / (4 * k * (k - 1)) * lower
    return lower, upper


@dataclass(frozen=True)
class RationalQuadratic(Kernel):
    """r(u) = (1 + u²)^{−α}.

    Examples
    --------
    >>> RationalQuadratic(0.5).name
    'rational_quadratic(alpha=0.5)'
    """

    alpha: float = 2.0

    def __post_init__(self) -> None:
        _parameter(self, "alpha", 1000)

    @property
    def name(self) -> str:
        return _SHORT_NAMES.get(self, f"rational_quadratic(alpha={self.alpha!r})")

    def log_correlation(self, u: Array) -> Array:
        return -self.alpha * np.log1p(u * u)

    def log_slope(self, u: Array) -> Array:
        return -2 * self.alpha * u * u / (1 + u * u)


@dataclass(frozen=True)
class Spherical(Kernel):
    """r(u) = 1 − 3u/2 + u³/2 below u = 1, and zero beyond.

    Examples
    --------
    >>> Spherical().name
    'spherical'
    """

    def log_correlation(self, u: Array) -> Array:
        u = np.minimum(u, 1)
        with np.errstate(divide="ignore"):
            return 2 * np.log1p(-u) + np.log1p(u / 2)

    def log_slope(self, u: Array) -> Array:
        u = np.where(u < 1, u, 0)
        return -3 * u * (1 + u) / ((1 - u) * (2 + u))


NAMED: dict[str, Kernel] = {
    "matern52": Matern(2.5),
    "matern32": Matern(1.5),
    "exponential": PowerExponential(1),
    "gaussian": PowerExponential(2),
    "power_exponential": PowerExponential(),
    "rational_quadratic": RationalQuadratic(),
    "spherical": Spherical(),
}
_SHORT_NAMES = {kernel: name for name, kernel in NAMED.items()}
_FAMILIES: dict[str, Callable[[float], Kernel]] = {
    "matern(nu": Matern,
    "power_exponential(alpha": PowerExponential,
    "rational_quadratic(alpha": RationalQuadratic,
}


def as_kernel(value: object) -> Kernel:
    """A kernel from itself or from its `name`, such as "gaussian" or "matern(nu=0.8)"."""
    if isinstance(value, Kernel):
        return value
    if isinstance(value, str):
        if value in NAMED:
            return NAMED[value]
        match = re.fullmatch(r"(.+)=(\d*\.?\d+(?:e-?\d+)?)\)", value.replace(" ", ""))
        if match and match[1] in _FAMILIES:
            return _FAMILIES[match[1]](float(match[2]))
    raise ValueError(
        f"Unknown kernel {value!r}. {choices(value, ['auto', *NAMED])} "
        f"A parameter is given as in {option('kernel', 'matern(nu=0.8)')}."
    )


@dataclass(frozen=True, init=False)
class Candidates:
    """Kernels to average over, weighted by their evidence. Pass it as `kernel`.

    Under ``nugget="auto"`` each one is weighed with and without a nugget.

    Examples
    --------
    >>> [kernel.name for kernel in Candidates("matern32", PowerExponential(2)).kernels]
    ['matern32', 'gaussian']
    """

    kernels: tuple[Kernel, ...]

    def __init__(self, *kernels: str | Kernel) -> None:
        parsed = tuple(map(as_kernel, kernels))
        if not parsed or len({kernel.name for kernel in parsed}) < len(parsed):
            raise ValueError("Candidates needs one or more kernels, with different names.")
        object.__setattr__(self, "kernels", parsed)
