# Written by `make schemas` from coxpois/api.py and the declared options. Change those, not this file.

"""Cox regression for very large cohorts, with time-varying exposure and nested and spatial random effects."""

from collections.abc import Iterable
from collections.abc import Mapping
from collections.abc import Sequence
from coxpois.commands.check import Check
from coxpois.commands.compare import Comparison
from coxpois.commands.simulate import Simulation
from coxpois.companions.common.result import Result
from coxpois.companions.incidence.simulation import simulate_incidence as simulate_incidence
from coxpois.description.result import Description
from coxpois.errors import CoxpoisError as CoxpoisError
from coxpois.errors import FitWarning as FitWarning
from coxpois.errors import InputError as InputError
from coxpois.options.types import ByName
from coxpois.options.types import DaskClient
from coxpois.options.types import Names
from coxpois.options.types import PathLike
from coxpois.options.types import TableLike
from coxpois.random_effects.covariance.protocol import Covariance
from coxpois.random_effects.covariance.protocol import Parameter as Parameter
from coxpois.random_effects.covariance.protocol import SparseCovariance
from coxpois.results.fit import Fit as Fit
from coxpois.version import __version__ as __version__
from datetime import date
from typing import Literal
import polars as pl

__all__ = [
    "CoxpoisError",
    "Fit",
    "FitWarning",
    "InputError",
    "Parameter",
    "__version__",
    "aggregate",
    "check",
    "compare",
    "describe",
    "fit",
    "fit_many",
    "gee",
    "hybrid",
    "incidence",
    "load",
    "predict",
    "simulate",
    "simulate_incidence",
    "smr",
    "timeseries",
]

def aggregate(
    sample: TableLike | None = None,
    *,
    totals: TableLike | None = None,
    clusters: Names | None = None,
    event: str | None = None,
    event_value: str | float | Sequence[str | float] | None = (),
    blank_event: Literal['censored', 'missing'] | None = None,
    missing: Literal['drop', 'error'] | None = 'drop',
    where: str | None = None,
    formula: str | None = None,
    reference: ByName[str | float] | None = {},
    out: PathLike | None = None,
    method: Literal['individual', 'aggregated', 'combined'] | None = 'combined',
    correction: bool | None = None,
    fix: ByName[float] | None = {},
    sandwich: Literal['corrected', 'plain'] | None = 'corrected',
    per: ByName[float | Literal['iqr']] | None = {},
    max_iterations: int | None = 50,
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> Result:
    r"""Rate ratios from a survey combined with registry totals.

    Parameters
    ----------
    sample : TableLike
        One row per sampled person: group, event, covariates. Required.
    totals : TableLike
        One row per group: group, population and cases (sample included), group covariates.
    clusters : Names
        The group's column, in every table. Default: group.
    event : str
        The sampled person's outcome. Default: event or status.
    event_value : str | float | Sequence[str | float]
        Values that count as the event. Default: 1, true, yes.
    blank_event : Literal['censored', 'missing']
        What a blank outcome means. Default: missing, but the run asks if blanks seem to stand for the living.
    missing : Literal['drop', 'error']
        What to do with sample rows that lack a model value. Default: drop.
    where : str
        Keep the groups where this SQL condition on the totals holds.
    formula : str
        The covariates, as in 'pm25 + C(education)'. Default: columns with no role.
    reference : ByName[str | float]
        The reference level of a factor.
    out : PathLike
        The folder for the results. On the command line the default is coxpois-out.
    method : Literal['individual', 'aggregated', 'combined']
        Fit the sample's outcomes, the groups' totals, or both. Default: combined.
    correction : bool
        Undo the flattening that sampled covariates cause. Default: on wherever totals are fitted.
    fix : ByName[float]
        Hold the variance between groups; individual.variance or aggregated.variance holds one part's.
    sandwich : Literal['corrected', 'plain']
        The robust variance: corrected for each group's leverage, with Student's t, or plain as in R. Default:
        corrected.
    per : ByName[float | Literal['iqr']]
        The increment for a rate ratio. Default: 1.
    max_iterations : int
        Give up after this many iterations. Default: 50.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    Result
        Its tables are `coefficients`, with the rate ratios, and `dispersion`, with the variance between groups.

    Examples
    --------
    With the tables that examples/aggregate.py writes:

    >>> result = coxpois.aggregate("survey.csv", totals="registry.csv", formula="pm25 + smoker", per={"pm25": 10})
    >>> ratios = result.coefficients.select("term", "rr", "rr_low", "rr_high")
    """

def check(
    primary: TableLike | None = None,
    *,
    secondary: TableLike | Sequence[TableLike] | None = (),
    store: PathLike | None = None,
    key: Names | None = (),
    start: str | None = None,
    stop: str | None = None,
    event: str | None = None,
    event_value: str | float | Sequence[str | float] | None = (),
    blank_event: Literal['censored', 'missing'] | None = None,
    origin: str | None = None,
    id: str | None = None,
    strata: Names | None = None,
    weight: str | None = None,
    weight_kind: Literal['sampling', 'counts'] | None = None,
    multiplier: str | None = None,
    offset: str | None = None,
    secondary_start: str | None = None,
    secondary_stop: str | None = None,
    period: Names | None = (),
    missing: Literal['drop', 'error'] | None = 'drop',
    gaps: Literal['error', 'drop', 'carry'] | None = 'error',
    where: str | None = None,
    window: ByName[str | float] | None = {},
    lag: ByName[str | float] | None = {},
    derive: ByName[str] | None = {},
    split_at: str | float | Sequence[str | float] | None = (),
    count: str | None = None,
    person_time: str | None = None,
    formula: str | None = None,
    reference: ByName[str | float] | None = {},
    ties: Literal['efron', 'breslow'] | None = 'efron',
    robust: str | None = None,
    sandwich: Literal['corrected', 'plain'] | None = 'corrected',
    survey_strata: str | None = None,
    per: ByName[float | Literal['iqr']] | None = {},
    clusters: Names | None = (),
    locations: ByName[TableLike] | None = {},
    distances: ByName[TableLike] | None = {},
    neighbors: ByName[TableLike] | None = {},
    boundaries: ByName[TableLike] | None = {},
    boundary_id: str | ByName[str] | None = {},
    covariance: Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance | Mapping[str, Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance] | None = None,
    kernel: Literal['exponential', 'gaussian', 'quadratic', 'linear'] | None = 'exponential',
    nearest: int | None = None,
    nugget: bool | None = None,
    cluster_weight: str | None = None,
    cluster_table: ByName[TableLike] | None = {},
    link_weight: str | None = None,
    per_cluster: bool | None = False,
    dispersion: Literal['reml', 'moments', 'pairs', 'gamma'] | None = 'reml',
    fix: ByName[float] | None = {},
    information: Literal['observed', 'expected'] | None = 'observed',
    out: PathLike | None = None,
    residuals: Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none'] | Sequence[Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none']] | None = ('martingale', 'score', 'dfbeta'),
    report: bool | None = True,
    label: ByName[str] | None = {},
    time_unit: Literal['hours', 'days', 'weeks', 'months', 'years'] | None = None,
    min_cell: int | None = None,
    by: Names | None = (),
    curve: ByName[float] | None = {},
    curve_at: ByName[str | float] | None = {},
    ph_test: bool | None = False,
    diagnostics: bool | None = False,
    bootstrap: int | None = 0,
    bootstrap_size: int | None = None,
    seed: int | None = 1,
    scenario: str | Sequence[str] | Mapping[str, str | float] | None = (),
    threads: int | None = None,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | DaskClient | None = None,
    resume: bool | None = False,
    max_iterations: int | None = 100,
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> Check:
    r"""Given fit's options, report roles, counts and every problem, without fitting.

    Parameters
    ----------
    primary : TableLike
        One row per person, or per spell at risk over (start, stop].
    secondary : TableLike | Sequence[TableLike]
        Exposure by city or person, over (start, stop] or calendar periods; with no times, a lookup.
    store : PathLike
        A store written by `coxpois load`, in place of the files.
    key : Names
        Columns that link the tables. Default: those that both have.
    start : str
        Entry time. Default: start, tstart or sttime; with none, time 0.
    stop : str
        Exit time. Default: stop, tstop, endtime or time.
    event : str
        Outcome at the exit time. Default: event or status.
    event_value : str | float | Sequence[str | float]
        Values that count as the event. Default: 1, true, yes.
    blank_event : Literal['censored', 'missing']
        What a blank outcome means. Default: missing, but the run asks if blanks seem to stand for the living.
    origin : str
        Analysis time is time minus this: a birth date gives the age scale.
    id : str
        The person. Default: id.
    strata : Names
        Columns whose combinations have their own baseline hazard. Default: stratum or strata.
    weight : str
        Case weight: how many people the row stands for.
    weight_kind : Literal['sampling', 'counts']
        Whether the weights undo a sampling, or count identical rows. Default: sampling, if a weight is fractional or
        --robust is given; else the run asks.
    multiplier : str
        A factor on the row's hazard.
    offset : str
        A term added to the row's log hazard.
    secondary_start : str
        Start of a secondary table's intervals, if named otherwise.
    secondary_stop : str
        End of a secondary table's intervals, if named otherwise.
    period : Names
        A secondary table's year, year and month, or date, in place of start and stop. Default: date, or else year with
        any month and day.
    missing : Literal['drop', 'error']
        What to do with primary rows that lack a model value. Default: drop.
    gaps : Literal['error', 'drop', 'carry']
        What to do with follow-up that has no exposure. Default: error.
    where : str
        Keep the rows, or the person-time, where this SQL condition holds.
    window : ByName[str | float]
        Average a secondary column over a moving window, as in pm25=3y.
    lag : ByName[str | float]
        End that window earlier, as in pm25=1y.
    derive : ByName[str]
        A new column, in the language of --where, as in 'quartile=ntile(pm25, 4)'.
    split_at : str | float | Sequence[str | float]
        Cut analysis time at these times into a factor 'band', for terms such as pm25:band.
    count : str
        Events in each row, which is then a cell: Poisson regression.
    person_time : str
        Person-time in each cell, or its expected events, with --count.
    formula : str
        The covariates, as in 'pm25 + C(education)'. Default: columns with no role.
    reference : ByName[str | float]
        The reference level of a factor.
    ties : Literal['efron', 'breslow']
        How tied event times are handled. Default: efron.
    robust : str
        Sandwich variance, whose independent groups are this column's values, or combinations A,B. Default: without
        --clusters, the key of a shared exposure, or else the id if some have several events. "" for none.
    sandwich : Literal['corrected', 'plain']
        The robust variance: corrected for each group's leverage, with Student's t, or plain as in R. Default:
        corrected.
    survey_strata : str
        A survey's design strata, within which the --robust groups are its sampling units.
    per : ByName[float | Literal['iqr']]
        The increment for a hazard ratio, as in pm25=10. Default: 1.
    clusters : Names
        Nested levels with random effects, coarsest first.
    locations : ByName[TableLike]
        A table of the level's column with x, y or lon, lat.
    distances : ByName[TableLike]
        A table of from, to, distance. Absent pairs are unrelated.
    neighbors : ByName[TableLike]
        A table of from, to; a GAL file; or a US Census adjacency file.
    boundaries : ByName[TableLike]
        A shapefile, GeoJSON or GeoPackage, for centroids, neighbors and the map.
    boundary_id : str | ByName[str]
        The column of --boundaries that has the clusters' labels. Default: the level's name.
    covariance : Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance | Mapping[str, Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance]
        distance-decay, car, moving-average or nested, for levels with one of those files. Default: distance-decay; for
        --neighbors, car, or moving-average with --link-weight or a published --dispersion.
    kernel : Literal['exponential', 'gaussian', 'quadratic', 'linear']
        How correlation falls with distance. Default: exponential.
    nearest : int
        Exponential decay through each cluster's N nearest predecessors. Default: exact up to 500 clusters in a parent,
        30 up to 5,000, and 10 beyond.
    nugget : bool
        Give each spatially correlated level an independent part too. Default: on for car and for decay with distance,
        under reml.
    cluster_weight : str
        A column of the geometry file, or of --cluster-table, that scales each cluster's spread.
    cluster_table : ByName[TableLike]
        A table of the level's column and its --cluster-weight.
    link_weight : str
        A column of --neighbors that weights a moving average's links; 1/COL for its inverse.
    per_cluster : bool
        Each parent has its own lower-level parameters (needs --dispersion moments).
    dispersion : Literal['reml', 'moments', 'pairs', 'gamma']
        The estimator of the variances. Default: reml.
    fix : ByName[float]
        Hold a variance, range, rho or nugget, as in city.range=300.
    information : Literal['observed', 'expected']
        The information behind standard errors. Default: observed.
    out : PathLike
        The folder for the results. On the command line the default is coxpois-out.
    residuals : Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none'] | Sequence[Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none']]
        Residual files to write: martingale, score, dfbeta, deviance, schoenfeld or none. Default:
        martingale,score,dfbeta.
    report : bool
        Write report.html. Default: on.
    label : ByName[str]
        What tables and figures call a variable, or a level such as stage[3].
    time_unit : Literal['hours', 'days', 'weeks', 'months', 'years']
        What the times count, if they are not dates.
    min_cell : int
        Hide counts from 1 to one below this, and what would give them away.
    by : Names
        Also fit the model in each subgroup of each of these columns.
    curve : ByName[float]
        The hazard ratio along an exposure, against this reference value.
    curve_at : ByName[str | float]
        Where to hold a variable that interacts with a curve's exposure.
    ph_test : bool
        Test proportional hazards.
    diagnostics : bool
        Add concordance and the most influential clusters.
    bootstrap : int
        Refit this many resamples of the --robust groups, else top-level clusters, else people.
    bootstrap_size : int
        Groups in each resample (m out of n). Default: all.
    seed : int
        The seed of the random numbers. Default: 1.
    scenario : str | Sequence[str] | Mapping[str, str | float]
        Count the events that a policy would have avoided, as in 'pm25=least(pm25, 8)'.
    threads : int
        Threads to use. Default: the cores this process may use.
    memory : str | int
        Memory for data, as in 500MB. Default: half of what this process may use.
    scratch : PathLike
        Where private scratch files go. Default: the system's temporary folder.
    workers : int
        Start a local Dask cluster of this many processes.
    scheduler : str | DaskClient
        Run on this Dask cluster.
    resume : bool
        Continue from the checkpoint that a killed run left for the same --out.
    max_iterations : int
        Give up after this many iterations. Default: 100.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    Check
        The problems that would stop a fit, and the warnings that would not.

    Examples
    --------
    >>> coxpois.check("acs.parquet", secondary="pm.parquet", clusters=["city"]).problems
    []
    """

