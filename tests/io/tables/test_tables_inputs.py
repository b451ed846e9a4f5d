"""Inputs, told from the points of a curve and from columns that number the rows."""

import itertools

import numpy as np
import pandas as pd
import pytest

from bayes_arcokrig.errors import ModelWarning
from bayes_arcokrig.io.tables.reading import read_levels
from tests.conftest import ROOT

COUNT = np.arange(1, 26)
RUNS = pd.DataFrame(np.random.default_rng(0).random((25, 2)), columns=["a", "b"])
RUNS["y"] = np.sin(4 * RUNS.a) + RUNS.a * RUNS.b


@pytest.fixture
def read(tmp_path):
    def read(*frames, target="y"):
        """The names of the inputs and of the outputs."""
        files = [tmp_path / f"{k}.csv" for k in range(len(frames))]
        for frame, file in zip(frames, files, strict=True):
            frame.to_csv(file, index=False)
        x, y = read_levels(files, target=[target])["0"]
        return list(x), list(y)

    return read


def test_an_input_that_starts_with_a_number_is_no_point_of_a_curve():
    [(x, y)] = read_levels(ROOT / "tests" / "inputs" / "sweep_curve.csv", target="*").values()
    assert (list(x), list(y)) == (["span", "25% sweep"], ["0", "0.5", "1", "1.5", "2"])


@pytest.mark.parametrize(
    ("target", "inputs", "outputs"),
    [
        ("*", ["25% chord", "50% chord", "75% chord", "2nd mass"], ["-1", "1e-3"]),
        ("*", ["span"], ["100 Hz", "200 Hz"]),
        ("t_*", ["t_max"], ["t_0", "t_0p5", "t_1_5"]),
        ("t=*", ["span"], ["t=0 (m/s2)", "t=0.5 (m/s2)"]),
    ],
)
def test_a_series_differs_only_in_its_number(read, target, inputs, outputs):
    frame = pd.DataFrame(0.5, range(3), inputs + outputs)
    assert read(frame, target=target) == (inputs, outputs)


def test_a_column_that_nearly_belongs_to_a_series_is_flagged(read):
    frame = pd.DataFrame(0.5, range(3), ["span", "T0 inlet", "T1", "T2"])
    with pytest.warns(ModelWarning, match="'T0 inlet' is used as an input, but it starts like"):
        assert read(frame, target="T*") == (["span", "T0 inlet"], ["T1", "T2"])


@pytest.mark.parametrize(
    "numbers",
    [
        COUNT,
        COUNT - 1,
        COUNT + 100,
        COUNT + COUNT // 7,
        np.random.default_rng(1).permutation(COUNT),
    ],
)
def test_a_column_that_numbers_the_rows_is_left_out(read, numbers):
    frame = RUNS.assign(k=numbers)
    with pytest.warns(ModelWarning, match="'k' holds run numbers, so it is not used.*--inputs"):
        assert read(frame, frame[::3])[0] == ["a", "b"]


@pytest.mark.parametrize(("a", "b"), [([0, 0.1, 0.2, 0.5, 1],) * 2, (RUNS.a[:12], [0.5] * 2)])
def test_the_run_numbers_of_a_factorial_or_of_replicates_are_left_out(read, a, b):
    frame = pd.DataFrame(itertools.product(a, b), columns=["a", "b"])
    noise = np.random.default_rng(0).normal(0, 0.01, len(frame))
    frame = frame.assign(k=frame.index, y=np.sin(4 * frame.a) + frame.a * frame.b + noise)
    with pytest.warns(ModelWarning, match="'k' holds run numbers"):
        assert read(frame)[0] == ["a", "b"]


@pytest.mark.parametrize(
    "frames",
    [
        [RUNS.assign(k=COUNT, y=RUNS.y + COUNT / 25)],
        [RUNS.assign(k=COUNT, y=RUNS.y + (COUNT / 12 - 1) ** 2)],
        [RUNS.assign(k=COUNT, a=0.5, b=0.5)],
        [RUNS.assign(k=COUNT), RUNS.assign(k=COUNT + 0.5)[:2]],
    ],
    ids=["slope", "bowl", "all else is constant", "fractions at another level"],
)
def test_a_swept_input_that_counts_is_kept(read, frames):
    with pytest.warns(ModelWarning, match="'k' is used as an input, but it counts the rows"):
        assert read(*frames)[0] == ["a", "b", "k"]


def test_a_column_with_a_unit_is_no_run_number(read):
    assert read(RUNS.assign(**{"alpha (deg)": COUNT}))[0] == ["a", "b", "alpha (deg)"]
