"""The limit of a mesh, against dense formulas, exact answers and published values."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.limits import posterior, richardson
from bayes_arcokrig.analysis.limits.rounding import rounding_steps
from bayes_arcokrig.cli import main
from bayes_arcokrig.errors import noting

H = np.array([0.9, 0.4, 0.25, 0.1])
Y = 3 + H**2 + 0.3 * H**3


def test_the_interval_matches_the_dense_formulas():
    covariances, chances = posterior._covariances(H, posterior._ORDERS)
    logs = np.log(np.outer(chances, posterior._ORDER_PRIOR.pdf(np.log(posterior._ORDERS)))).ravel()
    centres, scales, one, dof = [], [], np.ones(len(H)), len(H) - 1
    for k, covariance in enumerate(covariances):
        precision = np.linalg.inv(covariance + 1e-10 * np.diag(covariance.diagonal()))
        centres.append(one @ precision @ Y / (total := one @ precision @ one))
        squares = (Y - centres[-1]) @ precision @ (Y - centres[-1])
        scales.append(np.sqrt(squares / dof / total))
        logs[k] += (np.linalg.slogdet(precision)[1] - np.log(total) - dof * np.log(squares)) / 2
    ends = np.array(bac.mesh_limit(H, Y).interval(0.9))[:, None]
    found = stats.t.cdf(ends, dof, centres, scales) @ special.softmax(logs)
    assert_allclose(found, [0.05, 0.95], atol=0.003)


@pytest.mark.parametrize(("order", "noise"), [(None, 1e-5), (2, 1e-3), (None, 0.1)])
def test_shortlists_of_models_give_the_posterior_of_them_all(order, noise):
    grid, rng, dof = posterior.ErrorModels.of(H, order), np.random.default_rng(0), len(H) - 1
    studies = rng.normal(Y, noise, (512, len(H)))
    variates = np.array([*rng.random((2, 512, 8)), rng.standard_t(dof, (512, 8))])
    ends = np.quantile(grid.draws(studies, variates)[0], probs := np.array([0.025, 0.5, 0.975]))
    changes = studies - studies[:, -1:]
    squares = np.square(np.einsum("gin,sn->sgi", grid.to_misfit, changes)).sum(axis=2)
    weights = special.softmax(grid.log_weights - dof / 2 * np.log(squares), axis=1)
    centres, scales = studies[:, -1:] + changes @ grid.to_limit.T, grid.spread * np.sqrt(squares)
    found = [np.vecdot(weights, special.stdtr(dof, (v - centres) / scales)).mean() for v in ends]
    assert np.all(np.abs(found - probs) < 4 * np.sqrt(probs * (1 - probs) / variates[0].size))


@given(st.floats(0.7, 3.5), st.floats(1.3, 3), st.floats(1.3, 3), st.sampled_from([-2.0, 1e-6]))
def test_a_pure_power_at_any_ratios(order, first, second, size):
    h = np.array([first * second, second, 1])
    found = bac.mesh_limit(h, 5 * size + size * h**order)
    assert_allclose([found.observed_order, found.richardson], [order, 5 * size], rtol=1e-6)
    assert found.gci == pytest.approx(1.25 / 6)
    for estimate, truth in (found, 5 * size), (found.order, order):
        assert estimate.interval()[0] < truth < estimate.interval()[1]


@given(st.permutations(range(4)), st.floats(1e-6, 1e6), st.floats(-1e3, 1e3))
def test_order_and_units_do_not_matter(order, unit, offset):
    y = Y * np.pi / 3  # with all its digits, so that it cannot pass for rounded
    found = bac.mesh_limit(unit * H[order], offset + 7 * y[order])
    assert_allclose(
        (np.array(found.interval()) - offset) / 7, bac.mesh_limit(H, y).interval(), 1e-6
    )


def test_the_observed_order_of_results_that_oscillate():
    h, y = np.array([3.0, 2, 1]), np.array([1.5, 0.8, 1.05])

    def misfit(p):  # Celik et al. (2008), equation 3
        return p * np.log(2) - abs(np.log(0.7 / 0.25) + np.log((2**p + 1) / (1.5**p + 1)))

    assert richardson.observed_order(h, y) == pytest.approx(optimize.brentq(misfit, 0.1, 10))
    lower, upper = bac.mesh_limit(h, y).interval()
    assert lower < 1 < upper


def test_the_classical_figures_match_celik_et_al():
    """Their equations 3 to 7, by their fixed-point iteration, at unequal ratios."""
    rng, checked = np.random.default_rng(0), []
    for _ in range(200):
        r21, r32 = rng.uniform(1.3, 2.2, 2)
        e21, e32 = 0.01 * rng.normal(size=2)
        s, p, q = np.sign(e32 / e21), 0.0, 0.0
        for _ in range(500):
            before, p = p, min(abs(np.log(abs(e32 / e21)) + q) / np.log(r21), 25)
            q = np.log((r21**p - s) / (r32**p - s))
        if abs(p - before) > 1e-12 or p == 25:  # the iteration has no answer
            continue
        h, y = np.array([r21 * r32, r21, 1]), np.array([1 + e21 + e32, 1 + e21, 1])
        order = richardson.observed_order(h, y)
        expected = p, (r21**p - y[1]) / (r21**p - 1), 1.25 * abs(e21) / (r21**p - 1)
        assert_allclose([abs(order), *richardson.extrapolated(h, y, order)], expected, rtol=1e-6)
        checked.append((s, np.sign(order)))
    assert min(checked.count((s, sign)) for s in (-1, 1) for sign in (-1, 1)) > 20


def test_growing_changes_that_no_order_fits_get_the_first():
    with pytest.warns(bac.ModelWarning, match="too coarse"):
        found = bac.mesh_limit([6, 1.5, 1], [1.0, 1.1, 1.5])
    assert (found.observed_order, found.gci) == pytest.approx((-30, 1.25 * 0.4 / 1.5 / 0.5))


def coverage(h, studies, truth):
    with noting([]):
        lower, upper = bac.mesh_limit(h, np.transpose(studies)).interval()
    return np.mean((lower < truth) & (truth < upper))


@pytest.mark.parametrize("noise", [1e-12, 1e-11, 1e-9])
def test_round_off_that_swamps_the_finest_meshes(noise):
    n = 20 * 3.0 ** np.arange(5)
    studies = 1.5 + 2 / n**2 + noise * n**2 * np.random.default_rng(0).normal(size=(30, 5))
    assert coverage(1 / n, studies, 1.5) >= 26 / 30  # a true 95% fails this one time in 60


@pytest.mark.parametrize(
    "rounded",
    [lambda y: y.round(6), lambda y: 9.81 * (y / 9.81).round(7), lambda y: y.astype(np.float32)],
    ids=["decimals", "other units", "single precision"],
)
def test_results_that_are_rounded_to_equal_digits(rounded):
    h, truth = 3.0 ** -np.arange(7), np.random.default_rng(0).uniform(2, 4, 30)
    studies = rounded(truth[:, None] + 1e-3 * h**2)
    assert (studies[:, -1] == studies[:, -2]).mean() > 0.8
    assert coverage(h, studies, truth) >= 26 / 30


def test_rounding_leaves_an_interval_of_about_one_step():
    lower, upper = bac.mesh_limit([16, 8, 4, 2, 1], [2.517, 2.504, 2.501, 2.5, 2.5]).interval()
    assert 2.497 < lower < 2.4995 < 2.5005 < upper < 2.503


@given(st.integers(1, 11), st.integers(-30, 30), st.integers(0, 2**32))
def test_the_step_of_results_with_significant_digits(digits, power, seed):
    y = np.random.default_rng(seed).uniform(1, 9, 12) * 10.0 ** (power + np.arange(12) % 2)
    printed = np.array([float(f"{each:.{digits}g}") for each in y])
    expected = 10 ** (np.floor(np.log10(y)) + 1 - digits)
    assert (rounding_steps(printed) >= 0.999 * expected).all()
    assert_allclose(rounding_steps(printed), expected, atol=2e-7 * y.max())


def test_the_step_of_results_with_decimals():
    assert_allclose(rounding_steps(np.array([-12.25, 0.5, 0.0, 0.01])), 0.01)
    assert_allclose(rounding_steps(np.array([1200.0, 1300, 1300])), 100)


def test_a_stated_order_serves_two_meshes_and_yields_to_more():
    two = bac.mesh_limit([0.2, 0.1], [1.04, 1.01], order=2)
    assert (two.richardson, two.gci) == pytest.approx((1, 0.03 / 1.01))
    assert two.interval()[0] < 1 < two.interval()[1]
    h = 0.5 ** np.arange(6)
    with pytest.warns(bac.ModelWarning, match="not converge at the stated order of 2"):
        slow = bac.mesh_limit(h, 1 + h**0.7, order=2)
    assert slow.order.value == pytest.approx(0.7, abs=0.05)


def test_results_that_do_not_settle_are_flagged():
    y = pd.DataFrame({"lift": [1.4, 1.1, 1.025], "peak stress": [100, 130, 170]})
    with pytest.warns(bac.ModelWarning, match="too coarse to tell the limit for 'peak stress'"):
        found = bac.mesh_limit([4, 2, 1], y)
    assert found.too_coarse.tolist() == [False, True]
    assert "too coarse to tell" in repr(found)
    assert "too coarse to tell" in bac.report.render(found)


def test_a_very_coarse_mesh_does_not_hide_divergence():
    h = 0.5 ** np.arange(1, 8)
    with pytest.warns(bac.ModelWarning, match="too coarse"):
        bac.mesh_limit(h, 10 + 100 * h**2 + 0.3 * h**-0.33)
    with pytest.warns(bac.ModelWarning, match="too coarse"):
        assert bac.mesh_limit([4, 2, 1], [1, 1, 1.1]).gci == pytest.approx(1.25 * 0.1 / 1.1)


@pytest.mark.parametrize("size", [0.01, 0.1, -0.03])
def test_a_slower_term_that_has_taken_over(size):
    cells = 4 * 2 ** np.arange(5)
    nodes = [(np.arange(n) + 0.5) / n for n in cells]
    y = [np.mean(np.exp(3 * t) + size / np.sqrt(t)) for t in nodes]
    with noting([]):
        lower, upper = bac.mesh_limit(1 / cells, y).interval()
    assert lower < np.expm1(3) / 3 + 2 * size < upper


def test_the_command_takes_a_series(tmp_path, capsys):
    pd.DataFrame({"h": H, "t=0.5": Y, "t=1": 2 * Y}).to_csv(
        table := tmp_path / "a.csv", index=False
    )
    assert main(["limit", str(table), "--mesh", "h", "--target", "t=*"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)["limit"]
    assert found["t=1"] == pytest.approx(2 * found["t=0.5"])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("h,y\n1/2,1.32\n1 / 4,1.08\n0.125,1.02", "--mesh h"),
        ("h;y\n1/2;1,32\n0,5/2;1,08\n1/8;1,02", "--mesh h"),
        ("N,y\n8,1.32\n64,1.08\n512,1.02", "--cells N --dimension 3"),
    ],
)
def test_the_command_takes_fractions_and_numbers_of_cells(text, options, tmp_path, capsys):
    (table := tmp_path / "a.csv").write_text(text)
    assert main(["limit", str(table), "--target", "y", *options.split()]) == 0
    [row] = pd.read_csv(io.StringIO(capsys.readouterr().out)).itertuples()
    assert (row.observed_order, row.richardson) == pytest.approx((2, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cells h", "--cells and --dimension go together"),
        ("--mesh h --dimension 2", "--cells and --dimension go together"),
        ("--cells h --dimension 2", "0.125, which is no number of cells"),
        ("--mesh k", "row 3, column 'k': '1/0' is not a finite number"),
    ],
)
def test_bad_sizes_in_the_command(options, message, tmp_path, capsys):
    (table := tmp_path / "a.csv").write_text("h,k,y\n1/2,1,1.32\n1/4,1/0,1.08\n1/8,1/8,1.02")
    assert main(["limit", str(table), "--target", "y", *options.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("h", "y", "order", "message"),
    [
        ([2, 1, 1], [1, 2, 3], None, "mesh size 1 twice"),
        ([2, 1, -1], [1, 2, 3], None, "mesh size -1. Give positive"),
        ([4, 2, 1], [1, 2], None, "3 mesh sizes, but 2 results"),
        ([2, 1], [1, 2], None, "needs three, or two and"),
        ([2, 1], [1, 2], -1, "order must be a positive"),
        ([4, 2, 1], [7, 7, 7], None, "Every mesh has the same result"),
        ([4, 2, 1], [1, np.nan, 2], None, "y"),
    ],
)
def test_bad_studies(h, y, order, message):
    with pytest.raises(bac.DataError, match=message):
        bac.mesh_limit(h, y, order=order)


@pytest.mark.filterwarnings("ignore:The meshes are too coarse")
def test_the_published_richardson_values(shared):
    runs, published = (
        pd.read_csv(shared / "data" / "nasa_grids" / f"{name}.csv")
        for name in ("runs", "richardson")
    )
    groups = runs.query("case == 'naca0012'").groupby(["series", "quantity"])
    assert len(published) == 15
    for row in published.itertuples():
        own = groups.get_group((row.series, row.quantity))
        # The site takes each grid to be exactly twice as fine as the last.
        found = bac.mesh_limit(2.0 ** -own["N"].rank(), own["y"])
        assert abs(found.observed_order) == pytest.approx(row.order, abs=0.006)
        assert found.richardson == pytest.approx(row.extrapolated, rel=1e-6)
        # The site has a rule of its own for an order above 3, and one other figure is tripled.
        is_tripled = (row.series, row.quantity) == ("FUN3D_family_II", "CDp")
        if row.order < 3:
            expected = row.gci_percent / (3 if is_tripled else 1)
            assert 100 * found.gci == pytest.approx(expected, abs=6e-4)


def area(a, cells):
    """Under exp(a t), by the trapezoidal rule."""
    t = np.linspace(0, 1, cells + 1)
    return np.trapezoid(np.exp(np.outer(a, t)), t)


@pytest.fixture(scope="module")
def meshes():
    a = np.linspace(0.5, 3, 17)
    levels = {f"n{2 * k}": (a[::k], area(a[::k], 2 * k)) for k in (1, 2)}
    return bac.fit(levels | {"n8": (a[::2], area(a[::2], 8))}, seed=0)


def test_a_fits_limit_holds_the_answer_that_its_top_level_misses(meshes):
    a = np.linspace(0.6, 2.9, 7)
    exact, top, found = np.expm1(a) / a, meshes.predict(a), meshes.limit(a, [4, 2, 1])
    lower, upper = found.interval()
    assert ((lower < exact) & (exact < upper)).all()
    assert (top.interval()[0] > exact).all()
    assert (np.abs(found.value - exact) < 0.3 * np.abs(top.mean - exact)).all()
    by_name = meshes.limit(a, {"n8": 1, "n2": 4, "n4": 2})
    assert_allclose(by_name.value, found.value)


def test_at_a_run_a_fits_limit_is_that_runs_study(meshes):
    alone = bac.mesh_limit([4, 2, 1], [area([3], n)[0] for n in (2, 4, 8)])
    ends, width = meshes.limit([3], [4, 2, 1]).interval(0.8), np.ptp(alone.interval(0.8))
    assert_allclose(np.ravel(ends), alone.interval(0.8), atol=0.05 * width)


def test_a_fits_limit_allows_for_rounded_runs():
    a = np.linspace(0.5, 3, 9)
    fit = bac.fit([(a, area(a, n).round(3)) for n in (16, 64, 256)], kernel="matern52", seed=0)
    with noting([]):
        lower, upper = fit.limit(a, [16, 4, 1]).interval()
    assert ((lower < np.expm1(a) / a) & (np.expm1(a) / a < upper)).all()


@pytest.mark.parametrize(
    ("mesh", "message"),
    [([2, 1], "2 size.*3 level"), ([2, 4, 8], "must fall"), ([2, 2, 1], "twice")],
)
def test_bad_meshes_of_a_fit(meshes, mesh, message):
    with pytest.raises(bac.DataError, match=message):
        meshes.limit([1], mesh)


def test_the_plot_and_the_command(tmp_path, capsys):
    near, logs = bac.plots.limit(found := bac.mesh_limit(H, Y))
    assert_allclose(near.lines[0].get_ydata(), Y[1:])
    assert_allclose(logs.lines[0].get_ydata(), Y - found.value)
    plt.close("all")
    pd.DataFrame({"h": H, "<b>$lift": Y}).to_csv(table := tmp_path / "grids.csv", index=False)
    options = ["--mesh", "h", "--target", "<b>$lift", "--out", str(tmp_path)]
    assert main(["limit", str(table), *options]) == 0
    [row] = pd.read_csv(io.StringIO(capsys.readouterr().out)).itertuples()
    assert (row.lower, row.upper) == pytest.approx(found.interval())
    assert "limit of &lt;b&gt;$lift" in (tmp_path / "limit.html").read_text("utf-8")
