import html
import importlib
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.study.ledger import opened
from bayes_arcokrig.study.outcomes import Outcome
from bayes_arcokrig.study.planner import fewest, first_sizes
from bayes_arcokrig.study.space import Space
from tests.study.conftest import Counted, events, high, low, table

pytestmark = pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
X = np.linspace(0, 1, 2001)


def test_importing_the_folder_does_not_hide_the_function():
    importlib.import_module("bayes_arcokrig.study.command")
    assert callable(bac.study)


def test_it_spends_the_budget_and_no_more_and_a_larger_one_extends_it(study, folder):
    codes = {"low": Counted(low), "high": Counted(high)}
    options = {"cost": {"high": 0.3, "low": 0.1}, "sizes": None}
    study(codes, budget=2, **options)
    first = table(folder)
    assert len(codes["low"].calls) + 3 * len(codes["high"].calls) == 20
    again = study(codes, budget=2, **options)
    assert len(codes["low"].calls + codes["high"].calls) == len(first)
    assert len(events(folder, "fitting")) == len(events(folder, "answer"))
    fit = study(codes, budget=2.6, **options)
    assert len(codes["low"].calls) + 3 * len(codes["high"].calls) == 26
    pd.testing.assert_frame_equal(table(folder)[: len(first)], first)
    for name, code in codes.items():
        x, y = bac.load(folder / "fit.nc").runs[name]
        assert x.to_dict("records") == code.calls
        assert (
            list(y)
            == list(table(folder).query("level == @name").y)
            == [*map(code.code, code.calls)]
        )
    errors = [bac.score(each.predict(X), high({"x": X})).rmse for each in (again, fit)]
    assert errors[1] < errors[0]


@pytest.mark.slow
def test_a_seed_repeats_a_study(study, tmp_path):
    for name in "ab":
        study(budget=24, folder=tmp_path / name)
    assert list(table(tmp_path / "a").x) == list(table(tmp_path / "b").x)


SPACE = Space({"a": (0, 1), "b": ["p", "q", "r"]}, None, None)


@given(st.lists(st.floats(0.01, 1000), min_size=1, max_size=4), st.floats(1, 1e4))
def test_the_first_design_is_nested_affordable_and_enough_for_a_fit(costs, times):
    least = fewest(SPACE, len(costs))
    budget = times * np.dot(least, costs := sorted(costs))
    sizes = first_sizes(SPACE, dict(enumerate(costs)), budget)
    assert sizes == sorted(sizes, reverse=True)
    assert np.dot(sizes, costs) <= budget
    assert (np.array(sizes) >= least).all()


@pytest.mark.slow
def test_it_stops_early_at_the_minimum_and_says_so(study, folder, capsys):
    options = {"budget": 1000, "goal": "minimize", "progress": None}
    fit, truth = study(**options), high({"x": X})
    assert "The question is settled" in capsys.readouterr().err
    assert (spent := table(folder).cost.sum()) < 250
    assert high({"x": fit.optimum("minimize").x.item()}) < truth.min() + 1e-3
    study(**options)
    assert table(folder).cost.sum() == spent


@pytest.mark.slow
def test_a_sharp_answer_is_tested_away_from_the_runs(study, folder):
    def code(p):
        return (p["x"] - 0.3) ** 2 - 2 * np.exp(-(((p["x"] - 0.75) / 0.02) ** 2))

    study({"only": code}, cost=1, sizes=[6], budget=200, goal="minimize")
    answers = [each["value"] for each in events(folder, "answer")]
    assert abs(answers[0]) < 0.01
    assert answers[-1] == pytest.approx(code({"x": np.linspace(0.74, 0.76, 9999)}).min(), abs=1e-3)


def test_a_minimum_at_the_edge_of_the_failures_is_not_sharp_until_that_is_found(study, folder):
    code = {"only": lambda p: p["x"] ** 2 if p["x"] > 0.3 else np.nan}
    study(code, cost=1, sizes=[12], budget=12, goal="minimize", model={})
    [answer] = events(folder, "answer")
    assert answer["value"] - 0.3**2 > answer["tolerance"] < answer["doubt"]


