"""Curves and fields at each run's own positions, and the files that they come from."""

import meshio
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay

import bayes_arcokrig as bac
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.runs.intake import read_runs
from bayes_arcokrig.runs.resampling import along_curve, mesh_weights

X = np.linspace(1, 2, 7)


def square(count):
    side = np.linspace(0, 1, count)
    return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)


def decay(x, rng):
    t = np.r_[0, np.sort(rng.uniform(0, 1, rng.integers(30, 50))), 1]
    return t, np.exp(-x * t)


@given(st.integers(2, 3), st.integers(0, 99))
def test_a_linear_field_is_interpolated_exactly(k, seed):
    rng = np.random.default_rng(seed)
    nodes = (np.indices([8] * k).reshape(k, -1).T + rng.uniform(-0.3, 0.3, (8**k, k))) / 7
    wanted, slopes = rng.uniform(0.3, 0.7, (20, k)), rng.normal(size=k)
    weights, outside = mesh_weights(nodes, wanted)
    assert_allclose(weights @ nodes @ slopes, wanted @ slopes, atol=1e-9)
    assert not outside.any()


def test_the_two_sides_of_a_slot_are_not_mixed():
    """The coarse nodes stop short of the slot's faces, so plain triangles would bridge it."""
    coarse, fine = (
        v[np.abs(v[:, 0] - 0.5) > gap] for v, gap in [(square(11), 0.15), (square(61), 0.08)]
    )
    weights, _ = mesh_weights(coarse, fine)
    assert_allclose(weights @ np.sign(coarse[:, 0] - 0.5), np.sign(fine[:, 0] - 0.5))


def test_a_point_outside_takes_the_nearest_edge_and_a_tilted_plate_is_flat():
    tilt = np.array([[1, 0, 0], [0, 0.6, 0.8]])
    weights, outside = mesh_weights(square(5) @ tilt, np.array([[0.3, 1.05], [0.3, 0.4]]) @ tilt)
    assert_allclose(weights @ square(5), [[0.3, 1], [0.3, 0.4]], atol=0.05)
    assert 0 == outside[1] < outside[0] < 1


def test_a_jump_does_not_ring_and_a_peak_keeps_its_height():
    grid, wanted = np.linspace(0, 1, 20), np.linspace(0, 1, 401)
    assert (np.diff(along_curve(grid, 1.0 * (grid > 0.4), wanted)) >= 0).all()
    assert_allclose(along_curve(grid, np.sin(3 * grid), wanted), np.sin(3 * wanted), atol=1e-4)


def test_curves_with_their_own_positions_are_kept_through_a_file_and_an_update(tmp_path):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 9)
    pairs = [decay(x, rng) for x in X]
    fit = bac.Cokriging([(X[1:], pairs[1:])], along=t).optimize(seed=0)
    fit.save(tmp_path / "fit.nc")
    fit = bac.load(tmp_path / "fit.nc").update([(X[:1], pairs[:1])])
    assert_allclose(fit.predict([1.4]).mean[0], np.exp(-1.4 * t), atol=1e-3)
    kept = fitted_of(fit).runs.levels[0].source.samples
    for own, (positions, values) in zip(kept, [*pairs[1:], pairs[0]], strict=True):
        assert_array_equal([own.positions, own.values], [positions, values])


def test_a_field_with_a_mesh_for_each_level():
    meshes = square(4), square(9)
    levels = [(X, 1 + np.outer(X, mesh @ [1, 2])) for mesh in meshes]
    cheap, top = read_runs(levels, along=meshes).levels
    assert_allclose(cheap.y, top.y)
    with pytest.warns(bac.ModelWarning, match="over two cells outside"):
        read_runs(levels, along=[meshes[0] / 1000, meshes[1]])


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (([0, 1, 2], [1, 2]), "one number for each position"),
        (([0, 1, 2, 1], [1, 2, 3, 4]), "comes back"),
        (([0, 1, 2], [1, np.nan, 3]), "has a gap"),
        (None, "no curve"),
        ([1, 2, 3], "not a .positions, values. pair"),
        ((square(2), [1, 2, 3, 4]), "same coordinates"),
    ],
)
def test_a_bad_pair_is_refused(run, message):
    with pytest.raises(bac.DataError, match=message):
        read_runs([([1, 2, 3], [([0, 1, 2], [1, 2, 3]), ([0, 2], [2, 5]), run])])


def test_a_long_table_and_a_file_for_each_run_give_the_same(tmp_path):
    rng = np.random.default_rng(0)
    runs = [pd.DataFrame(dict(zip(["time", "heat"], decay(x, rng), strict=True))) for x in X]
    pd.concat(v.assign(rate=x) for v, x in zip(runs, X, strict=True)).to_csv(
        tmp_path / "long.csv", index=False
    )
    for i, run in enumerate(runs):
        run.to_csv(tmp_path / f"run{i}.csv", index=False)
    files = [f"run{i}.csv" for i in range(len(X))]
    pd.DataFrame({"rate": X, "file": files}).to_csv(tmp_path / "runs.csv", index=False)
    [long] = bac.read_levels(tmp_path / "long.csv", target="heat", along="time").values()
    [each] = bac.read_levels(tmp_path / "runs.csv", field="file").values()
    for x, pairs in (long, each):
        assert_allclose(x["rate"], X)
        assert_allclose(np.hstack([*map(np.array, pairs)]), pd.concat(runs).T)
        assert read_runs([(x, pairs)]).axis.name == "time"


def test_a_table_of_several_quantities_is_no_field(tmp_path):
    (file := tmp_path / "run.csv").write_text("time,amps,volts\n0,1,4.1\n60,2,3.9\n")
    with pytest.raises(bac.DataError, match="Name that of the values"):
        bac.read_field(file)
    assert_array_equal(bac.read_field(file, "amps"), [[0, 60], [1, 2]])


def test_a_mesh_file(tmp_path):
    points = np.pad(square(3), [(0, 0), (0, 1)])
    cells, file = {"triangle": Delaunay(square(3)).simplices}, tmp_path / "run.vtu"
    meshio.write_points_cells(file, points, cells, {"u": 2 * points}, {"e": [np.arange(8.0)]})
    assert_array_equal(bac.read_field(file, "u:1")[1], 2 * points[:, 1])
    assert_allclose(bac.read_field(file, "e")[0], points[cells["triangle"]].mean(axis=1))
    for target, message in [(None, "Name one"), ("u", "3 component"), ("v", "no array")]:
        with pytest.raises(bac.DataError, match=message):
            bac.read_field(file, target)
    file.write_text("<VTKFile")
    with pytest.raises(bac.DataError, match="cannot be read as a mesh"):
        bac.read_field(file)


@pytest.mark.parametrize(
    "text",
    ["volts,time\n4,0\n3,9\n", "x,y\n0,4\n9,3\n", "s,v,note,\n0,4,new,\n9,3,old,\n", "0 4\n9 3\n"],
)
def test_the_positions_of_a_table_of_two_numbers(tmp_path, text):
    (file := tmp_path / "run.csv").write_text(text)
    assert_array_equal(np.array([*map(np.ravel, bac.read_field(file))]), [[0, 9], [4, 3]])
