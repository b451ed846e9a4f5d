"""What a user must be told about a finished fit."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from bayes_arcokrig._support.advice import (
    MOST_NAMED,
    Caution,
    fixed_scale,
    listed,
    merged,
    option,
    same_holds_for,
)
from bayes_arcokrig._support.shares import NOTABLE
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.coupling.base import Uncoupled
from bayes_arcokrig.errors import ConvergenceWarning, ModelWarning
from bayes_arcokrig.fitting.constant_outputs import constant_outputs
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.in_words import level_of, unseen_labels
from bayes_arcokrig.fitting.suspects import suspects
from bayes_arcokrig.fitting.untested import untested
from bayes_arcokrig.posterior.options import describe_repeat
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.intake import oddities
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.transforms import too_noisy_for_scales
from bayes_arcokrig.sampling.run import not_converged

_NEAR_SINGULAR = 1e12  # a condition number


def cautions(fitted: FitState) -> list[tuple[str, type[Warning]]]:
    """Each message once, however many outputs and levels it holds for."""
    runs = fitted.runs
    levels = [level for emulator in fitted.emulators for level in emulator.levels]
    # On another scale the moments are those of paths with no far tails.
    unmapped = [v for v in levels if any(scale.is_identity for scale in v.model.level.scales)]
    of_levels = [
        *_turned_noisy(fitted),
        *_one_value(fitted),
        *_exact_by_accident(runs),
        *untested(fitted),
        *_blind(fitted),
        *(message for level in levels for message in _near_singular(level)),
        *(message for level in levels for message in _labels_ignored(level)),
        *too_noisy_for_scales(runs, fitted.scales),
        *_heavy_tailed(unmapped),
    ]
    about_levels = (_about_its_level(message, runs) for message in of_levels)
    doubts = [*oddities(runs.whole), *wrong_runs(runs.whole), *merged(about_levels, "levels")]
    found: dict[str, type[Warning]] = dict.fromkeys(_unconverged(fitted), ConvergenceWarning)
    return list((found | dict.fromkeys(doubts, ModelWarning)).items())


def _about_its_level(message: str, runs: Runs) -> Caution:
    """Messages that differ only in the level that they start with are of one kind."""
    labels = (level.label for level in runs.levels if message.startswith(level.label))
    label = max(labels, key=len, default="")
    return Caution(message.removeprefix(label), label.replace("Level", "level", 1), message)


def _turned_noisy(fitted: FitState) -> Iterator[str]:
    for t, level in enumerate(fitted.runs.levels):
        turned = [each for each in fitted.emulators if each.levels[t].model.options.turned_noisy]
        if turned:
            if not level.has_repeats:  # they show only in runs at which another output failed
                level = fitted.of_group(turned[0]).runs.levels[t]
            yield (
                f"{level.label} is treated as noisy, so predictions do not pass through its runs: "
                f"{describe_repeat(level, fitted.runs)}. If the code is noisy, say so with "
                f"{option('nugget', True)}. If it is not, keep one run at each input."
            )


def wrong_runs(runs: Runs) -> Iterator[str]:
    """One message for each level, with the figures of its first output that has such runs."""
    for t, level in enumerate(runs.levels):
        if not (found := [each for each in suspects(runs) if each.level == t]):
            continue
        first, *others = found
        y = level.given_y[:, first.output]
        values, rest = dict.fromkeys(f"{v:g}" for v in y[first.rows]), np.delete(y, first.rows)
        name, also = repr(runs.outputs[first.output]), ""
        if runs.curve and (level.source.samples or t in runs.curve.interpolated):
            kind, place = "curve", f"{runs.axis.positions[first.output]:g}"
            if runs.curve.is_field:
                kind, place = "field", runs.axis.label(first.output)
            name = f"the {kind} at {place}, once interpolated,"
        elif runs.curve and not runs.outputs_named:
            name = f"the output at {runs.axis.label(first.output)}"
        if others:
            names = [runs.mention(each.output) for each in others]
            rows = np.unique(np.concatenate([each.rows for each in others])).tolist()
            also = same_holds_for(names, where=f", in {level.name_rows(rows)}")
        yield (
            f"{level.label}: {name} is {', '.join([*values][:MOST_NAMED])} "
            f"in {level.name_rows(first.rows.tolist())}, far from what the other runs predict "
            f"(they span {np.nanmin(rest):g} to {np.nanmax(rest):g}).{also} A wrong value spoils "
            "the whole fit. If it was mistyped, correct it. If it is a penalty for a run that "
            f"failed, blank it and use {option('failed', 'skip')}. If it is real, add runs near it."
        )


def _one_value(fitted: FitState) -> Iterator[str]:
    """Beside outputs that vary, a curve's fixed end is no surprise, and nor is an output that is
    constant at every level."""
    runs = fitted.runs
    is_constant = np.array([constant_outputs(fitted, t) for t in range(len(runs.levels))])
    is_expected = is_constant.all(axis=0) | bool(runs.curve)
    for level, constant in zip(runs.levels, is_constant, strict=True):
        if len(odd := np.flatnonzero(constant & (constant.all() | ~is_expected))):
            value = f", {np.nanmax(level.y[:, odd]):g}," if len(odd) == 1 else ""
            yield (
                f"{level.label} has the same value{value} of "
                f"{listed([repr(runs.outputs[j]) for j in odd])} in every run, so it is predicted "
                "as that everywhere. If the results were clipped to a limit or a "
                "penalty, add runs where they are not. Check too that the right column was read."
            )


def _exact_by_accident(runs: Runs) -> Iterator[str]:
    for level in runs.levels:
        for j, y in enumerate(level.y.T if level.sd is not None else ()):
            assert level.sd is not None
            ends = (y == np.nanmin(y)) | (y == np.nanmax(y))
            exact = (level.sd[:, j] == 0) & ~np.isnan(y)
            if 2 < exact.sum() < (~np.isnan(y)).sum() and ends[exact].all():
                yield (
                    f"{level.label}: the {exact.sum()} runs of {runs.outputs[j]!r} with an sd of "
                    "zero all have its lowest or highest value, and are taken as exact. If they "
                    "are counts or shares of none or all, the usual formula is wrong there, and "
                    "the intervals will be far too short. Give them the sd of a count of one."
                )
                break


def _unconverged(fitted: FitState) -> Iterator[str]:
    """One message for each level, with the worst figures of its groups of outputs."""
    is_extended, settings = fitted.options.is_extended, fitted.settings
    simpler = option("extensions", False) if is_extended else "the default kernel and prior"
    for t in range(len(fitted.runs.levels)):
        verdicts = {
            name: verdict
            for emulator in fitted.emulators
            if (verdict := emulator.levels[t].chains.verdict) and not verdict.converged
            for name in emulator.runs.outputs
        }
        if verdicts and settings:
            subject = level_of(fitted.runs, t, list(verdicts))
            yield not_converged(subject, verdicts.values(), settings) + (
                f"Raise {option('max_evaluations')} above {settings.max_evaluations}, or simplify "
                f"the level: fewer inputs, or {simpler}."
            )


def _blind(fitted: FitState) -> Iterator[str]:
    runs = fitted.runs
    for t in range(1, len(runs.levels)):
        varying, blind = list(compress(runs.outputs, ~constant_outputs(fitted, t))), set[str]()
        for emulator in fitted.emulators:
            model = emulator.levels[t].model
            is_blind = model.regression.confounded & (model.regression.spread > 0)
            if not isinstance(model.coupling, Uncoupled):  # the fit's own choice, which it states
                blind.update(compress(emulator.runs.outputs, is_blind))
        names = [name for name in varying if name in blind]
        # A curve does use the level below, if any of its points does.
        if names and (names == varying or not runs.curve):
            yield (
                f"{level_of(runs, t, names)}: at its inputs the level below cannot be told from "
                "the trend (it may be constant there), so the scale is set to zero and the level "
                f"below goes unused. If you know the scale, give it, as in {fixed_scale()}."
            )


def _near_singular(level: FittedLevel) -> Iterator[str]:
    if level.model.prior.is_proper:
        return
    with one_thread():
        numbers = np.concatenate([each.condition_numbers() for each in level.mixture.solutions])
    if np.mean(numbers > _NEAR_SINGULAR) > NOTABLE:
        yield (
            f"{level.model.level.label}: under the {level.model.prior.name} prior the ranges are "
            f"so long that the correlation matrix is near singular (condition number above "
            f"{_NEAR_SINGULAR:.0e}). Such fits often predict badly, with intervals that are too "
            f"short. The default model is safer: use {option('prior', 'jointly_robust')}, and name "
            "no kernel."
        )


def _labels_ignored(level: FittedLevel) -> Iterator[str]:
    model = level.model
    for i, labels in unseen_labels(model.level, model.inputs).items():
        if i not in model.geometry.columns:
            yield (
                f"{model.level.label} has no run with {labels}. Under the {model.prior.name} prior "
                "it ignores an input that it never varies, so its intervals there are too short. "
                f"Add such runs, or use {option('prior', 'jointly_robust')}."
            )


def _heavy_tailed(levels: list[FittedLevel]) -> Iterator[str]:
    models = [level.model for level in levels if level.model.dof <= 2 and not level.model.exact]
    if models:
        model = min(models, key=lambda model: model.dof)
        mean = " and so is the mean, for which the centre is given" if model.dof <= 1 else ""
        remedy = "Add runs"
        if model.regression.has_scale:
            remedy += f", or fix the scale with {fixed_scale()}"
        yield (
            f"{model.level.label} has {model.runs} runs, so few that the predictive variance is "
            f"undefined (it is given as inf){mean}. Medians and intervals are still right. "
            f"{remedy}."
        )
