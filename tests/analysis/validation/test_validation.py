"""Leave-one-out predictions against real refits, and the comparison with the expensive runs."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.validation import leave_one_out
from bayes_arcokrig.diagnostics import pareto_smooth

Q = [0.025, 0.5, 0.975]


def code(x, t):
    return (1 + t / 2) * np.sin(5 * x[:, 0] + 2 * x[:, 1]) + t * np.cos(4 * x[:, 1]) * x[:, 0]


def nested(sizes, noise=0.0):
    rng = np.random.default_rng(0)
    x = rng.random((sizes[0], 2))
    return [(x[:n], code(x[:n], t) + noise * rng.normal(size=n)) for t, n in enumerate(sizes)]


def several():
    return [(x, np.column_stack([y, 100 * np.exp(y / 3)])) for x, y in nested([14, 8])]


def repeated():
    """The top level has one input twice and one three times, and an exact copy of a row."""
    cheap, (x, y) = nested([14, 7])
    rows = [3, 0, 1, 2, 3, 4, 5, 0, 6, 0, 5]
    return [cheap, (x[rows], y[rows] + 0.1 * np.array([1, 0, 0, 0, 0, 0, 0, 1, 0, -1, 0]))]


def apart(shared):
    """Two levels that have only some inputs in common."""
    [(x, _)] = nested([20])
    return [(x[:13], code(x[:13], 0)), (x[13 - shared :][:7], code(x[13 - shared :][:7], 1))]


def leave_out(levels, row, keep_cheap=False):
    point, rest = levels[-1][0][row], []
    for t, (x, y) in enumerate(levels):
        keep = (x != point).any(axis=1) | (keep_cheap and t < len(levels) - 1)
        rest.append((x[keep], y[keep]))
    return rest, point[None]


def at_ranges(levels, nuggets=(), **options):
    phi = [[0.4 + t / 5, 0.7, *nuggets[t : t + 1]] for t in range(len(levels))]
    return bac.Cokriging(levels, kernel="matern52", **options).condition(phi)


FIXED = {
    "one level": (nested([9]), {}),
    "three levels": (nested([16, 11, 7]), {}),
    "linear bases": (nested([16, 12]), {"trend": "linear", "scale": "linear"}),
    "fixed scale": (nested([12, 6]), {"scale": 1.3}),
    "cut chain": (nested([14, 10, 7]), {"scale": [0.0, "constant"]}),
    "jeffreys2": (nested([12, 7]), {"prior": "jeffreys2"}),
    "rough": (nested([12, 7]), {"nuggets": (0.01, 0.02)}),
    "noisy": (nested([12, 7], 0.1), {"nuggets": (0.01, 0.02), "nugget": True}),
    "repeats": (repeated(), {"nuggets": (0, 0.02), "nugget": ["auto", True]}),
    "shared ranges": (several(), {}),
    "own ranges": (several(), {"share_ranges": False}),
}


@pytest.mark.parametrize("keep_cheap", [False, True])
@pytest.mark.parametrize("case", FIXED)
@pytest.mark.filterwarnings("ignore:.*well outside the range")
def test_closed_form_equals_refits_at_given_ranges(case, keep_cheap, monkeypatch):
    levels, options = FIXED[case]
    monkeypatch.delattr(leave_one_out, "without")  # so only the closed form can answer
    loo = at_ranges(levels, **options).loo(keep_cheap=keep_cheap)
    assert loo.mean.shape == levels[-1][1].shape
    for row in range(len(loo.mean)):
        rest, point = leave_out(levels, row, keep_cheap)
        refit = at_ranges(rest, **options).predict(point)
        np.testing.assert_allclose(loo.mean[row], refit.mean[0], rtol=1e-7)
        np.testing.assert_allclose(loo.var[row], refit.var[0], rtol=1e-7)
        if case != "cut chain":  # there the paths skip a level, and so are other paths
            np.testing.assert_allclose(loo.quantile(Q)[:, row], refit.quantile(Q)[:, 0], rtol=1e-6)


@pytest.mark.parametrize(("shared", "keep_cheap"), [(0, False), (6, False), (3, True)])
def test_levels_that_are_not_nested_equal_refits_at_given_ranges(shared, keep_cheap):
    levels = apart(shared)
    loo = at_ranges(levels).loo(keep_cheap=keep_cheap)
    for row in (0, 6):
        rest, point = leave_out(levels, row, keep_cheap)
        refit = at_ranges(rest).predict(point)
        # σ² and γ come from an optimiser.
        assert loo.mean[row] == pytest.approx(refit.mean[0], abs=1e-3 * refit.std[0])
        assert loo.std[row] == pytest.approx(refit.std[0], rel=1e-3)


def test_a_mode_fit_keeps_its_ranges():
    levels = nested([14, 8])
    model = bac.Cokriging(levels, kernel="matern52", nugget=False)
    fit = model.optimize(seed=0)
    given = model.condition(fit.draws.phi.values[0, 0])
    np.testing.assert_allclose(fit.loo().mean, given.loo().mean, rtol=1e-6)


def grid_loo(x, y, row):
    """The mean and sd of one level in one input without a row, with φ integrated on a grid."""
    rest = [(np.delete(x, row), np.delete(y, row))]
    model, xi = bac.Cokriging(rest, kernel="matern32", nugget=False), np.linspace(-7, 6, 53)
    weights = np.exp(model.posterior(0).log_prob(xi[:, None]))
    each = [model.condition([np.exp(-value)]).predict([x[row]]) for value in xi]
    means, variances = np.array([[p.mean[0], p.var[0]] for p in each]).T
    mean = np.average(means, weights=weights)
    spread = np.average((means - mean) ** 2, weights=weights)
    return mean, np.sqrt(spread), np.sqrt(spread + np.average(variances, weights=weights))


@pytest.mark.filterwarnings("ignore:.*well outside the range")
def test_weights_give_the_posterior_without_the_run():
    x = np.array([0, 0.3, 0.38, 0.45, 0.55, 0.62, 0.7, 0.8, 0.9, 1])
    y = np.sin(7 * x) + np.abs(x - 0.6)
    loo = bac.fit([(x, y)], kernel="matern32", nugget=False, seed=0).loo()
    for row in (0, 4, 9):
        mean, between, sd = grid_loo(x, y, row)
        # Four standard errors, at the effective sample size of 100 that usable weights leave.
        assert loo.mean[row] == pytest.approx(mean, abs=0.4 * between)
        assert loo.std[row] == pytest.approx(sd, rel=0.1)


SAMPLED = {
    "default": (nested([16, 9], 0.02), {}),
    "not nested": (apart(3), {"kernel": "matern52", "nugget": False}),
}


@pytest.mark.parametrize("case", SAMPLED)
@pytest.mark.statistical
def test_sampled_predictions_agree_with_refits(case):
    levels, options = SAMPLED[case]
    loo = bac.fit(levels, seed=0, **options).loo()
    for row in (1, 5):
        rest, point = leave_out(levels, row)
        refit = bac.fit(rest, seed=1, **options).predict(point)
        # The probability that the refit gives to each quantile, within four standard errors of
        # an effective sample size of 400.
        grid, q = np.linspace(0.001, 0.999, 999), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
        reached = np.interp(loo.quantile(q)[:, row], refit.quantile(grid)[:, 0], grid)
        assert (np.abs(reached - q) < 4 * np.sqrt(q * (1 - q) / 400)).all()


def with_outlier():
    x = np.linspace(0, 1, 14)[:, None]
    return [(x, np.sin(4 * x[:, 0]) + 0.5 * (np.arange(14) == 6))]


def test_a_run_that_decides_the_posterior_gets_a_refit():
    levels, options = with_outlier(), {"kernel": "matern52", "nugget": False, "seed": 0}
    loo = bac.fit(levels, **options).loo()
    rest, point = leave_out(levels, 6)
    refit = bac.fit(rest, **options).predict(point)
    assert loo.mean[6] == pytest.approx(refit.mean[0], abs=0.2 * refit.std[0])
    assert loo.std[6] == pytest.approx(refit.std[0], rel=0.1)


def test_a_run_that_alone_calls_for_a_nugget_gets_a_refits_mean_and_no_shorter_interval():
    """Without one of two close runs, most of the posterior has no nugget, but all draws have."""
    x = np.r_[np.linspace(0, 1, 9), 0.5001][:, None]
    levels = [(x, np.sin(9 * x[:, 0]) + 0.1 * (np.arange(10) == 9))]
    fit = bac.fit(levels, kernel="matern52", seed=0)
    rest, point = leave_out(levels, 9)
    refit = bac.fit(rest, kernel="matern52", seed=0).predict(point)
    assert fit.weights[0]["matern52"] < 1e-3
    assert fit.loo().mean[9] == pytest.approx(refit.mean[0], abs=0.1 * refit.std[0])
    (lower, upper), (low, high) = fit.loo().interval(), refit.interval()
    assert lower[9] < low[0] < high[0] < upper[9]


def test_one_warning_names_the_rows_that_got_no_refit(monkeypatch):
    monkeypatch.setattr(leave_one_out, "MOST_REFITS", 0)
    fit = bac.fit(with_outlier(), kernel="matern52", nugget=False, seed=0)
    with pytest.warns(bac.ModelWarning, match=r"of rows? .*6.*Pareto k") as caught:
        fit.loo()
    assert len(caught) == 1


@pytest.mark.parametrize("shape", [0.3, 0.9])
def test_pareto_k_is_the_shape_of_the_tail(shape):
    log_weights = -shape * np.log((np.arange(4000) + 0.5) / 4000)  # a Pareto's quantiles
    weights, k = pareto_smooth(log_weights, 1.0)
    assert k == pytest.approx(shape, abs=0.05)
    np.testing.assert_allclose(weights, np.exp(log_weights) / np.exp(log_weights).sum(), rtol=0.2)


def test_a_tail_of_one_value_is_not_trusted():
    weights, k = pareto_smooth(np.repeat([0.0, 5.0], [300, 100]), 1.0)
    assert k == np.inf
    assert weights[-1] / weights[0] == pytest.approx(np.exp(5))


def test_rows_keep_the_order_and_names_that_they_were_given():
    cheap, (x, y) = nested([14, 8])
    order = [5, 2, 7, 0, 1, 6, 3, 4]
    frame = pd.DataFrame(x[order].astype(np.float32), columns=["a", "b"])
    loo = at_ranges([cheap, (frame, y[order])]).loo()
    np.testing.assert_allclose(loo.mean, at_ranges([cheap, (x, y)]).loo().mean[order])
    np.testing.assert_array_equal(loo.to_frame()[["a", "b"]], frame)


def test_equal_fits_give_equal_predictions():
    first, second = (bac.fit(nested([10]), kernel="matern52", seed=3).loo() for _ in range(2))
    np.testing.assert_array_equal(first.quantile(Q), second.quantile(Q))


def test_an_exact_multiple_of_the_cheap_code_inherits_its_error():
    [(x, y)] = nested([12])
    loo = at_ranges([(x, y), (x[:6], 2 * y[:6] + 1)]).loo()
    cheap = at_ranges([(x, y)]).loo()
    np.testing.assert_allclose(loo.mean, 2 * cheap.mean[:6] + 1)
    np.testing.assert_allclose(loo.std, 2 * cheap.std[:6])


def test_too_few_runs():
    with pytest.warns(bac.ModelWarning, match="so few"):
        fit = at_ranges(nested([10, 3]))
    with pytest.raises(bac.DataError, match=r"Level 1 has too few.*has 2, and needs 3.*scale=1"):
        fit.loo()


@pytest.mark.filterwarnings("ignore:.*(no run shows|do not test)")
def test_a_run_that_alone_identifies_the_trend():
    x = np.column_stack([np.linspace(0, 1, 8), np.arange(8) == 5])
    fit = at_ranges([(x, code(x, 0))], trend="linear")
    with pytest.raises(bac.DataError, match=r"row 5 cannot be left out.*identify its trend"):
        fit.loo()


def test_keep_cheap_is_a_switch():
    with pytest.raises(ValueError, match="keep_cheap must be True or False"):
        at_ranges(nested([8])).loo(keep_cheap="no")


def test_compare_scores_both_models():
    levels = nested([40, 12])
    y, options = levels[-1][1], {"kernel": ["gaussian", "matern52"], "scale": [1.5]}
    fit = bac.Cokriging(levels, nugget=False, **options).optimize(seed=0)
    alone = bac.Cokriging(levels[-1:], nugget=False, kernel="matern52").optimize(seed=0)
    table = fit.compare()
    assert list(table.index) == ["rmse", "crps", "interval_score", "coverage", "length"]
    assert list(table) == ["cokriging", "expensive_only", "difference", "difference_se"]
    for column, each in [("cokriging", fit), ("expensive_only", alone)]:
        assert table[column].to_dict() == pytest.approx(vars(bac.score(each.loo(), y)), rel=1e-3)
    np.testing.assert_allclose(table.difference, table.cokriging - table.expensive_only)
    assert table.difference["crps"] < 0

    ours, theirs = (np.diff(each.loo().interval(), axis=0)[0] for each in (fit, alone))
    paired = (ours - theirs).std(ddof=1) / np.sqrt(len(y))
    assert table.difference_se["length"] == pytest.approx(paired, rel=1e-3)
    # The delta method, by a numerical derivative in the weight of each run.
    errors = np.array([(each.loo().mean - y) ** 2 for each in (fit, alone)])
    nudged = np.sqrt((1 - 1e-7) * errors.mean(axis=1, keepdims=True) + 1e-7 * errors)
    influence = (nudged[0] - nudged[1]) / 1e-7
    expected = influence.std(ddof=1) / np.sqrt(len(y))
    assert table.difference_se["rmse"] == pytest.approx(expected, rel=1e-3)


def test_copies_of_rows_do_not_shrink_the_standard_error():
    cheap, (x, y) = nested([14, 8])
    twice = at_ranges([cheap, (np.tile(x, (2, 1)), np.tile(y, 2))]).compare()
    pd.testing.assert_frame_equal(twice, at_ranges([cheap, (x, y)]).compare())


@pytest.mark.filterwarnings("ignore:.*treated as noisy")
@pytest.mark.parametrize("levels", [repeated(), apart(3)])
def test_compare_takes_every_kind_of_fit(levels):
    fit = bac.Cokriging(levels, kernel="matern52").optimize(seed=0, effort=1)
    table = fit.compare()
    assert np.isfinite(table.values).all()
    assert table.cokriging["crps"] == pytest.approx(bac.score(fit.loo(), levels[-1][1]).crps)


def test_compare_needs_cheap_runs():
    with pytest.raises(ValueError, match="one level"):
        at_ranges(nested([8])).compare()


def test_the_work_is_done_once_and_freed_with_the_fit():
    fit = at_ranges(nested([12, 7]))
    assert fit.loo() is fit.loo()
    assert fit.loo() is not fit.loo(keep_cheap=True)
    prediction = weakref.ref(fit.loo())
    del fit
    gc.collect()
    assert prediction() is None


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_an_extension_keeps_its_inputs_when_the_one_run_that_varies_another_is_left_out():
    x = np.column_stack([np.r_[1, np.zeros(23)], np.random.default_rng(0).random((24, 2))])
    y = np.log(x[:, 2] + 0.1) * (1 + x[:, 1]) + 0.1 * x[:, 0]
    top = y[:10] + np.sin(2 * x[:10, 1])
    fit = bac.fit([(x, y), (x[:10], top)], seed=0)
    assert np.abs(fit.draws.warp.isel(level=0, input=2)).mean() > 1
    # Nothing is known of the first input without that run, so its interval must allow for much.
    lower, upper = fit.loo().interval()
    assert lower[0] < top[0] < upper[0]
