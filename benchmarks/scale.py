"""Fits with many runs or many inputs, whose levels are still factorised whole."""

import tempfile
from itertools import combinations
from pathlib import Path
from typing import Any

import cases
import mf2
import numpy as np
from markdown_table import table
from measure import PLAIN, alone, in_units, peak_megabytes, timed

import bayes_arcokrig as bac
from bayes_arcokrig.sampling.convergence import mean_ess


def wide(d: int, sizes: tuple[int, int]) -> cases.Levels:
    """A slightly rough function of two directions, in which the inputs matter less and less."""
    rng = np.random.default_rng(d)
    x = rng.random((sizes[0], d))
    u, v = rng.normal(size=(2, d)) * 0.8 ** np.arange(d) ** 0.8 @ x.T
    cheap = np.sin(2 * u) + v**2 / 2 + 2 * x.mean(axis=1) + 0.02 * np.sin(400 * x.sum(axis=1))
    costly = 1.2 * cheap + np.cos(v) / 2 + x[:, 5] / 5
    return [(x, cheap), (x[: sizes[1]], costly[: sizes[1]])]


def _fit(levels: cases.Levels, options: dict[str, Any]) -> list[str]:
    fit, seconds, units = in_units(bac.fit, levels, seed=0, progress=False, **options)
    with tempfile.TemporaryDirectory() as folder:
        _, saving = timed(fit.save, Path(folder, "fit.nc"))
    x = levels[0][0]
    fit.predict((x[1:51] + x[:50]) / 2).interval()
    cells = f"{seconds:.0f}", f"{units:,.0f}", f"{saving / seconds:.3f}", f"{peak_megabytes():,.0f}"
    return [*cells, "yes" if fit.converged else "no"]


def scale(figures: Path) -> str:
    problems = [
        ("Generated", wide(20, (200, 40)), {}),
        ("Generated", wide(49, (150, 30)), {}),
        ("Hartmann", cases.generate(mf2.hartmann6, 1400, 500, 0).levels, PLAIN),
    ]
    if data := cases.goku():
        levels = [(x, y[:, 32]) for x, y in data]
        problems += [("Goku, one output", levels, options) for options in (PLAIN, {})]
    rows = []
    for name, levels, options in problems:
        runs, model = (
            " + ".join(f"{len(y):,}" for _, y in levels),
            "Plain" if options else "Default",
        )
        rows.append([name, runs, levels[0][0].shape[1], model, *alone(_fit, levels, options)])
    figures_ = ["Seconds", "Units", "Saving, over fitting", "MB", "Converged"]
    return table(["Problem", "Runs", "Inputs", "Model", *figures_], rows)


def _slice_sampled(posterior: bac.LevelPosterior, start: np.ndarray, sweeps: int) -> np.ndarray:
    """Chains (chain, sweep, d) of ξ by slice sampling along each axis in turn. It shares nothing
    with the package's sampler but the density."""
    rng, xi = np.random.default_rng(0), start.copy()
    height, draws = posterior.log_prob(xi), np.empty((len(xi), sweeps, xi.shape[1]))
    for sweep in range(sweeps):
        for i in range(xi.shape[1]):
            floor, left = height - rng.standard_exponential(len(xi)), np.arange(len(xi))
            ends = xi[:, [i]] + 12 * (np.array([0, 1]) - rng.random((len(xi), 1)))
            while len(left):
                trial = xi[left]
                trial[:, i] = rng.uniform(*ends[left].T)
                found = posterior.log_prob(trial)
                ends[left, (trial[:, i] > xi[left, i]).astype(int)] = trial[:, i]
                inside = found > floor[left]
                xi[left[inside]], height[left[inside]] = trial[inside], found[inside]
                left = left[~inside]
        draws[:, sweep] = xi
    return draws


def agreement(figures: Path) -> str:
    """The means of log φ at the cheap level of the problem with 49 inputs."""
    model = bac.Cokriging(wide(49, (150, 30))[:1], kernel="matern52", nugget=False)
    chains = {
        f"Seed {seed}": np.log(model.sample(seed=seed, progress=False).draws.phi.values[:, :, 0])
        for seed in (0, 1)
    }
    start = np.random.default_rng(0).normal(-3, 1, (8, 49))
    chains["Slice sampling"] = -_slice_sampled(model.posterior(0), start, 240)[:, 40:]
    means = {name: each.mean(axis=(0, 1)) for name, each in chains.items()}
    errors = {
        name: each.std(axis=(0, 1)) / np.sqrt(mean_ess(each)) for name, each in chains.items()
    }
    sd, rows = chains["Seed 0"].std(axis=(0, 1)), []
    for a, b in combinations(chains, 2):
        gap = np.abs(means[a] - means[b])
        z = gap / np.hypot(errors[a], errors[b])
        cells = (gap / sd).max(), z.max(), np.sqrt(np.mean(z**2))
        rows.append([f"{a}, {b.lower()}", *(f"{value:.2f}" for value in cells)])
    gaps = ["Largest gap, in posterior sd", "The same in standard errors", "Their root mean square"]
    return table(["Pair", *gaps], rows)
