"""What a run is worth in the search for an optimum, or for a front."""

from itertools import chain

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
from bayes_arcokrig.analysis.design.fronts import MARGIN, OpenRegion, leaders
from bayes_arcokrig.analysis.design.goals import Goal, log
from bayes_arcokrig.analysis.design.merit import DesignProblem, Merit
from bayes_arcokrig.analysis.design.planned_runs import PlannedRuns
from bayes_arcokrig.analysis.design.responses import parts_of
from bayes_arcokrig.analysis.design.search import DesignSearch
from bayes_arcokrig.analysis.inputs.box import Box

# Beyond this |z|, the formula of an improvement loses more to rounding, z²ε, than its limit is off
# by, about 1/z².
_FAR_Z = EPS**-0.25


class _Outlook:
    """Some designs' quantities as independent normals on their scales, each (quantities, m)."""

    def __init__(self, merit: Merit, mean: Array, sd: Array) -> None:
        self.mean, self.sd, count = mean, sd, len(merit.aims)
        self.heights = -merit.problem.aim.signs[:, None] * mean[:count]
        self.worse = self.heights - INTERVAL_SD * sd[:count]  # the ends of their intervals
        self.log_chance, self.margins = np.zeros(mean.shape[1]), np.empty_like(mean[count:])
        for k, event in enumerate(merit.events):
            self.log_chance += event.log_chance(mean[count + k], sd[count + k])
            self.margins[k] = event.margin(mean[count + k])
        self.is_feasible = np.asarray((self.margins >= 0).all(axis=0))
        self.is_sure = self.log_chance >= special.log_ndtr(INTERVAL_SD)


