"""Posterior paths by Matheron's rule: the prediction, plus a draw from the prior, less what kriging
would make of that draw. The flat prior on the coefficients needs no draw, as its error cancels.

Arrays of paths are (K, P, p, ·), for P paths at each of K draws.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import solve_triangular

from bayes_arcokrig._types import EPS, Array, Index
from bayes_arcokrig.algebra.cholesky import pivoted, solve_rows
from bayes_arcokrig.covariance.base import Split
from bayes_arcokrig.covariance.points import Block, Points
from bayes_arcokrig.posterior.exact.factors import Factors, cholesky_regardless
from bayes_arcokrig.posterior.exact.kriging import Kriging
from bayes_arcokrig.posterior.exact.many_points import Patches
from bayes_arcokrig.posterior.sites import Cover, Sites
from bayes_arcokrig.posterior.variates import Variates

# A conditional covariance is a difference, whose entries are off by this share of the prior's.
_ROUNDING = 8 * EPS
# A surface is drawn exactly at the centres. The probes measure the variance that this leaves out,
_FINEST = 0.25  # which this share of its terms then take on
_MOST_TAKEN_ON = 100  # up to so many times their own; what is rougher is left out, as the nugget is

# What all draws share at some places: which input each has, and how they are drawn.
_layouts: WeakKeyDictionary[Sites, tuple[Index, Patches]] = WeakKeyDictionary()


@dataclass(frozen=True)
class _Kriged:
    """Draws from the prior at the runs, as kriging sees them."""

    sigma: Array  # (K, P, p, 1)
    coefficients: Array  # (K, P, p, f)
    weights: Array  # (K, P, p, n)

    @classmethod
    def of(cls, factors: Factors, at_runs: Array, errors: Array, stretch: Array) -> "_Kriged":
        sigma = np.sqrt(factors.user_scale2)[:, None, :, None] * stretch[..., None, None]
        if errors.size:
            at_runs = at_runs + factors.sampled.loading[:, None, None] * errors / sigma
        white, basis = factors.solve(at_runs), factors.basis[:, None]
        overlap = np.vecdot(basis, white[..., None, :])
        left = white - (overlap[..., None, :] @ basis)[..., 0, :]
        coefficients = np.vecdot(factors.root[:, None], overlap[..., None, :])
        return cls(sigma, coefficients, factors.solve(left, transposed=True))

    def paths(self, kriging: Kriging, prior: Array, lower: Array) -> Array:
        """From the same draws at the `_places` of some sites, and the level below's paths there."""
        sites, f = kriging.sites, self.coefficients.shape[-1]
        e, c = lower - sites.below.mean, self.coefficients.swapaxes(1, 2)
        kriged = kriging.weigh(_flat(self.weights)).reshape(e.shape)
        if kriging.along:
            at_mean, raised = np.split(prior, 2, axis=-1)
            prior = at_mean + (raised - at_mean) / sites.step * e
            kriged += (_flat(self.weights) @ kriging.along.with_runs).reshape(e.shape) * e
        kriged += (c @ sites.terms[:, :f]).swapaxes(1, 2)
        kriged += (c @ sites.per_unit[:, :f]).swapaxes(1, 2) * e
        mean = kriging.location[:, None] + kriging.slope[:, None] * e
        return mean + self.sigma * (prior - kriged)


def joint_paths(
    factors: Factors, sites: Sites, lower: Array, errors: Array, variates: Variates
) -> Array:
    kriging, m, places = Kriging(factors, sites), len(sites), _places(factors, sites)
    chol, v = _given_runs(factors, places.against(sites.runs))
    normal = variates.normal(len(chol) + len(places) + m)
    # The runs come last, as outputs that share these numbers may differ in how many they have.
    here, white, there = np.split(normal, [len(places), -len(chol)], axis=-1)
    smooth = there @ v + _beyond_the_runs(kriging, places, v, here, variates)
    stretch = variates.stretch(factors.solver.dof)
    kriged = _Kriged.of(factors, (there @ chol.T)[None], errors[None], stretch[None])
    [paths] = kriged.paths(kriging, smooth[None], lower[None])
    paths[..., sites.known] = sites.values
    noise = kriged.sigma[0] * np.sqrt(factors.covariance.noise(factors.theta, sites.points)) * white
    noise[..., sites.known] = 0
    return np.array([paths, noise])


