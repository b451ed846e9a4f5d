"""Labels that are more alike than others: each gets a position along a line of its input."""

from collections.abc import Iterator

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.compiled.tables import NUMBER
from bayes_arcokrig.covariance.description import ExtensionPart, Field
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.features import has_label
from bayes_arcokrig.covariance.parameters import Parameter, Ranges, StudentT, Theta

LIKENESS, POSITIONS = "likeness", "positions"
# Two labels are alike in one way only. Many have more positions than a sampler can follow.
FEWEST_LABELS, MOST_LABELS = 3, 20
# The other labels most likely lie between the two ends.
_CENTRE, _SCALE = 0.5, 0.4


class Likeness(ExtensionPart):
    """One more coordinate, p / φ_p, for some inputs of labels, whose own coordinates stay.

    Two labels of each input, its `ends`, stand at 0 and 1. Without them, every shift or mirror
    image of the positions p would be one more mode. Any two were as likely to be the ends.
    """

    name, kernels = LIKENESS, ("gaussian", "matern52")

    @classmethod
    def suits(cls, design: Design, more_ranges: bool) -> bool:
        return more_ranges and bool(design.runs.labels)

    def parameters(self, design: Design) -> list[Parameter]:
        counts = np.array([design.runs.labels[i] for i in self.inputs])
        chance = -np.log(counts * (counts - 1) / 2).sum()
        return [
            Ranges.added(LIKENESS, len(counts)),
            StudentT(POSITIONS, int((counts - 2).sum()), _CENTRE, _SCALE, log_chance=chance),
        ]

    def fields(self, design: Design) -> list[Field]:
        found = []
        for k, (i, at_one, free, start) in enumerate(self._lines(design)):
            x, terms = has_label(i, [at_one]), has_label(i, free)
            found.append(Field(NUMBER, (LIKENESS, k), x, terms=terms, first=(POSITIONS, start)))
        return found

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        """The positions in units of their range, so that labels 1 apart have little in common."""
        found = {i: np.zeros((len(theta), count)) for i, count in design.geometry.labels.items()}
        for k, (i, at_one, free, start) in enumerate(self._lines(design)):
            p = found[int(design.geometry.columns[i])]
            p[:, at_one], p[:, free] = 1, theta[POSITIONS][:, start : start + len(free)]
            p[:] = np.exp(theta[LIKENESS][:, [k]]) * (p - p.mean(axis=1, keepdims=True))
        return {LIKENESS: np.hstack(list(found.values()))}

    def _lines(self, design: Design) -> Iterator[tuple[int, int, Index, int]]:
        """Each input, its label at 1, its free labels, and where those start among `POSITIONS`."""
        start = 0
        for i, ends in zip(self.inputs, self.ends, strict=True):
            free = np.delete(np.arange(design.runs.labels[i]), ends)
            yield i, ends[1], free, start
            start += len(free)
