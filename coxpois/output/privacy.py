"""Keeping people's ids out of the result files that are shared, which are all but the Parquet ones.

A saved fit keeps what was taken out in private.parquet, and so loads as it was.
"""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from coxpois.inference.record import Record, Tables
from coxpois.message_parts import Audience, Message, Private
from coxpois.tables.names import fold

PRIVATE = "private.parquet"
_SCHEMA = pl.Schema({"what": pl.String, "text": pl.String})
_HIDDEN = "(not shown here)"
_EXPRESSIONS = ("where", "derive", "scenario", "versus")  # the options that can single someone out


def personal_columns(record: Mapping[str, Any], known: Sequence[str] = ()) -> list[str]:
    """The id, any grouping whose groups are people, and the columns that stand for these."""
    options = record["options"]
    names = [record.get("roles", options).get("id"), *known, "id"]
    groupings = [(level["level"], level["clusters"]) for level in record.get("levels", ())]
    if robust := record.get("robust"):
        groupings.append((robust["column"], robust["groups"]))
    names += [column for column, groups in groupings if 2 * groups > record["people"]]
    if record.get("influence_of_people"):
        names.append(record.get("influence_column"))
    found = [name for name in names if name]
    for table in record.get("secondary", ()):
        found += [key for key, own in zip(table["keys"], table["primary_keys"], strict=True) if own in found]
    derived = options.get("derive") or {}
    for name, sql in reversed(derived.items()):  # an id that is derived gives its sources away
        if _mentioned(name, found) and _HIDDEN not in sql:
            found += [quoted or word for quoted, word in re.findall(r'["`](.+?)["`]|\b([^\W\d]\w*)\b(?!\s*\()', sql)]
    for name, sql in derived.items():
        found += [name] * bool(_mentioned(sql, found))
    return list(dict.fromkeys(found))


def _mentioned(text: str, columns: Sequence[str]) -> str | None:
    return next((name for name in columns if re.search(rf"(?<!\w){re.escape(fold(name))}(?!\w)", fold(text))), None)


def shown_condition(text: str | None, people: Sequence[str]) -> str | None:
    name = text and _HIDDEN not in text and _mentioned(text, people)
    return f"a condition on {name} holds {_HIDDEN}" if name else text


def shown_expression(text: str, people: Sequence[str], number: int = 1) -> str:
    """A derivation or a scenario. The number tells several apart."""
    name = _HIDDEN not in text and _mentioned(text, people)
    return f"expression {number} on {name} {_HIDDEN}" if name else text


def _expressions(options: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Each one's name, with the dict or list that holds it and its key there."""
    for name in _EXPRESSIONS:
        if isinstance(value := options.get(name), str):
            yield name, options, name
        elif value:
            for key in value if isinstance(value, dict) else range(len(value)):
                yield f"{name} {key}", value, key


def shareable(record: Mapping[str, Any], known: Sequence[str] = ()) -> dict[str, Any]:
    """A copy of any command's record, whose options and messages name nobody."""
    people, options = personal_columns(record, known), copy.deepcopy(record["options"])
    quoted: dict[str, str] = {}  # those that a message may repeat
    for number, (what, holder, key) in enumerate(_expressions(options), 1):
        text = holder[key]
        holder[key] = shown_condition(text, people) if what == "where" else shown_expression(text, people, number)
        if holder[key] != text and not what.startswith("derive"):
            quoted[text.strip()] = holder[key]

    outsider = Audience(options.get("min_cell") or 0, True, frozenset(people), quoted)
    kinds = [key for key in ("warnings", "notes", "cautions") if key in record]
    messages = {key: [Message.of(text).shown_to(outsider) for text in record[key]] for key in kinds}
    return {**record, **messages, "options": options}


def separated(record: Record, tables: Tables) -> tuple[Record, Tables, pl.DataFrame]:
    """A fit as it can be shared, and what was taken out of it."""
    shared: Any = shareable(record)
    tables, private, shown = dict(tables), [], {}
    for (what, own, key), (_, theirs, _) in zip(
        *map(_expressions, (record["options"], shared["options"])), strict=True
    ):
        if own[key] != theirs[key]:
            private.append((what, own[key]))
            shown[own[key].strip()] = theirs[key]
    warnings = enumerate(zip(record["warnings"], shared["warnings"], strict=True), 1)
    private += [(f"warning {number}", str(own)) for number, (own, theirs) in warnings if own != theirs]
    if "impact" in tables:
        tables["impact"] = tables["impact"].with_columns(pl.col("scenario").replace(shown))
    if "influence" in tables and record.get("influence_of_people", True):
        groups = tables["influence"]["group"].unique(maintain_order=True)
        aliases = {group: f"person {number}" for number, group in enumerate(groups, 1)}
        tables["influence"] = tables["influence"].with_columns(pl.col("group").replace(aliases))
        private += [(alias, group) for group, alias in aliases.items() if alias != group]
    return shared, tables, pl.DataFrame(private, _SCHEMA, orient="row")


def lists_people(table: pl.DataFrame, people: Sequence[str]) -> bool:
    """Whether it has a row for each cluster of a level whose clusters are people."""
    return {"level", "cluster"} <= set(table.columns) and table["level"].is_in(people).any()


def restore(record: dict[str, Any], tables: Tables, file: Path) -> None:
    """Put back what `separated` took out. A folder that was shared may lack the file, and loads without it."""
    private = dict(pl.read_parquet(file, glob=False)[list(_SCHEMA)].iter_rows()) if file.exists() else {}
    texts = {}
    for what, holder, key in _expressions(record["options"]):
        if what in private:
            texts[holder[key]], holder[key] = private[what].strip(), private[what]
        elif what.startswith("derive") and holder[key].endswith(_HIDDEN):  # so that no other fit seems to have it
            holder[key] += f" of the fit with log-likelihood {record['loglik']}"
    record["warnings"] = [
        Message(Private(private[what], text)) if (what := f"warning {number}") in private else text
        for number, text in enumerate(record["warnings"], 1)
    ]
    for name, column, originals in (("impact", "scenario", texts), ("influence", "group", private)):
        if name in tables and originals and (name == "impact" or record.get("influence_of_people", True)):
            tables[name] = tables[name].with_columns(pl.col(column).replace(originals))
