"""The four questions that a report opens with, answered in plain words."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import MOST_NAMED, either, option
from bayes_arcokrig.analysis.outputs import OutputFunction
from bayes_arcokrig.analysis.sensitivity.sobol import sensitivity
from bayes_arcokrig.analysis.validation.comparison import Comparison, without_each_level
from bayes_arcokrig.analysis.validation.leave_one_out import what_it_tells
from bayes_arcokrig.errors import warn
from bayes_arcokrig.fitting.cautions import cautions, wrong_runs
from bayes_arcokrig.fitting.constant_outputs import constant_outputs
from bayes_arcokrig.fitting.variants import by_position, of_outputs
from bayes_arcokrig.plots.canvas import MOST_SHOWN
from bayes_arcokrig.predictive.mapped import MappedPrediction
from bayes_arcokrig.report import accuracy, benefit
from bayes_arcokrig.report.layout import NOT_KNOWN, Report
from bayes_arcokrig.report.wording import Reply, convergence, more_runs
from bayes_arcokrig.result import Fit, fitted_of
from bayes_arcokrig.runs.arrays import span

_MATTERS = 0.05  # of the variance, as a total Sobol index
CHECKED_POINTS = 40  # of a curve, at most, in leave-one-out. Half as many get Sobol indices.
_MAPPED_NODES = 200  # of a field, which get Sobol indices for its maps
SOBOL_EFFORT = 0.01  # over that of `Fit.sensitivity`: the page has only two digits
_VAGUE = 0.4  # the width of a Sobol index's interval at which the inputs' order means little


@dataclass
class Findings(Report):
    """A report that rests on a fit, with what its analyses gave.

    One that was impossible leaves its table empty.
    """

    fit: Fit  # of a long curve, at some of its points
    shown: list[str]  # the outputs that get plots and Sobol indices
    given: Fit | None = None  # the user's own, if `fit` may be a part of it
    errors: pd.DataFrame = field(default_factory=pd.DataFrame)  # by output, worst first
    comparison: pd.DataFrame = field(default_factory=pd.DataFrame)  # of all outputs together
    comparisons: dict[str, pd.DataFrame] = field(default_factory=dict)  # of each that varies
    by_level: pd.DataFrame = field(default_factory=pd.DataFrame)  # if several are cheaper
    sobol: dict[str, pd.DataFrame] = field(default_factory=dict)
    sobol_along: pd.DataFrame | None = None  # of a curve, in place of a plot of each of those

    @property
    def whole(self) -> Fit:
        return self.given or self.fit

    @property
    def judged(self) -> Fit:
        """The fit whose left-out runs are shown. A map of the outputs, or of a field, needs all."""
        runs = fitted_of(self.whole).runs
        return self.whole if runs.origin or (runs.curve and runs.curve.is_field) else self.fit

    @classmethod
    def of(cls, fit: Fit, shown: list[str]) -> "Findings":
        """With the fit's own warnings, and no answers yet."""
        return cls(fit, shown, fit, notes=[text for text, _ in cautions(fitted_of(fit))])


