"""Concentration-response curves: the hazard ratio along one variable, against a reference value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from coxpois.blocks.prepare import PERCENTILES, PreparedData
from coxpois.errors import InputError
from coxpois.formula import BadValue, EncodedTerm, Encoding
from coxpois.formula.categorical import Categorical
from coxpois.formula.splines import PenalisedSpline
from coxpois.inference.coefficients import FittedCoefficients
from coxpois.inference.nesting import centred_basis, in_column_space
from coxpois.inference.record import (
    ColumnKind,
    CurveRecord,
    Part,
    Record,
    Results,
    Tables,
    WaldTest,
    column_kinds,
)
from coxpois.inference.wald import critical_value
from coxpois.messages import Warnings
from coxpois.tables.names import Names

POINTS = 101


@dataclass(frozen=True)
class Contrast:
    """How the design changes along one variable, with those that interact with it held `at` given values."""

    encoding: Encoding
    variable: str
    reference: float
    at: dict[str, Any]

    @property
    def terms(self) -> list[EncodedTerm]:
        return [term for term in self.encoding.terms if self.variable in term.variables]

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """(values, design columns): the design at each value, less the design at the reference."""
        held = {name: [value] * (len(values) + 1) for name, value in self.at.items()}
        frame = pl.DataFrame({self.variable: np.append(self.reference, values).astype(float), **held})
        matrix = np.zeros((frame.height, len(self.encoding.names)))
        try:
            columns = self.encoding.encode(frame, self.terms)
        except BadValue as bad:
            where = f"the reference {self.reference:g}" if bad.position == 0 else f"{values[bad.position - 1]:g}"
            raise InputError(f"The curve of '{self.variable}' has no value at {where}. {bad.problem}") from None
        matrix[:, [column for term in self.terms for column in term.columns]] = np.column_stack(columns)
        return matrix[1:] - matrix[0]


def make_contrast(
    encoding: Encoding, kinds: Mapping[str, ColumnKind], variable: str, reference: float, at: Mapping[str, Any]
) -> Contrast:
    """The variable must be a quantity, and `at` must hold every variable that interacts with it."""
    names = Names(encoding.variables, "--curve")
    variable = names.require(variable, " It must be a variable of the formula.")
    if kinds[variable] != "number" or variable in encoding.levels:
        raise InputError(f"--curve needs a quantity, but '{variable}' is used as categories, or holds text or dates.")
    terms = [term for term in encoding.terms if variable in term.variables]
    others = list(dict.fromkeys(name for term in terms for name in term.variables if name != variable))
    given = {Names(encoding.variables, "--curve-at").require(name): value for name, value in at.items()}
    if lacking := [name for name in others if name not in given]:
        raise InputError(
            f"The effect of '{variable}' depends on '{lacking[0]}', so it has no one curve. Say where to hold the "
            f"other with --curve-at {lacking[0]}=VALUE (`at` in Fit.curve)."
        )
    held = {name: _held_value(terms, name, kinds[name], given[name]) for name in others}
    contrast = Contrast(encoding, variable, reference, held)
    contrast.matrix(np.zeros(0))  # fails if the terms have no value at the reference
    return contrast


def _held_value(terms: Sequence[EncodedTerm], name: str, kind: ColumnKind, value: Any) -> float | str:
    """A --curve-at value as the formula takes it: a level, text, or a number (days, for a date)."""
    for factor in (factor for term in terms for factor in term.factors):
        if isinstance(factor, Categorical) and factor.expression.value == name:
            return factor.find(value, "--curve-at")
    text = str(value).strip()
    if kind == "text":
        return text
    try:
        if kind == "date":
            return float(np.datetime64(text, "D").astype(int))
        return float({"true": 1, "false": 0}.get(text.lower(), text))
    except ValueError:
        wanted = "a date such as 2005-01-31" if kind == "date" else "a number"
        raise InputError(f"--curve-at {name} takes {wanted}, not {text!r}.") from None


class Curve:
    """A fitted curve."""

    def __init__(
        self, record: Record, tables: Tables, variable: str, reference: float, at: Mapping[str, Any] | None = None
    ) -> None:
        encoding = Encoding.from_json(record["encoding"])
        self.contrast = make_contrast(encoding, record["kinds"], variable, reference, at or {})
        self.variable, self.reference = self.contrast.variable, reference
        self.percentiles = record["percentiles"].get(self.variable)
        self.coefficients, self.kept = FittedCoefficients(record, tables), ~np.isin(encoding.names, record["aliased"])

    def quantiles(self, shares: Sequence[float]) -> np.ndarray:
        if self.percentiles is None:
            raise InputError(
                f"The fit did not record the range of '{self.variable}'. Give `values`, or fit with --curve."
            )
        return np.interp(shares, PERCENTILES, self.percentiles)

    def table(self, values: Any = None) -> pl.DataFrame:
        """exp(c'beta) and its 95% interval, from the variance c'Vc, for the contrast c at each value.

        By default the values run evenly over those in the cohort, and include the reference.
        """
        if values is None:
            values = np.union1d(np.linspace(*self._range(), POINTS), self.reference)
        log_hr, se, df = self.coefficients.combine(self._estimable(np.asarray(values, float)))
        margin = critical_value(df) * se
        with np.errstate(over="ignore"):
            ratios = {"hr": np.exp(log_hr), "hr_low": np.exp(log_hr - margin), "hr_high": np.exp(log_hr + margin)}
        return pl.DataFrame({"variable": [self.variable] * len(log_hr), "value": np.asarray(values, float), **ratios})

    def _range(self) -> tuple[float, float]:
        """That of the cohort's values, or of a pspline's knots where it stops short of outliers."""
        for factor in (factor for term in self.contrast.terms for factor in term.factors):
            if isinstance(factor, PenalisedSpline) and factor.stops_short and factor.expression.value == self.variable:
                return factor.knots[0], factor.knots[-1]
        low, high = self.quantiles([0, 1])
        return low, high

    def nonlinearity(self) -> WaldTest | None:
        """The Wald test that the curve is straight over the cohort's values.

        None unless its terms can give both a straight line and something else.
        """
        if any(term.penalised for term in self.contrast.terms):  # the table `smooths` has their test
            return None
        values = self._dense_grid()
        matrix = self._estimable(values)
        basis, line = centred_basis(matrix), centred_basis(values[:, None])
        if basis.shape[1] < 2 or not in_column_space(values[:, None], matrix):
            return None
        bends = basis @ np.linalg.svd(basis.T @ line).U[:, 1:]  # the shapes that are orthogonal to the line
        test = self.coefficients.test(bends.T @ matrix)
        return None if test["p"] is None else test

    def _dense_grid(self) -> np.ndarray:
        """Four points between each two percentiles or knots: curves that agree at all of them are the same."""
        ends = self.quantiles(PERCENTILES.tolist())
        knots = [knot for term in self.contrast.terms for f in term.factors for knot in getattr(f, "knots", ())]
        ends = np.union1d(ends, np.clip(knots, ends[0], ends[-1]))
        return np.interp(np.arange(0, len(ends) - 0.9, 0.25), np.arange(len(ends)), ends)

    def _estimable(self, values: np.ndarray) -> np.ndarray:
        """The contrast on the fitted coefficients, (values, p)."""
        matrix = self.contrast.matrix(values)
        if matrix[:, ~self.kept].any():
            # A column that was left out does no harm if the curve's other columns make up for it, as in x + ns(x).
            # If it was aliased with another variable, the curve cannot be told from that variable's effect.
            whole = self.contrast.matrix(self._dense_grid() if self.percentiles else values)
            if self.contrast.at or not in_column_space(whole[:, ~self.kept], whole[:, self.kept]):
                raise InputError(
                    f"The curve of '{self.variable}' cannot be estimated, as one of its terms was left out of the fit."
                )
        return matrix[:, self.kept]


def check_curves(data: PreparedData) -> None:
    """Refuse a --curve that cannot be drawn, before the time is spent on fitting."""
    options, held = data.plan.options, set()
    kinds = column_kinds(data.plan)
    for variable, reference in options.curve.items():
        contrast = make_contrast(data.encoding, kinds, variable, reference, options.curve_at)
        if contrast.variable not in data.percentiles:
            raise InputError(f"--curve needs the distribution of '{variable}' over person-time, and there is none.")
        low, high = data.percentiles[contrast.variable][[0, -1]]
        contrast.matrix(np.linspace(low, high, POINTS))
        held |= set(contrast.at)
    for name in options.curve_at:
        if data.plan.variable(name, "--curve-at") not in held:
            raise InputError(f"--curve-at holds '{name}', which interacts with no --curve variable. Leave it out.")


def fitted_curves(results: Results, warnings: Warnings) -> Part:
    """Each --curve for the record, and their points as the table `curves`."""
    record, tables = results
    frames, curves, at = [], list[CurveRecord](), record["options"]["curve_at"]
    for variable, reference in record["options"]["curve"].items():
        curve = Curve(record, tables, variable, reference, at)
        try:
            frames.append(curve.table())
        except InputError as error:  # aliasing shows only after fitting, and is no reason to lose the fit
            warnings.add(str(error))
            continue
        low, high = curve.quantiles([0, 1])
        if not low <= reference <= high:
            warnings.add(
                f"The reference {reference:g} is outside the cohort's values of '{curve.variable}', so every hazard "
                "ratio on its curve rests on an extrapolation."
            )
        curves.append(
            {"variable": curve.variable, "reference": reference, "at": at, "nonlinearity": curve.nonlinearity()}
        )
    return Part({"curves": curves}, {"curves": pl.concat(frames)}) if frames else Part()


def asked_curves(record: Record, tables: Tables) -> list[tuple[Curve, WaldTest | None]]:
    """The curves that --curve asked for, each with its test of non-linearity."""
    return [
        (Curve(record, tables, curve["variable"], curve["reference"], curve["at"]), curve["nonlinearity"])
        for curve in record["curves"]
    ]


def curve_title(curve: Curve) -> str:
    held = [
        f"{name} = {value if isinstance(value, str) else f'{value:g}'}" for name, value in curve.contrast.at.items()
    ]
    return f"{curve.variable} against {curve.reference:g}" + (f", where {' and '.join(held)}" if held else "")
