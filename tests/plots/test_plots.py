"""What each plot draws, read back from its artists."""

import io
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_arcokrig as bac
from bayes_arcokrig import plots
from bayes_arcokrig.diagnostics import arviz

INPUTS = ["<b>x</b>", "$a_{1$", "a/b", "=1+1"]
LEVELS, OUTPUT = ["_x", r"$\fine$"], "$y^$"
SOBOL = [kind + end for kind in ("first", "total") for end in ("", "_lower", "_upper")]
X = np.random.default_rng(0).random((24, 4)) * [1, 10, 1, 1]


def code(x, t):
    return (1 + t) * np.sin(4 * x[:, 0] + x[:, 2]) + np.cos(x[:, 1] / (4 - t)) + x[:, 3] ** 2


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    levels = {
        name: (pd.DataFrame(X[:n], columns=INPUTS), pd.Series(code(X[:n], t), name=OUTPUT))
        for t, (name, n) in enumerate(zip(LEVELS, (24, 12), strict=True))
    }
    return bac.fit(levels, kernel="matern52", nugget=False, seed=0)


@pytest.fixture(scope="module")
def held_out(fit):
    x = np.random.default_rng(1).random((20, 4)) * [1, 10, 1, 1]
    return fit.predict(x), code(x, 1) + 50 * (np.arange(20) < 3)


def two_outputs(**options):
    """Noisy runs in two inputs, and a third that is constant."""
    rng = np.random.default_rng(2)
    x = np.column_stack([X[:, :2], np.full(24, 7.0)])
    levels = []
    for t, n in enumerate((16, 9)):
        y = pd.DataFrame({"lift": code(X[:n], t), "drag": np.exp(X[:n, 0] + t * X[:n, 1] / 10)})
        levels.append((x[:n], y + 0.02 * rng.normal(size=y.shape)))
    return bac.fit(levels, kernel="matern52", nugget=True, seed=0, **options)


@pytest.fixture(scope="module")
def shared_ranges():
    return two_outputs(share_ranges=True)


@pytest.fixture(scope="module")
def own_ranges():
    return two_outputs(share_ranges=False)


def saved_text(figure):
    """The text of the saved figure. Mathematics would come apart into single glyphs."""
    buffer = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer, format="svg")
    nodes = ElementTree.fromstring(buffer.getvalue()).iter("{http://www.w3.org/2000/svg}text")
    return "\n".join(node.text or "" for node in nodes)


def test_bands_show_the_prediction_on_the_slice(fit):
    _, given = plt.subplots()
    assert plots.bands(fit, INPUTS[1], at={"a/b": 0.25}, prob=0.8, points=9, ax=given) is given
    x = np.tile((X.min(axis=0) + X.max(axis=0)) / 2, (9, 1))
    x[:, 1], x[:, 2] = np.linspace(X[:, 1].min(), X[:, 1].max(), 9), 0.25
    expected = fit.predict(x)
    np.testing.assert_allclose(given.lines[0].get_xydata().T, [x[:, 1], expected.mean])
    band, cheap, expensive = given.collections
    outline = band.get_paths()[0].vertices
    edges = [np.unique(outline[outline[:, 0] == value, 1]) for value in x[:, 1]]
    np.testing.assert_allclose(np.transpose(edges), expected.interval(0.8))
    for points, t, n in [(cheap, 0, 24), (expensive, 1, 12)]:
        assert set(map(tuple, points.get_offsets().data)) == {
            *zip(X[:n, 1], code(X[:n], t), strict=True)
        }
    assert "a/b = 0.25" in given.get_title()


@pytest.mark.parametrize("form", [list, np.array, lambda v: pd.Series(v, INPUTS)[::-1]])
def test_at_takes_a_whole_point(fit, form):
    ax = plots.bands(fit, 0, at=form(X[3]), level=0, points=2)
    x = [[X[:, 0].min(), *X[3, 1:]]]
    assert ax.lines[0].get_ydata()[0] == pytest.approx(fit.predict(x, 0).mean[0])


