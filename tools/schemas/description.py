"""The files of `describe`, of --scenario, and of predictions with intervals."""

from .columns import bounds, integer, number, optional, text, with_interval, writes

_GROUP = [text("by", "The --by column; blank for the whole cohort."), text("group", "Its level or quartile.")]
_PERSON_TIME = number("person_time", "Time at risk, unweighted. Dates give years.")
_CURVE = [
    *_GROUP,
    text(
        "curve",
        "survival (Kaplan-Meier); event or competing, for cumulative incidence; or mean_events, the mean number of "
        "recurrent events per person.",
    ),
    number("time", "Analysis time. Dates count in days, from 1970 if there is no origin."),
    integer("at_risk", "The rows at risk, unweighted."),
]
_ESTIMATE = [
    number("estimate", "The curve's value."),
    number("se", "Its standard error."),
    *bounds(),
    number(
        "curve_from", "The time at which the curve begins, for those who reach it. Blank if that is the first entry."
    ),
]

DESCRIBE = [
    writes(
        "flow.csv",
        "From the rows of the file to those that are described, and those that each model can use.",
        text("kind", "read, excluded, part (one column's share of the line above), described or model."),
        text("step", "What the line counts."),
        integer("rows", "Rows."),
        integer("people", "Distinct ids, where there is an id and the line is a total."),
        integer("events", "Events."),
        _PERSON_TIME,
    ),
    writes(
        "rates.csv",
        "One row per group.",
        *_GROUP,
        integer("people", "The people who are ever in the group."),
        integer("events", "Events, unweighted."),
        *optional(integer("competing", "Competing events, unweighted.")),
        _PERSON_TIME,
        *optional(number("weighted_events", "With --weight."), number("weighted_person_time", "With --weight.")),
        *with_interval("rate", "Weighted events per unit of weighted person-time."),
    ),
    writes(
        "cohort.csv",
        "Table 1: a row for each variable and group, and then one for each of its levels. A --by column that "
        "varies in time has its own Overall group, over person-time.",
        *_GROUP,
        text("variable", "The column."),
        text("level", "The level; blank in the variable's own row."),
        text("basis", "people, as they enter the group, or person-time."),
        integer("people", "Those at this level, or with any value, unweighted; blank for person-time."),
        number("percent", "The level's weighted percentage of those with a value."),
        number("mean", "Weighted mean. Dates count as calendar years."),
        number("sd", "Weighted standard deviation."),
        number("q1", "First quartile."),
        number("median", "Median."),
        number("q3", "Third quartile."),
        integer("missing", "People with no value, unweighted; blank for person-time."),
        number("missing_percent", "Their weighted percentage."),
    ),
    writes("curves.csv", "Each curve at its group's event times.", *_CURVE, integer("events", "Then."), *_ESTIMATE),
    writes(
        "at_risk.csv", "Each curve at --times, or at round times.", *_CURVE, integer("events", "So far."), *_ESTIMATE
    ),
]

IMPACT = writes(
    "impact.csv",
    "With --scenario: the events that each would have avoided.",
    text("scenario", "As it was given."),
    number("events", "The events in the fit, weighted."),
    number("attributable", "Those that the scenario would have avoided; negative if it adds some."),
    *bounds(),
    number("fraction", "attributable / events."),
    *optional(text("by", "With --by, the column under whose subgroups' own ratios the events are counted.")),
)
FOR_INTERVALS = [
    writes(
        "baseline_variance.parquet",
        "For the intervals of predictions: one row for each of baseline.parquet.",
        number("relative_variance", "The variance of that hazard over its square, if the coefficients were known."),
        *optional(number("undetermined", "The risk set's mean along the direction in undetermined.parquet.")),
    ),
    writes(
        "follow_up.parquet",
        "The unbroken spans of analysis time in which each stratum had anyone at risk.",
        integer("stratum", "From 0, through the strata of baseline.parquet and then eventless_strata.parquet."),
        number("start", "When the span begins."),
        number("stop", "When it ends."),
    ),
    writes(
        "undetermined.parquet",
        "With aliased or infinite terms: a direction in which the likelihood is flat.",
        integer("column", "The design's column, from 0."),
        number("weight", "Its part in the direction."),
    ),
    writes(
        "group_periods.parquet",
        "For the intervals of a robust fit's predictions: one row for each period of a stratum.",
        integer("first_row", "The period's first row in baseline.parquet, from 0."),
        number("model_variance", "The variance of its log hazard that the shifts replace."),
        number("df", "The degrees of freedom that its stratum's groups give."),
        number("<shifts>", "shift1, shift2 and so on: how far each replicate of groups moves its log hazard."),
    ),
    writes(
        "group_dfbeta.parquet",
        "With group_periods.parquet: one row for each replicate.",
        integer("replicate", "From 0."),
        number("<terms>", "term1, term2 and so on: how far it moves each coefficient."),
    ),
    writes(
        "effect_errors.parquet",
        "For the intervals of predictions: one row for each of random_effects.parquet.",
        integer("parent", "Its parent's place in the level above, from 0."),
        number("variance", "The effect's error variance, if the baseline and the coefficients were known."),
        number("reliability", "How far its own events settle it, from 0 to 1."),
        number("precision", "The information from its people and the clusters within it."),
        number("independent", "The variance of its increment that effect_links.parquet does not have."),
        number("scale", "Where the links are a precision, what multiplies that field here."),
        number("<answers>", "response1... to each coefficient, and loading1... on each direction."),
    ),
    writes(
        "effect_periods.parquet",
        "With effect_errors.parquet: one row for each period of a stratum.",
        integer("first_row", "The period's first row in baseline.parquet, from 0."),
        number("<means>", "The risk sets' means of response1..., and mean1... of each direction."),
    ),
    writes(
        "effect_directions.parquet",
        "With effect_errors.parquet: the directions in which the baseline can stand in for the effects.",
        integer("direction", "From 0."),
        number("rate", "The share of a change in the effects that the baseline takes up."),
        number("df", "The degrees of freedom of the effects' overall level."),
    ),
    writes(
        "effect_links.parquet",
        "With effect_errors.parquet: the upper triangle of each correlated level's covariance or precision.",
        integer("depth", "The level, from 0."),
        integer("row", "A cluster's place in the level, from 0."),
        integer("column", "Another's."),
        number("value", "The entry."),
    ),
    writes(
        "baseline_means.parquet",
        "For the intervals of predictions: one row for each run of event times in a stratum.",
        integer("first_row", "The run's first row in baseline.parquet, from 0."),
        number("<means>", "mean1, mean2 and so on: each coefficient's column, averaged over the run's risk sets."),
    ),
]

PREDICTED_INTERVAL = [number("cumhaz_se", "The standard error of cumhaz."), *bounds("survival_")]
AVERAGE = writes(
    "average.csv",
    "With --average: one row per scenario and time.",
    text("scenario", "The exposure: as given, or a scenario."),
    number("time", "Analysis time, or with --since-entry the time since each person's entry."),
    integer("people", "How many were averaged over."),
    number("survival", "Their mean survival."),
    number("survival_se", "Its standard error."),
    *bounds("survival_"),
    *with_interval("difference", "This survival less that of the first curve."),
)
