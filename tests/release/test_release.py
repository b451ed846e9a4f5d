"""What 444eeb7 offered keeps working. record.py wrote its folder under that release."""

import json
import tomllib
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_arcokrig as bac
from bayes_arcokrig.cli import main
from bayes_arcokrig.predictive.emulator import Emulator
from tests.release import record

FOLDER = Path(__file__).parent / "444eeb7"
RECORD = json.loads((FOLDER / "record.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")


@pytest.mark.parametrize("name", RECORD["names"])
def test_each_name_takes_the_arguments_that_it_took(name):
    assert_same_arguments(name, RECORD["names"][name])


def assert_same_arguments(name, old):
    value = reduce(getattr, name.split("."), bac)
    if old is None:
        return
    new = record.signature(value)
    by_position = [each for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(by_position)] == by_position
    assert all(each in new for each in old)
    required = [each for each in new if "_empty" in each[2] and not each[1].startswith("VAR")]
    assert all(each in old for each in required)


def test_other_modules_that_programs_import():
    from bayes_arcokrig.examples import EXAMPLES, borehole
    from bayes_arcokrig.posterior import LevelPosterior

    assert LevelPosterior is bac.LevelPosterior
    assert {"borehole", "three_levels", "paper"} <= set(EXAMPLES)
    runs = EXAMPLES["borehole"]()["borehole_high"]
    assert_allclose(borehole(runs, accurate=True), runs.flow)


def share_one_jump_among_the_draws(monkeypatch):
    """As releases up to 3d6e977 did. Each draw now has its own, which moves intervals near runs."""
    shift = Emulator.shift
    monkeypatch.setattr(Emulator, "shift", lambda *a, **k: shift(*a, **k).mean(0, keepdims=True))


def test_a_jump_for_each_draw_narrows_a_saved_fit_only_beside_a_run():
    old = RECORD["fits"]["not_nested"]
    ratio = bac.load(FOLDER / "not_nested.nc").predict(old["x"]).std / old["levels"][-1]["std"]
    assert_allclose(ratio[:-1], 1, rtol=1e-6)
    assert 0.9 < ratio[-1] < 1


@pytest.mark.parametrize("name", RECORD["fits"])
def test_each_saved_fit_opens_whole(name, tmp_path, monkeypatch):
    if name == "not_nested":
        share_one_jump_among_the_draws(monkeypatch)
    own, old = record.OWN if name == "own" else {}, RECORD["fits"][name]
    fit = bac.load(FOLDER / f"{name}.nc", **own)
    fit.save(tmp_path / "again.nc")
    for each in (fit, bac.load(tmp_path / "again.nc", **own)):
        assert (each.converged, each.seed) == (old["converged"], old["seed"])
        assert each.weights == [pytest.approx(level) for level in old["weights"]]
        assert set(old["summary"]) <= set(each.summary())
        for variable, median in old["draws"].items():
            assert_allclose(each.draws[variable].median(["chain", "draw"]), median, rtol=1e-5)
        for level, said in enumerate(old["levels"]):
            prediction = each.predict(old["x"], level)
            assert_allclose(prediction.std, said["std"], rtol=1e-6, atol=1e-7)
            # The last point is a cheap run. Where it is no run of this level but lies close to
            # one, the mean has moved, since it no longer jumps at that one.
            same = slice(-1 if np.any(said["std"][-1]) else None)
            assert_allclose(prediction.mean[same], said["mean"][same], rtol=1e-6)
            # Quantiles are found numerically, and each release promises 1% of the length.
            ends, old_ends = np.array(prediction.interval()), np.array(said["interval"])
            allowed = 0.01 * np.ptp(old_ends, axis=0) + 1e-12
            assert (np.abs(ends - old_ends) <= allowed)[:, same].all()


@pytest.fixture
def tables(tmp_path, monkeypatch):
    """A workbook with a sheet per level, and one text table with a column per level."""
    monkeypatch.chdir(tmp_path)
    x = record.frame(record.X).assign(spare=7.5)
    low, high = record.cheap(record.X), record.costly(record.X[:10])
    with pd.ExcelWriter("runs.xlsx", engine="openpyxl") as book:
        x.assign(lift=low, drag=low**2).to_excel(book, sheet_name="A", index=False)
        x[:10].assign(lift=high, drag=high**2).to_excel(book, sheet_name="B", index=False)
    wide = x.assign(грубо=low, fine=pd.Series(high))
    wide.to_csv("runs.csv", sep=";", decimal=",", encoding="cp1251", index=False)


TEXT = "--encoding cp1251 --decimal ,"
KEPT = FOLDER / "outputs.nc"
COMMANDS = {
    f"fit runs.csv --levels грубо,fine --inputs speed,angle --names a,b --seed 1 {TEXT} --out o": (
        "Level 'b': 10 runs"
    ),
    "fit runs.xlsx --sheet A --sheet B --target lift --inputs speed,angle --out o": "Level 'B': 10",
    f"predict KEPT runs.csv --level low --prob 0.5 {TEXT}": "speed,angle,lift_mean,lift_std,",
    "predict KEPT runs.xlsx --sheet B": "twist_lower,twist_upper",
    "suggest KEPT --cost 1,9 -n 2 --goal maximize --output drag --bounds speed=0:0.5 --seed 0": (
        "speed,angle,level"
    ),
    f"suggest KEPT --cost 1,9 --n 2 --candidates runs.csv {TEXT}": "speed,angle,level",
    "suggest KEPT --cost 1,9 --candidates runs.xlsx --sheet A": "speed,angle,level",
    "example paper --out here": "paper.toml",
}
SHEETS = '[data]\nfiles = "runs.xlsx"\nsheet = ["A", "B"]\ninputs = ["speed", "angle"]\n'
CONFIGS = [
    'out = "o"\n[data]\nfiles = ["runs.csv"]\nlevels = ["грубо", "fine"]\nnames = ["a", "b"]\n'
    'encoding = "cp1251"\ndecimal = ","\n[model]\nkernel = "matern52"\nnugget = false\n[fit]\n'
    "seed = 3\nchains = 2\ntarget_ess = 100\nmax_evaluations = 90000\nprogress = false\n"
    "workers = 1\n",
    f'{SHEETS}target = ["lift", "drag"]\n[model]\nprior = {{ a0 = 0.2, b0 = 1 }}\nscale = 2\n'
    'kernel = [{ candidates = ["matern32", "spherical"] }, "matern(nu=1.5)"]\ntrend = "linear"\n'
    'share_ranges = false\n[fit]\nmethod = "optimize"\neffort = 1\n',
    f'{SHEETS}target = "lift"\n[model]\nprior = "reference"\n[fit]\nmethod = "condition"\n'
    "phi = [[0.3, 20], [0.5, 9]]\n",
]


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_each_command_runs(command, tables, capsys):
    assert main([str(KEPT) if word == "KEPT" else word for word in command.split()]) == 0
    assert COMMANDS[command] in capsys.readouterr().out


@pytest.mark.parametrize("config", CONFIGS, ids=["sample", "optimize", "condition"])
@pytest.mark.slow
def test_each_config_runs(config, tables):
    Path("job.toml").write_text(config, encoding="utf-8")
    assert main(["run", "job.toml", "--out", "result"]) == 0
    fit = bac.load("result/fit.nc")
    x = record.frame(record.X[:10]).assign(spare=7.5)
    lift = fit.predict(x).mean.reshape(10, -1)[:, 0]
    assert_allclose(lift, record.costly(record.X[:10]), atol=1e-9)


def test_those_commands_and_configs_use_every_flag_and_key():
    assert_all_are_used(RECORD, COMMANDS, CONFIGS)


def assert_all_are_used(release, commands, texts):
    for name, flags in release["flags"].items():
        lines = [*commands, "run job.toml --out result"]
        used = {word for line in lines if line.startswith(name) for word in line.split()}
        assert set(flags) - used == {"-h", "--help"}
    configs = [tomllib.loads(text) for text in texts]
    for table, keys in release["config"].items():
        used = {key for config in configs for key in (config.get(table, ()) if table else config)}
        assert set(keys) <= used
