"""What to do about a crowd of runs, so that it does not outvote those in the rest of the box.

A smooth kernel predicts each exact run of a crowd from the others to the last digit. It takes that
for proof that σ² is tiny, and bends its ranges to suit. So those that add little are set aside. A
crowd that is noisy or rough does no such harm, unless the solver looks at only some of the runs,
and so would hardly see the others. Those then lead.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.fitting.pilot_fit import QUICK_RUNS, PilotFit
from bayes_arcokrig.posterior.options import Options, resolve
from bayes_arcokrig.runs.crowding import Crowding
from bayes_arcokrig.runs.form import ModelForm
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import Runs

# More of a crowd is kept until each other run is predicted to within this share of the outputs' sd,
_NEGLIGIBLE = 1e-4
_HARM = 1.2  # or until the errors at the runs elsewhere grow by this factor.
_SLIGHT = 0.1  # The spare runs' error must be under this share of the error elsewhere,
_ROUNDING = 1e-7  # or else under this share of the outputs' sd.
_MOST_KEPT = 1000  # a crowd is not thinned if the level above builds on more runs than this
_SUBSAMPLE = 128  # the runs by which a large level's scales are judged


def with_crowds_thinned(runs: Runs, given: Options, form: ModelForm) -> ModelForm:
    options = resolve(given, runs)
    spare, leading, inputs = {}, {}, form.of_inputs(runs).inputs
    above = runs.levels[-1].x[:0]
    for t, level in reversed(list(enumerate(runs.levels))):
        rows, partners = np.empty(0, dtype=np.intp), level.find(above, inputs.active)
        if crowding := Crowding.of(level, inputs):
            if not options[t].noisy:
                rows = _spare(level, inputs, crowding, partners[partners >= 0])
            if len(rows):
                spare[t] = level.numbers_of(rows)
            elif not options[t].solver_kind.sees_every_run:
                leading[t] = level.numbers_of(crowding.places)
        above = np.delete(level.x, rows, axis=0)
    return replace(form, spare=spare, leading=leading)


@dataclass(frozen=True)
class _ThinningErrors:
    """Errors are root mean squares, over each output's sd."""

    spare: Index
    error: float  # at the spare runs
    largest: float  # the worst of those
    elsewhere: float  # at the other places, when each is left out


def _spare(level: Level, inputs: Inputs, crowding: Crowding, partners: Index) -> Index:
    """Keep ever more of the crowd, and stop when that is enough or does harm."""
    whole = ~np.isnan(level.y).any(axis=1)
    needed = np.r_[partners, crowding.places, np.flatnonzero(~whole)]
    best, more = None, len(inputs.active) + 1
    while more < len(crowding.others) * 2:
        kept = np.union1d(needed, crowding.others[:more])
        if (found := _tried(level, inputs, kept, crowding.places)) is None:
            break
        if best and found.elsewhere > _HARM * best.elsewhere:
            break
        if found.error <= max(_SLIGHT * found.elsewhere, _ROUNDING):
            best = replace(found, elsewhere=min(found.elsewhere, (best or found).elsewhere))
            if found.largest <= _NEGLIGIBLE:
                break
        more *= 2
    return best.spare if best else partners[:0]


def _tried(level: Level, inputs: Inputs, kept: Index, places: Index) -> _ThinningErrors | None:
    spare = np.setdiff1d(np.arange(len(level.x)), kept)
    kept = kept[~np.isnan(level.y[kept]).any(axis=1)]
    if not len(spare) or not 3 < len(kept) <= _MOST_KEPT:
        return None
    if (trial := PilotFit.of(inputs, level.x[kept], y := level.y[kept])) is None:
        return None
    sd = np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), np.inf)

    def worst(errors: Array) -> float:
        return float(np.sqrt(((errors / sd) ** 2).mean(axis=0)).max())

    elsewhere = worst((trial.left_out()[0] - y)[np.isin(kept, places)])
    misses = trial.predict(level.x[spare])[0] - level.y[spare]
    return _ThinningErrors(spare, worst(misses), float(np.abs(misses / sd).max()), elsewhere)


def subsample(runs: Runs, form: ModelForm) -> Runs:
    """The runs by which scales and groups are judged: all if they are few, and otherwise some of
    them with their partners."""
    kept = form.of_levels(runs)
    if all(len(level.x) <= QUICK_RUNS for level in kept.levels):
        return runs
    levels, above = [], kept.levels[-1].x[:0]
    for level in reversed(kept.levels):
        if len(level.x) > QUICK_RUNS:
            others = np.random.default_rng(0).permutation(len(level.x))[_SUBSAMPLE:]
            needed = np.r_[level.find(above, runs.inputs.active), level.rows_of(level.leading)]
            level = level.without(np.setdiff1d(others, needed))
        levels.append(replace(level, spare=None))
        above = level.x
    return replace(runs, levels=tuple(reversed(levels)))
