"""Random inputs of a fit: independent distributions, or a table of samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import either, listed
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.picks import sobol
from bayes_arcokrig.analysis.distributions import (
    Distribution,
    chances_of,
    in_words,
    is_distribution,
    of_a_number,
)
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.runs.categories import encode
from bayes_arcokrig.runs.inputs import Inputs, varies
from bayes_arcokrig.runs.labels import as_list, position
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.outside import overshoots

FEWEST_ROWS = 16
_TYPICAL = 2048  # so many points stand for the distributions in a check
# A design may leave a margin of so many runs' shares of their span, up to the second figure.
_SHARES, _WIDEST_MARGIN = 2, 0.1
_MUCH_BEYOND = 0.05  # more of the inputs than this beyond that margin get a warning
_FAR, _MUCH_FAR = 0.5, 0.002  # and so do far fewer beyond this share of the span


@dataclass(frozen=True)
class Independent:
    distributions: tuple[Distribution, ...]

    @property
    def free(self) -> Index:
        return np.flatnonzero([not each.is_fixed for each in self.distributions])

    def from_unit(self, unit: Array) -> Array:
        """As `Box.from_unit`."""
        shares = np.full((len(unit), len(self.distributions)), 0.5)
        shares[:, self.free] = unit
        pairs = zip(self.distributions, shares.T, strict=True)
        return np.column_stack([each.quantile(own) for each, own in pairs])

    @property
    def typical(self) -> Array:
        return self.from_unit(sobol(len(self.free), _TYPICAL) + 0.5 / _TYPICAL)

    @property
    def words(self) -> list[str]:
        return [each.words for each in self.distributions]


@dataclass(frozen=True, eq=False)
class Table:
    typical: Array  # all its rows

    @property
    def words(self) -> list[str]:
        return [f"a table of {len(self.typical):,} samples"] * self.typical.shape[1]


RandomInputs = Independent | Table


def read_inputs(runs: Runs, given: Any) -> RandomInputs:
    if isinstance(given, Independent | Table):
        return given
    inputs, entries = runs.inputs, entries_of(given, runs.inputs)
    if entries is None:
        rows = inputs.read(given, "inputs")
        if len(rows) < FEWEST_ROWS:
            raise DataError(
                f"The table of inputs has {len(rows)} rows, and a distribution needs at least "
                f"{FEWEST_ROWS}. Give thousands of samples, or each input's own distribution."
            )
        found: RandomInputs = Table(rows)
    else:
        for i in inputs.ignored.tolist():
            value = inputs.as_given(runs.levels[-1].x[:1])[0, i]
            entries.setdefault(i, value)
        if missing := [repr(name) for i, name in enumerate(inputs.names) if i not in entries]:
            raise DataError(
                f"{either('inputs', '--input')} says nothing of {listed(missing, 'inputs')}. Give "
                "every input a distribution, a range or a fixed value."
            )
        found = Independent(tuple(distribution_of(entries[i], inputs, i) for i in sorted(entries)))
        inputs.check(found.typical, "inputs")
    is_random = varies(found.typical) if isinstance(found, Table) else found.free
    if not len(np.intersect1d(np.arange(len(inputs.names))[is_random], inputs.active)):
        raise DataError(
            "Every input that the fit knows is fixed, so the output has no distribution. Give at "
            "least one some spread, or just predict at that point."
        )
    return found


def entries_of(given: Any, inputs: Inputs, place: str = "inputs") -> dict[int, Any] | None:
    """Each input's, by position; or None for a table."""
    names = inputs.names
    if is_distribution(given) or (len(names) == 1 and _shape(given) == (2,)):
        given = [given]
    if isinstance(given, pd.Series) and set(map(str, given.index)) & set(names):
        given = given.to_dict()
    if isinstance(given, list | tuple | np.ndarray) and _is_by_position(given, len(names)):
        given = dict(enumerate(given))
    if not isinstance(given, Mapping):
        if given is None or not np.iterable(given):
            raise DataError(
                f"inputs is {given!r:.80}. Give a mapping from each of {list(names)} to its "
                "distribution, or a table of samples."
            )
        return None
    if given and all(_shape(v)[:1] >= (FEWEST_ROWS,) for v in given.values()):
        return None
    entries = {}
    for key, entry in given.items():
        if (i := position(str(key) if str(key) in names else key, names)) is None:
            raise DataError(f"{place}: there is no input {key!r}. {choices(key, names)}")
        if i in entries:
            raise DataError(f"{place} names {names[i]!r} twice. Give it once.")
        entries[i] = entry
    return entries


def _shape(given: Any) -> tuple[int, ...]:
    """Of an array of values, which a `range` of whole numbers is not."""
    if isinstance(given, range | str | Mapping) or is_distribution(given):
        return ()
    return np.asarray(given, dtype=object).shape


def _is_by_position(given: Any, count: int) -> bool:
    """Whether it has an entry for each input, and not a row for each sample."""
    entries = as_list(given)
    is_short = all(_shape(each)[:1] < (FEWEST_ROWS,) for each in entries)
    return any(map(is_distribution, entries)) or (len(entries) == count and is_short)


def distribution_of(given: Any, inputs: Inputs, i: int) -> Distribution:
    name = inputs.names[i]
    place = f"The input {name!r}"
    if i not in inputs.labels:
        return of_a_number(given, place)
    if is_distribution(given) or not (labels := as_list(given)):
        raise DataError(
            f"{place} holds labels, so give it one, or a mapping from labels to probabilities."
        )
    [codes] = encode([[each] for each in labels], {0: inputs.labels[i]}, [name], "inputs").T
    if len(set(codes)) < len(codes):
        raise DataError(f"{place} has a label twice in {labels!r}. Give each once.")
    if len(labels) == 1 and not isinstance(given, Mapping):
        return Distribution.fixed(codes[0], str(labels[0]))
    chances = given if isinstance(given, Mapping) else dict.fromkeys(labels, 1 / len(labels))
    return Distribution.among(codes, chances_of(chances, place), in_words(chances))


def beyond_the_runs(runs: Runs, x: Array) -> Mask:
    """Along which active inputs some points pass the runs by more than a design's own margin."""
    margin = min(_SHARES / max(len(level.x) for level in runs.levels), _WIDEST_MARGIN)
    return overshoots(runs, runs.index(-1), x) > margin


def where_beyond(runs: Runs, x: Array, weights: Array) -> tuple[float, str]:
    """The share of some weighted points that is beyond the runs, and in words where."""
    beyond, weights = beyond_the_runs(runs, x), weights / (weights.sum() or 1)
    i = runs.inputs.active[(weights @ beyond).argmax()]
    low, high = runs.boxes[-1, :, i]
    where = f"most along {runs.inputs.names[i]!r}, where the runs span {low:.4g} to {high:.4g}"
    return float(weights @ beyond.any(axis=1)), where


def warn_if_beyond(runs: Runs, inputs: RandomInputs) -> None:
    share, where = where_beyond(runs, x := inputs.typical, np.ones(len(x)))
    is_far = overshoots(runs, runs.index(-1), x).max(axis=1) > _FAR
    if share > _MUCH_BEYOND or is_far.mean() > _MUCH_FAR:
        warn(
            f"{100 * share:.3g}% of the inputs' distribution lies beyond the runs, {where}. "
            "The answers rest on extrapolation there. Check the units, or add runs that reach "
            "further."
        )