def test_it_says_whether_the_best_design_was_run(study, tmp_path):
    for name, sign in ("between", 1), ("run", -1):
        x = np.linspace(0, 1, 6)
        runs = {"only": (x, (x - 0.45) ** 2 * sign)}
        code = {"only": lambda p: 0.0}
        options = {"cost": 1, "sizes": [0], "budget": 0.5, "folder": tmp_path / name}
        study(code, runs=runs, goal="minimize", **options)
        [answer] = events(tmp_path / name, "answer")
        assert ("has not been run" in answer["text"]) == (name == "between")


@pytest.mark.slow
def test_labels_keep_their_probabilities(study, folder):
    inputs = {"x": (0, 1), "metal": {"steel": 0.9, "brass": 0.1}}
    code = {"only": lambda p: p["x"] ** 2 + 5 * (p["metal"] == "brass")}
    study(code, inputs, cost=1, sizes=[12], budget=13, goal="threshold", above=3)
    assert events(folder, "answer")[-1]["value"] == pytest.approx(0.1, abs=0.005)


@pytest.mark.slow
def test_a_front_within_what_is_allowed(study, folder):
    codes = {"only": lambda p: {"u": p["a"] ** 2 + p["b"], "v": np.sin(p["a"]) + p["b"] ** 2}}
    options = {"goal": {"u": "minimize", "v": "maximize"}, "allowed": "a + b <= 1"}
    study(codes, {"a": (0, 1), "b": (0, 1)}, cost=1, sizes=[10], budget=11, **options)
    assert (table(folder).eval("a + b") <= 1 + 1e-12).sum() == 11
    assert events(folder, "answer")[-1]["text"].startswith("The front has u from")


@pytest.mark.slow
def test_streaks_by_chance_do_not_stop_a_code_that_often_fails(study, folder):
    code = Counted(lambda p: low(p) if len(code.calls) in (1, 6, 15, 24, 37, 40) else np.nan)
    study({"only": code}, cost=1, sizes=[40], budget=40)
    assert len(code.calls) == 40


@pytest.mark.slow
def test_a_threshold_is_about_the_inputs_distribution(study, folder):
    load = stats.norm(0.5, 0.1)
    study(inputs={"x": load}, goal="threshold", above=-1, budget=30)
    truth = np.mean(high({"x": load.ppf((np.arange(10**5) + 0.5) / 10**5)}) > -1)
    last = events(folder, "answer")[-1]
    assert last["lower"] < truth < last["upper"] < last["lower"] + 0.1


@pytest.mark.slow
def test_codes_get_only_values_that_the_inputs_allow(study, folder):
    inputs = {"level": range(10, 90, 20), "cost": ["=1+1", "a, b"], "x": (0, 1), "g": 9.81}
    code = Counted(lambda p: {"run": high(p) + p["level"] / 50 + (p["cost"] == "a, b")})
    fit = study({"only": code}, inputs, cost=1, sizes=[10], budget=13)
    assert len(code.calls) == 13
    assert {(type(p["level"]), p["g"]) for p in code.calls} == {(int, 9.81)}
    assert {p["level"] for p in code.calls} == {10, 30, 50, 70}
    runs = table(folder)
    assert set(runs["cost"]) == {"'=1+1", "a, b"}
    assert set(runs["level"]) == {"only"}
    assert list(runs["run"]) == list(fit.runs["only"][1])
    assert list(runs["run (study)"]) == list(range(1, 14))


