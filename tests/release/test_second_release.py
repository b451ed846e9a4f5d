"""What d227dc2 added keeps working. record_d227dc2.py wrote its folder under that release."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_arcokrig as bac
from bayes_arcokrig.cli import main
from bayes_arcokrig.sklearn import CokrigingRegressor
from tests.release import record_d227dc2 as record
from tests.release import test_release as first

FOLDER = Path(__file__).parent / "d227dc2"
RECORD = json.loads((FOLDER / "record.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")


@pytest.mark.parametrize("name", RECORD["names"])
def test_each_name_takes_the_arguments_that_it_took(name):
    first.assert_same_arguments(name, RECORD["names"][name])


def test_the_regressor_has_its_parameters():
    assert set(RECORD["regressor"]) <= set(CokrigingRegressor().get_params())


NEAR_ROUGH_RUNS = ["labels", "on_partners"]


@pytest.mark.parametrize("name", NEAR_ROUGH_RUNS)
def test_a_jump_for_each_draw_moves_the_intervals_little(name):
    old = RECORD["fits"][name]
    ends = np.array(old["levels"][-1]["interval"])
    found = bac.load(FOLDER / f"{name}.nc").predict(points(old)).interval()
    assert (np.abs(found - ends) <= 0.05 * np.ptp(ends, axis=0) + 1e-12).all()


@pytest.mark.parametrize("name", RECORD["fits"])
def test_each_saved_fit_predicts_as_it_did(name, tmp_path, monkeypatch):
    if name in NEAR_ROUGH_RUNS:
        first.share_one_jump_among_the_draws(monkeypatch)
    for fit in opened_and_saved_again(FOLDER / f"{name}.nc", tmp_path):
        assert_same_fit(fit, RECORD["fits"][name])


def opened_and_saved_again(path, tmp_path):
    fit = bac.load(path)
    fit.save(tmp_path / "again.nc")
    return fit, bac.load(tmp_path / "again.nc")


def points(old):
    return pd.DataFrame(old["x"]) if isinstance(old["x"], dict) else old["x"]


def assert_same_fit(fit, old):
    assert_same_draws(fit, old)
    for level, said in enumerate(old["levels"]):
        assert_same_prediction(fit.predict(points(old), level), said)


def assert_same_draws(fit, old):
    assert (fit.converged, fit.seed) == (old["converged"], old["seed"])
    assert fit.transform == old["transform"]
    assert fit.weights == [pytest.approx(level) for level in old["weights"]]
    assert set(old["summary"]) <= set(fit.summary())
    for variable, median in old["draws"].items():
        # σ² and b of a near-singular matrix have few digits that every processor agrees on.
        found = fit.draws[variable].median(["chain", "draw"])
        largest = np.abs(median).max(where=np.isfinite(median), initial=0)
        assert_allclose(found, median, rtol=0.01, atol=1e-3 * largest)


def assert_same_prediction(prediction, said):
    old_ends, slopes = np.array(said["interval"]), np.array(said["gradient"])
    # Quantiles are found numerically, and each release promises 1% of the length.
    allowed = 0.01 * np.ptp(old_ends, axis=0) + 1e-12 * np.abs(said["mean"])
    assert (np.abs(prediction.interval() - old_ends) <= allowed).all()
    assert (np.abs(prediction.mean - said["mean"]) <= allowed).all()
    assert_allclose(prediction.std, said["std"], rtol=0.01)
    assert_allclose(prediction.gradient, slopes, atol=1e-3 * np.abs(slopes).max())


@pytest.fixture
def tables(tmp_path, monkeypatch):
    """One long table, with a level column, a label, a stated noise and a failed run."""
    monkeypatch.chdir(tmp_path)
    x = record.with_metal(record.X).replace(dict(zip(record.METALS, range(4), strict=True)))
    y = 3 + np.sin(5 * record.X[:, 0])
    low = x.assign(code="a", lift=np.where(np.arange(30) == 25, np.nan, y), sd=0.01)
    table = pd.concat(
        [low, x[:12].assign(code="b", lift=(2 * y + record.edge(record.X))[:12], sd=0.0)]
    )
    table.to_csv("long.csv", index=False)
    tests = pd.DataFrame(record.APART, columns=["x0", "x1"]).assign(code=0, f=1.5)
    tests.to_csv("tests.csv", sep=";", decimal=",", encoding="cp1251", index=False)
    tests.to_excel("tests.xlsx", sheet_name="B", index=False)
    Path("job.toml").write_text(CONFIGS[0])


LONG = 'report = false\n[data]\nfiles = "long.csv"\ntarget = "lift"\nlevels = ["a", "b"]\n'
OF_THE_RUNS = 'categorical = "metal"\nfailed = "skip"\n'
CONFIGS = [
    f'{LONG}level_column = "code"\nnoise = "sd"\n{OF_THE_RUNS}[fit]\nmethod = "optimize"\n',
    f'{LONG}level_column = "code"\ninputs = ["load", "metal"]\n[model]\n{OF_THE_RUNS}'
    'transform = "log"\nsolver = ["blocks", "exact"]\n[fit]\nmethod = "optimize"\n',
]
COMMANDS = {
    "design --bounds a=0:1 --bounds m=p,q --sizes 6,3 --names lo,hi --seed 0": "a,m,level",
    "run job.toml --no-report --out o": "Wrote o/fit.nc",
    "fit long.csv --target lift --levels a,b --level-column code --categorical metal --noise sd "
    "--skip-failed --transform log --seed 0 --no-report --out o": "log scale",
    "score KEPT tests.csv --target f --level-column code --level 0 --prob 0.5 --encoding cp1251 "
    "--decimal ,": "output,runs,rmse,coverage,length,crps,interval_score",
    "score KEPT tests.xlsx --target f --sheet B": "output,runs,rmse",
}


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_each_command_runs(command, tables, capsys):
    words = [str(FOLDER / "warp.nc") if word == "KEPT" else word for word in command.split()]
    assert main(words) == 0
    assert COMMANDS[command] in capsys.readouterr().out


@pytest.mark.parametrize("config", CONFIGS, ids=["data", "model"])
@pytest.mark.slow
def test_each_config_runs(config, tables):
    Path("job.toml").write_text(config)
    assert main(["run", "job.toml", "--out", "result"]) == 0
    top = pd.read_csv("long.csv").query("code == 'b'")
    assert_allclose(bac.load("result/fit.nc").predict(top).mean, top.lift)


def test_the_commands_and_configs_of_both_releases_use_every_flag_and_key():
    first.assert_all_are_used(RECORD, [*first.COMMANDS, *COMMANDS], [*first.CONFIGS, *CONFIGS])
