import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import bayes_arcokrig as bac


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    sizes=st.lists(st.integers(1, 25), min_size=1, max_size=4),
    sides=st.lists(st.tuples(st.floats(-1e3, 1e3), st.floats(1e-3, 1e6)), min_size=1, max_size=4),
    seed=st.integers(0, 2**32),
)
def test_designs_are_nested_distinct_and_in_the_box(sizes, sides, seed):
    sizes, box = sorted(sizes, reverse=True), np.cumsum(sides, axis=1)
    designs = bac.nested_design(box, sizes, seed=seed)
    assert [x.shape for x in designs] == [(n, len(box)) for n in sizes]
    for x in designs:
        np.testing.assert_array_equal(x, designs[0][: len(x)])
        assert ((box[:, 0] <= x) & (x <= box[:, 1])).all()
        assert all(len(set(column)) == len(x) for column in x.T)


def test_sizes_that_divide_give_a_latin_hypercube_at_every_level():
    for x in bac.nested_design([(0, 1)] * 3, [36, 12, 4], seed=0):
        for column in x.T:
            assert sorted((column * len(x)).astype(int)) == list(range(len(x)))


@pytest.mark.parametrize(("d", "sizes"), [(2, [50, 17, 8]), (5, [61, 20]), (12, [120, 30])])
def test_every_level_fills_space_better_than_a_latin_hypercube_of_its_own(d, sizes):
    for x in bac.nested_design([(0, 1)] * d, sizes, seed=0):
        rivals = [qmc.LatinHypercube(d, seed=k).random(len(x)) for k in range(30)]
        assert pdist(x).min() > np.quantile([pdist(rival).min() for rival in rivals], 0.9)
        assert qmc.discrepancy(x) < np.median([qmc.discrepancy(rival) for rival in rivals])


def test_names_give_frames_and_units_only_rescale():
    bounds = {"speed": (10, 30), "gap": (1e-9, 3e-9)}
    frames = bac.nested_design(bounds, [9, 4], seed=3)
    for frame, unit in zip(frames, bac.nested_design([(0, 1)] * 2, [9, 4], seed=3), strict=True):
        assert list(frame.columns) == ["speed", "gap"]
        np.testing.assert_allclose(frame, [10, 1e-9] + unit * [20, 2e-9])
    table = pd.DataFrame(bounds, index=["low", "high"]).T
    assert bac.nested_design(table, [9, 4], seed=3)[0].equals(frames[0])
    assert not bac.nested_design(bounds, [9, 4], seed=4)[0].equals(frames[0])


def test_levels_do_not_share_memory():
    cheap, expensive = bac.nested_design((0, 1), [5, 5], seed=0)
    assert cheap.shape == (5, 1)
    assert not np.shares_memory(cheap, expensive)


@pytest.mark.parametrize(
    ("bounds", "sizes", "message"),
    [
        ([(0, 1)], [4, 9], "cheapest level, with the most runs, first"),
        ([(0, 1)], [4, 0], "whole number of runs"),
        ([(0, 1)], [4.5], "whole number of runs"),
        ([(0, 1)], 4, r"as in sizes=\[40, 10\]"),
        ([(0, 1)], [], "for each level"),
        ([(0, 1), (2, 1)], [4], "input 1 .* low end first"),
        ({"a": (1, 1)}, [4], "input 'a' are both 1"),
        ({"a": (0, 1, 2)}, [4], r"input 'a' .* \(low, high\)"),
        ([(0, np.inf)], [4], "finite"),
        ([(0, 1, 2)], [4], r"shape \(1, 3\)"),
        ({}, [4], "for each input"),
    ],
)
def test_bad_input_is_named(bounds, sizes, message):
    with pytest.raises(ValueError, match=message):
        bac.nested_design(bounds, sizes)
