"""The one module that imports ArviZ, and hides the differences between 0.23 and 1.x."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from inspect import signature
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import ignoring

SAMPLE_DIMS = ("chain", "draw")


def arviz() -> ModuleType:
    """ArviZ, imported on first use because that takes seconds."""
    with ignoring(r"\s*ArviZ is undergoing"):
        try:
            import arviz
        except (OSError, RuntimeError):  # 0.23 must find a home folder, and write a file under it
            with _temporary_home():
                import arviz
    return arviz


@contextmanager
def _temporary_home() -> Iterator[None]:
    names = "HOME", "XDG_CACHE_HOME"
    usual = {name: os.environ[name] for name in names if name in os.environ}
    with TemporaryDirectory() as folder:
        os.environ.update(dict.fromkeys(names, folder))
        try:
            yield
        finally:
            for name in names:
                del os.environ[name]
            os.environ.update(usual)


def is_legacy() -> bool:
    return arviz().__version__.startswith("0.")


def numbered(data: xr.Dataset) -> xr.Dataset:
    """With coordinates that count any chains and draws from zero."""
    return data.assign_coords({d: np.arange(data.sizes[d]) for d in SAMPLE_DIMS if d in data.dims})


def to_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups, with their chains and draws numbered, in the installed ArviZ's container."""
    groups = {name: numbered(group) for name, group in groups.items()}
    return arviz().InferenceData(**groups) if is_legacy() else xr.DataTree.from_dict(groups)


def varying(draws: xr.Dataset, log: bool = False) -> xr.Dataset:
    """The numbers that were sampled. Diagnostics of a constant are NaN, and its plots fail.

    A variable that loses some entries gets one flat dimension, labelled by those that remain.
    """
    result = {}
    for name, values in draws.drop_vars("kernel").items():
        keep = is_varying(values)
        if log and name in ("phi", "sigma2"):
            name, values = f"log_{name}", xr.apply_ufunc(np.log, values.where(keep, 1.0))
        if keep.all():
            result[name] = values
        elif keep.any():
            flat = values.stack(entry=keep.dims).isel(entry=keep.values.ravel())
            shown = [k for k, dim in enumerate(keep.dims) if dim == "level" or keep.sizes[dim] > 1]
            labels = [", ".join(str(entry[k]) for k in shown) for entry in flat.indexes["entry"]]
            dims = (*SAMPLE_DIMS, f"{name}_of")
            result[name] = xr.DataArray(flat.values, dims=dims, coords={dims[2]: labels})
    return xr.Dataset(result, {"chain": draws.chain, "draw": draws.draw})


def is_varying(values: xr.DataArray) -> xr.DataArray:
    """Which entries of a variable are worth a diagnostic. With one draw, those that it has."""
    # A nugget that only a few draws have is constant for a tail quantile or a density.
    present = ((values != 0) & np.isfinite(values)).mean(SAMPLE_DIMS) > 0.1
    moves = (values != values.isel(chain=0, draw=0, drop=True)).any(SAMPLE_DIMS)
    return present & (moves | (values.sizes["draw"] == 1))


def pareto_smooth(log_weights: Array, efficiency: float) -> tuple[Array, float]:
    """Smoothed importance weights that sum to one, and the Pareto k of their tail.

    `efficiency` is the draws' effective sample size over their number. A tail that cannot be
    fitted has k = ∞.
    """
    with np.errstate(all="ignore"):
        if is_legacy():
            smooth, k = arviz().psislw(log_weights, efficiency)
        else:
            from arviz_stats.base import array_stats

            try:  # it takes log likelihoods, and negates them
                smooth, k = array_stats.psislw(-log_weights, efficiency)
            except ValueError:  # the tail is one repeated value
                smooth, k = log_weights, np.inf
    if np.isnan(smooth).any() or np.isnan(k):
        smooth, k = log_weights, np.inf
    weights = np.exp(smooth - smooth.max())
    return weights / weights.sum(), float(k)


