"""A whole study of a heat solver at three resolutions.

    python examples/solver.py [--out out/solver]

A 10 W chip sits on a square plate that is clamped to a heat sink along one edge and cooled by air
on its face. How hot does the chip get? The study designs runs, fits them, validates the fit, makes
the runs that it suggests, and ends with the inputs that matter.
"""

import argparse
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

import bayes_arcokrig as bac

SIDE, THICKNESS, POWER = 0.1, 0.002, 10.0  # m, m, W
BOUNDS = {
    "conductivity": (60, 240),  # W/(m K)
    "cooling": (10, 200),  # W/(m² K)
    "radius": (3, 12),  # of the chip's Gaussian footprint, mm
    "distance": (25, 75),  # from the sink, mm
}
CELLS = {"coarse": 10, "medium": 20, "fine": 60}  # along each side
COST = [(cells / 10) ** 2 for cells in CELLS.values()]


@cache
def solve(cells: int, conductivity: float, cooling: float, radius: float, distance: float) -> float:
    """The chip's mean temperature above ambient, from −k t ∇²T + h T = q by finite volumes."""
    edges = np.linspace(0, SIDE, cells + 1)
    along, across = (
        np.diff(special.ndtr((edges - centre) / (radius / 1000)))
        for centre in (distance / 1000, SIDE / 2)
    )
    footprint = np.outer(across, along).ravel() / (across.sum() * along.sum())
    faces = np.diff(np.eye(cells), axis=0)
    insulated = faces.T @ faces
    clamped = insulated.copy()
    clamped[0, 0] += 2  # the sink lies half a cell away
    conduction = conductivity * THICKNESS * sparse.kronsum(sparse.csr_array(clamped), insulated)
    convection = cooling * (SIDE / cells) ** 2 * sparse.eye_array(cells**2)
    return float(footprint @ spsolve((conduction + convection).tocsc(), POWER * footprint))


def run(level: str, x: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    x = x[list(BOUNDS)]
    return x, pd.Series([solve(CELLS[level], *row) for row in x.to_numpy()], name="temperature")


def main() -> None:
    parser = argparse.ArgumentParser(description="Study a heat solver at three resolutions.")
    parser.add_argument("--out", type=Path, default=Path("out/solver"), help="for the pictures")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)

    def save(name: str) -> None:
        plt.savefig(out / f"{name}.png", dpi=120)
        plt.close()

    designs = bac.nested_design(BOUNDS, [40, 20, 10], seed=0)
    levels = {level: run(level, x) for level, x in zip(CELLS, designs, strict=True)}
    fit = bac.fit(levels, seed=0)
    print(fit)

    print(f"\nDid the cheaper grids help?\n{fit.compare().round(3)}")
    bac.plots.parity(fit.loo(), levels["fine"][1]).set_title("Leave-one-out, first design")
    save("loo")

    # Only a solver this quick can afford a test set. It shows what the new runs buy.
    x_test, y_test = run("fine", bac.nested_design(BOUNDS, [100], seed=1)[0])
    print(f"\nRMSE at 100 new inputs: {bac.score(fit.predict(x_test), y_test).rmse:.3f} K")
    for step in range(2):
        rows = fit.suggest(12, cost=COST, bounds=BOUNDS, seed=step)
        # A row asks for every level up to its own. One that exists comes from the cache, and the
        # fit counts it once.
        wanted = {level: rows[rows["level"] >= t] for t, level in enumerate(CELLS)}
        fit = fit.update({level: run(level, x) for level, x in wanted.items() if len(x)})
        counts = np.bincount(rows["level"], minlength=len(CELLS))
        told = ", ".join(f"{n} up to {level}" for n, level in zip(counts, CELLS, strict=True))
        rmse = bac.score(fit.predict(x_test), y_test).rmse
        print(f"After the suggested runs ({told}): {rmse:.3f} K")

    bac.plots.calibration(fit.predict(x_test), y_test)
    save("calibration")
    bac.plots.surface(fit, ["conductivity", "radius"])
    save("surface")

    indices = fit.sensitivity(bounds=BOUNDS, seed=0)
    print(f"\nShares of the temperature's variance:\n{indices.round(3)}")
    bac.plots.sobol(indices)
    save("sobol")
    print(f"\nThe pictures are in {out}.")


if __name__ == "__main__":
    main()
