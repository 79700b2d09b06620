"""Taking turns with other runs, on this machine or on another that sees the same folder."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


def hidden_sibling(path: Path, ending: str) -> Path:
    """A hidden file's name next to `path`, or inside it if it is a folder whose parent cannot be written."""
    inside = path.is_dir() and not os.access(path.parent, os.W_OK)
    return (path if inside else path.parent) / f".{path.name}.{ending}"


@contextmanager
def turn_at(path: Path) -> Iterator[None]:
    """Wait until no other run is in such a block for `path`. Where the file system has no locks, go ahead."""
    from filelock import FileLock

    file = hidden_sibling(path, "coxpois-lock")
    with ExitStack() as held:
        with suppress(OSError):
            if file.parent.exists():  # filelock would make it, even for a run that is then refused
                held.enter_context(FileLock(file, mode=0o666))  # a colleague's run must be able to wait for it
        try:
            yield
        finally:
            with suppress(OSError):  # while it is held, so that a run that waits makes a new one
                file.unlink()
