"""The four questions that a report opens with, answered in plain words."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from bayes_arcokrig.arrays import as_columns
from bayes_arcokrig.cautions import cautions
from bayes_arcokrig.errors import ConvergenceWarning, ModelWarning
from bayes_arcokrig.predictive.prediction import score
from bayes_arcokrig.result import Fit
from bayes_arcokrig.sampling.convergence import R_HAT_LIMIT

Tone = Literal["good", "doubtful", "bad", "neutral"]
Reply = tuple[Tone, str, str]

NOT_KNOWN = "Not known."
# A typical error below each share of the output's standard deviation earns these words.
_GRADES: list[tuple[float, Tone, str]] = [
    (0.05, "good", "Very well"),
    (0.25, "good", "Well"),
    (0.7, "doubtful", "Roughly"),
    (np.inf, "bad", "Poorly"),
]
_MATTERS = 0.05  # of the variance, as a total Sobol index
_FEW_RUNS = 8


@dataclass(frozen=True)
class Answer:
    question: str
    tone: Tone
    headline: str
    detail: str


@dataclass
class Findings:
    """What the analyses gave. One that was impossible leaves its table empty."""

    fit: Fit  # the outputs that were scored
    shown: list[str]  # those of them that get plots and Sobol indices
    answers: list[Answer] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    errors: pd.DataFrame = field(default_factory=pd.DataFrame)  # left-out runs, by output
    comparison: pd.DataFrame = field(default_factory=pd.DataFrame)
    sobol: dict[str, pd.DataFrame] = field(default_factory=dict)


def examine(fit: Fit) -> Findings:
    state, outputs = fit._state, fit._state.runs.outputs
    picks = sorted({0, len(outputs) // 2, len(outputs) - 1})
    found = Findings(fit, [outputs[j] for j in picks], notes=[text for text, _ in cautions(state)])
    if len(state.emulators) > len(picks):
        # Each output with ranges of its own costs as much as a whole fit.
        emulators = tuple(state.emulators[j] for j in picks)
        found.fit = Fit(replace(state, runs=state.runs.only(picks), emulators=emulators))
    questions: dict[str, Callable[[], Reply]] = {
        "Did it converge?": lambda: _convergence(fit),
        "How well does it predict left-out runs?": lambda: _accuracy(found),
        "Did the cheap runs help?": lambda: _benefit(found),
        "Which inputs matter?": lambda: _importance(found),
    }
    for question, reply in questions.items():
        try:
            with noting(found.notes):
                found.answers.append(Answer(question, *reply()))
        except ValueError as refusal:
            found.answers.append(Answer(question, "doubtful", NOT_KNOWN, str(refusal)))
    return found


@contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Add the package's own warnings to `notes`, once each, instead of showing them."""
    ours, usual = (ModelWarning, ConvergenceWarning), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: object) -> None:
        if not issubclass(category, ours):
            usual(message, category, *rest)  # type: ignore[arg-type]
        elif str(message) not in notes:
            notes.append(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        for category in ours:
            warnings.simplefilter("always", category)
        yield


def _convergence(fit: Fit) -> Reply:
    state = fit._state
    if not state.settings:
        source = "the posterior mode" if state.method == "optimize" else "the given values"
        return (
            "neutral",
            "Nothing was sampled.",
            f"The ranges are fixed at {source}. The intervals ignore their uncertainty, and are "
            "usually too short.",
        )
    table = fit.summary()
    figures = (
        f"The largest R-hat is {table.level_r_hat.max():.4f} (limit {R_HAT_LIMIT}), and the "
        f"smallest effective sample size is {table[['ess_bulk', 'ess_tail']].min(axis=None):.0f} "
        f"(target {state.settings.target_ess:g})."
    )
    if fit.converged:
        return "good", "Yes.", figures
    return (
        "bad",
        "No. Treat everything on this page with caution.",
        f"{figures} Fit again with max_evaluations above {state.settings.max_evaluations}.",
    )


def _accuracy(found: Findings) -> Reply:
    runs, prediction = found.fit._state.runs, found.fit.loo()
    y, n = runs.levels[-1].given_y, len(runs.levels[-1].given_y)
    coverage = score(prediction, y).coverage
    rmse, spread = np.sqrt(((as_columns(prediction.mean) - y) ** 2).mean(0)), y.std(0, ddof=1)
    varies = np.ptp(y, axis=0) > 0
    relative = rmse / np.where(varies, spread, np.nan)
    found.errors = pd.DataFrame({"rmse": rmse, "sd": spread, "relative": relative}, runs.outputs)
    if not varies.any():
        return "neutral", "There is nothing to predict.", "Every run has the same output."

    typical = float(np.nanmedian(relative))
    tone, grade = next((tone, grade) for limit, tone, grade in _GRADES if typical < limit)
    share = f"{percent(typical)} of the output's standard deviation"
    if len(rmse) == 1:
        headline = f"{grade}: the typical error is {rmse[0]:.3g}, or {share}."
        detail = f"The 95% intervals held {round(coverage * n)} of the {n} runs."
    else:
        worst = int(np.nanargmax(relative))
        headline = f"{grade}: the typical error is {share}, for the median of {len(rmse)} outputs."
        detail = (
            f"It is largest for {runs.outputs[worst]}, at {percent(relative[worst])}. "
            f"The 95% intervals held {coverage:.0%} of the values of the {n} runs."
        )
        if tone == "good" and relative[worst] >= _GRADES[1][0]:
            tone, headline = "doubtful", f"{headline} Some outputs do worse."
    if len(rmse) == 1 and prediction.std.min() > 0:
        worst = int(
            np.argmax(misses := np.abs(prediction.mean.ravel() - y[:, 0]) / prediction.std.ravel())
        )
        if misses[worst] > 5:
            detail += (
                f" Check expensive run number {worst + 1}: it is far from what the others predict."
            )
    # Right intervals hold as few as this less than one time in twenty.
    if special.bdtr(round(coverage * n), n, 0.95) < 0.05:
        tone = "bad" if tone == "bad" else "doubtful"
        headline += " Its intervals are too short."
    return tone, headline, detail + " So few runs give only a rough check." * (n < _FEW_RUNS)


def _benefit(found: Findings) -> Reply:
    if len(found.fit._state.runs.levels) == 1:
        return "neutral", "There are none.", "The fit has one level."
    found.comparison = table = found.fit.compare()
    rmse, crps = table.loc["rmse"], table.loc["crps"]
    detail = (
        f"The typical error (RMSE) is {rmse.cokriging:.3g} with them and {rmse.expensive_only:.3g} "
        f"without. The CRPS, which also judges the intervals, is {crps.cokriging:.3g} against "
        f"{crps.expensive_only:.3g}; the difference has a standard error of "
        f"{crps.difference_se:.2g}."
    )
    gain, error = -crps.difference, crps.difference_se
    if not abs(gain) > max(error, 0.01 * crps.expensive_only):
        return "neutral", "No clear difference.", detail
    if gain > 0:
        if gain <= 2 * error and rmse.difference >= 0:
            return "neutral", "No clear difference.", detail
        return "good", "Yes." if gain > 2 * error else "Probably.", detail
    advice = " Try the expensive runs alone."
    if -gain > 2 * error:
        return "bad", "No, they made it worse.", detail + advice
    return "doubtful", "Probably not.", detail + advice


def _importance(found: Findings) -> Reply:
    fit = found.fit
    outputs, top = fit._state.runs.outputs, fit._state.runs.levels[-1]
    varying = [name for name in found.shown if np.ptp(top.y[:, outputs.index(name)])]
    found.sobol = {n: fit.sensitivity(seed=fit.seed, output=n) for n in varying or found.shown}
    total = pd.concat([table["total"] for table in found.sobol.values()], axis=1).max(axis=1)
    total = total.sort_values(ascending=False, kind="stable")
    leading = total[total >= min(_MATTERS, total.iloc[0])]
    headline = ", ".join(f"{name} ({share:.0%})" for name, share in leading.items())
    detail = "Each figure is the share of the output's variance that involves that input"
    if len(outputs) > 1:
        detail += f", at its largest over {', '.join(found.sobol)}"
    detail += ", within the range of the runs. Shares overlap where inputs interact."
    if rest := len(total) - len(leading):
        others = f"The other {rest} inputs are each" if rest > 1 else "The other input is"
        detail += f" {others} below {_MATTERS:.0%}."
    if any((t.total_upper - t.total_lower).max() > 0.4 for t in found.sobol.values()):
        return "doubtful", f"{headline}, but these shares are very uncertain.", detail
    return "neutral", f"{headline}.", detail


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"
