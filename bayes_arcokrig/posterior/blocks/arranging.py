"""Choosing which runs go together. A saved fit holds the result, so this is free to change."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import compact_groups
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.posterior.blocks.layout import Arrangement, Cells, smallest


@dataclass(frozen=True)
class Rule:
    seed: int = 0  # of a `RandomState`, whose stream is the same in every NumPy
    block: int = 48  # the most runs in a block
    with_neighbours: int = 144  # and with its neighbours
    most_blocks: int = 50  # so many pin θ down at any size
    blocks_times_inputs: int = 1500  # this bounds the memory of their distances
    largest_cell: int = 1024  # a cell predicts from so many runs
    few_runs: int = 4000  # in a larger level from fewer, which keeps a sweep over the cells short
    smallest_cell: int = 512  # but from no fewer than these
    overlap: int = 6  # they are so many times its own, which keeps its edges well inside
    sharing: int = 3  # as for `Cells`
    margin: float = 0.35  # as for `Cells`, as a share of a typical cell's radius


USUAL = Rule()


def arranged(
    design: Design, rates: Array, leading: Index, rule: Rule, cells: bool = True
) -> Arrangement:
    """Without `cells`, it serves the likelihood alone."""
    u = design.runs.embedded(rates)
    count = min(rule.most_blocks, rule.blocks_times_inputs // design.inputs)
    found = _cells(u, rule) if cells and len(u) > rule.largest_cell else None
    return Arrangement(rates, _blocks(u, leading, count, rule), found, design.jitter)


def _blocks(u: Array, leading: Index, count: int, rule: Rule) -> list[tuple[Index, int]]:
    """The runs come in random order, in stages that double in size, so the early blocks span the
    whole box and later ones are ever more compact. A block's neighbours are the nearest of the runs
    before it. The list is in random order too, but for the first block."""
    rng, start = np.random.RandomState(rule.seed), rule.with_neighbours
    order = rng.permutation(len(u))
    order = order[np.argsort(~np.isin(order, leading), kind="stable")]
    blocks = [order[:start]]
    while start < len(u):
        stage = compact_groups(u, order[start : (start := 2 * start)], rule.block)
        blocks += [stage[k] for k in rng.permutation(len(stage))]
    order, ends = np.concatenate(blocks), np.cumsum([len(block) for block in blocks])
    result, later = [(blocks[0], 0)], 1 + rng.permutation(len(blocks) - 1)
    for k in sorted(later, key=lambda k: not np.isin(blocks[k], leading).any())[: count - 1]:
        earlier, wanted = order[: ends[k - 1]], rule.with_neighbours - len(blocks[k])
        distances = cdist(u[blocks[k]].mean(axis=0, keepdims=True), u)[0, earlier]
        result.append((np.r_[earlier[smallest(distances, wanted)], blocks[k]], wanted))
    return result


def _cells(u: Array, rule: Rule) -> Cells | None:
    shrunk = rule.largest_cell * (rule.few_runs / len(u)) ** 0.5
    size = int(np.clip(shrunk, rule.smallest_cell, rule.largest_cell))
    groups = compact_groups(u, np.arange(len(u)), size // rule.overlap)
    radius = float(np.median([np.sqrt(u[rows].var(axis=0).sum()) for rows in groups]))
    centres = np.unique([u[rows].mean(axis=0) for rows in groups], axis=0)
    return Cells(centres, size, rule.margin * radius, rule.sharing) if len(centres) > 1 else None
