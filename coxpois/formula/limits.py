"""The limits on a formula's size, and the error for a value that it cannot use."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from coxpois import messages
from coxpois.errors import InputError

MOST_CHARACTERS = 50_000
MOST_TERMS = 2_000
MOST_COLUMNS = 2_000
MOST_LEVELS = 1_000
MOST_FACTORS_IN_TERM = 6  # full-rank coding looks at every subset of a term's factors
MOST_NESTING = 100  # keeps every walk over an expression far from Python's recursion limit
MOST_SPLINE_COLUMNS = 100
MOST_DEGREE = 10


class BadValue(InputError):
    """`count` rows cannot be used; the first is row `position` of `frame`. The caller can say where that row is.

    `variables` are the columns in which the fault lies.
    """

    def __init__(self, problem: str, frame: pl.DataFrame, position: int, count: int, variables: Sequence[str]) -> None:
        super().__init__(f"{problem} ({messages.count(count, 'row')} in all.)")
        self.problem, self.frame, self.position, self.count = problem, frame, position, count
        self.variables = tuple(variables)

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the offending row leaves a worker process.
        return BadValue, (self.problem, self.frame.slice(self.position, 1), 0, self.count, self.variables)


def first_and_count(bad: np.ndarray) -> tuple[int, int]:
    """The position of the first true entry, and how many are true."""
    return int(bad.argmax()), int(np.count_nonzero(bad))


def shorten(text: str, most: int = 80) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."
