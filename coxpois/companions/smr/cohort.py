"""Observed and expected counts from a cohort and reference rates, one batch of people at a time."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.cohort.roles import Roles
from coxpois.companions.common.columns import plain
from coxpois.companions.common.outcome import had_event, usable_rows
from coxpois.companions.smr.areas import Areas
from coxpois.companions.smr.options import Options
from coxpois.companions.smr.person_time import split
from coxpois.companions.smr.rates import Rates, read_rates
from coxpois.companions.smr.time_scales import TimeScales, read_time_scales
from coxpois.errors import InputError
from coxpois.message_parts import Exact, Message, Tally
from coxpois.messages import Warnings, count, listing, progress
from coxpois.tables.usual_names import find_role
from coxpois.tables.values import join_labels, to_labels

IMPLAUSIBLE = 50  # an overall ratio beyond this, or its inverse, suggests rates in another unit


@dataclass
class Unrated:
    """Follow-up for which there is no rate."""

    rows: int = 0
    events: int = 0
    time: float = 0.0
    first: str = ""  # where the first is


class FollowUp:
    """Sums batches by area, and keeps count of what cannot be used."""

    def __init__(self, scales: TimeScales, rates: Rates, clusters: list[str]) -> None:
        self.scales, self.rates, self.clusters = scales, rates, clusters
        self.unrated = Unrated()
        self.rows, self.latest = 0, -np.inf
        self.sums: list[pl.DataFrame] = []

    def add(self, frame: pl.DataFrame, rows: np.ndarray, times: np.ndarray, events: np.ndarray) -> None:
        """Some usable rows, with their positions in the table, and their times as `TimeScales.read` gives them."""
        scales, rates = self.scales, self.rates
        expected, lost, gaps, ends_in_gap = split(*times, rates.key_of(frame), *scales.edges(rates), rates.values)
        if lost.any() and not self.unrated.first:
            k = int(np.argmax(lost > 0))
            cell = [f"age {(gaps[k] + times[2, k]) / scales.unit:.1f}"] if rates.age else []
            cell += [f"period {scales.years(gaps[k] + times[3, k]):.1f}"] if rates.period else []
            cell += [f"{name} '{to_labels(frame[name])[k]}'" for name in rates.forms]
            self.unrated.first = f"{scales.table.place(int(rows[k]))}, at {', '.join(cell)}"
        self.unrated.rows += int(np.count_nonzero(lost))
        self.unrated.events += int(np.sum(events & ends_in_gap))
        self.unrated.time += lost.sum() / scales.unit
        self.rows += len(rows)
        self.latest = max(self.latest, scales.years(np.max(times[1] + times[3])))
        sums = pl.DataFrame(
            {
                "area": frame[self.clusters].to_struct() if self.clusters else np.zeros(len(rows)),
                "observed": (events & ~ends_in_gap) * 1.0,
                "expected": expected / scales.unit,
                "time": np.maximum(times[1] - times[0] - lost, 0) / scales.unit,
            }
        )
        self.sums.append(sums.group_by("area").sum())

    def report(self, gaps: str, warnings: Warnings) -> None:
        rates, unrated = self.rates, self.unrated
        lost = Message(
            Exact(f"{unrated.time:,.6g}", "some"), " person-time and ", Tally(unrated.events, "event"), " in ",
            Tally(unrated.rows, "row"),
        )  # fmt: skip
        if unrated.rows and gaps == "error":
            raise InputError(
                f"{rates.name} has no rate for {lost}; the first is {unrated.first}. "
                "Add the rates, or give --gaps drop to leave that follow-up out."
            )
        if unrated.rows:
            warnings.add(Message("Dropped for want of a rate: ", lost, "."))
        periods, is_open = rates.periods[1:], not np.isnan(rates.values[:, :, -1]).all()
        if is_open and len(periods) > 1 and self.latest > 2 * periods[-1] - periods[-2]:
            warnings.add(
                f"Follow-up runs to {self.latest:.1f}. The last rates, from {periods[-1]:g}, are used until then."
            )


def read_cohort(options: Options, warnings: Warnings) -> Areas:
    table = options.primary
    scales, event = read_time_scales(table, options), str(find_role(table, "event", options.event, required=True))
    clusters = list(dict.fromkeys(table.require(name, "--clusters") for name in options.clusters))
    rates = read_rates(options, table, {*scales.columns, event})
    reading = scales.explain(rates)
    columns = [*scales.columns, *clusters, *rates.forms]
    events = had_event(table, event, options)
    roles = Roles(start=scales.start, stop=scales.stop, event=event, origin=scales.origin or scales.birth)
    usable = usable_rows(table, roles, columns, (), events, options, warnings)
    follow_up, first = FollowUp(scales, rates, clusters), 0
    for frame in table.batches(columns):
        if len(kept := np.flatnonzero(usable[first : first + frame.height])):
            times = np.ascontiguousarray(scales.read(frame, first)[:, kept])
            follow_up.add(frame[kept], first + kept, times, events[first + kept])
        first += frame.height
        progress("Splitting follow-up", first, table.height)
    follow_up.report(options.gaps, warnings)
    sums = pl.concat(follow_up.sums).group_by("area").sum().sort("area")
    keys = sums["area"].struct.unnest() if clusters else pl.DataFrame({"area": ["all"]})
    bands = listing([*filter(None, [rates.age, rates.period]), *rates.forms]) or "nothing"
    areas = Areas(
        keys=keys,
        labels=join_labels(keys),
        observed=sums["observed"].to_numpy(),
        expected=sums["expected"].to_numpy(),
        person_time=sums["time"].to_numpy(),
        remarks=[
            f"{count(follow_up.rows, 'row')}, {sums['time'].sum():,.1f} person-{'years' if scales.dated else 'time'}.",
            f"Rates by {bands}, per {plain(options.rate_per)}. {reading}".strip(),
        ],
    )
    _check(areas, rates, warnings)
    return areas


def _check(areas: Areas, rates: Rates, warnings: Warnings) -> None:
    if (zero := np.flatnonzero(areas.expected == 0)).size:
        raise InputError(
            f"Area '{areas.labels[int(zero[0])]}' has an expected count of 0, so no ratio "
            f"({count(len(zero), 'such area')}): none of its follow-up has a rate above 0 in {rates.name}. "
            "Correct the rates, or use coarser --clusters."
        )
    if len(areas.labels) > 1 and not areas.observed.any():
        raise InputError("The cohort has no events, so there is nothing to compare. Check --event and --event-value.")
    observed, expected = areas.observed.sum(), areas.expected.sum()
    if expected > IMPLAUSIBLE * max(observed, 1) or observed > IMPLAUSIBLE * max(expected, 0.1):
        warnings.add(
            Message(
                Tally(observed, "event"),
                f" were observed against {expected:,.4g} expected. If that is not plausible, check --rate-per, "
                "and that the rates and the times share their unit.",
            )
        )
