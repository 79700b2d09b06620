"""What tables for readers need to know of the rows: the events at each level of a factor, and who is typical."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from coxpois.cohort.columns import EVENT, ROW, TIME_AT_RISK, WEIGHT
from coxpois.cohort.plan import Plan
from coxpois.cohort.prepare import PreparedCohort
from coxpois.formula import BadValue, Encoding
from coxpois.formula.categorical import Categorical
from coxpois.formula.model_spec import Coded
from coxpois.formula.splines import Numeric
from coxpois.inference.labels import Labels
from coxpois.inference.record import TypicalPerson
from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel
from coxpois.runtime.threads import map_in_shares
from coxpois.tables.values import to_labels, to_numbers

Value = tuple[pl.Series | np.ndarray, str]  # a column of one row, and its text
FLAG_LEVELS = ("0", "1")
_SAMPLE = 5000  # about how many rows the typical person is found from
_SORTING_COST = 4  # of a row of the sample, in values
_SHARES = np.array([0.1, 0.5, 0.9])  # of person-time: the median, and the range that decides its rounding
_SCHEMA = {"factor": pl.String, "level": pl.String, "label": pl.String, "reference": pl.Boolean, "events": pl.Int64}


@dataclass
class LevelCounts:
    # By factor, the unweighted events at each level. A number that is only ever 0 or 1, a flag, counts as a factor.
    events: dict[str, np.ndarray] = field(default_factory=dict)
    typical: TypicalPerson | None = None


def factors_of(encoding: Encoding) -> dict[str, Coded]:
    return {factor.name: factor for term in encoding.terms for factor in term.factors}


def levels_of(factor: Coded) -> tuple[Sequence[str], str]:
    """The levels of a categorical factor or a flag, and the reference among them."""
    return (factor.levels, factor.reference) if isinstance(factor, Categorical) else (FLAG_LEVELS, FLAG_LEVELS[0])


def count_levels(cohort: PreparedCohort, plan: Plan, encoding: Encoding) -> LevelCounts:
    """One pass over the rows' variables, and one over the exposure intervals'."""
    counted, person = LevelCounts(), dict[str, Value]()
    try:
        for varying in (False, True):
            factors = [f for f in factors_of(encoding).values() if plan.varies(f.expression.variables) == varying]
            names = [name for name in encoding.variables if plan.varies([name]) == varying]
            if names:
                sample = pl.concat(_count_and_sample(cohort, plan, factors, names, counted.events))
                typical = partial(_typical, sample, set(encoding.levels))
                person |= zip(names, map_in_shares(typical, names, _SORTING_COST * sample.height), strict=True)
        row = pl.DataFrame({name: value for name, (value, _) in person.items()})
        counted.typical = {
            "values": {name: text for name, (_, text) in person.items()},
            "design": encoding.matrix(row)[0].tolist() if person else [],
        }
    except BadValue:  # in a row, building the blocks will refuse it and say where; else nobody is typical
        pass
    return counted


def _count_and_sample(
    cohort: PreparedCohort, plan: Plan, factors: Sequence[Coded], names: Sequence[str], events: dict[str, np.ndarray]
) -> Iterator[pl.DataFrame]:
    """Add the factors' events by level to `events`, and yield a sample of the named variables."""
    counted = plan.roles.event if plan.options.count and not plan.varies(names) else EVENT
    wanted = [*names, *(name for factor in factors for name in factor.expression.variables), *{counted} - {EVENT}]
    factors = [factor for factor in factors if isinstance(factor, Categorical | Numeric)]
    totals = {factor.name: np.zeros(len(levels_of(factor)[0])) for factor in factors}
    for frame in cohort.rows.with_events(list(dict.fromkeys(wanted))):
        number = (frame[EVENT] if counted == EVENT else to_numbers(frame[counted])).to_numpy()
        count = partial(_events_by_level, frame, np.flatnonzero(number), read_only(number, float))
        for factor, found in zip(list(factors), map_in_shares(count, factors, frame.height // 4), strict=True):
            if found is None:
                factors.remove(factor)
            else:
                totals[factor.name][: len(found)] += found
        yield _sample(frame, names, cohort.counts.rows)
    events |= {factor.name: totals[factor.name] for factor in factors}


def _events_by_level(frame: pl.DataFrame, cases: np.ndarray, events: np.ndarray, factor: Coded) -> list[float] | None:
    """None for a number that is no flag. `events` are by row, and `cases` are the rows that have any."""
    if isinstance(factor, Categorical):
        columns = factor.columns(frame[list(factor.expression.variables)][cases], False) if len(cases) else []
        of_cases = events[cases]
        return [of_cases @ column for column in columns]
    values = factor.columns(frame, False)[0]
    for rows in (slice(64), slice(None)):  # most numbers soon show that they are no flags
        others, zeros, ones = _flag_events(read_only(values[rows], float), events)
        if others:
            return None
    return [zeros, ones]


@kernel(fast=True)
def _flag_events(values: np.ndarray, events: np.ndarray) -> tuple[int, float, float]:
    """How many values are neither 0 nor 1, and the events at each of those two."""
    others, zeros, ones = 0, 0.0, 0.0
    for k in range(len(values)):
        others += (values[k] != 0) & (values[k] != 1)
        zeros, ones = zeros + events[k] * (1 - values[k]), ones + events[k] * values[k]
    return others, zeros, ones


def _sample(frame: pl.DataFrame, names: Sequence[str], rows: int) -> pl.DataFrame:
    """Rows are picked by their place in the input, so the sample is the same however the cohort was split."""
    place, size = (frame[ROW].to_numpy(), rows) if ROW in frame.columns else (np.arange(frame.height), frame.height)
    share = min(_SAMPLE / max(size, 1), 1.0)
    picked = frame[np.flatnonzero(place.astype(np.uint32) * np.uint32(2654435761) < share * 2**32)]
    time = picked[TIME_AT_RISK] * (picked[WEIGHT] if WEIGHT in picked.columns else 1.0) / share
    return picked[list(names)].with_columns(time)


def _typical(sample: pl.DataFrame, categories: set[str], name: str) -> Value:
    """The level with the most person-time, or the median over person-time, rounded so that it is no one's own."""
    values, time = sample.get_column(name), sample.get_column(TIME_AT_RISK)
    if name in categories or not (values.dtype.is_numeric() or values.dtype.is_temporal()):
        totals = pl.DataFrame([values, time]).group_by(values.name).sum()
        commonest = totals.sort(TIME_AT_RISK, values.name)[values.name].tail(1)
        return commonest, to_labels(commonest)[0]
    order = values.to_numpy().argsort()
    passed = np.cumsum(time.to_numpy()[order])
    low, median, high = (values.item(at) for at in order[np.searchsorted(passed, passed[-1] * _SHARES)].tolist())
    if values.dtype.is_temporal():
        year = pl.Series([median]).dt.truncate("1y")
        return year, to_labels(year)[0]
    if low < high and low <= (rounded := round(median, 1 - math.floor(math.log10(high - low)))) <= high:
        median = rounded
    return np.array([median], float), f"{median + 0:.10g}"


def level_table(counted: LevelCounts, encoding: Encoding, labels: Labels) -> pl.DataFrame:
    """A row for each level of each factor. Every count by level that a table shows comes from here."""
    rows = []
    for factor in (factor for factor in factors_of(encoding).values() if factor.name in counted.events):
        levels, reference = levels_of(factor)
        for level, events in zip(levels, counted.events[factor.name], strict=True):
            rows.append((factor.name, level, labels.factor_level(factor, level), level == reference, round(events)))
    return pl.DataFrame(rows, _SCHEMA, orient="row")
