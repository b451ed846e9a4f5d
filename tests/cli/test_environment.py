"""The command as a process: with no home folder, and killed from outside."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_arcokrig as bac
from tests.cli.test_cli import QUICK, config

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="homes and signals")]

MAIN = "import sys; from bayes_arcokrig.cli import main; sys.exit(main())"
# As in a container that runs under a number with no account.
NO_ACCOUNT = "import pwd; pwd.getpwuid = lambda uid: {}[uid]"
OWN_POOL = """
from concurrent.futures import ProcessPoolExecutor
import numpy as np, bayes_arcokrig as bac
x = np.linspace(0, 1, 9)
with ProcessPoolExecutor(1) as pool:
    bac.fit([(x, np.sin(6 * x))], seed=0, executor=pool)
    print("ready", flush=True)
    input()
"""
IDLE_POOL = """
from bayes_arcokrig.cli.fitting import _workers
with _workers(2):
    print("ready", flush=True)
    input()
"""


@pytest.mark.parametrize("has_account", [True, False])
def test_with_no_usable_home_the_fit_and_its_report_are_written(has_account):
    env = {name: v for name, v in os.environ.items() if not name.startswith(("HOME", "XDG_"))}
    if has_account:  # a file in the folder's place stops any user, as permissions do not
        env["HOME"] = str(Path("low.csv").resolve())
    code = MAIN if has_account else f"{NO_ACCOUNT}\n{MAIN}"
    command = [sys.executable, "-c", code, "run", config(QUICK), "--out", "out"]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert bac.load("out/fit.nc").converged
    page = Path("out/report.html").read_text("utf-8")
    assert "in the order of sampling" in page  # the caption of a plot by ArviZ
    assert "A plot is left out" not in page


@pytest.mark.parametrize("script", [OWN_POOL, IDLE_POOL], ids=["the user's", "the command's"])
def test_a_pool_does_not_outlive_a_killed_parent(script):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], process_group=0, **pipes) as parent:
        assert parent.stdout.readline() == b"ready\n"
        parent.kill()
        try:
            parent.communicate(timeout=120)  # it returns when no worker holds the pipes open
        except subprocess.TimeoutExpired:
            os.killpg(parent.pid, signal.SIGKILL)
            pytest.fail("a worker is still running")
