"""The groups of `to_arviz` beside the posterior, and ArviZ's own functions on them."""

import re
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_arcokrig as bac
from bayes_arcokrig.diagnostics import arviz, is_legacy
from bayes_arcokrig.sampling import moves
from tests import dense
from tests.test_diagnostics import pytestmark as of_plots

pytestmark = [of_plots, pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")]

X = np.random.default_rng(0).random((24, 1))
LOW = np.sin(9 * X[:, 0]) + np.abs(X[:, 0] - 0.4) + 2
HIGH = (1.5 * LOW + np.abs(np.cos(7 * X[:, 0])))[:14]
NAMED = {"kernel": "matern52", "nugget": False}


@cache
def fitted(kernel="matern32"):
    return bac.fit([(X, LOW), (X[:14], HIGH)], kernel=kernel, nugget=False, seed=0)


def student(phi, keep, run, y=HIGH, w=LOW):
    """Of one run given some others, by the dense formula."""
    design = dense.with_constant(w[:14])
    location, scale, dof, *_ = dense.krige(
        X[keep], y[keep], design[keep], X[[run]], design[[run]], phi
    )
    return stats.t(dof, location[0], np.sqrt(scale[0, 0]))


@pytest.mark.parametrize("transform", ["none", "log"])
def test_each_runs_density_is_the_dense_one_in_the_users_units(transform):
    model = bac.Cokriging([(X, LOW), (X[:14], HIGH)], transform=transform, **NAMED)
    with pytest.warns(bac.ModelWarning, match="single draw"):
        found = model.condition([0.2, 0.1]).to_arviz(loo=True).log_likelihood.y.values.ravel()
    y, w, jacobian = (np.log(HIGH), np.log(LOW), HIGH) if transform == "log" else (HIGH, LOW, 1)
    each = [student(0.1, np.delete(np.arange(14), i), i, y, w).logpdf(y[i]) for i in range(14)]
    np.testing.assert_allclose(found, each - np.log(jacobian), atol=1e-6)


@pytest.mark.statistical
def test_the_elpd_agrees_with_refits():
    result = arviz().loo(fitted("matern52").to_arviz(loo=True), pointwise=True)
    found, trusted = (
        np.asarray(result.loo_i if is_legacy() else result.elpd_i),
        result.pareto_k < 0.7,
    )
    assert trusted.sum() >= 11
    for run in np.flatnonzero(trusted)[::2]:
        keep = np.delete(np.arange(14), run)
        refit = bac.fit([(X, LOW), (X[keep], HIGH[keep])], seed=1, **NAMED)
        phi = refit.draws.phi.values[..., 1, 0].ravel()[::8]
        terms = np.array([student(value, keep, run).logpdf(HIGH[run]) for value in phi])
        expected = special.logsumexp(terms) - np.log(len(phi))
        error = np.exp(terms - expected).std() * np.sqrt(1 / len(phi) + 1 / 400)
        assert abs(found[run] - expected) < 4 * error


def test_compare_prefers_the_fit_with_cheap_runs():
    alone = bac.fit([(X[:14], HIGH)], kernel="matern32", nugget=False, seed=0)
    fits = {"alone": alone, "both": fitted()}
    table = arviz().compare({name: fit.to_arviz(loo=True) for name, fit in fits.items()})
    assert table.index.tolist() == ["both", "alone"]


def test_predictive_checks_draw():
    az, data = arviz(), fitted().to_arviz(loo=True)
    plots = [lambda: az.plot_ppc_dist(data), lambda: az.plot_loo_pit(data)]
    if is_legacy():
        plots = [lambda: az.plot_ppc(data, num_pp_samples=20), lambda: az.plot_loo_pit(data, "y")]
    for plot in plots:
        plot()
        assert plt.gcf().axes[0].has_data()
        plt.close("all")


def test_the_draws_of_each_run_follow_its_density():
    data = fitted("matern52").to_arviz(loo=True)
    phi = fitted("matern52").draws.phi.values[0, :, 1, 0]
    pairs = zip(phi, data.posterior_predictive.y.values[0, :, 3], strict=True)
    shares = [student(value, np.delete(np.arange(14), 3), 3).cdf(y) for value, y in pairs]
    assert stats.kstest(shares, "uniform").pvalue > 1e-3


def test_the_data_the_samplers_figures_and_predictions():
    fit, new = fitted(), np.array([[0.2], [0.55]])
    data, model = (
        fit.to_arviz(x=new),
        bac.Cokriging([(X, LOW), (X[:14], HIGH)], kernel="matern32", nugget=False),
    )
    np.testing.assert_array_equal(data.observed_data.y, HIGH)
    for name, expected in {"x": X[:14], "x_0": X, "y_0": LOW}.items():
        np.testing.assert_array_equal(data.constant_data[name], expected)
    xi = -np.log(fit.draws.phi.values[0, :20])
    expected = sum(model.posterior(t).log_prob(xi[:, t]) for t in (0, 1))
    # A draw of very long ranges has a near-singular matrix, and so some rounding noise.
    np.testing.assert_allclose(np.diff(data.sample_stats.lp[0, :20]), np.diff(expected), atol=1e-3)
    rate = fit.summary().acceptance_fraction.mean()
    np.testing.assert_allclose(data.sample_stats.acceptance_rate, rate)
    np.testing.assert_array_equal(data.predictions_constant_data.x, new)
    paths, prediction = data.predictions.y.values.reshape(-1, 2), fit.predict(new)
    error = prediction.std / np.sqrt(len(paths))
    np.testing.assert_array_less(np.abs(paths.mean(axis=0) - prediction.mean), 4.5 * error)


@pytest.mark.parametrize("case", ["not nested", "known noise", "failed", "labels", "repeats"])
def test_awkward_runs_have_finite_densities_in_the_users_order(case):
    x, top, y, chosen = X, X[:14], HIGH, {}
    if case == "not nested":
        top = top + 0.01
    if case == "labels":
        x = pd.DataFrame({"u": X[:, 0], "kind": ["p", "q"] * 12})
        top = x[:14]
    if case == "repeats":
        top, y = np.r_[top, top[:1]], np.r_[y, y[:1]]
    pairs = [(x, LOW), (top, y, 0.1) if case == "known noise" else (top, y)]
    if case == "failed":
        pairs, chosen = [(a, np.column_stack([b, b**2])) for a, b in pairs], {"failed": "skip"}
        pairs[1][1][2, 1] = np.nan
    data = bac.fit(pairs, **NAMED, **chosen, seed=0).to_arviz(loo=True)
    expected = pairs[1][1][:14].ravel()
    np.testing.assert_array_equal(data.observed_data.y, expected[~np.isnan(expected)])
    assert data.log_likelihood.y.shape[2:] == data.observed_data.y.shape
    assert np.isfinite(data.log_likelihood.y).all()
    assert np.corrcoef(data.posterior_predictive.y[0, 0], data.observed_data.y)[0, 1] > 0.8


def test_too_few_runs_are_refused():
    fit = bac.Cokriging([(X[:2], LOW[:2])], **NAMED)
    with pytest.warns(bac.ModelWarning), pytest.raises(bac.DataError, match="too few runs"):
        fit.condition([0.2]).to_arviz(loo=True)


def test_a_runs_repeats_are_left_out_with_it():
    x = np.repeat(X[:10], 3, axis=0)
    y = np.sin(14 * x[:, 0]) + np.random.default_rng(1).normal(0, 0.03, 30)
    fit = bac.Cokriging([(x, y)], kernel="matern52", nugget=True).condition([[0.08, 0.01]])
    with pytest.warns(bac.ModelWarning, match="single draw"):
        found = fit.to_arviz(loo=True).log_likelihood.y.values.ravel()
    k, ones = dense.matern52(x, x, 0.08) + 0.01 * np.eye(30), np.ones((30, 1))
    for run in range(30):
        keep = np.flatnonzero(x[:, 0] != x[run, 0])
        inverse, spread, b, s2 = dense.gls(k[np.ix_(keep, keep)], ones[keep], y[keep])
        weights = k[run, keep] @ inverse
        variance = k[run, run] - weights @ k[run, keep] + (1 - weights.sum()) ** 2 * spread.item()
        law = stats.t(26, b.item() + weights @ (y[keep] - b), np.sqrt(variance * s2 / 26))
        assert found[run] == pytest.approx(law.logpdf(y[run]), abs=1e-6)


def test_a_plug_in_fit_is_refused_before_arviz_can_fail():
    fit = bac.Cokriging([(X, LOW)], **NAMED).optimize(seed=0, effort=1)
    with pytest.raises(ValueError, match=r"needs a fit that was sampled.*sample\(\)"):
        fit.to_arviz(loo=True)
    assert fit.to_arviz().observed_data.y.size == 24


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_divergences_reach_the_summary_arviz_and_the_saved_file(monkeypatch, tmp_path):
    assert not fitted().to_arviz().sample_stats.diverging.any()
    monkeypatch.setattr(moves, "_DIVERGED_NATS", 2)  # so strict that some ordinary paths count
    x = np.random.default_rng(2).random((40, 30))
    fit = bac.fit([(x, np.sin(x @ np.linspace(0, 1, 30)))], seed=0, **NAMED)
    fit.save(tmp_path / "fit.nc")
    [count], flags = fit.summary().divergences, fit.to_arviz().sample_stats.diverging
    assert 0 < flags.sum() <= count
    again = bac.load(tmp_path / "fit.nc")
    assert again.to_arviz().sample_stats.diverging.equals(flags)
    assert re.search(rf"\b{count} .*diverg", repr(again))


@pytest.mark.filterwarnings("ignore:.*has the same value")
@pytest.mark.parametrize("share", [True, False])
def test_a_constant_output_is_left_out_of_the_scores(share):
    x = np.linspace(0, 1, 9)
    y = pd.DataFrame({"still": 3.0, "u": np.sin(5 * x) + np.abs(x - 0.4)})
    options = {"kernel": "matern52", "nugget": False, "share_ranges": share, "seed": 0}
    data = bac.fit([(x, y)], **options).to_arviz(loo=True)
    alone = bac.fit([(x, y[["u"]])], **options).to_arviz(loo=True)
    assert data.log_likelihood["y"].shape[2:] == data.observed_data["y"].shape == (9, 1)
    ours, theirs = (each.log_likelihood["y"].values.reshape(-1, 9) for each in (data, alone))
    error = theirs.std(axis=0) * (2 / 400) ** 0.5  # the chains promise an effective size of 400
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4 * error).all()
