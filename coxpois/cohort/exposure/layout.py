"""What a secondary table's rows show of its layout: whether intervals hold both their ends, and which columns are keys.

It is judged from a sample that does not depend on the budget, and every row is then checked against the result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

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

_SAMPLE_ROWS, _SAMPLE_KEYS, _ENOUGH_PAIRS = 50_000, 1000, 200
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


def _in_turn(frame: pl.DataFrame, keys: Sequence[str], roles: SecondaryRoles) -> tuple[pl.DataFrame, pl.Expr]:
    """The rows in order of key and START, with their STOP; and whether a row has the key of the one before."""
    times = [to_numbers(frame[str(roles.start)]).alias(START), to_numbers(frame[str(roles.stop)]).alias(STOP)]
    follows = pl.all_horizontal(pl.int_range(pl.len()) > 0, *(pl.col(key) == pl.col(key).shift() for key in keys))
    return frame.hstack(times).sort(*keys, START), follows


def read_ends(table: Table, roles: SecondaryRoles) -> tuple[bool, bool]:
    """Whether the intervals hold their first day as well as their last, and whether their reading is in doubt.

    It is in doubt if the layout itself seems to make the gaps. `roles.inclusive` stands where the table cannot tell.
    """
    if not (roles.start and roles.stop):
        return False, _months_as_days(table, roles.period)
    dates, start, stop = table.schema[roles.start].is_temporal(), pl.col(START), pl.col(STOP)
    whole = (start % 1 == 0) & ((stop % 1 == 0) | (dates & (stop % 1 >= _LAST_MINUTE)))
    zoned = (start % 1 > 0) & ((start - stop.shift() - 1).abs() < _HOUR_OR_SO)  # local midnights, taken in UTC
    apart = whole.shift() & (start - stop.shift().floor() == 1)
    kinds = [pl.lit(True), start == stop.shift(), apart, apart & ((stop - start).shift() >= _SHORTEST_MONTH), zoned]
    likely, (pairs, meeting, one_apart, after_long, in_zone) = roles.inclusive, (0, 0, 0, 0, 0)
    for sample in _samples(table, roles.keys, [roles.start, roles.stop]):
        rows, follows = _in_turn(sample, roles.keys, roles)
        pairs, meeting, one_apart, after_long, in_zone = rows.select(
            (follows & kind).sum().alias(str(number)) for number, kind in enumerate(kinds)
        ).row(0)
        likely = roles.inclusive or (dates and _whole_months(sample[roles.start], sample[roles.stop]))
        if meeting + one_apart >= _ENOUGH_PAIRS:
            break
    mostly_apart = one_apart > meeting and 2 * one_apart >= pairs
    if not dates:
        return False, mostly_apart
    inclusive = mostly_apart or (likely and not meeting)
    return inclusive, not inclusive and ((meeting > 0 and after_long > 0) or 2 * in_zone > pairs)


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
    table: Table, primary: Table, roles: SecondaryRoles, used: Sequence[str], named: bool, linked: bool = True
) -> SecondaryRoles:
    """A measurement that both tables have is no key: linking by it would fit the primary's value, taken at baseline.

    It is refused if the model uses it, and otherwise leaves the key. `used` spells the model's variables as the primary
    does, `named` says that the keys come from --key, and `linked` that the model uses some other column of the table.
    """
    for key, primary_key in zip(roles.keys, roles.primary_keys, strict=True):
        in_model, dtype = primary_key in used, table.schema[key]
        if is_code(key) or not (in_model or dtype.is_numeric()) or (named and not (in_model and dtype.is_float())):
            continue
        others = [name for name in roles.keys if name != key]
        fractions, needed, changes = _as_key(table, roles, key, others)
        needed = needed and (linked or bool(others) or not dtype.is_numeric())  # its true key may have another name
        if in_model and (fractions and changes and not needed if named else fractions or not needed):
            may_link = not fractions and len(table.schema) > len(roles.columns)
            raise InputError(
                f"Both {primary.name} and {table.name} have a column '{key}', which the model uses. Rename or remove "
                "one, so that it is plain which to fit."
                + (f" If it only links the tables, give --key {','.join(roles.keys)}." if may_link else "")
            )
        if not in_model and changes and not needed and (others or fractions):
            note(f"'{key}' is in {primary.name} too, but it changes over time in {table.name}, so it is no key.")
            roles = replace(
                roles, keys=tuple(others), primary_keys=tuple(k for k in roles.primary_keys if k != primary_key)
            )
    return roles


def _as_key(table: Table, roles: SecondaryRoles, key: str, others: Sequence[str]) -> tuple[bool, bool, bool]:
    """Whether a column holds fractions, is needed to tell rows apart, and changes among rows alike in the `others`."""
    fractions = needed = changes = False
    for sample in _samples(table, others, [key, *roles.times]):
        fractions = sample[key].dtype.is_float() and bool((sample[key].fill_nan(None) % 1 > 0).any())
        changes = _distinct(sample, [*others, key]) > _distinct(sample, others)
        if roles.start:
            rows, follows = _in_turn(sample, others, roles)
            overlaps = follows & ((pl.col(START) < pl.col(STOP).shift()) | (pl.col(START).diff() == 0))
            needed = rows.select((overlaps & pl.col(key).ne_missing(pl.col(key).shift())).any()).item()
        else:
            needed = _distinct(sample, [*others, *roles.period, key]) > _distinct(sample, [*others, *roles.period])
        if needed:
            break
    return fractions, needed, changes


def _distinct(frame: pl.DataFrame, columns: Sequence[str]) -> int:
    return frame.n_unique(list(columns)) if columns else 1
