"""The table of hazard ratios by subgroup, with their tests of interaction."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from coxpois.formula import Encoding
from coxpois.inference.coefficients import FittedCoefficients
from coxpois.inference.effects import effects
from coxpois.inference.record import Record, Tables, exposures
from coxpois.tables.names import fold

SUBGROUPS = {
    **dict.fromkeys(("by", "level", "term", "label"), pl.String),
    **dict.fromkeys(("people", "events"), pl.Int64),
    **dict.fromkeys(("person_time", "per", "hr", "hr_low", "hr_high", "p", "p_interaction"), pl.Float64),
}
Tests = Mapping[frozenset[str], float | None]


def interaction_tests(joint: Record, tables: Tables, by: str) -> dict[frozenset[str], float | None]:
    """For each term's variables, the p of the Wald test that all their coefficients are the same in every subgroup."""
    terms = [term for term in Encoding.from_json(joint["encoding"]).terms if by in term.variables]
    coefficients, tests = FittedCoefficients(joint, tables), {}
    for variables in {frozenset(term.variables) - {by} for term in terms} - {frozenset()}:
        names = [name for term in terms if variables <= set(term.variables) for name in term.names]
        tested = np.isin(joint["terms"], names)
        if tested.any() and not set(names) & set(joint["infinite"]):
            tests[variables] = coefficients.test_of(tested)["p"]
    return tests


def subgroup_rows(
    whole: Record, record: Record, tables: Tables, subgroup: Mapping[str, str], tests: Tests
) -> list[dict[str, Any]]:
    """One fit's ratios for the `whole` cohort's exposures, or all if it has none. Blank unless it converged."""
    variables = frozenset(Encoding.from_json(whole["encoding"]).variables)
    wanted = {name for name in exposures(whole) if fold(name) not in map(fold, whole["options"]["by"])} or variables
    totals = {**subgroup, "people": record["people"], "events": record["events"], "person_time": record["person_time"]}
    rows = []
    for effect in effects(record, tables):
        if effect.spellings & wanted and effect.kind in ("ratio", "spline", "unknown", "hidden"):
            sound = record["converged"] and effect.kind != "unknown"
            estimate = {key: value for key, value in effect.estimate.items() if sound or key == "per"}
            names = {
                "term": effect.term,
                "label": effect.label,
                "hidden": effect.kind == "hidden",
                "p_interaction": tests.get(effect.spellings & variables),
            }
            rows.append(totals | names | {key: estimate.get(key) for key in ("per", "hr", "hr_low", "hr_high", "p")})
    return rows
