"""From a prepared cohort and a model to blocks: `learn_encoding`, then `build_blocks`.

The cohort is left as it was, unless its last model releases it. cohort/sharing.py says which models may use it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from coxpois.blocks.block import StratumGroup
from coxpois.blocks.cache import BlockCache, Shelf
from coxpois.blocks.design_matrix import Covariates, locating
from coxpois.blocks.index import BlockIndex
from coxpois.blocks.layout import BlockSizes
from coxpois.blocks.parts import PartBuilder
from coxpois.cohort.cells import rescaled_counts
from coxpois.cohort.chunks import rows_in_hand
from coxpois.cohort.cluster_tree import Tree
from coxpois.cohort.columns import ROW
from coxpois.cohort.independence import check_counted_events, is_robust, with_design
from coxpois.cohort.linked_rows import LinkedRows
from coxpois.cohort.plan import Plan
from coxpois.cohort.prepare import BAD_VARIABLE, PreparedCohort, Workspace
from coxpois.cohort.problems import Problems
from coxpois.cohort.scan import Counts, EventTimes
from coxpois.formula import Encoding, learn
from coxpois.messages import stage
from coxpois.runtime.memory import Budget
from coxpois.runtime.partitions import Buckets
from coxpois.runtime.percentiles import weighted_percentiles
from coxpois.runtime.streaming_quantiles import MOST_HELD
from coxpois.runtime.workers import Workers
from coxpois.tables.names import fold
from coxpois.tables.values import to_numbers

PERCENTILES = np.linspace(0, 1, 201)


@dataclass
class PreparedData:
    """One model's blocks, and what its results need to know of the cohort. It holds none of the cohort's rows."""

    plan: Plan  # from `with_design`
    encoding: Encoding
    counts: Counts
    event_times: EventTimes
    tree: Tree | None
    leaf_events: np.ndarray  # (leaves,) weighted events
    leaf_strata: np.ndarray  # (leaf, stratum) pairs: enough to tell whether a stratum holds two clusters of a level
    columns: np.ndarray  # (coefficients,) where each is among the blocks' columns [x, z]
    block_cache: BlockCache
    stratum_groups: list[StratumGroup]
    robust_column: str | None  # the column whose values are independent groups; ROW for the rows themselves
    robust: bool  # whether the variance is to be the sandwich
    effective_scale: float  # the blocks' weights times this vary as counts do; 1 but for sampling weights
    group_entries: int  # robust groups in each block, summed
    labels: Buckets  # the id, --robust and top cluster columns of every input row, in order
    percentiles: dict[str, np.ndarray]  # by variable, weighted by person-time, at PERCENTILES
    budget: Budget


def learn_encoding(cohort: PreparedCohort, plan: Plan, problems: Problems) -> Encoding | None:
    """The formula's levels and knots, from all the rows. None if there are no rows, or it adds to `problems`."""
    if cohort.counts.rows:
        with stage("encode"), problems.replacing(BAD_VARIABLE), locating(plan):
            return learn(plan.formula, cohort.rows.samples, plan.options.reference, plan.schema)
    return None


