"""What each rule of the default model gains, by switching it off on all the cases."""

import pickle
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import cases
import hard
import numpy as np
import rule_cases
from cases import Case
from markdown_table import table
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.coupling.dependence import CHAIN
from bayes_arcokrig.covariance.parts import EXTENSIONS
from bayes_arcokrig.default import allowance_sizes
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.result import fitted_of

SUITES = ["", "_hard", "_kinds", "_not_nested", "_real", "_real_more", "_simulators"]
SEEDS = range(200, 203)
FLOOR = 1e-3  # smaller scores, over the output's sd, tie


class Rule(NamedTuple):
    off: dict[str, Any]  # the replacements within the package that switch it off
    may_act: Callable[[bac.Fit], Any] = lambda fit: True  # spares the cases that it cannot change
    is_of_prediction: bool = False  # then the fit need not be made again


def _always(value: Any) -> Callable[..., Any]:
    return lambda *_: value


def _plan(value: Callable[..., Any]) -> Callable[..., Any]:
    """A step of the fit that asks for no jobs."""

    def plan(*arguments: Any) -> Any:
        yield []
        return value(*arguments)

    return plan


def _models(fit: bac.Fit) -> list[LevelModel]:
    return [level.model for each in fitted_of(fit).emulators for level in each.levels]


def _weighs(word: str) -> Callable[[bac.Fit], bool]:
    return lambda fit: any(word in name for level in fit.weights for name in level)


def _extension(name: str) -> Rule:
    others = {key: part for key, part in EXTENSIONS.items() if key != name}
    return Rule({"default.screening.EXTENSIONS": others}, _weighs(name))


def _has_sd(fit: bac.Fit) -> bool:
    return any(level.sd is not None for level in fitted_of(fit).runs.levels)


def _with_form(name: str) -> Callable[[bac.Fit], Any]:
    return lambda fit: getattr(fitted_of(fit).form, name)


def _with_coupling(name: str) -> Callable[[bac.Fit], bool]:
    return lambda fit: any(model.coupling.name == name for model in _models(fit))


def _allowance_without(kind: str) -> Rule:
    def sized(level: Any) -> Any:
        whole = allowance_sizes.sized(level)
        z = level.model.design.runs.z[:1]
        stays = [term.kind != kind for term in whole.terms for _ in term.at(z)]
        return replace(whole, sizes=whole.sizes * np.array(stays))

    return Rule({"default.selector.sized": sized}, is_of_prediction=True)


def _solver_that_trusts_its_fit(model: LevelModel, k: int, usual: Any = LevelModel.solver) -> Any:
    return replace(usual(model, k), cross_validates=False)


