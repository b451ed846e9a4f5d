"""Curves and fields that are modelled by other columns, against the codes that made them."""

import io
import warnings

import meshio
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.outputs import OutputFunction
from bayes_arcokrig.cli import main
from bayes_arcokrig.fitting.expansion import _expansion
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.runs.output_map import deviations, sensors_for
from bayes_arcokrig.runs.scale import Scale
from tests.runs.test_pairs import square

T, NEW = np.linspace(0, 1, 121), qmc.LatinHypercube(2, seed=5).random(30)
CHEAP, DEAR = (np.asarray(each) for each in bac.nested_design([(0, 1)] * 2, [20, 8], seed=0))


def front(x, cheap=0):
    place = 0.3 + 0.4 * x[:, :1] + 0.03 * np.sin(4 * x[:, 1:]) + 0.01 * cheap * x[:, 1:] ** 2
    return (1 + x[:, 1:]) * np.tanh((T - place) / (0.02 + 0.01 * cheap))


def life(x, cheap=0):
    return (1 + 0.05 * cheap) * 60 / (1 + 2 * x[..., 0]) + 5 * np.sin(2 * x[..., 1])


def volts(x, t, cheap=0):
    used = t / life(x, cheap)
    return np.where(used <= 1, 4 - 0.3 * x[0] - 0.5 * used - (1 - 0.2 * x[1]) * used**8, np.nan)


def discharges(x, cheap=0):
    times = [np.linspace(0, life(v, cheap), 50 + i) for i, v in enumerate(x)]
    return [(t, volts(v, t * (1 - 1e-15), cheap)) for t, v in zip(times, x, strict=True)]


def heat(x, nodes, cheap=0):
    shape = np.exp(-((nodes[:, 0] - x[:, :1]) ** 2) - (1 + x[:, 1:]) * nodes[:, 1] ** 2)
    return shape if cheap else (1 + 0.3 * np.sin(9 * nodes[:, 1])) * shape + 0.1 * x[:, 1:] ** 2


@pytest.fixture(scope="module")
def aligned():
    return bac.fit([(CHEAP, front(CHEAP, 1)), (DEAR, front(DEAR))], along=T, seed=0)


@pytest.fixture(scope="module")
def ended():
    return bac.fit([(CHEAP, discharges(CHEAP, 1)), (DEAR, discharges(DEAR))], seed=0)


@pytest.fixture(scope="module")
def reduced():
    levels = [(CHEAP, heat(CHEAP, square(12), 1)), (DEAR, heat(DEAR, square(30)))]
    return bac.fit(levels, along=[square(12), square(30)], seed=0)


@pytest.fixture(params=["aligned", "ended", "reduced"])
def fit(request):
    return request.getfixturevalue(request.param)


def test_a_moving_front_is_aligned(aligned):
    prediction, truth = aligned.predict(NEW), front(NEW)
    score, (lower, upper) = bac.score(prediction, truth), prediction.band()
    assert "aligned at their feature 1" in repr(aligned)
    assert score.rmse < 0.08 * truth.var(axis=0).mean() ** 0.5
    assert score.coverage > 0.9
    assert ((lower <= truth) & (truth <= upper)).all(axis=1).mean() >= 0.9
    assert_array_equal(aligned.predict(DEAR).interval(), [front(DEAR)] * 2)


def test_two_pulses_whose_tails_underflow():
    def code(x):
        first, second = (
            np.exp(-(((T - at - 0.25 * x[:, [k]]) / 0.025) ** 2)) for k, at in enumerate((0.1, 0.6))
        )
        return (0.5 + x[:, 1:]) * first + (0.5 + x[:, :1]) * second

    prediction = bac.fit([(CHEAP, code(CHEAP))], along=T, seed=0).predict(NEW)
    score = bac.score(prediction, code(NEW))
    assert score.rmse < 0.08 * code(NEW).var(axis=0).mean() ** 0.5
    assert score.coverage > 0.9
    assert np.isfinite(prediction.band()).all()


