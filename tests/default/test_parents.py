"""A level draws on whichever lower levels help, on their slopes, or on their smooth part."""

import re
from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.design.pending import read_pending
from bayes_arcokrig.analysis.validation import leave_one_out
from bayes_arcokrig.coupling.dependence import Dependence
from bayes_arcokrig.result import fitted_of
from tests.dense import krige
from tests.predictive.test_agreement import assert_covariances_agree, assert_draws_agree

pytestmark = pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")

NEW = np.random.default_rng(1).random((200, 2))
PLAIN = bac.Candidates("matern52", "gaussian")


def wave(x):
    return np.sin(6 * x[:, 0]) + np.cos(5 * x[:, 0] * x[:, 1] + 3 * x[:, 1])


def ridge(x):
    return np.cos(7 * x[:, 1] - 4 * x[:, 0])


def junk(x):
    return np.sin(8 * x[:, 1] + 1) * np.cos(5 * x[:, 0])


def drift(x):
    return 0.1 * np.sin(2 * x.sum(axis=1))


def roughness(x):
    return 0.15 * np.sin(x @ [1234.5, 987.6])


# The cheap codes, the expensive one, and the parents that it should take.
STUDIES = {
    "two sources": ([wave, ridge], lambda x: wave(x) + 0.7 * ridge(x) + drift(x), {0, 1}),
    "junk between": ([wave, junk], lambda x: 1.5 * wave(x) + drift(x), {0}),
    "two of three": ([wave, junk, ridge], lambda x: wave(x) - ridge(x) + drift(x), {0, 2}),
    "shifted": ([wave], lambda x: wave(x + np.array([0.04, -0.03])), {0}),
    "rough": ([lambda x: wave(x) + roughness(x)], lambda x: wave(x) + drift(x), {0}),
}
every_study = pytest.mark.parametrize("study", STUDIES)
any_design = pytest.mark.parametrize("design", ["nested", "apart"])


