"""One level's prediction of its own runs when they are left out, in closed form given φ.

Leaving out the rows G is the same as giving each its own column E in X. With α their
coefficients, run j is predicted by

    yⱼ − αⱼ + γ(x) (w − wⱼ),   α̂ = Q_GG⁻¹ (Qy)_G,   Cov α = σ² Q_GG⁻¹,

where w is the level below, now unknown, and wⱼ the value that it had. One factorisation of R
serves every G.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._types import EPS, Array, Index
from bayes_arcokrig.analysis.importance import Pool
from bayes_arcokrig.anchors import Anchors
from bayes_arcokrig.gls import Gls, jitter, least_squares, solve_rows
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.predictive.factors import factorise
from bayes_arcokrig.predictive.layers import Layer
from bayes_arcokrig.priors import JointlyRobust

_BLOCK = 1_000_000  # doubles in one work array


@dataclass(frozen=True, eq=False)
class Deletion:
    """A level without the runs at one input, for each draw of its pool."""

    pool: Pool
    rows: Index
    w: Array  # the level below at this input, (p,)
    numbers: Array  # location, slope, c₀, c₁ and c₂ around w, (5, K, p)
    log_weights: Array  # the posterior without the runs, over that with them, (K,)
    probed: Array | None  # the log posterior without the runs at the pool's probes

    def layer(self, below: Layer | None) -> tuple[Layer, float]:
        """The reweighted prediction on top of that of the level below, and its Pareto k."""
        model, (location, slope, c0, c1, c2) = self.pool.model, self.numbers
        shift = below.mean[:, 0] - self.w if below else 0.0
        location = location + slope * shift
        c0, c1 = np.maximum((c2 * shift + c1) * shift + c0, 0), c1 + 2 * c2 * shift
        picks, k = self.pool.resample(self.log_weights, location[:, 0], self.probed)
        numbers = np.array([location, slope, c0, c1, c2])[:, picks, :, None]
        return Layer(numbers[0], model.dof - len(self.rows), numbers[1:]), k


def identified(model: LevelModel, rows: Index) -> bool:
    """Whether the other runs still determine the trend and the scale."""
    regression = model.regression
    trend = np.broadcast_to(regression.trend, (len(regression.own), *regression.trend.shape))
    basis = np.concatenate([trend, regression.own[:, :-1]], axis=1)[..., rows]
    return bool(np.linalg.eigvalsh(basis.mT @ basis).max() < 1 - 1e-9)


def deletions(pool: Pool, groups: Sequence[Index], w: Array, spreads: Array) -> list[Deletion]:
    """Leave out each group of rows in turn. `w`, (n, p), is the level below at the runs, and
    `spreads` are the inputs' without each group."""
    sizes, found = np.array([len(rows) for rows in groups]), {}
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size).tolist()
        rows = np.array([groups[i] for i in members])
        numbers, log_weights = _all_draws(pool, rows, spreads[members])
        probed = [None] * len(rows)
        if pool.probes and not pool.model.exact:
            probed = list(
                _all_draws(pool.probes[0], rows, spreads[members])[1].T + pool.probes[0].log_density
            )
        for j, i in enumerate(members):
            parts = numbers[..., j], log_weights[:, j], probed[j]
            found[i] = Deletion(pool, rows[j], w[rows[j, 0]], *parts)
    return [found[i] for i in range(len(groups))]


