"""The report of a propagation: the answer, what it rests on, and how far to trust the emulator."""

from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig import plots
from bayes_arcokrig._support.advice import MOST_NAMED
from bayes_arcokrig.analysis.inputs.joint import InputDistribution, beyond_the_runs
from bayes_arcokrig.analysis.propagation.cautions import suggesting
from bayes_arcokrig.analysis.propagation.result import Propagation, View, view_of
from bayes_arcokrig.analysis.sensitivity.sobol import sensitivity
from bayes_arcokrig.errors import noting
from bayes_arcokrig.fitting.in_words import in_words
from bayes_arcokrig.report import findings, layout, page, pictures
from bayes_arcokrig.report.wording import Reply, percent
from bayes_arcokrig.result import Fit

_SETTLED = 1.5  # a probability is, when its interval's upper end is at most so many times its lower
_METHOD = (
    "The emulator gives several hundred whole responses that the runs allow. Each has its own "
    "distribution under the inputs, found by quasi-Monte Carlo, with importance sampling for rare "
    "events. An answer is their median. Its interval holds their spread and the Monte Carlo error. "
    "It does not hold any error of the simulator itself, or of the inputs' distributions."
)


def build(result: Propagation, above: Any, below: Any, prob: float) -> str:
    view = view_of(result)
    fit, runs = Fit(view.fitted), view.fitted.runs
    found = findings.Findings.of(fit, view.outputs[:MOST_NAMED])
    found.notes += view.notes
    with noting(found.notes):
        summary = result.summary(above=above, below=below, prob=prob)
    by_output = {
        name: summary if len(view.outputs) == 1 else summary.xs(name) for name in view.outputs
    }
    has_threshold = above is not None or below is not None
    for name in found.shown:
        found.answers |= _answers(name, by_output[name], has_threshold)
    findings.vouch_for_the_emulator(found)

    drawn = []
    for name in found.shown:
        draw = partial(plots.distribution, result, output=name, prob=prob)
        drawn.append(pictures.draw(found.notes, f"The distribution of {name}.", draw))
        for low, high in view.sides(view.outputs.index(name), above, below):
            draw = partial(plots.exceedance, result, above=low, below=high, output=name, prob=prob)
            drawn.append(pictures.draw(found.notes, f"How often {name} passes each value.", draw))
    columns: layout.Columns = {
        "output": ("Output", None),
        "quantity": ("Quantity", None),
        "text": ("Estimate", None),
    }
    sections = [
        layout.section(
            "The answers", _METHOD, drawn, [layout.table("Summary", summary.reset_index(), columns)]
        ),
        layout.section(
            "The inputs",
            "Beyond the runs, the emulator extrapolates, and its intervals are less sure.",
            _importance(found, view, result.seed),
            [_input_table(view)],
        ),
        page.emulator_section(found),
    ]
    return layout.render(
        title=f"{', '.join(view.outputs[:MOST_NAMED])} under random inputs",
        subtitle=page.subtitle(runs),
        origin=f"{page.sources(runs)}Report made on {date.today()}, with seed {result.seed}.",
        answers=found.answers,
        shape=in_words(view.fitted),
        notes=found.notes,
        sections=sections,
        code=page.code(fit),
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
        reply = Reply(
            "doubtful",
            f"{row['text']}.",
            "The runs leave it uncertain, so decide by the ends of the interval.",
            f"To narrow it, add runs: {suggesting()} says where.",
        )
    return {question: reply} | found


def _importance(found: findings.Findings, view: View, seed: int) -> list[pictures.Picture]:
    if not isinstance(view.inputs, InputDistribution):
        return []

    def draw(name: str) -> None:
        plots.sobol(sensitivity(view.fitted, None, view.inputs, seed, 0.95, name))

    caption = "Each input's share of the variance of {}, with 95% intervals."
    return [
        pictures.draw(found.notes, caption.format(name), partial(draw, name))
        for name in found.shown
    ]


def _input_table(view: View) -> layout.Table:
    inputs, x = view.fitted.runs.inputs, view.inputs.typical
    beyond = beyond_the_runs(view.fitted.runs, x).mean(axis=0)

    def spans(ends: np.ndarray) -> list[str | None]:
        pairs = zip(ends.T, inputs.is_label, strict=True)
        return [None if is_label else f"{a:.4g} to {b:.4g}" for (a, b), is_label in pairs]

    frame = {
        "name": inputs.names,
        "words": view.inputs.words,
        "middle": spans(np.quantile(x, [0.005, 0.995], axis=0)),
        "runs": spans(inputs.bounds.T),
        "beyond": beyond,
    }
    columns: layout.Columns = {
        "name": ("Input", None),
        "words": ("Marginal", None),
        "middle": ("Its middle 99%", str),
        "runs": ("The runs", str),
        "beyond": ("Beyond the runs", percent),
    }
    return layout.table("Random inputs", pd.DataFrame(frame), columns)
