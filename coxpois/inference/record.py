"""The type of a fit's record, which is what fit.json holds, and questions that a record answers.

A fit is its record and its tables: summaries, figures, comparisons and predictions need nothing else.
`output/record.py` builds the record, and `output/fit_files.py` writes and reads it.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict, cast

import numpy as np
import polars as pl

from coxpois.cohort.plan import Plan
from coxpois.formula import EncodedTerm, Encoding
from coxpois.tables.names import fold

FORMAT_VERSION = 2

Tables = dict[str, pl.DataFrame]  # by the name of each one's file
ColumnKind = Literal["flag", "date", "number", "text"]
Fingerprint = dict[str, Any]  # a table's role, name and checksum; the other keys depend on its format


class CountsRecord(TypedDict):
    input_rows: int
    rows: int  # those that were used
    people: int
    events: int
    person_time: float
    strata: int
    event_times: int  # distinct within each stratum, summed over the strata
    dates: bool  # whether the times were dates, which count in days


class RolesRecord(TypedDict):
    """The primary table's column for each role."""

    start: str | None
    stop: str
    event: str
    origin: str | None
    id: str | None
    weight: str | None
    multiplier: str | None
    offset: str | None
    robust: str | None
    strata: list[str]
    clusters: list[str]


class SecondaryRecord(TypedDict):
    """A secondary table: its column for each role, and the model's variables that came from it."""

    name: str
    start: str | None  # None, like stop, in a table by period and in a lookup
    stop: str | None
    period: list[str]  # the calendar columns: a year, a year and a month, or a date
    inclusive: bool  # whether dated intervals hold their first day too
    origin: str | None
    keys: list[str]
    primary_keys: list[str]  # the keys as the primary table spells them
    variables: list[str]


class WindowRecord(TypedDict):
    """The fields of an exposure's `Window`."""

    length: float | None
    lag: float
    slack: float


class RobustRecord(TypedDict):
    column: str | None  # None where each row is a group
    groups: int
    df: float | None  # of the corrected sandwich as a whole, for joint tests


class LikelihoodRatioTest(TypedDict):
    chi2: float
    df: int
    p: float | None


class WaldTest(TypedDict):
    chi2: float | None  # None, like p, where the covariance is singular
    f: float | None  # the statistic of an F test, which p then comes from
    df: int
    denominator_df: float | None  # of an F test
    p: float | None


class LevelRecord(TypedDict):
    """A level of random effects."""

    level: str
    clusters: int
    model: str
    per_cluster: bool  # whether each parent has its own parameters
    fixed: list[str]  # names of parameters, as in at_bound
    at_bound: list[str]
    rho: float | None  # the correlation at distance 1, under exponential decay


class PlainEstimate(TypedDict):
    """A coefficient of the same model without random effects."""

    term: str
    coef: float
    se: float


class Iteration(TypedDict):
    iteration: float
    loglik: float
    change: float
    seconds: float


class CurveRecord(TypedDict):
    variable: str
    reference: float
    at: dict[str, str]  # where the variables that interact with it are held
    nonlinearity: WaldTest | None


class BootstrapRecord(TypedDict):
    column: str | None  # None where rows were drawn
    groups: int
    size: int  # groups in each resample
    replicates: int  # those that were fitted
    failed: int
    interval: Literal["t", "percentile"]


class TypicalPerson(TypedDict):
    values: dict[str, str]  # by variable: the median over person-time, or the commonest level
    design: list[float]  # the row of the design that those give


