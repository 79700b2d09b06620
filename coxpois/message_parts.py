"""A message is words and typed parts. Whatever a reader may not see is a part, so nothing needs to search the words.

    Message("Dropped ", Tally(3, "row"), " of ", table.name, ".")

reads "Dropped 3 rows of acs.csv." to the analyst, and "Dropped fewer than 11 rows of acs.csv." under --min-cell 11.
Never put a count of people, rows or events, an id or a line number in the plain words.
"""

from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, field
from typing import Any, Self


def roughly(number: float, fewest: int) -> str:
    """'fewer than 11' or 'about 1,240': a count that tells too little to find a small one by subtraction."""
    if fewest <= 1 or number == 0:
        return f"{number:,.0f}"
    if number < fewest:
        return f"fewer than {fewest:,}"
    step = next(size for power in range(19) for lead in (1, 2, 5) if (size := lead * 10**power) >= fewest)
    return f"about {max(round(number / step), 1) * step:,}"


@dataclass(frozen=True)
class Audience:
    """Who reads. By default it is the analyst, who sees everything."""

    fewest: int = 0  # --min-cell
    outsider: bool = False  # the reader of a file that is passed on, who must learn of no one person
    personal_columns: frozenset[str] = frozenset()  # whose values name people
    private_sql: Mapping[str, str] = field(default_factory=dict)  # what an outsider sees in place of each expression


@dataclass(frozen=True)
class Tally:
    """A count of people, or of their rows or events, perhaps with its noun. --min-cell makes it rough."""

    number: float
    one: str = ""
    many: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "number", float(self.number))  # numpy's numbers do not go into JSON

    def render(self, audience: Audience) -> str:
        singular = self.number == 1 and audience.fewest <= 1
        noun = self.one if singular or not self.one else self.many or self.one + "s"
        return f"{roughly(self.number, audience.fewest)} {noun}".rstrip()


@dataclass(frozen=True)
class Exact:
    """Figures that are single people's own, such as the ends of a range. --min-cell puts `instead`."""

    text: str
    instead: str

    def render(self, audience: Audience) -> str:
        return self.instead if audience.fewest else self.text


@dataclass(frozen=True)
class Private:
    """An id, a line number or a value that could point to one person. An outsider sees `instead`.

    A value of a `column` is private only if that column names people.
    """

    text: str
    instead: str = ""
    column: str | None = None

    def render(self, audience: Audience) -> str:
        hidden = audience.outsider and (self.column is None or self.column in audience.personal_columns)
        return self.instead if hidden else self.text


@dataclass(frozen=True)
class Sql:
    """The text of a condition or a scenario, which may list ids."""

    text: str

    def render(self, audience: Audience) -> str:
        return audience.private_sql.get(self.text.strip(), self.text)


@dataclass(frozen=True)
class Column:
    """A column that the message is about, in quotes."""

    name: str

    def render(self, audience: Audience) -> str:
        return f"'{self.name}'"


Part = str | Tally | Exact | Private | Sql | Column
_PART_TYPES = {kind.__name__: kind for kind in (Tally, Exact, Private, Sql, Column)}
ANALYST = Audience()


class Message(str):
    """It is its own text for one audience, and keeps its parts for the others. Messages among the parts are unpacked.

    `code` tells its kind, for a program that must know. Without one, the kind is its plain words.
    """

    parts: tuple[Part, ...]
    code: str

    def __new__(cls, *parts: Part, code: str = "", audience: Audience = ANALYST) -> Self:
        flat = tuple(inner for part in parts for inner in (part.parts if isinstance(part, Message) else [part]))
        message = super().__new__(cls, "".join(p if isinstance(p, str) else p.render(audience) for p in flat))
        message.parts = flat
        message.code = code or "".join(part for part in flat if isinstance(part, str))
        return message

    @classmethod
    def of(cls, text: str) -> "Message":
        return text if isinstance(text, Message) else cls(text)

    @classmethod
    def joined(cls, separator: str, items: Iterable[Part]) -> "Message":
        return cls(*[part for item in items for part in (separator, item)][1:])

    def shown_to(self, audience: Audience) -> "Message":
        return Message(*self.parts, code=self.code, audience=audience)

    @property
    def columns(self) -> set[str]:
        return {part.name for part in self.parts if isinstance(part, Column)}

    def to_json(self) -> list[Any]:
        return [part if isinstance(part, str) else [type(part).__name__, *astuple(part)] for part in self.parts]

    @classmethod
    def from_json(cls, parts: list[Any]) -> "Message":
        return cls(*(part if isinstance(part, str) else _PART_TYPES[part[0]](*part[1:]) for part in parts))


def unparted(text: str) -> Message:
    """A warning that was stored as words alone. Nobody can tell what in it is private, so all of it is."""
    return Message(Private(text, "A warning is not shown here, as it could name a person. private.parquet has it."))
