import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bayes_arcokrig as bac
from bayes_arcokrig.predictive.thinning import by_moments
from tests import dense
from tests.conftest import joint, reference

CLOSED = reference("closed_form")
LEVELS = [tuple(map(np.array, pair)) for pair in CLOSED["levels"]]
PHI, NEW = np.array(CLOSED["phi_a"]), np.array(CLOSED["x_new"])
NEAR = np.array([[5.5, 170], [5.9, 180], [2, 380], [1.5, 250]])


def conditioned(levels=LEVELS, phi=PHI, **options):
    return bac.Cokriging(levels, kernel="matern52", **options).condition(phi[: len(levels)])


@pytest.fixture(scope="module")
def fit():
    return bac.fit(LEVELS, scale=["constant", "linear", "constant"], seed=0)


def below_at(t):
    x, y = LEVELS[t - 1]
    return np.array([y[(x == row).all(axis=1)][0] for row in LEVELS[t][0]])


def test_one_level_at_given_ranges_is_a_student_t():
    x, y = LEVELS[0]
    location, scale, dof, *_ = dense.krige(x, y, np.ones((16, 1)), NEW, np.ones((3, 1)), PHI[0])
    exact, q = stats.t(dof, location, np.sqrt(scale.diagonal())), [1e-4, 0.025, 0.5, 0.9]
    prediction = conditioned(LEVELS[:1]).predict(NEW)
    np.testing.assert_allclose(exact.cdf(prediction.quantile(q)).T, [q] * 3, atol=2e-6)

    truth = location + exact.std() * [0.3, -1, 3]
    grid = location + exact.std() * np.linspace(-30, 30, 200_001)[:, None]
    crps = integrate.trapezoid((exact.cdf(grid) - (grid > truth)) ** 2, grid, axis=0)
    lower, upper = exact.interval(0.95)
    penalty = 40 * np.maximum(truth - upper, 0)
    expected = [np.sqrt(np.mean((truth - location) ** 2)), 2 / 3, np.mean(upper - lower)]
    expected += [crps.mean(), np.mean(upper - lower + penalty)]
    np.testing.assert_allclose(
        list(vars(bac.score(prediction, truth)).values()), expected, rtol=1e-3
    )


def test_two_level_quantiles_match_a_quadrature():
    (x0, y0), (x1, y1), new = *LEVELS[:2], NEW[1:2]
    m, v, dof0, *_ = dense.krige(x0, y0, np.ones((16, 1)), new, np.ones((1, 1)), PHI[0])
    w = stats.t(dof0, m, np.sqrt(v[0])).ppf((np.arange(1000) + 0.5) / 1000)
    designs = dense.with_constant(below_at(1)), dense.with_constant(w)
    location, scale, dof, *_ = dense.krige(
        x1, y1, designs[0], new.repeat(1000, 0), designs[1], PHI[1]
    )
    q = np.array([0.005, 0.025, 0.5, 0.975])
    found = conditioned(LEVELS[:2]).predict(new).quantile(q)
    reached = stats.t.cdf(found, dof, location, np.sqrt(scale.diagonal())).mean(axis=1)
    # No worse than a third of the standard error of as many random paths.
    np.testing.assert_array_less(np.abs(reached - q), np.sqrt(q * (1 - q) / 4096) / 3)


def test_moments_are_the_exact_average_over_the_kept_draws():
    levels = reference("full_bayes")["levels"][:1]
    model, new = bac.Cokriging(levels, kernel="matern52", nugget=False), [24.0, 86.0]
    fit = model.sample(seed=0)
    kept = fit._fitted.emulators[0].top.kept
    phi, counts = np.unique(fit.draws.phi.values.ravel()[kept], return_counts=True)
    each = [model.condition([value]).predict(new) for value in phi]
    mean = np.average([one.mean for one in each], axis=0, weights=counts)
    second = [(one.mean - mean) ** 2 + one.var for one in each]
    np.testing.assert_allclose(fit.predict(new).mean, mean, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(new).var, np.average(second, 0, counts), rtol=1e-4)