def test_it_starts_from_the_users_runs_which_cost_nothing(study, folder):
    x = pd.DataFrame({"x": np.linspace(0, 1, 9)})
    mine = {"low": (x, low(x).rename("lift")), "high": (x[::2], high(x[::2]).rename("lift"))}
    codes = {"low": Counted(low), "high": Counted(high)}
    fit = study(codes, runs=mine, budget=4)
    assert len(codes["low"].calls) + 3 * len(codes["high"].calls) == 4
    assert list(fit.runs["high"][1][:5]) == list(mine["high"][1])
    count = len(table(folder))
    mine["high"][1].iloc[0] += 0.01  # a corrected value replaces the old one
    fit = study(codes, runs=mine, budget=4)
    assert fit.runs["high"][1][0] == mine["high"][1].iloc[0]
    assert len(table(folder)) == count == 14 + len(codes["low"].calls + codes["high"].calls)
    assert table(folder).lift.notna().all()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: np.nan, "nan"),
        (lambda: None, "None"),
        (lambda: [1.0, 2.0], "Its outputs are 2"),
        (lambda: exit(3), "SystemExit: 3"),
    ],
)
def test_a_failed_run_has_its_cause_and_its_dearer_partner_is_spared(study, folder, fault, cause):
    top = Counted(high)
    fit = study({"low": lambda p: fault() if p["x"] > 0.75 else low(p), "high": top})
    runs = table(folder)
    failed = runs[runs.failure != ""]
    assert list(failed.index) == list(runs.query("level == 'low' and x > 0.75").index) != []
    assert failed.failure.str.contains(cause).all()
    assert np.isnan(fit.runs["low"][1]).sum() == len(failed)
    assert "outputs" in cause or max(p["x"] for p in top.calls) < 0.75
    assert runs.cost.sum() == 20


def test_suggestions_keep_away_from_failures(study, folder):
    study({"only": lambda p: np.nan if p["x"] > 0.6 else low(p)}, cost=1, sizes=[12], budget=18)
    assert (table(folder)[12:].failure != "").sum() <= 1


@pytest.mark.parametrize("model", [{}, {"kernel": "matern52", "trend": "linear"}])
@pytest.mark.slow
def test_a_top_level_whose_first_runs_fail_gets_more(study, model):
    top = Counted(lambda p: np.nan if len(top.calls) < 3 else high(p))
    fit = study({"low": low, "high": top}, sizes=[8, 2], budget=31, model=model)
    assert np.isfinite(fit.runs["high"][1]).sum() >= 2


@pytest.mark.parametrize(("level", "good", "bad"), [("low", 0, 5), ("high", 0, 3), ("low", 4, 10)])
def test_failures_in_a_row_stop_it_and_are_repeated_at_no_cost(study, folder, level, good, bad):
    def unlicensed(p):
        if len(broken.calls) > good:
            raise RuntimeError("no licence")
        return codes[level](p)

    codes, broken, options = {"low": low, "high": high}, Counted(unlicensed), {"budget": 32}
    with pytest.raises(bac.DataError, match=f"(?s){bad} runs of level '{level}'.*in unlicensed"):
        study(codes | {level: broken}, sizes=[20, 4], **options)
    assert len(broken.calls) == good + bad
    assert table(folder).failure.str.contains("no licence").sum() == bad
    study(sizes=[20, 4], **options)
    assert (table(folder).failure == "").all()
    assert table(folder).cost.sum() == 32


def test_real_failures_in_a_row_cannot_stop_it_for_ever(study, folder):
    code = Counted(lambda p: np.nan if p in code.calls[:5] else low(p))
    options = {"cost": 1, "sizes": [14], "budget": 14}
    with pytest.raises(bac.DataError, match="failed in a row"):
        study({"only": code}, **options)
    assert np.isnan(study({"only": code}, **options).runs["only"][1]).sum() == 5


def test_failures_beside_earlier_ones_are_not_blamed_on_the_set_up(folder):
    with opened(folder) as ledger:
        ledger.set_up({"inputs": {}, "levels": {"only": {"cost": 1}}}, None)

        def is_failing_after(x, failure):
            for each in x:
                number, inputs = len(ledger.planned) + 1, {"x": each, "metal": "tin"}
                run = {"run": number, "level": "only", "inputs": inputs, "cost": 1}
                ledger.record("planned", runs=[run])
                outcome = Outcome(None if failure else 1.0, failure)
                ledger.record_outcome(ledger.planned[number], outcome)
            return ledger.is_failing("only")

        is_failing_after([0.1, 0.3], "diverged")
        is_failing_after(np.linspace(0.5, 1, 12), "")
        assert not is_failing_after(np.linspace(0, 0.35, 12), "diverged")
        assert is_failing_after(np.linspace(0.61, 0.99, 10), "no licence")


