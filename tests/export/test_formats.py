"""Each format in its real host, with names that would break it if they were not kept as text."""

import re
import subprocess
import zipfile

import fmpy
import numpy as np
import onnx
import openpyxl
import pandas as pd
import pytest
from scipy import special

import bayes_arcokrig as bac
from bayes_arcokrig.cli import main
from bayes_arcokrig.export.predictor import predictor_of
from bayes_arcokrig.result import fitted_of
from tests.export import cases, hosts
from tests.export.test_faithful import in_box

NAMES = ["a */ b /* ??/", "=1+1", '<b>&"é\\']
OUTPUTS = ["@SUM(1)\n{0}", "*/"]

CALLER = """#include <stdio.h>
#include "beam.h"
int main(void) {
    double x[BEAM_INPUTS] = {%s}, mean[BEAM_OUTPUTS], lower[BEAM_OUTPUTS], upper[BEAM_OUTPUTS];
    beam_predict(x, mean, NULL, NULL);
    beam_predict(x, mean, lower, NULL);
    beam_predict(x, mean, NULL, upper);
    printf("%%.17g %%.17g %%.17g", mean[0], lower[0], upper[0]);
    return 0;
}
"""
FORTRAN = """program caller
  use iso_c_binding
  interface
    subroutine beam_predict(x, mean, lower, upper) bind(c)
      import :: c_double
      real(c_double) :: x(*), mean(*), lower(*), upper(*)
    end subroutine
  end interface
  real(c_double) :: mean(2), lower(2), upper(2)
  call beam_predict([%s], mean, lower, upper)
  print *, mean(1), lower(1), upper(1)
end program
"""


@pytest.fixture(scope="module")
def fit():
    x, metal = cases.X, np.resize(["steel", "=1+1", "Steel"], 24)
    table = pd.DataFrame(dict(zip(NAMES, [28 + 22 * x[:, 0], x[:, 1], metal], strict=True)))
    y = np.c_[cases.fine(x) + np.resize([0, 1, 3], 24), special.ndtr(np.abs(cases.cheap(x)))]
    y = pd.DataFrame(y, columns=OUTPUTS)
    levels = [(table, y), (table[:14], y[:14] * (1 - 0.1 * x[:14, :1] ** 2))]
    scales = dict(zip(OUTPUTS, ["none", "probit"], strict=True))
    with pytest.warns(bac.ModelWarning, match="count as two labels"):
        return bac.fit(levels, kernel="matern52", transform=scales, seed=0)


def assert_alike(found, wanted):
    rounding = 1e-11 * np.abs(wanted)  # a curve's fixed start has no interval
    np.testing.assert_array_less(np.abs(found - wanted), 1e-4 * (wanted[2] - wanted[1]) + rounding)


@pytest.mark.parametrize("suffix", hosts.HOSTS)
def test_the_host_gives_the_values_that_were_measured(fit, suffix, tmp_path):
    fit.export(path := tmp_path / f"beam{suffix}")
    x = in_box(fit, 8) * [1.1, 1, 1]
    typed = fitted_of(fit).runs.inputs.as_given(x) if suffix == ".xlsx" else x
    assert_alike(hosts.HOSTS[suffix](path, typed, 2), predictor_of(fitted_of(fit))(x))


@pytest.mark.parametrize("name", ["in cells", "three apart", "shifted", "curves that end"])
def test_c_has_every_operation(name, tmp_path):
    fit = cases.fit_of(name)
    fit.export(path := tmp_path / "beam.c")
    stated = re.findall(r"x = (.*)\n.*: (.*)", path.with_suffix(".h").read_text())
    x, wanted = (np.loadtxt(each, delimiter=",") for each in zip(*stated, strict=True))
    assert len(x) == 3
    assert_alike(hosts.in_c(path, x, len(fit.transforms))[..., 0], wanted.T)


def test_the_mean_alone_solves_nothing(fit, tmp_path):
    fit.export(path := tmp_path / "beam.c")
    for_mean, rest = path.read_text("utf-8").split("if (!lower && !upper) return;")
    assert "solve(t" in rest
    assert "solve(t" not in for_mean


def test_c_under_the_sanitizers_and_from_fortran(fit, tmp_path):
    fit.export(tmp_path / "beam.c")
    wanted = predictor_of(fitted_of(fit))(np.array([[40, 0.5, 2]]))[:, 0, 0]
    (tmp_path / "main.c").write_text(CALLER % "40, 0.5, 2")
    (tmp_path / "main.f90").write_text(FORTRAN % "40d0, 0.5d0, 2d0")
    sanitized = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    for compiler, *arguments in (
        ["gcc", *hosts.STRICT, *sanitized, "main.c", "beam.c"],
        ["gfortran", "main.f90", "beam.c"],
    ):
        subprocess.run([hosts.program(compiler), *arguments, "-lm"], cwd=tmp_path, check=True)
        printed = subprocess.check_output([tmp_path / "a.out"], text=True)
        assert_alike(np.array(printed.split(), dtype=float), wanted)


@pytest.mark.parametrize("suffix", [".c", ".onnx"])
def test_a_bad_input_gives_nan_and_spares_the_other_points(fit, suffix, tmp_path):
    fit.export(path := tmp_path / f"beam{suffix}")
    x = [
        [np.nan, 0.5, 0],
        [40, np.inf, 0],
        [40, 0.5, 3],
        [40, 0.5, 0.5],
        [40, 0.5, 1],
        [1e300, 0, 1],
    ]
    found = hosts.HOSTS[suffix](path, np.array(x), 2)
    assert np.isnan(found[:, :4]).all()
    assert np.isfinite(found[:, 4:]).all()