def test_other_curves_and_named_models_are_left_alone():
    smooth = np.exp(-CHEAP[:, :1] * T) * np.sin(5 * T) + CHEAP[:, 1:] * T
    for y, options in [(smooth, {}), (front(CHEAP), {"kernel": "matern52"})]:
        assert bac.Cokriging([(CHEAP, y)], along=T, **options)._problem.runs.origin is None


def test_nothing_is_claimed_beyond_the_end(ended):
    prediction = ended.predict(NEW)
    end, (lower, upper) = prediction.end.value, prediction.end.interval()
    assert_allclose(end, life(NEW), rtol=0.02)
    assert ((lower < life(NEW)) & (life(NEW) < upper)).mean() > 0.85
    assert prediction.along.max() > life(NEW).max()
    assert np.diff(prediction.along).max() < life(DEAR).max() / 50  # the longest run's step
    for values in (prediction.mean, prediction.std, *prediction.band()):
        assert_array_equal(np.isnan(values), prediction.along > end[:, None])
    truth = np.array([volts(x, prediction.along) for x in NEW])
    for given_as in (truth, discharges(NEW)):
        score = bac.score(prediction, given_as)
        assert score.rmse < 0.01
        assert score.coverage > 0.9
    with pytest.raises(bac.DataError, match="do not reach"):
        ended.propagate({0: (0, 1), 1: 0.5}, output=-1)
    mean = ended.propagate({0: (0, 1), 1: 0.5}, output="end", seed=0).mean
    assert mean.value == pytest.approx(30 * np.log(3) + 5 * np.sin(1), rel=0.005)


def test_a_function_sees_a_curve_to_its_very_end(ended):
    start, knee = 4 - 0.3 * NEW[:, 0], 1 - 0.2 * NEW[:, 1]
    for name, truth in [("min", start - 0.5 - knee), ("mean", start - 0.25 - knee / 9)]:
        function = OutputFunction.read(fitted_of(ended), name)
        paths = function.paths(CHEAP, 8, np.random.default_rng(0))(NEW)
        assert_allclose(paths.mean(axis=0)[0], truth, atol=0.002 if name == "min" else 0.02)


def test_curves_that_are_only_cut_short_are_not_stretched():
    def swing(x, t):
        return np.where(t <= life(x), np.exp(x[0]) * np.sin(t / 2 + x[1] / 2), np.nan)

    times = [np.linspace(0, life(x), 120) for x in CHEAP]
    fit = bac.fit([(CHEAP, [(t, swing(x, t)) for x, t in zip(CHEAP, times, strict=True)])], seed=0)
    prediction = fit.predict(NEW)
    score = bac.score(prediction, np.array([swing(x, prediction.along) for x in NEW]))
    assert score.rmse < 0.1  # of an amplitude of 1 to 2.7
    assert score.coverage > 0.9
    assert_allclose(prediction.end.value, life(NEW), rtol=0.02)


def test_slopes_that_cancel_do_not_swamp_the_intervals_of_a_field():
    def code(x, nodes, cheap=0):
        wave = np.sin((2 + 2 * x[:, :1]) * nodes[:, 0] + 0.05 * cheap)
        return wave * np.exp(-(1 + x[:, 1:]) * nodes[:, 1]) + x[:, :1] ** 2 * (nodes[:, 0] < 0.6)

    levels = [(CHEAP, code(CHEAP, square(8), 1)), (DEAR, code(DEAR, square(30)))]
    prediction = bac.fit(levels, along=[square(8), square(30)], seed=0).predict(NEW)
    score = bac.score(prediction, code(NEW, square(30)))
    assert score.coverage > 0.9
    assert score.length < 20 * score.rmse


