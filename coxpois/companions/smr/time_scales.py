"""How a cohort's times give age and calendar period."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.companions.smr.bands import days_to_years, years_to_days
from coxpois.companions.smr.options import Options
from coxpois.companions.smr.rates import Rates
from coxpois.errors import InputError
from coxpois.options.fields import flag
from coxpois.runtime.units import DAYS_PER_YEAR
from coxpois.tables.base import Table
from coxpois.tables.checks import refuse_digits_of_dates
from coxpois.tables.usual_names import find_role
from coxpois.tables.values import numbers


@dataclass(frozen=True)
class TimeScales:
    table: Table
    start: str | None
    stop: str
    origin: str | None  # the birth date when times are calendar times
    birth: str | None  # the birth date when times are ages

    @property
    def columns(self) -> list[str]:
        return list(filter(None, [self.start, self.stop, self.origin, self.birth]))

    @property
    def dated(self) -> bool:
        return self.table.schema[self.stop].is_temporal()

    @property
    def unit(self) -> float:
        """The rates' unit of time in the cohort's: dates count in days, and rates are then by the year."""
        return DAYS_PER_YEAR if self.dated else 1.0

    def read(self, frame: pl.DataFrame, first_row: int) -> np.ndarray:
        """(4, rows): start, stop, and what to add to a time to get the age, and to get the period."""
        start, stop, origin, birth = (
            numbers(self.table, frame, column, first_row) if column else np.zeros(frame.height)
            for column in (self.start, self.stop, self.origin, self.birth)
        )
        if self.birth and self.table.schema[self.birth].is_temporal():
            birth = days_to_years(np.nan_to_num(birth))
        return np.array([start, stop, -origin, birth])

    def edges(self, rates: Rates) -> tuple[np.ndarray, np.ndarray]:
        """Of the age and period bands in the cohort's unit, with infinity last."""
        periods = np.append(-np.inf, years_to_days(rates.periods[1:])) if self.dated else rates.periods
        return np.append(rates.ages * self.unit, np.inf), np.append(periods, np.inf)

    def years(self, period: float) -> float:
        return float(days_to_years(np.array([period]))[0]) if self.dated else period

    def explain(self, rates: Rates) -> str:
        """Say how the times are read, or refuse if that cannot be told."""
        if self.origin:
            return f"Age is time minus '{self.origin}'."
        if self.birth:
            return f"Times are ages; the period is '{self.birth}' plus age."
        if rates.age and (rates.period or self.dated or self.table.find(rates.age) not in (None, *self.columns)):
            raise InputError(
                f"The rates in {rates.name} differ by age, which the times in {self.table.name} do not tell alone. "
                "Name the birth date with --origin if the times are calendar times, or with --birth if they are ages. "
                f"To match '{rates.age}' as a fixed label instead, list it in --key."
            )
        if rates.age and not self.start:
            raise InputError(f"Times are read as ages, so {self.table.name} needs the age at entry. Give --start.")
        return "Times are read as ages." if rates.age else "Times are read as periods." if rates.period else ""


def read_time_scales(table: Table, options: Options) -> TimeScales:
    if options.origin and options.birth:
        raise InputError("Give --origin if start and stop are calendar times, or --birth if they are ages; not both.")
    start, origin, birth = (find_role(table, role, getattr(options, role)) for role in ("start", "origin", "birth"))
    scales = TimeScales(table, start, str(find_role(table, "stop", options.stop, required=True)), origin, birth)
    refuse_digits_of_dates(table, scales.stop)
    refuse_digits_of_dates(table, origin or birth)
    if not start and (origin or birth or scales.dated):
        raise InputError(
            f"{table.name} has no entry times, so people would count as at risk before they were observed. "
            "Name their column with --start."
        )
    if birth and scales.dated:
        raise InputError(f"--birth is for times that are ages, and '{scales.stop}' holds dates. Give --origin {birth}.")
    for role, column in (("start", start), ("origin", origin)):
        if column and table.schema[column].is_temporal() != scales.dated:
            raise InputError(
                f"Of '{column}' ({flag(role)}) and '{scales.stop}' in {table.name}, only one holds dates. Give both "
                "as dates or both as numbers. If the times are ages, name the birth date with --birth."
            )
    return scales
