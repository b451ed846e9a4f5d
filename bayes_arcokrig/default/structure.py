"""The search for a response that is additive, or that changes along a few directions.

Both have many parameters, so a climb is costly. One is made only if some point in one batch of
starts, placed by the slopes of a simpler fit, is already clearly likelier than that fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import fixed_subset
from bayes_arcokrig.covariance.base import NUGGET, RANGES
from bayes_arcokrig.covariance.points import Block
from bayes_arcokrig.covariance.structure import (
    ADDITIVE,
    ADDITIVE_RANGES,
    ADDITIVE_SHARES,
    PROJECTION,
    RIDGE,
    SLANTS,
    Additive,
    Projection,
    Ridge,
    numeric_inputs,
)
from bayes_arcokrig.default.judge import CLEAR_NATS, NEGLIGIBLE_ERROR
from bayes_arcokrig.default.scoring import of_candidate
from bayes_arcokrig.fitting.groups import ScreenedLevel
from bayes_arcokrig.fitting.pilot_fit import QUICK_RUNS
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.posterior.exact.factors import factorise
from bayes_arcokrig.posterior.exact.solver import ExactSolver
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.runs.gaps import DesignGaps
from bayes_arcokrig.sampling.guess import Guess, guess_job, likeliest, sharpened
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.sampling.search import climb

_FEWEST_RUNS = 25  # fewer seldom show a structure, and the search would slow the smallest fits
_MOST_EXACT_RUNS = 300
_NUDGES = 1e-3, 2e-2
# A structure is slow to sample, so it must gain this much evidence: about a fifth less error.
_NATS_PER_RUN = 0.25
_MOST_DIRECTIONS = 3
_STARTS = 96  # in one batch
_OFF = -30.0  # a log weight at which an additive term has no effect
_LENGTHENING = 6.0  # of the log range of an input that a start leaves to the new part


@dataclass(frozen=True)
class _Fit:
    """One candidate of a model, and what is known of its mode."""

    model: LevelModel
    candidate: int
    guess: Guess

    @property
    def extension(self) -> Extension:
        return self.model.extensions[-1]

    @cached_property
    def quick(self) -> Density:
        return _on_few_runs(self.model, self.candidate)

    @cached_property
    def mode(self) -> Array:
        return np.array([self.guess.mode])

    @property
    def blocks(self) -> dict[str, Array]:
        theta = self.quick.candidate.unpack(self.mode)
        return {name: theta[name] for name in theta.places}

    @cached_property
    def log_likelihood(self) -> float:
        return _log_likelihood(self.quick, self.mode).item()

    @cached_property
    def slopes(self) -> Array:
        """Of the process's mean in each input, at the runs and for each output, (·, d)."""
        factors = factorise(self.quick.solver, self.mode)
        runs = factors.covariance.design.runs
        slopes = factors.covariance.slopes(factors.theta, Block(runs, runs), factors.weights)
        return slopes[:-1].reshape(self.model.design.inputs, -1).T


def needs_exact_density(model: LevelModel) -> bool:
    """Whether a level that would be sampled in blocks has a structure, and few enough runs to do
    without them. Runs that are near in the inputs fix a direction far less well than all runs do,
    which cost up to 500 times the error at 201 runs, and twice at 280."""
    has_one = any(each.kind in (ADDITIVE, PROJECTION, RIDGE) for each in model.extensions)
    return has_one and model.runs <= _MOST_EXACT_RUNS and bool(model.density(0).exact())


def search(
    plain: ScreenedLevel, so_far: ScreenedLevel, curved: list[int], seed: np.random.SeedSequence
) -> Plan[tuple[list[Extension], list[Guess]]]:
    """The structures with clearly more evidence than any candidate `so_far`, and their guesses.
    Only the `curved` inputs may get an additive term.

    They are sought with a nugget, which forgives a rough start, and then tried without it.
    """
    model, kept = plain.model, list[_Fit]()
    if model.runs < _FEWEST_RUNS or len(numeric_inputs(model.design)) < 2:
        return [], []
    base, best = _base(plain), so_far.guesses[k := likeliest(so_far.guesses)[0]]
    if base.guess.mode is None:
        return [], []
    # With nothing left to gain, they would only be slow to sample, and extrapolate less well.
    if of_candidate(so_far.model, k, best).error.max() < NEGLIGIBLE_ERROR:
        return [], []
    least = best.log_evidence + _NATS_PER_RUN * len(model.counted) * model.powers.sum()
    rng = np.random.default_rng(*seed.spawn(1))
    for find in (partial(_additive, curved), _projection):
        if not (fit := (yield from find(base, rng))):
            continue
        # Sweeps show no input's effect beside another's, so any direction would be invented.
        if find is _projection and DesignGaps.of(model.level, model.inputs).patterns:
            continue
        if len(model.options.nuggets) > 1 and fit.guess.log_evidence > best.log_evidence:
            fit = yield from _or_changed(fit, rng, nugget=False)
        if fit.guess.log_evidence > least:
            kept.append(fit)
    return [each.extension for each in kept], [each.guess for each in kept]


