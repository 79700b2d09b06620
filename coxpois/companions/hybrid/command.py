"""`coxpois hybrid`: options in, result out."""

from functools import partial

import numpy as np
import polars as pl

from coxpois.companions.common.newton import convergence_text, warn_of_fit
from coxpois.companions.common.ratios import ratio_forest, ratio_table, ratio_text
from coxpois.companions.common.result import Result
from coxpois.companions.common.running import companion
from coxpois.companions.common.where_groups import select_groups
from coxpois.companions.hybrid.data import Study, read_study
from coxpois.companions.hybrid.estimation import HybridFit, fit_hybrid, settle, smallest_exact
from coxpois.companions.hybrid.options import Options
from coxpois.errors import InputError
from coxpois.messages import Warnings, count
from coxpois.output import formatting

# An approximation treats the unsampled cases as many; below this, in any group, it says so.
FEW_CASES = 5


@companion(select_groups)
def run(options: Options, warnings: Warnings) -> Result:
    """Person-level odds ratios from area totals and a small case-control sample in each area."""
    if options.exact_groups and options.likelihood in ("exact", "mixed"):
        raise InputError("--exact-groups goes with an approximation: give --likelihood binomial, normal or poisson.")
    study = read_study(options, warnings)
    likelihood, columns = study.likelihood, study.columns
    rounds = settle(likelihood) if options.likelihood == "mixed" else []
    if rounds:
        methods, fit = smallest_exact(likelihood, "binomial", rounds[-1][0]), rounds[-1][1]
    else:
        methods = smallest_exact(likelihood, options.likelihood, options.exact_groups)
        fit = fit_hybrid(likelihood, methods)

    width = len(columns.names)
    shared = columns.names + ([f"association of {study.pair}"] if study.pair else [])
    warn_of_fit(warnings, fit.converged, shared, fit.diverging)
    _warn_of_approximation(warnings, study, methods)
    covariance = fit.covariance[:width, :width] / np.outer(columns.scales, columns.scales)
    coefficients = ratio_table("or", columns.names, fit.shared[:width] / columns.scales, covariance, columns.per)
    tables = {"coefficients": coefficients, "intercepts": _intercepts(study, fit, methods)}
    if study.pair:
        tables["association"] = ratio_table("or", [study.pair], fit.shared[-1:], fit.covariance[-1:, -1:], np.ones(1))
    if rounds:
        tables["mix"] = _mix(study, rounds)
    return Result(
        method="hybrid",
        options=options,
        summary=_summary(study, fit, methods, tables),
        tables=tables,
        drawings={"forest": partial(ratio_forest, "or", coefficients)},
        details={
            "design": "pure ecological" if study.pair else "aggregate",
            "formula": study.formula,
            "groups": len(study.labels),
            "dropped_groups": study.dropped,
            "exact_groups": int((methods == "exact").sum()),
            "loglik": fit.loglik,
            "iterations": fit.iterations,
            "terms": columns.names,
            "covariance": covariance.tolist(),
        },
        converged=fit.converged,
    )


def _warn_of_approximation(warnings: Warnings, study: Study, methods: np.ndarray) -> None:
    areas = study.likelihood.areas
    unsampled = areas.size - areas.sampled.sum(axis=1)
    if few := ((methods != "exact") & (areas.unsampled_cases < FEW_CASES) & (unsampled > 0)).sum():
        warnings.add(
            f"The approximation is rough in {count(few, 'group')} with fewer than {FEW_CASES} unsampled cases. "
            "Give --exact-groups, or --likelihood exact."
        )


def _intercepts(study: Study, fit: HybridFit, methods: np.ndarray) -> pl.DataFrame:
    areas, columns = study.likelihood.areas, study.columns
    origin = np.zeros_like(fit.intercept_slopes)  # where every term is 0, on the scale of the fit
    origin[:, : len(columns.names)] = -columns.means / columns.scales
    slopes = origin - fit.intercept_slopes
    counts = {
        "population": areas.size,
        "cases": areas.cases,
        "sampled_cases": areas.sampled_cases.sum(axis=1),
        "sampled_controls": areas.sampled_controls.sum(axis=1),
    }
    return pl.DataFrame(
        {
            "group": study.labels,
            **{name: values.astype(np.int64) for name, values in counts.items()},
            "likelihood": methods.tolist(),
            "intercept": fit.intercepts + origin @ fit.shared,
            "se": np.sqrt(1 / fit.intercept_information + ((slopes @ fit.covariance) * slopes).sum(axis=1)),
        }
    )


def _mix(study: Study, rounds: list[tuple[int, HybridFit]]) -> pl.DataFrame:
    rows = [
        (exact, name, fit.shared[j] / scale, fit.se[j] / scale)
        for exact, fit in rounds
        for j, (name, scale) in enumerate(zip(study.columns.names, study.columns.scales, strict=True))
    ]
    return pl.DataFrame(rows, schema=["exact_groups", "term", "coef", "se"], orient="row")


def _summary(study: Study, fit: HybridFit, methods: np.ndarray, tables: dict[str, pl.DataFrame]) -> str:
    areas = study.likelihood.areas
    forms, groups = np.unique(methods, return_counts=True)
    mix = ", ".join(f"{form} in {count(number, 'group')}" for form, number in zip(forms, groups, strict=True))
    lines = [
        f"Hybrid likelihood, {'pure ecological' if study.pair else 'aggregate'} design: {mix}",
        f"Population of {areas.size.sum():,.0f} with {count(areas.cases.sum(), 'case')}; sample of "
        f"{count(areas.sampled_cases.sum(), 'case')} and {count(areas.sampled_controls.sum(), 'control')}",
        f"{convergence_text(fit.converged, fit.iterations)}; log likelihood {fit.loglik:,.3f}",
        "",
        ratio_text("or", tables["coefficients"]),
        "",
        "Every group has its own intercept, so these ratios compare people within a group.",
    ]
    if study.pair:
        ratio, low, high = map(formatting.ratio, tables["association"]["or", "or_low", "or_high"].row(0))
        lines.append(
            f"Odds ratio between {formatting.printable(study.pair)}, shared by the groups: {ratio} ({low} to {high})"
        )
    return "\n".join(lines)
