"""Each cause's covariates, centred and scaled so that one tolerance suits every coefficient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from coxpois.companions.incidence.options import Options
from coxpois.errors import InputError
from coxpois.formula import BadValue, Formula, design_matrix, parse
from coxpois.messages import Warnings
from coxpois.runtime.linalg import independent_design_columns
from coxpois.tables.base import Table
from coxpois.tables.names import fold


@dataclass(frozen=True)
class Covariates:
    """The terms of all the causes, the intercept first."""

    x: np.ndarray  # (people, terms)
    terms: list[str]
    uses: np.ndarray  # (terms, causes)
    unscale: np.ndarray  # takes coefficients of x to the user's units


def read_formulas(table: Table, options: Options) -> dict[int | None, Formula]:
    """The formulas of --cause-formula by cause, and that of every other cause under None."""
    formulas: dict[int | None, Formula] = {None: parse(options.formula or "1", list(table.schema))}
    for cause, text in options.cause_formula.items():
        if not cause.isdecimal() or int(cause) in (0, *formulas):
            raise InputError(
                f"--cause-formula names '{cause}', but takes each cause's number once, as in '2=sex + smoker'."
            )
        formulas[int(cause)] = parse(text or "1", list(table.schema))
    variables = {fold(name) for formula in formulas.values() for name in formula.variables}
    if unused := [name for name in options.reference if fold(name) not in variables]:
        raise InputError(f"--reference needs a --formula that holds its column, and none holds '{unused[0]}'.")
    return formulas


def by_cause(formulas: dict[int | None, Formula], causes: int) -> list[Formula]:
    if (last := max(cause or 0 for cause in formulas)) > causes:
        raise InputError(f"--cause-formula names cause {last}, but the causes are 1 to {causes}.")
    if len(formulas) > causes and formulas[None].variables:
        raise InputError("Every cause has its own --cause-formula, so --formula applies to none. Leave it out.")
    return [formulas.get(cause, formulas[None]) for cause in range(1, causes + 1)]


def scaled_design(
    table: Table,
    frame: pl.DataFrame,
    rows: np.ndarray,
    formulas: Sequence[Formula],
    options: Options,
    warnings: Warnings,
) -> Covariates:
    """`frame` holds these `rows` of the table, and `formulas` has one for each cause."""
    names, columns, uses = ["Intercept"], [np.ones(frame.height)], [np.ones(len(formulas), bool)]
    for formula in {formula.text: formula for formula in formulas}.values():
        causes = np.array([other.text == formula.text for other in formulas])
        own, raw = _encode(table, frame, rows, formula, options)
        for name, column, estimable in zip(own, raw.T, independent_design_columns(raw), strict=True):
            same = (j for j, other in enumerate(columns) if names[j] == name and np.array_equal(other, column))
            if not estimable:
                of = "" if causes.all() else f" of cause {', '.join(map(str, np.flatnonzero(causes) + 1))}"
                warnings.add(f"{name} is constant, or a combination of earlier terms, so is left out{of}.")
            elif (j := next(same, None)) is not None:
                uses[j] = uses[j] | causes
            else:
                names, columns, uses = [*names, name], [*columns, column], [*uses, causes]
    raw = np.column_stack(columns)
    centre, scale = np.r_[0.0, raw.mean(axis=0)[1:]], np.r_[1.0, raw.std(axis=0)[1:]]
    unscale = np.diag(1 / scale)
    unscale[0] -= centre / scale
    return Covariates((raw - centre) / scale, names, np.array(uses), unscale)


def _encode(
    table: Table, frame: pl.DataFrame, rows: np.ndarray, formula: Formula, options: Options
) -> tuple[list[str], np.ndarray]:
    if not formula.variables:
        return [], np.empty((frame.height, 0))
    reference = {name: level for name, level in options.reference.items() if fold(name) in map(fold, formula.variables)}
    try:
        encoding, raw = design_matrix(formula.text, frame.select(formula.variables), reference)
    except BadValue as bad:
        if bad.frame.height != frame.height:
            raise
        raise InputError(f"{bad} One is {table.place(int(rows[bad.position]))}.") from None
    return list(encoding.names), raw
