"""The page of a fit, and what those of its analyses share with it: the runs, and the code."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig.analysis.validation.comparison import verdict
from bayes_arcokrig.fitting.given_ranges import rows_of
from bayes_arcokrig.fitting.in_words import failures, in_words
from bayes_arcokrig.io.option_values import as_python, to_plain
from bayes_arcokrig.plots.canvas import MOST_SHOWN
from bayes_arcokrig.report import pictures
from bayes_arcokrig.report.findings import Findings
from bayes_arcokrig.result import Fit, fitted_of
from bayes_arcokrig.runs.categories import for_display
from bayes_arcokrig.runs.levels import MANY_OUTPUTS

_LONGEST_LIST = 1000  # characters of code


def build(fit: Fit, found: Findings, template: str = "fit.html") -> str:
    fitted = fitted_of(fit)
    for draw in (pictures.accuracy, pictures.levels, pictures.importance, pictures.response):
        draw(found)
    pictures.chains(found, fit)
    is_cut = fitted.runs.is_curve and len(found.errors) > MANY_OUTPUTS
    return found.render(
        template,
        is_sampled=bool(fitted.settings),
        has_groups=len(fitted.emulators) > 1,
        has_near_runs=any(emulator.top.model.coupling.remark for emulator in fitted.emulators),
        checked=len(found.errors) or len(fitted_of(found.fit).runs.outputs),
        candidates=_candidates(fit, found.shown),
        by_output=_by_output(found)[: MOST_SHOWN if is_cut else None],
        **about(fit),
    )


def about(fit: Fit) -> dict[str, Any]:
    """What `emulator.html` says of a fit and its runs."""
    fitted, runs, inputs = fitted_of(fit), fitted_of(fit).runs.whole, fitted_of(fit).runs.inputs
    levels = []
    for t, level in enumerate(runs.levels):
        models = [emulator.levels[t].model for emulator in fitted.emulators]
        facts = ["noisy" if any(model.options.noisy for model in models) else "deterministic"]
        if level.sd is not None:
            facts = [f"noisy, with a stated sd of {level.sd.min():.3g} to {level.sd.max():.3g}"]
        facts += dict.fromkeys(each for model in models for each in model.remarks)
        failed = {"failed": failures(runs, t) or "none failed"} if runs.skips_failed else {}
        row = {"name": level.name, "runs": len(level.given_x), "kind": "; ".join(facts)}
        levels.append(row | failed)
    box = pd.DataFrame(inputs.bounds, columns=["low", "high"]).assign(name=inputs.names)
    labels = [
        [inputs.names[i], own[k], *((level.given_x[:, i] == k).sum() for level in runs.levels)]
        for i, own in inputs.labels.items()
        for k in for_display(own)
    ]
    return {
        "runs": runs,
        "failures": [failures(runs, t) for t in range(len(levels))],
        "levels": pd.DataFrame(levels),
        "box": box[~inputs.is_label],
        "labels": pd.DataFrame(labels),
        "shape": in_words(fitted),
        "code": code(fit),
    }


def _candidates(fit: Fit, shown: list[str]) -> pd.DataFrame:
    frame = fit.summary().reset_index()
    if "output" in frame:  # each has ranges of its own, and so rows of its own
        wanted = frame["output"].isin(shown)
        frame = frame[wanted | ~frame["converged"] if "converged" in frame else wanted].copy()
    if "source" in frame:  # a candidate of little weight has no chains
        for name in {"r_hat", "acceptance_fraction"}.intersection(frame):
            frame[name] = frame[name].where(frame["source"] == "chains")
    return frame


def _by_output(found: Findings) -> pd.DataFrame:
    """The left-out errors, with what the cheap runs did for each output."""
    frame = found.errors.copy()
    if tables := {name: each for name, each in found.comparisons.items() if name in frame.index}:
        alone = {name: each.expensive_only["rmse"] for name, each in tables.items()}
        frame["alone"] = pd.Series(alone) / frame["sd"]
        frame["helped"] = pd.Series({name: verdict(each) for name, each in tables.items()})
    return frame.reset_index(names="name")


def code(fit: Fit) -> str:
    fitted = fitted_of(fit)
    options = [f"{name}={as_python(to_plain(v))}" for name, v in vars(fitted.options).items()]
    if fitted.runs.skips_failed:
        options.append("failed='skip'")
    if (inputs := fitted.runs.inputs).labels:
        options.append(
            f"categorical={[inputs.names[i] if inputs.named else i for i in inputs.labels]}"
        )
    if curve := fitted.runs.whole.curve:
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
