"""Nothing is lost, and nothing is mixed."""

import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from math import sin

import pytest
from scipy import stats

import bayes_arcokrig as bac
from tests.conftest import ROOT
from tests.fixtures.study_1_recipe import CODES, INPUTS, OPTIONS
from tests.study.conftest import Counted, events, has_ended, high, low, table, until

pytestmark = pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")


def test_ctrl_c_repeats_only_the_run_under_way(study, folder):
    def interrupted(p):
        if len(code.calls) == 6:
            raise KeyboardInterrupt
        return low(p)

    codes = {"low": (code := Counted(interrupted)), "high": high}
    with pytest.raises(KeyboardInterrupt):
        study(codes)
    assert len(table(folder)) == 9
    with (folder / "ledger.jsonl").open("a") as ledger:
        ledger.write('{"event": "made", "run": 10, "result": 0.1')  # as a power cut leaves it
    study(codes)
    assert len(code.calls) == 9
    assert code.calls[5] == code.calls[6]
    assert len(events(folder, "made")) == 12


@pytest.mark.parametrize("writes", [0, 1, 5, 16, 17])
def test_a_full_disk_loses_at_most_the_result_that_did_not_fit(study, folder, monkeypatch, writes):
    left, codes = iter(range(writes)), {"low": Counted(low), "high": Counted(high)}

    def sync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        with pytest.raises(OSError, match="No space"):
            study(codes, budget=21)
    study(codes, budget=21)
    assert len(table(folder)) == 13 >= len(codes["low"].calls + codes["high"].calls) - 1
    assert (table(folder).failure == "").all()


def test_a_failed_fit_loses_nothing(study, folder):
    codes = {"low": Counted(low), "high": Counted(high)}
    with pytest.raises(bac.DataError, match="runs are safe"):
        study(codes, model={"transform": "log"})
    study(codes)
    assert len(codes["low"].calls + codes["high"].calls) == len(table(folder)) == 12


def test_a_smaller_budget_holds_for_runs_that_were_planned(study, folder):
    def interrupted(p):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study({"low": interrupted, "high": high})
    study(budget=17)
    assert table(folder).cost.sum() == 17


def test_inputs_may_be_mended_until_a_run_has_a_result(study, folder):
    codes, options = {"only": lambda p: sum(range(p["x"])) ** 0.7}, {"cost": 1, "sizes": [8]}
    with pytest.raises(bac.DataError, match="failed in a row"):
        study(codes, {"x": (1, 50)}, budget=8, **options)
    study(codes, {"x": range(1, 51)}, budget=8, **options)
    assert list(table(folder).failure) == [""] * 8


def test_a_mended_cost_holds_for_runs_that_were_planned(study, folder):
    def interrupted(p):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study({"low": low, "high": interrupted})
    study({"low": low, "high": (top := Counted(high))}, cost=[1, 4])
    assert len(top.calls) * 4 + sum(table(folder).level == "low") <= 20


def test_inputs_in_another_order_keep_their_ranges(study, folder):
    codes, options = {"only": lambda p: sin(5 * p["a"]) * p["b"]}, {"cost": 1, "sizes": [8]}
    study(codes, {"a": (0, 1), "b": (10, 20)}, budget=8, **options)
    study(codes, {"b": (10, 20), "a": (0, 1)}, budget=9, **options)
    assert list(table(folder).eval("a <= 1 and b >= 10")) == [True] * 9


def test_a_second_study_in_the_folder_is_refused(study, folder):
    def nosy(p):
        with pytest.raises(bac.DataError, match="Another study is running"):
            study()
        return high(p)

    study({"low": low, "high": nosy})
    assert (table(folder).failure == "").all()


