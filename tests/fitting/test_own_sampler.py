"""The posterior in the user's hands: its density, and predictions from the user's own draws."""

import pickle
from functools import cache

import emcee
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.sampling.slices import redrawn
from tests import dense

RNG = np.random.default_rng(0)
X, APART, NEW = (RNG.random((n, 2)) * [1, 50] for n in (26, 11, 5))
NEW = 0.6 * NEW + [0.2, 10]
NAMED = {"kernel": "matern52", "nugget": False}


def low(x):
    return np.sin(5 * x[:, 0]) + np.exp(x[:, 1] / 20) + np.abs(x[:, 0] - 0.4)


def high(x):
    return 1.5 * low(x) + np.sin(x[:, 0] * x[:, 1] / 9)


LEVELS = {
    "nested": [(X, low(X)), (X[:12], high(X[:12]))],
    "not nested": [(X, low(X)), (APART, high(APART))],
    "stated noise": [(X, low(X) + RNG.normal(0, 0.2, len(X)), 0.2)],
}


@cache
def default(name):
    return bac.fit(LEVELS[name], seed=0)


@pytest.mark.parametrize("name", LEVELS)
def test_every_candidate_of_the_default_has_a_density_and_draws(name):
    fit = default(name)
    for level, weights in enumerate(fit.weights):
        assert fit.posterior(level).candidate == max(weights, key=weights.get)
        for candidate in weights:
            posterior = fit.posterior(level, candidate)
            draws = posterior.draws
            assert draws.shape[1] == posterior.ndim == len(set(posterior.names))
            assert len(draws) >= 100
            assert np.isfinite(posterior.log_prob(draws)).all()
            assert posterior.log_prob(np.full(posterior.ndim, np.nan)) == -np.inf


