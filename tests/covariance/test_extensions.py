"""Each extension's density, evidence and prediction, against formulas written out in full."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.points import Block
from bayes_arcokrig.default.selector import DefaultSelector
from bayes_arcokrig.fitting.choices import Choices, LevelChoices
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.predictive.allowance import NO_ALLOWANCE
from bayes_arcokrig.runs.form import ModelForm
from bayes_arcokrig.runs.intake import read_runs
from bayes_arcokrig.sampling.run import Chains, Settings
from tests import dense
from tests.conftest import joint
from tests.predictive.test_predictive import assert_paths_agree

# The corners make the box the unit square, with or without any other run.
[INNER] = bac.nested_design([(0, 1), (0, 1)], [22], seed=0)
X, NEW = np.r_[[[0, 0], [1, 1]], INNER], np.random.default_rng(0).random((5, 2))
W = np.sin(5 * X[:, 0]) + np.cos(4 * X[:, 1]) * X[:, 0]
TOP, N = X[:14], 14
Y = np.sin(2 * W[:N]) + TOP[:, 1] ** 2
LEVELS, XI = [(X, W), (TOP, Y)], np.array([0.4, 0.1])


def gaussian(a, b, xi):
    return np.exp(-(((a[:, None] - b) * np.exp(xi)) ** 2).sum(axis=2))


def warp(x, a):
    return np.column_stack([x[:, 0], np.expm1(a * (x[:, 1] - 0.5)) / a])


def polynomial(a, b, tau):
    def terms(x):
        u, v = np.sqrt(12) * (x[:, :2] - 0.5).T
        squares = (np.array([u, v]) ** 2 - 1) / np.sqrt(0.8)
        return np.array([u, v]) / np.sqrt(2), np.array([*squares, u * v]) / np.sqrt(3)

    return sum(t * f.T @ g for t, f, g in zip(tau, terms(a), terms(b), strict=True))


def standard(x, w=W[:N]):
    return (x[:, 2] - w.mean()) / w.std()


# By name: the extension, its own parameters, and its covariance between rows of (x₀, x₁, w).
CASES = {
    "warp": (
        Extension("warp", "gaussian", False, (1,)),
        [1.3],
        lambda a, b, t: gaussian(warp(a, t[2]), warp(b, t[2]), t[:2]),
    ),
    "matern warp": (
        Extension("warp", "matern52", False, (1,)),
        [-0.9],
        lambda a, b, t: dense.matern52(warp(a, t[2]), warp(b, t[2]), np.exp(-t[:2])),
    ),
    "polynomial": (
        Extension("polynomial", "gaussian", False),
        [1.0, 2.0],
        lambda a, b, t: gaussian(a[:, :2], b[:, :2], t[:2]) + polynomial(a, b, np.exp(t[2:])),
    ),
    "varying scale": (
        Extension("varying_scale", "gaussian", False),
        [0.5],
        lambda a, b, t: (
            gaussian(a[:, :2], b[:, :2], t[:2])
            * (1 + np.exp(t[2]) * np.outer(standard(a), standard(b)))
        ),
    ),
    "link": (
        Extension("link", "gaussian", False),
        [0.3],
        lambda a, b, t: gaussian(a, b, t - [0, 0, np.log(np.ptp(W[:N]))]),
    ),
    "warp and link": (
        Extension("warp+link", "gaussian", False, (1,)),
        [1.3, 0.3],
        lambda a, b, t: gaussian(
            *(np.c_[warp(each, t[2]), each[:, 2]] for each in (a, b)),
            t[[0, 1, 3]] - [0, 0, np.log(np.ptp(W[:N]))],
        ),
    ),
}
each_case = pytest.mark.parametrize("case", CASES)
RUNS, DESIGN = np.c_[TOP, W[:N]], dense.with_constant(W[:N])


def log_prior(case, theta, n=N):
    """Written in the densities of SciPy. Every extent is one."""
    is_range = np.arange(len(theta)) < len(theta) - len(CASES[case][1])
    is_range[-1] |= "link" in case
    xi, own = theta[is_range], theta[~is_range]
    terms = np.exp(xi) * n ** (-1 / len(xi))
    total = stats.gamma.logpdf(terms.sum(), 0.5, scale=2) + special.gammaln(len(xi))
    total += np.log(terms).sum() - (len(xi) - 1) * np.log(terms.sum())
    centre, scale = {"polynomial": (0, 6), "varying scale": (-1, 2.5)}.get(case, (0, 0.8))
    total += stats.t.logpdf(own, 4, centre, scale).sum()
    if "warp" in case:  # it has one chance in two, and a wall
        inside = stats.t(4, centre, scale).expect(lambda a: np.exp(-((a / 5) ** 8)), lb=-9, ub=9)
        total -= np.log(2) + np.sum((own / 5) ** 8) + np.log(inside)
    return total


def problem(extension, levels=LEVELS, **options):
    runs, bare = read_runs(levels), LevelChoices(allowance=NO_ALLOWANCE)
    form = ModelForm.named(runs, options.get("transform", "none"), None, ())
    shape = Choices(form, [[bare] * (len(levels) - 1) + [replace(bare, extensions=(extension,))]])
    return Problem.of(runs, Options(nugget=False, **options), DefaultSelector(), shape)


def at(case, xi=XI):
    """The fit at one θ of the extension, over a Matérn level at given ranges."""
    extension, own, _ = CASES[case]
    theta = np.r_[xi, own]
    chains = [Chains(np.array([[0]]), XI[None, None]), Chains(np.array([[2]]), theta[None, None])]
    return bac.Fit(
        problem(extension).restore(lambda _, place: chains[place[1]], "sample", 0)
    ), theta


def allowance(r, design, y):
    """The factor by which the default model raises S²/ν."""
    inverse, spread, _, s2 = dense.gls(r, design, y)
    q = inverse - inverse @ design @ spread @ design.T @ inverse
    return max(1, np.mean((q @ y) ** 2 / q.diagonal()) * (len(y) - design.shape[1]) / s2)


def krige(case, theta, new, w, rows=slice(None)):
    """The mean and variance of the top level given w, from some of its runs."""
    runs, y, design, kernel = RUNS[rows], Y[rows], DESIGN[rows], CASES[case][2]
    points, new_design = np.c_[new, w], dense.with_constant(w)
    mean, scale, dof, *_ = dense.krige(runs, y, design, points, new_design, theta, kernel=kernel)
    factor = allowance(kernel(runs, runs, theta), design, y)
    return mean, factor * scale.diagonal() * dof / (dof - 2)


def over_the_level_below(case, theta, new, below, rows=slice(None)):
    """The moments, with the level below Gaussian and integrated out by Gauss–Hermite."""
    nodes, weights = special.roots_hermitenorm(9)
    each = np.array([krige(case, theta, new, below.mean + u * below.std, rows) for u in nodes])
    mean = np.average(each[:, 0], 0, weights)
    return mean, np.average(each[:, 1] + (each[:, 0] - mean) ** 2, 0, weights)


@each_case
def test_density_shares_its_constant_with_the_plain_candidates(case):
    extension, own, kernel = CASES[case]
    model = problem(extension).groups[0].models[1].extended([extension])
    plain = model.density(1).log_prob(XI[None]) - dense.log_likelihood(
        gaussian(TOP, TOP, XI), DESIGN, Y
    )
    constant = plain - log_prior("link", XI)
    theta = np.r_[XI, own] + 0.3 * np.random.default_rng(0).normal(size=(4, 2 + len(own)))
    expected = [
        dense.log_likelihood(kernel(RUNS, RUNS, t), DESIGN, Y) + log_prior(case, t) for t in theta
    ]
    np.testing.assert_allclose(model.density(2).log_prob(theta) - constant, expected, atol=1e-6)


@each_case
@pytest.mark.parametrize("nugget", [False, True])
def test_gradient_is_that_of_the_density(case, nugget):
    extension, own, _ = CASES[case]
    extension = Extension(extension.kind, extension.kernel, nugget, extension.inputs)
    density = problem(extension).groups[0].models[1].extended([extension]).density(2)
    theta, h = np.r_[XI, own, [-4] * nugget], 1e-4 * np.eye(density.dim)
    expected = (density.log_prob(theta + h) - density.log_prob(theta - h)) / 2e-4
    np.testing.assert_allclose(density.with_gradient(theta[None])[1][0], expected, atol=1e-4)


def test_gradient_with_several_outputs():
    levels = [(X, np.c_[W, np.exp(W), np.ones(len(W))])]
    extension = CASES["warp"][0]
    density = problem(extension, levels).groups[0].models[0].extended([extension]).density(2)
    theta, h = np.array([1.0, 0.8, 0.5]), 1e-4 * np.eye(3)
    expected = (density.log_prob(theta + h) - density.log_prob(theta - h)) / 2e-4
    np.testing.assert_allclose(density.with_gradient(theta[None])[1][0], expected, atol=1e-4)


@each_case
@pytest.mark.statistical
def test_evidence_is_the_integral_of_the_dense_density(case):
    """By importance sampling from a wide t around the draws, with none of the package's algebra."""
    extension, _, kernel = CASES[case]
    fitted = problem(extension).sample(0, Settings())
    chains, rng = fitted.emulators[0].levels[1].chains, np.random.default_rng(0)
    model = fitted.emulators[0].levels[1].model

    def integral(k, kernel, prior):
        density = model.density(k)
        scatter = density.disperse(rng, 4000)
        draws = scatter[np.argsort(-density.log_prob(scatter))[:60]]
        proposal = stats.multivariate_t(draws.mean(axis=0), 1.5 * np.cov(draws.T), df=4, seed=rng)
        theta = proposal.rvs(2500)
        logs = np.full(len(theta), -np.inf)
        for i in np.flatnonzero(np.abs(theta).max(axis=1) < 25):
            r = kernel(RUNS, RUNS, theta[i])
            if np.linalg.cond(r) < 1e13:
                logs[i] = dense.log_likelihood(r, DESIGN, Y) + prior(theta[i])
        weights = np.exp(logs - proposal.logpdf(theta))
        return np.log(weights.mean()), weights.std() / weights.mean() / 50

    plain = integral(
        1, lambda a, b, t: gaussian(a[:, :2], b[:, :2], t), lambda t: log_prior("link", t)
    )
    own = integral(2, kernel, lambda t: log_prior(case, t))
    verdict = chains.verdict
    # A candidate with a negligible weight has only a Laplace approximation.
    errors = np.where(np.isinf(verdict.evidence_error), 0.25, verdict.evidence_error)[1:]
    error = np.linalg.norm([plain[1], own[1], *errors])
    assert np.diff(verdict.log_evidence[1:]).item() == pytest.approx(
        own[0] - plain[0], abs=4 * error
    )


