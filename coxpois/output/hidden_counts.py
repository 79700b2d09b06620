"""--min-cell in a fit: small counts leave its record and tables, before anything is written or shown from them."""

from collections.abc import Iterator, Mapping
from itertools import compress
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.formula import EncodedTerm
from coxpois.inference.contrasts import ESTIMATE, Modified, modified_effects
from coxpois.inference.effects import Wording
from coxpois.inference.levels import factors_of, levels_of
from coxpois.inference.record import Record, Tables
from coxpois.output.small_cells import SmallCells, blanked
from coxpois.output.wording import is_poisson

Levels = dict[str, set[str]]  # the hidden levels, by the name of their factor


class TooFewEvents(InputError):
    """Nothing could be shown of a cohort with these `totals`: its rows, people and events."""

    def __init__(self, rule: SmallCells, totals: dict[str, int]) -> None:
        super().__init__(
            f"There are fewer than {rule.fewest:,} events in all, so under --min-cell {rule.fewest} nothing could be "
            "shown. Take a larger cohort."
        )
        self.totals = totals


def hide_small_counts(record: Record, tables: Tables, rule: SmallCells) -> None:
    """What a prediction needs stays whole, and `sharing_advice` names it."""
    record["largest_strata"] = [pair for pair in record["largest_strata"] if not rule.small(pair[1])]
    if "random_effects" in tables:
        tables["random_effects"] = _hide_clusters(record, tables["random_effects"], rule)
    if "levels" in tables:
        tables["levels"] = _hide_levels(tables["levels"], rule)
    _hide_ratios(record, tables, rule)


def hidden_levels(tables: Tables) -> Levels:
    if "levels" not in tables:
        return {}
    rows = tables["levels"].filter(pl.col("events").is_null()).group_by("factor", maintain_order=True).agg("level")
    return {factor: set(levels) for factor, levels in rows.iter_rows()}


def hidden_subgroups(whole: Record, tables: Tables, by: str, totals: Mapping[str, Mapping[str, Any]]) -> set[str]:
    """The levels of a --by column whose counts are hidden. `totals` has each one's rows, people and events."""
    counts = np.array([[own["people"], own["events"]] for own in totals.values()])
    rest = np.maximum([whole["people"], whole["events"]] - counts.sum(axis=0), 0)  # those who lack the column
    people, events = np.vstack([counts, rest]).T
    # Where the model has the column too, both tables must hide the same levels.
    factors = [name for name, factor in factors_of(Wording(whole).encoding).items() if factor.expression.value == by]
    already = {_plain(level) for name in factors for level in hidden_levels(tables).get(name, ())}
    parts = [events] if is_poisson(whole) else [events, people, people - events]
    hidden = SmallCells.of(whole["options"]).hidden(
        *parts, also=[_plain(level) in already for level in totals] + [False]
    )
    return set(compress(totals, hidden))


def _plain(level: str) -> str:
    """A flag's levels are spelt as numbers in one table, and as words in another."""
    return {"false": "0", "true": "1"}.get(level.lower(), level)


def _hide_levels(levels: pl.DataFrame, rule: SmallCells) -> pl.DataFrame:
    return pl.concat(
        blanked(part, rule.hidden(part["events"], also=part["events"].is_null()), ["events"])
        for part in levels.partition_by("factor")
    )


