"""Choose how smooth each `pspline` is, by REML.

A smooth term's k penalised coefficients are taken as independent normal effects of precision lambda. Near a fit the
log-likelihood is h'beta - beta'K beta / 2, so with L the diagonal of the lambdas their restricted likelihood is

    (h' (K + L)^-1 h + sum of k log lambda - log|K + L|) / 2

That is maximised, the model is fitted again, and so on until the coefficients stand still. Under random effects K is
the exact information, so a curve is smoothed for what the clusters can really tell of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import optimize

from coxpois.formula import Encoding
from coxpois.runtime.linalg import invert

_RANGE = np.array([-14.0, 14.0])  # of log lambda, about the log of the term's information: from free to straight
_STILL = 1e-3  # standard errors
_MOST_ROUNDS = 30
T = TypeVar("T")


class PenalisedFit(NamedTuple):
    """A fit under a penalty. Both are over the columns of the design, with 0 where a column was left out."""

    beta: np.ndarray
    information: np.ndarray  # K + L


def penalised_columns(encoding: Encoding) -> dict[str, np.ndarray]:
    """For each smooth term, which columns of the design its penalty falls on."""
    columns = np.arange(len(encoding.names))
    return {term.name: np.isin(columns, term.penalised) for term in encoding.terms if term.penalised}


@dataclass(frozen=True)
class Quadratic:
    """The log-likelihood near a fit, as h and K."""

    smooths: np.ndarray  # smooth terms by columns: 1 where the term's penalty falls
    linear: np.ndarray
    information: np.ndarray

    @classmethod
    def near(cls, estimate: PenalisedFit, penalty: np.ndarray, smooths: np.ndarray) -> "Quadratic":
        unpenalised = estimate.information - np.diag(penalty)
        absent = ~estimate.information.any(axis=0)
        return cls(smooths, estimate.information @ estimate.beta, unpenalised + np.diag(absent))

    def at(self, log_lambda: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The restricted likelihood, the coefficients, and their covariance."""
        information = self.information + np.diag(np.exp(log_lambda) @ self.smooths)
        covariance = invert(information)
        beta = covariance @ self.linear
        value = self.linear @ beta + self.smooths.sum(axis=1) @ log_lambda - np.linalg.slogdet(information)[1]
        return float(value) / 2, beta, covariance

    @property
    def bounds(self) -> np.ndarray:
        """Of each log lambda."""
        typical = self.smooths @ self.information.diagonal() / self.smooths.sum(axis=1)
        return np.log(np.maximum(typical, 1e-300))[:, None] + _RANGE

    def best(self, straight: int | None = None) -> np.ndarray:
        """The log lambdas of the highest maximum, perhaps with one term held straight."""
        bounds = self.bounds
        if straight is not None:
            bounds[straight, 0] = bounds[straight, 1]
        x, grid = bounds.mean(axis=1), np.linspace(bounds[:, 0], bounds[:, 1], 29, axis=1)
        for term in [*range(len(x))] * 2:  # there can be several maxima
            trials = [np.where(np.arange(len(x)) == term, value, x) for value in grid[term]]
            x = max(trials, key=lambda trial: self.at(trial)[0])

        def loss(log_lambda: np.ndarray) -> tuple[float, np.ndarray]:
            value, beta, covariance = self.at(log_lambda)
            squares = np.exp(log_lambda) * (self.smooths @ (beta**2 + covariance.diagonal()))
            return -value, (squares - self.smooths.sum(axis=1)) / 2

        return optimize.minimize(loss, x, jac=True, bounds=bounds, options={"ftol": 0, "gtol": 1e-7}).x


def choose_penalty(
    fit: Callable[[np.ndarray, int], tuple[T, PenalisedFit]], penalty: np.ndarray, smooths: np.ndarray
) -> tuple[T, bool]:
    """Call `fit(penalty, round)` until REML would no longer move it. The last fit, and whether it settled."""
    for number in range(_MOST_ROUNDS):
        result, estimate = fit(penalty, number)
        quadratic = Quadratic.near(estimate, penalty, smooths)
        log_lambda = quadratic.best()
        _, beta, covariance = quadratic.at(log_lambda)
        step, penalty = beta - estimate.beta, np.exp(log_lambda) @ smooths
        widening = (covariance * estimate.information).sum(axis=1) - 1  # each variance's relative change, roughly
        if step @ estimate.information @ step < _STILL**2 and np.abs(smooths @ widening).max() < 10 * _STILL:
            return result, True
    return result, False
