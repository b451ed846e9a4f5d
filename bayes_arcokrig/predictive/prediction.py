"""What `predict` returns."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.picks import midpoints
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.predictive.bands import bands
from bayes_arcokrig.predictive.conditional import Conditional, variance
from bayes_arcokrig.predictive.estimate import Estimate, interval_ends
from bayes_arcokrig.predictive.quantiles import probabilities, quantiles
from bayes_arcokrig.runs.arrays import as_columns
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.labels import check_row_labels, row_labels
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.outside import overshoots

# exp(t) has no moments, so for an output on a curved scale the paths stop at these quantiles.
# Plots of a distribution reach as far.
TAILS = (0.001, 0.999)
_NODES = 200  # of an integral over the quantiles, which they give to about four digits


@dataclass(frozen=True)
class GroupPrediction:
    """The predictions of some outputs, on their scales."""

    runs: Runs  # of those outputs
    chunks: Callable[[bool], Iterable[list[Conditional]]]  # of points, with or without their spread
    slopes: "SlopeFunctions | None" = None
    # What moves the centre of a noisy run's distribution to its mean in the user's units, (p, m).
    smearing: Callable[[], Array] | None = None

    def centres(self) -> Array:
        """The values on the scales that map to the means, (p, m)."""
        means = np.hstack([conditionals[-1].mean for conditionals in self.chunks(False)])
        return means + self.smearing() if self.smearing else means


class SlopeFunctions(NamedTuple):
    """Each gives (m, p, d)."""

    of_mean: Callable[[], Array]
    sd: Callable[[], Array]  # of those
    of_variance: Callable[[], Array]  # in the user's units


class Prediction:
    """The predictive distribution at m points, averaged over the posterior.

    Arrays are `(m,)`, or `(m, p)` when `y` was two-dimensional. Each is computed when it is first
    asked for, so the mean alone does not pay for the rest.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> prediction = bac.fit([(x, np.sin(6 * x))], seed=0).predict([0.3, 0.7])
    >>> prediction.mean.round(2)
    array([ 0.97, -0.87])
    >>> lower, upper = prediction.interval(0.95)
    """

    def __init__(
        self,
        runs: Runs,
        x: Array,
        sources: Sequence[GroupPrediction],
        t: int,
        index: Any,
        void: Mask | None = None,
        shown: Index | None = None,
        directions: Callable[[int], list[Array]] | None = None,
    ) -> None:
        self._directions = directions  # each source's unit residuals at a level, where known
        self._shown = range(x.shape[1]) if shown is None else shown  # the inputs that the user set
        self._void = void  # the values that are too noisy to be judged by, (m, p)
        self._runs, self._x, self._sources, self._level, self._index = runs, x, sources, t, index
        self._known: dict[Hashable, Array] = {}  # such as "mean", "var" and quantiles, each (m, p)
        self._moves: Array | float = 0.0  # the whole turns that are added to any angles, (m, p)

    @property
    def mean(self) -> Array:
        """The mean; the centre, where too few runs leave it undefined.

        For an output on a scale of its own, or with limits, it is the mean on that scale, mapped
        back. For a deterministic code that is close to the median. For noisy runs it is their mean.
        """
        return self._get(["mean"])[0]

    @property
    def var(self) -> Array:
        """The variance; ``inf`` where too few runs leave it undefined.

        For an output on a scale of its own, or with limits, it is that of `simulate`'s paths, which
        stop at the 0.1% and 99.9% quantiles, and it is always finite.
        """
        return self._get(["var"])[0]

    @property
    def std(self) -> Array:
        """The standard deviation. The distribution is not Gaussian: for bounds, use `interval`."""
        return np.sqrt(self.var)

    @property
    def gradient(self) -> Array:
        """The derivatives of `mean` in the user's units: `(m, d)`, or `(m, p, d)`.

        They are zero along an input of labels. Where a rough kernel, such as the exponential, gives
        the mean a corner, they are the average of the slopes on its two sides. A trend or scale of
        your own is differentiated by central differences.
        """
        return self._by_input("of_mean")

    @property
    def gradient_std(self) -> Array:
        """The uncertainty of `gradient` as the slope of the smooth response, in the same shape.

        It leaves out noise, and roughness such as rounding, which have no slope. A kernel whose
        paths have none either gets that of a difference over a thirtieth of the runs' spacing.
        """
        return self._by_input("sd")

    @property
    def var_gradient(self) -> Array:
        """The derivatives of `var`, shaped like `gradient`. They are by central differences."""
        return self._by_input("of_variance")

    @property
    def extrapolates(self) -> Mask:
        """Whether each point lies beyond the runs, `(m,)`.

        It does if some input is outside its range over this level's runs and those below.
        """
        return overshoots(self._runs, self._level, self._x).sum(axis=1) > 0

    @property
    def along(self) -> Array:
        """The outputs' positions: `(p,)` for a curve, and `(p, k)` for a field."""
        return (
            self._runs.curve.grids[-1] if self._runs.curve else self._runs.axis.positions
        ).copy()

    @property
    def end(self) -> Estimate:
        """Where each point's curve stops. If the runs stop at different places, all other results
        are NaN beyond its `value`."""
        if not self._runs.curve or self._runs.curve.is_field:
            raise AttributeError("Only a curve has an end. Give each run as (positions, values).")
        last = np.full(len(self._x), self.along.max())
        return Estimate(last, last[:, None])

    def cdf(self, y: Any) -> Array:
        """The probability of a value of at most `y`, which broadcasts against `mean`.

        It undoes `quantile`. A probability within about 1e-4 of 0 or 1 is rough.
        """
        shape = (len(self._x), len(self._runs.outputs))
        values = read_values(y, shape if self._runs.vector else shape[:1], self._index)
        flat = (values.reshape(-1, *shape) if values.size else np.empty((1, *shape))).mT
        flat = flat - np.transpose(self._moves)
        result = np.empty(flat.shape)
        with one_thread():
            for source in self._sources if values.size else ():
                own, end = self._runs.places_of(source.runs), 0
                pairs = zip(source.runs.scales, flat[:, own].swapaxes(0, 1), strict=True)
                z = np.stack([scale.split_at(v, closed=True) for scale, v in pairs], axis=1)
                for conditionals in source.chunks(True):
                    points = slice(end, end := end + conditionals[-1].mean.shape[1])
                    result[:, own, points] = probabilities(conditionals, z[..., points])
        return result.mT.reshape(values.shape)

    def quantile(self, q: Any) -> Array:
        """The quantile at probability `q`. A sequence of them adds a leading axis."""
        levels = np.asarray(q, dtype=float)
        if not (levels.size and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(f"q must lie strictly between 0 and 1, as in 0.975, but is {q!r}.")
        values = self._get(levels.ravel().tolist())
        return values.reshape(levels.shape + values.shape[1:])

    def _each_quantile(self, q: Array) -> Iterator[Array]:
        """`quantile`, one at a time, for a caller that cannot hold them all."""
        return iter(self.quantile(q))

    def interval(self, prob: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of the equal-tail interval that holds probability `prob`."""
        lower, upper = self.quantile(interval_ends(prob))
        return lower, upper

    def band(self, prob: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper edges that hold all of a point's outputs at once, such as a whole
        curve, with probability `prob`. It is `interval`, widened as far as the outputs differ."""
        ends, sources = interval_ends(prob), self._sources
        if len(self._runs.outputs) == 1 or not len(self._x):
            return self.interval(prob)
        if (key := ("band", prob)) not in self._known:
            with one_thread():
                chunks = [each.chunks(True) for each in sources]
                found = bands(chunks, self._directions_by_level(), len(self._x), ends)
            edges = [each.runs.in_user_units(v) for each, v in zip(sources, found, strict=True)]
            self._known[key] = self._gathered(edges).mT
        lower, upper = self._known[key] + self._moves
        return lower, upper

    def _directions_by_level(self) -> list[list[Array]]:
        """Where they are not known, outputs count as independent, which errs on the safe side."""
        if self._directions:
            return [self._directions(t) for t in range(self._level + 1)]
        return [[np.eye(len(self._runs.outputs))]]

    def to_frame(self, prob: float = 0.95) -> pd.DataFrame:
        """One row per point: the inputs, then `mean`, `std`, `lower` and `upper`.

        With several outputs there are four columns for each, such as `flow_mean`.
        """
        lower, upper = self.interval(prob)
        stats = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        if self._runs.vector:
            outputs = enumerate(self._runs.outputs)
            stats = {f"{y}_{stat}": v[:, j] for j, y in outputs for stat, v in stats.items()}
        names = [f"{name} (input)" if name in stats else name for name in self._runs.inputs.names]
        columns = self._runs.inputs.columns(self._runs.inputs.filled(self._x, np.nan))
        return pd.DataFrame({names[i]: columns[i] for i in self._shown} | stats, index=self._index)

    def __repr__(self) -> str:
        return f"<Prediction of {', '.join(self._runs.outputs[:5])} at {len(self._x)} points>"

    def _gathered(self, by_source: Sequence[Array]) -> Array:
        """Values (·, p, ·) of all outputs."""
        return self._runs.gathered([each.runs for each in self._sources], by_source, axis=1)

    def _by_input(self, kind: str) -> Array:
        if kind not in self._known:
            with one_thread():
                self._known[kind] = self._gathered([_slopes(each, kind) for each in self._sources])
        slopes = self._known[kind].copy()
        return slopes if self._runs.vector else slopes[:, 0]

    def _get(self, keys: Sequence[str | float]) -> Array:
        if missing := [key for key in keys if key not in self._known]:
            self._compute(missing)
        values = np.array([self._known[key] + (0 if key == "var" else self._moves) for key in keys])
        return values if self._runs.vector else values[..., 0]

    def _compute(self, keys: list[Any]) -> None:
        q, spread = [key for key in keys if not isinstance(key, str)], keys != ["mean"]
        # On another scale the variance costs as much as quantiles do, so it must be asked for.
        is_cheap = all(scale.is_identity for each in self._sources for scale in each.runs.scales)
        with_variance = spread if is_cheap else "var" in keys
        keys = ["mean", "var", *q] if with_variance else ["mean", *q]
        table = np.empty((len(keys), len(self._runs.outputs), 0))
        if len(self._x):
            with one_thread():
                groups = [
                    np.dstack([_summary(v, q, with_variance, s.runs) for v in s.chunks(spread)])
                    for s in self._sources
                ]
                for own, source in zip(groups, self._sources, strict=True):
                    if source.smearing:
                        own[0] = source.runs.in_user_units(source.centres())
            table = self._gathered(groups)
        self._known |= dict(zip(keys, table.mT, strict=True))


def _summary(
    conditionals: list[Conditional], q: list[float], with_variance: bool, runs: Runs
) -> Array:
    """The mean, the variance if wanted, and some quantiles, in the user's units: (·, p, m)."""
    mean, (nodes, weights) = runs.in_user_units(conditionals[-1].mean), quantile_nodes()
    if not (q or with_variance):
        return mean[None]
    is_mapped = np.array([not scale.is_identity for scale in runs.scales])
    wanted = np.r_[q, nodes.clip(*TAILS) if with_variance and is_mapped.any() else []]
    values = np.empty((0, *mean.shape))
    if len(wanted):
        values = runs.in_user_units(quantiles(conditionals, wanted))
    if not with_variance:
        return np.array([mean, *values])
    var = variance(conditionals)
    if is_mapped.any():
        offsets = (values[len(q) :] - mean)[:, is_mapped]
        offsets -= np.tensordot(weights, offsets, 1)
        var[is_mapped] = np.tensordot(weights, offsets**2, 1)
    return np.array([mean, var, *values[: len(q)]])


def read_values(y: Any, shape: tuple[int, ...], index: Any) -> Array:
    """Broadcast against that shape."""
    check_row_labels(index, row_labels(y) if np.shape(y) == shape else None, "The values of y")
    try:
        values = np.asarray(y, dtype=float)
        values = np.broadcast_to(values, np.broadcast_shapes(values.shape, shape))
    except (TypeError, ValueError):
        values = None
    if values is None or values.shape[-len(shape) :] != shape or np.isnan(values).any():
        raise ValueError(
            f"y must be a number, or an array of numbers that broadcasts to the shape {shape} of "
            f"the mean or has more axes before those, but is {y!r:.80}."
        )
    return values


def _slopes(source: GroupPrediction, kind: str) -> Array:
    """One of its `SlopeFunctions`, in the user's units."""
    if source.slopes is None:
        raise ValueError(
            "The predictions of left-out runs and of a calibration have no gradient. Use "
            "fit.predict(x).gradient."
        )
    slopes, scales = getattr(source.slopes, kind)(), source.runs.scales
    if kind != "of_variance" and len(slopes) and not all(scale.is_identity for scale in scales):
        means = source.centres()
        for j, (scale, z) in enumerate(zip(scales, means, strict=True)):
            # Where a limit holds the mean, the response itself may still have a slope.
            is_flat = scale.is_held(z) & (kind == "of_mean")
            slopes[:, j] *= np.where(is_flat, 0, scale.slope(z))[:, None]
    return slopes


@cache
def quantile_nodes(count: int = _NODES) -> tuple[Array, Array]:
    """Probabilities and weights for an integral over the quantiles. They crowd toward the tails."""
    angle = midpoints(count, np.pi)
    return np.sin(angle / 2) ** 2, np.sin(angle) / np.sin(angle).sum()


def runs_of(prediction: Prediction) -> Runs:
    """The runs behind a prediction, for the package's own use."""
    return prediction._runs


def field_of(prediction: Prediction, row: int, prob: float) -> tuple[Curve, dict[str, Array]]:
    """The mesh, and one point's `mean`, `lower` and `upper` at its nodes."""
    mesh = prediction._runs.curve if isinstance(prediction, Prediction) else None
    if not (mesh and mesh.is_field):
        raise ValueError(
            "This needs the prediction of a field, from a fit that has its nodes' coordinates as "
            "along, or (coordinates, values) for each run."
        )
    if not (isinstance(row, Integral) and -(count := len(prediction._x)) <= row < count):
        raise ValueError(f"The prediction has {len(prediction._x)} point(s), and no row {row!r}.")
    found = zip(
        ("mean", "lower", "upper"), (prediction.mean, *prediction.interval(prob)), strict=True
    )
    return mesh, {name: values[row] for name, values in found}


def wrapped(prediction: Prediction) -> Prediction:
    """With each angle's distribution moved by whole turns, so that its mean is in the range that
    the runs were given in."""
    if not prediction._runs.angles:
        return prediction
    result = copy(prediction)
    result._moves = _turns(prediction._runs, None, as_columns(prediction.mean))
    return result


def beside(prediction: Prediction, y: Array) -> Array:
    """Values (m, p), with each angle on the turn that is nearest to its prediction."""
    runs = prediction._runs
    return y + _turns(runs, as_columns(prediction.mean), y) if runs.angles else y


def _turns(runs: Runs, target: Array | None, y: Array) -> Array:
    """What brings the angles among values (m, p) nearest to a target, or else into their range."""
    moves = np.zeros_like(y)
    for j, circle in enumerate(map(runs.angles.get, runs.outputs)):
        if circle:
            own = circle.cut + circle.period / 2 if target is None else target[:, j]
            moves[:, j] = circle.moves_toward(own, y[:, j])
    return moves


def true_values(prediction: Prediction, y: Any) -> Array:
    """`y` as (m, p), checked against its prediction. Failed and void runs are NaN."""
    if not isinstance(prediction, Prediction):
        raise TypeError(
            "prediction must come from fit.predict() or fit.loo(), but is a "
            f"{type(prediction).__name__}."
        )
    x, void = prediction._x, prediction._void
    if not len(x):
        raise DataError("The prediction has no points to judge. Predict at one or more.")
    check_row_labels(prediction._index, row_labels(y), "The true values")
    truth = prediction._runs.read_outputs(y, len(x), drop_failed=True)
    if np.isnan(truth).all():
        raise DataError("Every run of y failed, so there is nothing to judge. Give finished runs.")
    return beside(prediction, truth if void is None else np.where(void, np.nan, truth))


def each_quantile(prediction: Prediction, q: Array) -> Iterator[Array]:
    return prediction._each_quantile(q)
