"""Basis functions: the trend h(x), and k(x) in the scale γ(x) = k(x)ᵀζ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig.errors import DataError, choices
from bayes_arcokrig.runs.inputs import Inputs

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}


@dataclass(frozen=True)
class PolynomialBasis:
    """All monomials up to a degree, evaluated on centred inputs so that offsets cost no digits.

    Labels have no terms.
    """

    name: str
    inputs: Inputs
    step = 0.5  # of a central difference, as a share of an input's spread; any step is exact

    @property
    def is_constant(self) -> bool:
        return self.name == "constant"

    @property
    def _numeric(self) -> Mask:
        """Among the active inputs."""
        return ~self.inputs.is_label[self.inputs.active]

    @property
    def _factors(self) -> Any:
        """Each term is the product of two entries of [1, x₁, …, x_d]: (2, terms)."""
        left, right = np.triu_indices(len(self.inputs.numeric) + 1)
        keep = np.sign(left) + np.sign(right) <= DEGREES[self.name]
        return left[keep], right[keep]

    def __call__(self, x: Array) -> Array:
        if self.is_constant:
            return np.ones((len(x), 1))
        padded = np.column_stack([np.ones(len(x)), self.inputs.standardise(x)[:, self._numeric]])
        left, right = self._factors
        return padded[:, left] * padded[:, right]

    def terms(self, count: int) -> list[str]:
        inputs = self.inputs
        names = [
            f"log({inputs.names[i]})" if i in inputs.logged else inputs.names[i]
            for i in inputs.numeric
        ]
        return [
            "*".join(names[k - 1] for k in pair if k) or "1"
            for pair in zip(*self._factors, strict=True)
        ]

    def to_user_units(self, coefficients: Array) -> Array:
        """Coefficients (..., terms) of the same polynomial in the inputs as they were given, or
        in their logarithms."""
        centre, spread = self.inputs.centre[self._numeric], self.inputs.spread[self._numeric]
        change = np.diag(np.r_[1, 1 / spread])  # [1, z] = change @ [1, x]
        change[1:, 0] = -centre / spread
        left, right = self._factors
        a, b = change[left], change[right]
        mixing = a[:, left] * b[:, right] + (left != right) * a[:, right] * b[:, left]
        return coefficients @ mixing


@dataclass(frozen=True)
class UserBasis:
    """A user's function from inputs (m, d), in their units, to terms (m, terms)."""

    function: Callable[[Array], Any]
    inputs: Inputs
    step, is_constant = 5e-6, False

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __call__(self, x: Array) -> Array:
        values = np.array(self.function(self.inputs.as_given(x)), dtype=float)
        if values.ndim not in (1, 2) or len(values) != len(x) or not values.size:
            raise DataError(
                f"The basis {self.name} returned shape {values.shape} for {len(x)} points. "
                "It must return one row per point and one column per term."
            )
        values = values.reshape(len(x), -1)
        if not np.isfinite(values).all():
            (row, column), given = np.argwhere(~np.isfinite(values))[0], self.inputs.as_given(x)
            raise DataError(
                f"Term {column} of the basis {self.name} is {values[row, column]} at the input "
                f"{given[row].tolist()}. It must be finite wherever you fit or predict."
            )
        return values

    def terms(self, count: int) -> list[str]:
        return [f"term {k}" for k in range(count)]

    def to_user_units(self, coefficients: Array) -> Array:
        return coefficients


Basis = PolynomialBasis | UserBasis


def as_basis(value: object, inputs: Inputs, option: str) -> Basis:
    """The basis that a `trend` or `scale` option names."""
    if isinstance(value, str) and value in DEGREES:
        return PolynomialBasis(value, inputs)
    if callable(value):
        return UserBasis(value, inputs)
    other = "a function of x, or a number" if option == "scale" else "a function of x"
    raise ValueError(f"Unknown {option} {value!r}. {choices(value, DEGREES)} Or pass {other}.")