def test_the_fmu_has_the_users_names_and_serves_model_exchange(fit, tmp_path):
    fit.export(path := tmp_path / "2 beams.fmu")
    names = [each.name for each in fmpy.read_model_description(str(path)).modelVariables]
    assert names[:6] == [*NAMES, "@SUM(1) {0}", "*/", "@SUM(1) {0}_lower"]
    x = in_box(fit, 1).repeat(2, axis=0)
    assert_alike(hosts.in_fmu(path, x, 2, "ModelExchange"), predictor_of(fitted_of(fit))(x))


def test_with_no_compiler_the_fmu_keeps_its_source(fit, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(bac.ModelWarning, match="no binary.*no-such-compiler"):
        fit.export(path := tmp_path / "beam.fmu")
    assert "sources/beam.c" in zipfile.ZipFile(path).namelist()


def test_the_sheet_as_its_reader_sees_it(fit, tmp_path):
    fit.export(path := tmp_path / "beam.xlsx")
    book = openpyxl.load_workbook(path)
    titles = [cell for cell in book["Predict"][1] if cell.value]
    assert [cell.value for cell in titles[:3]] == NAMES
    others = [cell for sheet in book.worksheets[1:] for row in sheet for cell in row]
    assert all(cell.data_type != "f" for cell in [*titles, *book["Predict"][2], *others])
    rows = [[40, 0.5, "Steel"], [60, 0.5, "steel"], [40, "x", "steel"], [40, 0.5, "s*"], [None] * 3]
    inside, outside, *wrong, empty = hosts.filled_down(path, rows)
    assert not inside[-1]
    assert outside[-1] == "Outside the range of the runs"
    assert outside[4] < outside[3] < outside[5]
    assert all("needs a number" in row[-1] and not any(row[3:-1]) for row in wrong)
    assert not any(empty)


def test_a_sheet_with_labels_that_are_numbers_and_an_input_far_from_zero(tmp_path):
    time, blades = 1.7e9 + 3600 * cases.X[:, 0], np.resize([0, 2.5, 4], 24)
    table = pd.DataFrame({"time": time, "blades": blades, "wet": cases.X[:, 1] > 0.5})
    fit = bac.fit([(table, cases.fine(cases.X) + blades)], categorical=["blades", "wet"], seed=0)
    fit.export(path := tmp_path / "beam.xlsx")
    rows = [[1.7e9 + 900, 2.5, False], [1.7e9 + 4000, 0, True], [1.7e9 + 900, None, True]]
    inside, outside, blank = hosts.filled_down(path, rows)
    lower, upper = fit.predict(pd.DataFrame(rows[:1], columns=table.columns)).interval()
    assert abs(inside[3] - (lower + upper) / 2) < (upper - lower) / 4
    assert (inside[-1] or None, outside[-1]) == (None, "Outside the range of the runs")
    assert "needs a number" in blank[-1]


def test_a_header_that_is_the_users_own_is_spared(fit, tmp_path):
    (tmp_path / "beam.h").write_text("int mine;")
    with pytest.raises(bac.DataError, match=r"beam\.h is no export"):
        fit.export(tmp_path / "beam.c")
    assert (tmp_path / "beam.h").read_text() == "int mine;"


def test_every_file_states_its_inputs_and_its_fidelity(fit, tmp_path):
    measure = fit.export(tmp_path / "beam.c")
    for suffix in (".onnx", ".xlsx", ".fmu"):
        assert fit.export(tmp_path / f"beam{suffix}") == measure
    about = openpyxl.load_workbook(tmp_path / "beam.xlsx")["About"]
    for text in (
        (tmp_path / "beam.h").read_text("utf-8"),
        onnx.load(tmp_path / "beam.onnx").doc_string,
        zipfile.ZipFile(tmp_path / "beam.fmu").read("documentation/about.txt").decode(),
        "\n".join(row[0] or "" for row in about.values),
    ):
        assert f"factor of {measure.width_factor:.2f}" in text
        assert re.search(r"1  '=1\+1': 0\.\d+ to 0\.\d+", text)
        assert "0 for 'steel', 1 for '=1+1', 2 for 'Steel'" in text


def test_what_cannot_be_exported_is_refused_with_the_way_out(fit, tmp_path):
    class Bessel(bac.Kernel):
        def log_correlation(self, u):
            return np.log(special.i0e(u * u))

        def log_slope(self, u):
            return 2 * u * u * (special.i1e(u * u) / special.i0e(u * u) - 1)

    def wave(x):
        return np.sin(x)

    for options, cause in [
        ({"trend": wave}, "trend 'wave'"),
        ({"kernel": Bessel()}, ".no format has i0e."),
    ]:
        own = bac.Cokriging(cases.NESTED[1:], **{"kernel": "matern52", "nugget": False} | options)
        with pytest.raises(bac.DataError, match=f"{cause} is your own Python.*built-in"):
            own.condition([[1.0, 1.0]]).export(tmp_path / "own.c")
    with pytest.raises(bac.DataError, match=r"too large for a sheet.*1,039 runs.*\.onnx"):
        cases.fit_of("in cells").export(tmp_path / "large.xlsx")
    with pytest.raises(ValueError, match=r"names no format.*\.c, \.fmu"):
        fit.export(tmp_path / "beam.py")
    assert not list(tmp_path.iterdir())


def test_the_command_prints_what_it_measured(fit, tmp_path, capsys):
    fit.save(tmp_path / "fit.nc")
    assert main(["export", str(tmp_path), str(tmp_path / "beam.c")]) == 0
    assert str(fit.export(tmp_path / "again.c")) in capsys.readouterr().out
    texts = [(tmp_path / f"{name}.c").read_text("utf-8") for name in ("beam", "again")]
    assert texts[0].replace("beam_", "again_") == texts[1]
