"""Simulation-based calibration of a two-level model. docs/coverage.md explains the method.

    python benchmarks/calibration.py [--replicates 500] [--seed 0]

The truth is drawn by the dense formulas below, which share no code with the package.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg, stats

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.parts import InputRanges, Warp

Array = NDArray[np.float64]

RUNS, INPUTS = (14, 8), 2
SHAPE = RATE = 0.5  # of the jointly robust prior's T, with the default a₀ and b₀
BINS = 40  # a rank is one of 0, …, 39, and the central 95% is all but the first and last
QUANTITIES = [f"φ{i}, {level}" for level in ("cheap level", "top level") for i in "₁₂"]
QUANTITIES += ["held-out top-level value"]
WARPS = ["a, cheap level", "a, top level"]
WARP_PRIOR, WARP_WALL = stats.t(4, scale=0.8), 5.0


class FirstInputWarped(Covariance):
    """The default model's warp, as the only candidate."""

    def __init__(self, design: Design) -> None:
        super().__init__(design, bac.Matern(2.5), InputRanges(), Warp(design, [0]))


@dataclass(frozen=True)
class Truth:
    levels: list[tuple[Array, Array]]
    phi: Array  # (level, input)
    warp: Array  # (level,), of the first input
    x_new: Array  # (1, input), run at no level
    y_new: float


def spacing(x: Array) -> Array:
    """The jointly robust prior's Cᵢ."""
    return len(x) ** (-1 / INPUTS) * np.ptp(x, axis=0)


def draw_ranges(x: Array, rng: np.random.Generator) -> Array:
    return spacing(x) / (rng.gamma(SHAPE, 1 / RATE) * rng.dirichlet(np.ones(INPUTS)))


def log_prior(x: Array, *, jacobian: bool) -> Callable[[Array], float]:
    """The density in φ of `draw_ranges`, as a user's own prior.

    The sampler works in ξ = −log φ, and multiplies by Πφ to get there. Dividing by Πφ beforehand
    makes it a sampler that has forgotten to.
    """
    c, power = spacing(x), 2 if jacobian else 3

    def density(phi: Array) -> float:
        total = c @ (1 / phi)
        return (SHAPE - INPUTS) * np.log(total) - RATE * total - power * np.log(phi).sum()

    return density


def bend(x: Array, a: float, design: Array) -> Array:
    """The inputs with the first one warped, about the middle of the design and in its units."""
    if a == 0:
        return x
    width = np.ptp(design[:, 0])
    z = (x[:, 0] - design[:, 0].min()) / width - 0.5
    return np.c_[width * np.expm1(a * z) / a, x[:, 1:]]


def factor(x: Array, phi: Array) -> Array:
    """The Cholesky factor of the Matérn-5/2 correlation of n runs and then one new input."""
    z = np.sqrt(5) * np.abs(x[:, None] - x) / phi
    r = ((1 + z + z**2 / 3) * np.exp(-z)).prod(axis=-1)
    # The jitter is part of the model. At the prior's longest ranges it is all that roughens y.
    return np.linalg.cholesky(r + 4 * (len(x) - 1) * np.finfo(float).eps * np.eye(len(x)))


def draw_runs(chol: Array, basis: Array, rng: np.random.Generator) -> Array:
    """A path of δ, reduced to what is free of b and σ²: its residual, with unit mean square."""
    path = chol @ rng.standard_normal(len(chol))
    residual = path - basis @ np.linalg.lstsq(basis, path)[0]
    return residual / np.sqrt(np.mean(residual**2))


def draw_new(chol: Array, basis: Array, y: Array, rng: np.random.Generator) -> float:
    """σ², b and then the new value, given φ and y. The new input is last in `chol` and `basis`."""
    white = linalg.solve_triangular(chol[:-1, :-1], np.c_[basis[:-1], y], lower=True)
    triangle, q = np.linalg.qr(white, mode="r"), basis.shape[1]
    sigma = abs(triangle[q, q]) / np.sqrt(rng.chisquare(len(y) - q))
    b = np.linalg.solve(triangle[:q, :q], triangle[:q, q] + sigma * rng.standard_normal(q))
    innovations = np.r_[white[:, q] - white[:, :q] @ b, sigma * rng.standard_normal()]
    return float(basis[-1] @ b + chol[-1] @ innovations)


def draw_warp(rng: np.random.Generator) -> float:
    """From a t₄ times exp(−(a / wall)⁸), by rejection."""
    while True:
        a = WARP_PRIOR.rvs(random_state=rng)
        if (a / WARP_WALL) ** 8 < rng.exponential():
            return float(a)


