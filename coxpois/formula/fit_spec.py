"""Learn from the data, once, all that a formula leaves open: levels, means and knots."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from coxpois.errors import InputError, did_you_mean
from coxpois.formula.ast import CURVES, SCALINGS, Node, column, constant
from coxpois.formula.categorical import Categorical, Frames, learn_levels
from coxpois.formula.evaluate import FactorEvaluator
from coxpois.formula.expand_terms import full_rank_parts
from coxpois.formula.limits import MOST_COLUMNS, BadValue, shorten
from coxpois.formula.model_spec import Coded, Encoding
from coxpois.formula.parser import Factor, Formula, parse
from coxpois.formula.splines import Numeric, learn_curve
from coxpois.runtime.streaming_quantiles import Distribution, Passes
from coxpois.tables.names import Names
from coxpois.tables.values import is_text

Samples = Callable[[Sequence[str]], Frames]


def learn(
    formula: Formula,
    samples: Samples,
    reference: Mapping[str, str] | None = None,
    schema: Mapping[str, pl.DataType] | None = None,
) -> Encoding:
    """Fix the formula's levels, means and knots from the data.

    `samples(variables)` starts a pass over the data: it yields complete-case frames, each with its rows' whole-number
    repeat counts (None for 1). With a `schema`, it is not called for factors that have nothing to learn. `reference`
    maps a column to its reference level.
    """
    learner = _Learner(samples, schema or {})
    references = _by_column(reference or {}, formula)
    factors = formula.factors
    coded = [_with_reference(factor, learner.code(factor), references) for factor in factors]
    categorical = frozenset(i for i, factor in enumerate(coded) if isinstance(factor, Categorical))
    for name in references:
        if not any(coded[i].expression.variables == (name,) for i in categorical):
            raise InputError(f"--reference names '{name}', which the formula uses as a number. Write C({name}).")
    number = {factor: i for i, factor in enumerate(factors)}
    products = tuple(tuple(number[factor] for factor in term.factors) for term in formula.terms)
    terms = [
        (tuple(coded[i] for i in term), tuple(tuple((term.index(i), reduced) for i, reduced in part) for part in parts))
        for term, parts in zip(products, full_rank_parts(products, categorical), strict=True)
    ]
    return _checked(Encoding.of(formula.text, terms))


def design_matrix(
    text: str, frame: pl.DataFrame, reference: Mapping[str, str] | None = None
) -> tuple[Encoding, np.ndarray]:
    """The design of a complete-case frame in memory: coded as if there were an intercept, but without its column."""
    formula = parse(text, frame.columns)
    for name in formula.variables:
        if frame.schema[name].is_float():
            FactorEvaluator(name, frame).floats(column(name))
    encoding = learn(formula, lambda _: [(frame, None)], reference, frame.schema)
    return encoding, encoding.matrix(frame)


class _Learner:
    def __init__(self, samples: Samples, schema: Mapping[str, pl.DataType]) -> None:
        self.samples, self.schema = samples, dict(schema)

    def code(self, factor: Factor) -> Coded:
        name, call = factor.name, factor.expression
        if call.op in CURVES:
            node = self._resolve_scalings(name, call.args[0])
            return learn_curve(name, call, node, self._passes(name, node))
        if call.op == "C":
            node = self._resolve_scalings(name, call.args[0])
            return learn_levels(name, node, self._frames(node), call.settings["levels"], bare=False)
        node = self._resolve_scalings(name, call)
        if self._gives_text(node):
            return learn_levels(name, node, self._frames(node), None, bare=True)
        return Numeric(name, node)

    def _gives_text(self, node: Node) -> bool:
        if node.op == "column":
            return is_text(self._dtype(node.value))
        if node.op == "where":
            return all(self._gives_text(arg) for arg in node.args[1:])
        if node.op == "cut":
            return node.settings["labels"] is not False
        return node.op == "constant" and isinstance(node.value, str)

    def _dtype(self, variable: str) -> pl.DataType:
        if variable not in self.schema:
            for frame, _ in self.samples([variable]):
                return self.schema.setdefault(variable, frame.schema[variable])
            raise InputError(f"No rows are left in which to read '{variable}'.")
        return self.schema[variable]

    def _frames(self, node: Node) -> Iterator[tuple[pl.DataFrame, np.ndarray | None]]:
        for frame, counts in self.samples(list(node.variables)):
            if counts is not None and not counts.all():
                frame, counts = frame.filter(counts > 0), counts[counts > 0]
            if frame.height:
                yield frame, counts

    def _passes(self, name: str, node: Node) -> Passes:
        """A function that starts a pass over the expression's values and repeat counts."""

        def batches() -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
            first: BadValue | None = None
            rows = 0
            for frame, counts in self._frames(node):
                try:
                    values = FactorEvaluator(name, frame).floats(node)
                except BadValue as bad:  # read on, to count them all
                    first, rows = first or bad, rows + bad.count
                else:
                    yield values, counts
            if first is not None:
                raise BadValue(first.problem, first.frame, first.position, rows, first.variables)

        return batches

    def _resolve_scalings(self, name: str, node: Node) -> Node:
        """The expression with each center() and scale() replaced by arithmetic with the data's mean and SD."""
        node = node._replace(args=tuple(self._resolve_scalings(name, arg) for arg in node.args))
        if node.op not in SCALINGS:
            return node
        settings, inner = node.settings, node.args[0]
        shift, spread = settings.get("center", True), settings.get("scale", settings.get("rescale", False))
        if shift is True or spread is True:
            data = Distribution(self._passes(name, inner))
            with np.errstate(all="ignore"):
                if shift is True:
                    shift = data.low + float(data.sum(lambda x: x - data.low)) / data.total
                if spread is True:
                    squares = float(data.sum(lambda x: (x - shift) ** 2))
                    # A constant stays a constant, for the solver to drop by name.
                    spread = (squares / max(data.total - settings["ddof"], 1)) ** 0.5 or 1.0
            if not np.isfinite([shift, spread]).all():
                raise InputError(f"The formula's {name} has values too large to scale.")
        centred = Node("-", (inner, constant(float(shift))))
        return centred if spread is False else Node("/", (centred, constant(float(spread))))


