"""Did the cheap runs help? Each output gets its own verdict, from its table of `Fit.compare`."""

import pandas as pd

from bayes_arcokrig.analysis.validation.comparison import VERDICTS, verdict
from bayes_arcokrig.report.wording import Reply, Tone, by_verdict

_TONES: dict[str, Tone] = dict(
    zip(VERDICTS, ("bad", "doubtful", "neutral", "good", "good"), strict=True)
)


def answer(tables: dict[str, pd.DataFrame]) -> Reply:
    """The outputs' verdicts, worst first, and the figures of the worst. A lone one is named ""."""

    def rank(name: str) -> tuple[int, float]:
        crps = tables[name].loc["crps"]
        gain = -crps.difference / crps.expensive_only if crps.expensive_only > 0 else 0.0
        return [*_TONES].index(verdict(tables[name])), gain

    verdicts = {name: verdict(tables[name]) for name in sorted(tables, key=rank)}
    worst, words = next(iter(verdicts.items()))
    rmse, crps = tables[worst].loc["rmse"], tables[worst].loc["crps"]
    detail = (
        f"The typical error (RMSE) is {rmse.cokriging:.3g} with them and {rmse.expensive_only:.3g} "
        f"without. The CRPS, which also judges the intervals, is {crps.cokriging:.3g} against "
        f"{crps.expensive_only:.3g}; the difference has a standard error of "
        f"{crps.difference_se:.2g}."
    )
    step = (
        f"{f'For {worst}, try' if worst else 'Try'} the expensive runs alone. Check too that the "
        "expensive level is last, and that all have the same inputs."
    )
    tone = _TONES[words]
    if worst:
        words, detail = ". ".join(by_verdict(verdicts)), f"They did least for {worst}. {detail}"
    return Reply(tone, f"{words}.", detail, step if tone in ("bad", "doubtful") else "")


def with_levels(reply: Reply, by_level: pd.DataFrame) -> Reply:
    """Add each cheaper level's own verdict."""
    verdicts = by_level.helped.dropna().rename(lambda name: name.removeprefix("without "))
    sentences = [f"Level {name}: {words.lower()}." for name, words in verdicts.items()]
    return reply._replace(detail=" ".join([reply.detail, *sentences]))
