"""Builds a fit's record. `inference/record.py` says what each key holds."""

import platform
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any, cast

import numpy as np

from coxpois.cohort.columns import ROW
from coxpois.inference.coefficients import between_clusters, likelihood_ratio, wald_test
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.record import FORMAT_VERSION, CountsRecord, Iteration, Record, Tables, WindowRecord, column_kinds
from coxpois.messages import Warnings
from coxpois.options.fields import describe
from coxpois.version import __version__

_MOST_STRATA = 40


@cache
def versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "polars", "numba", "h5py", "formulaic")
    return {"coxpois": __version__, "python": platform.python_version()} | {
        name: metadata.version(name) for name in packages
    }


def make_record(model: FittedModel, robust: tuple[np.ndarray, int] | None, warnings: Warnings) -> Record:
    """`robust` is the sandwich variance (p, p) and its number of groups."""
    cohort, plain, random = model.cohort, model.plain, model.random
    plan, final = cohort.plan, random or plain
    vcov = model.vcov if robust is None else robust[0]
    robust_column = None if cohort.robust_column == ROW else cohort.robust_column
    penalised = model.sweep.penalty is not None  # then the coefficients are not so many degrees of freedom
    wald, levels = wald_test(model.beta, vcov, model.df, model.joint_df), []
    # Twice the gain in the likelihood is a chi-square only if the rows are independent and vary as the model says.
    has_ratio_test = not (random or penalised or robust)
    if random is not None:
        from coxpois.inference.random_effects import describe_levels

        levels = describe_levels(random)
    return {
        "format_version": FORMAT_VERSION,
        **cast(CountsRecord, asdict(cohort.counts)),
        "loglik": model.loglik,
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
        "robust": None if robust is None else {"column": robust_column, "groups": robust[1], "df": model.joint_df},
        "likelihood_ratio": likelihood_ratio(plain.loglik - plain.null_loglik, len(plain.beta))
        if has_ratio_test
        else None,
        "wald": wald | {"chi2": None, "f": None, "p": None} if penalised else wald,
        "levels": levels,
        "plain_cox": between_clusters(model),
        "history": cast(list[Iteration], final.history),
        "roles": _listed(asdict(plan.roles)),
        "secondary": [
            _listed({"name": secondary.table.name, **asdict(secondary.roles), "variables": secondary.variables})
            for secondary in plan.secondaries
        ],
        "kinds": column_kinds(plan),
        "windows": {name: cast(WindowRecord, asdict(window)) for name, window in plan.windows.items()},
        "tolerance": cohort.event_times.tolerance,
        "largest_strata": _largest_strata(model),
        "curves": [],
        "percentiles": {name: values.tolist() for name, values in cohort.percentiles.items()},
        "encoding": cohort.encoding.to_json(),
        "options": describe(plan.options),
    }


def _listed(values: dict[str, Any]) -> Any:
    """Lists for tuples, so that a new record equals a loaded one."""
    return {key: list(value) if isinstance(value, tuple) else value for key, value in values.items()}


def _largest_strata(model: FittedModel) -> list[list[int]]:
    """The strata whose baselines the report may draw: each one's index among those with events, and its rows."""
    event_times = model.cohort.event_times
    rows = event_times.rows[np.diff(event_times.bounds) > 1]
    return [[int(stratum), int(rows[stratum])] for stratum in np.sort(np.argsort(-rows, kind="stable")[:_MOST_STRATA])]


def eventless_strata(model: FittedModel) -> Tables:
    """The baseline has no rows for these, yet a prediction must tell them from strata that the fit never saw."""
    event_times = model.cohort.event_times
    eventless = np.diff(event_times.bounds) == 1
    return {"eventless_strata": event_times.labels.filter(eventless)} if eventless.any() else {}
