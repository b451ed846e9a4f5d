"""Tables as solvers and spreadsheets leave them: comments, units, summaries and run numbers."""

import datetime
import io
import math
import re
import tracemalloc
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bayes_arcokrig.errors import DataError, ModelWarning
from bayes_arcokrig.io.tables.numerals import parse, parse_all
from bayes_arcokrig.io.tables.reading import read_levels
from tests.conftest import ROOT
from tests.io.tables import read_inputs

INPUTS = ROOT / "tests" / "inputs"
CLEAN = pd.read_csv(INPUTS / "clean.csv")
HEADER, *RUNS = (INPUTS / "clean.csv").read_text().splitlines()


@pytest.fixture
def save(tmp_path):
    def save(*lines, name="runs.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return save


def read(path, **options):
    """The one level of a file as a frame, and the text of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        [(x, y)] = read_levels(path, **{"target": "drag"} | options).values()
    return x.join(y), "\n".join(str(warning.message) for warning in caught)


def assert_clean(path, warning=None, **options):
    frame, said = read(path, **options)
    assert_frame_equal(frame, CLEAN, rtol=1e-14)
    assert warning in said if warning else not said


def labelled(labels, name="case"):
    return [f"{name},{HEADER}", *(f"{a},{run}" for a, run in zip(labels, RUNS, strict=True))]


def book(path, rows, merges=()):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    for address in merges:
        workbook.active.merge_cells(address)
    workbook.save(path)
    return path


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("commented_out.csv", "row 5 starts with '#'"),
        ("summary_rows.csv", "summary in rows 9, 10, 11 ('Min', 'Max', 'Stdev') is left out"),
        ("dakota.dat", "eval_id' holds run numbers"),
        ("design_points.csv", "'DP' holds run numbers"),
        ("comments.csv", None),
        ("units.csv", "row 2 is taken for units"),
        ("comsol.txt", None),
        ("ansys.csv", "'Name' holds text"),
        ("far_format.xlsx", None),
    ],
)
def test_exports_give_the_clean_runs(name, warning):
    assert_clean(INPUTS / name, warning)


@pytest.mark.parametrize("mark", ["#", "%", "//", "!", ";"])
@pytest.mark.parametrize("gap", ["", " "])
@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_comment_marks(save, mark, gap, separator):
    header, *runs = (line.replace(",", separator) for line in [HEADER, *RUNS])
    mark += gap
    title, note = f"{mark}solver 2.1, mesh 3", f"{mark}restarted here"
    assert_clean(save(title, header, note, *runs[:3], note, *runs[3:], note))
    assert_clean(save(title, mark + header, *runs))
    assert_clean(save(header, *runs[:3], mark + runs[0], *runs[3:]), "row 5 starts with")


@pytest.mark.parametrize(
    "labels", [["#1", "#2", "#3", "#4", "#5", "#6"], ["base", "a", "#3", "b", "#5 again", "c"]]
)
def test_a_label_is_no_comment(save, labels):
    assert_clean(save(*labelled(labels)), inputs=["speed", "angle"])


def test_a_numbered_run_can_be_commented_out(save):
    assert_clean(save(*labelled([1, 2, 3, 4, 5, 6], "run"), "#7,1,2,3"), "row 8 starts with '#'")


@pytest.mark.parametrize("name", ["% solids", "%RH", "%"])
@pytest.mark.parametrize("title", [[], ["drag,,"], ["# a comment"]])
def test_a_percentage_keeps_its_name(save, name, title):
    path = save(*title, HEADER.replace("speed", name), *RUNS)
    assert_frame_equal(read(path)[0], CLEAN.rename(columns={"speed": name}))
    assert read_inputs(path, name)[name].tolist() == CLEAN.speed.tolist()


@pytest.mark.parametrize(
    "lines",
    [
        ["```csv", HEADER, *RUNS, "```"],
        [HEADER.replace(",", "\xa0"), *(run.replace(",", " ") for run in RUNS)],
        ["speed (m/s) angle (1) drag (kg m/s^2)", *(run.replace(",", " ") for run in RUNS)],
        ['% Date,"Dec 1 2026, 10:15"', "% speed (m/s),angle (deg),drag (N)", *RUNS],
        ["speed[m/s],angle[-],drag[N]", *RUNS],
    ],
)
def test_other_headers(save, lines):
    assert_clean(save(*lines))


@pytest.mark.parametrize("mark", ["#", "%", "//", "$"])
@pytest.mark.parametrize("title", ["", " drag, speed"])
def test_a_comment_that_is_bare_or_as_wide_as_the_runs_is_no_header(save, mark, title):
    assert_clean(save(mark + title, *(line.replace(",", " ") for line in [HEADER, *RUNS])))


def test_ansys_columns_go_by_code_not_by_position(save):
    legend = "#,P3 - drag [N],P1 - speed [m s^-1],P2 - angle [degree]"
    path = save(legend, "P1,P2,P3", *RUNS)
    assert_clean(path)
    assert list(read(path, target="P3")[0]) == ["P1", "P2", "P3"]


def test_units_come_off_only_when_a_name_needs_it(save):
    assert read(INPUTS / "comsol.txt", target="drag (N)")[0].columns[0] == "speed (m/s)"
    assert list(read(save("drag (N),drag", "1,2"))[0]) == ["drag (N)", "drag"]
    with pytest.raises(DataError, match=re.escape("could mean 'drag (N)' or 'drag (lbf)'")):
        read(save("a,drag (N),drag (lbf)", "1,2,3"))
    with pytest.warns(ModelWarning, match="Check that the runs had the same units"):
        assert_frame_equal(read_inputs(INPUTS / "comsol.txt", list(CLEAN)), CLEAN)


def test_levels_must_agree_on_units(save):
    levels = read_levels([INPUTS / "comsol.txt", INPUTS / "clean.csv"], target="drag")
    assert_frame_equal(levels["comsol"][0], levels["clean"][0])
    other = save("speed (km/h),angle (deg),drag (N)", *RUNS)
    with pytest.raises(DataError, match="same unit"):
        read_levels([INPUTS / "comsol.txt", other], target="drag")


@pytest.mark.parametrize("first_run", ["1,1,failed", "1,1,N/A", "1,2,N"])
def test_a_first_run_is_not_taken_for_units(save, first_run):
    with pytest.raises(DataError, match="row 2, column 'drag'"):
        read(save(HEADER, first_run, *RUNS))


@pytest.mark.parametrize("digits", ["%.17g", "%.2f"])
def test_a_pandas_description_is_left_out(save, digits):
    summary = CLEAN.describe().to_csv(header=False, float_format=digits).splitlines()
    assert_clean(save(*labelled("abcdef"), *summary), "is left out, since it is no run")


@pytest.mark.parametrize(
    ("label", "statistic"),
    [("Total:", "sum"), ("AVG", "mean"), ("Std. Dev.", "std"), ("Mittelwert", "mean")],
)
def test_a_summary_is_left_out_wherever_it_stands(save, label, statistic):
    header, *runs = labelled("abcdef")
    row = ",".join([label, *map(str, CLEAN.agg(statistic))])
    group = ",".join([label, *map(str, CLEAN[:3].agg(statistic))])
    assert_clean(save(header, row, *runs), "summary in row 2")
    assert_clean(save(header, *runs[:3], group, *runs[3:], row), "summary in rows 5, 9")
    assert_clean(save(HEADER, *RUNS, f"{label},,{CLEAN.drag.agg(statistic)}"), "summary in row 8")


def test_cases_named_like_statistics_are_runs(save):
    path = save(*labelled(["a", "mean", "b", "c", "min", "max"]))
    assert_clean(path, inputs=["speed", "angle"])
    frame, said = read(save(*labelled("abcdef"), "max,4.23,8.12,0.6"), inputs=["speed", "angle"])
    assert (len(frame), said) == (7, "")


def test_a_stale_summary_is_flagged(save):
    frame, said = read(save(*labelled("abcdef"), "Max,4.22,5.92,0.45651"))
    assert len(frame) == 7
    assert "row 8 is labelled 'Max'" in said


def test_the_centre_is_a_point_to_predict(save):
    with pytest.warns(ModelWarning, match="labelled 'mean', but it is kept"):
        assert len(read_inputs(save("case,a", "p,1", "q,2", "r,6", "mean,3"), "a")) == 4
    with pytest.warns(ModelWarning, match="is left out"):
        assert len(read_inputs(INPUTS / "summary_rows.csv", "speed")) == 6


@pytest.mark.parametrize("name", ["eval_id", "Design Point", "Iteration", "iter", "Test No.", "N°"])
def test_other_names_for_a_run_number(save, name):
    assert_clean(save(*labelled([1, 2, 3, 5, 6, 9], name)), "holds run numbers")


@pytest.mark.parametrize("name", ["dp", "iteration", "material_id"])
@pytest.mark.parametrize(
    "values",
    [
        [0.5, 1.5, 2.5, 3, 4, 5],
        [2, 4, 6, 8, 10, 12],
        [10, 20, 50, 100, 200, 500],
        [3, 1, 2, 3, 2, 1],
    ],
)
def test_an_input_with_such_a_name_is_kept(save, name, values):
    frame, said = read(save(*labelled(values, name)))
    assert (frame[name].tolist(), said) == (values, "")


def test_a_doubtful_run_number_is_kept_with_a_warning(save):
    frame, said = read(save(*labelled([88, 3, 17, 45, 46, 120], "DP")))
    assert "DP" in frame
    assert "suggest run numbers" in said
    assert "iteration" in read(save("iteration,a,drag", "1,7,0.5", "2,7,0.4", "3,7,0.3"))[0]


@pytest.mark.parametrize(
    "date", ["2026-12-01", "01.12.2026", "12/1/26 10:15 AM", "2026-12-01T10:15:22Z", "1-Dec-26"]
)
def test_dates_are_called_dates(save, date):
    path = save(*labelled([date] * 6, "when"))
    assert_clean(path, "'when' holds dates or times")
    with pytest.raises(DataError, match="is a date or a time"):
        read_inputs(path, "when")


def test_a_workbook_date(tmp_path):
    rows = [
        [*CLEAN, "when"],
        *([*run, datetime.date(2026, 12, 1)] for run in CLEAN.values.tolist()),
    ]
    assert_clean(book(tmp_path / "b.xlsx", rows), "'when' holds dates or times")


@pytest.mark.parametrize("cell", ["", "NaN", "<NA>", "failed", "#DIV/0!"])
def test_a_failed_output_gets_advice_for_an_output(save, cell):
    with pytest.raises(DataError, match="If the run failed, delete its row") as error:
        read(save(HEADER, *RUNS, f"1.5,2.5,{cell}"))
    assert "inputs" not in str(error.value).rpartition("runs.csv")[2]


def test_a_level_that_was_not_run_or_failed(save):
    levels = read_levels(save("a,lo,hi", "1,2,<NA>", "3,4,5"), levels=["lo", "hi"])
    assert levels["hi"][1].tolist() == [5]
    with pytest.raises(DataError, match=r"If the run failed, .* clear the cell"):
        read_levels(save("a,lo,hi", "1,2,failed", "3,4,5"), levels=["lo", "hi"])


def test_uncalculated_formulas_are_refused(tmp_path):
    with pytest.raises(DataError, match=r"row 2, column 'drag': the formula .* never calculated"):
        read(INPUTS / "uncalculated.xlsx")
    path = book(tmp_path / "b.xlsx", [["a", "b", "drag"], [1, "=A2", 2], [3, "=A3", 4]])
    with pytest.raises(DataError, match="column 'b': the formula"):
        read(path)
    assert read(path, inputs="a")[0].drag.tolist() == [2, 4]


def test_formulas_with_values_are_read(tmp_path):
    xlsxwriter = pytest.importorskip("xlsxwriter")
    with xlsxwriter.Workbook(tmp_path / "b.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        sheet.write_row(0, 0, ["a", "drag"])
        for i in range(3):
            sheet.write(i + 1, 0, i)
            sheet.write_formula(i + 1, 1, f"=2*A{i + 2}", value=2 * i)
    assert read(tmp_path / "b.xlsx")[0].drag.tolist() == [0, 2, 4]


def test_an_uncalculated_summary_is_left_out(tmp_path):
    rows = [list(CLEAN), *CLEAN.values.tolist(), ["Mean", None, "=AVERAGE(C2:C7)"]]
    assert_clean(book(tmp_path / "b.xlsx", rows), "summary in row 8")


def test_a_merged_cell_holds_for_each_of_its_runs(tmp_path):
    rows = [["Study"], ["a", "b", "lo", "hi"], [1, 5, 0.1, 0.3], [None, 6, 0.2], [2, 7, 0.4]]
    path = book(tmp_path / "b.xlsx", rows, ["A1:D1", "A3:A4", "D3:D4"])
    with pytest.warns(ModelWarning, match="merged cells D3:D4"):
        x, y = read_levels(path, levels=["lo", "hi"])["hi"]
    assert (x.values.tolist(), y.tolist()) == ([[1, 5], [1, 6]], [0.3, 0.3])


def test_formatting_far_away_takes_no_memory():
    openpyxl.Workbook().save(io.BytesIO())  # Imports are not to be counted.
    tracemalloc.start()
    try:
        read(INPUTS / "far_format.xlsx")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10e6


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.text("019.,eD+-\n _", max_size=6)
        | st.floats().map(repr)
        | st.floats().map(lambda value: repr(value).replace(".", ",")),
        max_size=3,
    ),
    st.sampled_from(".,"),
)
def test_a_column_parses_as_its_cells_do(cells, mark):
    expected = [math.nan if (value := parse(cell, mark)) is None else value for cell in cells]
    np.testing.assert_array_equal(parse_all(cells, mark), expected)


@pytest.mark.parametrize("shape", [(3000, 3), (3, 3000)])
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), (" ", "."), ("\t", ",")])
def test_long_and_wide_tables(tmp_path, shape, separator, mark):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=shape)).add_prefix("v")
    frame.to_csv(tmp_path / "big.csv", sep=separator, decimal=mark, index=False)
    found, said = read(tmp_path / "big.csv", target=frame.columns[-1])
    assert np.array_equal(found, frame)
    assert not said


def rewritten(path, change):
    with zipfile.ZipFile(path) as given:
        parts = {name: change(given.read(name)) for name in given.namelist()}
    with zipfile.ZipFile(path, "w") as changed:
        for name, content in parts.items():
            changed.writestr(name, content)
    return path


def clean_book(folder):
    CLEAN.to_excel(folder / "runs.xlsx", index=False, engine="openpyxl")
    return folder / "runs.xlsx"


def test_a_strict_open_xml_workbook(tmp_path):
    def strict(content):
        usual = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006/"
        return re.sub(usual, rb"http://purl.oclc.org/ooxml/\1/", content)

    assert_clean(rewritten(clean_book(tmp_path), strict))


def test_a_carriage_return_in_a_workbooks_header_is_a_line_break(tmp_path):
    path = rewritten(clean_book(tmp_path), lambda xml: xml.replace(b">drag<", b">drag_x000D_\n<"))
    assert_clean(path)


def test_a_workbook_that_shows_no_sheet(tmp_path):
    path = rewritten(clean_book(tmp_path), lambda xml: xml.replace(b'"visible"', b'"hidden"'))
    with pytest.raises(DataError, match="shows no sheet"):
        read(path)


def test_a_very_long_cell_is_not_blamed_on_a_quote(save):
    with pytest.raises(DataError, match=r"row 3 has a cell of over \d+ characters"):
        read(save(f"{HEADER},note", f"{RUNS[0]},a", f"{RUNS[1]},{'a' * 200_000}"))
    with pytest.raises(DataError, match="row 2: a quoted cell does not end"):
        read(save(f"{HEADER},note", f'{RUNS[0]},"a', *[f"{RUNS[1]},{'a' * 1000}"] * 200))
