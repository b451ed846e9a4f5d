"""What the pattern of some runs leaves untested, whatever their outputs are."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.runs.inputs import Inputs, varies
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.matching import ROUNDING
from bayes_arcokrig.runs.patterns import Pattern, patterns

FEW_VALUES = 8  # the most that an input with few values has
_RUNS_PER_VALUE = 1.5  # the least, on average
_TIGHT = 0.05  # settings are one value if they differ by under this share of the gap to the next,
_SETTINGS_PER_VALUE = 3  # and if there are enough of them that chance would not bunch them


@dataclass(frozen=True, eq=False)
class FewValues:
    values: Array  # rising, (k,)
    of_run: Index  # which of them each run has, (n,)


def _values(column: Array, most: int) -> FewValues | None:
    distinct, back = np.unique(column, return_inverse=True)
    gaps = np.diff(distinct)
    widest = np.argsort(-gaps, kind="stable")
    for count in range(min(most, len(distinct)), 1, -1):
        groups = np.split(distinct, cuts := np.sort(widest[: count - 1]) + 1)
        slack = _TIGHT if len(column) >= _SETTINGS_PER_VALUE * count else ROUNDING
        if max(map(np.ptp, groups)) <= slack * gaps[cuts - 1].min():
            values = np.array([(group[0] + group[-1]) / 2 for group in groups])
            return FewValues(values, cuts.searchsorted(back, side="right"))
    return None


@dataclass(frozen=True, eq=False)
class DesignGaps:
    """What one level's design leaves untested. Inputs are counted among all of the user's, and
    their values are standardised."""

    varying: list[int]  # the numeric inputs that it varies
    few: dict[int, FewValues]
    patterns: list[Pattern]

    @classmethod
    def of(cls, level: Level, inputs: Inputs) -> "DesignGaps":
        z, is_varied = np.zeros_like(level.x), varies(level.x)
        z[:, inputs.active] = inputs.standardise(level.x)
        varying = [i for i in inputs.numeric.tolist() if is_varied[i]]
        held = [i for i in inputs.numeric.tolist() if not is_varied[i] and i not in level.lacks]
        labelled = [i for i in inputs.active.tolist() if i in inputs.labels]
        distinct = np.unique(z, axis=0)
        if len(distinct) == 1:  # only a level with a proper prior can have so few
            return cls([], {}, [])
        most = min(FEW_VALUES, int(len(distinct) / _RUNS_PER_VALUE), len(distinct) - 2)
        few = {i: found for i in varying if (found := _values(z[:, i], most))}
        blanks = {(blank.owner, i) for i, blank in inputs.blanks.items()}  # which are no gaps
        kept = patterns(distinct, varying, held, labelled)
        return cls(varying, few, [v for v in kept if v.slack or v.inputs not in blanks])
