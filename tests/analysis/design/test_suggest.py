import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.distance import cdist, pdist

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.design.improvement import log_improvement
from bayes_arcokrig.analysis.design.planned_runs import PlannedRuns

SQUARE = [(0, 1), (0, 1)]
GOALS = ["variance", "minimize", "maximize"]
X, TOP = bac.nested_design(SQUARE, [16, 8], seed=0)
[APART] = bac.nested_design(SQUARE, [8], seed=1)
[TABLE] = bac.nested_design(SQUARE, [12], seed=2)
OWN = ["level", "level_name", "to_run"]


def cheap(x):
    return np.sin(5 * x[:, 0]) + np.cos(4 * x[:, 0] * x[:, 1])


def expensive(x):
    return 1.5 * cheap(x) + np.sin(3 * x[:, 1])


def conditioned(levels=None, phi=(0.5, 0.7), **options):
    levels = levels or [(X, cheap(X)), (TOP, expensive(TOP))]
    return bac.Cokriging(levels, kernel="matern52", **options).condition([phi] * len(levels))


def planned_of(fit, x, targets):
    return PlannedRuns(fit._fitted.emulators[0], np.array([0]), x, targets)


def assert_new_and_apart(rows, designs):
    x = rows[["x0", "x1"]].to_numpy()
    assert pdist(x).min() > 0.03
    for point, level in zip(x, rows["level"], strict=True):
        assert cdist([point], designs[level]).min() > 0


@pytest.mark.parametrize("noise", [(), (0.02,)])
def test_gains_match_a_refit_at_the_same_ranges(noise):
    def variance(x, y):
        """Over σ², which a new run's result would move."""
        fit = conditioned([(x, y)], (0.5, 0.7, *noise), nugget=bool(noise))
        level = fit._fitted.emulators[0].levels[0]
        scale2 = level.mixture.solutions[0].factors.user_scale2.item()
        sigma2 = scale2 / (1 - 2 / level.model.dof)
        return fit, sigma2, fit.predict(TABLE, noise=False).var.mean() / sigma2

    fit, sigma2, before = variance(X, cheap(X))
    planned, x = planned_of(fit, APART, TABLE), X
    for k in range(3):
        gain = planned.gains(np.ones((1, 1, len(APART)), bool))[0, 0, k]
        planned.plan(0, k)
        x = np.vstack([x, APART[k]])
        after = variance(x, cheap(x))[2]
        assert gain / sigma2 == pytest.approx(before - after, rel=1e-6)
        before = after


@pytest.mark.parametrize("middle", [TOP, APART], ids=["nested", "not nested"])
def test_gains_match_a_regression_on_simulated_paths(middle):
    top = TABLE[:8] if middle is APART else TOP
    levels = [(X, cheap(X)), (middle, expensive(middle)), (top, expensive(top) + top[:, 0] ** 2)]
    fit, size = conditioned(levels, scale=1.2), 40_000
    x, targets = np.array([[0.05, 0.9], [0.6, 0.02], [0.98, 0.5]]), TABLE[8:]
    planned = planned_of(fit, x, targets)
    paths = fit.simulate(np.vstack([x, targets]), size, level=None, seed=0)
    paths -= paths.mean(axis=1, keepdims=True)
    sets = np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1], [0, 1, 0], [1, 0, 1]], dtype=bool)
    gains = planned.gains(sets[..., None].repeat(3, axis=2))[0]
    for t, k in np.ndindex(len(sets), 3):
        seen, wanted = paths[sets[t], :, k].T, paths[-1, :, 3:]
        explained = seen @ np.linalg.lstsq(seen, wanted)[0]
        error = (2 * wanted * explained - explained**2).mean(axis=1).std() / size**0.5
        assert gains[t, k] == pytest.approx((explained**2).mean(), abs=5 * error)


