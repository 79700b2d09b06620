"""A fit's hazard ratios as a reader should meet them: named, beside their reference levels, and by group where the
model lets them differ. The paper's table, the forest plots, comparisons and subgroups all list these."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Literal

import polars as pl

from coxpois.formula import EncodedTerm, Encoding
from coxpois.formula.categorical import Categorical
from coxpois.formula.model_spec import Coded
from coxpois.formula.splines import Numeric, Polynomial
from coxpois.inference.contrasts import ESTIMATE, Modified, modified_effects
from coxpois.inference.labels import Labels
from coxpois.inference.levels import levels_of
from coxpois.inference.record import Record, Tables

_CONTRASTS = {
    **dict.fromkeys(("term", "by", "level", "label"), pl.String),
    **dict.fromkeys((*ESTIMATE, "p_interaction"), pl.Float64),
}


@dataclass(frozen=True)
class Effect:
    """A line of a table of hazard ratios."""

    term: str  # the coefficient, and then where it holds if not everywhere, as in 'pm25 at sex = f'
    name: str  # its name where it stands alone, and
    where: str  # in words, those for whom it holds; empty if it does for all
    spellings: frozenset[str]  # what a user may call it: its coefficient, its term and its variables
    # "basis" is one of a spline's coefficients, and "product" an interaction's, where ratios by group stand for it.
    kind: Literal["ratio", "reference", "spline", "basis", "product", "unknown", "hidden"] = "ratio"
    estimate: dict[str, Any] = field(default_factory=dict)  # with the keys of ESTIMATE
    heading: str = ""  # what it is listed under, and
    level: str = ""  # its name there
    heading_p: float | None = None  # of the joint test, or for interaction
    events: int | Literal["hidden"] | None = None
    by_group: bool = False  # whether it is one of the rows of contrasts.csv

    @property
    def label(self) -> str:
        return self.name + self.where

    @property
    def full_label(self) -> str:
        return with_increment(self.name, self.estimate) + self.where


def with_increment(label: str, estimate: Mapping[str, Any]) -> str:
    name, where, condition = label.partition(", where ")
    return label if estimate.get("per") in (None, 1) else f"{name} per {estimate['per']:.4g}{where}{condition}"


class TermNames:
    """The words for a model's coefficients."""

    def __init__(self, record: Record) -> None:
        self.encoding, self.labels = Encoding.from_json(record["encoding"]), Labels(record["labels"])
        self.flags = record["flags"]
        self.interactions = [term for term in self.encoding.terms if len(term.variables) > 1]

    def has_levels(self, factor: Coded) -> bool:
        return isinstance(factor, Categorical) or factor.name in self.flags

    def versus(self, factor: Coded, level: str) -> str:
        """'Stage: III vs I'. A number, and a flag whose levels have no labels, go by their names."""
        name = self.labels.factor(factor)
        own, reference = (self.labels.factor_level(factor, text) for text in (level, levels_of(factor)[1]))
        worded = isinstance(factor, Categorical) or (factor.name in self.flags and own not in ("1", "Yes"))
        return f"{name}: {own} vs {reference}" if worded else name

    def where(self, factors: Sequence[Coded], levels: Sequence[str]) -> tuple[str, str]:
        """' at sex = f' for a term, and ', where Sex is Female' for its label."""
        terms, words = [], []
        for factor, level in zip(factors, levels, strict=True):
            bare = factor.expression.op == "column" and isinstance(factor, Categorical | Numeric)
            terms.append(f"{factor.expression.value if bare else factor.name} = {level}")
            name = self.labels.factor(factor) if bare or self.has_levels(factor) else factor.name
            words.append(f"{name} is {self.labels.factor_level(factor, level)}")
        return (f" at {' and '.join(terms)}", f", where {' and '.join(words)}") if terms else ("", "")

    def condition(self, term: EncodedTerm) -> tuple[str, str]:
        """As `where`, for those to whom a term's coefficients apply, given the interactions that it is in."""
        own, variables = set(term.factors), set(term.variables)
        wider = [other for other in self.interactions if variables < set(other.variables)]
        held = [factor for other in wider if own < set(other.factors) for factor in other.factors if factor not in own]
        held = list(dict.fromkeys(held))
        code, words = self.where(held, [levels_of(factor)[1] for factor in held])
        if others := " and ".join(other.name for other in wider if not own < set(other.factors)):
            return f"{code} apart from {others}", f"{words}, apart from {others}"
        return code, words

    def columns(self, term: EncodedTerm) -> list[str]:
        """A label for each of the term's columns, without the term's `condition`."""
        labels = []
        for part in term.parts:
            names = [self._factor_columns(term.factors[i], reduced, len(part) == 1) for i, reduced in reversed(part)]
            labels += [" × ".join(reversed(combination)) for combination in product(*names)]
        return labels

    def _factor_columns(self, factor: Coded, reduced: bool, alone: bool) -> list[str]:
        name, size = self.labels.factor(factor), len(factor.names(reduced))
        if isinstance(factor, Numeric):
            return [self.versus(factor, "1") if alone else name]
        if not isinstance(factor, Categorical):
            return [f"{name} ({_curve_kind(factor)}, {k + 1} of {size})" for k in range(size)]
        if size == len(factor.levels):
            return [f"{name}: {self.labels.factor_level(factor, level)}" for level in factor.levels]
        return [self.versus(factor, level) for level in factor.levels if level != factor.reference]