def test_another_problem_is_refused_by_name(study, folder):
    study()
    before = (folder / "ledger.jsonl").read_bytes()
    for change, message in [
        ({"inputs": {"x": (0, 2)}}, r"input 'x'.*\[0.0, 1.0\].*\[0.0, 2.0\]"),
        ({"inputs": {"x": stats.uniform()}}, "input 'x'.*quantiles"),
        ({"inputs": {"x": (0, 1), "z": (0, 1)}}, "input 'z'"),
        ({"codes": {"low": low, "fine": high}}, "levels.*'high'.*'fine'"),
        ({"codes": {"high": high, "low": low}}, "levels"),
        ({"cost": [1, 4]}, "'cost' of level 'high'"),
    ]:
        with pytest.raises(bac.DataError, match=message):
            study(**change)
    assert (folder / "ledger.jsonl").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("runs.csv", "my own runs", "would overwrite its runs.csv"),
        ("ledger.jsonl", '{"event": "setup", "version": 2}\n', "newer format"),
        ("ledger.jsonl", '{"event": "setup", "version": 1}\n\0\0\n', "damaged at line 2"),
    ],
)
def test_a_folder_that_cannot_be_read_is_left_alone(study, folder, name, text, message):
    folder.mkdir()
    (folder / name).write_text(text)
    with pytest.raises(bac.DataError, match=message):
        study()
    assert (folder / name).read_text() == text


SCRIPT = """
import sys, bayes_arcokrig as bac
solver = "echo $0 {{x}} $$ >> ../../../calls; sleep 0.4; awk 'BEGIN { print sin($0 * {{x}}) }'"
codes = {k: bac.Command(["sh", "-c", solver.replace("$0", k)]) for k in ("900", "901")}
bac.study(codes, {"x": (0, 1)}, cost=[1, 3], budget=int(sys.argv[1]), folder="study", workers=2,
          model={"kernel": "matern32", "nugget": False}, report=False, seed=0)
"""


@pytest.mark.skipif(os.name != "posix", reason="the solver is a shell script")
@pytest.mark.parametrize("kills", [2, pytest.param(50, marks=pytest.mark.statistical)])
def test_kills_at_random_moments_repeat_only_the_runs_under_way(tmp_path, folder, kills):
    rng, calls, finished = random.Random(0), tmp_path / "calls", {}
    calls.touch()

    def started():
        return [tuple(line.split()) for line in calls.read_text().splitlines()]

    def start(budget):
        command = [sys.executable, "-c", SCRIPT, str(budget)]
        return subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)

    for _ in range(kills):
        # The budget stays ahead of the study, so that a kill finds it running, fitting or saving.
        budget = 24 + sum(1 if level == "900" else 3 for level, _ in finished)
        before, process = len(started()), start(budget)
        until(lambda: len(started()) > before or process.poll() is not None)  # noqa: B023
        time.sleep(rng.uniform(0, 1.5))
        process.send_signal(rng.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGINT]))
        process.wait()
        until(lambda: all(has_ended(int(pid)) for *_, pid in started()[before:]))  # noqa: B023
        assert not {call[:2] for call in started()[before:]} & finished.keys()
        planned = {run["run"]: run for each in events(folder, "planned") for run in each["runs"]}
        for made in events(folder, "made"):
            finished[planned[made["run"]]["level"], str(planned[made["run"]]["inputs"]["x"])] = made
        assert len({call[:2] for call in started()} - finished.keys()) <= 2
    assert start(budget).wait() == 0
    runs, counts = table(folder), Counter(call[:2] for call in started())
    assert set(counts) == {(str(run.level), str(run.x)) for run in runs.itertuples()}
    assert counts.total() - len(runs) <= 2 * kills
    assert runs.cost.sum() == budget
    assert list(runs.y) == pytest.approx([sin(v.level * v.x) for v in runs.itertuples()], abs=1e-5)
    assert sum(len(x) for x, _ in bac.load(folder / "fit.nc").runs.values()) == len(runs)


def test_a_folder_of_format_1_goes_on(study, folder):
    shutil.copytree(ROOT / "tests" / "fixtures" / "study_1", folder)
    setup = json.loads((folder / "ledger.jsonl").read_text().splitlines()[0])
    assert (setup["format"], setup["version"]) == ("bayes-arcokrig study", 1)
    before = table(folder)
    codes = {name: Counted(code) for name, code in CODES.items()}
    fit = study(codes, INPUTS, **OPTIONS)
    after = table(folder)
    assert after[: len(before)].equals(before)
    assert len(after) - len(before) == len(codes["low"].calls + codes["high"].calls) > 0
    for name, (x, y) in fit.runs.items():
        for point, pair in zip(x.to_dict("records"), y, strict=True):
            assert (pair is None) == (point["x"] > 0.9)
            assert pair is None or pair[1] == pytest.approx(CODES[name](point)[1], rel=1e-12)
