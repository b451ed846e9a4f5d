"""The default model finds the shape of a code, says so, and adds nothing to any other model."""

from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.validation import refitting
from bayes_arcokrig.analysis.validation.reweighting import PosteriorSample
from bayes_arcokrig.cli import main
from bayes_arcokrig.default import scoring, structure
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.runs.levels import Level
from bayes_arcokrig.sampling.guess import Guess
from tests import dense
from tests.predictive.test_predictive import assert_paths_agree

# With fewer cheap runs, their own error would hide what the top level's shape gains.
X, TOP = bac.nested_design([(0, 1), (0, 1)], [60, 16], seed=0)
[APART], NEW = (
    bac.nested_design([(0, 1), (0, 1)], [12], seed=1),
    np.random.default_rng(0).random((100, 2)),
)
PLAIN = bac.Candidates("matern52", "gaussian")


def wave(x):
    return np.sin(5 * x[:, 0] + 2 * x[:, 1]) + x[:, 1]


def decades(x):
    return np.exp(3 * wave(x) + 4 * x[:, 0])


def edge(x):
    return np.sin(4 * np.exp(-5 * x[:, 0])) + np.cos(3 * x[:, 1])


def saddle(x):
    """With a ripple, since a plain model can follow a bare quadratic almost exactly."""
    return 9 * x[:, 0] * x[:, 1] - 4 * x[:, 1] ** 2 + 0.05 * np.sin(9 * x[:, 0])


# The cheap code, the expensive one, and what the fit should say.
SHAPES = {
    "log": (decades, lambda x: decades(x) ** 1.1 * (2 + x[:, 1]), "modelled on a log scale"),
    "warp": (edge, lambda x: 1.2 * edge(x) + x[:, 1], "quicker to change at low x0"),
    "polynomial": (wave, lambda x: wave(x) + saddle(x), "quadratic"),
    "scale": (wave, lambda x: wave(x) * (1 + 2 * x[:, 0]), "a factor that varies"),
    "link": (wave, lambda x: np.sin(2 * wave(x)), "a nonlinear function of the level below"),
}
each_shape = pytest.mark.parametrize("shape", SHAPES)


def levels(shape, top=TOP):
    cheap, costly, _ = SHAPES[shape]
    return [(X, cheap(X)), (top, costly(top))]


@cache
def fitted(shape):
    # `edge` is a sum, which additive terms follow still more closely than the warp under test.
    with mock.patch.object(structure, "_FEWEST_RUNS", np.inf) if shape == "warp" else nullcontext():
        return bac.fit(levels(shape), seed=0)


@each_shape
def test_it_finds_the_shape_and_gains_from_it(shape):
    fit, (_, costly, words) = fitted(shape), SHAPES[shape]
    ours, plain = (
        bac.score(each.predict(NEW), costly(NEW))
        for each in (fit, bac.fit(levels(shape), kernel=PLAIN, seed=0))
    )
    assert fit.converged
    assert words in repr(fit)
    assert ours.rmse < plain.rmse / 2
    assert ours.coverage >= 0.85
    assert list(fit.weights[1])[:4] == [
        "matern52",
        "matern52+nugget",
        "gaussian",
        "gaussian+nugget",
    ]
    assert sum(fit.weights[1].values()) == pytest.approx(1)


@each_shape
def test_it_interpolates_smoothly_and_comes_back_from_a_file(shape, tmp_path):
    fit, (x, y) = fitted(shape), levels(shape)[1]
    for values in (fit.predict(x).mean, *fit.predict(x).interval(), *fit.simulate(x, 2)):
        np.testing.assert_array_equal(values, y)
    short, long = ((fit.predict(x + h).mean - y) / h for h in (1.5e-8, 1e-5))
    np.testing.assert_allclose(short, long, atol=0.02 * np.abs(long).max())
    fit.save(tmp_path / "fit.nc")
    again = bac.load(tmp_path / "fit.nc")
    assert (repr(again), again.transform) == (repr(fit), fit.transform)
    assert again.draws.identical(fit.draws)
    pd.testing.assert_frame_equal(
        again.predict(NEW[:5]).to_frame(), fit.predict(NEW[:5]).to_frame()
    )


@pytest.mark.filterwarnings("ignore:.*may be too good")
@pytest.mark.parametrize("shape", ["log", "link"])
@pytest.mark.statistical
def test_the_analyses_are_in_the_users_units(shape):
    fit, y = fitted(shape), levels(shape)[1][1]
    assert bac.score(fit.loo(), y).rmse == pytest.approx(fit.compare().cokriging["rmse"])
    assert fit.compare().cokriging["rmse"] < 0.3 * y.std()
    side = (np.arange(200) + 0.5) / 200
    grid = np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)
    truth = SHAPES[shape][1](grid).reshape(200, 200)
    first = [truth.mean(axis=1).var() / truth.var(), truth.mean(axis=0).var() / truth.var()]
    np.testing.assert_allclose(
        fit.sensitivity(bounds=[(0, 1)] * 2, seed=0)["first"], first, atol=0.03
    )
    rows = fit.suggest(2, cost=[1, 3], seed=0)[["x0", "x1"]].to_numpy()
    more = fit.update([(rows, code(rows)) for code in SHAPES[shape][:2]])
    assert SHAPES[shape][2] in repr(more)


