"""The curves of one group, from its spells: Kaplan-Meier, Aalen-Johansen, and the mean number of recurrent events.

Arrays are (H + 1,): index 0 stands for the time before the first of the H event times. A spell is at risk at the
indices in (lo, hi]. With n at risk and d final events, survival is S = product of (1 - d / n), and one kind of event
has the curve F = sum of S(t-) d_kind / n. If events of both kinds are final, F is the cumulative incidence. If only the
competing ones are, F is the mean number of events per person; with none of those it is Nelson and Aalen's estimate.
"""

from typing import NamedTuple

import numpy as np

from coxpois.cohort.ties import tie_anchors
from coxpois.description.design import Design, Records
from coxpois.description.spells import Spells
from coxpois.inference.wald import critical_value
from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel

SURVIVAL, EVENT, MEAN_EVENTS, COMPETING = "survival", "event", "mean_events", "competing"  # the names of the curves


class CurveEstimate(NamedTuple):
    """The fields are columns of the tables."""

    estimate: np.ndarray
    se: np.ndarray
    low: np.ndarray
    high: np.ndarray


def interval_factor(relative_se: np.ndarray, df: np.ndarray) -> np.ndarray:
    """A 95% interval on the log scale is the estimate over this, to the estimate times this. NaN df give none."""
    return np.where(np.isnan(df), np.nan, np.exp(critical_value(df) * relative_se))


class RiskSets:
    """Filled by `add`. The two rows of `events` and `weighted_events` are the event and its competitors."""

    def __init__(self, times: np.ndarray, tolerance: float) -> None:
        keep = np.empty(len(times), bool)
        tie_anchors(np.zeros(len(times), np.int64), read_only(times), tolerance, keep)
        self.times, self.tolerance, size = times[keep], tolerance, int(keep.sum()) + 1
        self._leaving = np.zeros((2, size))  # rows and weight: exits less entries
        self.events, self.weighted_events = np.zeros((2, 2, size))

    def index_of(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.times, times + self.tolerance, "right")

    def add(self, spells: Spells) -> tuple[np.ndarray, np.ndarray]:
        """Returns the spells' lo and hi."""
        lo, hi, size = self.index_of(spells.start), self.index_of(spells.stop), len(self.times) + 1
        for line, weight in zip(self._leaving, (None, spells.weight), strict=True):
            line += np.bincount(hi, weight, size) - np.bincount(lo, weight, size)
        for kind, ended in enumerate((spells.events, spells.competing)):
            at = np.flatnonzero((ended > 0) & (hi > lo))
            self.events[kind] += np.bincount(hi[at], minlength=size)
            self.weighted_events[kind] += np.bincount(hi[at], spells.weight[at], size)
        return lo, hi

    @property
    def at_risk(self) -> np.ndarray:
        """(2, H + 1) rows, and their weight. Summed from the end, where the risk sets are small."""
        return np.cumsum(self._leaving[:, ::-1], axis=1)[:, ::-1]


class _SumOfSquares:
    """At each time, the sum over units of factor (x . v)^2, where v is common to all and x is the unit's own.

    x changes only where one of the unit's spells begins or ends, so the sum comes from running sums of x x'.
    """

    def __init__(self, *common: np.ndarray) -> None:
        self.common = np.column_stack(common)
        self.changes = np.zeros((len(self.common), len(common), len(common)))

    def add(self, records: Records, factor: np.ndarray, *changes: np.ndarray) -> None:
        """`changes` are those of each part of x, at each record."""
        arrays = (records.unit, records.time_index, factor, np.column_stack(changes))
        _add_products(*map(read_only, arrays), self.changes)

    def total(self) -> np.ndarray:
        return np.maximum(np.einsum("ti,tij,tj->t", self.common, np.cumsum(self.changes, axis=0), self.common), 0.0)


