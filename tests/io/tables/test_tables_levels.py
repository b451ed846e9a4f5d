"""Levels that one column tells apart, and columns that hide the levels' structure."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayes_arcokrig.errors import DataError, ModelWarning
from bayes_arcokrig.io.tables.reading import read_levels
from tests.conftest import ROOT

INPUTS = ROOT / "tests" / "inputs"
LONG = pd.read_csv(INPUTS / "long.csv")
SPLIT = {"target": "drag", "level_column": "fidelity", "levels": ["low", "high"]}
TWO_RESULTS = [INPUTS / "two_results_low.csv", INPUTS / "two_results_high.csv"]


@pytest.fixture
def save(tmp_path):
    def save(frame, name="runs.csv", **options):
        frame.to_csv(tmp_path / name, index=False, **options)
        return tmp_path / name

    return save


def assert_split(levels):
    for (x, y), value in zip(levels.values(), ["low", "high"], strict=True):
        expected = LONG[LONG.fidelity == value].reset_index(drop=True)
        assert_frame_equal(x.join(y), expected[["speed", "angle", "drag"]])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("long.csv", ["low", "high"]),
        ("long.csv", ["LOW", "High"]),
        ("long_numbered.csv", [0, 1]),
        ("long_numbered.csv", ["0", "1"]),
        ("long_numbered.csv", np.array([0.0, 1.0])),
    ],
)
def test_a_level_column_splits_the_rows(name, values):
    levels = read_levels(INPUTS / name, **SPLIT | {"levels": values})
    assert list(levels) == list(map(str, values))
    assert_split(levels)


def test_levels_come_in_the_order_listed(save):
    mixed = LONG.sort_values("speed").assign(fidelity=LONG.fidelity.map({"low": 0.5, "high": 0.25}))
    options = {"levels": [0.5, 0.25], "target": ["drag"], "names": ["p", "q"]}
    levels = read_levels(save(mixed, sep=";", decimal=","), **SPLIT | options)
    assert {name: y.shape for name, (_, y) in levels.items()} == {"p": (16, 1), "q": (6, 1)}


def test_run_numbers_may_start_again_at_each_level(save):
    path = save(LONG.assign(DP=LONG.groupby("fidelity").cumcount()))
    with pytest.warns(ModelWarning, match="'DP' holds run numbers"):
        assert_split(read_levels(path, **SPLIT))


def test_unlisted_rows_are_reported_and_not_read(save):
    extra = pd.DataFrame([[1, 2, "failed", "medium"]], columns=LONG.columns)
    with pytest.warns(ModelWarning, match="also has 'medium', .* row 24 is left out"):
        assert_split(read_levels(save(pd.concat([LONG, extra])), **SPLIT))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": None}, "has the values 'low', 'high'. List"),
        ({"levels": ["low", "hi"]}, "no row with 'hi'"),
        ({"levels": ["low", "low"]}, "lists a value twice"),
        ({"target": None}, "needs the target option"),
        ({"level_column": "fidelty"}, "Did you mean 'fidelity'?"),
        ({"inputs": ["speed", "fidelity"]}, "asked for twice"),
        ({"sheet": ["a", "b"]}, "take one table"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(DataError, match=re.escape(message)):
        read_levels(INPUTS / "long.csv", **SPLIT | options)


def test_a_run_without_a_level(save):
    path = save(LONG.assign(fidelity=LONG.fidelity.mask(LONG.index == 3)))
    with pytest.raises(DataError, match="row 5, column 'fidelity': the run has no level"):
        read_levels(path, **SPLIT)


@pytest.mark.filterwarnings("ignore:.*holds text")
@pytest.mark.parametrize("inputs", [None, ["speed", "angle"]])
@pytest.mark.parametrize(
    ("name", "values"),
    [("fidelity", ["low", "high"]), ("fidelity", [0, 1]), ("code", "AB"), ("cells", [100, 900])],
)
def test_pooled_levels_are_flagged(save, name, values, inputs):
    column = np.where(LONG.fidelity == "low", *values)
    path = save(LONG.drop(columns="fidelity").assign(**{name: column}))
    with pytest.warns(ModelWarning, match=f"column '{name}' seems .*--level-column"):
        read_levels(path, target="drag", inputs=inputs)


def test_a_factor_or_a_listed_input_is_no_level(save):
    grid = pd.DataFrame(itertools.product([0, 1], [1, 2, 4], [0.5, 0.7]), columns=list("abc"))
    read_levels(save(grid.assign(y=grid.sum(axis=1))), target="y")
    read_levels(INPUTS / "long_numbered.csv", target="drag", inputs=["fidelity", "speed"])


def test_a_second_result_is_flagged():
    with pytest.warns(ModelWarning, match="'power' .* alone keeps .* only 'speed', 'angle' in"):
        read_levels(TWO_RESULTS, target="drag")
    read_levels(TWO_RESULTS, target="drag", inputs=["speed", "angle"])
    read_levels(TWO_RESULTS, target=["drag", "power"])


def test_several_other_results_in_a_long_table(save):
    path = save(LONG.assign(power=LONG.drag * LONG.speed, lift=LONG.drag**2))
    with pytest.warns(ModelWarning, match="columns 'power', 'lift' are used as inputs"):
        read_levels(path, **SPLIT)


def test_a_second_result_is_flagged_in_a_rounded_file(save):
    low = pd.DataFrame(np.random.default_rng(0).random((30, 4)), columns=[*"abz", "y"])
    files = [save(low, "low.csv"), save(low[:8].assign(z=low.z + 1), float_format="%g")]
    with pytest.warns(ModelWarning, match="column 'z'"):
        read_levels(files, target="y")


def test_levels_that_simply_do_not_nest_are_not_flagged(save):
    rng = np.random.default_rng(0)
    low, high = (
        pd.DataFrame({"a": rng.integers(4, size=n), "b": rng.random(n), "y": rng.random(n)})
        for n in (30, 10)
    )
    read_levels([save(low, "low.csv"), save(high, "high.csv")], target="y")
