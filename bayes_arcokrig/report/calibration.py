"""The report of a calibration: the unknowns, the discrepancy, and how far to trust the emulator."""

from datetime import date
from functools import partial

import numpy as np
import pandas as pd

from bayes_arcokrig import plots
from bayes_arcokrig._support.advice import MOST_NAMED, either, listed
from bayes_arcokrig.analysis.calibration import findings as of_calibration
from bayes_arcokrig.analysis.calibration.inference import Inference
from bayes_arcokrig.analysis.calibration.result import Calibration, in_words, inference_of
from bayes_arcokrig.fitting.in_words import in_words as fit_in_words
from bayes_arcokrig.report import findings, layout, page, pictures
from bayes_arcokrig.report.wording import Reply
from bayes_arcokrig.result import Fit
from bayes_arcokrig.sampling.convergence import R_HAT_LIMIT

_MOST_ANSWERS = 6  # unknowns at the top of the page
_MOVES = 1.0  # the discrepancy matters if it shifts a mean by so many sd
_METHOD = (
    "A measurement is the code at the unknown inputs, plus noise, plus any discrepancy: an "
    "offset, a gain and a smooth function. The intervals allow for the emulator's error too. A "
    "discrepancy that looks like a change of the unknowns cannot be told from one, and only its "
    "prior allows for that."
)


def build(result: Calibration, prob: float) -> str:
    inference, summary = inference_of(result), result.summary(prob)
    fit, runs, density = Fit(inference.fitted), inference.fitted.runs, inference.density
    measured = [runs.outputs[j] for j in density.code.outputs]
    found = findings.Findings.of(fit, measured[:MOST_NAMED])
    found.notes += inference.notes
    found.answers |= _of_unknowns(inference, prob)
    found.answers["How much does the discrepancy matter?"] = _of_discrepancy(inference, summary)
    found.answers["Did the calibration converge?"] = _convergence(inference)
    findings.vouch_for_the_emulator(found)

    caption = "Each unknown before the measurements and after them."
    drawn = [pictures.draw(found.notes, caption, partial(plots.posterior, result))]
    if len(density.unknowns.names) > 1:
        caption = "Draws of the unknowns in pairs. Along a narrow band, two trade off."
        drawn.append(pictures.draw(found.notes, caption, partial(plots.pairs, result)))
    caption = "The measurements, beside reality and the code alone."
    matches = [
        pictures.draw(
            found.notes, caption, partial(plots.measurements, result, output=name, prob=prob)
        )
        for name in (found.shown if len(density.measured.points) > 1 else [None])
    ]
    number = "{:.4g}".format
    columns: layout.Columns = {
        "quantity": ("Quantity", None),
        "mean": ("Mean", number),
        "sd": ("Sd", "{:.2g}".format),
        "lower": (f"{100 * prob:g}% from", number),
        "upper": ("to", number),
        "mean_without_discrepancy": ("Mean without a discrepancy", number),
        "mean_with_discrepancy": ("Mean with a discrepancy", number),
        "note": ("Note", None),
    }
    priors = pd.DataFrame({"name": runs.inputs.names, "words": density.unknowns.prior.words})
    priors = priors.iloc[density.unknowns.given]
    tables = [
        layout.table("Summary", summary.reset_index(), columns),
        layout.table("Priors", priors, {"name": ("Input", None), "words": ("Prior", None)}),
    ]
    sections = [
        layout.section("The unknowns", _METHOD, drawn, tables),
        layout.section("The measurements", f"There are {len(density.measured.y)}.", matches),
        page.emulator_section(found),
    ]
    return layout.render(
        title=f"Calibration of {listed(density.unknowns.names, 'inputs')}",
        subtitle=page.subtitle(runs),
        origin=f"{page.sources(runs)}Report made on {date.today()}, with seed {result.seed}.",
        answers=found.answers,
        shape=fit_in_words(inference.fitted),
        notes=found.notes,
        sections=sections,
        code=page.code(fit),
    )


def _of_unknowns(inference: Inference, prob: float) -> dict[str, Reply]:
    notes, found = of_calibration.unknowns_notes(inference), {}
    for name, text in list(in_words(inference, prob).items())[:_MOST_ANSWERS]:
        reply = Reply("neutral", f"{text}.", "The measurements inform it.")
        if notes[name]:
            step = "Widen its prior, with runs that cover it, if the truth could lie beyond."
            if {of_calibration.HARDLY_INFORMED, of_calibration.SEVERAL_MODES} & set(notes[name]):
                step = "Measure where it has more effect, or another output."
            reply = Reply("doubtful", f"{text}.", f"{'; '.join(notes[name]).capitalize()}.", step)
        found[f"What is {name}?"] = reply
    return found


def _of_discrepancy(inference: Inference, summary: pd.DataFrame) -> Reply:
    names = [name for name in inference.density.unknowns.names if name in summary.index]
    shift = np.abs(summary.loc[names, "shift"].to_numpy()).max(initial=0)
    if inference.density.discrepancy:
        headline = f"Without it, the unknowns move by up to {shift:.1f} sd."
        if shift < _MOVES:
            return Reply("neutral", headline, "The summary gives its size.")
        name = either("discrepancy=", "--discrepancy")
        step = f"If you know how far off the code can be, state it with {name}."
        return Reply("doubtful", headline, "So the answer rests on what was assumed of it.", step)
    detail = f"With one, the unknowns move by up to {shift:.1f} sd."
    if of_calibration.cannot_match(inference):
        return Reply("bad", "The code cannot match the measurements.", detail, "Allow one.")
    return Reply("neutral", "None was allowed, and the measurements show none.", detail)


def _convergence(inference: Inference) -> Reply:
    verdict = inference.verdict
    figures = (
        f"R-hat is {verdict.r_hat:.4f} (limit {R_HAT_LIMIT}), and the effective sample size is "
        f"{min(verdict.ess_bulk, verdict.ess_tail):.0f} (target {inference.settings.target_ess:g})."
    )
    if verdict.converged:
        return Reply("good", "Yes.", figures)
    return Reply("bad", "No. Treat this page with caution.", figures, "Fix some of the unknowns.")
