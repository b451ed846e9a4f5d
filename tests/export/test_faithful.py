"""Every kind of fit exports, and the file itself agrees with `predict` at points of our own."""

import numpy as np
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.result import fitted_of
from tests.export import cases, hosts


def in_box(fit, count):
    inputs = fitted_of(fit).runs.inputs
    (low, high), unit = inputs.bounds.T, np.random.default_rng(7).random((count, len(inputs.names)))
    return np.where(inputs.is_label, np.floor(unit * (high + 1)), low + unit * (high - low))


def predicted(fit, x):
    prediction = fit.predict(fitted_of(fit).runs.inputs.as_given(x))
    return np.array([prediction.mean, *prediction.interval()]).reshape(3, len(x), -1)


def shares_within(found, wanted):
    """Of the points, in the worst output. Rounding is allowed for."""
    found, wanted = (np.nan_to_num(each) for each in (found, wanted))  # beyond a curve's end
    rounding = 1e-9 * np.abs(wanted[0]).max(axis=0)
    own, width = found[2] - found[1], wanted[2] - wanted[1]
    is_near = np.abs(found[0] - wanted[0]) <= 0.05 * width + rounding
    is_as_wide = (own <= 1.25 * width + rounding) & (width <= 1.25 * own + rounding)
    return min(is_near.mean(axis=0).min(), is_as_wide.mean(axis=0).min())


def exported(fit, path, x):
    fit.export(path)
    return hosts.HOSTS[path.suffix](path, x, len(fit.transforms))


@pytest.mark.parametrize("name", cases.CASES)
def test_the_file_is_faithful(name, tmp_path):
    fit = cases.fit_of(name)
    x, runs = in_box(fit, 1000), np.vstack([each.x for each in fitted_of(fit).runs.levels])
    found, at_runs = np.split(exported(fit, tmp_path / "m.onnx", np.r_[x, runs]), [1000], axis=1)
    if not fitted_of(fit).runs.output_map:  # whose error `predict` spares the runs
        assert shares_within(at_runs, predicted(fit, runs)) >= 0.95
    # Three standard errors of a share of 0.99 in 1,000 points.
    assert shares_within(found, predicted(fit, x)) >= 0.99 - 3 * np.sqrt(0.99 * 0.01 / 1000)


def test_the_cases_have_what_they_are_named_for():
    top = {name: fitted_of(cases.fit_of(name)).emulators[0].top for name in ("shifted", "sources")}
    assert top["shifted"].model.coupling.dependence.shifted
    assert len(top["sources"].model.coupling.dependence.parents) == 2
    weights = cases.fit_of("link").weights[-1]
    assert "link" in max(weights, key=weights.get)


@pytest.mark.parametrize("name", ["rough", "labels", "not nested"])
def test_a_run_is_given_back_and_the_mean_has_no_step_beside_it(name, tmp_path):
    fit = cases.fit_of(name)
    level = fitted_of(fit).runs.levels[-1]
    beside = level.x * (1 + 1e-9 * ~fitted_of(fit).runs.inputs.is_label)
    at, near = np.split(exported(fit, tmp_path / "model.onnx", np.r_[level.x, beside]), 2, axis=1)
    np.testing.assert_allclose(at, [level.y] * 3, rtol=1e-14)
    np.testing.assert_allclose(near[0], level.y, atol=1e-5)


@pytest.mark.parametrize("name", ["nested", "factorial"])
def test_intervals_widen_beyond_the_runs_as_ours_do(name, tmp_path):
    fit, x = cases.fit_of(name), np.c_[[1.1, 1.5, 2, 4, -0.3, -1], np.full(6, 0.4)]
    with pytest.warns(bac.ModelWarning):
        wanted = np.ptp(predicted(fit, x), axis=0)
    found = np.ptp(exported(fit, tmp_path / "model.onnx", x), axis=0)
    assert (np.diff(found[:4, 0]) > 0).all()
    assert np.abs(np.log(found / wanted)).max() < np.log(1.5)


def test_the_measure_is_that_of_the_file(tmp_path):
    fit = cases.fit_of("nested")
    measure, x = fit.export(path := tmp_path / "model.onnx"), in_box(fit, 4000)
    found, wanted = hosts.in_onnx(path, x, 1), predicted(fit, x)
    errors = np.abs(found[0] - wanted[0]) / (wanted[2] - wanted[1])
    assert np.quantile(errors, 0.975) < measure.mean_error < np.quantile(errors, 0.999)


def test_a_kernel_in_plain_numpy_needs_no_export_code(tmp_path):
    class Cauchy(bac.Kernel):
        def log_correlation(self, u):
            return -np.log1p(u**2)

        def log_slope(self, u):
            return -2 * u**2 / (1 + u**2)

    fit = bac.fit([(cases.FEW, cases.fine(cases.FEW))], kernel=Cauchy(), seed=0)
    x = in_box(fit, 500)
    assert shares_within(exported(fit, tmp_path / "model.onnx", x), predicted(fit, x)) >= 0.98
