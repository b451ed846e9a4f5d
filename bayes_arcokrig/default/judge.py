"""The one rule by which the default model decides between alternatives.

Evidence proposes, and error in the user's units can refuse. Evidence alone would not do: it rewards
a model for being exact at some runs, whatever that does at the others. So it favours a warp that
flattens one facet of a hinge, and the logarithm of anything with a floor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask, rms

# The two strengths of evidence that the default model's rules ask for, as log Bayes factors. An
# alternative that is averaged over needs the first, and one that replaces another the second.
SLIGHT_NATS, CLEAR_NATS = 1.0, 4.0
# An alternative is refused if the product of its error, score and width is this many times the
# simplest one's.
MOST_WORSE = 2.0
# Errors below this share of the output's sd tie, and so do the scores and widths that go with them.
# One run on the design's edge then decides their ratio, and the evidence is the better guide.
NEGLIGIBLE_ERROR = 0.003
_NEGLIGIBLE = NEGLIGIBLE_ERROR * np.array([1, 4, 4])


class ModelScores(NamedTuple):
    """How well one alternative explains each output, (p,). Sizes are over the output's sd."""

    log_evidence: Array  # up to a constant that all the alternatives share
    error: Array  # the root-mean-square leave-one-out error
    score: Array  # the interval score of the same predictions
    width: Array  # the root-mean-square width of intervals over the box, or zero if not measured

    @classmethod
    def chained(cls, levels: Sequence["ModelScores"]) -> "ModelScores":
        """The top level's scores, from those of each level given the one below. An error reaches
        the top about in proportion to the two levels' sd, so relative errors add in quadrature."""
        evidence, errors, scores, widths = np.swapaxes(levels, 0, 1)
        error = np.linalg.norm(errors, axis=0)
        return cls(evidence.sum(axis=0), error, scores.sum(axis=0), widths.sum(axis=0))

    def of(self, outputs: Sequence[int] | Mask) -> "ModelScores":
        return ModelScores(*np.array(self)[:, outputs])

    def less(self, nats: float) -> "ModelScores":
        """The scores under a prior probability that is lower by some `nats`."""
        return self._replace(log_evidence=self.log_evidence - nats)


def judge(
    alternatives: Sequence[ModelScores], shortfall: float = 0.0, most_worse: float = MOST_WORSE
) -> list[int]:
    """The positions of the alternatives that may be used, the one with most evidence first.

    The first is the simplest, and is always among them. Another is proposed if its log evidence is
    no more than `shortfall` below that one's, and refused if it predicts far worse than that one.
    Richer ones do not refuse each other: a mode that was tuned to the runs flatters their errors.
    All outputs are judged as one.
    """
    evidence = np.array([each.log_evidence.mean() for each in alternatives])
    sizes = [[float(rms(v.error)), v.score.mean(), v.width.mean()] for v in alternatives]
    errors, scores, widths = np.maximum(sizes, _NEGLIGIBLE).T
    # Narrow intervals are no merit, and those within the runs' own scatter are no fault.
    width = max(widths[0], 2 * errors[0]) if sizes[0][-1] else np.inf
    with np.errstate(over="ignore"):  # an infinite loss is refused like any large one
        loss = errors / errors[0] * scores / scores[0] * np.maximum(widths / width, 1)
    is_accepted = (evidence > evidence[0] - shortfall) & (loss <= most_worse)
    return sorted({0, *np.flatnonzero(is_accepted).tolist()}, key=lambda k: -evidence[k])
