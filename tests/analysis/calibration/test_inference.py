"""Calibration's numbers, against closed forms, quadratures and dense formulas."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import emcee
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.calibration.conditioning import left_out
from bayes_arcokrig.analysis.calibration.departures import NoiseModel
from bayes_arcokrig.analysis.calibration.measurements import Measurements
from bayes_arcokrig.analysis.calibration.result import inference_of
from bayes_arcokrig.errors import noting
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.result import fitted_of
from tests.conftest import joint

T = np.linspace(0, 1, 8)
NORMAL = {"a": stats.norm(1, 0.5), "b": stats.norm(-1, 0.8)}
BOX = {"rate": (0.5, 3), "size": (1, 2)}
ESS = 400  # that the chains promise


def line(t, a, b):
    return a + b * t


def decay(t, rate, size):
    return size * np.exp(-rate * t)


def emulator(code, priors, runs, **options):
    [x] = bac.nested_design({"t": (0, 1)} | priors, [runs], seed=0)
    return bac.fit([(x, code(**x))], seed=0, **options)


@cache
def linear():
    return emulator(line, NORMAL, 30)


@cache
def decaying(runs=40):
    return emulator(decay, BOX, runs)


@cache
def two_outputs():
    """With too few runs to be sure of, so that the emulator's errors matter."""
    cheap, fine = bac.nested_design({"t": (0, 1)} | BOX, [20, 10], seed=0)

    def both(x):
        return pd.DataFrame({"u": np.sin(3 * decay(**x)), "v": 50 * np.sin(2.5 * decay(**x))})

    levels = [(cheap, both(cheap).add(cheap["t"] ** 2, axis=0)), (fine, both(fine))]
    x = pd.DataFrame({"t": [0.1, 0.1, 0.1, 0.4, 0.5, 0.5, 0.9]})
    y = both(x.assign(rate=1.4, size=1.3)) + np.random.default_rng(0).normal(0, [0.05, 3], (7, 2))
    y.iloc[3, 0] = y.iloc[5, 1] = np.nan
    sd = pd.DataFrame({"u": np.linspace(0.03, 0.08, 7)})
    return bac.fit(levels, kernel="matern52", seed=0).calibrate(y, sd, priors=BOX, x=x, seed=0)


def draws_of(result):
    return result.draws.to_dataarray().values.reshape(len(result.draws), -1).T


def test_a_linear_code_has_the_closed_form():
    sd, basis = np.linspace(0.1, 0.3, len(T)), np.c_[np.ones_like(T), T]
    y = np.random.default_rng(0).normal(line(T, 1.3, -0.4), sd)
    result = linear().calibrate(y, sd, priors=NORMAL, x=T, discrepancy=False, seed=0)
    prior, centre = np.diag([0.5, 0.8]) ** 2, np.array([1, -1])
    marginal = basis @ prior @ basis.T + np.diag(sd**2)
    gain = prior @ basis.T @ np.linalg.inv(marginal)
    mean, covariance = centre + gain @ (y - basis @ centre), prior - gain @ basis @ prior
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws_of(result) - mean).T)
    assert result.converged
    assert np.abs(white.mean(axis=1)).max() < 3 / ESS**0.5
    np.testing.assert_allclose(np.cov(white), np.eye(2), atol=3 * (2 / ESS) ** 0.5)

    prediction, spread = result.predict(T), np.sqrt(np.diag(basis @ covariance @ basis.T))
    assert np.abs((prediction.mean - basis @ mean) / spread).max() < 3 / ESS**0.5
    np.testing.assert_allclose(prediction.std, spread, rtol=3 / (2 * ESS) ** 0.5)
    scores = special.ndtri((np.arange(400) + 0.5) / 400)  # of the further noise
    ceiling = 3 * inference_of(result).density.measured.units[0] / stats.hmean(sd[3:5])
    factors = ceiling ** special.expit(3 * scores - 7)
    marginals = [marginal + np.diag((each**2 - 1) * sd**2) for each in factors]
    logs = [stats.multivariate_normal.logpdf(y, basis @ centre, each) for each in marginals]
    evidence = special.logsumexp(logs, b=1 / len(logs))
    constant = len(y) * np.log(2 * np.pi) / 2
    assert inference_of(result).log_evidence - constant == pytest.approx(evidence, abs=0.1)


