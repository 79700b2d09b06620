"""Options that choose what is reported. None changes the estimates."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

from coxpois.options.fields import (
    FLAG,
    NAMES,
    NUMBER,
    PATH,
    TEXT,
    VALUE,
    Kind,
    choice,
    choices,
    pairs,
    result_option,
    whole,
)

DEFAULT_OUT = "coxpois-out"
Residual = Literal["martingale", "score", "dfbeta", "deviance", "schoenfeld"]
RESIDUALS = get_args(Residual)


def _scenarios(value: Any) -> tuple[str, ...]:
    """Each as COL=SQL. One column may have several scenarios, so they are a list rather than pairs by name."""
    if isinstance(value, Mapping):
        value = [f"{name}={VALUE.convert(sql)}" for name, sql in value.items()]
    texts = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(text, str) and all(part.strip() for part in text.partition("=")) for text in texts):
        raise ValueError("COL=SQL, such as 'pm25=least(pm25, 8)'")
    return tuple(dict.fromkeys(text.strip() for text in texts))


SCENARIOS = Kind("COL=SQL", _scenarios, "str | Sequence[str] | Mapping[str, str | float]", repeatable=True)


@dataclass(frozen=True, kw_only=True)
class ResultOptions:
    out: Path | None = result_option(
        PATH, f"The folder for the results. On the command line the default is {DEFAULT_OUT}.", shared=True
    )
    residuals: tuple[str, ...] = result_option(
        choices(*RESIDUALS), f"Residual files to write: {', '.join(RESIDUALS)} or none.", RESIDUALS[:3]
    )
    report: bool = result_option(FLAG, "Write report.html.", True)
    label: dict[str, str] = result_option(
        pairs("NAME=TEXT", TEXT), "What tables and figures call a variable, or a level such as stage[3].", {}
    )
    time_unit: str | None = result_option(
        choice("hours", "days", "weeks", "months", "years"), "What the times count, if they are not dates."
    )
    min_cell: int | None = result_option(
        whole(1), "Hide counts from 1 to one below this, and what would give them away.", shared=True
    )
    by: tuple[str, ...] = result_option(NAMES, "Also fit the model in each subgroup of each of these columns.", ())
    curve: dict[str, float] = result_option(
        pairs("COL=REFERENCE", NUMBER), "The hazard ratio along an exposure, against this reference value.", {}
    )
    curve_at: dict[str, str] = result_option(
        pairs("COL=VALUE", VALUE), "Where to hold a variable that interacts with a curve's exposure.", {}
    )
    ph_test: bool = result_option(FLAG, "Test proportional hazards.", False)
    diagnostics: bool = result_option(FLAG, "Add concordance and the most influential clusters.", False)
    bootstrap: int = result_option(
        whole(0), "Refit this many resamples of the --robust groups, else top-level clusters, else people.", 0
    )
    bootstrap_size: int | None = result_option(whole(2), "Groups in each resample (m out of n). Default: all.")
    seed: int = result_option(whole(0), "The seed of the random numbers.", 1)
    scenario: tuple[str, ...] = result_option(
        SCENARIOS, "Count the events that a policy would have avoided, as in 'pm25=least(pm25, 8)'.", ()
    )