@pytest.mark.parametrize("name", LEVELS)
@pytest.mark.statistical
def test_a_stock_sampler_on_the_density_finds_the_fits_draws(name):
    posterior = pickle.loads(pickle.dumps(default(name).posterior()))
    own, rng = posterior.draws, np.random.default_rng(0)
    sampler = emcee.EnsembleSampler(40, posterior.ndim, posterior.log_prob, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(
        np.median(own, axis=0) + 0.01 * rng.standard_normal((40, posterior.ndim)), 2000
    )
    theirs = sampler.get_chain(discard=600, flat=True)
    error = 0.5 * np.sqrt(2 / len(own) + sampler.get_autocorr_time(tol=0) / len(theirs))
    assert (np.abs((theirs < np.median(own, axis=0)).mean(axis=0) - 0.5) < 4 * error).all()


def test_the_columns_are_in_the_users_units():
    fit = bac.fit(LEVELS["stated noise"], kernel="matern52", nugget=True, seed=0)
    posterior, draws = fit.posterior(), fit.draws.squeeze("level").stack(k=["chain", "draw"])
    assert posterior.names == ["xi[x0]", "xi[x1]", "log_nugget", "log_sigma2"]
    expected = np.vstack([1 / draws.phi, draws.nugget, draws.sigma2]).T
    np.testing.assert_allclose(np.exp(posterior.draws), expected)
    xi = posterior.draws[:5]
    logs = xi * [-1, -1, 1, 1]
    in_phi = posterior.log_prob(xi) - logs.sum(axis=1)
    np.testing.assert_allclose(posterior.log_prob_phi(np.exp(logs)), in_phi)


def test_a_candidate_of_the_default_is_the_named_models_posterior():
    options = {"transform": "none", "log_inputs": []}
    posterior = bac.fit(LEVELS["nested"], seed=0, **options).posterior(1, "matern52")
    named = bac.Cokriging(LEVELS["nested"], **NAMED).posterior(1)
    assert np.ptp(posterior.log_prob(named.draws) - named.log_prob(named.draws)) < 1e-6


def test_an_input_that_never_varies_has_no_column():
    fit = bac.fit([(np.insert(X, 1, 7.0, axis=1), low(X))], seed=0, **NAMED)
    assert fit.posterior().names == ["xi[x0]", "xi[x2]"]
    np.testing.assert_allclose(fit.posterior().draws[0], -np.log(fit.draws.phi[0, 0, 0, ::2]))


def test_a_saved_fit_has_the_same_posterior(tmp_path):
    default("not nested").save(tmp_path / "fit.nc")
    before, after = default("not nested").posterior(), bac.load(tmp_path / "fit.nc").posterior()
    np.testing.assert_array_equal(before.draws, after.draws)
    np.testing.assert_allclose(after.log_prob(after.draws), before.log_prob(after.draws), 1e-6)


def test_what_is_not_there_is_named():
    with pytest.raises(ValueError, match=r"Level 1 has no candidate 'gausian'.*'gaussian'"):
        default("nested").posterior(1, "gausian")
    with pytest.raises(ValueError, match=r"sample\(\).posterior\(level, candidate\)"):
        bac.Cokriging(LEVELS["nested"]).posterior(-1)
    two = bac.fit([(X, np.c_[low(X), high(X)])], share_ranges=False, seed=0, **NAMED)
    with pytest.raises(ValueError, match="output='y0'"):
        two.posterior()
    np.testing.assert_allclose(
        two.posterior(output=1).draws[0], -np.log(two.draws.phi[0, 0, 0, :, 1])
    )
    with pytest.raises(ValueError, match="improper"):
        _ = bac.Cokriging([(X, low(X))], prior="flat").posterior(0).draws


@given(st.integers(2, 70), st.integers(0, 99))
def test_given_draws_predict_as_the_mixture_of_the_dense_formulas(count, seed):
    rng = np.random.default_rng(seed)
    phi, nugget = rng.uniform(0.2, 1, (count, 2)) * [1, 50], 0.01 * rng.integers(0, 3, count)
    fit = bac.Cokriging([(X, low(X))], kernel="matern52").condition(np.c_[phi, nugget])
    ones, parts = np.ones((len(X), 1)), []
    for own, eta in zip(phi, nugget, strict=True):
        location, scale, dof, *_ = dense.krige(X, low(X), ones, NEW, ones[:5], own, eta)
        s2 = dense.gls(dense.matern52(X, X, own) + eta * np.eye(len(X)), ones, low(X))[-1]
        parts.append(stats.t(dof, location, np.sqrt(scale.diagonal() + eta * s2 / dof)))
    prediction = fit.predict(NEW)
    np.testing.assert_allclose(prediction.mean, np.mean([v.mean() for v in parts], axis=0), 1e-7)
    second = np.mean([v.moment(2) for v in parts], axis=0)
    np.testing.assert_allclose(prediction.var, second - prediction.mean**2, 1e-5)
    below = np.mean([v.cdf(prediction.quantile(0.9)) for v in parts], axis=0)
    np.testing.assert_allclose(below, 0.9, atol=0.005)  # quantiles come from quasi-random paths
    assert fit.weights[0]["matern52"] == pytest.approx(np.mean(nugget == 0))


def test_levels_may_have_different_numbers_of_draws(tmp_path):
    model, rng = bac.Cokriging(LEVELS["nested"], **NAMED), np.random.default_rng(0)
    first, second = (rng.uniform(0.2, 1, (k, 2)) * [1, 50] for k in (3, 5))
    means = [model.condition([a, b]).predict(NEW).mean for a in first for b in second]
    fit = model.condition([first, pd.DataFrame(second[:, ::-1], columns=["x1", "x0"])])
    fit.save(tmp_path / "fit.nc")
    for each in (fit, bac.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(each.predict(NEW).mean, np.mean(means, axis=0), 1e-9)
    more = [(APART[:1], low(APART[:1])), None]
    levels = [(np.r_[X, APART[:1]], low(np.r_[X, APART[:1]])), LEVELS["nested"][1]]
    again = bac.Cokriging(levels, **NAMED).condition([first, second])
    np.testing.assert_allclose(fit.update(more).predict(NEW).var, again.predict(NEW).var, 1e-7)


@pytest.mark.parametrize("name", LEVELS)
@pytest.mark.filterwarnings("ignore:.*leave-one-out predictions")
@pytest.mark.statistical
def test_a_fits_own_ranges_give_its_predictions_back(name):
    model = bac.Cokriging(LEVELS[name], **NAMED)
    fit = model.sample(seed=0)
    again = model.condition([fit.draws.phi.isel(level=t) for t in range(len(LEVELS[name]))])
    assert "given draws" in repr(again)
    assert "Not checked" in bac.report.render(again)
    ours, theirs = fit.predict(NEW), again.predict(NEW)
    assert (np.abs(np.subtract(ours.interval(), theirs.interval())) < 0.1 * ours.std).all()
    # σ² was not given, and is drawn again.
    logs = [np.log(each.draws.sigma2[..., -1].values.ravel()) for each in (fit, again)]
    assert stats.ks_2samp(*logs).statistic < 0.06
    np.testing.assert_allclose(np.median(again.loo().std / fit.loo().std), 1, atol=0.05)


def test_draws_may_have_all_the_columns_of_the_posterior():
    model = bac.Cokriging(LEVELS["stated noise"], **NAMED)
    rows = np.exp(model.posterior(0).draws[:50] * [-1, -1, 1])
    np.testing.assert_allclose(model.condition([rows]).draws.sigma2.values.ravel(), rows[:, 2])
    with pytest.raises(ValueError, match="could be the nugget, or σ²"):
        bac.Cokriging(LEVELS["stated noise"], kernel="matern52").condition([rows])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (-np.ones((4, 2)), r"positive and finite.*give posterior.to_phi\(ξ\)"),
        ([[1, 1], [1, np.nan]], "positive and finite"),
        (np.ones((2, 40)), "40 values.*a row for each draw"),
        (np.ones((0, 2)), r"shape \(draws, ranges\)"),
    ],
)
def test_bad_draws_are_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        bac.Cokriging([(X, low(X))], **NAMED).condition([rows])


