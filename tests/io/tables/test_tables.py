"""Reading levels and inputs from tables, and writing CSV."""

import csv
import io
import os
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bayes_arcokrig.errors import DataError, ModelWarning
from bayes_arcokrig.io.tables.reading import read_levels
from bayes_arcokrig.io.tables.writing import as_csv
from tests.conftest import ROOT
from tests.io.tables import read_inputs

CLEAN = "a,b °C,y\n1.5,-20,0.001\n2.125,1500.5,3\n"
X = pd.DataFrame({"a": [1.5, 2.125], "b °C": [-20.0, 1500.5]})
Y = [0.001, 3.0]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def save(content, name="runs.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def shared(name):
    folder = os.environ.get("BAYES_ARCOKRIG_SHARED", ROOT.parent / "shared")
    path = Path(folder, "data", name)
    if not path.exists():
        pytest.skip(f"needs data/{name} in the folder named by BAYES_ARCOKRIG_SHARED")
    return path


def assert_clean(path, **options):
    [(x, y)] = read_levels(path, target="y", **options).values()
    assert_frame_equal(x, X, check_exact=True)
    assert y.tolist() == Y


SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "padded tabs": CLEAN.replace(",", " \t "),
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": 'a,b °C,y\n"1,5",-20,"0,001"\n"2,125","1500,5",3\n',
    "thousands": GERMAN.replace("1500", "1.500"),
    "thousands spaces": GERMAN.replace("1500", "1\xa0500"),
    "declared separator": "sep=;\n" + GERMAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "title": "y\nStudy 3; second try,,\nRuns,2\n\n" + CLEAN,
    "comment with the names": "# y against a\n" + CLEAN,
    "space after comma": CLEAN.replace(",", ", "),
    "comments": "# solver 2.1\n" + CLEAN + "# end\n",
    "fortran and minus sign": CLEAN.replace("0.001", "1.0D-3").replace("-20", "−20"),
    "whitespace": '# a "b °C" y\n  1.5   -20  1e-3\n2.125 1500.5\t3 \n',
    "whitespace and decimal commas": 'a "b °C" y\n1,5 -20 0,001\n2,125 1500,5 3\n',
    "pandas index": X.assign(y=Y).set_axis([7, 3]).to_csv(),
    "pandas index twice": ",Unnamed: 0,a,b °C,y\n0,0,1.5,-20,0.001\n1,1,2.125,1500.5,3\n",
    "R": '"a" "b °C" "y"\n"1" 1.5 -20 0.001\n"2" 2.125 1500.5 3\n',
    "full width": CLEAN.replace("1.5", "１．５"),
    "notes sheet": workbook(notes=[["Version", 2]], s=[[*X, "y"], *X.assign(y=Y).values.tolist()]),
    "xlsx": workbook(s=[["Title"], [], [*X, "y"], ["1,5", -20, 0.001], [2.125, 1500.5, 3]]),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_table(save, form):
    path = save(SAME[form])
    assert_clean(path)
    assert_frame_equal(read_inputs(path, list(X)), X, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("y\n", "y\nm,K,-\n"), "row 2 has no numbers"),
        (CLEAN + "# 1,2,3\n", "row 4 starts with '#'"),
        ("1,2,3\n" + CLEAN, "row 1 is above the header"),
        ("Run no.,a,b °C,y\n4,1.5,-20,0.001\n9,2.125,1500.5,3\n", "'Run no.' holds run numbers"),
        ('a,b °C,y,note\n1.5,-20,0.001,"a;\nb"\n2.125,1500.5,3\n', "'note' holds text"),
        (CLEAN.replace("y\n", "y,note\n"), "'note' is empty"),
    ],
)
def test_what_is_left_out_is_reported(save, content, message):
    with pytest.warns(ModelWarning, match=message):
        assert_clean(save(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\na,y\n1,2\n\n3,oops\n", "runs.csv, row 6, column 'y': 'oops' is not a finite"),
        ('a,y,note\n1,2,"x\ny"\n3,\n', "row 4, column 'y': the cell is blank"),
        ("a,y\n1,failed\n2,3\n", "row 2, column 'y'"),
        ("a,y\n1,2\n#N/A,3\n", "row 3, column 'a': '#N/A' marks a missing"),
        ("a,y\n1,2\n2,inf\n", "'inf' is not a finite"),
        ("a,y\n1,2\n2,1e999\n", "'1e999' is not a finite"),
        ("a,y\n1,2\n2,10²\n", "'10²' is not a finite"),
        ("a,b,y\n1,3 mm,2\n2,4 mm,3\n", "row 2, column 'b'"),
        ("a;y\n1,5;2,5\n3.5;4\n", "'3.5' is not a number with a decimal comma"),
        ("a\ty\n1,234\t2\n", "'1,234' could be 1.234 or 1234"),
        ("a;y\n1.234;2\n", "'1.234' could be 1.234 or 1234"),
        ("a,y\n1,2\n1,5,3\n", "row 3 has 3 cells, but the header has 2"),
        ("a b y\n1 2 3\n4 5\n6 7 8\n", "row 3 has 2 cells"),
        ('a,y,note\n1,2,"x\n3,4,z\n', "row 2: a quoted cell"),
        ("a,a,y\n1,2,3\n", "columns 1 and 2 both match"),
        ("a,,y\n1,2.5,3\n", "column 2 has no name"),
        ("a,yy\n1,2\n", "no column 'y'. Did you mean 'yy'?"),
        ("1,2\n3,4\n", "With no header"),
        ("y\n1\n2\n", "no column left"),
        ("a,y\n", "no rows"),
        ("", "no rows"),
        (b"a\x81,y\n1,2\n", "set the encoding option"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (workbook(s=[["a", "y"], [1, 2]])[:300], "not a readable .xlsx"),
        (workbook(s=[[], ["a", "y"], [1, "=A3"]]), "sheet 's', row 3, column 'y': the formula"),
        (workbook(s=[["a", "y"], [1, True]]), "'True' is not a finite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
@pytest.mark.filterwarnings("ignore:.*holds text")
def test_bad_tables_name_the_place_and_cause(save, content, message):
    with pytest.raises(DataError, match=re.escape(message)):
        read_levels(save(content), target="y")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either the target"),
        ({"target": "y", "levels": ["y"]}, "either the target"),
        ({"target": "y", "inputs": ["a", "Y"]}, "asked for twice"),
        ({"target": "y", "names": ["p", "q"]}, "one distinct name each"),
        ({"target": "y", "decimal": ";"}, "decimal option"),
        ({"target": "y", "encoding": "runic"}, "'runic' is unknown"),
    ],
)
def test_bad_options(save, options, message):
    with pytest.raises(DataError, match=message):
        read_levels(save(CLEAN), **options)


def test_missing_file(tmp_path):
    with pytest.raises(DataError, match="cannot be opened"):
        read_inputs(tmp_path / "absent.csv", "a")


def test_files_match_by_name_and_keep_the_first_spelling(save):
    files = [save("A,b,Y,z\n1,2,3,4\n", "low/r.csv"), save("z; y ;B;a\n8;7;6;5\n", "high/r.csv")]
    levels = read_levels(files, target=["y", "Z"])
    assert list(levels) == ["r_0", "r_1"]
    x, y = levels["r_1"]
    assert_frame_equal(x, pd.DataFrame({"A": [5.0], "b": [6.0]}))
    assert_frame_equal(y, pd.DataFrame({"Y": [7.0], "z": [8.0]}))
    assert list(read_levels(files, target="y", names=["p", "q"])) == ["p", "q"]


@pytest.mark.parametrize("order", [1, -1])
def test_an_input_in_only_one_file_is_an_error(save, order):
    files = [save("a,y\n1,2\n", "p.csv"), save("a,b,y\n1,2,3\n", "q.csv")][::order]
    with pytest.raises(DataError, match="column 'b'"):
        read_levels(files, target="y")
    assert list(read_levels(files, target="y", inputs="a")["q"][0]) == ["a"]


def test_case_counts_where_it_tells_columns_apart(save):
    assert read_inputs(save("r,R\n1,2\n"), ["R", "r"]).values.tolist() == [[2, 1]]
    with pytest.raises(DataError, match="asked for twice"):
        read_inputs(save("r,s\n1,2\n"), ["R", "r"])


def test_a_column_per_level(save):
    path = save("a,hi,lo,never\n1,,10,\n2,21,20,\n3,NA,,\n4,41,,\n")
    with pytest.warns(ModelWarning, match="no level has a value in row 4,"):
        levels = read_levels(path, levels=["LO", "hi"], inputs=["a"])
    found = [(name, x["a"].tolist(), y.tolist()) for name, (x, y) in levels.items()]
    assert found == [("lo", [1, 2], [10, 20]), ("hi", [2, 4], [21, 41])]
    with pytest.raises(DataError, match="'never' has no values"):
        read_levels(path, levels=["lo", "never"], inputs=["a"])


def test_a_counting_column_and_a_total_row_are_flagged(save):
    path = save("k,a,y\n" + "".join(f"{k},{k / 7},1\n" for k in (3, 1, 2, 5, 4)))
    with pytest.warns(ModelWarning, match="'k' holds run numbers"):
        read_levels(path, target="y")
    read_levels(path, target="y", inputs=["k", "a"])
    with pytest.warns(ModelWarning, match="row 3 is labelled 'Total'"):
        read_inputs(save("case,a\nfirst,1\nTotal,1\n"), "a")


def test_options_settle_what_a_file_leaves_open(save):
    path = save("a\tb\n1,234\t2\n")
    assert [read_inputs(path, "a", decimal=mark).a[0] for mark in ",."] == [1.234, 1234]
    with pytest.warns(ModelWarning, match="'1.250' is read as 1250"):
        read_inputs(save("a;b\n1.250;0,5\n"), ["a", "b"])

    path = save("скорость,y\n1,2\n".encode("cp1251"))
    with pytest.warns(ModelWarning, match="encoding option"):
        read_levels(path, target="y")
    assert list(read_levels(path, target="y", encoding="cp1251")["runs"][0]) == ["скорость"]

    path = save(workbook(old=[["a"], [1]], new=[["a"], [2]]))
    assert read_inputs(path, "a", sheet="New").a[0] == 2
    for sheet in (None, "newer"):
        with pytest.raises(DataError, match="'old', 'new'"):
            read_inputs(path, "a", sheet=sheet)


@pytest.mark.parametrize("content", ["a b\n1,5\n2\n", "a b\n1.5\n2\n", "# a b\n1.5\n2\n", "1.5\n2"])
def test_one_column(save, content):
    assert read_inputs(save(content), "a b")["a b"].tolist() == [1.5, 2]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize(("header", "names"), [("", ["x1", "x2", "x3"]), ("a b c", "abc")])
def test_savetxt(tmp_path, delimiter, header, names):
    values = np.random.default_rng(0).normal(size=(4, 3))
    np.savetxt(tmp_path / "r.txt", values, delimiter=delimiter, header=header)
    x, y = read_levels(tmp_path / "r.txt", target=names[2])["r"]
    assert list(x) == list(names[:2])
    assert np.array_equal(np.column_stack([x, y]), values)


def test_inputs_without_a_header(save):
    path = save("1 2\n3 4\n")
    with pytest.warns(ModelWarning, match="taken to be 'p', 'q'"):
        assert read_inputs(path, ["p", "q"]).q.tolist() == [2, 4]
    with pytest.raises(DataError, match="no header and 2 columns"):
        read_inputs(path, ["p", "q", "r"])
    with pytest.raises(DataError, match="no column 'p'"):
        read_inputs(save("a b\n1 2\n"), ["p", "q"])


def test_written_text_is_never_a_formula():
    text = as_csv(pd.DataFrame({"=1+1": [-0.1, np.nan], "a/b": ["@x", "-y"], "n": [-1, 2]}))
    rows = list(csv.reader(io.StringIO(text)))
    assert rows == [["'=1+1", "a/b", "n"], ["-0.1", "'@x", "-1"], ["", "'-y", "2"]]


NAMES = st.sampled_from(["=1+1", "'=1+1", "<b>x</b>", "$a_{1$", "-1", "0", "#n", "a\nb"]) | st.text(
    "aA1é=+-@'\",; \t|", max_size=6
).map(lambda text: f"{text}z")


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(NAMES, min_size=1, max_size=4, unique_by=str.strip), st.data())
def test_what_is_written_reads_back_exactly(tmp_path_factory, names, data):
    number = st.floats(allow_nan=False, allow_infinity=False)
    rows = data.draw(st.lists(st.tuples(*[number] * len(names)), min_size=1, max_size=4))
    frame, path = pd.DataFrame(rows, columns=names), tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(as_csv(frame).encode())
    assert_frame_equal(read_inputs(path, names), frame, check_exact=True)


def test_fluidized_bed():
    path = shared("fluidized_bed.csv")
    with pytest.warns(ModelWarning, match="'run' holds run numbers"):
        x, y = read_levels(path, levels=["T1", "T2", "T3", "Texp"])["Texp"]
    assert list(x) == ["Hr", "Tr", "Ta", "Rf", "Pa", "Vf"]
    assert y.tolist() == pd.read_csv(path)["Texp"].tolist()


def test_cofs():
    path = shared("cofs.csv")
    x, _ = read_levels(path, levels=["LF", "HF"])["HF"]
    assert list(x) == list(pd.read_csv(path))[:14]
    assert np.array_equal(x, np.loadtxt(path, delimiter=",", skiprows=1)[:, :14])


def test_goku():
    path = shared("goku/train_input_fidelity_0.txt")
    assert np.array_equal(read_inputs(path, ["omega0", "scalar_amp"]), np.loadtxt(path)[:, [0, 3]])
    path = shared("goku/train_output_fidelity_1.txt")
    assert np.array_equal(read_inputs(path, [f"x{j}" for j in range(1, 65)]), np.loadtxt(path))


def test_a_workbook_with_a_sheet_per_level(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"a": [0.5, 1.5], "y": [3, 4]}).to_excel(book, sheet_name="Low", index=False)
        pd.DataFrame({"a": [0.5], "y": [5]}).to_excel(book, sheet_name="High", index=False)
    levels = read_levels(path, target="y", sheet=["Low", "High"])
    assert {name: y.tolist() for name, (_, y) in levels.items()} == {"Low": [3, 4], "High": [5]}
