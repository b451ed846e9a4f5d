import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.examples import fin

CONFIG = f"""
[inputs]
x = [0, 1]
grade = ["304", "316"]
load = "normal:10,2"

[[levels]]
name = "=only"
cost = 2
command = ['{sys.executable}', "-IS", "solver.py", "{{{{x}}}}", "{{{{grade}}}}", "{{{{load}}}}"]

[model]
kernel = "matern52"

[study]
budget = 16
sizes = [10]
report = false

[data]
files = "old.csv"
target = "y"
names = "=only"
"""


@pytest.fixture
def job():
    Path("job").mkdir()
    Path("job/solver.py").write_text(
        "import sys; x, grade, load = map(float, sys.argv[1:]); print(x**2 * load + grade)"
    )
    Path("job/old.csv").write_text("x,grade,load,note,y\n0.5,304,8,a,306\n1,316,12,b,328\n")
    Path("job/plate.toml").write_text(CONFIG)
    return Path("job/plate.toml")


def test_a_config_from_another_folder_with_labels_and_earlier_runs(call, job):
    code, out, err = call("study", job)
    assert (code, "The budget is spent: 10 runs cost 16 of 16." in err) == (0, True), err
    assert str(Path("out", "plate")) in out
    assert call("study", job, "--budget", 20, "--workers", 2)[0] == 0
    runs = pd.read_csv("out/plate/runs.csv")
    assert (len(runs), set(runs.level)) == (12, {"'=only"})
    np.testing.assert_allclose(runs.y, runs.x**2 * runs.load + runs.grade, rtol=1e-14)
    assert list(bac.load("out/plate/fit.nc").runs["=only"][0].grade) == [*map(str, runs.grade)]
    options = {"target": "y", "level_column": "level", "inputs": ["x", "grade", "load"]}
    [(_, y)] = bac.read_levels("out/plate/runs.csv", levels="'=only", **options).values()
    np.testing.assert_allclose(y, runs.y, rtol=1e-14)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget = 16", "", "needs a budget"),
        ("budget", "budgit", "Did you mean 'budget'"),
        ("cost = 2", "", "needs a cost"),
        ("[0, 1]", "[0, 1, 2]", "[inputs] x must be a range"),
        ("normal:", "norml:", "Did you mean 'normal'"),
        ("[[levels]]", "[levels]", "needs [inputs] and [[levels]]"),
        (sys.executable, "./plate", "level '=only': The program './plate' is not on PATH"),
        ("{{x}}", "{{X}}", "{{X}} in the command is not an input"),
        ("solver.py", "solvr.py", "can't open file"),
    ],
)
def test_a_wrong_config_is_explained(call, job, old, new, message):
    job.write_text(CONFIG.replace(old, new).partition("[data]")[0].replace("[10]", "[6]"))
    code, _, err = call("study", job)
    assert code == 2
    assert message in err


def test_it_starts_from_an_old_runs_csv_with_labels_and_failures(call):
    rows = [f"only,{k / 8},{label},{k**2}" for k, label in enumerate(["'=a", "b"] * 4)]
    Path("old.csv").write_text("\n".join(["level,x,metal,y", *rows, "only,1,b,"]))
    Path("new.toml").write_text(
        'inputs = { x = [0, 1], metal = ["=a", "b"] }\n'
        f"levels = [{{ name = 'only', cost = 2, command = ['{sys.executable}', "
        "'{{x}}{{metal}}'] }]\n"
        'data = { files = "old.csv", target = "y", level_column = "level", levels = ["only"] }\n'
        'model = { kernel = "matern52" }\n'
    )
    assert call("study", "new.toml", "--budget", 1, "--no-report")[0] == 0
    x, y = bac.load("out/new/fit.nc").runs["only"]
    assert (list(x.metal), np.isnan(y).sum()) == (["=a", "b"] * 4 + ["b"], 1)


def test_run_points_to_study(call, job):
    assert "bayes-arcokrig study" in call("run", job)[2]


def test_the_examples_solver_has_the_closed_form_of_a_plain_fin():
    deck = {"length": 80, "thickness": 2, "taper": 0, "width": 60, "power": 12, "air": 298}
    deck |= {"conductivity": 0.2, "convection": 4e-5, "radiation": 0}
    m = np.sqrt(2 * 4e-5 / (0.2 * 2))
    assert fin.solve(deck, 400) - 298 == pytest.approx(12 / (24 * m * np.tanh(80 * m)), rel=1e-5)
