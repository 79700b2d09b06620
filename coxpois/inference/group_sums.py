"""What a sandwich variance needs to know of each robust group, from one sweep: its dfbeta, or its leverage too.

A *contrast* is a combination l'beta of the p coefficients. It moves with the score along its *direction* vcov @ l.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from coxpois.cohort.cells import CellCounts
from coxpois.cohort.columns import ROW
from coxpois.inference.fitted_model import FittedModel
from coxpois.risk.block_terms import FittedRows, tally
from coxpois.risk.jobs import ScoresNetOfEffects
from coxpois.risk.matrix_kernels import Array, add_rows
from coxpois.runtime.factorize import distinct, renumber
from coxpois.runtime.jit import kernel
from coxpois.runtime.partitions import hash_buckets
from coxpois.tables.base import rebatch


class GroupSums(NamedTuple):
    """A line for each of some groups. All are weighted."""

    codes: Array
    events: Array  # m
    expected: Array  # E
    size: Array  # the variance of m - E, were the weights counts: E, less what random effects take up
    noise: Array  # the same under the weights as they are
    scores: Array  # U, (groups, the blocks' columns)
    slopes: Array  # J, likewise: the sum of expected events * (covariates - the risk sets' means)
    information: Array  # (groups, contrasts): the group's part of each contrast's model-based variance
    baseline_leverage: Array  # its share of each stratum's size, averaged over its own size


class BlockSums(NamedTuple):
    """One block's part in the sums of the groups that it meets."""

    codes: Array
    sums: list[Array]  # the fields of `GroupSums` from `events` to `information`
    pair_group: Array  # for each group and stratum that meet: the group's line,
    pair_stratum: Array  # the stratum's number in the block,
    pair_size: Array  # and the part of the group's size that lies there


