"""A fit as the groups that ArviZ expects."""

import numpy as np
import xarray as xr

from bayes_arcokrig import diagnostics
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis import prior_checks
from bayes_arcokrig.analysis.validation.pointwise import pointwise
from bayes_arcokrig.analysis.validation.reweighting import PosteriorSample
from bayes_arcokrig.analysis.validation.whole_values import ValidationScope
from bayes_arcokrig.diagnostics import SAMPLE_DIMS
from bayes_arcokrig.errors import warn
from bayes_arcokrig.fitting import draws
from bayes_arcokrig.fitting.constant_outputs import constant_outputs
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import of_outputs
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.inputs import Inputs


@one_thread()
def groups(
    fitted: FitState, x: Array | None, *, loo: bool, prior: bool, log: bool
) -> dict[str, xr.Dataset]:
    """As `Fit.to_arviz`, by ArviZ's names."""
    scored = _to_score(fitted) if loo else fitted
    runs, (chains, length) = fitted.runs, fitted.emulators[0].top.chains.candidate.shape
    given, rng = _distinct_rows(fitted), np.random.default_rng([fitted.seed, 2])
    found = {
        "sample_stats": _sample_stats(fitted),
        "observed_data": _by_run(scored, scored.runs.levels[-1].given_y[given], given),
        "constant_data": _constant_data(fitted, given),
    }
    if prior:
        drawn, found["log_prior"] = prior_checks.groups(fitted, rng.spawn(1)[0])
        found |= {"prior": diagnostics.varying(drawn, log)} if drawn else {}
    if loo:
        for sentence in ValidationScope.of(fitted, tested=set()).sentences():
            warn(f"{runs.levels[-1].label}: {sentence}")
        log_density, again = _left_out(scored, given, rng)
        found["log_likelihood"] = _by_run(scored, log_density, given)
        found["posterior_predictive"] = _by_run(scored, again, given)
    if x is not None:
        source = prior_checks.draw_by_draw(fitted) if prior else fitted
        paths = source.paths(x, -1, chains * length, rng, noise=True)[-1]
        values = paths.reshape(chains, length, *paths.shape[1:])
        coords = {"point": np.arange(len(x)), "output": list(runs.outputs)}
        found["predictions"] = xr.Dataset(
            {"y": ((*SAMPLE_DIMS, "point", "output"), values)}, coords
        )
        found["predictions_constant_data"] = _inputs(runs.inputs, x, "", "point", np.arange(len(x)))
    for name, group in found.items():
        if "output" in group.dims and not runs.vector:
            found[name] = group.squeeze("output", drop=True)
    posterior = diagnostics.varying(draws.dataset(fitted), log)
    if prior and x is not None:  # ArviZ checks the sensitivity of this group alone
        posterior["prediction"] = found["predictions"]["y"]
    return {"posterior": posterior} | found


def _to_score(fitted: FitState) -> FitState:
    """The fit without any constant outputs beside others, as their runs have no finite density."""
    way_out = "Fit with sample(), or score this fit with bac.score(fit.loo(), y)."
    if fitted.method == "optimize":
        raise ValueError(
            "to_arviz(loo=True) needs a fit that was sampled. One from optimize() has a single "
            f"draw, tuned to all the runs, which ArviZ cannot reweight. {way_out}"
        )
    if fitted.is_at_one_theta:
        warn(f"A fit at given ranges has a single draw, so az.loo cannot use it. {way_out}")
    varying = np.flatnonzero(~constant_outputs(fitted))
    return of_outputs(fitted, varying) if 0 < len(varying) < len(fitted.scales) else fitted


def _distinct_rows(fitted: FitState) -> Index:
    """The top level's given rows, less spare and void ones, and repeats that count as another."""
    top, spare = fitted.runs.levels[-1], fitted.form.spare.get(len(fitted.runs.levels) - 1, ())
    rows = np.sort(np.unique(top.rows, return_index=True)[1])
    return rows[np.isin(top.numbers[rows], np.setdiff1d(top.source.informative, spare))]


