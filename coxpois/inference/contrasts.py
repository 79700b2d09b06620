"""Effect modification: where a variable interacts with factors, its hazard ratio at each of their levels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress, product
from math import prod
from typing import Any

import numpy as np

from coxpois.formula import EncodedTerm, Encoding
from coxpois.formula.categorical import Categorical
from coxpois.formula.model_spec import Coded
from coxpois.formula.splines import Numeric
from coxpois.inference.coefficients import FittedCoefficients
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.levels import factors_of, levels_of
from coxpois.inference.record import Record, Tables
from coxpois.inference.wald import ratio_columns, two_sided_p
from coxpois.runtime.linalg import independent_columns, invert
from coxpois.solver.newton import at_zero

MOST_CONTRASTS = 500  # for one factor
ESTIMATE = ("coef", "se", "df", "p", "per", "hr", "hr_low", "hr_high")


@dataclass(frozen=True)
class Modified:
    """One of a factor's coefficients, at each combination of the levels of the factors that interact with it."""

    factor: Coded
    level: str  # of the factor itself, against its reference; "1" for a number
    modifiers: tuple[Coded, ...]
    estimates: dict[tuple[str, ...], dict[str, Any]]  # by the modifiers' levels; empty where it cannot be estimated
    p: float | None  # that the ratio is the same at all of them

    @property
    def term(self) -> str:
        return self.factor.name + (f"[T.{self.level}]" if isinstance(self.factor, Categorical) else "")


def modified_effects(record: Record, tables: Tables) -> list[Modified]:
    encoding, effects = Encoding.from_json(record["encoding"]), []
    for factor, terms, modifiers in _modified_factors(encoding, record["flags"]):
        combinations = list(product(*(levels_of(modifier)[0] for modifier in modifiers)))
        settings = [dict(zip((modifier.name for modifier in modifiers), at, strict=True)) for at in combinations]
        levels, reference = levels_of(factor)
        estimator = _Estimator(record, tables, encoding, terms)
        for level in (level for level in levels if level != reference):
            changed, unchanged = (
                np.array([_design_row(encoding, terms, at | {factor.name: own}) for at in settings])
                for own in (level, reference)
            )
            estimates, p = estimator.estimates(changed - unchanged)
            if any(estimates):
                effects.append(Modified(factor, level, modifiers, dict(zip(combinations, estimates, strict=True)), p))
    return effects


def _modified_factors(
    encoding: Encoding, flags: Sequence[str]
) -> Iterator[tuple[Coded, list[EncodedTerm], tuple[Coded, ...]]]:
    """Each factor whose effect depends on categories alone, with its terms and those categories.

    A variable that is in two factors, as in x + I(x**2), has no one hazard ratio.
    """
    factors = factors_of(encoding).values() if any(len(term.factors) > 1 for term in encoding.terms) else ()
    for factor in (factor for factor in factors if isinstance(factor, Numeric | Categorical)):
        terms = [term for term in encoding.terms if factor in term.factors]
        modifiers = tuple(dict.fromkeys(other for term in terms for other in term.factors if other != factor))
        alone = sum(bool({*other.expression.variables} & {*factor.expression.variables}) for other in factors) == 1
        discrete = all(isinstance(other, Categorical) or other.name in flags for other in modifiers)
        size = prod(len(levels_of(other)[0]) for other in (factor, *modifiers))
        if modifiers and alone and discrete and size <= 2 * MOST_CONTRASTS:
            yield factor, terms, modifiers


def _design_row(encoding: Encoding, terms: Sequence[EncodedTerm], at: Mapping[str, str]) -> np.ndarray:
    """The design's columns with each factor of these terms at a level, or a number at "0" or "1"; 0 in other terms."""

    def columns(factor: Coded, reduced: bool) -> np.ndarray:
        if not isinstance(factor, Categorical):
            return np.array([float(at[factor.name])])
        dropped = factor.reference if reduced and len(factor.levels) > 1 else None
        return np.array([level == at[factor.name] for level in factor.levels if level != dropped], float)

    row = np.zeros(len(encoding.names))
    for term in terms:  # within a part, the first factor varies fastest
        parts = ([columns(term.factors[i], reduced) for i, reduced in reversed(part)] for part in term.parts)
        row[term.columns.start : term.columns.stop] = np.concatenate([reduce(np.kron, part) for part in parts])
    return row


class _Estimator:
    """c'beta with the variance c'Vc."""

    def __init__(self, record: Record, tables: Tables, encoding: Encoding, terms: Sequence[EncodedTerm]) -> None:
        self.coefficients, self.per = FittedCoefficients(record, tables), tables["coefficients"]["per"]
        self.kept = ~np.isin(encoding.names, record["aliased"])
        self.infinite = np.isin(record["terms"], record["infinite"])
        self.aliases = np.array(record["aliases"]) if record["aliases"] else None
        self.in_doubt = self.aliases is None and _has_aliased_interaction(terms, record["aliased"])

    def estimates(self, contrasts: np.ndarray) -> tuple[list[dict[str, Any]], float | None]:
        """For contrasts (k, design columns): each one's estimate, and the p of the test that they are equal."""
        rows = contrasts[:, self.kept]
        sound = self._estimable(contrasts) & rows.any(axis=1) & ~rows[:, self.infinite].any(axis=1)
        if not sound.any():
            return [{} for _ in rows], None
        per = self.per[int(rows.any(axis=0).argmax())]  # of its main effect, or else its first term
        differences = rows[sound][1:] - rows[sound][0]
        covariance = differences @ differences.T
        differences = (
            differences[independent_columns(covariance, covariance.diagonal())] if len(covariance) else differences
        )
        test = self.coefficients.test(differences)
        return [self._estimate(row, per) if ok else {} for row, ok in zip(rows, sound, strict=True)], test["p"]

    def _estimable(self, contrasts: np.ndarray) -> np.ndarray:
        """Whether each contrast would be the same, whichever of the aliased columns had been left out."""
        rows, left_out = contrasts[:, self.kept], contrasts[:, ~self.kept]
        if self.aliases is None:
            return np.logical_and(~left_out.any(axis=1), not self.in_doubt)
        return np.asarray(np.isclose(left_out, rows @ self.aliases.T, rtol=0, atol=1e-6).all(axis=1))

    @np.errstate(all="ignore")
    def _estimate(self, row: np.ndarray, per: float) -> dict[str, Any]:
        coef, se, df = (values[0] for values in self.coefficients.combine(row[None]))
        values = {"coef": coef, "se": se, "df": df, "p": two_sided_p(coef / se, df)}
        values |= ratio_columns("hr", coef, se, np.array(per), df)
        return {name: None if np.isnan(value) else float(value) for name, value in values.items()}


def _has_aliased_interaction(terms: Sequence[EncodedTerm], aliased: Sequence[str]) -> bool:
    return any(len(term.factors) > 1 and set(term.names) & set(aliased) for term in terms)


def aliases(model: FittedModel) -> list[list[float]] | None:
    """Where a column of an interaction was left out: each aliased column as a sum of those that were kept."""
    kept, encoding = model.plain.kept, model.data.encoding
    if not (model.terms and _has_aliased_interaction(encoding.terms, list(compress(encoding.names, ~kept)))):
        return None
    with model.data.block_cache.pool:
        information = at_zero(replace(model.sweep, columns=model.data.columns))[0].information
    assert information is not None
    return (information[np.ix_(~kept, kept)] @ invert(information[np.ix_(kept, kept)])).tolist()