def first_blocks(plain: ScreenedLevel, extensions: Sequence[Extension]) -> dict[str, Array]:
    """Blocks of θ to start from, for a projection whose pivots were chosen on other runs."""
    pivots = next((each.inputs for each in extensions if each.kind in (PROJECTION, RIDGE)), None)
    return {SLANTS: _slants(_base(plain), pivots)} if pivots else {}


def _base(plain: ScreenedLevel) -> _Fit:
    """The likeliest plain candidate, of those with a nugget if any has one."""
    fits = [_Fit(plain.model, k, guess) for k, guess in enumerate(plain.guesses)]
    rough = [v for v in fits if NUGGET in plain.model.candidates[v.candidate].places]
    return _likeliest(rough or fits)


def _likeliest(fits: Sequence[_Fit]) -> _Fit:
    return max(fits, key=lambda each: each.guess.log_evidence)


def _additive(inputs: list[int], base: _Fit, rng: np.random.Generator) -> Plan[_Fit | None]:
    """A term for each of the inputs, and then for those alone that the likelihood would miss."""
    if not inputs:
        return None
    extension = Extension(ADDITIVE, Additive.kernels[0], NUGGET in base.blocks, tuple(inputs))
    energy = (base.slopes[:, inputs] ** 2).sum(axis=0)
    with np.errstate(all="ignore"):
        shares = np.fmax(np.log(energy / energy.max()), _OFF) * rng.uniform(0, 2, (_STARTS, 1))
    ranges = np.maximum(base.blocks[RANGES][:, inputs], rng.standard_normal((_STARTS, 1)))
    fit = yield from _if_hinted(
        base, extension, {ADDITIVE_SHARES: shares, ADDITIVE_RANGES: ranges}, rng
    )
    if not fit:
        return None
    without = fit.quick.candidate.unpack(fit.mode.repeat(len(inputs), axis=0))
    np.fill_diagonal(without[ADDITIVE_SHARES], _OFF)
    losses = fit.log_likelihood - _log_likelihood(fit.quick, without.array)
    # Idle terms may have taken up the misfit of the others, so the widest gap is a second cut.
    ordered, fits = np.sort(np.r_[losses[losses > CLEAR_NATS], CLEAR_NATS]), [fit]
    for cut in {CLEAR_NATS, ordered[np.diff(ordered, append=0).argmax()]}:
        if (stays := losses > cut).any() and not stays.all():
            fewer = replace(extension, inputs=tuple(np.compress(stays, inputs).tolist()))
            own = {name: fit.blocks[name][:, stays] for name in (ADDITIVE_SHARES, ADDITIVE_RANGES)}
            fits.append((yield from _refit(fit, fewer, fit.blocks | own, rng)))
    return _likeliest(fits)


def _projection(base: _Fit, rng: np.random.Generator) -> Plan[_Fit | None]:
    """Each number of directions in turn, from the slopes of the best fit so far."""
    inputs, best = numeric_inputs(base.model.design), base
    for count in range(1, min(_MOST_DIRECTIONS + 1, len(inputs))):
        order = linalg.qr(_active_subspace(best, count)[:, inputs], mode="r", pivoting=True)[1]
        pivots = tuple(inputs[k] for k in order[:count])
        extension = Extension(PROJECTION, Projection.kernels[0], NUGGET in base.blocks, pivots)
        fit = yield from _if_hinted(best, extension, {SLANTS: _slants(best, pivots)}, rng)
        if fit and fit.guess.log_evidence > best.guess.log_evidence + CLEAR_NATS:
            best = fit
    if best is base:
        return None
    if Ridge.suits(base.model.design, base.model.prior.is_normalised):
        best = yield from _or_changed(best, rng, kind=RIDGE)
    _, rough, smooth = Projection.kernels
    best = yield from _or_changed(best, rng, kernel=rough)
    if len(best.extension.inputs) > 1:
        # The directions are oblique to the response's own, which harms a Gaussian kernel least.
        best = yield from _or_changed(best, rng, kernel=smooth)
    return best


