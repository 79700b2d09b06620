"""Open a store as tables. Every block is checked against its checksum as it is read."""

import contextlib
import json
import os
import textwrap
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.messages import count, progress
from coxpois.store import format as store_format
from coxpois.tables.base import ColumnLabels, Provenance, Table
from coxpois.tables.normalised import NormalisedTable
from coxpois.tables.values import is_text


def open_store(path: str | os.PathLike[str]) -> "Store":
    path = Path(path).expanduser()
    try:
        marked = store_format.has_mark(path)
    except FileNotFoundError:
        raise InputError(f"There is no store {path}. Make one with `coxpois load`.") from None
    except OSError as error:
        raise InputError(f"Cannot read the store {path}: {error.strerror}.") from None
    if not marked:
        raise InputError(f"{path} is not a coxpois store, or is an unfinished one. Make one with `coxpois load`.")
    with _reporting_damage(path, "it is cut short, or its index cannot be read"):
        # A store never changes in place, and shared file systems often refuse locks.
        file = h5py.File(path, "r", locking=False)
        try:
            return Store(path, file)
        except BaseException:
            file.close()
            raise


class Store:
    """The tables of one cohort. They can be read until the store is closed.

    `primary` and `secondaries` give the values as stored. A fit reads `tables`.
    """

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self._file = path, file
        manifest = _read_manifest(path, file)
        self.settings: dict[str, Any] = manifest["settings"]
        self._written_by = manifest["written_by"]
        self._tables = [_Blocks(path, file, entry) for entry in manifest["tables"]]
        self.primary: Table = self._tables[0]
        self.secondaries: list[Table] = list(self._tables[1:])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def verify(self) -> None:
        """Read every block, and refuse the store if one is damaged."""
        for table in self._tables:
            table.verify()

    def tables(self, text: Sequence[str] = ()) -> list[Table]:
        """The tables as a fit reads them, the primary first. `text` adds to the --text of the import."""
        for table in self._tables:
            for column in filter(None, map(table.find, text)):
                dtype = table.schema[column]
                if not (is_text(dtype) or dtype.is_integer() or column in table.entry.get("text", ())):
                    raise InputError(
                        f"--text names '{column}', but the store {self.path} holds it as {_kind(dtype)}, not as it "
                        f"was typed. Make the store again with `coxpois load --text {column}`."
                    )
        return [StoredTable(table, text) for table in self._tables]

    def describe(self) -> str:
        size, version = self._file.id.get_filesize() / 1e6, store_format.FORMAT_VERSION
        lines = [f"Store {self.path.name}: format {version}, {size:,.1f} MB, by coxpois {self._written_by}"]
        for table in self._tables:
            role = "Primary" if table is self.primary else "Secondary"
            lines.append(f"{role} table, from {table.name}: {count(table.height, 'row')}")
            kinds: dict[str, list[str]] = {}
            for name, dtype in table.schema.items():
                kinds.setdefault("unusable" if name in table.problems else _kind(dtype), []).append(name)
            for kind, names in kinds.items():
                lines += textwrap.wrap(
                    ", ".join(names), 100, initial_indent=f"  {kind:<12}", subsequent_indent=" " * 14
                )
            lines += [f"  {problem}" for problem in table.problems.values()]
        return "\n".join(lines)


