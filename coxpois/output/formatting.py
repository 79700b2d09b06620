"""Numbers and tables as plain text, for summaries."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from coxpois.runtime.units import DAYS_PER_YEAR

WIDTH = 80  # of a terminal


class Cells(NamedTuple):
    """A table as text, for the summary or the report to lay out."""

    header: list[str]
    rows: list[list[str]]


def number(value: float | None, digits: int = 4) -> str:
    """About `digits` significant digits, without an exponent at everyday sizes."""
    if value is None or math.isnan(value):
        return ""
    if value == 0 or not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def ratio(value: float | None, decimals: int = 3) -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{value:.{decimals}f}" if 0.01 <= value < 1000 else f"{value:.3g}"


def p_value(p: float | None) -> str:
    if p is None or math.isnan(p):
        return ""
    return "<0.0001" if p < 1e-4 else f"{p:.4f}" if p < 0.01 else f"{p:.3f}"


def decimals(low: float | None, high: float | None, least: int = 3) -> int:
    """How many decimals tell the ends of an interval apart: from `least` to 8."""
    width = abs(high - low) if high is not None and low is not None else 1.0
    return min(max(1 - math.floor(math.log10(width)), least), 8) if 0 < width < math.inf else least


def interval(low: float | None, high: float | None, digits: int) -> str:
    return f"{ratio(low, digits)} to {ratio(high, digits)}"


def p_text(p: float) -> str:
    text = p_value(p)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def test_text(test: Mapping[str, Any]) -> str:
    """A test under the name of the distribution that its p comes from."""
    if (denominator := test.get("denominator_df")) is None:
        return f"chi-square {test['chi2']:,.2f} on {test['df']} df, {p_text(test['p'])}"
    return f"F {test['f']:,.2f} on {test['df']} and {round(denominator, 1):,.10g} df, {p_text(test['p'])}"


def person_time(time: float, dates: bool, unit: str | None) -> str:
    """'1,234 person-years'. Dates count in days, and are reported in years; `unit` is --time-unit."""
    amount, unit = (time / DAYS_PER_YEAR, "years") if dates else (time, unit)
    size = f"{amount:,.0f}" if amount >= 1000 else f"{amount:.4g}"
    return f"{size} person-{unit}" if unit else f"{size} units of person-time"


def printable(text: str) -> str:
    """Users' labels without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def fill(text: str, first: str = "", later: str = "") -> str:
    """Lines that fit the terminal, broken only at spaces. `first` and `later` go before them."""
    wrapper = textwrap.TextWrapper(WIDTH, first, later, break_on_hyphens=False, break_long_words=False)
    return wrapper.fill(printable(text))


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1, split: int | None = None) -> str:
    """Aligned columns: the first `left` of them, which hold words, to the left, and the numbers to the right.

    A table too wide for the terminal has its words wrapped. If that is not enough, the columns that do not fit go in
    another table below it, beside the first column again. It is cut before the column `split`, if that is given.
    """
    columns = [[printable(cell) for cell in column] for column in zip(header, *rows, strict=True)]
    widths = [max(map(len, column)) for column in columns]
    least = [_least_width(column, i < left) for i, column in enumerate(columns)]
    if _span(widths) > WIDTH and (split or _span(least) > WIDTH):
        cut = split or max(end for end in range(len(columns)) if end <= 2 or _span(least[:end]) <= WIDTH)
        if 2 <= cut < len(columns):
            parts = (columns[:cut], min(left, cut)), ([columns[0], *columns[cut:]], max(left - cut, 0) + bool(left))
            lines = [(list(zip(*part, strict=True)), words) for part, words in parts]
            return "\n\n".join(table(part[0], filter(any, part[1:]), words) for part, words in lines)
    while _span(widths) > WIDTH and widths != least:
        widths[max(range(len(widths)), key=lambda i: widths[i] - least[i])] -= 1
    head, *body = (_row_lines(line, widths, left) for line in zip(*columns, strict=True))
    return "\n".join([*head, "  ".join("-" * width for width in widths), *(line for row in body for line in row)])


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + 2 * (len(widths) - 1)


def _least_width(column: Sequence[str], words: bool) -> int:
    """How narrow a column can be made. Words and headings wrap, and numbers never do."""
    if words:
        longest_word = max(len(word) + 4 for cell in column for word in cell.split(" "))
        return min(max(map(len, column)), max(min(longest_word, WIDTH // 2 - 1), 16))
    return max(len(text) for text in (*column[0].split(" "), *column[1:]))


def _row_lines(cells: Sequence[str], widths: Sequence[int], left: int) -> list[str]:
    wrapped = []
    for i, (cell, width) in enumerate(zip(cells, widths, strict=True)):
        hanging = " " * (len(cell) - len(cell.lstrip(" ")) + 2) if i < left else ""
        lines = [cell]
        if len(cell) > width:
            lines = textwrap.wrap(cell, width, subsequent_indent=hanging, break_on_hyphens=False)
        wrapped.append([line.ljust(width) if i < left else line.rjust(width) for line in lines])
    return [
        "  ".join(part or " " * width for part, width in zip(parts, widths, strict=True)).rstrip()
        for parts in zip_longest(*wrapped)
    ]


def bullets(title: str, texts: Sequence[str]) -> str:
    return "\n".join([title, *(fill(text, "- ", "  ") for text in texts)]) if texts else ""


def warning_list(warnings: Sequence[str]) -> str:
    return bullets("Warnings", warnings)
