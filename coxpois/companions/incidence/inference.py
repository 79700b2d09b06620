"""The tables of coefficients and of dispersion, and the warnings that they call for."""

from itertools import combinations

import numpy as np
import polars as pl

from coxpois.companions.incidence.data import People
from coxpois.companions.incidence.estimation import IncidenceFit
from coxpois.companions.incidence.few_clusters import Allowance
from coxpois.companions.incidence.model import Layout, Parameters
from coxpois.inference.wald import Z95, critical_value, two_sided_p
from coxpois.messages import Warnings

# A variance below this is at its bound, and correlations with an eigenvalue below SINGULAR are near singular.
NO_VARIANCE = 1e-6
SINGULAR = 1e-3
# A finer grid may move an estimate by this many standard errors, and the log likelihood by this much, unremarked.
ESTIMATE_MOVE = 0.2
LOGLIK_MOVE = 1.0


def coefficient_table(fit: IncidenceFit, people: People, few: Allowance) -> tuple[pl.DataFrame, np.ndarray]:
    """The table, and the covariance of its `coef` column."""

    def values(at: Parameters) -> np.ndarray:
        return np.r_[(people.unscale @ at.risk).T[used], (people.unscale @ at.time).T[used], at.slope]

    causes, used = range(1, fit.layout.causes + 1), fit.layout.used.T
    keys = [(part, k + 1, people.terms[j]) for part in ("risk", "time") for k, j in np.argwhere(used).tolist()]
    keys += [("slope", k, "g(t)") for k in causes]
    # Only a part that has cluster effects rests on the number of clusters.
    term, stretch, df = np.nonzero(used)[1], np.ones(len(keys)), np.full(len(keys), np.nan)
    for first, part in ((0, "risk"), (len(term), "time")):
        if fit.layout.structure in (part, "block", "complete"):
            stretch[first : first + len(term)], df[first : first + len(term)] = few.stretch[term], few.df[term]
    vcov = fit.covariance_of(values) * np.outer(stretch, stretch)
    coef, se = values(fit.parameters), np.sqrt(np.diag(vcov))
    low, high, p = coef - critical_value(df) * se, coef + critical_value(df) * se, two_sided_p(coef / se, df)
    slopes = slice(-len(causes), None)
    low[slopes], high[slopes] = _log_interval(coef[slopes], se[slopes])
    p[slopes] = np.nan  # a slope cannot be zero
    frame = pl.DataFrame(keys, ["part", "cause", "term"], orient="row")
    columns = {"coef": coef, "se": se, "low": low, "high": high, "p": p, "df": df}
    return frame.hstack(pl.DataFrame(columns, nan_to_null=True)), vcov


def dispersion_table(fit: IncidenceFit, level: str, warnings: Warnings) -> pl.DataFrame:
    effects, names = fit.layout.effects, _effect_names(fit.layout)
    linked = fit.layout.free[effects] @ fit.layout.free[effects].T
    pairs = [(i, j) for i, j in combinations(range(len(effects)), 2) if linked[i, j]]
    first, second = np.array(pairs).T

    def values(at: Parameters) -> np.ndarray:
        covariance = at.covariance[np.ix_(effects, effects)]
        return np.r_[np.diag(covariance), _correlations(covariance)[first, second]]

    (variance, correlation), (variance_se, correlation_se) = (
        np.split(column, [len(effects)]) for column in (values(fit.parameters), fit.errors(values))
    )
    vanished = variance < NO_VARIANCE
    variance[vanished], variance_se[vanished] = 0.0, np.nan
    correlation[vanished[first] | vanished[second]] = np.nan
    correlation_se[~(1 - np.abs(correlation) > NO_VARIANCE)] = np.nan
    low, high = np.hstack([_log_interval(variance, variance_se), _fisher_interval(correlation, correlation_se)])
    columns = {
        "level": level,
        "parameter": ["variance"] * len(effects) + ["correlation"] * len(pairs),
        "effect": names + [names[i] for i in first],
        "other": [None] * len(effects) + [names[j] for j in second],
        "estimate": np.r_[variance, correlation],
        "se": np.r_[variance_se, correlation_se],
        "low": low,
        "high": high,
        "near_singular": _flag_singular(fit, vanished, warnings),
    }
    return pl.DataFrame(columns, nan_to_null=True)


