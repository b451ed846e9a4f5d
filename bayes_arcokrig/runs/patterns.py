"""Relations among the inputs that hold at every run of a level, so that no run shows what happens
where they do not. Inputs are counted among all of the user's, and are standardised."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product
from typing import Literal

import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig._support.picks import evenly

# Patterns are looked for among so many of the runs.
_MOST_RUNS = 1000
# An input is tied to others if they leave under this share of its sd, with so many runs to spare.
# With fewer to spare, the tie must be closer, or chance could give it.
_TIES = ((0.15, 7), (0.02, 3))
_DEGREE = 3  # of a tie to one other input
_MOST_TERMS = 150  # of one to several
_IDLE = 0.01  # a smaller coefficient is left out of a tie
# An interaction is unseen if the squares of some such function add up to less than this at the
# runs, where its mean square over their box is one. So one run off the pattern breaks it.
_VANISHES = 0.002
# Fewer runs than this leave some interaction unseen by their mere number.
_FEWEST_RUNS = 5
# A label's runs fill too little of an input's range if chance would do that so seldom.
_SELDOM = 1e-4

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
    """(m, monomials)."""
    return np.column_stack([z[:, list(each)].prod(axis=1) for each in monomials])


def patterns(z: Array, varying: list[int], held: list[int], labelled: list[int]) -> list[Pattern]:
    """Of the distinct runs z, (n, d), whose numeric inputs are `varying` or `held`."""
    some = z[evenly(min(_MOST_RUNS, len(z)), len(z))]
    found = [_pattern("held", (i,), z, [(), (i,)], np.array([-z[0, i], 1])) for i in held]
    free, curves = list(varying), {i: _follow(some, i) for i in varying}
    for j in reversed(varying):
        others = [i for i in free if i != j]
        if np.ptp(some[:, j]) and (
            tie := _tie(some, j, others, [i for i in others if curves[i][j]])
        ):
            inputs = (*sorted({i for each in tie[0][:-1] for i in each}), j)
            found.append(_pattern("tied", inputs, z, *tie))
            free = others
    for pair in combinations(free if len(z) >= _FEWEST_RUNS else (), 2):
        if _lacks_interaction(some[:, pair]) and _lacks_interaction(z[:, pair]):
            monomials = [(), pair[:1], pair[1:], pair]
            found.append(_pattern("one at a time", pair, z, monomials, _relation(z, monomials)))
    return found + [each for i in labelled for each in _by_label(z, i, free)]


def _pattern(
    kind: Kind, inputs: tuple[int, ...], z: Array, monomials: list[Monomial], coefficients: Array
) -> Pattern:
    slack = float(np.abs(monomials_at(z, monomials) @ coefficients).max())
    return Pattern(kind, inputs, tuple(monomials), tuple(coefficients.tolist()), slack)


def _relation(z: Array, monomials: list[Monomial]) -> Array:
    """The last monomial less its regression on the others."""
    terms = monomials_at(z, monomials)
    return np.r_[-np.linalg.lstsq(terms[:, :-1], terms[:, -1])[0], 1]


def _follow(z: Array, i: int) -> Mask:
    """Whether each input lies near enough to a curve in input i that it might be tied to it."""
    powers = np.vander(z[:, i], _DEGREE + 1)
    misses = z - powers @ np.linalg.lstsq(powers, z)[0]
    return misses.std(axis=0) < _TIES[0][0] * z.std(axis=0)


def _tie(
    z: Array, j: int, others: list[int], singly: list[int]
) -> tuple[list[Monomial], Array] | None:
    """A polynomial that gives input j, in all the `others` or in one of those that are tried
    `singly`. A richer one must do twice as well."""
    linear: list[Monomial] = [(), *((i,) for i in others)]
    quadratic = [*linear, *combinations_with_replacement(others, 2)]
    tried = [[(i,) * k for k in range(degree + 1)] for degree in (1, _DEGREE) for i in singly]
    if len(others) > 1:
        tried += [linear, quadratic] if 2 * len(quadratic) <= min(len(z), _MOST_TERMS) else [linear]
    limit, found = _TIES[0][0], None
    for terms in (each for each in tried if len(each) < len(z)):
        coefficients = _relation(z, monomials := [*terms, (j,)])
        misses = monomials_at(z, monomials) @ coefficients
        left = np.sqrt(misses @ misses / (len(z) - len(terms))) / z[:, j].std()
        if left >= limit:
            continue
        # A curve passes through a few values however often they are repeated.
        settings = np.unique(z[:, sorted({i for each in monomials for i in each})], axis=0)
        spare = (len(z) if len(terms) == 2 else len(settings)) - len(terms)
        if any(left < share and spare >= least for share, least in _TIES):
            limit, found = left / 2 - 1e-6, _without_idle_terms(monomials, coefficients)
    return found


def _without_idle_terms(
    monomials: list[Monomial], coefficients: Array
) -> tuple[list[Monomial], Array]:
    """So that a tie among three inputs does not name all the others too."""
    kept = [k for k, each in enumerate(monomials) if not each or abs(coefficients[k]) > _IDLE]
    return [monomials[k] for k in kept], coefficients[kept]


def _lacks_interaction(z: Array) -> bool:
    """For two inputs, in their own box, as they may fill only a small part of the whole."""
    if not np.ptp(z, axis=0).all():
        return False
    a, b = np.sqrt(12) * ((z - z.min(axis=0)) / np.ptp(z, axis=0) - 0.5).T
    terms = np.array([np.ones(len(z)), a, b, a * b])
    gram = terms @ terms.T
    return bool(np.linalg.eigvalsh(gram)[0] < _VANISHES < np.linalg.eigvalsh(gram[:3, :3])[0])


def _by_label(z: Array, labelled: int, numeric: list[int]) -> Iterator[Pattern]:
    """Labels that were run only at a baseline of an input, or in a small part of its range."""
    codes = np.unique(z[:, labelled])
    for code, i in product(codes if len(codes) > 1 else (), numeric):
        own, others = z[z[:, labelled] == code, i], z[z[:, labelled] != code, i]
        share = np.ptp(own) / np.ptp(z[:, i])
        is_baseline = not share and own[0] in others and len(np.unique(others)) > 2
        if is_baseline or len(own) * share ** (len(own) - 1) < _SELDOM:
            middle, slack = float(own.max() + own.min()) / 2, float(np.ptp(own)) / 2
            label = labelled, int(code)
            yield Pattern("by label", (labelled, i), ((), (i,)), (-middle, 1.0), slack, label)
