"""What a study of meshes returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig.analysis.limits import richardson
from bayes_arcokrig.predictive.estimate import Estimate, plain


@dataclass(frozen=True)
class MeshStudy:
    """The results for N quantities, on n meshes that are coarsest first."""

    h: Array  # (n,)
    y: Array  # (N, n)
    rounding: Array  # (N, n): the step to which each result was rounded
    order: float | None  # as stated
    index: pd.Index  # of the quantities
    shape: tuple[int, ...]  # in which the user gets them
    notes: list[str]  # the warnings that it gave


class MeshLimit(Estimate):
    """The answer at mesh size zero, from `mesh_limit` or `Fit.limit`. It is an `Estimate`, with the
    order of convergence and the classical figures beside it.

    Examples
    --------
    >>> import bayes_arcokrig as bac
    >>> limit = bac.mesh_limit([0.4, 0.2, 0.1], [1.32, 1.08, 1.02])
    >>> round(limit.observed_order, 3), round(limit.richardson, 3), f"{limit.gci:.2%}"
    (2.0, 1.0, '2.45%')
    """

    def __init__(self, study: MeshStudy, limits: Array, orders: Array, too_coarse: Mask) -> None:
        """`limits` and `orders` are evenly spaced quantiles, (N, ·)."""
        limits, orders = (each.reshape(*study.shape, each.shape[-1]) for each in (limits, orders))
        super().__init__(np.median(limits, axis=-1), limits)
        self._study, self._too_coarse = study, too_coarse
        self._order = Estimate(np.median(orders, axis=-1), orders)

    @property
    def order(self) -> Estimate:
        """The order p of the error's leading term hᵖ, with its own interval."""
        return self._order

    @property
    def too_coarse(self) -> Any:
        """Whether the results still change about as much as before, or more. The interval then
        rests on the belief that they will settle, for which the meshes give no evidence."""
        flags = self._too_coarse.reshape(self._study.shape)
        return flags.copy() if flags.ndim else bool(flags)

    @property
    def observed_order(self) -> Any:
        """The classical order, from the three finest meshes. It is negative if the changes grow,
        and ±30 if no order fits them. With two meshes it is the stated one."""
        return self._shaped(self._observed)

    @property
    def richardson(self) -> Any:
        """Richardson's extrapolation, with the absolute `observed_order`, or with 1 if the changes
        grow and no order fits them."""
        return self._shaped(self._classical[0])

    @property
    def gci(self) -> Any:
        """The grid convergence index of the finest mesh, as a share of its result: ``inf`` if that
        is zero. Its factor of safety is 1.25, or 3 with two meshes."""
        width, size = self._classical[1], np.abs(self._study.y[:, -1])
        return self._shaped(np.divide(width, size, out=np.full(len(size), np.inf), where=size > 0))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each quantity, with all of those, and `gci_width` in the results' units."""
        columns = {"finest": self._study.y[:, -1], "limit": self.value}
        columns["lower"], columns["upper"] = self.interval(prob)
        columns["order"] = self.order.value
        columns["order_lower"], columns["order_upper"] = self.order.interval(prob)
        columns |= {name: getattr(self, name) for name in ("observed_order", "richardson", "gci")}
        columns |= {"gci_width": self._classical[1], "too_coarse": self._too_coarse}
        return pd.DataFrame({k: np.ravel(v) for k, v in columns.items()}, self._study.index)

    def __repr__(self) -> str:
        limits, orders = self.in_words().ravel(), self.order.in_words().ravel()
        if self._study.shape:
            flags = np.where(self._too_coarse, ", but the meshes are too coarse to tell", "")
            with pd.option_context("display.max_colwidth", None):
                lines = pd.Series(limits + flags.astype(object), self._study.index)
                return lines.to_string(max_rows=20)
        return (
            f"The limit is {limits[0]}, and the order is {orders[0]}.\nThe finest mesh gives "
            f"{self._study.y[0, -1]:.7g}, with a grid convergence index of {100 * self.gci:.2g}%."
            + "\nThe meshes are too coarse to tell."
            * self.too_coarse
        )

    @property
    def _observed(self) -> Array:
        study = self._study
        if len(study.h) > 2:
            return richardson.observed_order(study.h, study.y)
        return np.full(len(study.y), study.order)

    @property
    def _classical(self) -> tuple[Array, Array]:
        return richardson.extrapolated(self._study.h, self._study.y, self._observed)

    def _shaped(self, values: Array) -> Any:
        return plain(values.reshape(self._study.shape))


def study_of(result: MeshLimit) -> MeshStudy:
    """The way in for the package's own plots and reports."""
    if not isinstance(result, MeshLimit):
        raise TypeError(f"result must come from mesh_limit(), not be a {type(result).__name__}.")
    return result._study