class Record(CountsRecord):
    """A new key needs a new FORMAT_VERSION, and a value for older fits in `output/upgrade.py`."""

    format_version: int
    loglik: float  # given the random effects
    null_loglik: float
    converged: bool
    iterations: int
    warnings: list[str]
    formula: str
    terms: list[str]  # the p columns of the design that have a coefficient
    aliased: list[str]  # the columns that were left out
    infinite: list[str]  # the terms whose coefficient may be infinite
    covariance: list[list[float]]  # (p, p), the robust one if there is one
    model_covariance: list[list[float]]
    robust: RobustRecord | None
    likelihood_ratio: LikelihoodRatioTest | None  # None where it would not be valid
    wald: WaldTest
    levels: list[LevelRecord]  # coarsest first
    plain_cox: list[PlainEstimate]  # for the terms that vary mainly between clusters
    history: list[Iteration]
    roles: RolesRecord
    secondary: list[SecondaryRecord]
    kinds: dict[str, ColumnKind]
    windows: dict[str, WindowRecord]
    tolerance: float  # times that differ by no more than this are tied
    largest_strata: list[list[int]]  # pairs: the index among the baseline's strata, and the number of rows
    curves: list[CurveRecord]
    percentiles: dict[str, list[float]]  # of a variable over person-time, at PERCENTILES
    encoding: dict[str, Any]  # read it with Encoding.from_json
    options: dict[str, Any]  # the fields of FitOptions, as JSON values
    withheld: list[str]  # the options whose SQL names people and is not here, as 'where' or 'derive odd'
    influence_of_people: bool  # whether the groups of the table `influence` may be people
    influence_column: str | None
    bootstrap: BootstrapRecord | None
    stage_seconds: dict[str, float]  # on the clock; work that models share counts for the first
    labels: dict[str, str]  # read them with Labels
    flags: list[str]  # the factors that are numbers, but only ever 0 or 1
    typical: TypicalPerson | None
    aliases: list[list[float]] | None  # (aliased, p): each in terms of the p; only if one is an interaction's
    hidden_terms: list[str]  # coefficients and ratios by group that --min-cell keeps out of tables
    subgroups: list[str]  # their folders
    # Every file has these two. A new fit adds them on demand, because fingerprints take a pass over the inputs.
    versions: NotRequired[dict[str, str]]
    inputs: NotRequired[list[Fingerprint]]


class Part(NamedTuple):
    """What one step gives a fit: entries of its record, and tables."""

    entries: Mapping[str, Any] = {}
    tables: Mapping[str, pl.DataFrame] = {}


class Results(NamedTuple):
    """A fit without its data. It is never changed: a step that adds to it returns a `Part`."""

    record: Record
    tables: Tables

    def plus(self, *parts: Part) -> "Results":
        """New results, in which each part's entries and tables take the place of any that have their names."""
        record, tables = dict(self.record), dict(self.tables)
        for part in parts:
            record |= part.entries
            tables |= part.tables
        return Results(cast(Record, record), tables)


def kind_of(dtype: pl.DataType) -> ColumnKind:
    if dtype == pl.Boolean:
        return "flag"
    return "date" if dtype.is_temporal() else "number" if dtype.is_numeric() else "text"


def column_kinds(plan: Plan) -> dict[str, ColumnKind]:
    """The kind of each column that a prediction will need."""
    schema = plan.schema
    return {name: kind_of(schema[name]) for name in (*plan.formula.variables, *plan.roles.strata, *plan.roles.clusters)}


def all_coefficients(record: Record, tables: Tables, encoding: Encoding) -> tuple[np.ndarray, np.ndarray]:
    """Two vectors over the design's columns: the coefficients, with 0 for an aliased one, and whether each was kept."""
    kept = np.array([name not in record["aliased"] for name in encoding.names], bool)
    beta = np.zeros(len(kept))
    beta[kept] = tables["coefficients"]["coef"].to_numpy()
    return beta, kept


def time_varying(record: Record) -> list[str]:
    """The variables that came from secondary tables."""
    return [name for secondary in record["secondary"] for name in secondary["variables"]]


def linked_tables(record: Record) -> list[SecondaryRecord]:
    """The secondary tables that the analyst gave, which those of --split-at are not."""
    return [table for table in record["secondary"] if table["name"] != "--split-at"]


def is_lookup(table: SecondaryRecord) -> bool:
    return not (table["start"] or table["period"])


def exposures(record: Record) -> list[str]:
    """The variables that the analyst singled out with --per or --curve, or else those of the secondary tables."""
    variables, options = Encoding.from_json(record["encoding"]).variables, record["options"]
    named, linked = {fold(name) for name in (*options["per"], *options["curve"])}, linked_tables(record)
    varying = {
        name for table in [table for table in linked if not is_lookup(table)] or linked for name in table["variables"]
    }
    return [name for name in variables if fold(name) in named] or [name for name in variables if name in varying]


def terms_by_variable(encoding: Encoding) -> dict[str, list[EncodedTerm]]:
    """The terms of each variable alone, such as x and I(x**2), and those of each interaction, under 'x:sex'."""
    terms: dict[frozenset[str], list[EncodedTerm]] = {}
    for term in encoding.terms:
        terms.setdefault(frozenset(term.variables), []).append(term)
    return {":".join(group[0].variables): group for group in terms.values()}


def spline_columns(record: Record) -> list[str]:
    """The columns of splines and polynomials, whose coefficients mean little one by one."""
    terms = Encoding.from_json(record["encoding"]).terms
    return [name for term in terms if any(map(term.is_spline_of, term.variables)) for name in term.names]
