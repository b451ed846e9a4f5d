"""What each special path gains on the work that it was made for, by switching it off."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from unittest import mock

import cases
import hard
import mf2
import numpy as np
from markdown_table import table
from measure import PLAIN, cores, timed
from scale import wide

import bayes_arcokrig as bac

fit = partial(bac.fit, seed=0, progress=False)


def _small() -> list[bac.Fit]:
    functions = mf2.currin, mf2.branin, mf2.park91a, mf2.himmelblau
    return [fit(cases.generate(f, 20, 8, seed).levels) for f in functions for seed in range(4)]


def _borehole(runs: int, **options: object) -> list[bac.Fit]:
    levels = cases.generate(mf2.borehole, runs, 30, 0).levels
    return [fit(levels, seed=seed, **PLAIN, **options) for seed in range(2)]


_exact = partial(_borehole, 600, solver="exact")


def _with_draws() -> list[bac.Fit]:
    return [each for each in _exact() if each.draws]


def _on_two_cores() -> list[bac.Fit]:
    with cores(2):
        return _exact()


def _few_values() -> list[bac.Fit]:
    found = hard.generated(range(100, 110))
    return [fit(case.levels) for case in found if case.family == "few values"]


def _goku() -> list[bac.Fit]:
    return [fit([(x, y[:, 32]) for x, y in cases.goku() or []], solver="exact")]


def _many_inputs(inputs: int, runs: int) -> list[bac.Fit]:
    return [fit(wide(inputs, (runs, 30))[:1], seed=seed, **PLAIN) for seed in range(2)]


def _intervals() -> list[bac.Fit]:
    fitted = fit((case := cases.generate(mf2.park91a, 30, 10, 0)).levels)
    fitted.predict(np.tile(case.x, (100, 1))).interval()
    return [fitted]


WORKS: dict[str, Callable[[], list[bac.Fit]]] = {
    "20 + 8 runs": _small,
    "80 + 30 runs": partial(_borehole, 80),
    "600 + 30 runs": partial(_borehole, 600),
    "600 + 30 runs, exact": _exact,
    "600 + 30 runs, exact, with `draws`": _with_draws,
    "600 + 30 runs, exact, on two cores": _on_two_cores,
    "Goku, exact": _goku,
    "100 designs with few values": _few_values,
    "100 runs, 49 inputs": partial(_many_inputs, 49, 100),
}
# Each with its work, and the replacements within the package that switch it off.
MECHANISMS: dict[str, tuple[str, dict[str, object]]] = {
    "Matrices in lanes": ("80 + 30 runs", {"_support.costs.MOST_IN_LANES": 0}),
    "One sampler for light chains": ("20 + 8 runs", {"_support.costs._MIN_JOB_US": 1e-9}),
    "Adjusted blocks": ("600 + 30 runs", {"posterior.solver_kinds.FEW_RUNS": np.inf}),
    "Surrogate": ("600 + 30 runs, exact", {"_support.costs.COSTLY_US": np.inf}),
    "Gradients in the surrogate": (
        "Goku, exact",
        {"sampling.tuners.SurrogateTuner._is_ready_for_slopes": False},
    ),
    "Search on fewer runs": ("600 + 30 runs, exact", {"posterior.exact.solver._MANY_RUNS": np.inf}),
    "Notes on evaluations": (
        "600 + 30 runs, exact, with `draws`",
        {"_support.costs.SLOW_US": np.inf},
    ),
    "LAPACK without the lock": (
        "600 + 30 runs, exact, on two cores",
        {"algebra.lapack_calls._LARGE": np.inf},
    ),
    "Starting slow chains again": (
        "100 designs with few values",
        {"sampling.candidate._OVERDUE": np.inf},
    ),
    "Hamiltonian moves": (
        "100 runs, 49 inputs",
        {"sampling.tuners._MANY_PARAMETERS": np.inf},
    ),
}


def _measured(work: str, replacements: dict[str, object]) -> tuple[float, int]:
    with cores(1), ExitStack() as stack:
        for name, value in replacements.items():
            stack.enter_context(mock.patch(f"bayes_arcokrig.{name}", value))
        fits, seconds = timed(WORKS[work])
    return seconds, sum(not each.converged for each in fits)


def mechanisms(figures: Path) -> str:
    _intervals()  # which compiles, or loads what was compiled
    as_it_is, rows = cache(partial(_measured, replacements={})), []
    for name, (work, replacements) in MECHANISMS.items():
        if work == "Goku, exact" and not cases.goku():
            continue
        (usual, failed), (without, failed_without) = as_it_is(work), _measured(work, replacements)
        rows.append([name, work, f"{without / usual:.2f}", f"{failed}, {failed_without}"])
        print(rows[-1], flush=True)
    header = ["Mechanism", "Work", "Time without it, over with", "Not converged: with, without"]
    return table(header, rows)