class StoredTable(NormalisedTable):
    """A table of a store. Another process can be sent it, and opens the store for itself."""

    table: "_Blocks"

    def __init__(self, blocks: "_Blocks", text: Sequence[str]) -> None:
        super().__init__(blocks, [*blocks.entry.get("text", ()), *text])
        self.path = blocks.path

    def between(self, columns: Sequence[str], first: int, end: int) -> pl.DataFrame:
        """Rows first to end, reading only the blocks that hold them."""
        names, size = self._usable(columns), self.table.entry["block_rows"]
        self.look_into(names)
        frames = [self.table.block(names, block) for block in range(first // size, -(-end // size))]
        return self.normalise(pl.concat(frames, rechunk=False).slice(first % size, end - first))

    def __getstate__(self) -> dict[str, Any]:
        self.look_into([name for name in self.schema if name not in self.problems])  # once, not in every process
        return vars(self)

    def _spellings(self, name: str) -> Iterator[pl.Series]:
        return self.table.spellings(name)


class _Blocks(Table):
    """The values as they were stored."""

    def __init__(self, path: Path, file: h5py.File, entry: dict[str, Any]) -> None:
        self.path, self._group, self.entry = path, file[entry["group"]], entry
        self.name, self.height, self.problems = entry["name"], entry["rows"], entry["problems"]
        self.schema = {column["name"]: store_format.restore_type(column) for column in entry["columns"]}
        self.labels = {name: ColumnLabels(**labels) for name, labels in entry.get("labels", {}).items()}
        self.partial = frozenset(entry.get("partial", ()))
        self.date_format = entry.get("date_format")
        self._positions = {name: position for position, name in enumerate(self.schema)}
        index = {part: self._group[part][()] for part in ("checksums", "places")}
        if store_format.checksum(index) != entry["checksum"]:
            raise _damaged(path, f"the index of {self.name} fails its checksum")
        self._checksums = index["checksums"]
        self._provenance = Provenance([(unit, name) for unit, name in entry["sources"]], index["places"])

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        return (self.block(columns, block) for block in range(len(self._checksums)))

    def spellings(self, name: str) -> Iterator[pl.Series]:
        """The distinct values of each block of a text column."""
        return (store_format.labels_of(self._load(name, block)) for block in range(len(self._checksums)))

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the file again."""
        return _reopen, (self.path.absolute(), self.entry)

    def provenance(self) -> Provenance:
        return self._provenance

    def fingerprint(self) -> dict[str, Any]:
        return dict(self.entry["fingerprint"])

    def verify(self) -> None:
        for block in range(len(self._checksums)):
            for name in self.schema:
                if name not in self.problems:
                    self._load(name, block)
            progress(f"Verifying {self.name}", block + 1, len(self._checksums))

    def block(self, columns: Sequence[str], block: int) -> pl.DataFrame:
        return pl.DataFrame([store_format.unpack(name, self.schema[name], self._load(name, block)) for name in columns])

    def _load(self, name: str, block: int) -> store_format.Arrays:
        if not self._group:
            raise ValueError(f"The store {self.path} is closed.")
        position = self._positions[name]
        what = f"block {block} of the column '{name}' of {self.name}"
        with _reporting_damage(self.path, f"{what} cannot be read"):
            keys = {part: f"{position}/{block}{part}".encode() for part in store_format.PARTS}
            group = self._group.id
            arrays = {part: _read_array(group, key) for part, key in keys.items() if group.links.exists(key)}
        if store_format.VALUES not in arrays or store_format.checksum(arrays) != self._checksums[block, position]:
            raise _damaged(self.path, f"{what} fails its checksum")
        return arrays


def _reopen(path: Path, entry: dict[str, Any]) -> _Blocks:
    with _reporting_damage(path, "it is cut short, or its index cannot be read"):
        return _Blocks(path, h5py.File(path, "r", locking=False), entry)


def _read_array(group: h5py.h5g.GroupID, key: bytes) -> np.ndarray:
    """By h5py's low-level calls, which cost a fraction of the others on the many small datasets."""
    dataset = h5py.h5d.open(group, key)
    array = np.empty(dataset.shape, dataset.dtype)
    dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, array)
    return array


def _read_manifest(path: Path, file: h5py.File) -> dict[str, Any]:
    if "manifest" not in file:
        raise InputError(f"The store {path} is unfinished. Make it again with `coxpois load`.")
    version = int(file.attrs["format_version"])
    if version > store_format.FORMAT_VERSION:
        raise InputError(
            f"The store {path} has format {version}, which is newer than this coxpois reads "
            f"({store_format.FORMAT_VERSION}). Upgrade coxpois, or make the store again with `coxpois load`."
        )
    text = file["manifest"][()].tobytes()
    if zlib.crc32(text) != file["manifest"].attrs["checksum"]:
        raise _damaged(path, "its manifest fails its checksum")
    return json.loads(text)


def _kind(dtype: pl.DataType) -> str:
    if dtype.is_numeric():
        return "integers" if dtype.is_integer() else "numbers"
    return "dates" if dtype.is_temporal() else "true/false" if dtype == pl.Boolean else "text"


def _damaged(path: Path, why: str) -> InputError:
    return InputError(f"The store {path} is damaged: {why}. Copy it again, or make it again with `coxpois load`.")


@contextlib.contextmanager
def _reporting_damage(path: Path, why: str) -> Iterator[None]:
    """Turn the many kinds of error that h5py raises on a damaged file into one InputError."""
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        raise _damaged(path, why) from error
