"""What a run is worth in the search for an optimum, or for a front."""

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import EPS, SOLVER_ERROR, Array, Mask
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig._support.shares import INTERVAL_SD
from bayes_arcokrig.analysis.design.evolution import (
    GENERATIONS,
    MEMBERS,
    Score,
    around,
    evolved,
    scattered,
)
from bayes_arcokrig.analysis.design.fronts import MARGIN, OpenRegion, leaders, ranked
from bayes_arcokrig.analysis.design.goals import Goal, log
from bayes_arcokrig.analysis.design.merit import DesignProblem
from bayes_arcokrig.analysis.design.planned_runs import PlannedRuns
from bayes_arcokrig.analysis.design.search import DesignSearch
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.monte_carlo import FEW_DRAWS
from bayes_arcokrig.analysis.outputs import chosen_outputs

# Beyond this |z|, the formula of an improvement loses more to rounding, z²ε, than its limit is off
# by, about 1/z².
_FAR_Z = EPS**-0.25


class ExpectedImprovement(Goal):
    """The expected gain in hypervolume, which for one aim is the expected improvement.

    A run gains in two ways. It teaches: that is the expected gain over the designs that the fit can
    vouch for already, each at the worse end of its intervals, times the share of the doubt that the
    run would remove. And a run of the top level proves its design: that is the expected gain
    over the runs so far. Both count times the chance that the constraints hold.

    Quantities are on their scales, and are taken to be independent. Runs stay within `reach`.
    """

    def __init__(self, problem: DesignProblem, reach: Box, rng: np.random.Generator) -> None:
        fitted, aim, count = problem.fitted, problem.aim, len(problem.aim.signs)
        self._aim, self._reach, self._is_table = aim, reach, problem.offered is not None
        search = DesignSearch(problem, MEMBERS * (count - 1) + 1, rng)
        self._merit = merit = search.rough
        self._leaders = search.widely(GENERATIONS)
        whole = (
            chosen_outputs(fitted, None, FEW_DRAWS)
            if aim.outputs(fitted.runs) != aim.quantities
            else []
        )
        # A few of a curve's outputs show how much of its variance a run removes.
        whole = [(each, own[np.unique(evenly(4, len(own)))]) for each, own in whole]
        self.parts = [
            [merit.responses.parts[j]] if isinstance(j, int) else whole for j in aim.quantities
        ]
        # A user's candidates get a little doubt, so that sure losses still rank.
        self._least_sd = SOLVER_ERROR * self._is_table * merit.spreads[:count, None]

        known = np.vstack([self._leaders, search.runs[: 0 if self._is_table else None]])
        mean, sd = self._outlook(known)[0]
        reference = self._heights(mean).min(axis=1) - merit.spreads[:count]
        if len(worse := self._vouched_for(mean, sd)):
            front = worse[leaders(worse)]
            reference = front.min(axis=0) - MARGIN * (np.ptp(front, axis=0) + merit.spreads[:count])
        self._vouched, self._proved = OpenRegion(reference).without(worse), OpenRegion(reference)
        if len(search.runs):
            # Predictions, since the best of some noisy runs owes part of that to luck.
            mean = self._outlook(search.runs)[0][0]
            self._proved = self._proved.without(self._heights(mean).T[self._meet(mean)])

    def promise(self, x: Array) -> Array:
        mean, sd = self._outlook(x)[0]
        return self._log_volume(self._vouched, self._heights(mean), sd) + self._log_chance(mean, sd)

    def trials(self, box: Box, size: int, promise: Score, rng: np.random.Generator) -> Array:
        """A quarter are evenly spread, and a quarter are the best of many more. The others are the
        best designs so far, and come from all stages of a search from the former, and of one around
        the latter: what is left to gain there is a sliver, toward which nothing else leads."""
        known = box.to_unit(self._leaders)
        best = scattered(promise, box, size // 4, rng, around(known, 2 * len(known), rng))
        starts = best[:MEMBERS], around(rng.permutation(known), MEMBERS, rng)
        # The edge of a constraint is a narrow ridge, which takes longer to follow.
        generations = GENERATIONS * (2 if self._aim.events else 1)
        searches = [evolved(promise, box, each, rng, generations) for each in starts]
        found = [
            np.vstack([ends[:1], each[evenly(size // 8, len(each), 0)]]) for ends, each in searches
        ]
        return box.from_unit(
            np.vstack(
                [box.spread(size // 2 - min(len(known), size // 4), rng), best, known, *found]
            )
        )

    def runs_for(self, designs: Array) -> Array:
        """Under scatter, the way of building each design that leaves most doubt of its gain."""
        if not (self._aim.scatter.held or self._aim.scatter.dimension) or not len(designs):
            return designs
        (mean, sd), places = self._outlook(designs)
        x = places[self._doubts(mean, sd).argmax(axis=0), np.arange(len(designs))]
        x, held = self._reach.rounded(x.clip(*self._reach.ends.T)), list(self._aim.scatter.held)
        plain = designs.copy()
        plain[:, held] = x[:, held]
        is_kept = self._reach.holds(x, self._reach.free) & (not self._is_table)
        return np.where(is_kept[:, None], x, plain)

    def prepare(self, x: Array, designs: Array) -> None:
        plans = {id(v): PlannedRuns(v[0], v[1], x, x[:0]) for own in self.parts for v in own}
        self._all_plans, self._plans = (
            plans.values(),
            [[plans[id(v)] for v in own] for own in self.parts],
        )
        (self._mean, self._first_sd), self._first_variance = (
            self._outlook(designs)[0],
            self._variance,
        )
        self._vouched = self._vouched.without(self._vouched_for(self._mean, self._first_sd))
        self.best_chance = float(np.exp(self._log_chance(self._mean, self._first_sd).max()))

    def log_gain(self, wanted: Mask) -> Array:
        mean, variance, heights = self._mean, self._variance, self._heights(self._mean)
        sd = self._first_sd * np.sqrt(_share(variance, self._first_variance))
        gains = [sum(v.gains(wanted, local=True).sum(axis=0) for v in own) for own in self._plans]
        shares = _share(np.array(gains), variance[:, None])
        share = (special.softmax(self._doubts(mean, sd), axis=0)[:, None] * shares).sum(axis=0)
        chance, none = self._log_chance(mean, sd), np.zeros_like(heights)
        hoped = self._log_volume(self._vouched, heights, sd) + chance
        # What the fit vouches for at the design itself needs no run.
        given = self._log_volume(self._vouched, heights - INTERVAL_SD * sd[: len(heights)], none)
        total = _log_difference(hoped, np.where(self._is_sure(mean, sd), given, -np.inf)) + log(
            share
        )
        if not self._aim.scatter.dimension:
            # A result that is certain still has to be run.
            proof = self._log_volume(self._proved, heights, sd) + chance
            total[-1] = np.maximum(total[-1], proof + log(np.where(share[-1] > 0, share[-1], 1)))
        return total

    def plan(self, t: int, k: int) -> None:
        for each in self._all_plans:
            each.plan(t, k)
        if (
            t == len(self._merit.problem.fitted.runs.levels) - 1
            and self._meet(self._mean[:, [k]]).all()
        ):
            point = self._heights(self._mean[:, [k]]).T
            self._vouched, self._proved = self._vouched.without(point), self._proved.without(point)

    @property
    def _variance(self) -> Array:
        """That of each quantity's outputs at the candidates, (quantities, m)."""
        return np.array([sum(each.variance.sum(axis=0) for each in own) for own in self._plans])

    def _outlook(self, x: Array) -> tuple[Array, Array]:
        """Each quantity's mean and sd (2, quantities, m), and the way of building the design that
        decides it (quantities, m, d). For an aim that is the one in most doubt. For a constraint it
        is the one that lies at the limit of `confidence`."""
        merit, scatter, rows = self._merit, self._aim.scatter, np.arange(len(x))
        if not scatter.dimension:
            found = merit.responses.moments(self._aim.quantities, x)
            return found, np.broadcast_to(x, (found.shape[1], *x.shape))
        found = merit.responses.moments(merit.aims, built := scatter.as_built(x, merit.bulk))
        scales = zip(map(merit.responses.scale, merit.aims), found[0], strict=True)
        with np.errstate(divide="ignore"):
            means = np.nan_to_num([v.forward(v.inverse(z).mean(axis=1)) for v, z in scales])
        moments = [np.array([means, found[1].mean(axis=2)])]
        places = [built[rows, found[1].argmax(axis=2)]]
        found = merit.responses.moments(merit.limited, built := scatter.as_built(x, merit.tail))
        for event, (mean, sd) in zip(merit.events, found.swapaxes(0, 1), strict=True):
            order = event.standard_margin(mean, sd).argsort(axis=1)
            is_past = merit.weights[order].cumsum(axis=1) > 1 - self._aim.confidence
            node = order[rows, is_past.argmax(axis=1)]
            moments.append(np.array([mean[rows, node], sd[rows, node]])[:, None])
            places.append(built[None, rows, node])
        return np.concatenate(moments, axis=1), np.concatenate(places)

    def _heights(self, mean: Array) -> Array:
        return -self._aim.signs[:, None] * mean[: len(self._aim.signs)]

    def _log_volume(self, region: OpenRegion, heights: Array, sd: Array) -> Array:
        """The log of the expected volume of the region that normal heights (aims, m) beat. Each
        side of a box is stretched by the slope of its scale, so that it is in the user's units."""
        total, sd = np.zeros(1), sd[: len(heights)].clip(self._least_sd)
        for k, (quantity, sign) in enumerate(zip(self._merit.aims, self._aim.signs, strict=True)):
            ends, which = np.unique([region.lower[:, k], region.upper[:, k]], return_inverse=True)
            beyond = np.full((len(ends), heights.shape[1]), -np.inf)  # the last end is infinite
            beyond[:-1] = log_improvement(heights[k] - ends[:-1, None], sd[k])
            slopes = self._merit.responses.scale(quantity).slope(-sign * region.lower[:, k])
            total = total + _log_difference(*beyond[which.reshape(2, -1)]) + log(slopes)[:, None]
        return np.asarray(special.logsumexp(total, axis=0))

    def _doubts(self, mean: Array, sd: Array) -> Array:
        """Each quantity's log chance to overturn whether a design is a gain, (quantities, m)."""
        count, leads = len(self._aim.signs), self._vouched.leads(self._heights(mean))
        margins = [v.margin(own) for v, own in zip(self._merit.events, mean[count:], strict=True)]
        z = np.abs([*leads, *margins]) / np.where(sd > 0, sd, np.inf)
        return np.where(sd > 0, special.log_ndtr(-z.clip(max=_FAR_Z)), -(_FAR_Z**2))

    def _log_chance(self, mean: Array, sd: Array) -> Array:
        count = len(self._aim.signs)
        each_one = zip(self._merit.events, mean[count:], sd[count:], strict=True)
        return sum((each.log_chance(*rest) for each, *rest in each_one), np.zeros(mean.shape[1]))

    def _vouched_for(self, mean: Array, sd: Array) -> Array:
        """The worse ends of the best designs that are sure to be feasible, (designs, aims)."""
        heights = self._heights(mean)
        worse = (heights - INTERVAL_SD * sd[: len(heights)])[:, self._is_sure(mean, sd)].T
        return np.asarray(worse[ranked(worse, 2 * MEMBERS)])

    def _is_sure(self, mean: Array, sd: Array) -> Mask:
        return self._log_chance(mean, sd) >= special.log_ndtr(INTERVAL_SD)

    def _meet(self, mean: Array) -> Mask:
        pairs = zip(self._merit.events, mean[len(self._aim.signs) :], strict=True)
        return np.min([np.zeros(mean.shape[1]), *(v.margin(own) for v, own in pairs)], axis=0) >= 0


def _share(part: Array, whole: Array) -> Array:
    return np.minimum(part / np.where(whole > 0, whole, np.inf), 1)


def _log_difference(large: Array, small: Array) -> Array:
    """log(exp(large) − exp(small)), which is −∞ unless that is positive."""
    return large + log(-np.expm1(np.minimum(small - np.where(large > -np.inf, large, np.inf), 0)))


def log_improvement(lead: Array, sd: Array) -> Array:
    """log E max(lead + sd · Z, 0) for a standard normal Z. It does not underflow."""
    z = np.abs(lead) / np.where(sd > 0, sd, np.inf)
    # E max(±z + Z, 0) = max(±z, 0) + φ(z) (1 − z Φ(−z) / φ(z)), whose last factor tends to 1/z².
    mills = np.sqrt(np.pi / 2) * special.erfcx(z / np.sqrt(2))
    factor = np.where(z < _FAR_Z, 1 - z * mills, np.maximum(z, _FAR_Z) ** -2.0)
    tail = log(factor) - (z * z + np.log(2 * np.pi)) / 2
    return np.logaddexp(log(lead), log(sd) + tail)
