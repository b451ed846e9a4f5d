"""Every covariance's derivatives, against differences of its values."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.base import Covariance, Wrapper
from bayes_arcokrig.posterior.extensions import Extension, on_offer
from tests import dense
from tests.covariance.arcsine import Arcsine

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.random((24, 2)), columns=["u", "v"]).assign(kind=list("pqr") * 8)
LOW = np.sin(5 * X.u) + X.v * (X.kind == "p")
REPEATED = np.r_[:12, 0, 0, 5]
SD = np.r_[0, 1e-4, RNG.uniform(0.01, 0.3, 13)]
KERNELS = ["matern32", "matern52", "gaussian", "rational_quadratic", "spherical", Arcsine]
SETTINGS = ["exact", "noisy", "stated", "believed", "not nested"]


def top_model(setting):
    rows = np.arange(12) if setting in ("exact", "not nested") else REPEATED
    x = X.iloc[rows].reset_index(drop=True)
    y = np.cos(2 * LOW.to_numpy()[rows]) + x.v + SD[: len(x)] * np.cos(np.arange(len(x)))
    if setting == "not nested":
        x = x.assign(u=x.u * 0.9 + 0.05)
    top = (x, y, SD) if setting in ("stated", "believed") else (x, y)
    model = bac.Cokriging([(X, LOW), top], nugget=True if setting == "noisy" else "auto")
    if setting == "not nested":
        return model.optimize(seed=0, effort=1)._fitted.emulators[0].top.model
    own = model._problem.groups[0].models[1]
    return own.believing() if setting == "believed" else own


@cache
def candidates(setting):
    if setting in KERNELS:
        model = bac.Cokriging([(X[["u", "v"]], LOW)], kernel=setting)
        return model._problem.groups[0].models[0].candidates
    model = top_model(setting)
    nugget = model.options.nuggets[0]
    inputs = {"warp": ((1,),), "likeness": ((2,), ((0, 1),))}
    extensions = [
        Extension(kind, kernel, nugget, *inputs.get(kind, ()))
        for kind, kernel in on_offer(model.design)
        for nugget in model.options.nuggets
    ]
    if model.design.runs.below.any():
        extensions.append(Extension("warp+link+polynomial", "matern52", nugget, (1,)))
        extensions.append(Extension("warp+polynomial+varying_scale", "gaussian", nugget, (0,)))
    extensions.append(Extension("warp", "matern52", nugget, (0, 1)))
    extensions.append(Extension("stationary", "matern52", True, noise_inputs=(0,)))
    return model.extended(extensions).candidates


@pytest.mark.parametrize("setting", SETTINGS + KERNELS)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_derivatives_and_their_weighted_sums_are_those_of_the_matrix(setting, seed):
    rng, step = np.random.default_rng(seed), 1e-5
    for candidate in candidates(setting):
        covariance, free = candidate.covariance, candidate.covariance_dim
        theta = candidate.unpack(rng.uniform(-1, 1, (2, candidate.dim)))
        smooth = covariance.values(theta, covariance.design.pairs)[:, 0]
        up, down = (
            np.stack([covariance.matrix(candidate.unpack(theta.array + h)) for h in steps], 1)
            for steps in np.multiply.outer([step, -step], np.eye(candidate.dim)[:free])
        )
        expected, name = (up - down) / (2 * step), covariance.name
        found = np.hstack(covariance.derivatives(theta, smooth))
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6, err_msg=name)
        weights = rng.normal(size=smooth.shape)
        sums = np.einsum("bkm,bm->bk", expected, weights)
        found = covariance.gradient(theta, smooth, weights)
        np.testing.assert_allclose(found, sums, rtol=1e-5, atol=1e-5, err_msg=name)


def test_no_covariance_of_the_package_is_left_out():
    def descendants(cls):
        return {cls}.union(*map(descendants, cls.__subclasses__()))

    def parts(covariance):
        inner = parts(covariance.inner) if isinstance(covariance, Wrapper) else set()
        return {type(covariance), *inner}

    tested = set().union(
        *(parts(each.covariance) for name in SETTINGS for each in candidates(name))
    )
    own = {cls for cls in descendants(Covariance) if cls.__module__.startswith("bayes_arcokrig")}
    assert own - tested == {Covariance, Wrapper}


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
    weights = rng.normal(size=smooth.shape)
    sums = np.hstack(candidate.covariance.derivatives(theta, smooth)) @ weights[0]
    found = candidate.covariance.gradient(theta, smooth, weights)
    np.testing.assert_allclose(found, sums, rtol=1e-5, atol=1e-7)
