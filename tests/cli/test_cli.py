"""The command line, as a user sees it: files, standard output, standard error and exit codes."""

import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.report import page
from tests.cli.conftest import HIGH, LOW, X
from tests.conftest import ROOT

KEPT = ROOT / "tests" / "fixtures" / "version_1.nc"
FIT = ["fit", "low.csv", "high.csv", "--target", "y", "--seed", "1", "--out", "out"]
BARE = ["--out", "out", "--no-report"]
WORDS = ["level_name", "to_run"]
DATA = '[data]\nfiles = ["low.csv", "high.csv"]\ntarget = "y"\n'
QUICK = DATA + '[model]\nkernel = "matern52"\nnugget = false\n[fit]\nseed = 0\n'


def frame(text, drop=()):
    return pd.read_csv(io.StringIO(text), dtype=str).drop(columns=list(drop)).map(float)


def config(text):
    Path("job.toml").write_text(text, encoding="utf-8")
    return "job.toml"


def test_fit_then_predict_gives_what_python_gives(call):
    code, out, _ = call(*FIT)
    assert code == 0
    assert "Inputs: =1+1, b, µm\n" in out
    assert "Did the cheap runs help?" in out
    assert sorted(os.listdir("out")) == ["fit.nc", "report.html"]

    X[::-1].to_csv("reversed.csv", index=False)
    code, out, err = call("predict", "out", "reversed.csv")
    expected = bac.fit([(X, LOW), (X[:10], HIGH)], seed=1).predict(X[::-1]).to_frame()
    assert (code, err) == (0, "")
    assert out.startswith('\'=1+1,"b, µm",mean,std,lower,upper\n')
    assert_array_equal(frame(out), expected)


def test_one_table_with_a_column_per_level(call):
    X.assign(run=range(20), coarse=LOW, fine=HIGH).to_csv("runs.csv", index=False)
    arguments = "--levels", "coarse, fine", "--inputs", '"b, µm",=1+1', "--seed", 0
    code, out, _ = call("fit", "runs.csv", *arguments, *BARE)
    assert code == 0
    assert "Level 'fine': 10 runs" in out
    assert bac.load("out/fit.nc").draws.input.values.tolist() == ["b, µm", "=1+1"]


@pytest.mark.slow
def test_workers_do_not_change_the_fit(call):
    for workers in (1, 2):
        text = f'{QUICK}method = "optimize"\nworkers = {workers}\n'
        assert call("run", config(text), "--out", workers, "--no-report")[0] == 0
    assert Path("1/fit.nc").read_bytes() == Path("2/fit.nc").read_bytes()


def test_given_ranges(call):
    code, out, _ = call(
        "run", config(QUICK.replace("seed = 0", 'method = "condition"\nphi = [[0.5, 2], [1, 3]]'))
    )
    assert code == 0
    assert "seed" not in out
    assert bac.load("out/job/fit.nc").draws.phi.values.ravel() == pytest.approx([0.5, 2, 1, 3])


@pytest.mark.slow
def test_an_example_runs_as_its_message_says(call):
    _, out, _ = call("example", "three_levels", "--out", "here")
    code, out, _ = call(*out.split("Next: bayes-arcokrig ")[1].split())
    assert code == 0
    assert "Did the cheap runs help? Yes." in out
    _, out, _ = call("predict", "out/three_levels/fit.nc", "here/data/oscillator_new.csv")
    predicted, truth = frame(out), pd.read_csv("here/data/oscillator_new.csv").fine
    assert (abs(predicted["mean"] - truth) < 4 * predicted["std"]).all()


@pytest.mark.slow
def test_a_fit_that_did_not_converge_is_saved_and_says_so_again(call):
    code, out, err = call("run", config(QUICK + "target_ess = 1e6\nmax_evaluations = 1\n"))
    assert code == 3
    assert "NOT CONVERGED" in out
    assert "warning: Level 'low' did not converge" in err
    assert all(line.startswith("warning: ") for line in err.splitlines())
    code, _, err = call("predict", "out/job/fit.nc", "low.csv")
    assert code == 0
    assert err.count("Level 'low' did not converge") == 1


@pytest.mark.parametrize("level", ["nested", "1", "-2"])
def test_predict_takes_a_level_and_a_probability(level, call):
    _, out, _ = call("predict", KEPT, "new.csv", "--level", level, "--prob", 0.5)
    expected = bac.load(KEPT).predict([[0.7, 3, 140], [0.2, 3, 120]], 1).to_frame(0.5)
    assert_array_equal(frame(out, drop=["note"]), expected)
    assert [line.split(",")[-1] for line in out.splitlines()] == ["note", "z", "a"]