def test_surface_shows_the_mean_and_sd(fit, monkeypatch):
    _, pair = plt.subplots(1, 2)
    drawn = []
    for ax in pair:

        def contourf(*args, original=ax.contourf, **options):
            drawn.append(args[:3])
            return original(*args, **options)

        monkeypatch.setattr(ax, "contourf", contourf)
    assert plots.surface(fit, ["a/b", 1], at=X[0], points=5, ax=pair) == tuple(pair)
    (across, up, mean), (_, _, sd) = drawn
    expected = fit.predict([X[0, 0], up[1, 3], across[1, 3], X[0, 3]])
    assert (mean[1, 3], sd[1, 3]) == pytest.approx((expected.mean[0], expected.std[0]))
    assert (pair[1].get_xlabel(), pair[1].get_ylabel()) == ("a/b", INPUTS[1])


def test_surface_without_a_variance_shows_an_interval():
    with pytest.warns(bac.ModelWarning, match="so few"):
        few = bac.Cokriging([(X[:3, :2], code(X[:3], 0))], kernel="matern52").condition([[1, 5]])
    assert "half the 68% interval" in saved_text(plots.surface(few, points=4)[0].figure)


def test_parity_marks_the_intervals_that_miss(held_out):
    prediction, y = held_out
    ax, (lower, upper) = plots.parity(prediction, y, prob=0.9), prediction.interval(0.9)
    missed = (y < lower) | (y > upper)
    assert missed[:3].all()
    for k, rows in enumerate([~missed, missed]):
        np.testing.assert_allclose(ax.lines[k].get_xydata().T, [y[rows], prediction.mean[rows]])
        ends = np.array(ax.collections[k].get_segments())[..., 1]
        np.testing.assert_allclose(ends.T, [lower[rows], upper[rows]])


@pytest.mark.parametrize(
    ("centre", "spread"), [(-2e-3, 1e-3), (-3e-4, 2e-4), (-0.02, 2e-3), (-1.25, 1e-3), (-8e4, 1e4)]
)
def test_long_numbers_under_the_parity_plot_do_not_overlap(centre, spread):
    x = np.linspace(0, 1, 9)
    y = centre + spread * np.sin(6 * x)
    ax = plots.parity(bac.Cokriging([(x, y)], kernel="matern52").condition([[0.5]]).loo(), y)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent().padded(2) for text in ax.get_xticklabels()]
    assert len(boxes) >= 3
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_outputs_of_unlike_units_are_standardised_beside_their_measurements():
    def code(k):
        return pd.DataFrame({"stress": 2e8 * np.exp(k), "gap": 1e-3 * np.sin(k)})

    runs, measured = code(x := np.linspace(0, 1, 9)), code(np.array([0.8]))
    fit = bac.fit([(x, runs)], kernel="matern52", nugget=False, seed=0)
    result = fit.calibrate(measured, measured / 50, priors={0: (0, 1)}, discrepancy=False, seed=0)
    top, bottom = plots.measurements(result)
    expected = (measured - runs.mean()) / runs.std(ddof=0)
    np.testing.assert_allclose(top.lines[-1].get_ydata(), expected.iloc[0])
    assert [text.get_text() for text in bottom.get_xticklabels()] == list(runs)
    alone, _ = plots.measurements(result, output="gap")
    assert (alone.get_ylabel(), *alone.lines[-1].get_ydata()) == ("gap", measured.gap[0])


def test_calibration_is_the_coverage(held_out):
    prob, share = plots.calibration(*held_out).lines[-1].get_data()
    for k in (19, 49, 94):
        assert share[k] == pytest.approx(bac.score(*held_out, prob[k]).coverage)


def test_ranges_are_relative_to_the_spread(fit):
    ax = plots.ranges(fit)
    relative = fit.draws.phi.values / np.ptp(X, axis=0)
    for t in (0, 1):
        lower, median, upper = np.quantile(relative[:, :, t], [0.025, 0.5, 0.975], axis=(0, 1))
        np.testing.assert_allclose(ax.lines[t].get_xdata(), median)
        np.testing.assert_array_equal(ax.lines[t].get_ydata().round(), range(4))
        ends = np.array(ax.collections[2 * t].get_segments())[..., 0]
        np.testing.assert_allclose(ends.T, [lower, upper])
    assert [text.get_text() for text in ax.get_yticklabels()] == INPUTS


