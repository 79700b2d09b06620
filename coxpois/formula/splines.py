"""Numeric factors: a single column, a polynomial or a spline. No basis spans the constant."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.formula.ast import Node
from coxpois.formula.evaluate import FactorEvaluator
from coxpois.runtime.streaming_quantiles import Distribution, Passes


@dataclass(frozen=True)
class Numeric:
    name: str
    expression: Node

    def names(self, reduced: bool) -> list[str]:
        return [self.name]

    def columns(self, frame: pl.DataFrame, reduced: bool) -> list[np.ndarray]:
        return [FactorEvaluator(self.name, frame).numbers(self.expression)]


@dataclass(frozen=True)
class Polynomial:
    """Orthogonal polynomials, as R's poly(); plain powers when `norms` is empty.

    p[k+1] = (x - shifts[k]) p[k] - (norms[k] / norms[k-1]) p[k-1], and column k is p[k] / sqrt(norms[k]).
    """

    name: str
    expression: Node
    shifts: tuple[float, ...]
    norms: tuple[float, ...]

    def names(self, reduced: bool) -> list[str]:
        return [f"{self.name}[{k + bool(self.norms)}]" for k in range(len(self.shifts))]  # as formulaic counts

    def columns(self, frame: pl.DataFrame, reduced: bool) -> list[np.ndarray]:
        evaluator = FactorEvaluator(self.name, frame)
        x = evaluator.floats(self.expression)
        with np.errstate(all="ignore"):
            if self.norms:
                monic = _monic(x, self.shifts, self.norms)
                columns = [p / np.sqrt(norm) for p, norm in zip(monic[1:], self.norms[1:], strict=True)]
            else:
                columns = [x ** (k + 1) for k in range(len(self.shifts))]
        return [evaluator.finite(self.expression, column) for column in columns]


@dataclass(frozen=True)
class Spline:
    """Combinations of the B-splines on `knots`, whose first and last are the bounds."""

    name: str
    expression: Node
    knots: tuple[float, ...]
    degree: int
    mixing: tuple[tuple[float, ...], ...]  # (B-splines, columns): each column's coefficients on the B-splines
    outside: str  # beyond the bounds: raise, clip, extend (the end polynomials) or linear

    def names(self, reduced: bool) -> list[str]:
        return [f"{self.name}[{k + 1}]" for k in range(len(self.mixing[0]))]

    def columns(self, frame: pl.DataFrame, reduced: bool) -> list[np.ndarray]:
        evaluator = FactorEvaluator(self.name, frame)
        x = evaluator.floats(self.expression)
        low, high = self.knots[0], self.knots[-1]
        if self.outside == "raise" and (bad := (x < low) | (x > high)).any():
            what = f"is defined from {low:g} to {high:g}, not"
            cure = "Give wider lower_bound and upper_bound, or use ns(), which goes on in a straight line."
            raise evaluator.refusal(self.expression, bad, what, cure)
        values = _spline_values(x, self.knots, self.degree, np.array(self.mixing), self.outside)
        return [evaluator.finite(self.expression, column) for column in values]


@dataclass(frozen=True)
class PenalisedSpline(Spline):
    """Its first column is the variable itself. The squares of the other coefficients add up to the penalty."""

    @property
    def stops_short(self) -> bool:
        """Whether some values lie so far out that the knots stop short of them."""
        return self.outside == "clip"


def learn_curve(name: str, call: Node, expression: Node, passes: Passes) -> Polynomial | Spline:
    """Fix the basis of a `call` to poly or a spline. `passes` yields the values of its argument, `expression`."""
    settings = call.settings
    if call.op == "poly":
        if settings["raw"]:
            return Polynomial(name, expression, (0.0,) * settings["degree"], ())
        return _learn_polynomial(name, expression, Distribution(passes), settings["degree"])
    data = cache(lambda: Distribution(passes))  # given knots and bounds need no pass
    if call.op == "pspline":
        low, high = _knots(name, call.op, settings | {"knots": None, "df": None}, data, passes)
        bounded = settings["lower_bound"] is not None or settings["upper_bound"] is not None
        ends = (low, high) if bounded else _range_without_outliers(data())
        knots = tuple(np.linspace(*ends, settings["k"] - 2).tolist())
        outside = "linear" if ends == (low, high) else "clip"
        return PenalisedSpline(name, expression, knots, 3, tuple(map(tuple, _penalised(knots).tolist())), outside)
    knots = _knots(name, call.op, settings, data, passes)
    degree = settings.get("degree", 3)
    if call.op == "bs":
        mixing = np.eye(len(knots) + degree - 1)[:, 1:]
    else:
        mixing = _natural(knots) if call.op == "ns" else _centred_cardinal(knots, data())
    outside = settings.get("extrapolation", "linear")
    return Spline(name, expression, knots, degree, tuple(map(tuple, mixing.tolist())), outside)


def _range_without_outliers(data: Distribution) -> tuple[float, float]:
    """The least and greatest values. One that lies very far out gives way to a point just beyond the bulk.

    Evenly spaced knots would otherwise leave the bulk a single piece, and swing freely in the gap where nobody is.
    The curve is level beyond that point, since on a straight line the outlier would pin the slope.
    """
    tail = float(np.clip(3 / data.total, 0.001, 0.05))
    low, high = data.quantiles([tail, 1 - tail]).tolist()
    bulk = high - low
    return (
        low - bulk / 10 if 0 < 3 * bulk < low - data.low else float(data.low),
        high + bulk / 10 if 0 < 3 * bulk < data.high - high else float(data.high),
    )


def _monic(x: np.ndarray, shifts: Sequence[float], norms: Sequence[float]) -> list[np.ndarray]:
    """p[0] to p[len(shifts)] of `Polynomial`'s recurrence at `x`, each (rows,)."""
    polynomials = [np.ones_like(x)]
    for k, shift in enumerate(shifts):
        polynomials.append((x - shift) * polynomials[k] - (norms[k] / norms[k - 1] * polynomials[k - 1] if k else 0))
    return polynomials


