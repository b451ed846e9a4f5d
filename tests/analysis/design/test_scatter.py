"""Designs under scatter and random inputs, and aims that are functions of a curve."""

import numpy as np
import pandas as pd
import pytest
from confidence import Study
from numpy.testing import assert_allclose
from robust import PROBLEMS
from scipy import stats

import bayes_arcokrig as bac
from tests.analysis.design.test_allowed import printed

BOUNDS, LOAD = {"a": (0, 4), "b": (0, 1)}, stats.gumbel_r(1, 0.1)
SAFE = {"output": "mass", "constraints": {"excess": (None, 0)}, "bounds": BOUNDS}
pytestmark = pytest.mark.filterwarnings("ignore:.*beyond the runs")


def exact(x, y, **options):
    model = bac.Cokriging([(x, y)], kernel="gaussian", transform="none", **options)
    return model.optimize(seed=0, effort=1)


def code(x):
    return pd.DataFrame({"mass": x.a + (x.b - 0.5) ** 2, "excess": x.load - x.a})


@pytest.fixture(scope="module")
def fit():
    [x] = bac.nested_design(BOUNDS | {"load": LOAD}, [30], seed=0)
    return exact(x, code(x))


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.9999])
def test_the_reliability_is_the_confidence(fit, confidence):
    scatter = {"a": stats.norm(0, 0.1), "b": stats.uniform(-0.3, 0.6)}
    row = fit.optimum(
        "minimize", scatter=scatter, inputs={"load": LOAD}, confidence=confidence, **SAFE
    )
    risk = stats.norm(row.a.item(), 0.1).expect(LOAD.sf, lb=0, ub=3)
    assert risk == pytest.approx(1 - confidence, rel=0.12)
    assert row.b.item() == pytest.approx(0.5, abs=0.05)
    assert "load" not in row
    mean = row.a.item() + (row.b.item() - 0.5) ** 2 + 0.6**2 / 12
    assert row.mass_lower.item() < mean < row.mass_upper.item() < mean + 0.01


def test_a_rare_load_counts_by_its_chance(fit):
    loads = {"load": {1.0: 0.99, 2.0: 0.01}}
    for confidence, a in (0.95, 1), (0.999, 2):
        row = fit.optimum("minimize", inputs=loads, confidence=confidence, **SAFE)
        assert a <= row.a.item() < a + 0.02


def test_a_failure_that_no_run_comes_near_gets_a_warning():
    [x] = bac.nested_design(BOUNDS | {"load": (0.7, 1.4)}, [20], seed=0)
    with pytest.warns(bac.ModelWarning, match="fail first beyond the runs, most along 'load'"):
        exact(x, code(x)).optimum("minimize", inputs={"load": LOAD}, confidence=0.9999, **SAFE)


def test_a_broad_well_beats_a_deeper_narrow_one():
    def wells(x):
        return -1.2 * stats.norm.pdf(x, 0.25, 0.05) * 0.05 - stats.norm.pdf(x, 0.7, 0.15) * 0.15

    fit = exact(x := np.linspace(0, 1, 33), wells(x))
    assert fit.optimum("minimize").x0.item() == pytest.approx(0.25, abs=0.01)
    row = fit.optimum("minimize", scatter={0: stats.norm(0, 0.07)})
    assert row.x0.item() == pytest.approx(0.7, abs=0.01)
    assert row["mean"].item() == pytest.approx(stats.norm(0.7, 0.07).expect(wells), rel=2e-3)


def test_a_front_and_candidates_under_scatter(fit):
    options = {"inputs": {"load": LOAD}, "confidence": 0.99, "constraints": SAFE["constraints"]}
    front = fit.pareto({"mass": "minimize", "excess": "minimize"}, size=5, bounds=BOUNDS, **options)
    assert_allclose([front.a.min(), front.a.max()], [LOAD.ppf(0.99), 4], rtol=0.01)
    offered = pd.DataFrame({"a": [1.4, 1.5, 1.6], "b": 0.5}, index=["weak", "best", "heavy"])
    assert list(fit.optimum("minimize", candidates=offered, **options).index) == ["best"]
    row = fit.suggest(cost=1, goal="minimize", candidates=offered, seed=0, **options)
    assert row[["a", "b"]].equals(offered.loc[row.index])


