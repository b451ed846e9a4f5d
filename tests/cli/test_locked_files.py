"""Files that another program has open, which Windows does not let anyone rename or replace."""

import errno
import os
from pathlib import Path

import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.io.atomic import write_files
from bayes_arcokrig.report import page
from tests.cli.test_cli import QUICK, config

OLD = {"fit.nc": b"old fit", "report.html": b"old report"}
each_file = pytest.mark.parametrize("name", OLD)


@pytest.fixture
def locked(monkeypatch):
    """The names of the files in `out` that are open elsewhere."""
    names, replace = set(), os.replace

    def as_on_windows(source, target):
        if {Path(source), Path(target)} & {Path("out", name).resolve() for name in names}:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    Path("out").mkdir()
    for name, content in OLD.items():
        Path("out", name).write_bytes(content)
    monkeypatch.setattr(os, "replace", as_on_windows)
    return names


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@each_file
def test_a_lock_is_found_before_fitting(name, locked, call, monkeypatch):
    locked.add(name)
    monkeypatch.setattr(bac.Cokriging, "sample", lambda *_, **__: pytest.fail("it was fitted"))
    code, _, error = call("run", config(QUICK), "--out", "out")
    assert code == 2
    assert name in error
    assert "open in another program" in error
    assert files_in("out") == OLD


@each_file
def test_a_lock_taken_during_the_fit_loses_neither_fit(name, locked, call, monkeypatch):
    sample = bac.Cokriging.sample
    monkeypatch.setattr(
        bac.Cokriging, "sample", lambda *a, **k: locked.add(name) or sample(*a, **k)
    )
    monkeypatch.setattr(page, "build", lambda *_: "new report")
    code, _, error = call("run", config(QUICK), "--out", "out")
    [kept] = Path("out").glob("new-fit-*")
    assert code == 1
    assert kept.name in error
    assert files_in("out") == OLD
    assert bac.load(kept / "fit.nc").converged
    assert (kept / "report.html").read_text() == "new report"


def test_a_lock_taken_during_the_report_loses_neither_file(locked, call, monkeypatch):
    monkeypatch.setattr(page, "build", lambda *_: locked.add("report.html") or "new report")
    code, _, error = call("run", config(QUICK), "--out", "out")
    [kept] = Path("out").glob("new-fit-*")
    assert (code, kept.name in error) == (1, True)
    assert bac.load("out/fit.nc").converged
    assert files_in(kept) == {"report.html": b"new report"}


@pytest.mark.parametrize("failing", range(6))
def test_whichever_rename_fails_no_new_file_stands_beside_an_old_one(failing, locked, monkeypatch):
    calls, replace = [], os.replace

    def unreliable(source, target):
        calls.append(source)
        if len(calls) == failing + 1:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", unreliable)
    try:
        write_files({Path("out", name): b"new" for name in OLD})
    except PermissionError:
        assert files_in("out") in (OLD, {"fit.nc": b"new"})
    else:
        assert len(calls) <= failing
        assert files_in("out") == dict.fromkeys(OLD, b"new")
