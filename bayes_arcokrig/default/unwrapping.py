"""The whole turns that make an angle's runs smooth across the inputs and the levels.

For a given kernel that is integer least squares, which a beam search solves one run at a time. The
likeliest kernel's answer is kept. All values here are in turns.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.fitting.rough_fit import RoughKriging, RoughLevel
from bayes_arcokrig.runs.levels import Runs

MOST_TURNS = 2  # a level that spans more is not wrapped, and stays as it is
_MOST_RUNS = 400  # of a level that are searched; the others take the turn nearest their prediction
_BEAM = 64  # the partial answers that are kept


def unwrapped(runs: Runs, outputs: Sequence[int], period: float) -> dict[int, RoughLevel]:
    """Each output's top level. Several `outputs` are the points of a curve, in order."""
    found, krigings = dict[int, RoughLevel](), dict[bytes, RoughKriging]()
    for level in runs.levels:
        y, previous = level.y[:, outputs] / period, None
        is_wrapped = np.nanmax(y) - np.nanmin(y) <= MOST_TURNS
        for j, values in zip(outputs, y.T, strict=True):
            own = RoughLevel(level, runs.inputs, values, found.get(j), _MOST_RUNS, krigings)
            found[j] = _smoothest(own, previous) if is_wrapped else own
            previous = found[j].values
    return found


def _smoothest(given: RoughLevel, previous: Array | None) -> RoughLevel:
    """A level unwrapped, beside the `previous` point of its curve or else the level below."""
    y, rows, x = given.values, given.rows, given.level.x
    # What is searched is the angle itself, and its difference from anything that it may follow.
    guides = [np.zeros(len(rows))]
    if previous is not None:
        values = y + np.round(previous - y)
        if (np.abs(values - previous)[~np.isnan(y)] < 1 / 4).all():
            return replace(given, values=values)
        guides.append(np.nan_to_num(previous[rows]))
    if given.below:
        below = given.below.at(x[rows])[:, 0]
        guides += [-below, below]
    trials = np.vstack([_beam_search(given.kriging, y[rows] - each) for each in guides])
    trials = np.unique(trials - trials[:, :1], axis=0)
    turns = max(trials, key=lambda k: given.kriging.fit(y[rows] + k, given.terms).log_evidence)
    turns -= np.round(np.median(turns if len(guides) == 1 else y[rows] + turns - guides[-1]))
    searched = np.full(len(y), np.nan)
    searched[rows] = y[rows] + turns
    expected = np.where(np.isnan(searched), replace(given, values=searched).at(x)[:, 0], searched)
    return replace(given, values=y + np.round(expected - y))


def _beam_search(kriging: RoughKriging, y: Array) -> Array:
    """For each kernel, the integers k that minimise (y + k)ᵀ R⁻¹ (y + k) about a constant, (K, n).

    With R = L Lᵀ, that is the sum of the squared innovations L⁻¹(y + k), and each of those depends
    only on the runs before it.
    """
    order = _nearest_first(kriging.z)
    matrices = (kriging.factors @ kriging.factors.mT)[:, order][:, :, order]
    # Adding a large number to all of R leaves the constant free.
    factors, y = np.linalg.cholesky(matrices + 100), y[order] - y[order[0]]
    kernels = np.arange(len(factors))[:, None]
    innovations, misfits = np.zeros((len(factors), 1, len(y))), np.zeros((len(factors), 1))
    for i in range(1, len(y)):
        gaps = (innovations[..., :i] @ factors[:, i, :i, None])[..., 0] - y[i]
        # Each partial answer goes on with the two turns that lie to either side of its prediction.
        new = np.hstack([np.floor(gaps) + side - gaps for side in (0, 1)]) / factors[:, i, [i]]
        misfits = np.tile(misfits, 2) + new**2
        best = misfits.argsort(axis=1)[:, :_BEAM]
        innovations, misfits = innovations[kernels, best % gaps.shape[1]], misfits[kernels, best]
        innovations[..., i] = new[kernels, best]
    return np.round((factors @ innovations[:, 0, :, None])[..., 0] - y)[:, order.argsort()]


def _nearest_first(z: Array) -> Index:
    """From the middle outward, each run the nearest to any before it, as in Prim's algorithm."""
    distances = cdist(z, z)
    order, gaps = [int(distances.sum(axis=0).argmin())], np.full(len(z), np.inf)
    while len(order) < len(z):
        gaps = np.minimum(gaps, distances[order[-1]])
        gaps[order] = np.inf
        order.append(int(gaps.argmin()))
    return np.array(order)
