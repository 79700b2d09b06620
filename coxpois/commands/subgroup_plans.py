"""The models that --by fits. Each is made from a plan whose last condition does nothing but read the --by column."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import polars as pl

from coxpois.blocks.prepare import PERCENTILES
from coxpois.cohort.plan import Plan
from coxpois.formula import Encoding, Formula
from coxpois.formula.ast import SETTINGS, Node, column
from coxpois.formula.parser import Factor, Term
from coxpois.formula.splines import Numeric
from coxpois.formula.where import parse_where
from coxpois.inference.levels import factors_of
from coxpois.inference.record import Record
from coxpois.options.fit import FitOptions
from coxpois.tables.names import fold
from coxpois.tables.values import to_labels


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def column_of(plan: Plan) -> str:
    return plan.conditions[-1].variables[0]


def counting_plan(plan: Plan) -> Plan:
    """The model's rows, with the --by column among their variables."""
    terms = [*(term.factors for term in plan.formula.terms), (_categories(column_of(plan)),)]
    return _restricted(plan, "is not null", terms, {})


def subgroup_plan(plan: Plan, value: pl.Series, whole: Record) -> Plan:
    """The model in the subgroup with this one value. Its ratios are for the increments of the `whole` cohort's."""
    options, name, text = plan.options, column_of(plan), to_labels(value)[0]
    literal = text if value.dtype.is_numeric() or value.dtype == pl.Boolean else "'" + text.replace("'", "''") + "'"
    changes: dict[str, Any] = {
        option: {key: given for key, given in getattr(options, option).items() if fold(key) != fold(name)}
        for option in ("per", "reference", "curve", "curve_at")
    }
    changes["weight_kind"] = whole["options"]["weight_kind"]  # a subgroup's own weights may all be whole
    for variable, percentiles in whole["percentiles"].items():
        spread = float(np.ptp(np.interp([0.25, 0.75], PERCENTILES, percentiles)))
        changes["per"] |= {
            key: spread for key, per in changes["per"].items() if (fold(key), per) == (fold(variable), "iqr")
        }
    return _restricted(plan, f"= {literal}", _terms_within(plan, whole), changes)


def joint_plan(plan: Plan, whole: Record) -> Plan:
    """All the subgroups at once, each with its own baseline hazards and its own coefficients, as when fitted alone."""
    name, terms = column_of(plan), [tuple(map(_unpenalised, term)) for term in _terms_within(plan, whole)]
    reported = [field for field in fields(FitOptions) if field.metadata["group"] == "Results"]
    changes: dict[str, Any] = {field.name: field.metadata["default"] for field in reported}
    changes |= {"per": {}, "reference": {}, "scenario": plan.options.scenario}
    if not plan.varies([name]):  # a column that changes with time cannot make strata, and has only its main effect
        changes["strata"] = tuple(dict.fromkeys([*plan.roles.strata, name]))
        plan = replace(plan, roles=replace(plan.roles, strata=changes["strata"]))
    by = _categories(name)
    return _restricted(plan, "is not null", sorted([*terms, (by,), *((*term, by) for term in terms)], key=len), changes)


def _unpenalised(factor: Factor) -> Factor:
    """A Wald test of penalised coefficients would hardly ever reject, so a natural spline stands in for a pspline."""
    if factor.expression.op != "pspline":
        return factor
    settings = SETTINGS["ns"] | {"df": 3}
    return Factor(factor.name.replace("pspline", "ns", 1), Node("ns", factor.expression.args, tuple(settings.items())))


def _categories(name: str) -> Factor:
    return Factor(f"C({name})", Node("C", (column(name),), tuple(SETTINGS["C"].items())))


def _terms_within(plan: Plan, whole: Record) -> list[tuple[Factor, ...]]:
    """The terms without the --by column, which is constant in a subgroup. Scalings stay those of the whole cohort."""
    name, coded = column_of(plan), factors_of(Encoding.from_json(whole["encoding"]))

    def fixed(factor: Factor) -> Factor:
        return Factor(factor.name, coded[factor.name].expression) if isinstance(coded[factor.name], Numeric) else factor

    terms = (tuple(fixed(f) for f in term.factors if f.variables != (name,)) for term in plan.formula.terms)
    return sorted(_distinct(filter(None, terms)), key=len)


def _distinct(terms: Iterable[tuple[Factor, ...]]) -> list[tuple[Factor, ...]]:
    first: dict[frozenset[Factor], tuple[Factor, ...]] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _restricted(plan: Plan, test: str, terms: Sequence[tuple[Factor, ...]], changes: dict[str, Any]) -> Plan:
    """The plan with these terms and changed options, where the --by column passes this test."""
    name, kept = column_of(plan), plan.conditions[:-1]
    (condition,) = parse_where(f"{quoted(name)} {test}", [name])
    said = f"{name if name.isidentifier() else quoted(name)} {test}"
    where = " and ".join([*(f"({other.text})" for other in kept), said])
    products = tuple(map(Term, _distinct(terms)))
    formula = Formula(" + ".join(term.name for term in products) or "1", products)
    options = replace(replace(plan.options, **changes), where=where, formula=formula.text, by=())
    # The formula may have lost the column, but rows that lack it are left out all the same, by the condition.
    return replace(plan, options=options, formula=formula, conditions=(*kept, condition))
