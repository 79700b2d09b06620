"""The groups that a table's columns and a figure's curves stand for: a column's levels, or a quantity's quartiles."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from coxpois.cohort.prepare import PreparedCohort
from coxpois.description.plan import DescribePlan
from coxpois.errors import InputError
from coxpois.messages import note
from coxpois.runtime.factorize import lookup
from coxpois.runtime.streaming_quantiles import Distribution
from coxpois.tables.usual_names import is_code
from coxpois.tables.values import to_labels, to_numbers

OVERALL, MISSING = "Overall", "Missing"
MOST_LEVELS = 60  # enough for a country's states
GroupKey = tuple[str | None, str]  # its --by column, which is None for the whole cohort, and its name
_FEW_NUMBERS = 6  # a column with no more whole numbers than this is taken for codes


def distinct_values(cohort: PreparedCohort, name: str, most: int) -> pl.Series | None:
    """A column's values in order, with any null last. None if it has more than `most`."""
    seen = None
    for values, _ in cohort.rows.by_person_time(name):
        for part in (values.head(100 * most), values):  # most quantities show themselves in their first rows
            seen = part.unique() if seen is None else pl.concat([seen, part.unique()]).unique()
            if seen.count() > most:
                return None
    return None if seen is None else seen.sort(nulls_last=True)


def is_coded(plan: DescribePlan, name: str) -> bool:
    """Whether the column is known to hold levels, however many."""
    dtype = plan.schema[name]
    return name in plan.coded or is_code(name) or not (dtype.is_numeric() or dtype.is_temporal())


def levels_of(cohort: PreparedCohort, plan: DescribePlan, name: str, few: int = _FEW_NUMBERS) -> pl.Series | None:
    """None for a quantity, or where the levels are too many to list."""
    if is_coded(plan, name):
        return distinct_values(cohort, name, MOST_LEVELS)
    if name in plan.transformed or (values := distinct_values(cohort, name, MOST_LEVELS)) is None:
        return None
    texts = to_labels(values.drop_nulls())
    named = all(plan.labels.level(name, text) != text for text in texts)
    whole = bool((to_numbers(values).drop_nulls() % 1 == 0).all())
    return values if len(texts) and (named or (whole and len(texts) <= few)) else None


@dataclass(frozen=True)
class Grouping:
    """Groups are numbered as `names` lists them. With no `column` there is one, of everyone."""

    column: str | None = None
    names: tuple[str, ...] = (OVERALL,)
    varies: bool = False  # whether the column comes from a secondary table
    levels: pl.Series | None = field(default=None, compare=False)
    cuts: tuple[float, ...] = ()

    def codes(self, frame: pl.DataFrame) -> np.ndarray:
        """Each row's group; -1 for a value that no one at risk has."""
        if self.column is None:
            return np.zeros(frame.height, np.int64)
        if self.levels is not None:
            return lookup(frame[[self.column]], self.levels.to_frame())
        values = to_numbers(frame[self.column]).to_numpy()
        return np.where(np.isnan(values), len(self.cuts) + 1, np.searchsorted(self.cuts, values))


def grouping_by(cohort: PreparedCohort, plan: DescribePlan, name: str) -> Grouping:
    varies = plan.varies([name])
    levels = distinct_values(cohort, name, 12) if name in plan.transformed else levels_of(cohort, plan, name, 12)
    if levels is not None:
        if not levels.count():
            raise InputError(
                f"--by {name} makes no groups: it is blank in every row that is used. Name another column."
            )
        names = [MISSING if text is None else plan.labels.level(name, text) for text in to_labels(levels)]
        codes = to_labels(levels).fill_null("blank")
        clashing = [text for text in names if [*names, OVERALL].count(text) > 1]
        names = [f"{text} ({code})" if text in clashing else text for text, code in zip(names, codes, strict=True)]
        return Grouping(name, tuple(names), varies, levels)
    if is_coded(plan, name) or plan.schema[name].is_temporal():
        raise InputError(
            f"--by {name} would make more than {MOST_LEVELS} groups, or groups of dates. Make coarser ones with "
            "--derive, or name another column."
        )
    return _quartiles(cohort, name, varies)


def _quartiles(cohort: PreparedCohort, name: str, varies: bool) -> Grouping:
    blanks = []

    def passes() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for series, time in cohort.rows.by_person_time(name):
            known = series.is_not_null().to_numpy()
            blanks.append(not known.all())
            yield to_numbers(series).to_numpy()[known], time[known]

    try:
        distribution = Distribution(passes)
    except InputError:
        raise InputError(f"--by {name} makes no groups: it has no value with any person-time.") from None
    cuts = np.unique(distribution.weighted_quantiles([0.25, 0.5, 0.75]))
    if not len(cuts := cuts[cuts < distribution.high]):
        raise InputError(
            f"--by {name} has no quartiles: most of the person-time is at {distribution.high:g}. Make groups with "
            f"--derive, or give --by 'C({name})' for a group at each value."
        )
    least_step = np.diff(np.append(cuts, distribution.high)).min()
    decimals = 0 if (cuts % 1 == 0).all() else max(2 - int(np.floor(np.log10(least_step))), 0)
    texts = [f"{cut:,.{decimals}f}" for cut in cuts]
    names = [f"≤{texts[0]}", *(f">{a} to {b}" for a, b in zip(texts, texts[1:], strict=False)), f">{texts[-1]}"]
    note(f"'{name}' is cut at its quartiles of person-time: {', '.join(f'{cut:.10g}' for cut in cuts)}.")
    if any(blanks):
        names.append(MISSING)
    return Grouping(name, tuple(names), varies, cuts=tuple(cuts.tolist()))
