"""Our own thread pool. Kernels release the GIL, and BLAS stays at one thread so that cores are not oversubscribed."""

import functools
import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from contextvars import copy_context
from itertools import pairwise
from typing import Any, Generic, Self, TypeVar

from threadpoolctl import ThreadpoolController

from coxpois.runtime.limits import usable_cores

T = TypeVar("T")
_LEAST_SHARE = 200_000  # values: fewer are done sooner than another thread wakes
_here = threading.local()  # `pool` is the one that this thread has entered, or works for


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only the libraries that are loaded by now)

    return ThreadpoolController()


class cached(Generic[T]):
    """functools.cached_property, without the lock that before Python 3.12 makes all instances take turns."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        value = instance.__dict__[self.compute.__name__] = self.compute(instance)
        return value


class Pool:
    """Maps in order. Outside its `with` block it runs everything on the calling thread."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or usable_cores()
        self._executor: ThreadPoolExecutor | None = None
        self._depth = 0
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        if self._depth == 0:
            self._stack.enter_context(_blas().limit(limits=1, user_api="blas"))
            self._stack.callback(setattr, _here, "pool", getattr(_here, "pool", None))
            _here.pool = self
            if self.threads > 1:
                self._executor = ThreadPoolExecutor(self.threads, "coxpois", setattr, (_here, "pool", self))
                self._stack.callback(self._executor.shutdown, cancel_futures=True)
        self._depth += 1
        return self

    def __exit__(self, *failure: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._executor = None
            self._stack.close()

    def map(self, function: Callable[[Any], T], items: Iterable[Any], most: int | None = None) -> Iterator[T]:
        """Results in the items' order. Only a few, and at most `most`, are in hand at once, which bounds memory."""
        if self._executor is None:
            yield from map(function, items)
            return
        waiting: deque[Future[T]] = deque()
        for item in items:
            waiting.append(self._executor.submit(function, item))
            if len(waiting) >= min(self.threads + 2, most or math.inf):
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """The tasks' results. This thread works through them, and idle threads of its pool join in.

    It never waits for a task that has not begun, so it may be called anywhere, even from a task. If several fail, the
    first one's error is raised. Tasks should give no messages, whose order would be left to chance.
    """
    pool = getattr(_here, "pool", None)
    if pool is None or pool._executor is None or len(tasks) < 2:
        return [task() for task in tasks]
    waiting, results, errors = deque(enumerate(tasks)), dict[int, Any](), dict[int, Exception]()

    def work() -> None:
        with suppress(IndexError):  # no task is left
            while not errors:
                number, task = waiting.popleft()
                try:
                    results[number] = task()
                except Exception as error:
                    errors[number] = error

    helpers = [pool._executor.submit(copy_context().run, work) for _ in range(min(pool.threads, len(tasks)) - 1)]
    try:
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors[min(errors)]
    return [results.pop(number) for number in range(len(tasks))]


def for_each(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """function(item) for each item, `side_by_side`."""
    return side_by_side(*(functools.partial(function, item) for item in items))


def in_shares(function: Callable[[slice], T], rows: int, width: int = 1) -> list[T]:
    """function(share) for slices that cover so many rows of `width` values. The slices do not depend on the threads."""
    shares = 1 << min(max(int(rows) * int(width) // _LEAST_SHARE, 1).bit_length() - 1, 3)
    if shares == 1:
        return [function(slice(0, rows))]
    return for_each(function, (slice(*ends) for ends in pairwise(rows * n // shares for n in range(shares + 1))))


def map_in_shares(function: Callable[[Any], T], items: Sequence[Any], width: int) -> list[T]:
    """As `for_each`, for items of `width` values each, which may be too small to be worth a task apiece."""
    shares = in_shares(lambda share: list(map(function, items[share])), len(items), width)
    return [result for share in shares for result in share]
