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
from bayes_arcokrig.covariance.structure import Additive, Projection

Array = NDArray[np.float64]

RUNS, INPUTS = (14, 8), 2
SHAPE = RATE = 0.5  # of the jointly robust prior's T, with the default a₀ and b₀
BINS = 40  # a rank is one of 0, …, 39, and the central 95% is all but the first and last
QUANTITIES = [f"φ{i}, {level}" for level in ("cheap level", "top level") for i in "₁₂"]
QUANTITIES += ["held-out top-level value"]


class FirstInputWarped(Covariance):
    """The default model's warp, as the only candidate."""

    def __init__(self, design: Design) -> None:
        super().__init__(design, bac.Matern(2.5), InputRanges(), Warp(design, [0]))


class WithAdditive(Covariance):
    def __init__(self, design: Design) -> None:
        super().__init__(design, bac.Matern(2.5), InputRanges(), Additive(design, [0, 1]))


class WithProjection(Covariance):
    def __init__(self, design: Design) -> None:
        super().__init__(design, bac.Matern(2.5), InputRanges(), Projection(design, [0]))


# Each of these draws an extension's parameters from their prior, for inputs x in the box of a
# design. It returns the covariance, and the true values by their names and inputs in `fit.draws`.
Drawn = tuple[Array, dict[tuple[str, int], float]]


def plain(x: Array, phi: Array, design: Array, rng: np.random.Generator) -> Drawn:
    return matern(x, phi), {}


def warped(x: Array, phi: Array, design: Array, rng: np.random.Generator) -> Drawn:
    a = draw_t(rng, 0.8, wall=5.0)
    return matern(bend(x, a, design), phi), {("warp", 0): a}


def additive(x: Array, phi: Array, design: Array, rng: np.random.Generator) -> Drawn:
    sizes = np.exp(draw_t(rng, 3.0, wall=12.0) + 1.5 * rng.standard_t(4, INPUTS))
    psi = np.ptp(design, axis=0) * np.exp(1.5 * rng.standard_t(4, INPUTS))
    terms = sum(sizes[i] * matern(x[:, [i]], psi[[i]]) for i in range(INPUTS))
    named = {"additive": sizes, "additive_phi": psi}
    return matern(x, phi) + terms, {(k, i): v[i] for k, v in named.items() for i in range(INPUTS)}


def projected(x: Array, phi: Array, design: Array, rng: np.random.Generator) -> Drawn:
    direction = np.r_[1, draw_t(rng, 0.5)] * np.exp(draw_t(rng, 1.5)) / np.ptp(design, axis=0)
    covariance = matern(x, phi) * matern(x @ direction[:, None], np.ones(1))
    return covariance, {("direction_1", i): direction[i] for i in range(INPUTS)}


# Each model's `kernel` option, and how its truth is drawn.
MODELS = {
    "plain": ("matern52", plain),
    "warp": (FirstInputWarped, warped),
    "additive": (WithAdditive, additive),
    "projection": (WithProjection, projected),
}


@dataclass(frozen=True)
class Truth:
    levels: list[tuple[Array, Array]]
    phi: Array  # (level, input)
    own: list[dict[tuple[str, int], float]]  # each level's parameters of the extension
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
    width = np.ptp(design[:, 0])
    z = (x[:, 0] - design[:, 0].min()) / width - 0.5
    return np.c_[width * np.expm1(a * z) / a, x[:, 1:]]


def matern(x: Array, phi: Array) -> Array:
    z = np.sqrt(5) * np.abs(x[:, None] - x) / phi
    return ((1 + z + z**2 / 3) * np.exp(-z)).prod(axis=-1)


def factor(r: Array) -> Array:
    """The Cholesky factor of the covariance of n runs and then one new input."""
    # The jitter is part of the model. At the prior's longest ranges it is all that roughens y.
    return np.linalg.cholesky(r + 4 * (len(r) - 1) * np.finfo(float).eps * np.diag(r.diagonal()))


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


def draw_t(rng: np.random.Generator, scale: float, wall: float = np.inf) -> float:
    """From a t₄ times exp(−(a / wall)⁸), by rejection."""
    while True:
        a = scale * rng.standard_t(4)
        if (a / wall) ** 8 < rng.exponential():
            return float(a)


def draw_truth(rng: np.random.Generator, model: str) -> Truth:
    design, x_new = rng.random((RUNS[0], INPUTS)), rng.random((1, INPUTS))
    levels: list[tuple[Array, Array]] = []
    ranges, own, y_new = [], [], np.nan
    for n, size in zip(RUNS, (1.0, 0.3), strict=True):
        x, basis = design[:n], np.ones((n + 1, 1))
        if levels:
            basis = np.c_[basis, np.r_[levels[-1][1][:n], y_new]]
        ranges.append(draw_ranges(x, rng))
        covariance, values = MODELS[model][1](np.r_[x, x_new], ranges[-1], design, rng)
        own.append(values)
        chol = factor(covariance)
        y = basis[:-1].sum(axis=1) + size * draw_runs(chol[:-1, :-1], basis[:-1], rng)
        y_new = draw_new(chol, basis, y, rng)
        levels.append((x, y))
    return Truth(levels, np.array(ranges), own, x_new, y_new)


def replicate(rng: np.random.Generator, *, jacobian: bool, model: str) -> dict[str, float]:
    """Each quantity's rank, spread evenly over its bin in (0, 1), and whether the fit converged."""
    truth = draw_truth(rng, model)
    prior = (
        "jointly_robust" if jacobian else [log_prior(x, jacobian=False) for x, _ in truth.levels]
    )
    cokriging = bac.Cokriging(truth.levels, kernel=MODELS[model][0], prior=prior, nugget=False)
    with warnings.catch_warnings():
        # Such fits are counted, and stay in: leaving them out would select on the data.
        warnings.simplefilter("ignore", bac.ConvergenceWarning)
        fit = cokriging.sample(seed=int(rng.integers(2**32)), progress=False)
    apart = np.linspace(0, fit.draws.phi[:, :, 0, 0].size - 1, BINS - 1).astype(int)
    quantiles = fit.predict(truth.x_new).quantile(np.arange(1, BINS) / BINS)
    draws = np.c_[fit.draws.phi.values.reshape(-1, truth.phi.size)[apart], quantiles]
    names, true = QUANTITIES, np.r_[truth.phi.ravel(), truth.y_new]
    for t, level in enumerate(("cheap level", "top level")):
        for (name, i), value in truth.own[t].items():
            draws = np.c_[draws, fit.draws[name].values[..., t, i].ravel()[apart]]
            names, true = [*names, f"{name}[{i}], {level}"], np.r_[true, value]
    spread = ((draws < true).sum(axis=0) + rng.random(len(names))) / BINS
    return dict(zip(names, spread, strict=True)) | {"converged": fit.converged}


def ranks(
    replicates: int, seed: int, *, jacobian: bool = True, model: str = "plain"
) -> pd.DataFrame:
    """One row for each replicate. A seed gives the same data with and without the Jacobian."""
    streams = np.random.default_rng(seed).spawn(replicates)
    return pd.DataFrame([replicate(rng, jacobian=jacobian, model=model) for rng in streams])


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
    for model in MODELS:
        table = ranks(args.replicates, args.seed, model=model)
        print(report(f"The {model} model", table), end="\n\n", flush=True)
    faulty = ranks(max(args.replicates // 5, 1), args.seed, jacobian=False)
    print(report("Without the Jacobian", faulty))


if __name__ == "__main__":
    main()
