"""`coxpois load`, and the fingerprints of a fit's tables."""

import hashlib
from pathlib import Path
from typing import Any

from coxpois.cohort.bands import BAND_TABLE
from coxpois.cohort.plan import Plan
from coxpois.cohort.source import open_tables, write_tables
from coxpois.messages import Warnings
from coxpois.options.fields import declared_with
from coxpois.options.fit import FitOptions, LoadOptions
from coxpois.options.groups.random_effects import GEOMETRY
from coxpois.random_effects.covariance.boundary_files import fingerprint as boundary_fingerprint
from coxpois.tables.checks import check_reading
from coxpois.tables.open import open_table


def load(options: LoadOptions) -> str:
    """Write a store of all the tables' columns, and describe it."""
    from coxpois.store.reading import open_store

    warnings = Warnings()
    with warnings.collecting():
        check_reading(tables := open_tables(options), options)
    write_tables(options.store, tables, warnings, options.memory)
    with open_store(options.store) as store:
        return store.describe()


def fingerprints(plan: Plan) -> list[dict[str, Any]]:
    """The role, name and checksum of every table that the fit depends on."""
    options = plan.options
    inputs = [{"role": "primary", **plan.primary.fingerprint()}]
    inputs += [{"role": "lookup", **known} for known in inputs[0].pop("lookups", ())]
    secondaries = [secondary.table for secondary in plan.secondaries if secondary.table.name != BAND_TABLE]
    inputs += [{"role": "secondary", **table.fingerprint()} for table in secondaries]
    for role in declared_with(FitOptions, kind=GEOMETRY):
        for level, source in getattr(options, role).items():
            known = boundary_fingerprint(source) if role == "boundaries" else _geometry_fingerprint(source, options)
            inputs.append({"role": f"{role} of {level}", **known})
    return inputs


def _geometry_fingerprint(source: Any, options: FitOptions) -> dict[str, Any]:
    if isinstance(source, str | Path) and Path(source).is_file():  # it may be a GAL file, which is no table
        with open(source, "rb") as file:
            return {"name": Path(source).name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    return open_table(source, options).fingerprint()
