"""One level's covariance: a model, bound to its clusters."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from coxpois.cohort.cluster_tree import Clusters
from coxpois.errors import InputError
from coxpois.random_effects.covariance.geometry import Geometry
from coxpois.random_effects.covariance.protocol import Pairs, Parameter, Values
from coxpois.random_effects.linalg.matrix_storage import NotDefinite

LevelParameters = dict[str, np.ndarray]  # a level's parameters by name, `variance` first, each with an entry per group


class Level:
    """Parameters are shared within a group: the whole level or, with `per_parent`, the children of each parent.

    Matrices are flat arrays with an entry for each of `pairs`, as `layout` stores them.
    """

    def __init__(
        self,
        clusters: Clusters,
        model: Any,
        geometry: Geometry | None = None,
        per_parent: bool = False,
        nugget: bool = False,
        pairs: Pairs | None = None,
    ) -> None:
        """`model` follows protocol.py. With `nugget`, each cluster also has an independent part."""
        self.name, self.clusters, self.model, self.geometry = clusters.name, clusters, model, geometry
        self.model_name: str = getattr(model, "name", type(model).__name__)
        self.nugget, self.variances = nugget, ("variance", "nugget") if nugget else ("variance",)
        self.pairs = pairs or Pairs(clusters, geometry, getattr(model, "steps", None))
        self.layout = self.pairs.layout
        self.parameters = {parameter.name: self._checked(parameter) for parameter in model.parameters(self.pairs)}
        self.fixed: dict[str, float] = {}
        self.per_parent = per_parent
        self.parents, self.group = np.unique(clusters.parent * per_parent, return_inverse=True)
        self.groups = len(self.parents)
        # Two siblings cannot give both a variance and a correlation: the update drifts to a singular shape.
        self.has_shape = np.bincount(self.group) > (2 if per_parent else 0)
        self._group_of_pair = self.group[self.layout.indices()[0]] if self.groups > 1 else None
        self._latest: dict[str | None, tuple[list[bytes], np.ndarray]] = {}

    @property
    def correlated(self) -> bool:
        return self.layout.size > len(self.clusters)

    def covariance(self, setting: LevelParameters) -> Any:
        """The variance times the shape, and any nugget, in the form that the level's factor takes."""
        covariance = self._by_pair(setting["variance"]) * self.shape(setting)
        if self.nugget:
            covariance[self.layout.diagonal] += setting["nugget"][0]
        return covariance

    def scaled_covariance(self, setting: LevelParameters, share: np.ndarray) -> Any:
        """The covariance times `share`, which is by cluster and the same for any two that are correlated."""
        return self.covariance(setting) * self.layout.outer(share, np.ones(len(share)))

    def typical_shape(self, setting: LevelParameters) -> float:
        """A cluster's variance when `variance` is 1."""
        return float(self.shape(setting)[self.layout.diagonal].mean())

    def covariance_slope(self, setting: LevelParameters, name: str) -> Any:
        """The derivative of the covariance in one parameter."""
        if name in self.variances:
            return self.shape(setting) if name == "variance" else 1.0 * self.pairs.same
        return self._by_pair(setting["variance"]) * self.shape(setting, name)

    def shape(self, setting: LevelParameters, slope_in: str | None = None) -> np.ndarray:
        """The shape, or its slope in one parameter. The latest is kept, as many steps move only variances."""
        key = [setting[name].tobytes() for name in self.parameters]
        known, result = self._latest.get(slope_in, (None, np.empty(0)))
        if known != key:
            values = {name: self._by_pair(setting[name]) for name in self.parameters}
            result = self._model_entries(values) if slope_in is None else self._slope(values, slope_in)
            result = np.asarray(result, dtype=float)
            if result.shape != (len(self.pairs),) or not np.isfinite(result.sum()):
                raise self._refusal(setting, f"does not give a finite number for each of its {len(self.pairs)} pairs")
            self._latest[slope_in] = key, result
        return result

    def sum_pairs(self, by_pair: np.ndarray) -> np.ndarray:
        """The total for each group of an array by pair."""
        if self._group_of_pair is None:
            return by_pair.sum(keepdims=True)
        return np.bincount(self._group_of_pair, by_pair, self.groups)

    def sum_clusters(self, by_cluster: np.ndarray) -> np.ndarray:
        """The total for each group of an array by cluster."""
        return np.bincount(self.group, by_cluster, self.groups)

    def is_identity(self, setting: LevelParameters) -> bool:
        """Whether the shape is that of a nugget."""
        return bool(np.abs(self.shape(setting) - self.pairs.same).max() < 1e-12)

    def is_definite(self, setting: LevelParameters) -> bool:
        """Whether the shape is positive semi-definite."""
        if getattr(self.model, "definite", False):
            return True
        shape = self.shape(setting).copy()
        shape[self.layout.diagonal] += 1e-9 * shape[self.layout.diagonal].max()  # singular is allowed
        try:
            self.layout.invert(shape)
        except NotDefinite:
            return False
        return True

    def require_definite(self, setting: LevelParameters) -> None:
        if not self.is_definite(setting):
            raise self._refusal(
                setting,
                "is not positive semi-definite, so no random effects can have it. Not every kernel suits every set "
                "of distances: the linear one holds only along a line, and a table with absent pairs may suit none. "
                "Use --kernel exponential with --locations, or hold the range lower with --fix",
            )

    def require_symmetric(self, setting: LevelParameters) -> None:
        """Refuse a shape S unless a'Sb = b'Sa for two random vectors."""
        shape = self.shape(setting)
        left, right = np.random.default_rng(0).normal(size=(2, len(self.clusters)))
        skew = left @ self.layout.times(shape, right) - right @ self.layout.times(shape, left)
        if abs(skew) > 1e-9 * np.linalg.norm(shape):
            raise self._refusal(setting, "is not symmetric. Give a pair the same entry in both orders")

    def _by_pair(self, by_group: np.ndarray) -> np.ndarray | float:
        """A parameter's value for each pair, or one number if all share it."""
        return float(by_group[0]) if self._group_of_pair is None else by_group[self._group_of_pair]

    def _model_entries(self, values: Values) -> np.ndarray:
        return self.model.shape(self.pairs, values)

    def _slope(self, values: Values, name: str) -> np.ndarray:
        """The shape's derivative in one parameter: the model's if it has one, else by central differences."""
        if hasattr(self.model, "slope"):
            return self.model.slope(self.pairs, values, name)
        parameter = self.parameters[name]
        step = 1e-3 * (values[name] if parameter.log else parameter.high - parameter.low)

        def difference(by: float) -> np.ndarray:
            up, down = ({**values, name: values[name] + sign * by * step} for sign in (1, -1))
            return np.subtract(self._model_entries(up), self._model_entries(down), dtype=float)

        # Fourth order, so that a wide step can keep rounding out of the fit.
        return (8 * difference(1) - difference(2)) / (12 * step)

    def _checked(self, parameter: Parameter) -> Parameter:
        bounded = np.isfinite([parameter.low, parameter.high]).all() and parameter.low < parameter.high
        if parameter.name in self.variances or not bounded or (parameter.log and parameter.low <= 0):
            raise InputError(
                f"The covariance of '{self.name}' declares {parameter}. A parameter needs finite bounds with "
                f"low < high, a positive low on the log scale, and a name other than {' or '.join(self.variances)}."
            )
        return parameter

    def _refusal(self, setting: Mapping[str, np.ndarray], fault: str) -> InputError:
        at = ", ".join(f"{name} {setting[name].max():.4g}" for name in self.parameters)
        return InputError(f"The shape of '{self.name}', {self.model_name}{' at ' if at else ''}{at}, {fault}.")


