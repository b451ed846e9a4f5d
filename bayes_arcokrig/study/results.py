"""The runs of a study as the levels of a fit, and as the table runs.csv."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig.errors import DataError, choices
from bayes_arcokrig.runs.categories import as_label, spelling
from bayes_arcokrig.runs.labels import as_pandas, column_names, select
from bayes_arcokrig.runs.pairs import are_pairs
from bayes_arcokrig.study.ledger import Run
from bayes_arcokrig.study.outcomes import RunFailed, as_result
from bayes_arcokrig.study.space import Space

_MOST_COLUMNS = 1000  # of outputs in runs.csv
PAIR = "positions and values"


class Results:
    """Some runs that were made. A level's results take the form that most of them have."""

    def __init__(self, runs: list[Run], levels: Sequence[str]) -> None:
        self.runs, self.levels = runs, levels
        self.forms = {}  # by level: the outputs' names, their number, or PAIR
        for level in levels:
            own = [run for run in runs if run.level == level and run.outcome.result is not None]
            own = [run for run in own if run.number] or own
            if counts := Counter(_form(run.outcome.result) for run in own):
                self.forms[level] = counts.most_common(1)[0][0]
        named = [form for form in self.forms.values() if isinstance(form, tuple)]
        given = (_form(run.outcome.result) for run in runs if run.number is None)
        named = named or [form for form in given if isinstance(form, tuple)][-1:]
        # One output may be named after its level. Of several, those count that all levels have.
        is_single = all(len(names) == 1 for names in named)
        shared = (name for name in named[-1] if all(name in own for own in named)) if named else ()
        self.names = list(named[-1] if named and is_single else shared)
        self.left_out = [name for name in named[-1] if name not in self.names] if named else []

    def check(self) -> None:
        """Refuse to go on with results that mostly cannot be fitted together."""
        if not self.names and any(isinstance(form, tuple) for form in self.forms.values()):
            raise DataError(f"The levels have no output in common: {self.forms}. Name them alike.")
        for level, is_given in product(self.forms, [False, True]):
            own = [v for v in self.runs if (v.level, v.number is None) == (level, is_given)]
            faults = [self.failure(run) for run in own if not run.outcome.failure]
            if len(odd := [*filter(None, faults)]) > max(len(faults) // 2, 2):
                raise DataError(
                    f"The results of level {level!r} are unlike each other. {odd[0]}. Give all "
                    "runs the same outputs, or curves of different lengths as (positions, values)."
                )

    def failure(self, run: Run) -> str:
        """Why it gave no result that the fit can use, if it did not."""
        if run.outcome.failure:
            return run.outcome.failure
        own, usual = _form(run.outcome.result), self.forms[run.level]
        if isinstance(own, tuple) and isinstance(usual, tuple) and set(usual) <= set(own):
            return ""
        are_named = isinstance(own, tuple) and isinstance(usual, tuple) and len(own) > 1
        if _size(own) == _size(usual) and not are_named:
            return ""
        return f"Its outputs are {own!r:.80}, and those of most runs are {usual!r:.80}"

    def finished(self, level: str) -> int:
        return sum(run.level == level and not self.failure(run) for run in self.runs)

    def _values(self, run: Run) -> Any:
        """The outputs that the fit uses, with NaN for those that the run lacks."""
        result, form = run.outcome.result, self.forms.get(run.level, len(self.names) or 1)
        if form == PAIR:
            return None if self.failure(run) else result
        names = self.names if isinstance(form, int) or len(form) > 1 else list(form)
        if isinstance(result, dict) and set(names) & set(result):
            return [result.get(name, np.nan) for name in names]
        if self.failure(run):
            return [np.nan] * (form if isinstance(form, int) else len(names))
        return np.ravel([*result.values()] if isinstance(result, dict) else result).tolist()

    def as_levels(self, space: Space) -> dict[str, tuple[pd.DataFrame, Any]]:
        found = {}
        for level in self.levels:
            runs = [run for run in self.runs if run.level == level]
            y: Any = [self._values(run) for run in runs]
            if self.forms[level] != PAIR:
                y = np.array(y, dtype=float)
                if y.shape[1] == 1:
                    y = pd.Series(y[:, 0], name=self.names[0] if self.names else None)
                elif y.shape[1] == len(self.names):
                    y = pd.DataFrame(y, columns=self.names)
            x = pd.DataFrame([run.inputs for run in runs], columns=list(space.entries))
            found[level] = x.astype(dict.fromkeys(space.labels, "category")), y
        return found

    def table(self, space: Space) -> pd.DataFrame:
        inputs = {name: f"{name} (input)" if name == "level" else name for name in space.entries}
        x = pd.DataFrame([run.inputs for run in self.runs], columns=list(inputs), dtype=object)
        y = pd.DataFrame([self._cells(run) for run in self.runs]).rename(
            columns=lambda name: f"{name} (output)" if name in ["level", *inputs] else name
        )
        own = [
            (run.number, run.level, run.cost, run.outcome.seconds, self.failure(run))
            for run in self.runs
        ]
        names = ["run", "level", "cost", "seconds", "failure"]
        names = [f"{v} (study)" if v in [*inputs.values(), *y.columns] else v for v in names]
        about = pd.DataFrame(own, columns=names, dtype=object)
        return pd.concat([about[names[:2]], x.rename(columns=inputs), y, about[names[2:]]], axis=1)

    def _cells(self, run: Run) -> dict[str, float]:
        result = run.outcome.result
        if result is None or isinstance(result, tuple) or _size(_form(result)) > _MOST_COLUMNS:
            return {}
        if isinstance(result, dict):
            return result
        values = np.ravel(result).tolist()
        numbered = [f"y{j}" for j in range(len(values))] if values[1:] else ["y"]
        names = self.names if len(self.names) == len(values) else numbered
        return dict(zip(names, values, strict=True))


def _form(result: Any) -> Any:
    if isinstance(result, dict):
        return tuple(result)
    return PAIR if isinstance(result, tuple) else np.size(result)


def _size(form: Any) -> Any:
    return len(form) if isinstance(form, tuple) else form


def read_given(given: Any, levels: Sequence[str], space: Space) -> list[dict[str, Any]]:
    """The runs that a user brings, as the ledger holds them."""
    if isinstance(given, str | PathLike):
        raise TypeError("runs is a path. Give bac.read_levels(...) or bac.load(...).runs instead.")
    found, names = [], list(space.entries)
    for key, level in given.items() if isinstance(given, Mapping) else enumerate(given):
        name = str(key)
        if name not in levels and name.isdigit() and int(name) < len(levels):
            name = levels[int(name)]
        if name not in levels:
            raise DataError(f"runs has a level {key!r}, which has no code. {choices(key, levels)}")
        if level is None:
            continue
        place = f"The given runs of level {name!r}"
        if len(level) != 2 or len(level[0]) != len(level[1]):
            raise DataError(f"{place} must be a pair (x, y) of one length, with no stated noise.")
        x, y = (as_pandas(side, place) for side in level)
        x = pd.DataFrame(select(x, names, place) if isinstance(x, pd.DataFrame) else x)
        if x.shape[1] != len(names):
            raise DataError(f"{place} have {x.shape[1]} inputs, and the study has {names}.")
        outputs = column_names(y)
        rows = y.to_numpy() if isinstance(y, pd.DataFrame) else y
        for cells, result in zip(x.itertuples(index=False), rows, strict=True):
            inputs = {n: _as_input(space, n, v) for n, v in zip(names, cells, strict=True)}
            if are_pairs([result]):
                result = result if isinstance(result, tuple) else tuple(result)
            elif outputs:
                result = pd.Series(np.ravel(result), outputs).dropna()
            try:
                outcome = {"result": as_result(result), "failure": ""}
            except RunFailed:
                outcome = {"result": None, "failure": "It was given with no result"}
            found.append({"level": name, "inputs": inputs} | outcome)
    return found


def _as_input(space: Space, name: str, cell: Any) -> Any:
    if name not in space.labels:
        return float(cell)
    # runs.csv has an apostrophe before a label that a spreadsheet would take for a formula.
    known = {mark + spelling(each): each for mark in ("'", "") for each in space.labels[name]}
    return known.get(spelling(cell), as_label(cell))
