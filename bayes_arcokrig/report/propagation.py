"""The report of a propagation: the answer, what it rests on, and how far to trust the emulator."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig import plots
from bayes_arcokrig._support.advice import MOST_NAMED
from bayes_arcokrig.analysis.inputs.joint import InputDistribution, beyond_the_runs
from bayes_arcokrig.analysis.propagation.cautions import suggesting
from bayes_arcokrig.analysis.propagation.result import Propagation, PropagationView
from bayes_arcokrig.analysis.sensitivity.sobol import sensitivity
from bayes_arcokrig.errors import noting
from bayes_arcokrig.report import findings, page, pictures
from bayes_arcokrig.report.wording import Reply
from bayes_arcokrig.result import Fit

_SETTLED = 1.5  # the greatest ratio of its interval's ends at which a probability is settled


def build(result: Propagation, above: Any, below: Any, prob: float) -> str:
    view = PropagationView(result)
    found = findings.Findings.of(Fit(view.fitted), view.outputs[:MOST_NAMED])
    found.notes += view.notes
    with noting(found.notes):
        summary = result.summary(above=above, below=below, prob=prob)

    def shares(name: str) -> None:
        own = view.function.only(np.array([view.outputs.index(name)])) if view.function else name
        effort = findings.SOBOL_EFFORT
        plots.sobol(sensitivity(view.fitted, None, view.inputs, result.seed, 0.95, own, effort))

    for name in found.shown:
        own = summary if len(view.outputs) == 1 else summary.xs(name)
        found.answers |= _answers(name, own, above is not None or below is not None)
        options = {"output": name, "prob": prob}
        found.draw("answers", f"The distribution of {name}.", plots.distribution, result, **options)
        for low, high in view.sides(view.outputs.index(name), above, below):
            caption, tail = f"How often {name} passes each value.", {"above": low, "below": high}
            found.draw("answers", caption, plots.exceedance, result, **tail, **options)
        if isinstance(view.inputs, InputDistribution):
            caption = f"Each input's share of the variance of {name}, with 95% intervals."
            found.draw("inputs", caption, shares, name)
    if view.function:
        found.fit, found.shown = findings.checked_part(found.fit), []
    findings.examine_the_emulator(found)
    pictures.accuracy(found)
    tables = {"summary": summary.reset_index(), "inputs": _inputs(view)}
    return found.render(
        "propagation.html", seed=result.seed, **tables, **page.about(Fit(view.fitted))
    )


def _answers(name: str, table: pd.DataFrame, has_threshold: bool) -> dict[str, Reply]:
    text = table["text"]
    detail = f"Its sd is {text['std']}. It is under {text['95% quantile']} in 95% of cases."
    found = {
        f"How is {name} distributed?": Reply("neutral", f"Its mean is {text['mean']}.", detail)
    }
    if not has_threshold:
        return found
    row, question = table.iloc[-1], f"What is {table.index[-1]}?"
    lower, upper = sorted(np.abs((row["value"] > 0.5) - row[["lower", "upper"]].to_numpy(float)))
    reply = Reply("good", f"{row['text']}.", "The runs settle it closely.")
    if "interval" not in row["text"]:
        reply = Reply("neutral", f"It is {row['text']}.", "No path reaches the threshold.")
    elif upper > _SETTLED * lower:
        detail = "The runs leave it uncertain, so decide by the ends of the interval."
        step = f"To narrow it, add runs: {suggesting()} says where."
        reply = Reply("doubtful", reply.headline, detail, step)
    return {question: reply} | found


def _inputs(view: PropagationView) -> pd.DataFrame:
    inputs, x = view.fitted.runs.inputs, view.inputs.typical

    def spans(ends: np.ndarray) -> list[str | None]:
        pairs = zip(ends.T, inputs.is_label, strict=True)
        return [None if is_label else f"{a:.4g} to {b:.4g}" for (a, b), is_label in pairs]

    return pd.DataFrame({"name": inputs.names, "words": view.inputs.words}).assign(
        middle=spans(np.quantile(x, [0.005, 0.995], axis=0)),
        runs=spans(inputs.bounds.T),
        beyond=beyond_the_runs(view.fitted.runs, x).mean(axis=0),
    )
