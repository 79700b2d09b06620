"""One block's rows at given coefficients: what they add to the risk sets, and what they are expected to do.

Columns here are in the blocks' own order: those of x, then those of z.
"""

from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from coxpois.blocks.block import Block
from coxpois.risk import row_kernels
from coxpois.risk.cumulative_sums import RunningSums
from coxpois.risk.hazards import Hazards, RiskSetSums
from coxpois.risk.matrix_kernels import Array, add_rows, gram_and_products, products
from coxpois.risk.tree_sums import TreeSums
from coxpois.runtime.arrays import read_only
from coxpois.runtime.threads import cached


@dataclass(frozen=True)
class Parameters:
    """The point at which a sweep is made."""

    beta: Array  # (columns,)
    efron: bool = False
    effects: Array | None = None  # (leaves,) the random effects U, which multiply the risk
    expected_information: bool = False  # the hazard comes from U, and all else from U = 1
    resample: tuple[Array, Array] | None = None  # the robust groups' codes, sorted, and how often each is drawn
    counts_tie: bool = False  # under Efron's ties an event of weight n is n events, and not one, as in R


class _Risks(NamedTuple):
    eta: Array  # (rows,) the log of `risk`
    risk: Array
    log_factor: Array  # (intervals,) the log of `factor`
    factor: Array
    shift: Array  # (times,)
    max_abs_eta: float  # the largest |x'beta|


# Most sweeps are at the coefficients of the one before, so a block in memory keeps its last risks.
_LAST_RISKS: WeakKeyDictionary[Block, tuple[bytes, _Risks]] = WeakKeyDictionary()


def _risks(block: Block, beta: Array) -> _Risks:
    if (last := _LAST_RISKS.get(block)) and last[0] == beta.tobytes():
        return last[1]
    x_beta, z_beta = np.split(beta, [block.x.shape[1]])
    eta, risk = np.empty((2, len(block.x)))
    log_factor, factor = np.empty((2, len(block.z)))
    top, max_abs_eta = row_kernels.interval_factors(block.z, z_beta, block.live, log_factor, factor)
    shift = np.full(len(block.times), top)
    ranges = (block.lo, block.hi, block.stratum_rows, block.stratum_times)
    x_beta = x_beta if x_beta.any() else x_beta[:0]  # at 0 there is no need to read x
    max_abs_eta += row_kernels.row_risks(block.x, x_beta, block.offset, *ranges, eta, risk, shift)
    risks = _Risks(eta, np.exp(risk, out=risk), log_factor, np.exp(factor, out=factor), shift, max_abs_eta)
    _LAST_RISKS[block] = beta.tobytes(), risks
    return risks


class RowRisks:
    """Row k's risk in interval j is risk[k] * factor[j] * effect[k] * exp(shift), so that no exp overflows.

    `risk` and `effect` are (rows,), `factor` (intervals,) and `shift` (times,). `exact` asks for sums that do not
    subtract.
    """

    def __init__(self, block: Block, point: Parameters, exact: bool = False) -> None:
        self.block, self.point = block, point
        self.sums = TreeSums(block) if exact else RunningSums(block)
        self.weight, self.draws = block.weight, None
        if point.resample is not None:
            codes, draws = point.resample
            self.draws = draws[np.searchsorted(codes, block.robust_groups)][block.robust_group]
            self.weight = read_only(self.weight * self.draws)
        self.effect = None if point.effects is None else point.effects[block.leaves][block.leaf]

        self.eta, self.risk, self.log_factor, self.factor, self.shift, self.max_abs_eta = _risks(block, point.beta)

    @cached
    def event_time_index(self) -> Array:
        """(events,) the time index of each event."""
        return self.block.hi[self.block.events]

    @cached
    def event_intervals(self) -> Array:
        """(events,) the exposure interval in which each event happens."""
        return self.block.last[self.block.events]

    def with_effect(self, values: Array) -> Array:
        return values if self.effect is None or self.point.expected_information else values * self.effect

    def add_event_covariates(self, out: Array, to: Array, scale: Array | float) -> Array:
        """out[to] += scale * each event's [x, z]. `to` and `scale` are (events,); `out` is (any, columns)."""
        block = self.block
        add_rows(out, to, scale, block.x, block.events)
        return add_rows(out, to, scale, block.z, self.event_intervals, block.x.shape[1])

    def totals(self, means: bool, by_leaf: Array | None = None) -> RiskSetSums:
        """The block's sums over each risk set. With `means`, also those of risk times covariates.

        `by_leaf`, (all leaves, any), gives covariates that are constant in each leaf, to be summed in place of [x, z].
        """
        block, events, time_count = self.block, self.block.events, len(self.block.times)
        plain = self.risk * self.weight
        a = self.with_effect(plain)
        deaths = np.zeros(time_count)
        event_eta = row_kernels.count_events(
            events, block.hi, block.last, self.weight, self.eta, self.log_factor, deaths
        )
        if self.effect is not None:
            event_eta += float(self.weight[events] @ np.log(self.effect[events]))
        sums = None
        if by_leaf is not None:
            *scalars, sums = self.sums.risk_set_vectors(
                a, self.factor, by_leaf[block.leaves], block.leaf, block.z[:, :0]
            )
        elif means:
            *scalars, sums = self.sums.risk_set_vectors(
                a, self.factor, block.x, np.arange(len(a), dtype=np.int32), block.z
            )
        else:
            scalars = [*self.sums.risk_sets(a, self.factor)]
        working_risk_sum, roundoff_bound = scalars
        risk = working_risk_sum.copy()
        if self.point.expected_information:
            risk, roundoff_bound = self.sums.risk_sets(plain * self.effect, self.factor)
        totals = RiskSetSums(self.shift, event_eta, deaths, risk, roundoff_bound, working_risk_sum, sums)
        if self.point.efron:
            self._add_tied(totals, a[events] * self.factor[self.event_intervals], by_leaf)
        return totals

    def _add_tied(self, totals: RiskSetSums, failing: Array, by_leaf: Array | None) -> None:
        """For Efron's ties, the same sums over those who fail at each time. `failing` is their risk, (events,)."""
        block, events, at, time_count = self.block, self.block.events, self.event_time_index, len(self.block.times)
        repeats = self.weight if self.point.counts_tie else self.draws
        totals.tied = tally(at, None if repeats is None else repeats[events], time_count)
        totals.tied_working_risk = tally(at, failing, time_count)
        true_risk = failing
        if self.point.expected_information and self.effect is not None:
            true_risk = failing * self.effect[events]
        totals.tied_risk = tally(at, true_risk, time_count)
        if by_leaf is not None:
            leaves = block.leaves[block.leaf[events]]
            totals.tied_sums = add_rows(np.zeros((time_count, by_leaf.shape[1])), at, failing, by_leaf, leaves)
        elif totals.sums is not None:
            totals.tied_sums = self.add_event_covariates(np.zeros(totals.sums.shape), at, failing)


