"""Runs with a stated noise, against the dense Gaussian formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.validation import leave_one_out
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.runs.noise_weights import noise_weights
from tests import dense
from tests.predictive.test_predictive import assert_paths_agree

RNG = np.random.default_rng(0)
X, NEW = np.r_[[[0, 0], [1, 1]], RNG.random((22, 2))], RNG.random((5, 2))
SD = np.where(X[:, 0] < 0.5, 0.003, 0.3) * (np.arange(24) % 6 > 0)  # four runs are exact
Y = np.sin(5 * X[:, 0]) + X[:, 1] ** 2 + RNG.normal(0, SD)
TOP_SD = RNG.uniform(0.01, 0.2, 12)
TOP = 2 * np.sin(5 * X[:12, 0]) + np.cos(3 * X[:12, 1]) + RNG.normal(0, TOP_SD)
ONES, PHI = np.ones((24, 1)), np.array([0.5, 1.2])
MATERN = {"kernel": "matern52", "nugget": False}


def covariance(phi, sigma2, nugget=0.0):
    return sigma2 * (dense.matern52(X, X, phi) + np.diag(nugget * (SD > 0))) + np.diag(SD**2)


def log_density(phi, sigma2, nugget=()):
    """In ξ, log η and log σ²."""
    k = covariance(phi, sigma2, *nugget)
    _, spread, _, s2 = dense.gls(k, ONES, Y)
    terms = np.r_[24**-0.5 / phi, nugget]
    prior = stats.gamma.logpdf(terms.sum(), 0.5, scale=2) + np.log(terms).sum()
    prior += stats.norm.logpdf(np.log(sigma2 / Y.var()), 0, 6) - (len(terms) - 1) * np.log(
        terms.sum()
    )
    return prior + (np.linalg.slogdet(spread)[1] - np.linalg.slogdet(k)[1] - s2) / 2


def krige(new, sigma2, rows=slice(None)):
    k = covariance(PHI, sigma2)[rows][:, rows]
    inverse, spread, b, _ = dense.gls(k, ONES[rows], Y[rows])
    r = sigma2 * dense.matern52(X[rows], new, PHI)
    u = 1 - ONES[rows].T @ inverse @ r
    mean = b + r.T @ inverse @ (Y[rows] - b)
    return mean, sigma2 * dense.matern52(new, new, PHI) - r.T @ inverse @ r + u.T @ spread @ u


@given(st.lists(st.floats(-1.5, 1), min_size=4, max_size=4), st.booleans())
def test_density_is_the_dense_one(logs, nugget):
    posterior = bac.Cokriging([(X, Y, SD)], kernel="matern52", nugget=nugget).posterior(0)
    points = np.array([logs, [0.2] * 4])[:, [0, 1, 2, 3] if nugget else [0, 1, 3]]
    expected = [log_density(np.exp(-p[:2]), np.exp(p[-1]), np.exp(p[2:-1])) for p in points]
    assert np.diff(posterior.log_prob(points)) == pytest.approx(np.diff(expected), abs=1e-5)


@pytest.fixture(scope="module")
def given_ranges():
    fit = bac.Cokriging([(X, Y, SD)], **MATERN).condition(PHI)
    return fit, fit.draws.sigma2.item()


def test_prediction_is_of_the_response_beneath_the_noise(given_ranges):
    fit, sigma2 = given_ranges
    new = np.r_[NEW, X[:4]]
    mean, joint = krige(new, sigma2)
    assert_allclose(fit.predict(new).mean, mean, atol=1e-8)
    assert_allclose(fit.predict(new).var, joint.diagonal(), atol=1e-10)
    assert_paths_agree(fit.simulate(NEW, 20_000, seed=0), fit.predict(NEW))


def test_a_zero_sd_is_an_exact_run():
    fit = bac.fit([(X, Y, SD)], seed=0)
    assert fit.converged
    assert_array_equal(fit.predict(X[SD == 0]).mean, Y[SD == 0])
    assert not fit.predict(X[SD == 0]).std.any()
    assert fit.predict(X[SD > 0]).std.all()
    zeros, bare = (bac.Cokriging([level], **MATERN).condition(PHI) for level in [(X, Y, 0), (X, Y)])
    assert_array_equal(zeros.predict(NEW).std, bare.predict(NEW).std)


def test_left_out_runs_have_their_own_noise(given_ranges):
    fit, sigma2 = given_ranges
    expected = [krige(X[[i]], sigma2, np.arange(24) != i) for i in range(24)]
    assert_allclose(fit.loo().mean, [mean[0] for mean, _ in expected], atol=1e-7)
    assert_allclose(fit.loo().var, [var[0, 0] for _, var in expected] + SD**2, rtol=1e-6)


def test_sampled_leave_one_out_is_a_refit():
    loo = bac.fit([(X, Y, SD)], seed=0, **MATERN).loo()
    for i in (3, 10):
        rest = np.arange(24) != i
        refit = bac.fit([(X[rest], Y[rest], SD[rest])], seed=1, **MATERN).predict(X[i])
        assert loo.mean[i] == pytest.approx(refit.mean[0], abs=0.2 * loo.std[i])
        assert loo.var[i] == pytest.approx(refit.var[0] + SD[i] ** 2, rel=0.2)


@pytest.fixture(scope="module")
def two_levels():
    return bac.Cokriging([(X, Y, SD), (X[:12], TOP, TOP_SD)], **MATERN).condition([PHI, 2 * PHI])


def test_the_noise_of_two_levels_is_independent(two_levels):
    """The top level builds on the smooth response below, and not on its partners' noisy runs."""
    draws, both = two_levels.draws.isel(chain=0, draw=0), np.r_[X[:12], NEW]
    (sigma0, sigma1), gamma = draws.sigma2.values, draws.gamma.values[1, 0]
    below, joint = krige(both, sigma0)
    k = gamma**2 * joint + sigma1 * dense.matern52(both, both, 2 * PHI)
    y = TOP - gamma * below[:12]
    inverse, _, b, _ = dense.gls(k[:12, :12] + np.diag(TOP_SD**2), ONES[:12], y)
    mean = gamma * below[12:] + b + k[12:, :12] @ inverse @ (y - b)
    assert_allclose(two_levels.predict(NEW).mean, mean, atol=1e-6)


