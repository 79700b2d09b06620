"""The tables of the Cox commands."""

from dataclasses import fields

from coxpois.cohort.roles import Roles
from coxpois.options.fit import FitOptions
from coxpois.tables.usual_names import USUAL_NAMES

from . import description, paper
from .columns import (
    COEF,
    COORDINATES,
    COVARIATES,
    ESTIMATE,
    PER,
    ROW,
    SCORE_TEST,
    SE,
    STATISTIC,
    TERM,
    TEST,
    Json,
    P,
    anything,
    boolean,
    bounds,
    column,
    integer,
    number,
    optional,
    reads,
    role,
    text,
    with_interval,
    writes,
)  # fmt: skip

HELP = {field.name: field.metadata["help"] for field in fields(FitOptions)}


def fit_role(name: str, description: str | None = None) -> Json:
    """A column of the primary table, as the options and the usual names declare it."""
    kind = "number" if name in ("weight", "multiplier", "offset") else "any"
    description = description or HELP[name].partition(" Default:")[0]
    if name not in USUAL_NAMES:
        return column(kind, f"<{name}>", description, option=name)
    field = role(kind, USUAL_NAMES[name], name, description)
    return field if name in ("stop", "event") else optional(field)[0]


_PRIMARY = reads("primary", HELP["primary"], *(fit_role(field.name) for field in fields(Roles)), COVARIATES)
_SECONDARY = reads(
    "secondary",
    HELP["secondary"],
    anything("<keys>", "Columns that the primary table has too.", option="key"),
    *optional(
        role("any", USUAL_NAMES["start"], "secondary_start", "The values hold after this time."),
        role("any", USUAL_NAMES["stop"], "secondary_stop", "They hold up to and including this time; blank if open."),
        anything("<period>", "In place of those: a year, a year and a month, or a date.", option="period"),
    ),
    COVARIATES,
)
_ENDS = [anything("from", "A cluster's label."), anything("to", "Another cluster's label.")]
_GEOMETRY = [
    reads(
        "locations",
        "Where each cluster of one level is.",
        anything("<level>", "The cluster's label, with its parents' columns if labels repeat."),
        *COORDINATES,
        number("<cluster_weight>", HELP["cluster_weight"], option="cluster_weight"),
    ),
    reads("distances", "Distances between clusters.", *_ENDS, number("distance", "0 or more, the same both ways.")),
    reads(
        "neighbors",
        "Pairs of neighbors, in either order. A GAL file or a US Census adjacency file can stand in its place.",
        *_ENDS,
        number("<link_weight>", HELP["link_weight"], option="link_weight"),
    ),
    reads("boundaries", HELP["boundaries"], anything("<level>", "The cluster's label.", option="boundary_id")),
    reads(
        "cluster_table",
        "A row for each cluster of one level.",
        anything("<level>", "The cluster's label."),
        number("<cluster_weight>", HELP["cluster_weight"], option="cluster_weight"),
    ),
]

_HR = with_interval("hr", "The hazard ratio.")
_LEVEL = text("level", "The level of clusters.")
_CLUSTER = text("cluster", "The cluster's labels from the top level down, joined by /.")
_STRATA = anything("<strata>", "The strata columns of the primary table.")
_TIME = number("time", "Analysis time; with dates, days from the origin or else from 1970.")
_PERSON = [ROW, anything("<id>", "The id column of the primary table, if it has one.")]
_BY_ROW = "One row per primary row, in input order; null where the row was dropped."

