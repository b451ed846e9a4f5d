"""The interface: what goes in, what comes out, and what is refused."""

import pickle
import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize

import bayes_arcokrig as bac
from bayes_arcokrig.runs.matching import snap
from tests.runs.test_awkward import LEVELS, NEW, X, cheap, costly

(X0, Y0), (X1, Y1) = LEVELS


@pytest.fixture(scope="module")
def fit():
    return bac.fit(LEVELS, seed=0)


def changed(values, index, value):
    values = values.astype(object)
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([LEVELS[0], (changed(X1, (3, 1), np.nan), Y1)], "Level 1: x has nan at row 3, column 1"),
        ({"a": (X0, changed(Y0, 7, np.inf))}, "Level 'a': y has inf at row 7, column 0"),
        ([(pd.DataFrame(changed(X0, (2, 0), "n/a"), columns=["u", "v"]), Y0)], r"'n/a' .* \('u'\)"),
        ([(X0, np.ma.masked_greater(Y0, 1))], "has nan at row"),
        ([(X0, Y0 + 1j)], "finite real number"),
        ([(X0, Y0[:-1])], "30 rows of x but 29 of y"),
        ([LEVELS[0], (X1[:, 0], Y1)], "Level 1: x has 1 columns"),
        ([(X0[None], Y0)], "has shape"),
        ([([[1, 2], [3]], [1, 2])], "different lengths"),
        ([(X0[:0], Y0[:0])], "has 0 run"),
        ([(X0[:4], Y0[:4]), (X0[:2], Y1[:2])], "Level 1 has 2 runs.*at least 3.*scale=1.0"),
        ([(np.ones((5, 2)), Y0[:5])], "No input varies"),
        (LEVELS[0], "not an .x, y. pair"),
        ([], "no levels"),
        ({1: LEVELS[0], 2: LEVELS[1]}, "level=1 would be ambiguous"),
        ([(X0, 1e-200 * Y0)], "would underflow"),
        ([(X0, 1e200 * Y0)], "at most 1e.100"),
        (X0, "levels is a ndarray"),
        ([({"u": X0[:, 0]}, Y0), ({"v": X1[:, 0]}, Y1)], "Level 1: x has no column 'u'"),
        ([(np.zeros((200_001, 1)), np.zeros(200_001))], "200001 runs.*limit .* is 200000"),
        ([(np.zeros((9, 51)), np.zeros(9))], "limit is 50"),
    ],
)
def test_bad_data_is_named(levels, message):
    with pytest.raises(bac.DataError, match=message):
        bac.Cokriging(levels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "matern25"}, "Did you mean 'matern52'"),
        ({"kernel": ["gaussian"] * 3}, "3 values for 2 levels.*Candidates"),
        ({"prior": "referance"}, "Did you mean 'reference'"),
        ({"prior": "flat"}, "improper"),
        ({"prior": "inverse_range"}, "improper"),
        ({"prior": bac.JointlyRobust(a0=-2)}, "a0 > -2"),
        ({"prior": "reference", "kernel": bac.Candidates("gaussian", "matern32")}, "cannot weigh"),
        ({"prior": "reference", "trend": "quadratic", "scale": "linear"}, "too few for the ref"),
        ({"nugget": 1e-6}, "True, False or 'auto'"),
        ({"trend": lambda x: np.c_[x, x.sum(axis=1)]}, "cannot identify its trend"),
        ({"scale": lambda x: np.c_[x, 2 * x]}, "cannot identify its scale"),
        ({"trend": lambda x: x.T}, "one row per point"),
        ({"trend": lambda x: np.where(x > 0.5, np.nan, x)}, "must be finite"),
        ({"scale": np.nan}, "must be finite"),
        ({"chains": 1}, "chains must be"),
        ({"target_ess": -1}, "target_ess must be"),
        ({"seed": 1.5}, "seed must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        bac.fit(LEVELS, **options)


def test_other_refusals():
    with pytest.raises(TypeError, match="Did you mean 'kernel'"):
        bac.fit(LEVELS, kernal="gaussian")
    with pytest.raises(bac.DataError, match="rows 4 and 30 have the same input"):
        bac.Cokriging([(np.r_[X0, X0[4:5]], np.r_[Y0, 9])], nugget=False)
    with pytest.raises(ValueError, match="averages over kernels"):
        bac.Cokriging(LEVELS).condition([[1, 1]] * 2)
    model = bac.Cokriging(LEVELS, kernel="gaussian", nugget=False)
    for phi, message in [([[1, 1]], "2 levels"), ([1, 1], "2 range"), ([[1, -1]] * 2, "positive")]:
        with pytest.raises(ValueError, match=message):
            model.condition(phi)


def test_frames_match_by_name_and_lend_their_names(fit):
    def frame(x):
        return pd.DataFrame(x, columns=["u", "mean"], index=np.arange(len(x)) + 100)

    levels = {
        "coarse": (frame(X0), Y0),
        "fine": (frame(X1)[["mean", "u"]], pd.Series(Y1, name="f")),
    }
    named = bac.fit(levels, seed=0)
    table = named.predict(frame(NEW).assign(note="text").iloc[:, ::-1], "fine").to_frame()
    assert table.columns.tolist() == ["u", "mean (input)", "mean", "std", "lower", "upper"]
    assert table.index[0] == 100
    np.testing.assert_array_equal(table, fit.predict(NEW).to_frame())
    assert named.draws.phi.sel(level="coarse", input="u").shape == (4, 512)
    np.testing.assert_array_equal(named.predict(table).mean, table["mean"])
    assert named.predict({"u": 0.2, "mean": 0.3}).mean == fit.predict([0.2, 0.3]).mean


def test_a_seed_fixes_the_fit_and_global_state_is_untouched(fit, monkeypatch):
    legacy = np.random.mtrand._rand
    before = pickle.dumps(legacy.get_state()), random.getstate()
    monkeypatch.delattr(np.random, "get_state")
    fresh = bac.fit(LEVELS)
    assert fresh.draws.identical(bac.fit(LEVELS, seed=fresh.seed).draws)
    assert not fresh.draws.equals(fit.draws)
    assert (pickle.dumps(legacy.get_state()), random.getstate()) == before


def test_running_out_of_budget_warns():
    with pytest.warns(bac.ConvergenceWarning, match="Level 'only' did not .* max_evaluations"):
        fit = bac.fit({"only": LEVELS[1]}, target_ess=1e6, max_evaluations=5000, seed=0)
    assert not fit.converged
    assert not fit.summary().converged.any()
    assert "NOT CONVERGED" in repr(fit)
    assert np.isfinite(fit.predict(NEW).var).all()


@pytest.mark.parametrize("chains", [2, 7])
def test_chains_and_target_ess_are_met(chains, capsys):
    fit = bac.fit(LEVELS, chains=chains, target_ess=1500, progress=True, seed=0)
    assert fit.draws.sizes["chain"] == chains
    assert fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None) >= 1500
    out, err = capsys.readouterr()
    assert not out
    assert "Sampling" in err


