"""Trace, rank and ESS plots of the chains (Vehtari et al. 2021), laid out level by level.

They are drawn here because ArviZ's own take longer than a typical fit.
"""

from collections.abc import Iterator, Sequence
from math import ceil

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.diagnostics import is_varying
from bayes_arcokrig.errors import choices
from bayes_arcokrig.fitting.draws import of_covariances
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.result import Fit, fitted_of
from bayes_arcokrig.sampling.convergence import bulk_ess, tail_ess

_HEADINGS = {
    "trace": "Draws in time order: the chains should overlap, with no drift",
    "rank": "Ranks by chain: each should stay near its dashed line",
    "ess": "Effective sample size against draws: it should pass the line",
}
_UNTIMED_TRACE = "Draws walker by walker, not in time: the chains should overlap"
_SYMBOLS = {
    "phi": "φ",
    "nugget": "nugget",
    "warp": "warp",
    "linear": "τ linear",
    "quadratic": "τ quadratic",
    "varying_scale": "τ scale",
    "link": "link",
    "likeness": "position",
    "additive": "τ additive",
    "additive_phi": "φ additive",
    "direction_1": "direction 1",
    "direction_2": "direction 2",
    "direction_3": "direction 3",
    "sigma2": "σ²",
    "gamma": "γ",
}
_SIGNED = ("gamma", "warp", "likeness", "direction_1", "direction_2", "direction_3")
_WIDTH, _HEIGHT, _HEADER = 2.5, 1.65, 0.5  # of a panel and of the heading, in inches
_RANK_BINS, _ESS_STEPS = 16, 8

Panel = tuple[str, Array]  # a title, and draws (chain, draw)


def diagnostics(
    fit: Fit,
    *,
    kinds: str | Sequence[str] = ("trace", "rank", "ess"),
    level: int | str | None = None,
    output: str | int | None = None,
) -> dict[str, Figure]:
    """Trace, rank and ESS plots of a sampled fit, as one new figure for each kind.

    There is a panel for each parameter that varies, such as a range, and each level starts a new
    row. The trace has each chain's draws in the order of sampling. Where a saved fit does
    not record that order, it has them walker after walker, and its heading says so.

    Parameters
    ----------
    kinds
        Some of "trace", "rank" and "ess".
    level
        One level. By default, all.
    output
        A name or an index. It is needed where each output has its own ranges. Where they share
        them, it adds that output's variance and scale.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> list(bac.plots.diagnostics(bac.fit([(x, np.sin(6 * x))], seed=0), kinds="trace"))
    ['trace']
    """
    fitted = fitted_of(fit)
    if not fitted.settings:
        why = "one draw, and so " if fitted.is_at_one_theta else ""
        raise ValueError(
            f"A fit from {fitted.method}() has {why}no chains to plot. Use bac.fit() or sample()."
        )
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    for kind in kinds:
        if kind not in _HEADINGS:
            raise ValueError(f"There is no kind {kind!r}. {choices(kind, _HEADINGS)}")
    name, emulator = canvas.with_own_ranges(fitted, output)
    runs = fitted.runs
    is_one = name or len(runs.outputs) == 1
    draws = fit.draws if is_one else of_covariances(fitted)
    if "output" in draws.dims:
        draws = draws.sel(output=name or runs.outputs[0]) if is_one else draws.drop_dims("output")
    levels = range(len(runs.levels)) if level is None else [runs.index(level)]
    blocks = [list(_panels(draws.isel(level=t))) for t in levels]
    if not any(blocks):
        raise ValueError("No parameter varies, so the sampler never moved.")
    columns = min(2 if canvas.is_narrow() else canvas.MOST_SHOWN, max(map(len, blocks)))
    if canvas.is_narrow():  # A page has two rows for each level.
        blocks = [_worst(block, 2 * columns) for block in blocks]
    times = [time for t in levels if (time := emulator.levels[t].chains.time) is not None]
    figures = {}
    for kind in kinds:
        # The other kinds need each walker's draws together, or they overstate the effective size.
        shown, heading = blocks, _HEADINGS[kind]
        if kind == "trace" and len(times) == len(blocks):
            shown = list(map(_in_time_order, blocks, times))
        elif kind == "trace":
            heading = _UNTIMED_TRACE
        heading += f"\n{name}" if name else ""
        figures[kind] = _figure(kind, shown, columns, heading, fitted.settings.target_ess)
    return figures


def _worst(block: list[Panel], count: int) -> list[Panel]:
    """The panels with the smallest effective sample size, in their order."""
    if len(block) <= count:
        return block
    sizes = bulk_ess(np.stack([values for _, values in block], axis=-1))
    return [block[k] for k in np.sort(np.argsort(sizes, kind="stable")[:count])]


def _in_time_order(block: list[Panel], time: Array) -> list[Panel]:
    order = np.argsort(time, axis=1, kind="stable")
    return [(title, np.take_along_axis(values, order, axis=1)) for title, values in block]