_ESTIMATES = [
    writes(
        "coefficients.csv",
        "One row per coefficient.",
        TERM,
        COEF,
        number("se", "The model-based standard error."),
        number("robust_se", "The sandwich standard error. Tests and intervals use it."),
        STATISTIC,
        number("df", "Degrees of freedom of Student's t; null for the normal."),
        P,
        PER,
        *_HR,
        paper.LABEL,
    ),
    writes(
        "joint_tests.csv",
        "A Wald test for each term of several columns, if there is one.",
        text("term", "The formula's term."),
        *TEST,
    ),
    writes(
        "dispersion.csv",
        "With --clusters: the covariance parameters. No standard error when fixed or at a bound.",
        text("level", "The level of clusters; with --per-cluster, LEVEL[PARENT]."),
        text("parameter", "variance, range, rho, or a parameter of the user's own model."),
        ESTIMATE,
        SE,
        *bounds(),
    ),
    writes(
        "smooths.csv",
        "With pspline: one row per smooth term. The tests are blank in a robust fit.",
        text("term", "The term."),
        number("edf", "Its effective degrees of freedom: 1 for a straight line."),
        number("penalty", "The factor on the squared second differences, which REML chose."),
        number("chi2", "Twice the fall in the restricted log likelihood when the term is held straight."),
        number("p_nonlinear", "The p value of that, against a straight line."),
        number("p", "The p value against no effect."),
    ),
    writes(
        "variance_tests.csv",
        "With --clusters: for each level whose variance is estimated, the test against a variance of 0.",
        _LEVEL,
        number("chi2", "Twice the fall in the restricted log likelihood. Blank with --per-cluster."),
        integer("df", "The level's estimated parameters."),
        number("p", "From an even mixture of chi-squares on df - 1 and df, since 0 is the variance's bound."),
    ),
    writes(
        "random_effects.parquet",
        "With --clusters: one row per cluster of every level.",
        _LEVEL,
        _CLUSTER,
        number("effect", "The predicted factor on the hazard, its ancestors' included."),
        number("se", "Its standard error, were the baseline and the coefficients known."),
        number("events", "The cluster's weighted events."),
        number("expected", "The events expected at an effect of 1."),
        number("log_se", "The standard error of its log, with their error too."),
        *bounds(),
    ),
    writes(
        "baseline.parquet",
        "One row per stratum and event time, for covariates 0, offset 0 and effect 1.",
        _STRATA,
        _TIME,
        number("hazard", "The step in the cumulative hazard."),
        number("cumhaz", "The cumulative hazard."),
        number("log_hazard", "The log of hazard, which stays exact where that overflows."),
    ),
    writes("eventless_strata.parquet", "The strata with no events, if there are any.", _STRATA),
    writes(
        "curves.csv",
        "With --curve: the hazard ratio along a variable.",
        text("variable", "The variable."),
        number("value", "Its value."),
        *with_interval("hr", "The hazard ratio against the reference value.", "pointwise 95% interval"),
    ),
]
_RESIDUALS = [
    writes("martingale.parquet", _BY_ROW, *_PERSON, number("martingale", "The event less the fitted hazard's sum.")),
    writes("deviance.parquet", _BY_ROW, *_PERSON, number("deviance", "The deviance residual.")),
    writes("score.parquet", _BY_ROW, *_PERSON, number("<terms>", "The score residual, without the case weight.")),
    writes("dfbeta.parquet", _BY_ROW, *_PERSON, number("<terms>", "The row's influence on the coefficient, weighted.")),
    writes(
        "schoenfeld.parquet",
        "One row per event, in input order.",
        *_PERSON,
        _TIME,
        number("<terms>", "The covariate less its mean over the risk set."),
    ),
]
_CHECKS = [
    writes(
        "ph_test.csv",
        "With --ph-test: the score test of proportional hazards.",
        text("term", "The coefficient's name, or global."),
        *SCORE_TEST,
    ),
    writes(
        "ph_curves.csv",
        "With --ph-test: each coefficient over time.",
        TERM,
        _TIME,
        number("transformed", "1 less the Kaplan-Meier curve just before that time."),
        number("estimate", "The smoothed coefficient."),
        *bounds(interval="pointwise 95% interval, which is robust in a robust fit"),
    ),
    writes(
        "concordance.csv",
        "With --diagnostics: one row. Pairs carry the product of their weights.",
        number("concordance", "The share of concordant pairs; a tie counts half."),
        number("concordant", "Pairs where the one who failed had the higher fitted hazard."),
        number("discordant", "Pairs where the one who failed had the lower fitted hazard."),
        number("tied", "Pairs with equal fitted hazards."),
    ),
    writes(
        "influence.csv",
        "With --diagnostics, clusters or large robust groups: the groups that move each coefficient most.",
        TERM,
        text("group", "The label of the robust group or top-level cluster. People are numbered, not named."),
        number("dfbeta", "About the estimate less the estimate without the group."),
        number("dfbetas", "The same, in standard errors."),
    ),
    writes(
        "private.parquet",
        "What was kept out of the other files because it could name people, if anything was.",
        text("what", "The option, or the person's number in influence.csv."),
        text("text", "The option as it was given, or the person's label."),
    ),
    writes(
        "moran.csv",
        "For each level with geometry: whether near clusters have similar predicted effects.",
        _LEVEL,
        number("moran_i", "Moran's I."),
        number("expected", "Its mean for independent effects."),
        number("se", "Its standard deviation for independent effects."),
        P,
        boolean("smoothed", "Whether a spatial covariance smoothed the effects, which leaves no p."),
    ),
    writes(
        "places.csv",
        "With --locations, or centroids from --boundaries: where each cluster is.",
        _LEVEL,
        _CLUSTER,
        number("x", "Easting or longitude."),
        number("y", "Northing or latitude."),
        boolean("spherical", "Whether x and y are degrees."),
    ),
    writes(
        "outlines.parquet",
        "With --boundaries: the corners of the map's polygons, simplified for drawing.",
        _LEVEL,
        text("cluster", "The cluster's labels, joined by /; null for an area with no people."),
        integer("ring", "Numbers the closed lines of the level. Holes run clockwise."),
        number("x", "Easting, in km if its unit is known; or longitude, which may run past 180."),
        number("y", "Northing or latitude."),
        boolean("spherical", "Whether x and y are degrees."),
    ),
    writes(
        "bootstrap.csv",
        "With --bootstrap: one row per coefficient.",
        TERM,
        COEF,
        number("se", "The standard deviation of the replicates, each scaled to the cohort's information."),
        PER,
        *with_interval("hr", "The hazard ratio.", "95% interval, by Student's t"),
        integer("replicates", "The replicates that gave an estimate."),
        number("df", "The interval's degrees of freedom."),
    ),
    writes(
        "bootstrap_draws.csv",
        "With --bootstrap: every replicate's coefficients.",
        integer("replicate", "The replicate's number."),
        TERM,
        COEF,
    ),
]

