"""`ExactKriging`'s numbers for each draw and point, by the compiled loop."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_arcokrig._support.arrays import Array, is_traced
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.covariance.features import Features
from bayes_arcokrig.covariance.fields import FieldTable
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.posterior.exact.factors import Factors
from bayes_arcokrig.posterior.exact.kriging import ExactKriging
from bayes_arcokrig.posterior.sites import Sites

if TYPE_CHECKING:
    from bayes_arcokrig.compiled.kriging import MeanTerms


@dataclass(frozen=True)
class CompiledFactors:
    """Some `Factors` as the loop takes them. Terms with a basis have a low rank, and are kept
    out of the loop's mean, as they are out of a `SplitBlock`'s rest."""

    product: FieldTable  # the coordinates, and any scale and additive terms
    draws: "MeanTerms"
    bases: list[Features]  # of the Gram terms
    sizes: Array  # their squared loadings, (K, terms)
    run_bases: list[Array]
    on_bases: list[Array]  # their coefficients in the mean, each (K, p, functions)

    @classmethod
    def of(cls, factors: Factors) -> "CompiledFactors | None":
        covariance, theta, spread = factors.covariance, factors.theta, factors.regression.spread
        if not (loops := covariance.engine.for_mean) or factors.sampled.loading.size:
            return None
        runs, loadings = covariance.design.runs, covariance.table(tables.LOADING)
        product = covariance.table(*range(tables.LOADING))
        bases = [each.basis for each in loadings.fields if each.basis]
        sizes = loadings.scales(theta)[:, [bool(each.basis) for each in loadings.fields]] ** 2
        is_flat = covariance.product.is_flat(theta)
        numbers = np.column_stack([theta.array, product.scales(theta), is_flat])
        weights, (count, p, q) = factors.weights * spread[:, None], factors.coefficients.shape
        coefficients = np.ones((count, p, q + 1))
        coefficients[..., :q] = factors.coefficients * spread[:, None]
        arrays = product.features(runs), numbers, weights, coefficients
        run_bases = [each(runs) for each in bases]
        on_bases = [
            v[:, None, None] * (weights @ b.T) for v, b in zip(sizes.T, run_bases, strict=True)
        ]
        draws = loops.MeanTerms(product.records, *map(np.ascontiguousarray, arrays))
        return cls(product, draws, bases, sizes, run_bases, on_bases)

    def __getitem__(self, rows: slice) -> "CompiledFactors":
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
        return not is_traced(points.z) and (points.run is None or not (points.run >= 0).any())


class CompiledKriging(ExactKriging):
    """Its covariances between points take the general route."""

    def __init__(self, factors: Factors, sites: Sites, prepared: CompiledFactors) -> None:
        super().__init__(factors, sites)
        self._prepared = prepared

    @cached_property
    def location(self) -> Array:
        return self._numbers(1)[0]

    @cached_property
    def slope(self) -> Array:
        return self._numbers(2)[1]

    def fill(self, out: Array, noise: bool) -> None:
        if len(out) > 1 and not self.factors.covariance.engine.for_variance:
            super().fill(out, noise)
        else:
            self._krige(out, noise)

    def _numbers(self, count: int) -> Array:
        out = np.empty((count, *self.factors.scale2.shape, len(self.sites)))
        self._krige(out, noise=False)
        return out

    def _krige(self, out: Array, noise: bool) -> None:
        own, factors, sites = self._prepared, self.factors, self.sites
        kernel, loops = factors.covariance.engine.kernel, factors.covariance.engine.for_mean
        assert kernel
        assert loops
        features = own.product.features(sites.points)[None]
        bases = [each(sites.points) for each in own.bases]
        if len(out) > 1 and factors.candidate.reads_below:
            features = np.array([features[0], own.product.features(sites.raised.points)])
        spread = None
        if len(out) > 2:
            matrices = [a.T @ b for a, b in zip(own.run_bases, bases, strict=True)]
            prior = self.smooth_variance + self.white(noise)
            parts = [factors.upper, factors.basis, factors.root, factors.user_scale2, prior]
            parts += [own.sizes, np.array(matrices, ndmin=3)[: len(bases)]]
            spread = loops.VarianceTerms(*map(np.ascontiguousarray, parts))
        loops.krige(kernel, own.draws, features, sites.regression, sites.step, spread, out)
        for coefficients, basis in zip(own.on_bases, bases, strict=True):
            out[0] += (coefficients.reshape(-1, len(basis)) @ basis).reshape(out.shape[1:])
