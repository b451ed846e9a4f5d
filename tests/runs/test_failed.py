"""Runs that did not finish."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayes_arcokrig as bac

X, NEW = np.random.default_rng(0).random((24, 2)), np.random.default_rng(1).random((6, 2))
LOW = np.sin(5 * X[:, 0]) + X[:, 1] ** 2
HIGH = (2 * LOW + np.cos(3 * X[:, 1]))[:12]
PHI = [[0.6, 1.5], [2.0, 0.9]]


def holed(y, rows):
    return np.where(np.isin(np.arange(len(y)), list(rows)), np.nan, y)


def at_ranges(levels, **options):
    return bac.Cokriging(levels, kernel="matern52", nugget=False, **options).condition(PHI)


def assert_same(fit, other):
    ours, theirs = fit.predict(NEW), other.predict(NEW)
    assert_array_equal([ours.mean, ours.std], [theirs.mean, theirs.std])


@given(st.sets(st.integers(0, 23), max_size=5), st.sets(st.integers(0, 11), max_size=4))
@pytest.mark.slow
def test_the_fit_is_that_of_the_finished_runs(cheap, costly):
    levels = [(X, holed(LOW, cheap)), (X[:12], holed(HIGH, costly))]
    kept = [(x[~np.isnan(y)], y[~np.isnan(y)]) for x, y in levels]
    assert_same(at_ranges(levels, failed="skip"), at_ranges(kept))


@pytest.mark.parametrize("mark", [np.nan, None, "", "failed", " FAILED ", pd.NA])
def test_marks_of_failure(mark):
    y = [*HIGH[:3], mark, *HIGH[4:]]
    fit = at_ranges([(X, LOW), (X[:12], y)], failed="skip")
    assert_same(fit, at_ranges([(X, LOW), (np.delete(X[:12], 3, 0), np.delete(HIGH, 3))]))
    assert "Level 1: 11 runs; 1 failed" in repr(fit)
    with pytest.raises(bac.DataError, match=r"Level 1: y has .* at row 3.*failed='skip'"):
        bac.Cokriging([(X, LOW), (X[:12], y)])


@pytest.mark.parametrize("cell", [np.inf, "1.2.3"])
def test_other_bad_values_are_still_refused(cell):
    with pytest.raises(bac.DataError, match="at row 1"):
        bac.Cokriging([(X, [0.0, cell, *LOW[2:]])], failed="skip")


def test_errors():
    with pytest.raises(bac.DataError, match="Level 1: all its 12 runs failed, and"):
        bac.Cokriging([(X, LOW), (X[:12], HIGH * np.nan)], failed="skip")
    with pytest.raises(bac.DataError, match="all its 24 runs failed for 'y1'"):
        bac.Cokriging([(X, np.c_[LOW, LOW * np.nan])], failed="skip")
    with pytest.raises(ValueError, match="Did you mean 'skip'"):
        bac.Cokriging([(X, LOW)], failed="skipp")
    with pytest.raises(ValueError, match="each has failed runs"):
        bac.Cokriging([(X, np.c_[LOW, holed(LOW, [1])])], failed="skip", share_ranges=True)


def test_messages_count_the_rows_as_the_user_does():
    with pytest.raises(bac.DataError, match="in row 5"):
        bac.Cokriging([(X[:7], [1, None, 2, None, 3, -1, 2])], failed="skip", transform="log")


@pytest.fixture(scope="module")
def partly():
    """Row 2 failed for the second output, and row 5 for both."""
    y = np.c_[holed(HIGH, [5]), holed(HIGH + X[:12, 0] ** 2, [2, 5])]
    return at_ranges([(X, np.c_[LOW, LOW]), (X[:12], y)], failed="skip"), y


def test_a_run_is_left_out_of_that_output_only(partly):
    fit, y = partly
    assert "1 failed and 1 failed for some outputs" in repr(fit)
    loo, squares = fit.loo(), []
    assert loo.to_frame().index.tolist() == [0, 1, 2, 3, 4, 6, 7, 8, 9, 10, 11]
    for j, own in enumerate(y.T):
        kept = ~np.isnan(own)
        alone = at_ranges([(X, LOW), (X[:12][kept], own[kept])])
        assert_allclose(fit.predict(NEW).mean[:, j], alone.predict(NEW).mean)
        assert_allclose(loo.std[np.delete(kept, 5), j], alone.loo().std)
        assert_allclose(fit.compare(output=j), alone.compare())
        squares += list((alone.loo().mean - own[kept]) ** 2)
    assert bac.score(loo, y).rmse == pytest.approx(np.sqrt(np.mean(squares)))
    assert bac.score(loo, np.delete(y, 5, 0)) == bac.score(loo, y)
    assert np.isfinite(fit.compare().to_numpy()).all()


def test_paths_of_outputs_with_different_runs_vary_together(partly):
    fit, _ = partly
    paths, prediction = fit.simulate(NEW, 4000, seed=0), fit.predict(NEW)
    assert_allclose(paths.mean(axis=0), prediction.mean, atol=0.1 * prediction.std.max())
    assert min(np.corrcoef(paths[:, i].T)[0, 1] for i in range(len(NEW))) > 0.5


def test_failures_survive_saving_and_updating(partly, tmp_path):
    fit, _ = partly
    fit.save(tmp_path / "fit.nc")
    loaded = bac.load(tmp_path / "fit.nc")
    assert_same(loaded, fit)
    assert repr(loaded) == repr(fit)
    assert "2 failed and 1" in repr(loaded.update([None, (X[12:13], [["failed", None]])]))
    with pytest.raises(bac.DataError, match="nan"):
        at_ranges([(X, LOW), (X[:12], HIGH)]).update([None, (X[12:13], [np.nan])])


@pytest.mark.slow
def test_the_report_counts_them(partly):
    page = bac.report.render(partly[0])
    assert "1 failed and 1 failed for some outputs" in page
    assert "Not known" not in page
    assert "A plot is left out" not in page


@pytest.mark.parametrize("goal", ["variance", "minimize"])
def test_a_failed_input_is_never_offered_again(goal):
    fit = at_ranges([(X, holed(LOW, [20])), (X[:12], holed(HIGH, [3, 7]))], failed="skip")
    with pytest.warns(bac.ModelWarning, match="Only 11 of"):
        rows = fit.suggest(14, cost=[1, 2], goal=goal, candidates=X.astype("float32"), seed=0)
    assert set(rows.index) == set(range(12, 24)) - {20}


def in_corner(x):
    return (x > 0.5).all(axis=1)


def test_suggestions_keep_away_from_where_runs_fail():
    shares = []
    for seed in range(3):
        xs = bac.nested_design([(0, 1)] * 2, [30, 12], seed=seed)
        wave = [
            np.sin(7 * x[:, 0]) * np.cos(4 * x[:, 1]) + t * x[:, 0] ** 2 for t, x in enumerate(xs)
        ]
        levels = [(x, np.where(in_corner(x), np.nan, y)) for x, y in zip(xs, wave, strict=True)]
        fit = bac.Cokriging(levels, kernel="matern52", failed="skip").optimize(seed=0, effort=1)
        rows = fit.suggest(40, cost=[1, 5], bounds=[(0, 1)] * 2, seed=seed)
        shares.append(in_corner(rows[["x0", "x1"]].to_numpy()).mean())
    assert np.mean(shares) < 0.1


def test_failures_at_random_rule_out_no_region():
    [x] = bac.nested_design([(0, 1)] * 2, [40], seed=0)
    y = holed(np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1]), range(5))
    fit = bac.Cokriging([(x, y)], kernel="matern52", failed="skip").optimize(seed=0, effort=1)
    rows = fit.suggest(24, cost=[1], seed=0)
    assert (rows[["x0", "x1"]] > 0.5).value_counts().min() >= 3


def test_update_names_the_option_that_skips_failed_runs():
    with pytest.raises(bac.DataError, match="failed='skip'"):
        at_ranges([(X, LOW), (X[:12], HIGH)]).update({1: (X[12:13], [np.nan])})
