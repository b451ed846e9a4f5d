"""The compiled density against the general route, and against many digits."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig._support import costs
from bayes_arcokrig.posterior.compiled_density import CompiledDensity
from tests import dense
from tests.compiled.models import SETTINGS, general_route, needs_numba, short_ranges, top_model

pytestmark = needs_numba

seeds = st.integers(0, 10_000)


def first_level(x, y, **options):
    return bac.Cokriging([(x, y)], **options)._problem.groups[0].models[0]


def assert_routes_agree(model, count, rng):
    for k, candidate in enumerate(model.candidates):
        theta, density = short_ranges(candidate, count, rng), model.density(k)
        has_gradient = np.isfinite(density.gradient_cost)
        with general_route():
            general = model.density(k)
            values = general.log_prob(theta)
            slopes = general.with_gradient(theta)[1] if has_gradient else None
        assert np.isfinite(values).all()
        assert_allclose(density.log_prob(theta), values, 1e-9, 1e-8, err_msg=candidate.name)
        if has_gradient:
            heights, found = density.with_gradient(theta)
            assert_allclose(heights, values, 1e-9, 1e-8, err_msg=candidate.name)
            # The general route takes the slope in σ² by a long difference.
            assert_allclose(found, slopes, 1e-4, 1e-3, err_msg=candidate.name)


@pytest.mark.parametrize("setting", SETTINGS)
@settings(max_examples=4)
@given(runs=st.sampled_from([13, 18]), count=st.integers(1, 11), seed=seeds)
def test_every_candidate_has_the_general_routes_density_and_gradient(setting, runs, count, seed):
    model = top_model(setting, runs)
    assert all(model.density(k).compiled for k in range(len(model.candidates)))
    assert_routes_agree(model, count, np.random.default_rng(seed))


@given(runs=st.integers(3, 41), inputs=st.integers(1, 9), outputs=st.integers(1, 6), seed=seeds)
def test_any_size_serves(runs, inputs, outputs, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.random((runs, inputs)), rng.random((runs, outputs))
    assert_routes_agree(first_level(x, y, nugget=True), seed % 9 + 1, rng)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("is_stated", [False, True])
def test_blocks_serve(outputs, is_stated):
    rng = np.random.default_rng(0)
    x, y = rng.random((333, 3)), rng.random((333, outputs))
    runs = (x, y, rng.uniform(0.1, 0.2, y.shape)) if is_stated else (x, y)
    [model] = bac.Cokriging([runs], nugget=True, solver="blocks")._problem.groups[0].models
    assert len(model.solver(0).likelihood.pieces) > 1
    assert model.density(0).compiled
    assert_routes_agree(model, 3, rng)


@pytest.mark.parametrize("setting", ["exact", "believed", "power_exponential"])
def test_a_large_matrix_has_its_kernel_compiled_and_the_same_density(setting, monkeypatch):
    model = top_model(setting, 18)
    monkeypatch.setattr(costs, "MOST_IN_LANES", 0)
    assert not model.density(0).compiled
    assert_routes_agree(model, 3, np.random.default_rng(0))


@pytest.mark.parametrize("setting", ["exact", "believed", "outputs"])
def test_the_gradient_is_that_of_the_values(setting):
    model, rng = top_model(setting, 13), np.random.default_rng(0)
    for k, candidate in enumerate(model.candidates):
        theta, density = short_ranges(candidate, 1, rng), model.density(k)
        steps = 1e-5 * np.eye(candidate.dim)
        expected = (density.log_prob(theta + steps) - density.log_prob(theta - steps)) / 2e-5
        assert_allclose(density.with_gradient(theta)[1][0], expected, 1e-5, 1e-5)


@pytest.mark.parametrize("setting", ["exact", "not nested", "outputs"])
@settings(max_examples=8)
@given(count=st.integers(2, 19), bad=st.sampled_from([np.nan, np.inf, -np.inf, 101.0]), seed=seeds)
def test_a_value_depends_on_no_other_lane_even_one_that_fails(setting, count, bad, seed):
    from bayes_arcokrig.compiled.jit import scratch

    model, rng = top_model(setting, 13), np.random.default_rng(seed)
    density = model.density(seed % len(model.candidates))
    theta = short_ranges(density.candidate, count, rng)
    expected = np.concatenate([density.log_prob(row[None]) for row in theta])
    theta[seed % count, rng.integers(density.dim)], expected[seed % count] = bad, -np.inf
    scratch(10**5)[:] = np.nan  # what an earlier call left must not matter
    assert_array_equal(density.log_prob(theta), expected)
    if density.compiled.has_gradient:
        heights, slopes = density.with_gradient(theta)
        assert_array_equal(heights, expected)
        assert_array_equal(slopes, [density.with_gradient(row[None])[1][0] for row in theta])
        assert not slopes[seed % count].any()


def test_a_wild_range_of_labels_in_the_first_lane_spoils_no_other():
    density = top_model("exact", 13).density(0)
    theta = np.array([[1, 1, 800], [1, 1, -1.0]])
    assert_array_equal(density.log_prob(theta), [-np.inf, *density.log_prob(theta[1:])])


def test_a_matrix_that_is_not_positive_definite_fails_in_its_lane_alone():
    x = np.linspace(0, 1, 30)
    solver = first_level(x, np.sin(6 * x), kernel="gaussian", nugget=False).solver(0)
    too_little = CompiledDensity.of(solver.likelihood.with_more_jitter(-100))
    found = too_little.log_prob(np.array([[4.0], [-2.0], [3.5]]))
    assert found[1] == -np.inf
    assert_array_equal(found[::2], too_little.log_prob(np.array([[4.0], [3.5]])))
    assert np.isfinite(found[::2]).all()


@pytest.mark.parametrize("kernel", ["gaussian", "matern52"])
def test_near_a_singular_matrix_it_is_as_close_to_many_digits_as_the_general_route(kernel):
    x = np.random.default_rng(0).random((14, 2))
    model = first_level(x, np.sin(3 * x[:, 0]) + x[:, 1] ** 2, kernel=kernel, nugget=False)
    [candidate], design = model.candidates, model.design
    theta = np.linspace([0.5, 0], [-9, -10], 12)

    def exact(xi):
        gaps = np.abs(design.runs.z[:, None] - design.runs.z) * np.exp(xi)
        r = [
            [mp.fprod(dense.MP_KERNELS[kernel](mp.mpf(u)) for u in g) for g in row] for row in gaps
        ]
        r = mp.matrix(r) + mp.eye(len(x)) * mp.mpf(design.jitter)
        rows = mp.matrix(model.regression.rows.tolist())
        gram = rows * r**-1 * rows.T
        s2 = gram[1, 1] - gram[0, 1] ** 2 / gram[0, 0]
        return float(-(mp.log(mp.det(r) * gram[0, 0]) + (len(x) - 1) * mp.log(s2)) / 2)

    with mp.workdps(50):
        expected = np.array([*map(exact, theta)]) + candidate.log_prior(candidate.unpack(theta))
    with general_route():
        general = np.abs(model.density(0).log_prob(theta) - expected)
    own = np.abs(model.density(0).log_prob(theta) - expected)
    assert own[0] < 1e-6
    assert own.mean() < 3 * general.mean() < 0.3


@pytest.mark.parametrize("setting", ["exact", "stated", "outputs", "linear trend"])
def test_the_estimates_are_those_of_the_solver(setting):
    model = top_model(setting, 18)
    for k, candidate in enumerate(model.candidates):
        theta, density = short_ranges(candidate, 5, np.random.default_rng(k)), model.density(k)
        found = density.compiled.estimates(theta, model.dof)
        with general_route():
            expected = model.solver(k).likelihood(theta).estimates
        assert_allclose(found.as_rows(), expected.as_rows(), 1e-7, 1e-9)
