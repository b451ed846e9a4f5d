"""More runs near one point do not make a fit worse elsewhere."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.report import findings
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.runs.crowding import Crowding
from bayes_arcokrig.runs.intake import read_runs

pytestmark = pytest.mark.filterwarnings("ignore:.*may be too good")

RNG = np.random.default_rng(7)
[SPREAD], NEW = bac.nested_design([(0, 1)] * 3, [50], seed=7), RNG.random((300, 3))
NEAR = 0.45 + 0.01 * RNG.normal(size=(2100, 3))
X = np.r_[SPREAD, NEAR[:2000]]


def code(x):
    return np.sin(5 * x[:, 0] + 2 * x[:, 1]) + np.cos(3 * x[:, 1]) / (1 + 9 * (x[:, 2] - 0.3) ** 2)


@cache
def crowded():
    return bac.fit([(X, code(X))], seed=0)


def test_the_fit_is_as_good_elsewhere_and_passes_through_every_run(tmp_path):
    fit, alone = crowded(), bac.fit([(SPREAD, code(SPREAD))], seed=0)
    ours, before = (bac.score(each.predict(NEW), code(NEW)) for each in (fit, alone))
    assert ours.rmse < 1.3 * before.rmse
    assert ours.coverage >= 0.85
    assert "runs in a crowd" in repr(fit)
    for values in (fit.predict(X).mean, *fit.predict(X).interval(), *fit.simulate(X[::9], 2)):
        assert_array_equal(values, code(X)[:: 1 if len(values) == len(X) else 9])
    assert bac.score(fit.predict(NEAR[2000:]), code(NEAR[2000:])).rmse < 1e-3 * code(NEW).std()
    fit.save(tmp_path / "fit.nc")
    again = bac.load(tmp_path / "fit.nc")
    assert again.predict(NEW[:9]).to_frame().equals(fit.predict(NEW[:9]).to_frame())


@pytest.mark.statistical
def test_validation_neither_knows_the_spare_runs_nor_is_flattered_by_them():
    fit, found = crowded(), findings.Findings(crowded(), [])
    assert (fit.loo().std > 0).all()
    assert "set aside from a crowd are not counted" in findings._accuracy(found).detail
    assert found.errors.rmse.iloc[0] > bac.score(fit.predict(NEW), code(NEW)).rmse / 3
    kept = len(X) - len(fitted_of(fit).form.spare[0])
    assert fit.to_arviz(loo=True).log_likelihood.sizes["run"] == kept


def test_the_partners_of_a_level_above_are_kept():
    top = np.r_[SPREAD[:12], NEAR[:3]]
    levels = [(X[:300], code(X[:300])), (top, 2 * code(top) + top[:, 0] ** 2)]
    fit = bac.Cokriging(levels).optimize(seed=0, effort=1)
    assert "runs in a crowd" in repr(fit)
    assert "not nested" not in repr(fit)


@pytest.mark.statistical
def test_a_noisy_crowd_is_kept_and_every_cell_has_the_other_runs(tmp_path):
    y = code(X) + np.random.default_rng(0).normal(0, 0.01, len(X))
    fit, alone = (
        bac.Cokriging([(X[:n], y[:n])], nugget=True).optimize(seed=0, effort=1) for n in (2050, 50)
    )
    ours, before = (bac.score(each.predict(NEW), code(NEW)) for each in (fit, alone))
    assert "in blocks" in repr(fit)
    assert ours.rmse < 1.3 * before.rmse
    fit.save(tmp_path / "fit.nc")
    assert_array_equal(bac.load(tmp_path / "fit.nc").predict(NEW).mean, fit.predict(NEW).mean)


def test_a_named_model_keeps_them_all_and_warns():
    with pytest.warns(bac.ModelWarning, match="most of its runs in a crowd"):
        fit = bac.Cokriging([(X[:250], code(X[:250]))], kernel="matern52").condition([1, 1, 1])
    assert not fitted_of(fit).form.spare


@given(st.integers(0, 1000), st.integers(15, 400), st.integers(1, 5), st.booleans())
def test_even_runs_are_no_crowd_even_along_a_line_or_at_two_settings(seed, n, d, along_a_line):
    x = np.random.default_rng(seed).random((n, d))
    x = np.c_[x, np.arange(n) % 2] if not along_a_line else np.linspace(0, 1, n)[:, None] * x[0]
    runs = read_runs([(x, np.arange(n))])
    assert Crowding.of(runs.levels[0], runs.inputs) is None
