"""Options for files whose form is ambiguous."""

from dataclasses import dataclass
from functools import partial

from coxpois.options.fields import NAMES, TEXT, choice, option

_reading = partial(option, group="Reading files", affects="data", shared=True)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How files are read. It holds for every table of a run."""

    encoding: str | None = _reading(TEXT, "Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.")
    date_format: str | None = _reading(TEXT, "How dates are spelt where that is ambiguous, such as %d/%m/%Y.")
    text: tuple[str, ...] = _reading(NAMES, "Read these columns as text, exactly as typed.", ())
    decimal: str | None = _reading(
        choice(".", ","), "The decimal mark, point or comma, where a text file is ambiguous."
    )
    sheet: str | None = _reading(TEXT, "The sheet to read from a workbook that has several.")
