"""Runs for a threshold, optima under constraints, and first designs for random inputs."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.events import Event

NORMALS = {"a": stats.norm(), "b": stats.norm()}
BOUNDS = {"a": (0.5, 3), "b": (0.5, 3)}
LIMIT = {"stress": (None, 0.5)}


def margin(x):
    return 3.5 - x.a + 0.3 * np.sin(2 * x.b)


def beam(x):
    """The least mass with a stress of at most 0.5 is 4, at a = 2 and b = 1."""
    return pd.DataFrame({"mass": x.a + 2 * x.b, "stress": 1 / (x.a * x.b)})


@pytest.fixture(scope="module")
def limit_state():
    [x] = bac.nested_design(dict.fromkeys(NORMALS, (-2.5, 2.5)), [12], seed=0)
    return bac.fit([(x, margin(x))], transform="none", seed=0)


@pytest.fixture(scope="module")
def design():
    x, top = bac.nested_design(BOUNDS, [20, 10], seed=0)
    return bac.fit(
        [(x, 0.9 * beam(x) + 0.02 * np.sin(x.to_numpy())), (top, beam(top))],
        share_ranges=False,
        seed=0,
    )


@pytest.mark.filterwarnings("ignore:.*beyond the runs")
def test_runs_for_a_threshold_leave_the_box_and_settle_the_probability(limit_state):
    fit, options = limit_state, {"goal": "threshold", "below": 0, "inputs": NORMALS, "seed": 0}
    for _ in range(3):
        rows = fit.suggest(6, cost=[1], **options)[["a", "b"]]
        assert len(rows) == 6
        fit = fit.update([(rows, margin(rows))])
    assert np.median(np.abs(margin(rows))) < 0.2
    exact = stats.norm.expect(lambda b: stats.norm.sf(3.5 + 0.3 * np.sin(2 * b)))
    lower, upper = fit.propagate(NORMALS, seed=0).probability(below=0).interval(0.99)
    assert 0.85 * exact < lower < exact < upper < 1.15 * exact


def test_without_inputs_they_follow_the_boundary_within_bounds(limit_state):
    rows = limit_state.suggest(6, cost=[1], goal="threshold", above=3, bounds={"b": (0, 2)}, seed=0)
    assert rows.b.between(0, 2).all()
    assert np.abs(margin(rows) - 3).max() < 0.6


def test_the_level_goes_by_gain_for_cost():
    x, top = bac.nested_design(NORMALS, [12, 8], seed=0)
    fit = bac.fit([(x, margin(x) + 0.2 * np.cos(x.a)), (top, margin(top))], seed=0)
    options = {"goal": "threshold", "below": 0, "inputs": NORMALS, "seed": 0}
    assert (fit.suggest(4, cost=[1, 1e5], **options).level == 0).all()
    assert (fit.suggest(4, cost=[1, 1], **options).level == 1).any()


def test_a_threshold_that_no_path_reaches(limit_state):
    with pytest.warns(bac.ModelWarning, match="No path reaches"):
        limit_state.suggest(cost=[1], goal="threshold", above=1e9, seed=0)


def test_the_optimum_keeps_its_confidence_and_beats_a_grid(design):
    grid = pd.DataFrame(np.mgrid[1.2:2.8:60j, 0.7:1.7:60j].reshape(2, -1).T, columns=["a", "b"])
    prediction, masses = design.predict(grid), []
    for confidence in (0.5, 0.99):
        row = design.optimum("minimize", constraints=LIMIT, confidence=confidence)
        assert design.predict(row).cdf([np.inf, 0.5])[0, 1] >= confidence
        # A search allows for errors half as large again as those predicted.
        median, high = prediction.quantile([0.5, confidence])[..., 1]
        allowed = median + 1.5 * (high - median) <= 0.5
        assert row.mass_mean.item() <= prediction.mean[allowed, 0].min()
        masses.append(row.mass_mean.item())
    assert 3.9 < masses[0] < masses[1] < 4.5
    assert list(row.columns[:6]) == ["a", "b", "mass_mean", "mass_std", "mass_lower", "mass_upper"]


def test_whole_numbers_candidates_and_the_other_direction(design):
    options = {"constraints": LIMIT, "integer": "b"}
    row = design.optimum("minimize", **options)
    assert (row.b.item(), row.b.dtype) == (1, np.int64)
    rows = design.suggest(4, cost=[1, 3], goal="minimize", seed=0, **options)
    assert set(rows.b) <= {1, 2}
    offered = pd.DataFrame({"a": [1, 2.5, 2.5], "b": [1, 1.2, 2]}, index=["weak", "best", "heavy"])
    assert list(design.optimum("minimize", constraints=LIMIT, candidates=offered).index) == ["best"]
    row = design.optimum("maximize", output="mass", bounds={"a": (1, 2), "b": (1, 2)})
    assert (row.a.item(), row.b.item()) == (2, 2)


@pytest.mark.statistical
def test_suggested_runs_find_the_constrained_optimum(design):
    for seed in range(4):
        rows = design.suggest(2, cost=[1, 1], goal="minimize", constraints=LIMIT, seed=seed)
        new = [[str(t) in each for each in rows.to_run] for t in range(2)]
        x, top = (rows.loc[each, ["a", "b"]] for each in new)
        below = (x, 0.9 * beam(x) + 0.02 * np.sin(x.to_numpy())) if len(x) else None
        design = design.update([below, (top, beam(top)) if len(top) else None])
    truth = beam(design.optimum("minimize", constraints=LIMIT))
    assert truth.stress.item() <= 0.5
    assert truth.mass.item() < 4.04


@pytest.mark.filterwarnings("ignore:.*share their ranges")
def test_a_smooth_objective_does_not_blur_a_wavy_constraint():
    [x] = bac.nested_design([(0, 1)], [14], seed=0)
    y = np.column_stack([x, x**2, 1.5 - 2 * x - np.sin(12 * x)])
    options = {"goal": "minimize", "output": 0, "constraints": {2: (None, 0)}, "seed": 0}
    shared, apart = (bac.fit([(x, y)], share_ranges=v, seed=0) for v in ("auto", False))
    found, wanted = (each.suggest(cost=[1], **options).x0.item() for each in (shared, apart))
    assert found == pytest.approx(wanted, abs=2e-3)


def test_a_noisy_optimum_is_not_the_luckiest_run():
    x = np.linspace(0, 1, 60)
    y = (x - 0.6) ** 2 + np.random.default_rng(0).normal(0, 0.03, 60)
    row = bac.fit([(x, y)], nugget=True, seed=0).optimum("minimize")
    assert y.min() < row.lower.item() < (row.x0.item() - 0.6) ** 2 < row.upper.item() < 0.03


def test_constraints_that_nothing_meets(design):
    impossible = {"stress": (None, 0.5), "mass": (None, 2)}
    with pytest.raises(bac.DataError, match=r"No input meets stress ≤ 0.5 and mass ≤ 2.*nearest"):
        design.optimum("minimize", output="mass", constraints=impossible)
    with pytest.warns(bac.ModelWarning, match="No input is likely to meet"):
        design.suggest(cost=[1, 3], goal="minimize", output="mass", constraints=impossible, seed=0)


def test_pending_runs_count_as_made(design):
    options = {"cost": [1, 1], "seed": 0}
    first, together = design.suggest(3, **options), design.suggest(6, **options)
    then = design.suggest(3, pending=first, **options)
    pd.testing.assert_frame_equal(then[:1], together[3:4].reset_index(drop=True))
    assert cdist(first[["a", "b"]], then[["a", "b"]]).min() > 0.1
    assert design.suggest(3, pending=first[:0], **options).equals(first)
    with pytest.raises(bac.DataError, match="pending has the level 7"):
        design.suggest(pending=first.assign(level=7), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "threshold", "output": 0}, "Give the threshold"),
        ({"goal": "threshold", "above": 1}, "needs one"),
        ({"above": 1}, "above goes with goal='threshold'"),
        ({"constraints": LIMIT}, "constraints goes with"),
        ({"goal": "minimize", "constraints": {"stres": (0, 1)}}, "Did you mean 'stress'"),
        ({"goal": "minimize", "constraints": {"a": (0, 1)}}, "That is an input"),
        ({"goal": "minimize", "constraints": {"stress": 1}}, "Give a low end"),
        ({"goal": "minimize", "constraints": {"stress": (2, 1)}}, "nothing can meet"),
        ({"integer": ["c"]}, "no input 'c'"),
        ({"integer": ["a"], "bounds": {"a": (1.2, 1.8)}}, "No whole number"),
    ],
)
def test_bad_requests(design, options, message):
    with pytest.raises(ValueError, match=message):
        design.suggest(cost=[1, 3], **options)


@pytest.mark.parametrize(("low", "high"), [(-np.inf, 1), (0.5, np.inf), (-1, 2), (30, 31)])
def test_the_chance_of_a_constraint(low, high):
    exact = stats.norm.logsf(low) + np.log1p(-stats.norm.sf(high) / stats.norm.sf(low))
    assert Event(low, high).log_chance(np.zeros(1), np.ones(1)) == pytest.approx(exact)


def test_first_designs_reach_into_the_tails():
    inputs = {"n": stats.norm(5, 2), "l": stats.lognorm(1), "u": stats.uniform(2, 3)}
    others = {"whole": range(2, 12, 2), "fixed": 7, "metal": {"steel": 0.99, "brass": 0.01}}
    x, top = bac.nested_design(inputs | others, [30, 10], seed=0)
    assert x[:10].equals(top)
    for name in "nl":
        assert 1e-6 < inputs[name].sf(x[name].max()) < 1e-4
        assert inputs[name].sf(top[name].max()) < 1e-3
    assert 1e-6 < inputs["n"].cdf(x.n.min()) < 1e-4
    assert np.median(x.l) < 10
    assert stats.kstest(x.u, inputs["u"].cdf).statistic < 0.08
    assert sorted(set(top.whole)) == [2, 4, 6, 8, 10]
    assert (x.whole.dtype, set(x.fixed), (x.metal == "brass").sum()) == (np.int64, {7}, 15)


def test_a_design_spreads_over_the_decades_of_its_distribution():
    [x] = bac.nested_design({"k": stats.loguniform(1e-4, 1e3), "t": (0, 1)}, [49], seed=0)
    assert np.histogram(np.log10(x.k), 7, (-4, 3))[0].min() >= 5


def with_failures(x, y, failed):
    model = bac.Cokriging([(x, np.where(failed, np.nan, y))], kernel="matern52", failed="skip")
    return model.optimize(seed=0, effort=1)


def bowl(x):
    return ((x - 0.52) ** 2).sum(axis=1)


@pytest.mark.parametrize(("d", "n", "radius"), [(1, 11, 0.15), (2, 30, 0.2), (4, 60, 0.35)])
def test_an_optimum_stays_out_of_a_hole_where_runs_fail(d, n, radius):
    [x] = bac.nested_design([(0, 1)] * d, [n], seed=0)
    fit = with_failures(x, bowl(x), failed := bowl(x) < radius**2)
    with pytest.warns(bac.ModelWarning, match="most promising run failed"):
        row = fit.optimum("minimize")
    assert bowl(row.to_numpy(float)[:, :d]) == pytest.approx(bowl(x[~failed]).min())


def test_an_optimum_stays_back_from_the_edge_of_failed_runs():
    x = np.linspace(0, 1, 21)
    with pytest.warns(bac.ModelWarning, match="most promising run failed"):
        row = with_failures(x, x**2, x < 0.32).optimum("minimize", bounds=[(0.2, 1)])
    assert row.x0.item() == x[7]


def test_no_candidate_between_two_failed_runs_is_chosen():
    x = np.linspace(0, 1, 41)[:, None]
    fit = with_failures(x, bowl(x), bowl(x) < 0.022**2)
    assert fit.optimum("minimize", candidates=[0.4, 0.512, 0.58]).x0.item() == 0.58
    with pytest.raises(bac.DataError, match="runs are likely to fail"):
        fit.optimum("minimize", candidates=[0.512])


def test_failures_at_random_leave_the_optimum_with_a_warning():
    [x] = bac.nested_design([(0, 1)] * 2, [40], seed=1)
    fit = with_failures(x, bowl(x), np.arange(40) % 7 == 0)
    with pytest.warns(bac.ModelWarning, match="finishes with a chance of only"):
        assert bowl(fit.optimum("minimize").to_numpy(float)[:, :2]) < 0.1 * bowl(x).min()


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.9999])
def test_a_chance_that_just_falls_short_reads_as_less(design, confidence):
    x = pd.DataFrame({"a": [2.0], "b": [1.0]})
    limit = design.predict(x).quantile(confidence - (1 - confidence) / 200)[0, 1]
    with pytest.raises(bac.DataError, match="No input meets") as caught:
        design.optimum(
            "minimize", constraints={"stress": (None, limit)}, candidates=x, confidence=confidence
        )
    chance = float(re.findall(r"the chance is ([\d.]+)%", str(caught.value))[0]) / 100
    assert confidence - (1 - confidence) / 20 < chance < confidence


def test_a_random_input_of_whole_numbers_stays_whole(limit_state):
    inputs, options = NORMALS | {"b": range(-2, 3)}, {"goal": "threshold", "below": 1.5, "seed": 0}
    rows = limit_state.suggest(4, cost=[1], inputs=inputs, bounds={"b": (-0.5, 1.5)}, **options)
    assert set(rows.b) <= {0, 1}


@pytest.mark.statistical
def test_one_seed_for_every_batch_still_finds_new_runs_once_the_model_is_settled():
    inputs = dict.fromkeys("abcd", stats.norm())
    [x] = bac.nested_design(inputs, [12], seed=1)
    for _ in range(6):
        fit = bac.fit([(x, 6 - x.sum(axis=1))], seed=1)
        rows = fit.suggest(16, cost=[1], goal="threshold", below=0, inputs=inputs, seed=1)
        x = pd.concat([x, rows[list(inputs)]], ignore_index=True)
    assert len(x.drop_duplicates()) == 12 + 6 * 16
