"""What a user must be told about a finished fit."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from bayes_arcokrig._advice import option
from bayes_arcokrig.errors import ConvergenceWarning, ModelWarning
from bayes_arcokrig.intake import oddities
from bayes_arcokrig.options import describe_repeat
from bayes_arcokrig.predictive.emulator import Stage
from bayes_arcokrig.priors import Improper, Objective
from bayes_arcokrig.sampling.convergence import R_HAT_LIMIT
from bayes_arcokrig.state import State
from bayes_arcokrig.threads import one_thread

_NEAR_SINGULAR = 1e12


def cautions(state: State) -> list[tuple[str, type[Warning]]]:
    """Each message once, however many outputs it holds for."""
    found: dict[str, type[Warning]] = dict.fromkeys(oddities(state.runs), ModelWarning)
    found |= dict.fromkeys(_turned_noisy(state), ModelWarning)
    for emulator in state.emulators:
        output = f" of {emulator.runs.outputs[0]!r}" * (len(state.emulators) > 1)
        for stage in emulator.stages:
            found |= dict.fromkeys(_unconverged(stage, state, output), ConvergenceWarning)
            found |= dict.fromkeys([*_blind(stage), *_near_singular(stage)], ModelWarning)
    stages = [stage for emulator in state.emulators for stage in emulator.stages]
    found |= dict.fromkeys(_heavy_tailed(stages), ModelWarning)
    return list(found.items())


def _turned_noisy(state: State) -> Iterator[str]:
    for level, stage in zip(state.runs.levels, state.emulators[0].stages, strict=True):
        if stage.model.options.turned_noisy:
            yield (
                f"{level.label} is treated as noisy, so predictions do not pass through its runs: "
                f"{describe_repeat(level, state.runs)}. If the code is noisy, say so with "
                f"{option('nugget', True)}. If it is not, keep one run at each input."
            )


def _unconverged(stage: Stage, state: State, output: str) -> Iterator[str]:
    verdict, settings = stage.chains.verdict, state.settings
    if verdict and settings and not verdict.converged:
        yield (
            f"{stage.model.level.label}{output} did not converge: R-hat is {verdict.r_hat:.3f} "
            f"(limit {R_HAT_LIMIT}) and the effective sample size is "
            f"{min(verdict.ess_bulk, verdict.ess_tail):.0f} (target {settings.target_ess:g}). "
            f"Its intervals may be wrong. Raise {option('max_evaluations')} above "
            f"{settings.max_evaluations}, or simplify the level: fewer inputs, or the default "
            "kernel and prior."
        )


def _blind(stage: Stage) -> Iterator[str]:
    regression = stage.model.regression
    if (regression.blind & (regression.spread > 0)).any():
        yield (
            f"{stage.model.level.label}: at its inputs the level below cannot be told from the "
            "trend (it may be constant there), so the scale is set to zero and the level below "
            f"goes unused. If you know the scale, give it, as in {option('scale', 1.0)}."
        )


def _near_singular(stage: Stage) -> Iterator[str]:
    if not isinstance(stage.model.prior, Objective | Improper):
        return
    with one_thread():
        factors = [upper for factors in stage.process.factors for upper in factors.upper]
    # LAPACK's estimate of 1/cond(R), with ‖R‖ at most n.
    inverse = [lapack.dpocon(upper.T, len(upper), "L")[0] for upper in factors]
    if np.mean(np.array(inverse) < 1 / _NEAR_SINGULAR) > 0.1:
        yield (
            f"{stage.model.level.label}: under the {stage.model.prior.name} prior the ranges are "
            f"so long that the correlation matrix is near singular (condition number above "
            f"{_NEAR_SINGULAR:.0e}). Such fits often predict badly, with intervals that are too "
            f"short. The default model is safer: use {option('prior', 'jointly_robust')}, and name "
            "no kernel."
        )


def _heavy_tailed(stages: list[Stage]) -> Iterator[str]:
    models = [stage.model for stage in stages if stage.model.dof <= 2 and not stage.model.exact]
    if models:
        model = min(models, key=lambda model: model.dof)
        mean = " and so is the mean, for which the centre is given" if model.dof <= 1 else ""
        remedy = "Add runs"
        if model.regression.q > len(model.regression.trend):
            remedy += f", or fix the scale with {option('scale', 1.0)}"
        yield (
            f"{model.level.label} has {model.pairs.n} runs, so few that the predictive variance is "
            f"undefined (it is given as inf){mean}. Medians and intervals are still right. "
            f"{remedy}."
        )
