"""A level's covariance: a kernel and some parts, evaluated from their description in NumPy.

`description` has the formula. B is the size of a batch of θ, and M the number of pairs of runs.
"""

from copy import copy
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig.compiled.tables import (
    ADDEND,
    AMPLITUDE,
    LABEL,
    LOADING,
    NOISE,
    NUMBER,
    ROUGHNESS,
    SCALE,
    VARIANCE,
)
from bayes_arcokrig.covariance.description import Field, Part
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.engine import Engine
from bayes_arcokrig.covariance.fields import FieldTable
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.covariance.points import Block, Diagonal, Pairs, Points, Triangle
from bayes_arcokrig.covariance.product import ProductKernel

# The blocks of θ that the level's `prior` option covers, jointly.
RANGES, NUGGET = "ranges", "nugget"


class LowRank(NamedTuple):
    """The block l l′ φᵀφ′, by the loadings (B, m or 1) and the bases (k, m) at its two sides."""

    left: Array
    left_basis: Array
    right_basis: Array
    right: Array

    def weighed(self, weights: Array) -> Array:
        coefficients = (weights * self.left[:, None]) @ self.left_basis.T
        return coefficients @ self.right_basis * self.right[:, None]

    def dense(self) -> Array:
        return self.left[..., None] * self.right[:, None] * (self.left_basis.T @ self.right_basis)


@dataclass(frozen=True)
class SplitBlock:
    """A block of values, with its terms of low rank kept apart. Those can be far larger than the
    rest, and adding them first would leave rounding errors that show as noise in the mean."""

    rest: Array  # (B, m, m′)
    terms: tuple[LowRank, ...] = ()

    def weighed(self, weights: Array) -> Array:
        """weights @ values, for (B, c, m)."""
        return sum((each.weighed(weights) for each in self.terms), weights @ self.rest)

    def dense(self) -> Array:
        """The values. They may be `rest` itself."""
        return sum((each.dense() for each in self.terms), self.rest)