def _learn_polynomial(name: str, expression: Node, data: Distribution, degree: int) -> Polynomial:
    """Stieltjes' procedure: norms[k] = sum(p[k]^2) and shifts[k] = sum(x p[k]^2) / norms[k], over the data."""
    shifts: list[float] = []
    norms: list[float] = []

    def moments(x: np.ndarray) -> np.ndarray:
        square = _monic(x, shifts, norms)[-1] ** 2
        return np.stack([square, x * square])

    for _ in range(degree + 1):
        with np.errstate(all="ignore"):
            norm, moment = data.sum(moments)
            # With too few distinct values the next polynomial is zero at all of them, but for rounding.
            degenerate = bool(norms) and not np.sqrt(norm / norms[-1]) > 1e-10 * (data.high - data.low) > 0
        if degenerate or not np.isfinite(moment):
            raise InputError(f"The formula's {name} needs more than {degree} distinct values, of moderate size.")
        norms.append(float(norm))
        shifts.append(float(moment / norm))
    return Polynomial(name, expression, tuple(shifts[:-1]), tuple(norms))


def _knots(
    name: str, kind: str, settings: dict[str, Any], data: Callable[[], Distribution], passes: Passes
) -> tuple[float, ...]:
    """The knots, bounds included. Those not given are at quantiles: of the distinct values for cr, as in mgcv."""
    low = data().low if settings["lower_bound"] is None else settings["lower_bound"]
    high = data().high if settings["upper_bound"] is None else settings["upper_bound"]
    inner = sorted(settings["knots"] or ())
    wanted = (settings["df"] or 0) - settings.get("degree", 1)
    if wanted > 0 and low < high:
        if low > data().high or high < data().low:
            raise InputError(f"The formula's {name} has no values between its bounds.")
        within = data()
        if (low > within.low or high < within.high) and settings.get("extrapolation") != "extend":
            within = Distribution(
                lambda: ((x, ((x >= low) & (x <= high)) * (1 if w is None else w)) for x, w in passes())
            )
        shares = np.linspace(0, 1, wanted + 2)[1:-1].tolist()
        inner = list(within.distinct_quantiles(shares) if kind == "cr" else within.quantiles(shares))
    knots = tuple(float(knot) for knot in (low, *inner, high))
    if not (np.diff(knots) > 0).all():
        cure = (
            "Give knots between the bounds." if settings["knots"] else "Many values are tied: lower df, or give knots."
        )
        raise InputError(
            f"The formula's {name} needs knots that rise from bound to bound, but they are "
            f"{', '.join(f'{knot:g}' for knot in knots)}. {cure}"
        )
    return knots


def _b_splines(knots: Sequence[float], degree: int, mixing: np.ndarray) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(np.pad(knots, degree, mode="edge"), mixing, degree)


def _spline_values(x: np.ndarray, knots: Sequence[float], degree: int, mixing: np.ndarray, outside: str) -> np.ndarray:
    """The spline's columns at `x` (rows,), as (columns, rows). `mixing` and `outside` are as in `Spline`."""
    spline = _b_splines(knots, degree, mixing)
    inside = x if outside == "extend" else np.clip(x, knots[0], knots[-1])
    values = spline(inside)
    if outside == "linear" and (beyond := x != inside).any():
        values[beyond] += spline(inside[beyond], nu=1) * (x - inside)[beyond, None]
    return np.ascontiguousarray(values.T)


def _natural(knots: Sequence[float]) -> np.ndarray:
    """The `mixing` of R's ns(), (knots + 2, knots - 1): no first B-spline, and no curvature at either bound."""
    kept = np.eye(len(knots) + 2)[:, 1:]
    curvature = _b_splines(knots, 3, kept)([knots[0], knots[-1]], nu=2)
    return kept @ np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]


def _penalised(knots: Sequence[float]) -> np.ndarray:
    """The `mixing` of Eilers and Marx's cubic P-spline on even knots, (knots + 2, knots + 1).

    Its penalty is on the second differences of the coefficients of evenly spaced B-splines. The columns after the
    straight line are those whose coefficients are those differences.
    """
    from scipy.interpolate import BSpline

    size, gap = len(knots) + 2, knots[1] - knots[0]
    differences = np.diff(np.eye(size), 2, axis=0)
    coefficients = np.column_stack([gap * (np.arange(size) - 1), np.linalg.pinv(differences)])
    x = np.linspace(knots[0], knots[-1], 4 * size)
    even = BSpline(knots[0] + gap * np.arange(-3, size + 1), coefficients, 3)(x)
    return np.linalg.lstsq(_b_splines(knots, 3, np.eye(size))(x), even)[0]  # the same curves, exactly


def _centred_cardinal(knots: Sequence[float], data: Distribution) -> np.ndarray:
    """The `mixing` of mgcv's cr, (knots + 2, knots - 1).

    It takes the natural splines that are 1 at one knot and 0 at the rest, and combines them to have mean zero.
    """
    from scipy.interpolate import make_interp_spline

    flat = [(2, np.zeros(len(knots)))]
    cardinal = make_interp_spline(knots, np.eye(len(knots)), bc_type=(flat, flat)).c
    means = data.sum(partial(_spline_values, knots=knots, degree=3, mixing=cardinal, outside="linear")) / data.total
    return cardinal @ np.linalg.qr(means[:, None], mode="complete").Q[:, 1:]