def test_a_vanishing_pulse_raises_no_alarm():
    def code(x, cheap=0):
        pulse = np.exp(-(((T - 0.3 - 0.4 * x[:, :1] - 0.01 * cheap) / 0.04) ** 2))
        return [(1 + x[:, 1:]) * pulse, np.maximum(x[:, 1:] - 0.3, 0) * pulse + T]

    for cheap, dear in zip(code(CHEAP, 1), code(DEAR), strict=True):
        with warnings.catch_warnings(record=True, action="always") as caught:
            bac.fit([(CHEAP, cheap), (DEAR, dear)], along=T, seed=0)
        assert not [str(each.message) for each in caught]


def test_curves_that_are_padded_with_nan_end_there():
    t = np.arange(70.0)
    fit = bac.Cokriging([(CHEAP, np.array([volts(x, t) for x in CHEAP]))], along=t).optimize(seed=0)
    # The last time in a row is up to a step before the true end.
    assert 0 < np.median(life(NEW) - fit.predict(NEW).end.value) < 1


def test_a_large_field_is_predicted_as_if_every_node_were_modelled(reduced):
    some = np.arange(3, 900, 7)
    y = [level.given_y[:, some] for level in fitted_of(reduced).runs.whole.levels]
    plain = bac.fit([*zip((CHEAP, DEAR), y, strict=True)], along=square(30)[some], seed=0)
    assert len(fitted_of(reduced).runs.outputs) < 200
    ours, theirs, truth = reduced.predict(NEW), plain.predict(NEW), heat(NEW, square(30))
    assert np.std((ours.mean - truth)[:, some]) < 1.3 * np.std(theirs.mean - truth[:, some])
    assert 0.7 < np.median(ours.std[:, some] / theirs.std) < 1.4
    assert bac.score(ours, truth).coverage > 0.9


@given(st.integers(0, 99), st.integers(2, 30))
def test_every_run_follows_from_its_sensors(seed, rank):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(30, rank)) @ (rng.normal(size=(rank, 600)) * rng.lognormal(size=600))
    y[:, :5] = 7.0
    sensors, (rows, centre) = sensors_for([y]), deviations(y)
    assert_allclose(
        _expansion(Scale(), centre, rows, sensors, y[:, sensors]).values(y[:, sensors]),
        y,
        atol=1e-6,
    )


def test_intervals_and_bands_hold_the_paths(fit):
    prediction, paths = fit.predict(NEW[:3]), fit.simulate(NEW[:3], 600, seed=0)
    shares = []
    for lower, upper in (prediction.interval(0.8), prediction.band(0.8)):
        shares.append(~((paths < lower) | (paths > upper)))
    assert 0.76 < shares[0][~np.isnan(paths + prediction.mean)].mean() < 0.97
    assert shares[1].all(axis=2).mean() > 0.75
    assert np.nanmedian(prediction.cdf(np.nan_to_num(prediction.quantile(0.3)))) == pytest.approx(
        0.3, abs=0.01
    )


def test_the_gradient_is_that_of_the_mean(fit):
    up, down = (fit.predict(NEW[:2] + np.array([sign * 1e-4, 0])).mean for sign in (1, -1))
    slopes, wanted = fit.predict(NEW[:2]).gradient[..., 0], (up - down) / 2e-4
    assert np.nanmax(np.abs(slopes - wanted)) < 0.02 * np.nanmax(np.abs(wanted))


