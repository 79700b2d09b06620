"""Codes made of digits, such as zip codes, which lose their leading zeros in a program that takes them for numbers."""

from collections.abc import Callable, Iterable

import polars as pl

from coxpois.messages import count, listing, note
from coxpois.runtime.threads import side_by_side
from coxpois.tables.text.numbers import ANY_MISSING

_CODE = r"^[0-9]+(?:\.[0-9]+)?$"
_PADDED = r"^0+([0-9]+(?:\.[0-9]+)?)$"


def unpadded(text: pl.Series) -> pl.Series:
    """'08003' gives '8003'. Text that is not a number keeps its zeros."""
    zeros = text.str.starts_with("0").arg_true()
    if not len(zeros):
        return text
    padded = text.gather(zeros)
    bare = padded.str.strip_chars_start("0")
    if (hard := ~padded.str.contains("^0+[1-9][0-9]*$")).any():  # the replacement is far slower
        bare = bare.scatter(hard.arg_true(), padded.filter(hard).str.replace(_PADDED, "${1}"))
    return text.clone().scatter(zeros, bare)


def has_codes(text: pl.Series) -> bool:
    """Whether a sample of text may belong to a column of codes."""
    return bool(text.str.contains(_CODE).any() or text.str.to_lowercase().is_in(ANY_MISSING).all())


def have_one_length(values: Iterable[pl.Series]) -> bool:
    """Whether all are as long as each other and begin with a digit. It is quick to tell, and none needs respelling."""
    lengths: set[object] = set()
    for text in (text for text in values if text.count()):
        least, greatest, length = side_by_side(text.min, text.max, text.str.len_bytes)
        lengths |= {length.min(), length.max()}
        if len(lengths) > 1 or not (least >= "0" and greatest[0] <= "9"):
            return False
    return True


def respellings(where: str, values: Callable[[], Iterable[pl.Series]]) -> dict[str, str | None]:
    """What to replace in a column with padded codes: a code by its longest spelling, and NULL or its like by None.

    `values` gives the column in pieces. It is read once if its codes have one length, so that ids are never gathered.
    """
    padded = False
    lengths: set[int] = set()
    words: set[str] = set()
    for text in values():
        is_code = text.str.contains(_CODE)
        codes = text.filter(is_code)
        padded = padded or bool(codes.filter(codes.str.starts_with("0")).str.contains(_PADDED).any())
        lengths.update(codes.str.len_bytes().unique())
        others = text.filter(~is_code).unique()
        words.update(others.filter(others.str.to_lowercase().is_in(ANY_MISSING)))
    if not padded:
        return {}
    if words:
        note(f"{where}: {listing(sorted(words))} among its codes is read as missing. --text would keep it as a code.")
    return dict.fromkeys(words) | (_longest_spellings(where, values) if len(lengths) > 1 else {})


def _longest_spellings(where: str, values: Callable[[], Iterable[pl.Series]]) -> dict[str, str | None]:
    padded = _gathered(values, lambda text: text.str.contains(_PADDED) | text.str.contains(".", literal=True))
    bare = unpadded(padded).implode()
    codes = pl.concat([padded, _gathered(values, lambda text: text.is_in(bare))]).unique()
    # Of the spellings of one number, the one with most zeros sorts first.
    frame = pl.DataFrame({"code": codes, "bare": unpadded(codes)}).sort(pl.col("code").str.len_bytes(), descending=True)
    short = frame.select("code", longest=pl.col("code").first().over("bare"))
    short = short.filter(pl.col("code") != pl.col("longest")).sort("code")
    if not short.height:
        return {}
    example = f"{short['code'][0]} and {short['longest'][0]}"
    decimals = frame["bare"].filter(frame["bare"].str.contains(r"^[0-9]+\.[0-9]+$")).unique()
    if decimals.cast(pl.Float64).n_unique() < len(decimals):
        note(f"{where}: {example} stay two codes, since its trailing zeros show that it was never read as numbers.")
        return {}
    note(
        f"{where}: {count(short.height, 'code')} lost leading zeros, so such as {example} are read as one. "
        "If they differ, name the column in --text."
    )
    return dict(short.iter_rows())


def _gathered(values: Callable[[], Iterable[pl.Series]], wanted: Callable[[pl.Series], pl.Series]) -> pl.Series:
    return pl.concat(text.filter(wanted(text)).unique() for text in values()).unique()


class CodeMatcher:
    """Strips the zeros from the codes of several tables, and says so once if only some of them pad theirs."""

    def __init__(self) -> None:
        self._padded, self._shortest = "", ""  # the longest padded code and the shortest code of earlier batches
        self._said = False

    def __call__(self, text: pl.Series) -> pl.Series:
        bare = unpadded(text)
        if not self._said and text.count():
            self._compare(text, bare)
        return bare

    def _compare(self, text: pl.Series, bare: pl.Series) -> None:
        shortest = text[text.str.len_bytes().arg_min() or 0]
        padded = "" if bare is text else next(iter(text.filter(text != bare)), "")
        for long, short in ((padded, self._shortest), (self._padded, shortest)):
            if short.isdigit() and len(short) < len(long) and not self._said:
                self._said = True
                note(
                    f"Column '{text.name}' has codes with leading zeros, such as {long}, and shorter ones, such as "
                    f"{short}. Tables are matched without the zeros, unless --text names the column."
                )
        self._padded, self._shortest = self._padded or padded, shortest
