"""The sandwich corrected for each group's leverage, and its degrees of freedom. docs/method.md has the formulas.

A fit is drawn towards each group, so the group's residual is too small by its leverage. Its dfbeta has two parts, each
with a leverage of its own: *between* groups, from its events in all, and *within* it, from who had them.

A group that is fitted almost exactly has a residual near 0 whatever the truth. Its part between groups is then
*borrowed*: it is taken to be as variable as the other groups are found to be.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from coxpois.inference.group_sums import GroupSums, SumGroups, whole_groups
from coxpois.risk.block_terms import FittedRows
from coxpois.risk.matrix_kernels import Array
from coxpois.runtime.jit import kernel

DOMINANT = 0.8  # beyond this leverage, a group's own residual says next to nothing of its error


@dataclass
class Scatter:
    """Totals over groups, for p coefficients. A group's *variance* is what the model expects of its squared dfbeta."""

    groups: float
    sandwich: Array  # (p, p) of the groups' dfbeta
    borrowed: Array  # (2, p, p) the borrowed variances: what chance gives, and what a unit variance of rates would
    residuals: Array  # of the other groups: the squares of m - E, what those two would give, and the residual df
    noise: Array  # the sum of the groups' noise, and of its square
    moments: Array  # (4, p) the sums of the groups' variances and of their squares, and two of their overlap
    leverage: float  # what the coefficients add to that of the groups that do not borrow
    largest: Array  # (p,) the most information that one group holds

    def __add__(self, other: "Scatter") -> "Scatter":
        sums = {member.name: getattr(self, member.name) + getattr(other, member.name) for member in fields(self)}
        sums["largest"] = np.maximum(self.largest, other.largest)
        return Scatter(**sums)

    def repeated(self, times: float) -> "Scatter":
        """As if each group occurred so many times."""
        sums = {member.name: getattr(self, member.name) * times for member in fields(self)}
        return replace(Scatter(**sums), largest=self.largest)

    def corrected(self) -> Array:
        """The covariance, (p, p)."""
        squares, by_chance, by_unit_variance, _ = self.residuals
        rates = max(squares - by_chance, 0.0) / by_unit_variance if by_unit_variance > 0 else 0.0
        return self.sandwich + self.borrowed[0] + rates * self.borrowed[1]

    @np.errstate(all="ignore")
    def df(self, known: Array) -> Array:
        """Satterthwaite's, (p,), where `known` is a further part of each variance that needs no estimate."""
        variance, squares, in_strata, in_coefficients = self.moments
        # Residuals of groups that share a stratum or a coefficient are correlated, and so tell less than they seem to.
        overlap = np.fmax(in_strata + in_coefficients**2 / self.leverage, 0.0)
        borrowed = self.borrowed[0].diagonal() ** 2 / self.residuals[-1] if self.residuals[-1] > 0.5 else 0.0
        return np.fmax(np.fmin((variance + known) ** 2 / (squares + overlap + borrowed), self.groups - 1), 1.0)

    def joint_df(self) -> float:
        """As many equal groups would tell as much."""
        return float(np.clip(self.noise[0] ** 2 / self.noise[1], 1, self.groups - 1))


@dataclass(frozen=True)
class Bread:
    """What turns groups' sums into their `Scatter`."""

    vcov: Array  # model-based, among the blocks' columns; 0 for those that were left out
    columns: Array  # where each coefficient is among them
    correct: bool  # or else the sandwich is the plain one

    def dfbeta(self, groups: GroupSums) -> Array:
        """Before squaring, or an infinite coefficient would drown the others' digits."""
        return groups.scores @ self.vcov[:, self.columns]

    def scatter(self, groups: GroupSums) -> Scatter:
        size, residual = groups.size, groups.events - groups.expected
        per_event = 1 / np.where(groups.expected > 0, groups.expected, np.inf)
        pull = groups.slopes @ self.vcov[:, self.columns]  # per event: what one more would add to each coefficient
        pull *= per_event[:, None]
        by_coefficients = size * per_event * np.einsum("gj,gj->g", pull, groups.slopes.take(self.columns, axis=1))
        room = 1 - groups.baseline_leverage
        own = (by_coefficients < DOMINANT * room) & (room > 1e-9)
        left = np.where(own, room - by_coefficients, 0.0)  # 1 - leverage

        dfbeta, moments = self.dfbeta(groups), np.zeros((4, len(self.columns)))
        if self.correct:
            weight, variances = groups.noise / np.where(size > 0, size, np.inf), self.vcov.diagonal()[self.columns]
            by_group = np.column_stack([size, weight, residual, groups.baseline_leverage, by_coefficients, left])
            _correct(by_group, pull, groups.information, variances, dfbeta, moments)
        return Scatter(
            groups=len(size),
            sandwich=dfbeta.T @ dfbeta,
            borrowed=np.array([pull[~own].T * scale[~own] @ pull[~own] for scale in (groups.noise, size**2)]),
            residuals=np.array([residual**2 @ own, groups.noise @ left, size**2 @ left, left @ (size > 0)]),
            noise=np.array([groups.noise.sum(), groups.noise @ groups.noise]),
            moments=moments,
            leverage=by_coefficients @ own,
            largest=groups.information.max(axis=0),
        )


@kernel(fast=True)
def _correct(by_group: Array, pull: Array, information: Array, variances: Array, dfbeta: Array, moments: Array) -> None:
    """Correct `dfbeta` in place, and add to `Scatter.moments`."""
    total, squares, in_strata, in_coefficients = moments[0], moments[1], moments[2], moments[3]
    precisions = 1 / variances
    for g in range(len(dfbeta)):
        size, weight, residual, by_baseline, by_coefficients, left = by_group[g]
        inflation = 1 / np.sqrt(left) if left > 0 else 0.0
        for j in range(len(variances)):
            between, moved = size * pull[g, j] ** 2, pull[g, j] * residual
            within = max(information[g, j] - between, 0.0)
            leverage = min(within * precisions[j], DOMINANT)
            dfbeta[g, j] = moved * inflation + (dfbeta[g, j] - moved) / np.sqrt(1 - leverage)
            # What is borrowed, or has the model's variance for a floor, does not hang on this group's residual.
            own = (between if left > 0 else 0.0) + (within if leverage < DOMINANT else 0.0)
            inflated = weight * between * inflation**2
            total[j] += weight * (between + within)
            squares[j] += (weight * own) ** 2
            in_strata[j] += inflated**2 * (by_baseline - (1 - left) ** 2)
            in_coefficients[j] += inflated * by_coefficients


@dataclass
class ScatterOfRows(SumGroups):
    """Where every group is one row and there are no random effects, a block can finish the job itself."""

    bread: Bread
    copies: Array | None  # by input row, where a row stands for so many groups

    def per_block(self, expected: FittedRows) -> Any:
        part = super().per_block(expected)
        events = np.add.reduceat(expected.hazards.deaths, expected.block.stratum_times[:-1])[part.pair_stratum]
        squared_sizes = np.zeros(len(part.codes))
        squared_sizes[part.pair_group] = part.pair_size**2 / np.where(events > 0, events, np.inf)
        if self.copies is None:
            return self.bread.scatter(whole_groups(part.codes, part.sums, squared_sizes))
        copies, parts = self.copies[part.codes], []
        for times in np.unique(copies):
            alike = copies == times
            sums = [values[alike] / times for values in part.sums]
            one = whole_groups(part.codes[alike], sums, squared_sizes[alike] / times**2)
            parts.append(self.bread.scatter(one).repeated(times))
        return sum(parts[1:], parts[0])