class ExpectedImprovement(Goal):
    """The expected gain in hypervolume, which for one aim is the expected improvement, times the
    chance that the constraints hold, times the share of the doubt that a run would remove.

    The gain is over the designs that the fit can vouch for already, each at the worse end of its
    intervals. A run of the top level also proves its design, which is a gain over the runs so far.
    Runs stay within `reach`.
    """

    def __init__(self, problem: DesignProblem, reach: Box, rng: np.random.Generator) -> None:
        aim, count = problem.aim, len(problem.aim.signs)
        self._problem, self._reach, self._is_table = problem, reach, problem.offered is not None
        search = DesignSearch(problem, MEMBERS * (count - 1) + 1, rng)
        self._merit, self._leaders = search.rough, search.widely(GENERATIONS)
        self.parts = [parts_of(problem.fitted, each) for each in aim.quantities]
        spreads = self._merit.spreads[:count]
        # A user's candidates get a little doubt, so that sure losses still rank.
        self._least_sd = SOLVER_ERROR * self._is_table * spreads[:, None]
        # Predictions, since the best of some noisy runs owes part of that to luck.
        known = self._outlook(np.vstack([self._leaders, search.runs]))[0]
        is_run = np.arange(len(known.is_sure)) >= len(self._leaders)
        # A run that is better than any candidate could be is no rival to them.
        vouched = known.worse.T[known.is_sure & ~(is_run & self._is_table)]
        reference = known.heights.min(axis=1) - spreads
        if len(vouched):
            front = vouched[leaders(vouched)]
            reference = front.min(axis=0) - MARGIN * (np.ptp(front, axis=0) + spreads)
        self._vouched = OpenRegion(reference).without(vouched)
        self._proved = OpenRegion(reference).without(known.heights.T[is_run & known.is_feasible])

    def promise(self, x: Array) -> Array:
        outlook = self._outlook(x)[0]
        return self._log_volume(self._vouched, outlook.heights, outlook.sd) + outlook.log_chance

    def trials(self, box: Box, size: int, promise: Score, rng: np.random.Generator) -> Array:
        """Half are evenly spread or are the best designs so far, and a quarter are the best of many
        more. The others come from all stages of a search from those, and of one around the best
        designs: what is left to gain there is a sliver, toward which nothing else leads."""
        known = box.to_unit(self._leaders)
        best = scattered(promise, box, size // 4, rng, around(known, 2 * len(known), rng))
        found = [box.spread(size // 2 - min(len(known), size // 4), rng), known, best]
        # The edge of a constraint is a narrow ridge, which takes longer to follow.
        generations = GENERATIONS * (2 if self._merit.events else 1)
        for starts in best[:MEMBERS], around(rng.permutation(known), MEMBERS, rng):
            ends, tried = evolved(promise, box, starts, rng, generations)
            found += [ends[:1], tried[evenly(size // 8, len(tried), 0)]]
        return box.from_unit(np.vstack(found))

    def runs_for(self, designs: Array) -> Array:
        """Under scatter, the way of building each design that leaves most doubt of its gain."""
        if not (scatter := self._problem.aim.scatter).dimension or not len(designs):
            return designs
        outlook, places = self._outlook(designs)
        x = places[self._doubts(outlook).argmax(axis=0), np.arange(len(designs))]
        x = self._reach.rounded(x.clip(*self._reach.ends.T))
        is_kept = self._reach.holds(x, self._reach.free) & (not self._is_table)
        is_random = np.isin(np.arange(x.shape[1]), list(scatter.held))
        return np.where(is_kept[:, None] | is_random, x, designs)

    def prepare(self, x: Array, designs: Array) -> None:
        self._plans = [[PlannedRuns(e, own, x, x[:0]) for e, own in each] for each in self.parts]
        self.plans = [*chain(*self._plans)]
        self._first, self._first_variance = self._outlook(designs)[0], self._variance
        self._vouched = self._vouched.without(self._first.worse.T[self._first.is_sure])
        self.best_chance = float(np.exp(self._first.log_chance.max()))

    def log_gain(self, wanted: Mask) -> Array:
        left = np.sqrt(_share(variance := self._variance, self._first_variance))
        now = _Outlook(self._merit, self._first.mean, self._first.sd * left)
        gains = [sum(v.gains(wanted, local=True).sum(axis=0) for v in own) for own in self._plans]
        shares = _share(np.array(gains), variance[:, None])
        share = (special.softmax(self._doubts(now), axis=0)[:, None] * shares).sum(axis=0)
        hoped = self._log_volume(self._vouched, now.heights, now.sd) + now.log_chance
        # What the fit vouches for at the design itself needs no run.
        given = self._log_volume(self._vouched, now.worse, 0 * now.sd) + log(1.0 * now.is_sure)
        total = _log_difference(hoped, given) + log(share)
        if not self._problem.aim.scatter.dimension:  # no one run proves a mean
            proof = self._log_volume(self._proved, now.heights, now.sd) + now.log_chance
            # A result that is certain still has to be run.
            total[-1] = np.maximum(total[-1], proof + log(np.where(share[-1] > 0, share[-1], 1)))
        return total

    def plan(self, t: int, k: int) -> None:
        super().plan(t, k)
        if t == len(self._problem.fitted.runs.levels) - 1 and self._first.is_feasible[k]:
            point = self._first.heights.T[[k]]
            self._vouched, self._proved = self._vouched.without(point), self._proved.without(point)

    @property
    def _variance(self) -> Array:
        """That of each quantity's `parts` at the candidates, (quantities, m)."""
        return np.array([sum(each.variance.sum(axis=0) for each in own) for own in self._plans])

    def _outlook(self, x: Array) -> tuple[_Outlook, Array]:
        """That of some designs, and the way of building each that decides each quantity,
        (quantities, m, d). For an aim that is the one in most doubt. For a constraint it is the one
        at the limit of `confidence`."""
        merit, aim, rows = self._merit, self._problem.aim, np.arange(len(x))
        if not aim.scatter.dimension:
            return _Outlook(merit, *merit.responses.moments(aim.quantities, x)), x[None]
        found, built = [], aim.scatter.as_built(x, merit.bulk)
        for j, z, sd in zip(merit.aims, *merit.responses.moments(merit.aims, built), strict=True):
            scale = merit.responses.scale(j)
            with np.errstate(divide="ignore"):
                mean = np.nan_to_num(scale.forward(scale.inverse(z).mean(axis=1)))
            found.append((mean, sd.mean(axis=1), built[rows, sd.argmax(axis=1)]))
        moments = merit.responses.moments(
            merit.limited, built := aim.scatter.as_built(x, merit.tail)
        )
        for event, z, sd in zip(merit.events, *moments, strict=True):
            order = event.standard_margin(z, sd).argsort(axis=1)
            node = order[rows, (merit.weights[order].cumsum(axis=1) > 1 - aim.confidence).argmax(1)]
            found.append((z[rows, node], sd[rows, node], built[rows, node]))
        means, sds, places = map(np.array, zip(*found, strict=True))
        return _Outlook(merit, means, sds), places

    def _log_volume(self, region: OpenRegion, heights: Array, sd: Array) -> Array:
        """The log of the expected volume of the region that normal heights (aims, m) beat. Each
        side of a box is stretched by the slope of its scale, so that it is in the user's units."""
        total, sd, aim = np.zeros(1), sd[: len(heights)].clip(self._least_sd), self._problem.aim
        for k, sign in enumerate(aim.signs):
            ends, which = np.unique([region.lower[:, k], region.upper[:, k]], return_inverse=True)
            beyond = np.full((len(ends), heights.shape[1]), -np.inf)  # the last end is infinite
            beyond[:-1] = log_improvement(heights[k] - ends[:-1, None], sd[k])
            slopes = self._merit.responses.scale(aim.quantities[k]).slope(
                -sign * region.lower[:, k]
            )
            total = total + _log_difference(*beyond[which.reshape(2, -1)]) + log(slopes)[:, None]
        return np.asarray(special.logsumexp(total, axis=0))

    def _doubts(self, outlook: _Outlook) -> Array:
        """Each quantity's log chance to overturn whether a design is a gain, (quantities, m)."""
        margins, sd = np.vstack([self._vouched.leads(outlook.heights), outlook.margins]), outlook.sd
        z = np.where(sd > 0, np.abs(margins) / np.where(sd > 0, sd, 1), np.inf)
        return np.asarray(special.log_ndtr(-z.clip(max=_FAR_Z)) - _FAR_Z**2 * (sd == 0))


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
