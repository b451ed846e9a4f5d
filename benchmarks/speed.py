"""The cost of an evaluation, of prediction and of a fit, each as a ratio."""

from functools import partial
from pathlib import Path
from unittest import mock

import cases
import mf2
import numpy as np
from measure import (
    PLAIN,
    alone,
    choleskys,
    fastest,
    peak_megabytes,
    processes,
    smt_model,
    table,
    timed,
)
from threadpoolctl import threadpool_limits

import bayes_arcokrig as bac
from bayes_arcokrig.predictive import stage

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


def prediction(figures: Path) -> str:
    case = cases.borehole()
    fit, model = bac.fit(case.levels, seed=0, progress=False, **PLAIN), smt_model(case.levels)
    x = _points(case, 10_000)
    model.train()
    unit, mean, both = fastest(
        lambda: (model.predict_values(x), model.predict_variances(x)),
        lambda: fit.predict(x).mean,
        partial(_mean_and_interval, fit, x),
        rounds=3,
    )
    growth, megabytes = alone(_many_points, case)

    thinned = fit.predict(x[:300])
    with mock.patch.object(stage, "affordable", lambda n, d, p, draws: draws):
        full = bac.fit(case.levels, seed=0, progress=False, **PLAIN).predict(x[:300])
        shift = np.median(np.abs(thinned.mean - full.mean) / full.std)
        stretch = np.median(
            np.abs(np.subtract(*thinned.interval()) / np.subtract(*full.interval()) - 1)
        )
    kept = " and ".join(str(each.process.size) for each in fit._fitted.emulators[0].stages)
    return table(
        ["On the borehole", "Measured"],
        [
            [
                "Mean and interval at 10,000 points, over SMT's mean and variance",
                f"{both / unit:.1f}",
            ],
            ["The mean alone, over the same", f"{mean / unit:.1f}"],
            ["Time at 100,000 points, over that at 10,000", f"{growth:.1f}"],
            ["Peak memory of the process at 100,000 points", f"{megabytes:.0f} MB"],
            ["Draws that the two levels keep, of 2,048", kept],
            [
                "Thinning moves the mean by this share of the sd, at the median point",
                f"{shift:.1%}",
            ],
            ["Thinning changes the interval's length by", f"{stretch:.1%}"],
        ],
    )


def _fit_and_discard(levels: cases.Levels) -> None:
    bac.fit(levels, seed=0, progress=False, **PLAIN)


def parallel(figures: Path) -> str:
    short, long = cases.borehole().levels, cases.generate(mf2.borehole, 400, 40, 0).levels
    fit = partial(bac.fit, seed=0, progress=False, **PLAIN)

    def with_threads(levels: cases.Levels) -> None:
        with threadpool_limits(2):
            fit(levels)

    one, two = fastest(partial(fit, short), partial(with_threads, short))
    with processes(2) as pool:
        fit(short, executor=pool)  # the workers start and import
        calls = partial(fit, long), partial(with_threads, long), partial(fit, long, executor=pool)
        serial, threaded, pooled = fastest(*calls, rounds=2)
        _, pair = timed(lambda: list(pool.map(_fit_and_discard, [long, long])))
    return table(
        ["Time over that of one BLAS thread", "80 + 30 runs", "400 + 40 runs"],
        [
            ["Two BLAS threads", f"{two / one:.2f}", f"{threaded / serial:.2f}"],
            ["A pool of two processes", "", f"{pooled / serial:.2f}"],
            [
                "The machine's limit: two separate fits at once, per fit",
                "",
                f"{pair / 2 / serial:.2f}",
            ],
        ],
    )
