"""From a solved model to its record and tables. Each step returns its part, and they are put together here."""

from typing import NamedTuple

import numpy as np
import polars as pl

from coxpois.commands.optional_outputs import optional_parts
from coxpois.inference.coefficients import coefficient_table, joint_tests
from coxpois.inference.effects import coefficient_labels, contrast_table
from coxpois.inference.exposure_response import fitted_curves
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.impact import Changes, impact
from coxpois.inference.labels import Labels
from coxpois.inference.levels import LevelCounts, level_table
from coxpois.inference.record import Part, Record, Results, Tables
from coxpois.inference.robust import robust_variance
from coxpois.inference.survey import SurveyDesign
from coxpois.messages import Warnings, listing
from coxpois.output.hidden_counts import without_small_counts
from coxpois.output.record import eventless_strata, make_record
from coxpois.output.small_cells import SmallCells


class BeforeSolving(NamedTuple):
    """What the results need that is found first, while the rows are at hand and a refusal costs little."""

    levels: LevelCounts
    scenarios: list[Changes]
    increments: np.ndarray  # of each of the design's columns
    design: SurveyDesign | None


class Estimated(NamedTuple):
    record: Record
    tables: Tables
    model: FittedModel  # with the degrees of freedom of any robust variance


def fit_results(model: FittedModel, before: BeforeSolving, warnings: Warnings) -> Estimated:
    robust = robust_variance(model, before.design, warnings) if model.data.robust and model.terms else None
    model = robust.model if robust else model
    record = make_record(model, robust, before.levels)
    core = Results(record, _core_tables(model, record, before))
    whole = core.plus(
        Part(tables=_unless_empty(contrasts=contrast_table(*core))),
        fitted_curves(core, warnings),
        impact(before.scenarios, model, core, warnings),
        *optional_parts(model, record, warnings),
    )
    rule = SmallCells.of(record["options"])
    shown = without_small_counts(whole, rule, [changes.counts for changes in before.scenarios])
    if hidden := [term for term in record["terms"] if term in shown.record["hidden_terms"]]:
        warnings.add(
            f"--min-cell hides the ratios of {listing(hidden, 5)}, whose intervals could give away a small count. "
            "To show them, merge the rare levels with --derive."
        )
    return Estimated(*shown.plus(Part({"warnings": list(warnings)})), model)


def _core_tables(model: FittedModel, record: Record, before: BeforeSolving) -> Tables:
    """Those that need no option, and from which the others are worked out."""
    covariance = np.reshape(record["covariance"], model.vcov.shape)
    coefficients = coefficient_table(model, before.increments[model.plain.kept], covariance)
    tables = {"coefficients": coefficients.with_columns(pl.Series("label", coefficient_labels(record), pl.String))}
    tables |= _unless_empty(
        joint_tests=joint_tests(model, covariance),
        levels=level_table(before.levels, model.data.encoding, Labels(record["labels"])),
    )
    if model.random is not None:
        from coxpois.inference.random_effects import random_effect_tables

        tables |= random_effect_tables(model)
    return tables | eventless_strata(model)


def _unless_empty(**tables: pl.DataFrame) -> Tables:
    return {name: table for name, table in tables.items() if table.height}
