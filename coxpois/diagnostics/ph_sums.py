"""The sweeps behind the test of proportional hazards: scores and information for covariates times functions of time.

In shapes, p counts the coefficients and s the columns of the spline. Random effects count as offsets.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from coxpois.blocks.block import Block
from coxpois.diagnostics.kaplan_meier import time_indices
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.group_sums import group_sums, groups_are_rows, sum_by_code
from coxpois.risk.block_terms import FittedRows, tally
from coxpois.risk.hazards import Hazards
from coxpois.risk.jobs import Job
from coxpois.risk.matrix_kernels import Array

_LINES = 1000  # of groups, handed on at a time


@dataclass(frozen=True)
class TimeSpline:
    """A natural cubic spline in the transformed time g. Its first two columns are 1 and g, and none is negative."""

    times: Array  # the whole cohort's event times
    g: Array  # at each of them
    knots: Array  # s values of g

    def basis(self, g: Array) -> Array:
        """Values of g by s."""
        cubes = np.maximum(g[:, None] - self.knots, 0) ** 3
        bends = (cubes[:, :-1] - cubes[:, -1:]) / (self.knots[-1] - self.knots[:-1])
        return np.column_stack([np.ones(len(g)), g, bends[:, :-1] - bends[:, -1:]])

    def at_event_times(self, block: Block) -> Array:
        """The block's event times by s."""
        return self.basis(self.g[time_indices(self.times, block.times)])


@dataclass(frozen=True)
class TrendSums:
    information: Array  # p by p for each spline column, which weights the event times; only 1 and g unless robust
    theta_information: Array  # p by p: weighted by g^2
    rounding_scale: Array  # p: the size of the terms that were subtracted to give its diagonal
    scores: Array  # s by p: the weighted Schoenfeld residuals, summed against each spline column
    gram: Array  # s by s: the spline's weighted cross-products over the events


@dataclass
class _Trend(Job):
    """The information is the rows' second moments less the squares of the risk sets' means; these come apart."""

    spline: TimeSpline
    columns: int  # how many of the spline's columns need an information
    means = True

    def _time_weights(self, basis: Array) -> list[Array]:
        return [*basis.T[: self.columns], basis[:, 1] ** 2]

    def per_stratum_group(self, block: Block, hazards: Hazards) -> Any:
        weights = self._time_weights(self.spline.at_event_times(block))
        return np.array([hazards.scaled(weight).mean_squares() for weight in weights])

    def per_block(self, expected: FittedRows) -> Any:
        rows, events, basis = expected.rows, expected.block.events, self.spline.at_event_times(expected.block)
        weighted = (FittedRows(rows, expected.hazards.scaled(weight)) for weight in self._time_weights(basis))
        moments = np.array([fitted.derivatives(True)[1] for fitted in weighted])
        residuals = np.zeros((len(events), len(rows.point.beta)))
        expected.add_schoenfeld(residuals, np.arange(len(events)), rows.weight[events])
        basis = basis[rows.event_time_index]
        return moments, basis.T @ residuals, basis.T @ (rows.weight[events, None] * basis)


def trend_sums(model: FittedModel, spline: TimeSpline) -> TrendSums:
    width, size, kept = model.sweep.width, len(spline.knots), model.sweep.columns
    job = _Trend(spline, size if model.data.robust else 2)
    moments, mean_squares = np.zeros((2, job.columns + 1, width, width))
    scores, gram = np.zeros((size, width)), np.zeros((size, size))
    for _, of_strata, (block_moments, block_scores, block_gram) in model.run(job):
        mean_squares += 0.0 if of_strata is None else of_strata
        moments += block_moments
        scores += block_scores
        gram += block_gram
    information = (moments - mean_squares)[:, kept[:, None], kept]
    return TrendSums(information[:-1], information[-1], moments[-1, kept, kept], scores[:, kept], gram)


@dataclass
class _GroupTrends(Job):
    """By robust group: the score residuals weighted by each spline column (s p), and the martingale residuals (s)."""

    spline: TimeSpline
    kept: Array  # the coefficients' places among the block's columns
    squared: bool  # every group is one row, so a block can return the scores' cross-products, s p by s p
    means = True

    def per_block(self, expected: FittedRows) -> Any:
        block, rows, events = expected.block, expected.rows, expected.block.events
        group, groups = block.robust_group, len(block.robust_groups)
        scores, martingales = [], []
        for column in self.spline.at_event_times(block).T:
            fitted = FittedRows(rows, expected.hazards.scaled(column))
            observed = rows.weight[events] * column[rows.event_time_index]
            residuals = fitted.add_schoenfeld(fitted.deviations(group, groups, -rows.weight), group[events], observed)
            scores.append(residuals[:, self.kept])
            martingales.append(
                tally(group[events], observed, groups) - tally(group, rows.weight * fitted.events, groups)
            )
        if self.squared:
            flat = np.hstack(scores)
            return flat.T @ flat
        return block.robust_groups.copy(), np.column_stack([*scores, *martingales, np.zeros_like(scores[0])])


def _absorbed(model: FittedModel, before: int) -> Iterator[tuple[Array, Array]]:
    """The groups' codes, `before` zeros, and the scores that the baseline absorbs per unit of martingale residual.

    A group's martingale residuals shrink by the root of 1 less its share of the risk sets, because its own events set
    the baseline. They enter its scores times its covariates' mean distance from those of the risk sets.
    """
    for groups in group_sums(model, np.eye(len(model.terms), 1)):
        # A group that is all of its strata has a share of 1, but no distance from their means either.
        lost = 1 / np.sqrt(np.maximum(1 - groups.baseline_leverage, 1e-6)) - 1
        scale = lost / np.where(groups.expected > 0, groups.expected, np.inf)
        absorbed = scale[:, None] * groups.slopes[:, model.sweep.columns]
        for first in range(0, len(absorbed), _LINES):
            some = slice(first, first + _LINES)
            yield groups.codes[some], np.pad(absorbed[some], ((0, 0), (before, 0)))


def score_covariance(model: FittedModel, spline: TimeSpline, corrected: bool) -> tuple[Array, int]:
    """The robust covariance of `TrendSums.scores`, flattened (s p by s p), and the number of groups."""
    size, terms, by_row = len(spline.knots), len(model.terms), groups_are_rows(model)
    parts: Iterator[Any] = (part for _, _, part in model.run(_GroupTrends(spline, model.sweep.columns, by_row)))
    covariance, groups, width = np.zeros((size * terms,) * 2), 0, size * terms + size + terms
    if by_row:
        return sum(parts, covariance), model.data.counts.rows
    if corrected:
        parts = chain(_absorbed(model, width - terms), parts)
    for codes, sums in sum_by_code(model, parts, 2 * model.data.group_entries, width):
        scores, martingales, absorbed = np.split(sums, [size * terms, width - terms], axis=1)
        scores = scores + (martingales[:, :, None] * absorbed[:, None]).reshape(scores.shape)
        covariance += scores.T @ scores
        groups += len(codes)
    return covariance, groups
