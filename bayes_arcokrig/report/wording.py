"""What the report's answers share: their tones, and the way they write shares and names."""

from collections.abc import Sequence
from typing import Literal

Tone = Literal["good", "doubtful", "bad", "neutral"]
Reply = tuple[Tone, str, str]  # with a headline and its detail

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
