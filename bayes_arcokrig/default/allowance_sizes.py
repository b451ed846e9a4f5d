"""How large a level's allowance is, judged by what its runs do show.

The constants were set on the generated families of benchmarks/hard.py.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.polynomial import polyfromroots
from scipy.special import expit, logit, softmax

from bayes_arcokrig._support.arrays import Array, Index, Mask, rms
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.posterior.sites import STEP
from bayes_arcokrig.predictive.allowance import (
    Allowance,
    AllowanceTerm,
    BetweenValues,
    BeyondRuns,
    OffPattern,
)
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.fitted_level import FittedLevel, LowerLevels
from bayes_arcokrig.predictive.mixture import GPMixture
from bayes_arcokrig.runs.gaps import DesignGaps
from bayes_arcokrig.runs.patterns import Monomial, Pattern, monomials_at

_LINES = 8  # the level is followed along an input on lines through this number of runs
_LINES_AT_EDGE = 3  # toward an edge, through the runs that are nearest to it

_DECAY = 0.24  # each Chebyshev term is about this share of the one before
_DECAY_SD = 0.6  # in its logit
# The first is about as large as a typical input's effect, with this sd in its logarithm.
_FIRST_SD = 1.2
# An input that seems to do little may peak between its values, so it is taken to have at least this
# share of a typical effect.
_HIDDEN = 0.6
# The curvature that two-valued inputs share, over that of each alone. The interval then holds a
# bowl whose bottom is a tenth of each range from the middle, or further.
_BOWL = 1.5


class _Extrapolation(NamedTuple):
    """A term for points beyond the runs. Distances are in spans of the runs, past their edge."""

    start: float
    onset: float  # it gathers speed over this distance
    sized_at: float
    bend: float  # its sd there, as a share of the mean's distance from its tangent at the edge
    most_scales: float  # a cap, in the model's own scales, so that an exact polynomial stays exact


# Near the edge the mean is a fair guide. Further out it levels off or runs away, and its own scale
# can be a hundred times too small, so the interval is made to hold the tangent.
_REACHES = (
    _Extrapolation(start=0.0, onset=0.5, sized_at=0.3, bend=0.3, most_scales=2),
    _Extrapolation(start=0.4, onset=0.5, sized_at=1.0, bend=0.3, most_scales=6),
    _Extrapolation(start=0.6, onset=2.0, sized_at=5.0, bend=0.6, most_scales=100),
)

# An unseen interaction is about this share of the effects of its two inputs.
_INTERACTION = 0.25
# The effects of tied inputs may offset each other, so one may be this multiple of what is seen.
_OFFSETTING = 1.5
# Where a tie leaves an input this share of the box to move in, the runs show half of that.
_LOOSE = 0.03
# An input that the level holds may have this share of the effect that it has in the level below.
_OF_THE_LEVEL_BELOW = 0.25
# The slope, in a standardised input, of an effect whose sd over the box is one.
_PER_UNIT = np.sqrt(12)

Sized = tuple[AllowanceTerm, Array]  # a term with its sizes, (p, functions)


def sized(level: FittedLevel) -> Allowance:
    assert level.lower
    model, lines = level.model, _Transects(level.mixture, level.lower)
    is_log = np.array([scale.is_curved for scale in model.level.scales])
    gaps, own = DesignGaps.of(model.level, model.inputs), model.geometry.columns.tolist().index
    between = [_between(lines, own(i), few.values) for i, few in gaps.few.items()]
    pairs: list[Sized] = [*between]
    if len(two_valued := [each for each in between if len(each[0].values) == 2]) > 1:
        pairs.append(_bowl(lines, two_valued, is_log))
    for i, side in product(gaps.varying, (-1, 1)):
        pairs += _beyond(lines, own(i), side, is_log)
    pairs += [_off_pattern(lines, each, own) for each in gaps.patterns]
    sizes = np.hstack([np.empty((len(model.powers), 0)), *(sizes for _, sizes in pairs)])
    # An output that the trend and the level below give exactly is no independent code.
    return Allowance(tuple(term for term, _ in pairs), sizes * (model.powers > 0)[:, None])


@dataclass(frozen=True)
class _Transects:
    """A level's predictions along one of its own inputs, with the others as at some runs."""

    mixture: GPMixture
    lower: LowerLevels
    _effects: dict[int, Array] = field(default_factory=dict)

    @property
    def z(self) -> Array:
        return self.mixture.model.design.runs.z

    @cached_property
    def typical_effect(self) -> Array:
        """The sd that one input gives what the level adds to the one below, (p,)."""
        model = self.mixture.model
        return model.regression.spread / np.sqrt(model.runs * model.design.inputs)

    def effect(self, i: int) -> Array:
        """The sd that input i gives what the level adds, over the span of its runs, (p,)."""
        if i not in self._effects:
            along, is_label = self.z[:, i], i in self.mixture.model.design.runs.labels
            values = np.unique(along) if is_label else np.linspace(along.min(), along.max(), 5)
            seen = rms(self.means(i, values, own=True).std(axis=2))
            self._effects[i] = np.hypot(seen, _HIDDEN * self.typical_effect)
        return self._effects[i]

    def means(self, i: int, values: Array, *, own: bool) -> Array:
        """The means along input i, (p, lines, values). With `own`, the level below is held
        still."""
        # At random, because every so-many-th run of a sorted grid may share all inputs but one.
        runs = np.random.default_rng(0).permutation(len(self.z))[:_LINES]
        return self.conditional(runs, i, values, own=own).mean.reshape(-1, len(runs), len(values))

    def conditional(
        self, runs: Index, i: int, values: Array, *, own: bool = False, spread: bool = False
    ) -> Conditional:
        model = self.mixture.model
        x, column = model.level.x[runs].repeat(len(values), axis=0), model.geometry.columns[i]
        moved = x.copy()
        moved[:, column] = np.tile(model.inputs.from_standard(column, values), len(runs))
        below = self.lower.apart(model.coupling, x if own else moved)
        sites = model.sites(moved, below, exact=False)
        return self.mixture.at(sites).conditional(spread, noise=False)


