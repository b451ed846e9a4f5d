import errno
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.study.outcomes import attempt
from bayes_arcokrig.study.printouts import read_result
from tests.study.conftest import has_ended, table, until

pytestmark = pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
Y = {"y": r"y = (\S+)"}


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(code, *more, **options):
    return bac.Command([sys.executable, "-IS", "-c", code, *more], **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" 1.5D+02\r\n", 150),
        ("0.25-101", 0.25e-101),
        ('{"a": 1, "u": [2, 3]}', {"a": 1, "u[0]": 2, "u[1]": 3}),
        ("lift;drag\n1,5;0,25\n", {"lift": 1.5, "drag": 0.25}),
        ("lift,drag,\n1.5,0.25,\n", {"lift": 1.5, "drag": 0.25}),
        ("1 2 3\n", [1, 2, 3]),
        ("1\n2\n3\n", [1, 2, 3]),
    ],
)
def test_text_without_patterns(text, expected):
    assert python(f"import sys; sys.stdout.write({text!r})")({}) == expected


@given(st.floats(-1e99, 1e99), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
def test_the_last_match_is_read_exactly(value, encoding):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "log")).write_bytes(f"y = 7 °C\r\ny = {value}\r\n".encode(encoding))
        assert read_result(path, python("", outputs={"y": r"^y = (\S+)$"})._outputs) == {"y": value}


@pytest.mark.parametrize(
    ("pattern", "text", "expected"),
    [
        (r"y = ([\d.]+)", "y = 1.5e-05", 1.5e-5),
        (r"y = ([-\d.eE+]+)", "y = 1.5D+03 m", 1500),
        (r"y = (\d+)", "y = 12.5", 12.5),
        (r"y.*(\d+\.\d+)", "y = 112.5", 112.5),
        (r"y\D+([\d.]+)", "y = -0.5", -0.5),
        (r"y\D+([\d.]+)", "y-----7.5", 7.5),
        (r"y[. ]+([\d.]+)", "y.....75", 75),
        (r"y = -(\S+)", "y = -3", 3),
        (r"y = (\d+)\.", "y = 3.5", 3),
        (r"^.{4}(.{4})", "1.252.503.75", 2.5),
        (r"^(.{4})", "1.252.503.75", 1.25),
        (r"\by = ([\d.]+)", "y = 2\nenergy = NaN\ny = information\n*****", 2),
        (r"T1 = ([\d.]+)", "T1 = 2\nT2 = NaN", 2),
    ],
)
def test_a_pattern_never_cuts_a_number(pattern, text, expected):
    Path("log").write_text(text)
    assert read_result(Path("log"), python("", outputs={"y": pattern})._outputs) == {"y": expected}


@pytest.mark.parametrize("last", ["NaN", "-nan", "Infinity", "*******"])
def test_an_earlier_iteration_does_not_pass_for_a_diverged_result(last):
    code = f"print('step  9 y = 1.5'); print('step 10 y = {last}')"
    assert attempt(python(code, outputs={"y": r"step +\d+ y = ([\d.]+)"}), {}).failure


def test_an_old_result_among_the_templates_is_not_copied():
    Path("case").mkdir()
    Path("case/out").write_text("5")
    command = python("pass", templates="case", result="case/out")
    assert "wrote no file" in attempt(command, {}).failure
    assert python("open('case/out', 'a').write('7')", templates="case", result="case/out")({}) == 7
    Path("case/out").write_text("{{x}}")
    assert python("pass", templates="case", result="case/out")({"x": 3}) == 3


def test_a_result_may_be_a_curve_or_a_field():
    write = "open('out.csv', 'w').write({!r})".format
    t, volts = python(write("time,volts\n0,4\n9,3\n"), result="out.csv")({})
    assert (t.name, list(t), list(volts)) == ("time", [0, 9], [4, 3])
    field = write("x,y,T,p\n0,0,5,1\n1,0,6,1\n0,1,7,1\n")
    nodes, values = python(field, result="out.csv", outputs="T")({})
    assert_array_equal(np.column_stack([nodes, values]), [[0, 0, 5], [1, 0, 6], [0, 1, 7]])
    assert "Give outputs" in attempt(python(field, result="out.csv"), {}).failure


