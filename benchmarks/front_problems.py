"""Standard problems with several aims, each with a cheap level, and the score of a front.

Inputs are shares of each problem's box. Every aim is minimised, and a constraint holds at or below
zero. This module needs only pymoo and moocore, so that a peer can run in an environment of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem
from pymoo.optimize import minimize
from scipy.stats import qmc

COST = (1, 10)
SIZE = 100  # the designs of a front
REACHED = 0.99  # of the true hypervolume
PATIENCE = 400  # the cost at which a search is given up


@dataclass(frozen=True)
class Problem:
    bounds: list[tuple[float, float]]
    formula: Callable[..., list[np.ndarray]]
    aims: int = 2

    @property
    def inputs(self) -> int:
        return len(self.bounds)

    def expensive(self, unit: np.ndarray) -> np.ndarray:
        low, high = np.transpose(self.bounds)
        return np.column_stack(self.formula(*(low + unit * (high - low)).T))

    def cheap(self, unit: np.ndarray) -> np.ndarray:
        """Its inputs are out of place by up to 3% of the box, its gain by 10%, and it has a smooth
        bias of up to a fifth of each output's interquartile range."""
        moved = unit + 0.03 * np.sin(np.pi * unit) * (-1) ** np.arange(self.inputs)
        phases = np.arange(len(self._spread))
        bias = np.sin(2 * unit[:, :1] + unit[:, -1:] + phases)
        return 0.9 * self.expensive(moved) + 0.2 * self._spread * bias

    @cached_property
    def _spread(self) -> np.ndarray:
        y = self.expensive(qmc.Sobol(self.inputs, seed=0).random(1024))
        return np.ptp(np.quantile(y, [0.25, 0.75], axis=0), axis=0)

    @cached_property
    def _truth(self) -> np.ndarray:
        return self.expensive(self.front_of(self.expensive, 4))[:, : self.aims]

    @property
    def reference(self) -> np.ndarray:
        return _reference(self._truth)

    def front_of(self, predict: Callable[[np.ndarray], np.ndarray], effort=1) -> np.ndarray:
        """The designs with the most hypervolume, among all that NSGA-II tries on some model."""
        tried, aims = [], self.aims

        class Model(PymooProblem):
            def _evaluate(self, x, out):
                tried.append(np.hstack([y := predict(x), x]))
                out["F"], out["G"] = y[:, :aims], y[:, aims:]

        limits = len(self._spread) - aims
        model = Model(n_var=self.inputs, n_obj=aims, n_ieq_constr=limits, xl=0.0, xu=1.0)
        minimize(model, NSGA2(SIZE), ("n_gen", effort * (60 if aims == 2 else 150)), seed=0)
        rows = np.vstack(tried)
        rows = rows[(rows[:, aims : aims + limits] <= 0).all(axis=1)]
        rows = rows[moocore.is_nondominated(rows[:, :aims])] if len(rows) else rows
        while len(rows) > SIZE:
            gains = moocore.hv_contributions(rows[:, :aims], _reference(rows[:, :aims]))
            rows = np.delete(rows, gains.argsort()[: max(1, (len(rows) - SIZE) // 50)], axis=0)
        return rows[:, -self.inputs :]

    def score(self, designs: np.ndarray) -> float:
        """The true hypervolume of those designs that are truly feasible, over that of the truth."""
        y, reference = self.expensive(designs), self.reference
        y = y[(y[:, self.aims :] <= 0).all(axis=1), : self.aims]
        found = moocore.hypervolume(y, reference) if len(y) else 0.0
        return found / moocore.hypervolume(self._truth, reference)


def _reference(front: np.ndarray) -> np.ndarray:
    return front.max(axis=0) + 0.1 * np.ptp(front, axis=0)


def _branin_currin(a, b):
    u, v = 15 * a - 5, 15 * b
    branin = (v - 5.1 * u**2 / (4 * np.pi**2) + 5 * u / np.pi - 6) ** 2
    branin += 10 * (1 - 1 / (8 * np.pi)) * np.cos(u) + 10
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return [branin, -np.expm1(-0.5 / np.maximum(b, 1e-12)) * ratio]


def _zdt1(first, *others):
    g = 1 + 9 * np.mean(others, axis=0)
    return [first, g - np.sqrt(first * g)]


def _dtlz2(first, *others):
    radius = 1 + ((np.array(others) - 0.5) ** 2).sum(axis=0)
    return [radius * np.cos(np.pi / 2 * first), radius * np.sin(np.pi / 2 * first)]


def _truss(a, b, c, d):
    root = np.sqrt(2)
    volume = 200 * (2 * a + root * b + np.sqrt(c) + d)
    return [volume, 0.01 * (2 / a + 2 * root / b - 2 * root / c + 2 / d)]


def _crash(a, b, c, d, e):
    mass = 1640.2823 + 2.3573285 * a + 2.3220035 * b + 4.5688768 * c + 7.7213633 * d + 4.4559504 * e
    shock = 6.5856 + 1.15 * a - 1.0427 * b + 0.9738 * c + 0.8364 * d - 0.3695 * a * d
    shock += 0.0861 * a * e + 0.3628 * b * d - 0.1106 * a**2 - 0.3437 * c**2 + 0.1764 * d**2
    intrusion = -0.0551 + 0.0181 * a + 0.1024 * b + 0.0421 * c - 0.0073 * a * b + 0.024 * b * c
    intrusion += -0.0118 * b * d - 0.0204 * c * d - 0.008 * c * e - 0.0241 * b**2 + 0.0109 * d**2
    return [mass, shock, intrusion]


def _constr(a, b):
    return [a, (1 + b) / a, 6 - b - 9 * a, 1 + b - 9 * a]


def _two_bars(a, b, height):
    long, short = np.hypot(4, height), np.hypot(1, height)
    stress = np.maximum(20 * long / (height * a), 80 * short / (height * b))
    return [a * long + b * short, stress, stress - 5e4]


PROBLEMS = {
    "Branin–Currin": Problem([(0, 1)] * 2, _branin_currin),
    "ZDT1": Problem([(0, 1)] * 4, _zdt1),
    "DTLZ2": Problem([(0, 1)] * 5, _dtlz2),
    "Four-bar truss": Problem([(1, 3), (2**0.5, 3), (2**0.5, 3), (1, 3)], _truss),
    "Vehicle crash": Problem([(1, 3)] * 5, _crash, aims=3),
    "CONSTR": Problem([(0.1, 1), (0, 5)], _constr),
    "Two-bar truss": Problem([(5e-4, 0.01), (5e-4, 0.01), (1, 3)], _two_bars),
}
