"""The fit to a cohort in which each group appears some number of times, made without copying a row."""

from dataclasses import dataclass, replace

import numpy as np

from coxpois.blocks.block import Block
from coxpois.blocks.prepare import PreparedData
from coxpois.errors import InputError
from coxpois.inference.fitted_model import FittedModel
from coxpois.random_effects.covariance.level import Level, LevelParameters
from coxpois.risk.matrix_kernels import Array
from coxpois.risk.sweep import Sweep
from coxpois.solver import newton
from coxpois.solver.picard import Picard

_INESTIMABLE = 1e8  # a variance that has grown this much belongs to a term that the resample cannot estimate


def _block_groups(block: Block, _: None, __: None) -> tuple[Array, Array, Array]:
    """The codes of the block's groups, its leaves (finest clusters), and their lowest and highest code, 2 by leaves."""
    low, high = np.full(len(block.leaves), len(block.robust_groups), np.int32), np.zeros(len(block.leaves), np.int32)
    np.minimum.at(low, block.leaf, block.robust_group)
    np.maximum.at(high, block.leaf, block.robust_group)
    return block.robust_groups.copy(), block.leaves.copy(), block.robust_groups[np.array([low, high])]


def find_groups(data: PreparedData) -> tuple[Array, Array]:
    """The groups' codes, sorted, and with random effects the position among them of each leaf's group."""
    data.budget.require(32 * min(data.group_entries, data.counts.people), 0.5, "a bootstrap of so many groups")
    parts, leaf_group = [np.zeros(0, np.int64)], np.zeros(len(data.leaf_events), np.int64)
    seen = np.zeros(len(leaf_group), bool)
    tasks = [(block, None) for strata in data.stratum_groups for block in strata.blocks]
    for codes, leaves, (low, high) in data.block_cache.map(_block_groups, None, tasks):
        if data.tree is not None and ((low != high) | (seen[leaves] & (leaf_group[leaves] != low))).any():
            raise InputError(
                f"--bootstrap resamples whole clusters, but '{data.robust_column}' is blank in some. Fill it."
            )
        leaf_group[leaves], seen[leaves] = low, True
        parts.append(codes)
        if sum(map(len, parts)) > 2 * len(parts[0]):  # drop repeats now and then, to bound the memory
            parts = [np.unique(np.concatenate(parts))]
    codes = np.unique(np.concatenate(parts))
    return codes, np.searchsorted(codes, leaf_group)


class _Repeated(Level):
    """A level with its parameters held, in which each cluster stands for some number of independent copies.

    Copies have the same data and so the same effect. That is also the effect of one cluster with their summed
    events and risk, and with the covariance of their mean: the level's covariance divided by their number.
    """

    def __init__(self, level: Level, setting: LevelParameters, leaf_draws: Array) -> None:
        vars(self).update(vars(level))
        self.fixed = {name: float(values.max()) for name, values in setting.items()}
        draws = level.clusters.total(leaf_draws) / level.clusters.total(np.ones(len(leaf_draws)))
        share = np.where(draws > 0, 1 / np.maximum(draws, 1), 0.0)
        self._covariance = level.scaled_covariance(setting, share)
        self._shape = level.shape

    def covariance(self, setting: LevelParameters) -> Array:
        return self._covariance

    def shape(self, setting: LevelParameters, slope_in: str | None = None) -> Array:
        return self._shape(setting, slope_in)

    def is_definite(self, setting: LevelParameters) -> bool:
        return True  # the original fit had these parameters


@dataclass(frozen=True)
class Replicate:
    beta: Array
    precision: Array  # of each coefficient, as a multiple of the original fit's, by plain Cox's information


class Replicates:
    """Refits of one model. `codes` lists its groups, in the order that `draws` follows."""

    def __init__(self, model: FittedModel) -> None:
        self.model = model
        self.codes, self._leaf_group = find_groups(model.data)

    def fit(self, draws: Array) -> Replicate | None:
        """The fit when each group is drawn so many times; None if the coefficients cannot all be estimated."""
        model, options = self.model, self.model.data.plan.options
        sweep = replace(model.sweep, resample=(self.codes, draws.astype(float)))
        plain = newton.refit(sweep, model.plain.beta, options.max_iterations)
        inestimable = not (plain.vcov.diagonal() < _INESTIMABLE * model.plain.vcov.diagonal()).all()
        if inestimable or not plain.converged or plain.diverging.any():
            return None
        beta = plain.beta if model.random is None else self._with_effects(sweep, draws[self._leaf_group])
        return None if beta is None else Replicate(beta, model.plain.vcov.diagonal() / plain.vcov.diagonal())

    def _with_effects(self, sweep: Sweep, leaf_draws: Array) -> Array | None:
        """The coefficients with the random effects predicted anew, when each leaf is drawn so many times."""
        random = self.model.random
        assert random is not None
        levels = zip(random.structure.levels, random.settings, strict=True)
        structure = replace(
            random.structure, levels=tuple(_Repeated(level, setting, leaf_draws) for level, setting in levels)
        )
        sweep = replace(sweep, leaf_events=sweep.leaf_events * leaf_draws)
        effects = np.where(leaf_draws > 0, random.effects, 1.0)
        run = Picard(sweep, structure, self.model.data.plan.options, random.beta, effects=effects).run()
        return run.beta if run.converged else None
