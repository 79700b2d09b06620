"""--min-cell in `smr`. Every ratio of a hidden count goes with it, since even a shrunk one can be solved for it."""

import numpy as np
import polars as pl

from coxpois.companions.smr.areas import Areas
from coxpois.errors import InputError
from coxpois.output.small_cells import SmallCells, blanked

_NAMES = ("area", "period")


def check_total(areas: Areas, rule: SmallCells) -> None:
    cases = areas.observed.sum()
    if rule.small(cases) or (areas.trials is not None and rule.small(areas.trials.sum() - cases)):
        raise InputError(
            f"There are fewer than {rule.fewest:,} cases in all, or trials without one, so under --min-cell "
            f"{rule.fewest} nothing could be shown. Take more areas or years."
        )


def without_small_counts(whole: dict[str, pl.DataFrame], rule: SmallCells) -> dict[str, pl.DataFrame]:
    tables, areas = dict(whole), whole["areas"]
    parts = [areas["observed"], areas["trials"] - areas["observed"]] if "trials" in areas else [areas["observed"]]
    hidden = rule.hidden(*parts)
    tables["areas"] = _blank(areas, hidden)
    if "periods" in tables:
        cells = _hidden_periods(tables["periods"], set(areas["area"].filter(hidden)), rule)
        tables["periods"] = _blank(tables["periods"], cells)
        # An area's trend is one more equation in its counts.
        touched = areas["area"].is_in(tables["periods"]["area"].filter(cells).implode())
        fitted = [name for name in areas.columns if name.startswith(("risk", "trend"))]
        tables["areas"] = blanked(tables["areas"], touched, fitted)
    if "rates" in tables:
        rates = tables["rates"]
        hidden = rule.hidden(rates["observed"], also=rule.small(rates["population"]))
        tables["rates"] = blanked(rates, hidden, ["observed", "population", "rate"])
    return tables


def _blank(table: pl.DataFrame, hidden: np.ndarray) -> pl.DataFrame:
    return blanked(table, hidden, [name for name in table.columns if name not in _NAMES])


def _hidden_periods(periods: pl.DataFrame, hidden_areas: set[str], rule: SmallCells) -> np.ndarray:
    """An area's periods add up to its total."""
    observed, hidden = periods["observed"].to_numpy(), np.ones(periods.height, bool)
    for area, rows in periods.with_row_index().group_by("area").agg("index").iter_rows():
        if area not in hidden_areas:
            hidden[rows] = rule.hidden(observed[rows])
    return hidden