def _by_run(fitted: FitState, values: Array, given: Index) -> xr.Dataset:
    """Values (..., runs, p) of the top level. If some outputs failed, the others lie in a row."""
    top, outputs = fitted.runs.levels[-1], fitted.runs.outputs
    sample = SAMPLE_DIMS[: values.ndim - 2]
    if (finished := ~np.isnan(top.given_y[given])).all():
        coords = {"run": top.numbers[given], "output": list(outputs)}
        return xr.Dataset({"y": ((*sample, "run", "output"), values)}, coords)
    labels = [f"{top.numbers[given[i]]}, {outputs[j]}" for i, j in np.argwhere(finished)]
    return xr.Dataset({"y": ((*sample, "result"), values[..., finished])}, {"result": labels})


def _sample_stats(fitted: FitState) -> xr.Dataset:
    levels = [level for emulator in fitted.emulators for level in emulator.levels]
    stats = {"lp": (SAMPLE_DIMS, np.sum([_log_density(level) for level in levels], axis=0))}
    rates = [
        verdict.acceptances[level.chains.candidate]
        for level in levels
        if (verdict := level.chains.verdict) and verdict.acceptances is not None
    ]
    if rates:
        stats["acceptance_rate"] = SAMPLE_DIMS, np.mean(rates, axis=0)
    if flags := [level.chains.diverging for level in levels if level.chains.diverging is not None]:
        stats["diverging"] = SAMPLE_DIMS, np.any(flags, axis=0)
    return xr.Dataset(stats)


def _log_density(level: FittedLevel) -> Array:
    if (chains := level.chains).log_prob is not None:
        return chains.log_prob
    draws = PosteriorSample(level.model, *chains.flat)
    return draws.log_density.reshape(chains.candidate.shape)


def _constant_data(fitted: FitState, given: Index) -> xr.Dataset:
    """The top level's inputs and noise, and the runs of each level t below it as x_t and y_t."""
    (*lower, top), inputs = fitted.runs.levels, fitted.runs.inputs
    data = _inputs(inputs, top.given_x[given], "", "run", top.numbers[given])
    if top.sd is not None:
        data["sd"] = ("run", "output"), top.sd[top.rows[given]]
    for t, level in enumerate(lower):
        data.update(_inputs(inputs, level.given_x, f"_{t}", f"run_{t}", level.numbers))
        data[f"y_{t}"] = (f"run_{t}", "output"), level.given_y
    return data.assign_coords(output=list(fitted.runs.outputs))


def _inputs(inputs: Inputs, x: Array, suffix: str, dim: str, numbers: Array) -> xr.Dataset:
    names, numeric = np.array(inputs.names), ~inputs.is_label
    data = xr.Dataset(
        {f"x{suffix}": ((dim, "input"), x[:, numeric])}, {dim: numbers, "input": names[numeric]}
    )
    if inputs.labels:
        columns = inputs.columns(x)
        labels = np.transpose([columns[i].astype(str) for i in inputs.labels])
        data[f"labels{suffix}"] = (dim, "label_input"), labels
        data = data.assign_coords(label_input=names[~numeric])
    return data


def _left_out(fitted: FitState, given: Index, rng: np.random.Generator) -> Array:
    """Each run's log density in the user's units, and a draw of it: (2, chain, draw, run, p)."""
    numbers, parts = fitted.runs.levels[-1].numbers[given], []
    for emulator in fitted.emulators:
        own = emulator.top.model.level
        log_density, again = pointwise(emulator, rng)
        # dz/dy is one over dy/dz.
        log_density -= np.log(emulator.runs.slopes_of_scales(own.y.T).T)
        again = emulator.runs.in_user_units(again.mT).mT
        # A run that failed for this output gets another's values, which `_by_run` leaves out.
        rows = own.rows.take(own.numbers.searchsorted(numbers), mode="clip")
        parts.append(np.array([log_density, again])[..., rows, :])
    return fitted.gathered(parts, axis=-1)