def draw_chains(kind: str, draws: Array, axes: Sequence[Any], target_ess: float) -> None:
    """ArviZ's "trace", "rank" or "ess" plot of (chain, draw, panel), on matplotlib axes.

    ArviZ sees the panels by number, so it never interprets a name of the user's.
    """
    coords = dict(zip((*SAMPLE_DIMS, "panel"), map(np.arange, draws.shape), strict=True))
    data = xr.Dataset({"value": (tuple(coords), draws)}, coords)
    panels = np.array(axes)
    # ArviZ's own use of matplotlib and xarray, which the user can do nothing about.
    with ignoring("Passing a dict or None as alias_mapping", "Dataset.to_array is deprecated"):
        if is_legacy():
            # It drops the panels past a limit, in which a trace counts twice. The limit is a
            # setting of the whole process, so we stay under it instead of lifting it.
            limit = arviz().rcParams["plot.max_subplots"]
            step = len(panels) if limit is None else max(limit // 2, 1)
            with _without_numba():
                for start in range(0, len(panels), step):
                    some = slice(start, start + step)
                    _draw_legacy(kind, data.isel(panel=some), panels[some], target_ess)
        else:
            _draw(kind, data, panels, target_ess)
    if kind == "ess":
        axes[0].legend(fontsize=9, handlelength=1, labelspacing=0.2, borderpad=0.3)


@contextmanager
def _without_numba() -> Iterator[None]:
    """ArviZ 0.23 would compile in each process, for longer than the whole plot takes."""
    switch = arviz().Numba
    usual, switch.numba_flag = switch.numba_flag, False
    try:
        yield
    finally:
        switch.numba_flag = usual


def _draw_legacy(kind: str, data: xr.Dataset, axes: Array, target_ess: float) -> None:
    from matplotlib.figure import Figure

    az, common = arviz(), {"backend": "matplotlib", "show": False}
    posterior = az.InferenceData(posterior=data)
    if kind == "trace":
        # It insists on a density beside each trace, which goes to a figure that nobody sees.
        pairs = np.column_stack([axes, axes])
        pairs[:, 0] = Figure().subplots()
        style = {"linewidth": 0.5, "alpha": 0.6}
        with np.errstate(divide="ignore"):  # in that density's bandwidth, for evenly spread draws
            az.plot_trace(posterior, compact=False, axes=pairs, trace_kwargs=style, **common)
    elif kind == "rank":
        az.plot_rank(posterior, ax=axes, bins=16, **common)
    else:
        style = {"markersize": 3}
        options = {"n_points": 8, "min_ess": target_ess, "extra_kwargs": style, **style}
        az.plot_ess(posterior, kind="evolution", ax=axes, **options, **common)
        for ax in axes:
            ax.get_legend().remove()


def _draw(kind: str, data: xr.Dataset, axes: Array, target_ess: float) -> None:
    az, tree = arviz(), xr.DataTree.from_dict({"posterior": data})
    canvas = {"figure": np.array(axes[0].figure, dtype=object), "plot": ("panel", axes)}
    viz = xr.DataTree(xr.Dataset(canvas, {"panel": data.panel}))
    aes = {} if kind == "ess" else {"color": ["chain"]}
    panels = az.PlotCollection(data, viz, aes=aes, backend="matplotlib")
    visuals: dict[str, Any] = {"title": False, "xlabel": False}
    common = {"plot_collection": panels, "backend": "matplotlib"}
    if kind == "trace":
        visuals["trace"] = {"width": 0.5, "alpha": 0.6}
        az.plot_trace(tree, visuals=visuals, **common)
    elif kind == "rank":
        # Later releases default to a test that takes the draws for independent, and so cries wolf.
        method = {"method": "envelope"} if "method" in signature(az.plot_rank).parameters else {}
        az.plot_rank(tree, visuals=visuals, **method, **common)
    else:
        visuals |= {
            "ess_bulk": {"size": 9, "label": "bulk"},
            "ess_tail": {"size": 9, "label": "tail"},
        }
        az.plot_ess_evolution(tree, n_points=8, min_ess=target_ess, visuals=visuals, **common)
