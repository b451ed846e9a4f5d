"""The search for the best designs: widely by a rough merit, and then closely by a finer one."""

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.shares import NOTABLE
from bayes_arcokrig.analysis.design.evolution import (
    GENERATIONS,
    MEMBERS,
    around,
    evolved,
    scattered,
)
from bayes_arcokrig.analysis.design.fronts import ranked, thinned
from bayes_arcokrig.analysis.design.merit import DesignProblem, Merit
from bayes_arcokrig.analysis.monte_carlo import BATCHES, FEW_DRAWS, LIGHT_DRAWS, PATH_DRAWS

# The draws of the scatter in a wide search, in a close one, and in the verdict on a design.
_WIDE_NODES, _CLOSE_NODES, _VERDICT_NODES = 32, 128, 4096
_ROUNDS = 8  # of correcting a close search by the verdict, at most


class DesignSearch:
    """For one design, or for `size` of a front."""

    def __init__(self, problem: DesignProblem, size: int, rng: np.random.Generator) -> None:
        self._problem, self._size, self._rng, runs = problem, size, rng, problem.fitted.runs
        self._is_random = bool(problem.aim.scatter.dimension)
        x = problem.aim.scatter.as_designs(runs.levels[-1].with_spare[0])
        x = x[problem.box.holds(x, runs.inputs.active)]
        # Those of the top level. Under scatter they are only starts, and each is slow to score.
        self.runs = x[:: 1 + self._is_random * len(x) // _CLOSE_NODES]
        self.rough = Merit(problem, LIGHT_DRAWS if self._is_random else FEW_DRAWS, _WIDE_NODES)

    @cached_property
    def verdict(self) -> Merit:
        return Merit(self._problem, PATH_DRAWS if self._is_random else None, _VERDICT_NODES)

    def widely(self, generations: int) -> Array:
        """The best designs of two searches. The runs may lead to a lesser peak, so the second
        starts without them."""
        box, merit, found = self._problem.box, self.rough, self.runs[:0]
        for known in self.runs, self.runs[:0]:
            if (x := self._problem.offered) is None:
                members = MEMBERS * len(merit.aims)
                starts = scattered(merit, box, members, self._rng, box.to_unit(known))
                x = self._evolved(merit, starts, generations)
            found = np.vstack([found, x[ranked(merit(x), self._size)]])
            if self._is_random:
                self.verdict.focus(few := found[ranked(merit(found), BATCHES)], merit)
                merit.anchor(few, self.verdict.slack(few))
        return found

    def best(self) -> tuple[Array, Array]:
        """Designs among which the best are, and the verdict's scores of those."""
        verdict, x = self.verdict, self._problem.offered
        if x is None or self._is_random:
            x = self.widely(GENERATIONS * (len(self._problem.box.free) + 2) // 2)
        if self._is_random:
            return self._corrected(x[ranked(self.rough(x), self._size)])
        if self._problem.offered is None:
            runs = self.runs[ranked(self.rough(self.runs), self._size + MEMBERS)]
            x = np.vstack([runs, self._closely(verdict, x, 4 * self._size)])
        return x, verdict(x)

    def _corrected(self, x: Array) -> tuple[Array, Array]:
        """Under scatter the verdict is too slow to search by. It judges each search's results, and
        the next search is corrected by their errors, with a growing share of those to spare."""
        verdict, guide, judged = self.verdict, Merit(self._problem, FEW_DRAWS, _CLOSE_NODES), []
        for count in range(_ROUNDS):
            if count < 2:  # later rounds keep their draws, so that they can converge
                verdict.focus(x, guide)
            slack, guess = verdict.slack(x), guide.slack(x)
            if count:
                judged.append((x, verdict(x, slack=slack)))
            if count > 2 * bool(guide.events) and (slack < 0).mean() < NOTABLE:
                break
            errors = np.abs(slack - guess)
            if count == _ROUNDS - 1 or (count > 3 and (slack + _ROUNDS * errors).max() < 0):
                break  # the rounds are used up, or no correction could make a design feasible
            guide.anchor(x, slack - errors * 2.0 ** (count - 3))
            if count > 2 and slack.max() < 0 and self._problem.offered is None:  # look further
                box = self._problem.box
                x = np.vstack([x, box.from_unit(scattered(guide, box, MEMBERS, self._rng))])
            x = self._closely(guide, x, 2 * self._size)
            x = x[thinned(guide(x), self._size)]
        designs, heights = map(np.vstack, zip(*judged, strict=True))
        return designs, heights

    def _closely(self, merit: Merit, x: Array, members: int) -> Array:
        if self._problem.offered is not None:
            return self._problem.offered
        unit, count = self._problem.box.to_unit(x), max(members - len(x), MEMBERS // 2)
        is_slow = self._is_random and self._size > 1
        starts = np.vstack([unit, around(unit, count, self._rng)])
        return self._evolved(merit, starts, GENERATIONS // (2 if is_slow else 1))

    def _evolved(self, merit: Merit, starts: Array, generations: int) -> Array:
        box = self._problem.box
        x = box.rounded(box.from_unit(evolved(merit, box, starts, self._rng, generations)[0]))
        return x[box.holds(x, box.free)]
