"""A rough evidence for any set of columns in a level's mean, at the cost of least squares.

One batch of covariances whitens all the columns, and each set takes the best of the batch.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import product
from math import comb, log

import numpy as np
from scipy.special import gammaln

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Array
from bayes_arcokrig._support.picks import evenly, fixed_subset
from bayes_arcokrig.algebra.cholesky import whiten
from bayes_arcokrig.algebra.least_squares import least_squares
from bayes_arcokrig.covariance.base import RANGES
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.nugget import Nugget
from bayes_arcokrig.covariance.parts import stationary
from bayes_arcokrig.default.grouping import FEW_OUTPUTS
from bayes_arcokrig.default.judge import SLIGHT_NATS
from bayes_arcokrig.fitting.groups import ScreenedLevel
from bayes_arcokrig.fitting.pilot_fit import QUICK_RUNS
from bayes_arcokrig.sampling.guess import likeliest

# The batch has the ranges at the mode, or equal ones, times e to each of the first, and each of the
# second for log η. Better columns leave a smoother rest, so most ranges are longer.
_GRID = (-0.7, 0, 1, 2, 3.5), (-20, -9, -3)
_LEAST_DOF = 4  # columns beyond the first must leave this many degrees of freedom

Names = Sequence[Hashable]


def log_column_prior(spread: Array) -> Array:
    """The log prior density of the coefficient of a column of length one. It is normal, and large
    enough to explain all of a residual whose length is `spread`, (p,)."""
    return -np.log(np.sqrt(2 * np.pi) * spread, where=spread > 0, out=np.zeros_like(spread))


class ColumnEvidence:
    """For a level's trend and some further columns. Those are added under any names, with their
    values (p, n) at `x`, the inputs of some `rows` of the runs."""

    def __init__(self, screened: ScreenedLevel) -> None:
        model, guesses = screened.model, screened.guesses
        self.rows = fixed_subset(np.arange(model.runs), QUICK_RUNS // 2)
        self.x, self._trend = model.level.x[self.rows], model.regression.trend[:, self.rows]
        self.most_columns = max(len(self.x) - len(self._trend) - _LEAST_DOF, 1)
        live = np.flatnonzero(model.powers)
        self._outputs = live[evenly(min(len(live), FEW_OUTPUTS), len(live))]
        self._power = model.powers.sum()
        self._spread = model.regression.spread[self._outputs] * np.sqrt(len(self.x) / model.runs)

        k, mode = likeliest(guesses[: len(guesses) - len(model.extensions)])
        plain = model.candidates[k]
        design = replace(model.design, stated=None, sparing=None).of_runs(self.rows)
        own = Candidate(stationary(design, plain.covariance.kernel, Nugget(noisy=True)))
        shapes = plain.unpack(np.array([mode]))[RANGES][0], -np.log(design.geometry.extent)
        theta = own.unpack(np.array([[*(xi - a), eta] for xi, a, eta in product(shapes, *_GRID)]))
        self._packed = own.covariance.matrix(theta)
        half_log_det, self._white_trend = self._whiten(self._trend)
        self._of_theta = own.log_prior(theta) - self._power * half_log_det

        self._columns: dict[Hashable, Array] = {}
        self._white: dict[Hashable, Array] = {}
        self._found: dict[frozenset[Hashable], Array] = {}
        self.add(["y"], [model.level.y[self.rows].T])

    def add(self, names: Iterable[Hashable], values: Sequence[Array] | Array) -> None:
        names, own = list(names), np.array(values)
        rounding = ARITHMETIC_ERROR * np.linalg.norm(own, axis=2, keepdims=True)
        own -= own @ np.linalg.pinv(self._trend) @ self._trend
        own *= np.linalg.norm(own, axis=2, keepdims=True) > rounding
        counted = own[:, self._outputs]
        white = self._whiten(counted.reshape(-1, len(self.x)))[1].reshape(-1, *counted.shape)
        self._columns.update(zip(names, own, strict=True))
        self._white.update(zip(names, white.swapaxes(0, 1), strict=True))

    def __call__(self, names: Names) -> float:
        """The log evidence, up to a constant."""
        return float(self._by_theta(names).max())

    def additions(self, names: Names, pool: Sequence[Hashable]) -> list[int]:
        """The positions in the `pool` of the columns that are worth adding, by forward selection.

        Any number of them is as likely as any other, and so is any set of that number. One may gain
        nothing until the next is in, so the search goes a step past its best.
        """
        left = [k for k, each in enumerate(pool) if each not in names]
        count, path, best, most = len(left), list[int](), 0, self(names) + SLIGHT_NATS
        while left and len(names) + len(path) < self.most_columns and len(path) <= best + 1:
            found = [self([*names, *(pool[j] for j in (*path, k))]) for k in left]
            path.append(left.pop(int(np.argmax(found))))
            if (own := max(found) - log(comb(count, len(path)))) > most:
                best, most = len(path), own
        return path[:best]

    def effects(self, names: Names) -> tuple[Array, Array]:
        """The columns' coefficients at their best θ, and their lengths: each (p, names)."""
        columns = np.stack([self._columns[each] for each in (*names, "y")], axis=1)
        b, h = self._by_theta(names).argmax(), len(self._trend)
        white = whiten(self._packed[[b]], columns.reshape(1, -1, len(self.x)))[1]
        trend = np.broadcast_to(self._white_trend[b], (len(columns), h, len(self.x)))
        gls = least_squares(np.hstack([trend, white.reshape(columns.shape)]))
        coefficients = np.linalg.solve(gls.triangle, gls.projection[..., None])[:, h:, 0]
        return coefficients, np.linalg.norm(columns[:, :-1], axis=2)

    def _by_theta(self, names: Names) -> Array:
        if (key := frozenset(names)) not in self._found:
            every, h = (*names, "y"), len(self._trend)
            white = np.empty((len(self._packed), len(self._outputs), h + len(every), len(self.x)))
            white[:, :, :h] = self._white_trend[:, None]
            white[:, :, h:] = np.stack([self._white[each] for each in every], axis=2)
            plain = np.stack([self._columns[each][self._outputs] for each in every], axis=1)
            gls, ols, dof = least_squares(white), least_squares(plain), len(self.x) - h - len(names)
            s2 = np.maximum(gls.s2, (ARITHMETIC_ERROR * self._spread) ** 2)  # two exact fits tie
            each = gammaln(dof / 2) - dof / 2 * np.log(np.pi * s2) - gls.half_log_det
            each += ols.half_log_det + len(names) * log_column_prior(self._spread)
            self._found[key] = np.fmax(self._power * each.mean(axis=1) + self._of_theta, -np.inf)
        return self._found[key]

    def _whiten(self, rows: Array) -> tuple[Array, Array]:
        return whiten(self._packed, np.broadcast_to(rows, (len(self._packed), *rows.shape)))
