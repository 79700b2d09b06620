"""The rule of --min-cell: which counts are hidden. A count reaches a reader in one of two ways.

In a note or a warning, it is a `Tally` among the parts of a `Message` (see `message_parts.py`). `Warnings.add` renders
it roughly for the screen. On saving, `privacy.shareable` renders it again for the record, which the report prints.

In a table, it is blanked once, as soon as the command has all its tables, so Python, the screen and the files agree:
by `hidden_counts.without_small_counts` for a fit, and by `description/small_counts.py`, `prediction/average.py` and
`companions/smr/hidden.py` for their commands. Whatever writes or draws a table then finds only a blank.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

# One mark serves for a small count and for one that would give it away, so that nobody can tell which is which.
HIDDEN = "hidden"


@dataclass(frozen=True)
class SmallCells:
    """Counts from 1 to `fewest` - 1 are small. With no --min-cell the rule is false, and hides nothing."""

    fewest: int = 0

    @classmethod
    def of(cls, *options: Any) -> "SmallCells":
        """The strictest among some commands' options, or those in records. Not every command has --min-cell."""
        given = (each if isinstance(each, Mapping) else vars(each) for each in options)
        return cls(max(each.get("min_cell") or 0 for each in given))

    def __bool__(self) -> bool:
        return self.fewest > 1

    def small(self, counts: ArrayLike) -> np.ndarray:
        values = np.asarray(counts, float)
        return (values > 0) & (values < self.fewest)

    def hidden(self, *parts: ArrayLike, also: ArrayLike = False) -> np.ndarray:
        """Which of some groups to hide, when their totals are known. Their rates and shares must go too.

        Each of `parts` is one count for each group, such as its people, its events, and its people without an event.
        A group is hidden if any of those is small, or if `also` marks it. Then the smallest of the others follow, until
        taking the rest from the total leaves a sum that is neither small nor that of one group.
        """
        counts = np.nan_to_num(np.array(parts, float))
        hidden = self.small(counts).any(axis=0) | np.asarray(also, bool)
        while hidden.any():
            sums, sharing = counts[:, hidden].sum(axis=1), (counts[:, hidden] > 0).sum(axis=1)
            exposed = counts[self.small(sums) | (sharing == 1)]
            others = np.where((exposed > 0) & ~hidden, exposed, np.inf)
            if not np.isfinite(others).any():
                break
            hidden[others.min(axis=0).argmin()] = True
        return hidden

    def hidden_in_table(self, counts: ArrayLike, also: ArrayLike = False) -> np.ndarray:
        """Which cells of a two-way table to hide, when the totals of its rows and its columns are known."""
        cells = np.asarray(counts, float)
        hidden, before = self.small(cells) | np.asarray(also, bool), 0
        while hidden.sum() > before:
            before = hidden.sum()
            for line, marks in (*zip(cells, hidden, strict=True), *zip(cells.T, hidden.T, strict=True)):
                marks |= self.hidden(line, also=marks)
        return hidden

    def too_close(self, totals: ArrayLike) -> np.ndarray:
        """Which of some totals of overlapping groups, such as two models' cohorts, differ from another by little."""
        values = np.asarray(totals, float)
        return self.small(np.abs(values[:, None] - values)).any(axis=1) | self.small(values)

    @property
    def note(self) -> str:
        """For the foot of a table in which something is hidden."""
        return f"Counts from 1 to {self.fewest - 1:,} are hidden, and so are figures that would give them away."


def blanked(frame: pl.DataFrame, hidden: ArrayLike, columns: Sequence[str]) -> pl.DataFrame:
    """The frame with nulls in these columns of the hidden rows."""
    shown = pl.Series(~np.asarray(hidden, bool))
    return frame.with_columns(pl.when(shown).then(pl.col(name)).alias(name) for name in columns)