class Curves:
    """The estimates of filled risk sets. Once `add_units` has had every unit, they have the infinitesimal jackknife.

    A unit's influence on F at time t is a + b (F(t) C(t) - G(t)) + c F(t), where C is Greenwood's sum, G is another
    running sum, b is the unit's weight at risk, and a and c change only at its records.
    """

    def __init__(self, sets: RiskSets, design: Design, competing: bool) -> None:
        self.design = design
        self.names = [MEAN_EVENTS if design.recurrent else EVENT if competing else SURVIVAL]
        if competing:
            self.names.append(COMPETING)
        self.final = [1] if design.recurrent else [0, 1]  # the kinds of event that end a person's time at risk
        (rows, weight), events = sets.at_risk, sets.weighted_events
        deaths = events[self.final].sum(axis=0)
        self.none_left = (sets.events[self.final].sum(axis=0) == rows) & (rows > 0)  # counted, so free of rounding
        at_risk = np.where(self.none_left, deaths, np.where(events.any(axis=0), weight, 1.0))
        hazard = deaths / at_risk
        self.survival = np.cumprod(1 - hazard)
        self.per_event = np.append(1.0, self.survival[:-1]) / at_risk  # the step in F for an event of weight 1
        self.incidence = np.cumsum(self.per_event * events, axis=1)
        self.per_survivor = np.divide(1, at_risk - deaths, np.zeros(len(rows)), where=(deaths > 0) & ~self.none_left)
        greenwood_steps = self.per_survivor * hazard
        self.greenwood = np.cumsum(greenwood_steps)
        self.g = np.cumsum(self.per_event * events / at_risk + self.incidence * greenwood_steps, axis=1)
        one = np.ones(len(rows))
        self.variances = [
            _SumOfSquares(one, f * self.greenwood - g, f)
            for f, g, _ in zip(self.incidence, self.g, self.names, strict=False)
        ]
        # A unit's share of the curve so far is its share of each risk set, averaged over the cumulative hazard.
        any_hazard = events.sum(axis=0) / at_risk
        self.cumulative_hazard, self.hazard_per_weight = np.cumsum(any_hazard), np.cumsum(any_hazard / at_risk)
        self.squared_shares = _SumOfSquares(one, self.hazard_per_weight)

    def add_units(self, records: Records) -> None:
        at, entering = records.time_index, records.entering
        deaths = records.ending[self.final].sum(axis=0) * self.per_survivor[at]
        c = -entering * self.greenwood[at] - deaths
        for kind, variance in enumerate(self.variances):
            a = entering * self.g[kind, at] + records.ending[kind] * self.per_event[at]
            variance.add(records, records.factor, a + deaths * self.incidence[kind, at], entering, c)
        if self.design.robust and not self.design.survey:
            self.squared_shares.add(
                records, np.ones(len(records.factor)), -entering * self.hazard_per_weight[at], entering
            )

    @np.errstate(all="ignore")
    def estimate(self, name: str, survey_df: np.ndarray) -> CurveEstimate:
        """With the interval on the log scale, as R's survfit and svykm give it."""
        kind = self.names.index(name)
        value = self.survival if name == SURVIVAL else self.incidence[kind]
        if name == SURVIVAL and not self.design.robust:
            se = value * np.sqrt(self.greenwood)
        else:
            se = np.sqrt(self.variances[kind].total())
        concentration = np.where(self.cumulative_hazard > 0, self.squared_shares.total() / self.cumulative_hazard**2, 0)
        df = self.design.degrees_of_freedom(concentration, survey_df)
        se = np.where(np.isnan(df) | ((value == 0) & (name == SURVIVAL)), np.nan, se)
        factor = interval_factor(se / value, df)
        return CurveEstimate(
            value, se, value / factor, np.minimum(value * factor, np.inf if name == MEAN_EVENTS else 1.0)
        )


@kernel
def _add_products(
    unit: np.ndarray, index: np.ndarray, factor: np.ndarray, changes: np.ndarray, out: np.ndarray
) -> None:
    """Add to out[index] how each record changes its unit's factor x x'."""
    width = changes.shape[1]
    x = np.zeros(width)
    for record in range(len(unit)):
        if record and unit[record] != unit[record - 1]:
            x[:] = 0.0
        for i in range(width):
            for j in range(width):
                change = (x[i] + changes[record, i]) * (x[j] + changes[record, j]) - x[i] * x[j]
                out[index[record], i, j] += factor[unit[record]] * change
        for i in range(width):
            x[i] += changes[record, i]
