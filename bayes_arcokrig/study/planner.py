"""Which runs a study makes next, within its budget."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig.errors import DataError
from bayes_arcokrig.result import Fit
from bayes_arcokrig.study.ledger import Ledger
from bayes_arcokrig.study.question import Question
from bayes_arcokrig.study.results import Results
from bayes_arcokrig.study.space import Space

_FIRST_SHARE = 0.4  # of the budget, for the first design, which each level has an equal part of
_FIRST_PER_INPUT = (40, 5)  # runs at most, at the lowest level and at any other
_MOST_ROWS = 100  # of one suggestion

Row = tuple[dict[str, Any], Sequence[str]]  # inputs, and the levels to run there


class Planner:
    def __init__(self, ledger: Ledger, space: Space, budget: float) -> None:
        self._ledger, self._space, self._budget = ledger, space, budget
        self._costs = {name: level["cost"] for name, level in ledger.setup["levels"].items()}
        self._levels, self._seed = list(self._costs), ledger.setup["seed"]

    @property
    def can_afford_more(self) -> bool:
        return self.left >= min(self._costs.values())

    @property
    def left(self) -> float:
        """What is neither spent nor promised. Ten runs at 0.1 must fit a budget of 1."""
        with self._ledger.changed:
            promised = sum(run.cost for run in self._ledger.open.values())
            return self._budget * (1 + 1e-12) - self._ledger.spent - promised

    def start(self, sizes: Sequence[int] | None) -> None:
        """Drop waiting runs that only a larger budget covered, and see to the first design."""
        ledger, left, beyond = self._ledger, self.left, []
        for run in reversed(ledger.open.values()):
            if left < 0:
                left += run.cost
                beyond.append(run)
        ledger.drop(beyond)
        if sizes is None and ledger.planned:
            return
        have = Counter(run.level for run in [*ledger.given, *ledger.planned.values()])
        wanted = first_sizes(self._space, self._costs, self._budget) if sizes is None else sizes
        if not np.iterable(wanted) or len(wanted) != len(self._levels):
            raise ValueError(f"sizes needs a number of runs for each of {self._levels}.")
        lacking = [max(n - have[level], 0) for level, n in zip(self._levels, wanted, strict=True)]
        if (price := np.dot(nested(lacking), list(self._costs.values()))) > self.left:
            raise ValueError(
                f"The first design, of {nested(lacking)} runs, costs {price:g}, which is past the "
                f"budget of {self._budget:g}. Raise that, or give smaller sizes."
            )
        self.add_even(lacking)

    def can_fit(self, results: Results) -> bool:
        return max(self._shortfall(results)) <= 0

    def add_until_fit(self, results: Results, workers: int) -> bool:
        """Make up for runs that failed, and give idle workers cheap ones while budget is ample."""
        with self._ledger.changed:
            coming = [run.level for run in self._ledger.open.values()]
            if len(self._ledger.made) > len(results.runs):
                return True  # the count is out of date
        pairs = zip(self._levels, self._shortfall(results), strict=True)
        counts = [max(n - coming.count(level), 0) for level, n in pairs]
        idle = (workers - len(coming)) * (self.left > self._budget / 2)
        return bool(self.add_even([max(counts[0], idle), *counts[1:]]))

    def add_challenge(self) -> None:
        """Put a sharp answer to the test, with runs that the model had no say in."""
        self.add_even(first_sizes(self._space, self._costs, self._budget / 8))

    def add_repeat(self, results: Results) -> None:
        """Make the top level's latest run again, unless one was repeated already."""
        top, ledger = self._levels[-1], self._ledger
        finished = [v for v in results.runs if v.level == top and not results.failure(v)]
        with ledger.changed:
            coming = [*ledger.made[len(results.runs) :], *ledger.open.values()]
        points = [run.point for run in [*finished, *coming] if run.level == top]
        if len(set(points)) == len(points) and self._costs[top] <= self.left:
            run = {"run": len(ledger.planned) + 1, "level": top, "inputs": finished[-1].inputs}
            ledger.record("planned", runs=[run | {"cost": self._costs[top]}])

    def _shortfall(self, results: Results) -> list[int]:
        least = zip(self._levels, fewest(self._space, len(self._levels)), strict=True)
        return [n - results.finished(level) for level, n in least]

    def add_even(self, counts: Sequence[int]) -> float:
        """Add a nested design with at least these runs at each level, and return its cost."""
        if not any(counts):
            return 0.0
        sizes = [n for n in nested(counts) if n]
        size = max(sizes[0], *map(len, self._space.labels.values()), 1)
        x = self._space.design([size, *sizes[1:]], [self._seed, len(self._ledger.planned)])
        levels = [
            [v for v, n in zip(self._levels, sizes, strict=False) if k < n] for k in range(sizes[0])
        ]
        return self._add(zip(self._space.points(x), levels, strict=False))

    def add_suggested(
        self, fit: Fit, question: Question, rows: int, growth: float, *, fills: bool
    ) -> bool:
        """Add at least so many `rows`, and more until they cost `growth` times what is spent.

        If one suggestion falls short of that, an even design in its proportions `fills` the rest.
        """
        allowance = growth * self._ledger.spent
        ledger, left, levels = self._ledger, self.left, self._levels
        with ledger.changed:
            pending: dict[Any, Any] = {}
            for run in ledger.open.values():
                pending.setdefault(run.point, (run.inputs, []))[1].append(run.level)
        running = pd.DataFrame([inputs for inputs, _ in pending.values()])
        running = running.rename(columns={"level": "level (input)"}).assign(
            level=[max(map(levels.index, own)) for _, own in pending.values()],
            to_run=[" + ".join(own) for _, own in pending.values()],
        )
        # A level that is out of reach is priced out.
        costs = [cost if cost <= left else cost * 1e9 for cost in self._costs.values()]
        n = min(max(rows, ceil(min(allowance, left) / min(costs))), _MOST_ROWS)
        seed = np.random.default_rng([self._seed, len(ledger.planned)])
        try:
            table = question.ask(fit.suggest, n=n, cost=costs, pending=running, seed=seed)
        except DataError as error:
            if "has failed" not in str(error):
                raise
            return False
        named = [[v for v in levels if f" + {v} + " in f" + {own} + "] for own in table["to_run"]]
        before = len(ledger.planned)
        price = self._add(zip(self._space.points(table), named, strict=True), rows, allowance)
        if fills and price and n == _MOST_ROWS:
            counts = Counter(run.level for run in list(ledger.planned.values())[before:])
            times = max(min(allowance - price, self.left), 0) / price
            price += self.add_even([int(counts[level] * times) for level in levels])
        return bool(price)

    def _add(self, rows: Iterable[Row], least: int = 0, allowance: float = np.inf) -> float:
        """Only what the budget covers, and what was never planned before."""
        ledger, left, price, new = self._ledger, self.left, 0.0, list[dict[str, Any]]()
        with ledger.changed:
            known = {(run.level, run.point) for run in [*ledger.made, *ledger.open.values()]}
        for k, (inputs, levels) in enumerate(rows):
            if k >= least and price >= allowance:
                break
            for level in levels:
                key, cost = (level, frozenset(inputs.items())), self._costs[level]
                if key not in known and price + cost <= left:
                    number = len(ledger.planned) + len(new) + 1
                    new.append({"run": number, "level": level, "inputs": inputs, "cost": cost})
                    known.add(key)
                    price += cost
        if new:
            ledger.record("planned", runs=new)
        return price


def nested(counts: Sequence[int]) -> list[int]:
    """The least sizes that cover these, and never grow from one level to the next."""
    return [max(counts[t:]) for t in range(len(counts))]


def fewest(space: Space, levels: int) -> list[int]:
    """The finished runs that a fit needs at each level."""
    return [max([3, *(len(own) + 1 for own in space.labels.values())]), *[2] * (levels - 1)]


def first_sizes(space: Space, costs: Mapping[str, float], budget: float) -> list[int]:
    prices, least = np.array(list(costs.values())), fewest(space, len(costs))
    most = [
        _FIRST_PER_INPUT[t > 0 or len(costs) == 1] * (space.free + 1) for t in range(len(costs))
    ]
    even = np.minimum(_FIRST_SHARE * budget / len(costs) / prices, most)
    sizes = nested(np.maximum(even.round().astype(int), np.add(least, 1)).tolist())
    return sizes if np.dot(sizes, prices) <= budget else least
