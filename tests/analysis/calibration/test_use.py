"""What calibration takes, says, draws and writes."""

import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.calibration.departures import Discrepancy
from bayes_arcokrig.analysis.calibration.measurements import Measurements
from bayes_arcokrig.analysis.calibration.result import inference_of
from bayes_arcokrig.analysis.calibration.unknowns import Unknowns
from bayes_arcokrig.cli import main
from bayes_arcokrig.diagnostics import arviz
from bayes_arcokrig.io.tables.points import read_measured
from bayes_arcokrig.result import fitted_of
from tests.analysis.calibration.test_inference import BOX, T, decay, decaying, emulator, two_outputs
from tests.test_diagnostics import pytestmark as of_plots

pytestmark = [of_plots]

Y = decay(T, 1.5, 1.4)
GOOD = {"y": Y, "sd": 0.02, "priors": BOX, "x": {"t": T}, "seed": 0}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": {"yy": Y}}, "'yy', which is no output of the fit"),
        ({"y": {"t": T}}, "It is an input, so it belongs in x"),
        ({"y": Y * np.nan}, "no measurement in it"),
        ({"y": Y[:3]}, "x has 8 rows, but y has 3"),
        ({"priors": {"rate": (1, 2)}}, "Neither x nor priors has 'size'"),
        ({"x": {"t": T, "rate": 1}}, "'rate' is in both x and priors"),
        ({"x": None}, "Neither x nor priors has 't'"),
        ({"priors": BOX | {"rte": (1, 2)}}, "'rte'.*'rate'"),
        ({"priors": BOX | {"rate": (500, 3000)}}, "'rate'.* wholly outside the runs"),
        ({"priors": {"rate": 1, "size": 1.5}}, "nothing to infer"),
        ({"priors": [(1, 2)]}, "must map each unknown input"),
        ({"sd": -0.1}, "sd is negative"),
        ({"sd": [0.1, 0.2]}, "sd has 2 rows"),
        ({"sd": np.eye(7)}, "covariance matrix of all 8 entries"),
        ({"sd": np.tri(8)}, "covariance matrix, but it is not symmetric"),
        ({"sd": 2 * np.eye(8) - 0.5}, "not positive semi-definite"),
        ({"sd": -np.eye(8)}, "not positive semi-definite"),
        ({"sd": np.diag(Y * np.nan)}, "lacks a number"),
        ({"discrepancy": -1}, "typical size"),
        ({"y": np.ones(1001), "x": np.linspace(0, 1, 1001)}, "limit is 1,000"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        decaying().calibrate(**GOOD | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"priors": BOX | {"size": stats.norm(1.5, 0.7)}}, "of the prior lies beyond.* 'size'"),
        ({"priors": BOX | {"size": (1, 1.3)}, "discrepancy": False}, "press 'size' against"),
        ({"priors": BOX | {"size": (1, 1.3)}, "discrepancy": 0.002}, "times the size that you"),
        ({"y": 1000 * Y, "sd": 20}, "Check their units"),
        ({"y": np.r_[Y, Y + 0.2], "x": np.r_[T, T]}, "Repeats differ 7.1 times"),
        ({"max_evaluations": 300}, "did not converge"),
    ],
)
def test_doubts_are_warned_of(changes, message):
    with pytest.warns((bac.ModelWarning, bac.ConvergenceWarning)) as caught:
        decaying().calibrate(**GOOD | changes)
    assert pd.Series([str(each.message) for each in caught]).str.contains(message).any()


def test_every_way_to_give_measurements_reads_alike():
    unknowns = Unknowns.read(fitted_of(decaying()).runs, BOX)
    name, sd = unknowns.runs.outputs[0], np.linspace(0.1, 0.2, len(T))
    for y, noise, x in [
        (Y, sd, T),
        (Y[:, None], sd[:, None], T[:, None]),
        ({name: Y}, {name: sd}, {"t": T}),
        (pd.Series(Y), pd.Series(sd), pd.DataFrame({"note": "a", "t": T})),
    ]:
        found = Measurements.read(unknowns, y, noise, x)
        np.testing.assert_array_equal([found.y, found.sd, found.points[:, 0]], [Y, sd, T])


