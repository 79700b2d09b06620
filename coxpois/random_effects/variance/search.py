"""What Newton's steps on the dispersion parameters cannot find: a better solution far away, or one on a kink."""

import numpy as np

from coxpois.random_effects.linalg.matrix_storage import NotDefinite
from coxpois.random_effects.variance.estimate import Dispersion, JointParameters
from coxpois.random_effects.variance.reml import reml_equations
from coxpois.random_effects.variance.root_finding import MOST_STEPS, Evaluation, find_root
from coxpois.random_effects.variance.totals import LeafTotals

# In the log likelihood.
_WORTH_CLIMBING = 2.0  # a peak of the grid this far below the best could still overtake it
_BETTER_BY = 1e-6  # a smaller gain is no reason to move

# In the search's coordinates.
_CLIMB_TOLERANCE = 1e-4
_CLIMB_STEPS = 20  # a peak takes fewer. More only crawl along the ridge between a nugget and a field of short range
_KINK_WITHIN = 1e-5
_BISECTIONS = 26  # which narrow that to rounding error


def search_widely(dispersion: Dispersion, totals: LeafTotals) -> bool:
    """Look further afield for a better solution. Says whether the estimates moved to one."""
    moved = False
    for joint in dispersion.sets:
        for column, axis in enumerate(joint.axes):
            if axis.is_variance:
                moved |= _leave_zero(dispersion, joint, column, totals)
            elif dispersion.method == "reml":
                moved |= _scan(dispersion, joint, column, totals)
    return moved


def _leave_zero(dispersion: Dispersion, joint: JointParameters, column: int, totals: LeafTotals) -> bool:
    """A variance can rest at 0 although a positive solution lies beyond a dip."""
    axis, start = joint.axes[column], joint.x.copy()
    stuck = joint.x[:, column] <= axis.low
    for rung in axis.ladder():
        if not stuck.any():
            break
        trial = joint.x.copy()
        trial[stuck, column] = rung
        rising = stuck & (dispersion.equations(joint, totals, trial).f[:, column] > 0)
        start[rising] = trial[rising]
        stuck &= ~rising
    return not np.array_equal(start, joint.x) and _adopt(dispersion, joint, totals, start)


def _scan(dispersion: Dispersion, joint: JointParameters, column: int, totals: LeafTotals) -> bool:
    """Profile the likelihood over a grid of one shape parameter, and climb from its other peaks."""
    axis = joint.axes[column]
    if not len(grid := axis.grid(dispersion.costly)):
        return False
    here = dispersion.likelihood(dispersion.settings_at(joint, joint.x), totals).value
    points, values = _profile(dispersion, joint, column, totals, grid)
    padded = np.r_[-np.inf, values, -np.inf]
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    moved = False
    for peak in peaks[np.argsort(-values[peaks])]:
        elsewhere = abs(grid[peak] - joint.x[0, column]) > grid[1] - grid[0]
        if values[peak] > here + _BETTER_BY or (elsewhere and values[peak] > here - _WORTH_CLIMBING):
            moved |= _adopt(dispersion, joint, totals, points[peak])
    return moved


def _profile(
    dispersion: Dispersion, joint: JointParameters, column: int, totals: LeafTotals, grid: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """At each grid point, the likelihood with that level's variance roughly at its best."""
    depth = joint.axes[column].depth
    varied = [j for j, axis in enumerate(joint.axes) if (axis.depth, axis.name) == (depth, "variance")]
    low, high = (bound[:, varied] for bound in joint.bounds())
    x, jacobian, points, values = joint.x.copy(), None, [], np.full(len(grid), -np.inf)

    def equations(variance: np.ndarray) -> Evaluation:
        x[:, varied] = variance
        settings = dispersion.settings_at(joint, x)
        found = reml_equations(dispersion.likelihood(settings, totals), settings, axes)
        seen[:] = found.f - found.correction  # the likelihood's gradient
        return found

    def guess(_: np.ndarray) -> np.ndarray:
        return dispersion.guess_jacobian(joint, totals, axes, x)

    seen, axes = np.zeros(low.shape), [joint.axes[j] for j in varied]
    for i, coordinate in enumerate(grid):
        x[0, column] = coordinate
        if dispersion.structure.levels[depth].is_definite(dispersion.settings_at(joint, x)[depth]):
            if dispersion.costly:
                root = find_root(equations, x[:, varied], low, high, tolerance=0.3, guess=guess)
            else:
                root = find_root(equations, x[:, varied], low, high, tolerance=0.05, jacobian=jacobian)
            # The last step was not evaluated. Its gain is about score * step / 2.
            values[i] = root.value + max(float(np.vdot(seen, root.x - x[:, varied])) / 2, 0.0)
            x[:, varied], jacobian = root.x, root.jacobian
        points.append(x.copy())
    return points, values


def _adopt(dispersion: Dispersion, joint: JointParameters, totals: LeafTotals, start: np.ndarray) -> bool:
    """Solve from another start, and keep the result unless the likelihood is no better there."""
    try:
        steps = _CLIMB_STEPS if dispersion.method == "reml" else MOST_STEPS
        root = dispersion.solve(joint, totals, _CLIMB_TOLERANCE, start, most_steps=steps)
    except NotDefinite:
        return False
    if dispersion.method == "reml" and root.value <= dispersion.equations(joint, totals, joint.x).value + _BETTER_BY:
        return False
    joint.x, joint.jacobian = root.x, root.jacobian
    return True


def stop_at_kinks(dispersion: Dispersion, totals: LeafTotals) -> bool:
    """Hold each shape parameter whose equation jumps across 0 close by. Says whether there was one.

    The linear kernel has a kink wherever the range equals a distance. A maximum often lies on one, and Newton's
    steps would hop about it for ever.
    """
    found = False
    for joint in dispersion.sets:
        for column, axis in enumerate(joint.axes):
            if not axis.is_variance and (kinks := _find_kinks(dispersion, joint, column, totals)).any():
                joint.at_kink = joint.at_kink | (kinks[:, None] & (np.arange(len(joint.axes)) == column))
                joint.jacobian, found = None, True
    return found


def _find_kinks(dispersion: Dispersion, joint: JointParameters, column: int, totals: LeafTotals) -> np.ndarray:
    """By group, whether one parameter is next to a kink, to which it is then moved by bisection."""

    def equation(coordinates: np.ndarray) -> np.ndarray:
        x = joint.x.copy()
        x[:, column] = coordinates
        return dispersion.equations(joint, totals, x).f[:, column]

    here, (low, high) = joint.x[:, column], (bound[:, column] for bound in joint.bounds())
    left, right = np.maximum(here - _KINK_WITHIN, low), np.minimum(here + _KINK_WITHIN, high)
    rising, falling = equation(left), equation(right)
    kinks = (rising > 0) & (falling < 0)
    for _ in range(_BISECTIONS):
        if not kinks.any():
            break
        middle = (left + right) / 2
        value, jump = equation(middle), rising - falling
        left, rising = np.where(value > 0, [middle, value], [left, rising])
        right, falling = np.where(value > 0, [right, falling], [middle, value])
        kinks &= rising - falling > 0.6 * jump  # a smooth equation's rise halves with the bracket
    joint.x = joint.x.copy()
    joint.x[kinks, column] = left[kinks]
    return kinks
