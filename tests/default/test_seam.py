"""The default model's rules are apart from the paper's model, and a saved fit reruns none."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bayes_arcokrig as bac
from bayes_arcokrig.default.selector import DefaultSelector
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.fitting.selector import Selector
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.runs import preparation
from bayes_arcokrig.runs.intake import read_runs
from bayes_arcokrig.sampling.run import Settings

X, NEW = np.random.default_rng(0).random((24, 2)), np.random.default_rng(1).random((5, 2))


def code(x, t=0):
    return (1 + t) * np.sin(4 * x[:, 0] + x[:, 1]) + t * x[:, 1] ** 2


@pytest.mark.parametrize("top", [X[:9], X[:9] ** 2], ids=["nested", "not nested"])
def test_a_named_model_is_whole_without_them(top):
    levels, options = [(X, code(X)), (top, code(top, 1))], {"kernel": "matern52", "nugget": False}
    bare = Problem.of(read_runs(levels), Options(**options), Selector()).sample(0, Settings())
    expected = bac.fit(levels, seed=0, **options).predict(NEW)
    assert_array_equal(bare.predict(NEW).interval(), expected.interval())


@pytest.mark.filterwarnings("ignore::bayes_arcokrig.ModelWarning")
def test_opening_a_file_matches_weighs_and_selects_nothing(tmp_path, monkeypatch):
    """It has a rounded repeat, rounded partners, a lacking input, and very noisy runs."""
    low = np.c_[np.r_[X, X[:1].astype(np.float32)], np.zeros(25)]
    top, sd = np.c_[X[:14].astype(np.float32), X[10:, 0]], np.r_[1e4, 5, np.full(12, 0.01)]
    levels = [(low, code(low)), (top, code(top, 1) + top[:, 2] + sd / 2, sd)]
    fit = bac.Cokriging(levels).optimize(seed=0, effort=1)
    for words in ("24 runs", "never varies x2", "too large to tell"):
        assert words in repr(fit)
    fit.save(tmp_path / "fit.nc")
    for name in ("snap", "unrounded", "noise_weights"):
        monkeypatch.delattr(preparation, name)
    for name in ("first_form", "best_form", "coupling", "choose_and_sample", "allowance"):
        monkeypatch.setattr(DefaultSelector, name, None)
    again, new = bac.load(tmp_path / "fit.nc"), np.c_[NEW, NEW[:, 0]]
    assert repr(again) == repr(fit)
    assert_array_equal(again.predict(new).interval(), fit.predict(new).interval())
