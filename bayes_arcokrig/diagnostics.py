"""The one module that imports ArviZ, and hides the differences between 0.23 and 1.x."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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