def _curve_kind(factor: Coded) -> str:
    return "polynomial" if isinstance(factor, Polynomial) else "spline"


def coefficient_labels(record: Record) -> list[str]:
    wording = TermNames(record)
    labels: dict[str, str] = {}
    for term in wording.encoding.terms:
        where = wording.condition(term)[1]
        labels |= {name: label + where for name, label in zip(term.names, wording.columns(term), strict=True)}
    return [labels[name] for name in record["terms"]]


def contrast_table(record: Record, tables: Tables) -> pl.DataFrame:
    if not (modified := modified_effects(record, tables)):
        return pl.DataFrame(schema=_CONTRASTS)
    wording, rows = TermNames(record), []
    for effect in modified:
        by = ", ".join(f.expression.value if f.expression.op == "column" else f.name for f in effect.modifiers)
        for at, estimate in effect.estimates.items():
            label = wording.versus(effect.factor, effect.level) + wording.where(effect.modifiers, at)[1]
            names = {"term": effect.term, "by": by, "level": ", ".join(at), "label": label}
            rows.append(names | estimate | {"p_interaction": effect.p})
    return pl.DataFrame(rows, _CONTRASTS)


def effects(record: Record, tables: Tables) -> list[Effect]:
    """In the order of the formula."""
    return list(_Lister(record, tables).effects())


