"""Notes, progress and warnings. The library only logs them; the command line shows them."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from coxpois.errors import FitWarning
from coxpois.message_parts import ANALYST, Audience, Message, Part

T = TypeVar("T")
logger = logging.getLogger("coxpois")


@dataclass(frozen=True)
class Progress:
    label: str
    done: int
    total: int

    def __str__(self) -> str:
        return f"{self.label}: {self.done:,} of {self.total:,}"


_audience: ContextVar[Audience] = ContextVar("audience", default=ANALYST)


@contextmanager
def min_cell(fewest: int | None) -> Iterator[None]:
    """Within this block, notes and warnings give their counts roughly."""
    before = _audience.get()
    _audience.set(Audience(fewest or 0))
    try:
        yield
    finally:
        _audience.set(before)  # not reset: a generator may be closed in another context


def _as_shown(text: str) -> Message:
    return Message.of(text).shown_to(_audience.get())


def note(text: str) -> None:
    """A handler finds the `Message` itself in its record's `msg`."""
    logger.info(_as_shown(text))


@contextmanager
def _only(passes: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    logger.addFilter(passes)
    try:
        yield
    finally:
        logger.removeFilter(passes)


@contextmanager
def without_repeats() -> Iterator[None]:
    """Within this block each note is given once, though every model of a control file would give it."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno != logging.INFO:
            return True
        new = record.msg not in said
        said.add(record.msg)
        return new

    with _only(is_new):
        yield


@contextmanager
def quietly() -> Iterator[None]:
    """Within this block only progress is shown. Warnings are still kept in their lists."""
    with (
        _only(lambda record: record.levelno == logging.DEBUG),
        warnings.catch_warnings(action="ignore", category=FitWarning),
    ):
        yield


def progress(label: str, done: int, total: int) -> None:
    logger.debug(Progress(label, done, total))


def tracked(label: str, items: Iterable[T], total: int) -> Iterator[T]:
    """The items, with their progress. A single step has none to show."""
    if total <= 1:
        yield from items
        return
    progress(label, done := 0, total)
    for item in items:
        progress(label, done := done + 1, total)
        yield item
        del item  # before the next is made


_stage_seconds: ContextVar[dict[str, float] | None] = ContextVar("stage_seconds", default=None)


@contextmanager
def timing(seconds: dict[str, float]) -> Iterator[None]:
    """Within this block, each `stage` adds its time to `seconds`."""
    token = _stage_seconds.set(seconds)
    try:
        yield
    finally:
        _stage_seconds.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Time a stage of a fit. Stages within it count as part of it."""
    seconds, began = _stage_seconds.get(), time.perf_counter()
    with timing({}):
        yield
    if seconds is not None:
        seconds[name] = round(seconds.get(name, 0.0) + time.perf_counter() - began, 3)


def count(number: float, one: str, many: str | None = None) -> str:
    """'1 term', '1,234 terms'. In a note or a warning, people and their rows and events need a `Tally` instead."""
    return f"{number:,.0f} {one if number == 1 else many or one + 's'}"


class Warnings(list[str]):
    """The warnings of one run, as `Message`s. Each is issued when it is added."""

    def add(self, text: str) -> None:
        if (message := _as_shown(text)) not in self:
            self.append(message)
            self._issue(message)

    def _issue(self, message: Message) -> None:
        warnings.warn(str(message), FitWarning, stacklevel=3)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Within this block, the function `warn` adds to this list."""
        token = _collector.set(self)
        try:
            yield
        finally:
            _collector.reset(token)


class HeldWarnings(Warnings):
    """Warnings that are kept and not issued, for work whose result may not be used."""

    def _issue(self, message: Message) -> None:
        pass


_collector: ContextVar[Warnings | None] = ContextVar("warnings", default=None)


def warn(text: str) -> None:
    """Warn from code that is given no `Warnings`, such as the readers. The list that is collecting keeps the text."""
    collector = _collector.get()
    (Warnings() if collector is None else collector).add(text)


def listing(names: Sequence[Part], most: int = 20) -> Message:
    """'a, b and 3 more'."""
    return Message(Message.joined(", ", names[:most]), f" and {len(names) - most:,} more" if len(names) > most else "")
