"""Small levels of every kind, each with every candidate, and the switch to the general route."""

from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig import compiled
from bayes_arcokrig.covariance.parts import EXTENSIONS
from bayes_arcokrig.errors import ignoring
from bayes_arcokrig.posterior.extensions import Extension
from tests.covariance.new_parts import Projected, WithAssorted, WithWave

needs_numba = pytest.mark.skipif(not compiled.available(), reason="Numba is absent or switched off")

SETTINGS = [
    "exact",
    "noisy",
    "stated",
    "believed",
    "not nested",
    "noisy below",
    "outputs",
    "linear trend",
    "matern32",
    "power_exponential",
    "exponential",
    "own prior",
    "wave",
    "projected",
    "assorted",
]
_OPTIONS = {
    "noisy": {"nugget": True},
    "noisy below": {"nugget": [True, False]},
    "linear trend": {"trend": "linear", "scale": "linear", "extensions": True},
    "own prior": {"prior": lambda phi: -np.log1p(phi).sum() * 3},
    "wave": {"kernel": WithWave},
    "projected": {"kernel": Projected},
    "assorted": {"kernel": WithAssorted},
}
_KERNELS = ("matern32", "power_exponential", "exponential")


def general_route():
    return mock.patch.object(compiled, "available", return_value=None)


def points(count, seed):
    x = pd.DataFrame(np.random.default_rng(seed).random((count, 2)), columns=["u", "v"])
    return x.assign(kind=np.resize(list("pqr"), count))


def levels(setting, runs):
    x = points(runs + 7, runs)
    low = (np.sin(5 * x.u) + x.v * (x.kind == "p")).to_numpy()
    is_repeated = setting in ("noisy", "stated", "believed")
    rows = np.r_[: runs - 2, 0, 5] if is_repeated else np.arange(runs)
    top, sd = x.iloc[rows].reset_index(drop=True), np.r_[0, np.geomspace(1e-3, 0.3, runs - 1)]
    y = np.cos(2 * low[rows]) + top.v.to_numpy() + sd * np.cos(np.arange(runs))
    if setting == "not nested":
        top = top.assign(u=top.u * 0.9 + 0.05)
    if setting == "outputs":  # the trend alone gives the last one
        low, y = np.c_[low, low**2, np.exp(low)], np.c_[y, y * top.u, np.full(runs, 2.0)]
    return [(x, low), (top, y, sd) if setting in ("stated", "believed") else (top, y)]


@cache
def emulator(setting, runs):
    """Fitted at a mode."""
    options = {"kernel": setting} if setting in _KERNELS else _OPTIONS.get(setting, {})
    # A level that is not nested is to carry the errors below, however slight they are.
    with ignoring(".*"), mock.patch("bayes_arcokrig.default.selector._NEGLIGIBLE", 0):
        model = bac.Cokriging(levels(setting, runs), transform="none", **options)
        return model.optimize(seed=0, effort=1)._fitted.emulators[0]


@cache
def top_model(setting, runs):
    model = emulator(setting, runs).top.model
    model = model.with_nugget_as("roughness") if setting == "believed" else model
    inputs = {"warp": ((1,),), "likeness": ((2,), ((0, 1),))}
    inputs |= {"additive": ((0, 1),), "projection": ((1,),)}
    extensions = [
        Extension(kind, kernel, nugget, *inputs.get(kind, ()))
        for kind, kernel in on_offer(model.design, model.prior.is_normalised)
        for nugget in model.options.nuggets
    ]
    if model.design.runs.below.any() and model.prior.is_normalised:
        every = "warp+link+varying_scale+polynomial"
        extensions += [Extension(v, "matern52", True, (0, 1)) for v in (every, f"{every}+additive")]
        # With errors below, some slopes are differences. A bare ridge misfits these runs by 1e5
        # nats, whose rounding would swamp them.
        nugget = model.options.nuggets[-1 if model.coupling.is_latent else 0]
        extensions.append(Extension("ridge", "matern52", nugget, (0,)))
    if any(model.options.nuggets):
        extensions.append(Extension("warp", "gaussian", True, (0,), noise_inputs=(0, 1)))
    return model.extended(extensions)


def short_ranges(candidate, count, rng):
    """θ at which the matrix is far from singular, so that two routes can agree to many digits."""
    theta = candidate.unpack(rng.uniform(-1, 1, (count, candidate.dim)))
    theta.get("ranges")[:] += 1.5
    theta.get("projection")[:] += 3  # the runs lie closer along one coordinate
    return theta.array


def on_offer(design, more_ranges=True):
    """The kind and kernel of every extension that suits a design."""
    suited = (each for each in EXTENSIONS.values() if each.suits(design, more_ranges))
    return [(each.name, kernel) for each in suited for kernel in each.kernels]
