"""Compiling and its cache, each time in a new process and with a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bayes_arcokrig as bac
from tests.compiled.models import needs_numba

pytestmark = [needs_numba, pytest.mark.slow]

# It compiles one small loop, as if on a terminal. Its one path ends at √1, in bin 4 + 4 · 1/2.
SMALL = """
import sys, numpy as np
sys.stderr.isatty = lambda: True
from bayes_arcokrig.compiled.quantiles import mass_below
table, one = np.eye(5, dtype=np.float32)[2].reshape(1, 5, 1), np.ones((1, 2), np.float32)
picks, variates = np.zeros((1, 2), np.intp), one * np.float32([0, 1])
weights = np.ones(1, np.uint32)
print(mass_below([table, table], np.arange(1), picks, variates, weights, 8, 1.0)[1:].argmax())
"""
DENSITY = """
import numpy as np, bayes_arcokrig as bac
from bayes_arcokrig.compiled.vectors import WIDTH
x = np.random.default_rng(0).random((23, 3))
model = bac.Cokriging([(x, np.sin(4 * x).sum(axis=1))])._problem.groups[0].models[0]
theta = np.random.default_rng(1).normal(1, 0.5, (11, 4))
print(WIDTH, *np.column_stack(model.density(1).with_gradient(theta)).ravel())
"""
FIT = """
import hashlib, os, sys, numpy as np, bayes_arcokrig as bac
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
x = np.random.default_rng(0).random((90, 2))
fit = bac.fit([(x, np.abs(x[:, 0] - 0.4) + np.sin(5 * x[:, 1]))], seed=0)
ends = np.array(fit.predict((x[1:] + x[:-1]) / 2).interval())
print(hashlib.sha256(fit.draws.phi.values.tobytes() + ends.tobytes()).hexdigest())
"""
PREDICT = """
import numpy as np, bayes_arcokrig as bac
x = np.linspace(0, 1, 7)
fit = bac.Cokriging([(x, np.sin(5 * x))], kernel="matern52").condition([[0.4]])
print(fit.predict([0.3]).interval()[1][0])
"""
FORK = """
import multiprocessing, threading, time, numpy as np, bayes_arcokrig as bac
from concurrent.futures import ProcessPoolExecutor
from bayes_arcokrig._support.threads import compiling
x = np.linspace(0, 1, 9)
model = bac.Cokriging([(x, np.sin(6 * x))], kernel="matern52", nugget=False)
(other := threading.Thread(target=model.optimize)).start()
while other.is_alive() and compiling.acquire(blocking=False):
    compiling.release()
    time.sleep(0.001)
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    try:
        print(pool.submit(model.optimize, seed=0).result(120).converged)
    finally:
        for worker in multiprocessing.active_children():
            worker.kill()
"""


@pytest.fixture
def copy(tmp_path):
    unwanted = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(bac.__file__).parent, tmp_path / "bayes_arcokrig", ignore=unwanted)
    return tmp_path


def start(folder, code, *arguments, **variables):
    usual = {name: v for name, v in os.environ.items() if not name.startswith("NUMBA")}
    command, pipe = [sys.executable, "-c", code, *arguments], subprocess.PIPE
    env = usual | variables
    return subprocess.Popen(command, cwd=folder, env=env, stdout=pipe, stderr=pipe, text=True)


def finish(process):
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    return output.strip(), errors


def test_it_compiles_once_and_again_after_damage_or_an_edit_to_another_file(copy):
    at_once = [*map(finish, [start(copy, SMALL) for _ in range(3)])]
    assert [output for output, _ in at_once] == ["6"] * 3
    assert any(errors.count("It is done once") == 1 for _, errors in at_once)
    assert finish(start(copy, SMALL)) == ("6", "")

    kept = [*copy.rglob("*.nbc")]
    assert kept
    for path in kept:
        path.write_bytes(path.read_bytes()[:100])
    assert finish(start(copy, SMALL))[0] == "6"
    assert finish(start(copy, SMALL))[0] == "6"

    other = copy / "bayes_arcokrig" / "compiled" / "elementary.py"
    text = other.read_text("utf-8")
    other.write_text(text.replace('x.function("sqrt", x)', 'x.function("sqrt", x) * 3.0'), "utf-8")
    assert finish(start(copy, SMALL))[0] == "7"


def test_with_no_folder_to_write_to_it_works_and_says_how_to_keep_the_result(copy):
    # A file in each folder's place stops any user, as permissions do not.
    (blocked := copy / "bayes_arcokrig" / "compiled" / "__pycache__").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(blocked))
    output, errors = finish(start(copy, SMALL, **homes))
    assert output == "6"
    assert "NUMBA_CACHE_DIR" in errors


def test_the_narrowest_vectors_give_the_same_density(copy, capsys):
    exec(DENSITY, {})
    _, *expected = map(float, capsys.readouterr().out.split())
    output, _ = finish(start(copy, DENSITY, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=""))
    width, *found = map(float, output.split())
    assert width == 2
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_a_seed_gives_the_same_fit_whatever_the_cache_and_the_cores(copy):
    cold = finish(start(copy, FIT, "2"))
    assert [*copy.rglob("*.nbc")]
    assert finish(start(copy, FIT, "1")) == cold


def test_a_numba_that_cannot_be_imported_is_named_and_done_without(copy):
    (copy / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
    code = "import bayes_arcokrig as b; print(b.fit([([0, 1, 2, 3, 4], [0, 1, 3, 2, 5])], seed=0))"
    _, errors = finish(start(copy, code))
    assert errors.count("needs an older NumPy") == 1


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.registry.cpu_target",
        "del numba.core.dispatcher._DispatcherBase.get_call_template",
        "del numba.core.cpu.CPUTargetOptions.__base__._nrt",
    ],
    ids=["at import", "at definition", "at compiling"],
)
def test_a_numba_whose_private_api_has_moved_is_done_without(change, copy, capsys):
    output, errors = finish(start(copy, f"import numba; {change}\n{PREDICT}"))
    assert errors.count("Numba cannot be used") == 1
    exec(PREDICT, {})
    assert float(output) == pytest.approx(float(capsys.readouterr().out))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_pool_may_fork_while_another_thread_loads_the_loops():
    assert finish(start(Path(bac.__file__).parent.parent, FORK))[0] == "True"
