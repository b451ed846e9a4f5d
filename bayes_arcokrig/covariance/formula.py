"""A covariance as the compiled loops take it. `compiled.tables` has the mathematics."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.covariance.parameters import Theta
from bayes_arcokrig.covariance.points import Pairs, Points

Column = tuple[str, int]  # of θ: a block, and a place in it
# Rows (k, m) of `Points.table` by their numbers, or else a function that gives them.
Features = range | Callable[[Points], Array]


def row(k: int) -> range:
    return range(k, k + 1)


@dataclass(frozen=True)
class Field:
    """exp(power · θ[column]) · shape(x, Σⱼ θ[first + j] · termsⱼ)."""

    role: int
    column: Column
    x: Features
    power: float = 1.0
    shape: int = tables.LINEAR
    terms: Features = range(0)
    first: Column | None = None
    sparing: Column | None = None
    # A loading's G is the Gram matrix of a `basis`, (k, m), or a `matrix` among the runs alone.
    basis: Callable[[Points], Array] | None = None
    matrix: Array | None = None


@dataclass(frozen=True)
class Formula:
    kernel: tables.Kernel
    fields: tuple[Field, ...]
    # For each θ, whether the product is so near one among the runs that `split` takes one off.
    is_flat: Callable[[Theta], Mask]

    def plus(self, *fields: Field) -> "Formula":
        both = sorted((*self.fields, *fields), key=lambda each: max(each.role, tables.LABEL))
        return replace(self, fields=tuple(both))

    def having(self, *roles: int) -> "Formula":
        return replace(self, fields=tuple(each for each in self.fields if each.role in roles))

    def features(self, points: Points) -> Array:
        """Of all fields, (rows, m)."""
        own = [each(points) for each in self._functions]
        return np.vstack([points.table, *own]) if own else points.table

    @cached_property
    def _functions(self) -> list[Callable[[Points], Array]]:
        return [v for each in self.fields for v in (each.x, each.terms) if callable(v)]

    def table(self, places: Mapping[str, slice], points: Points) -> Array:
        """The fields as records, for θ in these `places`. Any `points` will do."""
        end = len(points.table)

        def rows(features: Features) -> range:
            nonlocal end
            if not callable(features):
                return features
            return range(end, end := end + len(np.atleast_2d(features(points))))

        def place(column: Column | None) -> int:
            return tables.NONE if column is None else places[column[0]].start + column[1]

        records = []
        for own in self.fields:
            x, terms = rows(own.x), rows(own.terms)
            of_x = own.role, own.shape, place(own.column), own.power, x.start
            records.append((*of_x, place(own.first), len(terms), terms.start, place(own.sparing)))
        return np.array(records, dtype=tables.FIELD)

    def scales(self, theta: Theta) -> Array:
        """Each field's exp(power · θ[column]), (B, fields)."""
        columns = [theta.places[each.column[0]].start + each.column[1] for each in self.fields]
        return np.exp(theta.array[:, columns] * [each.power for each in self.fields])

    def bases(self, points: Points) -> list[Array]:
        return [each.basis(points) for each in self.fields if each.basis]

    def matrices(self, runs: Points) -> list[Array]:
        """Each loading's G."""
        found = []
        for each in self.having(tables.LOADING).fields:
            basis = each.basis(runs) if each.basis else None
            found.append(np.asarray(each.matrix) if basis is None else basis.T @ basis)
        return found

    def powered(self, pairs: Pairs) -> list[Array]:
        """|Δz|^α along each input, if the kernel is such a power of the inputs as they stand.
        All θ share these, which cost many times more than the rest of the matrix."""
        own = self.having(tables.NUMBER, tables.LABEL).fields
        is_plain = all(v.x == row(i) and v.terms == range(0) for i, v in enumerate(own))
        if self.kernel.family != tables.POWER or not is_plain or len(own) != pairs.a.z.shape[1]:
            return []
        return [pairs.distance(i) ** self.kernel.alpha for i in range(len(own))]
