"""`predict`, `simulate`, `paths` and the analyses describe one distribution."""

from itertools import product
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_less
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.monte_carlo import BATCHES
from bayes_arcokrig.posterior.blocks import arranging
from bayes_arcokrig.predictive.across_levels import across_levels
from bayes_arcokrig.result import fitted_of
from tests.conftest import joint
from tests.predictive.test_predictive import assert_paths_agree

pytestmark = pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")

SIZE = 4000
ERRORS = 4.5  # a tolerance, in Monte Carlo standard errors
CHEAP, NESTED, APART = np.r_[:24], np.r_[:14], np.r_[24:38]
MIXED = np.r_[:5, 24:29]
# Each level's rows of one random design, the sd of its errors, and whether that sd is stated.
COUPLINGS = {
    "observed": [(CHEAP, 0, False), (NESTED, 0, False)],
    "observed and rough": [(CHEAP, 0.3, False), (NESTED, 0.1, False)],
    "emulated": [(CHEAP, 0, False), (APART, 0, False)],
    "emulated twice": [(CHEAP, 0, False), (APART, 0, False), (MIXED, 0, False)],
    "observed with noise": [(CHEAP, 0.1, False), (NESTED, 0.1, False)],
    "noisy": [(CHEAP, 0.1, True), (NESTED, 0.005, True)],
    "noisy under exact": [(CHEAP, 0.1, True), (NESTED, 0, False)],
    "noisy twice": [(CHEAP, 0.1, True), (NESTED, 0.005, True), (NESTED[:9], 0.002, True)],
    "emulated with noise": [(CHEAP, 0.1, True), (APART, 0.005, True)],
    "emulated on noisy": [(CHEAP, 0.1, True), (NESTED, 0.005, True), (MIXED, 0.002, True)],
}
DETERMINISTIC = [*COUPLINGS][:4]
SOLVERS = ["exact", "blocks"]
SCALES = {
    "none": {"transform": "none"},
    "log": {"transform": "log"},
    "logit": {"transform": "logit", "limits": (0, 20)},
}
SCALED = [*product(DETERMINISTIC, SOLVERS, ["log", "logit"])]
CASES = [*product(COUPLINGS, SOLVERS, ["none"]), *SCALED]
# So that these few runs are split among several experts.
SMALL_CELLS = arranging.BlockSizes(largest_cell=12, smallest_cell=12, overlap=2)


def code(x, t):
    shared = np.sin(5 * x[:, 0]) + np.cos(4 * x.sum(axis=1))
    return 8 + (1 + t / 2) * shared + t * np.sin(3 * x[:, 1]) / 2


def fitted(coupling, solver, scale, seed=0, is_sampled=False):
    """A fit, and points that are new, were run at each level, and lie beside or beyond the runs."""
    rng = np.random.default_rng(seed)
    x, levels = rng.random((41, 3)), []
    for t, (rows, sd, is_stated) in enumerate(COUPLINGS[coupling]):
        y = code(x[rows], t) + sd * rng.standard_normal(len(rows))
        levels.append((x[rows], y, sd) if is_stated else (x[rows], y))
    nugget = True if coupling == "observed with noise" else "auto"
    model = bac.Cokriging(levels, solver=solver, nugget=nugget, **SCALES[scale])
    if is_sampled:
        fit = model.sample(seed=0)
    else:
        with patch.object(arranging, "USUAL", SMALL_CELLS):
            fit = model.optimize(seed=0, effort=1)
    return fit, np.r_[x[[0, 1, 12, 23, 24, 37, 38, 39]], x[:1] + 1e-3, [[1.4, 0.5, 0.5]]]


def assert_quantiles_agree(values, quantiles, levels, size=np.inf):
    """The quantiles may themselves come from a sample of some `size`."""
    for quantile, q in zip(quantiles, levels, strict=True):
        error = np.sqrt(q * (1 - q) * (1 / len(values) + 1 / size))
        assert_array_less(np.abs((values < quantile).mean(axis=0) - q), ERRORS * error)


def assert_draws_agree(fit, x, scale):
    is_exact, levels = fit.predict(x).std < 1e-9, (0.025, 0.5, 0.975)
    for noise, values in [
        (True, fit.simulate(x, SIZE, seed=0)),
        (False, fit.simulate(x, SIZE, seed=1, noise=False)),
        (False, fit.paths(SIZE, seed=2)(x)),
    ]:
        assert_allclose(values[:, is_exact] - fit.predict(x).mean[is_exact], 0, atol=1e-9)
        prediction = fit.predict(x[~is_exact], noise=noise)
        assert_quantiles_agree(values[:, ~is_exact], prediction.quantile(levels), levels)
        if scale == "none":
            assert_paths_agree(values[:, ~is_exact], prediction)


