"""Cholesky factors of as many matrices as there are lanes.

A matrix lies in *panels* of four rows. Each panel holds one tile for each column.
"""

from bayes_arcokrig.compiled.elementary import fma, sqrt
from bayes_arcokrig.compiled.jit import inner
from bayes_arcokrig.compiled.vectors import ROWS, TILE, WIDTH, Address, lanes, put, tile

# With AVX2's sixteen registers, four tiles of sums would leave none for their terms.
_ALL_AT_ONCE = WIDTH != 4


@inner
def take_products(target: Address, left: Address, right: Address, start: int, stop: int) -> None:
    """From four columns at `target`, take the product of one panel with the transpose of another,
    over some of their columns."""
    a, b = tile(target), tile(target + TILE)
    c, d = tile(target + 2 * TILE), tile(target + 3 * TILE)
    for k in range(start, stop):
        column, row = -tile(left + k * TILE), right + k * TILE
        a, b = fma(column, lanes(row), a), fma(column, lanes(row + WIDTH), b)
        if _ALL_AT_ONCE:
            c, d = fma(column, lanes(row + 2 * WIDTH), c), fma(column, lanes(row + 3 * WIDTH), d)
    if not _ALL_AT_ONCE:
        for k in range(start, stop):
            column, row = -tile(left + k * TILE), right + k * TILE
            c, d = fma(column, lanes(row + 2 * WIDTH), c), fma(column, lanes(row + 3 * WIDTH), d)
    put(target, a)
    put(target + TILE, b)
    put(target + 2 * TILE, c)
    put(target + 3 * TILE, d)


@inner
def eliminate(
    factor: Address, stride: int, n: int, inverses: Address, panel: Address, start: int, own: int
) -> None:
    """Apply L⁻¹ to the rows of a panel, which are zero before column `start`.

    L has n columns, in panels `stride` apart, and the `inverses` of its diagonal. If the rows are
    the matrix's `own` from that one on, they become those of L. A lane that fails turns to NaN.
    """
    for j in range(start, min(n, own + ROWS), ROWS):
        block, target = factor + j // ROWS * stride, panel + j * TILE
        take_products(target, panel, block, start, j)
        for c in range(min(ROWS, n - j)):
            column, row = tile(target + c * TILE), block + (j * TILE + c * WIDTH)
            for k in range(c):
                column = fma(-tile(target + k * TILE), lanes(row + k * TILE), column)
            if j == own:
                put(target + c * TILE, column)
                put(inverses + (j + c) * WIDTH, 1.0 / sqrt(lanes(row + c * TILE)))
            put(target + c * TILE, column * lanes(inverses + (j + c) * WIDTH))
