"""The product kernel Πₖ r(|uₖ − uₖ′|) over a covariance's k coordinates, and its derivatives."""

from collections.abc import Iterator

import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask, split_groups
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.covariance.engine import Engine
from bayes_arcokrig.covariance.fields import FieldTable
from bayes_arcokrig.covariance.kernels import Kernel, matern_product
from bayes_arcokrig.covariance.parameters import Theta
from bayes_arcokrig.covariance.points import Block, Diagonal, Pairs, Triangle

# Matérn orders whose closed form is many times faster than its logarithm, whose last digits would
# be lost in a product.
_CLOSED_FORMS = {tables.MATERN32: 1.5, tables.MATERN52: 2.5}


class ProductKernel:
    """For a batch of B θ. M is the number of packed pairs of the `runs`."""

    def __init__(
        self, kernel: Kernel, coordinates: FieldTable, runs: Triangle, engine: Engine
    ) -> None:
        self.kernel, self.coordinates, self._runs, self._engine = kernel, coordinates, runs, engine
        self._family, self._alpha = engine.kernel or (tables.NONE, 0.0)
        self._is_label = coordinates.records["role"] == tables.LABEL
        self._largest = np.where(self._is_label, 1, np.inf)  # gap in x; two labels are one apart
        # |Δx|^α costs many times more than the rest of the matrix. If θ only scales x, it is kept.
        self.keeps_powers = self._family == tables.POWER and not coordinates.has_terms

    def __call__(self, theta: Theta, pairs: Pairs) -> Array:
        """The product at some pairs of points, (B, *pairs.shape)."""
        if pairs is self._runs and self.keeps_powers:
            rates = self.coordinates.scales(theta) ** self._alpha
            return np.exp(-rates @ self.powered_gaps)[:, None]
        if (found := self._compiled(theta, pairs, less=0.0)) is not None:
            return found
        if not (nu := _CLOSED_FORMS.get(self._family)):
            return np.exp(self.log(theta, pairs))
        return np.ones((len(theta), *pairs.shape)) * matern_product(nu, self._gaps(theta, pairs))

    def less_one(self, theta: Theta, pairs: Pairs) -> Array:
        """The product less one, with all its digits where it `is_flat`."""
        found = self._compiled(theta, pairs, less=1.0)
        return np.expm1(self.log(theta, pairs)) if found is None else found

    def split(self, theta: Theta, pairs: Pairs) -> tuple[Mask, Array]:
        """Which θ make it flat, and the product, less one at those. An export does without the
        digits that this saves, which lie far inside any interval."""
        if not (flat := self.is_flat(theta) & (not pairs.is_traced)).any():
            return flat, self(theta, pairs)
        if flat.all():
            return flat, self.less_one(theta, pairs)
        rest = np.empty((len(theta), *pairs.shape))
        rest[flat] = self.less_one(theta.take(flat), pairs)
        rest[~flat] = self(theta.take(~flat), pairs)
        return flat, rest

    def log(self, theta: Theta, pairs: Pairs) -> Array:
        total = np.zeros((len(theta), *pairs.shape))
        for gap in self._gaps(theta, pairs):
            total += self.kernel.log_correlation(gap)
        return total

    def is_flat(self, theta: Theta) -> Mask:
        """For each θ, whether the ranges are so long that the product is near one at all runs."""
        x = self.coordinates.unscaled(theta, self._runs.a)
        spans = np.minimum(x.max(axis=2) - x.min(axis=2), self._largest)
        return (self.coordinates.scales(theta) * spans).max(axis=1) < tables.LONG_RANGE

    def gradient(self, theta: Theta, weights: Array) -> Array:
        """The derivative in θ of Σ weights · log product, over the packed pairs of runs."""
        u = self.coordinates(theta, self._runs.a)
        largest = self.coordinates.scales(theta) * self._largest
        if self._engine.kernel and (loops := self._engine.for_product):
            in_u = loops.slopes(self._engine.kernel, u, largest, weights)
            return self.coordinates.gradient(theta, in_u)
        square, in_u = weights.take(self._runs.positions, axis=1), np.empty_like(u)
        for k in range(u.shape[1]):
            # For a label this is no derivative, but it gives the right one in the range.
            gap = u[:, k, :, None] - u[:, k, None]
            in_u[:, k] = np.vecdot(self._log_derivative(gap, largest[:, k, None, None]), square)
        return self.coordinates.gradient(theta, in_u)

    def slopes(self, theta: Theta, pairs: Block, weights: Array, values: Array) -> Array:
        """The derivatives of weights @ values in the points `pairs.b`, as `FieldTable.slopes` has
        them, where the values are the product times something that is held fixed."""
        of_a, of_b = self.coordinates(theta, pairs.a), self.coordinates(theta, pairs.b)
        in_u = np.zeros((*of_b.shape[:2], weights.shape[1], len(pairs.b)))
        for k in np.flatnonzero(~self._is_label):
            gap = of_b[:, k, None] - of_a[:, k, :, None]
            in_u[:, k] = weights @ (values * self._log_derivative(gap))
        return self.coordinates.slopes(theta, pairs.b, in_u)

    def log_slopes(self, theta: Theta) -> Array:
        """∂ log r / ∂ξ at the packed pairs of runs, (B, k, M), for coordinates with no terms."""
        rates = self.coordinates.scales(theta)[..., None]
        if self._family in (tables.GAUSSIAN, tables.POWER):
            return -self._alpha * rates**self._alpha * self.powered_gaps
        return self.kernel.log_slope(rates * self._run_gaps)

    @cached_property
    def powered_gaps(self) -> Array:
        """|Δx|^α at the packed pairs of runs, (k, M), for coordinates with no terms."""
        return self._fixed_gaps() ** self._alpha

    @cached_property
    def _run_gaps(self) -> Array:
        return self._fixed_gaps()

    def _fixed_gaps(self) -> Array:
        x = self.coordinates.features(self._runs.a)
        gaps = np.abs(np.subtract(*self._runs.ends(x, x)))[:, 0]
        return np.minimum(gaps, self._largest[:, None], out=gaps)

    def _gaps(self, theta: Theta, pairs: Pairs) -> Iterator[Array]:
        """|Δu| along each coordinate in turn, (B, *pairs.shape)."""
        scales = self.coordinates.scales(theta).T[..., None, None]
        if pairs is self._runs and not self.coordinates.has_terms:
            yield from map(np.multiply, scales, self._run_gaps)
            return
        of_a, of_b = (self.coordinates.unscaled(theta, each) for each in (pairs.a, pairs.b))
        for k, scale in enumerate(scales):
            gap = np.abs(np.subtract(*pairs.ends(of_a[:, k], of_b[:, k])))
            yield scale * (np.minimum(gap, 1) if self._is_label[k] else gap)

    def _log_derivative(self, gap: Array, largest: Array | None = None) -> Array:
        """Of log r(|gap|) in the gap. It is zero where the gap is, even if r has a corner there."""
        size = np.abs(gap) if largest is None else np.minimum(np.abs(gap), largest)
        return self.kernel.log_slope(size) / np.where(gap == 0, np.inf, gap)

    def _compiled(self, theta: Theta, pairs: Pairs, less: float) -> Array | None:
        kernel, loops = self._engine.kernel, self._engine.for_product
        if not (kernel and loops) or isinstance(pairs, Diagonal) or pairs.is_traced:
            return None
        scales, of_b = self.coordinates.scales(theta)[..., None], None
        of_a = scales * self.coordinates.unscaled(theta, pairs.a)
        largest = scales[..., 0] * self._largest
        if isinstance(pairs, Block):
            of_b = scales * self.coordinates.unscaled(theta, pairs.b)
            if pairs.groups > 1:  # each group goes in as another θ would
                largest = largest.repeat(pairs.groups, axis=0)
                both = [split_groups(each, pairs.groups) for each in (of_a, of_b)]
                of_a, of_b = (v.reshape(*largest.shape, v.shape[-1]) for v in both)
        return loops.correlate(kernel, of_a, of_b, largest, less).reshape(len(theta), *pairs.shape)
