"""The scale on which one output is modelled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf, isfinite
from typing import Any

import numpy as np
from scipy.special import expit, ndtr, ndtri

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.runs.arrays import LARGEST

Limits = tuple[float, float]
NO_LIMITS = (-inf, inf)
_LOST = 1e-8  # the share of the values' span that rounding may take


@dataclass(frozen=True)
class Scale:
    """z = log(y − floor) − log(ceiling − y), less the term of an end that is infinite.

    With neither end, z = y. With both, z may be the `probit` instead: the normal quantile of y's
    share of the way between them. The way back also stops at the `limits` that the user gave.
    """

    floor: float = -inf
    ceiling: float = inf
    limits: Limits = NO_LIMITS
    probit: bool = False
    below: tuple["Scale", ...] = ()  # each cheaper level's, lowest first, if some have another

    def of_level(self, t: int) -> "Scale":
        return self.below[t] if t < len(self.below) else replace(self, below=())

    @property
    def unlike_levels(self) -> list[int]:
        """The cheaper levels that have another scale than the top one."""
        return [t for t, own in enumerate(self.below) if own.name != self.name]

    @property
    def name(self) -> str:
        if self._has_floor and self._has_ceiling:
            return "probit" if self.probit else "logit"
        if self.floor == 0:
            return "log"
        return "shifted_log" if self.is_curved else "none"

    @property
    def is_curved(self) -> bool:
        return self._has_floor or self._has_ceiling

    @property
    def is_identity(self) -> bool:
        """Whether a prediction of z is one of y as it stands, with the same moments."""
        return not self.is_curved and self.limits == NO_LIMITS

    @property
    def _in_words(self) -> str:
        if self._has_floor and self._has_ceiling:
            return f"on a {self.name} scale, between {self.floor:g} and {self.ceiling:g}"
        return f"on a {self.name.replace('_', ' ')} scale" if self.is_curved else "as it stands"

    def remarks(self, levels: Sequence[str | int] = ()) -> Iterator[str]:
        """What a user should know of it, at any `levels` that are named or else at the top one.
        Each completes "The output is"."""
        unlike = self.unlike_levels if levels else []
        exceptions = [f"{self.below[t]._in_words} at level {levels[t]!r}" for t in unlike]
        if exceptions:
            yield f"modelled {self._in_words}, but {' and '.join(exceptions)}"
        elif self.is_curved:
            yield f"modelled {self._in_words}"
        ends = zip(("at least", "at most"), self.limits, strict=True)
        if known := [f"{words} {end:g}" for words, end in ends if isfinite(end)]:
            yield f"known to be {' and '.join(known)}"

    def admitting(self, y: Array) -> "Scale":
        """Without any limit that some values pass, as a cheap code's may."""
        low, high = self.limits
        return replace(
            self, limits=(-inf if (y < low).any() else low, inf if (y > high).any() else high)
        )

    def room(self, y: Array) -> Array:
        """The distance to the nearer end. The map exists where it is positive."""
        return np.minimum(y - self.floor, self.ceiling - y)

    def cuts_off(self, y: float) -> bool:
        """Whether the limits allow a value that the scale cannot reach."""
        return self.limits[0] < y < self.limits[1] and not self.floor < y < self.ceiling

    def resolves(self, y: Array) -> bool:
        """Whether some values keep their digits, which ends far beyond them would take."""
        lost = np.abs(self._unlimited(self.forward(y)) - y).max()
        return bool(lost <= _LOST * np.ptp(y) + 1e-12 * np.abs(y).max())

    def can_hold(self, y: Array) -> bool:
        return bool(self.room(y).min() > 0) and self.resolves(y)

    def forward(self, y: Array) -> Array:
        if not self.is_curved:
            return y
        above = np.log(y - self.floor) if self._has_floor else 0.0
        below = np.log(self.ceiling - y) if self._has_ceiling else 0.0
        odds: Any = above - below
        return -np.sign(odds) * ndtri(expit(-np.abs(odds))) if self.probit else odds

    def inverse(self, z: Array) -> Array:
        return self._unlimited(z).clip(*self.limits)

    def split_at(self, y: Array, *, closed: bool) -> Array:
        """The z that parts the values below y from those above. A limit holds a share of them, and
        with `closed` those that equal y count as below."""
        low, high = self.limits
        with np.errstate(divide="ignore"):
            z = self.forward(np.clip(y, self.floor, self.ceiling))
        is_under, is_over = (y < low, y >= high) if closed else (y <= low, y > high)
        return np.where(is_under, -inf, np.where(is_over, inf, z))

    def stretch(self, y: Array) -> Array:
        """The Jacobian dz/dy."""
        if not self.is_curved:
            return np.ones_like(y)
        if self.probit:
            return 1 / self.slope(self.forward(y))
        return 1 / (y - self.floor) + 1 / (self.ceiling - y)

    def slope(self, z: Array) -> Array:
        """dy/dz, as if there were no limits."""
        if self.probit:
            return (self.ceiling - self.floor) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        if self._has_floor and self._has_ceiling:
            return (self.ceiling - self.floor) * expit(z) * expit(-z)
        return _exp(z if self._has_floor else -z) if self.is_curved else np.ones_like(z)

    def curvature(self, z: Array) -> Array:
        """d²y/dz² over dy/dz, as if there were no limits."""
        if self._has_floor and self._has_ceiling:
            return -z if self.probit else -np.tanh(z / 2)
        return np.full_like(z, self._has_floor - self._has_ceiling)

    def is_held(self, z: Array) -> Array:
        """Where a limit holds the `inverse` back."""
        return self._unlimited(z) != self.inverse(z)

    def _unlimited(self, z: Array) -> Array:
        if self._has_floor and self._has_ceiling:
            return self.floor + (self.ceiling - self.floor) * (ndtr if self.probit else expit)(z)
        if self._has_floor:
            return self.floor + _exp(z)
        return self.ceiling - _exp(-z) if self._has_ceiling else z

    @property
    def _has_floor(self) -> bool:
        return isfinite(self.floor)

    @property
    def _has_ceiling(self) -> bool:
        return isfinite(self.ceiling)


def _exp(z: Array) -> Array:
    """Kept to the sizes that an output may have."""
    return np.exp(z.clip(-np.log(LARGEST), np.log(LARGEST)))
