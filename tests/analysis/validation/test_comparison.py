"""Whether the cheap runs helped, when there are several outputs."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.validation import comparison

X = np.random.default_rng(0).random((30, 2))
CHEAP = np.column_stack([np.sin(9 * X[:, 0]), np.cos(7 * X[:, 1] + X[:, 0])])
# Rough enough for short ranges. At very long ones, rounding decides where the mode is.
EXPENSIVE = (CHEAP * [2, 0.1] + np.sin(X @ [[3, 5], [4, -3]]))[:10]
OPTIONS = {"kernel": "matern52", "nugget": False, "share_ranges": True}


def mode(cheap=CHEAP, expensive=EXPENSIVE, **options):
    levels = [(X, cheap), (X[:10], expensive)]
    return bac.Cokriging(levels, **OPTIONS | options).optimize(seed=0, effort=1)


@pytest.mark.parametrize("share", [True, False])
def test_the_table_does_not_depend_on_any_outputs_units(share):
    units, zeros = np.array([1e3, 1e-6]), np.array([273.15, 0])
    changed = mode(CHEAP * units + zeros, EXPENSIVE * units + zeros, share_ranges=share)
    pd.testing.assert_frame_equal(changed.compare(), mode(share_ranges=share).compare(), rtol=1e-3)


def test_the_scores_are_those_of_the_standardised_outputs():
    sd = EXPENSIVE.std(axis=0, ddof=1)
    y, table = EXPENSIVE / sd, mode().compare()
    assert list(table.index) == ["rmse", "crps", "interval_score", "coverage", "length"]
    assert list(table) == ["cokriging", "expensive_only", "difference", "difference_se"]
    alone = bac.Cokriging([(X[:10], y)], **OPTIONS).optimize(seed=0, effort=1)
    for column, fit in [("cokriging", mode(CHEAP / sd, y)), ("expensive_only", alone)]:
        assert table[column].to_dict() == pytest.approx(vars(bac.score(fit.loo(), y)), rel=1e-3)


@pytest.mark.parametrize("output", ["y1", 1, -1])
def test_one_of_several_outputs_is_scored_as_it_is_alone(output):
    table = comparison.compare(mode(share_ranges=False)._fitted, output=output)
    pd.testing.assert_frame_equal(table, mode(CHEAP[:, 1], EXPENSIVE[:, 1]).compare(), rtol=1e-3)


def test_one_output_with_shared_ranges_is_in_its_own_units():
    fit = mode()
    rmse = np.sqrt(((fit.loo().mean - EXPENSIVE) ** 2).mean(axis=0))
    for j in (0, 1):
        assert comparison.compare(fit._fitted, output=j).cokriging["rmse"] == pytest.approx(rmse[j])
    with pytest.raises(ValueError, match="There is no output 'lift'"):
        comparison.compare(fit._fitted, output="lift")


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_a_constant_output_is_left_out_of_the_average():
    cheap, expensive = (np.column_stack([y, np.full(len(y), 0.1)]) for y in (CHEAP, EXPENSIVE))
    table = mode(cheap, expensive, share_ranges=False).compare()
    pd.testing.assert_frame_equal(table, mode(share_ranges=False).compare())


def test_the_expensive_runs_are_fitted_once_and_freed_with_the_fit():
    fit = mode()
    fit.compare()
    alone = weakref.ref(comparison._of_levels(fit._fitted, (-1,)))
    assert comparison._of_levels(fit._fitted, (-1,)) is alone()
    del fit
    gc.collect()
    assert alone() is None
