"""Penalties, slips of the hand and clipped levels are named, and good runs are not."""

from itertools import product

import numpy as np
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.fitting.suspects import suspects
from bayes_arcokrig.report import findings
from bayes_arcokrig.runs.intake import read_runs

X, TOP = bac.nested_design([(0, 1), (0, 1)], [30, 10], seed=2)


def code(x, t=0):
    return (1 + t) * (3 + np.sin(4 * x[:, 0] + x[:, 1])) + t * np.cos(3 * x[:, 1])


def spoilt(y, changes):
    y = y.copy()
    for row, value in changes.items():
        y[row] = value(y[row]) if callable(value) else value
    return y


def named(levels, **options):
    return [(v.level, v.output, v.rows.tolist()) for v in suspects(read_runs(levels, **options))]


@pytest.mark.parametrize("t", [0, 1])
@pytest.mark.parametrize(
    "changes",
    [{2: 99, 7: 99}, {4: lambda v: 1000 * v}, {4: lambda v: v / 1000}, {0: -999, 5: 1e30}],
    ids=["penalties", "too large", "too small", "unlike"],
)
def test_the_rows_are_found_and_no_partner_is_blamed(changes, t):
    levels = [(X, code(X)), (TOP, code(TOP, 1))]
    levels[t] = levels[t][0], spoilt(levels[t][1], changes)
    assert named(levels) == [(t, 0, list(changes))]


def test_among_many_runs_several_outputs_and_failures():
    x = np.random.default_rng(0).random((3000, 2))
    y = np.c_[code(x), spoilt(code(x, 1), {17: np.nan, 1234: 99, 2500: 99})]
    assert named([(x, y)], failed="skip") == [(0, 1, [1234, 2500])]


@pytest.mark.parametrize("seed", range(4))
def test_good_runs_that_look_odd_are_left_alone(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((40, 2))
    outputs = [
        np.exp(6 * code(x)),
        code(x) + 5 * (x[:, 0] > 0.7),
        code(x) + rng.normal(0, 0.3, 40),
        np.maximum(code(x) - 3.5, 0),
    ]
    assert named([(x, np.column_stack(outputs))]) == []
    sd = np.where(np.arange(40) == 3, 50, 0.01)
    assert named([(x, spoilt(code(x), {3: 40}), sd)]) == []


def factorial(values, inputs):
    return np.array([*product(np.linspace(0, 1, values), repeat=inputs)])


@pytest.mark.parametrize(
    ("values", "inputs", "runs"),
    [(2, 7, 65), (2, 7, 66), (2, 7, 70), (2, 7, 100), (2, 5, 20), (3, 4, 28), (3, 4, 30)],
)
def test_exact_runs_of_a_cut_off_factorial_are_left_alone(values, inputs, runs):
    x = factorial(values, inputs)[:runs]
    steep = (1 + 4 * x[:, 0]) ** 2 / (1 + 3 * x[:, 1]) * np.sqrt(1 + 5 * x[:, -1]) - 3
    linear = x @ np.arange(1.0, inputs + 1) ** -2
    assert named([(x, np.c_[steep, linear])]) == []
    for wrong in (999, 1000 * (1 + linear[7])):
        assert named([(x, spoilt(1 + linear, {7: wrong}))]) == [(0, 0, [7])]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "wild",
    [lambda x: 50 * np.exp(-8 * x.sum(axis=1)), lambda x: 0.1 / (0.01 + (x**2).sum(axis=1)) ** 2],
    ids=["exponential", "pole"],
)
def test_a_cheap_code_that_is_wild_in_one_corner_is_left_alone(wild, seed):
    x, top = bac.nested_design([(0, 1), (0, 1)], [40, 12], seed=seed)
    assert named([(x, code(x) - 3 + wild(x)), (top, code(top, 1))]) == []


@pytest.mark.parametrize("wrong", [99, 0, 1e30, lambda v: -v, lambda v: 10 * v, lambda v: v + 20])
def test_a_wrong_value_in_a_corner_is_still_found(wrong):
    row = int(X.sum(axis=1).argmin())
    assert named([(X, spoilt(code(X), {row: wrong}))]) == [(0, 0, [row])]


@pytest.mark.filterwarnings("ignore:.*may be too good")
def test_the_fit_and_the_report_name_them_and_the_way_out():
    words = "Level 0: 'y' is 99 in rows 2 and 7, far from .* failed='skip'"
    with pytest.warns(bac.ModelWarning, match=words):
        fit = bac.Cokriging([(X, spoilt(code(X), {2: 99, 7: 99}))]).optimize(seed=0, effort=1)
    with pytest.warns(bac.ModelWarning, match=words):
        detail = findings._accuracy(findings.Findings(fit, [])).detail
    assert "rows 2 and 7" in detail
    assert "Check expensive run" not in detail


def test_a_level_that_is_all_one_value_gets_a_warning_but_a_fixed_end_does_not():
    def fit(top):
        levels = [(X, np.c_[0 * code(X), code(X)]), (TOP, np.c_[0 * top, top])]
        return bac.Cokriging(levels, kernel="matern52").condition([[1, 1]] * 2)

    fit(code(TOP, 1))
    with pytest.warns(bac.ModelWarning, match="Level 1 has the same value.* clipped"):
        fit(np.minimum(code(TOP, 1), 2))


def test_shares_of_none_with_an_sd_of_zero_get_a_warning():
    x = np.linspace(0, 1, 30)
    y = np.random.default_rng(0).binomial(50, 1 / (1 + np.exp(7 - 14 * x))) / 50
    model = bac.Cokriging([(x, y, np.sqrt(y * (1 - y) / 50))], kernel="matern52", nugget=False)
    with pytest.warns(bac.ModelWarning, match="with an sd of zero all have its lowest or highest"):
        model.condition([0.3])
