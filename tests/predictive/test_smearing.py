"""The response beneath a noise is the mean of the runs in the user's units, on any scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bayes_arcokrig as bac

NEW = np.linspace(0.05, 0.95, 19)


def rate(x):
    return np.exp(1 + 2 * x + np.sin(3 * x))


def fraction(x):
    return expit(5 * x - 2)


# Each has the true mean, a way to draw runs with that mean, and the scale that they are put on.
NOISES = {
    "exponential": (rate, lambda rng, x: rng.exponential(rate(x)), "log"),
    "log-normal": (rate, lambda rng, x: rate(x) * rng.lognormal(-0.32, 0.8, len(x)), "log"),
    "varying": (rate, lambda rng, x: rng.gamma(k := 1 + 15 * x**2, rate(x) / k), "log"),
    "beta": (fraction, lambda rng, x: rng.beta(9 * fraction(x), 9 * (1 - fraction(x))), "logit"),
}


def fitted(noise, runs, seed, **options):
    _, draw, transform = NOISES[noise]
    x = np.linspace(0, 1, runs)
    y = draw(np.random.default_rng(seed), x)
    return bac.fit([(x, y)], nugget=True, seed=0, **{"transform": transform} | options), x, y


@pytest.fixture(scope="module")
def waiting():
    return fitted("exponential", 200, 0)


def test_the_runs_average_to_the_response(waiting):
    fit, x, y = waiting
    assert np.mean(y / fit.predict(x, noise=False).mean) == pytest.approx(1, abs=0.03)
    assert np.mean(y / fit.loo().mean) == pytest.approx(1, abs=0.05)


def test_a_new_run_has_that_mean_too_but_a_lower_median(waiting):
    new_run, smooth = (waiting[0].predict(NEW, noise=noise) for noise in (True, False))
    assert_allclose(new_run.mean, smooth.mean)
    assert_allclose(smooth.quantile(0.5), smooth.mean, rtol=0.03)
    assert (new_run.quantile(0.5) < 0.7 * new_run.mean).all()


@pytest.mark.filterwarnings("ignore:.*are noisy")
def test_paths_and_analyses_have_the_same_response(waiting):
    fit = waiting[0]
    mean = fit.predict(NEW, noise=False).mean
    for paths in (fit.simulate(NEW, 2000, noise=False, seed=0), fit.paths(2000, seed=0)(NEW)):
        assert_allclose(np.median(paths, axis=0), mean, rtol=0.03)
    assert fit.propagate({0: (0.025, 0.975)}, seed=0).mean.value == pytest.approx(mean.mean(), 0.04)


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_a_mean_of_a_few_large_runs_has_the_error_of_a_plain_average():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 300)
    noise = rng.lognormal(0, 0.05, 300) * rng.permutation(np.repeat([1, 6], [270, 30]))
    options = {"nugget": True, "transform": "log", "extensions": False}
    fit = bac.fit([(x, np.exp(3 * x - 1.5) * noise)], seed=0, **options)
    smooth = fit.predict([0.5], noise=False)
    logs = bac.fit([(x, 3 * x + np.log(noise))], nugget=True, extensions=False, seed=0)
    more = (smooth.std / smooth.mean) ** 2 - logs.predict([0.5], noise=False).var
    assert_allclose(300 * more, noise.var() / noise.mean() ** 2 - np.log(noise).var(), rtol=0.15)
    for paths in (fit.simulate([0.5], 2000, noise=False, seed=0), fit.paths(2000, seed=0)([0.5])):
        assert_allclose(paths.std(), smooth.std, rtol=0.06)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_the_gaps_between_large_runs_do_not_send_the_mean_far_off():
    for seed in range(10, 22):
        rng = np.random.default_rng(seed)
        x = rng.random(100)
        y = rate(x) * rng.lognormal(0, 0.05, (2, 100)) * rng.choice([1, 6], (2, 100), p=[0.9, 0.1])
        fit = bac.fit([(x, 0.7 * y[0]), (x[:40], y[1, :40])], nugget=True, seed=0)
        assert (fit.predict(NEW, noise=False).mean < 3 * 1.5 * rate(NEW)).all()


@pytest.mark.parametrize("noise", ["varying", "beta"])
def test_the_gradient_is_that_of_the_mean(noise):
    fit = fitted(noise, 120, 0)[0]
    up, down = (fit.predict(NEW + step).mean for step in (1e-4, -1e-4))
    assert_allclose(fit.predict(NEW).gradient[:, 0], (up - down) / 2e-4, rtol=1e-4, atol=1e-4)


def test_an_exact_level_above_is_not_moved():
    x, top = np.linspace(0, 1, 120), np.linspace(0.02, 0.98, 8)
    levels = [(x, np.random.default_rng(0).exponential(rate(x))), (top, 2 * rate(top))]
    fit = bac.Cokriging(levels, nugget=[True, False], transform="log").optimize(seed=0)
    assert_allclose(fit.predict(NEW, noise=False).mean, 2 * rate(NEW), rtol=0.05)


@pytest.mark.statistical
@pytest.mark.parametrize("options", [{}, {"transform": "auto"}], ids=["named", "auto"])
@pytest.mark.parametrize("noise", NOISES)
def test_the_response_is_covered_without_bias(noise, options):
    truth = NOISES[noise][0](NEW)
    found = [fitted(noise, 100, seed, **options)[0].predict(NEW, noise=False) for seed in range(30)]
    assert np.mean([bac.score(each, truth).coverage for each in found]) > 0.88
    assert np.mean([each.mean / truth for each in found]) == pytest.approx(1, abs=0.05)
