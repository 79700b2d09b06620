"""Options of the fixed part of the model."""

from dataclasses import dataclass
from typing import Any

from coxpois.options.fields import COLUMN, NUMBER, TEXT, VALUE, Kind, choice, model_option, pairs


def _increment(value: Any) -> float | str:
    if str(value).strip().lower() == "iqr":
        return "iqr"
    try:
        if (number := NUMBER.convert(value)) != 0:
            return number
    except ValueError:
        pass
    raise ValueError("COL=NUMBER, other than 0, or COL=iqr")


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    formula: str | None = model_option(
        TEXT, "The covariates, as in 'pm25 + C(education)'. Default: columns with no role."
    )
    reference: dict[str, str] = model_option(pairs("COL=LEVEL", VALUE), "The reference level of a factor.", {})
    ties: str = model_option(choice("efron", "breslow"), "How tied event times are handled.", "efron")
    robust: str | None = model_option(
        COLUMN,
        "Sandwich variance, whose independent groups are this column's values, or combinations A,B. Default: without "
        '--clusters, the key of a shared exposure, or else the id if some have several events. "" for none.',
        affects="data",
    )
    sandwich: str = model_option(
        choice("corrected", "plain"),
        "The robust variance: corrected for each group's leverage, with Student's t, or plain as in R.",
        "corrected",
    )
    survey_strata: str | None = model_option(
        COLUMN, "A survey's design strata, within which the --robust groups are its sampling units.", affects="data"
    )
    per: dict[str, float | str] = model_option(
        pairs("COL=N|iqr", Kind("", _increment, "float | Literal['iqr']")),
        "The increment for a hazard ratio, as in pm25=10. Default: 1.",
        {},
        affects="run",
    )
