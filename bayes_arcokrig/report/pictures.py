"""The plots of a fit's report."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from bayes_arcokrig import plots
from bayes_arcokrig.errors import noting
from bayes_arcokrig.plots.canvas import MOST_SHOWN
from bayes_arcokrig.plots.fields import maps
from bayes_arcokrig.plots.slices import held
from bayes_arcokrig.predictive.prediction import beside
from bayes_arcokrig.report.findings import Findings
from bayes_arcokrig.result import Fit, fitted_of

_CHAINS = {
    "trace": "Each chain's draws in the order of sampling. They should overlap, with no drift.",
    "rank": "The ranks of each chain's draws among those of all chains. Chains should look alike.",
    "ess": "The effective sample size as draws are added. It should grow steadily.",
}


def accuracy(found: Findings) -> None:
    if found.errors.empty:
        return
    with noting(found.notes):
        left_out, runs = found.judged.loo(), fitted_of(found.judged).runs.whole
    y, top = beside(left_out, runs.top_y), runs.levels[-1]
    if runs.curve and runs.curve.is_field:
        sizes = {"error (RMS)": np.nanmean((y - left_out.mean) ** 2, axis=0) ** 0.5}
        sizes["the runs' own sd"] = np.nanstd(y, axis=0)
        found.draw("accuracy", "The left-out runs' error over the field.", maps, runs.curve, sizes)
    elif runs.is_curve:
        i = int(np.nansum((y - left_out.mean) ** 2, axis=1).argmax())
        caption = f"The left-out curve with the largest error: {top.name_rows([i])}."
        found.draw("accuracy", caption, plots.curve, left_out, y, point=i)
        caption = "The left-out runs' error along the curve. It should be near the expected one."
        found.draw("accuracy", caption, plots.curve_errors, left_out, y)
    for output in [] if runs.is_curve else found.shown:
        caption = f"Left-out predictions of {output}, with 95% intervals."
        found.draw("accuracy", caption, plots.parity, left_out, y, output=output)
    caption = "How often the intervals held their run. Under the grey band would mean too short."
    found.draw("accuracy", caption, plots.calibration, left_out, y)


def levels(found: Findings) -> None:
    if len(fitted_of(found.fit).runs.levels) > 1:
        caption = "Each cheaper level against the top one. A cloud may still be a useful part."
        found.draw("levels", caption, plots.levels, found.fit, output=found.shown[0])


def importance(found: Findings) -> None:
    tables = found.sobol if found.sobol_along is None else {"the curve": found.sobol_along}
    runs = fitted_of(found.whole).runs.whole
    if runs.curve and runs.curve.is_field and found.sobol_along is not None:
        tables, totals = {}, found.sobol_along["total"].unstack(sort=False)
        nodes = runs.curve.grids[-1]
        nearest = KDTree(nodes[[*map(runs.output_index, totals.index)]]).query(nodes)[1]
        leading = totals.max().nlargest(MOST_SHOWN - 1).index
        shares = {f"share of {name}": totals[name].to_numpy()[nearest] for name in leading}
        found.draw(
            "inputs", "Total Sobol indices over the field.", maps, runs.curve, shares, (0, 1)
        )
    for output, table in tables.items():
        found.draw("inputs", f"Sobol indices of {output}, with 95% intervals.", plots.sobol, table)
    with_own_ranges: list[Any] = found.shown if len(fitted_of(found.fit).emulators) > 1 else [None]
    for output in with_own_ranges:
        caption = (
            "Correlation ranges. A short one means quick change along that input. Above the "
            "cheapest level, they describe what that level adds."
        )
        found.draw("inputs", caption, plots.ranges, found.fit, output=output)


def response(found: Findings) -> None:
    inputs = (runs := fitted_of(found.fit).runs).inputs
    if (mesh := fitted_of(found.whole).runs.whole.curve) and mesh.is_field:
        fitted = fitted_of(found.whole)
        centre = fitted.shown(fitted.predict(held(runs, None)[None]))
        found.draw("response", "The field predicted at central inputs.", plots.field, centre)
    for output in found.shown:
        fit, order = _narrowed(found.fit, output), inputs.active
        # A plot of one output pays for the quantiles of all that share its ranges.
        points = max(200 // len(fitted_of(fit).runs.outputs), 40)
        if output in found.sobol:
            order = order[np.argsort(-found.sobol[output]["total"].to_numpy()[order])]
        leading, single = order[:2].tolist(), len(runs.outputs) == 1
        for i in leading if single else leading[:1]:
            caption = f"Predicted {output} along {inputs.names[i]}."
            if len(leading) > 1:
                caption += " The runs lie off this slice, and so need not be in the band."
            found.draw("response", caption, plots.bands, fit, i, output=output, points=points)
        if single and len(leading) == 2:
            caption = f"Predicted {output} and its uncertainty. Dots are the top level's runs."
            found.draw("response", caption, plots.surface, fit, leading, points=25)


def chains(found: Findings, whole: Fit) -> None:
    if not (fitted := fitted_of(whole)).settings:
        return
    # Of outputs with their own ranges, the first that did not converge has the most to show.
    verdicts = {e.runs.outputs[0]: [s.chains.verdict for s in e.levels] for e in fitted.emulators}
    output = min(verdicts, key=lambda name: all(v and v.converged for v in verdicts[name]))
    fit, captions = _narrowed(whole, output), dict(_CHAINS)
    shown = None if fitted.runs.is_curve and len(fitted_of(fit).emulators) == 1 else output
    if fitted.runs.is_curve and fitted.converged:  # its page is long enough, and slow enough
        captions = {"trace": captions["trace"]}
    if any(level.chains.time is None for level in fitted_of(fit).emulators[0].levels):
        captions["trace"] = "Each chain's draws, walker after walker, so a drift would not show."
    for kind, caption in captions.items():
        found.draw("chains", caption, plots.diagnostics, fit, kinds=kind, output=shown)


def _narrowed(fit: Fit, output: str) -> Fit:
    """The fit without the outputs that do not share this one's ranges."""
    fitted = fitted_of(fit)
    return fit if len(fitted.emulators) == 1 else Fit(fitted.of_group(fitted.emulator_of(output)))
