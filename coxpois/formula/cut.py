"""cut(x, [limits]): numbers in groups, for formulas and SQL alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
import polars as pl

from coxpois.formula.arguments import Unusable
from coxpois.tables.values import to_labels


@dataclass
class Cut:
    """An ntile(column, groups) is a cut that has no `points` until the cohort's person-time has been counted."""

    points: list[float]
    labels: Sequence[str] | Literal[False] | None = None  # False numbers the groups from 1; None names their intervals
    right: bool = True  # whether a group holds its upper limit, or else its lower
    groups: int | None = None  # this and the rest are an ntile's
    name: str = ""  # the call as it was typed
    column: str = ""

    def values(self, numbers: pl.Series) -> pl.Series:
        if not isinstance(numbers, pl.Series):
            raise Unusable("cut needs a column.")
        found = np.searchsorted(self.points, numbers.to_numpy(), side="left" if self.right else "right")
        group = pl.Series(found).set(numbers.is_null(), None)
        if self.labels is False:
            return group + 1
        ends = ["-inf", *to_labels(pl.Series(self.points, dtype=pl.Float64)), "inf"]
        labels = self.labels or [f"({a}, {b}]" if self.right else f"[{a}, {b})" for a, b in pairwise(ends)]
        return pl.Series(labels, dtype=pl.Enum(labels)).gather(group)
