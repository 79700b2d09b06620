"""Estimate the dispersion parameters from leaf totals, and carry the estimates from one sweep to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from coxpois.random_effects.covariance.level import LevelParameters, Structure
from coxpois.random_effects.covariance.precision import PrecisionLevel
from coxpois.random_effects.linalg.matrix_storage import NotDefinite
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.gamma import gamma_score
from coxpois.random_effects.variance.moments import moment_equations
from coxpois.random_effects.variance.reml import Restricted, average_information, reml_equations
from coxpois.random_effects.variance.root_finding import Evaluation, Root, find_root
from coxpois.random_effects.variance.totals import LeafTotals
from coxpois.random_effects.variance.transforms import SearchAxis

_WORTH_POLISHING = 2.0  # a peak of the grid this far below the best log likelihood could still overtake it
_MOST_ROUNDS = 30
_MANY = 1000  # with a sparse precision over more clusters than this, each try of the parameters is costly
_KINK_WITHIN = 1e-5  # in the search's coordinates


@dataclass
class _JointParameters:
    """Parameters that are solved for together: all the shared ones, or those that one level has per parent."""

    axes: list[SearchAxis]
    x: np.ndarray  # groups by axes
    jacobian: np.ndarray | None = None
    at_kink: np.ndarray | bool = False  # groups by axes: held where the equation jumps across 0

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array([(axis.low, axis.high) for axis in self.axes]).T
        held = np.broadcast_to(self.at_kink, self.x.shape)
        return np.where(held, self.x, low), np.where(held, self.x, high)


class Dispersion:
    """The estimates of the variances, ranges and rho. Start at `update`, which solves REML's or another's equations."""

    def __init__(self, structure: Structure, method: str, events: np.ndarray, weighted: bool = True) -> None:
        """Unless `weighted`, REML leaves out its correction for small clusters, and so maximises its likelihood."""
        self.structure, self.method, self.weighted = structure, method, weighted
        self._held: list[LevelParameters] = []
        self._closing = False
        self._latest: tuple[list[bytes], Restricted] | None = None
        self.anchors: np.ndarray | None = None  # if set, `variance_coordinates` are pulled towards these
        free: dict[int, list[SearchAxis]] = {}
        for depth, level in enumerate(structure.levels):
            axes = [SearchAxis.of_shape(depth, parameter) for parameter in level.parameters.values()]
            held = {a.name: np.full(level.groups, level.fixed.get(a.name, a.value(np.array(a.start())))) for a in axes}
            total, spreads = level.clusters.total(events).sum(), {"variance": level.typical_shape(held), "nugget": 1.0}
            scales = [SearchAxis.of_variance(depth, level, name, spreads[name], total) for name in level.variances]
            variance, *nugget = ({a.name: np.full(level.groups, level.fixed.get(a.name, 0.0))} for a in scales)
            self._held.append(variance | held | (nugget[0] if nugget else {}))
            for axis in (scales[0], *axes * (level.fixed.get("variance") != 0), *scales[1:]):
                if axis.name not in level.fixed:
                    free.setdefault(depth if level.groups > 1 else 0, []).append(axis)
        sparse = [len(level.clusters) for level in structure.levels if isinstance(level, PrecisionLevel)]
        self.costly = max(sparse, default=0) > _MANY
        # A change this small that has stopped falling is rounding error. A precision can be within 1e-6 of singular.
        self.rounding = 1e-7 if sparse else 1e-9
        self._blocks = [
            _JointParameters(axes, np.tile([axis.start() for axis in axes], (structure.levels[depth].groups, 1)))
            for depth, axes in free.items()
        ]

    def estimates(self) -> list[tuple[SearchAxis, np.ndarray]]:
        """The parameters that are not fixed, with their coordinates by group."""
        return [pair for block in self._blocks for pair in zip(block.axes, block.x.T, strict=True)]

    def variance_coordinates(self) -> np.ndarray:
        """Those of the estimated variances that a whole level shares."""
        return np.array([x[0] for axis, x in self.estimates() if axis.is_variance and len(x) == 1])

    def settings(self) -> list[LevelParameters]:
        settings = [dict(held) for held in self._held]
        for axis, x in self.estimates():
            settings[axis.depth][axis.name] = axis.settled(x)
        return settings

    def update(self, totals: LeafTotals, tolerance: float) -> bool:
        """Move to the solution that is reached from here. Says whether it was found."""
        moved, self._closing = 0.0, tolerance < 1e-6
        for _ in range(_MOST_ROUNDS):
            enough, moved, converged = max(tolerance, moved / 2), 0.0, True
            for block in self._blocks:
                root = self._solve(block, totals, enough, block.x, block.jacobian)
                moved, converged = max(moved, np.abs(root.x - block.x).max()), converged and root.converged
                block.x, block.jacobian = root.x, root.jacobian
            if len(self._blocks) < 2 or not converged or moved <= max(tolerance, 1e-9):
                return converged
        return False

    def search(self, totals: LeafTotals) -> bool:
        """Look further afield for a better solution. Says whether it moved to one."""
        moved = False
        for block in self._blocks:
            for column, axis in enumerate(block.axes):
                if axis.is_variance:
                    moved |= self._leave_zero(block, column, totals)
                elif self.method == "reml":
                    moved |= self._scan(block, column, totals)
        return moved

    def prefer_nuggets(self) -> None:
        """Where a field has lost all correlation, and so is a second nugget, count its variance as nugget."""
        for block in self._blocks:
            column = {(axis.depth, axis.name): j for j, axis in enumerate(block.axes)}
            for depth, (level, setting) in enumerate(zip(self.structure.levels, self.settings(), strict=True)):
                if {(depth, "variance"), (depth, "nugget")} <= column.keys() and level.is_identity(setting):
                    total, nugget = float(setting["variance"][0] + setting["nugget"][0]), column[depth, "nugget"]
                    block.x = block.x.copy()
                    block.x[0, [column[depth, "variance"], nugget]] = 0.0, block.axes[nugget].coordinate(total)

    def stop_at_kinks(self, totals: LeafTotals) -> bool:
        """Hold each shape parameter whose equation jumps across 0 beside it. Says whether there was one.

        The linear kernel has a kink wherever the range equals a distance. A maximum often lies on one, and Newton's
        steps would hop about it for ever.
        """
        found = False
        for block in self._blocks:
            for column, axis in enumerate(block.axes):
                if not axis.is_variance and (kinks := self._find_kinks(block, column, totals)).any():
                    block.at_kink = block.at_kink | (kinks[:, None] & (np.arange(len(block.axes)) == column))
                    block.jacobian, found = None, True
        return found

    def _find_kinks(self, block: _JointParameters, column: int, totals: LeafTotals) -> np.ndarray:
        """By group, whether one parameter is beside a kink, to which it is then moved by bisection."""

        def equation(coordinates: np.ndarray) -> np.ndarray:
            x = block.x.copy()
            x[:, column] = coordinates
            return self._equations(block, totals, x).f[:, column]

        here, (low, high) = block.x[:, column], (bound[:, column] for bound in block.bounds())
        left, right = np.maximum(here - _KINK_WITHIN, low), np.minimum(here + _KINK_WITHIN, high)
        rising, falling = equation(left), equation(right)
        kinks = (rising > 0) & (falling < 0)
        for _ in range(26):
            if not kinks.any():
                break
            middle = (left + right) / 2
            value, jump = equation(middle), rising - falling
            left, rising = np.where(value > 0, [middle, value], [left, rising])
            right, falling = np.where(value > 0, [right, falling], [middle, value])
            kinks &= rising - falling > 0.6 * jump  # a smooth equation's rise halves with the bracket
        block.x = block.x.copy()
        block.x[kinks, column] = left[kinks]
        return kinks

    def save(self) -> dict[str, np.ndarray]:
        state = {f"dispersion_{i}": block.x for i, block in enumerate(self._blocks)}
        state |= {f"kinks_{i}": np.asarray(block.at_kink) for i, block in enumerate(self._blocks)}
        return state | {f"jacobian_{i}": b.jacobian for i, b in enumerate(self._blocks) if b.jacobian is not None}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        for i, block in enumerate(self._blocks):
            block.x, block.jacobian = state[f"dispersion_{i}"], state.get(f"jacobian_{i}")
            block.at_kink = state[f"kinks_{i}"]

    def start_from(self, settings: Sequence[LevelParameters]) -> None:
        for block in self._blocks:
            x = [[axis.coordinate(value) for value in settings[axis.depth][axis.name]] for axis in block.axes]
            block.x = np.clip(np.array(x).T, *block.bounds())

    def _trial(self, block: _JointParameters, x: np.ndarray, settle: bool = True) -> list[LevelParameters]:
        """The parameters at x. Until near convergence, a range stays above where its derivative vanishes."""
        settings = self.settings()
        for axis, coordinates in zip(block.axes, x.T, strict=True):
            settings[axis.depth][axis.name] = (axis.settled if settle and self._closing else axis.value)(coordinates)
        return settings

    def _equations(self, block: _JointParameters, totals: LeafTotals, x: np.ndarray) -> Evaluation:
        settings = self._trial(block, x)
        if self.method == "reml":
            return reml_equations(self._likelihood(settings, totals), settings, block.axes, self.weighted)
        if self.method == "gamma":
            variance, axis = float(settings[0]["variance"][0]), block.axes[0]
            return Evaluation(np.array([[gamma_score(max(variance, 1e-12 * axis.unit), totals) * axis.rate(variance)]]))
        equations = partial(
            moment_equations, self.structure, axes=block.axes, totals=totals, pairs=self.method == "pairs"
        )
        found = equations(settings)
        # A range's equation does not fade with the correlation, and may change sign between the flat end and the
        # bound. Read at the bound, it would send the search to and fro between the two.
        flat = (x <= block.bounds()[0]) & [axis.parameter.flat_below is not None for axis in block.axes]
        if self._closing and flat.any():
            found = np.where(flat, equations(self._trial(block, x, settle=False)), found)
        return Evaluation(found)

    def _anchored_equations(self, block: _JointParameters, totals: LeafTotals, x: np.ndarray) -> Evaluation:
        """With a quadratic penalty towards the anchors, as curved as the likelihood is among large clusters."""
        equations, value, correction = self._equations(block, totals, x)
        columns = [column for column, axis in enumerate(block.axes) if axis.is_variance]
        clusters = np.array([len(self.structure.levels[block.axes[column].depth].clusters) for column in columns])
        stretch = x[0, columns] - self.anchors
        pull = stretch * (clusters / 2 if self.method in ("reml", "gamma") else 1.0)
        equations[0, columns] -= pull
        if self.method == "reml":
            value -= float(pull @ stretch) / 2
        return Evaluation(equations, value, correction)

    def _solve(
        self,
        block: _JointParameters,
        totals: LeafTotals,
        tolerance: float,
        x: np.ndarray,
        jacobian: np.ndarray | None = None,
    ) -> Root:
        equations = self._equations if self.anchors is None or len(x) > 1 else self._anchored_equations
        guess = (
            partial(self._guess_jacobian, block, totals, block.axes) if self.costly and self.anchors is None else None
        )
        return find_root(
            partial(equations, block, totals), x, *block.bounds(), tolerance, jacobian, guess, self.rounding
        )

    def _guess_jacobian(
        self, block: _JointParameters, totals: LeafTotals, axes: list[SearchAxis], x: np.ndarray
    ) -> np.ndarray:
        """From the average information, which reuses the factor that the equations at x have just made."""
        settings = self._trial(block, x)
        return -average_information(self._likelihood(settings, totals), settings, axes)[None]

    def _likelihood(self, settings: list[LevelParameters], totals: LeafTotals) -> Restricted:
        key = [values.tobytes() for setting in settings for values in setting.values()]
        if self._latest is None or self._latest[0] != key or self._latest[1].totals is not totals:
            self._latest = None  # its factors go before the next are made
            self._latest = key, Restricted(Algebra.at(self.structure, settings, totals.risk), totals)
        return self._latest[1]

    def _leave_zero(self, block: _JointParameters, column: int, totals: LeafTotals) -> bool:
        """A variance can rest at 0 although a positive solution lies beyond a dip."""
        axis, start = block.axes[column], block.x.copy()
        stuck = block.x[:, column] <= axis.low
        for rung in axis.ladder():
            if not stuck.any():
                break
            trial = block.x.copy()
            trial[stuck, column] = rung
            rising = stuck & (self._equations(block, totals, trial).f[:, column] > 0)
            start[rising] = trial[rising]
            stuck &= ~rising
        return not np.array_equal(start, block.x) and self._adopt(block, totals, start)

    def _scan(self, block: _JointParameters, column: int, totals: LeafTotals) -> bool:
        """Profile the likelihood over a grid of one shape parameter, and climb from its other peaks."""
        axis = block.axes[column]
        if not len(grid := axis.grid(self.costly)):
            return False
        here = self._likelihood(self._trial(block, block.x), totals).value
        points, values = self._profile(block, column, totals, grid)
        padded = np.r_[-np.inf, values, -np.inf]
        peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
        moved = False
        for peak in peaks[np.argsort(-values[peaks])]:
            elsewhere = abs(grid[peak] - block.x[0, column]) > grid[1] - grid[0]
            if values[peak] > here + 1e-6 or (elsewhere and values[peak] > here - _WORTH_POLISHING):
                moved |= self._adopt(block, totals, points[peak])
        return moved

    def _profile(
        self, block: _JointParameters, column: int, totals: LeafTotals, grid: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """At each grid point, the likelihood with that level's variance roughly at its best."""
        depth = block.axes[column].depth
        varied = [j for j, axis in enumerate(block.axes) if (axis.depth, axis.name) == (depth, "variance")]
        low, high = (bound[:, varied] for bound in block.bounds())
        x, jacobian, points, values = block.x.copy(), None, [], np.full(len(grid), -np.inf)

        def equations(variance: np.ndarray) -> Evaluation:
            x[:, varied] = variance
            settings = self._trial(block, x)
            found = reml_equations(self._likelihood(settings, totals), settings, axes)
            seen[:] = found.f - found.correction
            return found

        def guess(_: np.ndarray) -> np.ndarray:
            return self._guess_jacobian(block, totals, axes, x)

        seen, axes = np.zeros(low.shape), [block.axes[j] for j in varied]
        for i, coordinate in enumerate(grid):
            x[0, column] = coordinate
            if self.structure.levels[depth].is_definite(self._trial(block, x)[depth]):
                root = find_root(
                    equations, x[:, varied], low, high, *((0.3, None, guess) if self.costly else (0.05, jacobian, None))
                )
                # The last step was not evaluated. Its gain is about score * step / 2.
                values[i] = root.value + max(float(np.vdot(seen, root.x - x[:, varied])) / 2, 0.0)
                x[:, varied], jacobian = root.x, root.jacobian
            points.append(x.copy())
        return points, values

    def _adopt(self, block: _JointParameters, totals: LeafTotals, start: np.ndarray) -> bool:
        """Solve from another start, and keep the result unless the likelihood is no better there."""
        try:
            root = self._solve(block, totals, 1e-4, start)
        except NotDefinite:
            return False
        if self.method == "reml" and root.value <= self._equations(block, totals, block.x).value + 1e-6:
            return False
        block.x, block.jacobian = root.x, root.jacobian
        return True