def _between(lines: _Transects, i: int, values: Array) -> tuple[BetweenValues, Array]:
    term = BetweenValues(i, tuple(values.tolist()))
    to_series = np.linalg.inv(chebvander(term.to_unit(values), len(values) - 1))
    series = lines.means(i, values, own=True) @ to_series.T
    return term, _next_terms((series[..., 1:] ** 2).mean(axis=1), lines.typical_effect)


def _bowl(lines: _Transects, two_valued: list[tuple[BetweenValues, Array]], is_log: Mask) -> Sized:
    """The sum of the inputs' parabolas, with one coefficient. Curvatures often share a sign, and
    then their errors add up, where independent ones would partly cancel."""
    monomials: list[Monomial] = []
    coefficients: list[float] = []
    for term, _ in two_valued:
        i, (low, high) = term.input, term.values
        monomials += [(), (i,), (i, i)]
        coefficients += (8 * polyfromroots(term.values) / (high - low) ** 2).tolist()  # T₂ − 1
    slack = float(np.abs(monomials_at(lines.z, monomials) @ coefficients).max())
    at_centre = 2 * len(two_valued)  # the function's magnitude there
    depth = _BOWL * at_centre * rms(np.transpose([sizes[:, 0] for _, sizes in two_valued]))
    # The parabolas add up in the user's units. In a logarithm they would multiply without bound.
    size = np.where(is_log, np.log1p(depth), depth) / at_centre
    return OffPattern(tuple(monomials), tuple(coefficients), slack), size[:, None]


