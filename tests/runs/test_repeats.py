"""Repeats that agree to rounding are one run. Others make a level noisy, and it says so."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_arcokrig as bac
from bayes_arcokrig.runs.matching import unrounded
from tests.runs.test_awkward import NEW, X, cheap

Y = cheap(X)
COPIES = {
    "next float": lambda v: np.nextafter(v, 9),
    "float32": lambda v: v.astype("f4").astype(float),
    "six decimals": lambda v: v.round(6),
    "six digits": np.vectorize(lambda v: float(f"{v:.6g}")),
}


def conditioned(x, y):
    return bac.Cokriging([(x, y)], kernel="matern52").condition([0.6, 0.8])


@pytest.mark.parametrize("inputs_too", [False, True])
@pytest.mark.parametrize("copy", COPIES)
def test_a_rounded_repeat_changes_nothing(copy, inputs_too):
    again = COPIES[copy](X[4:9]) if inputs_too else X[4:9]
    fit = conditioned(np.r_[again, X], np.r_[COPIES[copy](Y[4:9]), Y])
    assert "30 runs" in repr(fit)
    np.testing.assert_allclose(fit.predict(NEW).std, conditioned(X, Y).predict(NEW).std, rtol=1e-9)
    assert not fit.predict(np.r_[again, X]).var.any()


def test_the_last_digit_of_a_short_table_may_differ():
    y = Y.round(4)
    assert "30 runs" in repr(conditioned(np.r_[X, X[:1]], np.r_[y, round(y[0] + 1e-4, 4)]))


def test_zero_agrees_with_rounding_error():
    y = Y - Y[0]
    assert "30 runs" in repr(conditioned(np.r_[X, X[:1]], np.r_[y, 1e-17]))


@pytest.mark.parametrize(
    "y",
    [
        np.r_[Y, Y[3] * 1.001],
        1e3 + np.r_[Y, Y[3] + np.pi / 1e4],
        np.c_[np.r_[Y, Y[3]], np.r_[Y, 7]],
    ],
    ids=["a thousandth", "on an offset", "one output of two"],
)
@pytest.mark.filterwarnings("ignore:.*far from what the other runs predict")
def test_a_real_difference_makes_the_level_noisy_and_says_so(y):
    levels = [(np.r_[X, X[3:4]], y)]
    with pytest.warns(bac.ModelWarning, match="treated as noisy.*rows 3 and 30 .* nugget=True"):
        fit = bac.Cokriging(levels, kernel="matern52").condition([0.6, 0.8, 0.01])
    assert "31 noisy runs" in repr(fit)
    bac.Cokriging(levels, kernel="matern52", nugget=True).condition([0.6, 0.8, 0.01])  # no warning


def test_the_runs_of_a_finite_difference_stay_apart():
    x = np.r_[X, X[7:8] + 1e-7 * np.pi]
    assert "31 runs" in repr(conditioned(x, cheap(x)))


@given(st.integers(0, 999), st.sampled_from(list(COPIES)))
def test_the_run_that_stays_does_not_depend_on_the_order(seed, copy):
    rng = np.random.default_rng(seed)
    runs = rng.normal(size=(6, 3))
    runs = np.r_[runs, COPIES[copy](runs[:3]), runs[:1]]
    kept = []
    for each in (runs, rng.permutation(runs)):
        kept.append(np.unique(np.hstack(unrounded(each[:, :2], each[:, 2:])), axis=0))
    assert len(kept[0]) == 6
    np.testing.assert_array_equal(*kept)
