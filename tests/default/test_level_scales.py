"""A level that is on another scale than the rest, such as a cheap code in decibels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.kernels import matern52
from bayes_arcokrig.default.level_scales import mixed_scales
from bayes_arcokrig.fitting import rough_fit
from bayes_arcokrig.result import fitted_of

X, MIDDLE, TOP = bac.nested_design([(0, 1)] * 2, [36, 20, 10], seed=1)
NEW = np.random.default_rng(0).random((100, 2))


def power(x, t=2):
    """It spans a factor of 100, and the cheaper levels are a little off."""
    return np.exp((0.9 + t / 20) * 2 * np.sin(4 * x[:, 0] + 2 * x[:, 1]) + (2 - t) / 8 * x[:, 1])


def decibels(y):
    return 10 * np.log10(y)


def names(fit):
    fitted = fitted_of(fit)
    return [fitted.scales[0].of_level(t).name for t in range(len(fitted.runs.levels))]


def rmse(mean, truth):
    return np.sqrt(np.mean((mean - truth) ** 2)) / truth.std()


@pytest.fixture(scope="module")
def fit():
    return bac.fit([(X, decibels(power(X, 0))), (TOP, power(TOP))], seed=0)


@pytest.fixture(scope="module")
def converted():
    return bac.fit([(X, power(X, 0)), (TOP, power(TOP))], transform="log", seed=0)


def test_a_cheap_code_in_decibels_is_as_good_as_one_that_was_converted(fit, converted):
    errors = [rmse(each.predict(NEW).mean, power(NEW)) for each in (fit, converted)]
    assert errors[0] < 1.5 * errors[1] < 0.03
    assert bac.score(fit.predict(NEW), power(NEW)).coverage >= 0.9
    assert fit.transform == "log"
    assert "modelled on a log scale, but as it stands at level 0." in str(fit)


def test_each_level_answers_in_its_own_units(fit):
    assert_allclose(fit.predict(X, level=0).mean, decibels(power(X, 0)), atol=1e-9)
    assert_array_equal(fit.predict(TOP).mean, power(TOP))
    cheap = fit.predict(NEW[:3], level=0)
    paths = fit.simulate(NEW[:3], 4000, level=0, seed=0)
    assert (np.abs(paths.mean(axis=0) - cheap.mean) < 4 * cheap.std / 4000**0.5).all()


@pytest.mark.parametrize("level", [0, 1])
def test_slopes_are_those_of_each_levels_mean(fit, level):
    steps = 1e-4 * np.eye(2)
    means = [[fit.predict(NEW[:5] + s * h, level).mean for h in steps] for s in (1, -1)]
    slopes = np.subtract(*means).T / 2e-4
    assert_allclose(fit.predict(NEW[:5], level).gradient, slopes, rtol=1e-3, atol=1e-3)


def test_the_analyses_agree_with_those_of_the_converted_runs(fit, converted):
    theirs = converted.loo()
    assert (np.abs(fit.loo().mean - theirs.mean) < theirs.std / 4).all()
    expected, paths = converted.predict(NEW[:5]), fit.paths(400, seed=0)(NEW[:5])
    assert (np.abs(np.median(paths, axis=0) - expected.mean) < expected.std / 2).all()
    runs = [each.suggest(2, cost=[1, 5], seed=0) for each in (fit, converted)]
    assert_allclose(*(each[["x0", "x1", "level"]] for each in runs), atol=0.05)


def test_a_saved_fit_keeps_each_levels_scale(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bac.load(tmp_path / "fit.nc")
    assert names(loaded) == ["none", "log"]
    assert_allclose(loaded.predict(NEW).interval(), fit.predict(NEW).interval())


def test_the_cheap_runs_are_seen_to_help(fit):
    errors = fit.compare().loc["rmse"]
    assert errors.cokriging < errors.expensive_only / 5


APART = np.random.default_rng(1).random((10, 2))
LOW, MID, HIGH = (X, power(X, 0)), (MIDDLE, power(MIDDLE, 1)), (TOP, power(TOP))


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([(X, 80 + 2 * decibels(LOW[1])), (APART, power(APART))], ["none", "log"]),
        ([LOW, (TOP, decibels(HIGH[1]))], ["log", "none"]),
        ([LOW, (MIDDLE, decibels(MID[1])), HIGH], ["log", "none", "log"]),
    ],
)
def test_the_pattern_is_found(levels, expected):
    fit = bac.Cokriging(levels).optimize(seed=0)
    assert names(fit) == expected
    for t, (x, y) in enumerate(levels):
        assert_allclose(fit.predict(x, level=t).mean, y, rtol=1e-9)


def test_limits_are_not_for_a_level_in_another_unit():
    fit = bac.fit([(X, 60 + decibels(LOW[1])), HIGH], limits=(0, 68.68), seed=0)
    assert fitted_of(fit).scales[0].of_level(0).is_identity


@pytest.mark.parametrize("shape", [np.log, np.sqrt, lambda y: y, lambda y: 5 + np.log(y)])
def test_levels_in_one_unit_cost_no_further_screening(shape):
    problem = bac.Cokriging([(x, shape(y)) for x, y in (LOW, MID, HIGH)])._problem
    assert mixed_scales(problem.runs, problem.form.scales, [problem.runs.outputs]) == {}


def test_a_rough_fit_is_generalised_least_squares():
    z, y, w = X - 0.5, power(X), power(X, 0)[:, None]
    y = y + np.random.default_rng(0).normal(size=len(y))
    found = rough_fit.RoughKriging(z).fit(y, np.hstack([w, 2 * w]))
    distances = np.linalg.norm(z[:, None] - z, axis=2) / np.sqrt(2)
    r = matern52(distances / rough_fit._RANGES[found.kernel])
    matrix = r + rough_fit._NUGGETS[found.kernel] * np.eye(len(y))
    inverse, basis = np.linalg.inv(matrix), np.linalg.qr(np.c_[np.ones(len(y)), w])[0]
    gram = basis.T @ inverse @ basis
    q = inverse - inverse @ basis @ np.linalg.solve(gram, basis.T @ inverse)
    logs = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(gram)[1]
    assert_allclose(found.log_evidence, -(logs + (len(y) - 2) * np.log(y @ q @ y)) / 2)
    assert_allclose(found.errors, q @ y / q.diagonal(), atol=1e-8)
    assert_allclose(found.predict(z, np.hstack([w, 2 * w])), y - (matrix - r) @ q @ y, atol=1e-8)
