"""The loops' own exponential and logarithm, against many digits."""

from functools import cache

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.compiled.models import needs_numba

pytestmark = needs_numba


@cache
def loop():
    import numba

    from bayes_arcokrig.compiled.elementary import exp, exp_less, log
    from bayes_arcokrig.compiled.vectors import address, put_some, some

    @numba.njit
    def functions(x, out):
        tile = some(address(x), 1)
        put_some(address(out), 1, exp(tile))
        put_some(address(out) + 1, 1, exp_less(tile, 1.0))
        put_some(address(out) + 2, 1, log(tile))

    return functions


def at(x):
    loop()(np.array([x], dtype=float), out := np.empty(3))
    return dict(zip(["exp", "expm1", "log"], out, strict=True))


def assert_to_two_places(found, exact):
    assert abs(mp.mpf(found) - exact) <= 2 * np.spacing(abs(float(exact)))


@given(st.floats(-708, 708) | st.floats(-1, 1))
def test_the_exponentials_are_good_to_two_units_in_the_last_place(x):
    with mp.workdps(40):
        assert_to_two_places(at(x)["exp"], mp.exp(x))
        assert_to_two_places(at(x)["expm1"], mp.expm1(x))


@given(st.floats(2.3e-308, 1e308) | st.floats(0.5, 2))
def test_the_logarithm_is_too(x):
    with mp.workdps(40):
        assert_to_two_places(at(x)["log"], mp.log(x))


@pytest.mark.parametrize("x", [-np.inf, -1e300, -800.0, 0.0, 800.0, 1e300, np.inf, np.nan])
def test_the_ends_are_numpys(x):
    with np.errstate(all="ignore"):
        expected = [np.exp(x), np.expm1(x), np.log(x)]
    np.testing.assert_allclose([*at(x).values()], expected, rtol=1e-15)