def _all_draws(pool: Pool, groups: Index, spreads: Array) -> tuple[Array, Array]:
    """For m groups of r rows: the five numbers, (5, K, p, m), and the log weights, (K, m)."""
    model, regression, n = pool.model, pool.model.regression, pool.model.pairs.n
    neighbours, weights = np.zeros(len(groups), dtype=int), np.zeros(len(groups))
    for i, [row] in enumerate([] if model.options.noisy else groups):
        z = model.level.x[:, model.inputs.active] / spreads[i]
        [nearest], [weights[i]] = Anchors(np.delete(z, row, axis=0)).nearest(z[row, None])
        neighbours[i] = nearest + (nearest >= row)
    joined = np.flatnonzero(weights)
    rows = np.vstack([regression.rows, np.eye(n)[np.r_[groups.ravel(), neighbours[joined]]]])
    step = max(1, _BLOCK // (n * max(n, 2 * groups.size * len(regression.own))))
    parts = []
    for k, candidate in enumerate(model.options.candidates):
        theta = pool.theta[pool.candidate == k]
        for start in range(0, len(theta), step):
            factors = factorise(model, candidate, theta[start : start + step])
            white = np.array([solve_rows(upper.T, rows) for upper in factors.upper])
            own, indicators, near = np.split(
                white, len(regression.rows) + np.array([0, groups.size]), axis=1
            )
            numbers, log_ratio, rest = _delete(model, regression.fit(own), indicators, groups)
            # A neighbour's jump is its nugget times its kriging weight.
            jumps = np.vecdot(rest[:, :, joined], near[:, None]) * regression.spread[:, None]
            jumps *= (factors.nugget + jitter(n))[:, None, None]
            numbers[0][..., joined] += weights[joined] * jumps
            parts.append((numbers, log_ratio))
    blocks, log_ratios = zip(*parts, strict=True)
    prior = np.column_stack([_prior_ratio(pool, rows) for rows in groups])
    # Where X fits y exactly, φ has no effect on the prediction.
    return np.concatenate(blocks, axis=1), (np.concatenate(log_ratios) + prior) * (not model.exact)


def _delete(model: LevelModel, gls: Gls, indicators: Array, groups: Index) -> tuple[Array, ...]:
    """`gls` is the fit to all runs, with leading axes (K, p), and `indicators` is L⁻¹E."""
    regression, (m, r), (count, p, q, n) = model.regression, groups.shape, gls.basis.shape
    spread, dof = regression.spread[:, None], model.dof - r
    overlap = indicators[:, None] @ gls.basis.mT
    columns = np.empty((count, p, m, r + 1, n))
    columns[..., :r, :] = (indicators[:, None] - overlap @ gls.basis).reshape(count, p, m, r, n)
    columns[..., r, :] = gls.residual[:, :, None]
    rest = least_squares(columns)  # Q_GG = triangleᵀ triangle
    root = np.linalg.inv(rest.triangle)  # (K, p, m, r, r)

    # γ(x) is gᵀc in the reduced coefficients, whose error has a part u of its own and a part v
    # that it shares with α.
    scale = model.scale_terms(model.level.x[groups[:, 0]])
    g = scale @ regression.unmix[:, len(regression.trend) :]  # (p, m, q)
    u = g @ np.linalg.inv(gls.triangle)
    v = (np.vecdot(overlap.reshape(count, p, m, r, q), u[..., None, :])[..., None] * root).sum(-2)
    first = root[..., 0, :]

    slope = (model.options.gamma or 0.0) + np.vecdot(g, regression.centre[:, None])
    slope = slope + spread * (
        np.vecdot(u, gls.projection[:, :, None]) - np.vecdot(v, rest.projection)
    )
    location = model.level.y[groups[:, 0]].T - spread * np.vecdot(first, rest.projection)
    c = [np.vecdot(first, first), 2 * np.vecdot(first, v), np.vecdot(v, v) + np.vecdot(u, u)]
    numbers = np.array([location, slope, *(spread**2 * rest.s2 / dof * np.array(c))])

    # The floor is for runs that X fits exactly, with or without the group.
    before, after = (np.log(np.maximum(s2, EPS**2)) for s2 in (gls.s2[..., None], rest.s2))
    log_ratio = (model.dof * before - dof * after) / 2 - rest.half_log_det
    return numbers, model.powers @ log_ratio, rest.residual


def _prior_ratio(pool: Pool, rows: Index) -> Array:
    """The jointly robust prior moves with the number of runs and their box. Others are held."""
    model, result = pool.model, np.zeros(len(pool.theta))
    if isinstance(model.prior, JointlyRobust):
        z = np.delete(model.pairs.z, rows, axis=0)
        extent = np.ptp(z, axis=0)
        geometry = replace(model.geometry, runs=len(z), extent=np.where(extent > 0, extent, 1.0))
        for k, candidate in enumerate(model.options.candidates):
            theta = pool.theta[pool.candidate == k, : len(extent) + candidate.nugget]
            after, before = (model.prior._log_density(theta, g) for g in (geometry, model.geometry))
            result[pool.candidate == k] = after - before
    return result