def compare(
    *fits: Fit | PathLike | Sequence[Fit | PathLike] | Mapping[str, Fit | PathLike],
    terms: Names | None = (),
    min_cell: int | None = None,
    out: PathLike | None = None,
) -> Comparison:
    r"""Put several fits in one table and one forest plot.

    Parameters
    ----------
    *fits : Fit | PathLike | Sequence[Fit | PathLike] | Mapping[str, Fit | PathLike]
        Each is a fit, the folder of a saved one, a folder of models, a list of those, or a dict of fits by name.
    terms : Names
        The variables or terms to show, or all. Default: the exposures, if there are any.
    min_cell : int
        Hide counts from 1 to one below this, and what would give them away. Never less than a fit's own.
    out : PathLike
        The folder for the table and the plot. On the command line the default is coxpois-comparison.

    Returns
    -------
    Comparison
        The hazard ratios side by side, with likelihood-ratio tests between nested models.

    Examples
    --------
    >>> fits = {formula: coxpois.fit("acs.parquet", formula=formula) for formula in ["x1", "x1 + x2"]}
    >>> coxpois.compare(fits, terms=["x1"]).table["model"].to_list()
    ['x1', 'x1 + x2']
    """

def describe(
    primary: TableLike | None = None,
    *,
    secondary: TableLike | Sequence[TableLike] | None = (),
    store: PathLike | None = None,
    key: Names | None = (),
    start: str | None = None,
    stop: str | None = None,
    event: str | None = None,
    event_value: str | float | Sequence[str | float] | None = (),
    blank_event: Literal['censored', 'missing'] | None = None,
    origin: str | None = None,
    id: str | None = None,
    strata: Names | None = None,
    weight: str | None = None,
    weight_kind: Literal['sampling', 'counts'] | None = None,
    multiplier: str | None = None,
    offset: str | None = None,
    secondary_start: str | None = None,
    secondary_stop: str | None = None,
    period: Names | None = (),
    missing: Literal['drop', 'error'] | None = 'drop',
    gaps: Literal['error', 'drop', 'carry'] | None = 'error',
    where: str | None = None,
    window: ByName[str | float] | None = {},
    lag: ByName[str | float] | None = {},
    derive: ByName[str] | None = {},
    split_at: str | float | Sequence[str | float] | None = (),
    count: str | None = None,
    person_time: str | None = None,
    by: Names | None = (),
    variables: Names | None = (),
    formula: str | None = None,
    model: str | None = None,
    model_formula: ByName[str] | None = {},
    complete_cases: bool | None = False,
    competing: str | float | Sequence[str | float] | None = (),
    times: str | float | date | Iterable[str | float | date] | None = (),
    curves_from: str | float | None = None,
    robust: str | None = None,
    clusters: Names | None = (),
    survey_strata: str | None = None,
    sandwich: Literal['corrected', 'plain'] | None = 'corrected',
    label: ByName[str] | None = {},
    time_unit: Literal['hours', 'days', 'weeks', 'months', 'years'] | None = None,
    min_cell: int | None = None,
    out: PathLike | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> Description:
    r"""Describe a cohort: Table 1, rates, exclusions and survival curves.

    In place of `primary`, give the control file of the fit.

    Parameters
    ----------
    primary : TableLike
        One row per person, or per spell at risk over (start, stop].
    secondary : TableLike | Sequence[TableLike]
        Exposure by city or person, over (start, stop] or calendar periods; with no times, a lookup.
    store : PathLike
        A store written by `coxpois load`, in place of the files.
    key : Names
        Columns that link the tables. Default: those that both have.
    start : str
        Entry time. Default: start, tstart or sttime; with none, time 0.
    stop : str
        Exit time. Default: stop, tstop, endtime or time.
    event : str
        Outcome at the exit time. Default: event or status.
    event_value : str | float | Sequence[str | float]
        Values that count as the event. Default: 1, true, yes.
    blank_event : Literal['censored', 'missing']
        What a blank outcome means. Default: missing, but the run asks if blanks seem to stand for the living.
    origin : str
        Analysis time is time minus this: a birth date gives the age scale.
    id : str
        The person. Default: id.
    strata : Names
        Columns whose combinations have their own baseline hazard. Default: stratum or strata.
    weight : str
        Case weight: how many people the row stands for.
    weight_kind : Literal['sampling', 'counts']
        Whether the weights undo a sampling, or count identical rows. Default: sampling, if a weight is fractional or
        --robust is given; else the run asks.
    multiplier : str
        A factor on the row's hazard.
    offset : str
        A term added to the row's log hazard.
    secondary_start : str
        Start of a secondary table's intervals, if named otherwise.
    secondary_stop : str
        End of a secondary table's intervals, if named otherwise.
    period : Names
        A secondary table's year, year and month, or date, in place of start and stop. Default: date, or else year with
        any month and day.
    missing : Literal['drop', 'error']
        What to do with primary rows that lack a model value. Default: drop.
    gaps : Literal['error', 'drop', 'carry']
        What to do with follow-up that has no exposure. Default: error.
    where : str
        Keep the rows, or the person-time, where this SQL condition holds.
    window : ByName[str | float]
        Average a secondary column over a moving window, as in pm25=3y.
    lag : ByName[str | float]
        End that window earlier, as in pm25=1y.
    derive : ByName[str]
        A new column, in the language of --where, as in 'quartile=ntile(pm25, 4)'.
    split_at : str | float | Sequence[str | float]
        Cut analysis time at these times into a factor 'band', for terms such as pm25:band.
    count : str
        Events in each row, which is then a cell: Poisson regression.
    person_time : str
        Person-time in each cell, or its expected events, with --count.
    by : Names
        A table and curves by each of these columns. A quantity is cut at its quartiles of person-time.
    variables : Names
        What to summarise; C(x) gives levels. Default: the models' variables and the strata.
    formula : str
        A model whose variables are summarised, and complete cases counted.
    model : str
        Describe the cohort of this model of the control file.
    model_formula : ByName[str]
        More such models. Default: those of the control file.
    complete_cases : bool
        Leave out rows that lack a value of a model's variable, as a fit does.
    competing : str | float | Sequence[str | float]
        Outcomes that compete with the event, or `other`: gives Aalen-Johansen curves.
    times : str | float | date | Iterable[str | float | date]
        The times of the numbers at risk, or FROM:TO:STEP. Default: round ones.
    curves_from : str | float
        Begin the curves at this analysis time, as in 65y. Default: once enough people are at risk.
    robust : str
        Intervals take these groups as the independent units. Default: as in a fit.
    clusters : Names
        Without --robust, the top level's clusters are those units.
    survey_strata : str
        A survey's design strata, within which the --robust groups are its sampling units.
    sandwich : Literal['corrected', 'plain']
        The robust variance: corrected for each group's leverage, with Student's t, or plain as in R. Default:
        corrected.
    label : ByName[str]
        What tables and figures call a variable, or a level such as stage[3].
    time_unit : Literal['hours', 'days', 'weeks', 'months', 'years']
        What the times count, if they are not dates.
    min_cell : int
        Hide counts from 1 to one below this, and what would give them away.
    out : PathLike
        The folder for the results. On the command line the default is coxpois-description.
    threads : int
        Threads to use. Default: the cores this process may use.
    memory : str | int
        Memory for data, as in 500MB. Default: half of what this process may use.
    scratch : PathLike
        Where private scratch files go. Default: the system's temporary folder.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    Description
        The flow of exclusions, Table 1, rates and curves. Nothing is written unless `out` is given.

    Examples
    --------
    >>> description = coxpois.describe("acs.parquet", secondary="pm.parquet", formula="pm25 + x1", by="pm25")
    >>> list(description.tables)
    ['flow', 'rates', 'cohort', 'curves', 'at_risk']
    """

def fit(
    primary: TableLike | None = None,
    *,
    secondary: TableLike | Sequence[TableLike] | None = (),
    store: PathLike | None = None,
    key: Names | None = (),
    start: str | None = None,
    stop: str | None = None,
    event: str | None = None,
    event_value: str | float | Sequence[str | float] | None = (),
    blank_event: Literal['censored', 'missing'] | None = None,
    origin: str | None = None,
    id: str | None = None,
    strata: Names | None = None,
    weight: str | None = None,
    weight_kind: Literal['sampling', 'counts'] | None = None,
    multiplier: str | None = None,
    offset: str | None = None,
    secondary_start: str | None = None,
    secondary_stop: str | None = None,
    period: Names | None = (),
    missing: Literal['drop', 'error'] | None = 'drop',
    gaps: Literal['error', 'drop', 'carry'] | None = 'error',
    where: str | None = None,
    window: ByName[str | float] | None = {},
    lag: ByName[str | float] | None = {},
    derive: ByName[str] | None = {},
    split_at: str | float | Sequence[str | float] | None = (),
    count: str | None = None,
    person_time: str | None = None,
    formula: str | None = None,
    reference: ByName[str | float] | None = {},
    ties: Literal['efron', 'breslow'] | None = 'efron',
    robust: str | None = None,
    sandwich: Literal['corrected', 'plain'] | None = 'corrected',
    survey_strata: str | None = None,
    per: ByName[float | Literal['iqr']] | None = {},
    clusters: Names | None = (),
    locations: ByName[TableLike] | None = {},
    distances: ByName[TableLike] | None = {},
    neighbors: ByName[TableLike] | None = {},
    boundaries: ByName[TableLike] | None = {},
    boundary_id: str | ByName[str] | None = {},
    covariance: Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance | Mapping[str, Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance] | None = None,
    kernel: Literal['exponential', 'gaussian', 'quadratic', 'linear'] | None = 'exponential',
    nearest: int | None = None,
    nugget: bool | None = None,
    cluster_weight: str | None = None,
    cluster_table: ByName[TableLike] | None = {},
    link_weight: str | None = None,
    per_cluster: bool | None = False,
    dispersion: Literal['reml', 'moments', 'pairs', 'gamma'] | None = 'reml',
    fix: ByName[float] | None = {},
    information: Literal['observed', 'expected'] | None = 'observed',
    out: PathLike | None = None,
    residuals: Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none'] | Sequence[Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none']] | None = ('martingale', 'score', 'dfbeta'),
    report: bool | None = True,
    label: ByName[str] | None = {},
    time_unit: Literal['hours', 'days', 'weeks', 'months', 'years'] | None = None,
    min_cell: int | None = None,
    by: Names | None = (),
    curve: ByName[float] | None = {},
    curve_at: ByName[str | float] | None = {},
    ph_test: bool | None = False,
    diagnostics: bool | None = False,
    bootstrap: int | None = 0,
    bootstrap_size: int | None = None,
    seed: int | None = 1,
    scenario: str | Sequence[str] | Mapping[str, str | float] | None = (),
    threads: int | None = None,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | DaskClient | None = None,
    resume: bool | None = False,
    max_iterations: int | None = 100,
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> Fit:
    r"""Fit a Cox model, with time-varying exposure and random effects.

    A table is a path, a glob, or a polars, pandas or Arrow table. In place of `primary`, give a .toml control file.

    Parameters
    ----------
    primary : TableLike
        One row per person, or per spell at risk over (start, stop].
    secondary : TableLike | Sequence[TableLike]
        Exposure by city or person, over (start, stop] or calendar periods; with no times, a lookup.
    store : PathLike
        A store written by `coxpois load`, in place of the files.
    key : Names
        Columns that link the tables. Default: those that both have.
    start : str
        Entry time. Default: start, tstart or sttime; with none, time 0.
    stop : str
        Exit time. Default: stop, tstop, endtime or time.
    event : str
        Outcome at the exit time. Default: event or status.
    event_value : str | float | Sequence[str | float]
        Values that count as the event. Default: 1, true, yes.
    blank_event : Literal['censored', 'missing']
        What a blank outcome means. Default: missing, but the run asks if blanks seem to stand for the living.
    origin : str
        Analysis time is time minus this: a birth date gives the age scale.
    id : str
        The person. Default: id.
    strata : Names
        Columns whose combinations have their own baseline hazard. Default: stratum or strata.
    weight : str
        Case weight: how many people the row stands for.
    weight_kind : Literal['sampling', 'counts']
        Whether the weights undo a sampling, or count identical rows. Default: sampling, if a weight is fractional or
        --robust is given; else the run asks.
    multiplier : str
        A factor on the row's hazard.
    offset : str
        A term added to the row's log hazard.
    secondary_start : str
        Start of a secondary table's intervals, if named otherwise.
    secondary_stop : str
        End of a secondary table's intervals, if named otherwise.
    period : Names
        A secondary table's year, year and month, or date, in place of start and stop. Default: date, or else year with
        any month and day.
    missing : Literal['drop', 'error']
        What to do with primary rows that lack a model value. Default: drop.
    gaps : Literal['error', 'drop', 'carry']
        What to do with follow-up that has no exposure. Default: error.
    where : str
        Keep the rows, or the person-time, where this SQL condition holds.
    window : ByName[str | float]
        Average a secondary column over a moving window, as in pm25=3y.
    lag : ByName[str | float]
        End that window earlier, as in pm25=1y.
    derive : ByName[str]
        A new column, in the language of --where, as in 'quartile=ntile(pm25, 4)'.
    split_at : str | float | Sequence[str | float]
        Cut analysis time at these times into a factor 'band', for terms such as pm25:band.
    count : str
        Events in each row, which is then a cell: Poisson regression.
    person_time : str
        Person-time in each cell, or its expected events, with --count.
    formula : str
        The covariates, as in 'pm25 + C(education)'. Default: columns with no role.
    reference : ByName[str | float]
        The reference level of a factor.
    ties : Literal['efron', 'breslow']
        How tied event times are handled. Default: efron.
    robust : str
        Sandwich variance, whose independent groups are this column's values, or combinations A,B. Default: without
        --clusters, the key of a shared exposure, or else the id if some have several events. "" for none.
    sandwich : Literal['corrected', 'plain']
        The robust variance: corrected for each group's leverage, with Student's t, or plain as in R. Default:
        corrected.
    survey_strata : str
        A survey's design strata, within which the --robust groups are its sampling units.
    per : ByName[float | Literal['iqr']]
        The increment for a hazard ratio, as in pm25=10. Default: 1.
    clusters : Names
        Nested levels with random effects, coarsest first.
    locations : ByName[TableLike]
        A table of the level's column with x, y or lon, lat.
    distances : ByName[TableLike]
        A table of from, to, distance. Absent pairs are unrelated.
    neighbors : ByName[TableLike]
        A table of from, to; a GAL file; or a US Census adjacency file.
    boundaries : ByName[TableLike]
        A shapefile, GeoJSON or GeoPackage, for centroids, neighbors and the map.
    boundary_id : str | ByName[str]
        The column of --boundaries that has the clusters' labels. Default: the level's name.
    covariance : Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance | Mapping[str, Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance]
        distance-decay, car, moving-average or nested, for levels with one of those files. Default: distance-decay; for
        --neighbors, car, or moving-average with --link-weight or a published --dispersion.
    kernel : Literal['exponential', 'gaussian', 'quadratic', 'linear']
        How correlation falls with distance. Default: exponential.
    nearest : int
        Exponential decay through each cluster's N nearest predecessors. Default: exact up to 500 clusters in a parent,
        30 up to 5,000, and 10 beyond.
    nugget : bool
        Give each spatially correlated level an independent part too. Default: on for car and for decay with distance,
        under reml.
    cluster_weight : str
        A column of the geometry file, or of --cluster-table, that scales each cluster's spread.
    cluster_table : ByName[TableLike]
        A table of the level's column and its --cluster-weight.
    link_weight : str
        A column of --neighbors that weights a moving average's links; 1/COL for its inverse.
    per_cluster : bool
        Each parent has its own lower-level parameters (needs --dispersion moments).
    dispersion : Literal['reml', 'moments', 'pairs', 'gamma']
        The estimator of the variances. Default: reml.
    fix : ByName[float]
        Hold a variance, range, rho or nugget, as in city.range=300.
    information : Literal['observed', 'expected']
        The information behind standard errors. Default: observed.
    out : PathLike
        The folder for the results. On the command line the default is coxpois-out.
    residuals : Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none'] | Sequence[Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none']]
        Residual files to write: martingale, score, dfbeta, deviance, schoenfeld or none. Default:
        martingale,score,dfbeta.
    report : bool
        Write report.html. Default: on.
    label : ByName[str]
        What tables and figures call a variable, or a level such as stage[3].
    time_unit : Literal['hours', 'days', 'weeks', 'months', 'years']
        What the times count, if they are not dates.
    min_cell : int
        Hide counts from 1 to one below this, and what would give them away.
    by : Names
        Also fit the model in each subgroup of each of these columns.
    curve : ByName[float]
        The hazard ratio along an exposure, against this reference value.
    curve_at : ByName[str | float]
        Where to hold a variable that interacts with a curve's exposure.
    ph_test : bool
        Test proportional hazards.
    diagnostics : bool
        Add concordance and the most influential clusters.
    bootstrap : int
        Refit this many resamples of the --robust groups, else top-level clusters, else people.
    bootstrap_size : int
        Groups in each resample (m out of n). Default: all.
    seed : int
        The seed of the random numbers. Default: 1.
    scenario : str | Sequence[str] | Mapping[str, str | float]
        Count the events that a policy would have avoided, as in 'pm25=least(pm25, 8)'.
    threads : int
        Threads to use. Default: the cores this process may use.
    memory : str | int
        Memory for data, as in 500MB. Default: half of what this process may use.
    scratch : PathLike
        Where private scratch files go. Default: the system's temporary folder.
    workers : int
        Start a local Dask cluster of this many processes.
    scheduler : str | DaskClient
        Run on this Dask cluster.
    resume : bool
        Continue from the checkpoint that a killed run left for the same --out.
    max_iterations : int
        Give up after this many iterations. Default: 100.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    Fit
        The estimates and their tables. Nothing is written unless `out` is given.

    Examples
    --------
    >>> fit = coxpois.fit("acs.parquet", secondary="pm.parquet", formula="pm25 + x1", clusters=["city"])
    >>> fit.coefficients["term"].to_list()
    ['pm25', 'x1']
    """

