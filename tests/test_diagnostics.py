"""ArviZ's own functions on `to_arviz()`, and our convergence statistics against ArviZ's."""

import io
import sys
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import bayes_arcokrig as bac
from bayes_arcokrig.diagnostics import arviz, is_legacy
from bayes_arcokrig.sampling.convergence import bulk_ess, tail_ess
from tests.sampling.test_sampling import r_hat

# ArviZ's plots make calls that xarray and matplotlib have deprecated.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Dataset.to_array is deprecated", "ignore:Passing a dict or None as alias_mapping"
)

# The number of ranges that vary, and the variables beside `phi`, `sigma2`, `beta` and `gamma`.
CASES = {
    "default": (2, None),
    "noisy": (2, {"nugget"}),
    "not nested": (2, set()),
    "several outputs": (2, set()),
    "own ranges": (4, set()),
    "constant input": (2, set()),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@cache
def fitted(case):
    rng, cheap = np.random.default_rng(0), np.linspace(0, 1, 15)
    levels = []
    for t, x in enumerate([cheap, cheap[::2] * (0.97 if case == "not nested" else 1)]):
        y = (1 + t) * np.sin(8 * x) + t * np.cos(5 * x) + np.abs(x - 0.4)
        if case == "noisy":
            y += 0.1 * rng.normal(size=len(x))
        if case in ("several outputs", "own ranges"):
            y = np.column_stack([y, np.exp(y / 2)])
        levels.append((np.column_stack([x, 0 * x + 3]) if case == "constant input" else x, y))
    options = {
        "kernel": "matern52",
        "nugget": case == "noisy",
        "share_ranges": case != "own ranges",
    }
    return bac.fit(levels, seed=0, **({} if case == "default" else options))


def drawn_axes():
    return [ax for ax in plt.gcf().axes if ax.has_data()]


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_summary_is_finite(case, log):
    fit, (ranges, extra) = fitted(case), CASES[case]
    table = arviz().summary(fit.to_arviz(log=log), round_to="none")
    assert np.isfinite(table.to_numpy(float)).all()
    names = table.index.str.removeprefix("log_").str.split("[").str[0]
    if extra is not None:
        assert set(names) == {"phi", "sigma2", "beta", "gamma"} | extra
    phi = fit.draws.phi.values
    means = (np.log(phi) if log else phi).mean(axis=(0, 1))
    assert (names == "phi").sum() == ranges
    np.testing.assert_allclose(table["mean"][names == "phi"], means[np.isfinite(means)])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_trace_and_rank_have_a_panel_for_each_parameter(case):
    az, data = arviz(), fitted(case).to_arviz()
    sizes = [values[0, 0].size for values in data.posterior.data_vars.values()]
    az.plot_trace(data)
    # ArviZ 0.23 draws a density and a trace for each variable.
    assert len(drawn_axes()) == (2 * len(sizes) if is_legacy() else sum(sizes))
    az.plot_rank(data)
    assert len(drawn_axes()) == sum(sizes)


@pytest.mark.parametrize("case", CASES)
def test_pairs_of_ranges(case):
    arviz().plot_pair(fitted(case).to_arviz(), var_names="phi")
    count = CASES[case][0]
    # ArviZ 1 adds the marginals.
    assert len(drawn_axes()) == count * (count - 1) // 2 + count * (not is_legacy())


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot replace an open file")
def test_the_documented_recipes_read_the_draws_of_the_latest_save(tmp_path):
    az, path = arviz(), tmp_path / "fit.nc"
    fitted("default").save(path)
    # While this is open, ArviZ 1.x and xarray give its draws to whoever opens the same path.
    lazy = az.from_netcdf(path)
    for case in ("default", "not nested"):
        fitted(case).save(path)
        expected = fitted(case).draws.phi.mean(["chain", "draw"]).values.ravel()
        posterior = xr.load_dataset(io.BytesIO(path.read_bytes()), group="posterior")
        for data in (bac.load(path).to_arviz(), posterior):
            table = az.summary(data, var_names="phi", round_to="none")
            np.testing.assert_allclose(table["mean"], expected)
    lazy.close()


def chains(case):
    """(chain, draw, parameter)."""
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(4, 501 if case == "odd length" else 500, 3))
    draws = lfilter([1], [1, {"antithetic": 0.5, "independent": 0}.get(case, -0.8)], noise, axis=1)
    if case == "apart":
        draws[0] += 1
    if case == "wider":
        draws[0] *= 3
    if case == "ties":  # as rejected moves leave
        draws = draws[:, np.maximum.accumulate(np.arange(500) * (rng.random(500) < 0.4))]
    return np.log(fitted("default").draws.phi.values[..., 0]) if case == "fit" else draws


@pytest.mark.parametrize(
    "case", ["independent", "sticky", "antithetic", "odd length", "apart", "wider", "ties", "fit"]
)
def test_convergence_statistics_are_those_of_arviz(case):
    az, draws = arviz(), chains(case)
    data = xr.Dataset({"v": (("chain", "draw", "parameter"), draws)})
    np.testing.assert_allclose(r_hat(draws), az.rhat(data).v, rtol=1e-9)
    np.testing.assert_allclose(bulk_ess(draws), az.ess(data, method="bulk").v, rtol=1e-9)
    tail = az.ess(data, method="tail", prob=(0.05, 0.95)).v
    np.testing.assert_allclose(tail_ess(draws), tail, rtol=1e-9)
