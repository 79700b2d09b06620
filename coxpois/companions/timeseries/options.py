"""The options of `coxpois timeseries`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coxpois.companions.common.options import CompanionOptions, Shared
from coxpois.options.fields import (
    COLUMN,
    FLAG,
    NAMES,
    NUMBER,
    Kind,
    model_option,
    result_option,
    reuse,
    table_option,
    whole,
)
from coxpois.options.fit import FitOptions


def _distinct(metavar: str, each: Kind) -> Kind:
    """One value or a list, with repeats dropped."""

    def convert(value: Any) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(map(each.convert, NAMES.convert(value))))

    return Kind(metavar, convert, f"{each.accepts} | Sequence[{each.accepts}] | str")


@dataclass(frozen=True, kw_only=True)
class Options(CompanionOptions):
    """Which outcomes rise on polluted days: a time-series model for each site and outcome, pooled across sites."""

    counts: Any = reuse(
        Shared, "counts", help="One row per site, date and age group, with a count for each outcome.", required=True
    )
    outcomes: tuple[str, ...] = table_option(NAMES, "The columns of counts. Default: numeric columns with no role.", ())
    exposure: str | None = table_option(COLUMN, "The day's concentration. Default: exposure, pm25 or pm.")
    clusters: str | None = reuse(Shared, "clusters", help="The site. Default: site, city or county.")
    date: str | None = table_option(COLUMN, "The date, or a day number. Default: date.")
    age: str | None = reuse(Shared, "age", help="The age group. Default: age or age_group; with none, one group.")
    population: str | None = reuse(
        Shared, "population", help="The number at risk. Default: population or at_risk; with none, constant."
    )
    temperature: str | None = table_option(COLUMN, "The day's temperature. Default: temperature or temp.")
    dew_point: str | None = table_option(COLUMN, "The day's dew point. Default: dew_point, dewpoint or dew.")
    where: str | None = reuse(
        Shared, "where", help="Keep the rows where this SQL condition holds. Lags still reach the days left out."
    )

    formula: str | None = reuse(FitOptions, "formula", help="Further daily covariates, as in 'holiday + ozone'.")
    lags: tuple[int, ...] = model_option(
        _distinct("N,N", whole(0)), "Average the exposure over these lags. Default: 0.", ()
    )
    time_df: int = model_option(whole(1), "Degrees of freedom a year for the spline of the date.", 8)
    below: tuple[float, ...] = model_option(
        _distinct("X,X", NUMBER), "Repeat on the days at or below each of these.", ()
    )
    per: dict[str, float | str] = reuse(FitOptions, "per", help="The increment for the rate ratio. Default: 10.")

    bootstrap: int = reuse(
        FitOptions, "bootstrap", help="Moving-block refits behind the intervals; 0 uses the model's.", default=300
    )
    block: int = result_option(whole(1), "Days in a bootstrap block.", 30)
    fixed_sites: bool = result_option(
        FLAG, "Intervals speak for these sites alone: the bootstrap's, without the spread between sites.", False
    )
    seed: int = reuse(FitOptions, "seed")
    out: Path | None = reuse(FitOptions, "out")
    threads: int | None = reuse(FitOptions, "threads")
