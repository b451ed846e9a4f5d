"""The report of a study of meshes."""

from bayes_arcokrig import plots
from bayes_arcokrig.analysis.limits.result import MeshLimit, study_of
from bayes_arcokrig.plots.canvas import MOST_SHOWN
from bayes_arcokrig.report.layout import Report
from bayes_arcokrig.report.wording import Reply


def build(result: MeshLimit, prob: float) -> str:
    study, summary = study_of(result), result.summary(prob)
    names, report = list(map(str, study.index)), Report(notes=list(study.notes))
    limits, orders = (each.in_words(prob).ravel() for each in (result, result.order))
    for k, name in enumerate(names[:MOST_SHOWN]):
        reply = Reply("neutral", f"{limits[k]}.", f"The order is {orders[k]}.")
        if summary["too_coarse"].iloc[k]:
            detail = f"If the results do settle, it is {limits[k]}."
            reply = Reply("bad", "The meshes are too coarse to tell.", detail, "Add a finer one.")
        report.answers[f"What is the limit of {name}?"] = reply
        report.draw("study", f"{name} on each mesh.", plots.limit, result, output=k, prob=prob)
    return report.render("limit.html", study=study, summary=summary.assign(name=names), prob=prob)