RULES = {
    "Warped inputs": _extension("warp"),
    "Polynomial terms": _extension("polynomial"),
    "A varying scale": _extension("varying_scale"),
    "A nonlinear link": _extension("link"),
    "Likeness of labels": _extension("likeness"),
    "Additive terms": Rule(
        {"default.structure._additive": _plan(_always(None))}, _weighs("additive")
    ),
    "A learned projection": Rule(
        {"default.structure._projection": _plan(_always(None))},
        lambda fit: _weighs("projection")(fit) or _weighs("ridge")(fit),
    ),
    "A varying noise": Rule({"default.screening.noise_inputs": _always(())}, _weighs("g_noise")),
    "The judge's refusals": Rule({"default.judge._NEGLIGIBLE": 1e300}),
    "Judging again after sampling": Rule(
        {"default.screening.after_sampling": _always(None)}, lambda fit: len(fit.weights) == 1
    ),
    "No warp through few values": Rule(
        {"default.screening._TOO_FEW_VALUES": 0},
        lambda fit: any(len(set(v)) <= 4 for model in _models(fit) for v in model.level.x.T),
    ),
    "Scales of outputs": Rule(
        {"default.output_scales.best_scales": _plan(_always({}))},
        lambda fit: fit.transform != "none",
    ),
    "Logarithms of inputs": Rule(
        {"default.input_scales.over_decades": _always([])}, _with_form("logged")
    ),
    "Groups of outputs": Rule(
        {"default.grouping.output_groups": _plan(lambda runs, *_: (runs.outputs,))},
        lambda fit: len(fit.transforms) > 1,
    ),
    "Crowds": Rule(
        {"default.crowds.Crowding.of": _always(None)},
        lambda fit: _with_form("spare")(fit) or _with_form("leading")(fit),
    ),
    "Inputs that a level lacks": Rule(
        {"default.selector.lacking_inputs": _always({})}, _with_form("lacks")
    ),
    "The closed form on a precise fit below": Rule(
        {"default.selector._NEGLIGIBLE": 0}, _with_coupling("predicted")
    ),
    "A level fitted alone": Rule(
        {"default.screening.is_better_alone": _always(False)}, _with_coupling("unused")
    ),
    "Other parents, their slopes or their smooth part": Rule(
        {"default.parents.proposals": _always([])},
        lambda fit: any(v.coupling.dependence != CHAIN for v in _models(fit)),
    ),
    "A prior for few runs": Rule({"default.few_runs._FEW_RUNS": 2}, _with_coupling("informed")),
    "A level's own scale": Rule(
        {"default.output_scales.mixed_scales": _always({})},
        lambda fit: any(fitted_of(fit).runs.unlike.values()),
    ),
    "Roughness beside a stated noise": Rule(
        {"default.screening.with_nugget_role": _plan(lambda plain, _: plain)}, _has_sd
    ),
    "Noise beyond that stated": Rule({"default.stated_noise.CLEAR_NATS": np.inf}, _has_sd),
    "Building on noisy partners": Rule(
        {"default.stated_noise.partners_suffice": _always(False)}, _with_coupling("noisy")
    ),
    "Allowance between few values": _allowance_without("between"),
    "Allowance off a pattern": _allowance_without("off_pattern"),
    "Allowance beyond the runs": _allowance_without("beyond"),
    "Allowance for being wrong": Rule(
        {"posterior.level_model.LevelModel.solver": _solver_that_trusts_its_fit},
        is_of_prediction=True,
    ),
}


def _fit(case: Case) -> bac.Fit:
    return bac.fit(case.levels, seed=0, progress=False, max_evaluations=100_000)


def _scores(fit: bac.Fit, case: Case) -> list[float]:
    """The RMSE, the interval score and the coverage. Under a stated noise, of the response."""
    noise = not (_has_sd(fit) or case.family == "noisy crowd")
    prediction, y = fit.predict(case.x, noise=noise), case.y
    (lower, upper), sd = prediction.interval(), y.std(axis=0)
    misses = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    rmse = np.sqrt(np.mean(((prediction.mean - y) / sd) ** 2))
    score = np.mean((upper - lower + 40 * misses) / sd)
    return [max(rmse, FLOOR), max(score, FLOOR), np.mean(misses <= 1e-14 * np.abs(y))]


def _without(rule: Rule, fit: bac.Fit, case: Case) -> list[float]:
    with ExitStack() as stack:
        for name, value in rule.off.items():
            stack.enter_context(mock.patch(f"bayes_arcokrig.{name}", value))
        # A copy has forgotten all that it worked out for its predictions.
        return _scores(
            pickle.loads(pickle.dumps(fit)) if rule.is_of_prediction else _fit(case), case
        )


def rules(figures: Path) -> str:
    found = [case for name in SUITES for case in cases.suite(f"cases{name}")]
    found += hard.generated(SEEDS) + hard.generated(SEEDS, rule_cases.FAMILIES)
    fits = [_fit(case) for case in found]
    usual, rows = np.array([*map(_scores, fits, found)]), []
    for name, rule in RULES.items():
        without = usual.copy()
        for k in np.flatnonzero([bool(rule.may_act(fit)) for fit in fits]):
            without[k] = _without(rule, fits[k], found[k])
        ratios = without[:, :2] / usual[:, :2]
        if not (acts := np.abs(np.log(ratios)).max(axis=1) > 0.01).any():
            rows.append([name, 0, *[""] * 4])
            continue
        rmse, score = stats.gmean(ratios[acts])
        coverage = f"{usual[acts, 2].mean():.2f}, {without[acts, 2].mean():.2f}"
        worst = f"{ratios[:, 1].max():.3g}, {ratios[:, 1].min():.2f}"
        rows.append([name, int(acts.sum()), f"{rmse:.2f}", f"{score:.2f}", worst, coverage])
        print(rows[-1], flush=True)
    ratios = ["RMSE", "Interval score", "Its largest and least"]
    return table(
        ["Rule", f"Cases changed, of {len(found)}", *ratios, "Coverage: with, without"], rows
    )
