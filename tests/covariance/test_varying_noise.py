"""A noise that changes over the inputs."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.posterior.extensions import Extension
from tests import dense
from tests.predictive.test_predictive import assert_paths_agree

RNG = np.random.default_rng(11)
X, NORMALS = RNG.random((30, 2)).repeat(3, axis=0), RNG.normal(size=90)


def smooth(x):
    return np.sin(5 * x[:, 0]) - x[:, 1] ** 2


def sd(x):
    return 0.01 * np.exp(4 * x[:, 0])


Y = smooth(X) + sd(X) * NORMALS


@cache
def fitted():
    return bac.fit([(X, Y)], nugget=True, seed=0)


def test_the_density_and_its_gradient_are_those_of_the_dense_formula():
    [model] = bac.Cokriging([(X, Y)], nugget=True)._problem.groups[0].models
    density = model.extended(
        [Extension("stationary", "matern52", True, noise_inputs=(0,))]
    ).density(2)
    theta, z = np.array([[0.3, -1, -4, 1, 0.2, -0.5], [0.8, 0, -6, 2, -1, 0]]), model.design.runs.z
    u = 2 * z[:, 0]
    legendre = np.array([u, (3 * u**2 - 1) / 2, (5 * u**3 - 3 * u) / 2])
    terms = legendre.T * np.sqrt([3, 5, 7]) * [1.3, 0.7, 0.4]
    expected = [
        dense.log_likelihood(
            dense.matern52(z, z, np.exp(-row[:2])) + np.diag(np.exp(row[2] + terms @ row[3:])),
            np.ones((90, 1)),
            model.level.y[:, 0],
        )
        + stats.t.logpdf(row[3:], 4).sum()
        for row in theta
    ] + model.prior.log_density(theta[:, :2], theta[:, 2:3], model.geometry)
    heights, slopes = density.with_gradient(theta)
    assert np.diff(heights) == pytest.approx(np.diff(expected))
    steps = 1e-5 * np.eye(6)
    numeric = [(density.log_prob(theta + h) - density.log_prob(theta - h)) / 2e-5 for h in steps]
    assert_allclose(slopes, np.transpose(numeric), rtol=1e-3, atol=1e-3)


def test_intervals_suit_the_quiet_end_and_the_noisy_one(tmp_path):
    fit, new = fitted(), np.array([[0.1, 0.5], [0.9, 0.5]])
    lower, upper = fit.predict(new).interval()
    chance = np.diff(stats.norm.cdf([lower, upper], smooth(new), sd(new)), axis=0)
    assert (chance > 0.85).all()
    assert (upper - lower < 2.5 * 3.92 * sd(new)).all()
    assert "has a noise that changes with x0." in repr(fit)
    assert fit.draws.varying_noise.median(["chain", "draw"])[0, 0] == pytest.approx(4, abs=1)
    for noise in (True, False):
        assert_paths_agree(
            fit.simulate(new, 4000, seed=0, noise=noise), fit.predict(new, noise=noise)
        )
    fit.save(tmp_path / "fit.nc")
    assert bac.load(tmp_path / "fit.nc").predict(new).to_frame().equals(fit.predict(new).to_frame())


def test_it_may_differ_by_label():
    x = np.c_[X[:, 1], X[:, 0] > 0.5]
    y = np.sin(5 * x[:, 0]) - 1 + np.where(x[:, 1], 0.3, 0.01) * NORMALS
    fit = bac.Cokriging([(x, y)], nugget=True, categorical=[1]).optimize(seed=0, effort=1)
    quiet, noisy = fit.predict([[0.5, 0], [0.5, 1]]).std
    assert noisy > 10 * quiet


def test_an_even_noise_stays_even():
    fit = bac.fit([(X, smooth(X) + 0.1 * NORMALS)], nugget=True, seed=0)
    assert "varying_noise" not in fit.draws
