"""The top level as a scikit-learn regressor. It needs the `sklearn` extra."""

import inspect
from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

from bayes_arcokrig.model import Cokriging, fit
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.runs.categories import label_columns
from bayes_arcokrig.runs.labels import as_pandas, column_names

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "CokrigingRegressor needs scikit-learn 1.6 or later. Install this package with its sklearn "
        'extra, as in pip install ".[sklearn]".'
    ) from error

# A seed of its own makes a clone give the same fit, which searches and validation rely on.
_DEFAULTS = {
    name: parameter.default
    for call in (Cokriging, Cokriging.sample)
    for name, parameter in inspect.signature(call).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
} | {"seed": 0}


class CokrigingRegressor(RegressorMixin, BaseEstimator):
    """A regressor of the expensive runs, which the cheap ones help.

    Parameters
    ----------
    cheap
        The levels below, cheapest first, as `Cokriging` takes them. Their inputs must be on the
        scale of the `X` that reaches `fit`. Cross-validation does not split them.
    **options
        Those of `bayes_arcokrig.fit`, except that `seed` is 0 by default.

    Attributes
    ----------
    fit_
        The `Fit`, for intervals, gradients and diagnostics.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.linspace(0, 1, 13)[:, None]
    >>> cheap, expensive = np.sin(8 * x[:, 0]), 2 * np.sin(8 * x[:, 0]) + x[:, 0] ** 2
    >>> regressor = CokrigingRegressor([(x, cheap)]).fit(x[::2], expensive[::2])
    >>> mean, std = regressor.predict([[0.45]], return_std=True)
    >>> mean.round(2)
    array([-0.68])
    """

    def __init__(self, cheap: Any = None, **options: Any) -> None:
        # Not as attributes, since one called `transform` would make this pass for a transformer.
        self.cheap, self._options = cheap, options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """`cheap` and every option."""
        return {"cheap": self.cheap} | _DEFAULTS | self._options

    def set_params(self, **params: Any) -> Self:
        """Change `cheap` or some options. As in the constructor, only `fit` checks them."""
        self.cheap = params.pop("cheap", self.cheap)
        self._options = self._options | params
        return self

    def fit(self, X: Any, y: Any) -> Self:
        """Fit all levels, with `X` and `y` as the top one."""
        options = _DEFAULTS | self._options
        X, y = _as_frame(X, "X"), _as_frame(y, "y")
        self._has_labels = options["categorical"] is not None or (
            isinstance(X, pd.DataFrame) and bool(label_columns([X], list(X.columns), None))
        )
        of_x = {"dtype": self._dtype, "ensure_min_samples": 2}
        of_y: dict[str, Any] = {"ensure_2d": False}
        if options["failed"] == "skip":
            of_y |= {"ensure_all_finite": False, "dtype": object}
        rows, values = validate_data(self, X, y, validate_separately=(of_x, of_y))
        # Frames keep their names, and pair their rows by position, as scikit-learn has it.
        top = [
            given.reset_index(drop=True) if isinstance(given, pd.DataFrame) else checked
            for given, checked in [(X, rows), (y, values)]
        ]
        cheap = self.cheap.values() if isinstance(self.cheap, Mapping) else self.cheap or ()
        self.fit_ = fit([*cheap, top], **options)
        outputs, names = fitted_of(self.fit_).runs.outputs, column_names(top[1]) or ()
        self._order = [*map(outputs.index, names)] if len(names) > 1 else slice(None)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, and with `return_std` its standard deviation too."""
        check_is_fitted(self)
        prediction = self.fit_.predict(self._in_order(X))
        if return_std:
            return prediction.mean[..., self._order], prediction.std[..., self._order]
        return prediction.mean[..., self._order]

    def _in_order(self, X: Any) -> Any:
        """The fit's columns are in the order of the cheapest level's, so names must come along."""
        rows = validate_data(self, _as_frame(X, "X"), reset=False, dtype=self._dtype)
        names = getattr(self, "feature_names_in_", None)
        return rows if names is None else pd.DataFrame(rows, columns=names)

    @property
    def _dtype(self) -> Any:
        return object if self._has_labels else "numeric"

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        given = [f"{name}={value!r}" for name, value in self._options.items()]
        levels = [] if self.cheap is None else [f"<{len(self.cheap)} cheap level(s)>"]
        return f"CokrigingRegressor({', '.join(levels + given)})"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _as_frame(values: Any, place: str) -> Any:
    """Any library's data frame as pandas'. All else is left for scikit-learn to judge."""
    return as_pandas(values, place) if hasattr(values, "columns") else values