@dataclass(frozen=True)
class Structure:
    """All levels, and the maps that carry sums up the tree and effects down it."""

    levels: tuple[Level, ...]
    from_leaves: tuple[sparse.csr_array | None, ...]  # per level: clusters by the leaves that end there
    from_children: tuple[sparse.csr_array, ...]  # per level but the last: clusters by their children
    home: np.ndarray  # each leaf's finest cluster, counted through all the levels from the top

    @classmethod
    def of(cls, levels: list[Level]) -> "Structure":
        codes = np.array([level.clusters.of_leaf for level in levels])
        depth = (codes >= 0).sum(axis=0) - 1
        sizes = [len(level.clusters) for level in levels]
        from_leaves = [
            _indicator(np.where(depth == d, codes[d], -1), size) if (depth == d).any() else None
            for d, size in enumerate(sizes)
        ]
        from_children = [_indicator(below.clusters.parent, n) for n, below in zip(sizes, levels[1:], strict=False)]
        home = np.cumsum([0, *sizes])[depth] + codes[depth, np.arange(len(depth))]
        return cls(tuple(levels), tuple(from_leaves), tuple(from_children), home)

    @property
    def floor(self) -> float:
        """The least value allowed for an effect. Nested effects are always positive; correlated ones need not be."""
        return 0.01 if any(level.correlated for level in self.levels) else 1e-12

    @cached_property
    def finest_are_leaves(self) -> bool:
        """Whether the last level's clusters are the leaves, in their order, so that nothing need be gathered."""
        return np.array_equal(self.levels[-1].clusters.of_leaf, np.arange(len(self.home)))

    def holding(self, variances: Mapping[int, float]) -> "Structure":
        """The same structure, with the variances of the levels at these depths fixed."""
        levels = list(self.levels)
        for depth, variance in variances.items():
            levels[depth] = copy(levels[depth])
            levels[depth].fixed = levels[depth].fixed | {"variance": variance}
        return replace(self, levels=tuple(levels))

    def independent_part(self, depth: int) -> int | None:
        """The depth of the level's independent part, if any: its own, or one below that acts as its nugget."""
        level = self.levels[depth]
        if level.nugget or not level.correlated:
            return depth
        if depth + 1 < len(self.levels) and same_clusters(level.clusters, self.levels[depth + 1].clusters):
            return depth + 1
        return None

    def gather(self, depth: int, by_leaf: np.ndarray, by_child: np.ndarray | None) -> np.ndarray:
        """For each cluster of a level, the sum of the rows of its children and of the leaves that end at it."""
        if by_child is None and self.finest_are_leaves:
            return by_leaf
        of_leaves = self.from_leaves[depth]
        total = 0 if by_child is None else self.from_children[depth] @ by_child[: len(self.levels[depth + 1].clusters)]
        if of_leaves is None:
            return np.asarray(total)
        return of_leaves @ by_leaf if by_child is None else total + of_leaves @ by_leaf

    def membership(self, depth: int) -> sparse.csr_array:
        """Z': a level's clusters by the leaves in them."""
        clusters = self.levels[depth].clusters
        return _indicator(clusters.of_leaf, len(clusters))


def same_clusters(upper: Clusters, lower: Clusters) -> bool:
    """Whether each upper cluster is exactly one lower one."""
    return len(lower) == len(upper) and np.array_equal(upper.of_leaf >= 0, lower.of_leaf >= 0)


def _indicator(codes: np.ndarray, size: int) -> sparse.csr_array:
    """A 0/1 matrix, `size` by len(codes), with a 1 at each code that is not negative."""
    members = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(members)), (codes[members], members)), (size, len(codes)))
