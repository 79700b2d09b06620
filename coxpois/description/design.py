"""What the intervals take as independent, which is what a fit does, and the spells gathered by those units.

A variance is a sum over units of a factor times the square of the unit's influence. The factor is

    1                under --sandwich plain, and where the intervals are not robust
    1 / (1 - h)      under --sandwich corrected, where the leverage h is the unit's share of its group's person-time
    n / (n - 1)      for a survey's sampling unit (PSU), in a stratum of n

A survey's strata count as units too, with the factor -1 / (n - 1), which centres each PSU on its stratum's mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from coxpois.blocks.build import robust_group_codes
from coxpois.cohort.columns import ROW
from coxpois.cohort.independence import is_robust, with_design
from coxpois.cohort.prepare import PreparedCohort
from coxpois.description.people import buckets_for, has_recurrent_events
from coxpois.description.spells import Spells
from coxpois.inference.survey import SurveyDesign, read_design
from coxpois.messages import HeldWarnings
from coxpois.runtime.partitions import hash_buckets
from coxpois.runtime.scratch import Scratch

_KEYS = ("group", "unit", "index")
_SPELL_BYTES = 600  # its two records, while they are sorted
_WHOLE = 1 - 1e-9  # a share that leaves nothing to the other units


@dataclass(frozen=True)
class Design:
    levels: tuple[str, ...]  # the robust groups and the clusters, coarsest first. The first is the unit; else people
    robust: bool  # if not, rates are Poisson and survival has Greenwood's variance
    corrected: bool  # for leverage, with Student's t
    sampled: bool  # whether the weights are sampling weights
    recurrent: bool  # whether people stay at risk after an event, and have more
    survey: SurveyDesign | None

    def by(self, column: str | None) -> "Design":
        """For the groups of a --by column. One that is a single cluster has for units what lies within it."""
        if self.survey or column not in self.levels:
            return self
        return replace(self, levels=self.levels[self.levels.index(column) + 1 :])

    def degrees_of_freedom(self, concentration: np.ndarray, survey_df: np.ndarray) -> np.ndarray:
        """NaN where one unit is all there is.

        `concentration` is the sum of the units' squared shares, which is 1 / G for G units of one size. `survey_df` is
        the PSUs that have someone in the group, less their strata.
        """
        if self.survey:
            return np.where(survey_df >= 1, survey_df, np.nan) + np.zeros_like(concentration)
        with np.errstate(divide="ignore"):
            df = np.maximum(1 / concentration - 1, 1) if self.corrected else np.inf
        return np.where(concentration < _WHOLE, df, np.nan)


def design_of(cohort: PreparedCohort, scratch: Scratch) -> Design:
    plan = with_design(cohort, cohort.plan, HeldWarnings())  # its warnings are about a model's coefficients
    roles, survey = plan.roles, read_design(plan)
    recurrent = has_recurrent_events(cohort, scratch)
    robust = is_robust(plan) or bool(roles.clusters) or recurrent
    by_default_id = roles.robust == roles.id and not plan.options.robust
    levels = roles.clusters if by_default_id or not roles.robust else (roles.robust, *roles.clusters)
    return Design(
        levels=tuple(dict.fromkeys(levels)),
        robust=robust,
        corrected=robust and not survey and plan.options.sandwich == "corrected",
        sampled=plan.options.weight_kind == "sampling",
        recurrent=recurrent,
        survey=survey,
    )


class Records(NamedTuple):
    """All that some units have in one group, sorted by unit and time index. A spell has a record at each end."""

    group: int
    unit: np.ndarray  # numbered from 0
    time_index: np.ndarray
    entering: np.ndarray  # weight that comes into the risk set, less weight that leaves
    ending: np.ndarray  # (2, records) weighted events and competing events
    events: np.ndarray  # (units,) weighted, with those before the curves begin
    time: np.ndarray  # (units,) weighted person-time
    factor: np.ndarray  # (units,) of the unit's square in a variance


class Units:
    """Gathers spells by independent unit, within the budget; with `strata`, by a survey's stratum."""

    def __init__(self, cohort: PreparedCohort, design: Design, scratch: Scratch, spells: int, strata: bool) -> None:
        roles, counts = cohort.plan.roles, cohort.counts
        self.design, self.strata = design, strata
        person = roles.id if counts.people < counts.rows else None
        self.column = design.levels[0] if design.levels else person
        self.large = strata or self.column not in (None, roles.id)
        self.buckets, self.count = buckets_for(cohort, scratch, spells * _SPELL_BYTES)

    def add(self, spells: Spells, lo: np.ndarray, hi: np.ndarray) -> None:
        if self.design.levels or self.design.sampled:
            weight = one_units_weight = spells.weight
        else:  # the row stands for w people, each a unit, who together add w times one's square
            weight, one_units_weight = np.sqrt(spells.weight), np.ones(len(lo))
        zero, counted = np.zeros(len(lo)), weight * (hi > lo)
        at_entry_and_exit = {
            "unit": (unit := self._codes(spells), unit),
            "index": (lo, hi),
            "entering": (counted, -counted),
            "event": (zero, counted * spells.events),
            "competing": (zero, counted * spells.competing),
            "all_events": (zero, weight * spells.events),
            "time": (zero, weight * spells.time),
            "one_units_time": (zero, one_units_weight * spells.time),
        }
        records = pl.DataFrame({name: np.concatenate(pair) for name, pair in at_entry_and_exit.items()})
        records = records.with_columns(group=spells.group)
        if self.large:
            records = _merged(records)
        self.buckets.scatter(records, hash_buckets(records[["unit"]], self.count))

    def _codes(self, spells: Spells) -> np.ndarray:
        row = spells.column(ROW).to_numpy().astype(np.int64)
        codes = robust_group_codes(spells.column(self.column), row) if self.column else row
        return self._stratum_of(codes) if self.strata else codes

    def _stratum_of(self, codes: np.ndarray) -> np.ndarray:
        assert self.design.survey is not None
        return self.design.survey.stratum[np.searchsorted(self.design.survey.codes, codes)]

    def records(self, person_time: np.ndarray) -> Iterator[Records]:
        """Some units at a time. `person_time` (groups,) is weighted."""
        for group, frame in self._sorted():
            codes = frame["unit"].to_numpy()
            opens = np.append(True, codes[1:] != codes[:-1])
            unit = np.cumsum(opens) - 1
            events, time, own = (np.bincount(unit, frame[name]) for name in ("all_events", "time", "one_units_time"))
            yield Records(
                group=group,
                unit=unit,
                time_index=frame["index"].to_numpy(),
                entering=frame["entering"].to_numpy(),
                ending=frame["event", "competing"].to_numpy().T,
                events=events,
                time=time,
                factor=self._factors(codes[opens], own / (person_time[group] or np.inf)),
            )

    def _factors(self, codes: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        if survey := self.design.survey:
            size = survey.sizes[codes if self.strata else self._stratum_of(codes)]
            return -1 / (size - 1) if self.strata else size / (size - 1)
        return 1 / (1 - np.minimum(leverage, _WHOLE)) if self.design.corrected else np.ones(len(codes))

    def _sorted(self) -> Iterator[tuple[int, pl.DataFrame]]:
        for number in self.buckets.numbers:
            held: list[pl.DataFrame] = []
            for piece in self.buckets.pieces(number):
                held.append(piece)
                if self.large and sum(map(len, held)) > 2 * len(held[0]):
                    held = [_merged(pl.concat(held))]
            self.buckets.discard(number)
            for (group,), records in pl.concat(held).partition_by("group", as_dict=True).items():
                yield group, records.sort("unit", "index", maintain_order=True)


def _merged(records: pl.DataFrame) -> pl.DataFrame:
    return records.group_by(_KEYS, maintain_order=True).sum()
