"""The report's plots, as embedded PNGs with captions."""

import base64
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_arcokrig import plots
from bayes_arcokrig.errors import ignoring, noting
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.report.findings import Findings
from bayes_arcokrig.report.style import default_style
from bayes_arcokrig.result import Fit, fitted_of

_DPI, _CSS_DPI = 144, 96
# Warnings about names that the plots' font cannot show. The page's own text shows them.
_MISSING_GLYPHS = (r"Glyph \d+ .* missing", "Matplotlib currently does not")
_CHAINS = {
    "trace": "Each chain's draws in the order of sampling. They should overlap, with no drift.",
    "rank": "The ranks of each chain's draws among those of all chains. Chains should look alike.",
    "ess": "The effective sample size as draws are added. It should grow steadily.",
}
_UNTIMED_TRACE = (
    "Each chain's draws, walker after walker. The chains should overlap. The saved fit does not "
    "say when each draw was made, so a drift in time would not show."
)


@dataclass(frozen=True)
class Picture:
    """One that could not be drawn has only a caption, which says why."""

    caption: str
    png: str = ""  # in base 64
    width: int = 0  # in CSS pixels
    height: int = 0


def accuracy(found: Findings) -> Iterator[Picture]:
    if found.errors.empty:
        return
    with noting(found.notes):
        left_out, runs = found.fit.loo(), fitted_of(found.fit).runs
    y = (top := runs.levels[-1]).given_y
    if runs.is_curve:
        i = int(np.nansum((y - left_out.mean) ** 2, axis=1).argmax())
        caption = f"The left-out curve with the largest error: {top.name_rows([i])}."
        yield draw(found.notes, caption, partial(plots.curve, left_out, y, point=i))
        caption = "The left-out runs' error along the curve. It should be near the expected one."
        yield draw(found.notes, caption, partial(plots.curve_errors, left_out, y))
    for output in [] if runs.is_curve else found.shown:
        caption = f"Left-out predictions of {output}, with 95% intervals."
        yield draw(found.notes, caption, partial(plots.parity, left_out, y, output=output))
    caption = "How often the intervals held their run. Under the grey band would mean too short."
    yield draw(found.notes, caption, partial(plots.calibration, left_out, y))


def importance(found: Findings) -> Iterator[Picture]:
    tables = found.sobol if found.sobol_along is None else {"the curve": found.sobol_along}
    for output, table in tables.items():
        caption = f"Sobol indices of {output}, with 95% intervals."
        yield draw(found.notes, caption, partial(plots.sobol, table))
    with_own_ranges: list[Any] = found.shown if len(fitted_of(found.fit).emulators) > 1 else [None]
    for output in with_own_ranges:
        caption = (
            "Correlation ranges. A short one means quick change along that input. Above the "
            "cheapest level, they describe what that level adds."
        )
        yield draw(found.notes, caption, partial(plots.ranges, found.fit, output=output))


def response(found: Findings) -> Iterator[Picture]:
    inputs = (runs := fitted_of(found.fit).runs).inputs
    for output in found.shown:
        fit = _narrowed(found.fit, output)
        # A plot of one output pays for the quantiles of all that share its ranges.
        points = max(200 // len(fitted_of(fit).runs.outputs), 40)
        order = inputs.active
        if output in found.sobol:
            order = order[np.argsort(-found.sobol[output]["total"].to_numpy()[order])]
        leading, single = order[:2].tolist(), len(runs.outputs) == 1
        for i in leading if single else leading[:1]:
            caption = f"Predicted {output} along {inputs.names[i]}."
            if len(leading) > 1:
                caption += " The runs lie off this slice, and so need not be in the band."
            plot = partial(plots.bands, fit, i, output=output, points=points)
            yield draw(found.notes, caption, plot)
        if single and len(leading) == 2:
            caption = f"Predicted {output} and its uncertainty. Dots are the top level's runs."
            yield draw(found.notes, caption, partial(plots.surface, fit, leading, points=25))


def chains(whole: Fit, notes: list[str]) -> Iterator[Picture]:
    fitted = fitted_of(whole)
    if not fitted.settings:
        return
    # Of outputs with their own ranges, the first that did not converge has the most to show.
    verdicts = {e.runs.outputs[0]: [s.chains.verdict for s in e.levels] for e in fitted.emulators}
    output = min(verdicts, key=lambda name: all(v and v.converged for v in verdicts[name]))
    fit, captions = _narrowed(whole, output), dict(_CHAINS)
    if fitted.runs.is_curve and fitted.converged:  # its page is long enough, and slow enough
        captions = {"trace": captions["trace"]}
    if any(level.chains.time is None for level in fitted_of(fit).emulators[0].levels):
        captions["trace"] = _UNTIMED_TRACE
    for kind, caption in captions.items():
        plot = partial(plots.diagnostics, fit, kinds=kind, output=output)
        yield draw(notes, caption, plot)


def _narrowed(fit: Fit, output: str) -> Fit:
    """The fit without the outputs that do not share this one's ranges."""
    fitted = fitted_of(fit)
    if len(fitted.emulators) == 1:
        return fit
    return Fit(fitted.of_group(fitted.emulator_of(output)))


def draw(notes: list[str], caption: str, plot: Callable[[], Any]) -> Picture:
    """Run a plot that makes one new figure, in the default style and apart from pyplot."""
    png = io.BytesIO()
    try:
        with noting(notes), default_style(), ignoring(*_MISSING_GLYPHS):
            with canvas.detached() as figures:
                plot()
            [figure] = figures
            figure.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    except ValueError as refusal:
        return Picture(f"A plot is left out. {refusal}")
    width, height = (round(_CSS_DPI * inches) for inches in figure.get_size_inches())
    return Picture(caption, base64.b64encode(png.getvalue()).decode(), width, height)
