from contextlib import nullcontext

import mpmath as mp
import numpy as np
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.covariance.kernels import NAMED, as_kernel, matern52
from bayes_arcokrig.covariance.points import Block
from bayes_arcokrig.posterior.objective_priors import error_at_zero
from tests.compiled.models import general_route
from tests.dense import MP_KERNELS

KERNELS = [
    *NAMED.values(),
    *map(bac.Matern, [0.3, 0.5, 1, 1.2, 2, 3.5, 7.3, 200]),
    bac.PowerExponential(0.7),
    bac.RationalQuadratic(0.5),
]
each_kernel = pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.name)
U = np.array([1e-7, 1e-3, 0.05, 0.4, 0.9, 2.5])


def formula(kernel, u):
    if isinstance(kernel, bac.Matern):
        nu = mp.mpf(kernel.nu)
        z = mp.sqrt(2 * nu) * u
        return 2 ** (1 - nu) / mp.gamma(nu) * z**nu * mp.besselk(nu, z)
    if isinstance(kernel, bac.PowerExponential):
        return mp.exp(-(u**kernel.alpha))
    if isinstance(kernel, bac.RationalQuadratic):
        return (1 + u**2) ** -kernel.alpha
    return MP_KERNELS[kernel.name](u)


@each_kernel
def test_matches_its_formula(kernel):
    with mp.workdps(40):
        expected = [float(formula(kernel, mp.mpf(u)) - 1) for u in U]
    found = np.expm1(kernel.log_correlation(U))
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=error_at_zero(kernel))
    assert kernel.log_correlation(np.zeros(1)) == kernel.log_slope(np.zeros(1)) == 0


@each_kernel
def test_slope_is_the_derivative(kernel):
    u, h = U[1:], 1e-5
    up, down = (np.exp(kernel.log_correlation(u * np.exp(step))) for step in (h, -h))
    found = kernel.log_slope(u) * np.exp(kernel.log_correlation(u))
    np.testing.assert_allclose(found, (up - down) / (2 * h), rtol=1e-6, atol=1e-9)


def assert_is_the_product_over_inputs(kernel):
    rng = np.random.default_rng(0)
    model = bac.Cokriging([(rng.random((6, 3)), rng.random(6))], kernel=kernel, nugget=False)
    [candidate] = model._problem.groups[0].models[0].candidates
    pairs, product = candidate.design.pairs, candidate.covariance.product
    rate = np.r_[rng.lognormal(size=(4, 3)), [[1e40, 1e-40, 1]]]
    theta, (i, j) = candidate.unpack(np.log(rate)), pairs.indices
    u = rate[:, :, None] * np.abs(pairs.a.z[i] - pairs.a.z[j]).T
    expected = np.exp(kernel.log_correlation(u).sum(axis=1))
    for route in (nullcontext, general_route):
        with route():
            np.testing.assert_allclose(product(theta, pairs)[:, 0], expected, rtol=1e-12)
            block = product(theta, Block(pairs.a, pairs.a))
            np.testing.assert_allclose(block[:, i, j], expected, rtol=1e-12)
    np.testing.assert_allclose(product.log_slopes(theta), kernel.log_slope(u))


@each_kernel
def test_fast_paths_are_the_product_over_inputs(kernel):
    assert_is_the_product_over_inputs(kernel)


def test_the_plain_matern52_is_the_bessel_formula():
    expected = [float(formula(bac.Matern(2.5), mp.mpf(u))) for u in U]
    np.testing.assert_allclose(matern52(U), expected, rtol=1e-13)


@each_kernel
def test_name_gives_the_kernel_back(kernel):
    assert as_kernel(kernel.name) == kernel


@pytest.mark.parametrize(
    "build",
    [
        lambda: bac.Matern(0),
        lambda: bac.Matern("2.5"),
        lambda: bac.PowerExponential(2.1),
        lambda: bac.RationalQuadratic(np.nan),
        lambda: bac.Candidates(),
        lambda: bac.Candidates("gaussian", bac.PowerExponential(2)),
        lambda: bac.JointlyRobust(b0=0),
    ],
)
def test_bad_parameters_are_refused(build):
    with pytest.raises(ValueError, match="needs"):
        build()


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_near_zero_the_matern_has_every_digit(nu):
    u, kernel = np.array([1e-7, 1e-3, 0.05, 0.15]), bac.Matern(nu)
    with mp.workdps(50):
        exact = [float(mp.log(MP_KERNELS[kernel.name](mp.mpf(v)))) for v in u]
    np.testing.assert_allclose(kernel.log_correlation(u), exact, rtol=1e-14)


def test_a_subclass_with_its_own_formula_gets_no_fast_path():
    class Wider(bac.Matern):
        def log_correlation(self, u):
            return super().log_correlation(u / 2)

    assert_is_the_product_over_inputs(Wider())