@pytest.mark.parametrize("top", [2, 3])
def test_values_that_only_the_emulators_doubt_allows_keep_their_mass(top):
    def code(t, a):
        return 0.3 * np.sin(4 * a + t) + a

    fit = emulator(code, {"a": (0, 1)}, 30, kernel="matern52", nugget=False)
    y = np.random.default_rng(0).normal(code(T, 0.2), 0.1)
    with noting([]):
        result = fit.calibrate(y, 0.1, priors={"a": (0, top)}, x=T, discrepancy=False, seed=0)
    exact, grid = inference_of(result).exact, np.linspace(-3.5, 3.5, 141)
    scores = np.column_stack([grid.repeat(8), np.tile(np.linspace(-3, 3, 8), len(grid))])
    beyond = special.softmax(exact.log_prob(scores)) @ (exact.inputs(scores)[:, 0, 1] > 1)
    assert beyond > 0.03
    assert (result.draws.a > 1).mean() == pytest.approx(beyond, abs=3 * (beyond / ESS) ** 0.5)


def test_a_precise_emulator_needs_only_its_mean():
    y = np.random.default_rng(0).normal(line(T, 1.3, -0.4), 0.1)
    found = inference_of(linear().calibrate(y, 0.1, priors=NORMAL, x=T, seed=0))
    assert found.density.code.fixed_sd is not None
    scores = found.scores[::50]
    np.testing.assert_allclose(
        found.density.log_prob(scores), found.exact.log_prob(scores), atol=0.05
    )


@pytest.mark.statistical
def test_an_inferred_noise_matches_a_quadrature():
    t = T[::2].repeat(3)
    y = np.random.default_rng(1).normal(line(t, 1.2, -1), 0.1)
    priors = {"a": NORMAL["a"], "b": -1}
    result = linear().calibrate(y, priors=priors, x=t, discrepancy=False, seed=0)
    a, scores = np.linspace(1, 1.5, 401)[:, None], np.linspace(-5, 2, 401)
    noise = inference_of(result).density.noise.sd(scores[:, None])[:, 0]
    logs = stats.norm.logpdf(y, line(t, a[..., None], -1), noise[:, None]).sum(axis=-1)
    weights = special.softmax(logs + NORMAL["a"].logpdf(a) + stats.norm.logpdf(scores))
    summary = result.summary()
    for name, values in [("a", a), ("noise", noise)]:
        mean = (weights * values).sum()
        sd = np.sqrt((weights * (values - mean) ** 2).sum())
        assert summary.loc[name, "mean"] == pytest.approx(mean, abs=3 * sd / ESS**0.5)
        assert summary.loc[name, "sd"] == pytest.approx(sd, rel=0.15)


def test_an_understated_noise_matches_a_quadrature():
    t, sd = T[::2].repeat(3), np.linspace(0.01, 0.03, 12)
    y = np.random.default_rng(1).normal(line(t, 1.2, -1), 5 * sd)
    priors = {"a": NORMAL["a"], "b": -1}
    with pytest.warns(bac.ModelWarning, match="Repeats differ"):
        result = linear().calibrate(y, sd, priors=priors, x=t, discrepancy=False, seed=0)
    a, scores = np.linspace(1, 1.5, 401)[:, None], np.linspace(1, 4, 401)
    factors = np.sqrt(inference_of(result).density.noise.variances(scores[:, None])[:, :1])
    logs = stats.norm.logpdf(y, line(t, a[..., None], -1), factors * sd).sum(axis=-1)
    weights = special.softmax(logs + NORMAL["a"].logpdf(a) + stats.norm.logpdf(scores))
    summary = result.summary()
    for name, values in [("a", a), ("noise", factors.T * np.sqrt(np.mean(sd**2)))]:
        mean = (weights * values).sum()
        spread = np.sqrt((weights * (values - mean) ** 2).sum())
        assert summary.loc[name, "mean"] == pytest.approx(mean, abs=3 * spread / ESS**0.5)
        assert summary.loc[name, "sd"] == pytest.approx(spread, rel=0.15)