def fit_many(
    control: PathLike,
    *,
    primary: TableLike | None = None,
    secondary: TableLike | Sequence[TableLike] | None = (),
    store: PathLike | None = None,
    key: Names | None = (),
    start: str | None = None,
    stop: str | None = None,
    event: str | None = None,
    event_value: str | float | Sequence[str | float] | None = (),
    blank_event: Literal['censored', 'missing'] | None = None,
    origin: str | None = None,
    id: str | None = None,
    strata: Names | None = None,
    weight: str | None = None,
    weight_kind: Literal['sampling', 'counts'] | None = None,
    multiplier: str | None = None,
    offset: str | None = None,
    secondary_start: str | None = None,
    secondary_stop: str | None = None,
    period: Names | None = (),
    missing: Literal['drop', 'error'] | None = 'drop',
    gaps: Literal['error', 'drop', 'carry'] | None = 'error',
    where: str | None = None,
    window: ByName[str | float] | None = {},
    lag: ByName[str | float] | None = {},
    derive: ByName[str] | None = {},
    split_at: str | float | Sequence[str | float] | None = (),
    count: str | None = None,
    person_time: str | None = None,
    formula: str | None = None,
    reference: ByName[str | float] | None = {},
    ties: Literal['efron', 'breslow'] | None = 'efron',
    robust: str | None = None,
    sandwich: Literal['corrected', 'plain'] | None = 'corrected',
    survey_strata: str | None = None,
    per: ByName[float | Literal['iqr']] | None = {},
    clusters: Names | None = (),
    locations: ByName[TableLike] | None = {},
    distances: ByName[TableLike] | None = {},
    neighbors: ByName[TableLike] | None = {},
    boundaries: ByName[TableLike] | None = {},
    boundary_id: str | ByName[str] | None = {},
    covariance: Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance | Mapping[str, Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance] | None = None,
    kernel: Literal['exponential', 'gaussian', 'quadratic', 'linear'] | None = 'exponential',
    nearest: int | None = None,
    nugget: bool | None = None,
    cluster_weight: str | None = None,
    cluster_table: ByName[TableLike] | None = {},
    link_weight: str | None = None,
    per_cluster: bool | None = False,
    dispersion: Literal['reml', 'moments', 'pairs', 'gamma'] | None = 'reml',
    fix: ByName[float] | None = {},
    information: Literal['observed', 'expected'] | None = 'observed',
    out: PathLike | None = None,
    residuals: Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none'] | Sequence[Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none']] | None = ('martingale', 'score', 'dfbeta'),
    report: bool | None = True,
    label: ByName[str] | None = {},
    time_unit: Literal['hours', 'days', 'weeks', 'months', 'years'] | None = None,
    min_cell: int | None = None,
    by: Names | None = (),
    curve: ByName[float] | None = {},
    curve_at: ByName[str | float] | None = {},
    ph_test: bool | None = False,
    diagnostics: bool | None = False,
    bootstrap: int | None = 0,
    bootstrap_size: int | None = None,
    seed: int | None = 1,
    scenario: str | Sequence[str] | Mapping[str, str | float] | None = (),
    threads: int | None = None,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | DaskClient | None = None,
    resume: bool | None = False,
    max_iterations: int | None = 100,
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> dict[str, Fit]:
    r"""Fit each [models.NAME] of a control file over one import of its tables. Keywords override the file.

    Parameters
    ----------
    control : PathLike
        A TOML file whose keys are the options of `fit`.
    primary : TableLike
        One row per person, or per spell at risk over (start, stop].
    secondary : TableLike | Sequence[TableLike]
        Exposure by city or person, over (start, stop] or calendar periods; with no times, a lookup.
    store : PathLike
        A store written by `coxpois load`, in place of the files.
    key : Names
        Columns that link the tables. Default: those that both have.
    start : str
        Entry time. Default: start, tstart or sttime; with none, time 0.
    stop : str
        Exit time. Default: stop, tstop, endtime or time.
    event : str
        Outcome at the exit time. Default: event or status.
    event_value : str | float | Sequence[str | float]
        Values that count as the event. Default: 1, true, yes.
    blank_event : Literal['censored', 'missing']
        What a blank outcome means. Default: missing, but the run asks if blanks seem to stand for the living.
    origin : str
        Analysis time is time minus this: a birth date gives the age scale.
    id : str
        The person. Default: id.
    strata : Names
        Columns whose combinations have their own baseline hazard. Default: stratum or strata.
    weight : str
        Case weight: how many people the row stands for.
    weight_kind : Literal['sampling', 'counts']
        Whether the weights undo a sampling, or count identical rows. Default: sampling, if a weight is fractional or
        --robust is given; else the run asks.
    multiplier : str
        A factor on the row's hazard.
    offset : str
        A term added to the row's log hazard.
    secondary_start : str
        Start of a secondary table's intervals, if named otherwise.
    secondary_stop : str
        End of a secondary table's intervals, if named otherwise.
    period : Names
        A secondary table's year, year and month, or date, in place of start and stop. Default: date, or else year with
        any month and day.
    missing : Literal['drop', 'error']
        What to do with primary rows that lack a model value. Default: drop.
    gaps : Literal['error', 'drop', 'carry']
        What to do with follow-up that has no exposure. Default: error.
    where : str
        Keep the rows, or the person-time, where this SQL condition holds.
    window : ByName[str | float]
        Average a secondary column over a moving window, as in pm25=3y.
    lag : ByName[str | float]
        End that window earlier, as in pm25=1y.
    derive : ByName[str]
        A new column, in the language of --where, as in 'quartile=ntile(pm25, 4)'.
    split_at : str | float | Sequence[str | float]
        Cut analysis time at these times into a factor 'band', for terms such as pm25:band.
    count : str
        Events in each row, which is then a cell: Poisson regression.
    person_time : str
        Person-time in each cell, or its expected events, with --count.
    formula : str
        The covariates, as in 'pm25 + C(education)'. Default: columns with no role.
    reference : ByName[str | float]
        The reference level of a factor.
    ties : Literal['efron', 'breslow']
        How tied event times are handled. Default: efron.
    robust : str
        Sandwich variance, whose independent groups are this column's values, or combinations A,B. Default: without
        --clusters, the key of a shared exposure, or else the id if some have several events. "" for none.
    sandwich : Literal['corrected', 'plain']
        The robust variance: corrected for each group's leverage, with Student's t, or plain as in R. Default:
        corrected.
    survey_strata : str
        A survey's design strata, within which the --robust groups are its sampling units.
    per : ByName[float | Literal['iqr']]
        The increment for a hazard ratio, as in pm25=10. Default: 1.
    clusters : Names
        Nested levels with random effects, coarsest first.
    locations : ByName[TableLike]
        A table of the level's column with x, y or lon, lat.
    distances : ByName[TableLike]
        A table of from, to, distance. Absent pairs are unrelated.
    neighbors : ByName[TableLike]
        A table of from, to; a GAL file; or a US Census adjacency file.
    boundaries : ByName[TableLike]
        A shapefile, GeoJSON or GeoPackage, for centroids, neighbors and the map.
    boundary_id : str | ByName[str]
        The column of --boundaries that has the clusters' labels. Default: the level's name.
    covariance : Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance | Mapping[str, Literal['nested', 'distance-decay', 'moving-average', 'car'] | Covariance | SparseCovariance]
        distance-decay, car, moving-average or nested, for levels with one of those files. Default: distance-decay; for
        --neighbors, car, or moving-average with --link-weight or a published --dispersion.
    kernel : Literal['exponential', 'gaussian', 'quadratic', 'linear']
        How correlation falls with distance. Default: exponential.
    nearest : int
        Exponential decay through each cluster's N nearest predecessors. Default: exact up to 500 clusters in a parent,
        30 up to 5,000, and 10 beyond.
    nugget : bool
        Give each spatially correlated level an independent part too. Default: on for car and for decay with distance,
        under reml.
    cluster_weight : str
        A column of the geometry file, or of --cluster-table, that scales each cluster's spread.
    cluster_table : ByName[TableLike]
        A table of the level's column and its --cluster-weight.
    link_weight : str
        A column of --neighbors that weights a moving average's links; 1/COL for its inverse.
    per_cluster : bool
        Each parent has its own lower-level parameters (needs --dispersion moments).
    dispersion : Literal['reml', 'moments', 'pairs', 'gamma']
        The estimator of the variances. Default: reml.
    fix : ByName[float]
        Hold a variance, range, rho or nugget, as in city.range=300.
    information : Literal['observed', 'expected']
        The information behind standard errors. Default: observed.
    out : PathLike
        The folder for the results. On the command line the default is coxpois-out.
    residuals : Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none'] | Sequence[Literal['martingale', 'score', 'dfbeta', 'deviance', 'schoenfeld', 'none']]
        Residual files to write: martingale, score, dfbeta, deviance, schoenfeld or none. Default:
        martingale,score,dfbeta.
    report : bool
        Write report.html. Default: on.
    label : ByName[str]
        What tables and figures call a variable, or a level such as stage[3].
    time_unit : Literal['hours', 'days', 'weeks', 'months', 'years']
        What the times count, if they are not dates.
    min_cell : int
        Hide counts from 1 to one below this, and what would give them away.
    by : Names
        Also fit the model in each subgroup of each of these columns.
    curve : ByName[float]
        The hazard ratio along an exposure, against this reference value.
    curve_at : ByName[str | float]
        Where to hold a variable that interacts with a curve's exposure.
    ph_test : bool
        Test proportional hazards.
    diagnostics : bool
        Add concordance and the most influential clusters.
    bootstrap : int
        Refit this many resamples of the --robust groups, else top-level clusters, else people.
    bootstrap_size : int
        Groups in each resample (m out of n). Default: all.
    seed : int
        The seed of the random numbers. Default: 1.
    scenario : str | Sequence[str] | Mapping[str, str | float]
        Count the events that a policy would have avoided, as in 'pm25=least(pm25, 8)'.
    threads : int
        Threads to use. Default: the cores this process may use.
    memory : str | int
        Memory for data, as in 500MB. Default: half of what this process may use.
    scratch : PathLike
        Where private scratch files go. Default: the system's temporary folder.
    workers : int
        Start a local Dask cluster of this many processes.
    scheduler : str | DaskClient
        Run on this Dask cluster.
    resume : bool
        Continue from the checkpoint that a killed run left for the same --out.
    max_iterations : int
        Give up after this many iterations. Default: 100.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    dict[str, Fit]
        The fits by name, in the file's order.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("two.toml").write_text("models.crude.formula = 'x1'\nmodels.adjusted.formula = 'x1 + x2'")
    >>> list(coxpois.fit_many("two.toml", primary="acs.parquet"))
    ['crude', 'adjusted']
    """

