"""Each variable's summary in each group: of people as they enter it, or of person-time where either varies in time."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from coxpois.cohort.columns import ROW, WEIGHT
from coxpois.cohort.prepare import PreparedCohort
from coxpois.description.groups import Grouping, is_coded
from coxpois.description.plan import DescribePlan
from coxpois.description.spells import spells_of
from coxpois.runtime.partitions import Buckets
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.streaming_quantiles import MOST_HELD, Distribution
from coxpois.runtime.units import DAYS_PER_YEAR
from coxpois.tables.values import to_labels, to_numbers

PEOPLE, PERSON_TIME = "people", "person-time"
ENTRY = "__entry"  # analysis time at entry, in the readers' unit: age, if the origin is birth
SCHEMA: dict[str, Any] = {
    **dict.fromkeys(("by", "group", "variable", "level", "basis"), pl.String),
    "people": pl.Int64,
    **dict.fromkeys(("percent", "mean", "sd", "q1", "median", "q3"), pl.Float64),
    "missing": pl.Int64,
    "missing_percent": pl.Float64,
}

Levels = dict[str, pl.Series | None]  # each variable's; None for a quantity
Pieces = Callable[[], Iterator[pl.DataFrame]]  # of one variable and WEIGHT


def decimals_for(size: float | None, digits: int) -> int:
    """As many as show this many digits of a number of this size."""
    return min(max(digits - 1 - math.floor(math.log10(size)), 0), 8) if size and math.isfinite(size) else digits - 1


def summary_decimals(mean: float | None, sd: float | None) -> int:
    return decimals_for(sd or abs(mean or 0), 3 if sd and sd >= 10 else 2)


def summarise(
    cohort: PreparedCohort, plan: DescribePlan, scratch: Scratch, grouping: Grouping, levels: Levels,
    entering: np.ndarray | None, by_time: bool, sampled: bool,
) -> pl.DataFrame:  # fmt: skip
    """`entering` marks the input rows in which a person enters a group; None if all do.

    With `by_time` every variable is summarised over person-time. With `sampled` the weights are sampling weights.
    """
    spare = None if cohort.rows.in_memory else scratch
    samples = {False: Buckets(scratch if grouping.varies else spare), True: Buckets(spare)}
    for group, frame in _fixed_samples(cohort, plan, grouping, by_time, entering):
        samples[False].append(frame, group)
    for group, frame in _varying_samples(cohort, plan, grouping):
        samples[True].append(frame, group)
    lines = list(_attained(cohort, plan, grouping)) if plan.roles.origin and by_time else []
    for name in (ENTRY, *plan.variables) if plan.roles.origin and not by_time else plan.variables:
        varies = plan.varies([name])
        basis = PERSON_TIME if by_time or varies else PEOPLE
        for group, title in enumerate(grouping.names):

            def pieces(
                source: Buckets = samples[varies], group: int = group, name: str = name
            ) -> Iterator[pl.DataFrame]:
                return source.pieces(group, [name, WEIGHT])

            shared = {"by": grouping.column, "group": title, "basis": basis}
            shared["variable"] = plan.time_title(" at entry") if name == ENTRY else name
            lines += [shared | line for line in _summary(cohort, plan, name, levels.get(name), pieces, basis, sampled)]
    for buckets in samples.values():
        buckets.clear()
    return pl.DataFrame(lines, SCHEMA)


def _attained(cohort: PreparedCohort, plan: DescribePlan, grouping: Grouping) -> Iterator[dict[str, Any]]:
    """The mean and SD of analysis time itself over each group's person-time: attained age, on the age scale."""
    moments = np.zeros((len(grouping.names), 3))
    for spells in spells_of(cohort, grouping):
        middle, weight = (spells.start + spells.stop) / 2, spells.weight * spells.time
        moments[spells.group] += weight.sum(), weight @ middle, weight @ (middle**2 + spells.time**2 / 12)
    scale, name = DAYS_PER_YEAR if plan.dates else 1, plan.time_title(" during follow-up")
    for title, (total, first, second) in zip(grouping.names, moments, strict=True):
        line: dict[str, Any] = {"by": grouping.column, "group": title, "basis": PERSON_TIME, "variable": name}
        if total:
            mean = first / total
            spread = max(second / total - mean**2, 0) ** 0.5
            line |= {"mean": mean / scale, "sd": spread / scale, "missing_percent": 0.0}
        yield line


