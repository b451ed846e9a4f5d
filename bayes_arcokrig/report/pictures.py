"""The report's plots, as embedded PNGs with captions."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from bayes_arcokrig import plots
from bayes_arcokrig.report.findings import Findings, noting

_CSS_DPI = 96
_CHAINS = {
    "trace": "Each chain's draws in order. The chains should overlap, with no drift.",
    "rank": "The ranks of each chain's draws among those of all chains. Chains should look alike.",
    "ess": "The effective sample size as draws are added. It should grow steadily.",
}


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
        left_out, y = found.fit.loo(), found.fit._state.runs.levels[-1].given_y
    for output in found.shown:
        caption = f"Left-out predictions of {output}, with 95% intervals."
        yield _draw(found, caption, partial(plots.parity, left_out, y, output=output))
    caption = "How often the intervals held their run. Under the grey band would mean too short."
    yield _draw(found, caption, partial(plots.calibration, left_out, y))


def importance(found: Findings) -> Iterator[Picture]:
    for output, table in found.sobol.items():
        caption = f"Sobol indices of {output}, with 95% intervals."
        yield _draw(found, caption, partial(plots.sobol, table))
    for output in _with_own_ranges(found):
        caption = (
            "Correlation ranges. A short one means quick change along that input. Above the "
            "cheapest level, they describe what that level adds."
        )
        yield _draw(found, caption, partial(plots.ranges, found.fit, output=output))


def response(found: Findings) -> Iterator[Picture]:
    inputs = found.fit._state.runs.inputs
    # A plot of one output pays for the quantiles of all.
    points = max(200 // len(found.fit._state.runs.outputs), 40)
    for output in found.shown:
        order = inputs.active
        if output in found.sobol:
            order = order[np.argsort(-found.sobol[output]["total"].to_numpy()[order])]
        leading, single = order[:2].tolist(), len(found.shown) == 1
        for i in leading if single else leading[:1]:
            caption = f"Predicted {output} along {inputs.names[i]}."
            if len(leading) > 1:
                caption += " The runs lie off this slice, and so need not be in the band."
            draw = partial(plots.bands, found.fit, i, output=output, points=points)
            yield _draw(found, caption, draw)
        if single and len(leading) == 2:
            caption = f"Predicted {output} and its uncertainty. Dots are the top level's runs."
            yield _draw(found, caption, partial(plots.surface, found.fit, leading, points=25))


def chains(found: Findings) -> Iterator[Picture]:
    state = found.fit._state
    if not state.settings:
        return
    # Of outputs with their own ranges, the first that did not converge has the most to show.
    verdicts = {e.runs.outputs[0]: [s.chains.verdict for s in e.stages] for e in state.emulators}
    output = min(verdicts, key=lambda name: all(v and v.converged for v in verdicts[name]))
    for kind, caption in _CHAINS.items():
        draw = partial(plots.diagnostics, found.fit, kinds=kind, output=output)
        yield _draw(found, caption, draw, dpi=110)


def _with_own_ranges(found: Findings) -> list[Any]:
    return found.shown if len(found.fit._state.emulators) > 1 else [None]


def _draw(found: Findings, caption: str, plot: Callable[[], Any], dpi: int = 144) -> Picture:
    """Run a plot that makes one new figure, in the default style, and leave no figure open."""
    before = set(plt.get_fignums())
    try:
        with noting(found.notes), plt.ioff(), plt.style.context("default"):
            # The page's own text shows the names that the plots' font cannot.
            warnings.filterwarnings("ignore", r"Glyph \d+ .* missing|Matplotlib currently does not")
            plot()
            figure: Figure = plt.gcf()
            figure.savefig(png := io.BytesIO(), format="png", dpi=dpi, metadata={"Software": None})
    except ValueError as refusal:
        return Picture(f"A plot is left out. {refusal}")
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    width, height = (round(_CSS_DPI * inches) for inches in figure.get_size_inches())
    return Picture(caption, base64.b64encode(png.getvalue()).decode(), width, height)
