"""A fit's tables and record as files, and back."""

import json
from pathlib import Path
from typing import Any

import polars as pl

from coxpois.errors import InputError
from coxpois.inference.record import FORMAT_VERSION, Record, Results, Tables
from coxpois.output import not_converged
from coxpois.output.atomic_folder import read_csv, write_csv
from coxpois.output.impact import impact_table
from coxpois.output.privacy import PRIVATE, Shareable, lists_people, restored, shared_results, write_private
from coxpois.output.ratio_table import fit_table, subgroup_table
from coxpois.output.upgrade import upgrade

_PARQUET = {"baseline", "baseline_means", "baseline_variance", "eventless_strata", "random_effects"}
_TYPES = {"String": pl.String, "Float64": pl.Float64, "Int64": pl.Int64, "Boolean": pl.Boolean}
_NEEDED_KEYS = Record.__required_keys__ | {"versions", "inputs"}


def write_fit(folder: Path, shared: Shareable, whole: Tables) -> dict[str, Any]:
    """Write every table, and the report if the options ask. Gives each CSV file's types, for fit.json to list.

    A table goes to CSV if that can hold its types. What could name a person goes only to Parquet files.
    """
    write_private(shared, whole, folder)
    record, tables = shared_results(shared, whole)
    schemas: dict[str, Any] = {}
    for name, frame in tables.items():
        types = {column: str(dtype) for column, dtype in frame.schema.items()}
        if name in _PARQUET or lists_people(frame, shared.people) or not set(types.values()) <= set(_TYPES):
            frame.write_parquet(folder / f"{name}.parquet")
            schemas[name] = None
        else:
            write_csv(frame, folder / f"{name}.csv")
            schemas[name] = types if record["converged"] else types | {not_converged.COLUMN: "Boolean"}
    _write_for_readers(folder, record, tables)
    return schemas


def _write_for_readers(folder: Path, record: Record, tables: Tables) -> None:
    """The tables for a paper as Markdown and LaTeX, the subgroups' forest plot, and the report. None is read back."""
    if record["terms"]:
        fit_table(record, tables).journal().write(folder, "ratios")
    if "impact" in tables:
        impact_table(record, tables).write(folder, "impact")
    if subgroups := subgroup_table(record, tables):
        from coxpois.output.plots.matplotlib_backend import draw

        subgroups.journal().write(folder, "subgroups")
        draw(subgroups.chart()).savefig(folder / "subgroups.png")
    if record["options"]["report"]:
        from coxpois.output.report.page import report

        (folder / "report.html").write_text(report(record, tables), encoding="utf-8", errors="replace")


def read_table(path: Path, schema: dict[str, Any] | None = None) -> pl.DataFrame:
    """A fit's table as it was before it was saved. A CSV file needs its schema."""
    table = read_csv(path, schema) if schema else pl.read_parquet(path, glob=False)
    return table.drop(not_converged.COLUMN, strict=False)


def read_fit(folder: Path) -> Results:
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
        tables = {}
        for table, types in record.pop("tables").items():
            name = Path(f"{table}.{'csv' if types else 'parquet'}").name
            schema = {column: _TYPES[kind] for column, kind in (types or {}).items()}
            tables[table] = read_table(folder / name, schema)
        name = "fit.json"
        results = upgrade(record, tables)
        if not (set(results.record) >= _NEEDED_KEYS and {"coefficients", "baseline"} <= set(tables)):
            raise LookupError
        if tables["coefficients"]["term"].to_list() != record["terms"]:
            raise InputError(f"coefficients.csv in {folder} does not match its fit.json. Restore it, or fit again.")
        name = PRIVATE
        return restored(results, folder)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, pl.exceptions.PolarsError):
        raise InputError(
            f"The fit in {folder} cannot be read: {name} is missing or damaged. Restore it, or fit again."
        ) from None
