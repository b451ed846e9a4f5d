"""Values at other positions than those of their own grid or mesh."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from bayes_arcokrig._support.arrays import SOLVER_ERROR, Array, Index, Mask
from bayes_arcokrig._support.shares import NOTABLE

_NEARBY = 12  # simplices, among which a point that lies in none finds the nearest
_FLAT = 1e-6  # points have no extent in a direction where it is under this share of the largest


def spline(grid: Array, y: Array, wanted: Array, degree: int) -> Array:
    """Curves (n, grid) at the wanted positions. Beyond its ends, each keeps its last value."""
    # Imported here because it is slow to load, and few fits need it.
    from scipy.interpolate import make_interp_spline

    order = grid.argsort()
    grid, y, wanted = grid[order], y[:, order], wanted.clip(grid.min(), grid.max())
    found = make_interp_spline(grid, y, min(degree, len(grid) - 1), axis=1)(wanted)
    nodes = grid.searchsorted(wanted)
    return np.where(grid[nodes] == wanted, y[:, nodes], found)


def along_curve(grid: Array, y: Array, wanted: Array, degree: int = 3) -> Array:
    """One curve on a rising grid, by a spline that does not ring at a jump. It leaves the range of
    the two nearest values only where they are a peak or a trough, and never changes their sign."""
    [found], steps = spline(grid, y[None], wanted, degree), np.pad(np.diff(y), 1)
    before, after = steps[:-2], steps[2:]
    room = np.minimum(np.abs(before), np.abs(after)) * (before * after < 0)
    low, high = np.minimum(y[:-1], y[1:]), np.maximum(y[:-1], y[1:])
    low -= (before < 0) * np.where(low >= 0, np.minimum(room, low / 2), room)
    high += (before > 0) * np.where(high <= 0, np.minimum(room, -high / 2), room)
    step = (grid.searchsorted(wanted) - 1).clip(0, len(grid) - 2)
    return found.clip(low[step], high[step])


def flattened(points: Array, *others: Array) -> list[Array]:
    """Sets of points, without the directions in which the first has no extent, as a plate in space
    has none across it."""
    centre = points.mean(axis=0)
    _, sizes, axes = np.linalg.svd(points - centre, full_matrices=False)
    if (varies := np.ptp(points, axis=0) > 0).sum() == (rank := (sizes > _FLAT * sizes[0]).sum()):
        return [each[:, varies] for each in (points, *others)]
    # Coordinates in unlike units, such as a time and a depth, only seem flat.
    if (
        np.linalg.matrix_rank(
            (points - centre)[:, varies] / np.ptp(points, axis=0)[varies], rtol=_FLAT
        )
        > rank
    ):
        return [each[:, varies] / np.ptp(points, axis=0)[varies] for each in (points, *others)]
    return [(each - centre) @ axes[:rank].T for each in (points, *others)]


def spans_a_gap(simplices: Index, cloud: Array) -> Mask:
    """Whether each simplex among a `cloud` of points bridges a hole or a notch: whether some edge
    passes further from every point than the points there lie from each other."""
    tree, found = KDTree(cloud), np.zeros(len(simplices), dtype=bool)
    distances, neighbours = tree.query(cloud, min(2 * cloud.shape[1] + 1, len(cloud)))
    spacing = distances[neighbours, -1].max(axis=1)
    for a, b in combinations(simplices.T, 2):
        lengths = np.linalg.norm(cloud[a] - cloud[b], axis=1)
        long = np.flatnonzero(lengths > np.minimum(spacing[a], spacing[b]))
        for share in np.arange(1, 4) / 4:
            distance, nearest = tree.query((1 - share) * cloud[a[long]] + share * cloud[b[long]])
            found[long] |= distance > spacing[nearest]
    return found


def triangles(points: Array, cells: Mapping[str, Index]) -> Index:
    """Those of a mesh's own flat cells, or else simplices between its points that leave any holes
    open. A cell's corners come first among its nodes."""
    flat = {kind: nodes for kind, nodes in cells.items() if kind.startswith(("triangle", "quad"))}
    if flat:
        halves = [nodes[:, [0, 2, 3]] for kind, nodes in flat.items() if kind.startswith("quad")]
        return np.vstack([*(nodes[:, :3] for nodes in flat.values()), *halves])
    simplices = Delaunay(points).simplices
    return (
        simplices[~gaps] if (gaps := spans_a_gap(simplices, points)).mean() < NOTABLE else simplices
    )


