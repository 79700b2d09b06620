"""The options that several companions take. Each command reuses them, with its own help and default."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coxpois.options.fields import COLUMN, NAMES, TABLE, Kind, choice, model_option, reuse, table_option, whole
from coxpois.options.fit import FitOptions
from coxpois.options.groups.reading import Reading


def _one_column(value: Any) -> str:
    if len(names := NAMES.convert(value)) > 1:
        raise ValueError("one column here, since this method has one level of clusters")
    return "".join(names)


ONE_LEVEL = Kind("COL", _one_column, NAMES.accepts)


class CompanionOptions(Reading):
    """Each command declares `where` itself, so that its help lists it after the tables."""

    where: str | None


@dataclass(frozen=True, kw_only=True)
class Shared:
    """Only to be reused: no command takes them all."""

    counts: Any = table_option(TABLE, "A table of counts.")
    cells: Any = table_option(TABLE, "The population of every covariate cell: group, covariates, population.")
    where: str | None = reuse(FitOptions, "where", help="Keep the rows where this SQL condition holds.")
    clusters: str | None = reuse(FitOptions, "clusters", kind=ONE_LEVEL, default=None, group="Tables")
    age: str | None = table_option(COLUMN, "The age group.")
    population: str | None = table_option(COLUMN, "The number at risk.")
    correlation: str = model_option(
        choice("independence", "exchangeable"), "The working correlation within a group.", "independence"
    )
    nodes: int = model_option(whole(1), "Quadrature nodes per effect; 1 is the Laplace approximation.", 5)


@dataclass(frozen=True, kw_only=True)
class SampleOptions(CompanionOptions):
    """Of every method that combines a sample of people with totals by group."""

    sample: Any = table_option(TABLE, "One row per sampled person: group, event, covariates.", required=True)
    totals: Any = table_option(
        TABLE, "One row per group: group, population and cases (sample included), group covariates."
    )
    clusters: str | None = reuse(Shared, "clusters", help="The group's column, in every table. Default: group.")
    event: str | None = reuse(FitOptions, "event", help="The sampled person's outcome. Default: event or status.")
    event_value: tuple[str, ...] = reuse(FitOptions, "event_value")
    blank_event: str | None = reuse(FitOptions, "blank_event")
    missing: str = reuse(FitOptions, "missing", help="What to do with sample rows that lack a model value.")
    where: str | None = reuse(Shared, "where", help="Keep the groups where this SQL condition on the totals holds.")
    formula: str | None = reuse(FitOptions, "formula")
    reference: dict[str, str] = reuse(FitOptions, "reference")
    out: Path | None = reuse(FitOptions, "out")

    @property
    def group_column(self) -> str:
        return self.clusters or "group"
