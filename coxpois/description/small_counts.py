"""--min-cell: a description's tables with nulls for small counts, and for whatever would give one away.

A reader can find a count that is not printed in three ways, and each function here says which it guards against:

    by subtraction    from a total, or from a line that overlaps it
    by division       from a rate and its person-time, or from a percentage and its count
    as a complement   such as the people who had no event

`SmallCells` decides what is small, and which counts must go with a small one. `coarse_curves` does the curves.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.description import flow
from coxpois.description.groups import GroupKey
from coxpois.description.variables import PEOPLE, summary_decimals
from coxpois.inference.record import Tables
from coxpois.output.small_cells import SmallCells, blanked

_SPREAD = ["mean", "sd", "q1", "median", "q3"]


def without_small_counts(tables: Tables, rule: SmallCells, cells: bool) -> Tables:
    """The flow, the rates and Table 1. With `cells` the rows are not people, and each may hold many events."""
    whole, *splits = tables["rates"].partition_by("by", maintain_order=True)
    whole = _rates(whole, rule, cells, hide_events=False)
    hide_events = whole["events"][0] is None  # then the groups' events would add up to it, and the flow repeats it
    rates = pl.concat([whole, *(_rates(split, rule, cells, hide_events) for split in splits)])
    return {
        "flow": _flow(tables["flow"], rule, hide_events),
        "rates": rates,
        "cohort": _table_1(tables["cohort"], hidden_groups(rates, "people"), rule),
    }


def hidden_groups(shown_rates: pl.DataFrame, count: str) -> set[GroupKey]:
    """The groups whose `people`, or whose `events`, are hidden."""
    return set(shown_rates.filter(pl.col(count).is_null())["by", "group"].iter_rows())


def _rates(groups: pl.DataFrame, rule: SmallCells, cells: bool, hide_events: bool) -> pl.DataFrame:
    """The groups of one --by column. Person-time goes with the people, and a rate with its events (division)."""
    people = groups["people"].to_numpy()
    outcomes = [groups[name].to_numpy() for name in ("events", "competing") if name in groups.columns]
    complements = [] if cells else [people - outcomes[0], people - sum(outcomes)]
    no_people = rule.hidden(people)
    no_events = rule.hidden(*outcomes, *complements, also=no_people | hide_events)
    about_people = [name for name in groups.columns if name in ("people", "person_time", "weighted_person_time")]
    about_events = [name for name in groups.columns if name not in ("by", "group", *about_people)]
    return blanked(blanked(groups, no_people, about_people), no_events, about_events)


def _flow(lines: pl.DataFrame, rule: SmallCells, hide_events: bool) -> pl.DataFrame:
    """Whole lines are hidden, but never that of the described rows, which the rates show too."""
    kind = lines["kind"].to_numpy()
    rows, people, events = (lines[name].cast(pl.Float64).to_numpy() for name in ("rows", "people", "events"))
    counts = [rows, people, events, people - events, rows - events]  # with their complements
    hidden = np.any([rule.small(count) for count in counts], axis=0)

    # Subtraction: one total from another, such as a model's rows from the described ones.
    for kinds in ([flow.READ, flow.DESCRIBED], [flow.DESCRIBED, flow.MODEL]):
        totals = np.isin(kind, kinds)
        hidden[totals] = np.any([rule.too_close(count[totals]) for count in counts], axis=0)

    # Subtraction: the rows that were read, less all the other lines, are a hidden exclusion.
    if hidden[kind == flow.EXCLUDED].any():
        hidden[kind == flow.READ] = True

    # The parts say which value the rows of the exclusion above them lack. They are shown together or not at all.
    if len(parts := np.flatnonzero(kind == flow.PART)):
        exclusion = parts[0] - 1
        lacking_only_others = rows[exclusion] - rows[parts]
        lacking_several = rows[parts].sum() - rows[exclusion]
        hidden[parts] = hidden[exclusion] or rule.small([*rows[parts], *lacking_only_others, lacking_several]).any()

    lines = blanked(lines, hidden & (kind != flow.DESCRIBED), ["rows", "people", "events", "person_time"])
    return blanked(lines, np.full(lines.height, hide_events), ["events"])


@dataclass(frozen=True)
class _Hidden:
    """Which of one variable's counts are hidden, in each group of one --by column."""

    known: np.ndarray  # (levels, groups). A quantity has one level: those with a value
    missing: np.ndarray  # (groups,)


