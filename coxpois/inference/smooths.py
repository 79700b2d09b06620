"""Fit a model with `pspline` terms, and report how much each bends."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from coxpois.formula import Encoding
from coxpois.formula.splines import PenalisedSpline
from coxpois.inference.fitted_model import FittedModel
from coxpois.messages import HeldWarnings, Warnings
from coxpois.random_effects.variance.variance_tests import boundary_p
from coxpois.risk.sweep import Sweep
from coxpois.runtime.linalg import invert
from coxpois.solver.newton import at_zero
from coxpois.solver.smoothing import PenalisedFit, Quadratic, choose_penalty, penalised_columns

if TYPE_CHECKING:
    from coxpois.random_effects.covariance.level import Structure

_SCHEMA = {"term": pl.String} | dict.fromkeys(("edf", "penalty", "chi2", "p_nonlinear", "p"), pl.Float64)


def fit_smooth(
    solve: Callable[[Sweep, "Structure | None", Warnings, str], FittedModel],
    sweep: Sweep,
    structure: "Structure | None",
    encoding: Encoding,
    warnings: Warnings,
) -> FittedModel:
    """The fit under the penalties that REML chooses. `solve` fits one round, whose name it is given last."""
    columns = np.array(list(penalised_columns(encoding).values()), float)
    sums = at_zero(sweep)[0]  # the likelihood about 0 gives the first guess
    assert sums.information is not None
    ridge = np.diag(1e-9 * sums.information.diagonal() + 1e-100)
    penalty = np.exp(Quadratic(columns, sums.score, sums.information + ridge).best()) @ columns
    for effects in [None, structure] if structure else [None]:  # rounds without random effects are far cheaper

        def one_round(
            penalty: np.ndarray, number: int, effects: "Structure | None" = effects
        ) -> tuple[Any, PenalisedFit]:
            held, name = HeldWarnings(), f" {number} with effects" if effects else f" {number}"
            model = solve(replace(sweep, penalty=penalty), effects, held, name)
            return (model, held, penalty), _estimate(model)

        (model, held, penalty), settled = choose_penalty(one_round, penalty, columns)
    for text in held:
        warnings.add(text)
    if not settled:
        warnings.add("The smoothness of a pspline did not settle, so its curve is doubtful. Use ns() with a fixed df.")
    _warn_of_outliers(encoding, warnings)
    return model


def _warn_of_outliers(encoding: Encoding, warnings: Warnings) -> None:
    for factor in dict.fromkeys(factor for term in encoding.terms for factor in term.factors):
        if isinstance(factor, PenalisedSpline) and factor.stops_short:
            warnings.add(
                f"A few values in {factor.name} lie very far from the rest, so its curve runs from "
                f"{factor.knots[0]:.4g} to {factor.knots[-1]:.4g} and is held level beyond. Check those values. If "
                "they are true, smooth the logarithm, or give pspline its lower_bound and upper_bound."
            )


def _estimate(model: FittedModel) -> PenalisedFit:
    kept = model.plain.kept
    beta, information = np.zeros(len(kept)), np.zeros((len(kept),) * 2)
    beta[kept], information[np.ix_(kept, kept)] = model.beta, invert(model.observed_vcov)
    return PenalisedFit(beta, information)


def smooths_table(model: FittedModel) -> pl.DataFrame:
    """Each term's effective degrees of freedom, and its tests, which rest on the model and so not on a sandwich.

    chi2 is twice the fall in the restricted likelihood when the term is held straight. With the Wald statistic of
    that straight line added, it tests the whole term.
    """
    assert model.sweep.penalty is not None
    smooths = penalised_columns(model.data.encoding)
    columns, kept, penalty = np.array(list(smooths.values()), float), model.plain.kept, np.zeros(len(model.plain.kept))
    penalty[kept] = model.sweep.penalty
    quadratic, lambdas = Quadratic.near(_estimate(model), penalty, columns), columns @ penalty / columns.sum(axis=1)
    top, _, covariance = quadratic.at(np.log(lambdas))
    terms, rows = {term.name: term for term in model.data.encoding.terms}, []
    for number, name in enumerate(smooths):
        fitted = np.isin(np.arange(len(kept)), terms[name].columns) & kept
        value, beta, straight = quadratic.at(quadratic.best(straight=number))
        line, chi2 = fitted & ~smooths[name], 2 * (top - value) if top - value > 1e-4 else 0.0
        whole = chi2 + beta[line] @ invert(straight[np.ix_(line, line)]) @ beta[line]
        tests = (chi2, boundary_p(chi2, 1), boundary_p(whole, int(line.sum()) + 1))
        edf = float((1 - penalty * covariance.diagonal())[fitted].sum())
        rows.append((name, edf, lambdas[number], *((None,) * 3 if model.data.robust else tests)))
    return pl.DataFrame(rows, _SCHEMA, orient="row")
