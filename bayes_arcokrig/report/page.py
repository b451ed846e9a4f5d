"""The report's layout: its sections and tables, and the code that reproduces the fit."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from importlib import metadata, resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayes_arcokrig._version import __version__
from bayes_arcokrig.fitting.in_words import failures, in_words
from bayes_arcokrig.fitting.single_draw import given_row
from bayes_arcokrig.io.option_values import as_python, to_plain
from bayes_arcokrig.report import benefit, pictures
from bayes_arcokrig.report.findings import Findings
from bayes_arcokrig.report.wording import percent
from bayes_arcokrig.result import Fit, fitted_of
from bayes_arcokrig.runs.categories import for_display
from bayes_arcokrig.runs.levels import Runs

_SCORES = {
    "rmse": "RMSE",
    "crps": "CRPS",
    "interval_score": "Interval score",
    "coverage": "95% coverage",
    "length": "95% length",
}
# A column's heading, and its format or None for text.
Columns = Mapping[str, tuple[str, Any]]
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


@dataclass(frozen=True)
class _Table:
    caption: str
    header: list[str]
    numeric: list[bool]
    rows: list[list[str]]


def build(fit: Fit, found: Findings) -> str:
    runs = fitted_of(fit).runs
    some = loose = ""
    if any(emulator.top.model.coupling.remark for emulator in fitted_of(fit).emulators):
        loose = (
            " Cheap runs that are only close to it stay. If the levels were meant to share their "
            "inputs, check that none were rounded: the scores would then be too good."
        )
    if len(found.shown) < len(runs.outputs):
        some = f" Of the {len(runs.outputs)} outputs, the plots show {', '.join(found.shown)}."
    diagnostics = "Each level weighs its candidate models by their evidence."
    if fitted_of(fit).settings:
        diagnostics += " The plots are ArviZ's, of the parameters that mixed worst at each level."
    if some and len(fitted_of(fit).emulators) > 1:
        diagnostics += " The table has the plotted outputs, and any level that did not converge."
    sections = [
        _section(
            "Left-out runs",
            "Each run of the top level is predicted with its input removed from every level, as "
            f"a new input would be.{loose}{some}",
            pictures.accuracy(found),
            _score_tables(found),
        ),
        _section(
            "The inputs' effects",
            "A first-order index is the share of the variance that an input explains alone. The "
            "total adds its interactions. Inputs are taken to be independent and uniform.",
            pictures.importance(found),
        ),
        _section(
            "The response",
            "The top level along the inputs that matter most, with the others at mid-range or at "
            "their commonest label.",
            pictures.response(found),
        ),
        _section(
            "Diagnostics",
            diagnostics,
            pictures.chains(found),
            [_table("Candidates", _summary(found), _SUMMARY)],
        ),
        _section("The runs", "Levels are listed cheapest first.", [], _run_tables(fit)),
    ]
    sizes = ", ".join(
        f"{len(level.given_x)} of level {level.name}"
        + (f" ({n})" if (n := failures(runs, t)) else "")
        for t, level in enumerate(runs.levels)
    )
    libraries = [
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "emcee", "arviz")
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    html = environment.from_string(template).render(
        title="Emulator of "
        + (", ".join(runs.outputs) if len(runs.outputs) <= 3 else f"{len(runs.outputs)} outputs"),
        subtitle=f"Inputs: {', '.join(runs.inputs.names)}. Runs: {sizes}.",
        origin=_origin(runs),
        answers=found.answers,
        shape=in_words(fitted_of(fit)),
        notes=found.notes,
        sections=sections,
        code=_code(fit),
        versions=f"Report by bayes-arcokrig {__version__}, with {', '.join(libraries)}.",
    )
    return html.lstrip()


def _origin(runs: Runs) -> str:
    files = dict.fromkeys(level.source.origin for level in runs.levels if level.source.origin)
    source = f"Read from {'; '.join(files)}. " if files else ""
    return f"{source}Report made on {date.today().isoformat()}."


def _section(
    heading: str, text: str, drawn: Iterable[pictures.Picture], tables: Iterable[_Table] = ()
) -> dict[str, Any]:
    return {"heading": heading, "text": text, "pictures": list(drawn), "tables": list(tables)}


def _table(caption: str, frame: pd.DataFrame, columns: Columns) -> _Table:
    used = {name: column for name, column in columns.items() if name in frame}
    cells = [
        ["–" if pd.isna(value) else (form or str)(value) for value in frame[name]]
        for name, (_, form) in used.items()
    ]
    header, numeric = [h for h, _ in used.values()], [bool(form) for _, form in used.values()]
    return _Table(caption, header, numeric, [list(row) for row in zip(*cells, strict=True)])


def _summary(found: Findings) -> pd.DataFrame:
    table = found.fit.summary().reset_index()
    if "output" in table:  # each has ranges of its own, and so rows of its own
        wanted = table["output"].isin(found.shown)
        if "converged" in table:
            wanted |= ~table["converged"]
        table = table[wanted].copy()
    if "source" in table:  # a candidate of little weight has no chains
        for name in {"r_hat", "acceptance_fraction"}.intersection(table):
            table[name] = table[name].where(table["source"] == "chains")
    return table


def _score_tables(found: Findings) -> Iterator[_Table]:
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
        yield _table(
            f"{what}: lower is better, except that coverage should be near 0.95", frame, columns
        )


def _output_table(found: Findings) -> _Table:
    frame = found.errors.copy()
    if tables := found.comparisons:
        alone = {name: table.expensive_only["rmse"] for name, table in tables.items()}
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
    return _table("Outputs, worst first", frame.reset_index(names="name"), columns)


def _run_tables(fit: Fit) -> Iterator[_Table]:
    fitted, runs = fitted_of(fit), fitted_of(fit).runs
    levels = []
    for t, level in enumerate(runs.levels):
        models = [emulator.stages[t].model for emulator in fitted.emulators]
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
    yield _table("Levels", pd.DataFrame(levels), columns)
    box = pd.DataFrame(runs.inputs.bounds, columns=["low", "high"]).assign(name=runs.inputs.names)
    six = "{:.6g}".format
    columns = {"name": ("Input", None), "low": ("Lowest", six), "high": ("Highest", six)}
    if not runs.inputs.is_label.all():
        yield _table("Inputs", box[~runs.inputs.is_label], columns)
    if runs.inputs.labels:
        yield _label_table(runs)


def _label_table(runs: Runs) -> _Table:
    header = ["Input", "Label", *(f"Runs of level {level.name}" for level in runs.levels)]
    rows = [
        [runs.inputs.names[i], str(labels[code])]
        + [str((level.given_x[:, i] == code).sum()) for level in runs.levels]
        for i, labels in runs.inputs.labels.items()
        for code in for_display(labels)
    ]
    return _Table("Labels", header, [False, False] + [True] * len(runs.levels), rows)


def _code(fit: Fit) -> str:
    fitted = fitted_of(fit)
    options = [f"{name}={as_python(to_plain(v))}" for name, v in vars(fitted.options).items()]
    if fitted.runs.skips_failed:
        options.append("failed='skip'")
    if (inputs := fitted.runs.inputs).labels:
        options.append(
            f"categorical={[inputs.names[i] if inputs.named else i for i in inputs.labels]}"
        )
    settings = vars(fitted.settings) if fitted.settings else {}
    how = {"seed": fitted.seed} | settings | {"moves": fitted.moves}
    how |= {"effort": fitted.effort} if fitted.effort else {}
    arguments = ", ".join(f"{name}={value}" for name, value in how.items() if value is not None)
    if fitted.method == "condition":
        # An input that never varies is ignored, whatever its range.
        rows = [np.nan_to_num(given_row(stage), posinf=1) for stage in fitted.emulators[0].stages]
        arguments = str([[float(f"{value:.14g}") for value in row] for row in rows])
    lines = ["import emcee"] if fitted.moves else []
    lines += ["import bayes_arcokrig as bac", "", "model = bac.Cokriging("]
    lines += [f"    {argument}," for argument in ["levels", *options]]
    return "\n".join([*lines, ")", f"fit = model.{fitted.method}({arguments})"])
