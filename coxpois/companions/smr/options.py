"""The options of `coxpois smr`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from coxpois.companions.common.options import CompanionOptions, Shared
from coxpois.options.fields import COLUMN, FLAG, NUMBER, TABLE, Kind, choice, model_option, pairs, reuse, table_option
from coxpois.options.fit import FitOptions

PRIORS = (
    "ml_free_mean",
    "ml_mean_1",
    "simple",
    "pooled",
    "corrected",
    "weights_equal",
    "weights_expected",
    "weights_expected_squared",
    "least_variance",
    "binomial",
)

_COUNTS, _COHORT, _MODEL = "Counts by area", "A cohort with reference rates", "Model"
_counts = partial(table_option, group=_COUNTS)
_cohort = partial(table_option, group=_COHORT)
_shared = partial(reuse, Shared, group=_COUNTS)
_as_in_fit = partial(reuse, FitOptions, group=_COHORT)


def _positive(value: Any) -> float:
    if (number := NUMBER.convert(value)) > 0:
        return number
    raise ValueError("a number above 0")


def _mean(value: Any) -> str | float:
    try:
        return word if (word := str(value).strip().lower()) in ("pooled", "simple") else _positive(value)
    except ValueError:
        raise ValueError("pooled, simple or a number above 0") from None


def _one_file(value: Any) -> dict[str, Any]:
    """As for `fit`, but there is one level of areas, so it need not be named."""
    named = isinstance(value, dict) or (isinstance(value, str) and "=" in value and not Path(value).exists())
    return pairs("LEVEL=FILE", TABLE).convert(value) if named else {"": value}


@dataclass(frozen=True, kw_only=True)
class Options(CompanionOptions):
    """Standardized mortality ratios by area, and how much the true ratios differ."""

    counts: Any = _shared(
        "counts", help="A table with area and observed, and one of: expected; trials; population and age."
    )
    clusters: tuple[str, ...] = reuse(
        FitOptions, "clusters", help="The columns that name an area. Default for --counts: area.", group=_COUNTS
    )
    where: str | None = _shared("where", help="Keep the rows of --counts or --primary where this SQL condition holds.")
    observed: str | None = _counts(COLUMN, "The observed count. Default: observed, deaths or cases.")
    expected: str | None = _counts(COLUMN, "The expected count; with trials, the risk per trial. Default: expected.")
    trials: str | None = _counts(COLUMN, "People at risk, for binomial counts. Default: trials.")
    population: str | None = _shared(
        "population", help="Population, for internal reference rates. Default: population."
    )
    age: str | None = _shared("age", help="The age group, in --counts or --rates. Default: age.")
    strata: tuple[str, ...] | None = reuse(
        FitOptions, "strata", help="Columns, such as sex, that internal rates differ by beside age.", group=_COUNTS
    )
    period: str | None = reuse(
        FitOptions,
        "period",
        kind=COLUMN,
        default=None,
        help="With --counts, fit each area's risk and trend over this column. In --rates, the period's column.",
        group=_COUNTS,
    )
    locations: dict[str, Any] = _as_in_fit(
        "locations",
        kind=Kind("FILE", _one_file, "TableLike | ByName[TableLike]", paths=True),
        help="A table of the area's column with x, y or lon, lat. Draws a map.",
        group=_COUNTS,
    )
    boundaries: dict[str, Any] = _as_in_fit(
        "boundaries",
        kind=Kind("FILE", _one_file, "PathLike | ByName[PathLike]", paths=True),
        help="A shapefile, GeoJSON or GeoPackage of the areas. Draws a map.",
        group=_COUNTS,
    )
    boundary_id: dict[str, str] = _as_in_fit(
        "boundary_id", help="The column of --boundaries that names the areas. Default: the area's own.", group=_COUNTS
    )

    primary: Any = _as_in_fit("primary")
    rates: Any = _cohort(TABLE, "Reference rates: rate, age and period (where each band starts), other keys.")
    rate: str | None = _cohort(COLUMN, "The column of --rates to use. Default: rate.")
    rate_per: float = _cohort(
        Kind("X", _positive, "float"), "Rates are per this much person-time, such as 100000.", 1.0
    )
    key: tuple[str, ...] = _as_in_fit("key", help="Other columns that rates differ by. Default: those both have.")
    start: str | None = _as_in_fit("start")
    stop: str | None = _as_in_fit("stop")
    event: str | None = _as_in_fit("event")
    event_value: tuple[str, ...] = _as_in_fit("event_value")
    blank_event: str | None = _as_in_fit("blank_event")
    origin: str | None = _as_in_fit("origin", help="The birth date, when start and stop are calendar times.")
    birth: str | None = _cohort(COLUMN, "The birth date, when start and stop are ages.")
    missing: str = _as_in_fit("missing")
    gaps: str = _as_in_fit("gaps", kind=choice("error", "drop"), help="What to do with follow-up that has no rate.")

    mean: str | float = model_option(
        Kind("pooled|simple|X", _mean, "Literal['pooled', 'simple'] | float"),
        "The mean for the weighted estimators and the test.",
        "pooled",
    )
    prior: str | None = model_option(
        choice(*PRIORS),
        "The method of heterogeneity.csv behind empirical Bayes. Default: ml_free_mean; with trials, binomial.",
    )
    known_prior: bool = model_option(
        FLAG, "Take the estimated prior as known, as the published intervals do. They are then too narrow.", False
    )
    correlation: str = _shared(
        "correlation",
        help="Between an area's age groups, for internal rates. Independence gives the pooled rates.",
        default="exchangeable",
        group=_MODEL,
    )
    nodes: int = _shared(
        "nodes", help="Quadrature nodes for each effect of the trend model; 1 is Laplace.", default=7, group=_MODEL
    )
    min_cell: int | None = reuse(FitOptions, "min_cell")
    out: Path | None = reuse(FitOptions, "out")
