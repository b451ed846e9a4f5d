"""The one module that imports ArviZ, and hides the differences between 0.23 and 1.x."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from bayes_arcokrig._types import Array


def arviz() -> ModuleType:
    """ArviZ, imported on first use because that takes seconds."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def is_legacy() -> bool:
    return arviz().__version__.startswith("0.")


def to_arviz(draws: xr.Dataset, log: bool = False) -> Any:
    """The draws in the container that the installed ArviZ plots."""
    posterior = varying(draws, log)
    if is_legacy():
        return arviz().InferenceData(posterior=posterior)
    return xr.DataTree.from_dict({"posterior": posterior})


def varying(draws: xr.Dataset, log: bool = False) -> xr.Dataset:
    """The numbers that were sampled. Diagnostics of a constant are NaN, and its plots fail.

    A variable that loses some entries gets one flat dimension, labelled by those that remain.
    """
    result = {}
    single = draws.sizes["draw"] == 1
    for name, values in draws.drop_vars("kernel").items():
        # A nugget that only a few draws have is constant for a tail quantile or a density.
        keep = ((values != 0) & np.isfinite(values)).mean(["chain", "draw"]) > 0.1
        keep &= single | (values != values.isel(chain=0, draw=0, drop=True)).any(["chain", "draw"])
        if log and name in ("phi", "sigma2"):
            name, values = f"log_{name}", xr.apply_ufunc(np.log, values.where(keep, 1.0))
        if keep.all():
            result[name] = values
        elif keep.any():
            flat = values.stack(entry=keep.dims).isel(entry=keep.values.ravel())
            shown = [k for k, dim in enumerate(keep.dims) if dim == "level" or keep.sizes[dim] > 1]
            labels = [", ".join(str(entry[k]) for k in shown) for entry in flat.indexes["entry"]]
            dims = ("chain", "draw", f"{name}_of")
            result[name] = xr.DataArray(flat.values, dims=dims, coords={dims[2]: labels})
    return xr.Dataset(result, {"chain": draws.chain, "draw": draws.draw})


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