@pytest.mark.slow
def test_folds_of_one_input_are_leave_one_out(monkeypatch):
    def loo():
        model = bac.Cokriging([(X, Y, SD), (X[:12], TOP, TOP_SD)], **MATERN)
        return model.sample(seed=0).loo()

    each = loo()
    monkeypatch.setattr(leave_one_out, "_MOST_REBUILT", 5)
    monkeypatch.setattr(leave_one_out, "_FOLDS", 12)
    folds = loo()
    assert np.median(np.abs(folds.mean - each.mean) / each.std) < 0.2
    assert np.median(folds.std / each.std) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("scale", [1.5, "constant", "linear"])
@pytest.mark.parametrize("level", [0, 1])
def test_gradient_is_that_of_the_density(scale, level):
    model = bac.Cokriging([(X, Y, SD), (X[:12], TOP, TOP_SD)], kernel="matern52", scale=scale)
    density = fitted_of(model.condition([PHI, PHI])).emulators[0].levels[level].model.density(1)
    theta, h = np.linspace(-1, 0.8, density.dim), 1e-4 * np.eye(density.dim)
    expected = (density.log_prob(theta + h) - density.log_prob(theta - h)) / 2e-4
    assert_allclose(density.with_gradient(theta[None])[1][0], expected, atol=2e-3, rtol=1e-4)


def test_the_default_weighs_noise_beyond_what_was_stated():
    x = np.linspace(0, 1, 60)
    y = np.sin(5 * x) + np.random.default_rng(0).normal(0, 0.2, 60)
    fit = bac.fit([(x, y, 0.02)], seed=0)
    assert sum(w for name, w in fit.weights[0].items() if name.endswith("+nugget")) > 0.99
    assert fit.predict(0.5).std == pytest.approx(0.2, rel=0.3)
    assert fit.predict(0.5, noise=False).std < 0.08


