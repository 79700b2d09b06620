"""Large arrays of zeros whose memory is ready before it is written to.

The system hands over memory a page at a time, when it is first touched. On a virtual machine that can take a
millisecond for each megabyte, and it is work that any thread can do.
"""

from concurrent.futures import Future

import numpy as np

from coxpois.runtime.threads import in_background, in_shares

_PAGE_VALUES = 512
_STEP_VALUES = 1 << 19


class EarlyZeros:
    """An array of a guessed size, which an idle thread touches until it is taken. Close it, to stop that thread."""

    def __init__(self, size: int = 0) -> None:
        self._values = np.zeros(size)
        self._touching: Future[None] | None = in_background(self._touch) if size else None

    def _touch(self) -> None:
        for begin in range(0, len(self._values), _STEP_VALUES):
            self._values[begin : begin + _STEP_VALUES : _PAGE_VALUES].fill(0)

    def close(self) -> None:
        self._values = np.zeros(0)
        if self._touching is not None and not self._touching.cancel():
            self._touching.result()
        self._touching = None

    def take(self, size: int) -> np.ndarray | None:
        """So many zeros, if the guess was right or nearly so. It closes."""
        values = self._values
        self.close()
        return values[:size] if size <= len(values) <= 1.1 * size else None


def touched_zeros(rows: int, width: int, early: EarlyZeros | None = None) -> np.ndarray:
    """For rows that will land anywhere: were its memory untouched, the threads would stop to clear the same pages."""
    ready = early.take(rows * width) if early else None
    values = np.zeros(rows * width) if ready is None else ready
    in_shares(lambda share: values[share][::_PAGE_VALUES].fill(0), len(values))
    return values.reshape(rows, width)
