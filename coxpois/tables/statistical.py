"""SAS, Stata and SPSS files."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from coxpois.errors import InputError
from coxpois.messages import note
from coxpois.options.vocabulary import Reading
from coxpois.tables.files import File, import_extra
from coxpois.tables.typed import TypedTable

_KINDS = {".sas7bdat": "SAS", ".xpt": "SAS transport", ".dta": "Stata"}
_TRANSPORT_RECORD = 80
_BATCH_CELLS = 1_000_000


class StatisticalTable(TypedTable):
    """Special and user-defined missing values are null. A column with value labels keeps its codes."""

    def __init__(self, file: File, reading: Reading) -> None:
        self._file, self._readstat = file, import_extra("polars_readstat", "readstat", file.name)
        self._kind = _KINDS.get(file.path.suffix.lower(), "SPSS")
        # This format does not record its number of rows.
        if self._kind == "SAS transport" and file.size % _TRANSPORT_RECORD:
            raise InputError(f"{file.name} is cut short: it does not end on a whole record. Copy it again.")
        with file.reading(self._kind):
            reader = self._readstat.ScanReadstat(str(file.path))
            declared, metadata = dict(reader.schema), reader.metadata
            height = metadata.get("row_count")
            if not height or not 0 < height < 2**32 - 1:
                height = sum(frame.height for frame in self.raw(list(declared)[:1], _BATCH_CELLS))
        super().__init__(file.name, declared, height, reading)
        if labelled := [column["name"] for column in metadata.get("variables", []) if column.get("value_labels")]:
            note(
                f"{file.name}: value labels are not used, so these columns hold their codes: {', '.join(labelled)}. "
                "Write C(name) in the formula to make one a category."
            )

    def raw(self, columns: list[str], rows: int) -> Iterator[pl.DataFrame]:
        self._file.check_unchanged()
        rows = max(1000, min(rows, _BATCH_CELLS // max(1, len(columns))))
        with self._file.reading(self._kind):
            # One thread keeps the row order without holding finished batches back.
            scan = self._readstat.scan_readstat(str(self._file.path), threads=1, preserve_order=True, batch_size=rows)
            yield from scan.select(pl.selectors.by_name(columns)).collect_batches(chunk_size=rows)

    def fingerprint(self) -> dict[str, Any]:
        return self._file.fingerprint()