def _next_terms(squares: Array, effect: Array) -> Array:
    """The sizes of the next Chebyshev terms, from the mean squares of those seen, (p, k − 1).

    Term j + 1 is N(0, s²ρ²ʲ), with s and ρ integrated out on a grid.
    """
    grid, seen = np.linspace(-4, 4, 33), squares.shape[1]
    first, decay = (each.ravel() for each in np.meshgrid(2 * grid, grid))  # in their priors' sd
    log_rho = np.log(expit(logit(_DECAY) + _DECAY_SD * decay))
    log_sd = _FIRST_SD * first + np.arange(seen + BetweenValues.COUNT)[:, None] * log_rho
    unit = np.sqrt(2) * effect[:, None]  # the coefficient of a term with that sd
    relative = squares / np.where(unit > 0, unit, np.inf) ** 2
    misfit = relative @ np.exp(-2 * log_sd[:seen]) / 2 + log_sd[:seen].sum(axis=0)
    weights = softmax(-(first**2 + decay**2) / 2 - misfit, axis=1)
    hidden = _HIDDEN * _DECAY ** np.arange(seen, seen + BetweenValues.COUNT)
    return unit * np.hypot(weights @ np.exp(log_sd[seen:]).T, hidden)


def _beyond(lines: _Transects, i: int, side: int, is_log: Mask) -> Iterator[Sized]:
    along, step = lines.z[:, i], STEP
    runs = np.argsort(-side * along, kind="stable")[:_LINES_AT_EDGE]
    edge, span = float(along[runs[0]]), side * float(np.ptp(along))
    values = edge + span * np.array([-2 * step, -step, 0, *(each.sized_at for each in _REACHES)])
    conditional = lines.conditional(runs, i, values, spread=True)
    assert conditional.spread is not None
    mean, scale2 = (  # (values, p, lines)
        np.moveaxis(each.reshape(-1, len(runs), len(values)), 2, 0)
        for each in (
            conditional.mean,
            conditional.spread[1].mean(axis=0) + conditional.location.var(axis=0),
        )
    )
    deeper, inside, at_edge = mean[:3]
    slope, curvature = (at_edge - inside) / step, (at_edge - 2 * inside + deeper) / step**2
    # A response that steepens may go on doing so. One that flattens seldom turns round.
    steepening = curvature * (slope * curvature > 0)
    # A logarithm seldom grows faster than it did over the runs, and its errors multiply.
    model = lines.mixture.model
    largest = np.where(is_log, model.regression.spread / np.sqrt(model.runs), np.inf)
    for k, reach in enumerate(_REACHES, start=3):
        off_tangent = mean[k] - at_edge - slope * reach.sized_at
        off_parabola = off_tangent - steepening * reach.sized_at**2 / 2
        sd = reach.bend * rms(np.maximum(np.abs(off_tangent), np.abs(off_parabola)))
        sd = np.minimum(sd, reach.most_scales * np.sqrt(scale2[k].mean(axis=1)))
        term = BeyondRuns(i, edge + reach.start * span, span, reach.onset)
        size = sd[:, None] / term.along(values[[k]])  # at one span past the term's start
        yield term, np.minimum(size, largest[:, None])


def _off_pattern(lines: _Transects, pattern: Pattern, own: Callable[[int], int]) -> Sized:
    inputs = [*map(own, pattern.inputs)]
    if pattern.kind == "held":
        below = lines.means(inputs[0], np.linspace(-0.5, 0.5, 5), own=False).std(axis=2)
        size = _PER_UNIT * np.hypot(lines.typical_effect, _OF_THE_LEVEL_BELOW * rms(below))
    elif pattern.kind == "tied":
        effect = rms(np.transpose([*map(lines.effect, inputs)]))
        size = _PER_UNIT * _OFFSETTING * effect / (1 + (pattern.slack / _LOOSE) ** 2)
    else:
        size = _PER_UNIT**2 * _INTERACTION * np.sqrt(np.prod([*map(lines.effect, inputs)], axis=0))
    monomials = tuple(tuple(map(own, each)) for each in pattern.monomials)
    label = (own(pattern.label[0]), pattern.label[1]) if pattern.label else ()
    return OffPattern(monomials, pattern.coefficients, pattern.slack, label), size[:, None]
