"""Posterior paths of the top level as functions, which cost the same at every further point.

A path is a draw from the prior plus the kriging of what that draw leaves of the data (Matheron's
rule). Every kernel is a product over inputs, so a product of independent one-input paths has
exactly its covariance, and a sum of many such products is close to Gaussian. Both parts of a
path are then weighted sums of products of one-input functions, which can be tabulated.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from bayes_arcokrig._types import EPS, Array, Index
from bayes_arcokrig.gls import Pairs, cholesky, correlate, jitter
from bayes_arcokrig.kernels import Kernel
from bayes_arcokrig.levels import LevelModel, partners
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.factors import factorise

# The products in a draw from the prior, and the runs' coordinates that its factors are exact at.
_PRODUCTS, _KNOTS = 64, 64


@dataclass(frozen=True)
class Term:
    """One level's δ(x) and γ(x) at one draw of its parameters, for c paths."""

    model: LevelModel
    kernel: Kernel
    rate: Array  # (d,)
    nugget: float
    sigma: Array  # (c,)
    zeta: Array  # (s, c)
    # For each input, the one-input paths are r(·, knots) @ loads: (k,) and (k, products).
    knots: list[Array]
    loads: list[Array]
    centres: Array  # the runs that δ is kriged from, standardised, (n, d)
    weights: Array  # of the products and then of the centres, (products + n, c)
    beta: Array  # (h, c)

    def gamma(self, x: Array) -> Array:
        """(m, c)."""
        return (self.model.options.gamma or 0.0) + np.dot(self.model.scale_terms(x), self.zeta)

    def prior_factors(self, z: Array) -> Array:
        """The one-input paths at standardised points, (d, m, products)."""
        parts = zip(self.rate, z.T, self.knots, self.loads, strict=True)
        return np.array([_along(self.kernel, r, u, knots) @ load for r, u, knots, load in parts])

    def tables(self, grid: Array) -> Array:
        """Each input's factor of each product, at each row of `grid`: (inputs, m, products + n)."""
        z = self.model.standardise(grid)
        parts = zip(self.rate, z.T, self.centres.T, strict=True)
        sections = np.array([_along(self.kernel, *part) for part in parts])
        tables = np.ones((grid.shape[1], len(grid), len(self.weights)))
        tables[self.model.geometry.columns] = np.dstack([self.prior_factors(z), sections])
        return tables


