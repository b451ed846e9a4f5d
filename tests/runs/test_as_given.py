import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bayes_arcokrig as bac

pytestmark = pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
X = np.random.default_rng(0).random((10, 2))
Y = np.sin(4 * X[:, 0]) + X[:, 1]
FRAME = pd.DataFrame({"a": X[:, 0], "grade": pd.Categorical(["304", "316"] * 5)})
FEW, MANY = np.linspace(1, 0, 5), np.linspace(0, 1, 8)
LONG = np.linspace(0, 1, 900)
NODES = np.random.default_rng(1).random((9, 2))
GAPS = np.where(np.arange(10) == 7, np.nan, Y)


def curves(t, n=10):
    return np.exp(-np.outer(1 + Y[:n], t))


def pairs(n):
    return [(t := np.linspace(0, 1, 6 + i), np.exp(-t * (1 + Y[i]))) for i in range(n)]


def headed(t, n=10):
    return pd.DataFrame(curves(t, n), columns=[f"t={each}" for each in t])


CASES = {
    "arrays": ({"a": (X, Y), "b": (X[:5], 2 * Y[:5] + X[:5, 0] ** 2)}, {}),
    "repeats": ({"a": (X[[3, 0, 1, 2, 3, 4]], Y[[3, 0, 1, 2, 3, 4]])}, {}),
    "labels, failures and noise": (
        {"a": (FRAME, pd.Series(GAPS, name="lift"), np.where(np.isnan(GAPS), 0, X[:, 1] / 50))},
        {"failed": "skip"},
    ),
    "outputs": ({"a": (X, pd.DataFrame({"u": Y, "v": GAPS**2}))}, {"failed": "skip"}),
    "angles": ({"a": (X, (300 + 100 * Y) % 360)}, {"transform": "degrees"}),
    "two grids": ({"a": (X, curves(FEW)), "b": (X[:5], curves(MANY, 5))}, {"along": [FEW, MANY]}),
    "a long curve": ({"a": (X, curves(LONG))}, {"along": LONG}),
    "headers": ({"a": (X, headed(FEW)), "b": (X[:5], headed(MANY, 5))}, {}),
    "pairs": ({"a": (X, [*pairs(9), None]), "b": (X[:5], pairs(5))}, {"failed": "skip"}),
    "field": ({"a": (X, [(NODES, row) for row in curves(NODES.sum(axis=1))])}, {}),
    "no top run": ({"a": (X, Y), "b": (X[:0], Y[:0])}, {}),
}


def assert_same(found, given):
    if isinstance(given, list | tuple):
        for a, b in zip(found, given, strict=True):
            assert_same(a, b)
    else:
        assert_array_equal(found, given)


@pytest.mark.parametrize("case", CASES)
def test_runs_come_back_as_given_and_give_the_same_fit(case, tmp_path):
    levels, options = CASES[case]

    def fit(levels, **options):
        named = {} if case == "no top run" else {"kernel": "matern52", "nugget": False}
        return bac.Cokriging(levels, **named, **options).optimize(seed=0)

    (first := fit(levels, **options)).save(tmp_path / "fit.nc")
    for runs in first.runs, bac.load(tmp_path / "fit.nc").runs:
        assert list(runs) == list(levels)
        assert_same(list(runs.values()), list(levels.values()))
    x, top = next(iter(levels.values()))[0], -1 if case != "no top run" else 0
    again = fit(runs, **{name: value for name, value in options.items() if name != "along"})
    assert_array_equal(again.predict(x, top).mean, first.predict(x, top).mean)
