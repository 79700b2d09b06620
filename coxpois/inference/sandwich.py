"""dfbeta summed within independent groups, which is what a sandwich variance is made of."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from coxpois.cohort.columns import ROW
from coxpois.inference.fitted_model import FittedModel
from coxpois.risk.block_terms import FittedRows
from coxpois.risk.jobs import ScoresNetOfEffects
from coxpois.risk.matrix_kernels import add_rows
from coxpois.runtime.partitions import hash_buckets
from coxpois.tables.base import rebatch


@dataclass
class _GroupDfbeta(ScoresNetOfEffects):
    """A group holds whole clusters, which take their own effects with them: b enters only the risk sets' means."""

    to_dfbeta: np.ndarray  # the blocks' columns by terms

    def per_block(self, expected: FittedRows) -> Any:
        block = expected.block
        scores = expected.scores(block.robust_group, len(block.robust_groups), expected.rows.weight)
        return block.robust_groups.copy(), scores @ self.to_dfbeta


def group_dfbeta(model: FittedModel) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The groups' codes and their dfbeta (groups by terms), some groups at a time."""
    if model.kept_dfbeta is not None:
        return iter(model.kept_dfbeta)
    to_dfbeta = np.zeros((model.sweep.width, len(model.terms)))
    to_dfbeta[model.sweep.columns] = model.observed_vcov
    parts = (part for _, _, part in model.run(_GroupDfbeta(model.effect_response, to_dfbeta)))
    return sum_by_code(model, parts, model.cohort.group_entries, len(model.terms))


def groups_are_rows(model: FittedModel) -> bool:
    """Whether each robust group is a single row."""
    cohort = model.cohort
    people_are_rows = cohort.counts.people == cohort.counts.rows
    return cohort.robust_column == ROW or (cohort.robust_column == cohort.plan.roles.id and people_are_rows)


def sum_by_code(
    model: FittedModel, parts: Iterator[tuple[np.ndarray, np.ndarray]], lines: int, width: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Add up the lines that share a code, within the budget."""
    buckets, count = model.buckets(8 * lines * (width + 1))
    frames = (pl.DataFrame({"code": codes, "score": pl.Series(scores)}) for codes, scores in parts)
    for frame in rebatch(frames, lines // count + 1):
        buckets.scatter(frame, hash_buckets(frame[["code"]], count))
    for number in buckets.numbers:
        bucket = buckets.take(number)
        assert bucket is not None
        codes, group = np.unique(bucket["code"].to_numpy(), return_inverse=True)
        yield codes, add_rows(np.zeros((len(codes), width)), group, 1.0, bucket["score"].to_numpy())
