"""What is described: the rows that a fit would read, with the variables carried along but not required."""

import re
from dataclasses import dataclass
from functools import cached_property

from coxpois.cohort.plan import CohortPlan, Needs, distinct
from coxpois.cohort.planning import Planner, plan_fields
from coxpois.inference.labels import Labels, find_labels
from coxpois.options.describe import DescribeOptions
from coxpois.output.wording import BIRTH
from coxpois.tables.usual_names import is_code

_AS_LEVELS = re.compile(r"C\((.*)\)")


@dataclass(frozen=True, kw_only=True)
class DescribePlan(CohortPlan):
    asked: DescribeOptions
    variables: tuple[str, ...]  # those that are summarised
    by: tuple[str, ...]
    models: dict[str, tuple[str, ...]]  # each model's variables of the primary table
    coded: frozenset[str]  # columns whose numbers are known to be levels
    transformed: frozenset[str]  # columns that a model curves or transforms

    @cached_property
    def timed(self) -> frozenset[str]:
        """The variables that can change within a row, as those of a lookup table cannot."""
        read = {name for secondary in self.secondaries if secondary.roles.times for name in secondary.variables}
        return frozenset(read | {variable.name for variable in self.computed if read.intersection(variable.sources)})

    @cached_property
    def labels(self) -> Labels:
        names = {*self.variables, *self.by, *self.roles.columns, *(name for m in self.models.values() for name in m)}
        return find_labels(names, [table for table, _ in self.tables], self.asked.label)

    def time_title(self, when: str = "") -> str:
        """What a reader calls analysis time, perhaps `when` it is taken, as in ' at entry'."""
        origin, unit = self.roles.origin, (self.unit or "time").capitalize()
        if origin and BIRTH.search(origin):
            return f"Age{when}" + (f", {self.unit}" if self.unit else "")
        if origin:
            return f"{unit} from {self.labels.variable(origin)}{when}"
        return "Year" if self.dates else unit

    @property
    def unit(self) -> str | None:
        """Of the times that readers see."""
        return "years" if self.dates else self.asked.time_unit


def describe_plan(planner: Planner, options: DescribeOptions) -> DescribePlan:
    """Where neither variables nor a model are named, the variables are those that a fit with no formula would use."""
    texts = ({"": options.formula} if options.formula else {}) | options.model_formula
    models = {name: planner.formula(text) for name, text in texts.items()}
    by_default = not (options.variables or models)
    formulas = [planner.formula(None)] if by_default else list(models.values())
    modelled = sum(map(Needs.of, formulas), Needs())
    named = {text: planner.find(_bare(text), "--variables") for text in options.variables}
    named |= {text: planner.find(_bare(text), "--by") for text in options.by}
    variables = distinct(named[text] for text in options.variables)
    factors = [factor.expression for formula in formulas for factor in formula.factors]
    coded = {node.args[0].value for node in factors if node.op == "C" and node.args[0].op == "column"}
    coded |= {column for text, column in named.items() if _AS_LEVELS.fullmatch(text)}
    plain = [column for column in named.values() if column not in coded]
    complete = (modelled.required or variables) if options.complete_cases else []
    needs = Needs(
        terms=tuple((name,) for name in complete),
        carried=tuple(distinct(modelled.required, named.values())),
        quantities=modelled.quantities.union(name for name in plain if not is_code(name)),
        bare=(*modelled.bare, *plain),
    )
    plan = planner.plan(needs, by_default)
    return DescribePlan(
        **plan_fields(plan),
        asked=options,
        variables=tuple(variables or distinct(modelled.required, plan.roles.strata)),
        by=tuple(distinct(named[text] for text in options.by)),
        models={
            name: tuple(v for v in model.variables if v not in plan.time_varying) for name, model in models.items()
        },
        coded=frozenset([*coded, *plan.roles.strata, *plan.roles.clusters, *plan.keys]),
        transformed=frozenset(name for node in factors if node.op not in ("C", "column") for name in node.variables),
    )


def _bare(name: str) -> str:
    """x, for x or C(x)."""
    return (match[1] if (match := _AS_LEVELS.fullmatch(name)) else name).strip("` ")
