"""Follow-up that the join leaves without exposure: it is refused, or dropped or carried and counted aloud."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from coxpois.cohort.columns import EVENT, MOVER, ROW, STOP, line_column
from coxpois.cohort.exposure.gap_advice import gap_advice, layout_advice
from coxpois.cohort.exposure.intervals import Exposure
from coxpois.cohort.exposure.join import Linked
from coxpois.cohort.outcome import events_in
from coxpois.cohort.plan import CohortPlan
from coxpois.cohort.problems import Problems, time_label
from coxpois.cohort.validate_rows import locate
from coxpois.message_parts import Exact, Message, Tally
from coxpois.messages import Warnings, note
from coxpois.runtime.factorize import lookup
from coxpois.runtime.units import DAYS_PER_YEAR


def time_amount(time: float, dates: bool) -> str:
    amount, unit = (time / DAYS_PER_YEAR, "person-years") if dates else (time, "units of person-time")
    return f"{amount:,.0f} {unit}" if amount >= 1000 else f"{amount:.4g} {unit}"


class Coverage:
    """Totals, over the chunks, of the person-time that is in gaps, left out by --where, or has a carried value."""

    SUMMED = ("time", "affected", "emptied")  # all that adds up from batch to batch

    def __init__(self, plan: CohortPlan, exposures: Sequence[Exposure], problems: Problems) -> None:
        self.plan, self.exposures, self.problems = plan, exposures, problems
        self.time = 0.0
        self.affected = {kind: np.zeros(3) for kind in ("gaps", "where", "carried")}  # rows, person-time, events
        self.emptied = 0  # rows left with no time at risk

    def settle(self, rows: pl.DataFrame, linked: Linked) -> tuple[pl.DataFrame, Linked]:
        """Take out the events and the rows that lie wholly in lost time, and count them."""
        event = rows[EVENT].to_numpy()
        self.time += float((linked.stop - linked.start).sum())
        gaps = np.logical_or.reduce(linked.gaps)
        for kind, intervals in (("gaps", gaps), ("where", linked.excluded), ("carried", linked.carried & linked.live)):
            if intervals.any():
                met = linked.pieces_in(intervals) > 0
                self.affected[kind] += (
                    met.sum(),
                    linked.time_in(intervals)[met].sum(),
                    events_in(rows, event, self.plan.count_column)[intervals[linked.last]].sum(),
                )
        if linked.live.all():
            return rows, linked
        if self.plan.options.gaps != "drop":
            for t in range(len(self.exposures)):
                self._refuse_gaps(rows, linked, t)
        keep = linked.pieces_in(linked.live) > 0
        self.emptied += int((~keep).sum())
        rows = rows.with_columns(pl.Series(EVENT, event & linked.live[linked.last]))
        return (rows, linked) if keep.all() else (rows.filter(keep), linked.keeping(keep))

    def _refuse_gaps(self, rows: pl.DataFrame, linked: Linked, t: int) -> None:
        """Add a problem for each way in which table t fails a row: no such key, no interval then, or a blank value."""
        exposure, lines = self.exposures[t], linked.values[line_column(t)]
        uncovered = lines.is_null().to_numpy()
        unknown = np.repeat(np.logical_and.reduceat(uncovered, linked.bounds[:-1]), np.diff(linked.bounds))
        kinds = {"absent": unknown, "gap": uncovered & ~unknown, "blank": ~uncovered}
        if exposure.table.name in self.problems.tables_with_bad_numbers:  # refused already, and blank since
            del kinds["blank"]
        for kind, intervals in ((kind, intervals & linked.gaps[t]) for kind, intervals in kinds.items()):
            if not len(met := np.flatnonzero(linked.pieces_in(intervals))):
                continue
            k = int(met[rows[ROW].to_numpy()[met].argmin()])
            j = int(linked.first[k] + intervals[linked.first[k] :].argmax())
            dates = self.plan.dates and linked.calendar
            ends = max(linked.begins[j], linked.start[k]), min(linked.ends[j], linked.stop[k])
            when = f"{exposure.describe_key(rows, k)} over ({time_label(ends[0], dates)}, {time_label(ends[1], dates)}]"
            when = when if exposure.roles.times else exposure.describe_key(rows, k)
            what = f"{exposure.table.name} has no {'interval' if exposure.roles.times else 'row'} for {when}"
            cause = kind
            if kind == "blank":
                name = next(name for name in exposure.secondary.variables if linked.values[name][j] is None)
                cause = "window" if name in exposure.windows else kind
                lack = "lacks some of the history for the window of" if name in exposure.windows else "has a blank"
                what = f"{exposure.table.place(lines[j])} {lack} '{name}' for {when}"
            cure = gap_advice(exposure, cause, ends, self._earlier_value(rows, linked, t, k, j))
            what += f", which the follow-up at {locate(self.plan, rows, k)} needs"
            self.problems.add(f"{kind} {t}", rows[ROW][k], len(met), what, cure)

    def _earlier_value(self, rows: pl.DataFrame, linked: Linked, t: int, k: int, j: int) -> bool:
        """Whether table t is known to have a value for row k before its interval j, which could be carried."""
        exposure, first = self.exposures[t], int(linked.bounds[linked.profile[k]])
        variables = list(exposure.secondary.variables)
        earlier = linked.values[first:j][variables]
        if (table := exposure.broadcast) is not None and linked.calendar:
            key = lookup(exposure.keys_of(rows[k : k + 1]), table.keys.drop(MOVER, strict=False))[0]
            series = table.frame[table.bounds[key] : table.bounds[key + 1]] if key >= 0 else table.frame.clear()
            before = series.filter(pl.col(STOP) <= linked.begins[j] + exposure.tolerance)
            earlier = pl.concat([earlier, before[variables]])
        return all(series.count() for series in earlier)

    def _amount(self, rows: float, time: float, events: float) -> Message:
        # Three person-years would give away three people who each lack one.
        amount = Message(Exact(f"{time_amount(time, self.plan.dates)} ({time / self.time:.2%} of all)", "some time"))
        if self.plan.roles.event:
            amount = Message(amount, " and ", Tally(events, "event"))
        return Message(amount, ", in ", Tally(rows, "row"), ".")

    def report(self, warnings: Warnings) -> None:
        said = {kind: self._amount(*totals) for kind, totals in self.affected.items() if totals[0]}
        if "gaps" in said and self.plan.options.gaps == "drop":
            warnings.add(Message("Dropped for want of exposure (--gaps drop): ", said["gaps"], code="gaps-dropped"))
        if "carried" in said:
            warnings.add(
                Message(
                    "The last exposure was carried forward (--gaps carry) for ", said["carried"], code="gaps-carried"
                )
            )
        for exposure in self.exposures if self.plan.options.gaps != "error" and self.has_gaps else ():
            if exposure.secondary.in_doubt:
                warnings.add(f"--gaps {self.plan.options.gaps} may be the wrong cure. {layout_advice(exposure)}")
        if "where" in said:
            note(Message("--where leaves out ", said["where"]))
        if self.emptied and not self.problems.messages:
            note(Message("That leaves ", Tally(self.emptied, "row"), " with no time at risk; they are dropped."))

    @property
    def has_gaps(self) -> bool:
        """Whether any follow-up lacked an exposure, and so was refused, dropped or given a carried value."""
        return bool(self.affected["gaps"].any() or self.affected["carried"].any())

    @property
    def share(self) -> float:
        """The share of the person-time whose exposure is known, neither missing nor carried."""
        _, time, _ = self.affected["gaps"] + self.affected["carried"]
        return 1 - time / self.time if self.time else 1.0
