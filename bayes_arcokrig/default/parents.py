"""Which lower levels a level draws on, and how: the search for its `Dependence`.

Most alternatives are sets of columns in the level's mean, and a rough evidence sorts those. The few
that beat the level just below are screened in full, and put to the judge.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import comb, log

import numpy as np

from bayes_arcokrig._support.arrays import EPS, Array, rms
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import fixed_probes
from bayes_arcokrig._support.shares import INTERVAL_SD
from bayes_arcokrig.coupling.dependence import ALONE, CHAIN, Dependence
from bayes_arcokrig.covariance.base import NUGGET
from bayes_arcokrig.default.column_evidence import ColumnEvidence, log_column_prior
from bayes_arcokrig.default.judge import (
    CLEAR_NATS,
    MOST_WORSE,
    NEGLIGIBLE_ERROR,
    SLIGHT_NATS,
    ModelScores,
    judge,
)
from bayes_arcokrig.default.scoring import log_evidence, of_candidate
from bayes_arcokrig.default.screening import with_many_values
from bayes_arcokrig.fitting.groups import ScreenedLevel
from bayes_arcokrig.fitting.single_draw import checked, single_draw
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.crowding import PROBES
from bayes_arcokrig.sampling.guess import likeliest

# The parents' roughness is in question if it is this share of the level's leave-one-out error.
_NOTABLE_ROUGHNESS = 0.3


def proposals(chain: ScreenedLevel, below: Emulator) -> list[Dependence]:
    """The alternatives that are worth screening, for a level that was screened on the `chain`."""
    model, guesses = chain.model, chain.guesses
    has_mode = likeliest(guesses[: len(guesses) - len(model.extensions)])[1] is not None
    if not has_mode or model.exact or model.options.gamma is not None:
        return []
    if model.coupling.has_proper_prior:  # so few runs can only say which one level is nearest
        return [Dependence((s,)) for s in range(len(below.levels) - 1)]
    found = [CHAIN, *_ParentSearch(chain, below)]
    return [each for k, each in enumerate(found) if each not in found[:k]][1:]


def best(screened: Sequence[ScreenedLevel], below: Emulator) -> ScreenedLevel:
    """The judge's pick among a level's alternatives. The first is on the level just below."""
    first, scores = screened[0].model, []
    x = first.inputs.from_unit(fixed_probes(len(first.inputs.active), PROBES))
    for each in screened:
        model, k = each.model, likeliest(each.guesses)[0]
        dependence, extra = model.coupling.dependence, model.regression.q - first.regression.q
        evidence = log_evidence(each) + extra * log_column_prior(first.regression.spread)
        # A few runs can be smooth by chance, or happen to follow a slope, and intervals then fail.
        is_bold = dependence.smooth or dependence.shifted
        nats = CLEAR_NATS if is_bold else SLIGHT_NATS * (model is not first)
        nats += log(comb(len(model.inputs.numeric), len(dependence.shifted)))
        if len(model.level.x) == 1:  # then only its nearness speaks for a parent
            nats = log(max(np.abs(model.level.y - model.coupling.values).item(), EPS))
        evidence -= nats / max(model.powers.sum(), 1)
        parents = _scores_of(*below.for_level_above(x, dependence, smooth=False))
        own = of_candidate(model, k, each.guesses[k])
        own = own._replace(log_evidence=evidence, width=parents.width)
        scores.append(ModelScores.chained([parents, own]))
    return screened[judge(scores)[0]]


def _scores_of(mean: Array, variance: Array) -> ModelScores:
    """How uncertain the parents are over the box, which a level's own errors do not show."""
    spread = mean.var(axis=1)
    error = np.fmin(np.sqrt(variance.mean(axis=1) / np.where(spread, spread, np.inf)), 1)
    return ModelScores(0 * error, error, 2 * INTERVAL_SD * error, 0 * error)


