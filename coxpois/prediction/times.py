"""The times at which survival is asked for, as they are typed and as analysis time."""

import re
from bisect import bisect
from collections.abc import Sequence

import numpy as np

from coxpois.cohort.bands import parse_time
from coxpois.errors import InputError
from coxpois.inference.record import Record
from coxpois.options.postfit import PredictOptions

_MOST_TIMES = 10_000
_RANGE = re.compile(r"([-\d.e]+y?):([-\d.e]+y?):([\d.e]+y?)", re.IGNORECASE)


def chosen_times(options: PredictOptions, record: Record, event_times: np.ndarray) -> np.ndarray | None:
    """A curve has 41 even times over the fit's event times, unless others are asked for."""
    if options.times:
        calendar = record["dates"] and not record["roles"]["origin"] and not options.since_entry
        return parse_times(options.times, record["dates"], calendar)
    if not options.average:
        return None
    return np.unique(np.linspace(event_times.min() if record["roles"]["start"] else 0.0, event_times.max(), 41))


def parse_times(texts: Sequence[str], dates: bool, calendar: bool) -> np.ndarray:
    """Sorted analysis times. With `dates` they are days or years (70y), or on the `calendar` dates themselves.

    FROM:TO:STEP stands for a run of them.
    """

    def expand(text: str) -> np.ndarray:
        run = _RANGE.fullmatch(text)
        times = [parse_time(part, "--times", dates, not calendar) for part in (run.groups() if run else [text])]
        if not run:
            return np.array(times)
        low, high, step = times
        if not (step > 0 and 0 <= high - low < _MOST_TIMES * step):
            raise InputError(f"--times {text} must run upwards, as FROM:TO:STEP, in fewer than {_MOST_TIMES:,} steps.")
        return low + step * np.arange(int((high - low) / step + 1e-9) + 1)

    return np.unique(np.concatenate([expand(text) for text in texts]))


def spaced_times(events: np.ndarray, order: np.ndarray, fewest: int) -> np.ndarray:
    """(times,) those at which curves can be shown with no step of 1 to `fewest` - 1 events in any.

    `events` (curves, times + 1) has those up to each time, and then the totals. Times are tried in this `order`.
    """
    events, kept = np.c_[np.zeros(len(events)), events], [0, events.shape[1]]
    for time in order + 1:
        at = bisect(kept, time)
        steps = np.diff(events[:, [kept[at - 1], time, kept[at]]])
        if not ((steps > 0) & (steps < fewest)).any():
            kept.insert(at, time)
    return np.isin(np.arange(1, kept[-1]), kept)
