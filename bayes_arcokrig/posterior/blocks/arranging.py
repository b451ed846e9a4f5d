"""Choosing which runs go together. A saved fit holds the result, so this is free to change."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import compact_groups
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.posterior.blocks.layout import BlockArrangement, PredictionCells, smallest


@dataclass(frozen=True)
class BlockSizes:
    seed: int = 0  # of a `RandomState`, whose stream is the same in every NumPy
    block: int = 48  # the most runs in a block
    with_neighbours: int = 144  # and with its neighbours
    most_blocks: int = 50  # enough to pin θ down at any size
    blocks_times_inputs: int = 1500  # this bounds the memory of their distances
    largest_cell: int = 1024  # the most runs that a cell predicts from
    few_runs: int = 4000  # in a larger level from fewer, which keeps a sweep over the cells short
    smallest_cell: int = 512  # but from no fewer than these
    overlap: int = 6  # those runs over the cell's own, which keeps its edges well inside
    sharing: int = 3  # as for `PredictionCells`
    margin: float = 0.35  # as for `PredictionCells`, as a share of a typical cell's radius


USUAL = BlockSizes()


def arranged(
    design: Design, rates: Array, leading: Index, sizes: BlockSizes, cells: bool = True
) -> BlockArrangement:
    """Without `cells`, it serves the likelihood alone."""
    u = design.runs.embedded(rates)
    count = min(sizes.most_blocks, sizes.blocks_times_inputs // design.inputs)
    found = _cells(u, sizes) if cells and len(u) > sizes.largest_cell else None
    return BlockArrangement(rates, _blocks(u, leading, count, sizes), found, design.jitter)


def _blocks(u: Array, leading: Index, count: int, sizes: BlockSizes) -> list[tuple[Index, int]]:
    """The runs come in random order, in stages that double in size, so the early blocks span the
    whole box and later ones are ever more compact. A block's neighbours are the nearest of the runs
    before it. The list is in random order too, but for the first block."""
    rng, start = np.random.RandomState(sizes.seed), sizes.with_neighbours
    order = rng.permutation(len(u))
    order = order[np.argsort(~np.isin(order, leading), kind="stable")]
    blocks = [order[:start]]
    while start < len(u):
        stage = compact_groups(u, order[start : (start := 2 * start)], sizes.block)
        blocks += [stage[k] for k in rng.permutation(len(stage))]
    order, ends = np.concatenate(blocks), np.cumsum([len(block) for block in blocks])
    result, later = [(blocks[0], 0)], 1 + rng.permutation(len(blocks) - 1)
    for k in sorted(later, key=lambda k: not np.isin(blocks[k], leading).any())[: count - 1]:
        earlier, wanted = order[: ends[k - 1]], sizes.with_neighbours - len(blocks[k])
        distances = cdist(u[blocks[k]].mean(axis=0, keepdims=True), u)[0, earlier]
        result.append((np.r_[earlier[smallest(distances, wanted)], blocks[k]], wanted))
    return result


def _cells(u: Array, sizes: BlockSizes) -> PredictionCells | None:
    shrunk = sizes.largest_cell * (sizes.few_runs / len(u)) ** 0.5
    size = int(np.clip(shrunk, sizes.smallest_cell, sizes.largest_cell))
    groups = compact_groups(u, np.arange(len(u)), size // sizes.overlap)
    radius = float(np.median([np.sqrt(u[rows].var(axis=0).sum()) for rows in groups]))
    centres = np.unique([u[rows].mean(axis=0) for rows in groups], axis=0)
    return (
        PredictionCells(centres, size, sizes.margin * radius, sizes.sharing)
        if len(centres) > 1
        else None
    )