def indices():
    values = np.outer([1, 4, 2, 3], [0.05, 0.04, 0.06, 0.1, 0.09, 0.12])
    return pd.DataFrame(values, pd.Index(INPUTS, name="input"), SOBOL)


def test_sobol_sorts_by_the_total():
    both = pd.concat({"lift": indices() / 2, "drag": indices()}, names=["output"])
    ax, expected = plots.sobol(both, output="drag"), indices().iloc[[1, 3, 2, 0]]
    assert [text.get_text() for text in ax.get_yticklabels()] == list(expected.index)
    for kind, bars, lines in zip(("first", "total"), ax.containers, ax.collections, strict=True):
        np.testing.assert_allclose(bars.datavalues, expected[kind])
        ends = np.array(lines.get_segments())[..., 0]
        np.testing.assert_allclose(ends, expected[[f"{kind}_lower", f"{kind}_upper"]])
    with pytest.raises(ValueError, match="output='lift'"):
        plots.sobol(both)


def test_names_stay_literal(fit, held_out):
    for ax, names in [
        (plots.bands(fit, 0, points=3), [*INPUTS, *LEVELS, OUTPUT]),
        (plots.surface(fit, [1, 2], points=3)[0], [*INPUTS, LEVELS[1], OUTPUT]),
        (plots.parity(*held_out), [OUTPUT]),
        (plots.calibration(*held_out), [OUTPUT]),
        (plots.ranges(fit), [*INPUTS, *LEVELS]),
        (plots.sobol(indices()), INPUTS),
    ]:
        text = saved_text(ax.figure)
        assert [name for name in names if name not in text] == []


@pytest.mark.slow
def test_diagnostics_draw_the_chains_under_their_names(fit):
    before = dict(matplotlib.rcParams), dict(arviz().rcParams)
    figures = plots.diagnostics(fit)
    assert (dict(matplotlib.rcParams), dict(arviz().rcParams)) == before
    assert list(figures) == ["trace", "rank", "ess"]
    assert len(plt.get_fignums()) == 3
    for figure in figures.values():
        assert len(figure.axes) == 5 + 6  # four ranges and σ², and then γ as well
        assert all(ax.has_data() for ax in figure.axes)
        text = saved_text(figure)
        assert [name for name in [*INPUTS, *LEVELS] if name not in text] == []


def with_chains(fit, change):
    [emulator] = fit._fitted.emulators
    levels = tuple(replace(level, chains=change(level.chains)) for level in emulator.levels)
    return bac.Fit(replace(fit._fitted, emulators=(replace(emulator, levels=levels),)))


def traces(figure, title):
    [ax] = [ax for ax in figure.axes if ax.get_title() == title]
    return np.array([line.get_ydata() for line in ax.lines])


def test_the_trace_shows_a_drift_that_all_walkers_share(fit):
    # φ falls steadily with time, and so rises again at the start of each walker.
    drifting = with_chains(fit, lambda c: replace(c, theta=0 * c.theta + c.time[..., None]))
    figure = plots.diagnostics(drifting, kinds="trace")["trace"]
    assert "time order" in figure.get_suptitle()
    for level in LEVELS:
        given = np.log(drifting.draws.phi.sel(level=level, input="a/b").values)
        assert (np.diff(given) > 0.1).any()
        np.testing.assert_allclose(traces(figure, f"{level}\nlog φ[a/b]"), -np.sort(-given))