def test_predictions_interpolate_at_every_level(fit):
    for t, (x, y) in enumerate(LEVELS):
        prediction = fit.predict(x, t)
        for values in (prediction.mean, *prediction.interval(), *fit.simulate(x, 3, level=t)):
            np.testing.assert_array_equal(values, y)
        assert not prediction.var.any()
        # And they approach the runs, so the exact answer is not just patched in.
        beside = conditioned().predict(x + 1e-7, t)
        np.testing.assert_allclose(beside.mean, y, atol=1e-5)
        assert beside.std.max() < 1e-5
    cheap_only = np.array([row for row in LEVELS[0][0] if not (LEVELS[1][0] == row).all(1).any()])
    assert (fit.predict(cheap_only, 1).var > 0).all()


def test_row_order_changes_nothing(fit):
    rng = np.random.default_rng(0)
    orders = [rng.permutation(len(y)) for _, y in LEVELS]
    shuffled = [(x[order], y[order]) for (x, y), order in zip(LEVELS, orders, strict=True)]
    again = bac.fit(shuffled, scale=["constant", "linear", "constant"], seed=0)
    pd.testing.assert_frame_equal(
        again.predict(NEW).to_frame(), fit.predict(NEW).to_frame(), check_exact=True
    )


@given(st.integers(-9, 9), st.integers(-9, 9), st.floats(-1e3, 1e3), st.floats(-1e4, 1e4))
def test_predictions_follow_a_change_of_units(x_power, y_power, x_shift, y_shift):
    a, b = np.array([10.0**x_power, 10.0**-x_power]), 10.0**y_power
    levels = [((x + x_shift) * a, (y + y_shift) * b) for x, y in LEVELS]
    found = conditioned(levels, PHI * a, trend="linear").predict((NEW + x_shift) * a)
    expected = conditioned(trend="linear").predict(NEW)
    np.testing.assert_allclose(found.mean / b - y_shift, expected.mean, rtol=1e-6)
    np.testing.assert_allclose(found.std / b, expected.std, rtol=1e-6)
    np.testing.assert_allclose(found.quantile(0.9) / b - y_shift, expected.quantile(0.9), rtol=1e-6)


def assert_paths_agree(paths, prediction):
    """Mean, variance and quantiles, each within 4.5 standard errors."""
    size, centred = len(paths), paths - prediction.mean
    for values, expected in [(centred, 0), (centred**2, prediction.var)]:
        error = values.std(axis=0) / size**0.5
        np.testing.assert_array_less(np.abs(values.mean(axis=0) - expected), 4.5 * error)
    for q in (0.025, 0.5, 0.975):
        share = (paths < prediction.quantile(q)).mean(axis=0)
        np.testing.assert_array_less(np.abs(share - q), 4.5 * np.sqrt(q * (1 - q) / size))


def test_simulate_agrees_with_predict_at_every_level(fit):
    paths = fit.simulate(NEAR, 8000, level=None, seed=0)
    for t in range(3):
        assert_paths_agree(paths[t], fit.predict(NEAR, t))
    np.testing.assert_array_equal(paths[-1], fit.simulate(NEAR, 8000, seed=0))


def test_covariance_between_points_and_levels_matches_the_dense_formula():
    (x0, y0), (x1, y1) = LEVELS[:2]
    m, v, dof, *_ = dense.krige(x0, y0, np.ones((16, 1)), NEAR, np.ones((4, 1)), PHI[0])
    v = v * dof / (dof - 2)
    designs = [
        np.column_stack([np.ones(len(x)), dense.with_constant(x) * w[:, None]])
        for x, w in [(x1, below_at(1)), (NEAR, m)]
    ]
    _, own, dof, b, spread = dense.krige(x1, y1, designs[0], NEAR, designs[1], PHI[1])
    k, inflation = dense.with_constant(NEAR), dof / (dof - 2)
    gamma = k @ b[1:]
    top = inflation * own + (np.outer(gamma, gamma) + inflation * k @ spread[1:, 1:] @ k.T) * v
    expected = np.block([[v, v * gamma], [(v * gamma).T, top]])

    fit = conditioned(LEVELS[:2], scale="linear")
    np.testing.assert_allclose(joint(fit._fitted.emulators[0], NEAR)[1][0], top, rtol=1e-6)
    paths = np.hstack(fit.simulate(NEAR, 100_000, level=None, seed=0))
    paths -= paths.mean(axis=0)
    products = paths[:, :, None] * paths[:, None]
    error = products.std(axis=0) / len(paths) ** 0.5
    np.testing.assert_array_less(np.abs(products.mean(axis=0) - expected), 4.5 * error)


