"""The posterior as labelled tables: the draws in the user's units, the weights and the verdicts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.covariance.likeness import LIKENESS
from bayes_arcokrig.errors import choices
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.posterior.estimates import Estimates
from bayes_arcokrig.posterior.level_posterior import LevelPosterior
from bayes_arcokrig.posterior.solver import Solver
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.labels import position
from bayes_arcokrig.sampling.run import FEWEST_DRAWS

# σ² and b take a factorisation for each draw, unless the sampler left notes.
_datasets: WeakKeyDictionary[FitState, xr.Dataset] = WeakKeyDictionary()


def dataset(fitted: FitState) -> xr.Dataset:
    """Every parameter. A coefficient or nugget that a level or a draw does not have is zero."""
    if fitted not in _datasets:
        rng = None if fitted.is_at_one_theta else np.random.default_rng([fitted.seed, 1])
        _datasets[fitted] = _dataset(fitted, partial(_level, rng=rng))
    return _datasets[fitted].copy(deep=True)


def of_covariances(fitted: FitState) -> xr.Dataset:
    """Without σ² and the coefficients, which each output has for itself. Where there are several
    groups of outputs, the first of each stands for it."""
    return _dataset(fitted, _covariance)


def _dataset(fitted: FitState, of_level: Callable[[FittedLevel], xr.Dataset]) -> xr.Dataset:
    runs, groups = fitted.runs, []
    for emulator in fitted.emulators:
        with one_thread():
            levels = [of_level(fitted_level) for fitted_level in emulator.levels]
        terms = {
            name: list(
                dict.fromkeys(term for level in levels for term in level[name].values.tolist())
            )
            for name in ("trend_term", "scale_term")
            if name in levels[0].dims
        }
        padded = [level.reindex(terms, fill_value=0.0) for level in levels]
        group = xr.concat(_with_zeros(padded), "level", data_vars="all", join="exact")
        count = group.sizes.get("output", 1 if len(fitted.emulators) > 1 else None)
        groups.append(group.assign_coords(output=runs.places_of(emulator.runs)[:count]))
    draws = groups[0]
    if len(groups) > 1:
        draws = xr.concat(
            _with_zeros(groups), "output", data_vars="all", join="outer", fill_value=0.0
        ).sortby("output")
    draws = draws.assign_coords(
        chain=np.arange(draws.sizes["chain"]),
        draw=np.arange(draws.sizes["draw"]),
        level=[level.name for level in runs.levels],
        input=list(runs.inputs.names),
        output=[runs.outputs[j] for j in draws["output"].values],
    ).transpose("chain", "draw", "level", ..., "output")
    if "label" in draws.dims:
        draws = draws.assign_coords(label=[f"{name}={label}" for name, label in runs.inputs.pairs])
    return draws if runs.vector else draws.squeeze("output", drop=True)


def _level(level: FittedLevel, rng: np.random.Generator | None) -> xr.Dataset:
    model, chains, sample = level.model, level.chains, ("chain", "draw")
    regression, options, h = model.regression, model.options, len(model.regression.trend)
    sigma2 = np.empty((*chains.candidate.shape, len(regression.spread)))
    b = np.empty((*sigma2.shape, regression.q))
    for k in np.unique(chains.candidate):
        here = chains.candidate == k
        notes = None if chains.notes is None else chains.notes[here]
        sigma2[here], b[here] = _given_theta(model.solver(k), chains.theta[here], notes, rng)
    gamma = np.full((*sigma2.shape, 1), options.gamma or 0.0)
    scale_terms = ["1"]
    if regression.has_scale:
        gamma = options.scale.to_user_units(zeta := b[..., regression.first_scale_term :])
        scale_terms = options.scale.terms(zeta.shape[-1])
    variables: dict[str, Any] = {
        "sigma2": ((*sample, "output"), sigma2),
        "beta": ((*sample, "output", "trend_term"), options.trend.to_user_units(b[..., :h])),
        "gamma": ((*sample, "output", "scale_term"), gamma),
    }
    own = _covariance(level)
    terms = {"trend_term": options.trend.terms(h), "scale_term": scale_terms}
    return own.drop_vars("kernel").assign(variables | {"kernel": own.kernel}).assign_coords(terms)


def _covariance(level: FittedLevel) -> xr.Dataset:
    kernels = np.array([candidate.kernel_name for candidate in level.model.candidates])
    variables = level.variables() | {"kernel": kernels[level.chains.candidate]}
    return xr.Dataset(
        {
            name: (("chain", "draw", "label" if name == LIKENESS else "input")[: v.ndim], v)
            for name, v in variables.items()
        }
    )


def _given_theta(
    solver: Solver, theta: Array, notes: Array | None, rng: np.random.Generator | None
) -> tuple[Array, Array]:
    """σ² and b for each draw, from the sampler's `notes` where it left any."""
    solver = replace(solver, cross_validates=False)  # the allowance is no part of the posterior
    if notes is None:
        notes = _solved(solver, theta)
    elif (missing := np.isnan(notes).any(axis=1)).any():
        notes[missing] = _solved(solver, theta[missing])
    return Estimates.from_rows(notes, solver.regression).draw(solver.dof, solver.regression, rng)