def _table_1(lines: pl.DataFrame, small_groups: set[GroupKey], rule: SmallCells) -> pl.DataFrame:
    """A block is one variable by one --by column. For each group it has a head line, and then a line for each level."""
    in_whole_cohort: dict[str, _Hidden] = {}  # by variable. The whole cohort's blocks come first
    decimals: dict[str, int] = {}
    blocks = []
    for (by, name), block in lines.with_row_index().partition_by("by", "variable", as_dict=True).items():
        is_small = np.array([(by, group) in small_groups for group in block["group"].unique(maintain_order=True)])
        if block["basis"][0] == PEOPLE:
            # A by B and B by A are one table, and must hide the same cells, so one of the two is turned round.
            transposed = by is not None and by < name
            hidden = _hidden_counts(block, is_small, in_whole_cohort.get(name), rule, transposed)
            block = _without_counts(block, hidden, is_small, rule)
            if by is None:
                in_whole_cohort[name] = hidden
        else:
            block = _without_shares_of_time(block, is_small, in_whole_cohort.get(name))
        # Division: a mean in full would give its denominator away.
        digits = decimals.setdefault(name, summary_decimals(block["mean"][0], block["sd"][0]))
        blocks.append(block.with_columns(pl.col(_SPREAD).round(digits)))
    return pl.concat(blocks).sort("index").drop("index")


def _grid(block: pl.DataFrame, column: str) -> np.ndarray:
    """A column of a block as (lines, groups): row 0 is the head lines, and the others are the levels."""
    return block[column].to_numpy().reshape(block["group"].n_unique(), -1).T


def _blank(block: pl.DataFrame, hidden: np.ndarray, columns: list[str]) -> pl.DataFrame:
    """`hidden` is a grid (lines, groups), or (groups,) for all of a group's lines, or (lines, 1) for all groups."""
    return blanked(block, np.broadcast_to(hidden, _grid(block, "people").shape).T.ravel(), columns)


def _hidden_counts(
    block: pl.DataFrame, is_small: np.ndarray, whole_cohort: _Hidden | None, rule: SmallCells, transposed: bool
) -> _Hidden:
    """Subtraction, in the table of levels by groups, whose totals by row and by column are printed elsewhere.

    Its last row is the missing values. A group or a level whose total is hidden is hidden throughout.
    """
    people, missing = _grid(block, "people"), _grid(block, "missing")[0]
    table = np.vstack([people[1:] if len(people) > 1 else people, missing])
    already = np.broadcast_to(is_small, table.shape)
    if whole_cohort:
        already = already | np.vstack([whole_cohort.known, whole_cohort.missing])
    hidden = rule.hidden_in_table(table.T, already.T).T if transposed else rule.hidden_in_table(table, already)
    if hidden[-1].any() and not missing.any():  # that none is missing anywhere gives nothing away
        return _Hidden(hidden[:-1], is_small)
    return _Hidden(hidden[:-1], hidden[-1])


def _without_counts(block: pl.DataFrame, hidden: _Hidden, is_small: np.ndarray, rule: SmallCells) -> pl.DataFrame:
    people = _grid(block, "people")
    with_value = people[0]
    no_total = hidden.missing | rule.small(with_value)  # complement: those with a value, and those without
    has_levels = len(people) > 1
    no_count = np.vstack([no_total, hidden.known]) if has_levels else hidden.known | hidden.missing
    block = _blank(block, no_count, ["people"])
    block = _blank(block, no_count[0], ["missing", "missing_percent"])
    block = _blank(block, no_count | no_total, ["percent"])  # division: a count and its percentage give the total
    return _blank(block, rule.hidden(with_value, also=is_small), _SPREAD)


def _without_shares_of_time(block: pl.DataFrame, is_small: np.ndarray, whole_cohort: _Hidden | None) -> pl.DataFrame:
    """These hold no counts, but must not describe a group, or a level of the whole cohort, that is hidden."""
    block = _blank(block, is_small, ["percent", "missing_percent", *_SPREAD])
    if whole_cohort is None:
        return block
    no_share = whole_cohort.missing[None]  # on the head line
    if block["level"].count():
        no_share = np.vstack([no_share, whole_cohort.known])
    return _blank(block, no_share, ["percent", "missing_percent"])