def test_a_saved_fit_is_the_same_and_chooses_nothing_again(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    monkeypatch.delattr("bayes_arcokrig.fitting.problem.map_for")
    before, after = fit.predict(NEW[:2]), bac.load(tmp_path / "fit.nc").predict(NEW[:2])
    assert_allclose([after.mean, *after.band()], [before.mean, *before.band()], atol=1e-9)


def test_an_update_returns_its_new_run(ended):
    fit = ended.update({1: (NEW[:1], discharges(NEW[:1]))})
    assert_allclose(fit.predict(NEW[:1]).end.interval(), [life(NEW[:1])] * 2)


@pytest.mark.slow
def test_a_question_about_one_position_goes_through_the_map(aligned):
    truth = front(np.column_stack([np.linspace(0, 1, 2001), np.full(2001, 0.5)]))[:, 60]
    answer = aligned.propagate({0: (0, 1), 1: 0.5}, output=60, seed=0).probability(above=1.0)
    assert answer.value == pytest.approx((truth > 1).mean(), abs=0.01)


def test_a_curve_whose_runs_have_no_partners_shares_its_ranges():
    def code(x):
        return np.exp(-(1 + x[:, :1]) * T[::6]) + np.sin(3 * x[:, 1:]) * T[::6]

    apart = qmc.LatinHypercube(2, seed=1).random(8)
    fit = bac.fit(
        [(CHEAP, code(CHEAP)), (apart, 2 * code(apart) + apart[:, :1] ** 2)], along=T[::6], seed=0
    )
    score = bac.score(fit.predict(NEW), 2 * code(NEW) + NEW[:, :1] ** 2)
    assert len(fitted_of(fit).emulators) == 1
    assert score.rmse < 0.02
    assert score.coverage > 0.9


def test_too_many_values_are_refused_at_once(reduced):
    with pytest.raises(ValueError, match="past the limit"):
        reduced.predict(np.full((120_000, 2), 0.5))


def test_a_field_is_drawn_and_a_curve_is_not(reduced, aligned):
    prediction = reduced.predict(NEW[:2])
    mean, width = bac.plots.field(prediction, row=1)
    assert_array_equal(mean.collections[0].get_array(), prediction.mean[1])
    assert_allclose(width.collections[0].get_array(), np.ptp(prediction.interval(), axis=0)[1])
    with pytest.raises(ValueError, match="prediction of a field"):
        bac.plots.field(aligned.predict(NEW[:1]))


def test_from_mesh_files_to_a_mesh_file_on_the_command_line(tmp_path, capsys):
    def table(name, x, count, cheap=0):
        nodes = np.pad(square(count), [(0, 0), (0, 1)])
        first = np.arange(count**2).reshape(count, count)[:-1, :-1].reshape(-1, 1)
        cells = {"quad": first + np.array([0, 1, count + 1, count])}
        files = [f"{name}{i}.vtu" for i in range(len(x))]
        for file, y in zip(files, heat(x, nodes, cheap), strict=True):
            meshio.write_points_cells(tmp_path / file, nodes, cells, {"heat": y})
        frame = pd.DataFrame(x, columns=["a", "b"]).assign(mesh=files)
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
        return str(tmp_path / f"{name}.csv")

    tables, out = [table("coarse", CHEAP, 4, 1), table("fine", DEAR, 6)], str(tmp_path / "out")
    assert (
        main(["fit", *tables, "--field", "mesh", "--out", out, "--seed", "0", "--no-report"]) == 0
    )
    test = table("test", NEW[:2], 6)
    assert main(["predict", out, test, "--mesh", str(tmp_path / "new.vtu")]) == 0
    written = meshio.read(tmp_path / "new_1.vtu")
    assert len(written.cells_dict["quad"]) == 25
    assert_allclose(written.point_data["mean"], heat(NEW, square(6))[1], atol=0.05)
    with open(test, "a") as file:
        file.write("0.5,0.5,failed\n")
    capsys.readouterr()
    assert main(["score", out, test, "--field", "mesh"]) == 0
    [total] = pd.read_csv(io.StringIO(capsys.readouterr().out)).itertuples()
    errors = bac.load(f"{out}/fit.nc").predict(NEW[:2]).mean - heat(NEW[:2], square(6))
    assert (total.output, total.runs) == ("total", 2)
    assert total.rmse == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)


@pytest.mark.slow
def test_reports_name_positions_and_draw_maps(aligned, reduced):
    page = bac.report.render(aligned)
    assert "position = 0.5" in page
    assert " y6" not in page
    page = bac.report.render(reduced)
    for words in ("error over the field", "Sobol indices over the field", "field predicted"):
        assert words in page
