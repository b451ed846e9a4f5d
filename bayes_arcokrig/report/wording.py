"""What the report's answers share: their tones, and the way they write shares and verdicts."""

from typing import Literal, NamedTuple

from bayes_arcokrig._support.advice import either, listed
from bayes_arcokrig.sampling.convergence import R_HAT_LIMIT

Tone = Literal["good", "doubtful", "bad", "neutral"]


class Reply(NamedTuple):
    tone: Tone
    headline: str
    detail: str
    next_step: str = ""  # which every poor verdict has


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def by_verdict(verdicts: dict[str, str]) -> list[str]:
    """From each output's verdict, phrases such as "Well for lift and drag", in the same order."""
    return [
        f"{words} for {listed([name for name in verdicts if verdicts[name] == words])}"
        for words in dict.fromkeys(verdicts.values())
    ]


def more_runs() -> str:
    return f"{either('fit.suggest', 'bayes-arcokrig suggest')} says where they help most."


def convergence(converged: bool, r_hat: float, ess: float, target: float, step: str) -> Reply:
    figures = (
        f"The largest R-hat is {r_hat:.4f} (limit {R_HAT_LIMIT}), and the smallest effective "
        f"sample size is {ess:.0f} (target {target:g})."
    )
    if converged:
        return Reply("good", "Yes.", figures)
    return Reply("bad", "No. Treat everything on this page with caution.", figures, step)
