"""Validation and the report do not vouch for what no run can test."""

import numpy as np
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.report import findings
from tests.predictive.test_allowance import DESIGNS, GRID, NEW, additive, code, fitted

pytestmark = pytest.mark.filterwarnings("ignore:.*(no run shows|may be too good)")


def accuracy(fit):
    with pytest.warns(bac.ModelWarning):
        return findings._accuracy(findings.Findings(fit, []))


def test_whole_values_are_left_out_and_the_score_is_no_flattery():
    fit = fitted("factorial")
    with pytest.warns(bac.ModelWarning, match="Whole values of 'x0', 'x1' and 'x2' are left out"):
        scores = bac.score(fit.loo(), code(GRID))
    assert scores.rmse > bac.score(fit.predict(NEW), code(NEW)).rmse
    assert scores.coverage >= 0.85
    _, headline, detail, _ = accuracy(fit)
    assert "Very well" not in headline
    assert "of the 19 runs. Whole values of" in detail


@pytest.mark.filterwarnings("ignore:.*Whole values")
@pytest.mark.parametrize("keep_cheap", [False, True])
def test_nothing_of_the_value_is_left_to_give_it_away(keep_cheap):
    """A bump at the middle value alone, which no other value hints at."""
    x = np.c_[np.arange(24) % 3, np.linspace(0, 1, 24)]
    inner = x[:, 0] == 1
    cheap = np.sin(5 * x[:, 1]) + x[:, 0] + 3 * inner
    y = 2 * cheap + np.cos(4 * x[:, 1])
    fit = bac.Cokriging([(x, cheap), (x, y)], transform="none").optimize(seed=0, effort=1)
    errors = np.abs(fit.loo(keep_cheap=keep_cheap).mean - y)
    assert errors[~inner].max() < 0.3
    assert errors[inner].max() < 0.3 if keep_cheap else errors[inner].min() > 3


@pytest.mark.parametrize(
    ("design", "words"),
    [("two settings", "between the few values of 'x0'"), ("sweeps", "other combinations of")],
)
def test_what_cannot_be_tested_is_not_known(design, words):
    tone, headline, detail, step = accuracy(fitted(design, additive))
    assert (tone, headline[:9]) == ("doubtful", "Not known")
    assert words in detail
    assert "Add runs at other settings" in step


def test_a_named_model_leaves_out_single_runs_and_says_what_that_is_worth():
    x = DESIGNS["factorial"]
    fit = bac.fit([(x, additive(x))], trend="quadratic", kernel="matern52", seed=0)
    with pytest.warns(bac.ModelWarning, match="do not test predictions between the few values"):
        assert bac.score(fit.loo(), additive(x)).rmse < 1e-6
    with pytest.warns(bac.ModelWarning, match="do not test predictions between the few values"):
        bac.fit([(x, code(x))], kernel="matern52", seed=0).to_arviz(loo=True)
    assert accuracy(fit).headline.startswith("Not known")


@pytest.mark.filterwarnings("ignore:.*Whole values")
def test_the_report_and_the_comparison_score_the_same_runs():
    x = np.r_[GRID, NEW[:15]]
    fit = bac.Cokriging([(x, additive(x)), (GRID, code(GRID))]).optimize(seed=0, effort=1)
    findings._accuracy(found := findings.Findings(fit, []))
    assert fit.compare().cokriging["rmse"] == pytest.approx(found.errors.rmse.iloc[0])
