"""The report of a calibration: the unknowns, the discrepancy, and how far to trust the emulator."""

import numpy as np
import pandas as pd

from bayes_arcokrig import plots
from bayes_arcokrig._support.advice import MOST_NAMED, either
from bayes_arcokrig.analysis.calibration import findings as of_calibration
from bayes_arcokrig.analysis.calibration.inference import CalibrationPosterior
from bayes_arcokrig.analysis.calibration.result import Calibration, in_words, inference_of
from bayes_arcokrig.plots.canvas import MOST_SHOWN
from bayes_arcokrig.report import findings, page, pictures
from bayes_arcokrig.report.wording import Reply, convergence
from bayes_arcokrig.result import Fit

_MOVES = 1.0  # the discrepancy matters if it shifts a mean by this many sd


def build(result: Calibration, prob: float) -> str:
    inference, summary = inference_of(result), result.summary(prob)
    fit, runs, density = Fit(inference.fitted), inference.fitted.runs, inference.density
    measured = [runs.outputs[j] for j in density.code.outputs]
    found = findings.Findings.of(fit, measured[:MOST_NAMED])
    found.notes += inference.notes
    found.answers |= _of_unknowns(inference, prob)
    found.answers["How much does the discrepancy matter?"] = _of_discrepancy(inference, summary)
    verdict, target = inference.verdict, inference.settings.target_ess
    ess, step = verdict.ess, "Fix some of the unknowns."
    answer = convergence(verdict.converged, verdict.r_hat, ess, target, step)
    found.answers["Did the calibration converge?"] = answer
    findings.examine_the_emulator(found)

    caption = "Each unknown before the measurements and after them."
    found.draw("unknowns", caption, plots.posterior, result)
    if len(density.unknowns.names) > 1:
        caption = "Draws of the unknowns in pairs. Along a narrow band, two trade off."
        found.draw("unknowns", caption, plots.pairs, result)
    caption = "The measurements, beside reality and the code alone."
    for name in found.shown if len(density.measured.points) > 1 else [None]:
        found.draw("measurements", caption, plots.measurements, result, output=name, prob=prob)
    pictures.accuracy(found)
    priors = pd.DataFrame({"name": runs.inputs.names, "words": density.unknowns.prior.words})
    tables = {"summary": summary.reset_index(), "priors": priors.iloc[density.unknowns.given]}
    facts = {"unknowns": density.unknowns.names, "count": len(density.measured.y), "prob": prob}
    return found.render("calibration.html", seed=result.seed, **facts, **tables, **page.about(fit))


def _of_unknowns(inference: CalibrationPosterior, prob: float) -> dict[str, Reply]:
    notes, found = of_calibration.unknowns_notes(inference), {}
    for name, text in list(in_words(inference, prob).items())[:MOST_SHOWN]:
        reply = Reply("neutral", f"{text}.", "The measurements inform it.")
        if notes[name]:
            step = "Widen its prior, with runs that cover it, if the truth could lie beyond."
            if {of_calibration.HARDLY_INFORMED, of_calibration.SEVERAL_MODES} & set(notes[name]):
                step = "Measure where it has more effect, or another output."
            reply = Reply("doubtful", f"{text}.", f"{'; '.join(notes[name]).capitalize()}.", step)
        found[f"What is {name}?"] = reply
    return found


def _of_discrepancy(inference: CalibrationPosterior, summary: pd.DataFrame) -> Reply:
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
