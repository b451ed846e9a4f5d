"""`CokrigingRegressor`, under scikit-learn's own checks and tools."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.inspection import partial_dependence
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import bayes_arcokrig as bac
from bayes_arcokrig.sklearn import CokrigingRegressor

X = np.random.default_rng(0).random((40, 2))
LOW = np.sin(9 * X[:, 0]) + np.abs(X[:, 1] - 0.5)
HIGH = (2 * LOW + np.exp(X[:, 1]))[:15]
QUICK = {"kernel": "matern52", "nugget": False}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks():
    """They test the interface, so the chains may be short."""
    results = check_estimator(CokrigingRegressor(max_evaluations=1, **QUICK), on_fail=None)
    assert len(results) > 40
    assert [each for each in results if each["status"] == "failed"] == []


def test_it_gives_what_fit_gives_and_a_clone_does_too():
    regressor = CokrigingRegressor([(X, LOW)], **QUICK)
    expected = bac.fit([(X, LOW), (X[:15], HIGH)], seed=0, **QUICK).predict(X[20:])
    for each in (regressor, clone(regressor)):
        found = each.fit(X[:15], HIGH).predict(X[20:], return_std=True)
        np.testing.assert_array_equal(found, [expected.mean, expected.std])


def test_cross_validation_sees_that_cheap_runs_help():
    helped, alone = (
        cross_val_score(CokrigingRegressor(cheap, **QUICK), X[:15], HIGH, cv=3).mean()
        for cheap in ([(X, LOW)], None)
    )
    assert helped > max(alone, 0.99)


def test_a_search_sets_options():
    search = GridSearchCV(CokrigingRegressor([(X, LOW)], **QUICK), {"scale": [0.0, 2.0]}, cv=2)
    assert search.fit(X[:15], HIGH).best_params_ == {"scale": 2.0}
    with pytest.raises(TypeError, match="kernal"):
        CokrigingRegressor().set_params(kernal="gaussian").fit(X, LOW)


def test_partial_dependence_on_frames_with_labels_and_columns_in_another_order():
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(kind=["p", "q"] * 20)
    top = frame[["kind", "b", "a"]][:15]
    regressor = CokrigingRegressor([(frame, LOW)], **QUICK).fit(top, HIGH)
    found = partial_dependence(regressor, top, ["a"], grid_resolution=8)
    rest = HIGH.mean() - 2 * np.sin(9 * X[:15, 0]).mean()
    expected = 2 * np.sin(9 * found["grid_values"][0]) + rest
    np.testing.assert_allclose(found["average"][0], expected, atol=0.1)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_columns_of_any_frame_match_the_cheap_ones_by_name(frame):
    x, low = {"a": X[:, 0], "b": X[:, 1]}, {"u": LOW, "v": LOW**2}
    high = {"v": HIGH**2, "u": HIGH}
    top = {name: x[name][:15] for name in "ba"}
    regressor = CokrigingRegressor([(frame(x), frame(low))], share_ranges=True, **QUICK)
    found = regressor.fit(frame(top), frame(high)).predict(frame({n: x[n] for n in "ba"}), True)
    expected = bac.fit([(x, low), (top, high)], seed=0, share_ranges=True, **QUICK).predict(x)
    np.testing.assert_array_equal(found, [expected.mean[:, ::-1], expected.std[:, ::-1]])


def test_a_run_may_be_marked_as_failed_in_words():
    regressor = CokrigingRegressor([(X, LOW)], failed="skip", **QUICK)
    assert "1 failed" in repr(regressor.fit(X[:15], [*HIGH[:14], "failed"]).fit_)


def test_without_scikit_learn_the_error_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import bayes_arcokrig.sklearn"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "with its sklearn extra" in result.stderr


def test_positions_count_the_columns_of_x():
    frame = pd.DataFrame({"u": X[:, 0], "grade": np.arange(40) % 3})
    cheap = [(frame, np.sin(9 * frame.u) + frame.grade % 2)]
    top = frame[["grade", "u"]][:15]
    regressor = CokrigingRegressor(cheap, categorical=[0], **QUICK)
    regressor.fit(top, 2 * cheap[0][1][:15] + top.u**2)
    inputs = regressor.fit_._fitted.runs.inputs
    assert [inputs.names[i] for i in inputs.labels] == ["grade"]


FRAME = pd.DataFrame(X * [10, 300] + [5, 0], columns=["u", "v"])


@pytest.mark.filterwarnings("ignore:Level", "ignore:.*outside")
@pytest.mark.parametrize(
    "step",
    [
        StandardScaler(),
        MinMaxScaler(),
        ColumnTransformer([("v", StandardScaler(), ["v"])], remainder="passthrough"),
        ColumnTransformer([("swap", "passthrough", ["v", "u"])]),
    ],
    ids=["standard", "min-max", "one column", "order"],
)
def test_a_step_in_front_that_wastes_the_cheap_runs_is_warned_of(step):
    regressor = CokrigingRegressor([(FRAME.to_numpy(), LOW)], **QUICK)
    with pytest.warns(bac.ModelWarning, match="X may not be on the scale"):
        make_pipeline(step, regressor).fit(FRAME[:15], HIGH)


@pytest.mark.filterwarnings("ignore:Level")
@pytest.mark.parametrize(
    "top",
    [
        np.random.default_rng(1).random((12, 2)),
        np.mgrid[0:1:4j, 0:1:4j].reshape(2, -1).T,
        0.5 + 0.03 * np.random.default_rng(1).random((12, 2)),
    ],
    ids=["random", "grid", "local"],
)
def test_runs_that_are_only_not_nested_are_not_warned_of(top):
    def cheap(x):
        return np.sin(3 * x[:, 0]) + x[:, 1] ** 2

    regressor = CokrigingRegressor([(pd.DataFrame(X, columns=["u", "v"]), cheap(X))], **QUICK)
    assert regressor.fit(top, 2 * cheap(top) + 0.1 * top[:, 0] ** 2).fit_.converged


@pytest.mark.parametrize("cheap", [LOW, pd.DataFrame({"y": LOW})])
@pytest.mark.parametrize("y", [HIGH, HIGH[:, None]])
def test_predictions_have_the_shape_of_y(cheap, y):
    regressor = CokrigingRegressor([(X, cheap)], **QUICK).fit(X[:15], y)
    for values in regressor.predict(X[:15], return_std=True):
        assert values.shape == y.shape


def test_options_are_attributes():
    regressor = CokrigingRegressor([(X, LOW)], **QUICK)
    assert (regressor.kernel, regressor.seed) == ("matern52", 0)
    regressor.kernel = "matern32"
    assert clone(regressor).get_params()["kernel"] == "matern32"
    assert list(regressor.fit(X[:15], HIGH).fit_.weights[1]) == ["matern32"]


def test_clones_share_an_executor_and_pickles_leave_it_out():
    with ThreadPoolExecutor(1) as pool:
        regressor = clone(CokrigingRegressor([(X, LOW)], executor=pool, **QUICK))
        assert regressor.executor is pool
        again = pickle.loads(pickle.dumps(regressor.fit(X[:15], HIGH)))
    assert again.executor is None
    np.testing.assert_array_equal(again.predict(X), regressor.predict(X))


def test_levels_keep_their_names():
    regressor = CokrigingRegressor({"coarse": (X, LOW)}, **QUICK).fit(X[:15], HIGH)
    assert regressor.fit_.draws.level.values.tolist() == ["coarse", "top"]


def test_a_fit_that_fails_leaves_it_not_fitted():
    regressor = CokrigingRegressor([(X, LOW)], **QUICK).fit(X[:15], HIGH)
    with pytest.raises(ValueError, match="nonsense"):
        regressor.set_params(kernel="nonsense").fit(X[:15], HIGH)
    with pytest.raises(NotFittedError):
        regressor.predict(X)
