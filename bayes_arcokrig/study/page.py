"""The report of a study: that of its last fit, with how it came about."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig.plots import canvas
from bayes_arcokrig.report import findings, page
from bayes_arcokrig.report.wording import Reply
from bayes_arcokrig.result import Fit
from bayes_arcokrig.study.results import Results


def build(fit: Fit, results: Results, history: Sequence[Mapping[str, Any]], ending: str) -> str:
    found, last = findings.examine(fit), history[-1]
    reply = Reply("neutral" if "value" in last else "bad", last["text"], ending)
    found.answers = {"What did the study find?": reply} | found.answers
    found.notes += [note for note in last["notes"] if note not in found.notes]
    if answers := [each for each in history if "value" in each]:
        caption = "The answer after each fit, with any 95% interval."
        found.draw("study", caption, _answers, pd.DataFrame(answers))
    caption = "Where each level was run, as the budget was spent. A cross is a run that failed."
    found.draw("study", caption, _places, results)
    return page.build(fit, found, "study.html")


def _answers(history: pd.DataFrame) -> None:
    ax = canvas.axes(None)
    ax.plot(history["spent"], history["value"], "o-", color="C0", markersize=4)
    if "lower" in history:
        canvas.band(ax, history["spent"], (history["lower"], history["upper"]), "C0")
    elif history["value"].min() > 0:
        ax.set_yscale("log")
    canvas.label(ax, "cost", history["quantity"].iloc[-1])


def _places(results: Results) -> None:
    x, levels = pd.DataFrame([v.inputs for v in results.runs]), [v.level for v in results.runs]
    spent = np.cumsum([run.cost for run in results.runs])
    failed = np.array([bool(results.failure(run)) for run in results.runs])
    panels = canvas.panels(min(x.shape[1], canvas.MOST_SHOWN), 1, (canvas.NARROW, 1.3), sharex=True)
    for ax, name in zip(panels, x, strict=False):
        values = x[name].to_numpy()
        if values.dtype.kind not in "if":
            values, labels = pd.factorize(x[name].astype(str), sort=True)
            canvas.name_ticks(ax.yaxis, labels)
        for t, level in enumerate(results.levels):
            good, bad = np.equal(levels, level) & [~failed, failed]
            ax.plot(spent[good], values[good], f"C{t}o", ms=3 + t, label=canvas.in_legend(level))
            ax.plot(spent[bad], values[bad], f"C{t}x")
        canvas.label(ax, "cost" if ax is panels[-1] else "", name)
    canvas.legend_below(panels[-1])