@pytest.mark.filterwarnings("ignore:.*may be too good")
@pytest.mark.slow
def test_the_report_says_what_was_found():
    assert SHAPES["log"][2] in bac.report.render(fitted("log"))


@pytest.mark.parametrize("shape", ["warp", "scale"])
def test_importance_sampling_stands_in_for_chains_without_a_run(shape):
    # With many runs, the warp has narrow modes, and chains that start afresh may find another.
    (cheap, costly, _), (x, top) = SHAPES[shape], bac.nested_design([(0, 1)] * 2, [30, 12], seed=0)
    whole = fitted_of(bac.fit([(x, cheap(x)), (top, costly(top))], seed=0))
    [emulator], rows = whole.emulators, [np.arange(2), np.arange(2)]
    runs = replace(whole.runs, levels=tuple(map(Level.without, whole.runs.levels, rows)))
    problem = Problem.of(runs, whole.options, whole.selector, whole.choices.for_other_runs())

    def adapted(model, place):
        level = emulator.levels[place[1]]
        chains = refitting._adapted(PosteriorSample.of(level, 1), level.chains, model, 0)
        assert chains
        return chains

    x = NEW[:20]
    rough, full = (bac.Fit(problem.fit_as(whole, reuse=r)).predict(x) for r in (adapted, None))
    # Fifty effective draws leave a seventh of an sd, in the part of it that the ranges cause.
    assert (np.abs(rough.mean - full.mean) < 0.3 * full.std).all()
    np.testing.assert_allclose(rough.std, full.std, rtol=0.3)


def test_a_log_scale_is_the_same_model_of_the_logarithms():
    pairs, phi = levels("log"), [[0.5, 0.7], [1.0, 2.0]]
    ours = bac.Cokriging(pairs, kernel="matern52", transform="log").condition(phi)
    logs = bac.Cokriging([(x, np.log(y)) for x, y in pairs], kernel="matern52").condition(phi)
    assert (ours.transform, logs.transform) == ("log", "none")
    for found, expected in [(ours.predict(NEW), logs.predict(NEW)), (ours.loo(), logs.loo())]:
        np.testing.assert_allclose(found.mean, np.exp(expected.mean))
        np.testing.assert_allclose(found.interval(), np.exp(expected.interval()))


def test_on_a_log_scale_the_mean_and_std_are_those_of_the_paths():
    pairs = [(x[:n], y[:n]) for (x, y), n in zip(levels("log"), (20, 6), strict=True)]
    fit = bac.Cokriging(pairs, kernel="matern52", transform="log").condition([[0.5, 0.7]] * 2)
    paths, prediction = fit.simulate(NEW[:4], 200_000, seed=0), fit.predict(NEW[:4])
    assert (paths > 0).all()
    error = np.log(paths).std(axis=0) / len(paths) ** 0.5
    np.testing.assert_array_less(np.abs(np.log(stats.gmean(paths) / prediction.mean)), 4.5 * error)
    np.testing.assert_allclose(paths.std(axis=0), prediction.std, rtol=0.05)


def test_a_log_scale_has_a_finite_std_with_the_fewest_runs():
    pairs = [levels("log")[0], tuple(side[:3] for side in levels("log")[1])]
    fit = bac.Cokriging(pairs, kernel="matern52", transform="log").condition([[0.5, 0.7]] * 2)
    assert np.isfinite(fit.predict(NEW).to_frame()).all(axis=None)


def test_the_scales_evidence_is_that_of_the_dense_formula():
    """With the ranges on a grid, and X orthonormal so that its units drop out."""
    x, xi = np.linspace(0, 1, 9)[:, None], np.linspace(-1, 3, 41)
    w, y = np.exp(np.sin(7 * x[:, 0])), np.exp(np.sin(7 * x[:, 0]) + np.cos(9 * x[:, 0]))
    found, expected = [], []
    for transform, scale in [("none", lambda v: v), ("log", np.log)]:
        model = bac.Cokriging(
            [(x, w), (x, y)], kernel="matern52", nugget=False, transform=transform
        )
        level = model._problem.groups[0].models[1]
        prior = level.prior.log_density(xi[:, None], np.empty((41, 0)), level.geometry)
        design = np.linalg.qr(dense.with_constant(scale(w)))[0]
        logs = [
            dense.log_likelihood(dense.matern52(x, x, np.exp(-v)), design, scale(y)) for v in xi
        ]
        expected.append(np.logaddexp.reduce(logs + prior))
        guess = Guess(np.logaddexp.reduce(level.density(0).log_prob(xi[:, None])))
        found += [*scoring.log_evidence(scoring.ScreenedLevel(level, [guess]))]
    lead = expected[1] - 7 * np.log(y).mean() - expected[0]
    assert found[1] - found[0] == pytest.approx(lead)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.slow