def test_the_summary_notes_what_the_measurements_cannot_tell():
    priors = BOX | {"idle": (0, 1)}
    fit = emulator(lambda idle, **x: decay(**x) + 1e-3 * idle, priors, 50)
    with pytest.warns(bac.ModelWarning, match="press 'size'"):
        result = fit.calibrate(decay(T, 1.5, 2), 0.02, priors=priors, x=T, discrepancy=0.01, seed=0)
    notes = result.summary()["note"]
    assert notes["idle"] == "hardly informed"
    assert not notes["rate"]
    assert "against the upper edge" in notes["size"]


def test_a_posterior_that_stops_short_of_a_bound_is_not_against_it():
    y = decay(T, 1.5, 1.015)  # in the outermost 2% of the prior, but many sd from its end
    result = decaying().calibrate(y, 1e-3, priors=BOX, x=T, discrepancy=False, seed=0)
    assert "edge" not in repr(result)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_arviz_gets_every_group():
    data = two_outputs().to_arviz()
    assert set(data.prior.data_vars) == {"rate", "size", "noise_sd", "discrepancy_sd"}
    assert stats.kstest(data.prior["rate"].values.ravel(), "uniform", (0.5, 2.5)).pvalue > 0.001
    assert data.log_likelihood["y"].shape == data.posterior_predictive["y"].shape == (4, 512, 12)
    assert arviz().summary(data, var_names=["rate", "size"])["r_hat"].astype(float).max() < 1.02
    assert np.isfinite(arviz().loo(data, pointwise=True).pareto_k).all()


def test_names_with_slashes_survive_arviz_and_files(tmp_path):
    priors = {"k (W/m/K)": (0.5, 3), "noise_sd_of": (1, 2)}
    [x] = bac.nested_design({"t/s": (0, 1)} | priors, [25], seed=0)
    y = pd.DataFrame({"T/K": decay(*x.to_numpy().T), "q (W/m2)": x.sum(axis=1)})
    bac.fit({"1/8": (x, y)}, kernel="matern52", seed=0).save(tmp_path / "fit.nc")
    fit = bac.load(tmp_path / "fit.nc")
    fit.to_arviz().to_netcdf(tmp_path / "draws.nc")
    assert "k (W/m/K)" in xr.load_datatree(tmp_path / "draws.nc")["constant_data"]["input"]

    result = fit.calibrate({"T/K": Y}, priors=priors, x=T, seed=0)
    result.to_arviz().to_netcdf(tmp_path / "calibration.nc")
    posterior = xr.load_datatree(tmp_path / "calibration.nc")["posterior"]
    written = posterior["k (W\N{DIVISION SLASH}m\N{DIVISION SLASH}K)"]
    np.testing.assert_array_equal(written, result.draws["k (W/m/K)"])


def test_a_tabulated_prior_can_be_sent_to_another_process():
    prior = stats.exponnorm(1, 1.4, 0.1)  # SciPy has no formula for its quantiles
    unknowns = Unknowns.read(fitted_of(decaying()).runs, BOX | {"rate": prior})
    scores = np.array([[-1.0, 0], [2, 0]])
    values = pickle.loads(pickle.dumps(unknowns)).values(scores)[:, 0]
    np.testing.assert_allclose(prior.cdf(values), stats.norm.cdf(scores[:, 0]), atol=1e-6)


def test_the_plots_and_the_report():
    result = two_outputs()
    assert [ax.get_xlabel() for ax in bac.plots.posterior(result)] == list(BOX)
    [pair] = bac.plots.pairs(result)
    np.testing.assert_array_equal(pair.lines[0].get_xdata(), result.draws["rate"].values.ravel())
    top, _ = bac.plots.measurements(result, output="v")
    observed = result.to_arviz().observed_data["y"]
    measured = observed[observed["measurement"].str.endswith("v")]
    np.testing.assert_array_equal(top.lines[-1].get_ydata(), measured)
    plt.close("all")
    page = bac.report.render(result)
    assert "What is rate?" in page
    assert "discrepancy of v" in page
    assert not plt.get_fignums()


