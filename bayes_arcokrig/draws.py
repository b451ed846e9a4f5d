"""The posterior as labelled tables: the draws in the user's units, the weights and the verdicts."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from bayes_arcokrig._types import Array
from bayes_arcokrig.posterior import Density
from bayes_arcokrig.predictive.emulator import Stage
from bayes_arcokrig.predictive.factors import factorise
from bayes_arcokrig.state import State
from bayes_arcokrig.threads import one_thread

# σ² and b take a factorisation for each draw, which is minutes at a thousand runs.
_datasets: WeakKeyDictionary[State, xr.Dataset] = WeakKeyDictionary()


def dataset(state: State) -> xr.Dataset:
    """Every parameter. A coefficient or nugget that a level or a draw does not have is zero."""
    if state not in _datasets:
        _datasets[state] = _dataset(state)
    return _datasets[state].copy(deep=True)


def _dataset(state: State) -> xr.Dataset:
    rng = np.random.default_rng([state.seed, 1]) if state.method == "sample" else None
    runs, groups = state.runs, []
    for emulator in state.emulators:
        with one_thread():
            levels = [_level(stage, rng) for stage in emulator.stages]
        terms = {
            name: list(
                dict.fromkeys(term for level in levels for term in level[name].values.tolist())
            )
            for name in ("trend_term", "scale_term")
        }
        padded = [level.reindex(terms, fill_value=0.0) for level in levels]
        groups.append(xr.concat(padded, "level", data_vars="all", join="exact"))
    draws = groups[0]
    if len(groups) > 1:
        draws = xr.concat(groups, "output", data_vars="all", join="outer", fill_value=0.0)
    draws = draws.assign_coords(
        chain=np.arange(draws.sizes["chain"]),
        draw=np.arange(draws.sizes["draw"]),
        level=[level.name for level in runs.levels],
        input=list(runs.inputs.names),
        output=list(runs.outputs),
    ).transpose("chain", "draw", "level", ..., "output")
    return draws if runs.vector else draws.squeeze("output", drop=True)


def _level(stage: Stage, rng: np.random.Generator | None) -> xr.Dataset:
    model, chains = stage.model, stage.chains
    regression, options, d = model.regression, model.options, len(model.geometry.columns)
    shape, h = chains.candidate.shape, len(regression.trend)
    nugget = np.zeros(shape)
    sigma2 = np.empty((*shape, len(regression.spread)))
    b = np.empty((*sigma2.shape, regression.q))
    for k in np.unique(chains.candidate):
        here, candidate = chains.candidate == k, options.candidates[k]
        nugget[here] = Density.of(model, candidate).split(chains.theta[here])[1]
        sigma2[here], b[here] = _given_ranges(stage, k, rng)
    gamma = np.full((*sigma2.shape, 1), options.gamma or 0.0)
    scale_terms = ["1"]
    if regression.q > h:
        gamma = options.scale.to_user_units(b[..., h:])
        scale_terms = options.scale.terms(regression.q - h)
    kernels = np.array([candidate.kernel.name for candidate in options.candidates])
    sample = ("chain", "draw")
    variables: dict[str, Any] = {
        "phi": ((*sample, "input"), model.geometry.to_phi(chains.theta[..., :d])),
        "nugget": (sample, nugget),
        "sigma2": ((*sample, "output"), sigma2),
        "beta": ((*sample, "output", "trend_term"), options.trend.to_user_units(b[..., :h])),
        "gamma": ((*sample, "output", "scale_term"), gamma),
        "kernel": (sample, kernels[chains.candidate]),
    }
    return xr.Dataset(variables, {"trend_term": options.trend.terms(h), "scale_term": scale_terms})


def _given_ranges(stage: Stage, k: int, rng: np.random.Generator | None) -> tuple[Array, Array]:
    """σ² and b for each draw of candidate k: drawn given φ, or with no generator at their modes."""
    model, chains = stage.model, stage.chains
    theta, back = np.unique(chains.theta[chains.candidate == k], axis=0, return_inverse=True)
    parts = []
    for start in range(0, len(theta), model.pairs.batch):
        f = factorise(model, model.options.candidates[k], theta[start : start + model.pairs.batch])
        parts.append((f.scale2, f.coefficients, f.root))
    sigma2, c, root = (np.concatenate(part)[back.ravel()] for part in zip(*parts, strict=True))
    if not model.latent:
        sigma2 *= model.dof / (rng.chisquare(model.dof, sigma2.shape) if rng else model.dof + 2)
    if rng:
        shift = (root @ rng.standard_normal((*root.shape[:-1], 1)))[..., 0]
        c[..., : root.shape[-1]] += np.sqrt(sigma2)[..., None] * shift
    return sigma2 * model.regression.spread**2, model.regression.coefficients(c)


def _weights(stage: Stage) -> Array:
    if stage.chains.verdict:
        return stage.chains.verdict.weights
    return np.eye(len(stage.model.options.candidates))[stage.chains.candidate[0, 0]]


def weights(state: State) -> list[dict[str, float]]:
    """By level. Where outputs have ranges of their own, it is the mean over the outputs."""
    result = []
    for stages in zip(*(emulator.stages for emulator in state.emulators), strict=True):
        names = [candidate.name for candidate in stages[0].model.options.candidates]
        mean = np.mean([_weights(stage) for stage in stages], axis=0)
        result.append(dict(zip(names, mean.tolist(), strict=True)))
    return result


def summary(state: State) -> pd.DataFrame:
    """One row for each level and candidate, and for each output that has ranges of its own."""
    rows = []
    for emulator in state.emulators:
        output = {"output": emulator.runs.outputs[0]} if len(state.emulators) > 1 else {}
        for stage in emulator.stages:
            for k, candidate in enumerate(stage.model.options.candidates):
                row = output | {"level": stage.model.level.name, "candidate": candidate.name}
                rows.append(row | {"weight": _weights(stage)[k]} | _diagnostics(stage, k))
    # As objects, because pandas' own text type refuses a file name that is not UTF-8.
    names = [*output, "level", "candidate"]
    keys = [pd.Index([row.pop(name) for row in rows], dtype=object) for name in names]
    return pd.DataFrame(rows, pd.MultiIndex.from_arrays(keys, names=names))


def _diagnostics(stage: Stage, k: int) -> dict[str, Any]:
    if not (verdict := stage.chains.verdict):
        return {}
    has_chains = not np.isnan(verdict.candidate_r_hat[k])
    return {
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
