"""The scales and limits of outputs, and the logarithms of inputs, when the user names them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logit

import bayes_arcokrig as bac
from bayes_arcokrig.cli import main
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.runs.matching import snap
from bayes_arcokrig.runs.scale import Scale

X, TOP = bac.nested_design([(0, 1), (0, 1)], [24, 10], seed=3)
NEW = 0.1 + 0.8 * np.random.default_rng(0).random((30, 2))
PHI = [[0.5, 0.7], [1.0, 2.0]]


def wave(x, t=0):
    return 3 * np.sin(4 * x[:, 0] + 2 * x[:, 1]) + t * np.cos(5 * x[:, 1])


def levels(shape, inputs=lambda x: x):
    return [(inputs(x), shape(wave(x, t))) for t, x in enumerate([X, TOP])]


def at_ranges(pairs, **options):
    return bac.Cokriging(pairs, kernel="matern52", **options).condition(PHI)


def differences(fit, x, steps):
    moves = np.eye(x.shape[1])[:, None] * steps
    ends = [fit.predict(x + move).mean - fit.predict(x - move).mean for move in moves]
    return np.moveaxis(
        [(end.T / (2 * v.sum(axis=1))).T for end, v in zip(ends, moves, strict=True)], 0, -1
    )


@given(
    st.sampled_from([-np.inf, -3.0, 0.0]), st.sampled_from([1.0, 40.0, np.inf]), st.floats(-8, 8)
)
def test_a_scale_has_its_curvature(floor, ceiling, value):
    for probit in {False, np.isfinite(ceiling - floor)}:
        scale, z = Scale(floor, ceiling, probit=probit), np.array([value / 2])
        down, here, up = (scale.inverse(z + step) for step in (-1e-3, 0, 1e-3))
        assert_allclose(scale.forward(here), z, atol=1e-8)
        assert_allclose([scale.slope(z), 1 / scale.stretch(here)], (up - down)[0] / 2e-3, rtol=1e-5)
        bend = (up - 2 * here + down) / 1e-6
        assert_allclose(scale.curvature(z) * scale.slope(z), bend, rtol=1e-4, atol=1e-7)


@given(
    st.sampled_from([-np.inf, -3.0, 0.0]), st.sampled_from([1.0, 40.0, np.inf]), st.floats(-8, 8)
)
def test_a_scale_has_its_inverse_and_both_derivatives(floor, ceiling, value):
    scale, z, step = Scale(floor, ceiling), np.array([value]), 1e-5
    y = scale.inverse(z)
    assert floor < y[0] < ceiling
    assert_allclose(scale.forward(y), z, atol=1e-8)
    slope = (scale.inverse(z + step) - scale.inverse(z - step)) / (2 * step)
    assert_allclose([scale.slope(z), 1 / scale.stretch(y)], [slope, slope], rtol=1e-5)


@pytest.mark.parametrize(("whole", "limits"), [(1, None), (100, None), (7, (0, 7))])
def test_a_logit_is_the_same_model_of_the_log_odds(whole, limits):
    ours = at_ranges(pairs := levels(lambda u: whole * expit(u)), transform="logit", limits=limits)
    odds = at_ranges(levels(lambda u: u))
    for found, expected in [(ours.predict(NEW), odds.predict(NEW)), (ours.loo(), odds.loo())]:
        assert_allclose(found.mean, whole * expit(expected.mean))
        assert_allclose(found.interval(), whole * expit(expected.interval()), rtol=1e-6)
    assert_array_equal(ours.predict(TOP).interval(), [pairs[1][1]] * 2)
    assert_allclose(ours.predict(NEW).gradient, differences(ours, NEW, 1e-6 + 0 * NEW), atol=1e-5)


def test_a_shifted_log_is_the_same_model_of_the_shifted_logarithms():
    pairs = levels(lambda u: np.maximum(u, 0))
    every = np.r_[pairs[0][1], pairs[1][1]]
    shift = np.median(every[every > 0]) / 3
    logs = at_ranges([(x, np.log(y + shift)) for x, y in pairs]).predict(NEW)
    found = at_ranges(pairs, transform="shifted_log").predict(NEW)
    assert_allclose(found.interval(), np.exp(logs.interval()) - shift, atol=1e-9)


def test_limits_stop_means_intervals_paths_and_slopes():
    pairs = levels(lambda u: u.clip(-2, 2))
    free, fit = at_ranges(pairs), at_ranges(pairs, limits=(-2, 2))
    prediction, unlimited = fit.predict(NEW), free.predict(NEW)
    is_held = np.abs(unlimited.mean) > 2
    assert is_held.any()
    assert_allclose(prediction.mean, unlimited.mean.clip(-2, 2))
    assert_allclose(prediction.interval(), np.clip(unlimited.interval(), -2, 2))
    assert_allclose(prediction.gradient, unlimited.gradient * ~is_held[:, None])
    paths = fit.simulate(NEW, 40_000, seed=0)
    assert np.abs(paths).max() == 2
    assert_allclose(prediction.std, paths.std(axis=0), rtol=0.05, atol=0.004)
    assert "known to be at least -2 and at most 2" in repr(fit)


def test_each_output_has_its_own_scale_and_limits(tmp_path):
    def three(u):
        return pd.DataFrame({"own": np.exp(u), "share": expit(u), "lift": u})

    options = {"transform": {"own": "log", 1: "logit"}, "limits": {"lift": (None, 4.0)}}
    fit = at_ranges(levels(three), **options)
    assert fit.transforms == {"own": "log", "share": "logit", "lift": "none"}
    assert fit.transform == "mixed"
    one, prediction = at_ranges(levels(lambda u: u)).predict(NEW), fit.predict(NEW)
    for found, z in [(prediction.mean, one.mean), (prediction.interval()[1], one.interval()[1])]:
        assert_allclose(found, np.c_[np.exp(z), expit(z), np.minimum(z, 4)], rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    again = bac.load(tmp_path / "fit.nc")
    assert again.predict(NEW).to_frame().equals(prediction.to_frame())
    assert fitted_of(again).options.transform == options["transform"]
    assert again.update([(NEW[:1], three(wave(NEW[:1]))), None]).transforms == fit.transforms


def test_stated_noise_and_arviz_follow_the_scale():
    x, sd = np.linspace(0, 1, 12), 0.004
    y = expit(2 * np.sin(5 * x))
    ours, odds = (
        bac.fit([level], kernel="matern52", nugget=False, transform=name, seed=0)
        for level, name in [((x, y, sd), "logit"), ((x, logit(y), sd / y / (1 - y)), "none")]
    )
    assert_allclose(ours.predict([0.3]).interval(), expit(odds.predict([0.3]).interval()), 1e-4)
    found, expected = (each.to_arviz(loo=True).log_likelihood.y.values for each in (ours, odds))
    assert_allclose(found, expected - np.log(y * (1 - y)), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"limits": (0, 0.5)},
            r"Level 1: 'y' is 0\.\d+ in row \d+, outside its limits of 0 to 0.5",
        ),
        ({"limits": (1, 0)}, "Put the low end first"),
        ({"limits": (0, np.nan)}, "with None for an open end"),
        ({"limits": (-1e20, 1e20), "transform": "logit"}, "would round those away"),
        ({"limits": 1}, r"limits must be \(low, high\)"),
        ({"limits": "01"}, r"limits must be \(low, high\)"),
        ({"limits": {"z": (0, 1)}}, "limits: there is no output 'z'"),
        ({"transform": {"y": "log", 0: "none"}}, "names 'y' twice"),
        ({"transform": {"y": "arcsine"}}, "Unknown transform 'arcsine'"),
        ({"transform": "logit"}, "'y' is 0 in row .* strictly between 0 and 1. Give the ends as"),
        ({"log_inputs": ["x7"]}, "log_inputs: there is no input 'x7'"),
        ({"log_inputs": [1]}, r"Level 0: 'x1' is -0\.\d+ in row \d+, which has no logarithm"),
        ({"extensions": "yes"}, "extensions must be True, False or 'auto'"),
        ({"extensions": True, "kernel": "matern32"}, "Leave out either that or the kernel"),
        ({"extensions": True, "prior": "reference"}, "Leave out either that or the prior"),
    ],
)
def test_bad_options_are_explained(options, words):
    with pytest.raises(ValueError, match=words):
        bac.Cokriging(levels(lambda u: (u / 3).clip(0, 0.9), lambda x: x - [0, 0.5]), **options)


def rates(x):
    return pd.DataFrame({"rate": 1e-9 * np.exp(12 * x[:, 0]), "angle": x[:, 1]})


@pytest.mark.parametrize("top", [TOP, TOP[::-1] * 0.9 + 0.05], ids=["nested", "not nested"])
def test_a_logged_input_is_the_same_model_of_its_logarithm(top, tmp_path):
    def fit(inputs, **options):
        pairs = [(inputs(x), wave(x, t)) for t, x in enumerate([X, top])]
        model = bac.Cokriging(pairs, kernel="matern52", trend="linear", scale="linear", **options)
        return model.condition([[6, 0.7, 1e-3], [12, 2, 1e-3]])

    ours, logs = fit(rates, log_inputs="rate"), fit(lambda x: x * [12, 1] + [np.log(1e-9), 0])
    found, expected = ours.predict(rates(NEW)), logs.predict(NEW * [12, 1] + [np.log(1e-9), 0])
    assert (ours.log_inputs, logs.log_inputs) == (["rate"], [])
    assert_allclose([found.mean, found.std], [expected.mean, expected.std], rtol=1e-3, atol=1e-5)
    assert_allclose(ours.loo().mean, logs.loo().mean, atol=1e-3)
    x = rates(NEW).to_numpy()
    assert_allclose(found.gradient * x, differences(ours, x, 1e-5 * x) * x, atol=1e-5)
    assert "log(rate)" in ours.draws.trend_term
    ours.save(tmp_path / "fit.nc")
    assert bac.load(tmp_path / "fit.nc").predict(rates(NEW)).to_frame().equals(found.to_frame())


def test_a_logged_input_is_searched_and_drawn_by_decades():
    fit = bac.Cokriging([(rates(X), wave(X))], log_inputs=[0]).optimize(seed=0)
    runs = fit.suggest(16, cost=[1], seed=0)
    assert stats.kstest(np.log(runs.rate / 1e-9) / 12, "uniform").pvalue > 0.01
    assert runs.rate.nunique() == 16
    ax = bac.plots.bands(fit, "rate")
    assert ax.get_xscale() == "log"
    ax.figure.clear()
    with pytest.raises(bac.DataError, match=r"rate = 0 in row 0, .* Give a positive value"):
        fit.predict({"rate": [0.0], "angle": [0.5]})


def test_small_values_of_an_input_over_decades_are_no_rounded_copies():
    lower = np.geomspace(1e-5, 1, 20)[:, None]
    assert snap(np.array([[4e-5]]), lower) == 4e-5
    assert snap(np.array([[3.35982e-5]]), lower) == lower[2]


@pytest.mark.slow
def test_the_command_line_and_a_config_take_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rates(X).assign(share=expit(wave(X)), lift=wave(X)).to_csv("runs.csv", index=False)
    (tmp_path / "job.toml").write_text(
        'report = false\n[data]\nfiles = "runs.csv"\ntarget = ["share", "lift"]\n[model]\n'
        'limits = { share = [0, 1], lift = [-inf, 4] }\ntransform = { share = "logit" }\n'
        'log_inputs = ["rate"]\nextensions = true\ntrend = "linear"\n'
    )
    flags = "--limits share=0:1 --limits lift=:4 --log-inputs rate --no-report --out o"
    for command in (f"fit runs.csv --target share,lift {flags}", "run job.toml"):
        assert main(command.split()) == 0
        said = capsys.readouterr().out
        assert "share is modelled on a logit scale" in said
        assert "lift is known to be at most 4." in said
        assert "The input rate is modelled by its logarithm." in said
    assert main(["fit", "runs.csv", "--target", "share", "--limits", "0-1", "--out", "o"]) == 2
    assert "is not of the form 0:1" in capsys.readouterr().err
