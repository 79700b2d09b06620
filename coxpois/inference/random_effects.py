"""The tables of a random-effects fit."""

import math
from collections.abc import Iterator

import numpy as np
import polars as pl

from coxpois.inference.effect_errors import LogEffectErrors, effect_errors
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.record import LevelRecord
from coxpois.inference.wald import Z95, critical_value
from coxpois.random_effects.covariance.models import DistanceDecay
from coxpois.random_effects.covariance.protocol import Parameter
from coxpois.solver.random_fit import RandomSolution

_LARGEST_LOG = 300.0  # keeps the interval of a barely determined parameter finite


def random_effect_tables(model: FittedModel) -> dict[str, pl.DataFrame]:
    """By the names of their files."""
    solution = model.random
    assert solution is not None
    errors = effect_errors(model)
    tables = {"dispersion": dispersion_table(solution), "random_effects": effects_table(solution, errors)}
    tables |= errors.tables
    return tables | ({"variance_tests": variance_tests_table(solution)} if solution.variance_tests else {})


def dispersion_table(solution: RandomSolution) -> pl.DataFrame:
    rows: list[list[str | float | None]] = []
    for depth, level in enumerate(solution.structure.levels):
        for label, name, estimate in _estimates(solution, depth):
            error = solution.errors.get((depth, name))
            if estimate is None or error is None:
                rows.append([label, name, estimate, None, None, None])
            else:
                rows.append([label, name, estimate, error, *_interval(estimate, error, level.parameters.get(name))])
    schema = {"level": pl.String, "parameter": pl.String} | dict.fromkeys(("estimate", "se", "low", "high"), pl.Float64)
    return pl.DataFrame(rows, schema=schema, orient="row")


def effects_table(solution: RandomSolution, errors: LogEffectErrors) -> pl.DataFrame:
    """`expected` is at an effect of 1, so events / expected is the ratio that the effect shrinks.

    `se` takes the baseline and the coefficients as known, and `log_se` does not. There is no interval where the
    variances are estimated as 0, since they need not be so.
    """
    table = pl.concat(
        pl.DataFrame(
            {
                "level": level.name,
                "cluster": level.clusters.paths,
                "effect": solution.level_effects[depth],
                "se": solution.level_errors[depth],
                "events": level.clusters.total(solution.events),
                "expected": level.clusters.total(solution.risk),
            }
        )
        for depth, level in enumerate(solution.structure.levels)
    )
    margin = np.minimum(critical_value(errors.df) * errors.se, _LARGEST_LOG)
    factor = pl.Series(np.where(errors.se > 0, np.exp(margin), np.nan), nan_to_null=True)
    return table.with_columns(log_se=errors.se, low=pl.col("effect") / factor, high=pl.col("effect") * factor)


def variance_tests_table(solution: RandomSolution) -> pl.DataFrame:
    schema = {"level": pl.String, "chi2": pl.Float64, "df": pl.Int64, "p": pl.Float64}
    return pl.DataFrame([tuple(test) for test in solution.variance_tests], schema=schema, orient="row")


def describe_levels(solution: RandomSolution) -> list[LevelRecord]:
    """For the summary. `rho` is the correlation at distance 1 under exponential decay, and otherwise None."""
    described: list[LevelRecord] = []
    for depth, (level, setting) in enumerate(zip(solution.structure.levels, solution.settings, strict=True)):
        shared, present = not level.per_parent, bool(setting["variance"].any())
        bounded = [name for (at, name), met in solution.at_bound.items() if at == depth and shared and met[0]]
        exponential = isinstance(level.model, DistanceDecay) and "exponential" in level.model_name
        described.append(
            {
                "level": level.name,
                "clusters": len(level.clusters),
                "model": level.model_name,
                "per_cluster": level.per_parent,
                "fixed": list(level.fixed),
                "at_bound": [name for name in bounded if present or name in level.variances],
                "rho": math.exp(-1 / setting["range"][0]) if exponential and shared and present else None,
            }
        )
    return described


def _estimates(solution: RandomSolution, depth: int) -> Iterator[tuple[str, str, float | None]]:
    """A shape has no parameters to report where its variance is 0, or where a parent has too few children."""
    level, setting = solution.structure.levels[depth], solution.settings[depth]
    labels = [level.name]
    if level.per_parent:
        parents = solution.structure.levels[depth - 1].clusters.paths.gather(level.parents)
        labels = [f"{level.name}[{parent}]" for parent in parents]
    shaped = (setting["variance"] > 0) & level.has_shape
    for group, label in enumerate(labels):
        for name, values in setting.items():
            yield label, name, float(values[group]) if name in level.variances or shaped[group] else None


def _interval(estimate: float, error: float, parameter: Parameter | None) -> tuple[float, float]:
    """On the log scale, or on the logit of the parameter's span."""
    if parameter is None or parameter.log:
        factor = math.exp(min(Z95 * error / estimate, _LARGEST_LOG))
        return estimate / factor, estimate * factor
    below, above, span = estimate - parameter.low, parameter.high - estimate, parameter.high - parameter.low
    factor = math.exp(min(Z95 * error * span / (below * above), _LARGEST_LOG))
    low, high = (parameter.low + span * below / (below + above * by) for by in (factor, 1 / factor))
    return low, high
