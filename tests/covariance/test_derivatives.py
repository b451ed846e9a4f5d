"""Every covariance's derivatives, against differences of its values."""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.description import ExtensionPart, Part
from bayes_arcokrig.covariance.points import Block, Points
from bayes_arcokrig.posterior.extensions import Extension
from tests import dense
from tests.compiled.models import general_route, on_offer
from tests.covariance.new_parts import Projected, WithAssorted, WithWave

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.random((24, 2)), columns=["u", "v"]).assign(kind=list("pqr") * 8)
LOW = np.sin(5 * X.u) + X.v * (X.kind == "p")
REPEATED = np.r_[:12, 0, 0, 5]
SD = np.r_[0, 1e-4, RNG.uniform(0.01, 0.3, 13)]
KERNELS = ["matern32", "matern52", "gaussian", "rational_quadratic", "spherical"]
KERNELS += [WithWave, Projected, WithAssorted]
SETTINGS = ["exact", "noisy", "stated", "believed", "not nested"]


def top_model(setting):
    rows = np.arange(12) if setting in ("exact", "not nested") else REPEATED
    x = X.iloc[rows].reset_index(drop=True)
    y = np.cos(2 * LOW.to_numpy()[rows]) + x.v + SD[: len(x)] * np.cos(np.arange(len(x)))
    if setting == "not nested":
        x = x.assign(u=x.u * 0.9 + 0.05)
    top = (x, y, SD) if setting in ("stated", "believed") else (x, y)
    cheap = slice(12 if setting == "not nested" else 24)  # so few that their errors count
    model = bac.Cokriging(
        [(X[cheap], LOW[cheap]), top], nugget=True if setting == "noisy" else "auto"
    )
    if setting == "not nested":
        return model.optimize(seed=0, effort=1)._fitted.emulators[0].top.model
    own = model._problem.groups[0].models[1]
    return own.with_nugget_as("roughness") if setting == "believed" else own


@cache
def candidates(setting):
    if setting in KERNELS:
        model = bac.Cokriging([(X[["u", "v"]], LOW)], kernel=setting)
        return model._problem.groups[0].models[0].candidates
    model = top_model(setting)
    nugget = model.options.nuggets[0]
    inputs = {"warp": ((1,),), "likeness": ((2,), ((0, 1),))}
    inputs |= {"additive": ((0, 1),), "projection": ((1,),)}
    extensions = [
        Extension(kind, kernel, nugget, *inputs.get(kind, ()))
        for kind, kernel in on_offer(model.design)
        for nugget in model.options.nuggets
    ]
    if model.design.runs.below.any():
        extensions.append(Extension("warp+link+polynomial", "matern52", nugget, (1,)))
        extensions.append(Extension("warp+polynomial+varying_scale", "gaussian", nugget, (0,)))
    extensions.append(Extension("warp", "matern52", nugget, (0, 1)))
    extensions.append(Extension("ridge", "matern52", nugget, (0,)))
    extensions.append(Extension("stationary", "matern52", True, noise_inputs=(0,)))
    return model.extended(extensions).candidates


def assert_gradient_is_that_of_the_matrix(candidate, theta, rng):
    covariance, step = candidate.covariance, 1e-5
    up, down = (
        np.stack([covariance.matrix(candidate.unpack(theta.array + h)) for h in steps], 1)
        for steps in np.multiply.outer([step, -step], np.eye(candidate.dim))
    )
    weights = rng.normal(size=up[:, 0].shape)
    sums = np.einsum("bkm,bm->bk", (up - down) / (2 * step), weights)
    for route in (nullcontext, general_route):
        with route():
            found = covariance.gradient(theta, weights, covariance.matrix(theta))
        np.testing.assert_allclose(found, sums, rtol=1e-5, atol=1e-7, err_msg=covariance.name)


@pytest.mark.parametrize("setting", SETTINGS + KERNELS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_the_gradient_in_theta_is_that_of_the_matrix(setting, seed):
    rng = np.random.default_rng(seed)
    for candidate in candidates(setting):
        theta = candidate.unpack(rng.uniform(-1, 1, (2, candidate.dim)))
        assert_gradient_is_that_of_the_matrix(candidate, theta, rng)


@pytest.mark.parametrize("setting", ["exact", "believed", *KERNELS])
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_the_slopes_in_the_points_are_those_of_the_values(setting, seed):
    rng, step = np.random.default_rng(seed), 1e-6
    for candidate in candidates(setting):
        covariance, runs = candidate.covariance, candidate.design.runs
        theta = candidate.unpack(rng.uniform(-1, 1, (2, candidate.dim)))
        is_number = ~np.isin(range(len(runs.table)), list(runs.labels))
        table = runs.table[:, :5].T + rng.normal(0, 0.1, (5, len(runs.table))) * is_number
        weights = rng.normal(size=(2, 3, len(runs)))

        def block(table, runs=runs):
            return Block(runs, Points(table[:, :-1], table[:, -1], runs.labels))

        up, down = (
            np.array([weights @ covariance.values(theta, block(table + h)) for h in steps])
            for steps in np.multiply.outer([step, -step], np.diag(is_number))
        )
        found = covariance.slopes(theta, block(table), weights)
        np.testing.assert_allclose(
            found, (up - down) / (2 * step), 1e-6, 1e-6, err_msg=str(setting)
        )


def test_no_part_of_the_package_is_left_out():
    def descendants(cls):
        return {cls}.union(*map(descendants, cls.__subclasses__()))

    tested = {type(v) for name in SETTINGS for each in candidates(name) for v in each.whole.parts}
    own = {cls for cls in descendants(Part) if cls.__module__.startswith("bayes_arcokrig")}
    assert own - tested == {Part, ExtensionPart}


@pytest.mark.parametrize("warped", [(0,), (0, 2), (0, 1, 2)])
def test_a_warp_of_any_share_of_the_inputs_has_the_dense_values_and_their_gradient(warped):
    rng = np.random.default_rng(1)
    [model] = bac.Cokriging([(rng.random((9, 3)), rng.random(9))])._problem.groups[0].models
    candidate = model.extended([Extension("warp", "matern52", False, warped)]).candidates[-1]
    theta, z = candidate.unpack(rng.uniform(0.2, 1, (1, candidate.dim))), model.design.runs.z.copy()
    z[:, warped] = np.expm1(theta["warp"] * z[:, warped]) / theta["warp"]
    smooth = candidate.covariance.values(theta, model.design.pairs)[:, 0]
    expected = dense.matern52(z, z, np.exp(-theta["ranges"][0]))
    np.testing.assert_allclose(smooth[0][model.design.pairs.positions], expected)
    assert_gradient_is_that_of_the_matrix(candidate, theta, rng)