def test_one_measurement_keeps_its_stated_noise():
    priors = {"a": (0.5, 1.5), "b": -1}
    result = linear().calibrate(1, 0.01, priors=priors, x=0, discrepancy=False, seed=0)
    assert result.draws["a"].std() == pytest.approx(0.01, rel=3 / (2 * ESS) ** 0.5)


def test_correlated_noise_gives_generalised_least_squares():
    t = np.r_[T[::-1], T]  # with repeats, and out of order
    noise = 0.1**2 * np.exp(-np.abs(np.subtract.outer(*[np.arange(len(t))] * 2)) / 4) + 0.2**2
    y = np.random.default_rng(0).multivariate_normal(line(t, 1.3, -0.4), noise)
    result = linear().calibrate(y, noise, priors=NORMAL, x=t, discrepancy=False, seed=0)
    basis, prior = np.c_[np.ones_like(t), t], np.diag([0.5, 0.8]) ** 2
    gain = prior @ basis.T @ np.linalg.inv(basis @ prior @ basis.T + noise)
    mean, covariance = [1, -1] + gain @ (y - basis @ [1, -1]), prior - gain @ basis @ prior
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws_of(result) - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 3 / ESS**0.5
    np.testing.assert_allclose(np.cov(white), np.eye(2), atol=3 * (2 / ESS) ** 0.5)


def dense_model(found, scores, points, cells):
    """The mean and covariance of reality at some (point, output) pairs, from the definitions."""
    density, (point, output) = found.exact, cells
    unknowns, _, own = density.split(scores[None])
    response = density.code(density.unknowns.placed(unknowns, points))
    [roots], [sizes] = response.roots, density.discrepancy.size(own)
    rows, between = roots[output, point], response.between_outputs[np.ix_(output, output)]

    def matern(gaps):
        u = 5**0.5 * np.abs(gaps[:, None] - gaps)
        return (1 + u + u**2 / 3) * np.exp(-u)

    t = found.fitted.runs.inputs.standardise(points)[point, 0]
    smooth = matern(t / np.exp(0.8 * own[0, -2])) * matern(output / 0.4 / np.exp(1.2 * own[0, -1]))
    gap = smooth * np.outer(sizes[output], sizes[output])
    mean, offset = response.mean[0, output, point], 0.1 * density.measured.units[output]
    sensor = np.outer(offset, offset) + 0.025**2 * np.outer(mean, mean)  # both pivot on zero
    gap += sensor * np.where(np.equal.outer(output, output), 1, 0.5)
    return mean, rows @ rows.T * between + gap


def dense_measurements(found, scores, points=None, correlation=None):
    density, measured = found.exact, found.exact.measured
    cells = measured.cells.point[measured.cell], measured.output
    if points is not None:
        new = np.indices((len(points), 2)).reshape(2, -1) + np.array([[len(measured.points)], [0]])
        cells, points = np.hstack([cells, new]), np.vstack([measured.points, points])
    mean, covariance = dense_model(
        found, scores, measured.points if points is None else points, cells
    )
    [factors] = np.sqrt(density.noise_variances(scores[None]))[:, measured.cell]
    n, sd = len(measured.y), factors * np.nan_to_num(measured.sd, nan=1)
    covariance[:n, :n] += np.outer(sd, sd) * (np.eye(n) if correlation is None else correlation)
    return mean, covariance


def with_correlated_noise(found, rng):
    """The same inference with a random covariance matrix as `sd`, and its correlation."""
    exact, measured = found.exact, found.exact.measured
    y, t = np.full((7, 2), np.nan), np.empty(7)
    y[measured.row, measured.output] = measured.y
    t[measured.row] = measured.points[measured.cells.point[measured.cell], 0]
    correlation, sd = np.corrcoef(rng.normal(size=(14, 30))), np.tile([0.05, 3], 7)
    measured = Measurements.read(exact.unknowns, y, correlation * np.outer(sd, sd), t)
    noise, own = NoiseModel.of(found.fitted, exact.unknowns, measured), ~np.isnan(y).ravel()
    exact = replace(exact, measured=measured, noise=noise)
    return replace(found, exact=exact), correlation[np.ix_(own, own)]


