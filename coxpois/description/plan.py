"""What is described: the rows that a fit would read, with the variables carried along but not required."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property

from coxpois.cohort.plan import Plan
from coxpois.formula import Formula, main_effects, parse
from coxpois.formula.ast import Node
from coxpois.inference.labels import Labels, find_labels
from coxpois.options.describe import DescribeOptions
from coxpois.output.wording import BIRTH
from coxpois.tables.names import Names

_AS_LEVELS = re.compile(r"C\((.*)\)")


@dataclass(frozen=True, kw_only=True)
class DescribePlan(Plan):
    """Its formula holds only the variables that a row must have."""

    asked: DescribeOptions
    variables: tuple[str, ...]  # those that are summarised
    by: tuple[str, ...]
    models: dict[str, tuple[str, ...]]  # each model's variables of the primary table
    coded: frozenset[str]  # columns whose numbers are known to be levels
    quantities: frozenset[str]  # columns that a model curves or transforms

    @cached_property
    def columns(self) -> list[str]:
        carried = [*self.variables, *self.by, *(name for names in self.models.values() for name in names)]
        return list(dict.fromkeys([*super().columns, *(name for name in carried if name not in self.time_varying)]))

    @cached_property
    def timed(self) -> frozenset[str]:
        """The variables that can change within a row, as those of a lookup table cannot."""
        read = {name for secondary in self.secondaries if secondary.roles.times for name in secondary.variables}
        return frozenset(read | {variable.name for variable in self.computed if read.intersection(variable.sources)})

    @cached_property
    def labels(self) -> Labels:
        tables = [self.primary, *(secondary.table for secondary in self.secondaries)]
        names = {*self.variables, *self.by, *self.roles.columns, *(name for m in self.models.values() for name in m)}
        return find_labels(names, tables, self.asked.label)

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


def formulas(options: DescribeOptions) -> dict[str, str]:
    return ({"": options.formula} if options.formula else {}) | options.model_formula


def bare(name: str) -> str:
    """x, for x or C(x)."""
    return (match[1] if (match := _AS_LEVELS.fullmatch(name)) else name).strip("` ")


def formula_of_all(options: DescribeOptions, defaults: tuple[str, ...] = ()) -> str:
    """A formula that names every column that is needed, so that planning a fit of it finds their tables."""
    named = [*defaults, *map(bare, (*options.variables, *options.by))]
    parts = [f"({text})" for text in formulas(options).values()]
    if named:
        parts.append(main_effects(named).text)
    return " + ".join(parts)


def describe_plan(plan: Plan, options: DescribeOptions, defaults: tuple[str, ...]) -> DescribePlan:
    """From the plan of that formula. `defaults` are the variables when neither they nor a model are named."""
    known = list(dict.fromkeys([*plan.formula.variables, *plan.columns]))
    models = {name: parse(text, known) for name, text in formulas(options).items()}
    modelled = [name for formula in models.values() for name in formula.variables]
    named = {name: Names(known, "describe").require(bare(name)) for name in (*options.variables, *options.by)}
    variables = [named[name] for name in options.variables] or [*(modelled or defaults), *plan.roles.strata]
    factors = [node for formula in models.values() for node in _nodes(formula)]
    coded = {node.args[0].value for node in factors if node.op == "C" and node.args[0].op == "column"}
    coded |= {column for name, column in named.items() if _AS_LEVELS.fullmatch(name)}
    required = [*sorted(plan.time_varying), *((modelled or variables) if options.complete_cases else ())]
    inherited = {field.name: getattr(plan, field.name) for field in fields(Plan) if field.name != "formula"}
    return DescribePlan(
        **inherited,
        formula=main_effects(required),
        asked=options,
        variables=tuple(dict.fromkeys(variables)),
        by=tuple(dict.fromkeys(named[name] for name in options.by)),
        models={
            name: tuple(v for v in model.variables if v not in plan.time_varying) for name, model in models.items()
        },
        coded=frozenset([*coded, *plan.roles.strata, *plan.roles.clusters, *plan.keys]),
        quantities=frozenset(name for node in factors if node.op not in ("C", "column") for name in node.variables),
    )


def _nodes(formula: Formula) -> Iterator[Node]:
    return (factor.expression for factor in formula.factors)
