"""The people to predict for: their rows checked, linked to their exposure, and followed a batch at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from coxpois.blocks.design_matrix import locating
from coxpois.cohort.columns import OFFSET, ORIGIN, ROW, START, STOP
from coxpois.cohort.exposure.join import Linked
from coxpois.cohort.plan import Needs
from coxpois.cohort.prepare import Workspace, prepare_cohort
from coxpois.cohort.scan import analysis_time
from coxpois.formula import Encoding
from coxpois.formula.scenario import Scenario
from coxpois.inference.record import Record, Tables, all_coefficients
from coxpois.message_parts import Message
from coxpois.messages import Warnings, listing
from coxpois.options.postfit import PredictOptions
from coxpois.prediction.accrual import Accrual, Design
from coxpois.prediction.cumhaz_kernels import cut_pieces
from coxpois.prediction.lookup import BaselineLookup, EffectLookup
from coxpois.prediction.newdata import NewPlan
from coxpois.prediction.spells import read_spells, until_last_time
from coxpois.prediction.support import FlatDirection, FollowUp
from coxpois.prediction.times import chosen_times
from coxpois.runtime.arrays import read_only
from coxpois.runtime.partitions import pack

_BATCH_BYTES = 32 << 20  # small enough to stay in the processor's cache, mostly
_PIECE_BYTES = 120
_BY_PERIOD = ("group_periods", "effect_periods")


class NewPeople:
    """`times` is None where each row is followed to its own stop, which then counts as the one time."""

    def __init__(self, record: Record, tables: Tables, options: PredictOptions, new: NewPlan, workspace: Workspace):
        self.record, self.budget, self.scratch = record, workspace.budget, workspace.scratch
        self.encoding, self.tolerance = Encoding.from_json(record["encoding"]), record["tolerance"]
        self.beta, self.kept = all_coefficients(record, tables, self.encoding)
        plan, self.scenarios = new
        self.baseline, self.effects = BaselineLookup(record, tables), EffectLookup(record, tables, plan, options.effect)
        self.times = chosen_times(options, record, self.baseline.times)
        self.spells = read_spells(plan, self.times, self.tolerance, options.since_entry)
        self.plan = replace(
            plan,
            primary=until_last_time(plan, self.spells),
            needs=plan.needs + Needs(carried=tuple(self.effects.levels)),
        )
        self.rows = prepare_cohort(self.plan, workspace).rows
        workspace.problems.raise_any()
        self.time_count = 1 if self.times is None else len(self.times)
        self.follow_up = None if record["options"]["count"] else FollowUp(tables, self.baseline)
        self.direction = FlatDirection(record, tables, self.encoding, self.baseline)
        self.error_columns = max(tables[name].width if name in tables else 0 for name in _BY_PERIOD)

    def zeros(self, *shape: int) -> np.ndarray:
        """An array that lies in a scratch file if it is large for the budget."""
        if 8 * np.prod(shape) <= self.budget.share(0.15):
            return np.zeros(shape)
        with self.scratch.writing():
            return np.memmap(self.scratch.path(".bin"), float, "w+", shape=shape)

    def follow(self) -> Iterator[list[Accrual]]:
        """One pass over the rows: each batch under each of the scenarios."""
        for rows, linked in self.rows.parts():
            yield from self._batches(rows, linked)

    def _design(self, frame: pl.DataFrame, varying: bool, scenario: Scenario | None) -> Design:
        """Of either the time-varying terms or the others."""
        terms = [term for term in self.encoding.terms if self.plan.varies(term.variables) == varying]
        columns = np.array([column for term in terms for column in term.columns], np.int64)
        with locating(self.plan):
            encoded = (
                self.encoding.encode(frame, terms) if scenario is None else scenario.encode(self.encoding, frame, terms)
            )
        matrix, kept = np.array(list(encoded), float).reshape(len(columns), frame.height).T, self.kept[columns]
        log_risk, flat = matrix @ self.beta[columns], matrix @ self.direction.weights[columns]
        return Design(
            matrix if kept.all() else matrix[:, kept], np.cumsum(self.kept)[columns[kept]] - 1, log_risk, flat
        )

    def _exposure_design(self, linked: Linked | None, scenario: Scenario | None) -> Design:
        if linked is None:
            return Design(np.zeros((1, 0)), np.zeros(0, np.int64), np.zeros(1), np.zeros(1))
        used = linked.uses > 0
        design = self._design(linked.values.filter(used), True, scenario)
        values, log_risk = np.zeros((len(used), len(design.places)), order="F"), np.full(len(used), -np.inf)
        flat = np.zeros(len(used))
        values[used], log_risk[used], flat[used] = design.values, design.log_risk, design.flat
        return Design(values, design.places, log_risk, flat)

    def _batches(self, rows: pl.DataFrame, linked: Linked | None) -> Iterator[list[Accrual]]:
        baseline, size, row = self.baseline, rows.height, rows[ROW].to_numpy()
        stratum, cluster = baseline.strata(self.plan, rows), self.effects.clusters(self.plan, rows)
        start, stop, clock = analysis_time(rows, START), analysis_time(rows, STOP), self.spells.clock[row]
        offset = self.effects.log_effects(cluster) + (rows[OFFSET].to_numpy() if OFFSET in rows.columns else 0)
        times = np.array([np.inf]) if self.times is None else self.times
        followed = self.follow_up.ends(stratum, start) + self.tolerance if self.follow_up else stop
        eventless = np.diff(baseline.bounds)[stratum] == 0
        # Without an exposure table, every row lies in one unbounded interval that adds nothing to its risk.
        origin, (first, last), ends = np.zeros(size), np.zeros((2, size), np.int64), np.array([np.inf])
        if linked is not None:
            first, last, ends = linked.first, linked.last, linked.ends
            if linked.calendar and ORIGIN in rows.columns:
                origin = rows[ORIGIN].to_numpy()
        varying = [self._exposure_design(linked, scenario) for scenario in self.scenarios]
        by_row = [start, stop, origin, clock, stratum, first, last]
        shared = [ends, baseline.times, baseline.bounds, times]
        most_pieces = last - first + self.time_count
        row_bytes = _PIECE_BYTES * most_pieces + 8 * (len(self.beta) + 4 + 3 * self.error_columns) * (
            self.time_count + 1
        )
        for batch in pack(row_bytes, min(_BATCH_BYTES, self.budget.share(0.05))):
            some = slice(batch.start, batch.stop)
            pieces = np.empty((most_pieces[some].sum(), 5), np.int64)
            current = np.empty((len(batch), self.time_count), np.int64)
            arrays = map(read_only, [*(array[some] for array in by_row), *shared])
            pieces = pieces[: cut_pieces(*arrays, self.tolerance, pieces, current)]
            unfollowed = np.minimum(clock[some, None] + times, stop[some, None]) > followed[some, None]
            alike = (
                row[some],
                baseline.shift[stratum[some]],
                cluster[some],
                eventless[some],
                unfollowed,
                pieces,
                current,
            )
            accruals = []
            for scenario, exposure in zip(self.scenarios, varying, strict=True):
                fixed = self._design(rows[some], False, scenario)
                fixed = replace(fixed, log_risk=fixed.log_risk + offset[some])
                accruals.append(Accrual(*alike, fixed, exposure, baseline, self.direction))
            yield accruals

    def warn_of_blanks(self, unfollowed: str | None, undetermined: str | None, warnings: Warnings) -> None:
        """Each argument says what is blank for that cause, if anything is."""
        if unfollowed:
            where = "in their stratum" if self.record["roles"]["strata"] else "in the cohort"
            cause = f", as follow-up reaches times at which nobody was at risk {where}."
            warnings.add(
                Message("Left blank: ", unfollowed, cause, " The fit's follow_up.parquet has the times that it covers.")
            )
        if undetermined:
            cause = f" that would rest on an aliased or infinite term ({listing(self.direction.terms, 5)})."
            warnings.add(Message("Left blank: ", undetermined, cause))