@each_case
def test_prediction_where_the_level_below_was_run(case):
    fit, theta = at(case)
    (mean, variance), prediction = krige(case, theta, X[N:], W[N:]), fit.predict(X[N:])
    np.testing.assert_allclose(prediction.mean, mean, atol=1e-7)
    np.testing.assert_allclose(prediction.var, variance, rtol=1e-5)


@each_case
def test_prediction_averages_over_the_level_below(case):
    fit, theta = at(case)
    prediction = fit.predict(NEW)
    mean, variance = over_the_level_below(case, theta, NEW, fit.predict(NEW, 0))
    # Only the link is not linear in the level below.
    np.testing.assert_array_less(
        np.abs(prediction.mean - mean), prediction.std * (0.1 if "link" in case else 1e-5)
    )
    np.testing.assert_allclose(prediction.var, variance, rtol=0.1 if "link" in case else 1e-5)
    _, covariance = joint(fit._fitted.emulators[0], NEW)
    np.testing.assert_allclose(covariance[0].diagonal(), prediction.var, rtol=1e-5)


@each_case
def test_paths_agree_with_the_prediction(case):
    fit, far = at(case)[0], np.r_[NEW[:2], [[1.1, 0.2]]]
    assert_paths_agree(fit.simulate(far, 20_000, seed=0), fit.predict(far))