def _effect_names(layout: Layout) -> list[str]:
    return [f"{'time' if row < layout.causes else 'risk'} {row % layout.causes + 1}" for row in layout.effects]


def _correlations(covariance: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny))
    return np.clip(covariance / np.outer(deviations, deviations), -1, 1)


def _log_interval(value: np.ndarray, se: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return value * np.exp(np.outer([-Z95, Z95], se / value))


def _fisher_interval(correlation: np.ndarray, se: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.tanh(np.arctanh(correlation) + np.outer([-Z95, Z95], se / (1 - correlation**2)))


def _flag_singular(fit: IncidenceFit, vanished: np.ndarray, warnings: Warnings) -> bool:
    names, rest = np.array(_effect_names(fit.layout)), np.array(fit.layout.effects)[~vanished]
    findings = [f"the variance of {name} is 0" for name in names[vanished]]
    values, vectors = np.linalg.eigh(_correlations(fit.parameters.covariance[np.ix_(rest, rest)]))
    if (values < SINGULAR).any():
        tied = np.linalg.norm(vectors[:, values < SINGULAR], axis=1) > 0.05
        findings.append(f"of the effects {', '.join(names[~vanished][tied])}, one is fixed by the rest")
    if findings:
        simpler = {"complete": "block, risk or time", "block": "risk or time"}.get(fit.layout.structure)
        warnings.add(
            f"The covariance of the clusters' effects is near singular: {'; '.join(findings)}. On this boundary the "
            "intervals of variances and correlations are unreliable."
            + (f" The data may support only a simpler --structure: {simpler}." if simpler else "")
        )
    return bool(findings)


def flag_infinite(fit: IncidenceFit, people: People, warnings: Warnings) -> None:
    """Where the likelihood only flattens out, Newton's step stays long, or the standard error is vast."""
    layout, ranges = fit.layout, np.ptp(people.sample.x, axis=0)[:, None]
    ranges[0] = 1
    step, se = (layout.by_term(values) * ranges for values in (fit.step, np.sqrt(np.diag(fit.vcov))))
    doubtful = (se > 100) | (fit.converged & (np.abs(step) > 0.1))
    doubtful[:, 0] &= ~doubtful[:, 1:].any(axis=1)  # the intercept of centred terms drifts with them
    if doubtful.any():
        listed = (f"{people.terms[j]} ({('risk', 'time')[part]} {k + 1})" for part, j, k in np.argwhere(doubtful))
        warnings.add(
            f"These coefficients may be infinite or undetermined: {', '.join(listed)}. That happens when a group has "
            "no events of a cause, or nobody in it stays event-free. Merge levels, or simplify --formula."
        )


def flag_coarse_grid(
    fit: IncidenceFit, nodes: int, finer: int, loglik: float, step: np.ndarray, warnings: Warnings
) -> float:
    """Returns the largest move of a coefficient or covariance on the finer grid, in its standard errors."""

    def values(at: Parameters) -> np.ndarray:
        return np.r_[at.risk.ravel(), at.time.ravel(), at.slope, at.covariance.ravel()]

    if loglik == -np.inf:
        warnings.add(f"The fit could not be checked with {finer} nodes. Refit with more --nodes, and compare.")
        return np.nan
    slopes = fit.slopes(values)
    # The floor spares covariances at their bound of zero, whose standard errors vanish with them.
    move = float(np.max(np.abs(step @ slopes) / np.maximum(fit.errors(values), 1e-3)))
    if move > ESTIMATE_MOVE or abs(loglik - fit.loglik) > LOGLIK_MOVE:
        warnings.add(
            f"The grid is too coarse: with {finer} nodes in place of {nodes}, the log likelihood moves by "
            f"{loglik - fit.loglik:+.2f} and the estimates by up to {move:.2f} standard errors. "
            f"Refit with --nodes {max(finer, 5)}."
        )
    return move