def test_a_batch_lowers_the_variance_more_than_random_runs():
    def after(x):
        x = np.vstack([X, x])
        return conditioned([(x, cheap(x))]).predict(grid).var.mean()

    [grid], rng = bac.nested_design(SQUARE, [200], seed=5), np.random.default_rng(0)
    rows = conditioned([(X, cheap(X))]).suggest(5, cost=[1], bounds=SQUARE, seed=0)
    assert after(rows[["x0", "x1"]]) < min(after(rng.random((5, 2))) for _ in range(20))


@pytest.mark.filterwarnings("ignore:cost makes a run")
def test_the_level_follows_the_cost_and_runs_are_not_paid_for_twice():
    fit = conditioned()
    assert (fit.suggest(4, cost=[1, 1e6], seed=0)["level"] == 0).all()
    assert (fit.suggest(4, cost=[1, 1e-6], seed=0)["level"] == 1).all()
    promoted = fit.suggest(4, cost=[1e6, 1], seed=0)
    assert (promoted["level"] == 1).all()
    assert not cdist(promoted[["x0", "x1"]], X[len(TOP) :]).min(axis=1).any()


@pytest.mark.filterwarnings("ignore:cost makes a run")
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    goal=st.sampled_from(GOALS),
    top=st.sampled_from([TOP, APART]),
    noise=st.sampled_from([(), (0.1,)]),
    price=st.floats(0.1, 100),
    n=st.integers(2, 9),
    seed=st.integers(0, 2**32),
)
def test_a_batch_is_new_spread_out_and_in_bounds(goal, top, noise, price, n, seed):
    levels = [(X, cheap(X)), (top, expensive(top))]
    fit = conditioned(levels, (0.5, 0.7, *noise), nugget=bool(noise))
    rows = fit.suggest(n, cost=[1, price], goal=goal, bounds=[(0.1, 0.9), (0, 1.2)], seed=seed)
    assert (len(rows), list(rows), rows["level"].dtype.kind) == (n, ["x0", "x1", *OWN], "i")
    assert rows["x0"].between(0.1, 0.9).all()
    assert rows["x1"].between(0, 1.2).all()
    assert_new_and_apart(rows, [X, top])


@pytest.mark.parametrize("goal", GOALS)
def test_units_names_and_an_ignored_input(goal):
    def frame(u):
        return pd.DataFrame({"level": 5 + 1e3 * u[:, 0], "b": 1e-9 * u[:, 1], "still": 2.0})

    levels = {"lo": (frame(X), 1e-4 * cheap(X)), "hi": (frame(TOP), 1e9 + 1e6 * expensive(TOP))}
    fit = conditioned(levels, (500, 0.7e-9, 1))
    rows = fit.suggest(4, cost={"hi": 180, "lo": 60}, goal=goal, seed=0)
    plain = conditioned().suggest(4, cost=[1, 3], goal=goal, seed=0)
    assert list(rows) == ["level (input)", "b", "still", *OWN]
    np.testing.assert_allclose(rows.iloc[:, :3], frame(plain[["x0", "x1"]].to_numpy()), rtol=1e-9)
    assert rows["level"].equals(plain["level"])


def test_maximizing_is_minimizing_the_negative():
    negative = conditioned([(X, cheap(X)), (TOP, -expensive(TOP))])
    pd.testing.assert_frame_equal(
        conditioned().suggest(3, cost=[1, 5], goal="maximize", seed=0),
        negative.suggest(3, cost=[1, 5], goal="minimize", seed=0),
    )


@pytest.mark.statistical
def test_minimize_finds_the_forrester_minimum():
    def high(x):
        return (6 * x - 2) ** 2 * np.sin(12 * x - 4)

    codes = [lambda x: high(x) / 2 + 10 * x - 10, high]
    made = [list(x[:, 0]) for x in bac.nested_design((0, 1), [8, 5], seed=0)]
    fit = bac.fit([(x, f(np.array(x))) for x, f in zip(made, codes, strict=True)], seed=0)
    for step in range(10):
        [(x, level, *_)] = fit.suggest(
            cost=[1, 10], goal="minimize", bounds=(0, 1), seed=step
        ).values
        new = [t for t in range(int(level) + 1) if x not in made[t]]
        for t in new:
            made[t].append(x)
        if high(np.array(made[1])).min() < -6.01:
            break
        fit = fit.update({t: ([x], [codes[t](x)]) for t in new})
    assert high(np.array(made[1])).min() == pytest.approx(-6.02074, abs=0.011)


