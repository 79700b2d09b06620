"""Population cumulative incidence and concordance, and the Aalen-Johansen estimate to hold them against."""

import math
from functools import cache

import numpy as np
import polars as pl
from scipy.special import expit, ndtr, ndtri

from coxpois.companions.incidence.estimation import IncidenceFit
from coxpois.companions.incidence.few_clusters import Allowance
from coxpois.companions.incidence.grid import normal_grid
from coxpois.companions.incidence.likelihood import Sample
from coxpois.companions.incidence.model import Parameters, stretch
from coxpois.description.curves import Curves, RiskSets
from coxpois.description.design import Design
from coxpois.description.spells import Spells
from coxpois.inference.wald import critical_value

TIMING_NODES = 40
RISK_NODES = {2: 15, 3: 9, 4: 5}  # by the number of causes; beyond them, quasi-random points
# A curve averages over everyone. Its standard error takes two curves a parameter, so uses this many rows at most.
PATTERNS_FOR_ERRORS = 100
_FIRST_EVENTS = Design(levels=(), robust=False, corrected=False, sampled=False, recurrent=False, survey=None)


def curve_tables(
    fit: IncidenceFit, sample: Sample, groups: dict[str, np.ndarray], few: Allowance
) -> tuple[pl.DataFrame, pl.DataFrame]:
    incidence, concordance = zip(*(_group(fit, sample, name, rows, few) for name, rows in groups.items()), strict=True)
    return pl.concat(incidence), pl.concat(concordance)


def _group(
    fit: IncidenceFit, sample: Sample, name: str, rows: np.ndarray, few: Allowance
) -> tuple[pl.DataFrame, pl.DataFrame]:
    times, at = time_grid(sample.horizon), fit.parameters
    x = sample.x[rows]
    one, both, chance = population(at, *_patterns(x, at, len(x)), times, sample.horizon)
    thinned = _patterns(x, at, PATTERNS_FOR_ERRORS)
    one_se, both_se, _ = few.stretch[0] * fit.errors(lambda moved: population(moved, *thinned, times, sample.horizon))
    observed, at_risk = aalen_johansen(sample.entry[rows], sample.time[rows], sample.cause[rows], sample.causes, times)
    keys = {
        "group": name,
        "cause": np.repeat(np.arange(1, sample.causes + 1), len(times)),
        "time": np.tile(times, sample.causes),
    }
    empirical = {"aalen_johansen": observed.ravel(), "at_risk": np.tile(at_risk, sample.causes)}
    casewise = np.divide(both, one, out=np.full(one.shape, np.nan), where=one > 0)
    paired = {"independent": chance.ravel(), "casewise": casewise.ravel()}
    return (
        pl.DataFrame(keys | _with_interval("incidence", one, one_se, few.df[0]) | empirical, nan_to_null=True),
        pl.DataFrame(keys | _with_interval("concordance", both, both_se, few.df[0]) | paired, nan_to_null=True),
    )


def time_grid(horizon: float) -> np.ndarray:
    """Up to a hundred round times, and the horizon."""
    digits = 2 - math.floor(math.log10(horizon))
    step = next(step for step in (1, 2, 5, 10) if 100 * step >= horizon * 10.0**digits) / 10.0**digits
    times = np.round(step * np.arange(1, 101), digits)
    return np.append(times[times < horizon], horizon)


def population(at: Parameters, x: np.ndarray, share: np.ndarray, times: np.ndarray, horizon: float) -> np.ndarray:
    """E[F], E[F^2] and E[F]^2 over the clusters' effects, each averaged over the rows of x: (3, causes, times)."""
    causes = len(at.slope)
    (line,), weights = normal_grid(TIMING_NODES, 1)
    points, inner = _risk_points(causes)
    with np.errstate(divide="ignore"):
        g = stretch(times, horizon)
    out = np.zeros((3, causes, len(times)))
    for k in range(causes):
        # Given this cause's timing effect, the risk's moments are the same at all times.
        deviation = np.linalg.norm(at.factor[k])
        direction = at.factor[k] / (deviation or 1.0)
        risk_on_timing = at.factor[causes:] @ direction
        spread = _square_root(at.factor[causes:] - np.outer(risk_on_timing, direction))
        odds_multiplier = np.exp(
            np.clip(np.outer(risk_on_timing, line)[:, :, None] + (spread @ points)[:, None, :], -300, 300)
        )
        for row, part in zip(x, share, strict=True):
            odds = np.exp(np.clip(row @ at.risk, -300, 300))
            risk = odds[k] * odds_multiplier[k] / (1 + np.tensordot(odds, odds_multiplier, 1))
            reached = ndtr((at.slope[k] * g - row @ at.time[:, k])[:, None] - deviation * line)
            mean = reached @ (weights * (risk @ inner))
            out[:, k] += part * np.array([mean, reached**2 @ (weights * (risk**2 @ inner)), mean**2])
    return out


def _square_root(factor: np.ndarray) -> np.ndarray:
    """The symmetric root of factor factor', which moves smoothly with the factor."""
    values, vectors = np.linalg.eigh(factor @ factor.T)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


@cache
def _risk_points(causes: int) -> tuple[np.ndarray, np.ndarray]:
    if causes in RISK_NODES:
        return normal_grid(RISK_NODES[causes], causes)
    from scipy.stats import qmc  # slow to import

    half = ndtri(qmc.Sobol(causes, seed=1).random(512)).T
    return np.hstack([half, -half]), np.full(1024, 1 / 1024)


def _patterns(x: np.ndarray, at: Parameters, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Distinct rows and their shares; when they are too many, rows evenly spaced in order of risk."""
    rows, counts = np.unique(x, axis=0, return_counts=True)
    if len(rows) <= most:
        return rows, counts / len(x)
    order = np.argsort((rows @ at.risk).sum(axis=1), kind="stable")
    picked = rows[order[np.searchsorted(counts[order].cumsum(), (np.arange(most) + 0.5) * len(x) / most)]]
    # Given the sample's own means and covariances, the thinned rows err only in the third order.
    picked_root, sample_root = (_square_root((part - part.mean(axis=0)).T / np.sqrt(len(part))) for part in (picked, x))
    matched = (picked - picked.mean(axis=0)) @ np.linalg.pinv(picked_root, 1e-6) @ sample_root
    return x.mean(axis=0) + matched, np.full(most, 1 / most)


def _with_interval(name: str, chance: np.ndarray, se: np.ndarray, df: float) -> dict[str, np.ndarray]:
    """Probabilities with intervals on the logit scale."""
    chance, se = chance.ravel(), se.ravel()
    with np.errstate(all="ignore"):
        logit, half_width = np.log(chance / (1 - chance)), critical_value(df) * se / (chance * (1 - chance))
        return {name: chance, "se": se, "low": expit(logit - half_width), "high": expit(logit + half_width)}


def aalen_johansen(
    entry: np.ndarray, time: np.ndarray, cause: np.ndarray, causes: int, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cause's cumulative incidence at the times (NaN past the last exit), and how many are then at risk."""
    people, curves = np.arange(len(time)), []
    for k in range(1, causes + 1):
        sets, others = RiskSets(np.unique(time[cause > 0]), tolerance=0.0), (cause > 0) & (cause != k)
        sets.add(Spells(0, pl.DataFrame(), people, entry, time, time - entry, np.ones(len(time)), cause == k, others))
        curves.append(Curves(sets, _FIRST_EVENTS, competing=True).incidence[0, sets.index_of(times)])
    at_risk = np.searchsorted(np.sort(entry), times) - np.searchsorted(np.sort(time), times)
    return np.where(times <= time.max(), curves, np.nan), at_risk
