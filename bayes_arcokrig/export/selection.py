"""Choosing the few draws of each level that predict as all of them do, and their weights."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.arrays import EPS, Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.coupling import choice
from bayes_arcokrig.export import intervals, pursuit
from bayes_arcokrig.export.blend import Blend, Draw
from bayes_arcokrig.export.fidelity import rounding
from bayes_arcokrig.posterior.blocks.experts import LocalExperts
from bayes_arcokrig.posterior.blocks.solution import BlockSolution
from bayes_arcokrig.posterior.level_model import LevelModel, level_model
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.predictive.level_prediction import LevelPrediction
from bayes_arcokrig.predictive.mixture import GPMixture
from bayes_arcokrig.predictive.quantiles import quantiles
from bayes_arcokrig.runs.matching import find

_VARIANCE_OVER_MEAN = 0.15  # the weight of a relative error in a variance
_FEWEST_IN_CELL = 32  # runs, from which a cell's spread is first tried
_MOST_IN_CELLS = 2e7  # numbers in the square matrices of all cells, beyond which none are tried


@dataclass(frozen=True, eq=False)
class Target:
    """What an emulator predicts at some probes, level by level."""

    emulator: Emulator
    x: Array
    importance: Array  # of each probe, (m,)

    @cached_property
    def levels(self) -> Sequence[LevelPrediction]:
        return self.emulator.walk(self.x, spread=True, noise=True)[-1].alone.levels

    @cached_property
    def sides(self) -> list[Array]:
        """The distances from each level's mean to its interval's ends, (2, p, m)."""
        found = []
        for level in self.levels:
            sides = np.abs(quantiles(level.conditionals, intervals.ENDS) - level.mean)
            found.append(sides + rounding(level.level.model.level.y)[:, None])
        return found

    @cached_property
    def at_noisy_runs(self) -> list[tuple[Array, Array]]:
        """Each level's distinct inputs, if its runs have a stated noise, and its `sides` there."""
        found = []
        for t, own in enumerate(self.levels):
            level, emulator = own.level.model.level, self.emulator.up_to(t)
            x = level.x[:0] if level.sd is None else np.unique(level.x, axis=0)
            chains = emulator.chunks(x, spread=True, noise=own.noise)
            parts = [np.abs(quantiles(each, intervals.ENDS) - each[-1].mean) for each in chains]
            found.append((x, np.dstack([np.empty((2, len(own.mean), 0)), *parts])))
        return found

    @cached_property
    def shares(self) -> list[Array]:
        """The share of the top level's interval that each level's error makes, (p, m)."""
        factors = [np.zeros_like(each.mean) for each in self.levels]
        factors[-1] += 1
        for level, factor in zip(self.levels[::-1], factors[::-1], strict=True):
            assert level.conditional.spread is not None
            slope = np.abs(level.conditional.spread[0]).mean(axis=0)
            for s, weight in level.below.weights.items():
                factors[s] += factor * slope * np.abs(weight)
        lengths = [each.sum(axis=0) for each in self.sides]
        shares = [a * b / lengths[-1] for a, b in zip(factors, lengths, strict=True)]
        return [*np.minimum(shares, 1)]


def blended(target: Target, tolerance: float, most: float) -> Emulator:
    """The emulator with a `Blend` at each level, whose mean is to be off by no more than
    `tolerance` times the length of the interval. Its draws are chosen from at `most` this many."""
    result = Emulator(target.emulator.runs, ())
    for t, whole in enumerate(target.emulator.levels):
        model, pool = _rebuilt(whole.model, result), whole.mixture
        if model is not whole.model or pool.size > most:
            some = evenly(int(min(pool.size, most)), pool.size)
            pool = GPMixture(model, *(each[some] for each in whole.thinned))
        level = FittedLevel(model, whole.chains, result, pool, whole.allowance)
        blend = _blend(Emulator(result.runs, (*result.levels, level)), target, t, tolerance)
        result = Emulator(result.runs, (*result.levels, replace(level, shared_mixture=blend)))
    return result


