"""Posterior paths by Matheron's rule: the prediction, plus a draw from the prior, less what kriging
would make of that draw. The flat prior on the coefficients needs no draw, as its error cancels.

Arrays of paths are (K, P, p, ·), for P paths at each of K draws.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import blas

from bayes_arcokrig._support.arrays import EPS, Array, Index
from bayes_arcokrig.algebra.cholesky import pivoted, solve_rows
from bayes_arcokrig.covariance.base import Split
from bayes_arcokrig.covariance.points import Block, Points
from bayes_arcokrig.posterior.exact.factors import Factors, cholesky_regardless
from bayes_arcokrig.posterior.exact.kriging import ExactKriging
from bayes_arcokrig.posterior.exact.many_points import Patches
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.variates import Variates

# A conditional covariance is a difference, whose entries are off by this share of the prior's.
_ROUNDING = 8 * EPS
# A centre is used while the runs and the other centres leave it so many times the jitter.
_RESOLVED = 10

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

    def paths(self, kriging: ExactKriging, prior: Array, lower: Array) -> Array:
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
    kriging, m, places = ExactKriging(factors, sites), len(sites), _places(factors, sites)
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
    kriging: ExactKriging, places: Sites, v: Array, normal: Array, variates: Variates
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
    """`Surfaces` whose draw from the prior is exact at the runs and some centres."""

    def __init__(
        self, factors: Factors, centres: Sites, errors: Array, variates: Variates, rough: bool
    ) -> None:
        count, p, n = factors.weights.shape
        shape, self._factors, self._rough = (count, len(errors) // count, p), factors, rough
        # The runs come last, as outputs that share these numbers may differ in how many they have.
        normal = variates.normal(len(centres) + n).reshape(count, shape[1] * p, -1)
        self._priors = [_Prior(factors[k : k + 1], centres.points, normal[k]) for k in range(count)]
        at_runs = np.array([each.at_runs for each in self._priors]).reshape(*shape, n)
        stretch = variates.stretch(factors.solver.dof).reshape(shape[:2])
        self._kriged = _Kriged.of(
            factors, at_runs, errors.reshape(*shape, errors.shape[-1]), stretch
        )

    def __call__(self, sites: Sites, lower: Array, detail: Array) -> Array:
        factors, places, m = self._factors, _places(self._factors, sites), len(sites)
        # Not `split`, whose last digits take most of the time and are lost in a path's spread.
        on_runs = factors.covariance.values(factors.theta, places.against(sites.runs))
        found = [each.at(places, own) for each, own in zip(self._priors, on_runs, strict=True)]
        prior, explained = map(np.array, zip(*found, strict=True))
        kriging = ExactKriging(factors, sites, Split(on_runs) if places is sites else None)
        left = kriging.smooth_variance - explained[:, :m]
        if self._rough:
            left += kriging.white(noise=False)
        else:
            left -= factors.covariance.design.jitter * kriging.smooth_variance
        shape = self._kriged.sigma.shape[:-1]
        # Both places of a point have its one detail.
        prior = prior.reshape(*shape, -1, m)
        prior += np.sqrt(left.clip(0))[:, None, None, None] * detail.reshape(*shape, 1, m)
        paths = self._kriged.paths(kriging, prior.reshape(*shape, -1), lower.reshape(*shape, m))
        return paths.reshape(lower.shape)


class _Prior:
    """Draws from the prior at one θ, as far as the runs and some centres settle them."""

    def __init__(self, factors: Factors, centres: Points, normal: Array) -> None:
        """`normal` has a row for each draw, with a number for each centre and then each run."""
        self._covariance, self._theta = covariance, theta = factors.covariance, factors.theta
        chol, v = _given_runs(factors, Block(covariance.design.runs, centres))
        whole = covariance.values(theta, Block(centres, centres))[0]
        jitter = covariance.design.jitter * whole.diagonal()
        left = whole - v.T @ v + np.diag(jitter)
        resolved = _RESOLVED * jitter.max()
        root, order = pivoted(left, resolved)
        rank = root.shape[1] if left.diagonal().max() > resolved else 0
        used, n = order[:rank], len(chol)
        self._centres, self._chol = centres[used], np.zeros((n + rank, n + rank), order="F")
        self._chol[:n, :n], self._chol[n:] = chol, np.hstack([v[:, used].T, root[:rank, :rank]])
        self._normal = np.hstack([normal[:, -n:], normal[:, used]])
        self.at_runs = normal[:, -n:] @ chol.T

    def at(self, places: Sites, on_runs: Array) -> tuple[Array, Array]:
        """The draws at some places, and the variance that they have there."""
        columns = [on_runs]
        if len(self._centres):
            columns.append(self._covariance.values(self._theta, places.against(self._centres))[0])
        v = blas.dtrsm(1.0, self._chol, np.vstack(columns).T, 1, 1, 1, 0, 1).T
        return self._normal @ v, np.einsum("nm,nm->m", v, v)


def _places(factors: Factors, sites: Sites) -> Sites:
    """Where the prior is drawn. A covariance that reads the level below is linear in it, so each
    point has a second place, one step higher."""
    return sites.with_raised if factors.candidate.reads_below else sites


def _given_runs(factors: Factors, with_runs: Block) -> tuple[Array, Array]:
    """For the level's own process at one draw: L at the runs, and L⁻¹ times the block, (n, m)."""
    covariance, theta = factors.covariance, factors.theta
    chol = cholesky_regardless(factors.candidate.matrix(theta)[0], covariance.design)
    return chol, solve_rows(chol, covariance.values(theta, with_runs)[0].T).T


def _flat(paths: Array) -> Array:
    return paths.reshape(len(paths), -1, paths.shape[-1])