def test_labels_stay_text_in_arguments_and_templates():
    label = "a b; $(touch hacked) {{x}} \\1 'µ"
    Path("case").mkdir()
    Path("case/deck").write_bytes(b"\xb0 {{ metal }}\r\n{{x}}")
    Path("mesh.bin").write_bytes(b"\0{{x}}")
    Path("solver.py").write_text(
        "import sys\n"
        f"assert sys.argv[1:] == [{label!a}, 'mesh.bin']\n"
        f"assert open('case/deck', 'rb').read() == b'\\xb0 ' + {label!a}.encode() + b'\\r\\n0.1'\n"
        "assert open('mesh.bin', 'rb').read() == b'\\0{{x}}'\n"
        "print(1)"
    )
    command = bac.Command([sys.executable, "solver.py", "{{metal}}", "mesh.bin"], templates="case")
    assert command({"metal": label, "x": 0.1}) == 1


@pytest.mark.parametrize(
    ("code", "options", "cause"),
    [
        ("print('y = 1'); exit = __import__('sys').exit(4)", {"outputs": Y}, "exited with code 4"),
        ("print('z = 1')", {"outputs": Y}, "Nothing in stdout.txt matches"),
        ("print('y = 1'); print('y = ******')", {"outputs": Y}, "'******', not a number"),
        ("print('y = NaN')", {"outputs": Y}, "is nan"),
        ("print('y = 1,5')", {"outputs": Y}, "not a number"),
        ("print(1)", {"result": "stale.txt"}, "wrote no file stale.txt"),
        ("pass", {}, "is no number"),
        ("print('Iteration 3 of 7'); print('Error 12')", {}, "is no number"),
    ],
)
def test_what_counts_as_a_failure(code, options, cause):
    Path("stale.txt").write_text("1")
    outcome = attempt(python(code, "stale.txt", **options), {})
    assert outcome.result is None
    assert cause in outcome.failure


def test_a_timeout_ends_the_children_too(tmp_path):
    child = "import time; time.sleep(99)"
    code = (
        f"import subprocess, sys, time; args = [sys.executable, '-IS', '-c', {child!r}]\n"
        "for own in 0, 1: print(subprocess.Popen(args, start_new_session=own).pid, flush=True)\n"
        "time.sleep(99)"
    )
    outcome = attempt(python(code, timeout=1.5)._run, {}, tmp_path / "run")
    assert "timeout of 1.5 s" in outcome.failure
    pids = [*map(int, (tmp_path / "run" / "stdout.txt").read_text().split())]
    assert len(pids) == 2
    until(lambda: all(map(has_ended, pids)), 5)


def test_a_full_disk_is_not_the_runs_failure(monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(OSError, match="No space"):
        attempt(python("print(12)"), {})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bac.Command("solver deck.in"), "List the program"),
        (lambda: bac.Command(["no-such-solver"]), "is not on PATH"),
        (lambda: python("", templates=["deck.in"]), "deck.in does not exist"),
        (lambda: python("", outputs={"y": r"y = \S+"}), "has 0 groups"),
        (lambda: python("", outputs={"y": r"y (m = (\S+)"}), "no regular expression"),
        (lambda: python("", result=os.path.abspath("out")), "all runs would share"),
        (lambda: python("", timeout=0), "timeout must be"),
        (lambda: python("print({{xx}})"), "{{xx}} in the command is not an input"),
        (lambda: python("print({x})"), "has no {{x}}"),
    ],
)
def test_a_wrong_set_up_is_caught_before_any_run(study, folder, make, message):
    with pytest.raises(bac.DataError) as caught:
        study({"only": make()}, cost=1, sizes=[5])
    assert message in str(caught.value)
    assert not folder.exists()


def test_a_mended_pattern_reads_the_old_logs_and_a_changed_deck_is_refused(study, folder):
    def run(pattern):
        code = "open('../../../calls', 'a').write('.'); print('y =', eval(open('deck').read()))"
        command = python(code, templates=["deck"], outputs={"y": pattern})
        return study({"only": command}, cost=1, sizes=[6], budget=6)

    Path("deck").write_text("{{x}} ** 3")
    with pytest.raises(bac.DataError, match=r"(?s)Nothing in stdout.txt matches.*\ny = 0"):
        run(r"Y = (\S+)")
    assert Path("calls").read_text() == "....."
    run(Y["y"])
    assert Path("calls").read_text() == "......"
    assert list(table(folder).y) == [x**3 for x in table(folder).x]
    Path("deck").write_text("{{x}} ** 2")
    with pytest.raises(bac.DataError, match=r"'templates' of level 'only'.*deck"):
        run(Y["y"])