@given(st.integers(0, 10**6), st.booleans())
def test_gaps_and_repeats_have_the_likelihood_of_the_dense_gaussian(seed, is_correlated):
    found, correlation, rng = inference_of(two_outputs()), None, np.random.default_rng(seed)
    if is_correlated:
        found, correlation = with_correlated_noise(found, rng)
    scores, y = found.exact.disperse(rng, 2), found.exact.measured.y
    models = [dense_measurements(found, each, correlation=correlation) for each in scores]
    logs = [stats.multivariate_normal.logpdf(y, *each) for each in models]
    ours = found.exact.factors(scores).log_likelihood
    assert ours[0] - ours[1] == pytest.approx(logs[0] - logs[1], abs=1e-5)

    (mean, var), precision = left_out(found.exact, scores[:1]), np.linalg.inv(models[0][1])
    np.testing.assert_allclose(var[0], 1 / precision.diagonal(), rtol=1e-5)
    expected = y - precision @ (y - models[0][0]) / precision.diagonal()
    np.testing.assert_allclose(mean[0], expected, atol=1e-5)


def test_reality_is_the_dense_conditional():
    found, t = inference_of(two_outputs()), [0.1, 0.3, 1.0]
    y, points, parts = found.exact.measured.y, found.exact.unknowns.points({"t": t}), []
    for scores in found.thinned:
        (mean, covariance), n = dense_measurements(found, scores, points), len(y)
        gain = np.linalg.solve(covariance[:n, :n], covariance[:n, n:]).T
        left = covariance[n:, n:] - gain @ covariance[:n, n:]
        parts.append([mean[n:] + gain @ (y - mean[:n]), left.diagonal()])
    (means, variances), prediction = np.swapaxes(parts, 0, 1), two_outputs().predict({"t": t})
    sd = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    assert np.abs((prediction.mean.ravel() - means.mean(axis=0)) / sd).max() < 0.01
    np.testing.assert_allclose(prediction.std.ravel(), sd, rtol=0.01)


def test_the_emulators_covariance_is_that_of_its_paths(monkeypatch):
    found, rng = inference_of(two_outputs()), np.random.default_rng(0)
    code, cells, count = found.exact.code, found.exact.cells, 80_000
    # Calibration saves the time of smoothing the mean's jumps at the runs, so the paths keep them.
    monkeypatch.setattr(Emulator, "shift", lambda self, x: np.zeros((1, 1, len(x))))
    same, gaps = np.equal.outer(*[cells.output] * 2), []
    for x in found.exact.inputs(rng.permutation(found.thinned)[:8]):
        paths = code.fitted.paths(x, -1, count, rng, noise=False)[-1][:, cells.point, cells.output]
        [ours], paths = code(x[None]).covariance(cells, cells), paths - paths.mean(axis=0)
        theirs, squares = (v.T @ v / count for v in (paths, paths**2))
        error = np.sqrt((squares - theirs**2) / count)
        scale = np.sqrt(np.outer(*[ours.diagonal()] * 2))
        assert (np.abs(ours - theirs) < 4.5 * error)[same].all()
        assert (theirs / scale)[~same].max() > 0.5
        gaps.append(np.abs(ours - theirs) / scale)
    # Between outputs, one shrunk correlation serves everywhere, so it can suit only on average.
    assert np.mean(gaps, axis=0).max() < 0.2


