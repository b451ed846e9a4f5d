"""The way back from the modelled columns to the user's curve or field: data, and its arithmetic.

Columns are in the user's units, along the last axis. `values` takes their mean to the outputs'
mean, and a path to a path. `interval` takes their mean and the ends of their intervals to those of
the outputs. `fitting/expansion.py` works the data out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import EPS, Array, Index
from bayes_arcokrig._support.picks import GOLDEN
from bayes_arcokrig.runs.output_map import END, START, Warp
from bayes_arcokrig.runs.scale import Limits, Scale

SHIFTS = np.linspace(-1, 1, 17)  # of the landmarks within their intervals, for an envelope


@dataclass(frozen=True, eq=False)
class Expansion:
    """From q sensors to r positions. On the `scale`, each position follows the sensor that is most
    like it, and least squares in the runs' span gives the difference."""

    scale: Scale
    sensor_centre: Array  # (q,)
    centre: Array  # (r,)
    nearest: Index  # (r,)
    gain: Array  # on that sensor, (r,)
    mix: Array  # from the sensors to coordinates in the span, (q, rank)
    rest: Array  # and from those to the differences, (rank, r)
    stretch: Array  # each position's sd over that of its sensor, (r,)
    error: Array  # and an sd that is added for what the span misses, (r,)
    band_stretch: float = 1.0  # by which a band for all positions is wider than one for the sensors

    def linear(self, deviations: Array) -> Array:
        return self.gain * deviations[..., self.nearest] + deviations @ self.mix @ self.rest

    def values(self, sensors: Array) -> Array:
        return self.scale.inverse(self._on_scale(sensors))

    def interval(self, curves: list[Array], score: float, is_band: bool) -> list[Array]:
        """From the sensors' mean, lower end and upper end, which are `score` sds apart."""
        mean, *ends = map(self.scale.forward, curves)
        centre, stretch = self._on_scale(curves[0]), self.band_stretch if is_band else 1.0
        down, up = (stretch * self.stretch * (end - mean)[..., self.nearest] for end in ends)
        down, up = (np.hypot(each, score * self.error) for each in (down, up))
        return [self.scale.inverse(centre - down), self.scale.inverse(centre + up)]

    def at(self, j: Index) -> "Expansion":
        own = {
            name: getattr(self, name)[..., j]
            for name in ("centre", "nearest", "gain", "rest", "stretch", "error")
        }
        return replace(self, **own)

    def _on_scale(self, sensors: Array) -> Array:
        return self.centre + self.linear(self.scale.forward(sensors) - self.sensor_centre)


