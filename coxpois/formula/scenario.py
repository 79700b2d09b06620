"""--scenario: some of a model's variables as they would be under a policy."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.formula.expression import Expression, refusing
from coxpois.formula.limits import BadValue
from coxpois.formula.model_spec import EncodedTerm, Encoding
from coxpois.messages import listing
from coxpois.tables.names import Names, fold

_CHANGE = re.compile(r"""(?:'[^']*'|"[^"]*"|`[^`]*`|[^;])+""")  # up to a semicolon outside quotes


class Follower(Protocol):
    """A derived column, which must be made again when its sources change."""

    @property
    def name(self) -> str: ...

    @property
    def sources(self) -> tuple[str, ...]: ...

    def values(self, frame: pl.DataFrame) -> pl.Series: ...


@dataclass(frozen=True)
class Scenario:
    """Every change reads the values as they were, so their order does not matter."""

    text: str
    changes: dict[str, Expression]  # by variable
    following: tuple[Follower, ...] = ()  # in the order in which they are made

    @property
    def moved(self) -> set[str]:
        return {*self.changes, *(column.name for column in self.following)}

    @property
    def reads(self) -> list[str]:
        return [*self.changes, *self.sources(self.moved)]

    def sources(self, variables: Iterable[str]) -> list[str]:
        """The columns that are read to change any of these variables."""
        changes, following = self._steps(variables)
        return [
            *(name for sql in changes.values() for name in sql.variables),
            *(name for column in following for name in column.sources),
        ]

    def _steps(self, variables: Iterable[str]) -> tuple[dict[str, Expression], list[Follower]]:
        """The changes that reach these variables, and the derived columns through which they do."""
        needed, following = set(variables), list[Follower]()
        for column in reversed(self.following):
            if column.name in needed:
                needed.update(column.sources)
                following.insert(0, column)
        return {name: sql for name, sql in self.changes.items() if name in needed}, following

    def encode(self, encoding: Encoding, frame: pl.DataFrame, terms: Sequence[EncodedTerm]) -> list[np.ndarray]:
        """As `Encoding.encode`, under the scenario."""
        try:
            return encoding.encode(self.apply(frame, {name for term in terms for name in term.variables}), terms)
        except BadValue as bad:
            raise InputError(
                f"The model has no value under the scenario {self.text}. {bad.problem} Change the scenario."
            ) from None

    def apply(self, frame: pl.DataFrame, variables: Iterable[str]) -> pl.DataFrame:
        """The frame with these variables as under the scenario. It need hold only their `sources`."""
        changes, following = self._steps(variables)
        changed = [sql.values(frame).alias(name) for name, sql in changes.items()]
        frame = frame.with_columns(changed)
        for column in following:
            changed.append(column.values(frame))
            frame = frame.with_columns(changed[-1])
        for series in changed:
            if series.null_count() or (series.dtype.is_float() and not series.is_finite().all()):
                raise InputError(
                    f"The scenario {self.text} leaves '{series.name}' without a value in some rows, as a blank, "
                    "a division by 0 or a CASE with no ELSE does. Give every row one, perhaps with coalesce()."
                )
        return frame


def parse_scenario(
    text: str, variables: Sequence[str], columns: Sequence[str], varying: Sequence[str], strata: Sequence[str]
) -> Scenario:
    """COL=SQL, or several joined by semicolons. COL is one of the model's `variables`.

    The SQL may read the primary's `columns`, and the time-varying ones if COL is one too.
    """
    changes, names = {}, Names(variables, "--scenario")
    for part in filter(str.strip, _CHANGE.findall(text)):
        asked, _, sql = (piece.strip() for piece in part.partition("="))
        if not sql:
            raise InputError(f"--scenario takes COL=SQL, such as 'pm25=least(pm25, 8)', not {part.strip()!r}.")
        if (asked := asked.strip('`"')) not in names:
            raise InputError(
                f"--scenario names '{asked}', which is not in the model, so changing it could change nothing. "
                f"Add it to the formula, or name: {listing(variables) or 'none'}.{did_you_mean(asked, variables)}"
            )
        if (name := names.require(asked)) in changes:
            raise InputError(f"The scenario {text} sets '{name}' twice. Give each policy its own --scenario.")
        if name in strata:
            raise InputError(
                f"--scenario names '{name}', which is in --strata, so its own effect is not estimated. Take it out of "
                "the strata, or leave the scenario out."
            )
        changes[name] = Expression.parse(sql, list(dict.fromkeys([*columns, *varying])), f"--scenario {name}")
        if name not in varying and (moving := [source for source in changes[name].variables if source in varying]):
            raise InputError(
                f"The scenario {text} sets '{name}', which is fixed in time, from '{moving[0]}', which is not. "
                "Set it from the primary table's columns."
            )
    return Scenario(text, changes)


def named_columns(texts: Sequence[str], columns: Iterable[str]) -> list[str]:
    """The columns that these texts name, found before they are parsed so that a plan can read them too."""
    if not texts:
        return []
    from coxpois.formula.sql_syntax import TokenType, tokenize

    names, words = Names(list(columns), "SQL"), set[str]()
    for text in texts:
        with refusing("the SQL", text):
            words |= {fold(token.text) for token in tokenize(text, names) if token.token_type == TokenType.IDENTIFIER}
    return [name for name in names.columns if fold(name) in words]


def changed_columns(texts: Sequence[str]) -> list[str]:
    """The columns that these scenarios set, as they spell them."""
    return [part.partition("=")[0].strip().strip('`"') for text in texts for part in _CHANGE.findall(text)]