def test_fixed_scale_is_kriging_of_the_difference():
    x, y = LEVELS[1]
    ones = np.ones((len(x), 1)), NEW, np.ones((3, 1))
    location, scale, dof, *_ = dense.krige(x, y - 1.5 * below_at(1), *ones, PHI[1])
    fit = conditioned(LEVELS[:2], scale=1.5)
    lower, top = fit.predict(NEW, 0), fit.predict(NEW)
    np.testing.assert_allclose(top.mean, location + 1.5 * lower.mean)
    np.testing.assert_allclose(top.var, scale.diagonal() * dof / (dof - 2) + 1.5**2 * lower.var)
    assert fit.draws.gamma.values.ravel().tolist() == [0, 1.5]


def test_quadratic_trend_is_the_same_as_its_terms_written_out():
    def terms(x):
        a, b = x.T
        return np.column_stack([a**0, a, b, a * a, a * b, b * b])

    named, own = (conditioned(LEVELS[:1], trend=trend) for trend in ("quadratic", terms))
    np.testing.assert_allclose(named.predict(NEW).var, own.predict(NEW).var)
    np.testing.assert_allclose(named.draws.beta, own.draws.beta)
    assert named.draws.trend_term.values.tolist() == ["1", "x0", "x1", "x0*x0", "x0*x1", "x1*x1"]


def test_draws_of_the_coefficients_and_variance_follow_their_conditionals():
    levels = reference("full_bayes")["levels"][:1]
    x, y = map(np.array, levels[0])
    draws = bac.fit(levels, kernel="matern52", nugget=False, seed=0).draws
    chi2, z = [], []
    for phi, sigma2, beta in zip(
        *(draws[v].values.ravel() for v in ("phi", "sigma2", "beta")), strict=True
    ):
        _, spread, b, s2 = dense.gls(dense.matern52(x, x, phi), np.ones((13, 1)), y)
        chi2.append(s2 / sigma2)
        z.append((beta - b[0]) / np.sqrt(sigma2 * spread[0, 0]))
    assert stats.kstest(chi2, stats.chi2(12).cdf).pvalue > 1e-3
    assert stats.kstest(z, stats.norm.cdf).pvalue > 1e-3


def test_the_same_call_gives_the_same_numbers_in_any_order(fit):
    x = np.random.default_rng(0).random((300, 2)) * [9, 280] + [0.5, 110]  # several chunks
    first, second = fit.predict(x), fit.predict(x)
    mean = first.mean
    lower, _ = second.interval()
    np.testing.assert_array_equal(mean, second.mean)
    np.testing.assert_array_equal(lower, first.quantile(0.025))
    np.testing.assert_allclose(fit.predict(x[-1]).quantile(0.025), lower[-1:], rtol=1e-6)
    assert fit.predict(x[:0]).interval()[0].shape == (0,)


def test_thinning_keeps_shares_and_beats_a_random_subset():
    rng = np.random.default_rng(0)
    candidate, theta = (rng.random(2048) < 0.1).astype(int), rng.normal(size=(2048, 8))
    kept = by_moments(candidate, theta, 128)
    assert len(set(kept)) == 128
    assert (np.diff(candidate[kept]) >= 0).all()
    assert abs(candidate[kept].sum() - candidate.sum() / 16) <= 1
    error = theta[kept].mean(axis=0) - theta.mean(axis=0)
    assert np.sqrt(np.mean(error**2)) < 0.5 / np.sqrt(128)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(NEW).interval(95), "between 0 and 1"),
        (lambda fit: fit.predict(NEW).quantile([0.5, 1]), "between 0 and 1"),
        (lambda fit: fit.predict(NEW.T), "model has 2 inputs"),
        (lambda fit: fit.predict([[1, np.nan]]), "row 0, column 1"),
        (lambda fit: fit.predict(NEW, 3), "no level 3"),
        (lambda fit: fit.simulate(NEW, 0), "size must be"),
        (lambda fit: fit.simulate(np.zeros((6000, 2)), 1), "past the limit"),
        (lambda fit: bac.score(fit.predict(NEW), [1, 2]), "there are 3 points"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*well outside the range")
def test_bad_calls_are_explained(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)
