"""Did the cheap runs help? Each output gets its own verdict, from its table of `Fit.compare`."""

from dataclasses import dataclass

import pandas as pd

from bayes_arcokrig._support.advice import listed
from bayes_arcokrig.report.wording import Reply, Tone


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    words: str


_WORSE = Verdict("bad", "No, they made it worse")
_PROBABLY_NOT = Verdict("doubtful", "Probably not")
_UNCLEAR = Verdict("neutral", "No clear difference")
_PROBABLY = Verdict("good", "Probably")
_YES = Verdict("good", "Yes")
_WORST_FIRST = [_WORSE, _PROBABLY_NOT, _UNCLEAR, _PROBABLY, _YES]

_CHECK = "Check too that the levels are in order, and have the same inputs and units."
_CLEAR = 2  # standard errors: about 95% confidence
_NEGLIGIBLE = 0.01  # of the CRPS: a smaller change is of no use, however certain it is


def verdict(table: pd.DataFrame) -> Verdict:
    crps = table.loc["crps"]
    gain, error = -crps.difference, crps.difference_se
    if not abs(gain) > max(error, _NEGLIGIBLE * crps.expensive_only):
        return _UNCLEAR
    if abs(gain) > _CLEAR * error:
        return _YES if gain > 0 else _WORSE
    if gain < 0:
        return _PROBABLY_NOT
    # A slight gain counts only if the RMSE agrees.
    return _PROBABLY if table.difference["rmse"] < 0 else _UNCLEAR


def of_one(table: pd.DataFrame) -> Reply:
    found = verdict(table)
    step = f"Try the expensive runs alone. {_CHECK}" if found in (_WORSE, _PROBABLY_NOT) else ""
    return Reply(found.tone, f"{found.words}.", _figures(table), step)


def of_several(tables: dict[str, pd.DataFrame]) -> Reply:
    """The verdicts of the outputs, worst first, and the figures of the worst output."""
    verdicts = {name: verdict(table) for name, table in tables.items()}

    def badness(name: str) -> tuple[int, float]:
        crps = tables[name].loc["crps"]
        loss = crps.difference / crps.expensive_only if crps.expensive_only > 0 else 0.0
        return -_WORST_FIRST.index(verdicts[name]), loss

    ranked = sorted(tables, key=badness, reverse=True)
    by_verdict: dict[Verdict, list[str]] = {}
    for name in ranked:
        by_verdict.setdefault(verdicts[name], []).append(name)
    headline = " ".join(f"{each.words} for {listed(names)}." for each, names in by_verdict.items())
    worst = ranked[0]
    detail = f"They did least for {worst}. {_figures(tables[worst])}"
    is_poor = verdicts[worst] in (_WORSE, _PROBABLY_NOT)
    step = f"For {worst}, try the expensive runs alone. {_CHECK}" if is_poor else ""
    return Reply(verdicts[worst].tone, headline, detail, step)


def _figures(table: pd.DataFrame) -> str:
    rmse, crps = table.loc["rmse"], table.loc["crps"]
    return (
        f"The typical error (RMSE) is {rmse.cokriging:.3g} with them and {rmse.expensive_only:.3g} "
        f"without. The CRPS, which also judges the intervals, is {crps.cokriging:.3g} against "
        f"{crps.expensive_only:.3g}; the difference has a standard error of "
        f"{crps.difference_se:.2g}."
    )