@pytest.mark.parametrize("z", [3, 0, -1, -8, -60])
def test_log_improvement_against_quadrature(z):
    scaled = integrate.quad(lambda u: u * np.exp(u * z - u * u / 2), 0, np.inf)[0]
    expected = np.log(2 * scaled) + stats.norm.logpdf(z)
    assert log_improvement(np.array(2.0 * z), np.array(2.0)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("goal", GOALS)
def test_candidates_limit_the_choice_and_run_out(goal):
    # Two new inputs, one twice; a cheap run to promote; and rounded copies of two finished runs.
    points = np.vstack([TABLE[[0, 1, 1]], X[-1], TOP[:2].astype(np.float32)])
    table = pd.DataFrame(points, list("abcdef"), ["x0", "x1"]).assign(note="text")
    with pytest.warns(bac.ModelWarning, match="Only 3 of the 5"):
        rows = conditioned().suggest(5, cost=[1, 4], goal=goal, candidates=table, seed=0)
    assert sorted(rows.index) == ["a", "b", "d"]
    assert rows.loc["d", "level"] == 1
    pd.testing.assert_frame_equal(rows[["x0", "x1"]], table.loc[rows.index, ["x0", "x1"]])
    with pytest.raises(bac.DataError, match="None of the 8 candidates is left"):
        conditioned().suggest(cost=[1, 4], goal=goal, candidates=TOP)


def test_a_long_table_yields_its_best_row():
    table, fit = np.random.default_rng(0).random((3000, 2)), conditioned([(X, cheap(X))])
    prediction = fit.predict(table)
    z = (cheap(X).min() - prediction.mean) / prediction.std
    improvement = prediction.std * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    rows = fit.suggest(cost=1, goal="minimize", candidates=table, seed=0)
    assert list(rows.index) == [improvement.argmax()]


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("count", [3, 4])
def test_too_few_runs_for_a_variance(goal, count):
    with pytest.warns(bac.ModelWarning, match="undefined"):
        fit = conditioned([(X, cheap(X)), (TOP[:count], expensive(TOP[:count]))])
    rows = fit.suggest(3, cost=[1, 1], goal=goal, seed=0)
    assert_new_and_apart(rows, [X, TOP[:count]])
    assert rows["level"].max() == 1


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.filterwarnings("ignore:.*has the same value")
def test_a_model_with_no_doubt_is_tested_in_the_gaps(goal):
    x = np.array([0, 0.1, 0.2, 0.3, 1])
    rows = conditioned([(x, 0 * x)], [1.0]).suggest(cost=[1], goal=goal, seed=0)
    assert rows["x0"].item() == pytest.approx(0.65, abs=0.02)


@pytest.mark.parametrize("share", [True, False])
def test_several_outputs(share):
    def fitted(unit):
        low = pd.DataFrame({"p": cheap(X), "q": unit * cheap(X[:, ::-1])})
        high = pd.DataFrame({"p": expensive(TOP), "q": unit * (cheap(TOP[:, ::-1]) + TOP[:, 0])})
        levels = [(X, low), (TOP, high)]
        return conditioned(levels, share_ranges=share), conditioned([(x, y.q) for x, y in levels])

    (both, alone), options = fitted(1), {"n": 3, "cost": [1, 4], "seed": 0}
    pd.testing.assert_frame_equal(both.suggest(**options), fitted(1e8)[0].suggest(**options))
    for goal in ["variance", "minimize"]:
        rows = both.suggest(goal=goal, output="q", **options)
        pd.testing.assert_frame_equal(rows, alone.suggest(goal=goal, **options))
    with pytest.raises(ValueError, match=r"needs one.*output='p'"):
        both.suggest(goal="minimize", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be a whole number"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"goal": "minimise"}, "Did you mean 'minimize'"),
        ({"cost": [1]}, "each of the 2 level"),
        ({"cost": [0, 1]}, "positive"),
        ({"cost": [1, np.nan]}, "positive"),
        ({"cost": "dear"}, "positive"),
        ({"cost": {0: 1}}, "each of the 2 level"),
        ({"cost": {"fine": 1}}, "no level 'fine'"),
        ({"candidates": np.empty((0, 2))}, "no rows"),
        ({"candidates": np.ones((4, 3))}, "candidates has shape"),
        ({"candidates": TABLE, "bounds": [(2, 3), (2, 3)]}, "outside bounds"),
        ({"bounds": [(0, 1)]}, "bounds has shape"),
        ({"output": "z"}, "no output 'z'"),
    ],
)
@pytest.mark.filterwarnings("ignore:bounds of .* far outside")
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        conditioned().suggest(**{"cost": [1, 10]} | options)