def test_a_space_with_few_points_ends_when_all_are_run(study, folder, capsys):
    options = {"cost": 1, "sizes": [4], "budget": 50, "progress": None}
    study({"only": low}, {"x": range(6)}, **options)
    assert sorted(table(folder).x) == list(range(6))
    assert "No other run is left" in capsys.readouterr().err


@pytest.mark.slow
def test_curves_with_their_own_positions_come_back_from_the_disk(study, folder):
    def decay(steps):
        def code(p):
            t = np.linspace(0, 1, steps + int(5 * p["x"]))
            return pd.Series(t, name="time"), np.exp(-t * (1 + p["x"] + 1 / steps))

        return code

    codes = {"low": Counted(decay(6)), "high": Counted(decay(12))}
    study(codes, budget=21)
    (folder / "fit.nc").unlink()
    x, y = study(codes, budget=21).runs["high"]
    assert len(codes["high"].calls) == len(y) == 4
    for point, (t, values) in zip(x.to_dict("records"), y, strict=True):
        assert_allclose([t, values], decay(12)(point), rtol=0)
        assert t.name == "time"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 5, "sizes": None}, "costs 9, which is past the budget of 5"),
        ({"budget": float("inf")}, "budget must be"),
        ({"cost": [1]}, "cost must be"),
        ({"sizes": [8]}, "sizes needs"),
        ({"workers": 0}, "workers must be"),
        ({"goal": "minimise"}, "Did you mean 'minimize'"),
        ({"goal": "threshold"}, "above"),
        ({"above": 1}, "no effect"),
        ({"constraint": {}}, "Did you mean 'constraints'"),
        ({"model": {"kernal": 1}}, "Did you mean 'kernel'"),
        ({"model": {"kernel": "matern53"}}, "matern53"),
        ({"runs": {"fine": ([0.1], [1])}}, "has no code"),
        ({"executor": "slurm"}, "executor must be"),
    ],
)
def test_bad_arguments_cost_no_run(study, options, message):
    code = Counted(low)
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        study({"low": code, "high": code}, **options)
    assert not code.calls


def test_an_output_that_a_level_lacks_is_kept_in_the_table(study, folder):
    codes = {"low": lambda p: {"u": low(p)}, "high": lambda p: {"v": 7, "u": high(p)}}
    with pytest.warns(bac.ModelWarning, match="leaves out v"):
        x, y = study(codes).runs["high"]
    assert (y.name, list(y)) == ("u", list(high(x)))
    assert set(table(folder).query("level == 'high'").v) == {7}


def test_a_wrong_output_costs_one_run(study):
    code = Counted(lambda p: {"mass": 1, "stress": 2})
    with pytest.raises(bac.DataError, match="Did you mean 'mass'"):
        study({"low": code, "high": code}, goal="minimize", output="mas")
    assert len(code.calls) == 1


@pytest.mark.slow
def test_the_report_has_the_history_and_is_never_of_an_earlier_fit(study, folder):
    study(report=True, goal="maximize", budget=24)
    page = (folder / "report.html").read_text()
    assert events(folder, "answer")[-1]["text"] in html.unescape(page)
    assert "Where each level was run" in page
    assert "A plot is left out" not in page
    study(goal="maximize", budget=25)
    assert not (folder / "report.html").exists()


@pytest.mark.parametrize("is_noisy", [True, False])
def test_one_repeat_tells_a_noisy_code_from_a_rough_one(tmp_path, is_noisy):
    rng = np.random.default_rng(0)

    def code(point):
        scatter = rng.normal() if is_noisy else np.sin(1e5 * point["a"])
        return (point["a"] - 0.2) ** 2 + 0.05 * scatter

    options = {"cost": [1], "budget": 30, "sizes": [24], "goal": "minimize", "report": False}
    fit = bac.study({"only": code}, {"a": (0, 1)}, folder=tmp_path, seed=0, **options)
    x, y = fit.runs["only"]
    assert x.duplicated().sum() >= 1 if is_noisy else x.duplicated().sum() == 1
    [(lower, upper)] = fit.optimum("minimize")[["lower", "upper"]].to_numpy()
    assert y.min() < lower < 0 < upper if is_noisy else lower <= y.min()
