"""The report of a study of meshes."""

from datetime import date
from functools import partial

from bayes_arcokrig import plots
from bayes_arcokrig._support.advice import listed
from bayes_arcokrig.analysis.limits.result import MeshLimit, study_of
from bayes_arcokrig.report import layout, pictures
from bayes_arcokrig.report.wording import Reply

_MOST_SHOWN = 6  # quantities that get an answer and a picture
_METHOD = (
    "The error is taken to fall as a power of the mesh size, with a factor that may drift and "
    "perhaps a slower term beneath it. The interval averages over all that the results allow. The "
    "grid convergence index (GCI) and Richardson's value are from the three finest meshes."
)


def build(result: MeshLimit, prob: float) -> str:
    study, summary = study_of(result), result.summary(prob)
    names, notes = list(map(str, study.index)), list(study.notes)
    limits, orders = (each.in_words(prob).ravel() for each in (result, result.order))
    answers, drawn = {}, []
    for k, name in enumerate(names[:_MOST_SHOWN]):
        reply = Reply("neutral", f"{limits[k]}.", f"The order is {orders[k]}.")
        if summary["too_coarse"].iloc[k]:
            detail = f"If the results do settle, it is {limits[k]}."
            reply = Reply("bad", "The meshes are too coarse to tell.", detail, "Add a finer one.")
        answers[f"What is the limit of {name}?"] = reply
        plot = partial(plots.limit, result, output=k, prob=prob)
        drawn.append(pictures.draw(notes, f"{name} on each mesh.", plot))
    number, short = "{:.7g}".format, "{:.3g}".format
    columns: layout.Columns = {
        "name": ("Quantity", None),
        "finest": ("Finest mesh", number),
        "limit": ("Limit", number),
        "lower": (f"{100 * prob:g}% from", number),
        "upper": ("to", number),
        "richardson": ("Richardson", number),
        "observed_order": ("Observed order", short),
        "gci": ("GCI", lambda share: f"{100 * share:.2g}%"),
    }
    table = layout.table("Summary", summary.assign(name=names), columns)
    arguments = f"{study.h.tolist()}, y" + (f", order={study.order}" if study.order else "")
    return layout.render(
        title=f"Mesh limit of {listed(names)}",
        subtitle=f"Mesh sizes: {', '.join(map(short, study.h))}.",
        origin=f"Report made on {date.today()}.",
        answers=answers,
        shape=[],
        notes=notes,
        sections=[layout.section("The study", _METHOD, drawn, [table])],
        code=f"import bayes_arcokrig as bac\n\nlimit = bac.mesh_limit({arguments})",
        code_is_of_a_fit=False,
    )