def _active_subspace(fit: _Fit, count: int) -> Array:
    """The leading principal axes of its slopes, each times its singular value, (count, d)."""
    _, sizes, axes = np.linalg.svd(fit.slopes, full_matrices=False)
    return sizes[:count, None] * axes[:count]


def _slants(fit: _Fit, pivots: Sequence[int]) -> Array:
    """The block of θ at which a projection with these pivots spans the fit's active subspace."""
    design, axes = fit.model.design, _active_subspace(fit, len(pivots))
    others = Projection(design, pivots).others(design)
    return np.linalg.lstsq(axes[:, pivots], axes[:, others])[0].ravel()


def _if_hinted(
    simpler: _Fit, extension: Extension, known: Mapping[str, Array], rng: np.random.Generator
) -> Plan[_Fit | None]:
    """Each start leaves a random share of the inputs to the new part."""
    model = simpler.model.extended([extension])
    quick = _on_few_runs(model, -1)
    blocks = {name: v for name, v in simpler.blocks.items() if name != PROJECTION} | dict(known)
    starts = quick.candidate.unpack(_starts(quick, blocks, rng))
    is_left = rng.random(starts[RANGES].shape) < rng.random((_STARTS, 1))
    starts[RANGES][:] -= _LENGTHENING * is_left * rng.random((_STARTS, 1))
    heights = _log_likelihood(quick, starts.array)
    by_chance = (quick.dim - simpler.quick.dim) / 2  # what as many idle parameters would gain
    if not heights.max() > simpler.log_likelihood + max(CLEAR_NATS, by_chance):
        return None
    fit = yield from _climbed(model, starts.array[np.argsort(-heights)[:2]])
    return None if fit.guess.mode is None else fit


def _or_changed(fit: _Fit, rng: np.random.Generator, **changes: Any) -> Plan[_Fit]:
    """The likelier of a fit, and the same with some fields of its extension changed."""
    other = yield from _refit(fit, replace(fit.extension, **changes), fit.blocks, rng)
    return _likeliest([fit, other])


def _refit(
    fit: _Fit, extension: Extension, blocks: Mapping[str, Array], rng: np.random.Generator
) -> Plan[_Fit]:
    model = fit.model.extended([extension])
    starts = (target := _on_few_runs(model, -1)).candidate.unpack(_starts(target, blocks, rng))
    if (slants := starts.get(SLANTS)).size:
        # An exact ridge makes them so sharp that a climb stops short. So most starts nudge them.
        sizes = np.geomspace(*_NUDGES, _STARTS - 1)[:, None]
        slants[1:] += sizes * rng.standard_normal(slants[1:].shape)
    best = int(target.log_prob(starts.array).argmax()) if slants.size else 0
    return (yield from _climbed(model, starts.array[[best]]))


def _starts(target: Density, blocks: Mapping[str, Array], rng: np.random.Generator) -> Array:
    starts = target.candidate.unpack(target.disperse(rng, _STARTS))
    for name in blocks.keys() & starts.places.keys():
        starts[name][:] = blocks[name]
    return starts.array


def _climbed(model: LevelModel, starts: Array) -> Plan[_Fit]:
    target = model.density(-1)
    found = yield [guess_job(target, partial(climb, points=starts))]
    [guess] = yield from sharpened([target], found)
    return _Fit(model, -1, guess)


def _on_few_runs(model: LevelModel, candidate: int) -> Density:
    """The candidate's exact density, on a random subset of the runs if there are many."""
    own, regression = model.candidates[candidate], model.regression
    if model.runs > QUICK_RUNS:
        rows = fixed_subset(model.counted, QUICK_RUNS)
        own, regression = own.of_runs(rows), regression.at(rows)
    return Density(ExactSolver(own, regression, model.powers, model.dof))


def _log_likelihood(target: Density, theta: Array) -> Array:
    with np.errstate(all="ignore"):
        values = target.log_prob(theta) - target.candidate.log_prior(target.candidate.unpack(theta))
    return np.where(np.isfinite(values), values, -np.inf)
