"""A calibration's draws as labelled arrays."""

import numpy as np
import xarray as xr
from scipy import stats

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.calibration.conditioning import left_out
from bayes_arcokrig.analysis.calibration.inference import ARVIZ, CalibrationPosterior
from bayes_arcokrig.diagnostics import SAMPLE_DIMS, numbered
from bayes_arcokrig.runs.categories import decode

_TAKEN = (*SAMPLE_DIMS, "output", "noise_sd", "noise_sd_of", "discrepancy_sd", "discrepancy_sd_of")


def of_unknowns(found: CalibrationPosterior, values: Array, *, as_labels: bool) -> xr.Dataset:
    unknowns, shape = found.density.unknowns, found.chains.candidate.shape
    labels, data = unknowns.runs.inputs.labels if as_labels else {}, {}
    for i, name, own in zip(unknowns.columns.tolist(), unknowns.names, values.T, strict=True):
        own = decode(own, labels[i]) if i in labels else own.copy()
        data[f"{name} (input)" if name in _TAKEN else name] = SAMPLE_DIMS, own.reshape(shape)
    return numbered(xr.Dataset(data))


@one_thread()
def groups(found: CalibrationPosterior) -> dict[str, xr.Dataset]:
    density, rng, shape = found.density, found.rng(ARVIZ), found.chains.candidate.shape
    measured, runs = density.measured, found.fitted.runs
    names = measured.row.tolist()
    if runs.vector:
        names = [f"{row}, {runs.outputs[j]}" for row, j in zip(names, measured.output, strict=True)]

    def by_measurement(values: Array) -> xr.Dataset:
        data = {"y": ((*SAMPLE_DIMS, "measurement"), values.reshape(*shape, -1))}
        return xr.Dataset(data, {"measurement": names})

    mean, var = left_out(density, found.scores)
    return {
        "posterior": _parameters(found, found.scores),
        "prior": _parameters(found, density.disperse(rng, len(found.scores))),
        "log_likelihood": by_measurement(stats.norm.logpdf(measured.y, mean, np.sqrt(var))),
        "posterior_predictive": by_measurement(rng.normal(mean, np.sqrt(var))),
        "observed_data": xr.Dataset({"y": ("measurement", measured.y)}, {"measurement": names}),
        "sample_stats": xr.Dataset({"lp": (SAMPLE_DIMS, found.chains.log_prob)}),
    }


def _parameters(found: CalibrationPosterior, scores: Array) -> xr.Dataset:
    density, runs = found.density, found.fitted.runs
    _, noise, discrepancy = density.split(scores)
    data = of_unknowns(found, density.unknowns.values(scores), as_labels=False)
    # In a DataTree and in netCDF, a slash separates groups.
    data = data.rename({name: str(name).replace("/", "\N{DIVISION SLASH}") for name in data})
    outputs, of_cells = density.code.outputs, density.measured.cells.output
    squares = density.noise.sd(noise) ** 2
    sizes = {"noise_sd": np.sqrt([squares[:, of_cells == j].mean(axis=1) for j in outputs]).T}
    if density.discrepancy:
        sizes["discrepancy_sd"] = density.discrepancy.size(discrepancy)[:, outputs]
    for name, values in sizes.items():
        coords = {f"{name}_of": [runs.outputs[j] for j in outputs]}
        array = xr.DataArray(
            values.reshape(*found.chains.candidate.shape, -1), coords, (*SAMPLE_DIMS, *coords)
        )
        data[name] = array if runs.vector else array.squeeze(f"{name}_of", drop=True)
    return data
