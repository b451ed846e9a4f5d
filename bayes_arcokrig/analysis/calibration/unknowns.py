"""Which inputs are to be inferred, with their priors, and the others at which one measures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_arcokrig._support.advice import either, listed
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.picks import midpoints
from bayes_arcokrig.analysis.inputs.joint import (
    InputDistribution,
    beyond_the_runs,
    span_in_words,
    warn_if_beyond,
)
from bayes_arcokrig.analysis.inputs.reading import by_position, distribution_of
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.arrays import as_array, as_cells
from bayes_arcokrig.runs.categories import MAX_LABELS
from bayes_arcokrig.runs.labels import as_pandas, position
from bayes_arcokrig.runs.levels import Runs


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The inputs to infer. Each is sampled as its normal score under its prior."""

    runs: Runs
    given: Index  # the inputs that have a prior or a fixed value
    prior: InputDistribution  # of all inputs, with the controlled ones fixed at those of a run

    @classmethod
    def read(cls, runs: Runs, priors: Any) -> "Unknowns":
        names, place = runs.inputs.names, either("priors", "--prior")
        if not (isinstance(priors, Mapping) and priors):
            raise DataError(
                f"{place} must map each unknown input to its prior, as in "
                f"{{{names[-1]!r}: (low, high)}}, but is {priors!r:.80}."
            )
        prior = distribution_of(runs, entries := by_position(priors, names, place), place)
        if not len(prior.free):
            raise DataError(
                f"{place} fixes every input that it names, so there is nothing to infer. Give at "
                "least one a range or a distribution."
            )
        is_outside = beyond_the_runs(runs, prior.typical).all(axis=0)
        for i in np.intersect1d(prior.free, np.flatnonzero(is_outside)).tolist():
            raise DataError(
                f"The prior of {names[i]!r} ({prior.words[i]}) lies wholly outside the runs: "
                f"{span_in_words(runs, i)}. The emulator knows nothing there. Check the units, or "
                "add runs that cover it."
            )
        warn_if_beyond(runs, prior, "the prior")
        return cls(runs, np.array(sorted(entries)), prior)

    @property
    def columns(self) -> Index:
        """The unknown inputs, among all."""
        return self.prior.free

    @property
    def names(self) -> list[str]:
        return [self.runs.inputs.names[i] for i in self.columns]

    @property
    def is_continuous(self) -> Mask:
        """Which priors have more values than an input may have labels."""
        values = self.values(special.ndtri(midpoints(MAX_LABELS + 1))[:, None])
        return np.asarray(np.diff(values, axis=0).all(axis=0))

    @property
    def controlled(self) -> Index:
        """The inputs that the measurements set."""
        return np.setdiff1d(np.arange(len(self.runs.inputs.names)), self.given)

    def inputs(self, scores: Array) -> Array:
        """All inputs, (B, d), at normal scores of which the unknowns' come first. A label counts
        as its code."""
        return self.prior.from_unit(special.ndtr(scores[:, : len(self.columns)]))

    def values(self, scores: Array) -> Array:
        """The unknowns among those, (B, unknowns)."""
        return self.inputs(scores)[:, self.columns]

    def placed(self, scores: Array, points: Array) -> Array:
        """Some points (m, d) at each of the scores, (B, m, d)."""
        x = np.tile(points, (len(scores), 1, 1))
        x[..., self.given] = self.inputs(scores)[:, None, self.given]
        return x

    def share_beyond(self, scores: Array) -> Array:
        """The share of each unknown's draws that lies beyond the runs."""
        return beyond_the_runs(self.runs, self.inputs(scores)).mean(axis=0)[self.columns]

    def points(self, x: Any) -> Array:
        """The controlled inputs `x` as whole points, with those of a run in the others' places."""
        inputs, columns = self.runs.inputs, self._by_input(x)
        for i in np.intersect1d(list(columns), self.given).tolist():
            raise DataError(
                f"The input {inputs.names[int(i)]!r} is in both {either('x', 'the table')} and "
                f"{either('priors', '--prior')}. An input is either known or inferred, so take it "
                "out of one."
            )
        missing = set(self.controlled.tolist()) - set(columns) - set(inputs.ignored.tolist())
        if names := [repr(inputs.names[i]) for i in sorted(missing)]:
            raise DataError(
                f"Neither {either('x nor priors', 'the table nor --prior')} has "
                f"{listed(names, 'inputs')}. Give each input's values if they are known, or else a "
                "prior."
            )
        count = max(map(len, columns.values()), default=1)
        cells = np.tile(inputs.as_given(self.runs.levels[-1].x[:1]).astype(object), (count, 1))
        for i, values in columns.items():
            cells[:, i] = values
        return inputs.read(pd.DataFrame(cells, columns=list(inputs.names)), "x")

    def _by_input(self, x: Any) -> dict[int, Array]:
        names, controlled = self.runs.inputs.names, self.controlled
        if isinstance(x, Mapping):  # one value may stand for a whole column
            count = max((len(as_array(each, "x")) for each in x.values()), default=1)
            x = {k: v if np.ndim(v) else [v] * count for k, v in x.items()}
        if x is None or (
            isinstance(x := as_pandas(x, "x", names), pd.DataFrame) and not x.shape[1]
        ):
            return {}
        if isinstance(x, pd.Series) and set(map(str, x.index)) & set(names):
            x = x.to_frame().T
        elif isinstance(x, pd.Series) and str(x.name) in names:
            x = x.to_frame()
        cells = as_cells(x, "x")
        if isinstance(x, pd.DataFrame):
            places = [position(str(k) if str(k) in names else k, names) for k in x.columns]
            is_numbered = isinstance(x.columns, pd.RangeIndex)
            if not is_numbered and (self.runs.inputs.named or set(places) != {None}):
                return {i: v for i, v in zip(places, cells.T, strict=True) if i is not None}
        if np.ndim(x) == 1 and len(controlled) > 1:
            cells = cells.T
        if cells.shape[1] not in (len(controlled), len(names)):
            raise DataError(
                f"x has shape {np.shape(x)}. Give it a column for each input that is not in "
                f"priors: {[names[i] for i in controlled]}."
            )
        order = controlled if cells.shape[1] == len(controlled) else np.arange(len(names))
        return dict(zip(order.tolist(), cells.T, strict=True))
