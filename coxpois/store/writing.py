"""Stream tables into a store, which appears whole or not at all."""

import contextlib
import dataclasses
import glob
import json
import os
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from coxpois.errors import InputError, WriteError
from coxpois.messages import progress
from coxpois.runtime import interrupts
from coxpois.runtime.interrupts import uninterrupted
from coxpois.runtime.locks import turn_at
from coxpois.store import format as store_format
from coxpois.tables.base import Table
from coxpois.tables.normalised import NormalisedTable
from coxpois.version import __version__

_DRAFT = ".unfinished"


def write_store(
    path: str | os.PathLike[str],
    primary: Table,
    secondaries: Sequence[Table],
    *,
    rows: int,
    columns: Sequence[Sequence[str]] | None = None,
    settings: dict[str, Any] | None = None,
) -> None:
    """Write the tables in blocks of `rows` rows. `columns` lists those to keep of each table, the primary first."""
    tables = [primary, *secondaries]
    kept = [list(table.schema) for table in tables] if columns is None else columns
    groups = ["primary", *(f"secondary{number}" for number in range(1, len(tables)))]
    try:
        with _draft_of(Path(path).expanduser()) as draft:
            sink = _Sink(draft)
            with _hdf5(sink) as file:
                entries = [
                    _write_table(file, group, table, names, max(1, rows), sink)
                    for group, table, names in zip(groups, tables, kept, strict=True)
                ]
                _write_manifest(file, {"written_by": __version__, "settings": settings or {}, "tables": entries})
            sink.check()
    except OSError as error:
        raise WriteError(
            f"Cannot write the store {path}: {error.strerror or error}. Choose a folder that is writable and has room."
        ) from None


@contextlib.contextmanager
def _hdf5(sink: "_Sink") -> Iterator[h5py.File]:
    """HDF5 calls back into Python to write, and must never meet Ctrl-C there."""
    file = None
    try:
        with uninterrupted():
            file = h5py.File(sink, "w", libver=("v110", "v110"), userblock_size=store_format.USER_BLOCK)
        yield file
    finally:
        if file is not None:
            with uninterrupted():
                file.close()


def _write_table(
    file: h5py.File, title: str, table: Table, wanted: Sequence[str], rows: int, sink: "_Sink"
) -> dict[str, Any]:
    """Write these columns block by block. Returns the table's entry in the manifest."""
    text: set[str] = set()
    if isinstance(table, NormalisedTable):  # normalised as it is read again, so that importing takes one pass
        text, table = table.text, table.table
    names = list(dict.fromkeys(table.require(name, "the store") for name in wanted))
    positions = {name: at for at, name in enumerate(names)}
    # A column with a problem keeps its name, type and error message, but no values.
    with uninterrupted():
        group = file.create_group(title)
        folders = {name: group.create_group(str(at)) for name, at in positions.items() if name not in table.problems}
    checksums = np.zeros((-(-table.height // rows), len(names)), np.uint32)
    for block, frame in enumerate(table.batches(list(folders), rows)):
        with uninterrupted():
            for name, folder in folders.items():
                arrays = store_format.pack(frame[name])
                checksums[block, positions[name]] = store_format.checksum(arrays)
                for part, array in arrays.items():
                    folder.create_dataset(f"{block}{part}", data=array)
        sink.check()
        progress(f"Reading {table.name}", block * rows + frame.height, table.height)
    provenance = table.provenance()
    index = {"checksums": checksums, "places": np.ascontiguousarray(provenance.runs)}
    with uninterrupted():
        for part, array in index.items():
            group.create_dataset(part, data=array)
    return {
        "group": group.name,
        "name": table.name,
        "rows": table.height,
        "block_rows": rows,
        "columns": [{"name": name, **store_format.describe_type(table.schema[name])} for name in names],
        "problems": {name: text for name, text in table.problems.items() if name in names},
        "labels": {name: dataclasses.asdict(labels) for name, labels in table.labels.items() if name in names},
        "partial": [name for name in names if name in table.partial],
        "text": [name for name in names if name in text],
        "date_format": table.date_format,
        "fingerprint": table.fingerprint(),
        "sources": provenance.sources,
        "checksum": store_format.checksum(index),
    }


def _write_manifest(file: h5py.File, manifest: dict[str, Any]) -> None:
    """Written last, so that a store without a manifest is known to be unfinished."""
    text = json.dumps(manifest, default=os.fspath).encode()
    with uninterrupted():
        file.attrs["format_version"] = store_format.FORMAT_VERSION
        file.create_dataset("manifest", data=np.frombuffer(text, np.uint8)).attrs["checksum"] = zlib.crc32(text)


class _Sink:
    """The file as HDF5 sees it.

    HDF5 cannot close a file after a failed write, and may crash at exit, so failures are held back until `check`.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._failure: BaseException | None = None
        self.read, self.readinto = file.read, file.readinto  # type: ignore[attr-defined]
        self.seek, self.tell, self.flush = file.seek, file.tell, file.flush

    def write(self, data: memoryview) -> None:
        with self._holding_failure():
            rest = memoryview(data)
            while rest:
                rest = rest[self._file.write(rest) :]

    def truncate(self, size: int) -> None:
        with self._holding_failure():
            self._file.truncate(size)

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    @contextlib.contextmanager
    def _holding_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as failure:
            self._failure = self._failure or failure


@contextlib.contextmanager
def _draft_of(path: Path) -> Iterator[BinaryIO]:
    """A temporary file beside `path`, readable only by its owner, that is renamed to `path` on success."""
    path = path.resolve()
    replacing = path.exists()
    if replacing and not (path.is_file() and (store_format.has_mark(path) or not path.stat().st_size)):
        raise InputError(f"{path} exists and is not a coxpois store, so it is left alone. Give --store another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with turn_at(path):
        # Any draft that is here now is that of a killed run, and holds private data.
        for abandoned in path.parent.glob(f".{glob.escape(path.name)}.*{_DRAFT}"):
            with contextlib.suppress(OSError):  # a colleague's
                abandoned.unlink()
        descriptor, name = tempfile.mkstemp(_DRAFT, f".{path.name}.", path.parent)
        try:
            with open(descriptor, "r+b", buffering=0) as draft:
                yield draft
                draft.seek(0)
                draft.write(store_format.MARK)
                if replacing:  # a power cut must not cost the earlier store too
                    os.fsync(descriptor)
            interrupts.check()
            os.replace(name, path)
        finally:
            Path(name).unlink(missing_ok=True)
