"""The cost of prediction, of a command and of a fit on two cores, as ratios."""

import os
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
from markdown_table import table
from measure import PLAIN, alone, cores, fastest, peak_megabytes, processes, smt_model, timed

import bayes_arcokrig as bac
from bayes_arcokrig.predictive import quantiles
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel


def _points(case: cases.Case, count: int) -> np.ndarray:
    x = case.levels[0][0]
    return np.random.default_rng(0).uniform(x.min(axis=0), x.max(axis=0), (count, x.shape[1]))


def _mean_and_interval(fit: bac.Fit, x: np.ndarray) -> object:
    prediction = fit.predict(x)
    return prediction.mean, prediction.interval()


def _many_points(case: cases.Case) -> tuple[float, float]:
    fit = bac.fit(case.levels, seed=0, progress=False, **PLAIN)
    _mean_and_interval(fit, _points(case, 1))  # which picks the draws
    few, many = (timed(_mean_and_interval, fit, _points(case, m))[1] for m in (10**4, 10**5))
    return many / few, peak_megabytes()


def _with_every_draw(fit: bac.Fit) -> bac.Fit:
    emulator = Emulator(fit._fitted.emulators[0].runs, ())
    for level in fit._fitted.emulators[0].levels:
        chains = replace(level.chains, kept=np.argsort(level.chains.flat[0], kind="stable"))
        emulator = Emulator(
            emulator.runs, (*emulator.levels, FittedLevel(level.model, chains, emulator))
        )
    return bac.Fit(replace(fit._fitted, emulators=(emulator,)))


def _errors(fit: bac.Fit, x: np.ndarray) -> list[str]:
    """Of an interval's worse end over its length, against many paths, and against every draw."""
    found = np.array(fit.predict(x).interval())
    quantiles._QuasiRandomPaths.of.cache_clear()
    with mock.patch.object(quantiles, "PATH_COUNTS", (2**18, 2**18)):
        exact = [np.array(each.predict(x).interval()) for each in (fit, _with_every_draw(fit))]
    quantiles._QuasiRandomPaths.of.cache_clear()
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
    def python(*arguments: str, **variables: str) -> Callable[[], object]:
        command, env = [sys.executable, *arguments], os.environ | variables
        return partial(subprocess.run, command, check=True, capture_output=True, env=env)

    config, program = cases.ROOT / "configs" / "borehole.toml", ("-m", "bayes_arcokrig")
    tables = [config.parent / "data" / f"borehole_{level}.csv" for level in ("low", "high")]
    levels = [
        (x.to_numpy(), y.to_numpy()) for x, y in bac.read_levels(tables, target="flow").values()
    ]
    with tempfile.TemporaryDirectory() as out, cores(1):
        numpy, usage = fastest(python("-c", "import numpy"), python(*program, "--help"))
        job = *program, "run", str(config), "--out", out
        calls = lambda: smt_model(levels).train(), python(*job), python(*job, "--no-report")
        smt, whole, bare = fastest(*calls, rounds=3)
        cold = min(timed(python(*job, NUMBA_CACHE_DIR=f"{out}/cache{k}"))[1] for k in range(2))
    rows = [
        ["`--help`, over starting Python and importing NumPy", f"{usage / numpy:.1f}"],
        ["The README's main job with its report, over SMT's fit alone", f"{whole / smt:.1f}"],
        ["The same with `--no-report`", f"{bare / smt:.1f}"],
        ["What a cold cache adds to the job", f"{(cold - whole) / smt:.1f} ({cold - whole:.0f} s)"],
    ]
    return table(["Command", "Time"], rows)


def parallel(figures: Path) -> str:
    def on(count: int, levels: cases.Levels, options: dict[str, Any]) -> None:
        with cores(count):
            fits.append(bac.fit(levels, seed=0, progress=False, **options))

    rows, fits = [], list[bac.Fit]()
    with processes(2) as pool:
        on(2, cases.borehole().levels, {"executor": pool})  # the workers start and import
        for runs, options in [(80, PLAIN), (80, {}), (300, PLAIN), (800, PLAIN), (3000, PLAIN)]:
            fits.clear()
            levels = cases.generate(mf2.borehole, runs, 40, 0).levels
            ways = (1, options), (2, options), (2, options | {"executor": pool})
            calls = (partial(on, count, levels, own) for count, own in ways)
            serial, *others = fastest(*calls, rounds=7 if runs < 100 else 2)
            is_same = all(each.draws.equals(fits[0].draws) for each in fits[1:3])
            cells = *(f"{serial / each:.2f}" for each in others), "yes" if is_same else "no"
            model = "Plain" if options else "Default"
            rows.append([f"{runs:,} + 40", model, f"{serial:.1f}", *cells])
            print(rows[-1], flush=True)
    columns = ["Seconds on one core", "Two cores, unasked", "A pool of two processes", "Same draws"]
    return table(["Runs", "Model", *columns], rows)
