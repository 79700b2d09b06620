"""From tables to a prepared cohort, in one pass. blocks/prepare.py builds any number of models from it."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from coxpois.cohort.cells import CellCleaner, count_cells, counted_columns
from coxpois.cohort.checks import Checks
from coxpois.cohort.chunks import Chunking
from coxpois.cohort.cluster_tree import Tree
from coxpois.cohort.exposure.gaps import Coverage
from coxpois.cohort.exposure.intervals import Exposure
from coxpois.cohort.intake import Intake
from coxpois.cohort.linked_rows import LinkedRows
from coxpois.cohort.plan import CohortPlan, distinct
from coxpois.cohort.problems import Problems
from coxpois.cohort.scan import Counts, EventTimes, Weights, check_nesting
from coxpois.cohort.validate_rows import Cleaner
from coxpois.errors import InputError
from coxpois.messages import Warnings
from coxpois.options.fit import FitOptions
from coxpois.runtime.memory import Budget
from coxpois.runtime.partitions import Buckets
from coxpois.runtime.scratch import Scratch
from coxpois.runtime.threads import Pool
from coxpois.runtime.workers import Workers
from coxpois.tables.checks import refuse_spoilt_measurement
from coxpois.tables.names import fold

BAD_VARIABLE = "bad variable"  # a kind of problem that a formula may find again, and tell more exactly


@dataclass(frozen=True)
class Workspace:
    """What a pass over a cohort works with, and where it leaves what it finds."""

    budget: Budget
    scratch: Scratch
    pool: Pool
    workers: Workers  # the pool's threads, or a Dask cluster
    warnings: Warnings
    problems: Problems = field(default_factory=Problems)

    @classmethod
    def of(
        cls, options: FitOptions, scratch: Scratch, pool: Pool, warnings: Warnings, cluster: Workers | None = None
    ) -> "Workspace":
        return cls(Budget.of(options.memory), scratch, pool, cluster or Workers(pool), warnings)


@contextmanager
def open_workspace(plan: CohortPlan) -> Iterator[Workspace]:
    """On this machine. Its scratch files, and so a cohort that is prepared in it, last until the block ends."""
    with closing(Scratch(plan.options.scratch)) as scratch, Pool(plan.options.threads) as pool:
        yield Workspace.of(plan.options, scratch, pool, Warnings(plan.warnings))


def scratch_for(options: FitOptions) -> Scratch:
    """Other machines can be expected to see the store's folder, but not this machine's temporary one."""
    shared = options.store.parent if options.store and options.scheduler is not None else None
    return Scratch(options.scratch or shared)


@dataclass(frozen=True)
class PreparedCohort:
    """The rows that a plan chooses, checked and linked to their exposure, with their event times and clusters."""

    plan: CohortPlan  # the one that it was prepared for
    rows: LinkedRows
    cleaner: Cleaner
    exposures: Sequence[Exposure]
    coverage: Coverage
    counts: Counts
    event_times: EventTimes | None  # None if there are no events
    leaves: pl.DataFrame  # the labels of each leaf; one row with no columns if there are no clusters
    tree: Tree | None
    labels: Buckets  # the `_naming_columns` of every input row, in order
    weights: Weights
    people_with_several_events: int
    warnings: tuple[str, ...]
    budget: Budget
    row_bytes: float  # memory for one row while it is checked, linked or sorted
    at_once: int  # how many chunks the budget holds
    percentiles: dict[str, np.ndarray] = field(default_factory=dict)  # those that its models have asked for


def prepare_cohort(plan: CohortPlan, workspace: Workspace) -> PreparedCohort:
    """Read the tables once. What is wrong goes to `workspace.problems`, and the cohort has the rows that are sound."""
    budget, workers, warnings, problems = workspace.budget, workspace.workers, workspace.warnings, workspace.problems
    if not plan.primary.height:
        raise InputError(f"{plan.primary.name} has no rows.")
    with warnings.collecting():
        cleaner = (CellCleaner if plan.options.count else Cleaner)(plan, problems)
    exposures = [Exposure(plan, secondary, cleaner.tolerance, problems) for secondary in plan.secondaries]
    chunking, coverage = Chunking(plan, exposures, budget, workers), Coverage(plan, exposures, problems)
    checks = Checks(cleaner, coverage, exposures, problems)
    intake = Intake(checks, chunking, _naming_columns(plan), workspace.scratch, workers)
    intake.run()
    scan, rows = intake.scan, intake.rows
    rows.pool_intervals(workers)
    for report in (cleaner.report, *(exposure.report for exposure in exposures), coverage.report):
        report(warnings)
    people = scan.people(cleaner.tolerance, workers, warnings)
    counts, tree = scan.counts(people.total), None
    if plan.roles.event and not counts.events and not problems.messages:
        problems.refuse(_why_no_events(plan, counts, warnings))
    with problems.catching(BAD_VARIABLE):
        _check_measurements(plan)
    with problems.catching():
        check_nesting(scan.nesting.labels)
    if counts.rows and plan.roles.clusters:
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
        weights=scan.weights,
        people_with_several_events=people.with_several_events,
        warnings=tuple(warnings),
        budget=budget,
        row_bytes=chunking.row_bytes,
        at_once=chunking.at_once,
    )


def _naming_columns(plan: CohortPlan) -> list[str]:
    """The columns that name an input row in a model's results. The residuals of cells need their counts too."""
    roles, groups = plan.roles, [key.column for key in plan.possible_groups]
    return distinct([roles.id, roles.robust], groups, roles.clusters[:1], [plan.count_column])


def _check_measurements(plan: CohortPlan) -> None:
    """A bare name of text is a category, unless it is a measurement that a word in some row has made text."""
    for name in (name for name in distinct(plan.needs.bare) if fold(name) not in map(fold, plan.options.text)):
        holders = [each.table for each in plan.secondaries if name in each.variables] or [plan.primary]
        if name in holders[0].schema:
            refuse_spoilt_measurement(holders[0], name)


def _why_no_events(plan: CohortPlan, counts: Counts, warnings: Warnings) -> str:
    if counts.rows:
        return f"There are no events in the rows of {plan.primary.name} that are used. Check --event and --event-value."
    return f"No rows of {plan.primary.name} are left to fit. " + (" ".join(warnings) or "Check --where.")
