"""Solvers' own layouts, binary files and encodings."""

import bz2
import gzip
import pickle
import re
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from bayes_arcokrig.errors import DataError, ModelWarning
from bayes_arcokrig.io.tables.decoding import decode
from bayes_arcokrig.io.tables.reading import read_levels
from tests.conftest import ROOT
from tests.io.tables import read_inputs

INPUTS = ROOT / "tests" / "inputs"
CLEAN = pd.read_csv(INPUTS / "clean.csv")
ZONES = """\
TITLE = "A grid study"
# Re=6 million
variables="N","h=(1/N)^(1/3)" "alpha, deg"
"C_D"
zone t="A, coarse"
 8000.  .05  1.5  0.31E-01
#9000.  .04  1.5  0.30E-01
 1000.  .10  2.5  0.35E-01
 ZONE, T="A, fine"
 I=1, J=1, K=1, ZONETYPE=Ordered
 DATAPACKING=POINT
 DT=(SINGLE SINGLE SINGLE SINGLE )
64000, 2.5e-2, 1.5,
2.9D-002
TEXT X=1, Y=2, T="a label"
ZONE T="B"
125  0.2  3.5000-0.4E-01
"""
POINTS = [[8000, 0.05, 1.5, 0.031], [1000, 0.1, 2.5, 0.035], [64000, 0.025, 1.5, 0.029]]


@pytest.fixture
def save(tmp_path):
    def save(content, name="runs.dat"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def frames(path, **options):
    return [x.join(y) for x, y in read_levels(path, **options).values()]


@pytest.mark.parametrize(
    ("file", "names"),
    [
        ("su2.csv", ["mach", "aoa", "CL"]),
        ("tecplot.dat", ["mach", "aoa", "CL"]),
        ("dyna.txt", ["thick", "angle", "energy"]),
        ("dyna_abut.txt", ["thick", "angle", "energy"]),
        ("fluent.out", ["speed", "angle", "drag"]),
    ],
)
def test_solvers_files_hold_the_same_runs(file, names):
    [frame] = frames(INPUTS / file, target=names[-1])
    assert list(frame) == names
    assert_allclose(frame, np.loadtxt(INPUTS / "fluent.out", skiprows=3), atol=5e-5)


@pytest.mark.parametrize("form", ["%11.4E", "%8.5f"])
def test_numbers_that_all_abut(save, form):
    values = -np.arange(1, 10).reshape(3, 3) / 8
    rows = ["".join(form % value for value in row) for row in values]
    assert_array_equal(frames(save("\n".join(["a b y", *rows])), target="y")[0], values)


@pytest.mark.parametrize("name", ["$ per kg", "$", r"$\alpha$", "$5 units"])
def test_a_dollar_sign_may_start_a_name(save, name):
    [frame] = frames(save(f"{name},y\n1.5,2\n2.5,3\n"), target="y")
    assert frame.to_dict("list") == {name: [1.5, 2.5], "y": [2, 3]}


def test_zones_are_chosen_as_sheets_are(save):
    path = save(ZONES)
    coarse, fine = frames(path, target="C_D", sheet=["a, coarse", "*fine"])
    assert list(fine) == ["N", "h=(1/N)^(1/3)", "alpha, deg", "C_D"]
    assert pd.concat([coarse, fine]).values.tolist() == POINTS
    assert read_inputs(path, list(fine), sheet="A*").values.tolist() == POINTS
    assert read_inputs(path, "C_D", sheet="B").C_D.tolist() == [-0.04]
    with pytest.raises(DataError, match=r"no zone 'C'.* 'A, coarse', 'A, fine', 'B'"):
        read_inputs(path, "N", sheet="C")


def test_zones_are_levels_or_labels_and_are_never_pooled_in_silence(save):
    path, titles = save(ZONES), ["A, coarse", "A, fine", "B"]
    levels = frames(path, target="C_D", level_column="zone", levels=titles)
    assert [each.N.tolist() for each in levels] == [[8000, 1000], [64000], [125]]
    [frame] = frames(path, target="C_D", categorical="zone")
    assert frame.zone.tolist() == [titles[0], *titles]
    with pytest.warns(ModelWarning, match="3 zones, which are read as one table"):
        assert len(read_inputs(path, "N")) == 4
    with pytest.warns(ModelWarning), pytest.raises(DataError, match="several zones"):
        read_inputs(path, "N", outputs=["C_D"])
    assert len(read_inputs(path, "N", outputs=["C_D"], sheet="*")) == 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 8000.  .05", " 8000.", "row 6 does not hold a value for each of the 4 variables"),
        ("0.35E-01", "********", "row 8, column 'C_D': '********' is not a finite"),
        ("=POINT", "=BLOCK", "the zone in row 9 is stored in blocks"),
        ("I=1, J=1, K=1", "N=1, E=1", "the zone in row 9 is stored in blocks or as a mesh"),
        ('ZONE T="B"', 'VARIABLES = "p" "q" "r" "s"', "row 16 lists other variables"),
    ],
)
def test_bad_tecplot_files(save, old, new, message):
    with pytest.raises(DataError, match=re.escape(message)):
        read_levels(save(ZONES.replace(old, new)), target="C_D", inputs="N", sheet="A*")


