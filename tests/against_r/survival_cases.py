"""Curves, person-time and predictions, in R's words and ours. After a change: python -m tools.against_r.survival"""

from pathlib import Path

import polars as pl

from tests.against_r import cases

ANSWERS = Path(__file__).with_name("survival_answers.json")
CUTS = [-0.5, 0.5]  # of pm, for groups that people pass through


def tables():
    """The cohort of the Cox cases, in which a third of the deaths compete and some people stand for several."""
    made = cases.tables()
    cause = pl.col("died") * (1 + (pl.col("id") % 3 == 0))
    made["people"] = made["people"].with_columns(cause=cause, copies=1 + pl.col("id") % 4)
    made["new"] = made["new"].rename({"level": "pm"})
    return made


# The arguments of survfit. `expanded` has a row for each person and period, with the band of pm that they are in.
LATE, CAUSES = "Surv(entry, exit, died)", "Surv(entry, exit, factor(cause))"
_COMPETING = {"event": "cause", "event_value": 1, "competing": 2}
CURVES = {
    "right censored": ("Surv(exit, died) ~ sex, people", {"by": "sex", "start": None}),
    "delayed entry": (f"{LATE} ~ sex, people", {"by": "sex"}),
    "age scale": (
        "Surv(entry - born, exit - born, died) ~ sex, people, start.time = 6",
        {"by": "sex", "origin": "born", "curves_from": 6},
    ),
    "repeat counts": (f"{LATE} ~ sex, people, weights = copies, robust = FALSE", {"by": "sex", "weight": "copies"}),
    "sampling weights": (f"{LATE} ~ sex, people, weights = w, id = id", {"by": "sex", "weight": "w"}),
    "robust groups": (f"{LATE} ~ sex, people, id = id, cluster = city", {"by": "sex", "robust": "city"}),
    "exposure bands": (f"{LATE} ~ band, expanded", {"by": "band"}),
    "weighted bands": (f"{LATE} ~ band, expanded, weights = w, id = id, robust = TRUE", {"by": "band", "weight": "w"}),
    "competing": (f"{CAUSES} ~ sex, people, id = id", {"by": "sex", **_COMPETING}),
    "weighted competing": (f"{CAUSES} ~ sex, people, id = id, weights = w", {"by": "sex", "weight": "w", **_COMPETING}),
}

# The arguments of coxph, whose survfit is for two new people with constant exposure.
_MODEL = f"{LATE} ~ x + smoker * pm + strata(sex), expanded"
PREDICTIONS = {
    "breslow": (f"{_MODEL}, ties = 'breslow'", {}),
    "efron": (f"{_MODEL}, ties = 'efron'", {"ties": "efron"}),
    "repeat counts": (
        f"{_MODEL}[rep(seq_len(nrow(expanded)), expanded$copies), ], ties = 'efron'",
        {"ties": "efron", "weight": "copies", "weight_kind": "counts"},
    ),
    "robust": (f"{_MODEL}, ties = 'breslow', cluster = city", {"robust": "city"}),
}
