"""Builds a fit's record. `inference/record.py` says what each key holds."""

import platform
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any, cast

import numpy as np

from coxpois.cohort.cells import CellCounts
from coxpois.cohort.columns import ROW
from coxpois.formula.splines import Numeric
from coxpois.inference.coefficients import between_clusters, likelihood_ratio, wald_test
from coxpois.inference.contrasts import aliases
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.labels import model_labels
from coxpois.inference.levels import LevelCounts, factors_of
from coxpois.inference.record import FORMAT_VERSION, CountsRecord, Iteration, Record, Tables, WindowRecord, column_kinds
from coxpois.inference.robust import RobustVariance
from coxpois.options.fields import describe
from coxpois.version import __version__

_MOST_STRATA = 40


@cache
def versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "polars", "numba", "h5py", "formulaic")
    return {"coxpois": __version__, "python": platform.python_version()} | {
        name: metadata.version(name) for name in packages
    }


def make_record(model: FittedModel, robust: RobustVariance | None, counted: LevelCounts) -> Record:
    """The entries that every fit has. Those that later steps give are empty."""
    data, plain, random = model.data, model.plain, model.random
    plan, final, factors = data.plan, random or plain, factors_of(data.encoding)
    vcov = robust.covariance if robust else model.vcov
    robust_column = None if data.robust_column == ROW else data.robust_column
    # Cells are fitted by the partial likelihood, and report the Poisson one.
    constant = data.counts.loglik_constant if isinstance(data.counts, CellCounts) else 0.0
    penalised = model.sweep.penalty is not None  # then the coefficients are not so many degrees of freedom
    wald, levels = wald_test(model.beta, vcov, model.df, model.joint_df), []
    # Twice the gain in the likelihood is a chi-square only if the rows are independent and vary as the model says.
    has_ratio_test = not (random or penalised or robust)
    ratio_test = likelihood_ratio(plain.loglik - plain.null_loglik, len(plain.beta))
    if random is not None:
        from coxpois.inference.random_effects import describe_levels

        levels = describe_levels(random)
    return {
        "format_version": FORMAT_VERSION,
        **cast(CountsRecord, {key: getattr(data.counts, key) for key in CountsRecord.__annotations__}),
        "loglik": model.loglik + constant,
        "null_loglik": plain.null_loglik + constant,
        "converged": plain.converged and final.converged,
        "iterations": len(final.history),
        "warnings": [],
        "formula": data.encoding.text,
        "terms": model.terms,
        "aliased": [name for name, kept in zip(data.encoding.names, plain.kept, strict=True) if not kept],
        "infinite": [name for name, diverging in zip(model.terms, plain.diverging, strict=True) if diverging],
        "covariance": vcov.tolist(),
        "model_covariance": model.vcov.tolist(),
        "robust": {"column": robust_column, "groups": robust.groups, "df": model.joint_df} if robust else None,
        "likelihood_ratio": ratio_test if has_ratio_test else None,
        "wald": wald | {"chi2": None, "f": None, "p": None} if penalised else wald,
        "levels": levels,
        "plain_cox": between_clusters(model),
        "history": [cast(Iteration, {**step, "loglik": step["loglik"] + constant}) for step in final.history],
        "roles": _listed(asdict(plan.roles)),
        "secondary": [
            _listed({"name": secondary.table.name, **asdict(secondary.roles), "variables": secondary.variables})
            for secondary in plan.secondaries
        ],
        "kinds": column_kinds(plan),
        "windows": {name: cast(WindowRecord, asdict(window)) for name, window in plan.windows.items()},
        "tolerance": data.event_times.tolerance,
        "largest_strata": _largest_strata(model),
        "percentiles": {name: values.tolist() for name, values in data.percentiles.items()},
        "encoding": data.encoding.to_json(),
        "options": describe(plan.options),
        "labels": dict(sorted(model_labels(plan, data.encoding, factors).texts.items())),
        "flags": [name for name in counted.events if isinstance(factors[name], Numeric)],
        "typical": counted.typical,
        "aliases": aliases(model),
        "curves": [],
        "influence_of_people": False,
        "influence_column": None,
        "bootstrap": None,
        "hidden_terms": [],
        "withheld": [],
        "subgroups": [],
        "stage_seconds": {},
    }


def _listed(values: dict[str, Any]) -> Any:
    """Lists for tuples, so that a new record equals a loaded one."""
    return {key: list(value) if isinstance(value, tuple) else value for key, value in values.items()}


def _largest_strata(model: FittedModel) -> list[list[int]]:
    """The strata whose baselines the report may draw: each one's index among those with events, and its rows."""
    event_times = model.data.event_times
    rows = event_times.rows[np.diff(event_times.bounds) > 1]
    return [[int(stratum), int(rows[stratum])] for stratum in np.sort(np.argsort(-rows, kind="stable")[:_MOST_STRATA])]


def eventless_strata(model: FittedModel) -> Tables:
    """The baseline has no rows for these, yet a prediction must tell them from strata that the fit never saw."""
    event_times = model.data.event_times
    eventless = np.diff(event_times.bounds) == 1
    return {"eventless_strata": event_times.labels.filter(eventless)} if eventless.any() else {}
