"""Intervals hold what the design cannot show: between few values, off a sweep, and beyond."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev, Polynomial
from numpy.testing import assert_allclose, assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.predictive.allowance import BetweenValues, tail_weights
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.runs.gaps import DesignGaps
from bayes_arcokrig.runs.intake import read_runs
from tests.conftest import joint
from tests.predictive.test_predictive import assert_paths_agree

pytestmark = pytest.mark.filterwarnings("ignore:.*(no run shows|well outside the range)")

RNG = np.random.default_rng(20)
GRID, NEW = np.array([*product([0, 0.5, 1], repeat=3)]), RNG.random((200, 3))
SWEEPS = np.unique(
    [np.where(np.arange(3) == i, v, 0.25) for i in range(3) for v in np.linspace(0, 1, 9)], axis=0
)
[SPREAD] = bac.nested_design([(0, 1)] * 3, [24], seed=0)
DESIGNS = {
    "factorial": GRID,
    "measured settings": GRID + 1e-4 * RNG.normal(size=GRID.shape),
    "composite": GRID[np.isin((GRID != 0.5).sum(axis=1), [0, 1, 3])],
    "Box–Behnken": GRID[np.isin((GRID != 0.5).sum(axis=1), [0, 2])],
    "two settings": np.c_[np.arange(24) % 2, SPREAD[:, 1:]],
    "sweeps": SWEEPS,
    "tied": SPREAD[:, [0, 0, 2]],
    "tied along a curve": SPREAD[:, [0, 0, 2]] ** [1, 2, 1],
    "nearly tied": (SPREAD[:, [0, 0, 2]] + RNG.normal(0, 0.02, (24, 3))).clip(0, 1),
    "mixture": SPREAD**2 / (SPREAD**2).sum(axis=1, keepdims=True),
}


def code(x):
    return (1 + 4 * x[:, 0]) ** 2 / (1 + 3 * x[:, 1]) * np.sqrt(1 + 5 * x[:, 2])


def additive(x):
    return np.exp(2 * x[:, 0]) - 3 / (1 + 2 * x[:, 1]) - 2 * np.sqrt(x[:, 2] + 0.2)


@cache
def fitted(design, function=code):
    return bac.fit([(DESIGNS[design], function(DESIGNS[design]))], seed=0)


@given(st.lists(st.integers(1, 19), max_size=5, unique=True))
def test_the_first_function_is_the_error_of_interpolating_a_chebyshev_polynomial(inner):
    nodes, u = np.array([0, *sorted(inner), 20]) / 10 - 1, np.linspace(-1, 1, 41)
    polynomial = Chebyshev.basis(len(nodes))
    error = polynomial(u) - Polynomial.fit(nodes, polynomial(nodes), len(nodes) - 1)(u)
    term = BetweenValues(0, tuple(nodes / 4 + 0.1))
    assert_allclose(term.along(u / 4 + 0.1)[0], error, atol=1e-8)
    assert_allclose(term.along(nodes / 4 + 0.1), 0, atol=1e-12)


@given(st.integers(1, 300))
def test_the_tails_leave_the_variance_as_it_is(draws):
    assert tail_weights(draws).mean() == pytest.approx(1)


@given(st.integers(0, 10_000), st.integers(5, 40), st.integers(1, 4))
def test_a_random_design_has_no_gaps(seed, n, d):
    runs = read_runs([(np.random.default_rng(seed).random((n, d)), np.arange(n))])
    gaps = DesignGaps.of(runs.levels[0], runs.inputs)
    assert (gaps.few, gaps.patterns) == ({}, [])


def test_a_factorial_holds_the_truth_between_its_values():
    lower, upper = fitted("factorial").predict([0.25] * 3).interval()
    assert lower < 24 / 7 < upper < 3 * lower + 2


@pytest.mark.parametrize("function", [code, additive])
@pytest.mark.parametrize("design", DESIGNS)
def test_intervals_hold_and_close_at_the_runs(design, function):
    fit, x = fitted(design, function), DESIGNS[design]
    assert bac.score(fit.predict(NEW), function(NEW)).coverage >= 0.85
    assert_array_equal(fit.predict(x).interval(), [function(x)] * 2)
    [level] = fitted_of(fit).emulators[0].levels
    at_runs = (level.allowance.scaled(level.model.design.runs.z) ** 2).sum(axis=1)
    assert at_runs.max() < 1e-4 * level.model.level.y.var()


@pytest.mark.parametrize("design", ["factorial", "sweeps"])
def test_paths_moments_and_surfaces_carry_it(design):
    fit, x = fitted(design, additive), np.r_[NEW[:3], [[1.4, 0.3, 0.2]]]
    paths, [emulator] = fit.simulate(x, 40_000, seed=0), fitted_of(fit).emulators
    assert_paths_agree(paths[:4000], fit.predict(x))
    [covariance], sd = joint(emulator, x)[1], fit.predict(x).std
    assert_allclose(np.sqrt(covariance.diagonal()), sd, rtol=1e-6)
    assert_allclose(np.cov(paths.T) / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=0.1)
    [surfaces] = fitted_of(fit).path_functions(NEW, 8192, np.random.default_rng(0), rough=False)
    assert_allclose(surfaces(x)[:, 0].std(axis=0), sd, rtol=0.1)


def test_the_analyses_know_of_it():
    fit, fine = fitted("factorial", additive), np.linspace(0, 1, 4001)[:, None]
    effects = np.array([additive(fine * np.eye(3)[i]).var() for i in range(3)])
    indices = fit.sensitivity(seed=0)
    assert (indices.first_lower < effects / effects.sum()).all()
    assert (indices.first_upper > effects / effects.sum()).all()
    [run] = fit.suggest(1, cost=[1], seed=0).iloc[:, :3].to_numpy()
    assert np.abs(run[0] - [0, 0.5, 1]).min() > 0.1


@pytest.mark.parametrize("top", [GRID[::2], SPREAD[:10]], ids=["nested", "not nested"])
def test_it_reaches_the_level_above_and_comes_back_from_a_file(top, tmp_path):
    def both(x, t):
        return np.c_[additive(x), additive(x[:, ::-1])] * (1 + t) + t * np.sin(3 * x[:, :1])

    fit = bac.fit([(GRID, both(GRID, 0)), (top, both(top, 1))], seed=0)
    for t in (0, 1):
        assert bac.score(fit.predict(NEW, t), both(NEW, t)).coverage >= 0.85
    assert_paths_agree(fit.simulate(NEW[:3], 4000, seed=0), fit.predict(NEW[:3]))
    fit.save(tmp_path / "fit.nc")
    again = bac.load(tmp_path / "fit.nc")
    assert again.predict(NEW[:9]).to_frame().equals(fit.predict(NEW[:9]).to_frame())


def test_an_input_that_only_the_cheap_runs_vary():
    top = np.c_[SPREAD[:10, :2], np.zeros(10)]
    x, truth = np.r_[top, SPREAD], 1.1 * additive(NEW) + 0.3 * NEW[:, 0] ** 2 + 0.4 * NEW[:, 2]
    with pytest.warns(bac.ModelWarning, match="Level 1 holds 'x2' at one value"):
        fit = bac.fit([(x, additive(x)), (top, 1.1 * additive(top) + 0.3 * top[:, 0] ** 2)], seed=0)
    assert bac.score(fit.predict(NEW), truth).coverage >= 0.85
    with pytest.warns(bac.ModelWarning, match="do not test other values of 'x2'"):
        fit.loo()


@pytest.mark.parametrize("others", [[0.5], np.linspace(0, 0.2, 9)], ids=["baseline", "part"])
def test_a_label_that_was_run_in_one_place(others):
    def deflection(x):
        return (1 + 3 * x[:, 0] ** 2) * (1 + x[:, 1]) - 2

    x = np.array([*product(np.linspace(0, 1, 11), [0]), *product(others, [1])])
    with pytest.warns(bac.ModelWarning, match="only some combinations of 'x0' and 'x1'"):
        fit = bac.fit([(x, deflection(x))], categorical=[1], seed=0)
    new = np.c_[NEW[:, 0], np.ones(200)]
    assert bac.score(fit.predict(new), deflection(new)).coverage >= 0.85
    assert fit.predict(new * [1, 0]).std.max() < 0.01


def test_the_interval_keeps_growing_beyond_the_runs():
    x, far = np.linspace(0, 1, 12), np.array([1.2, 2, 5, 1000])
    fit = bac.fit([(x, np.log(x + 0.05))], seed=0)
    lower, upper = fit.predict(far).interval()
    assert ((lower < np.log(far + 0.05)) & (np.log(far + 0.05) < upper)).all()
    assert (np.diff(upper - lower) > 0).all()


@pytest.mark.parametrize("runs", [8, 15, 25])
@pytest.mark.parametrize(
    ("function", "low", "high"),
    [(np.sqrt, 1, 10), (np.sqrt, 0, 4), (np.log, 2, 5), (lambda x: x**1.5, 0.1, 3)],
    ids=["root", "root from zero", "log", "power"],
)
def test_roots_logs_and_powers_are_held_spans_beyond_the_runs(function, low, high, runs):
    x, far = np.linspace(low, high, runs), high + (high - low) * np.array([1, 2, 3, 5])
    lower, upper = bac.fit([(x, function(x))], seed=0).predict(far).interval()
    assert ((lower < function(far)) & (function(far) < upper)).all()
    assert upper[0] - lower[0] < 2 * (function(far[0]) - function(low))


def corners(inputs):
    return np.array([*product([0.0, 1.0], repeat=inputs)])


TWO_VALUED = {
    "3 inputs": corners(3),
    "7 inputs": corners(7),
    "cut off": corners(7)[:100],
    "half": corners(6)[corners(6).sum(axis=1) % 2 == 0],
    "measured": corners(5) + 1e-4 * RNG.normal(size=(32, 5)),
}
BOWLS = {
    "bowl": lambda x: ((x - 0.3) ** 2).sum(axis=1),
    "uneven": lambda x: (
        (x - np.resize([0.3, 0.65, 0.45], x.shape[1])) ** 2 @ np.linspace(1, 2, x.shape[1])
    ),
    "dome": lambda x: np.exp(-3 * ((x - 0.3) ** 2).mean(axis=1)),
}


@pytest.mark.parametrize("bowl", BOWLS)
@pytest.mark.parametrize("design", TWO_VALUED)
def test_a_two_value_factorial_holds_a_bowl(design, bowl):
    x, function = TWO_VALUED[design], BOWLS[bowl]
    fit = bac.Cokriging([(x, function(x))]).optimize(seed=0, effort=1)
    new = np.random.default_rng(0).random((200, x.shape[1]))
    assert bac.score(fit.predict(new), function(new)).coverage >= 0.9
    [level] = fitted_of(fit).emulators[0].levels
    at_runs = (level.allowance.scaled(level.model.design.runs.z) ** 2).sum(axis=1)
    assert at_runs.max() < 1e-4 * level.model.level.y.var()


def test_an_exact_polynomial_stays_exact_beyond_the_runs():
    fit = bac.fit([(SPREAD, SPREAD @ [1, -2, 3] + SPREAD[:, 0] ** 2 - 1)], seed=0)
    assert fit.predict([1.5, 0.5, 0.5]).std < 1e-3
    assert fit.predict([4, 0.5, 0.5]).std < 0.1


@pytest.mark.parametrize("options", [{"kernel": "matern52"}, {"extensions": False}])
def test_a_named_model_gets_the_warning_alone(options):
    with pytest.warns(bac.ModelWarning, match="only 3 values of .* may be far too short"):
        fit = bac.Cokriging([(GRID, code(GRID))], **options).optimize(seed=0, effort=1)
    assert not fitted_of(fit).emulators[0].top.allowance.terms


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ("two settings", "only 2 values of 'x0', so"),
        ("sweeps", "varies 'x0', 'x1' and 'x2' one at a time, so no run shows their interactions"),
        ("tied along a curve", "always moves 'x0' and 'x1' in step"),
        ("mixture", "always moves 'x0', 'x1' and 'x2' in step"),
        ("tied", "always moves 'x0' and 'x1' in step"),
    ],
)
def test_the_default_says_what_it_allows_for(design, words):
    with pytest.warns(bac.ModelWarning, match=f"{words}.* The intervals allow"):
        bac.Cokriging([(DESIGNS[design], code(DESIGNS[design]))]).optimize(seed=0, effort=1)


@pytest.mark.filterwarnings("error")
def test_points_well_outside_get_a_warning_and_any_outside_a_mark():
    x = np.linspace(0, 1, 21)
    levels = [(x[:17], np.sin(5 * x[:17])), (x[::2], np.cos(4 * x[::2]))]
    fit = bac.Cokriging(levels, kernel="matern52").optimize(seed=0, effort=1)
    assert fit.predict([0, 0.9, 1, 1.05, -0.01]).extrapolates.tolist() == [0, 0, 0, 1, 1]
    assert fit.predict([0.5, 0.9], level=0).extrapolates.tolist() == [False, True]
    for call in (fit.predict, lambda x: fit.simulate(x, 2)):
        with pytest.warns(bac.ModelWarning, match=r"1 of 2 .* \(row 1\). .* x0 = 5, .* 0 to 1\."):
            call([0.5, 5])
