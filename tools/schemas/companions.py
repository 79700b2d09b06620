"""The tables of the companion methods."""

from coxpois.companions.timeseries.roles import REQUIRED, USUAL_NAMES

from .columns import (
    COEF,
    COORDINATES,
    COVARIATES,
    ESTIMATE,
    PER,
    ROW,
    SE,
    STATISTIC,
    TERM,
    Json,
    P,
    anything,
    boolean,
    bounds,
    integer,
    number,
    optional,
    reads,
    role,
    text,
    with_interval,
    writes,
)  # fmt: skip
from .cox import fit_role

_AREA, _OBSERVED = text("area", "The area's labels, joined by /."), integer("observed", "The observed count.")
_COUNTS = [_AREA, _OBSERVED, number("expected", "The expected count.")]
_RATIO = with_interval("smr", "Observed over expected.", "exact 95% interval")
_SMR = [
    reads(
        "counts",
        "Counts by area, with one of: expected; trials; population and age.",
        role("any", ["area"], "clusters", "The area."),
        role("integer", ["observed", "deaths", "cases"], "observed", "The observed count."),
        *optional(
            role("number", ["expected"], "expected", "The expected count; with trials, the risk per trial."),
            role("integer", ["trials"], "trials", "People at risk, for binomial counts."),
            role("number", ["population"], "population", "The population, for internal reference rates."),
            role("any", ["age"], "age", "The age group."),
        ),
        anything("<strata>", "Other columns that internal rates differ by.", option="strata"),
        anything("<period>", "The period, for trends.", option="period"),
    ),
    reads(
        "primary",
        "In place of --counts: a cohort, one row per person or spell.",
        *map(fit_role, ("start", "stop", "event")),
        fit_role("origin", "The birth date, when the times are calendar times."),
        anything("<birth>", "The birth date, when the times are ages.", option="birth"),
        fit_role("clusters", "The columns that name an area."),
        anything("<keys>", "Columns that the rates have too.", option="key"),
    ),
    reads(
        "rates",
        "With --primary: the reference rates.",
        role("number", ["rate"], "rate", "Events per --rate-per of person-time."),
        *optional(
            role("any", ["age"], "age", "Where the age band starts, or a label such as 40-44."),
            role("any", ["period", "year"], "period", "Where the period starts, or a label such as 1990-1994."),
        ),
        anything("<keys>", "Columns that the cohort has too.", option="key"),
    ),
    reads("locations", "Where each area is, for the maps.", anything("<area>", "The area's column."), *COORDINATES),
    reads("boundaries", "The areas' polygons, for the maps.", anything("<area>", "The area.", option="boundary_id")),
    writes(
        "areas.csv",
        "One row per area.",
        *_COUNTS,
        *optional(integer("trials", "People at risk."), number("person_time", "A cohort's follow-up.")),
        *_RATIO,
        *optional(*with_interval("eb", "The empirical Bayes ratio, if there are several areas.")),
        *optional(*with_interval("risk", "With --period: the risk, relative to the typical area's.")),
        *optional(*with_interval("trend", "With --period: the factor per unit, relative to the typical area's.")),
    ),
    writes(
        "heterogeneity.csv",
        "With several areas: how much the true ratios differ.",
        text("method", "The estimator, or homogeneity for the test."),
        text("parameter", "mean, variance, psh, a or loglik; for the test, chi2, df or p."),
        ESTIMATE,
        SE,
        *bounds(interval="95% profile interval"),
        *bounds("wald_", "95% Wald interval"),
    ),
    writes(
        "rates.csv",
        "With populations: the internal reference rates.",
        anything("<groups>", "The age group and the strata."),
        _OBSERVED,
        number("population", "The population, summed over areas and periods."),
        number("rate", "The reference rate."),
    ),
    writes(
        "trend.csv",
        "With --period: the model of risk and trend, on the log scale.",
        text("parameter", "intercept, slope, risk_sd or trend_sd."),
        ESTIMATE,
        SE,
        *bounds(),
    ),
    writes("periods.csv", "With --period: crude ratios.", _AREA, text("period", "The period."), *_COUNTS[1:], *_RATIO),
]

