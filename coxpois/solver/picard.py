"""The Newton-Picard iteration for the coefficients, the effects and their dispersion: one sweep each time round."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lstsq

from coxpois.errors import CoxpoisError
from coxpois.options.fit import FitOptions
from coxpois.random_effects.covariance.level import LevelParameters, Structure
from coxpois.random_effects.linalg.matrix_storage import NotDefinite
from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.estimate import Dispersion
from coxpois.random_effects.variance.totals import FixedEffects, LeafTotals
from coxpois.runtime import tall
from coxpois.solver.anderson import Mixer
from coxpois.solver.baseline_directions import BaselineDirections
from coxpois.solver.warnings import require_freedom

if TYPE_CHECKING:
    from coxpois.risk.sweep import Sums, Sweep

State = Mapping[str, np.ndarray]

# Changes are in the log hazard: an effect's relative change, and the spread of the change in x'beta.
_TOLERANCE = 1e-11
_SEARCH_AT = 0.02  # by then the leaf totals are near enough to compare distant maxima of the likelihood
_MIX_FROM = 0.3
_LONGEST_STEP = 1.5
_SLOW = 0.1
_SETTLED = 0.02  # after a smaller change Khat and J, which only steer the step and correct REML a little, are kept
_LINEAR = 1e-2  # the effects' response to a smaller shift in the log hazards is linear enough to spare a factor
_KEPT = ("slopes", "information", "design", "within")
HISTORY = ("iteration", "loglik", "change", "seconds")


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
        settings: Sequence[LevelParameters] | None = None,
    ) -> None:
        """`effects` and `settings`, from an earlier solution, give a warm start."""
        self.sweep, self.structure, self.limit = sweep, structure, options.max_iterations
        self.events = np.asarray(sweep.leaf_events, dtype=float)
        self.dispersion = Dispersion(structure, options.dispersion, self.events)
        if settings is not None:
            self.dispersion.start_from(settings)
        for level, setting in zip(structure.levels, self.dispersion.settings(), strict=True):
            level.require_symmetric(setting)
        self.beta = self.origin = np.array(beta, dtype=float)
        self.effects = np.ones(len(self.events)) if effects is None else effects
        self.sums: Sums | None = sweep.evaluate(self.beta, self.effects, leaf_slopes=True)
        self.basis = _basis(sweep, _khat(self.sums), self.events.sum(), diverging)
        self.size = self.basis.shape[1]
        self.point = self.trial = np.r_[np.zeros(self.size), np.log(self.effects), 0]
        self.anchors_from = len(self.point)
        self.mixer = self._new_mixer()
        self.history = np.empty((0, len(HISTORY)))
        self.searched = self.converged = False
        self.moves = np.empty(0)  # of each estimated dispersion parameter, in the latest iteration
        self.directions = BaselineDirections(len(self.events))
        self.slopes: tuple[np.ndarray, np.ndarray]  # J and Khat in the basis, from the last whole sums
        self.fixed_effects: FixedEffects

    @property
    def finished(self) -> bool:
        return self.converged or len(self.history) >= self.limit

    @property
    def floor_rescale(self) -> float:
        return float(np.exp(self.point[self.anchors_from - 1]))

    def unsettled_parameter(self) -> str | None:
        """Where more iterations would not help: the dispersion parameter that moved most in the last one."""
        if self.converged or not _stuck(self.history[:, 2]) or not len(self.moves):
            return None
        axis = self.dispersion.estimates()[int(self.moves.argmax())][0]
        return f"{self.structure.levels[axis.depth].name}.{axis.name}"

    def run(self) -> "Picard":
        while not self.finished:
            self.step()
        return self

    def step(self) -> None:
        started, changes = time.perf_counter(), self.history[:, 2]
        due = self._baseline_due()
        whole = due or not len(changes) or changes[-1] >= _SETTLED or self.directions.exact
        if len(changes):
            self._move(whole)
        if due:
            self._refresh_baseline()
        totals, bounds = self.totals(whole), self._bounds_met()
        if not len(changes):
            require_freedom(self.dispersion, totals)
        # The parameters need only keep a little ahead of the leaf totals, and less far where each try is costly.
        lead, loosest = (0.02, 0.01) if self.dispersion.costly else (1e-3, 1e-3)
        tolerance = float(np.clip(lead * changes[-1], 1e-12, loosest)) if len(changes) else 10 * loosest
        before = self.dispersion.estimates()
        solved = self._estimate(totals, tolerance)
        pairs = zip(before, self.dispersion.estimates(), strict=True)
        self.moves = np.array([np.abs(new - old).max() for (_, old), (_, new) in pairs])
        image, change = self._image(totals)
        if not self.searched and (change < _SEARCH_AT or len(changes) >= 8):
            self.searched = True
            if self.dispersion.search(totals):
                solved = self._estimate(totals, tolerance)
                image, change = self._image(totals)
                self.mixer.forget()
        if bounds != self._bounds_met():
            self.mixer.forget()
        self.trial = self.mixer.next(self.point, image) if change < _MIX_FROM else self.mixer.damp(self.point, image)
        self._break_cycles(totals, np.r_[changes, change], solved)
        stalled = len(changes) > 4 and changes[-4] / 2 < change and changes[-4:].max() < self.dispersion.rounding
        self.converged = bool(solved and tolerance < 1e-8 and (change < _TOLERANCE or stalled))
        record = [len(changes) + 1, self.current(whole).loglik, change, time.perf_counter() - started]
        self.history = np.vstack([self.history, record])

    def current(self, whole: bool = True) -> "Sums":
        """The sweep's sums at this point. Only `whole` ones have Khat and J, which cost several times as much."""
        if self.sums is None or (whole and self.sums.information is None):
            self.sums = self.sweep.evaluate(self.beta, self.effects, information=whole, leaf_slopes=whole)
        return self.sums

    def totals(self, whole: bool = True) -> LeafTotals:
        """Unless `whole`, the fixed effects' design and information are those of the last whole sums."""
        sums, basis = self.current(whole), self.basis
        leaves = self.events, sums.leaf_risk * self.floor_rescale, self.effects / self.floor_rescale
        means = self.sweep.pair_means(self.beta, self.effects) if self.dispersion.method == "pairs" else None
        if whole:
            assert sums.leaf_slopes is not None
            self.slopes = sums.leaf_slopes @ basis, basis.T @ _khat(sums) @ basis
        totals = LeafTotals(*leaves, *self.slopes, sums.score @ basis, means, self.directions.current)
        self.fixed_effects = totals.fixed_effects if whole else self.fixed_effects
        return replace(totals, earlier=self.fixed_effects)

    def leaf_product(self, vectors: np.ndarray) -> np.ndarray:
        """A vectors, leaves by columns, at this point. It costs a sweep."""
        return self.sweep.leaf_product(self.beta, self.effects, vectors)

    def save(self) -> dict[str, np.ndarray]:
        state = {name: getattr(self, name) for name in ("origin", "basis", "point", "trial", "history")}
        state |= dict(zip(_KEPT, (*self.slopes, *self.fixed_effects), strict=True))
        state |= self.mixer.save() | self.directions.save()
        return state | {"flags": np.array([self.searched, self.converged])} | self.dispersion.save()

    def restore(self, state: State) -> None:
        self.origin, self.basis, self.trial, self.history = (state[k] for k in ("origin", "basis", "trial", "history"))
        self.directions.restore(state)
        slopes, information, design, within = (state[name] for name in _KEPT)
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

    def _break_cycles(self, totals: LeafTotals, changes: np.ndarray, solved: bool) -> None:
        """Step in when the changes have stopped falling, short of the solution.

        Small ones come from a shape parameter that hops about a kink. Large ones come from clusters so small that
        the best variance swings wildly with the leaf totals, as with one row each. The variances are then tied to
        anchors, which follow them as part of the point, so the solution is the same.
        """
        if len(changes) < 5 or (solved and changes[-1] < self.dispersion.rounding):
            return
        hopping = changes[-1] < 1e-4 and (not solved or changes[-1] > changes[-3] / 4)
        if hopping and self.dispersion.stop_at_kinks(totals):
            self.mixer.forget()
        elif _stuck(changes) and self.dispersion.anchors is None and self.dispersion.method != "gamma":
            self.dispersion.anchors = anchors = self.dispersion.variance_coordinates()
            self.point, self.trial = np.r_[self.point, anchors], np.r_[self.trial, anchors]
            self.mixer = self._new_mixer()

    def _go_to(self, point: np.ndarray) -> None:
        self.point, self.sums = point, None
        self.beta, self.effects = (
            self.origin + self.basis @ point[: self.size],
            np.exp(point[self.size : self.anchors_from - 1]),
        )
        self.dispersion.anchors = point[self.anchors_from :] if len(point) > self.anchors_from else None

    def _move(self, whole: bool) -> None:
        """To the trial point or, if the sums overflow there, part of the way."""
        before, target = self.point, self.trial
        for _ in range(40):
            self._go_to(target)
            if np.isfinite(self.current(whole).loglik):
                return
            target = (before + target) / 2
            self.mixer.forget()
        raise CoxpoisError("The random-effects iteration overflows however short its step. Rescale extreme covariates.")

    def _bounds_met(self) -> list[bytes]:
        """The iteration has a kink where a shared parameter meets a bound, which mixing should not span."""
        return [((x <= a.low) | (x >= a.high)).tobytes() for a, x in self.dispersion.estimates() if len(x) == 1]

    def _estimate(self, totals: LeafTotals, tolerance: float) -> bool:
        try:
            solved = self.dispersion.update(totals, tolerance)
        except NotDefinite:
            solved = False
        for level, setting in zip(self.structure.levels, self.dispersion.settings(), strict=True):
            if setting["variance"].any():
                level.require_definite(setting)
        return solved

    def _baseline_due(self) -> bool:
        """Whether to refresh the baseline's directions: while the point still moves enough to change them.

        REML needs them from the start. Otherwise they only speed the step, so they wait until it proves slow.
        """
        changes, directions, rounding = self.history[:, 2], self.directions, self.dispersion.rounding
        if directions.current is not None:
            return changes[-1] >= (rounding if directions.exact else 1e-3 if directions.large else _SETTLED)
        slow = len(changes) >= 4 and changes[-1] >= max(_SLOW * changes[-3], rounding)
        return slow or (self.dispersion.method == "reml" and bool(self.dispersion.estimates()))

    def _refresh_baseline(self) -> None:
        if self.directions.current is None:
            self.mixer.forget()
        totals = self.totals()
        algebra = Algebra.at(self.structure, self.dispersion.settings(), totals.risk)
        self.directions.refresh(totals, algebra, self.leaf_product)

    def _image(self, totals: LeafTotals) -> tuple[np.ndarray, float]:
        """Where the plain iteration goes from here, and how far that is.

        The Newton step on the coefficients and a common intercept allows for the response of the effects,
        which are then predicted from the leaf totals as that step would leave them.
        """
        settings, floor, risk = self.dispersion.settings(), self.structure.floor, totals.risk
        weighted = tall.scaled(totals.fitted, totals.design)
        shrunk = Algebra.at(self.structure, settings, risk).shrink(np.column_stack([self.events - risk, weighted]))
        predicted = 1 + shrunk[:, 0]
        matrix = tall.cross(totals.design, weighted - tall.scaled(risk, shrunk[:, 1:])) + totals.within
        # An effect held at the floor cannot respond to the step. To count on it would overshoot a region's level.
        held = predicted < floor
        matrix[1:] += totals.design[held, 1:].T @ (risk[held, None] * shrunk[held, 1:])
        score = totals.design.T @ (risk * (self.effects - np.maximum(predicted, floor))) + totals.fixed_score
        score[0] = (totals.fitted - risk * predicted).sum()
        step = lstsq(matrix, score, cond=1e-14, check_finite=False, lapack_driver="gelsy")[0]
        shift = totals.design @ step
        length = float(np.linalg.norm(move := step[1 : 1 + self.size]))
        share = 1 / max(1.0, length / _LONGEST_STEP, np.abs(shift).max() / _LONGEST_STEP)
        risk = risk * np.exp(share * shift)
        if np.abs(shift).max() < _LINEAR:
            shrunk = shrunk[:, :1] - shrunk[:, 1:] @ step[:, None]
        else:
            shrunk = Algebra.at(self.structure, settings, risk).shrink((self.events - risk)[:, None])
        effects = np.maximum(1 + shrunk[:, 0], floor)
        floor_rescale = -np.log1p(max(risk @ np.minimum(1 + shrunk[:, 0] - floor, 0) / (risk @ effects), -0.5))
        change = max(length, float((np.abs(effects - self.effects) / np.maximum(self.effects, 0.1)).max()))
        anchors = self.dispersion.variance_coordinates()[: len(self.point) - self.anchors_from]
        change = max(change, float(np.abs(anchors - self.point[self.anchors_from :]).max(initial=0)))
        return np.r_[self.point[: self.size] + share * move, np.log(effects), floor_rescale, anchors], change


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
