"""A sample of people and the totals of their groups: read, matched and checked."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from coxpois.cohort.roles import Roles
from coxpois.cohort.sentinels import quantities
from coxpois.companions.common.columns import finite, plain
from coxpois.companions.common.options import SampleOptions
from coxpois.companions.common.outcome import had_event, usable_rows
from coxpois.companions.common.totals import COUNTS, GroupTotals, match_groups, read_totals
from coxpois.errors import InputError
from coxpois.formula import BadValue, Encoding, Formula, learn, main_effects, parse
from coxpois.messages import Warnings, listing, note
from coxpois.runtime.factorize import lookup
from coxpois.tables.base import Table
from coxpois.tables.usual_names import MOST_DEFAULT_LEVELS, find_role, is_code
from coxpois.tables.values import is_text, to_labels


@dataclass(frozen=True)
class Groups:
    """The complete rows of the sample, in order of group. Groups are in the totals' order, if there are totals."""

    labels: list[str]
    formula: Formula
    table: Table  # the sample
    frame: pl.DataFrame  # the formula's variables, from the sample or else from the totals
    rows: np.ndarray  # each person's row in `table`
    group: np.ndarray  # each person's index into `labels`
    events: np.ndarray | None  # 0.0 or 1.0
    totals: GroupTotals | None

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.group, minlength=len(self.labels))

    @cached_property
    def sampled_cases(self) -> np.ndarray:
        return np.bincount(self.group, self.events, minlength=len(self.labels))

    def design(self, reference: Mapping[str, str]) -> tuple[Encoding, np.ndarray]:
        """The encoding, and the design (people, columns) without an intercept."""
        try:
            encoding = learn(self.formula, lambda _: [(self.frame, None)], reference, self.frame.schema)
            return encoding, encoding.matrix(self.frame)
        except BadValue as bad:
            if bad.frame.height != self.frame.height:
                raise
            place, label = self.table.place(int(self.rows[bad.position])), self.labels[self.group[bad.position]]
            raise InputError(f"{bad} One is {place}, in group '{label}'.") from None


def read_groups(
    options: SampleOptions,
    warnings: Warnings,
    *,
    outcomes: bool = True,
    unsampled_groups: bool = False,
    group_covariates: bool = True,
    counts: Collection[str] = COUNTS,
    weight: str | None = None,
) -> Groups:
    """Read --sample, and --totals if it is given.

    `outcomes`: read the sample's event column. `unsampled_groups`: allow groups of the totals with nobody sampled.
    `group_covariates`: the default formula takes the totals' other columns too; a given formula always may.
    `counts`: the columns that the totals must have. `weight`: a column that complete rows have, and no covariate.
    """
    sample = options.sample
    column = sample.require(options.group_column, "--clusters")
    event = find_role(sample, "event", options.event, required=outcomes)
    totals = None if options.totals is None else read_totals(options.totals, options, counts)
    formula = _formula(options, sample, totals, {column, event, weight}, group_covariates)
    in_sample = [name for name in formula.variables if name in sample.schema]
    outcome = event if outcomes else None
    events = had_event(sample, outcome, options) if outcome else None
    frame, measured = sample.read([column, *in_sample]), [name for name in in_sample if name in quantities(formula)]
    needed = [column, *in_sample, *filter(None, [weight])]
    roles = Roles(stop="", event=outcome or "")
    rows = np.flatnonzero(usable_rows(sample, roles, needed, measured, events, options, warnings))
    if totals is None:
        keys = frame[column].gather(rows).unique().sort()
        labels, group = to_labels(keys), lookup(frame[[column]], keys.to_frame())
    else:
        labels, group = totals.rows.labels, match_groups(sample, frame[column], totals)
    rows = rows[np.argsort(group[rows], kind="stable")]
    events = None if events is None else events[rows].astype(float)
    variables = [finite(sample, frame[name]).gather(rows) for name in in_sample]
    if totals is not None:
        of_groups = (name for name in formula.variables if name not in in_sample)
        variables += [
            totals.rows.covariate(name, "Fill it in, or remove the group.").gather(group[rows]) for name in of_groups
        ]
    covariates = pl.DataFrame(variables) if variables else pl.DataFrame(height=len(rows))
    groups = Groups(labels.to_list(), formula, sample, covariates, rows, group[rows], events, totals)
    if totals is not None:
        _check_sample(groups, totals, unsampled_groups)
    return groups


def _check_sample(groups: Groups, totals: GroupTotals, unsampled_groups: bool) -> None:
    refuse, sizes = totals.rows.refuse, groups.sizes
    if not unsampled_groups:
        refuse(
            sizes == 0,
            lambda _: f"has no complete row in {groups.table.name}",
            "Remove the group from the totals, or spell the groups alike in both tables.",
        )

    def at_most(sampled: np.ndarray, total: np.ndarray, problem: str) -> None:
        cure = "'population' and 'cases' must include the sampled people."
        refuse(sampled > total, lambda k: f"has {problem}: {plain(sampled[k])} against {plain(total[k])}", cure)

    at_most(sizes, totals.population, "a sample larger than its population")
    if groups.events is not None:
        at_most(groups.sampled_cases, totals.cases, "more cases in its sample than in all")
        at_most(
            sizes - groups.sampled_cases, totals.population - totals.cases, "more non-cases in its sample than in all"
        )


def _formula(
    options: SampleOptions, sample: Table, totals: GroupTotals | None, roles: set[str | None], group_covariates: bool
) -> Formula:
    """--formula, or else the main effect of every column that has no role and is not a code or free text."""
    owners = dict.fromkeys(sample.schema, sample)
    if totals is not None:
        table = totals.rows.table
        roles = roles | {table.find("population"), table.find("cases")}
        if options.formula is not None or group_covariates:
            owners |= {name: table for name in table.schema if not sample.find(name)}
    if options.formula is not None:
        formula = parse(options.formula, list(owners))
    else:
        spare = [name for name in owners if name not in roles]
        left_out = [name for name in spare if is_code(name) or _is_free_text(owners[name], name)]
        if left_out:
            note(f"Left out of the default formula, as codes or free text: {listing(left_out)}.")
        formula = main_effects([name for name in spare if name not in left_out])
    for name in formula.variables:
        if totals is not None and name in sample.schema and totals.rows.table.find(name) and name not in roles:
            note(f"Both tables have '{name}'; the formula uses the sample's.")
    return formula


def _is_free_text(table: Table, column: str) -> bool:
    return is_text(table.schema[column]) and table.read([column])[column].n_unique() > MOST_DEFAULT_LEVELS
