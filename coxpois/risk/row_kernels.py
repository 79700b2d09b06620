"""The steps of a sweep that go row by row, or time by time. Arrays are shaped as in blocks/block.py.

Each could be a few lines of numpy, but every numpy call hands over the GIL, and the threads would queue for it.
"""

import numpy as np

from coxpois.runtime.jit import kernel
from coxpois.runtime.lines import add_lines, fetch_ahead, line_times

Array = np.ndarray
_NO_SHIFT = -1e300  # the shift where no row meets an event: finite, so that shifts can be compared


@kernel(fast=True)
def interval_factors(z: Array, beta: Array, live: Array, log_factor: Array, factor: Array) -> tuple[float, float]:
    """Fill `log_factor` with z'beta and `factor` with z'beta - top, both (intervals,); -inf if not live.

    Returns top, the largest z'beta, and the largest |z'beta|.
    """
    top, max_abs_eta = _NO_SHIFT, 0.0
    for j in range(len(z)):
        fetch_ahead(z, j)
        total = line_times(z, j, beta)
        log_factor[j] = total if live[j] else -np.inf
        if live[j]:
            top, max_abs_eta = max(top, total), max(max_abs_eta, abs(total))
    for j in range(len(z)):
        factor[j] = log_factor[j] - top
    return top, max_abs_eta


@kernel(fast=True)
def row_risks(
    x: Array, beta: Array, offset: Array, lo: Array, hi: Array, stratum_rows: Array, stratum_times: Array,
    eta: Array, risk: Array, shift: Array,
) -> float:  # fmt: skip
    """Fill `eta` with x'beta + offset and `risk` with eta - top, both (rows,), top being the stratum's largest.

    top is added to `shift`, (times,). A row at risk at no event time gets -inf, and must not set top, beside which the
    others might underflow. An empty `beta` stands for zeros. Returns the largest |x'beta|.
    """
    max_abs_eta = 0.0
    for stratum in range(len(stratum_rows) - 1):
        top = _NO_SHIFT
        for k in range(stratum_rows[stratum], stratum_rows[stratum + 1]):
            fetch_ahead(x, k)
            total = line_times(x, k, beta)
            eta[k] = total + offset[k]
            if lo[k] < hi[k]:
                top, max_abs_eta = max(top, eta[k]), max(max_abs_eta, abs(total))
        for k in range(stratum_rows[stratum], stratum_rows[stratum + 1]):
            risk[k] = eta[k] - top if lo[k] < hi[k] else -np.inf
        for h in range(stratum_times[stratum], stratum_times[stratum + 1]):
            shift[h] += top
    return max_abs_eta


@kernel
def count_events(
    events: Array, hi: Array, last: Array, weight: Array, eta: Array, log_factor: Array, deaths: Array
) -> float:
    """Add each event's weight to `deaths`, (times,). Returns the events' weighted log risks, summed."""
    total = 0.0
    for k in events:
        deaths[hi[k]] += weight[k]
        total += weight[k] * (eta[k] + log_factor[last[k]])
    return total


@kernel
def to_common_shift(shift: Array, other: Array, top: Array, scales: Array) -> None:
    """Fill `top` with the larger of two shifts, all (times,), and `scales`, (2, times), with exp(each - top)."""
    gap, scale = 0.0, 1.0
    for h in range(len(top)):
        if shift[h] - other[h] != gap:  # shifts come in long runs
            gap = shift[h] - other[h]
            scale = np.exp(-abs(gap))
        top[h], scales[0, h], scales[1, h] = (shift[h], 1.0, scale) if gap > 0 else (other[h], scale, 1.0)


@kernel(fast=True)
def blend(values: Array, other: Array, scales: Array) -> None:
    """values = scales[0] * values + scales[1] * other, in one pass. The scales go by line."""
    if values.shape[1] == 1:  # a loop of its own, which vectorises
        own, others = values.reshape(-1), other.reshape(-1)
        for h in range(len(own)):
            own[h] = scales[0, h] * own[h] + scales[1, h] * others[h]
        return
    for h in range(len(values)):
        if scales[0, h] != 1.0:
            for m in range(values.shape[1]):
                values[h, m] *= scales[0, h]
        add_lines(values, h, 0, other, (h,), (scales[1, h],))


@kernel
def losses(deaths: Array, risk: Array, roundoff_bound: Array) -> tuple[float, float]:
    """The worst and the mean, over events, of roundoff_bound / risk: what a running sum has held, to what is left."""
    worst = total = events = 0.0
    for h in range(len(deaths)):
        if deaths[h] > 0:
            loss = roundoff_bound[h] / risk[h] if risk[h] > 0 else np.inf
            worst, total, events = max(worst, loss), total + deaths[h] * loss, events + deaths[h]
    return worst, total / events


@kernel
def breslow(deaths: Array, risk: Array, working_risk_sum: Array, shift: Array, hazard: Array, sums: Array) -> float:
    """Fill `hazard` with deaths / risk, and divide `sums`, (times, columns), by `working_risk_sum` to make them means.

    The rest are (times,). Returns the sum of deaths * (log risk + shift), or NaN if a hazard overflows.
    """
    total = 0.0
    for h in range(len(deaths)):
        scale = 0.0
        if deaths[h] > 0:
            hazard[h], scale = deaths[h] / risk[h], 1 / working_risk_sum[h]
            total += deaths[h] * (np.log(risk[h]) + shift[h]) if np.isfinite(hazard[h]) else np.nan
        for m in range(sums.shape[1]):
            sums[h, m] *= scale
    return total
