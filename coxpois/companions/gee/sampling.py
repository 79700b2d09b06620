"""Who stands for how many: the strata of --design, or the column of --weight."""

from dataclasses import replace

import numpy as np
import polars as pl

from coxpois.companions.common.columns import LabelledRows, is_blank, plain
from coxpois.companions.common.groups import Groups, read_groups
from coxpois.companions.common.outcome import had_event
from coxpois.companions.common.totals import COUNTS, GroupTotals, match_groups, population_and_cases
from coxpois.companions.common.where_groups import Subpopulation
from coxpois.companions.gee.equations import Sample
from coxpois.companions.gee.options import DESIGNS, Design, Options
from coxpois.errors import InputError
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings, count, listing, without_repeats
from coxpois.tables.base import Table
from coxpois.tables.usual_names import find_role
from coxpois.tables.values import numbers

OUTCOMES = ("non-case", "case")
IMPLAUSIBLE = 5  # standard deviations between a random sample's cases and those expected


def read_sample(options: Options, warnings: Warnings) -> tuple[Groups, Sample]:
    """The sample has no covariates yet."""
    design, totals = DESIGNS[options.design or "random"], options.totals
    overall = totals is not None and totals.height == 1 and not totals.find(options.group_column)
    if overall and (design.by_group or options.calibrate):
        needs = "--calibrate" if options.calibrate else f"--design {options.design}"
        raise InputError(f"{needs} needs the totals of every group, but {totals.name} has one row and no group column.")
    if overall and options.weight:
        raise InputError(f"With --weight, --totals only gives group covariates. Leave out {totals.name}: it has none.")
    weight = options.sample.require(options.weight, "--weight") if options.weight else None
    counts = () if weight else COUNTS if design.by_outcome else ("population",)
    by_group = replace(options, totals=None if overall else totals)
    with without_repeats():
        groups = read_groups(by_group, warnings, unsampled_groups=True, counts=counts, weight=weight)
        sample = _unweighted(groups)
        if weight:
            return groups, replace(sample, supplied=_supplied(groups, weight))
        if totals is None:  # a random sample's weights are all alike, so their size changes nothing
            return groups, sample
        sample = replace(sample, population=_stratum_sizes(totals, groups.totals, design))
        if isinstance(options.sample, Subpopulation):
            sample = replace(sample, population=sample.population * _shares(options, groups, sample, design))
        else:
            _check_strata(options, groups, sample.drawn, sample.population)
            if not design.by_outcome:
                _warn_unless_random(options, groups, sample, design, warnings)
    if groups.totals and (empty := groups.totals.rows.labels.filter(groups.totals.population == 0).to_list()):
        warnings.add(f"Dropped {count(len(empty), 'group')} with nobody in the cohort: {listing(empty, 10)}.")
    return groups, sample


def outcome_counts(totals: GroupTotals) -> np.ndarray:
    """(groups, 2): the cohort's non-cases and cases."""
    return np.column_stack([totals.population - totals.cases, totals.cases])


def _unweighted(groups: Groups) -> Sample:
    assert groups.events is not None
    event = groups.events.astype(np.int64)
    for outcome, noun in enumerate(OUTCOMES):
        if outcome not in event:
            raise InputError(f"{groups.table.name} has no {noun} with complete values. The fit needs both outcomes.")
    return Sample(np.empty((len(event), 0)), event, groups.group, len(groups.labels), np.array([[len(event)]]))


def _supplied(groups: Groups, column: str) -> np.ndarray:
    table = groups.table
    weights = numbers(table, table.read([column]), column)[groups.rows]
    if (bad := weights <= 0).any():
        first = np.flatnonzero(bad)[groups.rows[bad].argmin()]
        raise InputError(
            f"Column '{column}' holds {plain(weights[first])} at {table.place(int(groups.rows[first]))}, but a weight "
            f"must be above 0 ({count(bad.sum(), 'such row')}). Correct it, or leave those rows out with --where."
        )
    return weights


def _stratum_sizes(table: Table, totals: GroupTotals | None, design: Design) -> np.ndarray:
    if totals is None:
        rows = LabelledRows(table, table.read(), "group", pl.Series(["all"]))
        totals = GroupTotals(rows, "", *population_and_cases(rows, COUNTS if design.by_outcome else ("population",)))
    sizes = outcome_counts(totals) if design.by_outcome else totals.population[:, None]
    return sizes if design.by_group else sizes.sum(axis=0, keepdims=True)


def _warn_unless_random(options: Options, groups: Groups, sample: Sample, design: Design, warnings: Warnings) -> None:
    """A sample that was drawn by outcome gives itself away, if the totals have the cohort's cases."""
    if not options.totals.find("cases"):
        return
    cases = _stratum_sizes(options.totals, groups.totals, design._replace(by_outcome=True))[:, 1:]
    risk, found = cases / np.maximum(sample.population, 1), sample.event.sum()
    expected, variance = (sample.drawn * risk).sum(), (sample.drawn * risk * (1 - risk)).sum()
    if abs(found - expected) > IMPLAUSIBLE * np.sqrt(max(variance, 1)):
        warnings.add(
            Message(
                "A random sample would have about ",
                Tally(expected, "case"),
                ", but this one has ",
                Tally(found, "case"),
                ". If it was drawn by outcome, these estimates are biased: give --design case-control or stratified.",
            )
        )


def _shares(options: Options, groups: Groups, sample: Sample, design: Design) -> np.ndarray:
    """The share of each stratum's sample that meets --where. The subpopulation is taken to be that share of it."""
    table, known = options.sample.sampled, np.ones(options.sample.sampled.height, bool)
    event = cluster = np.zeros(table.height, np.int64)
    if design.by_outcome:
        column = str(find_role(table, "event", options.event, required=True))
        event = had_event(table, column, options).astype(np.int64)
        known &= ~is_blank(table.read([column])[column]) | (options.blank_event == "censored")
    if design.by_group and groups.totals:
        labels = table.read([table.require(options.group_column, "--clusters")]).to_series()
        cluster = match_groups(table, labels, groups.totals)
        known &= cluster >= 0
    inside = options.sample.keep[table.rows]
    drawn, meeting = (replace(sample, event=event[of], cluster=cluster[of]).drawn for of in (known, known & inside))
    _check_strata(options, groups, drawn, sample.population)
    _check_strata(options, groups, sample.drawn, meeting, "with complete values")
    return meeting / np.maximum(drawn, 1)


def _check_strata(
    options: Options, groups: Groups, drawn: np.ndarray, sizes: np.ndarray, lacking: str = "in the sample"
) -> None:
    nouns = [(noun, noun + "s") for noun in OUTCOMES] if sizes.shape[1] > 1 else [("person", "people")]

    def check(noun: tuple[str, str], drawn: np.ndarray, people: np.ndarray) -> None:
        if len(people) > 1 and groups.totals:
            groups.totals.rows.refuse(
                (drawn == 0) & (people > 0),
                lambda k: f"has {count(people[k], *noun)} but none {lacking}",
                f"Under --design {options.design} the sample must stand for all: draw one, or merge the group with "
                "another.",
            )
        if (over := drawn > people).any():
            k = int(over.argmax())
            group = f" in group '{groups.labels[k]}'" if len(people) > 1 else ""
            raise InputError(
                f"{groups.table.name} has {count(drawn[k], *noun)}{group}, more than the {plain(people[k])} of "
                f"{options.totals.name}. 'population' and 'cases' must include the sampled people."
            )

    for column, noun in enumerate(nouns):
        check(noun, drawn[:, column], sizes[:, column])