def levels_of(study, design, seed=0):
    cheap, top, _ = STUDIES[study]
    size = 75 if study == "rough" else 42
    seeds = [10 * seed + k * (design == "apart") for k in range(4)]
    xs = [qmc.LatinHypercube(2, seed=each).random(size) for each in seeds]
    levels = [(x, code(x)) for x, code in zip(xs, cheap, strict=False)]
    return [*levels, (x := xs[-1][: size // 3], top(x))]


@cache
def fitted(study, design):
    return bac.Cokriging(levels_of(study, design), transform="none").optimize(seed=0, effort=1)


def dependence_of(fit):
    return fitted_of(fit).emulators[0].top.model.coupling.dependence


def error(fit, study):
    return bac.score(fit.predict(NEW), STUDIES[study][1](NEW)).rmse


@every_study
@any_design
def test_the_level_finds_what_it_is_made_of_and_beats_the_chain(study, design):
    fit, levels = fitted(study, design), levels_of(study, design)
    found = dependence_of(fit)
    assert set(found.parents_of(len(levels) - 1)) == STUDIES[study][2]
    assert (bool(found.shifted), found.smooth) == (study == "shifted", study == "rough")
    chain = bac.Cokriging(levels, kernel=PLAIN).optimize(seed=0, effort=1)
    assert error(fit, study) < (1 if study == "rough" else 0.5) * error(chain, study)


@pytest.mark.parametrize("order", permutations(range(3)))
def test_the_sources_come_in_any_order(order):
    *cheap, top = levels_of("two of three", "nested")
    fit = bac.Cokriging([*(cheap[k] for k in order), top]).optimize(seed=0, effort=1)
    assert {order[s] for s in dependence_of(fit).parents} == {0, 2}
    assert error(fit, "two of three") < 2 * error(fitted("two of three", "nested"), "two of three")


def test_intervals_allow_for_a_peak_that_is_out_of_place_and_that_few_runs_miss():
    def peak(x, place):
        return 1 / np.hypot(1 - ((0.5 + x[:, 0]) / (place + 0.2 * x[:, 1])) ** 2, 0.2)

    covered = []
    for seed in range(4):
        x = qmc.LatinHypercube(2, seed=seed).random(60)
        fit = bac.fit([(x, peak(x, 0.95)), (x[:9], peak(x[:9], 0.9))], transform="none", seed=0)
        if dependence_of(fit).shifted:
            covered.append(bac.score(fit.predict(NEW), peak(NEW, 0.9)).coverage)
    assert len(covered) > 1
    assert np.mean(covered) >= 0.9


def test_roughness_that_the_top_level_shares_is_kept():
    [(x, cheap), (top, y)] = levels_of("rough", "nested")
    fit = bac.Cokriging([(x, cheap), (top, y + roughness(top))]).optimize(seed=0, effort=1)
    assert not dependence_of(fit).smooth
    assert_allclose(fit.predict(x).mean, cheap + drift(x), atol=0.02)


def test_at_runs_of_both_sources_they_are_terms_of_a_trend():
    """Against the dense formula, for a top level that the plain kernel explains."""
    (x, first), (_, second), (top, _) = levels_of("two sources", "nested")
    y = first[:14] + 0.7 * second[:14] + 0.2 * np.abs(np.sin(3 * top.sum(axis=1)))
    fit = bac.Cokriging([(x, first), (x, second), (top, y)], transform="none").optimize(seed=0)
    [emulator] = fitted_of(fit).emulators
    [k], theta = emulator.top.chains.flat
    candidate = emulator.top.model.candidates[k]

    def kernel(a, b, _):
        here, there = (emulator.walk(each)[-1].sites for each in (a, b))
        return candidate.covariance.values(candidate.unpack(theta), there.against(here.points, 1))[
            0
        ]

    design = np.column_stack([np.ones(len(x)), first, second])
    mean, scale, *_ = krige(top, y, design[:14], x[14:], design[14:], None, kernel=kernel)
    prediction = fit.predict(x[14:])
    assert_allclose(prediction.mean, mean, atol=1e-6)
    widening = prediction.std / np.sqrt(scale.diagonal() * 11 / 9)  # σ² is cross-validated
    assert_allclose(widening, np.median(widening), rtol=0.02)


@every_study
@any_design
def test_every_route_gives_one_distribution(study, design):
    fit, levels = fitted(study, design), levels_of(study, design)
    x = np.vstack([NEW[:4], *(x[[0, -1]] for x, _ in levels), [[1.2, 0.5]]])
    assert_draws_agree(fit, x, "none")
    assert_covariances_agree(fit, x)


@every_study
@any_design
def test_the_gradient_is_the_slope_of_the_mean(study, design):
    fit, x, step = fitted(study, design), NEW[:5], 1e-4
    up, down = ([fit.predict(x + s * step * v).mean for v in np.eye(2)] for s in (1, -1))
    assert_allclose(fit.predict(x).gradient, np.subtract(up, down).T / (2 * step), atol=2e-3)


@every_study
@any_design
def test_a_saved_fit_predicts_the_same(study, design, tmp_path):
    fit = fitted(study, design)
    fit.save(tmp_path / "fit.nc")
    again = bac.load(tmp_path / "fit.nc")
    assert dependence_of(again) == dependence_of(fit)
    assert_allclose(again.predict(NEW).interval(), fit.predict(NEW).interval(), atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_variance_of_sources_that_cancel_and_are_not_nested(seed):
    """The top level extrapolates from two levels, with a third between them."""
    rng = np.random.default_rng(seed)
    codes = [lambda x, h=h: wave(x) + h * ridge(x) + h * (1 - h) * junk(x) for h in (1, 0.5, 0.25)]
    levels = [(x := rng.random((30, 2)), code(x)) for code in [*codes, wave]]
    [emulator] = fitted_of(bac.Cokriging(levels, kernel=PLAIN).optimize(seed=0, effort=1)).emulators
    both = emulator.lower.read(Dependence((2, 0), {"y": (-0.25,)}), NEW, spread=True)
    assert_allclose(both.variance[0], both.covariance()[0].diagonal(), rtol=1e-6)


@pytest.mark.parametrize("study", ["two sources", "junk between", "two of three"])
@pytest.mark.parametrize("keep_cheap", [False, True])
def test_leave_one_out_in_closed_form_is_that_of_rebuilt_fits(study, keep_cheap, monkeypatch):
    fit = fitted(study, "nested")
    closed = fit.loo(keep_cheap=keep_cheap)
    monkeypatch.setattr(leave_one_out, "in_closed_form", lambda *_: {})
    rebuilt = bac.Fit(replace(fitted_of(fit))).loo(keep_cheap=keep_cheap)
    assert_allclose((closed.mean - rebuilt.mean) / rebuilt.std, 0, atol=0.1)
    assert_allclose(closed.std, rebuilt.std, rtol=0.1)


def test_outputs_that_share_their_ranges_have_weights_of_their_own():
    (a, first), (b, second), (x, _) = levels_of("two sources", "nested")

    def top(x):
        return np.column_stack([wave(x) + each * ridge(x) + drift(x) for each in (0.7, -0.4)])

    levels = [(a, np.c_[first, first + 1]), (b, np.c_[second, 2 * second]), (x, top(x))]
    fit = bac.Cokriging(levels, share_ranges=True, transform="none").optimize(seed=0, effort=1)
    assert_allclose([*dependence_of(fit).weights.values()], [[0.7], [-0.2]], atol=0.02)
    assert np.std(fit.predict(NEW).mean - top(NEW)) < 0.03
    assert_allclose(
        fit.paths(4000, seed=0)(NEW[:5]).std(axis=0), fit.predict(NEW[:5]).std, rtol=0.1
    )


@pytest.mark.parametrize("study", ["two sources", "shifted", "rough"])
@any_design
def test_levels_in_blocks(study, design):
    model = bac.Cokriging(levels_of(study, design), solver="blocks", transform="none")
    fit = model.optimize(seed=0, effort=1)
    assert error(fit, study) < 3 * error(fitted(study, design), study)
    assert_draws_agree(fit, NEW[:6], "none")


@pytest.mark.statistical
@every_study
@any_design
def test_intervals_hold(study, design):
    truth = STUDIES[study][1](NEW)
    fits = (bac.fit(levels_of(study, design, seed), seed=seed) for seed in range(8))
    assert np.mean([bac.score(fit.predict(NEW), truth).coverage for fit in fits]) >= 0.9


def test_suggest_runs_only_the_sources_that_tell_of_the_top_level():
    fit = fitted("two of three", "nested")
    rows = fit.suggest(12, cost=[1, 1, 1, 4], seed=0)
    assert set(" + ".join(rows.to_run).split(" + ")) - {"3"} == {"0", "2"}
    assert {"0", "2"} & set(rows.to_run)  # each is worth a run by itself
    for row in fit.suggest(3, cost=[1, 1, 1, 1e4], goal="minimize", seed=0).itertuples():
        assert row.to_run.endswith(row.level_name)
        assert "1" not in row.to_run


def test_pending_rows_run_the_sources_that_they_name():
    fit, cost = fitted("two sources", "nested"), [1, 1, 1000]
    first = fit.suggest(1, cost=cost, seed=0)
    both, own = (first.assign(level=1, to_run=each) for each in ("0 + 1", "1"))
    assert read_pending(fitted_of(fit).runs, both)[1].ravel().tolist() == [True, True, False]
    assert read_pending(fitted_of(fit).runs, own)[1].ravel().tolist() == [False, True, False]


def test_the_comparison_says_which_levels_help():
    fit, levels = fitted("two of three", "nested"), levels_of("two of three", "nested")
    table = fit.compare(by_level=True)
    assert table.index.tolist() == ["all levels", "without 0", "without 1", "without 2"]
    assert table.helped.isin(["Yes", "Probably"]).tolist()[1:] == [True, False, True]
    assert_allclose(table.loc["all levels", fit.compare().index], fit.compare().cokriging)
    rest = bac.Cokriging(levels[1:], transform="none").optimize(seed=0, effort=1)
    assert_allclose(table.rmse["without 0"], bac.score(rest.loo(), levels[-1][1]).rmse)


def test_with_one_cheap_level_its_row_is_the_top_level_alone():
    fit = bac.Cokriging(levels_of("shifted", "nested"), scale=[1.0]).optimize(seed=0, effort=1)
    whole, row = fit.compare(), fit.compare(by_level=True).loc["without 0"]
    assert_allclose(row[whole.index].astype(float), whole.expensive_only)
    assert row.difference == whole.difference["crps"]


def test_the_report_names_the_sources_and_plots_each(tmp_path):
    fit = fitted("two of three", "apart")
    assert "builds on levels 0 and 2" in str(fit)
    bac.report.write(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search(r"Level 0: yes\. Level 1: [a-z, ]+\. Level 2: yes\.", page)
    assert "Each cheaper level against the top one" in page
    x, y = levels_of("two of three", "apart")[-1]
    for ax, code in zip(bac.plots.levels(fit), STUDIES["two of three"][0], strict=True):
        assert_allclose(ax.lines[0].get_xydata(), np.c_[code(x), y], atol=0.1)
