"""Paths at more points than are drawn at once."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bayes_arcokrig as bac
from tests import dense
from tests.predictive.test_predictive import assert_paths_agree

RNG = np.random.default_rng(0)
X, NEW = RNG.random((14, 2)), RNG.random((1100, 2))
Y, PHI = np.sin(5 * X[:, 0]) + X[:, 1] ** 2, np.array([0.3, 0.5])


def test_equal_points_get_equal_values_and_every_point_its_variance():
    fit = bac.Cokriging([(X, Y)], kernel="matern52").condition([[*PHI, 0.1]])
    paths = fit.simulate(np.r_[NEW, NEW[:50]], 2000, seed=0)
    np.testing.assert_allclose(paths[:, len(NEW) :], paths[:, :50], atol=1e-7)
    assert_paths_agree(paths[:, :1100:20], fit.predict(NEW[::20]))


@pytest.mark.statistical
def test_paths_have_the_dense_covariance():
    fit = bac.Cokriging([(X, Y)], kernel="matern52", nugget=False).condition([PHI])
    paths, prediction = fit.simulate(np.r_[NEW, X[:3]], 6000, seed=0), fit.predict(NEW)
    np.testing.assert_allclose(paths[:, -3:], np.tile(Y[:3], (6000, 1)))
    assert_paths_agree(paths[:, :-3:100], fit.predict(NEW[::100]))
    _, scale, dof, *_ = dense.krige(X, Y, np.ones((14, 1)), NEW, np.ones((len(NEW), 1)), PHI)
    covariance, centred = scale * dof / (dof - 2), paths[:, :-3] - prediction.mean
    # The average of all points, and the steps between some nearest neighbours.
    nearest = cdist(NEW[:30], NEW).argsort(axis=1)[:, 1]
    rows = np.r_[np.full((1, len(NEW)), 1 / len(NEW)), np.eye(len(NEW))[nearest] - np.eye(30, 1100)]
    squares, expected = (centred @ rows.T) ** 2, np.vecdot(rows @ covariance, rows)
    error = squares.std(axis=0) / np.sqrt(len(squares))
    np.testing.assert_array_less(np.abs(squares.mean(axis=0) - expected), 4.5 * error)