_GROUP, _LABEL = role("any", ["group"], "clusters", "The group."), text("group", "The group.")
_POPULATION = integer("population", "How many people, the sample included.")
_CASES = integer("cases", "How many cases, the sample's included.")
_SAMPLE = reads("sample", "One row per sampled person.", _GROUP, fit_role("event", "The outcome."), COVARIATES)
_TOTALS = reads("totals", "One row per group.", _GROUP, _POPULATION, _CASES, COVARIATES)
_DF = number("df", "The degrees of freedom of Student's t in the test and the interval; blank for the normal.")


def _ratios(path: str, description: str, name: str, title: str) -> Json:
    return writes(
        path, description, TERM, COEF, SE, STATISTIC, P, PER, *with_interval(name, f"The {title} ratio."), _DF
    )


_ODDS = _ratios("coefficients.csv", "One row per coefficient.", "or", "odds")
_AGGREGATE = [
    _SAMPLE,
    _TOTALS,
    _ratios("coefficients.csv", "One row per coefficient.", "rr", "rate"),
    writes(
        "dispersion.csv",
        "The variance between groups, for each part of the equations.",
        text("level", "individual or aggregated."),
        text("parameter", "variance."),
        ESTIMATE,
        number("raw", "The moment estimate, before a negative one is set to 0."),
        boolean("fixed", "Whether --fix held it."),
    ),
]
_HYBRID = [
    _SAMPLE,
    _TOTALS,
    reads("cells", "One row per group and combination of covariates.", _GROUP, COVARIATES, _POPULATION),
    reads(
        "margins",
        "In place of --cells: one row per group.",
        _GROUP,
        integer("<covariates>", "For each of one or two 0/1 covariates, how many people have a 1."),
    ),
    _ODDS,
    writes(
        "intercepts.csv",
        "One row per group that was used.",
        _LABEL,
        _POPULATION,
        _CASES,
        integer("sampled_cases", "Cases in the sample."),
        integer("sampled_controls", "Controls in the sample."),
        text("likelihood", "exact, or the approximation that the group had."),
        number("intercept", "The log odds where every term is 0."),
        SE,
    ),
    _ratios("association.csv", "With --margins: the odds ratio between the two covariates.", "or", "odds"),
    writes(
        "mix.csv",
        "With --likelihood mixed: the estimates of each round.",
        integer("exact_groups", "How many groups were exact."),
        TERM,
        COEF,
        SE,
    ),
]
_GEE = [
    reads(
        "sample",
        "One row per sampled person.",
        *_SAMPLE["schema"]["fields"],
        number("<weight>", "In place of --design: how many people this one stands for.", option="weight"),
    ),
    reads(
        "totals",
        "One row per group. The random designs need no cases, and --weight no population either.",
        _GROUP,
        *optional(_POPULATION, _CASES),
        COVARIATES,
    ),
    reads("cells", "For --calibrate: one row per group and cell.", _GROUP, COVARIATES, _POPULATION, _CASES),
    _ODDS,
    writes(
        "weights.csv",
        "One row per sampled person who was used.",
        ROW,
        _LABEL,
        integer("event", "1 for a case, else 0."),
        number("weight", "How many people this one stands for."),
    ),
]

