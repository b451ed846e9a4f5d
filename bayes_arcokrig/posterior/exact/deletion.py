"""One level's prediction of its own runs when they are left out, in closed form given θ.

Leaving out the rows G is the same as giving each its own column E in X. With α their
coefficients, run j is predicted by

    yⱼ − αⱼ + γ(x) (w − wⱼ),   α̂ = Q_GG⁻¹ (Qy)_G,   Cov α = σ² Q_GG⁻¹,

where w is the level below, now unknown, and wⱼ the value that it had. One factorisation of R
serves every G.
"""

import numpy as np

from bayes_arcokrig._support.arrays import EPS, Array, Index
from bayes_arcokrig.algebra.least_squares import Gls, least_squares
from bayes_arcokrig.posterior.exact.allowance import leave_one_out_scale2
from bayes_arcokrig.posterior.exact.factors import Factors
from bayes_arcokrig.posterior.exact.kriging import ExactKriging
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import LeftOut


def leave_each_out(factors: Factors) -> Array:
    """Each run's error and its scale, (2, K, p, n), from a solver that `cross_validates`.

    This is `leave_out` for single runs at a known level below, in a fraction of the work.
    """
    diagonal, spread = factors.q_diagonal(), factors.regression.spread[:, None]
    dof, scale2 = factors.solver.dof, factors.scale2[..., None]
    if factors.sampled.variance is None:
        scale2 = np.maximum(dof * scale2 - factors.weights**2 / diagonal, 0) / (dof - 1)
    return spread * np.array([factors.weights / diagonal, np.sqrt(scale2 / diagonal)])


def leave_out(factors: Factors, groups: Index, sites: Sites, neighbours: Index) -> LeftOut:
    solver, (m, r), (count, p, q, n) = factors.solver, groups.shape, factors.basis.shape
    spread = factors.regression.spread[:, None]
    indicators = _white_indicators(factors, groups.ravel())
    overlap = indicators[:, None] @ factors.basis.mT
    columns = np.empty((count, p, m, r + 1, n))
    columns[..., :r, :] = (indicators[:, None] - overlap @ factors.basis).reshape(count, p, m, r, n)
    columns[..., r, :] = factors.residual[:, :, None]
    rest = least_squares(columns)  # Q_GG = triangleᵀ triangle
    root = np.linalg.inv(rest.triangle)  # (K, p, m, r, r)

    # γ(x) is gᵀc in the reduced coefficients, whose error has a part u of its own and a part v
    # that it shares with α.
    g = sites.per_unit.mT  # (p, m, q)
    u = g[..., :q] @ factors.root
    v = (np.vecdot(overlap.reshape(count, p, m, r, q), u[..., None, :])[..., None] * root).sum(-2)
    first = root[..., 0, :]
    change = np.vecdot(g, factors.coefficients[:, :, None]) - np.vecdot(v, rest.projection)
    unexplained = np.zeros(1)
    if factors.candidate.reads_below:
        # The process's own slope in the level below is kriged from the other runs too.
        along = ExactKriging(factors, sites).along
        assert along
        white = factors.solve(along.with_runs.mT)[:, None]  # (K, 1, m, n)
        change += np.vecdot(white, rest.residual)
        u, v = u - white @ factors.basis.mT, v + np.vecdot(rest.basis, white[..., None, :])
        unexplained = np.maximum(along.pointwise()[1][:, None] - np.vecdot(white, white), 0)
    c = np.array([np.vecdot(first, first), 2 * np.vecdot(first, v), np.vecdot(v, v)])
    c[2] += np.vecdot(u, u) + unexplained
    scale2, gain = _variance_and_gain(factors, rest)
    if (stated := factors.covariance.design.stated) is not None:
        assert factors.sampled.variance is not None
        c[0] = np.maximum(c[0] - stated[groups[:, 0]] / factors.sampled.variance[:, None, None], 0)
    return LeftOut(
        offset=-spread * np.vecdot(first, rest.projection),
        spread=np.array([sites.base_slope + spread * change, *(spread**2 * scale2 * c)]),
        log_ratio=solver.powers @ (gain - rest.half_log_det),
        jump=spread * _jumps(factors, rest, neighbours),
    )


def _variance_and_gain(factors: Factors, rest: Gls) -> tuple[Array, Array]:
    """Without each group: the squared scale, and what the misfit adds to the log ratio."""
    s2, r = np.vecdot(factors.residual, factors.residual)[..., None], rest.basis.shape[-2]
    if factors.sampled.variance is not None:
        scale2 = factors.sampled.variance[:, None, None]
        gain = r * np.log(scale2) + (s2 - rest.s2) / scale2
    else:
        dof = factors.solver.dof
        # The floor is for runs that X fits exactly, with or without the group.
        before, after = (np.log(np.maximum(each, EPS**2)) for each in (s2, rest.s2))
        scale2, gain = rest.s2 / (dof - r), dof * before - (dof - r) * after
    if factors.precision.size:
        scale2 = np.maximum(scale2, _leave_one_more_out(factors, rest))
    return scale2, gain / 2


def _leave_one_more_out(factors: Factors, rest: Gls) -> Array:
    """The allowance's σ² for the runs that stay, (K, p, m). The group's own Qᵢᵢ are zero."""
    weights = factors.solve(rest.residual, transposed=True)
    columns = factors.solve(rest.basis, transposed=True)
    diagonal = factors.q_diagonal()[:, :, None] - (columns**2).sum(axis=-2)
    return leave_one_out_scale2(weights, diagonal, factors.precision[:, None, None])


def _white_indicators(factors: Factors, rows: Index) -> Array:
    """L⁻¹E, (K, rows, n)."""
    count, n = factors.upper.shape[:2]
    return factors.solve(np.broadcast_to(np.eye(n)[rows], (count, len(rows), n)))


def _jumps(factors: Factors, rest: Gls, neighbours: Index) -> Array:
    """A run's jump is the variance that it shares with no other input, times its weight."""
    jumps, has = np.zeros(rest.residual.shape[:-1]), neighbours >= 0
    if has.any():
        covariance, theta, rows = factors.covariance, factors.theta, neighbours[has]
        points = covariance.design.runs[rows]
        white = covariance.unshared(theta, points, covariance.diagonal(theta, points))
        weights = np.vecdot(rest.residual[:, :, has], _white_indicators(factors, rows)[:, None])
        jumps[..., has] = white[:, None] * weights
    return jumps
