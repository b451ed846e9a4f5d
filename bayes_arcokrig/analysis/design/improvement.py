"""What a run is worth in the search for an optimum."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import EPS, SOLVER_ERROR, Array, Index, Mask
from bayes_arcokrig._support.picks import evenly, sobol
from bayes_arcokrig.analysis.design.aims import Aim
from bayes_arcokrig.analysis.design.evolution import (
    GENERATIONS,
    MEMBERS,
    Score,
    around,
    evolved,
    scattered,
)
from bayes_arcokrig.analysis.design.goals import Goal, log
from bayes_arcokrig.analysis.design.planned_runs import PlannedRuns
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.monte_carlo import SURVEY_POINTS
from bayes_arcokrig.predictive.emulator import Emulator

# An improvement is certain when its standard deviation is at most this share of it.
_CERTAIN_SHARE = 0.01
_SURELY_MET_SD = 3  # the margin from which a constraint is certain to hold
# Beyond this |z|, the formula of an improvement loses more to rounding, z²ε, than its limit is off
# by, about 1/z².
_FAR_Z = EPS**-0.25


class ExpectedImprovement(Goal):
    """The expected improvement on the best that is allowed, times the chance that the constraints
    hold, times the share of the top level's variance at that input which the run would remove.

    It is on the outputs' scales, and takes them to be independent. `parts` are the emulator and
    the place of the aim's output, and then of each constraint's.
    """

    def __init__(
        self, aim: Aim, parts: Sequence[tuple[Emulator, Index]], box: Box, candidates: Array | None
    ) -> None:
        self._parts, self._sign = parts, aim.sign
        scales = [emulator.runs.scales[own[0]] for emulator, own in parts[1:]]
        pairs = zip(aim.constraints.values(), scales, strict=True)
        self._constraints = [each.on(scale, with_ends=True) for each, scale in pairs]
        emulator, [j] = parts[0]
        (x, y), active = emulator.runs.levels[-1].with_spare, emulator.runs.inputs.active
        # A user's candidates get a little doubt, so that sure losses still rank.
        self._least_sd = 0.0 if candidates is None else SOLVER_ERROR * y[:, j].std()
        order = np.argsort(aim.sign * y[:, j], kind="stable")
        leaders = x[order[box.holds(x[order], active)]]
        # Predictions, since the best of some noisy runs owes part of that to luck.
        self._best, self._leader = np.inf, leaders[:0]
        for start in range(0, len(leaders), SURVEY_POINTS):
            values = self._values(leaders[start : start + SURVEY_POINTS])
            if np.isfinite(values.min()):
                self._best, self._leader = values.min(), leaders[[start + values.argmin()]]
                break
        if candidates is not None:
            # A run that is better than any candidate could be is no rival to them.
            on_offer = self._values(candidates).min()
            self._best = on_offer if np.isinf(self._best) else max(self._best, on_offer)
        elif not len(leaders):
            self._best = self._values(box.from_unit(sobol(len(box.free), SURVEY_POINTS))).min()
        if np.isinf(self._best):  # then anything that meets the constraints is an improvement
            self._best = (aim.sign * y[:, j]).max() + np.ptp(y[:, j])

    def promise(self, x: Array) -> Array:
        mean, sd = self._marginals(x)
        lead = self._best - self._sign * mean[0]
        return log_improvement(lead, sd[0].clip(self._least_sd)) + self._log_chance(mean, sd)

    def trials(self, box: Box, size: int, promise: Score, rng: np.random.Generator) -> Array:
        """Half are evenly spread, and a quarter are the best of many more. The others come from all
        stages of a search from those, and of one around the best run: what is left to gain there
        is a sliver, toward which nothing else leads."""
        best = scattered(promise, box, rng)
        starts = [best[:MEMBERS], *(around(each, rng) for each in box.to_unit(self._leader))]
        # The edge of a constraint is a narrow ridge, which takes longer to follow.
        generations = GENERATIONS * (2 if self._constraints else 1)
        searches = [evolved(promise, box, each, rng, generations) for each in starts]
        found = [each[evenly(size // 4 // len(starts), len(each), 0)] for each in searches]
        even = sobol(len(box.free), size // 2, rng)
        return box.from_unit(np.vstack([even, best[: size // 4], *found]))

    def prepare(self, x: Array) -> None:
        self._plans = [PlannedRuns(emulator, own, x, x[:0]) for emulator, own in self._parts]
        self._mean = np.vstack([each.mean for each in self._plans])
        self.best_chance = float(np.exp(self._log_chance(self._mean, self._sd).max()))

    def log_gain(self, wanted: Mask) -> Array:
        mean, sd = self._mean, self._sd
        gains = np.vstack([each.gains(wanted, local=True) for each in self._plans])
        shares = np.minimum(gains / np.where(sd > 0, sd**2, np.inf)[:, None], 1)
        lead, own = self._best - self._sign * mean[0], sd[0].clip(self._least_sd)
        each_one = zip(self._constraints, mean[1:], sd[1:], strict=True)
        spare = np.array([each.standard_margin(*rest) for each, *rest in each_one], ndmin=2)
        spare = spare.reshape(-1, len(lead))
        # Each output's share counts by the doubt that it leaves of whether the input is a gain.
        margins = np.vstack([lead / np.where(own > 0, own, np.inf), spare]).clip(-_FAR_Z, _FAR_Z)
        doubts = np.where(sd > 0, special.log_ndtr(-np.abs(margins)), -(_FAR_Z**2))
        share = (special.softmax(doubts, axis=0)[:, None] * shares).sum(axis=0)
        # A result that is certain still has to be run, and no cheaper run can add to it.
        certain = (own <= _CERTAIN_SHARE * lead) | (own == self._least_sd)
        certain &= (spare > _SURELY_MET_SD).all(axis=0)
        share[:-1, certain], share[-1, certain] = 0, 1
        return log_improvement(lead, own) + self._log_chance(mean, sd) + log(share)

    def plan(self, t: int, k: int) -> None:
        for each in self._plans:
            each.plan(t, k)
        if t == len(self._parts[0][0].levels) - 1 and self._meet(self._mean[:, [k]]).all():
            self._best = min(self._best, self._sign * self._mean[0, k])

    @property
    def _sd(self) -> Array:
        return np.sqrt(np.vstack([each.variance for each in self._plans]))

    def _marginals(self, x: Array) -> tuple[Array, Array]:
        """The mean and the sd of each part, (parts, m)."""
        found = {emulator: emulator.marginals(x) for emulator in dict(self._parts)}
        mean, var = np.hstack([found[emulator][:, own] for emulator, own in self._parts])
        return mean, np.sqrt(var)

    def _log_chance(self, mean: Array, sd: Array) -> Array:
        each_one = zip(self._constraints, mean[1:], sd[1:], strict=True)
        return sum((each.log_chance(*rest) for each, *rest in each_one), np.zeros(mean.shape[1]))

    def _meet(self, mean: Array) -> Mask:
        margins = [each.margin(own) for each, own in zip(self._constraints, mean[1:], strict=True)]
        return np.min([np.zeros(mean.shape[1]), *margins], axis=0) >= 0

    def _values(self, x: Array) -> Array:
        """The mean to minimise, or ∞ where the means break a constraint."""
        found = {
            emulator: np.hstack(
                [conditionals[-1].mean for conditionals in emulator.chunks(x, False, False)]
            )
            for emulator in dict(self._parts)
        }
        mean = np.vstack([found[emulator][own] for emulator, own in self._parts])
        return np.where(self._meet(mean), self._sign * mean[0], np.inf)


def log_improvement(lead: Array, sd: Array) -> Array:
    """log E max(lead + sd · Z, 0) for a standard normal Z. It does not underflow."""
    z = np.abs(lead) / np.where(sd > 0, sd, np.inf)
    # E max(±z + Z, 0) = max(±z, 0) + φ(z) (1 − z Φ(−z) / φ(z)), whose last factor tends to 1/z².
    mills = np.sqrt(np.pi / 2) * special.erfcx(z / np.sqrt(2))
    factor = np.where(z < _FAR_Z, 1 - z * mills, np.maximum(z, _FAR_Z) ** -2.0)
    tail = log(factor) - (z * z + np.log(2 * np.pi)) / 2
    return np.logaddexp(log(lead), log(sd) + tail)
