"""A fit's report: its sections and tables, and the code that reproduces the fit."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig.fitting.given_ranges import rows_of
from bayes_arcokrig.fitting.in_words import failures, in_words
from bayes_arcokrig.io.option_values import as_python, to_plain
from bayes_arcokrig.report import benefit, pictures
from bayes_arcokrig.report.findings import Findings
from bayes_arcokrig.report.layout import Columns, Table, render, section, table
from bayes_arcokrig.report.wording import percent
from bayes_arcokrig.result import Fit, fitted_of
from bayes_arcokrig.runs.categories import for_display
from bayes_arcokrig.runs.levels import MANY_OUTPUTS, Runs

_SCORES = {
    "rmse": "RMSE",
    "crps": "CRPS",
    "interval_score": "Interval score",
    "coverage": "95% coverage",
    "length": "95% length",
}
_LONGEST_LIST = 1000  # characters of code
_WORST = 5  # of a long curve's outputs get a row
_THREE, _SHARE = "{:.3g}".format, "{:.1%}".format
_SUMMARY: Columns = {
    "output": ("Output", None),
    "level": ("Level", None),
    "candidate": ("Candidate", None),
    "weight": ("Weight", _SHARE),
    "r_hat": ("R-hat", "{:.3f}".format),
    "ess_bulk": ("Level's bulk ESS", "{:.0f}".format),
    "ess_tail": ("Level's tail ESS", "{:.0f}".format),
    "evaluations": ("Evaluations", "{:,}".format),
    "acceptance_fraction": ("Accepted", "{:.0%}".format),
    "converged": ("Converged", lambda passed: "yes" if passed else "NO"),
}


def build(fit: Fit, found: Findings) -> str:
    runs = fitted_of(fit).runs
    some = loose = ""
    if any(emulator.top.model.coupling.remark for emulator in fitted_of(fit).emulators):
        loose = (
            " Cheap runs that are only close to it stay. If the levels were meant to share their "
            "inputs, check that none were rounded: the scores would then be too good."
        )
    if len(found.shown) < len(runs.outputs) and not runs.is_curve:
        some = f" Of the {len(runs.outputs)} outputs, the plots show {', '.join(found.shown)}."
    if (checked := len(fitted_of(found.fit).runs.outputs)) < len(runs.outputs):
        some = (
            f" The checks use {checked} of the curve's {len(runs.outputs):,} points, evenly spaced."
        )
    diagnostics = "Each level weighs its candidate models by their evidence."
    if fitted_of(fit).settings:
        diagnostics += " The plots are ArviZ's, of the parameters that mixed worst at each level."
    if len(found.shown) < len(runs.outputs) and len(fitted_of(fit).emulators) > 1:
        diagnostics += " The table has the plotted outputs, and any level that did not converge."
    sections = [
        section(
            "Left-out runs",
            "Each run of the top level is predicted with its input removed from every level, as "
            f"a new input would be.{loose}{some}",
            pictures.accuracy(found),
            _score_tables(found),
        ),
        section(
            "The inputs' effects",
            "A first-order index is the share of the variance that an input explains alone. The "
            "total adds its interactions. Inputs are taken to be independent and uniform.",
            pictures.importance(found),
        ),
        section(
            "The response",
            "The top level along the inputs that matter most, with the others at mid-range or at "
            "their commonest label.",
            pictures.response(found),
        ),
        section(
            "Diagnostics",
            diagnostics,
            pictures.chains(fit, found.notes),
            [table("Candidates", _summary(fit, found.shown), _SUMMARY)],
        ),
        section("The runs", "Levels are listed cheapest first.", [], run_tables(fit)),
    ]
    return render(
        title="Emulator of "
        + (", ".join(runs.outputs) if len(runs.outputs) <= 3 else f"{len(runs.outputs)} outputs"),
        subtitle=subtitle(runs),
        origin=f"{sources(runs)}Report made on {date.today().isoformat()}.",
        answers=found.answers,
        shape=in_words(fitted_of(fit)),
        notes=found.notes,
        sections=sections,
        code=code(fit),
    )


def emulator_section(found: Findings) -> dict[str, Any]:
    """For the page of an analysis that rests on the fit."""
    text = "Each run of the top level is predicted from the others."
    return section("The emulator", text, pictures.accuracy(found), run_tables(found.fit))


def subtitle(runs: Runs) -> str:
    sizes = ", ".join(
        f"{len(level.given_x)} of level {level.name}"
        + (f" ({n})" if (n := failures(runs, t)) else "")
        for t, level in enumerate(runs.levels)
    )
    return f"Inputs: {', '.join(runs.inputs.names)}. Runs: {sizes}."


def sources(runs: Runs) -> str:
    files = dict.fromkeys(level.source.origin for level in runs.levels if level.source.origin)
    return f"Read from {'; '.join(files)}. " if files else ""


def _summary(fit: Fit, shown: list[str]) -> pd.DataFrame:
    frame = fit.summary().reset_index()
    if "output" in frame:  # each has ranges of its own, and so rows of its own
        wanted = frame["output"].isin(shown)
        if "converged" in frame:
            wanted |= ~frame["converged"]
        frame = frame[wanted].copy()
    if "source" in frame:  # a candidate of little weight has no chains
        for name in {"r_hat", "acceptance_fraction"}.intersection(frame):
            frame[name] = frame[name].where(frame["source"] == "chains")
    return frame


def _score_tables(found: Findings) -> Iterator[Table]:
    several = len(found.errors) > 1
    if several:
        yield _output_table(found)
    if not found.comparison.empty:
        columns: Columns = {
            "name": ("Score", None),
            "cokriging": ("All levels", _THREE),
            "expensive_only": ("Top level alone", _THREE),
            "difference": ("Difference", _THREE),
            "difference_se": ("± s.e.", "{:.2g}".format),
        }
        frame = found.comparison.rename(index=_SCORES).reset_index(names="name")
        what = "Scores"
        if several:
            what = "Mean scores, with each output in units of its standard deviation"
        yield table(
            f"{what}: lower is better, except that coverage should be near 0.95", frame, columns
        )


def _output_table(found: Findings) -> Table:
    is_cut = fitted_of(found.fit).runs.is_curve and len(found.errors) > MANY_OUTPUTS
    frame = found.errors[: _WORST if is_cut else None].copy()
    if tables := {name: each for name, each in found.comparisons.items() if name in frame.index}:
        alone = {name: each.expensive_only["rmse"] for name, each in tables.items()}
        frame["alone"] = pd.Series(alone) / frame["sd"]
        frame["helped"] = pd.Series({name: benefit.verdict(t).words for name, t in tables.items()})
    columns: Columns = {
        "name": ("Output", None),
        "rmse": ("Typical error", _THREE),
        "sd": ("Standard deviation", _THREE),
        "relative": ("Ratio", percent),
        "alone": ("Ratio, top level alone", percent),
        "coverage": ("95% coverage", "{:.0%}".format),
        "helped": ("Did the cheap runs help?", None),
    }
    caption = f"The {_WORST} worst outputs" if is_cut else "Outputs, worst first"
    return table(caption, frame.reset_index(names="name"), columns)


def run_tables(fit: Fit) -> Iterator[Table]:
    fitted, runs = fitted_of(fit), fitted_of(fit).runs
    levels = []
    for t, level in enumerate(runs.levels):
        models = [emulator.levels[t].model for emulator in fitted.emulators]
        facts = ["noisy" if any(model.options.noisy for model in models) else "deterministic"]
        if level.sd is not None:
            facts = [f"noisy, with a stated sd of {level.sd.min():.3g} to {level.sd.max():.3g}"]
        facts += dict.fromkeys(each for model in models for each in model.remarks)
        levels.append({"name": level.name, "runs": len(level.given_x), "kind": "; ".join(facts)})
        if runs.skips_failed:
            levels[-1]["failed"] = failures(runs, t) or "none failed"
    columns: Columns = {
        "name": ("Level", None),
        "runs": ("Runs", str),
        "failed": ("Left out", None),
        "kind": ("Treated as", None),
    }
    yield table("Levels", pd.DataFrame(levels), columns)
    box = pd.DataFrame(runs.inputs.bounds, columns=["low", "high"]).assign(name=runs.inputs.names)
    six = "{:.6g}".format
    columns = {"name": ("Input", None), "low": ("Lowest", six), "high": ("Highest", six)}
    if not runs.inputs.is_label.all():
        yield table("Inputs", box[~runs.inputs.is_label], columns)
    if runs.inputs.labels:
        yield _label_table(runs)


def _label_table(runs: Runs) -> Table:
    header = ["Input", "Label", *(f"Runs of level {level.name}" for level in runs.levels)]
    rows = [
        [runs.inputs.names[i], str(labels[code])]
        + [str((level.given_x[:, i] == code).sum()) for level in runs.levels]
        for i, labels in runs.inputs.labels.items()
        for code in for_display(labels)
    ]
    return Table("Labels", header, [False, False] + [True] * len(runs.levels), rows)


def code(fit: Fit) -> str:
    fitted = fitted_of(fit)
    options = [f"{name}={as_python(to_plain(v))}" for name, v in vars(fitted.options).items()]
    if fitted.runs.skips_failed:
        options.append("failed='skip'")
    if (inputs := fitted.runs.inputs).labels:
        options.append(
            f"categorical={[inputs.names[i] if inputs.named else i for i in inputs.labels]}"
        )
    if curve := fitted.runs.curve:
        grids = [each.tolist() for each in curve.grids]
        given = str(grids if curve.interpolated else grids[-1])
        options.append(f"along={given if len(given) <= _LONGEST_LIST else 'positions'}")
    settings = vars(fitted.settings) if fitted.settings else {}
    how = {"seed": fitted.seed} | settings | {"moves": fitted.moves}
    how |= {"effort": fitted.effort} if fitted.effort else {}
    arguments = ", ".join(f"{name}={value}" for name, value in how.items() if value is not None)
    if fitted.method == "condition" and not fitted.is_at_one_theta:
        arguments = "draws"
    elif fitted.method == "condition":
        # An input that never varies is ignored, whatever its range.
        rows = [np.nan_to_num(rows_of(level)[0], posinf=1) for level in fitted.emulators[0].levels]
        arguments = str([[float(f"{value:.14g}") for value in row] for row in rows])
    lines = ["import emcee"] if fitted.moves else []
    lines += ["import bayes_arcokrig as bac", "", "model = bac.Cokriging("]
    lines += [f"    {argument}," for argument in ["levels", *options]]
    return "\n".join([*lines, ")", f"fit = model.{fitted.method}({arguments})"])
