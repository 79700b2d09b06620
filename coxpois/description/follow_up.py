"""Events, person-time, rates, curves and numbers at risk in each group, in two passes over the spells."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special

from coxpois.cohort.prepare import PreparedCohort
from coxpois.description.curves import Curves, RiskSets, interval_factor
from coxpois.description.design import Design, Records, Units
from coxpois.description.groups import Grouping
from coxpois.description.settings import CurveSettings
from coxpois.description.spells import Spells, spells_of
from coxpois.description.start import GroupEventTimes
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.units import DAYS_PER_YEAR


class Span(NamedTuple):
    """The analysis times between which a group has a curve."""

    begin: float
    end: float
    late: bool  # whether it is for those who reach `begin`, which is after the first entry
    cut_short: bool  # whether it ends because all who were at risk had the event, before others entered


class FollowUp:
    """`settings` is None for cells, which have no times. Arrays go by group."""

    def __init__(
        self, cohort: PreparedCohort, grouping: Grouping, design: Design, settings: CurveSettings | None
    ) -> None:
        self.cohort, self.grouping, self.design, self.settings = cohort, grouping, design, settings
        self.competing, self.tolerance = settings.competing if settings else None, cohort.cleaner.tolerance
        size = len(grouping.names)
        self.begins = settings.begins[grouping.column] if settings else np.full(size, np.inf)
        self.events, self.competing_events, self.time, self.weighted_events, self.weighted_time = np.zeros((5, size))
        self.event_variance, self.squared_time, self.survey_df = np.zeros((3, size))  # sums over the units
        self.at_risk = np.zeros((size, len(settings.times) if settings else 0), np.int64)
        self.last_entry, self.last_exit = np.full((2, size), -np.inf)
        self.sets: list[RiskSets] = []
        self.curves: list[Curves] = []

    def run(self, scratch: Scratch) -> "FollowUp":
        spell_count, design, gatherers = self._first_pass(), self.design, []
        if design.robust or self.competing:
            gatherers.append(Units(self.cohort, design, scratch, spell_count, strata=False))
        if design.survey:
            gatherers.append(Units(self.cohort, design, scratch, spell_count, strata=True))
        for spells in spells_of(self.cohort, self.grouping, self.competing):
            lo, hi = self.sets[spells.group].add(spells)
            for units in gatherers:
                units.add(spells, lo, hi)
        self.curves = [Curves(sets, design, self.competing is not None) for sets in self.sets]
        for units in gatherers:
            for records in units.records(self.weighted_time):
                self._add_units(records)
                self.survey_df[records.group] += -len(records.time) if units.strata else len(records.time)
        return self

    def _first_pass(self) -> int:
        """Find the totals and each group's event times. Returns the number of spells."""
        after = self.settings.events_after(self.begins, self.tolerance) if self.settings else self.begins
        event_times, spell_count = GroupEventTimes(self.cohort, after), 0
        for spells in spells_of(self.cohort, self.grouping, self.competing):
            group, spell_count = spells.group, spell_count + len(spells.row)
            self.events[group] += spells.events.sum()
            self.competing_events[group] += spells.competing.sum()
            self.time[group] += spells.time.sum()
            self.weighted_events[group] += spells.weight @ spells.events
            self.weighted_time[group] += spells.weight @ spells.time
            if self.settings:
                event_times.add(spells)
                self._count_at_risk(spells, self.settings)
        self.sets = event_times.risk_sets()
        return spell_count

    def _add_units(self, records: Records) -> None:
        group = records.group
        rate = self.weighted_events[group] / (self.weighted_time[group] or np.inf)
        self.event_variance[group] += records.factor @ (records.events - rate * records.time) ** 2
        self.squared_time[group] += records.time @ records.time
        self.curves[group].add_units(records)

    def _count_at_risk(self, spells: Spells, settings: CurveSettings) -> None:
        """Those with start < t <= stop; where the curve begins, those who enter just then too."""
        times, group = settings.times, spells.group
        opening = np.abs(times - self.begins[group]) <= settings.slack + self.tolerance
        entered_by = np.where(opening, times + settings.slack + self.tolerance, times - self.tolerance)
        left_by = np.where(opening & bool(self.cohort.plan.roles.start), entered_by, times - self.tolerance)
        for sign, bounds, values in ((1, entered_by, spells.start), (-1, left_by, spells.stop)):
            passed = np.bincount(np.searchsorted(bounds, values), minlength=len(times) + 1)
            self.at_risk[group] += sign * np.cumsum(passed)[:-1]
        self.last_entry[group] = max(self.last_entry[group], spells.start.max())
        self.last_exit[group] = max(self.last_exit[group], spells.stop.max())

    @np.errstate(all="ignore")
    def rates(self, people: np.ndarray) -> pl.DataFrame:
        """The interval is the exact Poisson one, or where the design is robust the sandwich's for the log rate."""
        events, unit = self.weighted_events, DAYS_PER_YEAR if self.cohort.plan.dates else 1
        if self.design.robust:
            df = self.design.degrees_of_freedom(self.squared_time / self.weighted_time**2, self.survey_df)
            factor = interval_factor(np.sqrt(np.maximum(self.event_variance, 0)) / events, df)
            low, high = events / factor, events * factor
        else:
            low = np.where(events > 0, special.gammaincinv(events, 0.025), 0.0)
            high = special.gammaincinv(events + 1, 0.975)
        columns = {"group": self.grouping.names, "people": people, "events": self.events.round().astype(np.int64)}
        if self.competing:
            columns["competing"] = self.competing_events.astype(np.int64)
        columns["person_time"] = self.time / unit
        if self.cohort.plan.roles.weight:
            columns |= {"weighted_events": events, "weighted_person_time": self.weighted_time / unit}
        per_time = np.where(self.weighted_time > 0, unit / self.weighted_time, np.nan)
        columns |= {"rate": events * per_time, "rate_low": low * per_time, "rate_high": high * per_time}
        return pl.DataFrame(columns, nan_to_null=True).select(pl.lit(self.grouping.column, pl.String).alias("by"), "*")

    def span(self, group: int) -> Span:
        """A curve that would fall to 0 while people are still to enter says nothing of them, and ends before that."""
        assert self.settings is not None
        begin, times = float(self.begins[group]), self.sets[group].times
        late = begin > self.settings.first + self.settings.slack
        emptied = times[self.curves[group].none_left[1:] & (times <= self.last_entry[group] + self.tolerance)]
        end = np.nextafter(emptied[0] - 2 * self.tolerance, -np.inf) if len(emptied) else self.last_exit[group]
        return Span(begin, float(end), late, cut_short=len(emptied) > 0)

    def at_event_times(self) -> Iterator[pl.DataFrame]:
        for group, sets in enumerate(self.sets):
            yield from self._read_off(group, sets.times, sets.at_risk[0, 1:], sets.events)

    def at_marked_times(self) -> Iterator[pl.DataFrame]:
        assert self.settings is not None
        for group, sets in enumerate(self.sets):
            yield from self._read_off(group, self.settings.times, self.at_risk[group], np.cumsum(sets.events, axis=1))

    def _read_off(
        self, group: int, times: np.ndarray, at_risk: np.ndarray, events: np.ndarray
    ) -> Iterator[pl.DataFrame]:
        """A frame for each of a group's curves, with nulls outside its span. `events` goes by kind and time index."""
        span, curves, index = self.span(group), self.curves[group], self.sets[group].index_of(times)
        known = (times >= span.begin - self.tolerance) & (times <= span.end + self.tolerance)
        for kind, name in enumerate(curves.names):
            estimate: Mapping[str, np.ndarray] = curves.estimate(name, self.survey_df[group])._asdict()
            columns = {"time": times, "at_risk": at_risk.astype(int), "events": events[kind, index].astype(int)}
            columns |= {column: np.where(known, values[index], np.nan) for column, values in estimate.items()}
            labelled = pl.DataFrame(columns, nan_to_null=True).with_columns(
                by=pl.lit(self.grouping.column, pl.String),
                group=pl.lit(self.grouping.names[group]),
                curve=pl.lit(name),
                curve_from=pl.lit(span.begin if span.late else None, pl.Float64),
            )
            yield labelled.select("by", "group", "curve", *columns, "curve_from")
