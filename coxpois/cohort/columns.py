"""The columns that coxpois adds to its frames, by the stage that adds them.

They begin with two underscores, which the columns that a model uses may not.
"""

from collections.abc import Sequence

# Added to the primary's rows by validate_rows.py. Times are numbers (days, for dates) on the table's own clock.
ROW = "__row"  # position in the primary table, from 0
START = "__start"  # entry; just before 0 if the table has no start column
STOP = "__stop"  # exit
EVENT = "__event"  # whether the row ends in the event
KEEP = "__keep"  # false for a row that is not fitted; chunks.py then removes it
ORIGIN = "__origin"  # only with --origin: analysis time is time minus this
WEIGHT = "__weight"  # only with --weight
OFFSET = "__offset"  # only with --offset or --multiplier: the offset plus the log of the multiplier

# Added to the primary's rows by prepare.py, and to the exposure intervals by linked_rows.py.
TIME_AT_RISK = "__time"  # of a row; of an interval, the weighted time that rows spend in it
PIECES = "__pieces"  # only with a secondary table: the intervals that a row meets, or the rows that meet an interval

# Added to a secondary table's rows by exposure/intervals.py, with START, STOP and `key_column`.
LINE = "__line"  # position in the secondary table, for messages
MOVER = "__mover"  # only where windows follow people: the ROW whose private interval this is, or -1 if it is shared
CARRIED = "__carried"  # only with --gaps carry: whether a value was carried forward

# Only within exposure/windows.py, on the rows of people who move.
ID = "__id"  # the person's id
POSITION = "__position"  # of the row in its chunk
PERSON = "__person"  # the people, numbered
FIRST = "__first"  # whether it is the person's earliest row
ARRIVES = "__arrives"  # whether the row begins a stay at a place
PLACE = "__place"  # the secondary table's keys, numbered
STAY = "__stay"  # the stays, numbered

# Only within linked_rows.py, while it sorts.
PART = "__part"  # the part of the cohort that needs a secondary table's row


def codes_column(names: Sequence[str]) -> str:
    """Added by intake.py to a cohort that is one chunk: each row's position among the strata, or among the leaves."""
    return f"__codes{list(names)}"


def key_column(i: int) -> str:
    """Added by exposure/intervals.py: key i of a secondary table, in a type that both tables share."""
    return f"__key{i}"


def mover_column(table: int) -> str:
    """Added to the primary's rows by chunks.py: their MOVER for this secondary table."""
    return f"{MOVER}{table}"


def line_column(table: int) -> str:
    """Added to the merged intervals by exposure/join.py: their LINE in this secondary table, or null in a gap."""
    return f"{LINE}{table}"
