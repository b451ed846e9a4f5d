"""How good a design is: its aims' means, and whether its constraints hold with confidence."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import evenly, fixed_probes
from bayes_arcokrig._support.shares import NOTABLE
from bayes_arcokrig.analysis.design.aims import Aim
from bayes_arcokrig.analysis.design.responses import Responses
from bayes_arcokrig.analysis.design.risk import FailureRisk
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.monte_carlo import BATCHES, PATH_CENTRES, SURVEY_POINTS
from bayes_arcokrig.analysis.propagation.importance import (
    fitted_mixture,
    wide_mixture,
    with_wide_mixture,
)
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.runs.arrays import LARGEST
from bayes_arcokrig.runs.inputs import varies
from bayes_arcokrig.sampling.mixture import SphericalMixture

# A search ends where the emulator errs in its favour, as at a kink that it rounds off. So a
# constraint's error is taken to be this many times as large as predicted.
_STRETCH = 1.5
INFEASIBLE = -LARGEST  # no design that meets the constraints scores below this


@dataclass(frozen=True, eq=False)
class DesignProblem:
    fitted: FitState
    aim: Aim
    box: Box
    offered: Array | None  # the only designs to choose among, if not all that the box holds
    risk: FailureRisk


class Merit:
    """Scores designs (m, d) as (m, aims), where higher is better. Those that are not feasible score
    under `INFEASIBLE`, in the order of how far they are from it.

    What is random is integrated at the same `nodes` normal scores for every design. The `bulk` are
    Sobol points, for the aims. The `tail` is an importance sample, for the constraints.
    """

    def __init__(self, problem: DesignProblem, draws: int | None, nodes: int) -> None:
        self.problem, self._nodes, aim, box = problem, nodes, problem.aim, problem.box
        self.aims, self.limited = aim.quantities[: len(aim.signs)], list(aim.constraints)
        survey = box.from_unit(fixed_probes(len(box.free), PATH_CENTRES))
        self.responses = responses = Responses(problem.fitted, aim.quantities, survey, draws)
        self.events = [v.on(responses.scale(j), with_ends=True) for j, v in aim.constraints.items()]
        means = responses.moments(aim.quantities, survey, spread=False)[0]
        self.spreads = np.where(varies(means.T), means.std(axis=1), 1)  # on the quantities' scales
        self._least_chance = problem.risk.least_chance(aim.confidence)
        # One candidate is no search.
        choices = np.inf if problem.offered is None else len(problem.offered)
        self._stretch, self._is_exact = _STRETCH ** (1 - 1 / choices), draws is None
        self._anchors, self._offsets = survey[:1], np.zeros(1)
        self.bulk = self.tail = np.empty((1, 0))
        self.weights = np.ones(1)
        if dimension := aim.scatter.dimension:
            self.bulk = special.ndtri(fixed_probes(dimension, min(nodes, SURVEY_POINTS // 2)))
            self.draw_tail(wide_mixture(dimension))

    def __call__(self, x: Array, *, if_finished: bool = False, slack: Array | None = None) -> Array:
        if not len(x):
            return np.empty((0, len(self.aims)))
        lack = -(self.slack(x) if slack is None else slack).clip(max=0)
        if not if_finished:
            lack += (self._least_chance - self.problem.risk.chance(x)).clip(0)
        built = self.problem.aim.scatter.as_built(x, self.bulk)
        pairs = zip(self.aims, self.responses.moments(self.aims, built, False)[0], strict=True)
        means = np.transpose([self.responses.scale(j).inverse(z).mean(axis=1) for j, z in pairs])
        heights = -self.problem.aim.signs * means
        return np.where(lack[:, None] > 0, INFEASIBLE * (2 + lack[:, None]), heights)

    def slack(self, x: Array) -> Array:
        """By how many of their spreads all constraints could be tightened, and still hold with
        confidence, (m,). Unlike a chance it has a slope everywhere, even if nothing is in doubt."""
        if not self.events:
            return np.zeros(len(x))
        parts = np.array_split(x, 1 + len(x) * len(self.tail) // SURVEY_POINTS // BATCHES)
        found = np.concatenate([self._slack(*self._margins(each)) for each in parts])
        distances = cdist(*map(self.problem.box.scaled, (x, self._anchors)))
        return np.asarray(found + self._offsets[distances.argmin(axis=1)])

    def chance(self, x: Array) -> Array:
        """That all constraints hold, or less, (m,)."""
        return 1 - _risks(*self._margins(x)) @ self.weights if self.events else np.ones(len(x))

    def anchor(self, x: Array, slack: Array) -> None:
        """Take a better estimate of the slack at some designs, and correct it alike near them."""
        self._offsets = np.zeros(len(self._anchors))
        self._anchors, self._offsets = x, slack - self.slack(x)

    def failures(self, x: Array) -> tuple[Array, Array]:
        """Where a few of some designs fail first: the points (m, nodes, d), and their chances."""
        margins, scales = self._margins(x := x[np.unique(evenly(BATCHES, len(x)))])
        risks = _risks(margins - self._slack(margins, scales)[:, None], scales)
        return self.problem.aim.scatter.as_built(x, self.tail), risks * self.weights

    def focus(self, x: Array, other: "Merit") -> None:
        """Send the `tail` to where some designs' constraints break, by a step of the cross-entropy
        method. The `other` merit's goes there too."""
        if self.events:
            logs = np.log(self.failures(x)[1].sum(axis=0).clip(np.finfo(float).tiny))
            mixture = with_wide_mixture([fitted_mixture(self.tail, logs, np.random.default_rng(0))])
            self.draw_tail(mixture)
            other.draw_tail(mixture)

    def draw_tail(self, mixture: SphericalMixture) -> None:
        self.tail = mixture.draw(np.random.default_rng(0), self._nodes)
        logs = -np.vecdot(self.tail, self.tail) / 2 - mixture.log_density(self.tail)
        self.weights = special.softmax(logs)

    def _margins(self, x: Array) -> tuple[Array, Array]:
        """How far each constraint lies inside each of its ends, and the scale of its error as a
        Student-t with four degrees of freedom. Both are in spreads, (ends, m, nodes)."""
        aim, found = self.problem.aim, []
        means, sds = self.responses.moments(self.limited, aim.scatter.as_built(x, self.tail))
        for k, (j, event) in enumerate(zip(self.limited, self.events, strict=True)):
            centre, scale, spread = means[k], sds[k] / np.sqrt(2), self.spreads[len(self.aims) + k]
            if self._is_exact and isinstance(j, int):  # the t then has the prediction's quantiles
                rare = min(1 - aim.confidence, NOTABLE)
                q = np.array([rare, 0.5, 1 - rare])
                low, centre, high = self.responses.quantiles(j, x, q)[..., None]
                reach = np.where(event.high - centre < centre - event.low, high, low) - centre
                scale = np.abs(reach) / special.stdtrit(4, 1 - rare)
            near = event.margin(centre).clip(max=LARGEST)
            ends = [near, event.high - event.low - near][: max(len(event.thresholds), 1)]
            found += [(end / spread, self._stretch * scale / spread) for end in ends]
        margins, scales = np.swapaxes(found, 0, 1)
        return margins, scales

    def _slack(self, margins: Array, scales: Array) -> Array:
        """By bisection in its arcsinh. The first step decides its sign."""
        low = np.full(margins.shape[1], -16.0)
        for step in 0.5 ** np.arange(-4, 22):
            risk = _risks(margins - np.sinh(low + step)[:, None], scales) @ self.weights
            low += step * (risk <= 1 - self.problem.aim.confidence)
        return np.sinh(low)


def _risks(margins: Array, scales: Array) -> Array:
    """The chance that some end is passed. Those of the ends are added, which is safe however the
    outputs vary together. A value that is known to lie at an end meets it."""
    lengths = np.sqrt(margins**2 + 4 * scales**2)
    u = np.divide(margins, lengths, out=np.ones_like(margins), where=lengths > 0)
    return np.asarray(((1 - u) ** 2 * (2 + u) / 4).sum(axis=0).clip(max=1))  # the tail of the t
