import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import bayes_arcokrig as bac


@pytest.fixture(scope="module")
def result():
    x = np.linspace(-6, 6, 9)
    yield bac.fit([(x, 2 * x)], seed=0).propagate({0: stats.norm()}, seed=0)
    plt.close("all")


def test_the_density_is_the_exact_one(result):
    heights, edges, _ = bac.plots.distribution(result).patches[1].get_data()
    exact = np.diff(stats.norm(0, 2).cdf(edges)) / np.diff(edges)
    np.testing.assert_allclose(heights, exact, atol=0.005)


@pytest.mark.parametrize("side", [{}, {"above": 9}, {"below": -9}])
def test_the_tail_is_the_exact_one(result, side):
    values, chances = bac.plots.exceedance(result, **side).lines[0].get_data()
    np.testing.assert_allclose(chances, stats.norm(0, 2).sf(np.abs(values)), rtol=0.25)
    assert np.abs(values).max() > (9 if side else 6)


def test_what_is_refused(result):
    with pytest.raises(ValueError, match="one tail"):
        bac.plots.exceedance(result, above=1, below=2)
    with pytest.raises(TypeError, match=r"fit\.propagate"):
        bac.plots.distribution(result.summary())


def test_the_tail_of_several_inputs_is_right_all_the_way_to_a_far_threshold():
    inputs = dict.fromkeys(range(3), stats.norm())
    [x] = bac.nested_design(inputs, [16], seed=0)
    found = bac.fit([(x, np.sum(x, axis=1))], seed=0).propagate(inputs, seed=0)
    values, chances = bac.plots.exceedance(found, above=9).lines[0].get_data()
    assert (np.diff(chances) <= 0).all()
    np.testing.assert_allclose(chances, stats.norm(0, np.sqrt(3)).sf(values), rtol=0.25)