def _by_column(reference: Mapping[str, str], formula: Formula) -> dict[str, str]:
    if not reference:
        return {}
    names = Names(formula.variables, "--reference")
    for name in reference:
        if name not in names:
            raise InputError(
                f"--reference names '{name}', which is not in the model.{did_you_mean(name, names.columns)}"
            )
    return {names.require(name): level for name, level in reference.items()}


def _with_reference(factor: Factor, coded: Coded, references: Mapping[str, str]) -> Coded:
    """Set the reference level that C(x, Treatment(...)) or --reference asks for."""
    if not isinstance(coded, Categorical):
        return coded
    asked = []
    if factor.expression.op == "C" and (base := factor.expression.settings["contrasts"]) is not None:
        asked.append(coded.find(base, "The formula"))
    if len(factor.variables) == 1 and (name := factor.variables[0]) in references:
        asked.append(coded.find(references[name], f"--reference {name}"))
    if len(set(asked)) > 1:
        raise InputError(f"The formula's {factor.name} and --reference name different levels. Keep one of them.")
    return replace(coded, reference=asked[0]) if asked else coded


def _checked(encoding: Encoding) -> Encoding:
    if encoding.terms and (width := encoding.terms[-1].columns.stop) > MOST_COLUMNS:
        widest = max(encoding.terms, key=lambda term: term.columns.stop - term.columns.start)
        raise InputError(
            f"The formula makes {width:,} columns; the most is {MOST_COLUMNS:,}. The widest term is "
            f"{shorten(widest.name)}. Use --strata or --clusters for columns with many levels."
        )
    for name, times in Counter(encoding.names).items():
        if times > 1:
            raise InputError(f"The formula makes two columns called '{name}'. Rename one of the table's columns.")
    return encoding
