"""Time and memory against the number of runs and of inputs."""

from pathlib import Path

import cases
import matplotlib.pyplot as plt
import mf2
import numpy as np
from measure import PLAIN, alone, choleskys, fastest, peak_megabytes, table, timed

import bayes_arcokrig as bac

RUNS, INPUTS = (80, 160, 300, 600, 1128), (2, 5, 10, 15, 20)


def _fit(levels: cases.Levels) -> tuple[float, float, float, bool]:
    """Seconds, the same in Cholesky factorisations, peak megabytes, and whether it converged."""
    x = levels[0][0]
    before = fastest(choleskys(len(x), 4))[0]
    fit, seconds = timed(bac.fit, levels, seed=0, progress=False, **PLAIN)
    unit = (before + fastest(choleskys(len(x), 4))[0]) / 8
    fit.predict((x[1:51] + x[:50]) / 2).interval()
    return seconds, seconds / unit, peak_megabytes(), fit.converged


def _by_runs(data: cases.Levels | None, n: int) -> cases.Levels:
    if data is None:
        return cases.generate(mf2.borehole, n, 36, 0).levels
    return [(x, y[:, 32]) for x, y in cases.goku_split(data, n, 36, 0).levels]


def _by_inputs(d: int) -> cases.Levels:
    """200 and 40 runs of a smooth function whose inputs matter less and less."""
    x = np.random.default_rng(d).random((200, d))
    weighted = x / np.arange(1, d + 1)
    cheap = np.sin(4 * weighted.sum(axis=1)) + np.abs(x[:, 0] - 0.4) ** 2.5
    return [(x, cheap), (x[:40], (1.3 * cheap + (weighted**2).sum(axis=1))[:40])]


def scale(figures: Path) -> str:
    data = cases.goku()
    series = {
        "Cheap runs": {n: _by_runs(data, n) for n in RUNS},
        "Inputs": {d: _by_inputs(d) for d in INPUTS},
    }
    figure, axes = plt.subplots(2, 2, figsize=(8, 5.5), sharex="col", layout="constrained")
    rows = []
    for (time, memory), (label, problems) in zip(axes.T, series.items(), strict=True):
        results = [alone(_fit, levels) for levels in problems.values()]
        time.plot(list(problems), [result[0] for result in results], "o-")
        memory.plot(list(problems), [result[2] for result in results], "o-")
        time.set(ylabel="Seconds to fit", yscale="log")
        memory.set(xlabel=label, ylabel="Peak memory (MB)", ylim=(0, 1.1 * memory.dataLim.y1))
        for levels, (seconds, units, peak, converged) in zip(
            problems.values(), results, strict=True
        ):
            cells = f"{seconds:.1f}", f"{units:,.0f}", f"{peak:.0f}"
            rows.append([*levels[0][0].shape, *cells, "yes" if converged else "no"])
    figure.savefig(figures / "benchmark-scale.png", dpi=100)
    return table(["Cheap runs", "Inputs", "Seconds", "In factorisations", "MB", "Converged"], rows)