_PREDICT = [
    reads(
        "primary",
        "The people to predict for, with the columns that the fit used, under the fit's names.",
        *optional(*map(fit_role, ("start", "stop", "id", "strata"))),
        *map(fit_role, ("origin", "multiplier", "offset", "clusters")),
        COVARIATES,
    ),
    _SECONDARY,
    writes(
        "predictions.parquet",
        "Without --average: one row per input row, or with --times per person and time.",
        *_PERSON,
        _TIME,
        number("relative_hazard", "The hazard at that time, over the baseline's."),
        number("log_relative_hazard", "Its log."),
        number("cumhaz", "The hazard summed from entry to that time."),
        number("survival", "exp(-cumhaz)."),
        *description.PREDICTED_INTERVAL,
    ),
    description.AVERAGE,
    description.AVERAGE | {"name": "averaged_predictions", "path": "predictions.parquet", "format": "parquet"},
]
_COMPARISON = writes(
    "comparison.csv",
    "One row per model and term.",
    text("model", "The fit's name."),
    TERM,
    PER,
    *_HR,
    P,
    integer("rows", "The rows that the model used."),
    integer("events", "The events among them."),
    integer("coefficients", "How many coefficients it has."),
    number("loglik", "Its partial log-likelihood."),
    text("lr_against", "The smaller model that the likelihood-ratio test is against."),
    number("lr_chi2", "That test's statistic."),
    integer("lr_df", "Its degrees of freedom."),
    number("lr_p", "Its p value."),
    text("lr_reason", "Why there is no likelihood-ratio test."),
    paper.LABEL,
    text("wald_against", "Where there is none: the smaller model whose missing coefficients a Wald test is of."),
    *(field | {"name": f"wald_{field['name']}"} for field in TEST),
)

_CITY, _ZIP = integer("city", "The city."), integer("zip", "The ZIP code.")
_XY = [number("x", "Easting."), number("y", "Northing.")]
_SIMULATE = [
    writes(
        "acs.parquet",
        "A primary table, one row per person.",
        integer("id", "The person."),
        number("start", "Entry, in months."),
        number("stop", "Exit, in months."),
        integer("event", "1 for a death, else 0."),
        integer("stratum", "The stratum."),
        _CITY,
        _ZIP,
        number("<covariates>", "x1, x2 and so on."),
    ),
    writes(
        "pm.parquet",
        "A secondary table, one row per city and year.",
        _CITY,
        number("start", "The year's start, in months."),
        number("stop", "The year's end, in months."),
        number("pm25", "The exposure."),
    ),
    writes("cities.parquet", "The cities' locations.", _CITY, *_XY),
    writes("zips.parquet", "The ZIP codes' locations.", _ZIP, *_XY),
]

TABLES = {
    "fit": [
        _PRIMARY,
        _SECONDARY,
        *_GEOMETRY,
        *_ESTIMATES,
        description.IMPACT,
        *description.FOR_INTERVALS,
        *_RESIDUALS,
        *_CHECKS,
        *paper.TABLES,
    ],
    "describe": [_PRIMARY, _SECONDARY, *description.DESCRIBE],
    "predict": _PREDICT,
    "compare": [_COMPARISON],
    "load": [_PRIMARY, _SECONDARY],
    "simulate": _SIMULATE,
}
