"""Keeping people's ids out of the result files that are shared, which are all but the Parquet ones.

`shareable` does so once, as a result is saved, and every file is then written from what it gives. A saved fit keeps
what was taken out in private.parquet, and so loads as it was. Counts are another matter: under --min-cell, fit.json
keeps its exact totals, and so is not for sharing.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import polars as pl

from coxpois.formula.expression import names_in
from coxpois.inference.record import Part, Record, Results, Tables
from coxpois.message_parts import Audience, Message, Private, Sql
from coxpois.output.small_cells import SmallCells
from coxpois.tables.names import fold

PRIVATE = "private.parquet"
_SCHEMA = pl.Schema({"what": pl.String, "text": pl.String})
_EXPRESSIONS = ("where", "derive", "scenario", "versus")  # the options that can single someone out
_MESSAGES = ("warnings", "notes", "cautions")


class Shareable(NamedTuple):
    record: dict[str, Any]  # its options and messages name nobody
    people: list[str]  # the columns that name people
    stand_ins: dict[str, str]  # what is shown in place of each condition or scenario that names people, by its SQL
    private: dict[str, str]  # what was taken out, under such names as 'where', 'derive odd' and 'warning 2'


def shareable(record: Mapping[str, Any], known: Sequence[str] = (), rule: SmallCells | None = None) -> Shareable:
    """Any command's record as an outsider may read it. `known` are columns that name people, beside the id."""
    options, withheld = record["options"], record["withheld"]
    people, asked = personal_columns_in(options, known, withheld), expressions(options)
    shown = {
        what: shown_condition(sql, people) if what == "where" else shown_expression(sql, people, number)
        for number, (what, sql) in enumerate(asked.items(), 1)
        if what not in withheld
    }
    private = {what: asked[what] for what, text in shown.items() if text != asked[what]}
    stand_ins = {sql.strip(): shown[what] for what, sql in private.items()}

    messages = {key: list(map(Message.of, record[key])) for key in _MESSAGES if key in record}
    parts = (part for listed in messages.values() for message in listed for part in message.parts)
    quoted = {part.text.strip(): shown_expression(part.text, people) for part in parts if isinstance(part, Sql)}
    fewest = max(SmallCells.of(options).fewest, rule.fewest if rule else 0)
    outsider = Audience(fewest, True, frozenset(people), quoted | stand_ins)
    told = {key: [message.shown_to(outsider) for message in listed] for key, listed in messages.items()}

    entries = {"options": _with_expressions(options, shown), "withheld": [*withheld, *private]}
    for number, (own, theirs) in enumerate(zip(messages.get("warnings", ()), told.get("warnings", ()), strict=True), 1):
        if own != theirs:
            private[f"warning {number}"] = str(own)
    return Shareable({**record, **told, **entries}, people, stand_ins, private)


def personal_columns(record: Record) -> list[str]:
    """A fit's id, any grouping whose groups are people, and the columns that stand for these."""
    groupings: list[tuple[str | None, int]] = [(level["level"], level["clusters"]) for level in record["levels"]]
    if robust := record["robust"]:
        groupings.append((robust["column"], robust["groups"]))
    names = [record["roles"]["id"], *(column for column, groups in groupings if 2 * groups > record["people"])]
    if record["influence_of_people"]:
        names.append(record["influence_column"])
    for table in record["secondary"]:
        names += [key for key, own in zip(table["keys"], table["primary_keys"], strict=True) if own in (*names, "id")]
    return personal_columns_in(record["options"], names, record["withheld"])


def personal_columns_in(
    options: Mapping[str, Any], known: Sequence[str | None] = (), withheld: Sequence[str] = ()
) -> list[str]:
    """The id and the `known` columns, those that they are derived from, and those that are derived from any of them."""
    found = [name for name in (*known, options.get("id"), "id") if name]
    derived = options.get("derive") or {}
    for name, sql in reversed(derived.items()):
        if _personal_among([name], found) and f"derive {name}" not in withheld:
            found += names_in(sql)
    for name, sql in derived.items():
        if f"derive {name}" in withheld or _personal_among(names_in(sql), found):
            found.append(name)
    return list(dict.fromkeys(found))


