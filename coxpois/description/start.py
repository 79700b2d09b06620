"""Where the curves begin. Under delayed entry, one event among the first few to enter would drag all the rest down.

A curve therefore begins at a round time from which its risk set stays large enough until it is at its largest, and is
for those who outlive that time. Curves are compared, so they begin together unless that would lose many events.
"""

from collections.abc import Sequence

import numpy as np

from coxpois.cohort.outcome import Outcome
from coxpois.cohort.prepare import PreparedCohort
from coxpois.description.curves import RiskSets
from coxpois.description.groups import Grouping
from coxpois.description.spells import Spells, spells_of

ENOUGH_AT_RISK = 10  # or the square root of the largest risk set, if that is less
_MOST_LOST = 0.01  # of the cohort's events, for the sake of a common beginning
_TIME_BYTES = 700  # for an event time's sums and its rows of the table

Begins = dict[str | None, np.ndarray]  # for each --by column, and None for the whole cohort: (groups,)


class GroupEventTimes:
    """Collects each group's distinct event times, later than its entry in `after`."""

    def __init__(self, cohort: PreparedCohort, after: np.ndarray) -> None:
        self.budget, self.tolerance, self.after = cohort.budget, cohort.cleaner.tolerance, after
        self.times = [np.zeros(0) for _ in after]

    def add(self, spells: Spells) -> None:
        group, ended = spells.group, spells.stop[spells.events + spells.competing > 0]
        self.times[group] = np.union1d(self.times[group], ended[ended > self.after[group]])
        what = "curves with so many distinct event times (rounding the times makes fewer)"
        self.budget.require(sum(map(len, self.times)) * _TIME_BYTES, 0.6, what)

    def risk_sets(self, also_at: Sequence[float] | np.ndarray = ()) -> list[RiskSets]:
        """Empty ones."""
        return [RiskSets(np.union1d(times, also_at), self.tolerance) for times in self.times]


def find_begins(
    cohort: PreparedCohort, groupings: Sequence[Grouping], competing: Outcome | None, grid: np.ndarray, sampled: bool
) -> Begins:
    """`grid` has the first entry, and the round times after it. The first grouping is the whole cohort."""
    own: Begins = {}
    for grouping in groupings:
        sets = _risk_sets(cohort, grouping, competing, grid)
        own[grouping.column] = np.array([_own_begin(each, grid, sampled) for each in sets])
        if grouping.column is None:
            events = np.cumsum(sets[0].weighted_events[0, 1:])
            # The event time by which more than that share has happened.
            latest = sets[0].times[np.searchsorted(events, _MOST_LOST * events[-1], "right")]
    every = np.concatenate(list(own.values()))
    common = every[every < latest].max(initial=own[None][0])
    return {column: np.maximum(begins, common) for column, begins in own.items()}


def _risk_sets(
    cohort: PreparedCohort, grouping: Grouping, competing: Outcome | None, grid: np.ndarray
) -> list[RiskSets]:
    """Each group's, at its event times and those of the grid."""
    event_times = GroupEventTimes(cohort, np.full(len(grouping.names), -np.inf))
    for spells in spells_of(cohort, grouping, competing):
        event_times.add(spells)
    sets = event_times.risk_sets(also_at=grid)
    for spells in spells_of(cohort, grouping, competing):
        sets[spells.group].add(spells)
    return sets


def _own_begin(sets: RiskSets, grid: np.ndarray, sampled: bool) -> float:
    rows, weight = sets.at_risk[:, 1:]
    people = rows if sampled else weight
    peak = people.argmax()
    thin = np.flatnonzero(people[:peak] < min(ENOUGH_AT_RISK, np.sqrt(people[peak])))
    if not len(thin):
        return grid[0]
    last = sets.times[thin[-1]]
    later = grid[grid >= last - sets.tolerance]
    return later[0] if len(later) else last
