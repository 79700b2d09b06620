"""Estimate the dispersion parameters from leaf totals, and carry the estimates from one sweep to the next.

Each free parameter has a `SearchAxis`, and x holds their coordinates. Each estimator gives one equation for each, which
is positive where the parameter should rise. `Dispersion.update` follows those to the nearest solution, and search.py
looks for others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from coxpois.random_effects.covariance.level import Level, LevelParameters, Structure
from coxpois.random_effects.covariance.precision import PrecisionLevel
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.gamma import gamma_score
from coxpois.random_effects.variance.moments import moment_equations
from coxpois.random_effects.variance.reml import Restricted, average_information, reml_equations
from coxpois.random_effects.variance.root_finding import MOST_STEPS, Evaluation, Root, find_root
from coxpois.random_effects.variance.totals import LeafTotals
from coxpois.random_effects.variance.transforms import SearchAxis

_MOST_ROUNDS = 30  # of solving the sets of parameters in turn
_COSTLY_FROM = 1000  # with a sparse precision over more clusters than this, each try of the parameters is costly
_NEAR_CONVERGENCE = 1e-6  # a tolerance


@dataclass
class JointParameters:
    """Parameters that are solved for together: all the shared ones, or those that one level has per parent."""

    axes: list[SearchAxis]
    x: np.ndarray  # groups by axes. There is one group, or with --per-cluster one for each parent
    jacobian: np.ndarray | None = None  # of the equations, from the latest solve
    at_kink: np.ndarray | bool = False  # groups by axes: held where the equation jumps across 0

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array([(axis.low, axis.high) for axis in self.axes]).T
        held = np.broadcast_to(self.at_kink, self.x.shape)
        return np.where(held, self.x, low), np.where(held, self.x, high)


class Dispersion:
    """The current estimates of the variances, nuggets, ranges and rho."""

    def __init__(self, structure: Structure, method: str, events: np.ndarray, weighted: bool = True) -> None:
        """Unless `weighted`, REML leaves out its correction for small clusters, and so maximises its likelihood."""
        self.structure, self.method, self.weighted = structure, method, weighted
        self.anchors: np.ndarray | None = None  # if set, `variance_coordinates` are pulled towards these
        self._near_convergence = False
        self._latest: tuple[list[bytes], Restricted] | None = None  # the last likelihood made, by its parameters
        self._given: list[LevelParameters] = []  # the fixed values, with places for the estimated ones
        free: dict[int, list[SearchAxis]] = {}
        for depth, level in enumerate(structure.levels):
            given, axes = _parameters_of(level, depth, events)
            self._given.append(given)
            if axes:
                free.setdefault(depth if level.groups > 1 else 0, []).extend(axes)
        self.sets = [
            JointParameters(axes, np.tile([axis.start() for axis in axes], (structure.levels[depth].groups, 1)))
            for depth, axes in free.items()
        ]
        sparse = [len(level.clusters) for level in structure.levels if isinstance(level, PrecisionLevel)]
        self.costly = max(sparse, default=0) > _COSTLY_FROM
        # A change this small that has stopped falling is rounding error. A precision can be within 1e-6 of singular.
        self.rounding = 1e-7 if sparse else 1e-9

    def estimates(self) -> list[tuple[SearchAxis, np.ndarray]]:
        """The parameters that are not fixed, with their coordinates by group."""
        return [pair for joint in self.sets for pair in zip(joint.axes, joint.x.T, strict=True)]

    def variance_coordinates(self) -> np.ndarray:
        """Those of the estimated variances that a whole level shares."""
        return np.array([x[0] for axis, x in self.estimates() if axis.is_variance and len(x) == 1])

    def settings(self) -> list[LevelParameters]:
        """Every level's parameters, fixed or estimated."""
        settings = [dict(given) for given in self._given]
        for axis, x in self.estimates():
            settings[axis.depth][axis.name] = axis.settled(x)
        return settings

    def update(self, totals: LeafTotals, tolerance: float) -> bool:
        """Move to the solution that is reached from here. Says whether it was found."""
        moved, self._near_convergence = 0.0, tolerance < _NEAR_CONVERGENCE
        for _ in range(_MOST_ROUNDS):
            # While the sets still move one another, none need be solved closely.
            enough, moved, converged = max(tolerance, moved / 2), 0.0, True
            for joint in self.sets:
                root = self.solve(joint, totals, enough, joint.x, joint.jacobian)
                moved, converged = max(moved, np.abs(root.x - joint.x).max()), converged and root.converged
                joint.x, joint.jacobian = root.x, root.jacobian
            if len(self.sets) < 2 or not converged or moved <= max(tolerance, 1e-9):
                return converged
        return False

    def prefer_nuggets(self) -> None:
        """Where a field has lost all correlation, and so is a second nugget, count its variance as nugget."""
        for joint in self.sets:
            column = {(axis.depth, axis.name): j for j, axis in enumerate(joint.axes)}
            for depth, (level, setting) in enumerate(zip(self.structure.levels, self.settings(), strict=True)):
                if {(depth, "variance"), (depth, "nugget")} <= column.keys() and level.is_identity(setting):
                    total, nugget = float(setting["variance"][0] + setting["nugget"][0]), column[depth, "nugget"]
                    joint.x = joint.x.copy()
                    joint.x[0, [column[depth, "variance"], nugget]] = 0.0, joint.axes[nugget].coordinate(total)

    def save(self) -> dict[str, np.ndarray]:
        state = {f"dispersion_{i}": joint.x for i, joint in enumerate(self.sets)}
        state |= {f"kinks_{i}": np.asarray(joint.at_kink) for i, joint in enumerate(self.sets)}
        return state | {f"jacobian_{i}": b.jacobian for i, b in enumerate(self.sets) if b.jacobian is not None}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        for i, joint in enumerate(self.sets):
            joint.x, joint.jacobian = state[f"dispersion_{i}"], state.get(f"jacobian_{i}")
            joint.at_kink = state[f"kinks_{i}"]

    def start_from(self, settings: Sequence[LevelParameters]) -> None:
        for joint in self.sets:
            x = [[axis.coordinate(value) for value in settings[axis.depth][axis.name]] for axis in joint.axes]
            joint.x = np.clip(np.array(x).T, *joint.bounds())

    def settings_at(self, joint: JointParameters, x: np.ndarray, settle: bool = True) -> list[LevelParameters]:
        """The parameters at x. Until near convergence, a range stays above where its derivative vanishes."""
        settings, settle = self.settings(), settle and self._near_convergence
        for axis, coordinates in zip(joint.axes, x.T, strict=True):
            settings[axis.depth][axis.name] = axis.settled(coordinates) if settle else axis.value(coordinates)
        return settings

    def equations(self, joint: JointParameters, totals: LeafTotals, x: np.ndarray) -> Evaluation:
        """The estimator's equations at x, groups by axes."""
        settings = self.settings_at(joint, x)
        if self.method == "reml":
            return reml_equations(self.likelihood(settings, totals), settings, joint.axes, self.weighted)
        if self.method == "gamma":
            variance, axis = float(settings[0]["variance"][0]), joint.axes[0]
            return Evaluation(np.array([[gamma_score(max(variance, 1e-12 * axis.unit), totals) * axis.rate(variance)]]))
        equations = partial(
            moment_equations, self.structure, axes=joint.axes, totals=totals, pairs=self.method == "pairs"
        )
        found = equations(settings)
        # A range's equation does not fade with the correlation, and may change sign between the flat end and the
        # bound. Read at the bound, it would send the search to and fro between the two.
        flat = (x <= joint.bounds()[0]) & [axis.parameter.flat_below is not None for axis in joint.axes]
        if self._near_convergence and flat.any():
            found = np.where(flat, equations(self.settings_at(joint, x, settle=False)), found)
        return Evaluation(found)

    def _anchored_equations(self, joint: JointParameters, totals: LeafTotals, x: np.ndarray) -> Evaluation:
        """With a quadratic penalty towards the anchors, as curved as the likelihood is among large clusters."""
        equations, value, correction = self.equations(joint, totals, x)
        columns = [column for column, axis in enumerate(joint.axes) if axis.is_variance]
        clusters = np.array([len(self.structure.levels[joint.axes[column].depth].clusters) for column in columns])
        stretch = x[0, columns] - self.anchors
        pull = stretch * (clusters / 2 if self.method in ("reml", "gamma") else 1.0)
        equations[0, columns] -= pull
        if self.method == "reml":
            value -= float(pull @ stretch) / 2
        return Evaluation(equations, value, correction)

    def solve(
        self,
        joint: JointParameters,
        totals: LeafTotals,
        tolerance: float,
        x: np.ndarray,
        jacobian: np.ndarray | None = None,
        most_steps: int = MOST_STEPS,
    ) -> Root:
        """The solution that is reached from x. It is not adopted."""
        equations = self.equations if self.anchors is None or len(x) > 1 else self._anchored_equations
        guess = (
            partial(self.guess_jacobian, joint, totals, joint.axes) if self.costly and self.anchors is None else None
        )
        return find_root(
            partial(equations, joint, totals), x, *joint.bounds(), tolerance, jacobian, guess, self.rounding, most_steps
        )

    def guess_jacobian(
        self, joint: JointParameters, totals: LeafTotals, axes: list[SearchAxis], x: np.ndarray
    ) -> np.ndarray:
        """From the average information, which reuses the factor that the equations at x have just made."""
        settings = self.settings_at(joint, x)
        return -average_information(self.likelihood(settings, totals), settings, axes)[None]

    def likelihood(self, settings: list[LevelParameters], totals: LeafTotals) -> Restricted:
        """The latest is kept, since a Jacobian or a comparison often wants the factors that the equations made."""
        key = [values.tobytes() for setting in settings for values in setting.values()]
        if self._latest is None or self._latest[0] != key or self._latest[1].totals is not totals:
            self._latest = None  # its factors go before the next are made
            self._latest = key, Restricted(Algebra.at(self.structure, settings, totals.risk), totals)
        return self._latest[1]


def _parameters_of(level: Level, depth: int, events: np.ndarray) -> tuple[LevelParameters, list[SearchAxis]]:
    """A level's fixed or starting values, and the axes of those that are free: variance, the shape's, then nugget."""
    shape_axes = [SearchAxis.of_shape(depth, parameter) for parameter in level.parameters.values()]
    starts = {"variance": 0.0} | {axis.name: axis.value(np.array(axis.start())) for axis in shape_axes}
    starts |= dict.fromkeys(level.variances, 0.0)
    given = {name: np.full(level.groups, level.fixed.get(name, start)) for name, start in starts.items()}
    total = level.clusters.total(events).sum()
    axes = [SearchAxis.of_variance(depth, level, "variance", level.typical_shape(given), total)]
    if level.fixed.get("variance") != 0:
        axes += shape_axes
    if level.nugget:
        axes.append(SearchAxis.of_variance(depth, level, "nugget", 1.0, total))
    return given, [axis for axis in axes if axis.name not in level.fixed]