def _personal_among(names: Sequence[str], people: Sequence[str]) -> str | None:
    """The first of `people` that is one of these columns, or a word of one, as id is of 'patient id' and id.x."""
    words = "\n".join(map(fold, names))
    return next((name for name in people if re.search(rf"(?<!\w){re.escape(fold(name))}(?!\w)", words)), None)


def shown_condition(sql: str, people: Sequence[str]) -> str:
    name = _personal_among(names_in(sql), people)
    return f"a condition on {name} holds (not shown here)" if name else sql


def shown_expression(sql: str, people: Sequence[str], number: int = 1) -> str:
    """A derivation or a scenario. The number tells several apart."""
    name = _personal_among(names_in(sql), people)
    return f"expression {number} on {name} (not shown here)" if name else sql


def expressions(options: Mapping[str, Any]) -> dict[str, str]:
    """The options' SQL, under such names as 'where', 'derive odd' and 'scenario 0'."""
    named = {}
    for option in _EXPRESSIONS:
        if isinstance(value := options.get(option), str):
            named[option] = value
        elif value:
            keyed = value.items() if isinstance(value, dict) else enumerate(value)
            named |= {f"{option} {key}": sql for key, sql in keyed}
    return named


def _with_expressions(options: Mapping[str, Any], texts: Mapping[str, str]) -> dict[str, Any]:
    """The options with `texts` in place of the `expressions` that have their names."""
    changed = dict(options)
    for option in _EXPRESSIONS:
        if isinstance(value := options.get(option), str):
            changed[option] = texts.get(option, value)
        elif isinstance(value, dict):
            changed[option] = {key: texts.get(f"{option} {key}", sql) for key, sql in value.items()}
        elif value:
            changed[option] = [texts.get(f"{option} {key}", sql) for key, sql in enumerate(value)]
    return changed


def shared_results(shared: Shareable, tables: Tables) -> Results:
    """A fit whose tables name nobody either. Influential people become 'person 1', 'person 2' and so on."""
    numbered = {group: alias for alias, group in _influential_people(shared, tables).items()}
    return Results(cast(Record, shared.record), _renamed(tables, shared.stand_ins, numbered))


def write_private(shared: Shareable, tables: Tables, folder: Path) -> None:
    """What `shared_results` lacks of a fit with these tables."""
    if private := shared.private | _influential_people(shared, tables):
        pl.DataFrame(list(private.items()), _SCHEMA, orient="row").write_parquet(folder / PRIVATE)


def restored(results: Results, folder: Path) -> Results:
    """A fit with what `write_private` kept. A folder that was shared may lack that file, and loads without it."""
    record, file = results.record, folder / PRIVATE
    private = dict(pl.read_parquet(file, glob=False)[list(_SCHEMA)].iter_rows()) if file.exists() else {}
    entries = {
        "options": _with_expressions(record["options"], private),
        "withheld": [what for what in record["withheld"] if what not in private],
        "warnings": [
            Message(Private(private[what], text)) if (what := f"warning {number}") in private else text
            for number, text in enumerate(record["warnings"], 1)
        ],
    }
    sql = {text: private[what].strip() for what, text in expressions(record["options"]).items() if what in private}
    return results.plus(Part(entries, _renamed(results.tables, sql, private if record["influence_of_people"] else {})))


def _influential_people(shared: Shareable, tables: Tables) -> dict[str, str]:
    """Their ids, by what they are called in influence.csv."""
    if "influence" not in tables or not shared.record["influence_of_people"]:
        return {}
    groups = tables["influence"]["group"].unique(maintain_order=True)
    return {alias: group for number, group in enumerate(groups, 1) if (alias := f"person {number}") != group}


def _renamed(tables: Tables, scenarios: Mapping[str, str], groups: Mapping[str, str]) -> Tables:
    """The two tables that quote the user's SQL or ids, with other words for them."""
    renamed = dict(tables)
    for name, column, words in (("impact", "scenario", scenarios), ("influence", "group", groups)):
        if name in tables and words:
            renamed[name] = tables[name].with_columns(pl.col(column).replace(words))
    return renamed


def lists_people(table: pl.DataFrame, people: Sequence[str]) -> bool:
    """Whether it has a row for each cluster of a level whose clusters are people."""
    return {"level", "cluster"} <= set(table.columns) and table["level"].is_in(people).any()
