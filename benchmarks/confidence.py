"""How often the truth meets the constraints at `optimum`, over generated studies."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from markdown_table import table
from scipy.stats import qmc

import bayes_arcokrig as bac

Response = Callable[[np.ndarray], np.ndarray]
STUDIES = 216


def _field(rng: np.random.Generator, d: int, dof: float, length: float) -> Response:
    """A draw of a Matérn process of smoothness dof / 2, by random Fourier features."""
    frequencies = rng.standard_normal((d, 200)) / np.sqrt(rng.chisquare(dof, 200) / dof)
    phases = rng.uniform(0, 2 * np.pi, 200)
    return lambda x: np.cos(x @ frequencies / (length * np.sqrt(d)) + phases).sum(axis=1) / 10


def _response(kind: str, rng: np.random.Generator, d: int) -> Response:
    """It falls as the inputs grow, as a stress does with the sizes."""
    slopes, other = rng.dirichlet(np.full(d, 2.0), 2)
    smooth, rough = _field(rng, d, 50, 0.35), _field(rng, d, rng.choice([1, 3]), 0.35)
    centre, width = rng.uniform(0.1, 0.6, d), rng.uniform(0.1, 0.25) * np.sqrt(d)

    def response(x: np.ndarray) -> np.ndarray:
        base = 0.1 * smooth(x) - x @ slopes
        return {
            "smooth": base,
            "rough": base + 0.08 * rough(x),
            "kinked": np.maximum(base, -2 * x @ other + 0.45 - 0.1 * smooth(1 - x)),
            "runaway": base + 0.5 * np.exp(-8 * x @ other + 1.5),
            "stepped": base + 0.15 * (x @ other < 0.45),
            "hot spot": base + 0.3 * np.exp(-((x - centre) ** 2).sum(axis=1) / width**2),
        }[kind]

    return response


KINDS = ["smooth", "rough", "kinked", "runaway", "stepped", "hot spot"]


@dataclass
class Study:
    """A mass to minimise in 2 to 6 inputs, under one or two constraints of one kind."""

    seed: int

    def __post_init__(self) -> None:
        rng = np.random.default_rng([34, self.seed])
        self.kind, self.d = KINDS[self.seed % len(KINDS)], int(rng.integers(2, 7))
        self.is_refined = self.seed // len(KINDS) % 3 == 0
        count, self._weights = rng.choice([1, 2], p=[0.7, 0.3]), rng.dirichlet(np.full(self.d, 3.0))
        self._limited = [_response(self.kind, rng, self.d) for _ in range(count)]
        self._bias, top = _field(rng, self.d, 5, 0.6), int(rng.integers(2, 5) * self.d + 2)
        self._sizes = [3 * top, top] if rng.random() < 0.7 else [2 * top]
        y = self.expensive(qmc.Sobol(self.d, seed=rng).random(2**13))
        self.limits = np.quantile(y[:, 1:], rng.uniform(0.4, 0.8), axis=0)
        self.least, self.spread = y[self.meets(y), 0].min(), y[:, 0].std()
        constraints = {j + 1: (None, limit) for j, limit in enumerate(self.limits)}
        self.aim = {"output": 0, "constraints": constraints, "bounds": [(0, 1)] * self.d}

    def expensive(self, x: np.ndarray) -> np.ndarray:
        mass = 1 + x @ self._weights + 0.2 * x[:, 0] * x[:, 1]
        return np.column_stack([mass, *(2 + each(x) for each in self._limited)])

    def cheap(self, x: np.ndarray) -> np.ndarray:
        return 0.9 * self.expensive(0.02 + 0.95 * x) + 0.04 * self._bias(x)[:, None]

    def meets(self, y: np.ndarray) -> np.ndarray:
        return (y[:, 1:] <= self.limits).all(axis=1)

    def fit(self) -> bac.Fit:
        """A third of the studies add two batches of three suggested runs."""
        xs = bac.nested_design(self.aim["bounds"], self._sizes, seed=self.seed)
        codes, cost = [self.cheap, self.expensive][-len(xs) :], [1, 10][-len(xs) :]
        for batches_left in range(2 * self.is_refined, -1, -1):
            levels = [(x, code(x)) for x, code in zip(xs, codes, strict=True)]
            fit = bac.fit(levels, seed=self.seed, progress=False)
            if batches_left:
                rows = fit.suggest(3, cost=cost, goal="minimize", seed=self.seed, **self.aim)
                new = [rows[rows.to_run.str.contains(str(t))] for t in range(len(xs))]
                xs = [np.vstack([x, v.iloc[:, : self.d]]) for x, v in zip(xs, new, strict=True)]
        return fit

    def outcome(self, fit: bac.Fit, confidence: float = 0.95) -> tuple[float, float]:
        """Whether the optimum is truly feasible, and its excess mass in units of the mass's sd.
        Both are NaN if none is given."""
        try:
            row = fit.optimum("minimize", confidence=confidence, **self.aim)
        except bac.DataError:
            return np.nan, np.nan
        y = self.expensive(row.to_numpy(float)[:, : self.d])
        return self.meets(y).item(), (y[0, 0] - self.least) / self.spread


def confidence(figures: Path) -> str:
    studies = [Study(seed) for seed in range(STUDIES)]
    met, excess = np.array([each.outcome(each.fit()) for each in studies], dtype=float).T
    groups = {kind.capitalize(): [v.kind == kind for v in studies] for kind in KINDS}
    groups |= {"After suggested runs": [v.is_refined for v in studies], "All": [True] * STUDIES}
    rows = []
    for name, chosen in groups.items():
        given = chosen & ~np.isnan(met)
        share, lost = f"{met[given].mean():.2f}", f"{np.median(excess[given]):.2f}"
        rows.append([name, sum(chosen), given.sum(), share, lost])
    return table(["Constraints", "Studies", "Answered", "Truly met", "Median excess"], rows)
