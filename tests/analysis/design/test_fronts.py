"""Several aims: fronts, and the runs that improve them."""

import moocore
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.design.fronts import OpenRegion
from bayes_arcokrig.analysis.design.improvement import log_improvement
from bayes_arcokrig.cli import main
from tests.analysis.design.test_allowed import SQUARE, printed

GOAL = {"near": "minimize", "far": "maximize"}
pytestmark = pytest.mark.filterwarnings("ignore:.*beyond the runs")


def code(x):
    """The front of `near` and `far` is the line from (0.2, 0.2) to (0.8, 0.8)."""
    near, far = ((x.a - c) ** 2 + (x.b - c) ** 2 for c in (0.2, 0.8))
    return pd.DataFrame({"near": near, "far": 1 - far, "sum": x.a + x.b, "gap": np.sin(x.a - x.b)})


def rough(x):
    return 0.8 * code(x) + 0.1 * np.sin(3 * x[["a"]].to_numpy())


def fitted(levels):
    return bac.Cokriging(levels, kernel="gaussian", transform="none").optimize(seed=0, effort=1)


@pytest.fixture(scope="module")
def fit():
    x, top = bac.nested_design(SQUARE, [24, 16], seed=0)
    return fitted([(x, rough(x)), (top, code(top))])


@pytest.fixture(scope="module")
def front(fit):
    return fit.pareto(GOAL, constraints={"sum": (None, 1.3)})


def test_a_front_is_the_true_one_and_is_evenly_spread(fit, front):
    assert list(front.columns) == list(fit.optimum("minimize", output="near").columns)
    assert len(front) == 30
    assert front["near_mean"].is_monotonic_increasing
    assert front["far_mean"].is_monotonic_increasing
    along = (front.a + front.b) / 2
    assert_allclose([along.min(), along.max()], [0.2, 0.65], atol=0.01)
    assert np.abs(front.a - front.b).max() < 0.04
    assert (code(front)["sum"] <= 1.3).all()
    assert np.diff(along).max() < 2 * np.diff(along).mean()
    assert_allclose(front["far_lower"], fit.predict(front, noise=False).interval()[0][:, 1])


@pytest.mark.parametrize("more", [{"sum": "minimize"}, {"sum": "minimize", "gap": "maximize"}])
def test_more_aims_beat_as_many_rows_of_a_grid(fit, more):
    goal = GOAL | more
    signs = [1 if each == "minimize" else -1 for each in goal.values()]
    grid = pd.DataFrame(np.mgrid[0:1:9j, 0:1:9j].reshape(2, -1).T, columns=["a", "b"])
    rivals = moocore.filter_dominated((signs * code(grid)[list(goal)]).to_numpy())
    front = fit.pareto(goal, size=len(rivals), bounds=SQUARE)
    found, worst = (signs * code(front)[list(goal)]).to_numpy(), rivals.max(axis=0) + 0.1
    assert moocore.is_nondominated(signs * front[[f"{v}_mean" for v in goal]].to_numpy()).all()
    assert moocore.hypervolume(found, worst) > moocore.hypervolume(rivals, worst)


def test_the_front_of_some_candidates_is_exact(fit):
    offered = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["a", "b"])
    offered.index += 100
    y = fit.predict(offered).mean[:, :2] * [1, -1]
    beaten = (y[:, None] > y).all(axis=2).any(axis=1)
    assert sorted(fit.pareto(GOAL, candidates=offered).index) == list(offered.index[~beaten])


def test_aims_that_agree_have_one_design(fit):
    with pytest.warns(bac.ModelWarning, match="One design is best in every aim"):
        row = fit.pareto(
            {"near": "minimize", "sum": "minimize"}, bounds={"a": (0.3, 1), "b": (0.4, 1)}
        )
    assert_allclose(row[["a", "b"]], [[0.3, 0.4]], atol=1e-3)
    assert "One design is best" in bac.report.render(row)


@pytest.mark.parametrize(
    ("goal", "options", "message"),
    [
        ("minimize", {}, "two aims or more"),
        ({"near": "minimize"}, {}, "two aims or more"),
        ({"near": "minimize", "fra": "maximize"}, {}, "Did you mean 'far'"),
        ({"near": "minimize", "a": "maximize"}, {}, "That is an input"),
        ({"near": "minimize", "far": "maximise"}, {}, "Did you mean 'maximize'"),
        ({"near": "minimize", 0: "maximize"}, {}, "names 'near' twice"),
        (dict.fromkeys([0, 1, 2, 3, "max"], "minimize"), {}, "may have 1 to 4"),
        (["near", "far"], {}, "Unknown goal"),
        (GOAL, {"size": 1}, "size must be"),
        (GOAL, {"constraints": {"sum": (3, None)}}, "No input meets sum ≥ 3"),
    ],
)
def test_bad_aims(fit, goal, options, message):
    with pytest.raises(ValueError, match=message):
        fit.pareto(goal, **options)


