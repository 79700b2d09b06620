"""A fit's baseline hazards and random effects, looked up by the labels of new rows."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from coxpois.cohort.plan import CohortPlan
from coxpois.cohort.problems import label
from coxpois.cohort.validate_rows import locate
from coxpois.errors import InputError
from coxpois.inference.baseline import stratum_bounds
from coxpois.inference.record import Record, Tables
from coxpois.messages import count, note
from coxpois.prediction.cumhaz_kernels import running_sums
from coxpois.runtime.factorize import factorize, lookup
from coxpois.tables.values import common_key, join_labels, key_for, to_labels


def _match_rows(new: pl.DataFrame, known: pl.DataFrame, numeric: Sequence[bool] = ()) -> np.ndarray:
    """For each row of `new`, the row of `known` with the same labels; -1 if there is none, or more than one.

    `numeric` marks the columns of `known` that are numbers written as text.
    """
    if not known.width:
        return np.zeros(new.height, np.int64)
    sides: tuple[dict[str, pl.Series], ...] = ({}, {})
    for i, pair in enumerate(zip(new, known, strict=True)):
        convert = common_key([pair[0].dtype, pl.Int64()]) if numeric and numeric[i] else key_for(*pair)
        for side, series in zip(sides, pair, strict=True):
            side[f"key{i}"] = convert(series)
    wanted, offered = map(pl.DataFrame, sides)
    unique = offered.is_unique()
    return np.append(unique.arg_true().to_numpy().astype(np.int64), -1)[lookup(wanted, offered.filter(unique))]


def _refuse_unseen(
    plan: CohortPlan, rows: pl.DataFrame, unseen: np.ndarray, columns: Sequence[str], what: str, cure: str
) -> None:
    if unseen.any():
        first = int(unseen.argmax())
        labels = ", ".join(f"{name} '{label(rows, name, first)}'" for name in columns)
        least = "at least " if rows.height < plan.primary.height else ""
        raise InputError(
            f"The fit has not seen the {what} of {labels}, at {locate(plan, rows, first)} "
            f"({least}{count(unseen.sum(), 'row')} in all). {cure}"
        )


class BaselineLookup:
    """The baseline hazards in the form that the kernels take.

    `shift` (S,) is the log of each stratum's largest hazard. Dividing by that keeps the sums within a float's range.
    Strata without events come last, with no event times.
    """

    def __init__(self, record: Record, tables: Tables) -> None:
        baseline = tables["baseline"]
        self.labels, self.bounds = stratum_bounds(record, baseline)
        self.times, log_hazard = (baseline[name].to_numpy(writable=True) for name in ("time", "log_hazard"))
        self.shift = np.maximum.reduceat(log_hazard, self.bounds[:-1])
        self.hazard = np.exp(log_hazard - np.repeat(self.shift, np.diff(self.bounds)))
        if (eventless := tables.get("eventless_strata")) is not None:
            self.labels = pl.concat([self.labels, pl.DataFrame(eventless.rows(), self.labels.schema, orient="row")])
            self.bounds = np.pad(self.bounds, (0, eventless.height), mode="edge")
            self.shift = np.pad(self.shift, (0, eventless.height))
        self.sums = running_sums(self.hazard, self.bounds)

    def strata(self, plan: CohortPlan, rows: pl.DataFrame) -> np.ndarray:
        """Each row's stratum, as an index."""
        codes, distinct = factorize(rows, plan.roles.strata)
        stratum = _match_rows(distinct, self.labels)[codes]
        _refuse_unseen(
            plan, rows, stratum < 0, plan.roles.strata, "stratum", "It has no baseline hazard; leave it out."
        )
        return stratum


class EffectLookup:
    """The predicted effect of each row's finest cluster among `levels`. A row with no label has its parent's."""

    def __init__(self, record: Record, tables: Tables, plan: CohortPlan, asked: str | None) -> None:
        self.kinds, self.table, fitted = record["kinds"], tables.get("random_effects"), record["roles"]["clusters"]
        named = [depth for depth, level in enumerate(fitted) if asked and level.casefold() == asked.casefold()]
        if named:
            self.levels = [plan.primary.require(level, "--effect") for level in fitted[: named[0] + 1]]
        elif asked is None:
            present = [depth + 1 for depth, level in enumerate(fitted) if level in plan.primary.schema]
            finest = fitted[: max(present, default=0)]
            self.levels = [
                plan.primary.require(level, "a cluster's parent; or give --effect average") for level in finest
            ]
        elif asked.casefold() == "average":
            self.levels = []
        else:
            raise InputError(f"--effect takes {' or '.join([*fitted, 'average'])} for this fit, not {asked!r}.")
        if fitted:
            whose = f"the predicted effect of each row's {self.levels[-1]}" if self.levels else "an average cluster"
            note(f"Predicting with {whose}.")

    def log_effects(self, clusters: np.ndarray) -> np.ndarray:
        return np.log(np.append([] if self.table is None else self.table["effect"], 1.0))[clusters]

    def clusters(self, plan: CohortPlan, rows: pl.DataFrame) -> np.ndarray:
        """Each row's place in the table of effects; -1 for an effect of 1."""
        codes, distinct = factorize(rows, self.levels)
        cluster = np.full(distinct.height, -1)
        for depth, level in enumerate(self.levels):
            assert self.table is not None
            known, levels = self.table.with_row_index().filter(pl.col("level") == level), self.levels[: depth + 1]
            index, labelled = (
                self._match_paths(distinct[levels], known["cluster"]),
                distinct[level].is_not_null().to_numpy(),
            )
            cure = (
                f"Give --effect {' or '.join([*levels[-2:-1], 'average'])} for what is to be expected of a new {level}."
            )
            _refuse_unseen(plan, rows, (labelled & (index < 0))[codes], levels, "cluster", cure)
            cluster[labelled] = known["index"].to_numpy()[index[labelled]]
        return cluster[codes]

    def _match_paths(self, labels: pl.DataFrame, paths: pl.Series) -> np.ndarray:
        """`labels` has a column for each level, whereas the fit names a cluster by its path, as in city/zip."""
        parts = paths.str.split("/")
        if (parts.list.len() != labels.width).any():  # some label holds a slash
            return _match_rows(join_labels(labels).to_frame(), to_labels(paths).to_frame())
        known = pl.DataFrame({name: parts.list.get(i) for i, name in enumerate(labels.columns)})
        return _match_rows(labels, known, [self.kinds[name] == "number" for name in labels.columns])
