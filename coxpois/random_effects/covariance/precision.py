"""Levels whose shape is known by its inverse, which is sparse: so any number of clusters can be related."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coxpois.cohort.cluster_tree import Clusters
from coxpois.random_effects.covariance.geometry import Geometry, Locations
from coxpois.random_effects.covariance.level import Level, LevelParameters
from coxpois.random_effects.covariance.models import require_links
from coxpois.random_effects.covariance.protocol import Pairs, Parameter, Values
from coxpois.random_effects.covariance.vecchia import Vecchia
from coxpois.random_effects.linalg.level_factors import Precision, PrecisionCovariance, PrecisionSlope
from coxpois.random_effects.linalg.matrix_storage import NotDefinite
from coxpois.random_effects.linalg.sparse_cholesky import Sparse


@dataclass(frozen=True)
class NearOne(Parameter):
    """A correlation that is searched as -log(1 - value), since 0.9995 is ordinary."""


class ConditionalAutoregression:
    """Leroux's precision, (1 - rho) I + rho (diag(L 1) - L), with L the links. An island has only the first part."""

    name, steps, definite = "car", 1, True

    def __init__(self, weights: np.ndarray | None = None) -> None:
        self.weights = weights

    def parameters(self, pairs: Pairs) -> list[Parameter]:
        self.change = np.where(pairs.same, require_links(pairs).sum(axis=1)[pairs.indices[0]] - 1, -pairs.linked)
        return [NearOne("rho", 0.0, 1 - 1e-6, 0.9)]

    def precision(self, pairs: Pairs, values: Values) -> np.ndarray:
        return pairs.same + values["rho"] * self.change

    def slope(self, pairs: Pairs, values: Values, name: str) -> np.ndarray:
        return self.change


class PrecisionLevel(Level):
    """For a model that gives a `precision`. `shape` here is whatever entries the model gives."""

    def __init__(
        self, clusters: Clusters, model: Any, geometry: Geometry | None, nugget: bool, pairs: Pairs | None = None
    ) -> None:
        pairs = pairs or Pairs(clusters, geometry, getattr(model, "steps", 1), always_sparse=True)
        super().__init__(clusters, model, geometry, nugget=nugget, pairs=pairs)
        weights = model.weights if isinstance(model, ConditionalAutoregression) else None
        self.scale = np.ones(len(clusters)) if weights is None else weights
        self._made: dict[str | None, tuple[np.ndarray, Any]] = {}

    def _model_entries(self, values: Values) -> np.ndarray:
        return self.model.precision(self.pairs, values)

    def covariance(self, setting: LevelParameters) -> PrecisionCovariance:
        nugget = np.full(len(self.scale), setting["nugget"][0] if self.nugget else 0.0)
        return PrecisionCovariance(self._precision(setting), float(setting["variance"][0]), nugget, self.scale)

    def scaled_covariance(self, setting: LevelParameters, share: np.ndarray) -> PrecisionCovariance:
        whole = self.covariance(setting)
        return replace(whole, nugget=whole.nugget * share, scale=whole.scale * np.sqrt(share))

    def covariance_slope(self, setting: LevelParameters, name: str) -> PrecisionSlope:
        if name in self.variances:
            return PrecisionSlope(nugget=float(name == "nugget"), variance=float(name == "variance"))
        return self._latest_made(name, self.shape(setting), lambda: self._make_slope(setting, name))

    def typical_shape(self, setting: LevelParameters) -> float:
        """A cluster's variance given all the others' effects, which costs no factor."""
        return float(np.mean(self.scale**2 / np.maximum(self.shape(setting)[self.layout.diagonal], 1e-300)))

    def is_identity(self, setting: LevelParameters) -> bool:
        return bool((self.scale == 1).all()) and super().is_identity(setting)

    def is_definite(self, setting: LevelParameters) -> bool:
        try:
            return bool(getattr(self.model, "definite", False) or self._precision(setting))
        except NotDefinite:
            return False

    def _precision(self, setting: LevelParameters) -> Precision:
        return self._latest_made(None, shape := self.shape(setting), lambda: self._make_precision(shape))

    def _latest_made(self, name: str | None, shape: np.ndarray, make: Callable[[], Any]) -> Any:
        """Made anew only when the shape has changed."""
        if name not in self._made or self._made[name][0] is not shape:
            self._made[name] = shape, make()
        return self._made[name][1]

    def _make_precision(self, shape: np.ndarray) -> Precision:
        assert isinstance(self.layout, Sparse)
        return Precision(self.layout, shape)

    def _make_slope(self, setting: LevelParameters, name: str) -> PrecisionSlope:
        slope = self.shape(setting, name)
        return PrecisionSlope(entries=slope, log_determinant=float(self._precision(setting).inverse.entries @ slope))


class NearestLevel(PrecisionLevel):
    """For a model that gives a `shape` from distances, which is approximated through the nearest predecessors."""

    def __init__(self, clusters: Clusters, model: Any, locations: Locations, nugget: bool, nearest: int) -> None:
        self.vecchia = Vecchia(locations, clusters.parent, nearest)
        super().__init__(clusters, model, locations, nugget, Pairs(clusters, locations, None, self.vecchia.layout))
        self.model_name = f"{self.model_name}, {nearest} nearest"

    _model_entries, typical_shape = Level._model_entries, Level.typical_shape

    def _make_precision(self, shape: np.ndarray) -> Precision:
        return Precision(self.vecchia.layout, *self.vecchia.precision(shape))

    def _make_slope(self, setting: LevelParameters, name: str) -> PrecisionSlope:
        entries, log_determinant = self.vecchia.precision(self.shape(setting), self.shape(setting, name))
        return PrecisionSlope(entries=entries, log_determinant=log_determinant)