def test_the_scale_does_not_depend_on_the_units(unit):
    offset = [(x, y + 5) for x, y in levels("polynomial")]
    for pairs, expected in [(levels("log"), "log"), (offset, "none")]:
        scaled = [(x, unit * y) for x, y in pairs]
        assert bac.Cokriging(scaled).optimize(seed=0, effort=1).transform == expected


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": PLAIN},
        {"kernel": "gaussian"},
        {"trend": "linear"},
        {"scale": 1.0},
        {"prior": bac.JointlyRobust(0.2)},
    ],
)
def test_a_named_model_gets_nothing_added(options):
    fit = bac.Cokriging(levels("log"), **options).optimize(seed=0, effort=1)
    assert fit.transform == "none"
    assert set(fit.weights[0]) | set(fit.weights[1]) <= set(list(fitted("log").weights[0])[:4])


def test_an_extension_that_the_runs_do_not_support_is_not_sampled():
    x = np.linspace(0, 1, 30)
    fit = bac.fit([(x, np.sin(40 * x))], seed=0)
    assert fit.summary().evaluations.drop(list(fit.weights[0])[:4], level=1).sum() == 0


@pytest.mark.parametrize("shape", ["log", "polynomial"])
@pytest.mark.statistical
def test_a_design_that_is_not_nested(shape):
    fit, (_, costly, words) = bac.fit(levels(shape, APART), seed=0), SHAPES[shape]
    assert fit.converged
    assert words in repr(fit)
    assert bac.score(fit.predict(NEW), costly(NEW)).coverage >= 0.85
    if shape != "log":
        assert_paths_agree(fit.simulate(NEW[:3], 2000, seed=0), fit.predict(NEW[:3]))


@pytest.mark.parametrize("share", [True, False])
@pytest.mark.statistical
def test_several_outputs_and_three_levels(share, tmp_path):
    def code(x, t):
        return np.c_[decades(x), decades(x[:, ::-1])] * np.exp(t * x[:, :1] * x[:, 1:])

    pairs = [(x, code(x, t)) for t, x in enumerate([X, X[:18], TOP])]
    fit = bac.fit(pairs, share_ranges=share, seed=0)
    assert (fit.converged, fit.transform) == (True, "log")
    assert np.median(np.abs(fit.predict(NEW).mean / code(NEW, 2) - 1)) < 0.02
    fit.save(tmp_path / "fit.nc")
    assert bac.load(tmp_path / "fit.nc").draws.identical(fit.draws)


def test_noisy_runs_get_extensions_with_a_nugget():
    x = np.random.default_rng(0).random((60, 4))
    y = x @ [4, -3, 2, 1] + np.random.default_rng(1).normal(0, 0.1, 60)
    fit = bac.fit([(x, y)], nugget=True, seed=0)
    assert all(name.endswith("+nugget") for name in fit.weights[0])
    assert fit.weights[0]["gaussian+polynomial+nugget"] > 0.5


def test_no_extension_has_a_nugget_that_was_refused():
    y = X @ [4, -3] + np.random.default_rng(1).normal(0, 0.1, len(X))
    assert not any("nugget" in name for name in bac.fit([(X, y)], nugget=False, seed=0).weights[0])


def test_bad_transforms_are_named():
    with pytest.raises(bac.DataError, match=r"Level 0: 'y' is -.* in row \d+, and transform='log'"):
        bac.Cokriging(levels("link"), transform="log")
    with pytest.raises(ValueError, match="Unknown transform 'ln'"):
        bac.Cokriging(levels("log"), transform="ln")


@pytest.mark.slow
def test_the_command_line_and_a_config_take_the_transform(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bayes_arcokrig.report.page.build", lambda fit, found: "")
    x = np.linspace(0, 1, 9)
    pd.DataFrame({"x": x, "y": 3 + np.sin(6 * x)}).to_csv("runs.csv", index=False)
    data = '[data]\nfiles = "runs.csv"\ntarget = "y"\n[model]\ntransform = "log"\n'
    (tmp_path / "job.toml").write_text(data)
    for command in ("fit runs.csv --target y --transform log --out a", "run job.toml"):
        assert main(command.split()) == 0
        assert "The output is modelled on a log scale." in capsys.readouterr().out
