"""log π(θ | y) and its gradient, with one θ in each lane.

The rows [X; y] lie under each piece's matrix, so that factorising it whitens them too.
"""

from itertools import accumulate
from math import inf, isfinite
from typing import Any, NamedTuple

import numba
import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.compiled.cholesky import eliminate, take_products
from bayes_arcokrig.compiled.elementary import exp, fma, if_positive, log, sqrt
from bayes_arcokrig.compiled.fields import evaluate, pull_back
from bayes_arcokrig.compiled.jit import entry, filled, given, inner, scratch
from bayes_arcokrig.compiled.matrix import assemble, field_slopes
from bayes_arcokrig.compiled.product import ONE
from bayes_arcokrig.compiled.tables import EDGE, NONE, NORMAL, ROBUST, STUDENT, STUDENT_DOF
from bayes_arcokrig.compiled.vectors import (
    ROWS,
    TILE,
    WIDTH,
    Address,
    Lanes,
    address,
    as_lanes,
    as_tile,
    fold,
    lanes,
    put,
    tile,
)


class _Workspace(NamedTuple):
    """Where things lie in memory, all of them as lanes."""

    stride: int  # between the panels of the `factor`
    theta: Address
    gradient: Address
    scales: Address
    values: Address  # of the fields
    slopes: Address  # in those
    one: Address
    own_slopes: Address  # in that
    column: Address
    inverses: Address  # of L's diagonal
    factor: Address
    white: Address  # L⁻¹ times each row, at the runs that count
    triangle: Address  # for each row, its overlaps with the rows before it, and then its length
    sizes: Address  # each row's share in the derivative
    inverse: Address  # L⁻ᵀ in panels, and then the part of the derivative that has a low rank
    product: Address  # the product kernel, column after column, kept for the derivative


