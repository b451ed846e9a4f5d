"""Calibration: inferring a code's unknown inputs from measurements."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import cases
import numpy as np
import pandas as pd
from markdown_table import table
from measure import cores, timed
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.errors import noting

DATA_SETS, MEASUREMENTS = 100, 20


class Study(NamedTuple):
    """A code of one controlled input in [0, 1], and of some unknowns."""

    code: Callable[..., np.ndarray]
    priors: dict[str, tuple[float, float]]
    noise: float

    def at(self, x: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        return self.code(x, *unknowns)

    def levels(self, sizes: list[int], seed: int) -> list[tuple[pd.DataFrame, np.ndarray]]:
        cheap, fine = bac.nested_design({"x": (0, 1)} | self.priors, sizes, seed=seed)
        low, high = (self.code(*each.to_numpy().T) for each in (cheap, fine))
        return [(cheap, 0.9 * low + 0.2 * low.std() * cheap["x"].to_numpy() ** 2), (fine, high)]


def _fin(x: np.ndarray, k: float, h: float, base: float) -> np.ndarray:
    m = 0.1 * np.sqrt(2 * h / (k * 0.002))
    return 20 + (base - 20) * np.cosh(m * (1 - x)) / np.cosh(m)


def _spring(x: np.ndarray, frequency: float, damping: float, size: float) -> np.ndarray:
    return size * np.exp(-damping * x) * np.cos(frequency * x)


def _uptake(x: np.ndarray, most: float, half: float) -> np.ndarray:
    return most * (0.05 + x) / (half + 0.05 + x)


STUDIES = [
    Study(_fin, {"k": (100, 220), "h": (10, 60), "base": (70, 110)}, 0.5),
    Study(_spring, {"frequency": (3, 6), "damping": (0.3, 2), "size": (0.7, 1.3)}, 0.02),
    Study(_uptake, {"most": (1, 3), "half": (0.1, 0.8)}, 0.02),
]
# Each takes x and a random number in [0, 1].
BIASES: list[Callable[[np.ndarray, float], np.ndarray]] = [
    lambda x, r: np.ones_like(x),
    lambda x, r: x - r,
    lambda x, r: (x - r) ** 2,
    lambda x, r: np.sin((3 + 5 * r) * x + 20 * r),
    lambda x, r: np.exp(-(((x - r) / 0.2) ** 2)),
    lambda x, r: np.tanh(8 * (x - 0.2 - 0.6 * r)),
    lambda x, r: np.exp(-(1 + 4 * r) * x),
]


def _measured(study: Study, bias: float, rng: np.random.Generator, shape: int = 0) -> tuple:
    """The true unknowns, reality as a function, and the arguments of `calibrate`."""
    truth, grid = rng.uniform(*np.transpose(list(study.priors.values()))), np.linspace(0, 1, 101)
    r, sign = rng.random(), rng.choice([-1, 1])
    size = sign * bias * study.noise / np.sqrt(np.mean(BIASES[shape](grid, r) ** 2))

    def reality(x: np.ndarray) -> np.ndarray:
        return study.at(x, truth) + size * BIASES[shape](x, r)

    x = (np.arange(MEASUREMENTS) + rng.random(MEASUREMENTS)) / MEASUREMENTS
    y = reality(x) + study.noise * rng.standard_normal(len(x))
    return truth, reality, {"y": y, "x": x, "priors": study.priors}


def biased_codes(figures: Path, seed: int = 1) -> str:
    fits = [bac.fit(each.levels([60, 20], seed), seed=seed, progress=False) for each in STUDIES]
    rows, new = [], np.linspace(0.02, 0.98, 13)
    for name, bias in [("2 to 5 times the noise", (2, 5)), ("None", (0, 0))]:
        for discrepancy in (True, False):
            rng, found = np.random.default_rng(seed), []
            for k in range(DATA_SETS):
                study, fit, notes = STUDIES[k % 3], fits[k % 3], list[str]()
                truth, reality, given = _measured(study, rng.uniform(*bias), rng, k % len(BIASES))
                with noting(notes):
                    sd = study.noise if k % 2 else None
                    result = fit.calibrate(sd=sd, discrepancy=discrepancy, seed=k, **given)
                ends = result.draws.quantile([0.025, 0.975]).to_dataarray().values.T
                (lower, upper), real = result.predict(new).interval(), reality(new)
                spans = np.ptp(list(study.priors.values()), axis=1)
                holds = (ends[0] <= truth) & (truth <= ends[1]), (lower <= real) & (real <= upper)
                warned = any("cannot match" in each for each in notes)
                width = np.mean((ends[1] - ends[0]) / spans)
                found.append([*map(np.mean, holds), width, warned, result.converged])
            *shares, converged = np.mean(found, axis=0)
            cells = [f"{each:.2f}" for each in shares]
            rows.append([name, f"`{discrepancy}`", *cells, round((1 - converged) * DATA_SETS)])
            print(rows[-1], flush=True)
    header = ["Bias", "`discrepancy`", "Unknowns held", "Reality held", "Width over the prior's"]
    return table([*header, "Warned of a mismatch", "Not converged"], rows)


def faulty_sensors(figures: Path, data_sets: int = 30, seed: int = 1) -> str:
    priors = {"h": (10, 60), "base": (70, 110)}
    study = Study(lambda x, h, base: _fin(x, 160, h, base), priors, 0.5)
    fit = bac.fit(study.levels([50, 15], seed), seed=seed, progress=False)
    rows, x = [], np.linspace(0, 1, MEASUREMENTS)
    for name, offset, gain, noise, stated in [
        ("None", 0, 0, 0.5, 0.5),
        ("None", 0, 0, 0.02, 0.02),
        ("An offset of 2°", 2, 0, 0.5, 0.1),
        ("A gain error of 3%", 0, 0.03, 0.02, 0.02),
    ]:
        rng, found = np.random.default_rng(seed), []
        for k in range(data_sets):
            truth, sign = rng.uniform(*np.transpose(list(priors.values()))), rng.choice([-1, 1])
            y = rng.normal(study.at(x, truth) * (1 + sign * gain) + sign * offset, noise)
            with noting([]):
                result = fit.calibrate(y, stated, priors=priors, x=x, seed=k)
            lower, upper = result.draws.quantile([0.025, 0.975]).to_dataarray().values.T
            found.append([*((lower <= truth) & (truth <= upper)), (upper - lower)[1]])
        *held, width = np.mean(found, axis=0)
        rows.append([name, noise, stated, *(f"{each:.2f}" for each in held), f"{width:.1f}°"])
        print(rows[-1], flush=True)
    header = ["Fault", "Noise", "Stated as", "Cooling held", "Base held", "Width for the base"]
    return table(header, rows)


def right_codes(figures: Path, seed: int = 1) -> str:
    """Simulation-based calibration. Each data set has its own design and fit."""
    rows, rng = [], np.random.default_rng(seed)
    for study in STUDIES:
        ranks = []
        for k in range(DATA_SETS):
            fit = bac.fit(study.levels([60, 20], k), seed=k, progress=False)
            truth, _, given = _measured(study, 0, rng)
            result = fit.calibrate(sd=study.noise, discrepancy=False, seed=k, **given)
            ranks.append((truth > result.draws.to_dataarray().values.T).mean(axis=(0, 1)))
        least = min(stats.kstest(each, "uniform").pvalue for each in np.transpose(ranks))
        held = [f"{np.mean(np.abs(np.array(ranks) - 0.5) < p / 2):.2f}" for p in (0.5, 0.95)]
        rows.append([study.code.__name__[1:].title(), len(study.priors), *held, f"{least:.2f}"])
        print(rows[-1], flush=True)
    return table(["Code", "Unknowns", "50% intervals", "95% intervals", "Least p-value"], rows)


def spot_weld(figures: Path) -> str | None:
    if not (folder := cases.SHARED / "data" / "spot_weld").exists():
        return print(f"Skipping the spot welds: there is no {folder}.")
    runs, measured = (pd.read_csv(folder / f"{name}.csv") for name in ("runs", "measured"))
    fit = bac.fit([(runs.drop(columns="y_diameter"), runs["y_diameter"])], seed=0)
    settings, rows = ["load", "current", "thickness"], []
    for discrepancy in (True, False):
        errors, holds = [], []
        for _, held in measured.groupby(settings):
            rest, y = measured.drop(held.index), held["y_diameter"]
            result = fit.calibrate(
                rest["y_diameter"],
                priors={"tuning": (0.8, 8)},
                x=rest[settings],
                discrepancy=discrepancy,
                seed=0,
            )
            prediction = result.predict(held[settings][:1])
            errors.append(prediction.mean[0] - y.mean())
            holds.append(abs(prediction.cdf(y.mean())[0] - 0.5) <= 0.475)
        rmse = np.sqrt(np.mean(np.square(errors)))
        rows.append([f"`{discrepancy}`", f"{rmse:.3f}", f"{sum(holds)} of {len(holds)}"])
    return table(["`discrepancy`", "RMSE", "Intervals that hold"], rows)


def _by_surmise(x: pd.DataFrame, y: pd.DataFrame) -> Callable[[pd.Series, pd.Series], np.ndarray]:
    """Its principal-component emulator, and its parallel-tempering Langevin sampler."""
    import surmise

    surmise.set_RNG(rng := np.random.default_rng(0))
    (low, high), outputs = x.agg(["min", "max"]).to_numpy(), np.arange(y.shape[1])[:, None]
    unit = ((x - low) / (high - low)).to_numpy()
    emulator = surmise.emulator(x=outputs, theta=unit, f=y.to_numpy().T, method="PCGPwM")

    class Prior:
        @staticmethod
        def lpdf(theta: np.ndarray) -> np.ndarray:
            return stats.uniform.logpdf(theta).sum(axis=1, keepdims=True)

        @staticmethod
        def rnd(count: int) -> np.ndarray:
            return rng.random((count, len(low)))

    def draws(values: pd.Series, sd: pd.Series) -> np.ndarray:
        sampler = {"nTemperatures": 32, "nChains": 16, "samplesPerChain": 400, "maxTemperature": 30}
        found = surmise.calibrator(
            emu=emulator,
            y=values.to_numpy(),
            x=outputs,
            thetaprior=Prior,
            yvar=sd.to_numpy() ** 2,
            method="directbayeswoodbury",
            args={"sampler": "PTLMC", "nSamples": 2000, "theta0": None, "verbose": False} | sampler,
        )
        return low + (high - low) * found.info["thetarnd"]

    return draws


def flyer_plate(figures: Path, runs: int = 300, held: int = 20) -> str | None:
    if not (path := cases.SHARED / "data" / "flyer_plate" / "runs.csv").exists():
        return print(f"Skipping the flyer plates: there is no {path}.")
    rng = np.random.default_rng(0)
    y = (whole := pd.read_csv(path).sample(frac=1, random_state=rng)).filter(regex="^y_")
    x = whole.drop(columns=y.columns)
    priors = {name: (x[name].min(), x[name].max()) for name in x}
    sd = np.sqrt(0.01 * y[-held:].abs())
    measured, rows = y[-held:] + sd * rng.standard_normal(sd.shape), []

    def by_us(discrepancy: bool, x: pd.DataFrame, y: pd.DataFrame) -> Callable[..., np.ndarray]:
        fit = bac.fit([(x, y)], seed=0, progress=False)

        def draws(values: pd.Series, sd: pd.Series) -> np.ndarray:
            result = fit.calibrate(values, sd, priors=priors, discrepancy=discrepancy, seed=0)
            return result.draws.to_dataarray().values.reshape(len(priors), -1).T

        return draws

    tools = {
        "This package": partial(by_us, True),
        "With `discrepancy=False`": partial(by_us, False),
    }
    if find_spec("surmise"):
        tools["surmise"] = _by_surmise
    for name, tool in tools.items():
        with cores(1):
            calibrate, fitting = timed(tool, x[:runs], y[:runs])
            found = [timed(calibrate, measured.loc[k], sd.loc[k]) for k in measured.index]
        lower, upper = np.stack([np.quantile(v, [0.025, 0.975], axis=0) for v, _ in found], axis=1)
        holds = (lower <= x[-held:].to_numpy()) & (x[-held:].to_numpy() <= upper)
        width = np.mean((upper - lower) / np.ptp(list(priors.values()), axis=1))
        seconds = np.median([each for _, each in found])
        rows.append(
            [name, f"{holds.mean():.2f}", f"{width:.2f}", f"{fitting:.0f}", f"{seconds:.0f}"]
        )
        print(rows[-1], flush=True)
    header = ["Tool", "Coverage", "Width over the prior's", "Seconds to fit", "To calibrate"]
    return table(header, rows)