def test_the_ess_plot_has_arvizs_sizes(fit):
    ax = plots.diagnostics(fit, kinds="ess", level=1)["ess"].axes[0]
    draws, (bulk, tail, target) = fit.draws.phi[:, :, 1, 0].values, ax.lines
    starts = [draws[:, : count // len(draws)] for count in bulk.get_xdata()]
    assert (starts[-1].shape, target.get_ydata()[0]) == (draws.shape, 400)
    for line, options in (bulk, {}), (tail, {"method": "tail", "prob": (0.05, 0.95)}):
        expected = [
            arviz().ess(xr.Dataset({"v": (("chain", "draw"), v)}), **options).v for v in starts
        ]
        np.testing.assert_allclose(line.get_ydata()[2:], expected[2:], rtol=0.05)


def test_the_rank_plot_shows_chains_that_lie_apart(fit):
    apart = with_chains(fit, lambda c: replace(c, theta=c.theta / 1e3 - np.c_[:4][..., None]))
    bars = plots.diagnostics(apart, kinds="rank", level=0)["rank"].axes[0].collections[0]
    for k, outline in enumerate(bars.get_paths()):
        ranks, heights = outline.vertices.T
        quarter = fit.draws.sizes["draw"]
        assert [*np.sort(ranks[heights > k])[[0, -1]]] == [k * quarter, (k + 1) * quarter]


def test_without_times_the_trace_says_what_it_shows_and_the_ess_is_the_same(fit):
    untimed = with_chains(fit, lambda chains: replace(chains, time=None))
    figures = plots.diagnostics(untimed, kinds=["trace", "ess"], level=1)
    title = f"{LEVELS[1]}\nlog φ[a/b]"
    assert "walker by walker" in figures["trace"].get_suptitle()
    expected = np.log(fit.draws.phi.sel(level=LEVELS[1], input="a/b"))
    np.testing.assert_allclose(traces(figures["trace"], title), expected)
    timed = plots.diagnostics(fit, kinds="ess", level=1)["ess"]
    assert figures["ess"].axes[2].dataLim.bounds == timed.axes[2].dataLim.bounds


@pytest.mark.slow
def test_diagnostics_of_many_inputs_do_not_overlap():
    x = np.random.default_rng(0).random((20, 14))
    levels = [(x[:n], np.sin(x[:n] * (3 + t)).sum(axis=1)) for t, n in enumerate((20, 12, 8))]
    many = bac.fit(levels, kernel="matern52", nugget=False, seed=0)
    figure = plots.diagnostics(many, kinds="trace")["trace"]
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert len(boxes) == 3 * 15 + 2
    assert all(ax.has_data() for ax in figure.axes)
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)


@pytest.mark.parametrize("which", ["shared_ranges", "own_ranges"])
@pytest.mark.slow
def test_several_noisy_outputs(which, request):
    fit, x = request.getfixturevalue(which), np.column_stack([X[:, :2], np.full(24, 7.0)])
    ax = plots.bands(fit, 0, at=x[0], output="drag", points=2)
    expected = fit.predict([x[:, 0][:16].min(), *x[0, 1:]]).mean[0, 1]
    assert (ax.get_ylabel(), ax.lines[0].get_ydata()[0]) == ("drag", pytest.approx(expected))
    assert "drag: mean" in saved_text(plots.surface(fit, output=1, points=3)[0].figure)

    prediction = fit.predict(x[:5])
    y = pd.DataFrame({"drag": prediction.mean[:, 1], "lift": 1e3})
    np.testing.assert_allclose(plots.parity(prediction, y, output=1).lines[0].get_xdata(), y.drag)
    assert plots.calibration(prediction, y).lines[-1].get_ydata()[-1] == 0.5
    assert plots.calibration(prediction, y, output="drag").lines[-1].get_ydata()[-1] == 1

    phi = fit.draws.phi.sel(output="drag") if which == "own_ranges" else fit.draws.phi
    median = np.median(phi[:, :, 0, :2], axis=(0, 1)) / np.ptp(x[:16, :2], axis=0)
    np.testing.assert_allclose(plots.ranges(fit, output="drag").lines[0].get_xdata(), median)
    figure = plots.diagnostics(fit, kinds="trace", level=-1, output="drag")["trace"]
    titles = [ax.get_title().split("\n")[1] for ax in figure.axes]
    assert titles == ["log φ[x0]", "log φ[x1]", "log nugget", "log σ²", "γ"]


def test_an_output_is_needed_only_where_it_matters(shared_ranges, own_ranges):
    assert len(plots.diagnostics(shared_ranges, kinds="trace", level=0)["trace"].axes) == 3
    assert len(plots.ranges(shared_ranges).get_yticks()) == 2
    for plot in (plots.ranges, plots.diagnostics, plots.surface):
        with pytest.raises(ValueError, match=r"2 outputs.*output='lift'"):
            plot(own_ranges)
    with pytest.raises(ValueError, match="'x2' never varied"):
        plots.bands(own_ranges, 2, output=0)


def test_a_mode_fit_that_is_not_nested():
    cheap, expensive = np.linspace(0, 1, 9), np.linspace(0.05, 0.9, 6)
    y = 2 * np.sin(7 * expensive) + expensive**2
    model = bac.Cokriging([(cheap, np.sin(7 * cheap)), (expensive, y)], kernel="matern52")
    mode = model.optimize(seed=0)
    grid, mean = plots.bands(mode, points=5).lines[0].get_data()
    np.testing.assert_allclose(mean[np.isin(grid, expensive)], y)
    assert plots.ranges(mode).lines[1].get_xdata() == pytest.approx(mode.draws.phi.values[0, 0, 1])
    with pytest.raises(ValueError, match=r"optimize\(\) has one draw"):
        plots.diagnostics(mode)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: plots.bands(fit), ValueError, "Choose the input"),
        (lambda fit: plots.bands(fit, "a/c"), ValueError, "Did you mean 'a/b'"),
        (lambda fit: plots.bands(fit, 4), ValueError, "no input 4"),
        (lambda fit: plots.bands(fit, 0, at={"z": 1}), ValueError, "no input 'z'"),
        (lambda fit: plots.bands(fit, 0, at={"a/b": np.nan}), bac.DataError, "at has nan"),
        (lambda fit: plots.bands(fit, 0, at=X[:2]), ValueError, "at has 2 points"),
        (lambda fit: plots.bands(fit, 0, prob=95), ValueError, "between 0 and 1"),
        (lambda fit: plots.bands(fit, 0, points=1), ValueError, "at least 2"),
        (lambda fit: plots.bands(fit, 0, output="z"), ValueError, "no output 'z'"),
        (lambda fit: plots.bands(fit.predict(X), 0), TypeError, "must be a Fit"),
        (lambda fit: plots.ranges(fit, ax=[]), TypeError, "one matplotlib Axes"),
        (lambda fit: plots.surface(fit), ValueError, "two different inputs"),
        (lambda fit: plots.surface(fit, [0, -4]), ValueError, "two different inputs"),
        (lambda fit: plots.surface(fit, [0, 1], ax=[None]), TypeError, "two matplotlib Axes"),
        (lambda fit: plots.parity(fit, X[:, 0]), TypeError, r"fit.loo\(\)"),
        (lambda fit: plots.calibration(fit.predict(X), [1, 2]), bac.DataError, "24 points"),
        (lambda fit: plots.sobol(fit), ValueError, r"fit.sensitivity\(\)"),
        (lambda fit: plots.sobol(indices() * np.nan), ValueError, "not finite"),
        (lambda fit: plots.diagnostics(fit, kinds="ranks"), ValueError, "Did you mean 'rank'"),
    ],
)
def test_bad_arguments_leave_no_figure(fit, call, error, message):
    with pytest.raises(error, match=message):
        call(fit)
    assert not plt.get_fignums()


@pytest.mark.slow
def test_only_plotting_imports_matplotlib():
    script = (
        "import sys, bayes_arcokrig as bac\n"
        "x = [0, 1, 2, 3, 4, 5]\n"
        "model = bac.Cokriging([(x, [0, 1, 3, 2, 1, 4])], kernel='matern52')\n"
        "model.condition([[1.0]]).loo().interval()\n"
        "print('matplotlib' in sys.modules, bac.plots.bands.__name__, 'arviz' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.stdout.split() == ["False", "bands", "False"], printed.stderr