def test_a_zone_that_is_cut_short_gets_a_warning(save):
    path = save("variables = a y\nzone i=2, j=2\n0.1 0.25\n0.3 0.45\n0.5 0.6")
    with pytest.warns(ModelWarning, match="zone in row 2 declares 4 points, but holds 3"):
        assert len(read_inputs(path, "a")) == 3


def test_a_zone_may_start_with_a_word(save):
    path = save("variables = y a\nzone t='fine grid'\n i=3\nfailed 0.3\nNA 0.5\n1.5 0.7\n")
    [frame] = frames(path, target="y", failed="skip", sheet="fine grid")
    assert_array_equal(frame, [[0.3, np.nan], [0.5, np.nan], [0.7, 1.5]])


def test_gzip_and_parquet_are_read(save):
    files = [save(gzip.compress(CLEAN.to_csv().encode()), "low.csv.gz")]
    files.append(save(CLEAN.set_index("speed").to_parquet(), "high.parquet"))
    levels = read_levels(files, target="drag")
    assert list(levels) == ["low", "high"]
    for x, y in levels.values():
        assert_frame_equal(x.join(y), CLEAN, check_exact=True)
    for file in files:
        with pytest.raises(DataError, match="is damaged"):
            read_levels(save(file.read_bytes()[:-20]), target="drag")


def test_parquet_without_its_library(save, monkeypatch):
    path = save(CLEAN.to_parquet())
    monkeypatch.setattr(pd, "read_parquet", lambda _: __import__("fastparquet"))
    monkeypatch.setitem(sys.modules, "fastparquet", None)
    with pytest.raises(DataError, match="pip install pyarrow"):
        read_levels(path, target="drag")


@pytest.mark.parametrize(
    ("write", "kind"),
    [
        (lambda file: np.save(file, CLEAN), "a NumPy array"),
        (lambda file: np.savez_compressed(file, **CLEAN), "a NumPy archive"),
        (lambda file: scipy.io.savemat(file, {"runs": CLEAN.values}), "a MATLAB file"),
        (lambda file: h5py.File(file, "w").close(), "an HDF5"),
        (lambda file: file.write(bz2.compress(b"a,y")), "a compressed archive"),
        (lambda file: pickle.dump(CLEAN, file), "If it is a binary file"),
    ],
)
def test_other_binary_files_are_named(tmp_path, write, kind):
    with (tmp_path / "runs").open("w+b") as file:
        write(file)
    with pytest.raises(DataError, match=kind):
        read_levels(tmp_path / "runs", target="drag")


NAMES = ["a", "y", "Länge", "µ", "σ²", "Δp", "T[°C]", "±sd", "Å", "€", "угол", "速度"]


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4), st.lists(st.floats(), min_size=1))
@example(["Δp", "Länge"], [1.0, -6.1])
def test_text_comes_back_from_any_encoding(names, values):
    text = "\n".join([",".join(names), *(",".join([f"{v:g}"] * len(names)) for v in values)])
    unicode = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    for encoding in [*unicode, "cp1252", "cp1251", "shift_jis"]:
        if (data := text.encode(encoding, "ignore")).decode(encoding) == text:
            assert decode("file", data, encoding) == text
            if encoding in [*unicode, "cp1252"]:
                assert decode("file", data, None) == text
            if encoding in unicode:
                assert decode("file", data, "cp1251") == text


def test_text_whose_bytes_are_also_utf_16():
    assert decode("file", "y Å\n0 5\n-18 9\n".encode("cp1252"), None) == "y Å\n0 5\n-18 9\n"