def test_each_row_says_which_levels_are_still_to_run():
    fit = conditioned({"lo": (X, cheap(X)), "hi": (TOP, expensive(TOP))})
    rows = fit.suggest(12, cost=[1, 2], seed=0)
    is_promoted = cdist(rows[["x0", "x1"]], X).min(axis=1) == 0
    assert 0 < is_promoted.sum() < 12
    assert rows.level_name.tolist() == [["lo", "hi"][t] for t in rows.level]
    expected = np.where(is_promoted, "hi", np.where(rows.level, "lo + hi", "lo"))
    assert rows.to_run.tolist() == expected.tolist()
    # A promoted input keeps every digit, so that it matches its run. A new one has few.
    new = rows[["x0", "x1"]][~is_promoted]
    assert new.equals(new.round(5))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_candidate_wins_although_a_run_beats_them_all(sign):
    def f(a, b):
        return (a - 0.5) ** 2 + 0.05 * np.sin(9 * a) + 5 * b + 0.2 * np.sin(3 * a * b)

    fit = bac.fit([(TABLE, sign * f(*TABLE.T))], seed=0)
    offered = np.c_[np.linspace(0, 1, 51), np.full(51, 0.8)]
    goal = "minimize" if sign > 0 else "maximize"
    [row] = fit.suggest(cost=[1], goal=goal, candidates=offered, seed=0).index
    with_runs = fit.suggest(cost=[1], goal=goal, candidates=np.r_[offered, TABLE], seed=0)
    assert with_runs.index.item() == row
    assert offered[row, 0] == pytest.approx(offered[f(*offered.T).argmin(), 0], abs=0.05)


def test_candidates_that_are_sure_to_lose_still_rank():
    x, offered = np.linspace(0, 1, 6), np.array([0.9, 0.5, 0.7, 0.3])
    fit = conditioned([(x, 3 * x)], [1.0], trend="linear")
    rows = fit.suggest(3, cost=[1], goal="minimize", candidates=offered, seed=0)
    assert rows["x0"].tolist() == [0.3, 0.5, 0.7]


@pytest.mark.parametrize("z", [-30.0, -1999.0, -2001.0, -1e6, -1e12])
def test_an_improvement_that_underflows_has_its_true_logarithm(z):
    with mpmath.workdps(80):
        expected = float(mpmath.log(mpmath.npdf(z) + z * mpmath.ncdf(z)))
    assert log_improvement(np.array([z]), np.ones(1)).item() == pytest.approx(expected, rel=1e-12)


def test_more_runs_than_a_survey_holds():
    x = np.random.default_rng(0).random((2100, 2))
    y = np.sin(9 * x[:, 0]) * x[:, 1]
    model = bac.Cokriging([(x, y), (x[:9], y[:9] + x[:9, 0] ** 2)], kernel="matern32", nugget=False)
    assert len(model.condition([[0.5, 0.5]] * 2).suggest(2, cost=[1, 9], seed=0)) == 2
