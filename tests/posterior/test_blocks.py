"""Levels in blocks, against the dense formulas and against the exact solver.

The blocks and cells are made small, so that a few hundred runs have many of them.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig._support import progress
from bayes_arcokrig.posterior import solver_kinds
from bayes_arcokrig.posterior.blocks import arranging
from tests import dense
from tests.conftest import joint
from tests.predictive.test_gradient import assert_right, differences
from tests.predictive.test_predictive import assert_paths_agree

RNG = np.random.default_rng(0)
X, APART, NEW = (RNG.random((n, 2)) for n in (300, 140, 200))
PHI = [0.3, 0.5]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    rule = arranging.BlockSizes(block=16, with_neighbours=48, largest_cell=96, smallest_cell=96)
    monkeypatch.setattr(arranging, "USUAL", rule)


def response(x, t):
    y = np.sin(9 * x[:, 0] + 4 * x[:, 1]) + np.abs(x[:, 1] - 0.4) ** 1.5
    return 1.5 * y + np.abs(np.cos(5 * x[:, 0] * x[:, 1])) ** 1.5 if t else y


def levels(*designs):
    return [(x, response(x, t)) for t, x in enumerate(designs)]


def given_ranges(pairs, solver="blocks", phi=PHI, **options):
    model = bac.Cokriging(pairs, kernel="matern52", solver=solver, **options)
    return model.condition([phi] * len(pairs))


def model_of(n, **options):
    model = bac.Cokriging(levels(X[:n]), kernel="matern52", solver="blocks", **options)
    return model._problem.groups[0].models[0]


def test_every_run_is_counted_once_given_earlier_ones():
    seen = set()
    blocks = model_of(300).solver_kind.layout.blocks
    place = {row: k for k, (rows, first) in enumerate(blocks) for row in rows[first:]}
    assert len(place) == sum(len(rows) - first for rows, first in blocks) == 300
    # The blocks' densities multiply to a joint one only if they can be put in some order.
    while len(seen) < len(blocks):
        ready = {
            k for k, (rows, first) in enumerate(blocks) if {*map(place.get, rows[:first])} <= seen
        }
        assert ready > seen
        seen = ready


def test_the_likelihood_is_the_dense_one_of_the_implied_covariance():
    model = model_of(200, nugget=False, trend="linear")
    x, y = model.level.x, model.level.y[:, 0]

    def expected(phi):
        precision, r = np.zeros((200, 200)), dense.matern52(x, x, phi)
        for rows, first in model.solver_kind.layout.blocks:
            for some, sign in [(rows, 1), (rows[:first], -1)]:
                precision[np.ix_(some, some)] += sign * np.linalg.inv(r[np.ix_(some, some)])
        return dense.log_likelihood(np.linalg.inv(precision), dense.with_constant(x), y)

    phi = np.array([[0.1, 0.2], [0.25, 0.1]])
    found = model.solver(0).likelihood(np.log(np.ptp(x, axis=0) / phi)).log_likelihood
    assert np.diff(found) == pytest.approx(np.diff([*map(expected, phi)]), abs=1e-5)


def test_the_likelihoods_gradient():
    density, theta = model_of(200, nugget=True).density(0), np.array([[1.5, 1.0, -5.0]])
    expected = differences(density.log_prob, theta, 1e-4)
    np.testing.assert_allclose(density.with_gradient(theta)[1], expected, rtol=1e-4)


def test_one_block_is_the_exact_model():
    pairs = levels(X[:40], X[:15])
    blocks, exact = (given_ranges(pairs, solver).predict(NEW) for solver in ("blocks", "exact"))
    pd.testing.assert_frame_equal(blocks.to_frame(), exact.to_frame(), rtol=1e-7)


DESIGNS = {"one level": [X], "under a small level": [X, X[:25]], "nested": [X, X[:150]]}
DESIGNS |= {"under a level apart": [X, APART[:25]], "not nested": [X, APART]}


@pytest.mark.parametrize("case", DESIGNS)
def test_predictions_are_close_to_the_exact_solvers(case):
    pairs = levels(*DESIGNS[case])
    solver = ["blocks" if len(y) > 100 else "exact" for _, y in pairs]
    fit, exact = given_ranges(pairs, solver), given_ranges(pairs, "exact").predict(NEW)
    found, truth = fit.predict(NEW), response(NEW, len(pairs) - 1)
    assert bac.score(found, truth).rmse < 1.2 * bac.score(exact, truth).rmse
    assert np.median(found.std / exact.std) == pytest.approx(1, abs=0.2)
    at_runs = fit.predict(pairs[-1][0][:20])
    np.testing.assert_array_equal([at_runs.mean, *at_runs.interval()], [pairs[-1][1][:20]] * 3)
    assert_paths_agree(fit.simulate(NEW[:4], 4000, seed=0), fit.predict(NEW[:4]))
    assert_right(fit, NEW[:12], tolerance=1e-3)
    assert fit.suggest(2, cost=[1, 5][: len(pairs)], seed=0).shape == (2, 5)


def test_covariances_in_many_groups_are_the_blocks_of_the_whole():
    [emulator] = given_ranges(levels(X, X[:150]))._fitted.emulators
    groups = np.random.default_rng(1).random((100, 1, 2)) + np.array([[0, 0], [0.01, 0], [0, 0.02]])
    whole = joint(emulator, np.vstack(groups))[1].reshape(100, 3, 100, 3)
    expected = np.einsum("gagb->gab", whole)
    np.testing.assert_allclose(emulator.in_groups(groups)[1][:, 0], expected, rtol=1e-5, atol=1e-12)


def test_the_mean_has_no_steps_between_cells():
    """Along a line, no change is larger than the gradients at its ends allow. A switch from
    one cell to the next, with no blending, would make steps of about 0.01."""
    line = np.linspace([0.05, 0.1], [0.95, 0.8], 4001)
    prediction = given_ranges(levels(X), phi=[*PHI, 0.1], nugget=True).predict(line)
    slope = prediction.gradient @ (line[1] - line[0])
    error = np.diff(prediction.mean) - (slope[1:] + slope[:-1]) / 2
    np.testing.assert_array_less(np.abs(error), np.abs(np.diff(slope)) + 2e-5)


@pytest.mark.parametrize("case", ["one level", "under a small level", "nested"])
def test_a_left_out_run_is_predicted_as_by_a_fit_without_it(case):
    pairs = levels(*DESIGNS[case])
    solver = ["blocks" if len(y) > 100 else "exact" for _, y in pairs]
    fit, (top, _) = given_ranges(pairs, solver), pairs[-1]
    lost = [0]
    if solver[-1] == "blocks":  # the first of ten folds
        folds = np.random.default_rng(0).permutation(len(top)) % 10
        lost = np.flatnonzero(folds[fit._fitted.runs.levels[-1].rows] == 0)
    rest = [(np.delete(x, lost, 0), np.delete(y, lost)) for x, y in pairs]
    found, expected = fit.loo(), given_ranges(rest, solver).predict(top[lost])
    # The refit lays its cells out anew, so the two differ by a part of their uncertainty.
    np.testing.assert_array_less(np.abs(found.mean[lost] - expected.mean), 0.5 * expected.std)
    assert np.median(found.std[lost] / expected.std) == pytest.approx(1, abs=0.1)


@pytest.mark.statistical
def test_sensitivity_is_close_to_the_exact_solvers():
    fits = [given_ranges(levels(X, X[:150]), solver) for solver in ("blocks", "exact")]
    found, exact = (fit.sensitivity(seed=0)[["first", "total"]] for fit in fits)
    np.testing.assert_allclose(found, exact, atol=0.02)


@pytest.mark.statistical
def test_a_sampled_fit_agrees_with_the_exact_one_and_says_how_it_was_solved(tmp_path):
    chosen = {"kernel": "matern32", "nugget": False, "seed": 0}
    pairs = levels(X[:200], X[:20])
    fit, exact = (bac.fit(pairs, solver=[each, "exact"], **chosen) for each in ("blocks", "exact"))
    assert fit.converged
    assert repr(fit).count("solved in blocks") == 1
    found, expected = (bac.score(each.predict(NEW), response(NEW, 1)) for each in (fit, exact))
    assert found.rmse < 1.2 * expected.rmse
    assert found.coverage > 0.9

    fit.save(tmp_path / "fit.nc")
    with ThreadPoolExecutor(2) as pool:
        pooled = bac.fit(pairs, solver=["blocks", "exact"], executor=pool, **chosen)
    for other in (bac.load(tmp_path / "fit.nc"), pooled):
        assert repr(other) == repr(fit)
        assert other.draws.equals(fit.draws)
        assert other.predict(NEW).to_frame().equals(fit.predict(NEW).to_frame())
    assert "solved in blocks" in repr(fit.update({0: levels(NEW[:5])[0]}))


def test_known_noise_labels_failures_and_several_outputs():
    kind, sd = np.arange(300) % 2, np.where(X[:, 0] < 0.5, 0.01, 0.2)
    x = pd.DataFrame(X, columns=["a", "b"]).assign(kind=np.array(["p", "q"])[kind])
    smooth = np.column_stack([np.sin(5 * X[:, 0] + kind), X[:, 1] ** 2 - kind * X[:, 0]])
    y = smooth + sd[:, None] * np.random.default_rng(1).normal(size=(300, 2))
    y[:10, 1] = np.nan
    level = x[:250], y[:250], np.tile(sd[:250, None], 2)
    model = bac.Cokriging([level], kernel="gaussian", nugget=False, solver="blocks", failed="skip")
    prediction = model.optimize(seed=0, effort=1).predict(x[250:])
    z = (prediction.mean - smooth[250:]) / prediction.std
    assert np.abs(z).max() < stats.norm.isf(1e-5)
    assert prediction.std.mean() < 0.05


def test_auto_goes_by_size_but_some_levels_stay_exact(monkeypatch, tmp_path):
    def is_in_blocks(fit):
        return [
            level.model.solver_kind.name == "blocks" for level in fit._fitted.emulators[0].levels
        ]

    pairs = levels(X[:120], X[:20])
    given_ranges(pairs, "auto").save(tmp_path / "exact.nc")
    xi, chosen = [[1.0, 0.5]], {"kernel": "matern52", "nugget": False}
    expected = bac.Cokriging(pairs, **chosen).posterior(0).log_prob(xi)
    monkeypatch.setattr(solver_kinds, "MANY_RUNS", 100)
    assert is_in_blocks(given_ranges(pairs, "auto")) == [True, False]
    assert is_in_blocks(given_ranges(pairs, "auto", prior="reference")) == [False, False]
    assert is_in_blocks(bac.load(tmp_path / "exact.nc")) == [False, False]
    assert bac.Cokriging(pairs, **chosen).posterior(0).log_prob(xi) == expected


@pytest.mark.parametrize(
    ("shape", "chosen", "message"),
    [
        ((5001, 1), {"solver": "exact"}, "exact solve with 1 inputs is 5000"),
        ((4000, 30), {"prior": "reference"}, "exact solve with 30 inputs is 2886"),
        ((20, 1), {"solver": "blocks", "prior": "reference"}, "reference prior"),
        ((20, 1), {"solver": "block"}, "blocks"),
    ],
)
def test_what_cannot_be_solved_is_refused_at_once(shape, chosen, message):
    x = np.random.default_rng(0).random(shape)
    with pytest.raises(ValueError, match=message):
        bac.Cokriging([(x, x[:, 0])], **chosen)


def test_long_work_shows_a_bar_on_a_terminal_alone(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0)
    fit = given_ranges(levels(X))
    fit.predict(NEW).interval()
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fit.loo()
    shown = capsys.readouterr().err
    assert "Leaving runs out" in shown
    assert "Solving nearby runs" in shown


def test_a_saved_fit_does_not_depend_on_how_runs_are_now_arranged(monkeypatch, tmp_path):
    fit = given_ranges(levels(X, APART), "blocks")
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(
        arranging, "USUAL", arranging.BlockSizes(seed=1, block=9, margin=0.1, sharing=2)
    )
    again, anew = bac.load(tmp_path / "fit.nc"), given_ranges(levels(X, APART), "blocks")
    np.testing.assert_array_equal(again.predict(NEW).var, fit.predict(NEW).var)
    assert (anew.predict(NEW).var != fit.predict(NEW).var).all()


def test_a_level_whose_whole_factor_could_never_be_stored():
    x, new = np.random.default_rng(0).random((20_000, 2)), np.array([[0.3, 0.6], [0.7, 0.2]])
    model = bac.Cokriging([(x, np.sin(5 * x).prod(axis=1))], kernel="matern52", nugget=False)
    prediction = model.optimize(seed=0, effort=1).predict(new)
    assert np.abs(prediction.mean - np.sin(5 * new).prod(axis=1)).max() < 1e-4
    assert (prediction.std < 1e-3).all()
