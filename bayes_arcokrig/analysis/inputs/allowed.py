"""The argument `allowed`: which inputs can be built, and an even sample of those."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import either, option, quoted
from bayes_arcokrig._support.arrays import SUM_ERROR, Array, Mask
from bayes_arcokrig._support.picks import sobol
from bayes_arcokrig.errors import DataError

_MOST_TRIED = 2**18  # points, in search of those that are allowed
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def read_allowed(given: Any, names: Sequence[str], numeric: Sequence[str]) -> Callable[[Any], Mask]:
    """A check of a table of inputs, from the user's function or from linear inequalities."""
    if callable(given):
        return partial(_checked, given)
    texts = [given] if isinstance(given, str) else given
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(v, str) for v in texts)):
        raise ValueError(
            f"allowed is {given!r:.80}. Give a function from a table of inputs to a mask of its "
            "rows, or inequalities such as 'a + 2*b <= 1'."
        )
    rows = [row for text in texts for row in _inequalities(text, numeric)]
    return partial(_meets, pd.DataFrame(rows, columns=[*numeric, None]), names)


def _checked(function: Callable[[Any], Any], table: Any) -> Mask:
    mask = np.asarray(function(table))
    if mask.shape != (len(table),) or mask.dtype != bool:
        raise ValueError(
            f"allowed gave {mask.dtype} values of shape {mask.shape} for {len(table)} rows. It "
            "must give True or False for each row, as a comparison of columns does."
        )
    return mask


def _meets(weights: pd.DataFrame, names: Sequence[str], table: Any) -> Mask:
    """Whether each weighted sum is at most zero, but for rounding. One of a blank input is."""
    x = pd.DataFrame(table, columns=names)[weights.columns[:-1]].to_numpy(float)
    factors = weights.to_numpy()[:, None]
    terms = np.where(factors == 0, 0, factors * np.c_[x, np.ones(len(x))])
    return np.asarray(~(terms.sum(axis=2) > SUM_ERROR * np.abs(terms).sum(axis=2)).any(axis=0))


def _inequalities(text: str, names: Sequence[str]) -> list[Array]:
    """For each comparison, the weights of the inputs and of 1 in a sum that is at most zero."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    factor = rf"\s*({known}|{_NUMBER})\s*"
    term, malformed = (
        re.compile(rf"\s*([+-]?){factor}(?:([*/]?){factor})?"),
        DataError(
            f"{option('allowed')} {text!r} is not a linear inequality such as 'a + 2*b <= 1', "
            f"in the inputs {quoted(names)}.{either(' For anything else, give a function.', '')}"
        ),
    )
    sides, signs, at = [np.zeros(len(names) + 1)], list[int](), 0
    while found := term.match(text, at):
        sign, first, operator, second = found.groups(default="1")
        inputs = [names.index(each) for each in (first, second) if each in names]
        a, b = (1.0 if each in names else float(each) for each in (first, second))
        faults = {"/": second in names or not b, "": second not in names}  # but '2a' is a product
        if len(inputs) > 1 or faults.get(operator):
            raise malformed
        sides[-1][[*inputs, -1][0]] += float(f"{sign}1") * (a / b if operator == "/" else a * b)
        if comparison := re.match("[<>]=?|[≤≥]", text[(at := found.end()) :]):
            signs.append(1 if comparison[0][0] in "<≤" else -1)
            sides.append(np.zeros(len(names) + 1))
            at += comparison.end()
        elif at == len(text) and signs:
            return [k * (low - high) for k, low, high in zip(signs, sides, sides[1:], strict=False)]
        elif not text.startswith(("+", "-"), at):
            break
    raise malformed


def spread_within(
    holds: Callable[[Array], Mask], dimension: int, count: int, rng: np.random.Generator
) -> Array:
    """Points that are uniform over the part of the unit cube that `holds`.

    They are those of a Sobol sequence that fall inside. If the part is too small for that, copies
    of them spread through it by differential-evolution Metropolis steps, which suit any shape.
    """
    size, found = count, np.empty((0, dimension))
    while len(found) < count and size < max(_MOST_TRIED, 2 * count):
        unit = sobol(dimension, size := min(4 * size, max(_MOST_TRIED, 2 * count)), rng)
        found = unit[holds(unit)]
    if len(found) >= count:
        return found[:count]
    if not len(found):  # a part of many inputs, as where their sum is small, may lie in a corner
        unit = rng.random((count, dimension)) * rng.random((count, 1))
        found = (unit := np.vstack([unit, 1 - unit]))[holds(unit)]
    if not len(found):
        raise DataError(
            f"{option('allowed')} accepts none of {size:,} points within the bounds. Check its "
            f"sides and units, or narrow {option('bounds')} to where it holds. For an equation, "
            "leave out one input, and work it out from the others."
        )
    points = np.resize(found, (count, dimension))
    for _ in range(40 * dimension):
        steps = points[rng.permutation(count)] - points[rng.permutation(count)]
        steps += rng.normal(size=points.shape) * 10 ** rng.uniform(-4, -1, (count, 1))
        tried = points + steps * rng.random((count, 1))
        inside = (tried == tried.clip(0, 1)).all(axis=1) & holds(tried.clip(0, 1))
        points[inside] = tried[inside]
    return points
