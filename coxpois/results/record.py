"""fit.json: all that a saved fit knows beside its tables."""

import platform
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import polars as pl

from coxpois.design.formula import Encoding
from coxpois.design.names import fold
from coxpois.design.plan import Plan
from coxpois.messages import Warnings
from coxpois.options.declare import describe
from coxpois.results.inference import between_clusters, likelihood_ratio, wald_test
from coxpois.results.model import Model
from coxpois.version import __version__

FORMAT_VERSION = 1
_MOST_STRATA = 40

Record = dict[str, Any]
Tables = dict[str, pl.DataFrame]


@cache
def versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "polars", "numba", "h5py", "formulaic")
    return {"coxpois": __version__, "python": platform.python_version()} | {
        name: metadata.version(name) for name in packages
    }


def make_record(model: Model, robust: tuple[np.ndarray, int] | None, warnings: Warnings) -> dict[str, Any]:
    cohort, plain, random = model.cohort, model.plain, model.random
    plan, final = cohort.plan, random or plain
    vcov = model.vcov if robust is None else robust[0]
    levels = []
    if random is not None:
        from coxpois.results.effects import describe_levels

        levels = describe_levels(random)
    return {
        "format_version": FORMAT_VERSION,
        **asdict(cohort.counts),
        "loglik": final.loglik,
        "null_loglik": plain.null_loglik,
        "converged": plain.converged and final.converged,
        "iterations": len(final.history),
        "warnings": warnings,
        "formula": cohort.encoding.text,
        "terms": model.terms,
        "aliased": [name for name, kept in zip(cohort.encoding.names, plain.kept, strict=True) if not kept],
        "infinite": [name for name, diverging in zip(model.terms, plain.diverging, strict=True) if diverging],
        "covariance": vcov.tolist(),
        "model_covariance": model.vcov.tolist(),
        "robust": robust and {"column": None if cohort.sampling == "__row" else cohort.sampling, "groups": robust[1]},
        "likelihood_ratio": None if random else likelihood_ratio(plain.loglik - plain.null_loglik, len(plain.beta)),
        "wald": wald_test(model.beta, vcov),
        "levels": levels,
        "plain_cox": between_clusters(model),
        "history": final.history,
        "roles": _listed(asdict(plan.roles)),
        "secondary": [
            _listed({"name": own.table.name, **asdict(own.roles), "variables": own.variables})
            for own in plan.secondaries
        ],
        "kinds": column_kinds(plan),
        "windows": {name: asdict(window) for name, window in plan.windows.items()},
        "tolerance": cohort.grid.tolerance,
        "largest_strata": _largest_strata(model),
        "curves": [],
        "percentiles": {name: values.tolist() for name, values in cohort.percentiles.items()},
        "encoding": cohort.encoding.to_json(),
        "options": describe(plan.options),
    }


def _listed(values: Record) -> Record:
    """Lists for tuples, so that a new record equals a loaded one."""
    return {key: list(value) if isinstance(value, tuple) else value for key, value in values.items()}


def kind_of(dtype: pl.DataType) -> str:
    if dtype == pl.Boolean:
        return "flag"
    return "date" if dtype.is_temporal() else "number" if dtype.is_numeric() else "text"


def column_kinds(plan: Plan) -> dict[str, str]:
    """What each column that a prediction needs held in the fit."""
    schema = plan.schema
    return {name: kind_of(schema[name]) for name in (*plan.formula.variables, *plan.roles.strata, *plan.roles.clusters)}


def _largest_strata(model: Model) -> list[list[int]]:
    """For the report: their places among the baseline's strata, and their rows."""
    grid = model.cohort.grid
    rows = grid.rows[np.diff(grid.slots) > 1]
    return [[int(at), int(rows[at])] for at in np.sort(np.argsort(-rows, kind="stable")[:_MOST_STRATA])]


def eventless_strata(model: Model) -> Tables:
    """The baseline has no rows for these, yet a prediction must tell them from strata that the fit never saw."""
    grid = model.cohort.grid
    quiet = np.diff(grid.slots) == 1
    return {"eventless_strata": grid.labels.filter(quiet)} if quiet.any() else {}


def all_coefficients(record: Record, tables: Tables, encoding: Encoding) -> tuple[np.ndarray, np.ndarray]:
    """A coefficient for each column of the design, 0 where it was left out, and which were kept."""
    kept = np.array([name not in record["aliased"] for name in encoding.names], bool)
    beta = np.zeros(len(kept))
    beta[kept] = tables["coefficients"]["coef"].to_numpy()
    return beta, kept


def exposures(record: Record) -> list[str]:
    """The variables that the analyst singled out with --per or --curve, or else those of the secondary tables."""
    variables, options = Encoding.from_json(record["encoding"]).variables, record["options"]
    named = {fold(name) for name in (*options["per"], *options["curve"])}
    timed = {name for own in record["secondary"] for name in own["variables"]}
    return [name for name in variables if fold(name) in named] or [name for name in variables if name in timed]


def spline_columns(record: Record) -> list[str]:
    """The coefficients of splines and polynomials, which are no hazard ratios one by one."""
    terms = Encoding.from_json(record["encoding"]).terms
    return [name for term in terms if any(map(term.is_spline_of, term.variables)) for name in term.names]
