"""Outputs that are wrapped angles."""

from io import StringIO
from itertools import product
from math import tau

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.cli import main
from bayes_arcokrig.default.unwrapping import _beam_search
from bayes_arcokrig.fitting.rough_fit import RoughKriging
from bayes_arcokrig.report import findings

X, TOP = bac.nested_design([(0, 1)] * 2, [30, 10], seed=1)
NEW = np.random.default_rng(0).random((100, 2))


def heading(x, bias=0.0):
    """In degrees, from about −40 to 90."""
    return (60 + bias) * np.sin(3 * x[:, 0]) - 40 * x[:, 1] ** 2 + 30 * x[:, 0] * x[:, 1] + bias


def levels(change):
    return [(X, change(heading(X, 4))), (TOP, change(heading(TOP)))]


def wrap(y, period=360, cut=0):
    return (y - cut) % period + cut


def held(given_levels, **options):
    return bac.Cokriging(given_levels, **options)._problem.runs


@pytest.fixture(scope="module")
def fit():
    return bac.fit(levels(wrap), seed=0)


@pytest.fixture(scope="module")
def unwrapped():
    """With the rounding that wrapping brings, which would send the chains another way."""
    return bac.fit(levels(lambda y: wrap(y) - 360 * (y < 0)), seed=0)


def test_a_wrapped_angle_is_fitted_as_if_it_were_given_unwrapped(fit, unwrapped):
    assert fit.transform == "degrees"
    assert "angle in degrees that wraps at 0, and unwrapped to run from -" in str(fit)
    ours, theirs = fit.predict(NEW), unwrapped.predict(NEW)
    moves = wrap(theirs.mean) - theirs.mean
    assert 0 < (moves > 0).sum() < len(NEW)
    for answer in (lambda v: v.mean, bac.Prediction.interval, bac.Prediction.band):
        assert_allclose(answer(ours) - moves, answer(theirs), atol=0.02)
    assert_allclose(ours.std, theirs.std, rtol=0.1)
    assert_allclose(ours.cdf(ours.quantile(0.3)), 0.3, atol=1e-3)
    assert_allclose(fit.predict(X, level=0).mean, wrap(heading(X, 4)), atol=1e-9)


def test_errors_are_taken_the_short_way_round(fit, unwrapped):
    expected = bac.score(unwrapped.predict(NEW), heading(NEW))
    for truth in (heading(NEW), wrap(heading(NEW))):
        found = bac.score(fit.predict(NEW), truth)
        assert found.rmse == pytest.approx(expected.rmse, rel=0.1)
        assert found.coverage >= 0.9
    assert np.abs(fit.loo().mean - wrap(heading(TOP))).max() < 2
    assert fit.compare().cokriging["rmse"] < 1
    assert findings._accuracy(findings.Findings(fit, [])).headline.startswith("Very well")


def test_thresholds_and_measurements_are_moved_to_the_runs(fit):
    result = fit.propagate({"x0": stats.uniform(), "x1": stats.uniform()}, seed=0)
    exact = np.mean(heading(np.random.default_rng(0).random((100_000, 2))) < -10)
    assert result.probability(below=350).value == pytest.approx(exact, abs=0.01)
    x = pd.DataFrame({"x0": [0.0, 0.02, 0.1, 0.5]})
    measured = wrap(heading(np.c_[x, [0.6] * 4]))
    found = fit.calibrate(
        measured, sd=0.5, x=x, priors={"x1": stats.uniform()}, discrepancy=False, seed=0
    )
    assert found.draws.x1.mean() == pytest.approx(0.6, abs=0.02)