def test_slices_reach_each_rows_conditional_from_far_away():
    class Narrow:
        def log_prob(self, theta):
            return -0.5 * ((theta[:, 1] - theta[:, 0]) / 0.05) ** 2

    start = np.c_[np.linspace(-15, 15, 2000), np.zeros(2000)]
    found = redrawn(Narrow(), start, np.array([1]), np.random.default_rng(0))
    np.testing.assert_array_equal(found[:, 0], start[:, 0])
    assert stats.kstest((found[:, 1] - found[:, 0]) / 0.05, "norm").pvalue > 0.001


def test_labels_say_where_draws_belong():
    levels = dict(zip(["low", "high"], LEVELS["nested"], strict=True))
    model = bac.Cokriging(levels, kernel="matern52", nugget=True)
    posteriors, xi = [*map(model.posterior, levels)], np.array([[0.5, -3, -9], [0, -4, -7]])
    phi = posteriors[0].to_phi(xi)
    np.testing.assert_allclose(phi, np.exp(xi * [-1, -1, 1]))
    labelled = xr.DataArray(phi, {"level": list(levels)}, ("level", "input"))
    expected = model.condition(phi).predict(NEW).mean
    for given_ in (labelled[::-1], labelled.T, {"high": phi[1], "low": phi[0]}):
        np.testing.assert_array_equal(model.condition(given_).predict(NEW).mean, expected)
    frame = pd.DataFrame(xi, columns=posteriors[0].names).iloc[:, ::-1]
    np.testing.assert_array_equal(posteriors[0].log_prob(frame), posteriors[0].log_prob(xi))
    with pytest.raises(ValueError, match="to_phi"):
        model.condition([frame, frame])
