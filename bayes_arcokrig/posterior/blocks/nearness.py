"""A first estimate of the ranges, by which a level in blocks tells which runs are neighbours."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.algebra.regression import Regression
from bayes_arcokrig.covariance.base import RANGES
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import Matern
from bayes_arcokrig.covariance.nugget import Nugget
from bayes_arcokrig.covariance.parts import stationary
from bayes_arcokrig.posterior.blocks.arranging import BlockSizes, arranged
from bayes_arcokrig.posterior.blocks.layout import BlockLayout
from bayes_arcokrig.posterior.blocks.solver import BlockSolver
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.posterior.exact.solver import ExactSolver
from bayes_arcokrig.posterior.priors import NAMED
from bayes_arcokrig.sampling.search import climb, coarse_to_fine

# Each pass lays the blocks out by the ranges that the last one found.
_PASSES = 2
# The first climbs start with all ranges at these multiples of the box, and with these nuggets.
_STARTS = [(0.3, 1e-2), (2.0, 1e-5)]
# No input counts for less than this share of the one that counts most.
_LEAST_SHARE = 1e-3


def estimate_rates(
    design: Design, regression: Regression, leading: Index, sizes: BlockSizes
) -> Array:
    """Inverse ranges (d,), at the mode of a Matérn kernel with a nugget."""
    d, prior, live = design.inputs, NAMED["jointly_robust"], regression.spread > 0
    rates = np.ones(d)
    if not live.any():
        return rates
    starts = np.log([[1 / phi] * d + [nugget] for phi, nugget in _STARTS])
    design = replace(design, prior=prior, stated=None, sparing=None)
    candidate = Candidate(stationary(design, Matern(), Nugget(noisy=True)))
    exact = ExactSolver(candidate, regression, live / live.sum(), dof=np.inf)
    for _ in range(_PASSES):
        blocks = arranged(design, rates, leading, sizes, cells=False)
        density = Density(BlockSolver.like(exact, BlockLayout(design, blocks, leading)))
        modes, _ = coarse_to_fine(density.coarser() or density, partial(climb, points=starts))
        if not len(starts := modes.points[:1]):
            break
        [rates] = np.exp(candidate.unpack(starts)[RANGES])
    return np.maximum(rates / rates.max(), _LEAST_SHARE)
