"""Newton's method for the plain Cox model, with step halving.

Progress is judged by the Newton decrement, score' information^-1 score: the squared length of the step in standard
errors. Vectors have an entry for each of the p coefficients, and matrices are p by p.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from coxpois.errors import InputError
from coxpois.message_parts import Message
from coxpois.messages import note
from coxpois.risk.sweep import Sums, Sweep
from coxpois.runtime.linalg import ALIAS_TOLERANCE, independent_columns, invert

State = dict[str, np.ndarray]  # all that a checkpoint needs to resume; the keys are Newton's attributes

_CONVERGED = 1e-14  # a decrement: the step is below 1e-7 standard errors, and the error after it is about its square
_FLAT = 1e-10  # a share of the log-likelihood: nothing is left to gain, though a coefficient may still be moving
_MAX_ETA_STEP = 12.0  # one step may take the largest |x'beta| to three times what it was, and this much more
_HALVINGS = 60
_FEW_COLUMNS = 8  # with fewer, the information costs little more than the score
_OVERFLOWS = 6  # so many steps in a row beyond the range of exp mean that a coefficient is infinite
_ARRAYS, _NUMBERS = ("beta", "last_step", "score", "inverse"), ("loglik", "max_abs_eta", "flat_steps", "overflows")
_HISTORY = ("iteration", "loglik", "change", "seconds")


@dataclass(frozen=True)
class Solution:
    kept: np.ndarray  # by column of the design: whether it is estimated. The other arrays cover only those
    beta: np.ndarray
    vcov: np.ndarray
    loglik: float
    null_loglik: float
    converged: bool
    diverging: np.ndarray  # whether each coefficient may be infinite
    history: list[dict[str, float]] = field(default_factory=list)


def at_zero(sweep: Sweep) -> tuple[Sums, np.ndarray]:
    """The sums with no covariate effects, and the columns that can be estimated."""
    sums = sweep.evaluate(np.zeros(len(sweep.columns)))
    assert sums.information is not None and sums.squares is not None
    if not (np.isfinite(sums.loglik) and np.isfinite(sums.information).all()):
        raise InputError(
            "The sums overflow. A covariate or weight is beyond 1e150, or offsets within one stratum differ by more "
            "than 700. Rescale them; an offset is on the log scale."
        )
    return sums, independent_columns(sums.information, sums.squares)


def solve(
    sweep: Sweep, max_iterations: int, resume: State | None = None, checkpoint: Callable[[State], None] | None = None
) -> Solution:
    """Fit from zero, leaving out aliased columns."""
    if resume is None:
        sums, kept = at_zero(sweep)
        resume = Newton.beginning(np.zeros(kept.sum()), sums, kept)
    run = Newton(sweep.keeping(resume["kept"]), resume)
    while not run.finished(max_iterations):
        run.step()
        note(
            Message("Iteration {:.0f}: log likelihood {:.6f}, change {:.1e}".format(*run.history[-1]), code="iteration")
        )
        if checkpoint is not None:
            checkpoint(run.save())
    return run.solution()


def refit(sweep: Sweep, beta: np.ndarray, max_iterations: int) -> Solution:
    """Fit from the given coefficients, with all the sweep's columns. It fails to converge if any is aliased."""
    sums = sweep.evaluate(beta)
    assert sums.information is not None and sums.squares is not None
    run = Newton(sweep, Newton.beginning(beta, sums, np.ones(len(beta), bool)))
    run.stuck = not (np.isfinite(sums.loglik) and independent_columns(sums.information, sums.squares).all())
    while not run.finished(max_iterations):
        run.step()
    return run.solution()


