"""What a secondary table's rows show of its layout: whether intervals hold both their ends, and which columns are keys.

It is judged from a sample that does not depend on the budget, and every row is then checked against the result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from coxpois.cohort.columns import START, STOP
from coxpois.cohort.exposure.periods import PARTS
from coxpois.cohort.roles import Roles, SecondaryRoles
from coxpois.errors import InputError
from coxpois.messages import note
from coxpois.tables.base import Table
from coxpois.tables.names import fold
from coxpois.tables.usual_names import is_code
from coxpois.tables.values import to_numbers

_SAMPLE_ROWS, _SAMPLE_KEYS, _ENOUGH_JOINTS = 50_000, 1000, 200
_FOLLOWS = "__follows"  # a column that exists only here
_SHORTEST_MONTH = 27  # days from the first of February to the last
_HOUR_OR_SO = 0.05  # of a day: clocks change for the summer
_LAST_MINUTE = 1 - 1.01 / 1440  # of a day: an interval may stop at 23:59 or 23:59:59


def _samples(table: Table, keys: Sequence[str], others: Sequence[str]) -> Iterator[pl.DataFrame]:
    """The first rows; then, for a table that is sorted by time, all the rows of its first keys."""
    batches = table.batches([*keys, *others], _SAMPLE_ROWS)
    if (first := next(batches, None)) is None:
        return
    yield first
    if keys and table.height > first.height:
        chosen, held = first[list(keys)].unique(maintain_order=True).head(_SAMPLE_KEYS), []
        held.append(first.join(chosen, on=keys, how="semi"))
        for frame in batches:
            held.append(frame.join(chosen, on=keys, how="semi"))
            if sum(map(len, held)) > 2 * _SAMPLE_ROWS:
                break
        yield pl.concat(held)


def _by_key_and_time(frame: pl.DataFrame, keys: Sequence[str], roles: SecondaryRoles) -> pl.DataFrame:
    """The rows in that order, with their START and STOP as numbers, and whether each _FOLLOWS one of its own key."""
    times = [to_numbers(frame[str(roles.start)]).alias(START), to_numbers(frame[str(roles.stop)]).alias(STOP)]
    follows = pl.all_horizontal(pl.int_range(pl.len()) > 0, *(pl.col(key) == pl.col(key).shift() for key in keys))
    return frame.hstack(times).sort(*keys, START).with_columns(follows.alias(_FOLLOWS))


class Ends(NamedTuple):
    inclusive: bool  # whether the intervals hold their first day as well as their last
    in_doubt: bool  # whether the way that the times are written seems to make gaps


class _Joints(NamedTuple):
    """Counts of the intervals that follow another of their key, by how they begin."""

    total: int = 0
    meeting: int = 0  # as the last one ends: 31 January to 28 February, after 31 December to 31 January
    one_apart: int = 0  # a day, or 1, later: 1 to 28 February, after 1 to 31 January
    after_a_month: int = 0  # those one apart whose last one was a month or longer
    local_midnight: int = 0  # a day later, but at a time of day: they are local midnights, taken in UTC

    @classmethod
    def of(cls, sample: pl.DataFrame, roles: SecondaryRoles, dates: bool) -> "_Joints":
        start, last_start, last_stop = pl.col(START), pl.col(START).shift(), pl.col(STOP).shift()
        last_is_whole = (last_start % 1 == 0) & ((last_stop % 1 == 0) | (dates & (last_stop % 1 >= _LAST_MINUTE)))
        one_apart = last_is_whole & (start - last_stop.floor() == 1)
        tests = {
            "total": pl.lit(True),
            "meeting": start == last_stop,
            "one_apart": one_apart,
            "after_a_month": one_apart & (last_stop - last_start >= _SHORTEST_MONTH),
            "local_midnight": (start % 1 > 0) & ((start - last_stop - 1).abs() < _HOUR_OR_SO),
        }
        counts = {name: (pl.col(_FOLLOWS) & test).sum() for name, test in tests.items()}
        return cls(**_by_key_and_time(sample, roles.keys, roles).select(**counts).row(0, named=True))


def read_ends(table: Table, roles: SecondaryRoles) -> Ends:
    """Dated intervals hold both their ends if most begin the day after the last one ends.

    Where none meets another, whole months count as holding both, and so does what a saved fit found: `roles.inclusive`.
    """
    if not (roles.start and roles.stop):
        return Ends(False, in_doubt=_months_as_days(table, roles.period))
    dates, joints, likely = table.schema[roles.start].is_temporal(), _Joints(), roles.inclusive
    for sample in _samples(table, roles.keys, [roles.start, roles.stop]):
        joints = _Joints.of(sample, roles, dates)
        likely = roles.inclusive or (dates and _whole_months(sample[roles.start], sample[roles.stop]))
        if joints.meeting + joints.one_apart >= _ENOUGH_JOINTS:
            break
    mostly_apart = joints.one_apart > joints.meeting and 2 * joints.one_apart >= joints.total
    if not dates:  # with numbers, 1 apart may be a true gap
        return Ends(False, in_doubt=mostly_apart)
    if mostly_apart or (likely and not joints.meeting):
        return Ends(True, in_doubt=False)
    written_both_ways = joints.meeting > 0 and joints.after_a_month > 0
    return Ends(False, in_doubt=written_both_ways or 2 * joints.local_midnight > joints.total)


def _months_as_days(table: Table, period: Sequence[str]) -> bool:
    """Whether a column of single days has one day of each month: the same day, or the last."""
    if len(period) != 1 or not table.schema[period[0]].is_temporal() or fold(period[0]) in PARTS[:2]:
        return False
    days = next(table.batches(period, _SAMPLE_ROWS), pl.DataFrame({"day": []})).to_series().drop_nulls().unique()
    return len(days) > 1 and (days.dt.day().n_unique() == 1 or (days.dt.day() == days.dt.days_in_month()).all())


def _whole_months(start: pl.Series, stop: pl.Series) -> bool:
    """Whether every interval runs from the first of a month to the last of one."""
    if not stop.dtype.is_temporal() or not stop.count():
        return False
    return bool((start.dt.day() == 1).all() and (stop.dt.day() == stop.dt.days_in_month()).all())


def has_times_of_day(primary: Table, roles: Roles) -> bool:
    """Whether any entry or exit is at another time than midnight."""
    columns = [name for name in (roles.start, roles.stop) if name and primary.schema.get(name) == pl.Datetime]
    batches = primary.batches(columns, _SAMPLE_ROWS) if columns else ()
    return any((to_numbers(series) % 1 > 0).any() for frame in batches for series in frame)


def without_false_keys(
    table: Table, primary: Table, roles: SecondaryRoles, used: Sequence[str], named: bool, linked: bool
) -> SecondaryRoles:
    """A measurement that both tables have is no key: linking by it would fit the primary's value, taken at baseline.

    It is refused if the model uses it, and otherwise leaves the key. `used` spells the model's variables as the primary
    does, `named` says that the keys come from --key, and `linked` that the model uses some other column of the table.
    """
    for key, primary_key in zip(roles.keys, roles.primary_keys, strict=True):
        in_model, dtype = primary_key in used, table.schema[key]
        # A key that the user named is doubted only if it is a model's variable that could hold fractions.
        doubted = (in_model and dtype.is_float()) if named else (in_model or dtype.is_numeric())
        if is_code(key) or not doubted:
            continue
        others = [name for name in roles.keys if name != key]
        seen = _as_key(table, roles, key, others)
        # A number that is all that links an unused table is not needed: the true key may have another name.
        needed = seen.tells_rows_apart and (linked or bool(others) or not dtype.is_numeric())
        if in_model:
            is_measurement = (
                (seen.fractions and seen.changes and not needed) if named else (seen.fractions or not needed)
            )
            if is_measurement:
                _refuse_shared_variable(table, primary, roles, key, seen)
        elif seen.changes and not needed and (others or seen.fractions):
            note(f"'{key}' is in {primary.name} too, but it changes over time in {table.name}, so it is no key.")
            kept = tuple(name for name in roles.primary_keys if name != primary_key)
            roles = replace(roles, keys=tuple(others), primary_keys=kept)
    return roles


class _KeyEvidence(NamedTuple):
    """What a sample shows of one key column, among the rows that are alike in the other keys."""

    fractions: bool = False  # it holds some, as a measurement would
    changes: bool = False  # it has several values
    tells_rows_apart: bool = False  # without it, two rows would hold for the same time


def _as_key(table: Table, roles: SecondaryRoles, key: str, others: Sequence[str]) -> _KeyEvidence:
    seen = _KeyEvidence()
    for sample in _samples(table, others, [key, *roles.times]):
        if roles.start:
            overlaps = pl.col(_FOLLOWS) & ((pl.col(START) < pl.col(STOP).shift()) | (pl.col(START).diff() == 0))
            differs = pl.col(key).ne_missing(pl.col(key).shift())
            apart = _by_key_and_time(sample, others, roles).select((overlaps & differs).any()).item()
        else:
            apart = _distinct(sample, [*others, *roles.period, key]) > _distinct(sample, [*others, *roles.period])
        seen = _KeyEvidence(
            fractions=sample[key].dtype.is_float() and bool((sample[key].fill_nan(None) % 1 > 0).any()),
            changes=_distinct(sample, [*others, key]) > _distinct(sample, others),
            tells_rows_apart=apart,
        )
        if apart:
            break
    return seen


def _refuse_shared_variable(table: Table, primary: Table, roles: SecondaryRoles, key: str, seen: _KeyEvidence) -> None:
    cure = "Rename or remove one, so that it is plain which to fit."
    if not seen.fractions and len(table.schema) > len(roles.columns):
        cure += f" If it only links the tables, give --key {','.join(roles.keys)}."
    raise InputError(f"Both {primary.name} and {table.name} have a column '{key}', which the model uses. {cure}")


def _distinct(frame: pl.DataFrame, columns: Sequence[str]) -> int:
    return frame.n_unique(list(columns)) if columns else 1
