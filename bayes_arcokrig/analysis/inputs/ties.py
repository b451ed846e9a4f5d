"""Linear equations that the inputs of all runs satisfy, as the shares of a mixture do."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayes_arcokrig._support.arrays import SOLVER_ERROR, Array, Index, Mask

# Runs may miss a tie by this share of an input's sd, as shares that are rounded to 1% do.
_LOOSEST = 0.04
# They may miss a plain sum by this share, since narrow or many shares lose more to rounding.
_LOOSEST_SUM = 0.15
_FALSE_ALARMS = 1e-6  # about the chance that a few runs keep a tie by accident
_NEWTON_STEPS = 30


@dataclass(frozen=True, eq=False)
class LinearTies:
    """k equations weights · x = totals in d inputs, each to within its `slack`."""

    weights: Array  # (k, d), which are zero for the inputs that a tie leaves out
    totals: Array  # (k,)
    slack: Array  # (k,): the largest miss of any run
    sd: Array  # (d,): of the runs, which is the unit of distance

    @classmethod
    def of(cls, runs: Array, numeric: Index) -> "LinearTies | None":
        """The ties among the `numeric` inputs of some runs (n, d), if there are any."""
        loose = cls._within(runs, numeric, _LOOSEST_SUM)
        if loose is None or all(len(np.unique(row[row != 0])) == 1 for row in loose.weights):
            return loose
        return cls._within(runs, numeric, _LOOSEST)

    @classmethod
    def _within(cls, runs: Array, numeric: Index, loosest: float) -> "LinearTies | None":
        runs = runs[np.unique(runs[:, numeric], axis=0, return_index=True)[1]]
        if len(numeric) < 2 or (spare := len(runs) - len(numeric)) < 1:
            return None
        centre, sd = runs.mean(axis=0), np.ones(runs.shape[1])
        sd[numeric] = runs[:, numeric].std(axis=0)
        _, lengths, axes = np.linalg.svd(((runs - centre) / sd)[:, numeric], full_matrices=False)
        misses = lengths / np.sqrt(spare)
        if not (is_tie := misses < min(loosest, _FALSE_ALARMS ** (1 / spare))).any():
            return None
        # Reduced row echelon form, so that each tie has only the inputs that it needs.
        pivots = linalg.qr(null := axes[is_tie], pivoting=True)[2][: len(null)]
        reduced = np.linalg.solve(null[:, pivots], null)
        weights = np.zeros((len(null), len(sd)))
        weights[:, numeric] = reduced * (np.abs(reduced) > 2 * misses[is_tie].max() + SOLVER_ERROR)
        weights /= sd
        # Rounding blurs the weights. Where a plain sum fits about as well, that is the tie.
        plain = np.sign(weights) * np.abs(weights).max(axis=1, keepdims=True)
        fits = (runs @ plain.T).std(axis=0) < 2 * (runs @ weights.T).std(axis=0)
        weights[fits] = plain[fits]
        totals = np.median(sums := runs @ weights.T, axis=0)
        return cls(weights, totals, np.abs(sums - totals).max(axis=0), sd)

    @property
    def inputs(self) -> Index:
        return np.flatnonzero(self.weights.any(axis=0))

    def misses(self, x: Array) -> Array:
        """(m, k)."""
        return np.asarray(x @ self.weights.T - self.totals)

    def hold(self, x: Array) -> Mask:
        return np.asarray((np.abs(self.misses(x)) <= self.slack + 10 * SOLVER_ERROR).all(axis=1))

    def hold_as_well(self, x: Array, others: Array) -> Mask:
        """Whether each point misses the ties by no more than its counterpart does."""
        excess = np.abs(self.misses(x)) - np.abs(self.misses(others))
        return np.asarray((excess < SOLVER_ERROR).all(axis=1))

    def nearest(self, x: Array, low: Array, high: Array) -> Array:
        """The projection of points (m, d) on the ties, within bounds that may differ by point.

        It is clip(x − sd² Wᵀλ), where Newton's method with an exact line search finds the
        Lagrange multipliers λ. One tie takes one step. Where the bounds leave no solution, the
        result lies within them and misses the ties.
        """
        normals = self.weights * self.sd**2
        for _ in range(_NEWTON_STEPS if len(normals) > 1 else 1):
            misses = self.misses(x.clip(low, high))
            if np.abs(misses).max(initial=0) < SOLVER_ERROR / 100:
                break
            is_free = (low < x) & (x < high)
            hessian = (normals * is_free[:, None]) @ self.weights.T + 1e-6 * np.eye(len(normals))
            step = np.linalg.solve(hessian, misses[..., None])[..., 0]
            x = self._line_search(x, step, low, high)
        return x.clip(low, high)

    def _line_search(self, x: Array, step: Array, low: Array, high: Array) -> Array:
        """Move λ along `step` until the misses are orthogonal to it. Their product with it falls
        linearly between the knots, at which some input reaches a bound."""
        direction = step @ self.weights * self.sd**2
        rate = np.where(direction == 0, np.inf, direction)
        knots = np.sort(np.hstack([(x - low) / rate, (x - high) / rate, 0 * x[:, :1]]).clip(0))
        trials = (x - knots.T[..., None] * direction).clip(low, high)
        slopes = np.vecdot(self.misses(trials), step).T  # (m, knots)
        # Each stretch between knots counts by the share of it over which the slope is positive.
        falls = -np.diff(slopes)
        shares = np.divide(slopes[:, :-1], falls, out=1.0 * (slopes[:, 1:] > 0), where=falls > 0)
        return np.asarray(x - np.vecdot(shares.clip(0, 1), np.diff(knots))[:, None] * direction)
