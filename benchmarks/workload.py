"""One smooth code at any size, with all that the public calls need to be asked about it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats import qmc

_UNKNOWNS, _MEASURED = 2, 20  # of a calibration: its inputs, and its rows


@dataclass(frozen=True)
class Size:
    runs: tuple[int, ...] = (80, 25)  # of each level
    inputs: int = 4
    outputs: int = 1
    points: int = 1000  # of a prediction. Joint paths and `limit` get a tenth of them.
    is_curve: bool = False
    is_nested: bool = True


_FIVE_LEVELS, _TWENTY_LEVELS = Size((80, 60, 45, 35, 25)), Size(tuple(range(82, 24, -3)))
SIZES = {
    "usual": Size(),
    "runs": Size((800, 250)),
    "points": Size(points=10_000),
    "inputs": Size(inputs=40),
    "outputs": Size(outputs=10),
    "levels": _TWENTY_LEVELS,
    "curve": Size(outputs=60, is_curve=True),
    "long-curve": Size(outputs=600, is_curve=True),
    "apart": Size(is_nested=False),
    "apart-runs": Size((800, 250), is_nested=False),
    "apart-levels": replace(_TWENTY_LEVELS, is_nested=False),
}
# Those of the targets alone.
SIZES_OF_TARGETS = {
    **{f"{n}+30": Size((n, 30), inputs=6, points=10_000) for n in (100, 600, 1400, 2000)},
    "500+150": Size((500, 150)),
    "three-levels": Size((80, 40, 25)),
    "five-apart": replace(_FIVE_LEVELS, is_nested=False),
}


class Workload:
    """The runs, new points and measurements of one size, also as tables in a folder."""

    def __init__(self, size: Size, folder: Path) -> None:
        self.size, self.folder, rng = size, folder, np.random.default_rng(0)
        self.mesh = np.geomspace(1, 0.25, len(size.runs))
        self.positions = np.linspace(0, 1, size.outputs)
        designs = [qmc.LatinHypercube(size.inputs, seed=rng).random(n) for n in size.runs]
        if size.is_nested:
            designs = [designs[0][:n] for n in size.runs]
        self.levels = [(x, self.code(x, h)) for x, h in zip(designs, self.mesh, strict=True)]
        self.options: dict[str, Any] = {"along": self.positions} if size.is_curve else {}
        self.x = rng.random((size.points, size.inputs))
        self.y, self.few = self.code(self.x, self.mesh[-1]), self.x[: size.points // 10]
        self.random_inputs = [stats.norm(0.5, 0.1)] * size.inputs
        self.priors = dict.fromkeys(range(_UNKNOWNS), (0, 1))
        self.known = self.x[: max(_MEASURED // size.outputs, 2), _UNKNOWNS:]
        truth = np.hstack([np.full((len(self.known), _UNKNOWNS), 0.4), self.known])
        self.noise = 0.02
        self.measured = rng.normal(self.code(truth, self.mesh[-1]), self.noise)
        self.inputs = [f"x{i}" for i in range(size.inputs)]
        self.outputs = [f"y{j}" for j in range(size.outputs)]

    def code(self, x: np.ndarray, mesh: float) -> np.ndarray:
        """A bump and a wave that move along the outputs, with an error of second order."""
        t, x = self.positions, x[..., None]
        sharpness = 6 * 0.8 ** np.arange(x.shape[1])[:, None]
        bump = 3 * np.exp(-(sharpness * (x - 0.4 - 0.2 * t) ** 2).sum(axis=1))
        exact = bump + np.sin(2 * x[:, 0] + 3 * x[:, 1] * x[:, 2] + 3 * t)
        y = exact + mesh**2 * (0.2 * exact + 0.3 * np.cos(2 * x[:, 1] + x[:, 3] + t))
        return y if len(t) > 1 else y[:, 0]

    def table(self, name: str, x: np.ndarray, y: np.ndarray) -> str:
        """The path of a new table of the last inputs, and of the outputs."""
        columns = self.inputs[-x.shape[1] :] + self.outputs
        path = self.folder / f"{name}.csv"
        pd.DataFrame(np.column_stack([x, y]), columns=columns).to_csv(path, index=False)
        return str(path)

    def level_tables(self) -> list[str]:
        return [self.table(f"level{t}", x, y) for t, (x, y) in enumerate(self.levels)]