def test_the_correlation_between_outputs_is_that_of_the_paths_shrunk():
    exact, rng, estimates = inference_of(two_outputs()).exact, np.random.default_rng(0), []
    for _ in range(24):  # each as large a sample as calibration's own
        x = rng.permutation(np.vstack(exact.inputs(exact.disperse(rng, 16))))[:16]
        paths = exact.code.fitted.paths(x, -1, 256, rng, noise=False)[-1]
        scores = stats.norm.ppf((paths.argsort(axis=0).argsort(axis=0) + 0.5) / 256)
        r = stats.pearsonr(*scores.reshape(-1, 2).T).statistic
        estimates.append(r - (1 - r**2) ** 2 / (10 - 2) / r)  # less its variance at 10 runs, over r
    gap = exact.code.between_outputs[0, 1] - np.mean(estimates)
    assert abs(gap) < 4 * np.std(estimates, ddof=1)


@pytest.mark.parametrize("apart", [False, True])
def test_groups_of_points_have_their_joint_moments(apart):
    rng = np.random.default_rng(0)
    cheap, x = rng.random((20, 2)), rng.random((3, 4, 2))
    fine = rng.random((8, 2)) if apart else cheap[:8]
    levels = [(v, np.sin(5 * v[:, 0] * (1 + k * v[:, 1]))) for k, v in enumerate([cheap, fine], 1)]
    [own] = fitted_of(bac.fit(levels, seed=0)).emulators
    one_by_one = zip(*(joint(own, each) for each in x), strict=True)
    for ours, theirs in zip(own.in_groups(x), one_by_one, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-8)


@pytest.mark.statistical
def test_the_chains_agree_with_a_stock_sampler_on_the_exact_density():
    found = inference_of(two_outputs())
    sampler = emcee.EnsembleSampler(
        64, found.exact.dim, found.exact.log_prob, moves=emcee.moves.DEMove(), vectorize=True
    )
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(np.unique(found.scores, axis=0)[::7][:64], 500)
    theirs = sampler.get_chain(discard=200, flat=True)
    gaps = (theirs.mean(axis=0) - found.scores.mean(axis=0)) / theirs.std(axis=0)
    assert np.abs(gaps).max() < 0.1 + 3 * (2 / ESS) ** 0.5  # the lighter emulator may cost 0.1


@pytest.mark.parametrize(("sd", "discrepancy"), [(0.003, False), (None, False), (None, True)])
@pytest.mark.statistical
def test_narrow_modes_are_all_found_with_their_masses(sd, discrepancy):
    def code(t, a, b):
        return a**2 + b**2 * np.sin(3 * t)

    priors = {"a": (-1, 1), "b": stats.norm(0.1, 0.4)}
    t = np.linspace(0, 1, 16)
    y = np.random.default_rng(0).normal(code(t, 0.6, 0.7), 0.003)
    fit = emulator(code, priors, 70)
    result = fit.calibrate(y, sd, priors=priors, x=t, discrepancy=discrepancy, seed=0)
    (a, b), densities = draws_of(result).T, priors["b"].pdf([-0.7, 0.7])
    shares = np.bincount(2 * (a > 0) + (b > 0)) / len(a)
    np.testing.assert_allclose(shares, np.tile(densities / densities.sum() / 2, 2), atol=0.04)
    assert result.converged
    assert repr(result).count("several modes") == 2


def test_a_narrow_curved_ridge_is_followed_to_its_ends():
    priors = {"a": (0.2, 3), "b": (0.2, 3)}
    fit = emulator(lambda t, a, b: a * b + t, priors, 40)
    a, b = draws_of(fit.calibrate(1 + T, 0.01, priors=priors, x=T, discrepancy=False, seed=0)).T
    assert np.abs(a * b - 1).max() < 0.02
    assert stats.kstest(a, stats.loguniform(1 / 3, 3).cdf).statistic < 1.6 / ESS**0.5


