"""The Newton-Picard iteration for the coefficients, the effects and their dispersion.

Each time round, `Picard.step`

1. sweeps the data at the current point, for the leaf totals;
2. estimates the dispersion parameters from those (random_effects/variance/estimate.py);
3. finds the *plain update* of the coefficients and effects (joint_step.py);
4. extrapolates from the recent plain updates to the next point (anderson.py).

Progress is the plain update's *change*, in the log hazard: the larger of any effect's relative change and the spread
of the change in x'beta.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coxpois.errors import CoxpoisError
from coxpois.options.fit import FitOptions
from coxpois.random_effects.covariance.level import Structure
from coxpois.random_effects.linalg.matrix_storage import NotDefinite
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.estimate import Dispersion
from coxpois.random_effects.variance.search import search_widely, stop_at_kinks
from coxpois.random_effects.variance.totals import FixedEffects, LeafTotals
from coxpois.solver.anderson import Mixer
from coxpois.solver.baseline_directions import BaselineDirections
from coxpois.solver.joint_step import joint_step
from coxpois.solver.warnings import require_freedom

if TYPE_CHECKING:
    from coxpois.risk.sweep import Sums, Sweep

State = Mapping[str, np.ndarray]

HISTORY = ("iteration", "loglik", "change", "seconds")

# What happens as the change falls.
_MIX_BELOW = 0.3  # the iteration is near enough to linear to extrapolate; until then steps are damped
_SEARCH_BELOW = 0.02  # the leaf totals are good enough to compare distant maxima of the likelihood
_KEEP_SLOPES_BELOW = 0.02  # Khat and J, which only steer the step and correct REML a little, are not summed again
_KEEP_DIRECTIONS_BELOW = 1e-3  # nor are the baseline's directions found again, even where some are large
_KINKS_BELOW = 1e-4  # a change that stops falling here may come from a kink in the likelihood
_CONVERGED_BELOW = 1e-11

_SEARCH_BY = 8  # iterations: the search does not wait longer for the change to fall
_SLOW_RATIO = 0.1  # an iteration is slow if two rounds leave more than this share of the change
_SMALL_EFFECT = 0.1  # a smaller effect's change is measured against this, not against itself
_MOST_HALVINGS = 40
_KEPT_SUMS = ("slopes", "information", "design", "within")  # their names in a checkpoint


class Update(NamedTuple):
    point: np.ndarray
    change: float


class Picard:
    """The iteration alone. Its point is [a, log U, log floor_rescale, anchors], with beta = origin + basis a.

    Holding an effect at the floor lowers the baseline, and with it Q. Left alone, that would raise all the other
    effects and their variance without end. `floor_rescale` puts Q back, and is 1 when no effect is held.
    There are no anchors unless the iteration has cycled: see `_break_cycles`.
    """

    def __init__(
        self,
        sweep: "Sweep",
        structure: Structure,
        options: FitOptions,
        beta: np.ndarray,
        *,
        diverging: np.ndarray | None = None,
        effects: np.ndarray | None = None,
    ) -> None:
        """`effects`, from an earlier solution, give a warm start."""
        self.sweep, self.structure, self.limit = sweep, structure, options.max_iterations
        self.events = np.asarray(sweep.leaf_events, dtype=float)
        self.dispersion = Dispersion(structure, options.dispersion, self.events)
        for level, setting in zip(structure.levels, self.dispersion.settings(), strict=True):
            level.require_symmetric(setting)
        self.beta = self.origin = np.array(beta, dtype=float)
        self.effects = np.ones(len(self.events)) if effects is None else effects
        self.sums: Sums | None = sweep.evaluate(self.beta, self.effects, leaf_slopes=True)
        self.basis = _basis(sweep, _khat(self.sums), self.events.sum(), diverging)
        self.size = self.basis.shape[1]  # of a, in the point
        self.point = self.trial = np.r_[np.zeros(self.size), np.log(self.effects), 0]
        self.anchors_from = len(self.point)
        self.mixer = self._new_mixer()
        self.history = np.empty((0, len(HISTORY)))
        self.searched = self.converged = False
        self.moves = np.empty(0)  # of each estimated dispersion parameter, in the latest iteration
        self.directions = BaselineDirections(len(self.events))
        self.slopes: tuple[np.ndarray, np.ndarray]  # J and Khat in the basis, as last summed
        self.fixed_effects: FixedEffects

    @property
    def finished(self) -> bool:
        return self.converged or len(self.history) >= self.limit

    @property
    def changes(self) -> np.ndarray:
        """Of the iterations so far."""
        return self.history[:, HISTORY.index("change")]

    @property
    def floor_rescale(self) -> float:
        return float(np.exp(self.point[self.anchors_from - 1]))

    def unsettled_parameter(self) -> str | None:
        """Where more iterations would not help: the dispersion parameter that moved most in the last one."""
        if self.converged or not _stuck(self.changes) or not len(self.moves):
            return None
        axis = self.dispersion.estimates()[int(self.moves.argmax())][0]
        return f"{self.structure.levels[axis.depth].name}.{axis.name}"

    def run(self) -> "Picard":
        while not self.finished:
            self.step()
        return self

    def step(self) -> None:
        """One iteration, which is added to the history."""
        started, first = time.perf_counter(), not len(self.history)
        refresh = self._directions_due()
        with_slopes = first or refresh or self.directions.exact or self.changes[-1] >= _KEEP_SLOPES_BELOW
        if not first:
            self._move_to_trial(with_slopes)
        if refresh:
            self._refresh_directions()
        totals = self.totals(with_slopes)
        if first:
            require_freedom(self.dispersion, totals)

        tolerance = self._dispersion_tolerance()
        update, solved = self._estimate_and_update(totals, tolerance)
        extrapolate = self.mixer.next if update.change < _MIX_BELOW else self.mixer.damp
        self.trial = extrapolate(self.point, update.point)
        self._break_cycles(totals, np.r_[self.changes, update.change], solved)

        precise = solved and tolerance < 1e-8  # the dispersion parameters, too, have been solved for closely
        self.converged = bool(precise and (update.change < _CONVERGED_BELOW or self._is_rounding(update.change)))
        loglik, seconds = self.current(with_slopes).loglik, time.perf_counter() - started
        self.history = np.vstack([self.history, [len(self.history) + 1, loglik, update.change, seconds]])

    def current(self, with_slopes: bool = True) -> "Sums":
        """The sweep's sums at this point. Khat and J make them several times as costly."""
        if self.sums is None or (with_slopes and self.sums.information is None):
            self.sums = self.sweep.evaluate(self.beta, self.effects, information=with_slopes, leaf_slopes=with_slopes)
        return self.sums

    def totals(self, with_slopes: bool = True) -> LeafTotals:
        """Unless `with_slopes`, Khat and J, and the fixed effects that come from them, are those last summed."""
        sums, basis = self.current(with_slopes), self.basis
        leaves = self.events, sums.leaf_risk * self.floor_rescale, self.effects / self.floor_rescale
        means = self.sweep.pair_means(self.beta, self.effects) if self.dispersion.method == "pairs" else None
        if with_slopes:
            assert sums.leaf_slopes is not None
            self.slopes = sums.leaf_slopes @ basis, basis.T @ _khat(sums) @ basis
        totals = LeafTotals(*leaves, *self.slopes, sums.score @ basis, means, self.directions.current)
        self.fixed_effects = totals.fixed_effects if with_slopes else self.fixed_effects
        return replace(totals, earlier=self.fixed_effects)

    def leaf_product(self, vectors: np.ndarray) -> np.ndarray:
        """A vectors, leaves by columns, at this point. It costs a sweep."""
        return self.sweep.leaf_product(self.beta, self.effects, vectors)

    def save(self) -> dict[str, np.ndarray]:
        state = {name: getattr(self, name) for name in ("origin", "basis", "point", "trial", "history")}
        state |= dict(zip(_KEPT_SUMS, (*self.slopes, *self.fixed_effects), strict=True))
        state |= self.mixer.save() | self.directions.save()
        return state | {"flags": np.array([self.searched, self.converged])} | self.dispersion.save()

    def restore(self, state: State) -> None:
        self.origin, self.basis, self.trial, self.history = (state[k] for k in ("origin", "basis", "trial", "history"))
        self.directions.restore(state)
        slopes, information, design, within = (state[name] for name in _KEPT_SUMS)
        self.slopes, self.fixed_effects = (slopes, information), FixedEffects(design, within)
        self.searched, self.converged = map(bool, state["flags"])
        self.dispersion.restore(state)
        self._go_to(state["point"])
        self.mixer = self._new_mixer()
        self.mixer.restore(state)

    def _new_mixer(self) -> Mixer:
        """Each coordinate of the point is weighted by about the events that inform it."""
        total, anchors = self.events.sum(), np.full(len(self.point) - self.anchors_from, len(self.events))
        return Mixer(np.sqrt(np.r_[np.full(self.size, total), self.events + self.events.mean(), total, anchors]))

    def _dispersion_tolerance(self) -> float:
        """The parameters need only keep a little ahead of the leaf totals, and less far where each try is costly."""
        share_of_change, loosest = (0.02, 0.01) if self.dispersion.costly else (1e-3, 1e-3)
        if not len(self.history):
            return 10 * loosest
        return float(np.clip(share_of_change * self.changes[-1], 1e-12, loosest))

    def _estimate_and_update(self, totals: LeafTotals, tolerance: float) -> tuple[Update, bool]:
        """The plain update at new dispersion parameters, and whether their equations were solved.

        The mixer forgets its history when the parameters jump, or meet or leave a bound, as that is a kink.
        """
        before, bounds = self.dispersion.estimates(), self._bounds_met()
        solved = self._estimate(totals, tolerance)
        pairs = zip(before, self.dispersion.estimates(), strict=True)
        self.moves = np.array([np.abs(new - old).max() for (_, old), (_, new) in pairs])
        update = self._plain_update(totals)
        if not self.searched and (update.change < _SEARCH_BELOW or len(self.history) >= _SEARCH_BY):
            self.searched = True
            if search_widely(self.dispersion, totals):
                solved = self._estimate(totals, tolerance)
                update = self._plain_update(totals)
                self.mixer.forget()
        if bounds != self._bounds_met():
            self.mixer.forget()
        return update, solved

    def _plain_update(self, totals: LeafTotals) -> Update:
        """Where the iteration would go from here without extrapolation."""
        step = joint_step(self.structure, self.dispersion.settings(), totals, self.effects)
        old_anchors = self.point[self.anchors_from :]
        anchors = self.dispersion.variance_coordinates()[: len(old_anchors)]
        of_effects = np.abs(step.effects - self.effects) / np.maximum(self.effects, _SMALL_EFFECT)
        change = max(step.length, of_effects.max(), np.abs(anchors - old_anchors).max(initial=0))
        coefficients = self.point[: self.size] + step.coefficients
        return Update(np.r_[coefficients, np.log(step.effects), step.log_floor_rescale, anchors], float(change))

    def _is_rounding(self, change: float) -> bool:
        """Whether the change is tiny, and four iterations have not halved it."""
        changes = self.changes
        return len(changes) > 4 and changes[-4] / 2 < change and changes[-4:].max() < self.dispersion.rounding

    def _break_cycles(self, totals: LeafTotals, changes: np.ndarray, solved: bool) -> None:
        """Step in when the changes have stopped falling, short of the solution.

        Small ones come from a shape parameter that hops about a kink. Large ones come from clusters so small that
        the best variance swings wildly with the leaf totals, as with one row each. The variances are then tied to
        anchors, which follow them as part of the point, so the solution is the same.
        """
        if len(changes) < 5 or (solved and changes[-1] < self.dispersion.rounding):
            return
        hopping = changes[-1] < _KINKS_BELOW and (not solved or changes[-1] > changes[-3] / 4)
        if hopping and stop_at_kinks(self.dispersion, totals):
            self.mixer.forget()
        elif _stuck(changes) and self.dispersion.anchors is None and self.dispersion.method != "gamma":
            self.dispersion.anchors = anchors = self.dispersion.variance_coordinates()
            self.point, self.trial = np.r_[self.point, anchors], np.r_[self.trial, anchors]
            self.mixer = self._new_mixer()

    def _go_to(self, point: np.ndarray) -> None:
        self.point, self.sums = point, None
        self.beta = self.origin + self.basis @ point[: self.size]
        self.effects = np.exp(point[self.size : self.anchors_from - 1])
        self.dispersion.anchors = point[self.anchors_from :] if len(point) > self.anchors_from else None

    def _move_to_trial(self, with_slopes: bool) -> None:
        """To the trial point or, if the sums overflow there, part of the way."""
        before, target = self.point, self.trial
        for _ in range(_MOST_HALVINGS):
            self._go_to(target)
            if np.isfinite(self.current(with_slopes).loglik):
                return
            target = (before + target) / 2
            self.mixer.forget()
        raise CoxpoisError("The random-effects iteration overflows however short its step. Rescale extreme covariates.")

    def _bounds_met(self) -> list[bytes]:
        """Which of the parameters that a whole level shares are at a bound."""
        return [axis.at_bound(x).tobytes() for axis, x in self.dispersion.estimates() if len(x) == 1]

    def _estimate(self, totals: LeafTotals, tolerance: float) -> bool:
        try:
            solved = self.dispersion.update(totals, tolerance)
        except NotDefinite:
            solved = False
        for level, setting in zip(self.structure.levels, self.dispersion.settings(), strict=True):
            if setting["variance"].any():
                level.require_definite(setting)
        return solved

    def _directions_due(self) -> bool:
        """Whether to refresh the baseline's directions: while the point still moves enough to change them.

        REML needs them from the start. Otherwise they only speed the step, so they wait until it proves slow.
        """
        changes, directions, rounding = self.changes, self.directions, self.dispersion.rounding
        if directions.current is None:
            slow = len(changes) >= 4 and changes[-1] >= max(_SLOW_RATIO * changes[-3], rounding)
            return slow or (self.dispersion.method == "reml" and bool(self.dispersion.estimates()))
        if not len(changes):
            return False  # they came with a warm start
        if directions.exact:
            return changes[-1] >= rounding
        return changes[-1] >= (_KEEP_DIRECTIONS_BELOW if directions.large else _KEEP_SLOPES_BELOW)

    def _refresh_directions(self) -> None:
        if self.directions.current is None:
            self.mixer.forget()
        totals = self.totals()
        algebra = Algebra.at(self.structure, self.dispersion.settings(), totals.risk)
        self.directions.refresh(totals, algebra, self.leaf_product)


