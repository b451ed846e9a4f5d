"""From what the user says of each input to the distribution of them all."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import either, listed
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.analysis.inputs.joint import InputDistribution, RandomInputs, SampleTable
from bayes_arcokrig.analysis.inputs.marginals import (
    Marginal,
    chances_of,
    in_words,
    is_distribution,
    of_a_number,
)
from bayes_arcokrig.errors import DataError, choices
from bayes_arcokrig.runs.categories import encode
from bayes_arcokrig.runs.inputs import Inputs, varies
from bayes_arcokrig.runs.labels import as_list, position
from bayes_arcokrig.runs.levels import Runs

_FEWEST_ROWS = 16  # of a table of samples


def read_inputs(runs: Runs, given: Any) -> RandomInputs:
    """The argument `inputs` of an analysis."""
    if isinstance(given, RandomInputs):
        return given
    inputs, entries = runs.inputs, _entries(given, runs.inputs.names)
    if entries is None:
        rows = inputs.read(given, "inputs")
        if len(rows) < _FEWEST_ROWS:
            raise DataError(
                f"The table of inputs has {len(rows)} rows, and a distribution needs at least "
                f"{_FEWEST_ROWS}. Give thousands of samples, or each input's own distribution."
            )
        found: RandomInputs = SampleTable(rows)
    else:
        needed = np.setdiff1d(inputs.active, list(entries))
        if missing := [repr(inputs.names[i]) for i in needed]:
            raise DataError(
                f"{either('inputs', '--input')} says nothing of {listed(missing, 'inputs')}. Give "
                "every input a distribution, a range or a fixed value."
            )
        found = distribution_of(runs, entries, "inputs")
    is_random = varies(found.typical) if isinstance(found, SampleTable) else found.free
    if not len(np.intersect1d(np.arange(len(inputs.names))[is_random], inputs.active)):
        raise DataError(
            "Every input that the fit knows is fixed, so the output has no distribution. Give at "
            "least one some spread, or just predict at that point."
        )
    return found


def distribution_of(runs: Runs, entries: Mapping[int, Any], place: str) -> InputDistribution:
    """Inputs that have no entry are fixed at their values in the top level's first run."""
    [run] = runs.inputs.as_given(runs.levels[-1].x[:1])
    marginals = [_marginal(entries.get(i, v), runs.inputs, i, place) for i, v in enumerate(run)]
    found = InputDistribution(marginals)
    runs.inputs.check(found.typical, place)
    return found


def by_position(given: Mapping[Any, Any], names: Sequence[str], place: str) -> dict[int, Any]:
    """The entries of a mapping whose keys are inputs' names or positions."""
    entries = {}
    for key, entry in given.items():
        if (i := position(str(key) if str(key) in names else key, names)) is None:
            raise DataError(f"{place}: there is no input {key!r}. {choices(key, names)}")
        if i in entries:
            raise DataError(f"{place} names {names[i]!r} twice. Give it once.")
        entries[i] = entry
    return entries


def label_codes(given: Any, inputs: Inputs, i: int, place: str) -> Array:
    """The codes of one label of input i, or of several."""
    name = inputs.names[i]
    if is_distribution(given) or not (labels := as_list(given)):
        raise DataError(f"{place}: the input {name!r} holds labels, so list one label or more.")
    return encode([[each] for each in labels], {0: inputs.labels[i]}, [name], place)[:, 0]


def _entries(given: Any, names: Sequence[str]) -> dict[int, Any] | None:
    """Each input's entry by its position, or None if they are the columns of a table."""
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
    if given and all(_shape(v)[:1] >= (_FEWEST_ROWS,) for v in given.values()):
        return None
    return by_position(given, names, "inputs")


def _shape(given: Any) -> tuple[int, ...]:
    """The shape of an array of values, which a `range` of whole numbers is not."""
    if isinstance(given, range | str | Mapping) or is_distribution(given):
        return ()
    return np.asarray(given, dtype=object).shape


def _is_by_position(given: Any, count: int) -> bool:
    """Whether it has an entry for each input, and not a row for each sample."""
    entries = as_list(given)
    is_short = all(_shape(each)[:1] < (_FEWEST_ROWS,) for each in entries)
    return any(map(is_distribution, entries)) or (len(entries) == count and is_short)


def _marginal(given: Any, inputs: Inputs, i: int, place: str) -> Marginal:
    subject = f"The input {inputs.names[i]!r}"
    if i not in inputs.labels:
        return of_a_number(given, subject)
    codes, labels = label_codes(given, inputs, i, place), as_list(given)
    if len(set(codes)) < len(codes):
        raise DataError(f"{subject} has a label twice in {labels!r}. Give each once.")
    chances = given if isinstance(given, Mapping) else dict.fromkeys(labels, 1 / len(labels))
    words = in_words(chances) if len(labels) > 1 else f"fixed at {labels[0]}"
    return Marginal.among(codes, chances_of(chances, subject), words)
