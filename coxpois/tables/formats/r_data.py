"""Data frames in R's .rds and .rda files. rdata parses the file; its objects are only read, never run."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.messages import listing
from coxpois.options.groups.reading import Reading
from coxpois.runtime.decoding import decoded
from coxpois.tables.base import ColumnLabels
from coxpois.tables.files import File, import_extra
from coxpois.tables.formats.dataframes import FrameTable
from coxpois.tables.values import to_factor, to_labels

_LATIN1, _UTF8 = 1 << 2, 1 << 3  # a string's flags
_UNITS_PER_DAY = {"secs": 86_400, "mins": 1440, "hours": 24, "days": 1, "weeks": 1 / 7}
_NO_INTEGER64 = -(2**63)


class RTable(FrameTable):
    """`wanted` comes from 'study.rda#people', and picks one of several data frames."""

    in_memory = False  # so that it is not held while the model is fitted

    def __init__(self, file: File, reading: Reading, wanted: str | None) -> None:
        self._file, self._encoding = file, reading.encoding
        parser = import_extra("rdata.parser", "r", file.name)
        with file.reading("R data"), warnings.catch_warnings(action="ignore"):  # of endings that do not fit
            frames = dict(self._frames(parser.parse_data(file.path.read_bytes()).object))
            chosen = _choose_frame(file.name, list(frames), wanted)
            columns, labels = self._columns(frames[chosen])
        super().__init__(pl.DataFrame(columns), f"{file.name}#{chosen}" if len(frames) > 1 else file.name, reading)
        self.declare_labels(labels)

    def fingerprint(self) -> dict[str, Any]:
        return {**self._file.fingerprint(), "name": self.name}

    def _frames(self, top: Any) -> Iterator[tuple[str, Any]]:
        """The data frames by name: the object itself, the items of a list, or the objects of a workspace."""
        if self._is_frame(top):
            named = [("", top)]
        elif top.info.type.name == "VEC":
            named = list(zip(self._words(_attributes(top).get("names")), top.value, strict=False))
        else:
            named = list(_pairs(top))
        return ((name, item) for name, item in named if self._is_frame(item))

    def _is_frame(self, item: Any) -> bool:
        return item.info.type.name == "VEC" and "data.frame" in self._words(_attributes(item).get("class"))

    def _columns(self, frame: Any) -> tuple[dict[str, pl.Series], dict[str, ColumnLabels]]:
        items = [self._column(item) for item in frame.value]
        height = next((len(series) for series in items if series is not None), 0)
        columns, labels = {}, {}
        for name, item, series in zip(self._words(_attributes(frame)["names"]), frame.value, items, strict=True):
            name = name or ""
            while name in columns:  # the table trims them and reports the clash
                name += " "
            columns[name] = pl.Series([], dtype=pl.List(pl.Null)).clear(height) if series is None else series
            labels[name] = self._labels(_attributes(item))
        return columns, labels

    def _column(self, item: Any) -> pl.Series | None:
        """None for what is not one value a row: a list, or a matrix such as Surv's."""
        attributes, series = _attributes(item), self._vector(item)
        if series is None or ("dim" in attributes and np.prod(attributes["dim"].value[1:]) > 1):
            return None
        classes = self._words(attributes.get("class"))
        if "factor" in classes:
            return to_factor(pl.Series(self._words(attributes["levels"]), dtype=pl.String), series - 1)
        if "integer64" in classes:  # the bits of integers, kept in doubles
            return pl.Series(item.value.astype(np.float64).view(np.int64)).replace(_NO_INTEGER64, None)
        if "Date" in classes and (series == series.floor()).all():
            return series.cast(pl.Int32, strict=False).cast(pl.Date)
        if "Date" in classes or "POSIXct" in classes:
            ticks = series.cast(pl.Float64) * (86_400e6 if "Date" in classes else 1e6)
            return ticks.round().cast(pl.Int64, strict=False).cast(pl.Datetime("us"))
        if "difftime" in classes:
            return series / _UNITS_PER_DAY[self._words(attributes["units"])[0]]
        return self._without_user_missing(series, attributes)

    def _without_user_missing(self, series: pl.Series, attributes: dict[str, Any]) -> pl.Series:
        """haven can keep SPSS's user-missing values, and lists them."""
        if "na_values" in attributes and (values := self._vector(attributes["na_values"])) is not None:
            series = series.set(series.is_in(values.cast(series.dtype).implode()).fill_null(False), None)
        if "na_range" in attributes:
            series = series.set(series.is_between(*attributes["na_range"].value).fill_null(False), None)
        return series

    def _vector(self, item: Any) -> pl.Series | None:
        kind = item.info.type.name
        if kind == "STR":
            return pl.Series(self._words(item), dtype=pl.String)
        if kind not in ("LGL", "INT", "REAL"):
            return None
        values = np.ma.getdata(item.value)
        series = pl.Series(values.astype(values.dtype.newbyteorder("=")), nan_to_null=True)
        return series.set(pl.Series(np.ma.getmaskarray(item.value)), None)

    def _labels(self, attributes: dict[str, Any]) -> ColumnLabels:
        """As haven and Hmisc keep them."""
        variable, values = next(iter(self._words(attributes.get("label"))), None), {}
        if "labels" in attributes and (codes := self._vector(attributes["labels"])) is not None:
            names = self._words(_attributes(attributes["labels"]).get("names"))
            values = {code: name for code, name in zip(to_labels(codes), names, strict=False) if code and name}
        return ColumnLabels(variable or None, values)

    def _words(self, item: Any) -> list[Any]:
        """A character vector, with None for NA; empty for anything else."""
        if item is None or item.info.type.name != "STR":
            return []
        return [None if word.value is None else self._decoded(word.value, word.info.gp) for word in item.value]

    def _decoded(self, data: bytes, flags: int) -> str:
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self._encoding
        return decoded(data, encoding, self._file.name)


def _pairs(item: Any) -> Iterator[tuple[str, Any]]:
    """The names and values in one of R's linked lists."""
    while item is not None and item.info.type.name == "LIST":
        if item.tag is not None:
            yield (item.tag.referenced_object or item.tag).value.value.decode(errors="replace"), item.value[0]
        item = item.value[1]


def _attributes(item: Any) -> dict[str, Any]:
    return dict(_pairs(item.attributes))


def _choose_frame(file: str, names: list[str], wanted: str | None) -> str:
    if not names:
        raise InputError(f"{file} holds no data frame. In R, save one with saveRDS(as.data.frame(x), file).")
    if wanted and wanted not in names:
        raise InputError(f"{file} has no data frame '{wanted}'.{did_you_mean(wanted, names)} It has: {listing(names)}.")
    if not wanted and len(names) > 1:
        raise InputError(
            f"{file} holds several data frames: {listing(names)}. Name one after the file's name: '{file}#{names[0]}'."
        )
    return wanted or names[0]
