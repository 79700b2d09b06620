"""From tables to a prepared cohort, in one pass. blocks/prepare.py builds any number of models from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from coxpois.cohort.cells import cleaner_for, count_cells, counted_columns
from coxpois.cohort.checks import Checks
from coxpois.cohort.chunks import Chunking
from coxpois.cohort.cluster_tree import Tree
from coxpois.cohort.exposure.gaps import Coverage
from coxpois.cohort.exposure.intervals import Exposure
from coxpois.cohort.intake import Intake
from coxpois.cohort.linked_rows import LinkedRows
from coxpois.cohort.plan import Plan
from coxpois.cohort.problems import Problems
from coxpois.cohort.scan import Counts, EventTimes, Weights, check_nesting, nesting_columns
from coxpois.cohort.sharing import grouping_columns, naming_columns, required_of, variables_of, why_apart
from coxpois.cohort.validate_rows import Cleaner
from coxpois.errors import InputError
from coxpois.message_parts import Message
from coxpois.messages import Warnings, listing
from coxpois.runtime.factorize import factorize
from coxpois.runtime.memory import Budget
from coxpois.runtime.partitions import Buckets
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import Pool
from coxpois.runtime.workers import Workers


@dataclass(frozen=True)
class PreparedCohort:
    """The rows that a fit uses, checked and linked to their exposure, with their event times and cluster tree.

    Of the formula it knows only which variables to carry, and which of them interact with an exposure.
    """

    plan: Plan  # the one that it was prepared for
    rows: LinkedRows
    cleaner: Cleaner
    exposures: Sequence[Exposure]
    coverage: Coverage
    counts: Counts
    event_times: EventTimes | None  # None if there are no events, which is among the problems
    leaves: pl.DataFrame  # the labels of each leaf; one row with no columns if there are no clusters
    tree: Tree | None
    labels: Buckets  # the `naming` columns of every input row, in order
    naming: dict[str, bool]  # the id, --robust and top cluster columns, and whether each has a missing value
    incomplete: frozenset[str]  # the primary's columns whose missing values dropped rows
    weights: Weights
    people_with_several_events: int
    warnings: tuple[str, ...]
    budget: Budget
    row_bytes: float  # memory for one row while it is checked, linked or sorted
    at_once: int  # how many chunks the budget holds
    percentiles: dict[str, np.ndarray] = field(default_factory=dict)  # those that its models have asked for

    @property
    def nbytes(self) -> float:
        """About how much memory it holds while it waits for a model."""
        tables = sum(e.broadcast.frame.estimated_size() for e in self.exposures if e.broadcast)
        sorts = sum(part.nbytes for part in self.rows.sorts.values())
        return 2 * tables + sorts + self.counts.rows * self.row_bytes / 2 * self.rows.in_memory

    @property
    def telling(self) -> frozenset[str]:
        """The variables that cost rows or drew a warning, so that a model without them would have another cohort."""
        warned = {name for text in self.warnings for name in Message.of(text).columns} & variables_of(self.plan)
        blank = {name for name, has_blanks in self.naming.items() if has_blanks}
        return self.incomplete.union(warned, blank, self.plan.time_varying if self.coverage.has_gaps else ())

    def why_not_shared(self, plan: Plan) -> str | None:
        """None if a model built from this cohort is the model that `plan` would give if it were prepared alone.

        The model may leave out variables and interactions, so long as that would bring back no row or person-time.
        """
        prepared = self.plan
        if self.rows.released:
            return "its rows have been released"
        if reason := why_apart(plan, prepared):
            return reason
        variables, carried = variables_of(plan), variables_of(prepared)
        grouped = self._grouped_as(plan) or set(grouping_columns(plan)) <= set(self.leaves.columns)
        if not (grouped and set(naming_columns(plan)) <= set(self.naming)):
            return "the model differs in --clusters or --robust"
        required, lost = required_of(plan), required_of(prepared)
        if absent := (variables - carried) | (set(plan.covariates) - lost):
            return f"it does not carry {listing(sorted(absent))}"
        if absent := set(plan.interacts_with_exposure) - set(prepared.interacts_with_exposure):
            return f"its exposure series are not split by {listing(sorted(absent))}"
        if unused := (lost - required) & self.incomplete:
            return f"it lost rows to missing values of {listing(sorted(unused))}, which the model does not use"
        if blank := {name for name in required - lost if self.naming[name]}:
            return f"it kept rows that lack {listing(sorted(blank))}"
        if (unused := set(prepared.time_varying - plan.time_varying)) and self.coverage.has_gaps:
            return f"its gaps may be those of {listing(sorted(unused))}, which the model does not use"
        if unused := (carried - variables) & self.telling:
            return f"its warnings concern {listing(sorted(unused))}, which the model does not use"
        return None

    def _grouped_as(self, plan: Plan) -> bool:
        return (plan.roles.clusters, plan.roles.robust) == (self.plan.roles.clusters, self.plan.roles.robust)

    def grouped_for(self, plan: Plan) -> "PreparedCohort":
        """The same rows with this model's own leaves and tree, which are coarser than the cohort's, or the same."""
        clusters = plan.roles.clusters
        if self._grouped_as(plan) and (self.tree or not clusters):
            return self
        if not self._grouped_as(plan) and (names := nesting_columns(plan)):
            check_nesting(factorize(self.leaves, names)[1])
        leaves = factorize(self.leaves, clusters)[1]
        return replace(self, leaves=leaves, tree=Tree.from_leaves(leaves) if clusters else None)


def prepare_cohort(
    plan: Plan, budget: Budget, scratch: Scratch, pool: Pool, warnings: Warnings, problems: Problems,
    cleaner_class: type[Cleaner] | None = None, *, cluster: Workers | None = None, models: Sequence[Plan] = (),
) -> PreparedCohort:  # fmt: skip
    """Read the tables once. What is wrong is gathered in `problems`, and the cohort has the rows that are sound.

    The work is done on `cluster` if there is one. If `plan` is the joint plan of some `models`, the cohort has no tree
    until it is `grouped_for` one of them.
    """
    if not plan.primary.height:
        raise InputError(f"{plan.primary.name} has no rows.")
    workers, naming = cluster or Workers(pool), [name for p in (plan, *models) for name in naming_columns(p)]
    with warnings.collecting():
        cleaner = (cleaner_class or cleaner_for(plan))(plan, problems)
    exposures = [Exposure(plan, secondary, cleaner.tolerance, problems) for secondary in plan.secondaries]
    chunking, coverage = Chunking(plan, exposures, budget, workers), Coverage(plan, exposures, problems)
    checks = Checks(cleaner, coverage, exposures, problems)
    intake = Intake(checks, chunking, list(dict.fromkeys(naming)), scratch, workers)
    intake.run()
    scan, rows = intake.scan, intake.rows
    rows.pool_intervals(workers)
    for report in (cleaner.report, *(exposure.report for exposure in exposures), coverage.report):
        report(warnings)
    people = scan.people(cleaner.tolerance, workers, warnings)
    counts, tree = scan.counts(people.count), None
    if not counts.events and not problems.messages:
        problems.refuse(_why_no_events(plan, counts, warnings))
    with problems.catching():
        check_nesting(scan.nesting.labels)
    if counts.rows and plan.roles.clusters and not models:
        with problems.catching():
            tree = Tree.from_leaves(scan.leaves.labels)
    event_times = scan.event_times(cleaner.tolerance, warnings) if counts.events else None
    if plan.options.count and counts.events:
        cells = (frame for frame, _ in rows.samples(counted_columns(plan)))
        counts = count_cells(plan, counts, cells, scan.strata.labels)
    return PreparedCohort(
        plan=plan,
        rows=rows,
        cleaner=cleaner,
        exposures=exposures,
        coverage=coverage,
        counts=counts,
        event_times=event_times,
        leaves=scan.leaves.labels,
        tree=tree,
        labels=intake.labels,
        naming={name: name in intake.blank_labels for name in naming},
        incomplete=frozenset(name for name, blanks in cleaner.missing.items() if blanks),
        weights=scan.weights,
        people_with_several_events=people.with_several_events,
        warnings=tuple(warnings),
        budget=budget,
        row_bytes=chunking.row_bytes,
        at_once=chunking.at_once,
    )


def _why_no_events(plan: Plan, counts: Counts, warnings: Warnings) -> str:
    if counts.rows:
        return f"There are no events in the rows of {plan.primary.name} that are used. Check --event and --event-value."
    return f"No rows of {plan.primary.name} are left to fit. " + (" ".join(warnings) or "Check --where.")