def tally(index: Array, values: Array | None, size: int) -> Array:
    """(size,) the sums of `values` by `index`, or the counts if there are none."""
    return np.bincount(index, values, size).astype(float, copy=False)


def _moments(x: Array, weight: Array | None, others: Array) -> tuple[Array | None, Array]:
    """x' diag(weight) x if there are weights, and others' x."""
    return (None, products(others, x)) if weight is None else gram_and_products(x, weight, others)


class FittedRows:
    """The rows under given hazards. Case weights enter only where a method says so."""

    def __init__(self, rows: RowRisks, hazards: Hazards) -> None:
        self.rows, self.block, self.hazards = rows, rows.block, hazards
        self.risk = rows.risk
        if hazards.shift is not rows.shift:  # other blocks of the strata had a say in the shift
            bases = self.block.stratum_times[:-1]
            scale = np.exp(rows.shift[bases] - hazards.shift[bases])
            self.risk = rows.risk * np.repeat(scale, np.diff(self.block.stratum_rows))

    @cached
    def _weighted_risk(self) -> Array:
        return self.rows.with_effect(self.risk * self.rows.weight)

    @cached
    def _hazard_sums(self) -> tuple[Array, Array | None]:
        """By row and, if there is any exposure, by interval."""
        sums, factor, hazard = self.rows.sums, self.rows.factor, self.hazards.hazard
        if self.block.z.shape[1]:
            return sums.row_and_interval_sums(self._weighted_risk, factor, hazard)
        return sums.row_sums(factor, hazard), None

    @cached
    def _missed(self) -> Array | None:
        """(events,) under Efron's ties, the hazard * factor that each event misses by leaving its tie early."""
        rows, correction = self.rows, self.hazards.efron_correction
        return None if correction is None else correction[rows.event_time_index] * rows.factor[rows.event_intervals]

    @cached
    def at_unit_effect(self) -> Array:
        """(rows,) each row's expected events if its random effect were 1."""
        total = self._hazard_sums[0] * self.risk
        if self._missed is not None:
            total[self.block.events] -= self._missed * self.risk[self.block.events]
        return total

    @cached
    def events(self) -> Array:
        """(rows,) e: each row's expected events."""
        return self.rows.with_effect(self.at_unit_effect)

    def _add_exposures(self, out: Array, to: Array, a: Array) -> Array:
        """Add each row's sum of a * hazard * factor * z, over its times, to the last columns of out[to]."""
        rows, events, z = self.rows, self.block.events, self.block.z
        rows.sums.add_row_exposures(a, rows.factor, self.hazards.hazard, to, out)
        if self._missed is not None:
            add_rows(out, to[events], -a[events] * self._missed, z, rows.event_intervals, out.shape[1] - z.shape[1])
        return out

    @cached
    def by_interval(self) -> Array:
        """(intervals,) weighted expected events in each."""
        rows, a, total = self.rows, self._weighted_risk, self._hazard_sums[1]
        if total is None:
            total = rows.sums.row_and_interval_sums(a, rows.factor, self.hazards.hazard)[1]
        total = rows.factor * total
        if self._missed is not None:
            total -= tally(rows.event_intervals, a[self.block.events] * self._missed, len(total))
        return total

    def _x_by_interval(self) -> Array:
        """(intervals, x columns) weighted expected events times x, summed in each."""
        rows, block, a = self.rows, self.block, self._weighted_risk
        total = rows.sums.interval_vector_sums(a, self.hazards.hazard, block.x)
        total *= rows.factor[:, None]
        if self._missed is not None:
            add_rows(total, rows.event_intervals, -a[block.events] * self._missed, block.x, block.events)
        return total

    def by_leaf(self) -> Array:
        """(the block's leaves,) Q: weighted expected events at an effect of 1."""
        leaves, weight = len(self.block.leaves), self.rows.weight
        if leaves == 1:
            return np.array([weight @ self.at_unit_effect])
        return tally(self.block.leaf, weight * self.at_unit_effect, leaves)

    def martingale(self) -> Array:
        """(rows,) event - e."""
        residual = -self.events
        residual[self.block.events] += 1.0
        return residual

    def derivatives(self, squares: bool) -> tuple[Array, Array | None]:
        """The block's weighted part of the score X'(event - e), (columns,), with X = [x, z].

        With `squares`, also its part of X' diag(e) X, (columns, columns).
        """
        block, weight, z_width = self.block, self.rows.weight, self.block.z.shape[1]
        # The products of x and z are summed through whichever is narrower: z by row, or x by interval.
        through_rows = squares and 0 < z_width <= block.x.shape[1]
        by_row = np.zeros((len(weight), 1 + z_width * through_rows))
        np.multiply(weight, self.martingale(), out=by_row[:, 0])
        if through_rows:
            self._add_exposures(by_row, np.arange(len(weight), dtype=np.int32), self._weighted_risk)
        x_squares, with_x = _moments(block.x, weight * self.events if squares else None, by_row)
        if not z_width:
            return with_x[0], x_squares
        by_interval = tally(self.rows.event_intervals, weight[block.events], len(block.z)) - self.by_interval
        z_squares, with_z = _moments(block.z, self.by_interval if squares else None, by_interval[:, None])
        score = np.concatenate([with_x[0], with_z[0]])
        if x_squares is None or z_squares is None:
            return score, None
        mixed = with_x[1:] if through_rows else products(self._x_by_interval(), block.z).T
        return score, np.block([[x_squares, mixed.T], [mixed, z_squares]])

    def add_hazard_times_mean(self, out: Array, to: Array, scale: Array) -> Array:
        """out[to] += scale * each row's sum of expected events times the risk sets' means.

        `to` and `scale` are (rows,), and `out` is (any, columns).
        """
        rows, events = self.rows, self.block.events
        a = rows.with_effect(self.risk * scale)
        if (cumulative := self.hazards.shared.get("hazard times mean")) is None:
            cumulative = rows.sums.running(self.hazards.hazard_times_mean(), overwrite=True)
            self.hazards.shared["hazard times mean"] = cumulative
        rows.sums.add_row_vector_sums(a, rows.factor, cumulative, to, out)
        if self.hazards.efron_correction is not None:
            failing = a[events] * rows.factor[rows.event_intervals]
            add_rows(out, to[events], -failing, self.hazards.efron_hazard_times_mean(), rows.event_time_index)
        return out

    def deviations(self, to: Array, size: int, scale: Array) -> Array:
        """(size, columns) sums by `to` of scale * expected events * (covariates - the risk sets' means).

        `to` and `scale` are (rows,).
        """
        block, width = self.block, self.block.x.shape[1]
        out = add_rows(np.zeros((size, width + block.z.shape[1])), to, scale * self.events, block.x)
        if block.z.shape[1]:
            self._add_exposures(out, to, self.rows.with_effect(self.risk * scale))
        return self.add_hazard_times_mean(out, to, -scale)

    def add_schoenfeld(self, out: Array, to: Array, scale: Array) -> Array:
        """out[to] += scale * (each event's covariates - its risk set's means). `to` and `scale` are (events,)."""
        self.rows.add_event_covariates(out, to, scale)
        return add_rows(out, to, -scale, self.hazards.event_means(), self.rows.event_time_index)

    def scores(self, to: Array, size: int, scale: Array) -> Array:
        """(size, columns) sums by `to` of scale * the rows' score residuals. `to` and `scale` are (rows,)."""
        events = self.block.events
        return self.add_schoenfeld(self.deviations(to, size, -scale), to[events], scale[events])
