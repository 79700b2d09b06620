"""The Python half of the R package.

Columns cross in memory as bytes, and the rest as lists and dicts. No NumPy array or pandas frame meets reticulate,
whose conversions of those depend on its version.
"""

import io
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from itertools import product
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import coxpois
from coxpois.formula import Encoding
from coxpois.formula.categorical import Categorical
from coxpois.formula.expand_terms import full_rank_parts
from coxpois.inference.record import kind_of
from coxpois.messages import quietly, warn
from coxpois.options.fields import convert
from coxpois.options.groups.reading import Reading
from coxpois.options.groups.results import Residual
from coxpois.store.reading import open_store
from coxpois.tables.base import Table
from coxpois.tables.open import open_table
from coxpois.tables.values import to_labels

Dict = dict[str, Any]
_NA_INTEGER, _NA_INTEGER64 = -(2**31), -(2**63)
_FOR_INTERVALS = ("baseline_", "effect_", "group_", "undetermined")  # how the tables begin that only predictions read


def run(name: str, arguments: Dict) -> Dict:
    """Call a function of this module. Its notes, warnings and refusal are returned for R to signal."""
    logger, notes = logging.getLogger("coxpois"), BufferingHandler(2**31)
    level, answer = logger.level, {}
    logger.addHandler(notes)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", coxpois.FitWarning)
            answer["value"] = globals()[name](**arguments)
    except coxpois.CoxpoisError as error:
        answer |= {"error": str(error), "bad_input": isinstance(error, coxpois.InputError)}
    finally:
        logger.removeHandler(notes)
        logger.setLevel(level)
    # By now the iterations are no news, and the record has them.
    said = [note.getMessage() for note in notes.buffer if note.msg.code != "iteration"]
    return answer | {"notes": said, "warnings": [str(warning.message) for warning in caught]}


