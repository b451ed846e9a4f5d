"""One input's distribution, in draws and in designs, against SciPy's own probabilities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.inputs.marginals import of_a_number

SHARES = (np.arange(20) + 0.5) / 20
DISCRETE = [
    stats.betabinom(12, 2, 3),
    stats.betanbinom(5, 9.3, 1),
    stats.geom(1e-4),
    stats.hypergeom(30, 12, 6, loc=-2),
    stats.hypergeom(10**6, 4 * 10**5, 10**5),
    stats.logser(0.99),
    stats.nbinom(0.4, 0.001),
    stats.nchypergeom_fisher(140, 80, 60, 0.5),
    stats.nchypergeom_wallenius(140, 80, 60, 0.5),
    stats.nhypergeom(20, 7, 1),
    stats.skellam(15, 8),
    stats.yulesimon(1.2),
    stats.zipf(2),
    stats.zipfian(1.25, 10),
]


@pytest.mark.parametrize("family", DISCRETE, ids=lambda each: each.dist.name)
def test_a_discrete_family_gives_only_its_own_values(family):
    shares = SHARES + 0.001
    assert_array_equal(of_a_number(family, "k").quantile(shares), family.ppf(shares))
    [x] = bac.nested_design({"k": family, "t": (0, 1)}, [20], seed=0)
    assert (family.pmf(x.k) > 0).all()


@pytest.mark.parametrize("family", [stats.zipf(2.5), stats.yulesimon(2), stats.geom(0.3)])
def test_a_long_discrete_tail_leaves_runs_for_the_usual_values(family):
    [x] = bac.nested_design({"k": family, "t": (0, 1)}, [20], seed=0)
    assert x.k.min() == 1
    assert family.sf(x.k.max()) < 1e-4


def test_the_far_tail_of_a_discrete_family():
    family, tails = stats.yulesimon(1.2), np.geomspace(1e-3, 1e-9, 7)
    assert_allclose(family.sf(of_a_number(family, "k").quantile(1 - tails)), tails, rtol=0.01)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (stats.betabinom(5, -2, 3), "not valid"),
        (stats.hypergeom(5, 5, 3), "no spread"),
        (stats.betabinom(5, 2, 3, loc=0.1), "add up to"),
    ],
)
def test_bad_discrete_families(family, message):
    with pytest.raises(bac.DataError, match=message):
        of_a_number(family, "k")


@pytest.mark.parametrize("shape", [0.1, 0.5, 0.9])
def test_a_beta_with_poles_at_both_ends_gets_even_runs(shape):
    [x] = bac.nested_design([stats.beta(shape, shape)], [20], seed=0)
    assert_allclose(np.sort(x[:, 0]), SHARES, atol=0.03)


@given(st.sampled_from([stats.gamma, stats.weibull_min, stats.powerlaw]), st.floats(0.1, 0.9))
def test_a_pole_at_zero_does_not_draw_the_runs_to_it(family, shape):
    below = family(shape).cdf(of_a_number(family(shape), "k").spread_out(SHARES))
    assert (below < 0.01).sum() <= 1
    assert (below < 0.5).any()
    assert below.max() > 0.9
