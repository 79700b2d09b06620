"""`coxpois aggregate`: options in, result out."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from coxpois.companions.aggregate.checks import check_survey, choose_model
from coxpois.companions.aggregate.equations import NoVariance, Survey
from coxpois.companions.aggregate.options import Options
from coxpois.companions.aggregate.solve import Model, Solution, solve
from coxpois.companions.groups import Groups, read_groups
from coxpois.companions.result import Result
from coxpois.errors import InputError, did_you_mean
from coxpois.messages import Warnings, count
from coxpois.results import text

FEW_GROUPS = 30
# A term that multiplies the rate by e^20 over its range, where others move it by units, has no finite estimate.
ENDLESS = 20


def run(options: Options) -> Result:
    """Relative rates from a survey sample combined with registry totals by group."""
    warnings, model = Warnings(), choose_model(options)
    groups = read_groups(options, warnings, outcomes=model.method != "aggregated")
    encoding, matrix = groups.design(options.reference)
    names = ["Intercept", *encoding.names]
    totals = (groups.totals.population, groups.totals.cases) if groups.totals else (None, None)
    survey = Survey(np.vstack([np.ones(len(groups.group)), matrix.T]), groups.sizes, groups.events, *totals)
    check_survey(groups, survey, model, names)
    per = _increments(options.per, names, survey.x)
    solution = _solve(groups, survey, model, options.max_iterations)
    _warn(warnings, survey, solution, names)
    coefficients, dispersion = _coefficients(names, solution, per), _dispersion(model, solution)
    finite = np.isfinite(solution.covariance).all()
    return Result(
        method="aggregate",
        options=options,
        summary=_summary(groups, model, solution, coefficients, dispersion),
        tables={"coefficients": coefficients, "dispersion": dispersion},
        figures={"forest": partial(_forest, coefficients[1:])} if len(names) > 1 and finite else {},
        details={
            "formula": groups.formula.text,
            "correction": model.correction,
            "groups": len(groups.labels),
            "rows": len(groups.group),
            "floored_rows": sum(part.floored for part in solution.parts.values()),
            "iterations": solution.iterations,
            "terms": names,
            "covariance": solution.covariance.tolist() if finite else None,
        },
        warnings=warnings,
        converged=solution.failure is None,
    )


def _solve(groups: Groups, survey: Survey, model: Model, max_iterations: int) -> Solution:
    try:
        return solve(survey, model, max_iterations)
    except NoVariance as found:
        raise InputError(
            f"The fit reached risks of 1 or more in group '{groups.labels[found.groups[0]]}' "
            f"({count(len(found.groups), 'such group')}), whose rate then has no positive variance. The model suits "
            "outcomes that are not common: look for extreme covariate values, or shorten --formula."
        ) from None


def _increments(per: Mapping[str, float | str], names: Sequence[str], x: np.ndarray) -> np.ndarray:
    increments, rows = np.ones(len(names)), {name.casefold(): row for row, name in enumerate(names) if row}
    for name, size in per.items():
        if (row := rows.get(name.casefold())) is None:
            raise InputError(f"--per names '{name}', which is not a term of the model.{did_you_mean(name, names[1:])}")
        increments[row] = np.ptp(np.quantile(x[row], [0.25, 0.75])) if size == "iqr" else size
        if increments[row] == 0:
            raise InputError(f"--per {name}=iqr: its quartiles are equal. Give a number instead.")
    return increments


def _warn(warnings: Warnings, survey: Survey, solution: Solution, names: Sequence[str]) -> None:
    if solution.failure:
        warnings.add(f"The fit did not converge: {solution.failure}. Do not rely on these estimates.")
    for name, reach in zip(names, np.abs(solution.coefficients) * np.ptp(survey.x, axis=1), strict=True):
        if solution.failure and reach > ENDLESS:
            warnings.add(f"The coefficient of '{name}' may be infinite, as when a level has no cases.")
    if floored := sum(part.floored for part in solution.parts.values()):
        warnings.add(
            f"The weight was capped for {count(floored, 'sampled person', 'sampled people')} with a fitted risk "
            "near one half or more. That costs precision and adds no bias."
        )
    for name, part in solution.parts.items():
        if part.raw_variance is not None and part.raw_variance < 0:
            warnings.add(f"The {name} part's variance came out negative ({part.raw_variance:.3g}) and is taken as 0.")
    if len(survey.sizes) < FEW_GROUPS:
        warnings.add(f"With only {len(survey.sizes)} groups, sandwich intervals tend to be too narrow.")


def _coefficients(names: Sequence[str], solution: Solution, per: np.ndarray) -> pl.DataFrame:
    coef = solution.coefficients
    with np.errstate(all="ignore"):  # a fit that diverged is still written, and marked
        se = np.sqrt(np.diag(solution.covariance))
        margin = special.ndtri(0.975) * se * np.abs(per)
        columns = {
            "coef": coef,
            "se": se,
            "statistic": coef / se,
            "p": 2 * special.ndtr(-np.abs(coef / se)),
            "per": per,
            "rr": np.exp(coef * per),
            "rr_low": np.exp(coef * per - margin),
            "rr_high": np.exp(coef * per + margin),
        }
    return pl.DataFrame({"term": names, **columns}).fill_nan(None)


def _dispersion(model: Model, solution: Solution) -> pl.DataFrame:
    rows = [
        (name, "variance", part.variance, part.raw_variance, name in model.fixed)
        for name, part in solution.parts.items()
    ]
    schema = {"level": str, "parameter": str, "estimate": float, "raw": float, "fixed": bool}
    return pl.DataFrame(rows, schema=schema, orient="row")


def _summary(
    groups: Groups, model: Model, solution: Solution, coefficients: pl.DataFrame, dispersion: pl.DataFrame
) -> str:
    sources = {"individual": "the sample", "aggregated": "the totals", "combined": "the sample and the totals"}
    lines = [f"Relative rates from {sources[model.method]}" + (", with the sampling correction" * model.correction)]
    sampled = f"{count(len(groups.labels), 'group')}; sample of {len(groups.group):,}"
    lines.append(sampled + ("" if groups.events is None else f" with {count(groups.events.sum(), 'case')}"))
    if groups.totals and model.method != "individual":
        lines[-1] += f"; population of {groups.totals.population.sum():,.0f}"
        lines[-1] += f" with {count(groups.totals.cases.sum(), 'case')}"
    lines.append(f"{'NOT converged' if solution.failure else 'Converged'} in {count(solution.iterations, 'iteration')}")
    rows = [
        [row["term"], text.number(row["coef"]), text.number(row["se"]), text.p_value(row["p"]), f"{row['per']:.4g}"]
        + [text.ratio(row[name]) for name in ("rr", "rr_low", "rr_high")]
        for row in coefficients.iter_rows(named=True)
    ]
    variances = ", ".join(
        f"{text.number(row['estimate'])} ({row['level']} part{', fixed' * row['fixed']})"
        for row in dispersion.iter_rows(named=True)
    )
    table = text.table(["term", "coef", "se", "p", "per", "rate ratio", "95% low", "high"], rows)
    foot = "The intercept's ratio is the risk when every term is 0. Standard errors are sandwich, by group."
    return "\n".join([*lines, "", table, "", foot, f"Variance between groups: {variances}"])


def _forest(rows: pl.DataFrame) -> Any:
    from coxpois.results.canvas import forest

    labels = [term if per == 1 else f"{term}, per {per:.4g}" for term, per in rows["term", "per"].iter_rows()]
    return forest(labels, rows["rr"], rows["rr_low"], rows["rr_high"], "Rate ratio")