class Surfaces:
    """Draws `paths` paths for each of some outputs of an emulator, output by output.

    They leave out the nugget, whether it is noise or roughness. The one-input paths are exact at
    the rows of `grid`, (m, d), and interpolated elsewhere.
    """

    def __init__(self, emulator: Emulator, outputs: Index, paths: int, grid: Array) -> None:
        self.stages, self.outputs, self.paths, self.grid = emulator.stages, outputs, paths, grid
        models = [stage.model for stage in self.stages]
        options = tuple(model.options for model in models)
        self.below = [partners(emulator.runs, options, t) for t in range(len(models))]
        # The runs of a level with no partners inform all the levels under it, so those are kriged
        # together. That happens only with one output. Any other level stands alone.
        tied = max(t for t, w in enumerate(self.below) if w is None or t == 0) + 1
        self.blocks = [range(tied), *(range(t, t + 1) for t in range(tied, len(models)))]
        self.x: list[Array] = []
        self.pairs: list[Pairs] = []
        for block in self.blocks:
            x = np.vstack([models[t].level.x for t in block])
            for t in block:
                self.x.append(x)
                self.pairs.append(Pairs(models[t].standardise(x)) if block[1:] else models[t].pairs)

    def draw(self, shares: Array, rng: np.random.Generator) -> list[Term]:
        """Every level's term, at the draw that lies a given share along its thinned draws."""
        terms = [self._prior(t, share, rng) for t, share in enumerate(shares)]
        return [term for block in self.blocks for term in self._conditioned(terms, block, rng)]

    def _prior(self, t: int, share: float, rng: np.random.Generator) -> Term:
        """σ and ζ from their posterior, and δ from its prior."""
        model, (candidate, theta) = self.stages[t].model, self.stages[t].thinned
        k, regression = int(share * len(theta)), model.regression
        factors = factorise(model, model.options.candidates[candidate[k]], theta[k : k + 1])
        sigma, c = np.sqrt(factors.scale2[0]), factors.coefficients
        if not model.latent:
            sigma = sigma * np.sqrt(model.dof / rng.chisquare(model.dof, len(sigma)))
            c = c + sigma[:, None] * np.vecdot(factors.root, rng.normal(size=c[0, :, None].shape))
        zeta = regression.coefficients(c)[0, :, len(regression.trend) :]
        # A level that its regression fits exactly still needs a covariance that can be factorised.
        least = EPS * np.abs(model.level.y).max(axis=0) + 1e-100
        sigma = np.maximum(sigma * regression.spread, least)
        columns = self.outputs.repeat(self.paths)

        kernel, rate, z = factors.kernel, factors.rate[0], self.pairs[t].z
        some = np.sort(z, axis=0)[np.linspace(0, len(z) - 1, min(len(z), _KNOTS)).astype(int)]
        places = np.vstack([model.standardise(self.grid), some])
        knots, loads = zip(
            *(_one_input_paths(kernel, r, u, rng) for r, u in zip(rate, places.T, strict=True)),
            strict=True,
        )
        weights = rng.normal(size=(_PRODUCTS, len(columns))) * sigma[columns] / _PRODUCTS**0.5
        drawn = kernel, rate, factors.nugget[0], sigma[columns], zeta[columns].T
        return Term(model, *drawn, list(knots), list(loads), z, weights, np.empty(0))

    def _conditioned(self, terms: list[Term], block: range, rng: np.random.Generator) -> list[Term]:
        """The terms of a block of levels, given their runs."""
        x, columns = self.x[block[0]], self.outputs.repeat(self.paths)
        owner = np.concatenate([np.full(terms[t].model.pairs.n, t) for t in block])
        # A run, less γ times its partner if it has one, observes Σ loading · δ over the levels.
        left, loadings = np.empty((len(x), len(columns))), np.zeros((block[-1] + 1, len(x)))
        for t in block:
            rows, w = owner == t, self.below[t]
            left[rows], loadings[t, rows] = terms[t].model.level.y[:, columns], 1
            if w is not None:
                left[rows] -= terms[t].gamma(x[rows]) * w[:, columns]
            for s in range(t if w is None else 0, 0, -1):
                loadings[s - 1, rows] = loadings[s, rows] * terms[s].gamma(x[rows])[:, 0]

        i, j = self.pairs[block[0]].indices
        site = np.unique(x[:, terms[0].model.inputs.active], axis=0, return_inverse=True)[1].ravel()
        covariance, bases = np.zeros(len(i)), []
        ratios = {t: (terms[t].sigma[0] / terms[block[0]].sigma[0]) ** 2 for t in block}
        for t in block:
            term, loading, noisy = terms[t], loadings[t], terms[t].model.options.noisy
            # Roughness belongs to an input and passes up the levels; noise belongs to one run.
            cell, carried = (np.arange(len(x)), 1.0 * (owner == t)) if noisy else (site, loading)
            smooth = self.pairs[t].correlation(term.kernel, term.rate[None], np.zeros(1))[0]
            rough = term.nugget * carried[i] * carried[j] * (cell[i] == cell[j])
            covariance += ratios[t] * (loading[i] * loading[j] * smooth + rough)
            white = rng.normal(size=left.shape)[cell] * term.sigma * term.nugget**0.5
            prior = term.prior_factors(term.centres).prod(axis=0) @ term.weights
            left -= loading[:, None] * prior + carried[:, None] * white
            bases.append(loading[:, None] * term.model.options.trend(x))

        beta, alpha = _krige(covariance, self.pairs[block[0]], np.hstack(bases), left)
        betas = np.split(beta, np.cumsum([basis.shape[1] for basis in bases])[:-1])
        result = []
        for t, own in zip(block, betas, strict=True):
            used = loadings[t] != 0
            weights = np.vstack(
                [terms[t].weights, (ratios[t] * loadings[t, :, None] * alpha)[used]]
            )
            centres = terms[t].centres[used]
            result.append(replace(terms[t], centres=centres, weights=weights, beta=own))
        return result


def _along(kernel: Kernel, rate: float, a: Array, b: Array) -> Array:
    """The correlation along one input, (len(a), len(b))."""
    prepared = kernel._prepare(np.abs(a[:, None] - b).reshape(1, -1))
    return correlate(kernel, prepared, np.array([[rate]])).reshape(len(a), len(b))


def _one_input_paths(
    kernel: Kernel, rate: float, places: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Knots among `places`, and loads such that r(·, knots) @ loads has covariance r."""
    # A central first pivot and random signs keep each path near ±1. Normal variates would give
    # a product over d inputs a kurtosis of 3ᵈ.
    places = places[np.abs(places - places.mean()).argsort()]
    matrix = _along(kernel, rate, places, places)
    chol, order, rank, _ = lapack.dpstrf(matrix, tol=jitter(len(places)), lower=1)
    signs = rng.choice([-1.0, 1.0], (rank, _PRODUCTS))
    loads = linalg.solve_triangular(chol[:rank, :rank], signs, lower=True, trans="T")
    return places[order[:rank] - 1], loads


def _krige(packed: Array, pairs: Pairs, basis: Array, y: Array) -> tuple[Array, Array]:
    """Generalised least squares: β̂ and K⁻¹(y − Hβ̂), for each column of y."""
    extra = jitter(pairs.n)
    while (chol := cholesky(packed, pairs.n)) is None:
        if (extra := 10 * extra) > 1:
            raise FloatingPointError("The runs' covariance matrix is not positive definite.")
        packed[pairs.diagonal] *= 1 + extra
    white_basis, white_y = (linalg.solve_triangular(chol, b, lower=True) for b in (basis, y))
    q, r = np.linalg.qr(white_basis)
    beta = linalg.solve_triangular(r, q.T @ white_y)
    return beta, linalg.solve_triangular(chol, white_y - white_basis @ beta, lower=True, trans="T")
