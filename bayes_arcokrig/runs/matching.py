"""Which runs are the same run: within a level, between levels, and at prediction."""

from decimal import Decimal

import numpy as np
from scipy.spatial import KDTree

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Array, Index, Mask
from bayes_arcokrig.runs.arrays import span

# Six significant digits are off by up to 5e-6 of the value, and float32 by far less.
ROUNDING = 1e-5
# The cap protects an input such as 1e6 + [0, 1], whose runs all agree to six digits.
SHARE_OF_SPREAD = 1e-3
# A positive input is at the low end of its decades if its span is this multiple of its value.
_DECADES = 1000
# Outputs that differ by less than this share of their spread agree, as far as any fit can tell.
_NEGLIGIBLE = 1e-6
_FEW_ROWS = 16  # no more are as quickly looked up one by one


class RowLookup:
    """The rows of a table, by their values."""

    def __init__(self, table: Array) -> None:
        # Adding zero turns −0.0 into 0.0.
        self._where = {row.tobytes(): k for k, row in enumerate(table + 0.0)}
        self._firsts = np.r_[np.unique(table[:, :1]), np.inf]

    def __call__(self, rows: Array) -> Index:
        """For each row, the index of an identical row of the table, or −1."""
        if len(rows) <= _FEW_ROWS or not rows.size:
            return self._one_by_one(rows)
        # Most of many new points differ in the first input.
        found, firsts = np.full(len(rows), -1, dtype=np.intp), rows[:, 0]
        likely = self._firsts.take(self._firsts.searchsorted(firsts), mode="clip") == firsts
        found[likely] = self._one_by_one(rows[likely])
        return found

    def _one_by_one(self, rows: Array) -> Index:
        return np.array([self._where.get(row.tobytes(), -1) for row in rows + 0.0], dtype=np.intp)


def find(rows: Array, table: Array) -> Index:
    return RowLookup(table)(rows)


def is_among(rows: Array, table: Array) -> Mask:
    """Whether each row is one of the table's, or a rounded copy of one."""
    if not len(table) or not len(rows):
        return np.zeros(len(rows), dtype=bool)
    return find(snap(rows, table), table) >= 0


def snap(upper: Array, lower: Array) -> Array:
    """`upper`, with each row that is a rounded copy of a row of `lower` replaced by that row.

    A match must be one to one, so two distinct runs never become one. Nor do two at the low end of
    a positive input that spans decades, however little of its span lies between them.
    """
    lower = np.unique(lower, axis=0)
    distinct, back = np.unique(upper, axis=0, return_inverse=True)
    spread = np.ptp(np.vstack([lower, distinct]), axis=0)
    tolerance = _tolerance(lower, spread)
    tree = KDTree((lower - lower[0]) / tolerance)
    scaled = (distinct - lower[0]) / tolerance
    distance, nearest = tree.query(scaled, k=2, p=np.inf, distance_upper_bound=2)
    close, partner = distance[:, 0] <= 1, nearest[:, 0] % len(lower)  # past the end if none is near
    claims = np.bincount(partner[close], minlength=len(lower))
    matched = close & (distance[:, 1] > 1) & (claims[partner] == 1)
    # A gap that could matter must look like rounding, and not like two runs that lie close.
    over_decades = lower.min(axis=0) > 0
    size = np.where(over_decades, np.minimum(spread, _DECADES * lower[partner]), spread)
    wide = matched[:, None] & (np.abs(distinct - lower[partner]) > ROUNDING * size)
    for row, column in np.argwhere(wide):
        a, b = distinct[row, column], lower[partner[row], column]
        matched[row] &= _rounds_to(a, b) or _rounds_to(b, a)
    return np.where(matched[:, None], lower[partner], distinct)[back.ravel()]


def unrounded(x: Array, y: Array) -> tuple[Array, Array]:
    """Runs (n, d) and (n, p), with each rounded copy of a run given that run's digits.

    A run is a copy of another if their inputs and all the outputs that both have agree to within
    rounding. The one that was written with the most digits is the original. Runs at the very same
    input may agree in only some outputs, which then become equal.
    """
    same_x, same_y = x.copy(), y.copy()
    x_spread, y_spread, y_size = np.ptp(x, axis=0), span(y), np.nanmax(np.abs(y), axis=0)
    scaled = (x - x[0]) / _tolerance(x, x_spread)
    tree = KDTree(scaled)
    second_nearest = tree.query(scaled, k=2, p=np.inf, distance_upper_bound=2)[0][:, 1]
    crowded = np.flatnonzero(second_nearest <= 1).tolist()
    rows = {k: [*x[k].tolist(), *np.nan_to_num(y[k]).tolist()] for k in crowded}
    waiting = set(rows)
    for k in sorted(rows, key=lambda k: (-_digits(rows[k]), rows[k])):
        if k not in waiting:
            continue
        waiting.remove(k)
        for j in waiting.intersection(tree.query_ball_point(scaled[k], 1, p=np.inf)):
            if not all(map(_same_input, x[k], x[j], x_spread)):
                continue
            both = np.flatnonzero(~np.isnan(y[k] + y[j]))
            agreed = [i for i in both if _same_output(y[k, i], y[j, i], y_spread[i], y_size[i])]
            if len(agreed) == len(both):
                same_x[j] = x[k]
            if (same_x[j] == x[k]).all():
                same_y[j, agreed] = same_y[k, agreed]
            if len(agreed) == y.shape[1]:
                waiting.remove(j)
    return same_x, same_y


def _digits(values: list[float]) -> int:
    """A copy in single precision has few digits, however many it prints with in double."""
    with np.errstate(over="ignore"):
        return sum(len(str(np.float32(v) if float(np.float32(v)) == v else v)) for v in values)


def _tolerance(x: Array, spread: Array) -> Array:
    """How far rounding could have moved each input."""
    tolerance = np.minimum(ROUNDING * np.abs(x).max(axis=0), SHARE_OF_SPREAD * spread)
    return np.where(spread > 0, np.maximum(tolerance, 1e-15 * spread), 1.0)


def _same_input(a: float, b: float, spread: float) -> bool:
    """Stricter than for outputs, so that the runs of a finite difference stay apart."""
    if abs(a - b) <= ARITHMETIC_ERROR * max(abs(a), spread):
        return True
    return abs(a - b) <= _last_digit(a, b) / 2 or _rounds_to(a, b) or _rounds_to(b, a)


def _same_output(a: float, b: float, spread: float, size: float) -> bool:
    """An offset must not make real noise pass for rounding, so no share of `a` itself counts."""
    gap = abs(a - b) - ARITHMETIC_ERROR * size
    if gap <= _NEGLIGIBLE * spread:
        return True
    is_rounding = gap <= _last_digit(a, b) or _rounds_to(a, b) or _rounds_to(b, a)
    return is_rounding and gap <= SHARE_OF_SPREAD * spread


def _last_digit(a: float, b: float) -> float:
    """The value of the last written digit of the one that has fewer."""
    return max(10.0 ** int(Decimal(repr(float(v))).as_tuple().exponent) for v in (a, b))


def _rounds_to(value: float, short: float) -> bool:
    """Whether `short` is `value` in single precision, or written with six or more digits."""
    with np.errstate(over="ignore"):
        single = float(np.float32(value))
    texts = (f"{each:.{digits}g}" for each in (value, single) for digits in range(6, 17))
    return short == single or short in map(float, texts)