def gee(
    sample: TableLike | None = None,
    *,
    totals: TableLike | None = None,
    clusters: Names | None = None,
    event: str | None = None,
    event_value: str | float | Sequence[str | float] | None = (),
    blank_event: Literal['censored', 'missing'] | None = None,
    missing: Literal['drop', 'error'] | None = 'drop',
    where: str | None = None,
    formula: str | None = None,
    reference: ByName[str | float] | None = {},
    out: PathLike | None = None,
    weight: str | None = None,
    cells: TableLike | None = None,
    design: Literal['case-control', 'stratified', 'random', 'stratified-random'] | None = None,
    correlation: Literal['independence', 'exchangeable'] | None = 'independence',
    calibrate: str | None = None,
    sandwich: Literal['corrected', 'plain'] | None = 'corrected',
    per: ByName[float | Literal['iqr']] | None = {},
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> Result:
    r"""Odds ratios from a case-control or random sample of a clustered cohort.

    Parameters
    ----------
    sample : TableLike
        One row per sampled person: group, event, covariates. Required.
    totals : TableLike
        One row per group: group, population and cases (sample included), group covariates.
    clusters : Names
        The group's column, in every table. Default: group.
    event : str
        The sampled person's outcome. Default: event or status.
    event_value : str | float | Sequence[str | float]
        Values that count as the event. Default: 1, true, yes.
    blank_event : Literal['censored', 'missing']
        What a blank outcome means. Default: missing, but the run asks if blanks seem to stand for the living.
    missing : Literal['drop', 'error']
        What to do with sample rows that lack a model value. Default: drop.
    where : str
        Keep the groups, or the people, where this SQL condition holds.
    formula : str
        The covariates, as in 'pm25 + C(education)'. Default: columns with no role.
    reference : ByName[str | float]
        The reference level of a factor.
    out : PathLike
        The folder for the results. On the command line the default is coxpois-out.
    weight : str
        In place of --design: how many people each sampled one stands for.
    cells : TableLike
        For --calibrate, the whole cohort by cell: group, its variables, population, cases.
    design : Literal['case-control', 'stratified', 'random', 'stratified-random']
        How the sample was drawn: by outcome, from the whole cohort (case-control) or within each group (stratified); or
        whatever the outcome (random, stratified-random). Needed unless --weight is given.
    correlation : Literal['independence', 'exchangeable']
        The working correlation within a group. Default: independence.
    calibrate : str
        A formula whose totals, among cases and among non-cases, the weights must reproduce.
    sandwich : Literal['corrected', 'plain']
        The robust variance: corrected for each group's leverage, with Student's t, or plain as in R. Default:
        corrected.
    per : ByName[float | Literal['iqr']]
        The increment for an odds ratio. Default: 1.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    Result
        Its tables are `coefficients`, with the odds ratios, and `weights`, with the sampling weights.

    Examples
    --------
    With the tables that examples/gee.py writes:

    >>> result = coxpois.gee("sample.csv", totals="totals.csv", design="case-control", formula="age + smoker")
    >>> list(result.tables)
    ['coefficients', 'weights']
    """

def hybrid(
    sample: TableLike | None = None,
    *,
    totals: TableLike | None = None,
    clusters: Names | None = None,
    event: str | None = None,
    event_value: str | float | Sequence[str | float] | None = (),
    blank_event: Literal['censored', 'missing'] | None = None,
    missing: Literal['drop', 'error'] | None = 'drop',
    where: str | None = None,
    formula: str | None = None,
    reference: ByName[str | float] | None = {},
    out: PathLike | None = None,
    cells: TableLike | None = None,
    margins: TableLike | None = None,
    likelihood: Literal['exact', 'binomial', 'normal', 'poisson', 'mixed'] | None = 'exact',
    exact_groups: int | None = 0,
    per: ByName[float | Literal['iqr']] | None = {},
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> Result:
    r"""Odds ratios from area totals and a case-control sample in each area.

    Parameters
    ----------
    sample : TableLike
        One row per sampled person: group, event, covariates. Required.
    totals : TableLike
        One row per group: group, population and cases (sample included), group covariates. Required.
    clusters : Names
        The group's column, in every table. Default: group.
    event : str
        The sampled person's outcome. Default: event or status.
    event_value : str | float | Sequence[str | float]
        Values that count as the event. Default: 1, true, yes.
    blank_event : Literal['censored', 'missing']
        What a blank outcome means. Default: missing, but the run asks if blanks seem to stand for the living.
    missing : Literal['drop', 'error']
        What to do with sample rows that lack a model value. Default: drop.
    where : str
        Keep the groups where this SQL condition on the totals holds.
    formula : str
        The covariates, as in 'pm25 + C(education)'. Default: columns with no role.
    reference : ByName[str | float]
        The reference level of a factor.
    out : PathLike
        The folder for the results. On the command line the default is coxpois-out.
    cells : TableLike
        The population of every covariate cell: group, covariates, population.
    margins : TableLike
        In place of --cells: group, and how many people have each of two 0/1 covariates.
    likelihood : Literal['exact', 'binomial', 'normal', 'poisson', 'mixed']
        How the unsampled people enter. mixed starts from binomial and makes groups exact until the fit settles.
        Default: exact.
    exact_groups : int
        With an approximation, make this many groups exact: those with the fewest unsampled cases.
    per : ByName[float | Literal['iqr']]
        The increment for an odds ratio. Default: 1.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    Result
        Its table `coefficients` has the odds ratios. With `margins`, `association` relates the two covariates.

    Examples
    --------
    With the tables that examples/hybrid.py writes:

    >>> result = coxpois.hybrid("sample.csv", totals="totals.csv", cells="cells.csv", formula="smoker + road")
    >>> result.converged
    True
    """

def incidence(
    primary: TableLike | None = None,
    *,
    start: str | None = None,
    stop: str | None = None,
    event: str | None = None,
    blank_event: Literal['censored', 'missing'] | None = None,
    origin: str | None = None,
    missing: Literal['drop', 'error'] | None = 'drop',
    where: str | None = None,
    clusters: Names | None = (),
    horizon: float | None = None,
    formula: str | None = None,
    cause_formula: ByName[str] | None = {},
    reference: ByName[str | float] | None = {},
    structure: Literal['risk', 'time', 'block', 'complete'] | None = 'complete',
    nodes: int | None = 5,
    large_sample: bool | None = False,
    by: str | None = None,
    out: PathLike | None = None,
    threads: int | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> Result:
    r"""Cumulative incidence of competing risks in clusters.

    Parameters
    ----------
    primary : TableLike
        One row per person. Required.
    start : str
        Entry time. Default: start, tstart or sttime; with none, time 0.
    stop : str
        Exit time. Default: stop, tstop, endtime or time.
    event : str
        0 for censored, or the cause: 1, 2 and so on. Default: event or status.
    blank_event : Literal['censored', 'missing']
        What a blank outcome means. Default: missing, but the run asks if blanks seem to stand for the living.
    origin : str
        Analysis time is time minus this: a birth date gives the age scale.
    missing : Literal['drop', 'error']
        What to do with rows that lack a model value. Default: drop.
    where : str
        Keep the rows where this SQL condition holds.
    clusters : Names
        The column that names the family or centre. Required.
    horizon : float
        The time by which risks are defined. Required.
    formula : str
        Covariates of both risk and timing. Default: none.
    cause_formula : ByName[str]
        One cause's covariates, in place of --formula, as in '2=sex + smoker'.
    reference : ByName[str | float]
        The reference level of a factor.
    structure : Literal['risk', 'time', 'block', 'complete']
        Clusters differ in risk, in timing, in both independently (block), or in both jointly (complete). Default:
        complete.
    nodes : int
        Quadrature nodes per effect; 1 is the Laplace approximation. Default: 5.
    large_sample : bool
        Give plain Wald intervals, which are too narrow when clusters are few.
    by : str
        Give the curves for each value of this column.
    out : PathLike
        The folder for the results. On the command line the default is coxpois-out.
    threads : int
        Threads to use. Default: the cores this process may use.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    Result
        Its tables are `coefficients`, `dispersion`, `incidence` (the curves) and `concordance`.

    Examples
    --------
    >>> twins = coxpois.simulate_incidence(500, 2, structure="time")
    >>> coxpois.incidence(twins, clusters="family", horizon=80, structure="time").converged
    True
    """

def load(
    primary: TableLike | None = None,
    *,
    secondary: TableLike | Sequence[TableLike] | None = (),
    store: PathLike | None = None,
    memory: str | int | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> str:
    r"""Import tables once into a store that serves many fits.

    Parameters
    ----------
    primary : TableLike
        One row per person, or per spell at risk over (start, stop]. Required.
    secondary : TableLike | Sequence[TableLike]
        Exposure by city or person, over (start, stop] or calendar periods; with no times, a lookup.
    store : PathLike
        The store to write, such as cohort.h5. Required.
    memory : str | int
        Memory for data, as in 500MB. Default: half of what this process may use.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    str
        A description of the store's tables.

    Examples
    --------
    >>> description = coxpois.load("acs.parquet", secondary="pm.parquet", store="cohort.h5")
    >>> coxpois.fit(store="cohort.h5", formula="pm25", robust="city").converged
    True
    """

def predict(
    fit: Fit | PathLike,
    primary: TableLike | None = None,
    *,
    secondary: TableLike | Sequence[TableLike] | None = (),
    key: Names | None = (),
    period: Names | None = (),
    start: str | None = None,
    stop: str | None = None,
    missing: Literal['drop', 'error'] | None = 'drop',
    gaps: Literal['error', 'drop', 'carry'] | None = 'error',
    times: str | float | date | Iterable[str | float | date] | None = (),
    since_entry: bool | None = False,
    intervals: bool | None = True,
    average: bool | None = False,
    scenario: str | Sequence[str] | Mapping[str, str | float] | None = (),
    versus: str | Sequence[str] | Mapping[str, str | float] | None = (),
    effect: str | None = None,
    min_cell: int | None = None,
    out: PathLike | None = None,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> pl.DataFrame:
    r"""Predict hazards and survival for new people from a saved fit.

    Parameters
    ----------
    fit : Fit | PathLike
        A fit, or the folder of a saved one.
    primary : TableLike
        The people to predict for, with the model's columns. Required.
    secondary : TableLike | Sequence[TableLike]
        Their exposure series.
    key : Names
        Columns that link the tables. Default: as in the fit.
    period : Names
        Their series' year, year and month, or date. Default: as in the fit.
    start : str
        Entry time. Default: as in the fit; with none, time 0.
    stop : str
        Exit time. Default: as in the fit.
    missing : Literal['drop', 'error']
        What to do with primary rows that lack a model value. Default: drop.
    gaps : Literal['error', 'drop', 'carry']
        What to do with follow-up that has no exposure. Default: error.
    times : str | float | date | Iterable[str | float | date]
        Follow each person to these analysis times, or to FROM:TO:STEP. Default: each row to its stop.
    since_entry : bool
        Count --times from each person's own entry.
    intervals : bool
        Give 95% intervals. Default: on.
    average : bool
        Give survival standardised over these people, in place of each one's.
    scenario : str | Sequence[str] | Mapping[str, str | float]
        With --average, also the curve under this exposure, as in pm25=8.
    versus : str | Sequence[str] | Mapping[str, str | float]
        What the scenarios are compared with. Default: the exposure as given.
    effect : str
        The level whose predicted effect applies, or average for an effect of 1. Default: the finest in the table.
    min_cell : int
        Hide counts from 1 to one below this, and what would give them away. Never less than a fit's own.
    out : PathLike
        The folder for the predictions. On the command line the default is coxpois-predictions.
    memory : str | int
        Memory for data, as in 500MB. Default: half of what this process may use.
    scratch : PathLike
        Where private scratch files go. Default: the system's temporary folder.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    pl.DataFrame
        Relative hazard, cumulative hazard and survival: a row for each primary row, or for each person and time.
        With `average`, standardised survival: a row for each scenario and time.

    Examples
    --------
    >>> fit = coxpois.fit("acs.parquet", formula="x1")
    >>> coxpois.predict(fit, {"stratum": [0], "x1": [1.5]}, times=[60, 120])["time"].to_list()
    [60.0, 120.0]
    """

def simulate(
    people: int | None = None,
    *,
    out: PathLike | None = None,
    cohort: Literal['city', 'national'] | None = 'city',
    covariates: int | None = 44,
    strata: int | None = 200,
    cities: int | None = 156,
    zips: int | None = 3000,
    city_variance: float | None = 0.01,
    zip_variance: float | None = 0.02,
    seed: int | None = 1,
) -> Simulation:
    r"""Make up an air-pollution cohort of any size.

    Parameters
    ----------
    people : int
        People in the cohort. Default: 500000.
    out : PathLike
        The folder for the tables. On the command line the default is cohort.
    cohort : Literal['city', 'national']
        city is like the American Cancer Society's. national is like Medicare's, with dates, people who move and 15
        annual covariates by ZIP code; it takes only --people, --zips and --seed. Default: city.
    covariates : int
        Person-level covariates, beside the exposure. Default: 44.
    strata : int
        How many strata. Default: 200.
    cities : int
        How many cities. Default: 156.
    zips : int
        How many ZIP codes in all. The national cohort has 35,000 unless told. Default: 3000.
    city_variance : float
        The variance of the cities' effects. Default: 0.01.
    zip_variance : float
        The variance of the ZIP codes' effects about their city's. Default: 0.02.
    seed : int
        The seed of the random numbers. Default: 1.

    Returns
    -------
    Simulation
        The tables, and the true coefficients and variances.

    Examples
    --------
    >>> cohort = coxpois.simulate(2000, covariates=2, strata=4, cities=20, zips=60)
    >>> cohort.pm.columns
    ['city', 'start', 'stop', 'pm25']
    """

def smr(
    counts: TableLike | None = None,
    *,
    clusters: Names | None = (),
    where: str | None = None,
    observed: str | None = None,
    expected: str | None = None,
    trials: str | None = None,
    population: str | None = None,
    age: str | None = None,
    strata: Names | None = None,
    period: str | None = None,
    locations: TableLike | ByName[TableLike] | None = {},
    boundaries: PathLike | ByName[PathLike] | None = {},
    boundary_id: str | ByName[str] | None = {},
    primary: TableLike | None = None,
    rates: TableLike | None = None,
    rate: str | None = None,
    rate_per: float | None = 1.0,
    key: Names | None = (),
    start: str | None = None,
    stop: str | None = None,
    event: str | None = None,
    event_value: str | float | Sequence[str | float] | None = (),
    blank_event: Literal['censored', 'missing'] | None = None,
    origin: str | None = None,
    birth: str | None = None,
    missing: Literal['drop', 'error'] | None = 'drop',
    gaps: Literal['error', 'drop'] | None = 'error',
    mean: Literal['pooled', 'simple'] | float | None = 'pooled',
    prior: Literal['ml_free_mean', 'ml_mean_1', 'simple', 'pooled', 'corrected', 'weights_equal', 'weights_expected', 'weights_expected_squared', 'least_variance', 'binomial'] | None = None,
    known_prior: bool | None = False,
    correlation: Literal['independence', 'exchangeable'] | None = 'exchangeable',
    nodes: int | None = 7,
    min_cell: int | None = None,
    out: PathLike | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> Result:
    r"""Standardized mortality ratios by area, with shrinkage and heterogeneity.

    Parameters
    ----------
    counts : TableLike
        A table with area and observed, and one of: expected; trials; population and age.
    clusters : Names
        The columns that name an area. Default for --counts: area.
    where : str
        Keep the rows of --counts or --primary where this SQL condition holds.
    observed : str
        The observed count. Default: observed, deaths or cases.
    expected : str
        The expected count; with trials, the risk per trial. Default: expected.
    trials : str
        People at risk, for binomial counts. Default: trials.
    population : str
        Population, for internal reference rates. Default: population.
    age : str
        The age group, in --counts or --rates. Default: age.
    strata : Names
        Columns, such as sex, that internal rates differ by beside age.
    period : str
        With --counts, fit each area's risk and trend over this column. In --rates, the period's column.
    locations : TableLike | ByName[TableLike]
        A table of the area's column with x, y or lon, lat. Draws a map.
    boundaries : PathLike | ByName[PathLike]
        A shapefile, GeoJSON or GeoPackage of the areas. Draws a map.
    boundary_id : str | ByName[str]
        The column of --boundaries that names the areas. Default: the area's own.
    primary : TableLike
        One row per person, or per spell at risk over (start, stop].
    rates : TableLike
        Reference rates: rate, age and period (where each band starts), other keys.
    rate : str
        The column of --rates to use. Default: rate.
    rate_per : float
        Rates are per this much person-time, such as 100000. Default: 1.0.
    key : Names
        Other columns that rates differ by. Default: those both have.
    start : str
        Entry time. Default: start, tstart or sttime; with none, time 0.
    stop : str
        Exit time. Default: stop, tstop, endtime or time.
    event : str
        Outcome at the exit time. Default: event or status.
    event_value : str | float | Sequence[str | float]
        Values that count as the event. Default: 1, true, yes.
    blank_event : Literal['censored', 'missing']
        What a blank outcome means. Default: missing, but the run asks if blanks seem to stand for the living.
    origin : str
        The birth date, when start and stop are calendar times.
    birth : str
        The birth date, when start and stop are ages.
    missing : Literal['drop', 'error']
        What to do with primary rows that lack a model value. Default: drop.
    gaps : Literal['error', 'drop']
        What to do with follow-up that has no rate. Default: error.
    mean : Literal['pooled', 'simple'] | float
        The mean for the weighted estimators and the test. Default: pooled.
    prior : Literal['ml_free_mean', 'ml_mean_1', 'simple', 'pooled', 'corrected', 'weights_equal', 'weights_expected', 'weights_expected_squared', 'least_variance', 'binomial']
        The method of heterogeneity.csv behind empirical Bayes. Default: ml_free_mean; with trials, binomial.
    known_prior : bool
        Take the estimated prior as known, as the published intervals do. They are then too narrow.
    correlation : Literal['independence', 'exchangeable']
        Between an area's age groups, for internal rates. Independence gives the pooled rates. Default: exchangeable.
    nodes : int
        Quadrature nodes for each effect of the trend model; 1 is Laplace. Default: 7.
    min_cell : int
        Hide counts from 1 to one below this, and what would give them away.
    out : PathLike
        The folder for the results. On the command line the default is coxpois-out.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    Result
        Its table `areas` has each area's ratio, and `heterogeneity` has how much the true ratios differ.

    Examples
    --------
    >>> counts = {"area": ["a", "b", "c"], "observed": [5, 20, 45], "expected": [10.0, 20.0, 30.0]}
    >>> coxpois.smr(counts).areas["smr"].to_list()
    [0.5, 1.0, 1.5]
    """

def timeseries(
    counts: TableLike | None = None,
    *,
    outcomes: Names | None = (),
    exposure: str | None = None,
    clusters: Names | None = None,
    date: str | None = None,
    age: str | None = None,
    population: str | None = None,
    temperature: str | None = None,
    dew_point: str | None = None,
    where: str | None = None,
    formula: str | None = None,
    lags: int | Sequence[int] | str | None = (),
    time_df: int | None = 8,
    below: float | Sequence[float] | str | None = (),
    per: ByName[float | Literal['iqr']] | None = {},
    bootstrap: int | None = 300,
    block: int | None = 30,
    fixed_sites: bool | None = False,
    seed: int | None = 1,
    out: PathLike | None = None,
    threads: int | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    text: Names | None = (),
    decimal: Literal['.', ','] | None = None,
    sheet: str | None = None,
) -> Result:
    r"""Daily counts against pollution, site by site and pooled.

    Parameters
    ----------
    counts : TableLike
        One row per site, date and age group, with a count for each outcome. Required.
    outcomes : Names
        The columns of counts. Default: numeric columns with no role.
    exposure : str
        The day's concentration. Default: exposure, pm25 or pm.
    clusters : Names
        The site. Default: site, city or county.
    date : str
        The date, or a day number. Default: date.
    age : str
        The age group. Default: age or age_group; with none, one group.
    population : str
        The number at risk. Default: population or at_risk; with none, constant.
    temperature : str
        The day's temperature. Default: temperature or temp.
    dew_point : str
        The day's dew point. Default: dew_point, dewpoint or dew.
    where : str
        Keep the rows where this SQL condition holds. Lags still reach the days left out.
    formula : str
        Further daily covariates, as in 'holiday + ozone'.
    lags : int | Sequence[int] | str
        Average the exposure over these lags. Default: 0.
    time_df : int
        Degrees of freedom a year for the spline of the date. Default: 8.
    below : float | Sequence[float] | str
        Repeat on the days at or below each of these.
    per : ByName[float | Literal['iqr']]
        The increment for the rate ratio. Default: 10.
    bootstrap : int
        Moving-block refits behind the intervals; 0 uses the model's. Default: 300.
    block : int
        Days in a bootstrap block. Default: 30.
    fixed_sites : bool
        Intervals speak for these sites alone: the bootstrap's, without the spread between sites.
    seed : int
        The seed of the random numbers. Default: 1.
    out : PathLike
        The folder for the results. On the command line the default is coxpois-out.
    threads : int
        Threads to use. Default: the cores this process may use.
    encoding : str
        Encoding of text files, such as cp1252 or utf-16. Default: UTF-8.
    date_format : str
        How dates are spelt where that is ambiguous, such as %d/%m/%Y.
    text : Names
        Read these columns as text, exactly as typed.
    decimal : Literal['.', ',']
        The decimal mark, point or comma, where a text file is ambiguous.
    sheet : str
        The sheet to read from a workbook that has several.

    Returns
    -------
    Result
        Its table `coefficients` has each outcome's pooled rate ratio, and `sites` has each site's.

    Examples
    --------
    With the table that examples/timeseries.py writes:

    >>> result = coxpois.timeseries("admissions.csv", outcomes=["copd"], lags=[0, 1], bootstrap=0)
    >>> result.coefficients["outcome"].to_list()
    ['copd']
    """