def mesh_weights(nodes: Array, wanted: Array) -> tuple[sparse.csr_array, Array]:
    """The matrix (wanted, nodes) that interpolates a field linearly, and how far each wanted point
    lies outside the mesh, in units of the mesh's spacing there.

    A point outside, or in a triangle that bridges a hole, takes the value at a point nearby that is
    inside. So nothing is extrapolated, and the two sides of a slot are not mixed.
    """
    nodes, wanted = flattened(nodes, wanted)
    tree, k = KDTree(nodes), nodes.shape[1]
    distance, nearest = tree.query(wanted)
    columns, weights = np.tile(nearest[:, None], k + 1), np.tile(np.eye(k + 1)[0], (len(wanted), 1))
    if k > 1 and len(rows := np.flatnonzero(distance > 0)):
        mesh = Delaunay(nodes)
        own = mesh.find_simplex(wanted[rows])
        # Finer nodes can show a gap that is no wider than a cell of this mesh.
        cloud = np.vstack([nodes, wanted[rows]]) if len(wanted) > len(nodes) else nodes
        is_whole = np.isfinite(mesh.transform).all(axis=(1, 2))
        is_whole &= ~spans_a_gap(mesh.simplices, cloud)
        # Among very stretched cells all seem to span gaps, and the plain triangles are best.
        is_inside = (own >= 0) & (is_whole[own] | ~np.isin(nearest[rows], mesh.simplices[is_whole]))
        inside, astray = rows[is_inside], rows[~is_inside]
        columns[inside], weights[inside] = _in_simplices(mesh, own[is_inside], wanted[inside])
        distance[inside], reach = 0, distance[astray]
        if len(whole := np.flatnonzero(is_whole)):
            centres = KDTree(nodes[mesh.simplices[whole]].mean(axis=1))
            nearby = centres.query(wanted[astray], range(1, min(_NEARBY, len(whole)) + 1))[1]
            for each in whole[nearby.T]:
                corners, shares = _in_simplices(mesh, each, wanted[astray])
                moved = np.einsum("mc,mck->mk", shares, nodes[corners]) - wanted[astray]
                is_nearer = (length := np.linalg.norm(moved, axis=1)) < reach * (1 + SOLVER_ERROR)
                reach[is_nearer], better = length[is_nearer], astray[is_nearer]
                columns[better], weights[better] = corners[is_nearer], shares[is_nearer]
                distance[better] = length[is_nearer]
    cells = np.arange(len(wanted)).repeat(k + 1), columns.ravel()
    matrix = sparse.csr_array((weights.ravel(), cells), shape=(len(wanted), len(nodes)))
    matrix.eliminate_zeros()  # or a node that failed would reach those that do not rest on it
    spacing = tree.query(nodes[nearest], [min(k + 1, len(nodes))])[0][:, 0]
    return matrix, distance / np.where(spacing > 0, spacing, np.inf)


def _in_simplices(mesh: Delaunay, simplices: Index, points: Array) -> tuple[Index, Array]:
    """The corners of each point's simplex, and their barycentric weights, cut off at zero."""
    transform = mesh.transform[simplices]
    first = np.einsum("mij,mj->mi", transform[:, :-1], points - transform[:, -1])
    weights = np.column_stack([first, 1 - first.sum(axis=1)]).clip(0)
    return mesh.simplices[simplices], weights / weights.sum(axis=1, keepdims=True)