def _rebuilt(model: LevelModel, below: Emulator) -> LevelModel:
    """A level that was fitted to predictions of those below must be fitted to the blends' now. It
    corrects their errors, and would otherwise correct some that they do not make."""
    coupling, options = model.coupling, replace(model.options, solver_kind=model.solver_kind)
    dependence, correlated = coupling.dependence, model.solver_kind.takes_correlated_errors
    if not coupling.is_observed:
        t = len(below.levels)
        coupling = choice.on_fit(
            below.runs, coupling.name, dependence, below, t, correlated=correlated
        )
    elif dependence.has_terms:
        coupling = replace(coupling, terms=below.read(dependence, coupling.x).terms)
    else:
        return model
    rebuilt = level_model(model.level, model.inputs, options, coupling)
    return rebuilt.extended(model.extensions).with_nugget_as(model.nugget_role)


def _blend(emulator: Emulator, target: Target, t: int, tolerance: float) -> Blend:
    """Of an emulator's top level, which still has all its draws."""
    own, sides, share = target.levels[t], target.sides[t], target.shares[t]
    here = emulator.walk(target.x, spread=True, noise=own.noise, rough=own.sites.rough)[-1]
    mixture, location = here.level.mixture, replace(here, spread=False).conditional.location
    noisy = target.at_noisy_runs[t]
    is_open = ~here.sites.known & (find(here.level.model.level.as_seen(target.x), noisy[0]) < 0)
    unit = is_open * target.importance * share / sides.sum(axis=0)
    errors = (location - own.mean) * unit
    if any(len(each.level.model.coupling.correlated_at) for each in target.levels[t + 1 :]):
        # A level above corrects this one's errors by their covariance, so that must match too.
        assert here.conditional.spread is not None
        variances = here.conditional.spread[1] + (location - own.mean) ** 2
        typical = variances.mean(axis=0) + EPS * sides[0] ** 2
        excess = _VARIANCE_OVER_MEAN * target.importance * (variances / typical - 1)
        errors = np.hstack([errors, excess * is_open])
    chosen, shares = pursuit.for_mean(errors, tolerance)

    offsets = location - np.tensordot(shares, location[chosen], 1)
    lower = intervals.sides(here.below.levels[-1]) if t else []
    error, widest, widths, cheaper = np.inf, chosen[:0], shares[:0], mixture
    if t + 1 < len(target.levels):  # its interval may be too short to count
        error = pursuit.worst(sides.sum(axis=0) * unit * share) / pursuit.ENDS_OVER_MEAN
    for cheaper in _with_growing_cells(mixture) if error > tolerance else ():
        spread = cheaper.at(here.sites).conditional(spread=True, noise=here.noise).spread
        assert spread is not None
        halves = intervals.half_lengths(here, spread, lower)
        error, widest, widths = pursuit.for_ends(offsets, halves, sides, unit * share, tolerance)
        if error <= tolerance:
            break
    draws = {k: Draw(*[mixture.at_draw(k)] * 2) for k in {*chosen.tolist(), *widest.tolist()}}
    if cheaper is not mixture:
        draws = {k: replace(draw, of_spread=cheaper.at_draw(k)) for k, draw in draws.items()}
    by_draw = [
        {draws[k]: weight for k, weight in zip(rows.tolist(), weights.tolist(), strict=True)}
        for rows, weights in [(chosen, shares), (widest, widths)]
    ]
    return Blend(emulator, by_draw[0], by_draw[1], noisy)


def _with_growing_cells(mixture: GPMixture) -> Iterator[GPMixture]:
    """A level's mixture, after any with fewer runs in each cell. The whole cells' Cholesky factors
    would fill a very large file."""
    solutions = [each for each in mixture.solutions if isinstance(each, BlockSolution)]
    size = _FEWEST_IN_CELL
    while solutions and size < (cells := solutions[0].experts.layout.cells).size:
        if size > _FEWEST_IN_CELL and len(cells.centres) * size**2 > _MOST_IN_CELLS:
            return
        layout, smaller = solutions[0].experts.layout, copy(mixture)
        arrangement = replace(layout.arrangement, cells=replace(cells, size=size))
        layout, smaller.solutions = replace(layout, arrangement=arrangement), []
        for each in solutions:
            whole = each.experts
            experts = LocalExperts(whole.whole, layout, whole.likelihood, whole.theta)
            experts.evaluation = whole.evaluation
            smaller.solutions.append(BlockSolution(experts, each.draws))
        yield smaller
        size *= 2
    yield mixture