def assert_covariances_agree(fit, x):
    """Those that calibration, design and the level above work with."""
    [emulator] = fitted_of(fit).emulators
    mean, variance = emulator.response(x, spread=True, smooth=False).marginals
    [[joint_mean], [covariance]] = joint(emulator, x)
    assert_allclose(joint_mean, mean[0], rtol=1e-7)
    assert_allclose(covariance.diagonal(), variance[0], rtol=1e-4, atol=1e-10)
    assert_allclose(emulator.in_groups(np.array([x, x]))[1][1, 0], covariance, atol=1e-7)
    across = across_levels(emulator, np.array([0]), x, x[:0]).joint[0]
    assert_allclose(across[-1, :, -1], covariance, atol=1e-7)
    for t in range(len(across)):
        bound = np.sqrt(across[t, :, t].diagonal().clip(0) * variance[0])
        assert_array_less(np.abs(across[t, :, -1].diagonal()), 1.001 * bound + 1e-7)


def assert_propagation_agrees(fit, x):
    # Every batch of the table is the same, so it adds no Monte Carlo error of its own.
    result = fit.propagate(np.tile(x, (BATCHES, 1)), seed=0)
    values = fit.simulate(x, SIZE, seed=0, noise=False)
    for estimate, expected in [
        (result.mean, values.mean(axis=1)),
        (result.std, values.std(axis=1)),
    ]:
        if np.ptp(expected) < 1e-9:
            assert_allclose(estimate._draws, expected[0])
        else:
            assert stats.ks_2samp(estimate._draws, expected).pvalue > 2 * stats.norm.sf(ERRORS)


def assert_sensitivity_agrees(fit, size=256):
    """Against the analysis of variance of each simulated path on a grid."""
    side = (np.arange(24) + 0.5) / 24
    grid = np.array([*product(side, side, [0.5])])
    values = fit.simulate(grid, 1000, seed=0, noise=False).reshape(-1, 24, 24)
    effects = np.column_stack([values.mean(axis=k).var(axis=1) for k in (2, 1)])
    table = fit.sensitivity(inputs={0: (0, 1), 1: (0, 1), 2: 0.5}, prob=0.8, seed=0)
    found = table[["first_lower", "first", "first_upper"]].to_numpy()[:2].T
    first = effects / values.var(axis=(1, 2))[:, None]
    assert_quantiles_agree(first, found, (0.1, 0.5, 0.9), size)


def assert_all_agree(coupling, solver, scale, seed=0):
    fit, x = fitted(coupling, solver, scale, seed)
    assert_draws_agree(fit, x, scale)
    assert_covariances_agree(fit, x)
    assert_propagation_agrees(fit, x[:2])
    assert_propagation_agrees(fit, x[:8])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_every_coupling_and_solver(coupling, solver):
    assert_all_agree(coupling, solver, "none")


@settings(max_examples=8, phases=[Phase.generate])
@given(st.sampled_from(SCALED), st.integers(1, 10_000))
def test_any_design_on_any_scale(case, seed):
    assert_all_agree(*case, seed)


@pytest.mark.parametrize(
    ("coupling", "solver", "name"),
    [("noisy", "exact", "noisy"), ("emulated on noisy", "exact", "emulated")],
)
def test_precise_runs_over_noisy_ones_keep_their_own_sd(coupling, solver, name):
    fit, x = fitted(coupling, solver, "none")
    assert fitted_of(fit).emulators[0].top.model.coupling.name == name
    sd = COUPLINGS[coupling][-1][1]
    assert_allclose(fit.predict(x[:2]).std, sd, rtol=0.05)
    paths = fit.paths(SIZE, seed=0)
    assert_allclose(paths(x[:2]).std(axis=0), sd, rtol=0.05)
    assert_allclose(paths(x[[1, 5, 1]])[:, ::2], paths(x)[:, [1, 1]], rtol=1e-9)


def test_sobol_indices():
    assert_sensitivity_agrees(fitted("noisy", "exact", "none")[0])


@pytest.mark.statistical
@pytest.mark.parametrize(("coupling", "solver", "scale"), CASES)
def test_sampled_fits(coupling, solver, scale):
    fit, x = fitted(coupling, solver, scale, is_sampled=True)
    x = x[fit.predict(x).std > 1e-9]
    prediction, values = fit.predict(x, noise=False), fit.simulate(x, SIZE, seed=0, noise=False)
    paths, levels = fit.paths(SIZE, seed=1)(x), (0.025, 0.5, 0.975)
    assert_quantiles_agree(paths, np.quantile(values, levels, axis=0), levels, SIZE)
    if "emulated" in coupling and solver == "exact":
        # `predict` takes the errors below at the runs for Gaussian, and they are a mixture over θ.
        # So its mean and variance are exact, but its shape is not.
        lower, upper = prediction.interval()
        assert_allclose(((lower < paths) & (paths < upper)).mean(axis=0), 0.95, atol=0.025)
    else:
        assert_quantiles_agree(paths, prediction.quantile(levels), levels)
    if scale == "none":
        for moment, expected in [
            (paths, prediction.mean),
            ((paths - prediction.mean) ** 2, prediction.var),
        ]:
            assert_array_less(np.abs(moment.mean(axis=0) - expected), ERRORS * stats.sem(moment))

    # The analyses keep 32 draws of θ or more, which sets their Monte Carlo error.
    mean = fit.propagate(np.tile(x, (BATCHES, 1)), seed=0).mean
    assert_quantiles_agree(values.mean(axis=1), mean.interval(0.8), (0.1, 0.9), 32)
    if "rough" not in coupling:  # Sobol indices leave roughness out
        assert_sensitivity_agrees(fit, 32)
