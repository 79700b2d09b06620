"""The record of the blocks as they are shelved: which strata they hold, and which leaves they meet."""

import numpy as np

from coxpois.design.block import Block, Unit
from coxpois.design.building import BlockSizes, SortedPart
from coxpois.design.shelf import Shelf
from coxpois.design.survey import Grid
from coxpois.design.tree import Tree


class Ledger:
    def __init__(self, grid: Grid, tree: Tree | None) -> None:
        self.grid, self.levels = grid, tree.levels if tree else ()
        self.leaf_events, self.sample_lines = np.zeros(tree.leaves if tree else 1), 0
        self._blocks: dict[range, list[int]] = {}
        self._extremes: list[np.ndarray] = []

    def shelve(self, part: SortedPart, sizes: BlockSizes, shelf: Shelf) -> None:
        pieces = list(part.cut(sizes))
        blocks = list(shelf.pool.map(part.block, pieces))
        for (strata, _), block, number in zip(pieces, blocks, shelf.add(blocks), strict=True):
            strata = range(strata.start + part.first_stratum, strata.stop + part.first_stratum)
            self._blocks.setdefault(strata, []).append(number)
            events, size = block.events, len(block.leaves)
            self.leaf_events[block.leaves] += np.bincount(block.leaf[events], block.weight[events], size)
            self.sample_lines += len(block.samples)
            self._note_extremes(block, strata)

    def _note_extremes(self, block: Block, strata: range) -> None:
        """For each stratum and level, a leaf of its first cluster and one of its last."""
        for level in self.levels:
            by_cluster = block.leaves[order := np.argsort(level.of_leaf[block.leaves])]
            rank = np.argsort(order)[block.leaf]
            for extreme in (np.minimum, np.maximum):
                leaf = by_cluster[extreme.reduceat(rank, block.stratum_rows[:-1])]
                self._extremes.append(np.column_stack([leaf, np.arange(strata.start, strata.stop)]))

    def leaf_strata(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, 2), np.int64), *self._extremes])

    def units(self) -> list[Unit]:
        slots = self.grid.slots
        return [
            Unit(own, tuple(blocks), int(slots[own.stop] - slots[own.start])) for own, blocks in self._blocks.items()
        ]
