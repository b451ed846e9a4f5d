"""An emulator inside an optimiser, and then calibrated to measurements.

    python examples/optimise_and_infer.py [--out out/optimise_and_infer]

A cooling fin carries 10 W away, and is made from a fixed amount of metal. First SciPy finds the
length and taper that keep its base coolest, with the emulator's gradient. Then three thermometers
on that fin are read, and `calibrate` infers the metal's conductivity and the air's cooling.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import solveh_banded
from scipy.optimize import minimize
from scipy.special import softmax

import bayes_arcokrig as bac

POWER, WIDTH, PROFILE = 10.0, 0.1, 1e-4  # W, m, and the area of the fin's side view in m²
BOUNDS = {
    "length": (50, 200),  # mm
    "taper": (0, 3),  # the thickness falls as this power of the distance from the tip
    "conductivity": (100, 250),  # W/(m K)
    "cooling": (20, 60),  # W/(m² K)
}
NAMEPLATE, ACTUAL = [200, 40], [160, 33]  # the conductivity and cooling
SENSORS = {"base": 0, "quarter": 0.25, "middle": 0.5}  # as shares of the length
SENSOR_SD = 0.1  # K
COARSE, FINE = 6, 400  # cells


def solve(
    cells: int, length: float, taper: float, conductivity: float, cooling: float
) -> np.ndarray:
    """The sensors' temperatures above ambient, from (k t T′)′ = 2 h T by finite volumes."""
    nodes, step = np.linspace(0, 1, cells + 1), length / 1000 / cells
    shape = (1 - (nodes[1:] + nodes[:-1]) / 2) ** taper
    links = conductivity * WIDTH * shape * PROFILE / (shape.sum() * step**2)
    losses = 2 * cooling * WIDTH * step * np.r_[0.5, np.ones(cells - 1), 0.5]
    bands = [np.r_[0, -links], losses + np.r_[0, links] + np.r_[links, 0]]
    return np.interp(list(SENSORS.values()), nodes, solveh_banded(bands, POWER * (nodes == 0)))


def run(cells: int, x: pd.DataFrame | np.ndarray) -> pd.DataFrame:
    return pd.DataFrame([solve(cells, *row) for row in np.asarray(x)], columns=list(SENSORS))


def best_design(fit: bac.Fit) -> np.ndarray:
    """The length and taper. The search runs in the unit square, where their scales are alike."""
    low, high = np.transpose([BOUNDS["length"], BOUNDS["taper"]])

    def base_temperature(unit: np.ndarray) -> tuple[float, np.ndarray]:
        prediction = fit.predict([[*(low + unit * (high - low)), *NAMEPLATE]])
        return prediction.mean[0, 0], prediction.gradient[0, 0, :2] * (high - low)

    result = minimize(base_temperature, [0.2, 0.2], jac=True, bounds=[(0, 1)] * 2, tol=1e-7)
    return low + result.x * (high - low)


def by_the_solver(design: np.ndarray, measured: np.ndarray, draws: pd.DataFrame) -> pd.DataFrame:
    """The posterior's mean and sd on a grid around the draws. Only a quick solver can afford it."""
    axes = [np.linspace(*draws[name].agg(["min", "max"]), 60) for name in draws]
    grid = np.reshape(np.meshgrid(*axes), (2, -1)).T
    errors = run(FINE, np.hstack([np.tile(design, (len(grid), 1)), grid])) - measured
    weights = softmax(-0.5 * (errors**2).sum(axis=1) / SENSOR_SD**2)
    mean = weights @ grid
    return pd.DataFrame({"mean": mean, "sd": np.sqrt(weights @ (grid - mean) ** 2)}, draws.columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out/optimise_and_infer"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)

    coarse, fine = bac.nested_design(BOUNDS, [50, 16], seed=0)
    fit = bac.fit(
        {"coarse": (coarse, run(COARSE, coarse)), "fine": (fine, run(FINE, fine))}, seed=0
    )
    print(fit)

    design = best_design(fit)
    lower, upper = (end[0, 0] for end in fit.predict([[*design, *NAMEPLATE]]).interval())
    print(f"\nThe best fin is {design[0]:.0f} mm long, with a taper of {design[1]:.2f}.")
    print(f"Its base is {lower:.2f} to {upper:.2f} K above ambient, by the 95% interval.")
    print(f"The fine solver gives {solve(FINE, *design, *NAMEPLATE)[0]:.2f} K there.\n")

    measured = np.random.default_rng(1).normal(solve(FINE, *design, *ACTUAL), SENSOR_SD)
    result = fit.calibrate(
        measured,
        SENSOR_SD,
        priors={name: BOUNDS[name] for name in ("conductivity", "cooling")},
        x={"length": design[0], "taper": design[1]},
        discrepancy=False,  # here the fine solver is reality
        seed=0,
    )
    print("With the emulator:", result.summary()[["mean", "sd"]][:2].round(2), sep="\n")
    exact = by_the_solver(design, measured, result.draws.to_dataframe())
    print("With the fine solver:", exact.round(2), sep="\n")
    print(f"The actual values are {ACTUAL[0]} and {ACTUAL[1]}.")
    [ax] = bac.plots.pairs(result)
    ax.plot(*ACTUAL, "k*", markersize=14)
    ax.figure.savefig(out / "posterior.png", dpi=120)
    print(f"\nThe picture is in {out}.")


if __name__ == "__main__":
    main()
