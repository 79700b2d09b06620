"""The last step of reading any table: one spelling for each code and each number, whatever its source did to them."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial

import polars as pl

from coxpois.message_parts import Message, Private
from coxpois.messages import warn
from coxpois.tables import codes, single
from coxpois.tables.base import Table
from coxpois.tables.names import fold
from coxpois.tables.text.dates import COMPACT, parse_dates
from coxpois.tables.values import is_text, to_labels
from coxpois.tables.views import View

Normaliser = Callable[[pl.Series], pl.Series]


class NormalisedTable(View):
    """A table with singles as doubles and with codes that lost their zeros made whole.

    The columns that `text` names are text, and are left as typed. A column is looked into when it is first read.
    """

    def __init__(self, table: Table, text: Collection[str]) -> None:
        super().__init__(table, dict(table.schema))
        folded = set(map(fold, text))
        self.text = {name for name in self.schema if fold(name) in folded}
        self._normalisers: dict[str, Normaliser | None] = {}
        for name, dtype in table.schema.items():
            if name in self.text and is_text(dtype):
                self._normalisers[name] = None
            elif name in self.text:
                self.schema[name], self._normalisers[name] = pl.String(), to_labels
            elif dtype == pl.Float32:
                self.schema[name], self._normalisers[name] = pl.Float64(), single.restored
            elif isinstance(dtype, pl.Enum):
                self._normalise_levels(name, dtype.categories)

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[pl.DataFrame]:
        self.look_into(columns)
        return map(self.normalise, self.table.pieces(columns, rows))

    def normalise(self, frame: pl.DataFrame) -> pl.DataFrame:
        changed = [normaliser(frame[name]) for name in frame.columns if (normaliser := self._normalisers[name])]
        return frame.with_columns(changed) if changed else frame

    def look_into(self, columns: Sequence[str]) -> None:
        """Decide what each of these columns needs."""
        names = [name for name in columns if name not in self._normalisers]
        for sample in self.table.first_look(names) if names else ():
            name, normaliser = sample.name, None
            if sample.dtype.is_numeric() or sample.dtype == pl.String:
                self._warn_of_dates(sample)
            if sample.dtype == pl.Float64 and single.is_widened(sample):
                normaliser = single.restored
            elif sample.dtype == pl.String and self.height and codes.has_codes(sample):
                sound = codes.have_one_length(frame[name] for frame in self.table.batches([name]))
                spellings = {} if sound else codes.respellings(self._where(name), partial(self._spellings, name))
                normaliser = partial(_respelt, spellings, pl.String()) if spellings else None
            self._normalisers[name] = normaliser

    def _spellings(self, name: str) -> Iterator[pl.Series]:
        """A text column in pieces. Repeats may be left out."""
        for frame in self.table.batches([name]):
            yield frame[name].unique()

    def _normalise_levels(self, name: str, levels: pl.Series) -> None:
        self._normalisers[name] = None
        if spellings := codes.respellings(self._where(name), lambda: [levels]):
            dtype = pl.Enum(_respelt(spellings, pl.String(), levels).drop_nulls().unique(maintain_order=True))
            self.schema[name], self._normalisers[name] = dtype, partial(_respelt, spellings, dtype)

    def _where(self, name: str) -> str:
        return f"Column '{name}' of {self.name}"

    def _warn_of_dates(self, sample: pl.Series) -> None:
        if example := compact_date(sample, share=0.8):
            warn(
                Message(
                    f"{self._where(sample.name)} holds values",
                    Private(f" such as {example}, which", " that", sample.name),
                    " are not read as dates. If they are dates, give --date-format %Y%m%d.",
                )
            )


def compact_date(sample: pl.Series, share: float) -> str | None:
    """An example, if over this share of the values are like 20010418. Ids in sequence soon leave the calendar."""
    if sample.dtype != pl.String and not (isinstance(top := sample.max(), int | float) and top > 18e6):
        return None
    text = to_labels(sample.drop_nulls().head(100))
    if not ((text.str.len_bytes() == 8) & text.str.contains("[0-9]{8}")).any():
        return None
    days = parse_dates(text, COMPACT)
    likely = days.count() > share * len(days) and days.dt.truncate("1mo").drop_nulls().n_unique() > 1
    return text.filter(days.is_not_null())[0] if likely else None


def _respelt(spellings: dict[str, str | None], dtype: pl.DataType, series: pl.Series) -> pl.Series:
    return series.cast(pl.String).replace(spellings).cast(dtype)