class _ParentSearch:
    """Its columns are named by a level's position, or by pairs. The fit below is at its modes."""

    def __init__(self, chain: ScreenedLevel, below: Emulator) -> None:
        self._chain, self._t, self._is_top = chain, len(below.levels), below.is_top(chain.model)
        self._below = Emulator(below.runs, tuple(map(_at_mode, below.levels)))
        self._evidence = evidence = ColumnEvidence(chain)
        further = [each.mean for each in self._below.lower.walk(evidence.x, smooth=False)]
        self._values = [*further, chain.model.coupling.values[evidence.rows].T]
        evidence.add(range(self._t), self._values)

    def __iter__(self) -> Iterator[Dependence]:
        evidence, levels = self._evidence, range(self._t)
        yield from self._linked()
        first = max(levels, key=lambda s: evidence([s]) + SLIGHT_NATS * (s == levels[-1]))
        parents = [first, *evidence.additions([first], levels)]
        if not self._is_top and evidence([]) > evidence(parents) + SLIGHT_NATS:
            yield ALONE
            return
        yield (found := self._weighted(parents))
        yield from self._shifted(found, parents)
        if self._is_rough(found):
            walk = self._below.walk(evidence.x, rough=False)
            evidence.add(names := [("smooth", s) for s in parents], [walk[s].mean for s in parents])
            yield (found := replace(found, smooth=True))
            yield from self._shifted(found, names)

    def _linked(self) -> Iterator[Dependence]:
        """The level that a cubic makes most of, since a link may read one that no line can use."""
        evidence, powers = self._evidence, (2, 3)
        if self._t == 1 or evidence.most_columns <= len(powers):
            return
        found = []
        for s, values in enumerate(self._values):
            centred = values - values.mean(axis=1, keepdims=True)
            evidence.add(names := [(s, k) for k in powers], [centred**k for k in powers])
            found.append(max(evidence([s]), evidence([s, *names])))
        if max(found) > found[-1] + SLIGHT_NATS:
            yield Dependence((int(np.argmax(found)),))

    def _weighted(self, parents: list[int]) -> Dependence:
        """On these parents. The one that adds most comes first."""
        if len(parents) == 1:
            return CHAIN if parents == [self._t - 1] else Dependence(tuple(parents))
        coefficients, lengths = self._evidence.effects(parents)
        sizes = np.abs(coefficients) * lengths
        order = np.argsort(-np.bincount(sizes.argmax(axis=1), minlength=len(parents)))
        first, others = np.split(coefficients[:, order], [1], axis=1)
        weights = map(tuple, (others / np.where(first, first, np.inf)).tolist())
        by_output = dict(zip(self._below.runs.outputs, weights, strict=True))
        return Dependence(tuple(parents[k] for k in order), by_output)

    @cached_property
    def _errors(self) -> Array:
        """The leave-one-out errors on the level just below, (p, n). They are zero where the other
        runs give no prediction."""
        model, rows = self._chain.model, self._evidence.rows
        k, mode = likeliest(self._chain.guesses)
        assert mode is not None
        errors = model.left_out(k, mode, rows)[0] - model.level.y[rows]
        return np.where(np.isfinite(errors), errors, 0).T

    def _is_rough(self, dependence: Dependence) -> bool:
        """Whether the parents' roughness or noise would show, in most outputs."""
        model, evidence = self._chain.model, self._evidence
        modes = (v.model.candidates[v.chains.candidate.item()] for v in self._below.levels)
        if not any(NUGGET in each.places for each in modes):
            return False
        # Beside the runs, where the roughness is not known.
        x = np.where(model.inputs.is_label, evidence.x, np.nextafter(evidence.x, np.inf))
        whole, smooth = (
            self._below.read(dependence, x, spread=True, noise=each, rough=each).variance
            for each in (True, False)
        )
        gamma = evidence.effects(dependence.parents_of(self._t))[0][:, :1]
        with np.errstate(invalid="ignore"):
            shows = gamma**2 * (whole - smooth) > (_NOTABLE_ROUGHNESS * self._errors) ** 2
        return bool(shows.mean() > 0.5)

    def _shifted(self, dependence: Dependence, names: Sequence[object]) -> Iterator[Dependence]:
        """Only the top level takes slopes. One above it would need the slopes of those."""
        evidence, model = self._evidence, self._chain.model
        inputs = tuple(model.geometry.columns[with_many_values(model)].tolist())
        if not (self._is_top and inputs and len(names) < evidence.most_columns):
            return
        if (self._errors.std(axis=1) > NEGLIGIBLE_ERROR * model.level.y.std(axis=0)).any():
            slopes = self._below.slopes_of(replace(dependence, shifted=inputs), evidence.x)
            evidence.add(pool := [("slope", i) for i in inputs], slopes)
            added = sorted(evidence.additions(names, pool))
            if added and self._slopes_pay([*names, *(pool[k] for k in added)], len(added)):
                yield replace(dependence, shifted=tuple(inputs[k] for k in added))

    def _slopes_pay(self, names: Sequence[object], count: int) -> bool:
        """At some positions of a curve or field, the last `count` columns are nearly collinear with
        the parent. Large coefficients then cancel, and their `remainder` swamps the intervals."""
        if not self._below.runs.is_curve:
            return True
        coefficients, lengths = self._evidence.effects(names)
        first = np.linalg.norm((coefficients * lengths)[:, -count:], axis=1)
        first /= np.sqrt(len(self._evidence.x))
        total = np.maximum(np.ptp(self._chain.model.level.y, axis=0) + first, EPS)
        return bool(rms(first**2 / total) < MOST_WORSE * rms(self._errors.ravel()))


def _at_mode(level: FittedLevel) -> FittedLevel:
    """The level at the highest draw of its likeliest candidate."""
    (candidate, theta), heights = level.chains.flat, level.chains.log_prob
    own = np.flatnonzero(candidate == (k := int(np.bincount(candidate).argmax())))
    draw = own[0 if heights is None else np.fmax(heights.ravel()[own], -np.inf).argmax()]
    return FittedLevel(level.model, checked(level.model, single_draw(k, theta[draw])))
