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
from bayes_arcokrig.analysis.distributions import Distribution
from bayes_arcokrig.analysis.random_inputs import (
    Independent,
    beyond_the_runs,
    distribution_of,
    entries_of,
)
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.runs.arrays import as_array, as_cells
from bayes_arcokrig.runs.labels import as_pandas, position
from bayes_arcokrig.runs.levels import Runs

_MANY_VALUES = 99  # a prior with so many counts as continuous
_MUCH_BEYOND = 0.1  # more of a prior than this beyond the runs gets a warning


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Each is sampled as its normal score under its prior."""

    runs: Runs
    given: Index  # the inputs that have a prior or a fixed value
    priors: Independent  # of those

    @classmethod
    def read(cls, runs: Runs, priors: Any) -> "Unknowns":
        inputs, place = runs.inputs, either("priors", "--prior")
        entries = entries_of(priors, inputs, place) if isinstance(priors, Mapping) else None
        if not entries:
            raise DataError(
                f"{place} must map each unknown input to its prior, as in "
                f"{{{inputs.names[-1]!r}: (low, high)}}, but is {priors!r:.80}."
            )
        given = np.array(sorted(entries))
        own = Independent(tuple(distribution_of(entries[i], inputs, i) for i in given.tolist()))
        if not len(own.free):
            raise DataError(
                f"{place} fixes every input that it names, so there is nothing to infer. Give at "
                "least one a range or a distribution."
            )
        unknowns = cls(runs, given, own)
        unknowns._check_reach()
        return unknowns

    @property
    def columns(self) -> Index:
        """The unknown inputs, among all."""
        return self.given[self.priors.free]

    @property
    def names(self) -> list[str]:
        return [self.runs.inputs.names[i] for i in self.columns]

    @property
    def distributions(self) -> list[Distribution]:
        return [self.priors.distributions[k] for k in self.priors.free]

    @property
    def is_continuous(self) -> Mask:
        shares = midpoints(_MANY_VALUES)
        counts = [len(np.unique(each.quantile(shares))) for each in self.distributions]
        return np.equal(counts, _MANY_VALUES)

    @property
    def controlled(self) -> Index:
        """The inputs that the measurements set."""
        return np.setdiff1d(np.arange(len(self.runs.inputs.names)), self.given)

    @property
    def typical(self) -> Array:
        """Many values of the unknowns that stand for their priors."""
        return self.priors.typical[:, self.priors.free]

    def values(self, scores: Array) -> Array:
        """(B, unknowns), with a code in the place of a label."""
        return self.priors.from_unit(special.ndtr(scores))[:, self.priors.free]

    def placed(self, scores: Array, points: Array) -> Array:
        """Some points (m, d) at each of the scores, (B, m, d)."""
        x = np.tile(points, (len(scores), 1, 1))
        x[..., self.given] = self.priors.from_unit(special.ndtr(scores))[:, None]
        return x

    def beyond(self, values: Array) -> Array:
        """The share of each unknown's `values` that lies beyond the runs."""
        x = np.tile(self._a_run, (len(values), 1))
        x[:, self.columns] = values
        shares = np.zeros(x.shape[1])
        shares[self.runs.inputs.active] = beyond_the_runs(self.runs, x).mean(axis=0)
        return shares[self.columns]

    def span(self, i: int) -> str:
        low, high = self.runs.boxes[-1, :, i]
        return f"the runs span {low:.4g} to {high:.4g}"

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
        cells = np.tile(inputs.as_given(self._a_run[None]).astype(object), (count, 1))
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

    @property
    def _a_run(self) -> Array:
        return self.runs.levels[-1].x[0]

    def _check_reach(self) -> None:
        inputs, typical = self.runs.inputs, self.priors.typical
        x = np.tile(self._a_run, (len(typical), 1))
        x[:, self.given] = typical
        inputs.check(x, either("priors", "--prior"))
        shares = beyond_the_runs(self.runs, x).mean(axis=0)
        for i, share in zip(inputs.active.tolist(), shares, strict=True):
            if share <= _MUCH_BEYOND:
                continue
            words = self.priors.words[self.given.searchsorted(i)]
            start = f"{inputs.names[i]!r} ({words})"
            low, high = self.runs.boxes[-1, :, i]
            if i in self.columns and (x[:, i].min() > high or x[:, i].max() < low):
                raise DataError(
                    f"The prior of {start} lies wholly outside the runs: {self.span(i)}. The "
                    "emulator knows nothing there. Check the units, or add runs that cover it."
                )
            warn(
                f"{share:.0%} of the prior of {start} lies outside the runs: {self.span(i)}. The "
                "emulator extrapolates there. Narrow the prior, or add runs that cover it."
            )