def _panels(draws: xr.Dataset) -> Iterator[Panel]:
    """A panel for each of one level's parameters that varies."""
    level = canvas.level_name(draws.level.item())
    for name, symbol in _SYMBOLS.items():
        if name not in draws:
            continue
        array = draws[name]
        terms = [f"[{term}]" for dim in array.dims[2:] for term in array[dim].values] or [""]
        table = array.values.reshape(*array.shape[:2], -1)
        for k in np.flatnonzero(is_varying(array)):
            values, text = table[..., k], symbol
            if name == "phi" or len(terms) > 1:
                text += terms[k]
            if name not in _SIGNED and (values > 0).all():
                values, text = np.log(values), f"log {text}"
            elif name not in (*_SIGNED, "nugget"):
                values, text = np.log1p(values), f"log(1 + {text})"
            # The zeros of draws that lack a parameter are ties, which a rank plot reads as a fault.
            untied = values - 1e-300 * np.random.default_rng(0).random(values.shape)
            yield f"{level}\n{text}", untied


def _figure(kind: str, blocks: list[list[Panel]], columns: int, heading: str, ess: float) -> Figure:
    starts = np.cumsum([0] + [columns * ceil(len(block) / columns) for block in blocks])
    rows = int(starts[-1]) // columns
    # Fixed margins, because a layout engine takes seconds over fifty panels.
    figure = canvas.figure((_WIDTH * max(columns, 2.4), _HEIGHT * rows + _HEADER), layout="none")
    width, height = figure.get_size_inches()
    margins = {"left": 0.6 / width, "right": 1 - 0.2 / width, "bottom": 0.3 / height}
    top = 1 - (_HEADER + 0.35) / height
    grid = figure.add_gridspec(rows, columns, top=top, wspace=0.3, hspace=0.7, **margins)
    places = [int(starts[t]) + k for t, block in enumerate(blocks) for k in range(len(block))]
    axes = [figure.add_subplot(grid[k]) for k in places]
    titles, values = zip(*(panel for block in blocks for panel in block), strict=True)
    if kind == "ess":
        _draw_ess(axes, np.stack(values, axis=-1), ess)
    for ax, place, title, draws in zip(axes, places, titles, values, strict=True):
        if kind != "ess":
            (_draw_trace if kind == "trace" else _draw_ranks)(ax, draws)
        # A given y spares matplotlib from measuring every tick to place the title.
        ax.set_title(title, fontsize=10, y=1, pad=3, **canvas.LITERAL)
        # All panels have the same x-axis, and ticks take most of the time.
        is_last = place + columns not in places
        ax.xaxis.set_major_locator(MaxNLocator(3) if is_last else NullLocator())
        ax.tick_params(labelsize=9, length=2)
        for axis in ax.xaxis, ax.yaxis:
            axis.set_label_coords(0, 0)  # or matplotlib measures them to place an empty label
    figure.suptitle(
        heading, y=1 - 0.1 / height, fontsize=9 if canvas.is_narrow() else 11, **canvas.LITERAL
    )
    return figure


def _draw_trace(ax: Axes, draws: Array) -> None:
    ax.plot(draws.T, linewidth=0.5, alpha=0.6)
    ax.margins(x=0)
    ax.yaxis.set_major_locator(MaxNLocator(3))
    ax.yaxis.set_major_formatter("{x:.6g}")  # an offset label would run into the title


def _draw_ranks(ax: Axes, draws: Array) -> None:
    """A histogram for each chain, one above another, of its draws' ranks among all."""
    ranks = draws.argsort(axis=None, kind="stable").argsort().reshape(draws.shape)
    edges, chains = np.linspace(0, draws.size, _RANK_BINS + 1), np.arange(len(draws))
    counts = np.array([np.histogram(each, edges)[0] for each in ranks])
    heights = counts / (1.1 * counts.max())
    outlines = [
        np.column_stack([edges.repeat(2), k + np.r_[0, own.repeat(2), 0]])
        for k, own in enumerate(heights)
    ]
    ax.add_collection(PolyCollection(outlines, facecolors=[f"C{k}" for k in chains]))
    ax.hlines(chains + heights.mean(), 0, draws.size, "black", "dashed", linewidth=0.8)
    ax.set(xlim=(0, draws.size), ylim=(0, len(draws)))
    ax.yaxis.set_major_locator(NullLocator())


def _draw_ess(axes: list[Axes], draws: Array, target: float) -> None:
    """Of ever longer beginnings of the chains, (chain, draw, panel)."""
    lengths = np.linspace(0, draws.shape[1], _ESS_STEPS + 1)[1:].astype(int)
    for name, estimate in ("bulk", bulk_ess), ("tail", tail_ess):
        sizes = np.transpose([estimate(draws[:, :length]) for length in lengths])
        for ax, own in zip(axes, sizes, strict=True):
            ax.plot(len(draws) * lengths, own, "o-", markersize=3, label=name)
    for ax in axes:
        ax.axhline(target, color="0.4", linestyle="dashed", linewidth=1)
        ax.yaxis.set_major_locator(MaxNLocator(2))
    axes[0].legend(loc="upper left", fontsize=9, handlelength=1, labelspacing=0.2, borderpad=0.3)
