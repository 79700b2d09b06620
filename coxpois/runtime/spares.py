"""Large arrays whose memory is used again. Fresh memory from the system costs several times as much as filling it."""

import threading
import weakref

import numpy as np

_FEWEST_VALUES = 1 << 20  # the allocator itself keeps smaller arrays' memory


class Spares:
    """It keeps no more memory than its arrays have held at one time, and none once it is closed."""

    def __init__(self) -> None:
        self._free: list[np.ndarray] = []
        self._lock = threading.Lock()

    def zeros(self, size: int) -> np.ndarray:
        """(size,) doubles. Their memory comes back here when nothing refers to it."""
        if size < _FEWEST_VALUES:
            return np.zeros(size)
        if (memory := self._take(size)) is None:
            memory = np.empty(size)
        lent = np.frombuffer(memory.data, count=size)  # its views refer to it, and not to `memory`
        weakref.finalize(lent, self._free.append, memory)
        lent.fill(0.0)
        return lent

    def _take(self, size: int) -> np.ndarray | None:
        """The latest memory of about this size. What is passed over is given up."""
        with self._lock:
            while self._free:
                if size <= len(memory := self._free.pop()) <= 2 * size:
                    return memory
        return None

    def close(self) -> None:
        self._free.clear()
        self._free = []  # arrays that are still out go back to the old list, which dies with them
