"""--min-cell in a fit: small counts leave its record and tables, before anything is written or shown from them.

`without_small_counts` does that, and a new table that holds counts needs a line there. The table of --by is made
afterwards, from several fits, by `fit_subgroups` (commands/subgroups.py).
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.formula import EncodedTerm
from coxpois.inference.contrasts import ESTIMATE, Modified, modified_effects
from coxpois.inference.effects import TermNames
from coxpois.inference.impact import EventCounts
from coxpois.inference.levels import factors_of, levels_of
from coxpois.inference.record import Part, Record, Results, Tables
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


def without_small_counts(results: Results, rule: SmallCells, scenarios: Sequence[EventCounts] = ()) -> Results:
    """What a prediction needs stays whole, and `sharing_advice` names it. `scenarios` are the rows of `impact`."""
    if not rule:
        return results
    record, tables = results
    blank = {}
    if "levels" in tables:
        blank["levels"] = blanked(tables["levels"], _small_levels(tables["levels"], rule), ["events"])
    if "random_effects" in tables:
        hidden = _small_clusters(record, tables["random_effects"], rule)
        blank["random_effects"] = blanked(tables["random_effects"], hidden, ["events", "expected"])
    if scenarios:
        hidden = _small_scenarios(scenarios, rule)
        blank["impact"] = blanked(tables["impact"], hidden, ["attributable", "low", "high", "fraction"])
    strata = [[stratum, rows] for stratum, rows in record["largest_strata"] if not rule.small(rows)]
    counted = results.plus(Part({"largest_strata": strata}, blank))
    return counted.plus(_without_revealing_ratios(*counted, rule))


def hidden_levels(tables: Tables) -> Levels:
    if "levels" not in tables:
        return {}
    rows = tables["levels"].filter(pl.col("events").is_null()).group_by("factor", maintain_order=True).agg("level")
    return {factor: set(levels) for factor, levels in rows.iter_rows()}


def hidden_models(records: Mapping[str, Record], rule: SmallCells) -> list[str]:
    """The fits of a comparison whose totals are hidden, since one differs from another's by a small count."""
    rows, people, events = np.array([[fit["rows"], fit["people"], fit["events"]] for fit in records.values()]).T
    close = np.any([rule.too_close(total) for total in (rows, people, events, rows - events, people - events)], axis=0)
    return list(compress(records, close))


def hidden_subgroups(whole: Record, tables: Tables, by: str, totals: Mapping[str, Mapping[str, Any]]) -> set[str]:
    """The levels of a --by column whose counts are hidden. `totals` has each one's rows, people and events."""
    counts = np.array([[own["people"], own["events"]] for own in totals.values()])
    rest = np.maximum([whole["people"], whole["events"]] - counts.sum(axis=0), 0)  # those who lack the column
    people, events = np.vstack([counts, rest]).T
    # Where the model has the column too, both tables must hide the same levels.
    factors = [name for name, factor in factors_of(TermNames(whole).encoding).items() if factor.expression.value == by]
    already = {_plain(level) for name in factors for level in hidden_levels(tables).get(name, ())}
    parts = [events] if is_poisson(whole) else [events, people, people - events]
    hidden = SmallCells.of(whole["options"]).hidden(
        *parts, also=[_plain(level) in already for level in totals] + [False]
    )
    return set(compress(totals, hidden))


def without_subgroup_counts(rows: Sequence[dict[str, Any]], fitted: bool) -> list[dict[str, Any]]:
    """A hidden subgroup's rows of the table. One whose events were too few to be `fitted` has no ratios either."""
    blank: dict[str, Any] = dict.fromkeys(("people", "events", "person_time"))
    if not fitted:
        blank |= dict.fromkeys(("hr", "hr_low", "hr_high", "p")) | {"hidden": True}
    return [row | blank for row in rows]