def test_the_command(tmp_path, capsys):
    decaying().save(fit := tmp_path / "fit.nc")
    pd.DataFrame({"t": T, "level": Y, "error": 0.02}).to_csv(
        table := tmp_path / "m.csv", index=False
    )
    command = ["calibrate", fit, table, "--prior", "rate=0.5:3", "--seed", "0", "--noise", "error"]
    assert main([*map(str, command), "--target", "level"]) != 0
    assert "Neither the table nor --prior has 'size'" in capsys.readouterr().err
    command += ["--prior", "size=1:2", "--out", tmp_path / "out"]
    assert main(list(map(str, command))) != 0
    assert "name them with --target" in capsys.readouterr().err
    assert main([*map(str, command), "--target", "level"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
    expected = bac.load(fit).calibrate(**GOOD).summary()
    assert np.abs((printed["mean"] - expected["mean"]) / expected["sd"]).max() < 0.2
    assert list(pd.read_csv(tmp_path / "out" / "draws.csv")) == list(BOX)
    assert "Did the calibration converge?" in (tmp_path / "out" / "calibration.html").read_text()


def test_noise_and_sizes_go_with_their_own_outputs(tmp_path):
    found = inference_of(two_outputs())
    unknowns, y = found.density.unknowns, pd.DataFrame({"v": [10.0, 20], "u": [0.1, 0.2]})
    sd, x = pd.DataFrame({"u_sd": [0.01] * 2, "v_sd": [3.0] * 2}), [0.2, 0.6]
    measured = Measurements.read(unknowns, y, sd, x)
    np.testing.assert_array_equal(measured.sd, [0.01, 3, 0.01, 3])
    gap = Discrepancy.of(found.fitted, unknowns, measured, [5, 0.02])
    np.testing.assert_allclose(gap.size(np.zeros((1, len(gap)))), [[0.02, 5]])

    y.join(sd).assign(t=x).to_csv(file := tmp_path / "m.csv", index=False)
    options = dict.fromkeys(["encoding", "decimal", "sheet"])
    for targets in (), ("v", "u"):
        values, noise, _ = read_measured(file, unknowns.runs, targets, ["v_sd", "u_sd"], **options)
        assert (values["u"][0], noise["u"][0], noise["v"][0]) == (0.1, 0.01, 3)
    y.assign(t=x).to_csv(file, index=False)
    with pytest.raises(bac.DataError, match="one number or two"):
        read_measured(file, unknowns.runs, (), ["0", "01"], **options)


def test_a_covariance_matrix_goes_with_the_entries_of_y():
    unknowns = inference_of(two_outputs()).density.unknowns
    matrix = np.array([[9, 0.15], [0.15, 0.01]])
    table = pd.DataFrame(matrix, ["v", "u"], ["v", "u"])
    for y, sd in [
        ({"v": 10, "u": 0.1}, matrix),
        ({"u": 0.1, "v": 10}, table),
        ([0.1, 10], table.loc[["u", "v"]]),
    ]:
        measured = Measurements.read(unknowns, y, sd, 0.2)
        np.testing.assert_allclose([measured.y, measured.sd], [[0.1, 10], [0.1, 3]])
        np.testing.assert_allclose(measured.correlation, [[1, 0.5], [0.5, 1]])
    # As many rows as outputs: these are still standard deviations.
    for y, expected in [(table, [0.15, 9, 0.01, 0.15]), (table[["u"]], [0.15, 0.01])]:
        measured = Measurements.read(unknowns, y, table, [0.2, 0.6])
        np.testing.assert_allclose(measured.sd, expected)


def test_a_covariance_of_the_outputs_is_not_read_as_each_row_s_sd():
    unknowns = inference_of(two_outputs()).density.unknowns
    y = pd.DataFrame({"u": [0.1, 0.2], "v": [10, 11]})
    sd = pd.DataFrame([[9, 0.15], [0.15, 0.01]], ["v", "u"], ["v", "u"])
    with pytest.raises(bac.DataError, match="covariance matrix of the outputs, but y has 2 rows"):
        Measurements.read(unknowns, y, sd, [0.2, 0.6])
    advised = np.kron(np.eye(len(y)), sd.loc[y.columns, y.columns])
    np.testing.assert_allclose(Measurements.read(unknowns, y, advised, [0.2, 0.6]).sd, [0.1, 3] * 2)


def test_a_marker_of_a_gap_is_named():
    unknowns = Unknowns.read(fitted_of(decaying()).runs, BOX)
    with pytest.warns(bac.ModelWarning, match="-999 in row 2"):
        Measurements.read(unknowns, np.where(T[2] == T, -999, Y), 0.02, T)


def test_the_repeat_that_strays_is_named():
    y = np.tile(Y, 4) + 0.5 * (np.arange(32) == 10)
    with pytest.warns(bac.ModelWarning, match=r"Repeats differ .* most in row 10\b"):
        decaying().calibrate(**GOOD | {"y": y, "x": np.tile(T, 4)})