@each_case
def test_leave_one_out_equals_the_dense_formula_without_the_run(case):
    fit, theta = at(case)
    kept, gone = fit.loo(keep_cheap=True), fit.loo()
    chains = fit._fitted.emulators[0].levels[0].chains
    cheap = bac.Fit(
        problem(CASES[case][0], LEVELS[:1]).restore(lambda *_: chains, "sample", 0)
    ).loo()
    for row in (2, 7, 13):
        rest, point = np.arange(N) != row, TOP[row, None]
        mean, variance = krige(case, theta, point, W[row, None], rest)
        assert (kept.mean[row], kept.var[row]) == pytest.approx((mean[0], variance[0]), rel=1e-5)
        below = SimpleNamespace(mean=cheap.mean[row, None], std=cheap.std[row, None])
        mean, variance = over_the_level_below(case, theta, point, below, rest)
        share = 0.1 if "link" in case else 1e-5
        assert gone.mean[row] == pytest.approx(mean[0], abs=share * gone.std[row])
        assert gone.var[row] == pytest.approx(variance[0], rel=share)


@each_case
@pytest.mark.statistical
def test_sobol_indices_are_those_of_simulated_paths(case):
    fit, side = at(case)[0], (np.arange(16) + 0.5) / 16
    grid = np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)
    paths = fit.simulate(grid, 1000, seed=0).reshape(-1, 16, 16)
    first = np.array([paths.mean(axis=2).var(axis=1), paths.mean(axis=1).var(axis=1)])
    low, middle, high = np.quantile(first / paths.var(axis=(1, 2)), [0.1, 0.5, 0.9], axis=1)
    table = fit.sensitivity(seed=0, prob=0.8)
    np.testing.assert_array_less(np.abs(table["first"] - middle), 0.25 * (high - low) + 0.003)
    np.testing.assert_allclose(table["first_upper"] - table["first_lower"], high - low, rtol=0.25)


@given(st.sampled_from(list(CASES)), st.integers(0, 999), st.floats(-7, 1))
def test_the_split_block_is_the_block_and_the_matrix_is_a_covariance(case, seed, xi):
    extension, rng = CASES[case][0], np.random.default_rng(seed)
    model = problem(extension).groups[0].models[1].extended([extension])
    candidate, points = model.candidates[2], model.points(NEW, rng.normal(size=(1, 5)))
    theta = candidate.unpack(xi + rng.normal(size=(3, candidate.dim)))
    covariance, block = candidate.covariance, Block(model.design.runs, points)
    values = covariance.values(theta, block)
    np.testing.assert_allclose(covariance.split(theta, block).dense(), values, atol=1e-11)
    own = covariance.values(theta, Block(points, points))
    np.testing.assert_allclose(
        own.diagonal(0, 1, 2), covariance.diagonal(theta, points) + 0 * own[:, 0]
    )
    assert np.linalg.eigvalsh(own).min() > -1e-12 * own.max()
