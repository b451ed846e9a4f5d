"""What a user must be told of a propagation, and of each of its answers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from bayes_arcokrig._support.advice import either, listed, option
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.propagation.one_output import Answer, OneOutput
from bayes_arcokrig.analysis.random_inputs import Table, where_beyond
from bayes_arcokrig.errors import noting, warn
from bayes_arcokrig.runs.levels import Runs

_RESTS = 0.5  # an answer rests on extrapolation if this share of it is beyond the runs
_NOISY = 0.1  # a noise is worth a warning from this share of the response's sd
# A moment rests on a far tail if so little probability gives the second share of its spread.
_FAR_TAIL, _MUCH = 1e-5, 0.05


class _Caution(str):
    """A warning about some answers, its `subjects`. Those of one `kind` differ only in detail."""

    kind: str
    message: str  # about the first subject
    subjects: Sequence[str]


def _warn_of(kind: str, subjects: Sequence[str], message: str) -> None:
    also = f" The same holds for {listed(subjects[1:], 'answers')}." if subjects[1:] else ""
    caution = _Caution(message + also)
    caution.kind, caution.message, caution.subjects = kind, message, subjects
    warn(caution)


@contextmanager
def merging() -> Iterator[None]:
    """Give one warning of each kind: the last, which in a summary is about the probability."""
    notes, by_kind = list[str](), defaultdict[str, list[_Caution]](list)
    with noting(notes):
        yield
    for note in notes:
        if isinstance(note, _Caution):
            by_kind[note.kind].append(note)
        else:
            warn(note)
    for kind, (*others, last) in by_kind.items():
        subjects = [subject for each in (last, *others) for subject in each.subjects]
        _warn_of(kind, subjects, last.message)


def suggesting() -> str:
    goal = option("goal", "threshold")
    return either(f"fit.suggest({goal})", f"bayes-arcokrig suggest {goal}")


def of_noise(noise: dict[str, float]) -> None:
    """From each output's `OneOutput.noise`."""
    if noisy := [repr(name) for name, share in noise.items() if share > _NOISY]:
        warn(
            f"The runs of {listed(noisy)} are noisy. These answers are about the response "
            "beneath the noise, so they leave out the scatter between repeats of a run."
        )


def of_failures(runs: Runs, outputs: Sequence[int]) -> None:
    if any(level.source.failed[:, outputs].any() for level in runs.levels):
        warn(
            "Some runs failed. Where they do, these answers take the output to go on smoothly. "
            "If a failed run means a failed design, its probability is not counted."
        )


def of_extrapolation(runs: Runs, subject: str, answer: Answer) -> None:
    share, where = where_beyond(runs, answer.points.x, answer.parts)
    if share > _RESTS:
        _warn_of(
            "extrapolation",
            [subject],
            f"{share:.0%} of what decides {subject} comes from inputs beyond the runs, {where}. "
            f"It rests on extrapolation. Add runs there: {suggesting()} says where.",
        )


def of_a_moment(runs: Runs, subject: str, answer: Answer) -> None:
    of_extrapolation(runs, subject, answer)
    weights, parts = answer.points.weights, answer.parts
    order = np.argsort(-parts / np.maximum(weights, np.finfo(float).tiny))
    if parts[order[weights[order].cumsum() <= _FAR_TAIL]].sum() > _MUCH * parts.sum():
        _warn_of(
            "far tail",
            [subject],
            f"Much of {subject} comes from inputs that occur less than once in "
            f"{1 / _FAR_TAIL:,.0f} times. Still rarer ones may move it beyond its interval, and it "
            "may not exist at all. Use quantiles or probabilities.",
        )


def of_a_probability(runs: Runs, name: str, event: Event, part: OneOutput, answer: Answer) -> None:
    subject = f"P({event.in_words(name)})"
    if not answer.is_unresolved:
        of_extrapolation(runs, subject, answer)
        return
    low, high = part.scale.inverse(part.extremes)
    why = f"no path reaches the threshold, as typical inputs give {low:.4g} to {high:.4g}"
    way_out = "Check the threshold's units."
    if event.on(part.scale).is_decided:
        why = (
            f"no path reaches the threshold, as the output is {' and '.join(part.scale.remarks())}"
        )
    elif len(event.thresholds) == 2 and event.low < high and low < event.high:
        why, way_out = "no point was found in so narrow a band", "Widen it."
    elif isinstance(part.inputs, Table):
        why += f", and {len(part.inputs.typical):,} samples resolve no less"
    share, where = where_beyond(runs, answer.points.x, answer.parts)
    if share > answer.resolution:
        way_out += (
            f" That bound rests on extrapolation: inputs lie beyond the runs with a probability "
            f"of {share:.1g}, {where}."
        )
    _warn_of("unresolved", [subject], f"{subject} is {answer.as_probability()}: {why}. {way_out}")
