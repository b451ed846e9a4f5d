"""Pareto fronts of scores (m, aims), where higher is better. With one aim, a front is one point."""

from copy import copy

import moocore
import numpy as np

from bayes_arcokrig._support.arrays import Array, Index

# A design that gains less than this share of the front's range in one aim, for all of it in
# another, counts as beaten. Otherwise the emulator's rounding would keep useless ends on a front.
_LEAST_TRADE = 0.002
_SHEAR = 0.3  # gives a slope to the flat parts of a front, where hypervolume would leave gaps
MARGIN = 0.1  # a hypervolume is measured from this share of the front's range beyond its worst


def leaders(heights: Array) -> Index:
    """The rows that no other beats on every aim, without repeats."""
    return _unbeaten(_traded(heights))


def ranked(heights: Array, count: int) -> Index:
    """The best `count` rows. The best in each aim come first, and then always the row that leads
    all those before it by most in some aim. So any first few are spread along the front."""
    if heights.shape[1] == 1 or not len(heights):
        return np.argsort(-heights[:, 0], kind="stable")[:count]
    scores, leads, order = _traded(heights).T, np.full(len(heights), np.inf), []
    ends = list(dict.fromkeys(scores.argmax(axis=1).tolist()))
    for step in range(min(count, len(heights))):
        order.append(k := ends[step] if step < len(ends) else int(leads.argmax()))
        leads = np.minimum(leads, (scores - scores[:, [k]]).max(axis=0))
        leads[k] = -np.inf
    return np.array(order, dtype=np.intp)


def thinned(heights: Array, size: int) -> Index:
    """At most `size` of the `leaders`, with the best first aim first. The best in each aim stay,
    and of the others, whichever adds least to the hypervolume goes."""
    rows = leaders(heights)
    rows = rows[ranked(heights[rows], 4 * size)]
    while len(rows) > size:
        losses = _scaled(-heights[rows], -heights[rows])
        sheared = losses - _SHEAR * losses.mean(axis=1, keepdims=True)
        gains = moocore.hv_contributions(sheared, sheared.max(axis=0) + MARGIN)
        gains[losses.argmin(axis=0)] = np.inf
        rows = np.delete(rows, np.argsort(gains)[: 1 + (len(rows) - size) // 32])
    return rows[np.argsort(-heights[rows, 0], kind="stable")]


class OpenRegion:
    """The scores above a reference point that no design beats yet, as disjoint boxes. Their
    corners are (boxes, aims)."""

    def __init__(self, reference: Array) -> None:
        self.lower, self.upper = reference[None], np.full((1, len(reference)), np.inf)

    def without(self, designs: Array) -> "OpenRegion":
        """What some more designs leave of it. A box that one cuts leaves a piece for each aim."""
        found, designs = copy(self), designs[_unbeaten(designs)]
        designs = designs[ranked(designs, 80)]  # more add little but boxes
        for point in designs[np.argsort(-designs[:, 0])]:
            is_cut = (found.lower < point).all(axis=1)
            low, high = found.lower[is_cut], found.upper[is_cut]
            pieces = [(found.lower[~is_cut], found.upper[~is_cut])]
            for value, own in zip(point, np.eye(len(point), dtype=bool), strict=True):
                beyond = high[:, own.argmax()] > value
                pieces.append((np.where(own, value, low[beyond]), high[beyond]))
                high = np.where(own, np.minimum(high, value), high)
            found.lower, found.upper = map(np.vstack, zip(*pieces, strict=True))
        return found

    def leads(self, heights: Array) -> Array:
        """How far scores (aims, m) lie inside it along each aim, or outside if that is negative."""
        gaps = heights[:, None] - self.lower.T[..., None]
        others_reach = (gaps < 0).sum(axis=0) == (gaps < 0)
        return np.where(others_reach, gaps, -np.inf).max(axis=1)


def _unbeaten(heights: Array) -> Index:
    if heights.shape[1] == 1 or len(heights) < 2:
        return np.argsort(-heights[:, 0], kind="stable")[:1]
    return np.flatnonzero(moocore.is_nondominated(heights, maximise=True))


def _traded(heights: Array) -> Array:
    scores = _scaled(heights, heights[_unbeaten(heights)])
    return np.asarray(scores + _LEAST_TRADE * scores.sum(axis=1, keepdims=True))


def _scaled(values: Array, front: Array) -> Array:
    ranges = np.ptp(front, axis=0)
    return np.asarray((values - front.min(axis=0)) / np.where(ranges > 0, ranges, 1))