class DensityLoop:
    """The log density of one candidate. The `rows` are the trend's, and then each output's own
    terms and its y. The `powers` are the outputs' exponents in the likelihood."""

    def __init__(
        self,
        constants: tables.DensityConstants,
        fields: Array,
        prior: Array,
        pieces: Array,
        features: Array,
        matrices: Array,
        rows: Array,
        powers: Array,
    ) -> None:
        self._tables = constants, fields, prior, pieces, features, matrices, rows, powers
        (c, _), f, dim = rows.shape, len(fields), len(prior)
        self._width = constants.trend + (c - constants.trend) // len(powers)
        n = _padded(pieces["runs"].max())
        counted = _padded((pieces["runs"] - pieces["given"]).sum())
        stride = (n + 1) * TILE  # a power of two would crowd the cache's sets
        sizes = [dim, dim, f, f * n, f * n, f * ONE // WIDTH, f * ROWS, n, n]
        sizes += [_padded(n + c) * (n + 1), c * max(counted, n), c * self._width, c]
        sizes += [n * (n + 2 * c), n * n]
        self._places = np.array([stride, *accumulate(WIDTH * size for size in [0, *sizes])])

    def __call__(self, theta: Array) -> Array:
        """Return the log density (B,), which is finite or −∞."""
        return self._run(theta, 0, 0)[0]

    def with_gradient(self, theta: Array) -> tuple[Array, Array]:
        """Return the log density (B,) and its gradient (B, dim), with zeros where that fails."""
        return self._run(theta, theta.shape[1], 0)[:2]

    def with_triangle(self, theta: Array) -> tuple[Array, Array]:
        """Return the log density, and each row's column in the triangular factor of the whitened
        [X, y], (B, rows, terms + 1). What lies under the diagonal is not set."""
        values, _, triangle = self._run(theta, 0, len(self._tables[-2]) * self._width)
        return values, triangle.reshape(len(theta), -1, self._width)

    def _run(self, theta: Array, slopes: int, triangle: int) -> tuple[Array, Array, Array]:
        theta, count = np.ascontiguousarray(theta, dtype=float), len(theta)
        assert theta.shape[1] >= len(self._tables[2])
        results = np.empty(count), np.zeros((count, slopes)), np.empty((count, triangle))
        memory = scratch(self._places[-1 if slopes else -3])
        _density(theta, *self._tables, self._places, memory, *results)
        return results


def _padded(count: int) -> int:
    return int(-(-count // ROWS) * ROWS)


@entry(
    given(2),
    numba.typeof(tables.DensityConstants(tables.KernelCode(0), 0.0, 0, 0, 0.0, 0.0, 0.0, 0.0)),
    *(given(1, each) for each in (tables.FIELD, tables.PRIOR, tables.PIECE)),
    *(given(2), given(1), given(2), given(1), given(1, np.intp)),
    *(filled(1), filled(1), filled(2), filled(2)),
)
def _density(
    theta: Array,
    constants: Any,
    fields: Any,
    prior: Any,
    pieces: Any,
    features: Array,
    matrices: Array,
    rows: Array,
    powers: Array,
    places: Array,
    memory: Array,
    values: Array,
    gradients: Array,
    triangles: Array,
) -> None:
    at, p = address(memory), address(places)
    work = _Workspace(
        p[0], at + p[1], at + p[2], at + p[3], at + p[4], at + p[5], at + p[6], at + p[7],
        at + p[8], at + p[9], at + p[10], at + p[11], at + p[12], at + p[13], at + p[14],
        at + p[15],
    )  # fmt: skip
    dim, (c, columns), counted = len(prior), rows.shape, 0
    for k in range(len(pieces)):
        counted += pieces[k].runs - pieces[k].given
    width = constants.trend + (c - constants.trend) // len(powers)
    for start in range(0, len(theta), WIDTH):
        used = min(WIDTH, len(theta) - start)
        for lane in range(WIDTH):  # those to spare repeat the last θ
            source = address(theta) + (start + min(lane, used - 1)) * theta.shape[1]
            for j in range(dim):  # the first lane tells labels from numbers, so it must be finite
                work.theta[j * WIDTH + lane] = source[j] if abs(source[j]) < EDGE else 0.0
        for f in range(len(fields)):
            column = lanes(work.theta + fields[f].column * WIDTH)
            put(work.scales + f * WIDTH, exp(column * fields[f].power))
        height, power, done = _log_prior(constants, prior, work), 0.0, 0
        for k in range(len(powers)):
            power += address(powers)[k]
        # The gradient in a piece needs the least squares of them all, so it takes a second turn.
        for turn in range(len(pieces) * (2 if gradients.shape[1] else 1)):
            piece, is_second = pieces[turn % len(pieces)], turn >= len(pieces)
            n, own = piece.runs, address(features) + piece.start
            if turn == 0 or len(pieces) > 1:
                evaluate(fields, work.theta, work.scales, own, columns, n, False, work.values)
                keeps = is_second or (len(pieces) == 1 and gradients.shape[1] > 0)
                assemble(constants, fields, piece, address(matrices), keeps, work)
                _factorise(address(rows) + piece.start, c, columns, n, work)
            if is_second:
                _take_white(work, c, n, 0, 0, n)
                _orthogonalise(work, c, constants.trend, width, n, False)
                _derivative(work, c, n, piece.given, power)
                field_slopes(constants, fields, n, address(matrices) + piece.matrices, work)
                pull_back(fields, own, columns, n, work)
                continue
            _take_white(work, c, n, piece.given, done, counted)
            height += _log_product(work.inverses + piece.given * WIDTH, n - piece.given) * power
            done += n - piece.given
            if done == counted:
                _orthogonalise(work, c, constants.trend, width, counted, True)
                height += _fit(constants, powers, width, counted - width + 1, power, work)
        put(work.column, height)
        for lane in range(used):
            row, is_usable = start + lane, isfinite(work.column[lane])
            for j in range(dim):
                is_usable &= abs(address(theta)[row * theta.shape[1] + j]) < EDGE
            address(values)[row] = work.column[lane] if is_usable else -inf
            for j in range(min(dim, gradients.shape[1])):
                slope = work.gradient[j * WIDTH + lane]
                if is_usable and isfinite(slope):
                    address(gradients)[row * gradients.shape[1] + j] = slope
            for j in range(triangles.shape[1]):
                address(triangles)[row * triangles.shape[1] + j] = work.triangle[j * WIDTH + lane]


@inner
def _log_prior(constants: Any, prior: Any, work: Any) -> Lanes:
    """Return the log prior, and set `work.gradient` to its gradient."""
    height, robust = as_lanes(constants.log_constant), as_lanes(0.0)
    for j in range(len(prior)):
        own, slope = prior[j], as_lanes(0.0)
        x = (lanes(work.theta + j * WIDTH) - own.centre) / own.scale
        if own.kind == ROBUST:
            slope = exp(x)
            height, robust = height + x, robust + slope
        elif own.kind == NORMAL:
            height, slope = fma(x * x, -0.5, height), -x
        elif own.kind == STUDENT:
            inside = fma(x * x, 1 / STUDENT_DOF, 1.0)
            height = fma(log(inside), -(STUDENT_DOF + 1) / 2, height)
            slope = x * (-(STUDENT_DOF + 1) / STUDENT_DOF) / inside
            u = x * (1 / own.bound)
            seventh = u * u * u * u * u * u * u
            height, slope = height - seventh * u, slope - seventh * (8 / own.bound)
        put(work.gradient + j * WIDTH, slope / own.scale)
    if not constants.rate:
        return height
    for j in range(len(prior)):
        if prior[j].kind == ROBUST:
            at = work.gradient + j * WIDTH
            put(at, fma(lanes(at), constants.power / robust - constants.rate, 1.0))
    return height + log(robust) * constants.power - robust * constants.rate


@inner
def _factorise(rows: Address, c: int, columns: int, n: int, work: Any) -> None:
    for r in range(c):
        target = work.factor + ((n + r) // ROWS * work.stride + (n + r) % ROWS * WIDTH)
        for j in range(n):
            put(target + j * TILE, as_lanes(rows[r * columns + j]))
    for i in range(0, n + c, ROWS):
        panel = work.factor + i // ROWS * work.stride
        eliminate(work.factor, work.stride, n, work.inverses, panel, 0, i)


@inner
def _take_white(work: Any, c: int, n: int, first: int, place: int, count: int) -> None:
    """Copy the whitened rows, from the `first` run on, to a `place` in rows for `count` runs."""
    padded = -(-count // ROWS) * ROWS
    for r in range(c):
        source = work.factor + ((n + r) // ROWS * work.stride + (n + r) % ROWS * WIDTH)
        for j in range(first, n):
            put(work.white + (r * padded + place + j - first) * WIDTH, lanes(source + j * TILE))
        for j in range(count, padded):
            put(work.white + (r * padded + j) * WIDTH, as_lanes(0.0))


@inner
def _log_product(factors: Address, count: int) -> Lanes:
    result, product = as_lanes(0.0), as_lanes(1.0)
    for j in range(count):
        product *= lanes(factors + j * WIDTH)
        if j % 4 == 3 or j == count - 1:  # more could overflow
            result, product = result + log(product), as_lanes(1.0)
    return result


@inner
def _orthogonalise(work: Any, c: int, trend: int, width: int, count: int, measures: bool) -> None:
    """Modified Gram–Schmidt on each output's rows. It `measures` their triangle, or follows it."""
    length = -(-count // ROWS) * TILE
    for r in range(c):
        place = r if r < trend else trend + (r - trend) % (width - trend)
        row = work.white + r * length
        for a in range(place + 1):
            other = work.white + (a if a < trend else r - place + a) * length
            at = work.triangle + (r * width + a) * WIDTH
            if measures:
                products = as_tile(0.0)
                for k in range(0, length, TILE):
                    products = fma(tile(row + k), tile(other + k), products)
                overlap = fold(products)
                if a == place:
                    overlap = sqrt(overlap)
                    if place < width - 1:  # a row of zeros stands for a term that is left out
                        overlap += if_positive(overlap, 0.0, 1.0)
                put(at, overlap)
            if a < place:
                for k in range(0, length, TILE):
                    put(row + k, fma(tile(other + k), -lanes(at), tile(row + k)))
            elif place < width - 1:
                inverse = 1.0 / lanes(at)
                for k in range(0, length, TILE):
                    put(row + k, tile(row + k) * inverse)


@inner
def _fit(constants: Any, powers: Array, width: int, dof: int, power: float, work: Any) -> Lanes:
    """The log likelihood, but for |R|. It also sets the rows' sizes, and adds σ²'s own slope."""
    trend, height = constants.trend, as_lanes(0.0)
    for r in range(trend + len(powers) * (width - trend)):
        place = r if r < trend else trend + (r - trend) % (width - trend)
        own = power if r < trend else address(powers)[(r - trend) // (width - trend)]
        length, size = lanes(work.triangle + (r * width + place) * WIDTH), as_lanes(own / power)
        if own and (place < width - 1 or constants.variance == NONE):
            height -= log(length) * (own if place < width - 1 else own * dof)
            if place == width - 1:
                size *= dof / (length * length)
        elif own:
            log_variance = lanes(work.theta + constants.variance * WIDTH) + constants.log_unit
            precision, at = exp(-log_variance), work.gradient + constants.variance * WIDTH
            misfit, size = length * length * precision, size * precision
            height -= (log_variance * dof + misfit) * (own / 2)
            put(at, lanes(at) + (misfit - dof) * (own / 2))
        put(work.sizes + r * WIDTH, sqrt(size))
    return height


@inner
def _derivative(work: Any, c: int, n: int, first: int, power: float) -> None:
    """Write over the factor the derivative of the log likelihood in the matrix, times two.

    For all runs given none it is power · (Σ vvᵀ − R⁻¹), where the v are L⁻ᵀ times the orthogonal
    rows, at their sizes. The same for the runs before the `first` is taken off.
    """
    panels, stride = -(-n // ROWS), (n + 2 * c) * TILE
    for i in range(panels):
        panel, start = work.inverse + i * stride, i * ROWS
        for j in range(start, n):
            put(panel + j * TILE, as_tile(0.0))
        for j in range(start, min(start + ROWS, n)):
            put(panel + (j * TILE + (j - start) * WIDTH), as_lanes(1.0))
        eliminate(work.factor, work.stride, n, work.inverses, panel, start, n + ROWS)
        for r in range(c):
            row, whole = work.white + r * panels * TILE, as_tile(0.0)
            of_given, size = whole, lanes(work.sizes + r * WIDTH)
            for j in range(start, n):
                whole = fma(tile(panel + j * TILE), lanes(row + j * WIDTH), whole)
                if j == first - 1:
                    of_given = whole
            put(panel + (n + r) * TILE, of_given * size)
            put(panel + (n + c + r) * TILE, whole * size)
    for i in range(panels):
        left = work.inverse + i * stride
        for j in range(i + 1):
            target = work.factor + (i * work.stride + j * ROWS * TILE)
            right = work.inverse + j * stride
            for k in range(ROWS):
                put(target + k * TILE, as_tile(0.0))
            take_products(target, left, right, n + c, n + 2 * c)
            for k in range(ROWS):
                put(target + k * TILE, -tile(target + k * TILE))
            take_products(target, left, right, max(first, i * ROWS), n + c if first else n)
            for k in range(ROWS):
                put(target + k * TILE, tile(target + k * TILE) * power)