def _solved(solver: Solver, theta: Array) -> Array:
    """A rejected move repeats a draw, which is solved for only once. What an approximate
    likelihood gives is adjusted to the exact values at a typical draw."""
    distinct, back = np.unique(theta, axis=0, return_inverse=True)
    lanes, exact = Density(solver).compiled, solver.exact()
    if not (found := lanes and lanes.estimates(distinct, solver.dof)):
        parts = (distinct[k : k + solver.batch] for k in range(0, len(distinct), solver.batch))
        own = (solver.likelihood(v).estimates if exact else solver.at(v).estimates() for v in parts)
        found = Estimates.from_rows(np.vstack([v.as_rows() for v in own]), solver.regression)
    if exact:
        k = int(np.argsort(found.scale2.sum(axis=1))[len(distinct) // 2])
        found = found.through(k, exact.at(distinct[[k]]).estimates())
    return found.as_rows()[back.ravel()]


def _with_zeros(datasets: list[xr.Dataset]) -> list[xr.Dataset]:
    """Each with all the variables of any. Those that it lacked are zero."""
    zeros = {name: xr.zeros_like(v) for each in datasets for name, v in each.data_vars.items()}
    return [each.assign({k: v for k, v in zeros.items() if k not in each}) for each in datasets]


def weights_of(level: FittedLevel) -> Array:
    if level.chains.verdict:
        return level.chains.verdict.weights
    return np.eye(len(level.model.candidates))[level.thinned[0]].mean(axis=0)


def weights(fitted: FitState) -> list[dict[str, float]]:
    """Each level's candidates' weights, averaged over the groups of outputs."""
    result = []
    for levels in zip(*(emulator.levels for emulator in fitted.emulators), strict=True):
        mean: dict[str, float] = {}
        for level in levels:
            for candidate, weight in zip(level.model.candidates, weights_of(level), strict=True):
                mean[candidate.name] = mean.get(candidate.name, 0.0) + float(weight) / len(levels)
        result.append(mean)
    return result


def posterior(fitted: FitState, level: Any, candidate: Any, output: Any) -> LevelPosterior:
    runs, (emulator, *others) = fitted.runs, fitted.emulators
    if fitted.is_of_the_curve(output):
        pass  # all its points share their ranges
    elif output is not None:
        emulator = fitted.emulator_of(runs.outputs[runs.output_index(output)])
    elif others:
        raise ValueError(
            f"The outputs have different ranges. Name one, as in output={runs.outputs[0]!r}."
        )
    fitted_level = emulator.levels[runs.index(level)]
    names = [each.name for each in fitted_level.model.candidates]
    k = int(weights_of(fitted_level).argmax()) if candidate is None else position(candidate, names)
    if k is None:
        raise ValueError(
            f"{fitted_level.model.level.label} has no candidate {candidate!r}. "
            f"{choices(candidate, names)}"
        )
    choice, theta = fitted_level.chains.flat
    own, fewest = theta[choice == k], FEWEST_DRAWS if fitted_level.chains.verdict else 1
    # With fewer, the candidate is sampled by itself when its draws are asked for.
    enough = own if len(np.unique(own, axis=0)) >= fewest else None
    return LevelPosterior(fitted_level.model, k, every_input=False, theta=enough, seed=fitted.seed)


def summary(fitted: FitState) -> pd.DataFrame:
    """One row for each level and candidate, and for each group of outputs by its first."""
    rows = []
    for emulator in fitted.emulators:
        output = {"output": emulator.runs.outputs[0]} if len(fitted.emulators) > 1 else {}
        for level in emulator.levels:
            for k, candidate in enumerate(level.model.candidates):
                row = output | {"level": level.model.level.name, "candidate": candidate.name}
                rows.append(row | {"weight": weights_of(level)[k]} | _diagnostics(level, k))
    # As objects, because pandas' own text type refuses a file name that is not UTF-8.
    names = [*output, "level", "candidate"]
    keys = [pd.Index([row.pop(name) for row in rows], dtype=object) for name in names]
    return pd.DataFrame(rows, pd.MultiIndex.from_arrays(keys, names=names))


def _diagnostics(level: FittedLevel, k: int) -> dict[str, Any]:
    if not (verdict := level.chains.verdict):
        return {}
    has_chains = not np.isnan(verdict.candidate_r_hat[k])
    row = {
        "log_evidence": verdict.log_evidence[k] - verdict.log_evidence.max(),
        "log_evidence_se": verdict.evidence_error[k],
        "source": "chains" if has_chains else "pilot" if verdict.evaluations[k] else "Laplace",
        "evaluations": verdict.evaluations[k],
        "r_hat": verdict.candidate_r_hat[k] if has_chains else verdict.r_hat,
        "level_r_hat": verdict.r_hat,
        "ess_bulk": verdict.ess_bulk,
        "ess_tail": verdict.ess_tail,
        "converged": verdict.converged,
    }
    if_recorded = {"acceptance_fraction": verdict.acceptances, "divergences": verdict.divergences}
    return row | {name: values[k] for name, values in if_recorded.items() if values is not None}
