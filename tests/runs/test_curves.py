"""Outputs that are the points of a curve."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.calibration.result import inference_of
from bayes_arcokrig.cli import main
from bayes_arcokrig.fitting.suspects import suspects
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.intake import extended, read_runs
from tests.test_diagnostics import pytestmark as of_plots

pytestmark = [of_plots]

FINE = np.linspace(0, 1, 61)
COARSE = FINE[::6]
LOW, HIGH = bac.nested_design([(0, 1)] * 2, [24, 10], seed=0)
NEW = np.random.default_rng(0).uniform(0.1, 0.9, (4, 2))


def cheap(x, t):
    return (1 + x[:, :1]) * np.sin((2 + 2 * x[:, 1:]) * (t + 0.3))


def costly(x, t):
    """With a ripple that the coarse grid cannot show."""
    return 1.1 * cheap(x, t) + 0.2 * (1 + x[:, 1:] ** 2) * np.sin(60 * t + 1)


LEVELS = [(LOW, cheap(LOW, COARSE)), (HIGH, costly(HIGH, FINE))]


@pytest.fixture(scope="module")
def fit():
    return bac.fit(LEVELS, along=[COARSE, FINE], kernel="matern52", share_ranges=True, seed=0)


def test_a_coarse_grid_does_not_limit_the_detail(fit):
    assert np.abs(fit.predict(NEW).mean - costly(NEW, FINE)).max() < 0.03
    assert_allclose(fit.predict(LOW, level=0).mean[:, ::6], LEVELS[0][1], atol=1e-6)
    assert "interpolated to the top level's 61" in repr(fit)


def test_the_grids_last_through_a_file_and_an_update(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bac.load(tmp_path / "fit.nc")
    assert_array_equal(loaded.predict(NEW).band(), fit.predict(NEW).band())
    more = loaded.update({0: (NEW, cheap(NEW, COARSE))})
    assert_allclose(more.predict(NEW, level=0).mean[:, ::6], cheap(NEW, COARSE), atol=1e-6)
    with pytest.raises(bac.DataError, match="new y"):
        loaded.update({0: (NEW, cheap(NEW, FINE))})


@given(st.lists(st.floats(-1, 1), min_size=4, max_size=4), st.permutations(range(11)))
def test_interpolation_is_exact_for_its_degree_in_any_order(terms, order):
    grid = COARSE[order]
    for degree in 1, 3:
        curve, own = Curve("t", (grid, FINE), (degree, 1)), terms[: degree + 1]
        found, _ = curve.on_top_grid(0, np.polyval(own, grid)[None], None)
        assert_allclose(found[0], np.polyval(own, FINE), atol=1e-12)


def test_a_failed_value_takes_only_its_neighbours():
    y = np.where(COARSE == 0.5, np.nan, COARSE**3)[None]
    [found], _ = Curve("t", (COARSE, FINE), (3, 1)).on_top_grid(0, y, None)
    assert_allclose(found, np.where(np.abs(FINE - 0.5) < 0.099, np.nan, FINE**3), atol=1e-12)


def test_positions_come_from_coordinates_and_headers():
    for labelled, name in [
        (lambda y, t: xr.DataArray(y, {"time": t}, ("run", "time")), "time"),
        (lambda y, t: pd.DataFrame(y, columns=t), "position"),
        (lambda y, t: pd.DataFrame(y, columns=[f"t={v}" for v in t]), "t"),
        (lambda y, t: pd.DataFrame(y, columns=[f"{v} s".replace(".", ",") for v in t]), "s"),
    ]:
        pairs = zip(LEVELS, (COARSE, FINE), strict=True)
        runs = read_runs([(x, labelled(y, t)) for (x, y), t in pairs])
        assert runs.axis.name == name
        assert_array_equal(runs.axis.positions, FINE)
        assert_array_equal(runs.levels[0].y, read_runs(LEVELS, along=[COARSE, FINE]).levels[0].y)


@pytest.mark.parametrize("headers", [range(4), "abcd", ["s1", "s2", "s3", "s4"]])
def test_other_headers_make_no_curve(headers):
    assert not read_runs([(LOW, pd.DataFrame(LEVELS[0][1][:, :4], columns=list(headers)))]).curve


@pytest.mark.parametrize(
    ("along", "message"),
    [
        (None, "give each level's positions as along"),
        (FINE, "61 position.*level 0 has 11 output"),
        ([COARSE], "does not match the levels"),
        ([COARSE, FINE.round(1)], "position 0 twice"),
        ([COARSE * np.nan, FINE], "Level 0: along"),
    ],
)
def test_positions_that_do_not_match(along, message):
    with pytest.raises(bac.DataError, match=message):
        bac.Cokriging(LEVELS, along=along)


def test_grids_in_other_units_get_a_warning():
    with pytest.warns(bac.ModelWarning, match="positions' units"):
        bac.Cokriging(LEVELS, along=[COARSE, 1000 * FINE])


@pytest.mark.parametrize("prob", [0.6, 0.95])
def test_the_band_holds_its_share_of_whole_paths(fit, prob):
    paths, prediction = fit.simulate(NEW, 4000, seed=1), fit.predict(NEW)
    whole, pointwise = (
        ((low <= paths) & (paths <= high)).all(axis=2).mean(axis=0)
        for low, high in (prediction.band(prob), prediction.interval(prob))
    )
    assert_allclose(whole, prob, atol=4 * np.sqrt(prob * (1 - prob) * (1 / 4000 + 1 / 2048)))
    assert (pointwise < whole - 0.02).all()


def test_the_band_of_copies_is_their_interval_and_of_strangers_is_wider():
    x, rng = np.linspace(0, 1, 200), np.random.default_rng(0)
    noise = rng.normal(size=(len(x), 6))
    # Šidák's band is exact for independent outputs.
    for y, share in (noise[:, :1] * [1, -2, 3], 0.9), (noise, 0.9 ** (1 / 6)):
        model = bac.Cokriging([(x, y)], kernel="matern52", nugget=True, share_ranges=True)
        prediction = model.condition([[1, 1e3]]).predict([0.5012])
        ratio = np.ptp(prediction.band(0.9), axis=0) / np.ptp(prediction.interval(0.9), axis=0)
        assert_allclose(ratio, stats.norm.ppf((1 + share) / 2) / stats.norm.ppf(0.95), rtol=0.04)


def test_the_plots(fit):
    prediction, truth = fit.predict(NEW), costly(NEW, FINE)
    top, _ = bac.plots.curve(prediction, truth, point=2)
    assert_allclose(top.lines[0].get_data(), [FINE, prediction.mean[2]])
    assert top.collections[0].get_paths()[0].vertices[:, 1].max() == prediction.band()[1][2].max()
    errors = bac.plots.curve_errors(prediction, truth).lines[1].get_ydata()
    assert_allclose(errors, np.sqrt(((prediction.mean - truth) ** 2).mean(axis=0)))
    indices = fit.sensitivity(output=[30, 0, 60], seed=0)
    line = bac.plots.sobol(indices).lines[0]
    assert_allclose(line.get_data(), [[0, 0.5, 1], indices["total"].xs(line.get_label(), level=1)])
    with pytest.raises(ValueError, match="point=0"):
        bac.plots.curve(prediction)
    plt.close("all")


def test_a_discrepancy_is_smooth_along_the_positions():
    t, x = np.array([0.9, 0.0, 0.1, 1.0]), np.linspace(1, 2, 8)
    fit = bac.fit([(x, np.exp(np.outer(x, t + 0.1)))], along=t, seed=0)
    result = fit.calibrate(np.exp(1.5 * (t + 0.1)), 0.01, priors={"x0": (1, 2)}, seed=0)
    density = inference_of(result).density
    gap, cells = density.discrepancy, density.measured.cells
    [found] = gap._correlation(np.zeros((1, len(gap))), density.measured.points, cells, cells)
    u = 5**0.5 * np.abs(t[:, None] - t) / 0.4
    assert_allclose(found, (1 + u + u**2 / 3) * np.exp(-u))


@pytest.mark.parametrize("start", ["t=", ""])
def test_a_series_of_columns_in_each_file(tmp_path, start):
    files = tmp_path / "low.csv", tmp_path / "high.csv"
    for file, (x, y), t in zip(files, LEVELS, (COARSE, FINE), strict=True):
        columns = ["a", "theta", *(f"{start}{v}" for v in t)]
        pd.DataFrame(np.c_[x, y], columns=columns).to_csv(file, index=False)
    levels = bac.read_levels(files, target=f"{start}*")
    for (x, y), (given_x, given_y) in zip(levels.values(), LEVELS, strict=True):
        assert_allclose(np.c_[x, y], np.c_[given_x, given_y])
    if start:
        assert main(["fit", *map(str, files), "--target", "t=*", "--out", str(tmp_path)]) == 0
        assert_array_equal(fitted_of(bac.load(tmp_path / "fit.nc")).runs.axis.positions, FINE)
        page = (tmp_path / "report.html").read_text("utf-8")
        assert page.count("<td>t=") == 5
        for text in "40 of the curve", "error along the curve", "Sobol indices of the curve":
            assert text in page
        assert "A plot is left out" not in page


def test_a_column_whose_name_ends_in_a_star_is_no_series(tmp_path):
    (file := tmp_path / "runs.csv").write_text("y1,y*\n0.1,5\n0.2,6\n0.4,8\n")
    [(x, y)] = bac.read_levels(file, target="y*").values()
    assert (list(x), y.name) == (["y1"], "y*")


def at(y, t):
    return xr.DataArray(y, {"t": t}, ("run", "t"))


@pytest.mark.parametrize(
    "labelled", [at, lambda y, t: pd.DataFrame(y, columns=[f"t={v:.6f}" for v in t])]
)
def test_later_tables_are_matched_by_their_positions(fit, labelled):
    runs = read_runs([(*level, 0.1) for level in LEVELS], along=[COARSE, FINE])
    prediction = fit.predict(NEW)
    for t, grid in enumerate([COARSE, FINE]):
        y = costly(NEW, grid)
        sd = 0.01 * (1 + y**2)
        plain = extended(runs, {t: (NEW, y, sd)}).levels[t]
        for turned in labelled(sd[:, ::-1], grid[::-1]), sd[:, ::-1]:
            level = extended(runs, {t: (NEW, labelled(y[:, ::-1], grid[::-1]), turned)}).levels[t]
            assert_array_equal([level.y, level.sd], [plain.y, plain.sd])
        with pytest.raises(bac.DataError, match="not among the fit's"):
            extended(runs, {t: (NEW, labelled(y, grid + 0.005))})
    assert bac.score(prediction, labelled(y[:, ::-1], FINE[::-1])) == bac.score(prediction, y)
    with pytest.raises(bac.DataError, match="not among the fit's 61"):
        fit.calibrate(labelled(y[:1], FINE**1.3), priors={"x0": (0, 1), "x1": 0.5})


def test_measurements_at_some_positions(fit):
    some = FINE[[50, 7, 31]]
    y = pd.Series(costly(np.array([[0.4, 0.5]]), some)[0], some)
    result = fit.calibrate(y, 0.005, priors={"x0": (0, 1), "x1": 0.5}, discrepancy=False, seed=0)
    assert result.draws["x0"].mean() == pytest.approx(0.4, abs=0.02)


def test_noise_is_matched_by_its_positions():
    y, sd = LEVELS[1][1], np.tile(0.01 + FINE, (len(HIGH), 1))
    [level] = read_runs([(HIGH, at(y, FINE), at(sd[:, ::-1], FINE[::-1]))]).levels
    assert_array_equal(level.sd, sd)


@pytest.mark.parametrize(
    ("headers", "positions"),
    [
        ("t=0 t=1 t=2 t=3", [0, 1, 2, 3]),
        ("t0 t10 t20 t30", [0, 10, 20, 30]),
        ("T-10 T-20 T-30 T-50", [10, 20, 30, 50]),
        ("0 1.250 2.500 4", [0, 1.25, 2.5, 4]),
        ("S11 S12 S21 S22", None),
        ("500 1.000 2.000 4.000", None),
    ],
)
def test_what_headers_mean(headers, positions):
    curve = read_runs([(LOW, pd.DataFrame(LEVELS[0][1][:, :4], columns=headers.split()))]).curve
    assert (curve and curve.axis.positions.tolist()) == positions


def test_coordinates_that_count_or_lie_apart():
    low = LOW, at(LEVELS[0][1], np.arange(11))
    assert read_runs([low, (HIGH, at(LEVELS[1][1], 10 * FINE))]).curve.interpolated == [0]
    with pytest.warns(bac.ModelWarning, match="paired in order"):
        assert not read_runs([low, (HIGH, at(costly(HIGH, COARSE), 20 * COARSE))]).curve


def test_a_fixed_start_is_predicted_exactly():
    levels = [(x, np.exp(-k * (1 + x[:, :1]) * COARSE)) for x, k in [(LOW, 0.9), (HIGH, 1)]]
    prediction = bac.fit(levels, along=COARSE, kernel="matern52", seed=0).predict(LOW / 2)
    assert (np.array([prediction.mean, *prediction.band()])[..., 0] == 1).all()


def test_a_slip_in_a_curve_is_suspect_and_a_front_is_not():
    y = np.maximum(0, 0.3 + LOW.mean(axis=1, keepdims=True) - 1.5 * FINE) ** 2
    assert suspects(read_runs([(LOW, y)]))
    assert not suspects(read_runs([(LOW, y)], along=FINE))
    y[5, 10] += 1
    [found] = suspects(read_runs([(LOW, y)], along=FINE))
    assert (found.output, found.rows.tolist()) == (10, [5])


def test_along_in_another_order_than_the_headers():
    y = pd.DataFrame(LEVELS[0][1], columns=[f"t={v:.3f}" for v in COARSE])
    assert_array_equal(read_runs([(LOW, y)], along=COARSE[::-1]).axis.positions, COARSE)