def test_a_label_is_inferred_with_the_number_that_makes_up_for_it():
    def code(t, metal, k):
        return t * (k + metal.map({"tin": 0, "zinc": 0.5, "lead": 3}).astype(float))

    priors = {"metal": {"tin": 0.2, "zinc": 0.6, "lead": 0.2}, "k": (0, 2)}
    fit = emulator(code, priors, 45)
    result = fit.calibrate(1.2 * T, 0.01, priors=priors, x=T, discrepancy=False, seed=0)
    shares = result.summary().loc[["metal=tin", "metal=zinc", "metal=lead"], "mean"]
    np.testing.assert_allclose(shares, [0.25, 0.75, 0], atol=0.04)
    assert result.draws["k"].where(result.draws["metal"] == "zinc").mean() == pytest.approx(
        0.7, 0.01
    )


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(3))
def test_one_of_many_discrete_values_is_found(seed):
    def code(t, n, metal, k):
        size = pd.Series(metal).map({"tin": 0, "zinc": 0.5, "lead": 1, "gold": 0.25})
        return n * t**2 / 20 + k * t + size.to_numpy(float) * np.cos(4 * t)

    priors = {"n": range(1, 41), "metal": ["tin", "zinc", "lead", "gold"], "k": (0, 2)}
    t = np.linspace(0, 1, 16)
    y = np.random.default_rng(0).normal(code(t, 31, ["gold"], 0.7), 0.003)
    fit = emulator(code, priors, 80)
    result = fit.calibrate(y, 0.003, priors=priors, x=t, discrepancy=False, seed=seed)
    assert result.converged
    assert ((result.draws["n"] == 31) & (result.draws["metal"] == "gold")).all()


def test_the_discrepancy_keeps_a_biased_code_honest():
    truth, t = {"rate": 1.5, "size": 1.4}, np.linspace(0, 1, 20)
    real = decay(t, **truth) + 0.06 * np.sin(5 * t)
    given = {"y": np.random.default_rng(0).normal(real, 0.01), "priors": BOX, "x": t, "seed": 0}
    result = decaying().calibrate(sd=0.01, **given)
    summary, (lower, upper) = result.summary(), result.predict(t).interval()
    assert all(summary.lower[k] < value < summary.upper[k] for k, value in truth.items())
    assert np.abs((lower + upper - 2 * real) / (upper - lower)).max() < 3.3 / 1.96
    assert (upper - lower).max() < 0.04
    for sd in (None, 0.01):
        with pytest.warns(bac.ModelWarning, match="cannot match the measurements"):
            without = decaying().calibrate(sd=sd, discrepancy=False, **given)
    own = without.summary().loc["rate"]
    assert own["lower"] > truth["rate"]
    assert summary.mean_without_discrepancy["rate"] == pytest.approx(own["mean"], abs=own["sd"] / 4)
    alone = result.predict(t, discrepancy=False)
    curves = decay(t, *draws_of(result).T[..., None])
    np.testing.assert_allclose(alone.std, curves.std(axis=0), rtol=0.1)
    sizes = np.sqrt(((real - curves) ** 2).mean(axis=1))
    assert summary.loc["discrepancy", "mean"] == pytest.approx(sizes.mean(), rel=0.1)


def fin(t, cooling, base):
    m = np.sqrt(cooling / 16)
    return 20 + (base - 20) * np.cosh(m * (1 - t)) / np.cosh(m)


FIN = {"cooling": (10, 60), "base": (70, 110)}
# The sensors' offset and gain, and their true and stated noise.
FAULTS = [(2, 0, 0.5, 0.1), (2, 0, 0.5, 0), (0, 0.03, 0.02, 0.02)]


@cache
def cooling_fin():
    return emulator(fin, FIN, 50)


