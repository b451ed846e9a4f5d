"""Questions about the whole curve, against the same questions of the true code."""

import numpy as np
import pytest
from scipy.stats import qmc

import bayes_arcokrig as bac

T = np.linspace(0, 1, 15)
UNIFORM = {0: (0, 1), 1: (0, 1)}


def code(x):
    return (1 + x[:, :1]) * np.sin((2 + 2 * x[:, 1:]) * T) + x[:, 1:] * T


@pytest.fixture(scope="module")
def fit():
    x = qmc.LatinHypercube(2, seed=0).random(14)
    return bac.fit([(x, code(x))], along=T, seed=0)


def test_the_distribution_of_a_peak(fit):
    peaks = code(qmc.Sobol(2, seed=0).random(2**16)).max(axis=1)
    result = fit.propagate(UNIFORM, output=lambda y: y.max(axis=-1), seed=0)
    answers = result.mean, result.std, result.probability(above=2.3)
    for answer, truth in zip(
        answers, [peaks.mean(), peaks.std(), (peaks > 2.3).mean()], strict=True
    ):
        lower, upper = answer.interval(0.99)
        assert lower < truth < upper < lower + 0.2 * truth
    assert fit.propagate(UNIFORM, output="max", seed=0).mean.value == result.mean.value


def test_it_is_answered_from_joint_paths(fit):
    """At one input, the answer's interval is that of the peaks of `simulate`."""
    peaks = fit.simulate([[0.97, 0.97]], 8000, seed=0)[:, 0].max(axis=1)
    result = fit.propagate({0: (0.9699, 0.9701), 1: 0.97}, output="max", seed=0)
    np.testing.assert_allclose(
        result.mean.interval(0.8), np.quantile(peaks, [0.1, 0.9]), atol=0.35 * peaks.std()
    )


def test_sobol_indices_of_a_mean(fit):
    grid = (np.arange(200) + 0.5) / 200
    x = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1).reshape(-1, 2)
    means = code(x).mean(axis=1).reshape(200, 200)
    first = [means.mean(axis=k).var() / means.var() for k in (1, 0)]
    np.testing.assert_allclose(fit.sensitivity(output="mean", seed=0)["first"], first, atol=0.02)


def test_a_faulty_function_is_refused_at_once(fit):
    with pytest.raises(ValueError, match="one number for each row"):
        fit.propagate(UNIFORM, output=np.max)
    with pytest.raises(bac.DataError, match="gave inf"):
        fit.sensitivity(output=lambda y: np.where(y[:, 3] > 1, np.inf, 0))
