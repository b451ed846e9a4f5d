"""What the report's answers share: their tones, and the way they write shares and names."""

from typing import Literal, NamedTuple

from bayes_arcokrig._support.advice import either

Tone = Literal["good", "doubtful", "bad", "neutral"]


class Reply(NamedTuple):
    tone: Tone
    headline: str
    detail: str
    next_step: str = ""  # which every poor verdict has


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def more_runs() -> str:
    return f"{either('fit.suggest', 'bayes-arcokrig suggest')} says where they help most."