def _beyond_the_runs(
    kriging: Kriging, places: Sites, v: Array, normal: Array, variates: Variates
) -> Array:
    """Draws from the prior at the places, given that it is zero at the runs."""
    covariance, theta, sites = kriging.factors.covariance, kriging.factors.theta, kriging.sites
    points, copies = places.points, len(places) // len(sites)
    # Both places of a point have its one roughness.
    rough = np.tile(np.broadcast_to(kriging.white(noise=False)[0], len(sites)), copies)
    if places not in _layouts:
        input_of = np.unique(sites.inputs + 0.0, axis=0, return_inverse=True)[1].ravel()
        _layouts[places] = np.tile(input_of, copies), Patches.of(points.z)
    input_of, patches = _layouts[places]

    def between(a: Index, b: Index) -> Array:
        pairs = Block(points[a], points[b])
        prior = covariance.values(theta, pairs)[0] + rough[b] * (input_of[a, None] == input_of[b])
        return prior - v[:, a].T @ v[:, b]

    largest = (covariance.diagonal(theta, points) + rough).max()
    return patches.colour(between, normal, variates, _ROUNDING * largest)


class ExactSurfaces:
    """`Surfaces` whose draw from the prior is a weighted sum of covariances with the runs and some
    centres."""

    def __init__(
        self, factors: Factors, cover: Cover, errors: Array, rng: np.random.Generator
    ) -> None:
        count, p, n = factors.weights.shape
        shape, dof = (count, len(errors) // count, p), factors.solver.dof
        self._factors, self._cover = factors, cover
        draws = [_prior_surface(factors[k : k + 1], cover, shape[1] * p, rng) for k in range(count)]
        at_runs, self._on_runs, self._on_centres = map(np.array, zip(*draws, strict=True))
        stretch = np.ones(shape[:2])
        if np.isfinite(dof):
            stretch = np.sqrt(dof / rng.chisquare(dof, shape[:2]))
        errors = errors.reshape(*shape, errors.shape[-1])
        self._kriged = _Kriged.of(factors, at_runs.reshape(*shape, n), errors, stretch)

    def __call__(self, sites: Sites, lower: Array) -> Array:
        factors, places = self._factors, _places(self._factors, sites)
        # Not `split`, whose last digits take most of the time and are lost in any integral.
        on_runs, on_centres = (
            Split(factors.covariance.values(factors.theta, places.against(points)))
            for points in (sites.runs, self._cover.centres)
        )
        prior = on_runs.weighed(self._on_runs) + on_centres.weighed(self._on_centres)
        kriging = Kriging(factors, sites, on_runs if places is sites else None)
        shape = (*self._kriged.sigma.shape[:-1], -1)
        paths = self._kriged.paths(kriging, prior.reshape(shape), lower.reshape(shape))
        return paths.reshape(lower.shape)


def _places(factors: Factors, sites: Sites) -> Sites:
    """Where the prior is drawn. A covariance that reads the level below is linear in it, so each
    point has a second place, one step higher."""
    return sites.with_raised if factors.candidate.reads_below else sites


def _given_runs(factors: Factors, with_runs: Block) -> tuple[Array, Array]:
    """For the level's own process at one draw: L at the runs, and L⁻¹ times the block, (n, m)."""
    covariance, theta = factors.covariance, factors.theta
    chol = cholesky_regardless(factors.candidate.matrix(theta)[0], covariance.design)
    return chol, solve_rows(chol, covariance.values(theta, with_runs)[0].T).T


def _prior_surface(
    factors: Factors, cover: Cover, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draws from the prior: their values at the runs, and their weights on the runs and centres."""
    covariance, theta, half = factors.covariance, factors.theta, len(cover.centres)
    both = Points.joined(cover.centres, cover.probes)
    chol, v = _given_runs(factors, Block(covariance.design.runs, both))
    variance = np.broadcast_to(covariance.diagonal(theta, both), (1, len(both)))[0]
    left = covariance.values(theta, Block(cover.centres, both))[0] - v[:, :half].T @ v
    resolved = covariance.design.jitter * variance.max()
    root, order = pivoted(left[:, :half], resolved)
    root, centres = root[: (rank := root.shape[1])], order[:rank]

    fine, on_centres = rng.standard_normal((rank, count)), np.zeros((half, count))
    if rank:
        terms = solve_triangular(root, left[centres, half:], lower=True) ** 2
        missing = (variance - resolved - np.vecdot(v.T, v.T))[half:].sum() - terms.sum()
        finest = slice(int((1 - _FINEST) * rank), None)
        taken_on = max(missing, 0) / max(terms[finest].sum(), resolved)
        fine[finest] *= np.sqrt(1 + min(taken_on, _MOST_TAKEN_ON))
        on_centres[centres] = solve_triangular(root, fine, lower=True, trans="T")
    coarse = rng.standard_normal((count, len(chol)))
    on_runs = solve_rows(chol, coarse - (v[:, :half] @ on_centres).T, transposed=True)
    return coarse @ chol.T, on_runs, on_centres.T


def _flat(paths: Array) -> Array:
    return paths.reshape(len(paths), -1, paths.shape[-1])
