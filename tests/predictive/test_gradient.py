"""`Prediction.gradient` against finite differences of the mean."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.kernels import NAMED
from bayes_arcokrig.fitting.choices import Choices, LevelChoices
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.fitting.single_draw import single_draw
from bayes_arcokrig.posterior.extensions import Extension
from tests.covariance.new_parts import Projected, WithAssorted, WithWave

X, MIDDLE, TOP = bac.nested_design([(0, 1), (0, 1)], [26, 15, 9], seed=0)
[APART] = bac.nested_design([(0, 1), (0, 1)], [10], seed=1)
# New points, and runs of each level.
POINTS = np.vstack(
    [np.random.default_rng(0).uniform(-0.1, 1.1, (8, 2)), TOP[:2], X[-2:], APART[:2]]
)


def response(x, t):
    """Rough enough that no matrix is near singular, which would blur the differences."""
    y = np.sin(7 * x[:, 0] + 3 * x[:, 1]) + np.abs(x[:, 1] - 0.4) + 3
    return y + t * (0.3 * y**2 + np.cos(9 * x[:, 0] * x[:, 1]))


def levels(*designs):
    return [(x, response(x, t)) for t, x in enumerate(designs or (X, MIDDLE))]


def differences(mean, x, step=1e-5):
    """Central, and so the average of the two slopes at a corner."""
    steps = np.diag(np.broadcast_to(step, x.shape[1]))
    return np.stack([(mean(x + h) - mean(x - h)) / (2 * h.sum()) for h in steps], axis=-1)


def assert_right(fit, x=POINTS, level=-1, tolerance=2e-4, step=1e-5):
    found = fit.predict(x, level).gradient
    expected = differences(lambda x: fit.predict(x, level).mean, x, step)
    assert found.shape == expected.shape
    assert (np.abs(found - expected) <= tolerance * np.abs(expected).max(axis=0)).all()


def given_ranges(pairs, phi=(0.3, 0.4), **options):
    return bac.Cokriging(pairs, **{"kernel": "matern52"} | options).condition([phi] * len(pairs))


@pytest.mark.parametrize("kernel", [*NAMED, bac.Matern(0.8), bac.Matern(3.2)], ids=str)
def test_each_kernel_at_each_level(kernel):
    fit = given_ranges(levels(X, MIDDLE, TOP), kernel=kernel)
    for level in range(3):
        assert_right(fit, level=level)


def waves(x):
    return np.column_stack([np.ones(len(x)), np.sin(3 * x[:, 0]) * x[:, 1]])


@pytest.mark.parametrize(
    "options",
    [
        {"trend": "quadratic", "scale": "linear"},
        {"trend": waves, "scale": waves},
        {"scale": 1.3},
        {"transform": "log"},
        {"nugget": True, "phi": (0.3, 0.4, 0.01)},
    ],
    ids=["polynomials", "own bases", "fixed scale", "log", "noisy"],
)
@pytest.mark.parametrize("top", [MIDDLE, APART], ids=["nested", "not nested"])
def test_options(options, top):
    assert_right(given_ranges(levels(X, top), **options))


@pytest.mark.parametrize("nugget", [False, True])
@pytest.mark.parametrize(
    ("kind", "kernel", "inputs"),
    [
        ("warp", "gaussian", (1,)),
        ("warp", "matern52", (0, 1)),
        ("polynomial", "gaussian", ()),
        ("varying_scale", "gaussian", ()),
        ("link", "gaussian", ()),
        ("warp+link", "gaussian", (0,)),
        ("warp+polynomial+varying_scale", "matern52", (1,)),
    ],
)
def test_each_extension(kind, kernel, inputs, nugget):
    """At a θ of no particular merit. With a nugget, the mean has its joins too."""
    problem, extension = bac.Cokriging(levels())._problem, Extension(kind, kernel, nugget, inputs)
    shape = Choices(problem.form, [[LevelChoices(), LevelChoices(extensions=(extension,))]])
    problem, chains = Problem.of(problem.runs, problem.options, problem.selector, shape), []
    for model, k in zip(problem.groups[0].models, (1, 4), strict=True):
        covariance = model.extended([extension]).candidates[k]
        theta = np.random.default_rng(k).uniform(0.3, 1, (1, covariance.dim))
        covariance.unpack(theta).get("nugget")[:] = -3
        chains.append(single_draw(k, theta[0]))
    fit = bac.Fit(problem.restore(lambda _, place: chains[place[1]], "optimize", 0))
    assert fit.weights[1][covariance.name] == 1
    assert_right(fit)


@pytest.mark.parametrize("share_ranges", [True, False])
def test_a_sampled_fit_of_several_outputs(share_ranges):
    pairs = [(x, np.column_stack([y, 1e4 / y])) for x, y in levels()]
    fit = bac.fit(pairs, kernel="matern32", share_ranges=share_ranges, seed=0)
    assert fit.predict(POINTS).gradient.shape == (len(POINTS), 2, 2)
    assert fit.predict(POINTS[:0]).gradient.shape == (0, 2, 2)
    assert_right(fit)


def test_known_noise_and_a_covariance_of_ones_own():
    noisy = [(x, y, 0.05 * (np.arange(len(y)) % 3)) for x, y in levels()]
    assert_right(given_ranges(noisy, nugget=False))
    for kernel in (WithWave, Projected, WithAssorted):
        assert_right(bac.Cokriging(levels(), kernel=kernel, nugget=True).optimize(seed=0, effort=1))


@given(st.integers(-9, 9), st.integers(-9, 9), st.floats(-100, 100))
def test_it_is_in_the_users_units(x_power, y_power, shift):
    a, b = np.array([10.0**x_power, 10.0**-x_power]), 10.0**y_power
    pairs = [((x + shift) * a, y * b) for x, y in levels()]
    found = given_ranges(pairs, (0.3, 0.4) * a, trend="linear").predict((POINTS + shift) * a)
    expected = given_ranges(levels(), trend="linear").predict(POINTS).gradient
    np.testing.assert_allclose(found.gradient * a / b, expected, atol=1e-6)


def test_runs_that_were_matched_after_rounding():
    rounded = MIDDLE.astype(np.float32).astype(float)
    assert_right(
        given_ranges([levels()[0], (rounded, response(MIDDLE, 1))]), rounded[:4] + 1e-6, step=1e-7
    )


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_labels_and_ignored_inputs_have_no_slope():
    def frame(x):
        labels = np.array(["p", "q", "r"])[np.arange(len(x)) % 3]
        return pd.DataFrame({"a": x[:, 0], "kind": labels, "still": 2.0, "b": x[:, 1]})

    pairs = [(frame(x), y + np.arange(len(x)) % 3) for x, y in levels()]
    fit = bac.Cokriging(pairs).optimize(seed=0, effort=1)
    found = fit.predict(frame(POINTS)).gradient
    assert not found[:, 1:3].any()
    expected = differences(lambda x: fit.predict(frame(x)).mean, POINTS)
    np.testing.assert_allclose(found[:, [0, 3]], expected, atol=2e-4 * np.abs(expected).max())


def test_left_out_predictions_have_none():
    with pytest.raises(ValueError, match=r"fit.predict\(x\).gradient"):
        _ = given_ranges(levels()).loo().gradient
