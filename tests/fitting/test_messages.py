"""What a fit and its report say is said once, names its outputs, and is short."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.errors import noting
from bayes_arcokrig.report.findings import examine

X = np.random.default_rng(0).random((24, 2))
T = np.linspace(0, 1, 6)
SIMPLE = {"kernel": "matern52", "nugget": False}


def with_warnings(make):
    with noting(messages := []):
        return make(), messages


def mode(levels, **options):
    return with_warnings(lambda: bac.Cokriging(levels, **options).optimize(seed=0, effort=1))


def waves(x, count):
    return pd.DataFrame({f"w{j}": np.sin((3 + j / 2) * x[:, 0] + x[:, 1]) for j in range(count)})


def test_levels_with_the_same_fault_share_a_warning():
    grid = np.array([*product([0, 0.5, 1], repeat=2)])
    levels = [(grid, np.sin(k * grid[:, 0] + grid[:, 1])) for k in (2, 2.2, 2.4)]
    _, [message] = mode(levels, **SIMPLE)
    assert message.startswith("Level 0 has only 3 values of 'x0' and 'x1'")
    assert message.endswith("The same holds for level 1 and level 2.")


def test_outputs_that_did_not_converge_share_a_warning_with_the_worst_figures():
    y = waves(X, 7)
    options = {"share_ranges": False, "target_ess": 10**5, "max_evaluations": 2000} | SIMPLE
    fit, [message] = with_warnings(lambda: bac.fit([(X, y)], seed=0, **options))
    table = fit.summary()
    assert message.startswith(f"Level 0 did not converge: R-hat is {table.level_r_hat.max():.3f}")
    assert f"size is {table[['ess_bulk', 'ess_tail']].min(axis=None):.0f} " in message


def test_a_run_that_is_wrong_in_every_output_gets_one_warning():
    y = waves(X, 3)
    y.iloc[5] = 99
    _, [message] = mode([(X, y)], share_ranges=False, **SIMPLE)
    assert "'w0' is 99 in row 5" in message
    assert "The same holds for 'w1' and 'w2', in row 5." in message


def test_outputs_with_the_same_finding_share_a_sentence():
    def edge(i, k):
        return np.sin(k * np.exp(-5 * X[:, i])) + np.cos(3 * X[:, 1 - i])

    y = pd.DataFrame({"a": edge(0, 4), "b": edge(1, 4), "c": edge(0, 4.2)})
    fit, _ = mode([(X, y)], share_ranges=False, transform="none", log_inputs=[])
    assert "Level 0 of 'a' and 'c' is quicker to change at low x0." in repr(fit)
    assert "Level 0 of 'b' is quicker to change at low x1." in repr(fit)


def test_an_unknown_output_among_thousands_gets_a_short_error():
    y = np.sin(X[:6, :1] * np.linspace(1, 3, 2145))
    fit, _ = with_warnings(
        lambda: bac.Cokriging([(X[:6], y)], share_ranges=True, **SIMPLE).condition([[1, 1]])
    )
    with pytest.raises(ValueError, match=r"'y0', 'y1', 'y2', \.\.\., 'y2144' \(2,145 in") as error:
        fit.sensitivity(output="lift")
    assert len(str(error.value)) < 200


def test_a_missing_column_among_thousands_gets_a_short_error():
    y = waves(X, 2145)
    with pytest.raises(bac.DataError, match="has no column 'w7'") as error:
        bac.Cokriging([(X, y), (X[:9], y[:9].drop(columns="w7"))])
    assert len(str(error.value)) < 400


def test_which_inputs_matter_is_said_of_each_output_by_name():
    y = pd.DataFrame({"lift": np.sin(3 * X[:, 0]), "drag": np.cos(2 * X[:, 1])})
    fit, _ = mode([(X, y)], share_ranges=False, **SIMPLE)
    headline = examine(fit).answers["Which inputs matter?"].headline
    assert "For lift: x0 (100%)." in headline
    assert "For drag: x1 (100%)." in headline


def curves(x, pitch, end):
    y = 1 + (1 + x[:, :1]) * (1 - T) * np.cos(pitch * x[:, 1:] * T)
    y[:, -1] += end * np.random.default_rng(1).normal(size=len(x))
    return y


@pytest.mark.parametrize(("below", "top"), [(0, 0), (1e-14, 1e-14), (0, 1e-9), (1e-7, 0)])
def test_a_curves_fixed_end_gets_no_warning_and_no_verdict(below, top):
    levels = [(X, curves(X, 3, below)), (X[:9], curves(X[:9], 3.3, top))]
    fit, messages = mode(levels, along=T, **SIMPLE)
    found = examine(fit)
    assert messages == []
    assert "y5" not in found.shown
    assert not any("y5" in answer.headline for answer in found.answers.values())
    assert found.answers["Which inputs matter?"].headline.startswith("At their largest along the")


def test_the_small_tail_of_a_curve_on_a_log_scale_is_still_judged():
    y = np.exp(-(25 + X[:, :1] + X[:, 1:]) * T + X[:, :1])
    fit, _ = mode([(X, y)], along=T, transform="log", **SIMPLE)
    assert examine(fit).errors.relative.notna().all()


def test_an_output_that_cannot_use_the_level_below_is_named():
    below = waves(X, 2).assign(w1=2.0)
    _, messages = mode([(X, below), (X[:9], waves(X[:9], 2) ** 2)], share_ranges=True, **SIMPLE)
    [unused] = [message for message in messages if "goes unused" in message]
    assert unused.startswith("Level 1 of 'w1': ")