def test_a_saved_fit_and_an_update_keep_the_angle(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bac.load(tmp_path / "fit.nc")
    assert_allclose(loaded.predict(NEW).interval(), fit.predict(NEW).interval())
    more = loaded.update([None, (X[-3:], wrap(heading(X[-3:])))])
    assert more.transform == "degrees"
    assert bac.score(more.predict(NEW), heading(NEW)).rmse < 0.5


@given(st.sampled_from([360, tau]), st.sampled_from([0, -1 / 4, -1 / 2]), st.floats(0, 1))
@settings(max_examples=20)
def test_a_stated_angle_is_unwrapped_in_any_range(period, cut, offset):
    def turned(y):
        return (offset + y / 90) * period

    given_levels = levels(lambda y: wrap(turned(y), period, cut * period))
    runs = held(given_levels, transform="degrees" if period == 360 else "radians")
    assert runs.angles["y"].cut == pytest.approx(cut * period)
    moves = [v.given_y[:, 0] - y for v, (_, y) in zip(runs.levels, levels(turned), strict=True)]
    assert np.ptp(np.concatenate(moves)) < 1e-9


def test_the_phase_along_a_curve_is_continuous_and_failed_runs_stay_failed():
    frequency = np.linspace(3, 0, 25)
    phase = -np.outer(4 + 9 * X[:, 0] + 3 * X[:, 1] ** 2, frequency)
    phase[3, 5] = phase[7] = np.nan
    runs = held([(X, wrap(phase, tau, -np.pi))], along=frequency, failed="skip")
    assert_allclose(runs.levels[0].source.informative_y, phase, atol=1e-9)


def test_a_noisy_heading_at_the_wrap_is_found_beside_another_output():
    noisy = np.random.default_rng(0).normal(0, 8, len(X))
    runs = held([(X, np.c_[wrap(noisy), 200 + heading(X)])], nugget=True)
    assert list(runs.angles) == ["y0"]
    assert np.ptp(runs.levels[0].given_y[:, 0] - noisy) < 1e-9


@pytest.mark.parametrize(
    "y",
    [
        359 * X[:, 0],
        180 + 179 * np.sin(9 * X[:, 0] + 5 * X[:, 1]),
        10 + 300 * (X[:, 0] > 0.4) + 20 * X[:, 1],
        360.0 * (X[:, 0] > 0.4),
        3 * np.tanh(30 * (X[:, 0] - X[:, 1])),
        tau * np.random.default_rng(0).random(len(X)),
    ],
)
def test_an_output_that_only_fills_the_range_or_jumps_is_left_alone(y):
    runs = held([(X, y)])
    assert not runs.angles
    assert_array_equal(runs.levels[0].given_y[:, 0], y)


@pytest.mark.parametrize("options", [{"transform": "none"}, {"kernel": "matern52"}])
def test_only_the_default_guesses(options):
    assert not held(levels(wrap), **options).angles


def test_limits_of_a_whole_turn_do_not_cut_the_angle_off():
    fit = bac.Cokriging(levels(wrap), limits=(0, 360)).optimize(seed=0)
    assert bac.score(fit.predict(NEW), heading(NEW)).rmse < 1


def test_what_cannot_be_unwrapped_is_said():
    with pytest.warns(bac.ModelWarning, match="fit its sine and cosine"):
        held([(X, np.arctan2(*(X - 0.5).T))], transform="radians")
    with pytest.raises(bac.DataError, match=r"angle in radians, but runs from .* Check its unit"):
        held(levels(wrap), transform="radians")
    with pytest.raises(bac.DataError, match="less than a turn apart"):
        held(levels(wrap), transform="degrees", limits=(0, 90))
    curves = [(X, X @ np.ones((2, 3))), (TOP, TOP @ np.ones((2, 5)))]
    with pytest.raises(bac.DataError, match="same grid"):
        held(curves, transform="radians", along=[[0, 2, 4], [0, 1, 2, 3, 4]])


def test_the_search_finds_what_trying_all_turns_does():
    rng = np.random.default_rng(0)
    kriging, y = RoughKriging(rng.random((5, 2)) - 0.5), rng.random(5)
    every = np.array([(0, *turns) for turns in product(range(-3, 4), repeat=4)])
    for factor, found in zip(kriging.factors, _beam_search(kriging, y), strict=True):
        inverse = np.linalg.inv(factor @ factor.T)
        q = inverse - np.outer(*[inverse.sum(axis=0)] * 2) / inverse.sum()
        best = every[np.vecdot((y + every) @ q, y + every).argmin()]
        assert_array_equal(found - found[0], best)


def test_the_command_line_takes_the_unit_and_answers_in_the_range(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = np.linspace(0, 1, 5)
    pd.DataFrame({"x": x, "y": wrap(340 + 50 * x**2)}).to_csv("runs.csv", index=False)
    pd.DataFrame({"x": [0.1, 0.9]}).to_csv("new.csv", index=False)
    main(
        [
            "fit",
            "runs.csv",
            "--target",
            "y",
            "--transform",
            "degrees",
            "--out",
            "out",
            "--no-report",
            "--seed",
            "0",
        ]
    )
    capsys.readouterr()
    main(["predict", "out", "new.csv"])
    assert_allclose(pd.read_csv(StringIO(capsys.readouterr().out))["mean"], [340.5, 20.5], atol=1)


@pytest.mark.parametrize(("low", "high"), [(0, 180), (20, 340), (350, 370)])
def test_a_sector_counts_on_every_turn(low, high):
    x, many = np.linspace(0, 1, 25), np.linspace(0, 1, 100_001)
    fit = bac.fit([(x, (150 + 290 * x + 5 * np.sin(5 * x)) % 360)], transform="degrees", seed=0)
    truth = np.mean((150 + 290 * many + 5 * np.sin(5 * many) - low) % 360 < high - low)
    found = fit.propagate([(0, 1)], seed=0).probability(above=low, below=high)
    assert found.value == pytest.approx(truth, abs=0.01)