def test_extrapolation_is_flagged(call):
    Path("far.csv").write_text("a/b,fixed,µ\n0.5,3,120\n1.5,3,120\n0.5,3,10\n", encoding="utf-8")
    code, out, err = call("predict", KEPT, "far.csv")
    assert (code, len(frame(out))) == (0, 3)
    assert "2 of 3 points lie outside the range of the runs (number 2, 3," in err
    assert "µ = 10," in err


def test_suggest_gives_what_python_gives(call):
    options = "--cost", "1,3,9", "-n", 2, "--seed", 4
    code, out, _ = call("suggest", KEPT, *options, "--goal", "maximize", "--bounds", "a/b=-0.1:0.3")
    expected = bac.load(KEPT).suggest(
        2, cost=[1, 3, 9], seed=4, goal="maximize", bounds={"a/b": (-0.1, 0.3)}
    )
    assert code == 0
    assert_array_equal(frame(out, WORDS), expected.drop(columns=WORDS))
    assert pd.read_csv(io.StringIO(out))[WORDS].values.tolist() == expected[WORDS].values.tolist()
    _, out, _ = call("suggest", KEPT, *options, "--candidates", "new.csv")
    assert sorted(frame(out, WORDS)["µ"]) == [120, 140]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required: COMMAND"),
        (["run", "absent.toml"], "absent.toml: No such file"),
        (["run", "low.csv"], "low.csv is not valid TOML"),
        (["fit", "low.csv", "--out", "out"], "either the target option (--target)"),
        ([*FIT, "--inputs", "b"], "has no column 'b'"),
        ([*FIT, "--inputs", "a,,b"], "empty name"),
        ([*FIT, "--seed", "-1"], "(--seed) must be"),
        ([*FIT, "--out", "low.csv"], "low.csv is a file"),
        ([*FIT, "--out", "low.csv/out"], "low.csv"),
        (["predict", "low.csv", "new.csv"], "low.csv is not a saved fit"),
        (["predict", KEPT, "low.csv"], "has no column 'a/b'"),
        (["predict", KEPT, "new.csv", "--level", "nestd"], "Did you mean 'nested'?"),
        (["predict", KEPT, "new.csv", "--prob", "95"], "between 0 and 1"),
        (["suggest", KEPT, "--cost", "1;2"], "not a list such as"),
        (["suggest", KEPT, "--cost", "1,2"], "cost"),
        (["suggest", KEPT, "--cost", "1,2,3", "--bounds", "0,1"], "speed=0.5:2"),
        (["suggest", KEPT, "--cost", "1,2,3", "--bounds", "z=0:1"], "no input 'z'"),
        (["example", "bore"], "borehole"),
    ],
)
def test_bad_input_gets_one_line_and_code_2(arguments, message, call):
    code, out, err = call(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("error: ")
    assert message in err
    assert not Path("out").exists()


def raising(error):
    def call(*_, **__):
        raise error

    return call


@pytest.fixture
def over_old_files():
    Path("old").mkdir()
    for name in ("fit.nc", "report.html"):
        Path("old", name).write_text("old")
    return "run", config(QUICK + 'method = "optimize"'), "--out", "old"


def test_an_interrupted_fit_is_quiet_and_leaves_the_old_files(over_old_files, call, monkeypatch):
    monkeypatch.setattr(bac.Cokriging, "optimize", raising(KeyboardInterrupt))
    assert call(*over_old_files) == (130, "", "")
    assert [path.read_text() for path in Path("old").iterdir()] == ["old", "old"]


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (MemoryError, 1)])
def test_the_fit_outlasts_its_report(error, code, over_old_files, call, monkeypatch):
    monkeypatch.setattr(page, "build", raising(error))
    found, _, err = call(*over_old_files)
    assert (found, "The fit is saved in" in err) == (code, error is MemoryError)
    assert bac.load("old/fit.nc").seed == 0
    assert "its report is not finished" in Path("old/report.html").read_text()


def test_help_and_version(call):
    assert call("--version") == (0, f"bayes-arcokrig {bac.__version__}\n", "")
    for command in ("run", "fit", "predict", "suggest", "example"):
        assert call(command, "--help")[1].startswith(f"usage: bayes-arcokrig {command}")


