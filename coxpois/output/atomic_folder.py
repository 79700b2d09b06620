"""Result folders: they appear whole or not at all, and replace only earlier results."""

import ctypes
import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from coxpois.errors import WriteError
from coxpois.output.result_folders import (
    MANIFEST,
    Inputs,
    check_replaceable,
    command_of,
    earlier_results,
    is_folder,
    writable_folder,
    write_manifest,
)
from coxpois.runtime import interrupts
from coxpois.runtime.locks import turn_at
from coxpois.runtime.scratch import owner_tag, remove_orphans

_STAGING = ".coxpois-partial-"
_GROUP_VALUES = 1_000_000  # in a row group of a Parquet file
# Text that a spreadsheet would take for a formula. Plain signed numbers are harmless.
_FORMULA_LIKE = r"^'*[=+\-@\t\r]"
_NUMBER = r"^[+-]?\d+(\.\d*)?$"


def write_csv(frame: pl.DataFrame, path: Path) -> None:
    """Labels stay text in a spreadsheet: an apostrophe goes before any that looks like a formula."""
    labels = [pl.col(name).cast(pl.String) for name, kind in frame.schema.items() if kind in (pl.String, pl.Enum)]
    guarded = frame.with_columns(
        pl.when(label.str.contains(_FORMULA_LIKE) & ~label.str.contains(_NUMBER))
        .then(label.str.replace("^", "'"))
        .otherwise(label)
        for label in labels
    )
    guarded.rename({name: "'" + name for name in frame.columns if re.match(_FORMULA_LIKE, name)}).write_csv(path)


def read_csv(path: Path, schema: dict[str, Any]) -> pl.DataFrame:
    """The table that `write_csv` was given."""
    if not (written := path.read_bytes()).endswith(b"\n"):  # else a number that was cut short would pass
        raise ValueError(f"{path} is cut short")
    frame = pl.read_csv(written, schema=schema)
    label = pl.col(pl.String)
    return frame.with_columns(
        pl.when(label.str.contains(_FORMULA_LIKE)).then(label.str.strip_prefix("'")).otherwise(label)
    )