def test_an_optimum_has_one_aim(fit):
    assert fit.optimum({"far": "maximize"}).equals(fit.optimum("maximize", output="far"))
    with pytest.raises(ValueError, match=r"Ask fit\.pareto"):
        fit.optimum(GOAL)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 4), st.integers(0, 12), st.integers(0, 2**32))
def test_the_open_boxes_give_the_gain_in_hypervolume(aims, count, seed):
    rng = np.random.default_rng(seed)
    designs, mean, sd = rng.random((count, aims)).round(1) - 0.1, rng.random(aims), 0.2
    region = OpenRegion(np.zeros(aims)).without(designs[:5]).without(designs[5:])

    def volume(rows):
        rows = np.c_[np.vstack([np.zeros(aims), rows]).clip(0), np.ones(len(rows) + 1)]
        return moocore.hypervolume(rows, np.zeros(aims + 1), maximise=True)

    gains = [volume(np.vstack([designs, v])) for v in rng.normal(mean, sd, (300, aims))]
    beyond = [
        np.exp(log_improvement(mean - v.clip(max=9), sd)) for v in (region.lower, region.upper)
    ]
    found = (beyond[0] - beyond[1]).prod(axis=1).sum() + volume(designs)
    assert found == pytest.approx(np.mean(gains), abs=4 * np.std(gains) / np.sqrt(300) + 1e-4)


def test_a_batch_spreads_along_the_front_and_allows_for_pending_runs(fit):
    options = {"cost": [1, 2], "goal": GOAL, "seed": 0}
    first = fit.suggest(3, **options)
    rows = pd.concat([first, fit.suggest(3, pending=first, **options)])[["a", "b"]]
    assert np.abs(rows.a - rows.b).max() < 0.1
    assert np.ptp(rows.a) > 0.35
    assert np.sort(cdist(rows, rows))[:, 1].min() > 0.04


def test_the_level_follows_the_cost():
    x, top = bac.nested_design(SQUARE, [8, 6], seed=0)
    fit = fitted([(x, rough(x)), (top, code(top))])
    assert (fit.suggest(3, cost=[1, 1e4], goal=GOAL, seed=0).level == 0).all()
    assert (fit.suggest(3, cost=[1, 1], goal=GOAL, seed=0).level == 1).all()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_with_no_feasible_run_they_go_to_the_optimum(seed):
    """The least mass is 4. All expensive runs are too weak, and the cheap ones reach far beyond."""

    def beam(x, slip):
        return pd.DataFrame({"mass": x.a + 2 * x.b, "stress": slip / (x.a * x.b)})

    [x] = bac.nested_design({"a": (0.5, 3), "b": (0.5, 3)}, [14], seed=seed)
    top = x[x.a * x.b < 1.9]
    fit = bac.fit([(x, beam(x, 0.9 + 0.05 * np.sin(3 * x.a))), (top, beam(top, 1))], seed=0)
    aim = {"goal": "minimize", "constraints": {"stress": (None, 0.5)}}
    rows = fit.suggest(2, cost=[1, 10], seed=0, **aim)
    assert_allclose(beam(rows, 1)["mass"], 4, rtol=0.08)


def test_the_picture_has_the_rows_their_intervals_and_the_runs(front):
    ax = bac.plots.pareto(front, ax=Figure().subplots())
    [(points, _, (across, _))] = ax.containers
    assert_allclose(points.get_xydata().astype(float), front[["near_mean", "far_mean"]])
    assert_allclose(np.array(across.get_segments())[..., 0], front[["near_lower", "near_upper"]])
    assert "runs" in ax.get_legend_handles_labels()[1]
    with pytest.raises(TypeError, match=r"fit\.pareto"):
        bac.plots.pareto(pd.DataFrame({"near_mean": [1.0]}))


def test_the_commands(fit, front, tmp_path, capsys):
    fit.save(path := tmp_path / "fit.nc")
    aims = ["--minimize", "near", "--maximize", "far", "--constraint", "sum=:1.3"]
    assert_allclose(printed(capsys, "optimum", path, *aims, "--out", tmp_path), front)
    assert "sum ≤ 1.3 with 95% confidence. The" in (tmp_path / "pareto.html").read_text("utf-8")
    assert len(printed(capsys, "suggest", path, "--cost=1,2", "-n2", *aims)) == 2
    assert main(["optimum", str(path), "--minimize=near", "--maximize=near"]) == 2
    assert "no two the same" in capsys.readouterr().err
