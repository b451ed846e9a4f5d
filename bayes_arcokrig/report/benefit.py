"""Did the cheap runs help? Each output gets its own verdict, from its table of `Fit.compare`."""

import pandas as pd

from bayes_arcokrig._support.shares import INTERVAL_SD
from bayes_arcokrig.report.wording import Reply, Tone, by_verdict

_TONES: dict[str, Tone] = {  # of each verdict, worst first
    "No, they made it worse": "bad",
    "Probably not": "doubtful",
    "No clear difference": "neutral",
    "Probably": "good",
    "Yes": "good",
}
_NEGLIGIBLE = 0.01  # of the CRPS: a smaller change is of no use, however certain it is


def verdict(table: pd.DataFrame) -> str:
    worse, probably_not, unclear, probably, yes = _TONES
    crps = table.loc["crps"]
    gain, error = -crps.difference, crps.difference_se
    if not abs(gain) > max(error, _NEGLIGIBLE * crps.expensive_only):
        return unclear
    if abs(gain) > INTERVAL_SD * error:
        return yes if gain > 0 else worse
    if gain < 0:
        return probably_not
    # A slight gain counts only if the RMSE agrees.
    return probably if table.difference["rmse"] < 0 else unclear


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
        "levels are in order, and have the same inputs and units."
    )
    tone = _TONES[words]
    if worst:
        words, detail = ". ".join(by_verdict(verdicts)), f"They did least for {worst}. {detail}"
    return Reply(tone, f"{words}.", detail, step if tone in ("bad", "doubtful") else "")