def _fixed_samples(
    cohort: PreparedCohort, plan: DescribePlan, grouping: Grouping, by_time: bool, entering: np.ndarray | None
) -> Iterator[tuple[int, pl.DataFrame]]:
    """The primary table's variables, with a row for each person who enters a group, or each row that is ever in it."""
    names = [name for name in plan.variables if name not in plan.time_varying]
    for spells in spells_of(cohort, grouping):
        at = np.flatnonzero(spells.opens)
        weight = np.add.reduceat(spells.weight * spells.time, at) if by_time else spells.weight[at]
        if entering is not None and not by_time:
            first = entering[spells.column(ROW).to_numpy()[at]]
            at, weight = at[first], weight[first]
        entry = spells.start[at] / (DAYS_PER_YEAR if plan.dates else 1)
        frame = spells.rows[[ROW, *names]][spells.row[at]]
        yield spells.group, frame.with_columns(pl.Series(WEIGHT, weight), pl.Series(ENTRY, entry))


def _varying_samples(
    cohort: PreparedCohort, plan: DescribePlan, grouping: Grouping
) -> Iterator[tuple[int, pl.DataFrame]]:
    """The secondary tables' variables, with a row for each interval in which a group has person-time."""
    names = [name for name in plan.variables if name in plan.time_varying]
    for rows, linked in cohort.rows.parts() if names else ():
        assert linked is not None
        weight = rows[WEIGHT].to_numpy() if plan.roles.weight else np.ones(rows.height)
        codes = grouping.codes(linked.values if grouping.varies else rows)
        for group in range(len(grouping.names)):
            chosen = codes == group
            time = (
                linked.person_time(weight) * chosen
                if grouping.varies
                else linked.keeping(chosen).person_time(weight[chosen])
            )
            yield group, linked.values[names].with_columns(pl.Series(WEIGHT, time)).filter(time > 0)


def _summary(
    cohort: PreparedCohort, plan: DescribePlan, name: str, levels: pl.Series | None, pieces: Pieces, basis: str,
    sampled: bool,
) -> list[dict[str, Any]]:  # fmt: skip
    """A line for the variable, and then one for each level. Percentages of levels are among those with a value."""
    tally: dict[Any, np.ndarray] = defaultdict(lambda: np.zeros(2))  # rows and weight, by level or by being known
    for frame in pieces():
        key = pl.col(name) if levels is not None else pl.when(pl.col(name).is_not_null()).then(True)
        counted = frame.group_by(key.alias("key")).agg(pl.len(), pl.col(WEIGHT).sum())
        for text, (_, rows, weight) in zip(to_labels(counted["key"]), counted.iter_rows(), strict=True):
            tally[text] += rows, weight
    missing = tally.pop(None, np.zeros(2))
    known = sum(tally.values(), np.zeros(2))

    def counts(part: np.ndarray, whole: np.ndarray) -> tuple[int | None, float | None]:
        return int(part[0]) if basis == PEOPLE else None, 100 * part[1] / whole[1] if whole[1] else None

    lines: list[dict[str, Any]] = [
        dict(zip(("missing", "missing_percent"), counts(missing, known + missing), strict=True))
    ]
    lines[0]["people"] = counts(known, known)[0]
    if levels is not None:
        for text in to_labels(levels.drop_nulls()):
            lines.append({"level": text, **dict(zip(("people", "percent"), counts(tally[text], known), strict=True))})
    elif known[1] and (name == ENTRY or not is_coded(plan, name)):
        dates = name != ENTRY and plan.schema[name].is_temporal()
        lines[0] |= _quantity(cohort, pieces, basis == PEOPLE and not sampled, dates)
    return lines


def _quantity(cohort: PreparedCohort, pieces: Pieces, counted: bool, dates: bool) -> dict[str, float | None]:
    """Where the weights count people, the SD and quartiles are R's defaults. Dates become calendar years."""

    def passes() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for frame in pieces():
            values, weight = frame.drop_nulls().get_columns()
            numbers = to_numbers(values).to_numpy()
            yield 1970 + numbers / DAYS_PER_YEAR if dates else numbers, weight.to_numpy()

    values = Distribution(passes, min(MOST_HELD, cohort.budget.share(0.1) // 100))
    mean = float(values.sum(lambda x: x)) / values.total
    squares, df = float(values.sum(lambda x: (x - mean) ** 2)), values.total - counted
    quartiles = (values.quantiles if counted else values.weighted_quantiles)([0.25, 0.5, 0.75])
    spread = {"mean": mean, "sd": (squares / df) ** 0.5 if df > 0 else None}
    return spread | dict(zip(("q1", "median", "q3"), quartiles.tolist(), strict=True))
