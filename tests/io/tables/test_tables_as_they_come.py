"""Noise, labels and failed runs in tables."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bayes_arcokrig as bac

RUNS = (
    "u;metal;y;sd\n0,1;304;1,5;0,1\n0,2;=tin;failed;\n0,3;304.0;2,5;0\n0,4;none;;\n0,5;none;3;0,2\n"
)
OPTIONS = {"target": "y", "noise": "sd", "categorical": "metal", "failed": "skip"}


@pytest.fixture
def write(tmp_path):
    def write(text, name="runs"):
        (tmp_path / f"{name}.csv").write_text(text)
        return tmp_path / f"{name}.csv"

    return write


def test_all_three(write):
    x, y, sd = bac.read_levels(write(RUNS), **OPTIONS)["runs"]
    assert x.to_dict("list") == {
        "u": [0.1, 0.2, 0.3, 0.4, 0.5],
        "metal": ["304", "=tin", "304", "none", "none"],
    }
    assert_array_equal([y, sd], [[1.5, np.nan, 2.5, np.nan, 3], [0.1, 0, 0, 0, 0.2]])


def test_labels_that_are_numerals_stay_labels(write):
    file = write("u,grade,y\n0.1,1,1\n0.2,2,4\n0.3,1,2\n0.6,2,3\n")
    fit = bac.Cokriging(bac.read_levels(file, target="y", categorical="grade")).optimize(seed=0)
    assert fit.predict([0.2, 2]).mean == 4
    with pytest.raises(bac.DataError, match=r"label 1\.5"):
        fit.predict([0.2, 1.5])


def test_text_is_left_out_unless_it_is_asked_for(write):
    with pytest.warns(bac.ModelWarning, match=r"'metal' holds text.*\(--categorical\)"):
        x, _ = bac.read_levels(write("u,metal,y\n0.1,tin,1\n0.2,lead,2\n"), target="y")["runs"]
    assert list(x) == ["u"]


def test_a_level_may_have_no_stated_noise(write):
    files = [write("u,y\n0.1,1\n0.2,2\n", "a"), write("u,y,sd\n0.1,1,0.5\n0.2,2,0.25\n", "b")]
    blank = write("u,y,sd\n0.1,1,\n0.2,2,\n", "blank")
    long = write("u,k,y,sd\n0.1,a,1,\n0.2,a,2,\n0.1,b,1,0.5\n0.2,b,2,0.25\n", "long")
    wide = write("u,a,b,sd\n0.1,1,1,0.5\n0.2,2,2,0.25\n0.3,3,,\n", "wide")
    for levels in (
        bac.read_levels(files, target="y", noise="sd"),
        bac.read_levels([blank, files[1]], target="y", noise="sd", names=["a", "b"]),
        bac.read_levels(long, target="y", level_column="k", levels=["a", "b"], noise="sd"),
        bac.read_levels(wide, levels=["a", "b"], noise=[None, "sd"]),
    ):
        assert (len(levels["a"]), list(levels["b"][0])) == (2, ["u"])
        assert levels["b"][2].tolist() == [0.5, 0.25]


def test_with_a_column_for_each_level_a_blank_was_not_run(write):
    file = write("u,a,b\n0.1,1,1\n0.2,2,\n0.3,3,Failed\n0.4,,\n")
    levels = bac.read_levels(file, levels=["a", "b"], failed="skip")
    assert_array_equal(levels["a"][1], [1, 2, 3, np.nan])
    assert_array_equal(np.c_[levels["b"]], [[0.1, 1], [0.3, np.nan]])
    with pytest.raises(bac.DataError, match=r"row 4, column 'b'.*--skip-failed"):
        bac.read_levels(file, levels=["a", "b"])


@pytest.mark.parametrize(("gap", "runs"), [("", [0.1, 0.3]), ("nan", [0.1])])
def test_nan_is_a_failed_run_only_where_it_does_not_stand_for_a_blank(gap, runs, write):
    file = write(f"u,a,b\n0.1,1,1\n0.2,2,{gap}\n0.3,3,NaN\n")
    assert_array_equal(bac.read_levels(file, levels=["a", "b"], failed="skip")["b"][0].u, runs)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RUNS, {"failed": "refuse"}, "row 3, column 'y'.*--skip-failed"),
        (RUNS.replace("3;0,2", "3;-0,2"), {}, "row 6, column 'sd': '-0,2' is not a number of zero"),
        (RUNS.replace("3;0,2", "3;"), {}, "row 6, column 'sd': the cell is blank"),
        (RUNS.replace("failed", "1,5 N"), {}, "row 3, column 'y'"),
        (RUNS.replace("=tin", ""), {}, "row 3, column 'metal': the cell is blank"),
        (RUNS, {"noise": "error"}, "no column 'error'"),
        (RUNS, {"noise": ["sd", "u"]}, "names 2 column"),
        (RUNS, {"inputs": ["u"]}, "lists 'metal', which is not among the inputs"),
        (RUNS, {"inputs": ["u", "metal", "v"]}, "a constant column will do"),
    ],
)
def test_errors(write, text, options, message):
    with pytest.raises(bac.DataError, match=message):
        bac.read_levels(write(text), **OPTIONS | options)