def test_candidates_are_the_users_to_choose():
    kernels = [bac.Candidates("exponential", bac.Matern(1.5)), "gaussian"]
    weights = bac.fit(LEVELS, kernel=kernels, nugget=[False, "auto"], seed=0).weights
    assert list(map(list, weights)) == [
        ["exponential", "matern32"],
        ["gaussian", "gaussian+nugget"],
    ]
    assert weights[0]["matern32"] > 0.99
    assert bac.fit(LEVELS[1:], prior="reference", seed=0).weights == [{"power_exponential": 1}]


@pytest.mark.parametrize("prior", ["jointly_robust", "reference", "flat"])
def test_optimize_finds_the_mode(prior):
    model = bac.Cokriging(LEVELS[1:], kernel="power_exponential", nugget=False, prior=prior)
    level = model.posterior(0)

    def height(xi):
        return level.log_prob_phi(np.exp(-xi)) if prior == "flat" else level.log_prob(xi)

    best = optimize.brute(lambda xi: -height(xi), [(-6, 4)] * 2, Ns=25)
    found = -np.log(model.optimize(seed=0).draws.phi.values.ravel())
    np.testing.assert_allclose(found, best, atol=1e-3)


def test_a_near_singular_objective_fit_names_the_default():
    x = np.linspace(0, 1, 8)
    model = bac.Cokriging([(x, x**2 + 1e-4 * np.sin(3 * x))], kernel="matern52", prior="reference")
    with pytest.warns(bac.ModelWarning, match="near singular.*default model is"):
        model.sample(seed=0)


