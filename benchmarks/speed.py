"""The cost of an evaluation, of prediction, of a command and of a fit on two cores, as ratios."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import cases
import mf2
import numpy as np
from measure import (
    PLAIN,
    alone,
    choleskys,
    cores,
    fastest,
    peak_megabytes,
    processes,
    smt_model,
    table,
    timed,
)

import bayes_arcokrig as bac
from bayes_arcokrig.predictive import quantiles
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.stage import Stage

KERNELS = ("power_exponential", "matern52", "gaussian")


def evaluation(figures: Path) -> str:
    levels, rows = cases.borehole().levels, []
    xi = np.random.default_rng(0).normal(-1, 0.3, (128, 8)) - np.log(np.ptp(levels[0][0], axis=0))
    for kernel in KERNELS:
        models = [
            bac.Cokriging(levels, kernel=kernel, prior=prior, nugget=False)
            for prior in ("jointly_robust", "reference")
        ]
        batches = (partial(model.posterior(0).log_prob, xi) for model in models)
        unit, *costs = fastest(choleskys(80, len(xi)), *batches, rounds=15)
        fits = [
            [timed(model.sample, seed=seed, progress=False)[1] for model in models]
            for seed in range(3)
        ]
        cheap, costly = np.mean(fits, axis=0)
        rows.append([f"`{kernel}`", *(f"{c / unit:.1f}" for c in costs), f"{costly / cheap:.1f}"])
    header = ["Kernel", "Jointly robust", "Reference", "Whole fit, reference over jointly robust"]
    return table(header, rows)


def _points(case: cases.Case, count: int) -> np.ndarray:
    x = case.levels[0][0]
    return np.random.default_rng(0).uniform(x.min(axis=0), x.max(axis=0), (count, x.shape[1]))


def _mean_and_interval(fit: bac.Fit, x: np.ndarray) -> object:
    prediction = fit.predict(x)
    return prediction.mean, prediction.interval()


def _many_points(case: cases.Case) -> tuple[float, float]:
    fit = bac.fit(case.levels, seed=0, progress=False, **PLAIN)
    few, many = (timed(_mean_and_interval, fit, _points(case, m))[1] for m in (10**4, 10**5))
    return many / few, peak_megabytes()


def _with_every_draw(fit: bac.Fit) -> bac.Fit:
    emulator = Emulator(fit._fitted.emulators[0].runs, ())
    for stage in fit._fitted.emulators[0].stages:
        chains = replace(stage.chains, kept=np.argsort(stage.chains.flat[0], kind="stable"))
        emulator = Emulator(emulator.runs, (*emulator.stages, Stage(stage.model, chains, emulator)))
    return bac.Fit(replace(fit._fitted, emulators=(emulator,)))


def _errors(fit: bac.Fit, x: np.ndarray) -> list[str]:
    """Of an interval's worse end over its length, against many paths, and against every draw."""
    found = np.array(fit.predict(x).interval())
    quantiles._Paths.of.cache_clear()
    with mock.patch.object(quantiles, "_PATHS", (2**18, 2**18)):
        exact = [np.array(each.predict(x).interval()) for each in (fit, _with_every_draw(fit))]
    quantiles._Paths.of.cache_clear()
    errors = [np.abs(found - ends).max(axis=0) / np.ptp(ends, axis=0) for ends in exact]
    return [f"{np.median(each):.1%} ({each.max():.1%})" for each in errors]


def _beside_smt(case: cases.Case, options: dict[str, Any]) -> list[str]:
    fit, model = bac.fit(case.levels, seed=0, progress=False, **options), smt_model(case.levels)
    x, model.options["n_start"] = _points(case, 5000), 1  # which changes only the time to train
    model.train()
    unit, both = fastest(
        lambda: (model.predict_values(x), model.predict_variances(x)),
        partial(_mean_and_interval, fit, x),
        rounds=3,
    )
    its_one, one = fastest(
        lambda: model.predict_values(x[:1]), lambda: fit.predict(x[:1]).mean, rounds=300
    )
    return [f"{both / unit:.1f}", f"{one / its_one:.1f}", *_errors(fit, x[:100])]


def prediction(figures: Path) -> str:
    problems = {
        "30 + 10, 2 inputs": cases.generate(mf2.currin, 30, 10, 0),
        "30 + 10, 4 inputs": cases.generate(mf2.park91a, 30, 10, 0),
        "80 + 30, 8 inputs (borehole)": cases.borehole(),
        "300 + 40, 6 inputs": cases.generate(mf2.hartmann6, 300, 40, 0),
    }
    rows = [
        [name, "Plain" if options else "Default", *_beside_smt(case, options)]
        for name, case in problems.items()
        for options in (PLAIN, {})
    ]
    growth, megabytes = alone(_many_points, cases.borehole())
    columns = ["Intervals", "Mean at one point", "Error from the paths", "And from thinning too"]
    return (
        f"{table(['Runs', 'Model', *columns], rows)}\n\nOn the borehole, intervals at 100,000 "
        f"points take {growth:.1f} times as long as at 10,000, in a process of {megabytes:.0f} MB."
    )


def command_line(figures: Path) -> str:
    def python(*arguments: str) -> Callable[[], object]:
        command = [sys.executable, *arguments]
        return partial(subprocess.run, command, check=True, capture_output=True)

    config, program = cases.ROOT / "configs" / "borehole.toml", ("-m", "bayes_arcokrig")
    tables = [config.parent / "data" / f"borehole_{level}.csv" for level in ("low", "high")]
    levels = [
        (x.to_numpy(), y.to_numpy()) for x, y in bac.read_levels(tables, target="flow").values()
    ]
    with tempfile.TemporaryDirectory() as out, cores(1):
        numpy, usage = fastest(python("-c", "import numpy"), python(*program, "--help"))
        job = *program, "run", str(config), "--out", out
        calls = lambda: smt_model(levels).train(), python(*job), python(*job, "--no-report")
        smt, whole, bare = fastest(*calls, rounds=2)
    rows = [
        ["`--help`, over starting Python and importing NumPy", f"{usage / numpy:.1f}"],
        ["The README's main job with its report, over SMT's fit alone", f"{whole / smt:.1f}"],
        ["The same with `--no-report`", f"{bare / smt:.1f}"],
    ]
    return table(["Command", "Time"], rows)


def parallel(figures: Path) -> str:
    fit, rows = partial(bac.fit, seed=0, progress=False, **PLAIN), []
    with processes(2) as pool:
        fit(cases.borehole().levels, executor=pool)  # the workers start and import
        for runs in (300, 800, 3000):
            levels = cases.generate(mf2.borehole, runs, 40, 0).levels
            with cores(1):
                alone_fit, serial = timed(fit, levels)
            with cores(2):
                threaded_fit, threaded = timed(fit, levels)
            pooled_fit, pooled = timed(fit, levels, executor=pool)
            is_same = all(each.draws.equals(alone_fit.draws) for each in (threaded_fit, pooled_fit))
            cells = f"{serial / threaded:.2f}", f"{serial / pooled:.2f}", "yes" if is_same else "no"
            rows.append([f"{runs:,} + 40", f"{serial:.0f}", *cells])
            print(rows[-1], flush=True)
    columns = ["Seconds on one core", "Two cores, unasked", "A pool of two processes", "Same draws"]
    return table(["Runs", *columns], rows)
