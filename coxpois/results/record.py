"""fit.json: all that a saved fit knows beside its tables."""

import platform
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from coxpois.messages import Warnings
from coxpois.options.declare import describe
from coxpois.results.inference import between_clusters, likelihood_ratio, wald_test
from coxpois.results.model import Model
from coxpois.version import __version__

FORMAT_VERSION = 1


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
        "roles": asdict(plan.roles),
        "secondary": [
            {"name": own.table.name, **asdict(own.roles), "variables": own.variables} for own in plan.secondaries
        ],
        "percentiles": {name: values.tolist() for name, values in cohort.percentiles.items()},
        "encoding": cohort.encoding.to_json(),
        "options": describe(plan.options),
    }