def _stuck(changes: np.ndarray) -> bool:
    """Whether four iterations have not halved the change."""
    return len(changes) >= 8 and bool(changes[-4:].max() > changes[-8:-4].max() / 2)


def _khat(sums: "Sums") -> np.ndarray:
    assert sums.information is not None
    return sums.information


def _basis(sweep: "Sweep", information: np.ndarray, events: float, diverging: np.ndarray | None) -> np.ndarray:
    """Directions for the coefficients, in each of which a step of 1 spreads x'beta by 1.

    A direction in which the likelihood has flattened out on the way to infinity is left out, and so held.
    """
    directions = np.eye(len(information))
    if diverging is not None and diverging.any():
        block = np.ix_(diverging, diverging)
        at_zero = _inverse_root(_khat(sweep.evaluate(np.zeros(len(information))))[block])
        left, turns = np.linalg.eigh(at_zero.T @ information[block] @ at_zero)
        finite = directions[:, diverging] @ at_zero @ turns[:, left > max(1e-4, left[0])]
        directions = np.column_stack([directions[:, ~diverging], finite])
    return directions @ _inverse_root(directions.T @ information @ directions / events)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """B with B' matrix B = I, and smooth in the matrix."""
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-200))
    sizes, directions = np.linalg.eigh(matrix * np.outer(scale, scale))
    return (scale[:, None] * directions / np.sqrt(np.maximum(sizes, 1e-14))) @ directions.T