class Covariance(Caching):
    """The covariance of one level's process, over σ². θ holds the parts' blocks, in order."""

    def __init__(self, design: Design, kernel: Kernel, *parts: Part) -> None:
        self.design, self.kernel, self.parts = design, kernel, parts

    def plus(self, *parts: Part) -> Self:
        other = copy(self)
        other.parts = (*self.parts, *parts)
        return other

    def on(self, design: Design) -> Self:
        """The same covariance for other runs, or under another prior."""
        other = copy(self)
        other.design = design
        return other

    @property
    def name(self) -> str:
        return "+".join([self.kernel.name, *(each.name for each in self.parts if each.name)])

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(block for each in self.parts for block in each.parameters(self.design))

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each block lies in θ."""
        ends = zip(self.parameters, accumulate(each.size for each in self.parameters), strict=True)
        return {block.name: slice(end - block.size, end) for block, end in ends}

    def variables(self, theta: Theta) -> dict[str, Array]:
        """θ as `Fit.draws` shows it."""
        return {k: v for each in self.parts for k, v in each.variables(theta, self.design).items()}

    @cached_property
    def fields(self) -> list[Field]:
        """Those of all parts, in the order of their roles."""
        every = [field for each in self.parts for field in each.fields(self.design)]
        coordinates = {each.column: each for each in every if each.role <= LABEL}
        others = sorted((each for each in every if each.role > LABEL), key=lambda each: each.role)
        if not coordinates or [each.role for each in others].count(SCALE) > 1:
            raise ValueError(f"{self.name} must have a coordinate, and at most one scale.")
        return [*coordinates.values(), *others]

    def table(self, *roles: int) -> FieldTable:
        """The fields that have some roles."""
        if roles not in self._tables:
            self._tables[roles] = self._table([v for v in self.fields if v.role in roles])
        return self._tables[roles]

    @cached_property
    def engine(self) -> Engine:
        return Engine.of(self.kernel, self.fields, self.design)

    @cached_property
    def product(self) -> ProductKernel:
        return ProductKernel(self.kernel, self.table(NUMBER, LABEL), self.design.pairs, self.engine)

    @cached_property
    def reads_below(self) -> bool:
        """Whether it depends on `Points.below`."""
        return any(self.design.inputs in each.sources for each in self.fields)

    def values(self, theta: Theta, pairs: Pairs) -> Array:
        """The covariance at some pairs of points, without the variances v: (B, *pairs.shape)."""
        return self._with_terms(self.product(theta, pairs), theta, pairs)

    def diagonal(self, theta: Theta, points: Points) -> Array:
        """`values` of each point with itself, which broadcast to (B, m)."""
        return self._with_terms(np.ones((len(theta), 1, 1)), theta, Diagonal(points, points))[:, 0]

    def roughness(self, theta: Theta, points: Points) -> Array:
        """The variance that belongs to one input alone, which broadcasts to (B, m)."""
        return self._sum(theta, points, ROUGHNESS)

    def noise(self, theta: Theta, points: Points) -> Array:
        """The variance that a new run would have by itself, which broadcasts to (B, m)."""
        return self._sum(theta, points, NOISE)

    def unshared(self, theta: Theta, points: Points, diagonal: Array) -> Array:
        """The roughness and the jitter of points whose smooth variance is `diagonal`."""
        return self.design.jitter * diagonal + self.roughness(theta, points)

    def matrix(self, theta: Theta, product: Array | None = None) -> Array:
        """The whole packed matrix of the runs, with its jitter, (B, M). Their `product` may be
        given if it is at hand."""
        pairs = self.design.pairs
        product = self.product(theta, pairs) if product is None else product.copy()
        packed = self._with_terms(product, theta, pairs)[:, 0]
        smooth = packed[:, pairs.diagonal] * (1 + self.design.jitter)
        packed[:, pairs.diagonal] = smooth + self._sum(theta, pairs.a, VARIANCE, ROUGHNESS)
        return packed

    def split(self, theta: Theta, pairs: Pairs) -> SplitBlock:
        """`values`, with Gram terms apart. A product that is flat is split into 1 and the rest."""
        flat, rest = self.product.split(theta, pairs)
        factors = [(flat[:, None], np.ones((1, 1)))]  # of the ones that were taken off
        if scale := self.table(SCALE):
            left, right = _at_ends(scale, theta, pairs)
            rest *= 1 + _outer(left, right, pairs)
            factors.append((left * flat[:, None], right))
        for addend, amplitude in self._addends:
            flat, own = addend.split(theta, pairs)
            left, right = _at_ends(amplitude, theta, pairs)
            rest += np.multiply(own, _outer(left, right, pairs), out=own)
            factors.append((left * flat[:, None], right))
        ones = np.ones((1, len(pairs.a))), np.ones((1, len(pairs.b)))
        terms = [LowRank(left, *ones, right) for left, right in factors if left.any()]
        for field, loading in self._loadings:
            left, right = _at_ends(loading, theta, pairs)
            if field.basis:
                terms.append(LowRank(left, field.basis(pairs.a), field.basis(pairs.b), right))
            elif (gram := self.gram(field, pairs)).any():
                rest += _outer(left, right, pairs) * gram
        return SplitBlock(rest, tuple(terms))

    def gram(self, field: Field, pairs: Pairs) -> Array:
        """A loading's G, in the pairs' shape."""
        return self._run_grams[field] if pairs is self.design.pairs else _gram(field, pairs)

    def gradient(self, theta: Theta, weights: Array, matrix: Array | None = None) -> Array:
        """The derivative in θ of Σ weights · `matrix`, for packed weights (B, M). It is faster if
        that matrix is at hand."""
        pairs, total = self.design.pairs, np.zeros(theta.array.shape)

        def through(loading: FieldTable, on_pairs: Array) -> Array:
            """Of Σ on_pairs · l l′, for a table with the one field l."""
            own = loading(theta, pairs.a)
            if own.shape[2] == 1:
                return loading.gradient(theta, 2 * own * on_pairs.sum(axis=1)[:, None, None])
            square = on_pairs.take(pairs.positions, axis=1)
            return loading.gradient(theta, own @ square + own * on_pairs[:, None, pairs.diagonal])

        if matrix is None or self.table(SCALE, AMPLITUDE, LOADING):
            matrix = self.product(theta, pairs)[:, 0]
        weighed = weights * matrix  # the product's diagonal does not depend on θ
        if scale := self.table(SCALE):
            total += through(scale, weighed)
            weighed *= 1 + _outer(*_at_ends(scale, theta, pairs), pairs)[:, 0]
        for addend, amplitude in self._addends:
            own = weights * addend(theta, pairs)[:, 0]
            outer = _outer(*_at_ends(amplitude, theta, pairs), pairs)[:, 0]
            total += through(amplitude, own) + addend.gradient(theta, own * outer)
        for field, loading in self._loadings:
            total += through(loading, weights * self.gram(field, pairs))
        if variances := self.table(VARIANCE, ROUGHNESS):
            total += variances.gradient(theta, weights[:, None, pairs.diagonal])
        return total + self.product.gradient(theta, weighed)

    def slopes(self, theta: Theta, pairs: Block, weights: Array) -> Array:
        """The derivatives of weights @ `values`, for weights (B, c, n), in each input of the points
        `pairs.b` and then in their level below: (d + 1, B, c, m). They are zero for labels."""
        b, values = pairs.b, self.product(theta, pairs)
        total = np.zeros((len(b.table), *weights.shape[:2], len(b)))
        if scale := self.table(SCALE):
            left, right = _at_ends(scale, theta, pairs)
            total += scale.slopes(theta, b, ((weights * left[:, None]) @ values)[:, None])
            values *= 1 + _outer(left, right, pairs)
        for addend, amplitude in self._addends:
            own, (left, right) = addend(theta, pairs), _at_ends(amplitude, theta, pairs)
            total += amplitude.slopes(theta, b, ((weights * left[:, None]) @ own)[:, None])
            total += addend.slopes(theta, pairs, weights, own * _outer(left, right, pairs))
        for field, loading in self._loadings:
            if basis := field.basis:  # the other kinds of G are zero away from the runs
                left, right = _at_ends(loading, theta, pairs)
                coefficients = (weights * left[:, None]) @ basis(pairs.a).T
                total += loading.slopes(theta, b, (coefficients @ basis(b))[:, None])
                for i in basis.sources.difference(b.labels):
                    total[i] += coefficients @ basis.slope(b, i) * right[:, None]
        return total + self.product.slopes(theta, pairs, weights, values)

    def _with_terms(self, product: Array, theta: Theta, pairs: Pairs) -> Array:
        """From the product kernel to `values`."""
        if scale := self.table(SCALE):
            product = product * (1 + _outer(*_at_ends(scale, theta, pairs), pairs))
        for addend, amplitude in self._addends:
            outer = _outer(*_at_ends(amplitude, theta, pairs), pairs)
            product = product + outer * addend(theta, pairs)
        for field, loading in self._loadings:
            outer = _outer(*_at_ends(loading, theta, pairs), pairs)
            product = product + outer * self.gram(field, pairs)
        return product

    def _sum(self, theta: Theta, points: Points, *roles: int) -> Array:
        table = self.table(*roles)
        return table(theta, points).sum(axis=1) if table else np.zeros((len(theta), 1))

    def _table(self, fields: list[Field]) -> FieldTable:
        return FieldTable(fields, self.places, self.design.runs)

    @cached_property
    def _addends(self) -> list[tuple[ProductKernel, FieldTable]]:
        """Each additive term's kernel and its amplitude."""
        pairs = self.design.pairs
        return [
            (ProductKernel(self.kernel, self._table([t]), pairs, self.engine), self._table([b]))
            for t, b in zip(self.table(ADDEND).fields, self.table(AMPLITUDE).fields, strict=True)
        ]

    @cached_property
    def _loadings(self) -> list[tuple[Field, FieldTable]]:
        """Each has a table of its own, so that a constant one is not worked out for every point."""
        return [(each, self._table([each])) for each in self.fields if each.role == LOADING]

    @cached_property
    def _tables(self) -> dict[tuple[int, ...], FieldTable]:
        return {}

    @cached_property
    def _run_grams(self) -> dict[Field, Array]:
        return {field: _gram(field, self.design.pairs) for field, _ in self._loadings}


def _gram(field: Field, pairs: Pairs) -> Array:
    if field.basis:
        return pairs.inner(field.basis(pairs.a), field.basis(pairs.b))
    if field.groups:
        a, b = (np.broadcast_to(field.groups(each)[0], len(each)) for each in (pairs.a, pairs.b))
        return np.equal(*pairs.ends(a, np.where(b < 0, np.nan, b)))
    assert field.matrix is not None
    return field.matrix


def _at_ends(table: FieldTable, theta: Theta, pairs: Pairs) -> tuple[Array, Array]:
    """A table's one field at the points `pairs.a` and at `pairs.b`, each (B, m or 1)."""
    left = table(theta, pairs.a)[:, 0]
    return left, left if pairs.b is pairs.a else table(theta, pairs.b)[:, 0]


def _outer(left: Array, right: Array, pairs: Pairs) -> Array:
    """The product of a field's values at each pair's ends. It broadcasts to (B, *pairs.shape)."""
    is_constant = isinstance(pairs, Triangle) and (left == left[:, :1]).all()
    if is_constant or left.shape[1] == right.shape[1] == 1:
        return (left[:, :1] * right[:, :1])[..., None]
    return np.multiply(*pairs.ends(left, right))
