"""Polynomials in the inputs that all but vanish at every run of a level, so that no run shows what
happens where they do not. Inputs are counted among all of the user's, and are standardised."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, compress, product
from typing import Literal

import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig._support.picks import evenly

_MOST_RUNS = 1000  # patterns are looked for among this many
# A monomial is determined by others if they leave under this share of its sd, and a random design
# would come as close with less than this probability.
_CLOSE, _CHANCE = 0.15, 1e-5
_DEGREE = 3  # of a tie to one other input
_MOST_TERMS = 150  # of a tie to several
_IDLE = 0.01  # a smaller coefficient is left out, so that a tie names only its own inputs

Monomial = tuple[int, ...]  # the inputs that it multiplies
Kind = Literal["held", "tied", "one at a time", "by label"]


@dataclass(frozen=True)
class Pattern:
    """A polynomial that is within `slack` of zero at every run, or at each that has some `label`.

    It is in units of the last input that it is about, or of the product of the last two.
    """

    kind: Kind
    inputs: tuple[int, ...]
    monomials: tuple[Monomial, ...]
    coefficients: tuple[float, ...]
    slack: float
    label: tuple[int, ...] = ()  # an input and a code


def monomials_at(z: Array, monomials: Sequence[Monomial]) -> Array:
    """The monomials' values at some points, (m, monomials)."""
    return np.column_stack([z[:, list(each)].prod(axis=1) for each in monomials])


def patterns(z: Array, varying: list[int], held: list[int], labelled: list[int]) -> list[Pattern]:
    """The patterns of the distinct runs z, (n, d), whose numeric inputs are `varying` or `held`."""
    some = z[evenly(min(_MOST_RUNS, len(z)), len(z))]
    found = [_pattern("held", z, [(), (i,)]) for i in held]
    free = [i for i in varying if np.ptp(some[:, i])]
    follows = {i: _may_follow(some, i) for i in free}
    for j in reversed(free):
        others = [i for i in free if i != j]
        if tie := _tie(some, j, others, [i for i in others if follows[i][j]]):
            found.append(_pattern("tied", z, tie))
            free = others
    for i, j in _may_not_interact(some, free):
        if _share_left(some, product_last := [(), (i,), (j,), (i, j)]) < _CLOSE:
            found.append(_pattern("one at a time", z, product_last))
    return found + [each for i in labelled for each in _by_label(z, i, free)]


def _pattern(kind: Kind, z: Array, monomials: list[Monomial]) -> Pattern:
    coefficients = _relation(z, monomials)[0]
    kept = [k for k, each in enumerate(monomials) if not each or abs(coefficients[k]) > _IDLE]
    monomials, coefficients = [monomials[k] for k in kept], coefficients[kept]
    inputs = tuple(sorted({i for each in monomials for i in each}))
    slack = float(np.abs(monomials_at(z, monomials) @ coefficients).max())
    return Pattern(kind, inputs, tuple(monomials), tuple(coefficients.tolist()), slack)


def _relation(z: Array, monomials: list[Monomial]) -> tuple[Array, Array]:
    """The last monomial less its regression on the others: the coefficients, and the residuals."""
    terms = monomials_at(z, monomials)
    coefficients = np.r_[-np.linalg.lstsq(terms[:, :-1], terms[:, -1])[0], 1]
    return coefficients, terms @ coefficients


def _share_left(z: Array, monomials: list[Monomial]) -> float:
    """The share of the last monomial's sd that the others leave, or one if that may be chance."""
    terms, residuals = len(monomials) - 1, _relation(z, monomials)[1]
    sd_if_independent = z[:, monomials[-1]].std(axis=0).prod()
    left = float(np.sqrt(residuals @ residuals / max(len(z) - terms, 1)) / sd_if_independent)
    if left >= _CLOSE:
        return 1.0
    # A curve passes through a few values however often they are repeated.
    settings = np.unique(z[:, sorted({i for each in monomials for i in each})], axis=0)
    is_curve = any(len(each) > 1 for each in monomials[:-1])
    spare = (len(settings) if is_curve else len(z)) - terms
    return left if spare > 1 and left**spare < _CHANCE else 1.0


def _may_follow(z: Array, i: int) -> Mask:
    """A quick test of all inputs at once: whether each lies near a curve in input i."""
    powers = np.vander(z[:, i], _DEGREE + 1)
    residuals = z - powers @ np.linalg.lstsq(powers, z)[0]
    return residuals.std(axis=0) < _CLOSE * z.std(axis=0)


def _may_not_interact(z: Array, free: list[int]) -> Iterator[tuple[int, int]]:
    """A quick test of many pairs at once: those whose product is nearly linear in the two."""
    for k, i in enumerate(free[:-1]):
        others = z.T[free[k + 1 :]]
        columns = np.stack(np.broadcast_arrays(1.0, z[:, i], others, z[:, i] * others), axis=1)
        length = np.abs(np.asarray(np.linalg.qr(columns.mT, mode="r"))[:, -1, -1]) * (len(z) > 3)
        left = length / (np.sqrt(len(z)) * z[:, i].std() * others.std(axis=1))
        yield from ((i, j) for j in compress(free[k + 1 :], left < _CLOSE))


def _tie(z: Array, j: int, others: list[int], singly: list[int]) -> list[Monomial] | None:
    """A polynomial that gives input j, in all the `others` or in one of those that are tried
    `singly`. A richer one must do twice as well."""
    linear: list[Monomial] = [(), *((i,) for i in others)]
    quadratic = [*linear, *combinations_with_replacement(others, 2)]
    tried = [[(i,) * k for k in range(degree + 1)] for degree in (1, _DEGREE) for i in singly]
    if len(others) > 1:
        tried += [linear, quadratic] if 2 * len(quadratic) <= min(len(z), _MOST_TERMS) else [linear]
    limit, found = _CLOSE, None
    for terms in tried:
        if (left := _share_left(z, monomials := [*terms, (j,)])) < limit:
            limit, found = left / 2 - 1e-6, monomials
    return found


def _by_label(z: Array, labelled: int, numeric: list[int]) -> Iterator[Pattern]:
    """Labels that were run only at a baseline of an input, or in a small part of its range."""
    codes = np.unique(z[:, labelled])
    for code, i in product(codes if len(codes) > 1 else (), numeric):
        own, others = z[z[:, labelled] == code, i], z[z[:, labelled] != code, i]
        share = np.ptp(own) / np.ptp(z[:, i])
        is_baseline = not share and own[0] in others and len(np.unique(others)) > 2
        if is_baseline or share ** (len(own) - 1) < _CHANCE:
            middle, slack = float(own.max() + own.min()) / 2, float(np.ptp(own)) / 2
            label = labelled, int(code)
            yield Pattern("by label", (labelled, i), ((), (i,)), (-middle, 1.0), slack, label)
