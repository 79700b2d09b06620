"""The options of the commands that start from finished fits."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from coxpois.options.fields import FLAG, NAMES, TEXT, Kind, option, result_option, reuse
from coxpois.options.fit import FitOptions
from coxpois.options.groups.reading import Reading
from coxpois.options.groups.results import SCENARIOS

PREDICT_OUT, COMPARE_OUT = "coxpois-predictions", "coxpois-comparison"
_MIN_CELL = "Hide counts from 1 to one below this, and what would give them away. Never less than a fit's own."


def _one_fit(value: Any) -> Any:
    fits = value if isinstance(value, list) else [value]
    if len(fits) != 1:
        raise ValueError("one folder")
    return fits[0]


def _fits(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _times(value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        value = value.split(",")
    many = isinstance(value, Iterable) and not isinstance(value, Mapping)
    if not (times := tuple(str(time).strip() for time in (value if many else [value]))):
        raise ValueError("at least one time")
    return times


TIMES = Kind("T,T", _times, "str | float | date | Iterable[str | float | date]")


def _terms(value: Any) -> tuple[str, ...]:
    return NAMES.convert([value] if isinstance(value, str) and "(" in value else value)


@dataclass(frozen=True, kw_only=True)
class PredictOptions(Reading):
    fit: Any = option(
        Kind("DIR", _one_fit, "Fit | PathLike", paths=True), "The folder of a saved fit.", affects="model"
    )
    primary: Any = reuse(
        FitOptions, "primary", help="The people to predict for, with the model's columns.", required=True
    )
    secondary: tuple[Any, ...] = reuse(FitOptions, "secondary", help="Their exposure series.")
    key: tuple[str, ...] = reuse(FitOptions, "key", help="Columns that link the tables. Default: as in the fit.")
    period: tuple[str, ...] = reuse(
        FitOptions, "period", help="Their series' year, year and month, or date. Default: as in the fit."
    )
    start: str | None = reuse(FitOptions, "start", help="Entry time. Default: as in the fit; with none, time 0.")
    stop: str | None = reuse(FitOptions, "stop", help="Exit time. Default: as in the fit.")
    missing: str = reuse(FitOptions, "missing")
    gaps: str = reuse(FitOptions, "gaps")
    times: tuple[str, ...] = result_option(
        TIMES, "Follow each person to these analysis times, or to FROM:TO:STEP. Default: each row to its stop.", ()
    )
    since_entry: bool = result_option(FLAG, "Count --times from each person's own entry.", False)
    intervals: bool = result_option(FLAG, "Give 95% intervals.", True)
    average: bool = result_option(FLAG, "Give survival standardised over these people, in place of each one's.", False)
    scenario: tuple[str, ...] = reuse(
        FitOptions, "scenario", help="With --average, also the curve under this exposure, as in pm25=8."
    )
    versus: tuple[str, ...] = result_option(
        replace(SCENARIOS, repeatable=False),
        "What the scenarios are compared with. Default: the exposure as given.",
        (),
    )
    effect: str | None = result_option(
        Kind("LEVEL|average", TEXT.convert, "str"),
        "The level whose predicted effect applies, or average for an effect of 1. Default: the finest in the table.",
    )
    min_cell: int | None = reuse(FitOptions, "min_cell", help=_MIN_CELL)
    out: Path | None = reuse(
        FitOptions, "out", help=f"The folder for the predictions. On the command line the default is {PREDICT_OUT}."
    )
    memory: int | None = reuse(FitOptions, "memory")
    scratch: Path | None = reuse(FitOptions, "scratch")


@dataclass(frozen=True, kw_only=True)
class CompareOptions:
    fits: tuple[Any, ...] = option(
        Kind("DIR", _fits, "Sequence[Fit | PathLike]", paths=True),
        "Folders of saved fits, or a folder of models.",
        (),
        affects="model",
    )
    terms: tuple[str, ...] = option(
        Kind("A,B", _terms, NAMES.accepts),
        "The variables or terms to show, or all. Default: the exposures, if there are any.",
        (),
        affects="run",
    )
    min_cell: int | None = reuse(FitOptions, "min_cell", help=_MIN_CELL, group="Options")
    out: Path | None = reuse(
        FitOptions,
        "out",
        help=f"The folder for the table and the plot. On the command line the default is {COMPARE_OUT}.",
        group="Options",
    )