@pytest.mark.filterwarnings("ignore:.*has the same value")
def test_noisy_runs_that_a_constant_fits_are_not_exact():
    fit = bac.Cokriging([(X, np.ones(24), 0.1)], **MATERN).optimize(seed=0)
    assert (fit.predict(NEW).std >= 0.1 / np.sqrt(24)).all()


def test_each_output_has_its_own_noise_in_any_order_of_columns(tmp_path):
    y, sd = pd.DataFrame({"a": Y, "b": 3 * Y}), pd.DataFrame({"b": 3 * SD[::-1], "a": SD})
    fit = bac.Cokriging([(X, y, sd)], **MATERN).condition(PHI)
    alone = bac.Cokriging([(X, y.b, sd.b)], **MATERN).condition(PHI)
    assert_allclose(fit.predict(NEW).std[:, 1], alone.predict(NEW).std)
    fit.save(tmp_path / "fit.nc")
    assert_array_equal(bac.load(tmp_path / "fit.nc").predict(NEW).std, fit.predict(NEW).std)


def test_on_a_log_scale_the_noise_is_relative():
    logged = bac.Cokriging([(X, np.exp(Y), SD * np.exp(Y) / 3)], transform="log", **MATERN)
    direct = bac.Cokriging([(X, Y, SD / 3)], **MATERN).condition(PHI).predict(NEW)
    assert_allclose(np.log(logged.condition(PHI).predict(NEW).interval()), direct.interval(), 1e-4)
    with pytest.warns(bac.ModelWarning, match="up to 60% of the output"):
        bac.Cokriging([(X, np.exp(Y), 2 * SD * np.exp(Y))], transform="log", **MATERN).condition(
            PHI
        )


@pytest.mark.slow
def test_update_and_the_analyses(two_levels):
    whole = [(X, Y, SD), (X[:13], np.r_[TOP, 1.0], np.r_[TOP_SD, 0.1])]
    expected = bac.Cokriging(whole, **MATERN).condition([PHI, 2 * PHI]).predict(NEW)
    assert_allclose(
        two_levels.update([None, (X[12], 1.0, 0.1)]).predict(NEW).std, expected.std, 1e-5
    )
    with pytest.raises(bac.DataError, match="the new runs have none"):
        two_levels.update([None, (X[12], 1.0)])
    assert len(two_levels.suggest(2, cost=[1, 5], seed=0)) == 2
    page = bac.report.render(two_levels)
    assert "stated sd of 0 to 0.3" in page
    assert "Not known" not in page


@pytest.mark.parametrize(
    ("level", "message"),
    [
        ((X, Y, -0.1), r"Level 0: sd of 'y' is negative \(-0.1\) in row 0"),
        ((X, Y, np.r_[SD[:5], np.nan, SD[6:]]), "is missing in row 5"),
        ((X, Y, SD[:5]), r"sd has shape \(5,\), but y has 24"),
        ((X, np.c_[Y, Y], SD), "one standard deviation for each value"),
        ((X, Y, "a lot"), "sd has 'a lot'"),
        ((np.r_[X, X[:1]], np.r_[Y, 7], np.r_[SD, 0]), "rows 0 and 24 .* sd of zero"),
    ],
)
def test_errors(level, message):
    with pytest.raises(bac.DataError, match=message):
        bac.Cokriging([level])


def test_objective_priors_are_refused():
    with pytest.raises(bac.DataError, match="stated noise, for which the reference prior"):
        bac.Cokriging([(X, Y, SD)], prior="reference")


def test_a_tiny_sd_has_full_weight_and_overflows_nothing():
    x = np.linspace(0, 1, 9)
    np.testing.assert_array_equal(noise_weights(np.sin(6 * x), np.full(9, 1e-200)), 1)
