"""What a fit took its runs for, and what the default model found in them, in plain words."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from bayes_arcokrig._support.advice import listed, name_rows, option
from bayes_arcokrig._support.shares import MAJORITY
from bayes_arcokrig.covariance.likeness import LIKENESS
from bayes_arcokrig.covariance.parts import LINK, POLYNOMIAL, VARYING_SCALE, WARP
from bayes_arcokrig.covariance.structure import ADDITIVE, DIRECTION, PROJECTION, RIDGE
from bayes_arcokrig.covariance.varying_noise import VARYING_NOISE
from bayes_arcokrig.fitting.draws import weights_of
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.posterior.priors import as_prior
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.categories import for_display
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import Runs


def kind_of_runs(fitted: FitState, t: int) -> str:
    noun = "runs" if len(fitted.runs.levels[t].x) > 1 else "run"
    if fitted.runs.levels[t].sd is not None:
        return f"{noun} with stated noise"
    is_noisy = any(each.levels[t].model.options.noisy for each in fitted.emulators)
    return f"noisy {noun}" if is_noisy else noun


def failures(runs: Runs, t: int) -> str:
    """How many runs of a level failed, or nothing if none did."""
    failed = runs.levels[t].source.failed
    whole, some = failed.all(axis=1).sum(), failed.any(axis=1).sum()
    parts = [f"{whole} failed"] if whole else []
    if some > whole:
        parts.append(f"{some - whole} failed for some outputs")
    return " and ".join(parts)


def unseen_labels(level: Level, inputs: Inputs) -> dict[int, str]:
    """By input, the labels that a level has no run with, as in "metal = brass or steel"."""
    found = {}
    for i, labels in inputs.labels.items():
        unseen = [str(labels[code]) for code in for_display(labels) if code not in level.x[:, i]]
        if unseen and i in inputs.active and i not in level.lacks:
            found[i] = f"{inputs.names[i]} = {' or '.join(unseen)}"
    return found


def in_words(fitted: FitState) -> list[str]:
    """One sentence for each finding."""
    found = [*_scales(fitted), *_left_off(fitted.options), *_void(fitted.runs)]
    if fitted.runs.awaited is not None:
        found.append(
            f"Level {fitted.runs.awaited!r} has no run yet. suggest() says where to start."
        )
    for level in fitted.runs.levels:
        if names := ", ".join(fitted.runs.inputs.names[i] for i in level.lacks):
            found.append(f"{level.label} never varies {names}, and is taken not to depend on that.")
    found += _output_map(fitted.runs)
    for t, rows in sorted(fitted.form.spare.items()):
        found.append(
            f"{fitted.runs.levels[t].label} has {len(rows)} runs in a crowd that would outvote the "
            "others. The fit passes through them, and learns from the rest."
        )
    for labels in unseen_labels(top := fitted.runs.levels[-1], fitted.runs.inputs).values():
        found.append(f"{top.label} has no run with {labels}, so nothing checks its guess there.")
    sources = by_level(fitted, partial(_sources, fitted.runs))
    return [*found, *sources, *by_level(fitted, _findings)]


def by_level(
    fitted: FitState, describe: Callable[[FittedLevel, int], Iterable[str]]
) -> Iterator[str]:
    """Sentences about each level. `describe` gives their predicates, from a fitted level and its
    number. Groups of outputs that get the same predicate share one sentence."""
    for t in range(len(fitted.runs.levels)):
        outputs = defaultdict[str, list[str]](list)
        for emulator in fitted.emulators:
            for predicate in describe(emulator.levels[t], t):
                outputs[predicate] += emulator.runs.outputs
        for predicate, names in outputs.items():
            yield f"{level_of(fitted.runs, t, names)} {predicate}."


def level_of(runs: Runs, t: int, outputs: Sequence[str]) -> str:
    """A level as messages name it, with the outputs that are meant unless all are."""
    if len(outputs) == len(runs.outputs):
        return runs.levels[t].label
    if runs.landmarks and tuple(outputs) == runs.curve_and_landmarks[0]:
        return f"{runs.levels[t].label} of the aligned curve"
    names = [runs.mention(runs.outputs.index(name)) for name in outputs]
    return f"{runs.levels[t].label} of {listed(names)}"


def _scales(fitted: FitState) -> Iterator[str]:
    outputs, inputs, by_words = fitted.runs.outputs, fitted.runs.inputs, dict[str, list[str]]()
    for name, scale in zip(outputs, fitted.scales, strict=True):
        for words in scale.remarks([level.name for level in fitted.runs.levels]):
            by_words.setdefault(words, []).append(name)
    for words, names in (by_words | _angles(fitted.runs)).items():
        if fitted.runs.landmarks and len(names) > 1 + len(fitted.runs.landmarks):
            names = ["The curve"]
        subject = (
            listed(names) if len(names) < len(outputs) else "The output" + "s" * (len(names) > 1)
        )
        yield f"{subject} {'are' if len(names) > 1 else 'is'} {words}."
    for i in inputs.logged:
        yield f"The input {inputs.names[i]} is modelled by its logarithm."


def _output_map(columns: Runs) -> Iterator[str]:
    runs, landmarks = columns.whole, columns.landmarks
    kind = "field" if runs.curve and runs.curve.is_field else "curve"
    for t in runs.curve.interpolated if runs.curve else ():
        assert runs.curve
        yield (
            f"{runs.levels[t].label} has its {kind} at {len(runs.curve.grids[t])} positions of "
            f"its own, and is interpolated to the top level's {len(runs.outputs)}."
        )
    for name in landmarks:
        y = columns.levels[-1].y[:, columns.outputs.index(name)]
        alignment = columns.output_map and columns.output_map.alignment
        is_log = alignment and alignment.warp.is_log
        low, high = np.exp([y.min(), y.max()]) if is_log else (y.min(), y.max())
        yield (
            f"The curves are aligned at their {name}, which moves from {runs.axis.name} = "
            f"{low:.4g} to {high:.4g}, and is predicted with them."
        )
    if columns.origin and not landmarks:
        yield (
            f"The {kind} is modelled at {len(columns.outputs)} of its {len(runs.outputs)} "
            "positions, from which the others follow in every run."
        )


def _angles(runs: Runs) -> dict[str, list[str]]:
    """The outputs that are angles, by the words that complete "The output is"."""
    found = defaultdict[str, list[str]](list)
    y = runs.levels[-1].y
    for j, name in enumerate(runs.outputs):
        if circle := runs.angles.get(name):
            own = y if runs.is_curve else y[:, j]
            found[
                f"taken for an angle in {circle.unit} that wraps at {circle.cut:.4g}, and "
                f"unwrapped to run from {np.nanmin(own):.4g} to {np.nanmax(own):.4g}"
            ].append(name)
    return found


def _left_off(options: Options) -> Iterator[str]:
    if options.is_extended:
        return
    off = "The default's extensions, scales and allowances are off"
    if options.extensions != "auto":
        yield f"{off}, as {option('extensions', False)} asks."
        return
    priors = options.prior if isinstance(options.prior, list | tuple) else [options.prior]
    can_keep = "kernel" not in options.named and all(as_prior(v).is_proper for v in priors)
    way_back = f" To keep them, add {option('extensions', True)}." if can_keep else ""
    yield f"{off}, because the model names its {' and '.join(options.named)}.{way_back}"


def _sources(runs: Runs, level: FittedLevel, t: int) -> Iterator[str]:
    dependence = level.model.coupling.dependence
    parents = sorted(dependence.parents_of(t))
    if parents and parents != [t - 1]:
        names = listed([repr(runs.levels[s].name) for s in parents], "levels")
        yield f"builds on level{'s' * (len(parents) > 1)} {names}"
    if dependence.smooth:
        yield "does not share the roughness or noise of the level below"
    if dependence.shifted:
        names = listed([runs.inputs.names[i] for i in dependence.shifted], "inputs")
        yield f"has the features of the level below a little out of place, along {names}"


def _findings(level: FittedLevel, t: int) -> Iterator[str]:
    extensions, weights = level.model.extensions, weights_of(level)
    has_parents = bool(level.model.coupling.dependence.parents_of(t))
    pairs = list(zip(extensions, weights[len(weights) - len(extensions) :], strict=True))
    for kind in dict.fromkeys(part for extension in extensions for part in extension.parts):
        if sum(weight for extension, weight in pairs if kind in extension.parts) <= MAJORITY:
            continue
        subject = "differs from the level below by something that is" if has_parents else "is"
        if kind == POLYNOMIAL:
            yield f"{subject} at least partly a linear or quadratic function of the inputs"
        elif kind == WARP:
            yield f"{subject} quicker to change {_ends(level)}"
        elif kind == VARYING_SCALE:
            yield "follows the level below with a factor that varies across the inputs"
        elif kind == LINK:
            yield "is a nonlinear function of the level below"
        elif kind == ADDITIVE:
            sizes = level.variables()[ADDITIVE].mean(axis=(0, 1))
            names = ", ".join(level.model.inputs.names[i] for i in np.flatnonzero(sizes))
            yield f"{subject} at least partly a sum of separate effects of {names}"
        elif kind in (PROJECTION, RIDGE):
            yield f"{subject} {'mostly ' * (kind == PROJECTION)}a function of {_directions(level)}"
        elif kind == LIKENESS:
            yield f"finds some labels more alike than others, in the order {_order(level)}"
    if sum(weight for extension, weight in pairs if extension.noise_inputs) > MAJORITY:
        change = level.variables()[VARYING_NOISE].mean(axis=(0, 1))
        names = " and ".join(level.model.inputs.names[i] for i in np.flatnonzero(change))
        kind = "noise" if level.model.options.noisy else "noise or roughness"
        yield f"has a {kind} that changes with {names}"


def _directions(level: FittedLevel) -> str:
    """Each as a sum of the inputs in the user's units. The term that varies most has a coefficient
    of one, and those under a hundredth of it are left out."""
    geometry, inputs, sums = level.model.geometry, level.model.inputs, []
    names = [f"log {v}" if i in inputs.logged else v for i, v in enumerate(inputs.names)]
    for draws in (v for name, v in level.variables().items() if name.startswith(DIRECTION)):
        mean = draws.mean(axis=(0, 1))
        sizes = np.abs(mean[geometry.columns]) * geometry.unit
        first, *others = geometry.columns[np.argsort(-sizes)[: np.sum(sizes > sizes.max() / 100)]]
        mean = mean / mean[first]
        terms = [f"{'−' if mean[i] < 0 else '+'} {abs(mean[i]):.2g} {names[i]}" for i in others]
        sums.append(f"({' '.join([names[first], *terms])})")
    return " and ".join(sums)


def _order(level: FittedLevel) -> str:
    positions, lines = level.variables()[LIKENESS].mean(axis=(0, 1)), dict[str, list[str]]()
    for k in np.argsort(positions):
        if positions[k]:
            name, label = level.model.inputs.pairs[k]
            lines.setdefault(name, []).append(str(label))
    return "; ".join(f"{', '.join(labels)} for {name}" for name, labels in sorted(lines.items()))


def _ends(level: FittedLevel) -> str:
    warp = level.variables()[WARP].mean(axis=(0, 1))
    names = level.model.inputs.names
    ends = [f"{'high' if warp[i] > 0 else 'low'} {names[i]}" for i in np.flatnonzero(warp)]
    return f"at {', '.join(ends)}"


def _void(runs: Runs) -> Iterator[str]:
    for level in runs.levels:
        if (void := level.source.void) is not None:
            names = listed([repr(runs.outputs[j]) for j in np.flatnonzero(void.any(axis=0))])
            yield (
                f"{level.label} leaves out {name_rows(np.flatnonzero(void.any(axis=1)).tolist())} "
                f"for {names}, where the stated noise is too large to tell anything."
            )