_DAILY = {
    "date": ("any", "The date, or a day number."),
    "exposure": ("number", "The day's concentration."),
    "clusters": ("any", "The site."),
    "age": ("any", "The age group."),
    "population": ("number", "The number at risk."),
    "temperature": ("number", "The day's temperature."),
    "dew_point": ("number", "The day's dew point."),
}
_ANALYSIS = [
    text("outcome", "The column of counts."),
    number("below", "Only days at or below this exposure count; null for all days."),
]
_EVENTS = integer("events", "The outcome's total count.")
_TIMESERIES = [
    reads(
        "counts",
        "One row per site, date and age group.",
        *(
            role(_DAILY[name][0], usual, name, _DAILY[name][1]) | ({} if name in REQUIRED else {"optional": True})
            for name, usual in USUAL_NAMES.items()
        ),
        integer("<outcomes>", "A count for each outcome.", option="outcomes"),
        COVARIATES,
    ),
    writes(
        "coefficients.csv",
        "One row per outcome and restriction, pooled over sites.",
        text("term", "The exposure."),
        *_ANALYSIS,
        integer("sites", "The sites that gave an estimate."),
        _EVENTS,
        COEF,
        SE,
        number("site_sd", "The standard deviation of the sites' true coefficients."),
        number("bootstrap_mean", "The mean of the bootstrap's replicates."),
        number("bootstrap_se", "Their standard deviation."),
        STATISTIC,
        P,
        number("p_corrected", "That, with Bonferroni's correction over the outcomes."),
        PER,
        *with_interval("rr", "The rate ratio.", "95% interval with Bonferroni's correction"),
        *bounds("uncorrected_"),
    ),
    writes(
        "sites.csv",
        "The first stage: one row per site, outcome and restriction.",
        text("site", "The site."),
        *_ANALYSIS,
        integer("days", "The days that were used."),
        _EVENTS,
        COEF,
        SE,
        number("dispersion", "Pearson's dispersion."),
        text("dropped", "Why the site gave no estimate."),
    ),
    writes(
        "bootstrap.csv",
        "With a bootstrap: each replicate's pooled estimate.",
        *_ANALYSIS,
        integer("replicate", "The replicate's number."),
        COEF,
    ),
]

_CAUSE = integer("cause", "The cause, from 1.")
_CURVE = [text("group", "The value of --by, or all."), _CAUSE, number("time", "Analysis time.")]
_INCIDENCE = [
    reads(
        "primary",
        "One row per person.",
        *map(fit_role, ("start", "stop", "origin")),
        fit_role("event", "0 for censored, or the cause: 1, 2 and so on.") | {"type": "integer"},
        fit_role("clusters", "The family or centre."),
        anything("<by>", "Each of its values gets its own curves.", option="by"),
        COVARIATES,
    ),
    writes(
        "coefficients.csv",
        "One row per part, cause and term.",
        text("part", "risk (log odds), time (positive is later) or slope."),
        _CAUSE,
        TERM,
        number("coef", "The estimate."),
        SE,
        *bounds(),
        P,
        _DF,
    ),
    writes(
        "dispersion.csv",
        "The variances and correlations of the clusters' effects.",
        text("level", "The column of clusters."),
        text("parameter", "variance or correlation."),
        text("effect", "Such as risk 1, or time 2."),
        text("other", "A correlation's second effect."),
        ESTIMATE,
        SE,
        *bounds(),
        boolean("near_singular", "Whether the covariance is near singular, so that these intervals are unreliable."),
    ),
    writes(
        "incidence.csv",
        "Each cause's cumulative incidence in the population.",
        *_CURVE,
        number("incidence", "The model's risk by that time."),
        SE,
        *bounds(),
        number("aalen_johansen", "The same, without a model."),
        integer("at_risk", "The people still followed."),
    ),
    writes(
        "concordance.csv",
        "How alike two members of a cluster are.",
        *_CURVE,
        number("concordance", "The chance that both have had the cause by that time."),
        SE,
        *bounds(),
        number("independent", "That chance for unrelated people."),
        number("casewise", "The chance for one member, given the other."),
    ),
]

TABLES = {
    "smr": _SMR,
    "aggregate": _AGGREGATE,
    "hybrid": _HYBRID,
    "gee": _GEE,
    "timeseries": _TIMESERIES,
    "incidence": _INCIDENCE,
}
