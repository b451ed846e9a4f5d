"""The joint distribution of a fit's inputs, and how much of it lies beyond the runs."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.picks import sobol
from bayes_arcokrig._support.shares import LEFT_OUT
from bayes_arcokrig.analysis.inputs.marginals import Marginal
from bayes_arcokrig.analysis.monte_carlo import SURVEY_POINTS
from bayes_arcokrig.errors import warn
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.outside import overshoots

# A design leaves a margin of this number of a Latin hypercube's strata, up to a share of its span.
_MARGIN_STRATA, _WIDEST_MARGIN = 2, 0.1
# Beyond this share of the span, as little as this probability gets a warning.
_FAR, _MUCH_FAR = 0.5, 0.002


class InputDistribution:
    """Independent inputs."""

    def __init__(self, marginals: list[Marginal]) -> None:
        self.marginals = marginals
        self.free: Index = np.flatnonzero([not each.is_fixed for each in marginals])

    def from_unit(self, unit: Array) -> Array:
        """The points (m, d) at which the `free` inputs have the cumulative probabilities `unit`."""
        shares = np.full((len(unit), len(self.marginals)), 0.5)
        shares[:, self.free] = unit
        pairs = zip(self.marginals, shares.T, strict=True)
        return np.column_stack([each.quantile(own) for each, own in pairs])

    @property
    def typical(self) -> Array:
        """A quasi-random sample."""
        return self.from_unit(sobol(len(self.free), SURVEY_POINTS) + 0.5 / SURVEY_POINTS)

    @property
    def words(self) -> list[str]:
        return [each.words for each in self.marginals]


@dataclass(frozen=True, eq=False)
class SampleTable:
    """The user's own sample of inputs, which may be dependent."""

    typical: Array  # all its rows

    @property
    def words(self) -> list[str]:
        return [f"a table of {len(self.typical):,} samples"] * self.typical.shape[1]


RandomInputs = InputDistribution | SampleTable


def beyond_the_runs(runs: Runs, x: Array) -> Mask:
    """Along which inputs points (m, d) pass the runs by more than a design's own margin."""
    margin = min(_MARGIN_STRATA / max(len(level.x) for level in runs.levels), _WIDEST_MARGIN)
    beyond = np.zeros(x.shape, dtype=bool)
    beyond[:, runs.inputs.active] = overshoots(runs, runs.index(-1), x) > margin
    return beyond


def span_in_words(runs: Runs, i: int) -> str:
    low, high = runs.boxes[-1, :, i]
    return f"the runs span {low:.4g} to {high:.4g}"


def where_beyond(runs: Runs, x: Array, weights: Array) -> tuple[float, str]:
    """The share of some weighted points that is beyond the runs, and in words where."""
    beyond, weights = beyond_the_runs(runs, x), weights / (weights.sum() or 1)
    i = int((weights @ beyond).argmax())
    where = f"most along {runs.inputs.names[i]!r}, where {span_in_words(runs, i)}"
    return float(weights @ beyond.any(axis=1)), where


def warn_if_beyond(
    runs: Runs, inputs: RandomInputs, subject: str = "the inputs' distribution"
) -> None:
    share, where = where_beyond(runs, x := inputs.typical, np.ones(len(x)))
    is_far = overshoots(runs, runs.index(-1), x).max(axis=1) > _FAR
    if share > LEFT_OUT or is_far.mean() > _MUCH_FAR:
        warn(
            f"{100 * share:.3g}% of {subject} lies beyond the runs, {where}. The answers rest on "
            "extrapolation there. Check the units, or add runs that reach further."
        )
