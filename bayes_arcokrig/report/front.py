"""The report of a front."""

import pandas as pd

from bayes_arcokrig import plots
from bayes_arcokrig._support.shares import NOTABLE
from bayes_arcokrig.analysis.design.outcomes import about_front
from bayes_arcokrig.report.layout import Report
from bayes_arcokrig.report.wording import Reply


def build(front: pd.DataFrame) -> str:
    about = about_front(front)
    report = Report(notes=list(about["notes"]))
    for name, sense in about["goal"].items():
        mean, lower, upper = (front[f"{name}_{stat}"] for stat in ("mean", "lower", "upper"))
        best, worst = sorted([mean.min(), mean.max()], reverse=sense == "maximize")
        width = (upper - lower).median()
        headline = f"From {best:.4g} at best to {worst:.4g}, where other aims gain."
        reply = Reply("good", headline, f"A design's 95% interval is typically {width:.2g} wide.")
        if len(front) > 1 and width > NOTABLE * abs(worst - best):
            step = "Add runs before choosing between neighbours: suggest takes the same goal."
            reply = Reply("doubtful", headline, reply.detail, step)
        report.answers[f"What can {name} be?"] = reply
    report.draw("front", "The front, and the runs of the top level.", plots.pareto, front)
    columns = [(v, v, None if front[v].dtype.kind not in "if" else ".5g") for v in front]
    return report.render("front.html", front=front, about=about, columns=columns)
