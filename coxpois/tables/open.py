"""Open whatever a user calls a table."""

import os
from pathlib import PurePath
from typing import Any

from coxpois.errors import InputError
from coxpois.messages import note
from coxpois.options.groups.reading import Reading
from coxpois.tables import files
from coxpois.tables.base import Table
from coxpois.tables.folders import find_files
from coxpois.tables.formats.dataframes import open_frame
from coxpois.tables.formats.excel import open_workbook
from coxpois.tables.formats.multifile import MultiFileTable
from coxpois.tables.formats.parquet import ARROW_MAGIC, ARROW_STREAM_MAGIC, PARQUET_MAGIC, ColumnarTable
from coxpois.tables.formats.r_data import RTable
from coxpois.tables.formats.sas_stata_spss import StatisticalTable
from coxpois.tables.normalised import NormalisedTable
from coxpois.tables.text.reader import open_text

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NOT_READ = {
    ".zst": "compressed with Zstandard. Unpack it first",
    ".orc": "an ORC file. Save the table as Parquet",
    ".avro": "an Avro file. Save the table as Parquet",
    ".zip": "a zip archive. Unpack it first",
    ".h5": "an HDF5 file. If it is a coxpois store, give it as --store",
    ".json": "JSON. Save the table as CSV or Parquet",
    ".shp": "a shapefile. Save its table as CSV",
}


def open_table(source: Any, reading: Reading | None = None, label: str = "table") -> Table:
    """A path, a glob, a folder, or a polars, pandas or Arrow table. `label` names a table that is not a file."""
    reading = reading or Reading()
    if isinstance(source, Table):
        return source
    is_path = isinstance(source, str | os.PathLike)
    table = _open_files(os.fspath(source), reading, label) if is_path else open_frame(source, reading, label)
    if reading.date_format and table.date_format is None:
        note(f"{table.name}: no column is read with --date-format {reading.date_format}.")
    return NormalisedTable(table, reading.text)


def _open_files(path: str, reading: Reading, label: str) -> Table:
    given, sheet = _split_sheet(path)
    if not given.strip():
        raise InputError(f"The path of the {label} is empty.")
    parts = [_open_file(file, reading, sheet) for file in find_files(given)]
    if not any(part.height for part in parts):
        raise InputError(f"{given} has column names but no rows.")
    alone = len(parts) == 1 and not PurePath(parts[0].name).parent.parts
    return parts[0] if alone else MultiFileTable(PurePath(given).name or given, parts, reading)


def _split_sheet(given: str) -> tuple[str, str | None]:
    """'cohort.xlsx#exposure' names a sheet or an R data frame, so that one file can hold several of a run's tables."""
    path, _, sheet = given.rpartition("#")
    has_parts = path.lower().endswith(files.WORKBOOK + files.R)
    return (path, sheet) if has_parts and not os.path.exists(given) else (given, None)


def _open_file(file: files.File, reading: Reading, sheet: str | None) -> Table:
    """A file's first bytes count for more than its name: exports called .xls are often text."""
    suffix = file.path.suffix.lower()
    if not file.size:
        raise InputError(f"{file.name} is empty. It needs column names, then the rows.")
    if suffix in _NOT_READ:
        raise InputError(f"coxpois cannot read {file.name} as a table: it is {_NOT_READ[suffix]}.")
    if file.magic.startswith((PARQUET_MAGIC, ARROW_MAGIC, ARROW_STREAM_MAGIC)) and suffix not in files.TEXT:
        return ColumnarTable(file, reading)
    if suffix in files.PARQUET + files.ARROW:
        raise InputError(f"{file.name} is not a Parquet or Arrow file. If it is text, name it .csv.")
    if suffix in files.R:
        return RTable(file, reading, sheet)
    if suffix in files.STATISTICAL:
        return StatisticalTable(file, reading)
    if file.magic.startswith((_ZIP, _OLD_OFFICE)):
        return open_workbook(file, reading, sheet)
    return open_text(file, reading)
