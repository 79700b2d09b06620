"""Options that name the tables, give their columns roles, choose the follow-up and make columns.

cohort/planning.py acts on them. For `where`, read on in cohort/conditions.py.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from coxpois.options.fields import COLUMN, NAMES, PATH, TABLE, TABLES, TEXT, VALUE, VALUES, choice, pairs, table_option

OFF = ("",)  # a list of columns that was given as "", which turns its default off


def _names_or_off(value: Any) -> tuple[str, ...]:
    return NAMES.convert(value) or (OFF if isinstance(value, str) or value else ())


_DEFAULTED = replace(NAMES, convert=_names_or_off)


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    primary: Any = table_option(TABLE, "One row per person, or per spell at risk over (start, stop].", shared=True)
    secondary: tuple[Any, ...] = table_option(
        TABLES,
        "Exposure by city or person, over (start, stop] or calendar periods; with no times, a lookup.",
        (),
        shared=True,
    )
    store: Path | None = table_option(PATH, "A store written by `coxpois load`, in place of the files.", shared=True)
    key: tuple[str, ...] = table_option(_DEFAULTED, "Columns that link the tables. Default: those that both have.", ())
    start: str | None = table_option(COLUMN, "Entry time. Default: start, tstart or sttime; with none, time 0.")
    stop: str | None = table_option(COLUMN, "Exit time. Default: stop, tstop, endtime or time.")
    event: str | None = table_option(COLUMN, "Outcome at the exit time. Default: event or status.")
    event_value: tuple[str, ...] = table_option(VALUES, "Values that count as the event. Default: 1, true, yes.", ())
    blank_event: str | None = table_option(
        choice("censored", "missing"),
        "What a blank outcome means. Default: missing, but the run asks if blanks seem to stand for the living.",
    )
    origin: str | None = table_option(COLUMN, "Analysis time is time minus this: a birth date gives the age scale.")
    id: str | None = table_option(COLUMN, "The person. Default: id.")
    strata: tuple[str, ...] | None = table_option(
        NAMES, "Columns whose combinations have their own baseline hazard. Default: stratum or strata."
    )
    weight: str | None = table_option(COLUMN, "Case weight: how many people the row stands for.")
    weight_kind: str | None = table_option(
        choice("sampling", "counts"),
        "Whether the weights undo a sampling, or count identical rows. Default: sampling, if a weight is fractional or "
        "--robust is given; else the run asks.",
        affects="model",
    )
    multiplier: str | None = table_option(COLUMN, "A factor on the row's hazard.")
    offset: str | None = table_option(COLUMN, "A term added to the row's log hazard.")
    secondary_start: str | None = table_option(COLUMN, "Start of a secondary table's intervals, if named otherwise.")
    secondary_stop: str | None = table_option(COLUMN, "End of a secondary table's intervals, if named otherwise.")
    period: tuple[str, ...] = table_option(
        replace(_DEFAULTED, metavar="COL[,COL]"),
        "A secondary table's year, year and month, or date, in place of start and stop. "
        "Default: date, or else year with any month and day.",
        (),
    )
    missing: str = table_option(
        choice("drop", "error"), "What to do with primary rows that lack a model value.", "drop"
    )
    gaps: str = table_option(
        choice("error", "drop", "carry"), "What to do with follow-up that has no exposure.", "error"
    )
    where: str | None = table_option(TEXT, "Keep the rows, or the person-time, where this SQL condition holds.")
    window: dict[str, str] = table_option(
        pairs("COL=LENGTH", VALUE), "Average a secondary column over a moving window, as in pm25=3y.", {}
    )
    lag: dict[str, str] = table_option(pairs("COL=LENGTH", VALUE), "End that window earlier, as in pm25=1y.", {})
    derive: dict[str, str] = table_option(
        pairs("NAME=SQL", TEXT), "A new column, in the language of --where, as in 'quartile=ntile(pm25, 4)'.", {}
    )
    split_at: tuple[str, ...] = table_option(
        VALUES, "Cut analysis time at these times into a factor 'band', for terms such as pm25:band.", ()
    )
    count: str | None = table_option(COLUMN, "Events in each row, which is then a cell: Poisson regression.")
    person_time: str | None = table_option(COLUMN, "Person-time in each cell, or its expected events, with --count.")
