"""The search for wrong runs along a long curve, against a search of every position."""

import numpy as np
import pytest

import bayes_arcokrig as bac
from bayes_arcokrig.errors import noting
from bayes_arcokrig.fitting import suspects
from bayes_arcokrig.result import fitted_of

X, T = np.random.default_rng(0).random((25, 2)), np.linspace(0, 1, 600)
CURVES = np.exp(-8 * T) * (2 + np.sin(2 * X[:, :1] + 9 * T) + X[:, 1:])


@pytest.mark.parametrize(
    ("where", "factor"),
    [([0], 10), ([599], 100), ([431], -10), ([200, 201, 202], 1e4), (slice(None), 100), ([5], 1)],
)
def test_some_positions_show_the_wrong_run_that_all_do(where, factor, monkeypatch):
    y = CURVES.copy()
    y[7, where] *= factor
    model = bac.Cokriging([(X, y)], along=T, kernel="matern52", nugget=False)
    with noting([]):
        runs = fitted_of(model.condition([1.0, 1.0])).runs
    found = {tuple(each.rows) for each in suspects.suspects(runs)}
    monkeypatch.setattr(suspects, "_POSITIONS", len(T))
    assert found == {tuple(each.rows) for each in suspects._search(runs)}
    assert found == ({(7,)} if factor != 1 else set())
