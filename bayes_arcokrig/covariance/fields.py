"""Fields as a table, with their values and derivatives in NumPy.

`compiled.fields` reads the same table. F is the number of fields, and T that of all their terms.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.covariance.description import Column, Field
from bayes_arcokrig.covariance.features import Features, stack
from bayes_arcokrig.covariance.parameters import Theta
from bayes_arcokrig.covariance.points import Points


class FieldTable:
    """Some fields of the covariance of these `runs`, whose blocks of θ lie in these `places`."""

    def __init__(self, fields: Sequence[Field], places: Mapping[str, slice], runs: Points) -> None:
        def index(column: Column | None) -> int:
            return tables.NONE if column is None else places[column[0]].start + column[1]

        self.fields, self._runs = fields, runs
        records, owners, columns = [], list[int](), list[int]()
        for k, own in enumerate(fields):
            first, count = index(own.first), len(own.terms(runs))
            of_terms = first, count, len(fields) + len(owners)
            of_x = own.role, own.shape, index(own.column), own.power
            records.append((*of_x, *of_terms, index(own.sparing)))
            owners += [k] * count
            columns += range(first, first + count)
        self.records = np.array(records, dtype=tables.FIELD)
        self._columns, self._powers = self.records["column"].copy(), self.records["power"].copy()
        self._owners, self._term_columns = np.array(owners, np.intp), np.array(columns, np.intp)
        self._x = fields[0].x if len(fields) == 1 else stack(*(each.x for each in fields))
        self._terms = stack(*(each.terms for each in fields))
        self._spared = [k for k, each in enumerate(fields) if each.sparing]
        self.has_terms = bool(owners)

    def __len__(self) -> int:
        return len(self.fields)

    @cached_property
    def features(self) -> Features:
        """Each field's x and then all the terms, (F + T, m), as the compiled loops read them."""
        return stack(self._x, self._terms)

    def scales(self, theta: Theta) -> Array:
        """exp(power · θ[column]), (B, F)."""
        return np.exp(theta.array.take(self._columns, axis=1) * self._powers)

    def __call__(self, theta: Theta, points: Points) -> Array:
        """The fields' values, (B, F, m), or (B, F, 1) if they are the same at all points."""
        return self.scales(theta)[..., None] * self.unscaled(theta, points)

    def unscaled(self, theta: Theta, points: Points) -> Array:
        """The values over their `scales`. The first axis has length one if θ has no part in it."""
        values = x = self._x(points)[None]
        if self.has_terms:
            values = x + np.zeros((len(theta), len(self), len(points)), like=points.z)
            for shape, rows, a in self._sums(theta, points):
                own = x[:, rows]
                values[:, rows] = own + a if shape == tables.LINEAR else own * _growth(shape, a)
        for k in self._spared:
            c, is_own = self._sparing(theta, k)[..., None], np.arange(len(self))[:, None] == k
            values = values * np.where(is_own, (1 + c) / (x[:, [k]] + c), 1)
        return values

    def gradient(self, theta: Theta, weights: Array) -> Array:
        """The derivative in θ of Σ weights · values at the runs, (B, columns of θ)."""
        result, weighed = np.zeros(theta.array.shape), weights * self(theta, self._runs)
        np.add.at(result.T, self._columns, (weighed.sum(axis=2) * self._powers).T)
        if self.has_terms:
            in_a = (weights * self._partials(theta, self._runs)[1])[:, self._owners]
            np.add.at(result.T, self._term_columns, (in_a * self._terms(self._runs)).sum(2).T)
        for k in self._spared:
            c, x = self._sparing(theta, k), self._x(self._runs)[k]
            in_log_c = weighed[:, k] * (c / (1 + c) - c / (x + c))
            result[:, self.records["sparing"][k]] += in_log_c.sum(axis=1)
        return result

    def slopes(self, theta: Theta, points: Points, weights: Array) -> Array:
        """The derivatives of Σ weights · values over the fields, for weights (B, F, c, m), in each
        row of the points' table: (d + 1, B, c, m). They are zero for labels."""
        result = np.zeros((len(points.table), len(weights), *weights.shape[2:]))
        in_x, in_a = (weights * each[:, :, None] for each in self._partials(theta, points))
        in_terms = in_a[:, self._owners] * theta.array[:, self._term_columns, None, None]
        for features, own in [(self._x, in_x), (self._terms, in_terms)]:
            for i in features.sources.difference(points.labels):
                result[i] += np.einsum("bfcm,fm->bcm", own, features.slope(points, i))
        return result

    def _sums(self, theta: Theta, points: Points) -> Iterator[tuple[int, Index, Array]]:
        """Each shape, the fields with terms that have it, and their sums a, (B, fields, m)."""
        coefficients = theta.array.take(self._term_columns, axis=1)[:, None]
        for shape, rows, is_owner, headroom in self._by_shape:
            a = (own := coefficients * is_owner) @ self._terms(points)
            if headroom < np.inf and points is not self._runs:
                a = np.minimum(a, (own @ self._terms(self._runs)).max(2, keepdims=True) + headroom)
            yield shape, rows, np.minimum(a, tables.LARGEST_WARP) if shape == tables.WARPED else a

    @cached_property
    def _by_shape(self) -> list[tuple[int, Index, Mask, float]]:
        groups = defaultdict[tuple[int, float], list[int]](list)
        for k in np.unique(self._owners):
            groups[self.fields[k].shape, self.fields[k].headroom].append(k)
        return [
            (shape, np.array(rows), np.equal.outer(rows, self._owners), headroom)
            for (shape, headroom), rows in groups.items()
        ]

    def _partials(self, theta: Theta, points: Points) -> tuple[Array, Array]:
        """The values' derivatives in x (but for any sparing) and in a, each (B, F, m or 1)."""
        scales = self.scales(theta)[..., None]
        if not self.has_terms:
            return scales, scales
        values, straight = self(theta, points), scales * self._x(points)
        in_x, in_a = scales * np.ones((2, *values.shape))
        for shape, rows, a in self._sums(theta, points):
            if shape != tables.LINEAR:
                in_x[:, rows] *= _growth(shape, a)
                in_a[:, rows] = values[:, rows]
            if shape == tables.WARPED:
                is_small, own = np.abs(a) < tables.SMALL_WARP, straight[:, rows]
                slope = in_a[:, rows] + (own - in_a[:, rows]) / np.where(is_small, 1, a)
                in_a[:, rows] = np.where(is_small, own / 2, slope)
        return in_x, in_a

    def _sparing(self, theta: Theta, k: int) -> Array:
        """Field k's c, (B, 1)."""
        return np.exp(theta.array[:, self.records["sparing"][k], None])


def _growth(shape: int, a: Array) -> Array:
    """The factor on x: eᵃ, or (eᵃ − 1) / a, for which SciPy's `exprel` is several times slower."""
    if shape == tables.EXPONENTIAL:
        return np.exp(a)
    return np.divide(np.expm1(a), a, out=np.ones_like(a), where=a != 0)
