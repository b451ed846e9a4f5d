"""The inputs of a study: where first runs go, and where later ones may."""

from collections.abc import Mapping, Set
from math import ceil, floor
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.picks import midpoints
from bayes_arcokrig.analysis.design.nested import nested_design
from bayes_arcokrig.analysis.inputs.allowed import read_allowed
from bayes_arcokrig.analysis.inputs.bounds import named_rows
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.inputs.marginals import is_distribution, of_a_number
from bayes_arcokrig.analysis.monte_carlo import SURVEY_POINTS
from bayes_arcokrig.errors import DataError, choices, noting
from bayes_arcokrig.runs.categories import as_label, spelling
from bayes_arcokrig.runs.labels import as_list


class Space:
    def __init__(self, inputs: Any, integer: Any, allowed: Any) -> None:
        if (entries := named_rows(inputs)) is None:
            rows = [inputs] if is_distribution(inputs) or isinstance(inputs[0], Real) else inputs
            entries = {f"x{i}": row for i, row in enumerate(rows)}
        for name in [] if integer is None else as_list(integer):
            if np.shape(entries.get(name, 0)) != (2,):
                raise DataError(f"integer lists {name!r}, with no range. {choices(name, entries)}")
            entries[name] = range(ceil(entries[name][0]), floor(entries[name][1]) + 1)
        self.entries, self._allowed = entries, allowed
        with noting([]):
            # A design of this size is not pushed apart, and so is quick to make.
            [self._survey] = nested_design(
                entries, [2 * SURVEY_POINTS], seed=0, allowed=self._allowed
            )
        self.labels = {
            name: [*map(as_label, sorted(column.dropna().unique(), key=spelling))]
            for name, column in self._survey.items()
            if column.dtype.kind not in "if" or isinstance(entries[name], Set | pd.Categorical)
        }
        self.random = {
            name: each
            for name, each in entries.items()
            if is_distribution(each) or isinstance(each, Mapping)
        }
        numbers = {name: each for name, each in entries.items() if name not in self.labels}
        self._marginals = {name: of_a_number(each, name) for name, each in numbers.items()}
        self.bounds = {
            name: tuple(each.spread_out(np.array([0.0, 1.0])).tolist())
            if name in self.random
            else tuple(each.quantile(np.array([0.0, 1.0])).tolist())
            for name, each in self._marginals.items()
        }
        varied = [name for name, each in numbers.items() if not isinstance(each, float)]
        self.whole = [name for name in varied if (self._survey[name] % 1 == 0).all()]
        self.free = len(self.labels) + sum(self._survey[name].nunique() > 1 for name in numbers)
        # Some inputs may take only certain values, which no box describes.
        self.has_gaps = any(
            each.step != 1 if isinstance(each, range) else isinstance(each, Mapping)
            for each in numbers.values()
        )

    def description(self) -> dict[str, Any]:
        """What must not change in the course of a study."""
        found: dict[str, Any] = {
            name: {"labels": [*map(spelling, own)]} for name, own in self.labels.items()
        }
        for name, marginal in self._marginals.items():
            if name in self.random:
                values = marginal.quantile(midpoints(5))
                found[name] = {"quantiles": [f"{value:.6g}" for value in values]}
            else:
                step = getattr(self.entries[name], "step", 0)
                found[name] = {"between": [*self.bounds[name]]} | ({"step": step} if step else {})
        return found

    def survey_of(self, labels: Mapping[str, list[Any]]) -> pd.DataFrame:
        """Evenly spread points, with only these labels."""
        x = self._survey
        for name, own in labels.items():
            x = x[x[name].isin(own)]
        return x

    def design(self, sizes: list[int], seed: list[int]) -> pd.DataFrame:
        """The lowest level of a nested design, with no more digits than a deck has room for."""
        with noting([]):
            rng = np.random.default_rng(seed)
            x = nested_design(self.entries, sizes, seed=rng, allowed=self._allowed)[0]
        rounded = x.copy()
        for name, (low, high) in self.bounds.items():
            if low < high and not (self.has_gaps or name in self.whole):
                box = Box(np.array([[low, high]])).by_logs([0] if name in self.random else [])
                rounded[name] = box.rounded(x[[name]].to_numpy())[:, 0]
        if self._allowed is not None:
            is_kept = read_allowed(self._allowed, list(x), list(self.bounds))(rounded)
            rounded[~is_kept] = x[~is_kept]
        return rounded

    def points(self, x: pd.DataFrame) -> list[dict[str, Any]]:
        """The rows as a code gets them."""
        own = x.iloc[:, : len(self.entries)].set_axis(list(self.entries), axis=1)
        rows = own.astype(dict.fromkeys(self.whole, int)).to_dict("records")
        return [{name: as_label(value) for name, value in row.items()} for row in rows]
