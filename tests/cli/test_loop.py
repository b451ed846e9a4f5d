"""From a first design to a scored fit, with no Python."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_arcokrig as bac
from tests.cli.conftest import HIGH, LOW, X
from tests.cli.test_cli import BARE, QUICK, config

BOUNDS = "--bounds", "speed=1:5", "--bounds", "gap=0:1e-6"
TEST = X[10:].assign(y=(2 * LOW + np.cos(4 * X["b, µm"]))[10:])


def table(text):
    return pd.read_csv(io.StringIO(text))


@pytest.fixture
def saved():
    fit = bac.Cokriging([(X, LOW), (X[:10], HIGH.rename("y"))], kernel="matern52")
    fit.condition([[0.4, 0.9]] * 2).save("fit.nc")
    return bac.load("fit.nc")


def test_design_is_the_nested_design_with_few_digits(call):
    arguments = *BOUNDS, "--bounds", "metal=tin,lead", "--sizes", "12,4", "--seed", 3
    code, out, err = call("design", *arguments, "--names", "lo,hi")
    bounds = {"speed": (1, 5), "gap": (0, 1e-6), "metal": ["tin", "lead"]}
    rows, (cheap, costly) = table(out), bac.nested_design(bounds, [12, 4], seed=3)
    assert (code, err) == (0, "")
    assert list(rows) == [*bounds, "level", "level_name", "to_run"]
    assert rows.to_run.tolist() == ["lo + hi"] * 4 + ["lo"] * 8
    for name, width in [("speed", 4), ("gap", 1e-6)]:
        np.testing.assert_allclose(rows[name], cheap[name], rtol=0, atol=1e-4 * width)
    assert rows.metal[rows.level == 1].tolist() == costly.metal.tolist()
    assert max(len(cell) for line in out.split("\n")[1:] for cell in line.split(",")) <= 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--sizes", "4,12"], "--sizes"),
        (["--sizes", "0"], "--sizes"),
        (["--sizes", "4;2"], "such as 40,12"),
        (["--sizes", "4,2", "--names", "a"], "--names needs 2"),
        (["--sizes", "4,2", "--names", "a,b,a"], "--names needs 2"),
        (["--sizes", "4", "--bounds", "c=3:1"], "c"),
        (["--sizes", "4", "--bounds", "c=3:inf"], "--bounds 'c=3:inf'"),
        (["--sizes", "4", "--seed", "-1"], "--seed"),
    ],
)
def test_a_bad_design_is_explained(arguments, message, call):
    code, out, err = call("design", *BOUNDS, *arguments)
    assert (code, out) == (2, "")
    assert message in err.splitlines()[-1]


def test_score_gives_what_python_gives(saved, call):
    TEST.assign(case="c")[["y", "case", *X]].to_csv("test.csv", index=False)
    code, out, _ = call("score", "fit.nc", "test.csv", "--prob", 0.8)
    expected = vars(bac.score(saved.predict(TEST), TEST.y, prob=0.8))
    assert code == 0
    assert list(table(out)) == ["output", "runs", *expected]
    assert table(out).iloc[0].tolist() == ["y", 10, *(float(f"{v:.6g}") for v in expected.values())]


@pytest.mark.usefixtures("saved")
def test_score_warns_of_gaps_and_of_runs_that_the_fit_has_seen(call):
    X[8:12].assign(drag=[1, 2, np.nan, 4]).to_csv("test.csv", index=False)
    code, _, err = call("score", "fit.nc", "test.csv")
    assert code == 2
    assert "--target" in err
    code, out, err = call("score", "fit.nc", "test.csv", "--target", "drag")
    assert (code, table(out).runs.item()) == (0, 3)
    assert "1 result(s) are blank" in err
    assert "2 of its 4 runs were used in the fit" in err


@pytest.mark.usefixtures("saved")
def test_predict_gives_other_columns_back_as_they_were(call):
    lines = ['case;=1+1;"b, µm";mean;id', "=cmd();0,5;0,25;1,50;007", "b;0,4;0,5;;-3"]
    Path("points.csv").write_text("\n".join(lines), encoding="utf-8")
    _, out, _ = call("predict", "fit.nc", "points.csv")
    header, *rows = (line.split(",")[-3:] for line in out.splitlines())
    assert header == ["case", "mean (table)", "id"]
    assert rows == [["'=cmd()", "1.5", "007"], ["b", "", "-3"]]


def test_no_report_writes_the_fit_alone_and_points_out_an_old_page(call):
    job = config(QUICK + 'method = "optimize"\neffort = 1\n')
    assert call("run", job, "--out", "out", "--no-report")[0] == 0
    assert [path.name for path in Path("out").iterdir()] == ["fit.nc"]
    Path("out/report.html").write_text("old")
    _, _, err = call("run", config("report = false\n" + Path(job).read_text()), "--out", "out")
    assert "report of an earlier fit" in err
    assert Path("out/report.html").read_text() == "old"


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "bayes_arcokrig", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--no-report" in result.stdout
    assert " argparse" in result.stderr
    assert " numpy" not in result.stderr


def test_a_plan_with_results_added_is_fitted_and_scored_as_it_stands(call):
    plan = table(call("design", *BOUNDS, "--sizes", "12,5", "--names", "lo,hi", "--seed", 0)[1])
    lo = np.sin(plan.speed) + 1e6 * plan.gap
    plan.assign(lo=lo, hi=(lo**2).where(plan.level == 1)).to_csv("runs.csv", index=False)
    code, out, err = call("fit", "runs.csv", "--levels", "lo,hi", "--seed", 0, *BARE)
    assert (code, "Inputs: speed, gap\n" in out, "not used" in err) == (0, True, False)
    scores = table(call("score", "out", "runs.csv", "--level", "lo")[1])
    assert scores[["output", "runs", "rmse"]].values.tolist() == [["lo", 12, 0]]
    plan[["speed"]].assign(level=plan.gap, y=lo).to_csv("own.csv", index=False)
    assert list(bac.read_levels(["own.csv"], target="y")["own"][0]) == ["speed", "level"]


def test_a_comma_between_two_numbers_may_be_a_slip(call):
    code, _, err = call("design", *BOUNDS, "--bounds", "load=1,5", "--sizes", "6")
    assert (code, "write load=1:5" in err) == (0, True)


def test_suggest_names_an_unknown_input(saved, call):
    code, _, err = call("suggest", "fit.nc", "--cost", "1,2", "--bounds", "metal=tin,lead")
    assert (code, "no input 'metal'" in err) == (2, True)


def test_suggest_says_to_keep_a_constant_column(call):
    levels = [(X.assign(**{"b, µm": 0.5}), np.sin(6 * X["=1+1"])), (X[:10], HIGH)]
    bac.Cokriging(levels).optimize(seed=0).save("fit.nc")
    code, _, err = call("suggest", "fit.nc", "--cost", "1,2", "--seed", 0)
    assert (code, "b, µm = 0.5 in all its earlier runs" in err) == (0, True)


def test_score_keeps_the_levels_of_one_table_apart(saved, call):
    TEST.to_csv("top.csv", index=False)
    pd.concat([TEST.assign(y=0, mesh=0), TEST.assign(mesh=1)]).to_csv("both.csv", index=False)
    assert "'mesh' seems to give each row's level" in call("score", "fit.nc", "both.csv")[2]
    named = call("score", "fit.nc", "both.csv", "--level-column", "mesh")
    assert named[:2] == call("score", "fit.nc", "top.csv")[:2]
    TEST.assign(mesh=0).to_csv("cheap.csv", index=False)
    code, _, err = call("score", "fit.nc", "cheap.csv", "--level-column", "mesh")
    assert (code, "no row with '1'" in err) == (2, True)


def test_score_says_that_it_leaves_out_stated_noise(call):
    model = bac.Cokriging([(X[:10], HIGH.rename("y"), 0.1)], kernel="matern52", nugget=False)
    model.condition([[0.4, 0.9]]).save("fit.nc")
    TEST.to_csv("test.csv", index=False)
    assert "their noise counts as error" in call("score", "fit.nc", "test.csv")[2]
