"""The tables that are made for readers: levels, ratios by group and by subgroup, and checks by variable."""

from .columns import (
    COEF,
    PER,
    SCORE_TEST,
    SE,
    TERM,
    P,
    boolean,
    bounds,
    integer,
    number,
    optional,
    text,
    with_interval,
    writes,
)

LABEL = text("label", "The term as a reader would name it, from the file's labels or --label.")
_HR = with_interval("hr", "The hazard ratio; blank if it cannot be estimated.")
_VARIABLE = text("variable", "The variable, or those of an interaction.")

TABLES = [
    writes(
        "levels.csv",
        "One row per level of each factor, and of each number that is only ever 0 or 1.",
        text("factor", "The factor, as the formula spells it."),
        text("level", "The level, as the data spell it."),
        text("label", "The level's label."),
        boolean("reference", "Whether the other levels are compared with it."),
        integer("events", "The events at this level, unweighted; blank if --min-cell hides them."),
    ),
    writes(
        "contrasts.csv",
        "Where a variable interacts with factors: one row for each of its coefficients at each of their levels.",
        TERM,
        text("by", "The factors that it interacts with."),
        text("level", "Their levels."),
        LABEL,
        COEF,
        SE,
        number("df", "With random effects, the fewest degrees of freedom of the coefficients that it sums."),
        P,
        PER,
        *_HR,
        number("p_interaction", "The p of the Wald test that the term's ratio is the same at every level."),
    ),
    writes(
        "subgroups.csv",
        "With --by: one row for each exposure in the whole cohort, and in each subgroup.",
        text("by", "The --by column; blank for the whole cohort."),
        text("level", "Its value in the subgroup."),
        TERM,
        LABEL,
        integer("people", "The people who were used, or the rows if there is no id."),
        integer("events", "Their events, unweighted."),
        number("person_time", "Their follow-up; in days, with dates."),
        PER,
        *_HR,
        P,
        number("p_interaction", "The p of a joint fit's Wald test that the variable acts alike in every subgroup."),
        *optional(boolean("hidden", "With --min-cell: whether the ratio is hidden. A hidden count is blank.")),
    ),
    writes(
        "ph_variables.csv",
        "With --ph-test: the test of all of each variable's columns at once, and last the global test.",
        _VARIABLE,
        *SCORE_TEST,
    ),
    writes(
        "ph_variable_curves.csv",
        "With --ph-test: for each spline's variable, the multiple of its fitted effect over time, which should be 1.",
        _VARIABLE,
        number("time", "Analysis time."),
        number("transformed", "1 less the Kaplan-Meier curve."),
        number("estimate", "The smoothed multiple."),
        *bounds(interval="pointwise 95% band"),
    ),
]
KEYS = {
    "labels": ("object", "The label of each variable that has one, and of each level, under NAME[LEVEL]."),
    "subgroups": ("array", "With --by, the folders of the subgroups' fits."),
    "hidden_terms": ("array", "With --min-cell, the coefficients and ratios by group that tables leave out."),
    "typical": ("object|null", "For coxpois's own use: the person for whom the baseline is drawn."),
    "flags": ("array", "For coxpois's own use: the numbers that are only ever 0 or 1."),
    "aliases": ("array|null", "For coxpois's own use: each aliased column in terms of the others."),
}
