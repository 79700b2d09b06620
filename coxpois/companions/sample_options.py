"""The options of every method that combines a sample of people with totals by group."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coxpois.options.declare import COLUMN, TABLE, option, reuse
from coxpois.options.vocabulary import FitOptions, Reading


@dataclass(frozen=True, kw_only=True)
class SampleOptions(Reading):
    sample: Any = option(TABLE, "One row per sampled person: group, event, covariates.", group="Tables", required=True)
    totals: Any = option(
        TABLE, "One row per group: group, population and cases (sample included), group covariates.", group="Tables"
    )
    group: str | None = option(COLUMN, "The group, in every table. Default: group.", group="Tables")
    event: str | None = reuse(FitOptions, "event", help="The sampled person's outcome. Default: event or status.")
    event_value: tuple[str, ...] = reuse(FitOptions, "event_value")
    missing: str = reuse(FitOptions, "missing", help="What to do with sample rows that lack a model value.")
    formula: str | None = reuse(FitOptions, "formula")
    reference: dict[str, str] = reuse(FitOptions, "reference")
    out: Path | None = reuse(FitOptions, "out")
