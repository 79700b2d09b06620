"""The user's table as a checked sample."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.cohort.outcome import check_blanks
from coxpois.cohort.roles import Roles
from coxpois.cohort.sentinels import quantities
from coxpois.cohort.validate_rows import rows_and_events
from coxpois.companions.common.outcome import usable_rows
from coxpois.companions.incidence.covariates import by_cause, read_formulas, scaled_design
from coxpois.companions.incidence.likelihood import Sample
from coxpois.companions.incidence.options import Options
from coxpois.errors import InputError
from coxpois.formula import Formula
from coxpois.message_parts import Message, Tally
from coxpois.messages import Warnings, count, note
from coxpois.tables.base import Table
from coxpois.tables.checks import refuse_digits_of_dates
from coxpois.tables.usual_names import find_role
from coxpois.tables.values import numbers, to_labels, to_numbers

MAX_GROUPS = 12
FEW_EVENTS_PER_TERM = 10
FEW_CLUSTERS = 30
TIED = 1e-12  # of the horizon and the row's own exit, so that no other row's time sets the margin


@dataclass(frozen=True)
class People:
    sample: Sample  # its covariates are centred and scaled
    terms: list[str]
    unscale: np.ndarray  # takes coefficients of those covariates to the user's units
    level: str
    groups: dict[str, np.ndarray]  # the rows behind each set of curves


@dataclass(frozen=True)
class _Columns:
    start: str | None
    stop: str
    event: str
    origin: str | None
    cluster: str
    by: str | None
    covariates: tuple[str, ...]
    quantities: tuple[str, ...]  # those of them that may hold sentinels

    @property
    def used(self) -> list[str]:
        named = self.start, self.stop, self.event, self.origin, self.cluster, self.by, *self.covariates
        return list(dict.fromkeys(filter(None, named)))


def read_people(options: Options, warnings: Warnings) -> People:
    table = options.primary
    formulas = read_formulas(table, options)
    columns = _find_columns(table, options, list(formulas.values()))
    frame = table.read(columns.used)
    cause = _causes(table, frame, columns.event, options.blank_event)
    entry, time = _times(table, frame, columns, options.horizon)
    rows = _usable_rows(table, columns, entry, time, cause, options, warnings)
    # Numbering clusters by label makes the fit the same whatever the order of the rows.
    cluster = to_labels(frame[columns.cluster][rows]).rank("dense").to_numpy().astype(np.int64) - 1
    order = np.argsort(cluster, kind="stable")
    rows, cluster, causes = rows[order], cluster[order], int(np.nanmax(cause))
    frame, entry, time, cause = frame[rows], entry[rows], time[rows], cause[rows].astype(np.int64)
    _check_follow_up(table, columns, time, cause, causes, options.horizon)
    _check_clusters(table, columns, rows, cluster, warnings)
    late = time >= options.horizon
    if cause[late].any():
        note(
            Message(
                "Censored at the horizon: ",
                Tally((cause[late] > 0).sum(), "event"),
                f" at or after {options.horizon:g}.",
            )
        )
    cause, time = np.where(late, 0, cause), np.minimum(time, options.horizon)
    design = scaled_design(table, frame, rows, by_cause(formulas, causes), options, warnings)
    for k, events in enumerate(np.bincount(cause)[1:], 1):
        if events < FEW_EVENTS_PER_TERM * design.uses[:, k - 1].sum():
            warnings.add(
                Message(
                    f"Cause {k} has only ", Tally(events, "event"), ", so its estimates and intervals are unreliable."
                )
            )
    sample = Sample(design.x, entry, time, cause, cluster, causes, options.horizon, design.uses)
    return People(sample, design.terms, design.unscale, columns.cluster, _groups(frame, columns.by))


def _find_columns(table: Table, options: Options, formulas: list[Formula]) -> _Columns:
    if len(options.clusters) != 1:
        raise InputError(
            f"--clusters takes one column here, not '{','.join(options.clusters)}': this model has one level. "
            "Name the level whose members share their risks."
        )
    if options.horizon <= 0:
        raise InputError(f"--horizon must be a time after 0, not {options.horizon:g}.")
    columns = _Columns(
        start=find_role(table, "start", options.start),
        stop=str(find_role(table, "stop", options.stop, required=True)),
        event=str(find_role(table, "event", options.event, required=True)),
        origin=find_role(table, "origin", options.origin),
        cluster=table.require(options.clusters[0], "--clusters"),
        by=find_role(table, "by", options.by),
        covariates=tuple(dict.fromkeys(name for formula in formulas for name in formula.variables)),
        quantities=tuple(dict.fromkeys(name for formula in formulas for name in quantities(formula))),
    )
    for outcome in (columns.stop, columns.event):
        if outcome in columns.covariates:
            raise InputError(f"'{outcome}' is the outcome, so cannot be a covariate. Take it out of the formula.")
    if columns.origin and not columns.start:
        raise InputError(f"--origin needs entry times, and {table.name} has none. Name their column with --start.")
    refuse_digits_of_dates(table, columns.stop)
    refuse_digits_of_dates(table, columns.origin)
    dated = [table.schema[name].is_temporal() for name in (columns.start, columns.stop, columns.origin) if name]
    if any(dated) and not (all(dated) and columns.origin):
        raise InputError(
            f"Some times in {table.name} are dates. Then --start, --stop and --origin (birth, or the start of "
            "follow-up) must all name columns of dates, and --horizon counts days from the origin."
        )
    named = (f"{role} = {name}" for role, name in vars(columns).items() if isinstance(name, str))
    note(f"Columns: {', '.join(named)}.")
    return columns


def _refuse(table: Table, frame: pl.DataFrame, column: str, bad: np.ndarray, problem: str, cure: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"Column '{column}' holds '{frame[column][row]}' at {table.place(row)}, {problem} "
            f"({count(bad.sum(), 'such row')}). {cure}"
        )


def _times(table: Table, frame: pl.DataFrame, columns: _Columns, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    origin = numbers(table, frame, columns.origin) if columns.origin else 0.0
    stop = numbers(table, frame, columns.stop)
    # g(t) is infinite at the horizon, so an event short of it by mere rounding would be a gross outlier.
    time = np.where(np.abs(stop - origin - horizon) <= TIED * (np.abs(stop) + horizon), horizon, stop - origin)
    cure = "Correct the times, or remove those rows."
    if not columns.start:
        _refuse(table, frame, columns.stop, time <= 0, "but follow-up must end after time 0", cure)
        return np.zeros(len(time)), time
    entry = numbers(table, frame, columns.start) - origin
    zero = f"its origin in '{columns.origin}'" if columns.origin else "time 0"
    _refuse(table, frame, columns.start, entry < 0, f"which is before {zero}", cure)
    return entry, time


def _causes(table: Table, frame: pl.DataFrame, column: str, blank_event: str | None) -> np.ndarray:
    values = to_numbers(frame[column])
    cause, text = values.to_numpy(), (values.is_null() & frame[column].is_not_null()).to_numpy()
    bad = text | np.isinf(cause) | (cause < 0) | (np.floor(cause) < cause)
    cure = "Write 0 for censored, and number the causes 1, 2 and so on."
    _refuse(table, frame, column, bad, "which is not the number of a cause", cure)
    check_blanks(table, column, blank_event)
    return np.nan_to_num(cause) if blank_event == "censored" else cause


def _usable_rows(
    table: Table,
    columns: _Columns,
    entry: np.ndarray,
    time: np.ndarray,
    cause: np.ndarray,
    options: Options,
    warnings: Warnings,
) -> np.ndarray:
    roles = Roles(start=columns.start, stop=columns.stop, event=columns.event, origin=columns.origin)
    variables = [name for name in columns.used if name != columns.event]
    keep = usable_rows(table, roles, variables, columns.quantities, cause > 0, options, warnings) & ~np.isnan(cause)
    if (late := keep & (entry >= np.minimum(time, options.horizon))).any():
        lost = rows_and_events(late.sum(), (cause[late] > 0).sum())
        warnings.add(Message("Dropped ", lost, f" of {table.name} with entry at or after the horizon."))
        keep &= ~late
    if not keep.any():
        raise InputError(f"Nobody in {table.name} has follow-up before --horizon {options.horizon:g}. Check its unit.")
    return np.flatnonzero(keep)


def _check_follow_up(
    table: Table, columns: _Columns, time: np.ndarray, cause: np.ndarray, causes: int, horizon: float
) -> None:
    if horizon > time.max():
        raise InputError(
            f"--horizon {horizon:g} is beyond follow-up: the last time in '{columns.stop}' of {table.name} is "
            f"{time.max():g}, and the data say nothing of risk after that. Choose a horizon that many people reach."
        )
    for k in range(1, max(causes, 2) + 1):
        times = time[cause == k]
        where = f"in '{columns.event}' of {table.name}"
        if not len(times):
            raise InputError(
                f"Cause {k} has no events {where}. The model needs two or more causes, numbered 1, 2 and so on "
                "without gaps, with 0 for censored. Renumber them; for one cause, use `coxpois fit`."
            )
        if times.min() >= horizon:
            raise InputError(
                f"Cause {k} has no events before the horizon {horizon:g} {where}; its first is at {times.min():g}. "
                "Choose a later --horizon, or merge it with another cause."
            )
        if np.ptp(times[times < horizon]) == 0:
            raise InputError(
                f"Before the horizon, cause {k} {where} occurs only at time {times.min():g}, so its timing cannot be "
                "estimated. Merge it with another cause."
            )


def _check_clusters(table: Table, columns: _Columns, rows: np.ndarray, cluster: np.ndarray, warnings: Warnings) -> None:
    sizes = np.bincount(cluster)
    where = f"'{columns.cluster}' of {table.name}"
    if sizes.max() < 2:
        raise InputError(
            f"No cluster in {where} has two or more people, so nothing shows how alike members are. "
            "Give --clusters the column that members of a family or centre share."
        )
    if len(sizes) < 2:
        raise InputError(f"Everyone has the same {where}, so clusters cannot be compared. Check --clusters.")
    if (shared := (sizes > 1).sum()) < FEW_CLUSTERS:
        warnings.add(f"Two or more people share only {count(shared, 'cluster')}: intervals are probably too narrow.")
    person = table.find("id")
    if person and person != columns.cluster:
        pairs = pl.DataFrame({"cluster": cluster, "id": table.read([person])[person][rows]}).drop_nulls()
        if repeats := pairs.height - pairs.n_unique():
            warnings.add(
                Message(
                    f"'{person}' repeats within a cluster in ",
                    Tally(repeats, "row"),
                    ", but each row is taken as a separate person. If these are spells of one person, join them "
                    "into one row.",
                )
            )


def _groups(frame: pl.DataFrame, by: str | None) -> dict[str, np.ndarray]:
    if by is None:
        return {"all": np.arange(frame.height)}
    values, labels = to_labels(frame[by].unique().sort()), to_labels(frame[by])
    if len(values) > MAX_GROUPS:
        raise InputError(f"--by allows {MAX_GROUPS} groups, and '{by}' has {len(values):,} values. Group them first.")
    return {value: np.flatnonzero((labels == value).to_numpy()) for value in values}
