"""`coxpois aggregate`: options in, result out."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from coxpois.companions.aggregate.checks import check_survey, choose_model
from coxpois.companions.aggregate.equations import NoVariance, Survey
from coxpois.companions.aggregate.options import Options
from coxpois.companions.aggregate.solve import Model, Solution, solve
from coxpois.companions.common.groups import Groups, read_groups
from coxpois.companions.common.newton import convergence_text
from coxpois.companions.common.ratios import column_increments, ratio_forest, ratio_table, ratio_text
from coxpois.companions.common.result import Result
from coxpois.companions.common.running import companion
from coxpois.companions.common.sandwich import Sandwich, sandwich
from coxpois.companions.common.where_groups import select_groups
from coxpois.errors import InputError
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings, count
from coxpois.output import formatting

# A term that multiplies the rate by e^20 over its range, where others move it by units, has no finite estimate.
DIVERGING = 20


@companion(select_groups)
def run(options: Options, warnings: Warnings) -> Result:
    """Relative rates from a survey sample combined with registry totals by group."""
    model = choose_model(options)
    groups = read_groups(options, warnings, outcomes=model.method != "aggregated")
    encoding, matrix = groups.design(options.reference)
    names = ["Intercept", *encoding.names]
    totals = (groups.totals.population, groups.totals.cases) if groups.totals else (None, None)
    survey = Survey(np.vstack([np.ones(len(groups.group)), matrix.T]), groups.sizes, groups.events, *totals)
    check_survey(groups, survey, model, names)
    per = np.append(1, column_increments(options.per, encoding.names, matrix))
    solution = _solve(groups, survey, model, options.max_iterations)
    _warn(warnings, survey, solution, names)
    errors = Sandwich(np.full((len(names), len(names)), np.nan), np.full(len(names), np.nan))
    if not solution.failure:
        errors = sandwich(solution.equations, solution.unscale, options.sandwich, names, warnings)
    coefficients = ratio_table("rr", names, solution.coefficients, errors.covariance, per, errors.df)
    dispersion, drawn = _dispersion(model, solution), len(names) > 1 and not solution.failure
    return Result(
        method="aggregate",
        options=options,
        summary=_summary(groups, model, solution, options.sandwich, coefficients, dispersion),
        tables={"coefficients": coefficients, "dispersion": dispersion},
        drawings={"forest": partial(ratio_forest, "rr", coefficients[1:])} if drawn else {},
        details={
            "formula": groups.formula.text,
            "correction": model.correction,
            "groups": len(groups.labels),
            "rows": len(groups.group),
            "floored_rows": sum(part.floored for part in solution.parts.values()),
            "iterations": solution.iterations,
            "terms": names,
            "covariance": None if solution.failure else errors.recorded(),
        },
        converged=solution.failure is None,
    )


def _solve(groups: Groups, survey: Survey, model: Model, max_iterations: int) -> Solution:
    try:
        return solve(survey, model, max_iterations)
    except NoVariance as error:
        raise InputError(
            f"The fit reached risks of 1 or more in group '{groups.labels[error.groups[0]]}' "
            f"({count(len(error.groups), 'such group')}), whose rate then has no positive variance. The model suits "
            "outcomes that are not common: look for extreme covariate values, or shorten --formula."
        ) from None


def _warn(warnings: Warnings, survey: Survey, solution: Solution, names: Sequence[str]) -> None:
    if solution.failure:
        warnings.add(f"The fit did not converge: {solution.failure}. Do not rely on these estimates.")
    for name, log_ratio in zip(names, np.abs(solution.coefficients) * np.ptp(survey.x, axis=1), strict=True):
        if solution.failure and log_ratio > DIVERGING:
            warnings.add(f"The coefficient of '{name}' may be infinite, as when a level has no cases.")
    if floored := sum(part.floored for part in solution.parts.values()):
        warnings.add(
            Message(
                "The weight was capped for ",
                Tally(floored, "sampled person", "sampled people"),
                " with a fitted risk near one half or more. That costs precision and adds no bias.",
            )
        )
    for name, part in solution.parts.items():
        if part.raw_variance is not None and part.raw_variance < 0:
            warnings.add(f"The {name} part's variance came out negative ({part.raw_variance:.3g}) and is taken as 0.")


def _dispersion(model: Model, solution: Solution) -> pl.DataFrame:
    rows = [
        (name, "variance", part.variance, part.raw_variance, name in model.fixed)
        for name, part in solution.parts.items()
    ]
    schema = {"level": str, "parameter": str, "estimate": float, "raw": float, "fixed": bool}
    return pl.DataFrame(rows, schema=schema, orient="row")


def _summary(
    groups: Groups, model: Model, solution: Solution, kind: str, coefficients: pl.DataFrame, dispersion: pl.DataFrame
) -> str:
    sources = {"individual": "the sample", "aggregated": "the totals", "combined": "the sample and the totals"}
    lines = [
        f"Relative rates from {sources[model.method]}" + (", with the sampling correction" if model.correction else "")
    ]
    sampled = f"{count(len(groups.labels), 'group')}; sample of {len(groups.group):,}"
    lines.append(sampled + ("" if groups.events is None else f" with {count(groups.events.sum(), 'case')}"))
    if groups.totals and model.method != "individual":
        lines[-1] += f"; population of {groups.totals.population.sum():,.0f}"
        lines[-1] += f" with {count(groups.totals.cases.sum(), 'case')}"
    lines.append(convergence_text(not solution.failure, solution.iterations))
    variances = ", ".join(
        f"{formatting.number(row['estimate'])} ({row['level']} part{', fixed' if row['fixed'] else ''})"
        for row in dispersion.iter_rows(named=True)
    )
    foot = f"The intercept's ratio is the risk when every term is 0. Errors: {kind} sandwich, by group."
    return "\n".join([*lines, "", ratio_text("rr", coefficients), "", foot, f"Variance between groups: {variances}"])
