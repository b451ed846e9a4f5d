"""Compiled kriging, kernels and quantiles against the general route."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.points import Block
from bayes_arcokrig.posterior.exact.compiled_kriging import CompiledKriging
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.quantiles import quantiles
from tests.compiled.models import (
    SETTINGS,
    emulator,
    general_route,
    levels,
    needs_numba,
    points,
    short_ranges,
    top_model,
)

pytestmark = needs_numba

seeds = st.integers(0, 10_000)


def sites_of(setting, runs, count, seed):
    """New points, of which the last is a run, unless the runs have a stated noise."""
    whole, model = emulator(setting, runs), top_model(setting, runs)
    x = whole.runs.inputs.read(points(count, seed + 100), "x")
    x[-1] = model.level.x[3] if count > 1 and model.level.sd is None else x[-1]
    return whole.walk(x, spread=True)[-1].sites


def numbers(solver, theta, sites, noise, kinds=5):
    out = np.full((kinds, len(theta), *sites.base.shape), np.nan)
    solver.at(theta).predict(sites).fill(out, noise)
    return out


@pytest.mark.parametrize("setting", SETTINGS)
@settings(max_examples=4)
@given(
    runs=st.sampled_from([13, 18]),
    count=st.sampled_from([1, 3, 9, 37, 131]),
    noise=st.booleans(),
    seed=seeds,
)
def test_every_candidate_has_the_general_routes_prediction(setting, runs, count, noise, seed):
    model, sites = top_model(setting, runs), sites_of(setting, runs, count, seed)
    for k, candidate in enumerate(model.candidates):
        solver, theta = model.solver(k), short_ranges(candidate, 3, np.random.default_rng(seed))
        if not len(model.coupling.correlated_at) and "assorted" not in candidate.name:
            assert isinstance(solver.at(theta).predict(sites), CompiledKriging)
        with general_route():
            expected = numbers(solver, theta, sites, noise)
        found = numbers(solver, theta, sites, noise)
        assert_allclose(found, expected, 1e-6, 1e-7, err_msg=candidate.name)
        assert_array_equal(numbers(solver, theta, sites, noise, kinds=1)[0], found[0])


@pytest.mark.parametrize("setting", ["exact", "outputs"])
def test_a_prediction_depends_on_no_other_point_or_on_what_was_in_memory(setting):
    from bayes_arcokrig.compiled.jit import scratch

    model, sites = top_model(setting, 18), sites_of(setting, 18, 70, 0)
    for k, candidate in enumerate(model.candidates):
        solver, theta = model.solver(k), short_ranges(candidate, 2, np.random.default_rng(0))
        whole = numbers(solver, theta, sites, True)
        for rows in (np.array([41]), np.arange(5, 30)):
            scratch(10**5)[:] = np.nan
            some = numbers(solver, theta, sites.at(rows), True)
            assert_allclose(some, whole[..., rows], 1e-11, 1e-13, err_msg=candidate.name)


@pytest.mark.parametrize("setting", ["exact", "matern32", "power_exponential"])
@settings(max_examples=6)
@given(log_rate=st.floats(-14, -3), seed=seeds)
def test_at_long_ranges_the_kernel_less_one_keeps_its_digits(setting, log_rate, seed):
    model, sites = top_model(setting, 13), sites_of(setting, 13, 21, seed)
    for candidate in model.candidates[: -len(model.extensions)]:
        theta = candidate.unpack(short_ranges(candidate, 2, np.random.default_rng(seed)))
        theta["ranges"][:] += log_rate - 2
        pairs = Block(candidate.design.runs, sites.points)
        with general_route():
            expected = candidate.covariance.split(theta, pairs).rest
        assert np.abs(expected).max() < 0.1
        assert_allclose(candidate.covariance.split(theta, pairs).rest, expected, 1e-9, 1e-300)


@pytest.mark.parametrize("kernel", ["matern52", "gaussian"])
def test_at_long_ranges_the_mean_is_as_smooth_as_on_the_general_route(kernel):
    x, new = np.linspace(0, 1, 9), 0.3 + 1e-7 * np.arange(200)
    model = bac.Cokriging([(x, x**2 + x)], kernel=kernel, nugget=False)
    found = model.condition([[100.0]]).predict(new).mean
    with general_route():
        expected = model.condition([[100.0]]).predict(new).mean
    assert_allclose(found, expected, atol=1e-3)
    assert np.diff(found, 2).std() < 3 * np.diff(expected, 2).std() < 1e-5


def test_points_far_away_have_the_general_routes_location_and_scale():
    model, sites = top_model("exact", 13), sites_of("exact", 13, 5, 0)
    sites = replace(sites, points=replace(sites.points, z=sites.points.z * [1e30, -1e8, 1]))
    for k, candidate in enumerate(model.candidates):
        solver, theta = model.solver(k), short_ranges(candidate, 2, np.random.default_rng(0))
        with general_route():
            expected = numbers(solver, theta, sites, True)
        assert np.isfinite(expected).all()
        found = numbers(solver, theta, sites, True)
        assert np.isfinite(found).all()
        assert_allclose(found[[0, 2]], expected[[0, 2]], 1e-6, 1e-7)


@given(
    draws=st.lists(st.sampled_from([1, 5, 32]), min_size=1, max_size=3),
    dof=st.sampled_from([1.0, 4.0, 30.0, np.inf]),
    count=st.integers(1, 70),
    seed=seeds,
)
def test_quantiles_are_those_of_the_general_route(draws, dof, count, seed):
    rng, conditionals = np.random.default_rng(seed), []
    for size in draws:
        location, slope, a, b = rng.normal(size=(4, size, 2, count)) * 10.0 ** (seed % 40 - 20)
        slope, b = (each / np.abs(each).max() for each in (slope, b))
        spread = np.array([slope, a * a, a * b, b * b])
        is_known = rng.random(count) < 0.2
        spread[..., is_known], location[..., is_known] = 0, location[:1, :, is_known]
        conditionals.append(Conditional(location, dof, spread))
    q = np.array([0.025, 0.5, 0.975])
    with general_route():
        expected = quantiles(conditionals, q)
    # A path near the edge of a bin may round to either side of it.
    assert (np.abs(quantiles(conditionals, q) - expected) <= 1e-3 * np.ptp(expected, axis=0)).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("setting", ["exact", "believed", "not nested"])
def test_a_saved_fit_predicts_alike_where_there_is_no_numba(setting, tmp_path):
    fit, x = bac.fit(levels(setting, 18), seed=0), points(40, 0)
    fit.save(tmp_path / "fit.nc")
    with general_route():
        other = bac.load(tmp_path / "fit.nc").predict(x)
        mean, std, ends = other.mean, other.std, np.array(other.interval())
    own = fit.predict(x)
    assert_allclose((own.mean - mean) / std, 0, atol=1e-3)
    assert_allclose(own.std, std, rtol=1e-3)
    assert_allclose((own.interval() - ends) / std, 0, atol=1e-2)
