"""What the judge is told of a candidate, or of some outputs' scales, from fits at their modes."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Array
from bayes_arcokrig._support.picks import fixed_probes, fixed_subset
from bayes_arcokrig._support.shares import LEFT_OUT
from bayes_arcokrig.default.judge import ModelScores
from bayes_arcokrig.fitting.groups import ScreenedLevel
from bayes_arcokrig.fitting.pilot_fit import QUICK_RUNS, PilotFit
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.runs.crowding import PROBES
from bayes_arcokrig.runs.scale import Scale
from bayes_arcokrig.sampling.guess import Guess, likeliest

# A guess belongs to one candidate on one set of runs, and several rules ask for its scores.
_known: WeakKeyDictionary[Guess, ModelScores] = WeakKeyDictionary()


def of_candidate(model: LevelModel, candidate: int, guess: Guess) -> ModelScores:
    """A candidate's scores at its mode. They compare with those of the level's other candidates."""
    if guess not in _known:
        _known[guess] = _scored(model, candidate, guess)
    return _known[guess]


def _scored(model: LevelModel, candidate: int, guess: Guess) -> ModelScores:
    evidence, error, score, width = np.zeros((4, len(model.powers)))
    if guess.mode is not None and model.dof >= 3 and not model.coupling.has_proper_prior:
        rows = fixed_subset(model.counted, QUICK_RUNS)
        found = model.left_out(candidate, guess.mode, rows)
        y, sd = _in_user_units(model, model.level.y[rows]), _sd(model)
        lower, upper = _interval(model, found, model.dof - 1)
        misses = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
        error = np.sqrt(_mean((_in_user_units(model, found[0]) - y) ** 2)) / sd
        score = _mean(upper - lower + 2 * misses / LEFT_OUT) / sd
        # A covariance that reads the level below would be wide at values that it never takes there.
        if model.runs <= QUICK_RUNS and not model.candidates[candidate].reads_below:
            width = _width(PilotFit(model, candidate, guess.mode)) / sd
    return ModelScores(evidence + guess.log_evidence, error, score, width)


def _width(trial: PilotFit) -> Array:
    """The root mean square over the box, without noise. It shows a model that is wild where no run
    could be left out. The level below is taken to be as it is at the nearest run."""
    model, inputs = trial.model, trial.model.inputs
    x = inputs.from_unit(fixed_probes(len(inputs.active), PROBES))
    nearest = cdist(inputs.standardise(x), inputs.standardise(model.level.x)).argmin(axis=1)
    found = trial.predict(x, model.coupling.at_runs.at(nearest), noise=False)
    return np.sqrt(_mean(np.ptp(_interval(model, found, model.dof), axis=0) ** 2))


def of_levels(levels: Sequence[ScreenedLevel]) -> ModelScores:
    """The scores of one group of outputs, from its levels, lowest first. They compare between
    scales."""
    scores = []
    for screened in levels:
        k = likeliest(screened.guesses)[0]
        own = of_candidate(screened.model, k, screened.guesses[k])
        scores.append(own._replace(log_evidence=log_evidence(screened)))
    return ModelScores.chained(scores)


def log_evidence(screened: ScreenedLevel) -> Array:
    """A level's density is that of its unit residual from an orthonormal X. Unlike X itself, whose
    column for the level below has units, that gives the same verdict in any units.

    Outputs that share their ranges share all of it but the sizes of their residuals.
    """
    model, varies = screened.model, np.isfinite(_sd(screened.model))
    y = _in_user_units(model, model.level.y[model.counted])
    dof = len(model.counted) - model.regression.q + model.coupling.has_proper_prior
    # Box and Cox's rule: over the geometric mean of the Jacobian, a scale has the output's units.
    slopes = np.column_stack([*map(Scale.slope, model.level.scales, model.level.y.T)])
    units = np.exp(np.log(slopes[model.counted]).mean(axis=0))
    # A residual counts as no less than rounding, so that two exact fits tie.
    least = ARITHMETIC_ERROR * np.linalg.norm(y, axis=0)
    sizes = np.where(varies, np.maximum(model.regression.spread * units, least), 1)
    total = special.logsumexp([guess.log_evidence for guess in screened.guesses])
    shape = 0.0 if model.exact else total / model.powers.sum()
    # The constants that a density leaves out, which depend on whether it integrates σ² out.
    if np.isfinite(model.dof):
        shape += special.gammaln(dof / 2) - dof / 2 * np.log(np.pi)
    else:
        shape -= (dof + model.candidates[0].sampled_terms) / 2 * np.log(2 * np.pi)
    return np.where(varies, shape + _own_misfit(screened, dof) - dof * np.log(sizes), 0.0)


def _own_misfit(screened: ScreenedLevel, dof: int) -> Array:
    """What each output's log likelihood has over the mean of all, at their shared mode."""
    model, live = screened.model, screened.model.powers > 0
    (k, mode), result = likeliest(screened.guesses), np.zeros(len(live))
    if live.sum() > 1 and mode is not None:
        solver = replace(model.solver(k), cross_validates=False)
        logs = np.log(solver.at(mode[None]).estimates().scale2[0, live])
        result[live] = -dof / 2 * (logs - logs.mean())
    return result


def _in_user_units(model: LevelModel, z: Array) -> Array:
    """Values (..., p) on the level's scales."""
    return np.array([*map(Scale.inverse, model.level.scales, z.T)]).T


def _sd(model: LevelModel) -> Array:
    """Each output's sd over the runs, in the user's units. It is infinite for a constant one."""
    y = _in_user_units(model, model.level.y)
    return np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), np.inf)


def _interval(model: LevelModel, found: Array, dof: float) -> Array:
    """The 95% intervals' ends in the user's units, from locations and scales. Both are (2, m,
    p)."""
    half = special.stdtrit(min(dof, 1e9), 1 - LEFT_OUT / 2) * found[1]
    with np.errstate(invalid="ignore"):
        return _in_user_units(model, np.array([found[0] - half, found[0] + half]))


def _mean(values: Array) -> Array:
    """Over the points where it exists."""
    exists = np.isfinite(values)
    return np.where(exists, values, 0).sum(axis=0) / np.maximum(exists.sum(axis=0), 1)
