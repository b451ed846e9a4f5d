"""What a user must be told of a design that leaves some responses untested."""

from collections.abc import Iterable, Iterator

from bayes_arcokrig._support.advice import either, listed
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.runs.crowding import Crowding
from bayes_arcokrig.runs.gaps import DesignGaps
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.level import Level

# With more values than this, a smooth response seldom does much between them.
_MOST_VALUES = 5
# A crowd takes over where the runs are at fewer places than this share of their number.
_FEW_PLACES = 1 / 3
# The cause and the remedy, by the kind of pattern.
_PATTERNS = {
    "held": (
        "holds {} at one value, so no run shows how this level differs from the others elsewhere",
        "runs at other values",
    ),
    "tied": (
        "always moves {} in step, so no run shows which of them has the effect, which counts "
        "wherever they part",
        "runs that change one without the others",
    ),
    "one at a time": (
        "varies {} one at a time, so no run shows their interactions, which count wherever two of "
        "them change",
        "runs that change them together",
    ),
    "by label": (
        "has only some combinations of {}, so no run shows how those labels behave elsewhere",
        "runs of each label over the whole range",
    ),
}


def untested(fitted: FitState) -> Iterator[str]:
    outcome, where = "The intervals there may be far too short. Add", ""
    if fitted.allows_for_gaps:
        outcome = "The intervals allow for a typical response there. To narrow them, add"
        where = f" ({either('fit.suggest', 'bayes-arcokrig suggest')} says where)"
    for level in fitted.runs.levels:
        for cause, remedy in _gaps(level, fitted.runs.inputs):
            yield f"{level.label} {cause}. {outcome} {remedy}{where}."
        if not fitted.allows_for_gaps:
            yield from _crowd(level, fitted.runs.inputs)


def _gaps(level: Level, inputs: Inputs) -> Iterator[tuple[str, str]]:
    """Each kind's cause and remedy."""

    def named(positions: Iterable[int]) -> str:
        return listed([repr(inputs.names[i]) for i in sorted(positions)], "inputs")

    gaps = DesignGaps.of(level, inputs)
    if counts := {i: len(v.values) for i, v in gaps.few.items() if len(v.values) <= _MOST_VALUES}:
        count = " to ".join(map(str, sorted({min(counts.values()), max(counts.values())})))
        cause = f"has only {count} values of {named(counts)}"
        yield f"{cause}, so no run shows what happens between the values", "runs at other values"
    for kind, (cause, remedy) in _PATTERNS.items():
        if own := {i for each in gaps.patterns if each.kind == kind for i in each.inputs}:
            yield cause.format(named(own)), remedy


def _crowd(level: Level, inputs: Inputs) -> Iterator[str]:
    crowding = Crowding.of(level, inputs)
    if crowding and len(crowding.places) < _FEW_PLACES * len(level.x):
        yield (
            f"{level.label} has most of its runs in a crowd, which outvotes the others, so the "
            "intervals away from it may be far too short. Fit the default model, which allows for "
            "that, or keep only a few runs of the crowd."
        )
