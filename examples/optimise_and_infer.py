"""An emulator inside an optimiser, and then inside an inverse problem.

    python examples/optimise_and_infer.py [--out out/optimise_and_infer]

A cooling fin carries 10 W away, and is made from a fixed amount of metal. First SciPy finds the
length and taper that keep its base coolest, with the emulator's gradient. Then three thermometers
on that fin are read, and emcee infers the metal's conductivity and the air's cooling from them.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import emcee
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.linalg import solveh_banded
from scipy.optimize import minimize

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

# From points (m, 4) to the mean and variance of the temperatures, (m, 3) each.
Model = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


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


def infer(model: Model, design: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Draws of the conductivity and cooling, under a flat prior within their bounds."""
    low, high = np.transpose([BOUNDS["conductivity"], BOUNDS["cooling"]])

    def log_prob(unknown: np.ndarray) -> np.ndarray:
        inside = unknown.clip(low, high)
        mean, var = model(np.hstack([np.tile(design, (len(unknown), 1)), inside]))
        # Without the emulator's own variance the answer would be too sure. Its errors at the three
        # sensors are taken to be independent here; `simulate` gives their correlation.
        var = var + SENSOR_SD**2
        log_likelihood = -0.5 * ((measured - mean) ** 2 / var + np.log(var)).sum(axis=1)
        return np.where((inside == unknown).all(axis=1), log_likelihood, -np.inf)

    sampler = emcee.EnsembleSampler(24, 2, log_prob, moves=emcee.moves.DEMove(), vectorize=True)
    sampler.random_state = np.random.MT19937(0).state
    sampler.run_mcmc(np.random.default_rng(0).normal(NAMEPLATE, [5, 1], (24, 2)), 300)
    return sampler.get_chain(discard=100, thin=5, flat=True)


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

    def emulator(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prediction = fit.predict(x)
        return prediction.mean, prediction.var

    def solver(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only a solver this quick can afford the check."""
        return run(FINE, x).to_numpy(), np.zeros((len(x), len(SENSORS)))

    measured = np.random.default_rng(1).normal(solve(FINE, *design, *ACTUAL), SENSOR_SD)
    figure, ax = plt.subplots(layout="constrained")
    for name, model in {"the emulator": emulator, "the fine solver": solver}.items():
        draws = infer(model, design, measured)
        (k, h), (k_sd, h_sd) = draws.mean(axis=0), draws.std(axis=0)
        print(f"With {name}: conductivity {k:.1f} ± {k_sd:.1f}, cooling {h:.2f} ± {h_sd:.2f}")
        ax.plot(*draws.T, ".", alpha=0.4, label=f"draws with {name}")
    print(f"The actual values are {ACTUAL[0]} and {ACTUAL[1]}.")
    ax.plot(*ACTUAL, "k*", markersize=14, label="actual")
    ax.set(xlabel="conductivity, W/(m K)", ylabel="cooling, W/(m² K)")
    ax.legend()
    figure.savefig(out / "posterior.png", dpi=120)
    print(f"\nThe picture is in {out}.")


if __name__ == "__main__":
    main()