def examine(fit: Fit) -> Findings:
    found, runs = Findings.of(fit, []), fitted_of(fit).runs
    found.fit = checked_part(fit)
    # The worst output joins these. A curve has plots of all its outputs at once.
    outputs = fitted_of(found.fit).runs.outputs
    picks = {0} if runs.is_curve else {0, len(outputs) // 2, len(outputs) - 1}
    found.shown = [outputs[j] for j in sorted(picks)]
    found.ask("Did it converge?", _convergence, fit)
    found.ask("How well does it predict left-out runs?", _accuracy, found)
    found.ask("Did the cheap runs help?", _benefit, found)
    found.ask("Which inputs matter?", _importance, found)
    return found


def checked_part(fit: Fit) -> Fit:
    """The fit, or that of some of the columns by which a curve or field is modelled."""
    if not (runs := (fitted := fitted_of(fit)).runs).is_curve:
        return fit
    if (count := len(runs.outputs)) > CHECKED_POINTS:
        landmarks = np.arange(count - len(runs.landmarks), count)
        fitted = of_outputs(fitted, np.union1d(runs.axis.spread(CHECKED_POINTS), landmarks))
    return Fit(by_position(fitted))


def examine_the_emulator(found: Findings) -> None:
    """Add the answers that any use of a fit rests on."""
    shown = found.shown
    found.ask("Did the emulator's fit converge?", _convergence, found.fit)
    found.ask("How well does the emulator predict left-out runs?", _accuracy, found)
    found.shown = shown


def _convergence(fit: Fit) -> Reply:
    fitted = fitted_of(fit)
    if not fitted.settings and not fitted.is_at_one_theta:
        return Reply("neutral", "Not checked.", "The draws are from a sampler of your own.")
    if not fitted.settings:
        source = "the posterior mode" if fitted.method == "optimize" else "the given values"
        return Reply(
            "neutral",
            "Nothing was sampled.",
            f"The ranges are fixed at {source}. The intervals ignore their uncertainty, and are "
            "usually too short.",
            f"For intervals that hold, fit with {either('sample()', option('method', 'sample'))}.",
        )
    table, settings = fit.summary(), fitted.settings
    ess = table[["ess_bulk", "ess_tail"]].min(axis=None)
    step = f"Fit again with {option('max_evaluations')} above {settings.max_evaluations}."
    return convergence(fit.converged, table.level_r_hat.max(), ess, settings.target_ess, step)


def _accuracy(found: Findings) -> Reply:
    fitted, left_out = fitted_of(found.judged), found.judged.loo()
    runs, (scope, informative) = fitted.runs.whole, what_it_tells(fitted)
    if isinstance(left_out, MappedPrediction):
        found.errors = accuracy.mapped_errors(left_out, informative, CHECKED_POINTS)
        own = fitted_of(found.fit).runs
        found.shown = [
            own.landmarks[0] if own.landmarks else own.outputs[span(own.levels[-1].y).argmax()]
        ]
    else:
        found.errors = accuracy.errors(fitted, left_out, informative, ~constant_outputs(fitted))
        worst = found.errors.index[0]
        found.shown = [worst, *(v for v in found.shown if v != worst and not runs.is_curve)]
    # A wrong value drags the fit with it, and so makes good runs look wrong.
    hints = list(wrong_runs(runs))[:MOST_NAMED] or accuracy.outliers(found.errors)
    for hint in hints:
        warn(hint)
    if len(runs.levels) - 1 in fitted.form.spare:
        hints.append("The runs that were set aside from a crowd are not counted.")
    return accuracy.answer(found.errors, int(informative.any(axis=1).sum()), scope, hints)


def _benefit(found: Findings) -> Reply:
    fitted = fitted_of(found.fit)
    if len(fitted.runs.levels) == 1:
        return Reply("neutral", "There are none.", "The fit has one level.")
    scores, varying = Comparison.of(fitted), _varying(found.fit)
    found.comparison = scores.overall()
    found.comparisons = {name: scores.of_output(j) for name, j in varying.items()}
    is_one = len(fitted.runs.outputs) == 1 or not varying
    reply = benefit.answer({"": found.comparison} if is_one else found.comparisons)
    if (cheaper := len(fitted.runs.levels) - 1) == 1:
        return reply
    if cheaper > MOST_SHOWN:  # each takes a fit of all the others
        more = "For each level's own worth, call fit.compare(by_level=True)."
        return reply._replace(detail=f"{reply.detail} {more}")
    found.by_level = without_each_level(fitted)
    return benefit.with_levels(reply, found.by_level)


def _varying(fit: Fit) -> dict[str, int]:
    """The outputs that vary over the top level's runs, and their positions."""
    names, is_constant = fitted_of(fit).runs.outputs, constant_outputs(fitted_of(fit))
    return {name: j for j, name in enumerate(names) if not is_constant[j]}


def _importance(found: Findings) -> Reply:
    fit, runs, varying = found.fit, fitted_of(found.fit).runs, _varying(found.fit)
    if not varying:
        why = "Every expensive run has the same output, so there is no variance to share out."
        return Reply("doubtful", NOT_KNOWN, why, "Check that the right output column was read.")
    names = [name for name in found.shown if name in varying] or list(varying)[:1]
    if runs.is_curve:
        spaced = (runs.outputs[j] for j in runs.axis.spread(CHECKED_POINTS // 2))
        names = list(dict.fromkeys([*names, *(name for name in spaced if name in varying)]))
    indices = partial(sensitivity, fitted_of(fit), None, None, fit.seed, 0.95, effort=SOBOL_EFFORT)
    if found.judged is not found.fit and runs.is_curve:
        function = _spread_over(found.whole)
        found.sobol_along = sensitivity(
            function.fitted, None, None, fit.seed, 0.95, function, SOBOL_EFFORT
        )
        names = list(function.names)
        found.sobol = {name: found.sobol_along.xs(name) for name in names}
    elif runs.is_curve and len(names) > 1:
        found.sobol_along = indices(names)
        found.sobol = {name: found.sobol_along.xs(name) for name in names}
    else:
        found.sobol = {name: indices(name) for name in names}
    totals = {name: table["total"] for name, table in found.sobol.items()}
    largest = pd.concat(totals, axis=1).max(axis=1)
    detail = "Each figure is the share of the output's variance that involves that input"
    if found.sobol_along is not None:
        where, kind = ("along", "curve") if runs.axis.coordinates is None else ("over", "field")
        headline = f"At their largest {where} the {kind}: {_leading(largest)}"
        detail += f", at its largest over {len(names)} points of the {kind}"
    elif len(runs.outputs) > 1:
        headline = ". ".join(f"For {name}: {_leading(total)}" for name, total in totals.items())
    else:
        headline = _leading(largest)
    detail += ", within the range of the runs. Shares overlap where inputs interact."
    if rest := (largest < min(_MATTERS, largest.max())).sum():
        others = f"The other {rest} inputs are each" if rest > 1 else "The other input is"
        detail += f" {others} below {_MATTERS:.0%}."
    if any((t.total_upper - t.total_lower).max() > _VAGUE for t in found.sobol.values()):
        step = f"Add runs before you drop an input: {more_runs()}"
        return Reply("doubtful", f"{headline}, but these shares are very uncertain.", detail, step)
    return Reply("neutral", f"{headline}.", detail)


def _spread_over(fit: Fit) -> OutputFunction:
    """Positions all over a curve or field that every run reaches, and at which the runs vary."""
    runs = fitted_of(fit).runs.whole
    some = runs.axis.spread(CHECKED_POINTS if runs.axis.coordinates is None else _MAPPED_NODES)
    spans = np.nan_to_num(np.ptp(runs.top_y[:, some], axis=0))
    return OutputFunction.at(fitted_of(fit), some[spans > _MATTERS**2 * spans.max()])


def _leading(total: pd.Series) -> str:
    """The inputs that matter, largest first, with their total Sobol indices."""
    total = total.sort_values(ascending=False, kind="stable")
    leading = total[total >= min(_MATTERS, total.iloc[0])]
    return ", ".join(f"{name} ({share:.0%})" for name, share in leading.items())