class _Lister:
    def __init__(self, record: Record, tables: Tables) -> None:
        self.wording, self.infinite = TermNames(record), record["infinite"]
        self.modified = modified_effects(record, tables)
        self.estimates = {row["term"]: row for row in tables["coefficients"].iter_rows(named=True)}
        self.joint = dict(tables["joint_tests"].select("term", "p").iter_rows()) if "joint_tests" in tables else {}
        self.joint |= dict(tables["smooths"].select("term", "p").iter_rows()) if "smooths" in tables else {}
        counts = tables["levels"].select("factor", "level", "events").iter_rows() if "levels" in tables else ()
        self.events: dict[tuple[str, str], Any] = {
            (factor, level): "hidden" if events is None else events for factor, level, events in counts
        }
        self.hidden = set(record["hidden_terms"])

    def _unless_hidden(self, name: str, effect: Effect) -> Effect:
        if name not in self.hidden:
            return effect
        return replace(effect, kind="hidden", estimate={"per": effect.estimate.get("per")})

    def effects(self) -> Iterator[Effect]:
        waiting = self.modified
        for term in self.wording.encoding.terms:
            yield from (line for effect in waiting if effect.factor in term.factors for line in self._by_group(effect))
            waiting = [effect for effect in waiting if effect.factor not in term.factors]
            lines = self._coefficients(term)
            if any(effect.factor in term.factors for effect in self.modified):
                yield from (replace(line, kind="product") for line in lines if len(term.factors) > 1)
            elif lines and any(map(term.is_spline_of, term.variables)):
                yield from self._spline(term, lines)
            elif lines and len(term.factors) == 1 and self.wording.has_levels(term.factors[0]):
                yield from self._levels(term, lines)
            else:
                yield from lines

    def _coefficients(self, term: EncodedTerm) -> list[Effect]:
        code, words = self.wording.condition(term)
        lines = []
        for name, label in zip(term.names, self.wording.columns(term), strict=True):
            if name in self.estimates:
                line = Effect(
                    name + code,
                    label,
                    words,
                    frozenset({name, term.name, *term.variables}),
                    "unknown" if name in self.infinite else "ratio",
                    {key: self.estimates[name][key] for key in ESTIMATE},
                )
                lines.append(self._unless_hidden(name, line))
        return lines

    def _spline(self, term: EncodedTerm, lines: Sequence[Effect]) -> Iterator[Effect]:
        kind = next(_curve_kind(f) for f in term.factors if not isinstance(f, Categorical | Numeric))
        code, words = self.wording.condition(term)
        label = f"{' × '.join(map(self.wording.labels.factor, term.factors))} ({kind})"
        test = {"p": self.joint.get(term.name, lines[0].estimate.get("p") if len(lines) == 1 else None)}
        yield Effect(term.name + code, label, words, frozenset({term.name, *term.variables}), "spline", test)
        yield from (replace(line, kind="basis") for line in lines)

    def _levels(self, term: EncodedTerm, lines: Sequence[Effect]) -> Iterator[Effect]:
        (factor,), (code, words), labels = term.factors, self.wording.condition(term), self.wording.labels
        (levels, reference), fitted = levels_of(factor), {line.term: line for line in lines}
        names = dict(zip((level for level in levels if level != reference), term.names, strict=False))
        heading = with_increment(labels.factor(factor) + words, lines[0].estimate)
        for level in levels:
            name = names.get(level, f"{factor.name}[{level}]") + code
            spellings = frozenset({term.name, *term.variables, *(term.names if level == reference else ())})
            blank = Effect(name, self.wording.versus(factor, level), words, spellings, "unknown")
            yield replace(
                replace(blank, kind="reference") if level == reference else fitted.get(name, blank),
                heading=heading,
                level=labels.factor_level(factor, level),
                heading_p=self.joint.get(term.name),
                events=self.events.get((factor.name, level)),
            )

    def _by_group(self, effect: Modified) -> Iterator[Effect]:
        labels, modifiers = self.wording.labels, effect.modifiers
        name = self.wording.versus(effect.factor, effect.level)
        increment = with_increment(name, next(filter(None, effect.estimates.values())))
        for at, estimate in effect.estimates.items():
            code, words = self.wording.where(modifiers, at)
            # A level's events stand beside its ratio only if all of them go into it.
            whole = len(at) == 1 and len(levels_of(effect.factor)[0]) <= 2
            line = Effect(
                effect.term + code,
                name,
                words,
                frozenset({effect.term, effect.factor.name, *effect.factor.expression.variables}),
                "ratio" if estimate else "unknown",
                estimate,
                f"{increment}, by {' and '.join(map(labels.factor, modifiers))}",
                ", ".join(map(labels.factor_level, modifiers, at)),
                effect.p,
                self.events.get((modifiers[0].name, at[0])) if whole else None,
                by_group=True,
            )
            yield self._unless_hidden(line.term, line)
