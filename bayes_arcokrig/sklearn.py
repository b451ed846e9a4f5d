"""The top level as a scikit-learn regressor. It needs the `sklearn` extra."""

import inspect
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, Self

import pandas as pd

from bayes_arcokrig.errors import warn
from bayes_arcokrig.fitting.transformed import signs_of_a_transform
from bayes_arcokrig.io.option_values import BY_OUTPUT
from bayes_arcokrig.model import Cokriging, fit
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.runs.arrays import as_columns
from bayes_arcokrig.runs.categories import label_columns
from bayes_arcokrig.runs.labels import as_list, as_pandas, column_names, position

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
        scale of the `X` that reaches `fit`: the steps of a pipeline never see them, and
        cross-validation does not split them.
    **options
        Those of `bayes_arcokrig.fit`, except that `seed` is 0 by default. Positions count the
        columns of `X` and `y`. Each option is an attribute, but `transform` can only be set so:
        scikit-learn would take a regressor that has one for a transformer. Clones share an
        `executor`, and pickles leave it out.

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
        self.cheap, self._options = cheap, options

    def __getattr__(self, name: str) -> Any:
        if name not in _DEFAULTS or name == "transform":
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self.get_params()[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _DEFAULTS:
            self._options = self._options | {name: value}
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """An executor cannot be copied, and no result depends on it."""
        options = {name: value for name, value in self._options.items() if name != "executor"}
        return super().__getstate__() | {"_options": options}

    def __sklearn_clone__(self) -> Self:
        other = BaseEstimator.__sklearn_clone__(copy(self))
        return other if self.executor is None else other.set_params(executor=self.executor)

    def __sklearn_is_fitted__(self) -> bool:
        return "fit_" in vars(self)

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
        self.__dict__.pop("fit_", None)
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
        inputs, outputs = map(column_names, top)
        options |= {name: _by_name(options[name], inputs) for name in ("categorical", "log_inputs")}
        for name in BY_OUTPUT:
            if isinstance(given := options[name], Mapping):
                options[name] = dict(zip(_by_name([*given], outputs), given.values(), strict=True))
        self.fit_ = fit(_with_top(self.cheap, top), **options)
        fitted = fitted_of(self.fit_)
        self._order: Any = slice(None) if values.ndim > 1 else 0
        if outputs and len(outputs) > 1:
            self._order = [*map(fitted.runs.whole.outputs.index, outputs)]
        if sign := signs_of_a_transform(fitted, has_names=inputs is not None):
            warn(
                f"X may not be on the scale of the cheap runs' inputs, which wastes those: {sign}. "
                "A scaler or a ColumnTransformer in front never sees the cheap runs. Leave it out, "
                "as this model needs no scaling, or give the cheap inputs the same transform."
            )
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean, and with `return_std` its standard deviation too."""
        check_is_fitted(self)
        rows = validate_data(self, _as_frame(X, "X"), reset=False, dtype=self._dtype)
        # The fit's columns are in the order of the cheapest level's, so names must come along.
        names = getattr(self, "feature_names_in_", None)
        prediction = self.fit_.predict(rows if names is None else pd.DataFrame(rows, columns=names))
        mean = as_columns(prediction.mean)[:, self._order]
        return (mean, as_columns(prediction.std)[:, self._order]) if return_std else mean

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


def _by_name(keys: Any, names: Sequence[str] | None) -> Any:
    """Positions among a frame's columns as names, since the fit orders columns as `cheap` does."""
    if names is None or isinstance(keys, str | bool | None):
        return keys
    return [
        key if isinstance(key, bool) or (i := position(key, names)) is None else names[i]
        for key in as_list(keys)
    ]


def _with_top(cheap: Any, top: Any) -> Any:
    if not isinstance(cheap, Mapping):
        return [*(cheap or ()), top]
    levels, name = {str(name): level for name, level in cheap.items()}, "top"
    while name in levels:
        name += "_"
    return levels | {name: top}
