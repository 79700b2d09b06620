# Written by `make schemas` from coxpois/api.py and the declared options. Change those, not this file.

"""The keywords of `Fit.predict`."""

from collections.abc import Iterable
from collections.abc import Mapping
from collections.abc import Sequence
from coxpois.options.types import Names
from coxpois.options.types import PathLike
from coxpois.options.types import TableLike
from datetime import date
from typing import Literal
from typing import TypedDict

class PredictKeywords(TypedDict, total=False):
    secondary: TableLike | Sequence[TableLike] | None
    r"""Their exposure series."""
    key: Names | None
    r"""Columns that link the tables. Default: as in the fit."""
    period: Names | None
    r"""Their series' year, year and month, or date. Default: as in the fit."""
    start: str | None
    r"""Entry time. Default: as in the fit; with none, time 0."""
    stop: str | None
    r"""Exit time. Default: as in the fit."""
    missing: Literal['drop', 'error'] | None
    r"""What to do with primary rows that lack a model value. Default: drop."""
    gaps: Literal['error', 'drop', 'carry'] | None
    r"""What to do with follow-up that has no exposure. Default: error."""
    times: str | float | date | Iterable[str | float | date] | None
    r"""Follow each person to these analysis times, or to FROM:TO:STEP. Default: each row to its stop."""
    since_entry: bool | None
    r"""Count --times from each person's own entry."""
    intervals: bool | None
    r"""Give 95% intervals. Default: on."""
    average: bool | None
    r"""Give survival standardised over these people, in place of each one's."""
    scenario: str | Sequence[str] | Mapping[str, str | float] | None
    r"""With --average, also the curve under this exposure, as in pm25=8."""
    versus: str | Sequence[str] | Mapping[str, str | float] | None
    r"""What the scenarios are compared with. Default: the exposure as given."""
    effect: str | None
    r"""The level whose predicted effect applies, or average for an effect of 1. Default: the finest in the table."""
    min_cell: int | None
    r"""Hide counts from 1 to one below this, and what would give them away. Never less than a fit's own."""
    memory: str | int | None
    r"""Memory for data, as in 500MB. Default: half of what this process may use."""
    scratch: PathLike | None
    r"""Where private scratch files go. Default: the system's temporary folder."""
    encoding: str | None
    r"""Encoding of text files, such as cp1252 or utf-16. Default: UTF-8."""
    date_format: str | None
    r"""How dates are spelt where that is ambiguous, such as %d/%m/%Y."""
    text: Names | None
    r"""Read these columns as text, exactly as typed."""
    decimal: Literal['.', ','] | None
    r"""The decimal mark, point or comma, where a text file is ambiguous."""
    sheet: str | None
    r"""The sheet to read from a workbook that has several."""
