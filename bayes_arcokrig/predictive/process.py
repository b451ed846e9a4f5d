"""One level's predictive process over a set of draws, given the level below."""

from collections.abc import Iterator

import numpy as np

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.gls import BLOCK, solve_rows
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.predictive.factors import Factors, factorise
from bayes_arcokrig.predictive.kriging import Below, Kriging, Sites
from bayes_arcokrig.predictive.layers import Layer
from bayes_arcokrig.predictive.variates import Variates


class Process:
    """A level's model with K equally likely draws of its candidate and θ."""

    def __init__(self, model: LevelModel, candidate: Index, theta: Array) -> None:
        self.model, self.size = model, len(theta)
        self.factors: list[Factors] = []
        step = max(model.pairs.batch, 4_000_000 // model.pairs.n**2)
        for k, which in enumerate(model.options.candidates):
            rows = theta[candidate == k]
            starts = range(0, len(rows), step)
            self.factors += [factorise(model, which, rows[j : j + step]) for j in starts]

    def krige(self, sites: Sites, width: int) -> Iterator[Kriging]:
        """All draws, a few at a time, for work on arrays of `width` numbers per draw and point."""
        step = max(4, 2 * BLOCK // (width * len(sites.z)))
        for factors in self.factors:
            for k in range(0, len(factors), step):
                yield Kriging(factors[k : k + step], sites)

    def layer(self, x: Array, below: Below, spread: bool, noise: bool) -> Layer:
        locations, spreads = [], []
        for block in self.krige(Sites(self.model, x, below), self.model.pairs.n):
            locations.append(block.location)
            if spread:
                spreads.append(block.spread(noise))
        numbers = np.concatenate(spreads, axis=1) if spread else None
        return Layer(np.concatenate(locations), self.model.dof, numbers)

    def moments(self, x: Array, below: Below, lower: Array, noise: bool) -> tuple[Array, Array]:
        """The mean (p, m) and covariance (p, m, m) of the average over draws, for ν > 2, when the
        level below has covariance `lower`, (p, m, m)."""
        sites = Sites(self.model, x, below)
        inflation = 1 if self.model.exact else 1 / (1 - 2 / self.model.dof)
        own, carried, locations = np.zeros_like(lower), np.zeros_like(lower), []

        def gram(rows: Array) -> Array:
            """Σ aaᵀ over the draws and terms of (K, p, terms, m)."""
            flat = rows.swapaxes(0, 1).reshape(len(lower), -1, len(x))
            return flat.mT @ flat

        for block in self.krige(sites, self.model.pairs.n + len(x)):
            sigma2 = inflation * block.scale2
            u0, u1 = (np.sqrt(sigma2)[..., None] * u for u in block.u)
            own += np.tensordot(sigma2[..., 0].T, block.residual(noise), 1) + gram(u0)
            carried += gram(block.slope[:, :, None]) + gram(u1)
            locations.append(block.location)
        layer = Layer(np.concatenate(locations), self.model.dof)
        total = (
            own + carried * lower + gram((layer.location - layer.mean)[:, :, None])
        ) / self.size
        return layer.mean, total * np.outer(~sites.known, ~sites.known)

    def residual_directions(self) -> Array:
        """Each output's whitened residuals, as a unit vector averaged over the draws: (p, n)."""
        white = np.concatenate([factors.weights @ factors.upper.mT for factors in self.factors])
        return _unit(_unit(white).sum(axis=0))

    def paths(self, x: Array, lower: Array, below: Below, variates: Variates) -> Array:
        """Paths (size, p, m) through the level below's, and then their noise: (2, size, p, m).

        On a latent level, `lower` goes on over this level's own runs, as its error there.
        """
        sites, model, m = Sites(self.model, x, below), self.model, len(x)
        size, p = lower.shape[:2]
        draw = (variates.shares * self.size).astype(int)
        extra = model.pairs.n if model.latent else model.regression.q
        normal = variates.normal(2 * m + extra)
        result, first = np.zeros((2, size, p, m)), 0
        for factors in self.factors:
            for k in np.unique(draw[(first <= draw) & (draw < first + len(factors))]):
                rows = np.flatnonzero(draw == k)
                block = Kriging(factors[k - first : k - first + 1], sites)
                e = lower[rows, :, :m] - below.mean
                sigma = np.sqrt(block.scale2) * np.ones((len(rows), 1, 1))
                white, own = normal[rows, :, :m], normal[rows, :, m:]
                if model.latent:
                    error = _latent_error(block, lower[rows, 0, m:], own[:, 0], variates)
                else:
                    sigma *= variates.stretch(model.dof, rows)[:, None, None]
                    (u0,), (u1,) = block.u
                    z = own[:, :, None, m:]
                    error = (z @ u0)[:, :, 0] + (z @ u1)[:, :, 0] * e
                    error += variates.colour(block.residual(noise=False)[0], own[..., :m])
                result[0, rows] = block.location + block.slope * e + sigma * error
                if model.options.noisy:
                    result[1, rows] = sigma * block.factors.nugget**0.5 * white
            first += len(factors)
        result[0][..., sites.known] = sites.values
        return result


def _unit(vectors: Array) -> Array:
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1)


def _latent_error(block: Kriging, at_runs: Array, normal: Array, variates: Variates) -> Array:
    """δ at the points, less what kriging would make of δ + Γe at the runs, over σ: (size, 1, m)."""
    factors, sites, pairs = block.factors, block.sites, block.model.pairs
    runs = pairs.correlation(factors.kernel, factors.rate, factors.nugget)[0]
    points = sites.correlation(factors.kernel, factors.rate, within=True)[0]
    cross = sites.correlation(factors.kernel, factors.rate)[0]
    corner = np.zeros((pairs.n, pairs.n))
    corner[pairs.indices] = corner[pairs.indices[::-1]] = runs
    joint = np.block(
        [[points + block.floor(noise=False)[0] * sites.same, cross.T], [cross, corner]]
    )
    here, there = np.split(variates.colour(joint, normal), [len(points)], axis=1)
    there += block.run_gammas * at_runs / np.sqrt(block.scale2[0])
    return (here - solve_rows(factors.upper[0].T, there) @ block.white_weights[0])[:, None]
