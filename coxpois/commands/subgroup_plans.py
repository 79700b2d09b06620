"""The models that --by fits: each subgroup's, and all of them together."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import polars as pl

from coxpois.cohort.conditions import parse_where
from coxpois.cohort.plan import Plan
from coxpois.formula import Encoding, Formula
from coxpois.formula.ast import SETTINGS, Node, column
from coxpois.formula.parser import Factor, Term
from coxpois.formula.splines import Numeric
from coxpois.inference.coefficients import interquartile_range
from coxpois.inference.levels import factors_of
from coxpois.inference.record import Record
from coxpois.options.fit import FitOptions
from coxpois.tables.names import fold
from coxpois.tables.values import to_labels


class Division(NamedTuple):
    """A --by column, and the model's plan with that column carried."""

    column: str
    plan: Plan


def literal(value: pl.Series) -> str:
    """One value, in SQL."""
    text = to_labels(value)[0]
    return text if value.dtype.is_numeric() or value.dtype == pl.Boolean else "'" + text.replace("'", "''") + "'"


def with_value(division: Division, test: str = "is not null") -> Plan:
    """The model in the rows, or the person-time, where the --by column passes this test of SQL."""
    name, plan = division
    quoted = '"' + name.replace('"', '""') + '"'
    (condition,) = parse_where(f"{quoted} {test}", [name])
    said = [*(f"({other.text})" for other in plan.conditions), f"{name if name.isidentifier() else quoted} {test}"]
    return replace(
        plan,
        options=replace(plan.options, where=" and ".join(said), by=()),
        conditions=(*plan.conditions, condition),
        needs=replace(plan.needs, carried=tuple(other for other in plan.needs.carried if other != name)),
    )


def subgroup_plan(division: Division, value: pl.Series, whole: Record) -> Plan:
    """The model in the subgroup with this one value. Its ratios are for the increments of the `whole` cohort's."""
    name, options = division.column, division.plan.options
    changes: dict[str, Any] = {
        option: {key: given for key, given in getattr(options, option).items() if fold(key) != fold(name)}
        for option in ("per", "reference", "curve", "curve_at")
    }
    changes["weight_kind"] = whole["options"]["weight_kind"]  # a subgroup's own weights may all be whole
    for variable, percentiles in whole["percentiles"].items():
        spread = interquartile_range(percentiles)
        changes["per"] |= {
            key: spread for key, per in changes["per"].items() if (fold(key), per) == (fold(variable), "iqr")
        }
    return _changed(with_value(division, f"= {literal(value)}"), _terms_within(division, whole), changes)


def joint_plan(division: Division, whole: Record) -> Plan:
    """All the subgroups at once, each with its own baseline hazards and its own coefficients, as when fitted alone."""
    name, plan = division.column, with_value(division)
    terms = [tuple(map(_unpenalised, term)) for term in _terms_within(division, whole)]
    reported = [field for field in fields(FitOptions) if field.metadata["group"] == "Results"]
    changes: dict[str, Any] = {field.name: field.metadata["default"] for field in reported}
    changes |= {"per": {}, "reference": {}, "scenario": plan.options.scenario}
    if not plan.varies([name]):  # a column that changes with time cannot make strata, and has only its main effect
        changes["strata"] = tuple(dict.fromkeys([*plan.roles.strata, name]))
        plan = replace(plan, roles=replace(plan.roles, strata=changes["strata"]))
    by = _categories(name)
    return _changed(plan, sorted([*terms, (by,), *((*term, by) for term in terms)], key=len), changes)


def _unpenalised(factor: Factor) -> Factor:
    """A Wald test of penalised coefficients would hardly ever reject, so a natural spline stands in for a pspline."""
    if factor.expression.op != "pspline":
        return factor
    settings = SETTINGS["ns"] | {"df": 3}
    return Factor(factor.name.replace("pspline", "ns", 1), Node("ns", factor.expression.args, tuple(settings.items())))


def _categories(name: str) -> Factor:
    return Factor(f"C({name})", Node("C", (column(name),), tuple(SETTINGS["C"].items())))


def _terms_within(division: Division, whole: Record) -> list[tuple[Factor, ...]]:
    """The terms without the --by column, which is constant in a subgroup. Scalings stay those of the whole cohort."""
    (name, plan), coded = division, factors_of(Encoding.from_json(whole["encoding"]))

    def fixed(factor: Factor) -> Factor:
        return Factor(factor.name, coded[factor.name].expression) if isinstance(coded[factor.name], Numeric) else factor

    terms = (tuple(fixed(f) for f in term.factors if f.variables != (name,)) for term in plan.formula.terms)
    return sorted(_distinct(filter(None, terms)), key=len)


def _distinct(terms: Iterable[tuple[Factor, ...]]) -> list[tuple[Factor, ...]]:
    first: dict[frozenset[Factor], tuple[Factor, ...]] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _changed(plan: Plan, terms: Sequence[tuple[Factor, ...]], options: dict[str, Any]) -> Plan:
    products = tuple(map(Term, _distinct(terms)))
    formula = Formula(" + ".join(term.name for term in products) or "1", products)
    return replace(plan, options=replace(plan.options, **options)).with_formula(formula)