def _from_r(value: Any) -> Any:
    """An option's value. R has no whole-number literals to speak of, so 10.0 is 10."""
    if isinstance(value, dict):
        if "__columns" in value:
            return pl.DataFrame([_series(**column) for column in value["__columns"]])
        return {key: _from_r(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_from_r(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**63 else value


def _series(name: str, kind: str, data: bytearray, levels: list[str]) -> pl.Series:
    if kind in ("double", "date", "time"):
        series = pl.Series(name, np.frombuffer(data, np.float64).copy(), nan_to_null=True)
        if kind == "double":
            return series
        whole = series.floor() if kind == "date" else (series * 1e6).round()
        return whole.cast(pl.Int64).cast(pl.Date if kind == "date" else pl.Datetime("us"))
    dtype, missing = (np.int64, _NA_INTEGER64) if kind == "integer64" else (np.int32, _NA_INTEGER)
    series = pl.Series(name, np.frombuffer(data, dtype).copy()).replace(missing, None)
    if kind in ("factor", "character"):
        return pl.Series(name, levels, pl.Enum(levels) if kind == "factor" else pl.String).gather(series - 1)
    return series.cast(pl.Boolean) if kind == "logical" else series


def _to_r(frame: pl.DataFrame) -> list[Dict]:
    return [{"name": series.name, **_column(series)} for series in frame]


def _column(series: pl.Series) -> Dict:
    kind = kind_of(series.dtype)
    if kind == "date" and series.dtype != pl.Date:
        kind, series = "text", series.cast(pl.String)
    if kind == "text" or (series.dtype.is_integer() and (series.cast(pl.Float64).abs() >= 2**53).any()):
        labels = series.cast(pl.String)
        levels = labels.drop_nulls().unique(maintain_order=True).to_list()
        return _column(labels.cast(pl.Enum(levels)).to_physical()) | {"kind": "text", "levels": levels}
    return {"kind": kind, "data": bytearray(series.to_physical().cast(pl.Float64).to_numpy().tobytes())}


@contextmanager
def _opened(path: str, stored: bool, options: Dict) -> Iterator[list[Table]]:
    """The tables at a path. What reading them has to say, the fit will say."""
    known = {field.name for field in fields(Reading)}
    reading = Reading(**convert(Reading, {key: _from_r(options[key]) for key in known & set(options)}))
    with quietly():
        if stored:
            with open_store(path) as store:
                yield store.tables(reading.text)
        else:
            yield [open_table(path, reading)]


def kinds(path: str, stored: bool, options: Dict) -> list[dict[str, str]]:
    """For each table at a path, what each column holds."""

    def kind(dtype: pl.DataType) -> str:
        return "time" if dtype.is_temporal() and dtype != pl.Date else kind_of(dtype)

    with _opened(path, stored, options) as tables:
        return [{name: kind(dtype) for name, dtype in table.schema.items()} for table in tables]


def distinct(path: str, stored: bool, options: Dict, column: str) -> list[Dict]:
    """The values of a column of the primary table, and how `event_value` spells each."""
    with _opened(path, stored, options) as tables:
        values = pl.concat(frame[column].unique() for frame in tables[0].batches([column])).unique().sort()
    return _to_r(pl.DataFrame({"value": values, "label": to_labels(values)}))


def recoded(products: list[list[Dict]]) -> list[int]:
    """The terms, by R's numbers, whose factors coxpois would not code as R does."""
    numbers = {text: at for at, text in enumerate(dict.fromkeys(f["text"] for each in products for f in each))}
    categorical = frozenset(numbers[f["text"]] for each in products for f in each if f["categorical"])
    terms = tuple(tuple(numbers[f["text"]] for f in each) for each in products)
    return [
        each[0]["term"]
        for each, parts in zip(products, full_rank_parts(terms, categorical), strict=True)
        if [set(part) for part in parts] != [{(numbers[f["text"]], f["categorical"] and f["reduced"]) for f in each}]
    ]


def _suffixes(factor: Any, given: Dict) -> list[str]:
    """What R adds to a variable's name for each of its columns."""
    if isinstance(factor, Categorical):
        dropped = factor.reference if given["reduced"] and len(factor.levels) > 1 else None
        return [level.upper() if given["logical"] else level for level in factor.levels if level != dropped]
    width = len(factor.names(False))
    return [str(number + 1) for number in range(width)] if width > 1 else [""]


def _warn_of_references(encoding: Encoding, products: list[list[Dict]]) -> None:
    """Where a factor's first level has no rows, coxph leaves out the last one instead."""
    changed = {
        (given["name"], given["reference"], factor.reference)
        for term, each in zip(encoding.terms, products, strict=True)
        for factor, given in zip(term.factors, each, strict=True)
        if isinstance(factor, Categorical) and given["reduced"] and given["reference"] not in (None, factor.reference)
    }
    for name, declared, used in sorted(changed):
        warn(f"No row in the fit has the reference level '{declared}' of {name}, so the reference is '{used}'.")


def _design(encoding: Encoding, products: list[list[Dict]]) -> pl.DataFrame:
    """Each column of the design under its Python and its R name, in R's order."""
    rows = []
    for term, given in zip(encoding.terms, products, strict=True):
        (part,) = term.parts
        choices = [list(enumerate(_suffixes(term.factors[at], given[at]))) for at, _ in part]
        for python, chosen in zip(term.names, product(*reversed(choices)), strict=True):
            by_factor = dict(zip((at for at, _ in reversed(part)), chosen, strict=True))
            name = ":".join(each["name"] + by_factor[at][1] for at, each in enumerate(given))
            order = [(each["piece"], by_factor[at][0]) for at, each in enumerate(given)]
            rows.append((given[0]["term"], order[::-1], python, name))
    return pl.DataFrame([row[2:] for row in sorted(rows)], {"python": pl.String, "r": pl.String}, orient="row")


@dataclass
class Held:
    """A fit, with the tables that it was given."""

    fit: coxpois.Fit
    primary: Any = None
    secondary: Any = None


def _ipc(frame: pl.DataFrame) -> bytearray:
    frame.write_ipc(buffer := io.BytesIO())
    return bytearray(buffer.getvalue())


def _summary(record: Dict, tables: dict[str, pl.DataFrame], products: list[list[Dict]]) -> str:
    """The fit's summary, with each ns() as it was typed, and not with the knots that R found for it."""
    text = json.dumps(record)
    for long, typed in {f["text"]: f["name"] for each in products for f in each if f["text"][:3] == "ns("}.items():
        text = text.replace(json.dumps(long)[1:-1], json.dumps(typed)[1:-1])
        renamed = pl.col(pl.String).str.replace_all(long, typed, literal=True)
        tables = {name: table.with_columns(renamed) for name, table in tables.items()}
    return repr(coxpois.Fit(json.loads(text), tables, Path()))


def fit(options: Dict, products: list[list[Dict]]) -> Dict:
    options = _from_r(options)
    fitted = coxpois.fit(**options)
    tables, record = fitted.tables, fitted.record
    _warn_of_references(encoding := Encoding.from_json(record["encoding"]), products)
    return {
        "held": Held(fitted, options.get("primary"), options.get("secondary")),
        "design": _to_r(_design(encoding, products)),
        "tables": {name: _to_r(table) for name, table in tables.items() if not name.startswith(_FOR_INTERVALS)},
        "record": json.loads(json.dumps({key: value for key, value in record.items() if key != "encoding"})),
        "text": _summary(record, tables, products),
        "saved": {"record": json.dumps(record), "tables": {name: _ipc(table) for name, table in tables.items()}},
    }


def restore(record: str, tables: dict[str, bytearray]) -> Held:
    """A fit that can predict, from what R keeps of it."""
    frames = {name: pl.read_ipc(io.BytesIO(data)) for name, data in tables.items()}
    return Held(coxpois.Fit(json.loads(record), frames, Path()))


def residuals(held: Held, kind: Residual) -> list[Dict]:
    """The row number, then the residuals."""
    frame = held.fit.residuals(kind)
    return _to_r(frame.drop(frame.columns[1]) if held.fit.record["roles"]["id"] else frame)


def predict(held: Held, options: Dict) -> list[Dict]:
    """With no `primary`, for the rows that were fitted: others may have levels that the fit has not seen."""
    options = _from_r(options)
    if "primary" in options:
        return _to_r(held.fit.predict(**options))
    rows = held.fit.residuals().select("row", fitted=pl.nth(-1).is_not_null()).filter("fitted")["row"]
    linked = {table["name"] for table in held.fit.record["secondary"]} - {"--split-at"}
    options = ({"secondary": held.secondary} if linked else {}) | options
    table = held.fit.predict(held.primary[rows], **options)
    return _to_r(table.with_columns(row=rows.gather(table["row"])) if "row" in table.columns else table)
