"""The options of `coxpois incidence`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

from coxpois.companions.common.options import CompanionOptions, Shared
from coxpois.options.fields import (
    COLUMN,
    FLAG,
    NAMES,
    NUMBER,
    TEXT,
    Kind,
    choice,
    model_option,
    pairs,
    result_option,
    reuse,
)
from coxpois.options.fit import FitOptions

EffectStructure = Literal["risk", "time", "block", "complete"]
STRUCTURES = get_args(EffectStructure)


@dataclass(frozen=True, kw_only=True)
class Options(CompanionOptions):
    """Cumulative incidence of competing risks, where clusters differ in whether and in when people fall ill."""

    primary: Any = reuse(FitOptions, "primary", help="One row per person.", required=True)
    start: str | None = reuse(FitOptions, "start")
    stop: str | None = reuse(FitOptions, "stop")
    event: str | None = reuse(
        FitOptions, "event", help="0 for censored, or the cause: 1, 2 and so on. Default: event or status."
    )
    blank_event: str | None = reuse(FitOptions, "blank_event")
    origin: str | None = reuse(FitOptions, "origin")
    missing: str = reuse(FitOptions, "missing", help="What to do with rows that lack a model value.")
    where: str | None = reuse(Shared, "where")

    clusters: tuple[str, ...] = reuse(
        FitOptions,
        "clusters",
        kind=Kind("COL", NAMES.convert, NAMES.accepts),
        help="The column that names the family or centre.",
        group="Model",
        required=True,
    )
    horizon: float = model_option(NUMBER, "The time by which risks are defined.", required=True)
    formula: str | None = reuse(FitOptions, "formula", help="Covariates of both risk and timing. Default: none.")
    cause_formula: dict[str, str] = model_option(
        pairs("CAUSE=FORMULA", TEXT), "One cause's covariates, in place of --formula, as in '2=sex + smoker'.", {}
    )
    reference: dict[str, str] = reuse(FitOptions, "reference")
    structure: str = model_option(
        choice(*STRUCTURES),
        "Clusters differ in risk, in timing, in both independently (block), or in both jointly (complete).",
        "complete",
    )
    nodes: int = reuse(Shared, "nodes")

    large_sample: bool = result_option(
        FLAG, "Give plain Wald intervals, which are too narrow when clusters are few.", False
    )
    by: str | None = result_option(COLUMN, "Give the curves for each value of this column.")
    out: Path | None = reuse(FitOptions, "out")
    threads: int | None = reuse(FitOptions, "threads")
