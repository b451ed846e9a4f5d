"""What a user must be told of a propagation, and of each of its answers."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayes_arcokrig._support.advice import Caution, either, listed, option
from bayes_arcokrig._support.shares import MAJORITY
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.joint import SampleTable, where_beyond
from bayes_arcokrig.analysis.propagation.one_output import OutputDistribution
from bayes_arcokrig.analysis.propagation.path_values import Answer, estimate_of
from bayes_arcokrig.errors import warn
from bayes_arcokrig.runs.levels import Runs

_NOISY = 0.1  # a noise is worth a warning from this share of the response's sd
# A moment rests on a far tail if inputs with the first probability give the second share of it.
_FAR_TAIL, _MUCH = 1e-5, 0.05


def suggesting() -> str:
    goal = option("goal", "threshold")
    return either(f"fit.suggest({goal})", f"bayes-arcokrig suggest {goal}")


def of_noise(noise: dict[str, float]) -> None:
    """Warn of the outputs whose `OutputDistribution.noise` is large."""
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


def of_extrapolation(runs: Runs, subject: str, answer: Answer) -> Iterator[Caution]:
    share, where = where_beyond(runs, answer.points.x, answer.parts)
    if share > MAJORITY:
        yield Caution(
            "extrapolation",
            subject,
            f"{share:.0%} of what decides {subject} comes from inputs beyond the runs, {where}. "
            f"It rests on extrapolation. Add runs there: {suggesting()} says where.",
        )


def of_a_moment(runs: Runs, subject: str, answer: Answer) -> Iterator[Caution]:
    yield from of_extrapolation(runs, subject, answer)
    weights, parts = answer.points.weights, answer.parts
    order = np.argsort(-parts / np.maximum(weights, np.finfo(float).tiny))
    if parts[order[weights[order].cumsum() <= _FAR_TAIL]].sum() > _MUCH * parts.sum():
        yield Caution(
            "far tail",
            subject,
            f"Much of {subject} comes from inputs that occur less than once in "
            f"{1 / _FAR_TAIL:,.0f} times. Still rarer ones may move it beyond its interval, and it "
            "may not exist at all. Use quantiles or probabilities.",
        )


def of_a_probability(
    runs: Runs, name: str, event: Event, part: OutputDistribution, answer: Answer
) -> Iterator[Caution]:
    subject = f"P({event.in_words(name)})"
    if not answer.is_unresolved:
        yield from of_extrapolation(runs, subject, answer)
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
    elif isinstance(part.inputs, SampleTable):
        why += f", and {len(part.inputs.typical):,} samples resolve no less"
    share, where = where_beyond(runs, answer.points.x, answer.parts)
    if share > answer.resolution:
        way_out += (
            f" That bound rests on extrapolation: inputs lie beyond the runs with a probability "
            f"of {share:.1g}, {where}."
        )
    yield Caution(
        "unresolved", subject, f"{subject} is {estimate_of([answer], ())}: {why}. {way_out}"
    )
