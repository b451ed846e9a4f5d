"""Whether the ranges that outputs share suit each of them."""

from dataclasses import replace

import numpy as np

from bayes_arcokrig._spacing import evenly
from bayes_arcokrig._threads import one_thread
from bayes_arcokrig._types import Array
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.predictive.stage import Stage
from bayes_arcokrig.sampling.search import climb

# An output is badly served if ranges of its own promise errors that are so many times smaller.
FAR_BETTER = 5
# So many outputs are checked. Where there are more, they mostly lie along a curve.
_MOST_OUTPUTS = 8
_DRAWS = 16  # a climb starts from the best of so many
_SCATTER = 48  # and another from the best of so many random points


@one_thread()
def badly_served(stage: Stage, factor: float = FAR_BETTER) -> list[int]:
    """The outputs whose errors would be so many times smaller with ranges of their own.

    The likelihood is a product of each run's density given those before it. So a gain of g in its
    logarithm, over n runs, makes the typical error exp(g / n) times smaller. Chance alone gains
    about one for each parameter.
    """
    model, (candidate, theta) = stage.model, stage.chains.flat
    live = np.flatnonzero(model.regression.spread > 0)
    if len(live) < 2:
        return []
    k = int(np.bincount(candidate).argmax())
    density = model.density(k)
    while coarser := density.coarser():
        density = coarser
    shared = theta[candidate == k, : density.dim]
    shared = shared[evenly(min(_DRAWS, len(shared)), len(shared))]
    pieces = density.solver.likelihood.pieces
    runs = sum(piece.candidate.design.pairs.n - piece.first for piece in pieces)
    limit = density.dim + runs * np.log(factor)
    checked = live[evenly(min(_MOST_OUTPUTS, len(live)), len(live))].tolist()
    return [j for j in checked if _gain(_of_output(density, j), shared) > limit]


def _of_output(density: Density, j: int) -> Density:
    solver = replace(
        density.solver, regression=density.solver.regression.only([j]), powers=np.ones(1)
    )
    return replace(density, solver=solver)


def _gain(density: Density, shared: Array) -> float:
    """In the log density, from the `shared` draws to the highest mode that is found."""
    scatter = density.disperse(np.random.default_rng(0), _SCATTER)
    heights = density.log_prob(shared)
    starts = np.array([shared[heights.argmax()], scatter[density.log_prob(scatter).argmax()]])
    return float(climb(density, starts).heights.max(initial=-np.inf) - np.median(heights))
