"""A fit's tables and record as files, and back."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from coxpois.errors import InputError
from coxpois.inference.record import FORMAT_VERSION, Record, Tables
from coxpois.message_parts import unparted
from coxpois.options.fields import describe
from coxpois.output import not_converged
from coxpois.output.atomic_folder import read_csv, write_csv
from coxpois.output.impact import impact_table
from coxpois.output.privacy import PRIVATE, lists_people, personal_columns, restore, separated, shareable
from coxpois.output.ratio_table import fit_table, subgroup_table
from coxpois.output.upgrade import upgraded
from coxpois.version import __version__

_PARQUET = {"baseline", "baseline_means", "baseline_variance", "eventless_strata", "random_effects"}
_TYPES = {"String": pl.String, "Float64": pl.Float64, "Int64": pl.Int64, "Boolean": pl.Boolean}
_NEEDED_KEYS = Record.__required_keys__ | {"versions", "inputs"}


def write_fit(folder: Path, record: Record, tables: Tables) -> None:
    """A table goes to CSV if that can hold its types, else to Parquet. fit.json lists each CSV's types.

    What could name a person goes only to Parquet files.
    """
    people = personal_columns(record)
    record, tables, private = separated(record, tables)
    if private.height:
        private.write_parquet(folder / PRIVATE)
    schemas: dict[str, Any] = {}
    for name, frame in tables.items():
        types = {column: str(dtype) for column, dtype in frame.schema.items()}
        if name in _PARQUET or lists_people(frame, people) or not set(types.values()) <= set(_TYPES):
            frame.write_parquet(folder / f"{name}.parquet")
            schemas[name] = None
        else:
            write_csv(frame, folder / f"{name}.csv")
            schemas[name] = types if record["converged"] else types | {not_converged.COLUMN: "Boolean"}
    _write_for_readers(folder, record, tables)
    lines = [
        f" {json.dumps(key)}: {json.dumps(_finite(value), ensure_ascii=False)}"
        for key, value in {**record, "tables": schemas}.items()
    ]
    (folder / "fit.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def write_report(folder: Path, record: Record, tables: Tables) -> None:
    from coxpois.output.report.page import report

    page = report(*separated(record, tables)[:2])
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")


def _write_for_readers(folder: Path, record: Record, tables: Tables) -> None:
    """The tables for a paper as Markdown and LaTeX, and the subgroups' forest plot. None is read back."""
    if record["terms"]:
        fit_table(record, tables).journal().write(folder, "ratios")
    if "impact" in tables:
        impact_table(record, tables).write(folder, "impact")
    if subgroups := subgroup_table(record, tables):
        from coxpois.output.plots.matplotlib_backend import draw

        subgroups.journal().write(folder, "subgroups")
        draw(subgroups.chart()).savefig(folder / "subgroups.png")


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_table(path: Path, schema: dict[str, Any] | None = None) -> pl.DataFrame:
    """A fit's table as it was before it was saved. A CSV file needs its schema."""
    table = read_csv(path, schema) if schema else pl.read_parquet(path, glob=False)
    return table.drop(not_converged.COLUMN, strict=False)


def read_fit(folder: Path) -> tuple[Record, Tables]:
    if not (folder / "fit.json").is_file():
        raise InputError(f"{folder} holds no saved fit: it has no fit.json. Name the --out folder of a finished run.")
    name = "fit.json"
    try:
        record = json.loads((folder / name).read_text(encoding="utf-8"))
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"The fit in {folder} has format {record['format_version']}, newer than this coxpois reads. Upgrade it."
            )
        if "method" in record:
            raise InputError(f"{folder} holds the results of `coxpois {record['method']}`, not a Cox fit.")
        if not (set(record) >= _NEEDED_KEYS and {"coefficients", "baseline"} <= set(record["tables"])):
            raise LookupError
        tables = {}
        for table, types in record.pop("tables").items():
            name = Path(f"{table}.{'csv' if types else 'parquet'}").name
            schema = {column: _TYPES[kind] for column, kind in (types or {}).items()}
            tables[table] = read_table(folder / name, schema)
        name = "fit.json"
        record, tables = upgraded(record, tables)
        name = PRIVATE
        restore(record, tables, folder / PRIVATE)
        if record["versions"]["coxpois"].startswith("1.0"):  # which saved its warnings with their ids
            record["warnings"] = list(map(unparted, record["warnings"]))
        if tables["coefficients"]["term"].to_list() != record["terms"]:
            raise InputError(f"coefficients.csv in {folder} does not match its fit.json. Restore it, or fit again.")
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, pl.exceptions.PolarsError):
        raise InputError(
            f"The fit in {folder} cannot be read: {name} is missing or damaged. Restore it, or fit again."
        ) from None
    return record, tables


def write_run(path: Path, options: Any, people: Sequence[str] = (), **messages: list[str]) -> None:
    """What other commands keep in place of fit.json. `people` are columns that name people, beside the options' id."""
    shared = shareable({**messages, "options": describe(options)}, people)
    run = {"format_version": 1, **shared, "versions": {"coxpois": __version__}}
    path.write_text(json.dumps(run, indent=1), encoding="utf-8")