@dataclass
class SumGroups(ScoresNetOfEffects):
    directions: Array  # the blocks' columns by contrasts
    unabsorbed: Array | None  # by leaf: the share of a residual that random effects leave
    mean_weight: float | None  # None for sampling weights, where each row has its own

    @classmethod
    def along(cls, model: FittedModel, contrasts: Array) -> "SumGroups":
        directions = np.zeros((model.sweep.width, contrasts.shape[1]))
        directions[model.sweep.columns] = model.observed_vcov @ contrasts
        data = model.data
        # The blocks' weights of cells hold their counts too.
        own_weights = data.plan.options.weight_kind == "sampling" and not isinstance(data.counts, CellCounts)
        mean_weight = None if own_weights else 1 / data.effective_scale
        return cls(model.effect_response, directions, _unabsorbed(model), mean_weight)

    def per_block(self, expected: FittedRows) -> Any:
        block, weight = expected.block, expected.block.weight
        group, groups, events = block.robust_group, len(block.robust_groups), block.events
        fitted = weight * expected.events
        size = fitted if self.unabsorbed is None else fitted * self.unabsorbed[block.leaves][block.leaf]
        noise = size * (weight if self.mean_weight is None else self.mean_weight)
        slopes = expected.deviations(group, groups, weight)
        sums = [
            tally(group[events], weight[events], groups),
            *(tally(group, values, groups) for values in (fitted, size, noise)),
            expected.add_schoenfeld(-slopes, group[events], weight[events]),
            slopes,
            _information(expected, self.directions, self.effect_response),
        ]
        strata = len(block.stratum_rows) - 1
        stratum = np.repeat(np.arange(strata), np.diff(block.stratum_rows))
        pairs, pair = renumber(stratum * groups + group, strata * groups)
        return BlockSums(block.robust_groups.copy(), sums, pairs % groups, pairs // groups, tally(pair, size, 0))


def _unabsorbed(model: FittedModel) -> Array | None:
    """1 - W E, by leaf. Were all the leaves' events to rise together, their effects would take up the rest."""
    if (random := model.random) is None:
        return None
    from coxpois.random_effects.linalg.tree_solve import Algebra
    from coxpois.solver.information import effect_covariance

    algebra = Algebra.at(random.structure, random.settings, random.risk)
    absorbed = effect_covariance((random.risk * random.effects)[:, None], random.effects, algebra)
    return np.clip(1 - absorbed[:, 0], 1e-9, 1.0)


def _information(expected: FittedRows, directions: Array, effect_response: Array | None) -> Array:
    """(groups, directions) the sum over rows and event times of expected events * (x + z - mean)^2.

    These are the covariates along each direction: x by row, z by exposure interval, the risk sets' mean by event time.
    The square is multiplied out, so that each part is a sum over a row's times.
    """
    block, rows, hazards = expected.block, expected.rows, expected.hazards
    sums, group, each = rows.sums, block.robust_group, np.arange(len(block.row), dtype=np.int32)
    of_x, of_z = np.split(directions, [block.x.shape[1]])
    a, fitted = rows.with_effect(expected.risk * block.weight), block.weight * expected.events
    mean, means, squares = _by_time(expected, directions)

    out, z_by_row = np.zeros((len(block.robust_groups), mean.shape[1])), np.zeros((len(each), len(of_z)))
    sums.add_row_vector_sums(a, rows.factor, squares, group, out)
    sums.add_row_exposure_squares(a, rows.factor, hazards.hazard, means, of_z, group, out)
    if len(of_z):
        sums.add_row_exposures(a, rows.factor, hazards.hazard, each, z_by_row)
    x, rest = block.x @ of_x, np.zeros((len(each), mean.shape[1]))  # each row's sum of expected events * (z - mean)
    _add_product(rest, z_by_row, of_z)
    sums.add_row_vector_sums(-a, rows.factor, means, each, rest)
    if hazards.efron_correction is not None:  # those who fail in a tie miss part of its hazard
        tied = block.events[hazards.efron_correction[rows.event_time_index] > 0]
        time, interval = block.hi[tied], block.last[tied]
        missed = a[tied] * rows.factor[interval] * hazards.efron_correction[time]
        gap = block.z[interval] @ of_z - mean[time]
        add_rows(rest, tied, -missed, gap)
        add_rows(out, group[tied], -missed, gap**2)
    _add_terms_in_x(out, group, fitted, x, rest)
    if effect_response is not None:  # the effects take up part of each row's deviation
        absorbed = (effect_response[block.leaves] @ directions)[block.leaf]
        add_rows(out, group, -1.0, absorbed * (fitted[:, None] * x + rest))
    return out


def _by_time(expected: FittedRows, directions: Array) -> Array:
    """The risk sets' means along the directions, and the running sums of the hazard times them and their squares."""
    hazards, sums = expected.hazards, expected.rows.sums
    if (found := hazards.shared.get("means along directions")) is None:
        found = mean, means, squares = np.empty((3, len(hazards.hazard), directions.shape[1]))
        np.matmul(hazards.event_means(), directions, out=mean)
        np.multiply(hazards.hazard[:, None], mean, out=means)
        sums.running(np.multiply(means, mean, out=squares), overwrite=True)
        sums.running(means, overwrite=True)
        hazards.shared["means along directions"] = found
    return found


@kernel(fast=True)
def _add_product(out: Array, tall: Array, small: Array) -> None:
    """out += tall @ small, with no array between."""
    for k in range(len(tall)):
        line = out[k]
        for i in range(len(small)):
            scale, other = tall[k, i], small[i]
            for j in range(len(line)):
                line[j] += scale * other[j]


@kernel(fast=True)
def _add_terms_in_x(out: Array, group: Array, fitted: Array, x: Array, rest: Array) -> None:
    for k in range(len(x)):
        line = out[group[k]]
        for j in range(x.shape[1]):
            line[j] += x[k, j] * (fitted[k] * x[k, j] + 2 * rest[k, j])


def whole_groups(codes: Array, sums: list[Array], squared_sizes: Array) -> GroupSums:
    """From complete `sums`, and each group's sum over the strata of its size there, squared, over the stratum's."""
    events, expected, size, noise, scores, slopes, information = sums
    leverage = squared_sizes / np.where(size > 0, size, np.inf)
    return GroupSums(codes, events, expected, size, noise, scores, slopes, information, leverage)


def group_sums(model: FittedModel, contrasts: Array) -> Iterator[GroupSums]:
    """The sums of some groups at a time, within the budget. `contrasts` is p by any."""
    data, width = model.data, model.sweep.width
    stratum_sizes, columns = np.zeros(len(data.event_times.rows)), 4 + 2 * width + contrasts.shape[1]
    most_pairs = min(data.counts.rows, data.group_entries * len(stratum_sizes))
    in_all = 8 * (data.group_entries * (columns + 1) + 6 * most_pairs)
    (lines, count), (pairs, _) = model.buckets(in_all), model.buckets(in_all)
    for strata, _, part in model.run(SumGroups.along(model, contrasts)):
        stratum = strata.strata.start + part.pair_stratum
        np.add.at(stratum_sizes, stratum, part.pair_size)
        bucket = hash_buckets(frame := pl.DataFrame({"code": part.codes}), count)
        lines.scatter(frame.with_columns(sums=pl.Series(np.column_stack(part.sums))), bucket)
        sizes = {"code": part.codes[part.pair_group], "stratum": stratum, "size": part.pair_size}
        pairs.scatter(pl.DataFrame(sizes), bucket[part.pair_group])
    for number in lines.numbers:
        own_lines, own_pairs = lines.take(number), pairs.take(number)
        assert own_lines is not None and own_pairs is not None
        codes, group = distinct(own_lines["code"].to_numpy())
        sums = add_rows(np.zeros((len(codes), columns)), group, 1.0, own_lines["sums"].to_numpy())
        vectors = map(np.ascontiguousarray, np.split(sums[:, 4:], [width, 2 * width], axis=1))
        yield whole_groups(codes, [*sums[:, :4].T, *vectors], _squared_sizes(own_pairs, stratum_sizes))


def _squared_sizes(pairs: pl.DataFrame, stratum_sizes: Array) -> Array:
    """For `whole_groups`, in order of code. A group and a stratum may have met in several blocks."""
    codes, group = distinct(pairs["code"].to_numpy())
    strata = len(stratum_sizes)
    met, pair = renumber(group * strata + pairs["stratum"].to_numpy(), len(codes) * strata)
    size, total = tally(pair, pairs["size"].to_numpy(), 0), stratum_sizes[met % strata]
    return tally(met // strata, size**2 / np.where(total > 0, total, np.inf), len(codes))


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
    return sum_by_code(model, parts, model.data.group_entries, len(model.terms))


def groups_are_rows(model: FittedModel) -> bool:
    """Whether each robust group is a single row."""
    data = model.data
    people_are_rows = data.counts.people == data.counts.rows
    return data.robust_column == ROW or (data.robust_column == data.plan.roles.id and people_are_rows)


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
