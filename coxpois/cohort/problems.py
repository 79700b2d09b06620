"""Everything that is wrong with a cohort, gathered over its batches so that one refusal can name it all."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.messages import count
from coxpois.tables.values import to_labels


class Problems:
    def __init__(self) -> None:
        self._first: dict[str, tuple[int, str, str]] = {}
        self._rows: Counter[str] = Counter()
        self.tables_with_bad_numbers: set[str] = set()  # in which a value has been refused, and is blank from then on

    def add(self, kind: str, row: int, rows: int, what: str, cure: str) -> None:
        """`rows` more rows have a problem of this kind. `what` describes the one at `row`; the earliest is kept."""
        self._rows[kind] += rows
        if kind not in self._first or row < self._first[kind][0]:
            self._first[kind] = (row, what, cure)

    def refuse(self, text: str, kind: str | None = None) -> None:
        """Add a problem that is of no particular row. Only the first of a kind is kept."""
        self._first.setdefault(kind or text, (0, text, ""))

    @contextmanager
    def replacing(self, kind: str) -> Iterator[None]:
        """As `catching`, but the error takes the place of an earlier problem of this kind, which it tells better."""
        try:
            yield
        except InputError as error:
            self._first[kind] = (0, str(error), "")

    @contextmanager
    def catching(self, kind: str | None = None) -> Iterator[None]:
        """Meanwhile, an InputError becomes a problem, and the run goes on after the block."""
        try:
            yield
        except InputError as error:
            self.refuse(str(error), kind)

    def fork(self) -> "Problems":
        """For one partition: it knows the problems so far, and counts only its own rows."""
        fork = Problems()
        fork._first, fork.tables_with_bad_numbers = dict(self._first), set(self.tables_with_bad_numbers)
        return fork

    def merge(self, fork: "Problems") -> None:
        """Take in a partition's problems. In order of input, this gives the messages of a single pass."""
        self.tables_with_bad_numbers |= fork.tables_with_bad_numbers
        for kind, (row, what, cure) in fork._first.items():
            self.add(kind, row, fork._rows[kind], what, cure)

    @property
    def messages(self) -> list[str]:
        return [
            f"{what} ({count(self._rows[kind], 'row')} in all). {cure}".strip() if self._rows[kind] else what
            for kind, (_, what, cure) in self._first.items()
        ]

    def raise_any(self) -> None:
        if messages := self.messages:
            raise InputError(messages[0] if len(messages) == 1 else "\n- ".join(["The input has problems:", *messages]))


def label(frame: pl.DataFrame, column: str, position: int) -> str:
    """One value, as a person writes it."""
    return to_labels(frame[column].slice(int(position), 1))[0] or "blank"


def time_label(value: float, dates: bool) -> str:
    if dates and abs(value) < 3e6:
        return str(np.datetime64(round(value * 86400), "s")).removesuffix("T00:00:00")
    return f"{round(value, 9) + 0.0:.12g}"
