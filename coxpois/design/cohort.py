"""From tables and options to a cohort that is ready to be swept."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from operator import call

import numpy as np
import polars as pl

from coxpois.design.block import Unit
from coxpois.design.budget import Budget
from coxpois.design.building import BlockSizes, SortedPart
from coxpois.design.chunks import Chunks
from coxpois.design.cleaning import Cleaner
from coxpois.design.covariates import Covariates, locating
from coxpois.design.coverage import Coverage
from coxpois.design.exposure import Exposure
from coxpois.design.formula import Encoding, learn
from coxpois.design.ledger import Ledger
from coxpois.design.linking import Chunk, link
from coxpois.design.plan import Plan
from coxpois.design.problems import Problems
from coxpois.design.quantiles import Distribution
from coxpois.design.shelf import Shelf
from coxpois.design.spool import Spool
from coxpois.design.survey import Grid, Survey
from coxpois.design.tree import Tree
from coxpois.errors import InputError
from coxpois.messages import Warnings
from coxpois.store.buckets import Buckets
from coxpois.store.scratch import Scratch
from coxpois.tables.base import fold
from coxpois.tables.values import to_numbers
from coxpois.threads import Pool

PERCENTILES = np.linspace(0, 1, 201)


@dataclass(frozen=True)
class Counts:
    input_rows: int
    rows: int
    people: int
    events: int
    person_time: float
    strata: int
    event_times: int
    dates: bool


@dataclass
class Cohort:
    plan: Plan
    encoding: Encoding
    counts: Counts
    grid: Grid
    tree: Tree | None
    leaf_events: np.ndarray
    leaf_strata: np.ndarray  # (leaf, stratum) pairs: enough to tell whether a stratum holds two clusters of a level
    columns: np.ndarray  # where each coefficient is among the blocks' columns
    shelf: Shelf
    units: list[Unit]
    sampling: str | None  # the column whose values are independent groups; __row for the rows themselves
    robust: bool
    sample_lines: int  # groups in each block, summed
    labels: Buckets  # the id and the sampling column of every input row, in order
    percentiles: dict[str, np.ndarray]  # of person-time, at PERCENTILES
    budget: Budget


class Preparation:
    """`check` makes the first pass, and gathers every problem it meets. `build` makes the blocks."""

    def __init__(
        self, plan: Plan, budget: Budget, scratch: Scratch, pool: Pool, warnings: Warnings, problems: Problems
    ) -> None:
        if not plan.primary.height:
            raise InputError(f"{plan.primary.name} has no rows.")
        self.plan, self.budget, self.scratch, self.pool, self.warnings = plan, budget, scratch, pool, warnings
        self.problems = problems
        with warnings.collecting():
            self.cleaner = Cleaner(plan, problems)
        self.exposures = [Exposure(plan, own, self.cleaner.tolerance, problems) for own in plan.secondaries]
        self.chunks = chunks = Chunks(self.cleaner, self.exposures, budget, scratch)
        self.coverage = Coverage(plan, self.exposures, problems)
        self.spool = Spool(plan, self.exposures, scratch, chunks.whole)
        spells = Buckets(None if chunks.whole else scratch)
        buckets = 1 if chunks.whole else math.ceil(plan.primary.height * 200 / budget.share(0.5))
        self.survey = Survey(plan, budget, spells, buckets)
        self.tree: Tree | None = None
        self.encoding: Encoding | None = None

    def check(self) -> None:
        for chunk in self.chunks:
            self._take_in(chunk)
        self.cleaner.report(self.warnings)
        for exposure in self.exposures:
            exposure.report(self.warnings)
        self.coverage.report(self.warnings)
        survey, name = self.survey, self.plan.primary.name
        self.people = survey.people(self.cleaner.tolerance, self.warnings)
        if not survey.events and not self.problems.messages:
            if not survey.rows:
                self.problems.refuse(
                    f"No rows of {name} are left to fit. " + (" ".join(self.warnings) or "Check --where.")
                )
            else:
                self.problems.refuse(
                    f"There are no events in the rows of {name} that are used. Check --event and --event-value."
                )
        with self.problems.catching():
            survey.check_robust()
        if survey.rows and self.plan.roles.clusters:
            with self.problems.catching():
                self.tree = Tree.from_leaves(survey.leaves.labels)
        if survey.rows:
            with self.problems.catching(), locating(self.plan):
                self.encoding = learn(
                    self.plan.formula, self.spool.samples, self.plan.options.reference, self.plan.schema
                )

    def _take_in(self, chunk: Chunk) -> None:
        rows, linked = chunk.rows, None
        if self.exposures:
            rows, linked = self.coverage.settle(rows, link(self.plan, self.exposures, chunk))
            added = {"__time": linked.time_in(linked.live), "__pieces": linked.pieces_in(linked.live)}
        else:
            start = rows["__start"].to_numpy() if self.plan.roles.start else 0.0
            added = {"__time": rows["__stop"].to_numpy() - start}
        if rows.height:
            rows = rows.hstack([pl.Series(name, values) for name, values in added.items()])
            steps = (partial(self.survey.add, rows), partial(self.spool.add, Chunk(rows, chunk.travelling), linked))
            list(self.pool.map(call, steps))

    def _sampling(self) -> tuple[str | None, bool]:
        """The column of independent groups, if one is needed, and whether the variance is to be robust."""
        roles, options = self.plan.roles, self.plan.options
        robust = bool(roles.robust) or not self.survey.whole_weights
        if roles.weight and not robust:
            self.warnings.add(
                f"The weights in '{roles.weight}' are taken as repeat counts. For sampling weights, give --robust."
            )
        if not (robust or roles.clusters or options.bootstrap):
            return None, False
        return roles.robust or next(iter(roles.clusters), None) or roles.id or "__row", robust

    def _percentiles(self, encoding: Encoding) -> dict[str, np.ndarray]:
        """For the increments and curves that are asked for, and for those that may be asked of the fit later."""
        plan, options, found = self.plan, self.plan.options, {}
        quartiles = {fold(name) for name, increment in options.per.items() if increment == "iqr"}
        wanted = [name for name in plan.formula.variables if fold(name) in quartiles]
        wanted += [plan.variable(name, "--curve") for name in options.curve]
        wanted += [name for term in encoding.terms for name in term.variables if term.is_spline_of(name)]
        shared = [own for own in self.exposures if not own.personal]
        wanted += [name for own in shared for name in own.secondary.variables if name in plan.formula.variables]
        for name in dict.fromkeys(wanted):
            if plan.schema[name].is_numeric() and self.survey.person_time > 0:

                def passes(name: str = name) -> Iterator[tuple[np.ndarray, np.ndarray]]:
                    return ((to_numbers(values).to_numpy(), time) for values, time in self.spool.by_person_time(name))

                found[name] = Distribution(passes).weighted_quantiles(PERCENTILES.tolist())
        return found

    def build(self, keep: bool = True) -> Cohort:
        """Without `keep` every block goes to a file, for other processes to read."""
        assert self.encoding is not None
        plan, survey, budget, width = self.plan, self.survey, self.budget, len(self.encoding.names)
        grid, percentiles = survey.grid(self.cleaner.tolerance, self.warnings), self._percentiles(self.encoding)
        budget.require(np.diff(grid.slots).max() * slot_bytes(width), 0.5, "the event times of the largest stratum")
        budget.require(survey.leaves.labels.height * (width + 2) * 8 * 10, 0.5, "so many clusters")
        sampling, robust = self._sampling()
        covariates = Covariates(plan, self.encoding, self.pool)
        most = max(1, budget.share(1 / 16) // (16 * (width + 20)))
        sizes = BlockSizes(min(budget.block_rows, max(survey.rows // 8, 2048), most), most, survey.rows)
        whole = self.chunks.whole and survey.rows * (self.chunks.row_bytes + 8 * width) <= budget.share(0.9)
        shelf = Shelf(
            self.scratch, self.pool, keep * (budget.total if whole else budget.share(0.25)), budget.share(0.5)
        )
        ledger = Ledger(grid, self.tree)
        for chunk, linked in self.spool.by_stratum(grid, survey.rows if whole else self.chunks.rows_with(8 * width)):
            if self.exposures and linked is None:
                linked = link(plan, self.exposures, chunk)
            ledger.shelve(
                SortedPart(chunk.rows, linked, grid, survey.leaves.labels, sampling, covariates), sizes, shelf
            )
            del chunk, linked
        return Cohort(
            plan=plan,
            encoding=self.encoding,
            counts=self.counts(),
            grid=grid,
            tree=self.tree,
            leaf_events=ledger.leaf_events,
            leaf_strata=ledger.leaf_strata(),
            columns=covariates.columns,
            shelf=shelf,
            units=ledger.units(),
            sampling=sampling,
            robust=robust,
            sample_lines=ledger.sample_lines,
            labels=self.chunks.labels,
            percentiles=percentiles,
            budget=budget,
        )

    def counts(self) -> Counts:
        survey = self.survey
        return Counts(
            self.plan.primary.height, survey.rows, self.people, survey.events, survey.person_time,
            survey.strata.labels.height, survey.event_times, self.plan.dates,
        )  # fmt: skip


def slot_bytes(width: int) -> int:
    """A slot of a stratum that spans blocks: its sums, and those of the blocks that are in flight."""
    return 8 * 6 * (width + 8)