@dataclass(frozen=True, eq=False)
class Unwarping:
    """From an aligned curve (..., r) and its landmarks (..., L) to the user's p positions."""

    warp: Warp
    grid: Array  # on the aligned axis, (r,)
    error: Array  # an sd that is added to the aligned curve's, (r,)
    places: Array  # the user's positions, or their logarithms, (p,)
    limits: Limits
    stops: bool = True  # if not, a curve keeps its last value beyond its end

    def values(self, curve: Array, landmarks: Array, scores: Array | None) -> Array:
        if scores is not None:
            curve = (curve + scores * self.error).clip(*self.limits)
        return self._ended(_read(curve, self._steps(landmarks)), landmarks)

    def interval(
        self, curves: list[Array], landmarks: list[Array], score: float, is_band: bool
    ) -> list[Array]:
        """From the mean, the lower and the upper end of each, which are `score` sds apart.

        It is the envelope of the curves whose shift and whose error lie within an ellipse. That is
        exact where either alone matters, and for a band, which takes the whole rectangle, too wide.
        """
        curve, *ends = curves
        offsets = [np.hypot(end - curve, score * self.error) for end in ends]
        centre, earlier, later = map(self._steps, landmarks)
        lower = upper = _read(curve, centre)
        for shift in SHIFTS.tolist():
            steps = centre + abs(shift) * ((later if shift > 0 else earlier) - centre)
            share = 1.0 if is_band else (1 - shift**2) ** 0.5
            lower = np.minimum(lower, _read(curve - share * offsets[0], steps))
            upper = np.maximum(upper, _read(curve + share * offsets[1], steps))
        return [self._ended(each.clip(*self.limits), landmarks[0]) for each in (lower, upper)]

    def to_the_ends(self, landmarks: Array) -> "Unwarping":
        """Each curve's outermost positions are moved to its very ends, where it is often steep."""
        places, inside = self.places, self._ended(self.places, landmarks)
        for name, pick, k in [(START, np.fmin, 0), (END, np.fmax, -1)]:
            if name in self.warp.names:
                is_outermost = inside == pick.reduce(inside, axis=-1, keepdims=True)
                places = np.where(is_outermost, landmarks[..., [k]], places)
        return replace(self, places=places)

    def _steps(self, landmarks: Array) -> Array:
        """Where each position lies on the aligned grid, counted in its steps, (..., p)."""
        knots, standing = self.warp.knots(landmarks), self.warp.standing
        aligned, least = standing[0], EPS * np.ptp(standing)
        for k, length in enumerate(np.diff(standing)):
            start, width = knots[..., [k]], np.maximum(knots[..., [k + 1]] - knots[..., [k]], least)
            aligned = aligned + length * ((self.places - start) / width).clip(0, 1)
        return np.interp(aligned, self.grid, np.arange(len(self.grid)))

    def _ended(self, values: Array, landmarks: Array) -> Array:
        """Nothing is claimed before a curve's start or after its end."""
        margin = np.sqrt(EPS) * np.ptp(self.grid)  # for rounding
        if self.stops and START in self.warp.names:
            values = np.where(self.places < landmarks[..., :1] - margin, np.nan, values)
        if self.stops and END in self.warp.names:
            values = np.where(self.places > landmarks[..., -1:] + margin, np.nan, values)
        return values


def _read(curve: Array, steps: Array) -> Array:
    """Linear interpolation of (..., r) at fractional indices (..., p)."""
    before = np.minimum(np.floor(steps), curve.shape[-1] - 2).astype(np.intp)
    low, high = (np.take_along_axis(curve, before + k, axis=-1) for k in (0, 1))
    return low + (steps - before) * (high - low)


@dataclass(frozen=True, eq=False)
class WayBack:
    """One level's. The first `count` columns are of the curve or field, and the rest landmarks."""

    count: int
    expansion: Expansion | None
    unwarping: Unwarping | None

    def values(self, columns: Array, scores: Array | None = None) -> Array:
        """Paths come with a normal score each, (..., 1), for the error that alignment adds."""
        curve, landmarks = columns[..., : self.count], columns[..., self.count :]
        curve = self.expansion.values(curve) if self.expansion else curve
        return self.unwarping.values(curve, landmarks, scores) if self.unwarping else curve

    def interval(
        self, mean: Array, lower: Array, upper: Array, score: float, is_band: bool = False
    ) -> list[Array]:
        """`score` is the normal quantile of the upper end: 1.96 for 95% intervals."""
        curves = [each[..., : self.count] for each in (mean, lower, upper)]
        if self.expansion:
            ends = self.expansion.interval(curves, score, is_band)
            if not self.unwarping:
                return ends
            curves = [self.expansion.values(curves[0]), *ends]
        assert self.unwarping
        landmarks = [each[..., self.count :] for each in (mean, lower, upper)]
        return self.unwarping.interval(curves, landmarks, score, is_band)

    def unended(self) -> "WayBack":
        """For positions that all runs reach, and so all paths should."""
        return replace(self, unwarping=self.unwarping and replace(self.unwarping, stops=False))

    def at(self, j: Index) -> "WayBack":
        """The way to some of the outputs."""
        if self.unwarping:
            return replace(self, unwarping=replace(self.unwarping, places=self.unwarping.places[j]))
        return replace(self, expansion=self.expansion and self.expansion.at(j))


def path_scores(size: int) -> Array:
    """Evenly spread normal scores for some paths, (size, 1, 1). A lone one, or a mean, has zero."""
    return special.ndtri((1 / 2 + GOLDEN * np.arange(size)) % 1)[:, None, None]