def write_parquet(frames: Iterator[pl.DataFrame], path: Path, compression: Any) -> None:
    """One file from frames that need not fit in memory together."""
    waiting = [next(frames)]

    def source(*_: Any) -> Iterator[pl.DataFrame]:
        yield waiting.pop()
        for frame in frames:  # on a thread of polars', while the main one cannot heed a signal
            interrupts.check()
            yield frame

    group = max(1000, _GROUP_VALUES // waiting[0].width)
    table = register_io_source(source, schema=waiting[0].schema)
    table.sink_parquet(path, compression=compression, statistics=False, row_group_size=group)


@contextmanager
def publish(out: str | os.PathLike[str], inputs: Inputs | None = None) -> Iterator[Path]:
    """Yield an empty folder to write into; on success its files replace the same command's earlier results in `out`.

    They never replace `inputs`. Until then they are in a folder that only its owner can enter.
    """
    out = Path(out).expanduser()
    target, private = writable_folder(out), None
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with turn_at(target), interrupts.uninterrupted():
            private = _private_folder(target)
        yield (staging := private / "results")
        write_manifest(staging)
        with turn_at(target):
            _check_all(staging, out, inputs or [])
            _keep_access(staging, target)
            interrupts.check()
            with interrupts.uninterrupted():
                if private.parent == target or not _swap(staging, target):
                    _remove_results(target)
                    _move_in(staging, target)
    except (OSError, pl.exceptions.ComputeError) as error:  # polars reports a full disk as the latter
        raise WriteError(
            f"The results could not be written to {out}: {error}. Earlier results are untouched. "
            "Free some space, or choose another --out."
        ) from None
    finally:
        if private is not None:
            shutil.rmtree(private, ignore_errors=True)


def _private_folder(target: Path) -> Path:
    """It is made inside `target`, so that what it holds inherits the group and the default ACL of that folder."""
    for folder in (target.parent, target):
        remove_orphans(folder, _STAGING)
    whole = _can_be_swapped(target)
    private = Path(tempfile.mkdtemp(prefix=_STAGING + owner_tag(), dir=target if target.exists() else target.parent))
    try:
        (private / "results").mkdir()
    except OSError:
        private.rmdir()
        raise
    with suppress(OSError):  # as across a project's quota
        return private.rename(target.parent / private.name) if whole else private
    return private


def _check_all(staging: Path, out: Path, inputs: Inputs) -> None:
    """A sub-folder that is there already may hold files of the user's, as `out` may."""
    merged = [path for path in staging.iterdir() if path.is_dir() and is_folder(out / path.name)]
    names = [path.name for path in staging.iterdir() if path not in merged and path.name != MANIFEST]
    check_replaceable(out, names, command_of(staging), inputs)
    for path in merged:
        _check_all(path, out / path.name, inputs)


def _can_be_swapped(folder: Path) -> bool:
    """Whether it holds only results, and can be replaced as a whole."""
    if not folder.exists():
        return True
    if folder.is_mount() or not os.access(folder.parent, os.W_OK):
        return False
    with suppress(FileNotFoundError):
        if folder == Path.cwd():
            return False
    earlier = earlier_results(folder)
    only_results = {path.name for path in folder.iterdir()} <= earlier | {MANIFEST}
    return only_results and all(_can_be_swapped(folder / name) for name in earlier if is_folder(folder / name))


def _keep_access(new: Path, old: Path) -> None:
    """Give a file or a folder, and all in it, the group, mode and ACL of the one that it replaces, where allowed."""
    if not old.exists() or new.is_dir() != old.is_dir():
        return
    for path in new.iterdir() if new.is_dir() else ():
        _keep_access(path, old / path.name)
    with suppress(OSError, AttributeError):
        os.chown(new, -1, old.stat().st_gid)
        for name in _acls(new).keys() - _acls(old).keys():
            os.removexattr(new, name)
        for name, value in _acls(old).items():
            os.setxattr(new, name, value)
        new.chmod(stat.S_IMODE(old.stat().st_mode) | (stat.S_IRWXU if new.is_dir() else stat.S_IRUSR))


def _acls(path: Path) -> dict[str, bytes]:
    with suppress(OSError, AttributeError):
        return {name: os.getxattr(path, name) for name in os.listxattr(path) if "acl" in name}
    return {}


def _access(path: Path) -> tuple[int, int, int, dict[str, bytes]]:
    status = path.stat()
    return status.st_uid, status.st_gid, status.st_mode, _acls(path)


def _swap(staging: Path, target: Path) -> bool:
    """Leave the new results at `target` and any old ones beside `staging`. False if the folder itself must stay."""
    if not target.exists():
        staging.rename(target)
        return True
    if not _can_be_swapped(target) or _access(staging) != _access(target):
        return False
    if sys.platform == "linux":
        with suppress(AttributeError):  # renameat2(RENAME_EXCHANGE) swaps in one step, so a kill cannot split it
            if ctypes.CDLL(None).renameat2(-100, bytes(staging), -100, bytes(target), 2) == 0:
                return True
    aside = target.with_name(f"{target.name}.earlier-{secrets.token_hex(4)}")
    target.rename(aside)
    staging.rename(target)
    aside.rename(staging)
    return True


def _remove_results(folder: Path) -> None:
    """All the old files go before a new one comes, so two runs never mix. fit.json goes first."""
    for path in (folder / name for name in sorted(earlier_results(folder), key=lambda name: name != "fit.json")):
        if not is_folder(path):
            path.unlink()
            continue
        _remove_results(path)
        with suppress(OSError):  # the user's own files stay
            (path / MANIFEST).unlink()
            path.rmdir()


def _move_in(staging: Path, target: Path) -> None:
    """File by file, into a folder that stays. The manifest comes first, and fit.json last."""
    for path in sorted(staging.iterdir(), key=lambda path: (path.name != MANIFEST, path.name == "fit.json")):
        if path.is_dir() and (target / path.name).exists():
            _remove_results(target / path.name)
            _move_in(path, target / path.name)
        else:
            path.replace(target / path.name)
