"""Searches keep the linear ties that all runs keep."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.inputs.ties import LinearTies
from bayes_arcokrig.cli import main

SHARES = ["a", "b", "c"]
WHOLE_RANGE = dict.fromkeys(SHARES, (0, 1))


def strength(x):
    """On a + b + c = 1 it peaks at (0.5, 0.3, 0.2) and heat = 60. Off it, more is better."""
    peak = (x.a - 0.5) ** 2 + (x.b - 0.3) ** 2 + (x.c - 0.2) ** 2 + (x.heat / 100 - 0.6) ** 2
    return 3 * (x.a + x.b + x.c) - peak


def ties_of(x):
    return LinearTies.of(x, np.arange(x.shape[1]))


@pytest.fixture(scope="module")
def mixture():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.dirichlet([1, 1, 1], 30), columns=SHARES)
    x["heat"] = rng.uniform(20, 90, 30)
    with pytest.warns(bac.ModelWarning, match="in step"):
        return bac.fit([(x, strength(x))], kernel="matern52", seed=0)


def test_the_optimum_of_a_mixture(mixture):
    for bounds in (None, WHOLE_RANGE):
        row = mixture.optimum("maximize", bounds=bounds)
        assert row[SHARES].sum(axis=1).item() == pytest.approx(1, abs=1e-12)
        assert_allclose(row[[*SHARES, "heat"]] / [1, 1, 1, 100], [[0.5, 0.3, 0.2, 0.6]], atol=0.02)
    row = mixture.optimum("maximize", bounds={"a": (0.3, 0.3)})
    assert_allclose(row[SHARES], [[0.3, 0.4, 0.3]], atol=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"goal": "maximize"}, {"goal": "threshold", "above": 2.9}], ids=str
)
def test_suggested_runs_are_mixtures(mixture, options):
    rows = mixture.suggest(5, cost=[1], bounds=WHOLE_RANGE, seed=0, **options)
    assert len(rows) == 5
    assert_allclose(rows[SHARES].sum(axis=1), 1, atol=1e-12)
    assert (rows[SHARES] >= 0).all(axis=None)


@pytest.mark.filterwarnings("ignore:.*beyond the runs")
def test_the_user_may_leave_the_tie(mixture):
    offered = pd.DataFrame({"a": [0.5], "b": 0.5, "c": 0.5, "heat": 60})
    inputs = dict.fromkeys(SHARES, stats.uniform(0.4, 0.2)) | {"heat": 60}
    for rows in (
        mixture.suggest(cost=[1], keep_ties=False, seed=0),
        mixture.optimum("maximize", candidates=offered),
        mixture.suggest(cost=[1], goal="threshold", above=2.9, inputs=inputs, seed=0),
    ):
        assert abs(rows[SHARES].sum(axis=1).item() - 1) > 0.1


def test_the_command_and_bounds_that_leave_no_mixture(mixture, tmp_path, capsys):
    mixture.save(path := tmp_path / "fit.nc")
    command = ["optimum", str(path), "--maximize", "--bounds", "a=0.6:0.7", "--bounds", "b=0.6:0.7"]
    assert main(command) == 2
    assert "tie among 'a', 'b', 'c', as a mixture" in capsys.readouterr().err
    assert main([*command, "--no-ties"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).b.item() >= 0.6


@given(st.integers(1, 3), st.integers(2, 5), st.integers(0, 2**32))
def test_points_go_to_the_nearest_that_keeps_the_ties(count, free, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((30, free))
    x = np.hstack([x, x @ rng.normal(size=(free, count))]) * 10 ** rng.uniform(-3, 3, free + count)
    ties, ends = ties_of(x), np.column_stack([x.min(axis=0), x.max(axis=0)])
    box, unit = Box(ends, ties=ties), rng.random((20, len(ends)))
    found = box.from_unit(unit)
    assert len(ties.weights) == count
    assert box.holds(found, box.free).all()
    assert box.holds(box.rounded(found), box.free).all()
    assert_allclose(box.scaled(box.rounded(found)), box.scaled(found), atol=0.02)
    # The nearest point of a convex set is the one that lies furthest toward the start.
    toward = (Box(ends).from_unit(unit)[0] - found[0]) / ties.sd
    normals = ties.weights * ties.sd
    best = optimize.linprog(-toward, A_eq=normals, b_eq=ties.totals, bounds=ends / ties.sd[:, None])
    assert toward @ (found[0] / ties.sd) == pytest.approx(-best.fun, abs=1e-6)


def test_whole_numbers_with_a_fixed_total():
    rng = np.random.default_rng(0)
    ties = ties_of(rng.multinomial(12, [0.25] * 4, 20).astype(float))
    box = Box(np.tile([0.0, 12], (4, 1)), whole=(0, 1, 2, 3), ties=ties)
    x = box.rounded(box.from_unit(rng.random((200, 4))))
    assert (x % 1 == 0).all()
    assert (x.sum(axis=1) == 12).all()


def test_rounded_shares_and_a_trace_of_an_additive():
    rng = np.random.default_rng(0)
    rounded = np.column_stack([rng.dirichlet([2, 2, 2], 25).round(2), rng.random(25)])
    ties = ties_of(rounded)
    assert_allclose(ties.weights / ties.totals, [[1, 1, 1, 0]])
    trace = rng.uniform(0, 1e-4, (25, 1))
    [weights] = ties_of(np.hstack([rng.dirichlet([1, 1], 25) * (1 - trace), trace])).weights
    assert_allclose(weights / weights[0], 1)


@pytest.mark.parametrize("d", [2, 5, 12])
def test_few_runs_keep_no_tie_by_accident(d):
    rng = np.random.default_rng(0)
    assert not any(ties_of(rng.random((n, d))) for n in range(2, d + 8) for _ in range(50))


@pytest.mark.parametrize("flaw", ["narrow", "many", "mistyped"])
def test_a_plain_sum_is_kept_though_the_runs_miss_it_by_more(flaw):
    rng = np.random.default_rng(0)
    count = 8 if flaw == "many" else 3
    shares = rng.dirichlet(np.full(count, 60 if flaw == "narrow" else 3), 30).round(2)
    shares[4, 2] += 0.1 * (flaw == "mistyped")
    ties = ties_of(np.column_stack([shares, rng.random(30)]))
    assert_allclose(ties.weights / ties.totals, [[*np.ones(count), 0]])