class Newton:
    """The iteration's state.

    The information costs more than all else, so every other step makes do with a secant (BFGS) update of `inverse`,
    its inverse. `fresh` says that `inverse` is exact at `beta`, and `stuck` that no step could raise the likelihood.
    `flat_steps` counts the steps in a row with a diverging coefficient, and `overflows` those that overflowed.
    `first_error` has the standard errors at the start.
    """

    def __init__(self, sweep: Sweep, state: State) -> None:
        self.sweep, self.initial = sweep, {name: state[name] for name in ("kept", "null_loglik", "first_error")}
        self.beta, self.last_step, self.score, self.inverse = (state[name] for name in _ARRAYS)
        self.loglik, self.max_abs_eta, self.flat_steps, self.overflows = (float(state[name]) for name in _NUMBERS)
        self.lost, self.fresh, self.stuck = state["lost"], bool(state["fresh"]), bool(state["stuck"])
        self.history = [tuple(line) for line in state["history"]]
        # Weights far below 1 shrink every decrement with them.
        self.weight_scale = min(1.0, float(sweep.leaf_events.sum()))
        self.flat_decrement = _FLAT * (1 + abs(float(state["null_loglik"])) / self.weight_scale)

    @staticmethod
    def beginning(beta: np.ndarray, sums: Sums, kept: np.ndarray) -> State:
        """The state before the first step. `beta` is for the kept columns, and `sums` for all."""
        inverse = invert(np.nan_to_num(np.asarray(sums.information))[np.ix_(kept, kept)])
        state = dict(zip(_ARRAYS, (beta, 0 * beta, sums.score[kept], inverse), strict=True))
        numbers = dict(zip(_NUMBERS, (sums.loglik, sums.max_abs_eta, 0, 0), strict=True))
        numbers |= {"null_loglik": sums.loglik, "fresh": True, "stuck": False}
        state |= {"kept": kept, "first_error": np.sqrt(inverse.diagonal()), "lost": np.zeros(len(beta), bool)}
        return state | {name: np.asarray(value) for name, value in numbers.items()} | {"history": np.zeros((0, 4))}

    def save(self) -> State:
        names = (*_ARRAYS, *_NUMBERS, "lost", "fresh", "stuck", "history")
        return self.initial | {name: np.asarray(getattr(self, name)) for name in names}

    @property
    def direction(self) -> np.ndarray:
        """The full Newton step."""
        return self.inverse @ self.score

    @property
    def decrement(self) -> float:
        """The squared length of that step in standard errors."""
        return float(self.score @ self.direction) / self.weight_scale

    @property
    def diverging(self) -> np.ndarray:
        """Coefficients that still take real steps though the likelihood has stopped rising."""
        step = np.abs(self.direction)
        moving = step > 1e-3 * self.initial["first_error"] * np.sqrt(self.weight_scale)
        # A very rare level's steps are small beside its first standard error, but that error grows.
        moving |= np.sqrt(self.inverse.diagonal()) > 30 * self.initial["first_error"]
        steady = step > 0.6 * np.abs(self.last_step)  # on the way to a finite value, steps shrink
        return moving & steady & (self.decrement < self.flat_decrement or self.overflows >= _OVERFLOWS)

    @property
    def converged(self) -> bool:
        return self.fresh and (self.flat_steps >= 2 if self.diverging.any() else self.decrement < _CONVERGED)

    def finished(self, max_iterations: int) -> bool:
        return self.converged or self.stuck or len(self.history) >= max_iterations

    def step(self) -> None:
        """Take one step, and add it to the history."""
        began, change, step = time.perf_counter(), np.sqrt(max(self.decrement, 0)), self.direction
        # A secant update pays only early on and with many columns, and the last point needs the exact information.
        refresh = not self.fresh or len(self.history) > 3 or change < 1e-2 or len(step) < _FEW_COLUMNS
        eta_limit = _MAX_ETA_STEP + 3 * self.max_abs_eta
        if self.flat_steps == 1 and not self.overflows and (long_step := self._probe_divergence()) is not None:
            step, eta_limit, self.flat_steps = long_step, np.inf, 0
        sums, step = self._search(step, refresh, eta_limit)
        if sums is None:
            self.stuck = True
        else:
            self._move(sums, step)
        self.history.append((len(self.history) + 1, self.loglik, change, time.perf_counter() - began))

    def _search(self, step: np.ndarray, refresh: bool, eta_limit: float) -> tuple[Sums | None, np.ndarray]:
        """Shorten the step until the likelihood does not fall. Returns the sums there (None on failure) and the step.

        No |x'beta| may pass `eta_limit`: a rare, strong covariate can ask for a step of hundreds, to where the
        likelihood is higher but quite flat. `refresh` asks for the information too.
        """
        for attempt in range(_HALVINGS):
            sums = self.sweep.evaluate(self.beta + step, information=refresh and not attempt)
            if not attempt:
                self.overflows = 0 if np.isfinite(sums.loglik) else self.overflows + 1
            if eta_limit < sums.max_abs_eta < np.inf:
                step = step * min(0.5, (eta_limit - self.max_abs_eta) / (sums.max_abs_eta + self.max_abs_eta))
            elif sums.loglik >= self.loglik - 1e-11 * (abs(self.loglik) + self.weight_scale):  # allow for rounding
                return (self.sweep.evaluate(self.beta + step) if attempt else sums), step
            else:
                step = step / 2
        return None, step

    def _move(self, sums: Sums, step: np.ndarray) -> None:
        """Accept a step, given the sums at its end."""
        score_change, self.fresh = self.score - sums.score, sums.information is not None
        if self.fresh:
            self._take_information(sums)
        elif (curvature := step @ score_change) > 0:
            projection = np.eye(len(step)) - np.outer(step, score_change) / curvature
            self.inverse = projection @ self.inverse @ projection.T + np.outer(step, step) / curvature
        self.beta, self.last_step, self.score = self.beta + step, step, sums.score
        self.loglik, self.max_abs_eta = sums.loglik, sums.max_abs_eta
        self.flat_steps = self.flat_steps + 1 if self.diverging.any() else 0

    def _take_information(self, sums: Sums) -> None:
        """Invert the information. A column is `lost` if its information is mere rounding, and counts as infinite."""
        assert sums.information is not None and sums.squares is not None
        self.inverse = invert(np.nan_to_num(sums.information))
        self.lost = ~(sums.information.diagonal() > ALIAS_TOLERANCE / 100 * sums.squares + 1e-250)

    def _probe_divergence(self) -> np.ndarray | None:
        """A far longer step along the diverging coefficients that raises the likelihood, if there is one.

        A wild outlier also flattens the likelihood, until its risk has vanished, though the maximum is finite.
        """
        direction, best, gain = (
            self.direction * self.diverging,
            None,
            (1e-6 + 10 * self.flat_decrement) * self.weight_scale,
        )
        for power in range(1, 28):
            sums = self.sweep.evaluate(beta := self.beta + 4.0**power * direction)
            # Huge coefficients that cancel leave rounding, which must not pass for a gain.
            rounding = 1e-14 * np.abs(beta) @ np.sqrt(np.abs(np.asarray(sums.squares)) * self.sweep.leaf_events.sum())
            if not (sums.loglik > self.loglik - gain and rounding < gain):
                break
            if sums.loglik > self.loglik + gain:
                best, gain = 4.0**power * direction, sums.loglik - self.loglik
        return best

    def solution(self) -> Solution:
        """The result. A converged fit takes the last Newton step too, which needs no sweep."""
        converged, diverging = self.converged, self.diverging
        if self.overflows and diverging.any():  # step back from overflow, so that later sums stay finite
            back = -0.75 * self.beta * diverging
            self._move(self.sweep.evaluate(self.beta + back), back)
        elif not self.fresh:
            self._take_information(self.sweep.evaluate(self.beta))
        diverging = diverging | self.lost
        beta = self.beta + self.direction if converged and not diverging.any() else self.beta
        history = [dict(zip(_HISTORY, map(float, line), strict=True)) for line in self.history]
        kept, null = self.initial["kept"], float(self.initial["null_loglik"])
        return Solution(kept, beta, self.inverse, self.loglik, null, converged, diverging, history)
