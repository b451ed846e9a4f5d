"""`ExactKriging`'s numbers for each draw and point, by the compiled loop."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_arcokrig import compiled
from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.covariance.formula import Formula
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.covariance.shared_roughness import was_run
from bayes_arcokrig.posterior.exact.factors import Factors
from bayes_arcokrig.posterior.exact.kriging import ExactKriging
from bayes_arcokrig.posterior.sites import Sites

if TYPE_CHECKING:
    from bayes_arcokrig.compiled.kriging import Draws


@dataclass(frozen=True)
class Prepared:
    """Some `Factors` as the loop takes them. Terms with a basis have a low rank, and are kept
    out of the loop's mean, as they are out of a `Split`'s rest."""

    product: Formula  # with its coordinates and any scale alone
    draws: "Draws"
    bases: Formula  # with the terms that have one alone
    sizes: Array  # their squared loadings, (K, terms)
    run_bases: list[Array]
    on_bases: list[Array]  # their coefficients in the mean, each (K, p, functions)

    @classmethod
    def of(cls, factors: Factors) -> "Prepared | None":
        covariance, theta, spread = factors.covariance, factors.theta, factors.regression.spread
        loops, whole = compiled.available(), covariance.formula()
        if not loops or not whole or factors.sampled.loading.size:
            return None
        runs = covariance.design.runs
        product = whole.having(tables.NUMBER, tables.LABEL, tables.SCALE)
        bases = replace(whole, fields=tuple(each for each in whole.fields if each.basis))
        numbers = np.column_stack([theta.array, product.scales(theta), whole.is_flat(theta)])
        weights, (count, p, q) = factors.weights * spread[:, None], factors.coefficients.shape
        coefficients = np.ones((count, p, q + 1))
        coefficients[..., :q] = factors.coefficients * spread[:, None]
        fields, sizes = product.table(theta.places, runs), bases.scales(theta) ** 2
        arrays = product.features(runs), numbers, weights, coefficients
        run_bases = bases.bases(runs)
        on_bases = [
            v[:, None, None] * (weights @ b.T) for v, b in zip(sizes.T, run_bases, strict=True)
        ]
        draws = loops.Draws(fields, *map(np.ascontiguousarray, arrays))
        return cls(product, draws, bases, sizes, run_bases, on_bases)

    def __getitem__(self, rows: slice) -> "Prepared":
        own = self.draws
        draws = own._replace(
            numbers=own.numbers[rows],
            weights=own.weights[rows],
            coefficients=own.coefficients[rows],
        )
        return replace(
            self, draws=draws, sizes=self.sizes[rows], on_bases=[v[rows] for v in self.on_bases]
        )

    def serves(self, points: Points) -> bool:
        """The formula does not say what a point shares with a noisy run at its own input."""
        return points.run is None or not was_run(points).any()


class CompiledKriging(ExactKriging):
    """Its covariances between points take the general route."""

    def __init__(self, factors: Factors, sites: Sites, prepared: Prepared) -> None:
        super().__init__(factors, sites)
        self._prepared = prepared

    @cached_property
    def location(self) -> Array:
        return self._numbers(1)[0]

    @cached_property
    def slope(self) -> Array:
        return self._numbers(2)[1]

    def fill(self, out: Array, noise: bool) -> None:
        if len(out) > 1 and self.factors.weights.shape[-1] > costs.MOST_IN_LANES:
            super().fill(out, noise)
        else:
            self._krige(out, noise)

    def _numbers(self, count: int) -> Array:
        out = np.empty((count, *self.factors.scale2.shape, len(self.sites)))
        self._krige(out, noise=False)
        return out

    def _krige(self, out: Array, noise: bool) -> None:
        loops, own, factors, sites = compiled.available(), self._prepared, self.factors, self.sites
        assert loops
        features, bases = own.product.features(sites.points)[None], own.bases.bases(sites.points)
        if len(out) > 1 and factors.candidate.reads_below:
            features = np.array([features[0], own.product.features(sites.raised.points)])
        spread = None
        if len(out) > 2:
            matrices = [a.T @ b for a, b in zip(own.run_bases, bases, strict=True)]
            prior = self.smooth_variance + self.white(noise)
            parts = [factors.upper, factors.basis, factors.root, factors.user_scale2, prior]
            parts += [own.sizes, np.array(matrices, ndmin=3)[: len(bases)]]
            spread = loops.Spread(*map(np.ascontiguousarray, parts))
        loops.krige(
            own.product.kernel, own.draws, features, sites.regression, sites.step, spread, out
        )
        for coefficients, basis in zip(own.on_bases, bases, strict=True):
            out[0] += (coefficients.reshape(-1, len(basis)) @ basis).reshape(out.shape[1:])