def _hide_clusters(record: Record, effects: pl.DataFrame, rule: SmallCells) -> pl.DataFrame:
    """Siblings add up to their parent. Weighted events are judged at an event's mean weight."""
    weighted = effects.filter(pl.col("level") == record["levels"][0]["level"])["events"].sum()
    events = (effects["events"].fill_null(0).to_numpy() * record["events"] / float(weighted or 1)).round(6)
    hidden, names = rule.small(events) | effects["events"].is_null().to_numpy(), effects["cluster"].to_numpy()
    parent = pl.col("cluster").str.replace(r"/?[^/]*$", "")
    hidden_parents: set[str] = set()
    for depth, level in enumerate(record["levels"]):
        own = effects.with_row_index().filter(pl.col("level") == level["level"])
        for name, siblings in own.group_by(parent if depth else pl.col("level")).agg("index").iter_rows():
            rows = np.array(siblings)
            if name in hidden_parents and not hidden[rows][events[rows] > 0].any():
                hidden[rows[np.where(events[rows] > 0, events[rows], np.inf).argmin()]] = True
            hidden[rows] = rule.hidden(events[rows], also=hidden[rows])
        rows = own["index"].to_numpy()
        hidden_parents = set(names[rows][hidden[rows]])
    return blanked(effects, hidden, ["events", "expected"])


def _hide_ratios(record: Record, tables: Tables, rule: SmallCells) -> None:
    """The variance of a log ratio is about 1/a + 1/b, so its interval gives away the events on both sides."""
    words, levels, modified = Wording(record), hidden_levels(tables), modified_effects(record, tables)
    # Events are not counted in the cells of two factors. A small one would show as a variance this large.
    crossed = {
        factor.name
        for effect in modified
        for factor in (effect.factor, *effect.modifiers)
        if words.has_levels(effect.factor)
        and any(row["se"] ** 2 * (rule.fewest - 1) >= 1 for row in effect.estimates.values() if row)
    }
    terms = [name for term in words.encoding.terms for name in _hidden_columns(term, levels, crossed)]
    by_group = dict(pair for effect in modified for pair in _hidden_contrasts(effect, words, levels, crossed))
    if hidden := [*(name for name in terms if name in record["terms"]), *filter(by_group.get, by_group)]:
        record["hidden_terms"] = hidden
    if "contrasts" in tables:
        estimates = [name for name in ESTIMATE if name != "per"]
        tables["contrasts"] = blanked(tables["contrasts"], list(by_group.values()), estimates)
    record["plain_cox"] = [plain for plain in record["plain_cox"] if plain["term"] not in terms]
    for name in {"bootstrap", "influence", "ph_curves"} & set(tables):
        tables[name] = tables[name].filter(~pl.col("term").is_in(terms))


def _hidden_columns(term: EncodedTerm, levels: Levels, crossed: set[str]) -> list[str]:
    if not any(factor.name in levels or factor.name in crossed for factor in term.factors):
        return []
    (all_levels, reference), name = levels_of(term.factors[0]), term.factors[0].name
    if len(term.factors) > 1 or name in crossed or reference in levels[name]:
        return list(term.names)
    others = (level for level in all_levels if level != reference)
    return [column for level, column in zip(others, term.names, strict=True) if level in levels[name]]


def _hidden_contrasts(
    effect: Modified, words: Wording, levels: Levels, crossed: set[str]
) -> Iterator[tuple[str, bool]]:
    """Each of the effect's rows of contrasts.csv: its name, and whether it is hidden."""
    own = {effect.level, levels_of(effect.factor)[1]} & levels.get(effect.factor.name, set())
    for at in effect.estimates:
        among = any(level in levels.get(factor.name, ()) for factor, level in zip(effect.modifiers, at, strict=True))
        yield effect.term + words.where(effect.modifiers, at)[0], bool(own) or among or effect.factor.name in crossed


def sharing_advice(record: Record) -> str:
    """Which of a fit's files --min-cell cannot make safe. Empty without it."""
    if not (rule := SmallCells.of(record["options"])):
        return ""
    files = ["fit.json", "every .parquet file"]
    files += ["coefficients.csv"] * ("hidden_terms" in record)
    files += ["bootstrap_draws.csv"] * ("hidden_terms" in record and "bootstrap" in record)
    files += ["influence.csv"] * ("influence_column" in record)
    files += ["the subgroups' folders"] * bool(record.get("subgroups"))
    return (
        f"--min-cell {rule.fewest}: {rule.note} These files describe single people, or are kept whole for "
        f"predicting, and are NOT SHAREABLE: {', '.join(files)}."
    )