def with_faulty_sensors(offset, gain, noise, stated, seed):
    """Whether each unknown's 95% interval holds, and the result."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 20)
    truth, sign = rng.uniform([15, 76], [55, 104]), rng.choice([-1, 1])
    y = rng.normal(fin(t, *truth) * (1 + sign * gain) + sign * offset, noise)
    result = cooling_fin().calibrate(y, stated, priors=FIN, x=t, seed=seed)
    lower, upper = np.quantile(draws_of(result), [0.025, 0.975], axis=0)
    return (lower < truth) & (truth < upper), result


@pytest.mark.parametrize("stated", [0.1, 0])
def test_an_understated_noise_gives_the_answer_of_the_true_one(stated):
    with pytest.warns(bac.ModelWarning, match="times as much as their stated noise"):
        holds, result = with_faulty_sensors(2, 0, 0.5, stated, seed=0)
    ours, right = result.summary(), with_faulty_sensors(2, 0, 0.5, 0.5, seed=0)[1].summary()
    assert holds.all()
    assert ours.lower["noise"] < 0.5 < ours.upper["noise"]
    np.testing.assert_allclose(ours.sd[list(FIN)], right.sd[list(FIN)], rtol=0.25)
    assert right.loc["noise", "mean"] == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("discrepancy", [True, 0.1])
def test_a_gain_that_mimics_an_unknown_is_allowed_for(discrepancy):
    y = 1.03 * decay(T, 1.5, 1.4)
    result = decaying().calibrate(y, 1e-3, priors=BOX, x=T, discrepancy=discrepancy, seed=0)
    lower, upper = np.quantile(result.draws["size"], [0.025, 0.975])
    assert lower < 1.4 < upper


def test_the_points_of_a_curve_share_a_gain():
    [x] = bac.nested_design(BOX, [25], seed=0)
    curves = decay(T, *x.to_numpy().T[..., None])
    fit = bac.fit([(x, curves)], along=T, kernel="matern52", share_ranges=True, seed=0)
    result = fit.calibrate(1.03 * decay(T, 1.5, 1.4), 1e-3, priors=BOX, seed=0)
    lower, upper = np.quantile(result.draws["size"], [0.025, 0.975])
    assert lower < 1.4 < upper


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:The measurements scatter")
@pytest.mark.parametrize("fault", FAULTS)
def test_intervals_hold_with_faulty_sensors(fault):
    holds = [with_faulty_sensors(*fault, seed)[0] for seed in range(30)]
    assert np.mean(holds, axis=0).min() >= 0.85


def test_a_seed_gives_one_answer_and_the_fit_stays_as_it_was():
    fit, given = decaying(), {"priors": BOX, "x": T, "seed": 3}
    before = fit.predict([[0.5, 1, 1.5]]).interval()
    with ThreadPoolExecutor(2) as pool:
        again = fit.calibrate(decay(T, 1, 1.5), 0.02, executor=pool, **given)
    assert fit.calibrate(decay(T, 1, 1.5), 0.02, **given).draws.equals(again.draws)
    np.testing.assert_array_equal(fit.predict([[0.5, 1, 1.5]]).interval(), before)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:The measurements press")  # some truths lie at the prior's edge
def test_simulation_based_calibration():
    rng, ranks = np.random.default_rng(0), []
    for seed in range(60):
        truth = rng.uniform(*np.transpose(list(BOX.values())))
        y = rng.normal(decay(T, *truth), 0.1)
        result = decaying().calibrate(y, 0.1, priors=BOX, x=T, discrepancy=False, seed=seed)
        ranks.append((draws_of(result) < truth).mean(axis=0))
    assert (stats.kstest(ranks, "uniform").pvalue > 0.005).all()


@cache
def over_decades():
    return emulator(lambda t, rate: 1e3 * np.exp(-rate * t), {"rate": (2.5, 15)}, 30)


@pytest.mark.parametrize(
    ("factor", "is_stated", "discrepancy"), [(1.15, True, True), (1.15, True, 50), (1, False, True)]
)
def test_errors_in_per_cent_of_an_output_over_decades(factor, is_stated, discrepancy):
    t = np.linspace(0.04, 0.96, 10)
    truth = factor * 1e3 * np.exp(-11 * t)
    y = truth * np.random.default_rng(0).normal(1, 0.03, len(t))
    sd, priors = 0.03 * truth if is_stated else None, {"rate": (2.5, 15)}
    result = over_decades().calibrate(y, sd, priors=priors, x=t, discrepancy=discrepancy, seed=0)
    lower, upper = np.quantile(result.draws["rate"], [0.005, 0.995])
    assert lower < 11 < upper
    lower, upper = result.predict(t).interval(0.99)
    assert ((lower < truth) & (truth < upper)).all()
    if discrepancy is True:  # the smallest values may be lost in a noise that is even
        assert (upper / lower)[:5].max() < 1.3