def _plain(level: str) -> str:
    """A flag's levels are spelt as numbers in one table, and as words in another."""
    return {"false": "0", "true": "1"}.get(level.lower(), level)


def _small_levels(levels: pl.DataFrame, rule: SmallCells) -> np.ndarray:
    """Each factor's levels add up to all the events."""
    events = (part["events"] for part in levels.partition_by("factor"))
    return np.concatenate([rule.hidden(counts, also=counts.is_null()) for counts in events])


def _small_clusters(record: Record, effects: pl.DataFrame, rule: SmallCells) -> np.ndarray:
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
    return hidden


def _small_scenarios(scenarios: Sequence[EventCounts], rule: SmallCells) -> np.ndarray:
    """A result can give back how many events its scenario touches, and two results the difference of theirs."""
    hidden, shown = list[bool](), list[float]()
    for counts in scenarios:
        differences = [abs(counts.touched - other) for other in shown]
        hidden.append(bool(rule.small([counts.touched, *counts.others.values(), *differences]).any()))
        if not hidden[-1]:
            shown.append(counts.touched)
    return np.array(hidden)


def _without_revealing_ratios(record: Record, tables: Tables, rule: SmallCells) -> Part:
    """The variance of a log ratio is about 1/a + 1/b, so its interval gives away the events on both sides."""
    words, levels, modified = TermNames(record), hidden_levels(tables), modified_effects(record, tables)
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
    entries = {
        "hidden_terms": [*(name for name in terms if name in record["terms"]), *filter(by_group.get, by_group)],
        "plain_cox": [plain for plain in record["plain_cox"] if plain["term"] not in terms],
    }
    by_term = [name for name in ("bootstrap", "influence", "ph_curves") if name in tables]
    shown: Tables = {name: tables[name].filter(~pl.col("term").is_in(terms)) for name in by_term}
    if "contrasts" in tables:
        estimates = [name for name in ESTIMATE if name != "per"]
        shown["contrasts"] = blanked(tables["contrasts"], list(by_group.values()), estimates)
    return Part(entries, shown)


def _hidden_columns(term: EncodedTerm, levels: Levels, crossed: set[str]) -> list[str]:
    if not any(factor.name in levels or factor.name in crossed for factor in term.factors):
        return []
    (all_levels, reference), name = levels_of(term.factors[0]), term.factors[0].name
    if len(term.factors) > 1 or name in crossed or reference in levels[name]:
        return list(term.names)
    others = (level for level in all_levels if level != reference)
    return [column for level, column in zip(others, term.names, strict=True) if level in levels[name]]


def _hidden_contrasts(
    effect: Modified, words: TermNames, levels: Levels, crossed: set[str]
) -> Iterator[tuple[str, bool]]:
    """Each of the effect's rows of contrasts.csv: its name, and whether it is hidden."""
    own = {effect.level, levels_of(effect.factor)[1]} & levels.get(effect.factor.name, set())
    for at in effect.estimates:
        among = any(level in levels.get(factor.name, ()) for factor, level in zip(effect.modifiers, at, strict=True))
        yield effect.term + words.where(effect.modifiers, at)[0], bool(own) or among or effect.factor.name in crossed


def sharing_advice(record: Record, tables: Tables) -> str:
    """Which of a fit's files --min-cell cannot make safe. Empty without it."""
    if not (rule := SmallCells.of(record["options"])):
        return ""
    unsafe = {
        "fit.json": True,
        "every .parquet file": True,
        "coefficients.csv": record["hidden_terms"],
        "bootstrap_draws.csv": record["hidden_terms"] and record["bootstrap"],
        "influence.csv": "influence" in tables,
        "the subgroups' folders": record["subgroups"],
    }
    files = compress(unsafe, unsafe.values())
    return (
        f"--min-cell {rule.fewest}: {rule.note} These files describe single people, or are kept whole for "
        f"predicting, and are NOT SHAREABLE: {', '.join(files)}."
    )
