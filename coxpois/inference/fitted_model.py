"""A fitted model together with its data, from which results are computed on demand."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from coxpois.blocks.block import StratumGroup
from coxpois.blocks.prepare import PreparedData
from coxpois.risk.jobs import Job
from coxpois.risk.sweep import Sweep
from coxpois.runtime.partitions import Buckets
from coxpois.runtime.workers import Workers
from coxpois.solver.newton import Solution

if TYPE_CHECKING:
    from coxpois.solver.random_fit import RandomSolution


@dataclass(frozen=True)
class FittedModel:
    """Vectors here have an entry for each of `terms`; `sweep.columns` finds those in a job's results."""

    data: PreparedData  # its blocks, with the plan, the encoding and the counts
    sweep: Sweep
    plain: Solution  # without random effects
    random: "RandomSolution | None"
    workers: Workers  # where the sweep's blocks are
    design_df: int | None = None  # of a survey: its PSUs less its strata
    sandwich_df: np.ndarray | None = None  # by coefficient, of the corrected sandwich
    joint_df: float | None = None  # of the corrected sandwich as a whole
    kept_dfbeta: list[tuple[np.ndarray, np.ndarray]] | None = None  # `group_dfbeta`, if it is at hand and small

    @property
    def terms(self) -> list[str]:
        return [name for name, kept in zip(self.data.encoding.names, self.plain.kept, strict=True) if kept]

    @property
    def beta(self) -> np.ndarray:
        return (self.random or self.plain).beta

    @property
    def vcov(self) -> np.ndarray:
        """Model-based."""
        return (self.random or self.plain).vcov

    @property
    def df(self) -> np.ndarray | None:
        """Each coefficient's degrees of freedom; None where the normal distribution serves."""
        if self.sandwich_df is not None:
            return self.sandwich_df
        df = self.random.df if self.random else None
        if self.design_df is None:
            return df
        return np.minimum(np.full(len(self.beta), np.inf) if df is None else df, self.design_df)

    @property
    def loglik(self) -> float:
        """Without any penalty."""
        penalty = 0.0 if self.sweep.penalty is None else float(self.sweep.penalty @ self.beta**2) / 2
        return (self.random or self.plain).loglik + penalty

    @property
    def effects(self) -> np.ndarray | None:
        return self.random.effects if self.random else None

    @property
    def observed_vcov(self) -> np.ndarray:
        """What turns score residuals into dfbeta."""
        return self.random.observed_vcov if self.random else self.plain.vcov

    @property
    def effect_response(self) -> np.ndarray | None:
        """b, leaves by the blocks' columns: how far the log effects fall as each coefficient rises."""
        if self.random is None or not self.terms:
            return None
        response = np.zeros((len(self.random.effects), self.sweep.width))
        response[:, self.sweep.columns] = self.random.effect_response
        return response

    def run(self, job: Job) -> Iterator[tuple[StratumGroup, Any, Any]]:
        """A job at the fitted values."""
        with self.data.block_cache.pool:
            yield from self.sweep.run(self.sweep.point(self.beta, self.effects), job)

    def buckets(self, size: float) -> tuple[Buckets, int]:
        """Buckets for this many bytes, and how many to use so that each fits the budget."""
        room = self.data.budget.share(0.5)
        count = 1 if 2.5 * size <= room else 1 + int(4 * size // room)  # on disk, two buckets are in hand at times
        return Buckets(self.data.block_cache.scratch if count > 1 else None), count
