"""What to do about follow-up that has no exposure. --gaps carry is offered only where it can give a right answer."""

import polars as pl

from coxpois.cohort.exposure.intervals import Exposure
from coxpois.cohort.sentinels import spelt_like_code

_DROP = "give --gaps drop to leave that time out"
_LONG = 500  # a gap longer than this, and than the time before it, may end at a code such as 9999


def gap_advice(exposure: Exposure, cause: str, span: tuple[float, float], earlier_value: bool) -> str:
    """`cause` is "absent" (the key has no interval in its follow-up), "gap", "blank" or "window"."""
    roles, length = exposure.roles, span[1] - span[0]
    keys = f"(--key is {','.join(roles.keys) or 'none'})"
    if not roles.times:
        cure = "Fill it in" if cause == "blank" else f"Check that the keys agree {keys}. Add the row"
        return f"{cure}, or give --gaps drop to leave those people out."
    if exposure.secondary.in_doubt and cause != "blank" and (cause != "gap" or length <= 1 or roles.period):
        other = f" If the gap is real, {_DROP}."
        return (_period_reading(exposure) if roles.period else "") + layout_advice(exposure) + other
    if cause == "gap" and length > max(span[1] / 2, _LONG) and spelt_like_code(span[1], exposure.plan.dates):
        return "That exit looks like a code for the living: put the end of their follow-up in its place."
    cure = "Fill the gap"
    if cause == "absent":
        cure = f"Check that the keys and the clocks agree {keys}. {cure}"
    if cause == "window":
        cure = "Begin the series one window and one lag before follow-up, fill its gaps and give each interval a stop"
    advice = f"{cure}, or {_DROP}"
    if earlier_value and not exposure.carry:
        only = " into holes within the series" if cause == "window" else ""
        advice += f", or --gaps carry to carry the last value forward{only}"
    if roles.period and cause != "blank":
        advice = _period_reading(exposure) + advice
    return advice + "."


def _period_reading(exposure: Exposure) -> str:
    """How the periods were read, where that may be what is wrong."""
    if exposure.broadcast is not None and exposure.broadcast.keys.height == exposure.table.height:
        period = exposure.roles.period[0]
        return f"Each key has one row: if its values hold throughout, whatever the '{period}', give --period \"\". "
    return "" if exposure.plan.dates else "The times are numbers, so a year Y is read as (Y, Y + 1]. "


def layout_advice(exposure: Exposure) -> str:
    """For a table whose way of writing its times seems to make the gaps."""
    roles = exposure.roles
    if roles.period:
        return (
            f"A date holds for its one day, and {exposure.table.name} has at most one in a month. If it stands for "
            f"its whole month or year, rename '{roles.period[0]}' as month or year, and name that with --period."
        )
    if exposure.table.schema[str(roles.start)] == pl.Datetime:
        return (
            f"Intervals of {exposure.table.name} begin a day after the last one ends. If they hold both those days, "
            f"save '{roles.start}' and '{roles.stop}' as plain dates, all one way: times of day are taken in UTC."
        )
    if exposure.plan.dates:
        return (
            f"Some intervals of {exposure.table.name} begin on the day that the last one ends, and some the day after. "
            f"Write them all one way: as it stands, an interval does not hold the day of its '{roles.start}'."
        )
    return (
        f"The intervals of {exposure.table.name} begin 1 after the last one ends, and an interval does not hold its "
        f"start. If they are meant to, take 1 from '{roles.start}'; if they are calendar years, add 1 to "
        f"'{roles.stop}' instead."
    )