def draw_truth(rng: np.random.Generator, *, warped: bool) -> Truth:
    design, x_new = rng.random((RUNS[0], INPUTS)), rng.random((1, INPUTS))
    levels: list[tuple[Array, Array]] = []
    ranges, y_new = [], np.nan
    warp = np.array([draw_warp(rng) if warped else 0.0 for _ in RUNS])
    for n, size, a in zip(RUNS, (1.0, 0.3), warp, strict=True):
        x, basis = design[:n], np.ones((n + 1, 1))
        if levels:
            basis = np.c_[basis, np.r_[levels[-1][1][:n], y_new]]
        ranges.append(draw_ranges(x, rng))
        chol = factor(bend(np.r_[x, x_new], a, design), ranges[-1])
        y = basis[:-1].sum(axis=1) + size * draw_runs(chol[:-1, :-1], basis[:-1], rng)
        y_new = draw_new(chol, basis, y, rng)
        levels.append((x, y))
    return Truth(levels, np.array(ranges), warp, x_new, y_new)


def replicate(rng: np.random.Generator, *, jacobian: bool, warped: bool) -> dict[str, float]:
    """Each quantity's rank, spread evenly over its bin in (0, 1), and whether the fit converged."""
    truth = draw_truth(rng, warped=warped)
    prior = (
        "jointly_robust" if jacobian else [log_prior(x, jacobian=False) for x, _ in truth.levels]
    )
    kernel = FirstInputWarped if warped else "matern52"
    model = bac.Cokriging(truth.levels, kernel=kernel, prior=prior, nugget=False)
    with warnings.catch_warnings():
        # Such fits are counted, and stay in: leaving them out would select on the data.
        warnings.simplefilter("ignore", bac.ConvergenceWarning)
        fit = model.sample(seed=int(rng.integers(2**32)), progress=False)
    apart = np.linspace(0, fit.draws.phi[:, :, 0, 0].size - 1, BINS - 1).astype(int)
    quantiles = fit.predict(truth.x_new).quantile(np.arange(1, BINS) / BINS)
    draws = np.c_[fit.draws.phi.values.reshape(-1, truth.phi.size)[apart], quantiles]
    names, true = QUANTITIES, np.r_[truth.phi.ravel(), truth.y_new]
    if warped:
        draws = np.c_[draws, fit.draws.warp.values[..., 0].reshape(-1, len(RUNS))[apart]]
        names, true = QUANTITIES + WARPS, np.r_[true, truth.warp]
    spread = ((draws < true).sum(axis=0) + rng.random(len(names))) / BINS
    return dict(zip(names, spread, strict=True)) | {"converged": fit.converged}


def ranks(
    replicates: int, seed: int, *, jacobian: bool = True, warped: bool = False
) -> pd.DataFrame:
    """One row for each replicate. A seed gives the same data with and without the Jacobian."""
    streams = np.random.default_rng(seed).spawn(replicates)
    return pd.DataFrame([replicate(rng, jacobian=jacobian, warped=warped) for rng in streams])


def p_values(table: pd.DataFrame) -> pd.Series:
    """Of the Kolmogorov–Smirnov test that each quantity's ranks are uniform."""
    return table.drop(columns="converged").apply(lambda rank: stats.kstest(rank, "uniform").pvalue)


def report(title: str, table: pd.DataFrame) -> str:
    lines = [
        f"{title}: {len(table)} replicates, of which {table['converged'].sum()} converged.\n",
        "| Quantity | Ranks by fifth | Mean rank | In the central 95% | p |",
        "|---|---|---|---|---|",
    ]
    for name, p in p_values(table).items():
        rank = table[name]
        fifths = " ".join(map(str, np.histogram(rank, 5, (0, 1))[0]))
        inside = rank.between(0.025, 0.975).mean()
        lines.append(f"| {name} | {fifths} | {rank.mean():.3f} | {inside:.3f} | {p:.2g} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulation-based calibration of the sampler.")
    parser.add_argument("--replicates", type=int, default=500, help="a fifth as many of the fault")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(report("The sampler", ranks(args.replicates, args.seed)), end="\n\n", flush=True)
    warped = ranks(args.replicates, args.seed, warped=True)
    print(report("With a warped input", warped), end="\n\n", flush=True)
    faulty = ranks(max(args.replicates // 5, 1), args.seed, jacobian=False)
    print(report("Without the Jacobian", faulty))


if __name__ == "__main__":
    main()