def test_runs_go_where_failure_is_decided():
    [x] = bac.nested_design(BOUNDS | {"load": LOAD}, [10], seed=0)
    fit = exact(x, code(x).assign(excess=np.sin(x.load / 2) - np.sin(x.a / 3)))
    rows = fit.suggest(
        2, cost=1, goal="minimize", inputs={"load": LOAD}, confidence=0.999, seed=0, **SAFE
    )
    assert_allclose(rows.load, LOAD.ppf(0.999), atol=0.1)
    assert_allclose(rows.a, 1.5 * LOAD.ppf(0.999), atol=0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scatter": {"a": 0.1}}, "with a plain number"),
        ({"scatter": {"a": stats.norm(2, 0.1)}}, "far from zero"),
        ({"scatter": {"c": LOAD}}, "no input 'c'"),
        ({"scatter": LOAD}, "must map some inputs"),
        ({"scatter": {"load": LOAD}, "inputs": {"load": LOAD}}, "is not chosen"),
        ({"inputs": dict.fromkeys(["a", "b", "load"], LOAD)}, "nothing to choose"),
        ({"inputs": {"load": LOAD}, "confidence": 1 - 1e-9}, "at most"),
    ],
)
def test_bad_scatter(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.optimum("minimize", output="mass", **options)


def test_the_command(fit, tmp_path, capsys):
    fit.save(path := tmp_path / "fit.nc")
    flags = ["--scatter=a=normal:0,0.3", "--input=load=normal:1.2,0.4", "--constraint=excess=:0"]
    row = printed(capsys, "optimum", path, "--minimize=mass", "--confidence=0.9", *flags)
    assert row.a.item() == pytest.approx(stats.norm.ppf(0.9, 1.2, 0.5), rel=0.01)


@pytest.fixture(scope="module")
def curve():
    """Its two ends cross at x = 0.4, where its peak is least."""
    x, along = np.linspace(0, 1, 6), np.linspace(0, 1, 14)
    y = np.outer(np.sin(x), along) + np.outer(np.sin(0.8 - x), 1 - along)
    return bac.Cokriging([(x, y)], along=along, kernel="matern52").optimize(seed=0)


def test_the_peak_of_a_curve_is_read_from_joint_paths(curve):
    def peak(y):
        return y.max(axis=-1)

    row = curve.optimum("minimize", output=peak)
    assert list(row.columns) == ["x0", "peak_mean", "peak_std", "peak_lower", "peak_upper"]
    assert row.x0.item() == pytest.approx(0.4, abs=0.01)
    row = curve.optimum("minimize", output="max", candidates=[0.1])
    paths = peak(curve.simulate([0.1], 4000, seed=1))
    wanted = [paths.mean(), *np.quantile(paths, [0.025, 0.975])]
    assert_allclose(row[["max_mean", "max_lower", "max_upper"]], [wanted], atol=0.6 * paths.std())


def test_functions_are_aims_and_constraints_alike(curve):
    first, last = (lambda y: y[..., 0]), (lambda y: y[..., -1])
    front = curve.pareto(
        {first: "minimize", last: "minimize"}, constraints={"max": (None, 0.6)}, size=5
    )
    assert_allclose(front.x0.iloc[[0, -1]], [np.arcsin(0.6), 0.8 - np.arcsin(0.6)], atol=0.02)
    assert (front["max_mean"] < 0.6).all()
    rows = curve.suggest(
        cost=1, goal="maximize", output="min", bounds=[(0.25, 1)], candidates=[0.3, 0.7, 0.9]
    )
    assert rows.x0.item() == 0.3


@pytest.mark.statistical
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_robust_optimum_is_that_of_brute_force(name):
    problem = PROBLEMS[name]
    mean, risk, _ = problem.truth(problem.solved(seed=7))
    assert mean < 1.01 * problem.least
    assert risk < 1.15 * (1 - problem.confidence)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore")
def test_the_truth_meets_the_constraints():
    met = [each.outcome(each.fit())[0] for each in map(Study, range(500, 620))]
    assert np.nanmean(met) >= 0.9


def test_a_search_allows_for_more_error_than_one_candidate_does():
    x = np.linspace(0, 1, 6)
    fit = bac.fit([(x, np.c_[x, np.abs(x - 0.5) - 2 * x])], seed=0)
    row = fit.optimum("minimize", constraints={1: (None, -0.93)})
    median, high = fit.predict(row).quantile([0.5, 0.95])[:, 0, 1]
    assert median + 1.5 * (high - median) == pytest.approx(-0.93, abs=1e-3)
    fit.optimum("minimize", constraints={1: (None, high + 1e-6)}, candidates=row[["x0"]])


@pytest.mark.parametrize("output", ["max", lambda y: y.max(axis=-1)])
def test_runs_go_to_where_a_peak_crosses_its_threshold(curve, output):
    rows = curve.suggest(2, cost=1, goal="threshold", output=output, above=np.sin(0.7), seed=0)
    assert_allclose(np.sort(rows.x0), [0.1, 0.7], atol=0.05)
    assert curve.suggest(cost=1, output=output, seed=0).equals(curve.suggest(cost=1, seed=0))
