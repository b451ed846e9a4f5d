"""`to_arviz(prior=True)`."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.diagnostics import arviz, is_legacy
from tests import dense
from tests.test_diagnostics import pytestmark as of_plots

pytestmark = [of_plots]

X = np.random.default_rng(0).random((9, 2)) * [1, 30]
Y = np.sin(4 * X[:, 0]) + np.abs(X[:, 1] / 30 - 0.4)
NEW = np.array([[0.5, 5.0], [0.9, 25.0]])
NAMED = {"kernel": "matern52", "nugget": False, "seed": 0}
SPACINGS = np.ptp(X, axis=0) / len(X) ** 0.5


@cache
def data():
    return bac.fit([(X, Y)], **NAMED).to_arviz(prior=True, x=NEW)


def flat(values):
    return values.values.reshape(values.sizes["chain"] * values.sizes["draw"], -1)


def sensitivity(data, name):
    az = arviz()
    if is_legacy():
        return az.psens(data, component="prior", var_names=[name]).values
    return az.psense(data, var_names=[name])[name].values


def test_the_prior_is_the_jointly_robust_one():
    terms = SPACINGS / flat(data().prior["phi"])
    assert stats.kstest(terms.sum(axis=1), stats.gamma(0.5, scale=2).cdf).pvalue > 0.001
    assert stats.kstest(terms[:, 0] / terms.sum(axis=1), "uniform").pvalue > 0.001


def test_the_log_prior_is_what_the_likelihood_leaves_of_the_posterior():
    phi, ones = flat(data().posterior["phi"])[:20], np.ones((len(X), 1))
    likelihood = [dense.log_likelihood(dense.matern52(X, X, own), ones, Y) for own in phi]
    rest = flat(data().sample_stats["lp"])[:20, 0] - likelihood
    assert np.ptp(rest - flat(data().log_prior["theta"])[:20, 0]) < 1e-6


def test_each_prediction_is_at_its_own_draw():
    ones, shares = np.ones((len(X), 1)), []
    for phi, y in zip(
        *map(flat, [data().posterior[v] for v in ("phi", "prediction")]), strict=True
    ):
        location, scale, dof, *_ = dense.krige(X, Y, ones, NEW, ones[:2], phi)
        shares.append(stats.t.cdf(y, dof, location, np.sqrt(scale.diagonal())))
    assert (stats.kstest(shares, "uniform").pvalue > 0.001).all()


def test_power_scaling_tells_a_prior_that_matters_from_one_that_does_not():
    def tight(phi):
        return stats.norm.logpdf(np.log(phi[0]), np.log(0.05), 0.15) - np.log(phi[0])

    x = np.linspace(0, 1, 12)
    y, found = np.sin(6 * x) + np.abs(x - 0.4), {}
    for prior in ("jointly_robust", tight):
        own = bac.fit([(x, y)], prior=prior, **NAMED).to_arviz(prior=True, x=[0.5])
        found[prior] = np.array([sensitivity(own, v).item() for v in ("phi", "prediction")])
    assert found["jointly_robust"][1] < 0.05 < found[tight][0]
    assert (found[tight] > 2 * found["jointly_robust"]).all()
    scores = (np.log(own.prior["phi"].values.ravel()) - np.log(0.05)) / 0.15
    assert stats.kstest(scores[::4], "norm").pvalue > 0.001


def test_a_power_of_the_prior_leaves_the_candidates_chances_alone():
    def entropy(name):
        """Of x = log(T · shares), by the formulas of the gamma and Dirichlet distributions."""
        k = 2 + name.endswith("nugget")
        rng = np.random.default_rng(0)
        total, shares = rng.gamma(0.5, 2, 10**5), rng.dirichlet(np.ones(k), 10**5)
        logs = stats.gamma(0.5, scale=2).logpdf(total) + np.log(total)
        return -np.mean(logs + np.log(k - 1) + np.log(shares).sum(axis=1))

    fit = bac.fit([(X, Y)], kernel="matern52", seed=0)
    term, has = flat(fit.to_arviz(prior=True).log_prior["candidate"]), flat(fit.draws.nugget) > 0
    assert term[has] == pytest.approx(entropy("nugget"), abs=0.15)
    assert term[~has] == pytest.approx(entropy("none"), abs=0.15)


@pytest.mark.parametrize("log", [False, True])
def test_the_default_model_of_several_outputs_that_are_not_nested(log):
    x, apart = np.linspace(0, 1, 14), np.linspace(0.03, 0.97, 7)
    levels = [
        (v, np.c_[np.sin(7 * v), np.abs(v - 0.3)] + k * v[:, None] ** 2)
        for k, v in enumerate([x, apart])
    ]
    found = bac.fit(levels, seed=0).to_arviz(prior=True, log=log)
    name = "log_phi" if log else "phi"
    assert found.log_prior["theta"].dims == ("chain", "draw", "level", "output")
    for own, values in found.prior.data_vars.items():
        assert values.sizes == found.posterior[own].sizes
        assert np.isfinite(values).all()
    assert np.isfinite(sensitivity(found, name)).all()
    plot = arviz().plot_dist_comparison if is_legacy() else arviz().plot_prior_posterior
    if log:
        assert plot(found, var_names=[name]) is not None


def test_an_objective_prior_is_the_posterior_over_the_likelihood():
    x = np.linspace(0, 1, 8)
    y = np.sin(6 * x) + np.abs(x - 0.4)
    found = bac.fit([(x, y)], prior="reference", **NAMED).to_arviz(prior=True)
    phi, x = flat(found.posterior["phi"])[:10], x[:, None]
    likelihood = [dense.log_likelihood(dense.matern52(x, x, own), x**0, y) for own in phi]
    rest = flat(found.sample_stats["lp"])[:10, 0] - likelihood
    assert np.ptp(rest - flat(found.log_prior["theta"])[:10, 0]) < 1e-5


def test_what_has_no_prior_to_show_says_so():
    with pytest.raises(ValueError, match=r"optimize\(\) has only one"):
        bac.Cokriging([(X, Y)]).optimize(seed=0).to_arviz(prior=True)

    def no_end(phi):
        return -np.log(phi[0]) - 0.01 / phi[0]

    x = np.linspace(0, 1, 12)
    fit = bac.fit([(x, np.sin(9 * x) + np.abs(x - 0.4))], prior=no_end, **NAMED)
    with pytest.warns(bac.ModelWarning, match="no_end prior could not be sampled"):
        found = fit.to_arviz(prior=True)
    assert not hasattr(found, "prior")
    assert "theta" in found.log_prior