def test_predict_writes_utf_8_and_imports_neither_arviz_nor_matplotlib():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "bayes_arcokrig",
        "predict",
        KEPT,
        "new.csv",
    ]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    imported = {line.split(b"|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.stdout.decode().startswith("a/b,fixed,µ,mean")
    assert imported & {b"numpy", b"arviz", b"matplotlib"} == {b"numpy"}


@pytest.mark.skipif(os.name != "posix", reason="Windows reports a closed pipe otherwise")
def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "bayes_arcokrig", "predict", KEPT, "new.csv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.slow
def test_a_long_table_with_a_level_column(call):
    rows = [X.assign(y=LOW, mesh=16), X[:10].assign(y=HIGH, mesh=64)]
    pd.concat(rows).to_csv("long.csv", index=False)
    layout = "--level-column", "mesh", "--levels", "16,64", "--target", "y"
    assert "Level '64': 10 runs" in call("fit", "long.csv", *layout, *BARE)[1]
    data = '[data]\nfiles = "long.csv"\nlevel_column = "mesh"\nlevels = [16, 64]\ntarget = "y"\n'
    job = config(data + '[fit]\nmethod = "optimize"')
    assert "Level '16': 20 runs" in call("run", job, *BARE)[1]


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ('[model]\nprior = "flat"', 'method = "optimize" (under [fit] in a config)'),
        ('[model]\nscale = "quadratic"\ntrend = "quadratic"', "scale = 1.0 (under [model] in a"),
        ('[model]\nkernel = ["gaussian"]', "{ candidates = [...] }"),
        ('[fit]\nmethod = "condition"\nphi = [[1, 1], [1, 1]]', 'kernel = "matern52" (under'),
    ],
)
def test_advice_is_in_the_words_of_a_config(settings, advice, call):
    code, _, err = call("run", config(DATA + settings))
    assert code == 2
    assert advice in err
    assert not re.search(r"\w=|\(\)|bac\.", err)


def test_a_disagreeing_repeat_is_named_counting_from_one(call):
    pd.concat([X.assign(y=LOW), X[:1].assign(y=9.5)]).to_csv("low.csv", index=False)
    _, _, err = call("run", config(DATA + '[fit]\nmethod = "optimize"\neffort = 1'), *BARE)
    assert "Level 'low' is treated as noisy" in err
    assert "runs 1 and 21 have the same input" in err
    assert "nugget = true (under [model] in a config)" in err


def test_a_command_warns_of_a_wrong_run_without_searching_again(call, monkeypatch):
    table = pd.read_csv("low.csv")
    table.loc[13, "y"] = 9999
    table.to_csv("low.csv", index=False)
    [warning] = re.findall(
        ".*far from what.*", call("fit", "low.csv", "--target=y", "--no-report", "--out=kept")[2]
    )
    monkeypatch.delattr("bayes_arcokrig.fitting.suspects._search")
    code, _, err = call("predict", "kept", "high.csv")
    assert (code, warning in err, "9999 in run 14" in warning) == (0, True, True)


def test_reversed_costs_and_far_bounds_get_a_warning(call):
    code, _, err = call("suggest", KEPT, "--cost", "9,3,1", "--bounds", "µ=1000:1500")
    assert code == 0
    assert "--cost makes a run of level 'nested' (3) cheaper" in err
    assert "--bounds of 'µ' are 1000 to 1500, far outside" in err
    assert call("suggest", KEPT, "--cost", "1,3,3", "--bounds", "µ=90:160")[2] == ""


@pytest.mark.skipif(os.name != "posix", reason="signals")
@pytest.mark.parametrize("module", ["numpy", "scipy.linalg"])
def test_an_interruption_while_libraries_load_is_quiet(module):
    code = (
        "import signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def hook(event, arguments):\n"
        f"    if event == 'import' and arguments[0] == {module!r}:\n"
        "        try: signal.raise_signal(signal.SIGINT)\n"
        "        except KeyboardInterrupt: raise ImportError('as an extension module does')\n"
        "sys.addaudithook(hook)\n"
        "from bayes_arcokrig.cli import main\n"
        "sys.exit(main())"
    )
    done = subprocess.run([sys.executable, "-c", code, *FIT], capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")


@pytest.mark.slow
def test_noise_labels_and_failures_from_flags_and_from_a_config(call):
    kinds = X.assign(kind=["1", "=b", "c, d", "1"] * 5, y=LOW.astype(object), sd=0.01)
    kinds.loc[3, "y"] = "failed"
    kinds.to_csv("low.csv", index=False)
    flags = ["fit", "low.csv", "--target", "y", "--categorical", "kind", "--noise", "sd"]
    code, _, err = call(*flags, "--out", "out")
    assert (code, "--skip-failed" in err) == (2, True)
    code, out, _ = call(*flags, "--skip-failed", "--seed", "0", "--out", "out")
    assert (code, "19 runs with stated noise; 1 failed" in out) == (0, True)
    data = '[data]\nfiles = "low.csv"\ntarget = "y"\nnoise = "sd"\ncategorical = ["kind"]\n'
    job = config(f'{data}[model]\nfailed = "skip"\n[fit]\nseed = 0\n')
    assert call("run", job, "--no-report")[0] == 0
    out = call("predict", "out/fit.nc", "low.csv")[1]
    assert out == call("predict", "out/job/fit.nc", "low.csv")[1]
    assert pd.read_csv(io.StringIO(out)).kind[:3].tolist() == ["1", "'=b", "c, d"]
    out = call("suggest", "out", "--cost", "1", "-n", "3", "--bounds", 'kind==b,"c, d"')[1]
    assert set(pd.read_csv(io.StringIO(out)).kind) <= {"'=b", "c, d"}
