"""What the report's answers share: their tones, and the way they write shares and names."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from bayes_arcokrig._advice import either

Tone = Literal["good", "doubtful", "bad", "neutral"]


class Reply(NamedTuple):
    tone: Tone
    headline: str
    detail: str
    next_step: str = ""  # which every poor verdict has


MOST_NAMED = 3  # more names than this make a headline hard to read


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def listed(outputs: Sequence[str]) -> str:
    """A few outputs by name, or the first of many and the number of the others."""
    first, *others = outputs
    if not others:
        return first
    if len(outputs) > MOST_NAMED:
        return f"{first} and {len(others)} other outputs"
    return f"{', '.join(outputs[:-1])} and {outputs[-1]}"


def more_runs() -> str:
    return f"{either('fit.suggest', 'bayes-arcokrig suggest')} says where they help most."