def build_blocks(
    cohort: PreparedCohort, plan: Plan, encoding: Encoding, workspace: Workspace, *, release: bool
) -> PreparedData:
    """Encode the rows and cut them into blocks, a part of the cohort at a time.

    `release` is for the cohort's last model: its rows are freed as they become blocks.
    """
    event_times, budget, rows, width = cohort.event_times, cohort.budget, cohort.counts.rows, len(encoding.names)
    assert event_times is not None
    scratch, pool, workers = workspace.scratch, workspace.pool, workspace.workers
    with stage("encode"):
        shares = _percentiles(cohort, plan, encoding, workers)
    most_times = np.diff(event_times.bounds).max()
    budget.require(most_times * event_time_bytes(width), 0.5, "the event times of the largest stratum")
    budget.require(cohort.leaves.height * (width + 2) * 8 * 10, 0.5, "so many clusters")
    plan = with_design(cohort, plan, workspace.warnings)
    check_counted_events(cohort, plan)
    robust_column, scale = _robust_column(plan), _weight_factor(cohort, plan, encoding)

    each_row = cohort.row_bytes + 8 * width
    in_memory = cohort.rows.in_memory and rows * each_row <= budget.share(0.9)
    size, at_once = (rows, 1) if in_memory else workers.partition_rows(rows_in_hand(budget, each_row), rows)
    if not in_memory:
        cohort.rows.sorts.clear()
    with stage("sort"):
        parts, spanning = cohort.rows.by_stratum(event_times, size, workers, cohort.at_once, release)
    shelf = Shelf(scratch, budget.total if in_memory else budget.share(0.25))
    covariates, levels = Covariates(plan, encoding), cohort.tree.levels if cohort.tree else ()
    builder = PartBuilder(
        cohort.plan, cohort.exposures, event_times, cohort.leaves, [level.of_leaf for level in levels], robust_column,
        scale, covariates, BlockSizes.within(budget, rows, width), shelf, cohort.rows.sorts if in_memory else None,
    )  # fmt: skip
    block_cache, block_index = BlockCache(scratch, pool, budget.share(0.5)), BlockIndex(event_times, len(cohort.leaves))
    with stage("blocks"):
        for built in builder.build(parts, spanning, workers, at_once, release):
            for entry, notes in built:
                block_index.add(block_cache.add(entry, notes.nbytes), notes)
    if release:
        cohort.rows.sorts.clear()
    return PreparedData(
        plan=plan,
        encoding=encoding,
        counts=rescaled_counts(cohort.counts, cohort.weights, scale),
        event_times=event_times,
        tree=cohort.tree,
        leaf_events=block_index.leaf_events,
        leaf_strata=block_index.leaf_strata(),
        columns=covariates.columns,
        block_cache=block_cache,
        stratum_groups=block_index.stratum_groups(),
        robust_column=robust_column,
        robust=is_robust(plan),
        effective_scale=cohort.weights.effective_scale / scale if plan.options.weight_kind == "sampling" else 1.0,
        group_entries=block_index.group_entries,
        labels=cohort.labels,
        percentiles=shares,
        budget=budget,
    )


def _robust_column(plan: Plan) -> str | None:
    """The column of independent groups, if one is needed."""
    roles = plan.roles
    if not (is_robust(plan) or roles.clusters or plan.options.bootstrap):
        return None
    return roles.robust or next(iter(roles.clusters), None) or roles.id or ROW


def _weight_factor(cohort: PreparedCohort, plan: Plan, encoding: Encoding) -> float:
    """What the weights are multiplied by in the blocks.

    Variances of effects and penalties of splines are weighed against the likelihood, which reads weights as counts.
    Sampling weights are then put on the scale where they vary as counts do. Otherwise they stay as given, as in R.
    """
    shrinks = plan.roles.clusters or any(term.penalised for term in encoding.terms)
    return cohort.weights.effective_scale if shrinks and plan.options.weight_kind == "sampling" else 1.0


def event_time_bytes(width: int) -> int:
    """Memory for one event time of a stratum that spans blocks: its sums, and those of the blocks being computed."""
    return 8 * 6 * (width + 8)


def _percentiles(cohort: PreparedCohort, plan: Plan, encoding: Encoding, workers: Workers) -> dict[str, np.ndarray]:
    """Weighted by person-time, for the increments and curves that are asked for now or may be asked of the fit later.

    The cohort keeps them for its other models.
    """
    options, known = plan.options, cohort.percentiles
    quartiles = {fold(name) for name, increment in options.per.items() if increment == "iqr"}
    wanted = [name for name in plan.formula.variables if fold(name) in quartiles]
    wanted += [plan.variable(name, "--curve") for name in options.curve]
    wanted += [name for term in encoding.terms for name in term.variables if term.is_spline_of(name)]
    for secondary, exposure in zip(plan.secondaries, cohort.exposures, strict=True):
        wanted += [name for name in secondary.variables if name in plan.formula.variables and not exposure.personal]
    wanted = [name for name in dict.fromkeys(wanted) if plan.schema[name].is_numeric() and cohort.counts.person_time]
    new, at_once = [name for name in wanted if name not in known], cohort.budget.share(0.3) // (100 * MOST_HELD)
    known.update(
        zip(new, workers.map("Finding percentiles", _percentiles_of, cohort.rows, new, len(new), at_once), strict=True)
    )
    return {name: known[name] for name in wanted}


def _percentiles_of(rows: LinkedRows, name: str) -> np.ndarray:
    def passes() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((to_numbers(values).to_numpy(), time) for values, time in rows.by_person_time(name))

    return weighted_percentiles(passes, PERCENTILES.tolist())