def test_update_is_a_fit_of_all_the_runs(fit):
    more = fit.update([None, (X[10:12], costly(X[10:12]))]).update({0: (NEW[0], cheap(NEW[:1]))})
    x = np.r_[X, NEW[:1]]
    assert more.draws.identical(bac.fit([(x, cheap(x)), (X[:12], costly(X[:12]))], seed=0).draws)
    with pytest.raises(bac.DataError, match="Level 1: the new y has shape"):
        fit.update([None, (NEW[:3], [1, 2])])


@given(arrays(float, (8, 2), elements=st.integers(0, 4)), st.floats(0, 2e-5), st.integers(0, 9))
def test_matching_never_merges_distinct_runs(grid, size, seed):
    rng = np.random.default_rng(seed)
    lower = np.r_[grid, [[0, 0], [4, 4]]] + 10
    upper = np.r_[lower, lower] * (
        1 + size * rng.uniform(-1, 1, (20, 2)) * rng.integers(2, size=(20, 1))
    )
    snapped = snap(upper, lower)
    assert len(np.unique(snapped, axis=0)) == len(np.unique(upper, axis=0))
    assert np.abs(snapped - upper).max() <= 1e-5 * 14


def test_a_fit_pickles(fit):
    expected = fit.predict(NEW).var
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(NEW).var, expected)


@pytest.mark.parametrize("top", [X1, X1 + 0.01], ids=["nested", "not nested"])
def test_a_pickle_holds_no_caches(top):
    fit = bac.fit([LEVELS[0], (top, costly(top))], kernel="matern52", scale="linear", seed=0)
    prediction = fit.predict(NEW)
    before = len(pickle.dumps((fit, prediction)))
    expected, paths = fit.predict(NEW).to_frame(), fit.simulate(NEW, 2, seed=0)
    assert fit.draws.sizes["chain"] == 4
    pickled = pickle.dumps((fit, prediction))
    assert len(pickled) < 1.001 * before < 5e5
    copy = pickle.loads(pickled)[0]
    pd.testing.assert_frame_equal(copy.predict(NEW).to_frame(), expected, check_exact=True)
    np.testing.assert_array_equal(copy.simulate(NEW, 2, seed=0), paths)


def test_a_level_posterior_pickles_without_its_caches():
    level = bac.Cokriging(LEVELS, prior="reference").posterior(0)
    before, value = len(pickle.dumps(level)), level.log_prob([0, 0])
    assert len(pickle.dumps(level)) < 1.001 * before
    assert pickle.loads(pickle.dumps(level)).log_prob([0, 0]) == value


@pytest.mark.slow
def test_fitting_and_predicting_import_no_plotting_library():
    code = (
        "import sys, bayes_arcokrig as bac\n"
        "fit = bac.fit([([0, 1, 2, 3, 4], [0, 1, 3, 2, 2])], seed=0)\n"
        "fit.predict([0.5]).to_frame(), fit.summary(), fit.draws\n"
        "print([name for name in sys.modules if name.startswith(('arviz', 'matplotlib'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.filterwarnings("ignore:.*far from what the other runs predict")
def test_single_rows_match_by_label():
    x, y = pd.DataFrame(X0), pd.DataFrame({"u": Y0, "v": -Y0})
    fit = bac.Cokriging({64: (x, y)}, kernel="matern52").condition([1, 1])
    more = fit.update({64: (pd.Series({1: 0.2, 0: 0.3}), pd.Series({"v": 5, "u": -5}))})
    assert more.predict([0.3, 0.2]).mean.tolist() == [[-5, 5]]
    one = bac.Cokriging([(X0, {"u": Y0})], kernel="matern52").condition([1, 1])
    assert bac.score(one.predict(X0), {"u": Y0}).rmse == 0
    with pytest.raises(bac.DataError, match="condition again"):
        one.update([(X0[0], [9.0])])


def test_likely_mistakes_in_the_levels_get_a_warning(fit):
    with pytest.warns(bac.ModelWarning, match="'x1' from .* units agree"):
        bac.Cokriging([(X0 + 1, Y0), ((X1 + 1) * [1, 57.3], Y1)])
    x, y = pd.DataFrame(X0, columns=["x0", "x1"]), pd.Series(Y0).sort_values()
    for call in (lambda: bac.Cokriging([(x, y)]), lambda: bac.score(fit.predict(x), y)):
        with pytest.warns(bac.ModelWarning, match="paired by position"):
            call()
