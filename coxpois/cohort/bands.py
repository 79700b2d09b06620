"""--split-at: bands of analysis time, as one more secondary table that everyone shares. No row is repeated."""

import re
from functools import lru_cache
from itertools import pairwise

import numpy as np
import polars as pl

from coxpois.cohort.exposure.secondary import Secondary
from coxpois.cohort.plan import CohortPlan
from coxpois.cohort.problems import time_label
from coxpois.cohort.roles import SecondaryRoles
from coxpois.errors import InputError
from coxpois.runtime.units import DAYS_PER_YEAR
from coxpois.tables.open import open_table
from coxpois.tables.values import to_numbers

BAND, BAND_TABLE = "band", "--split-at"


def parse_time(text: str, option: str, dates: bool, origin: bool) -> float:
    """An analysis time. Where the tables hold dates it is a date, or days or years (70y) from the origin."""
    try:
        if dates and not origin:
            time = np.datetime64(text, "s").astype(int) / 86400 if re.match(r"\d{4}-\d\d-\d\d", text) else np.nan
        else:
            time = float(text[:-1]) * DAYS_PER_YEAR if dates and text.lower().endswith("y") else float(text)
    except ValueError:
        time = np.nan
    if not np.isfinite(time):
        wanted = "numbers" if not dates else "days, or years as in 70y" if origin else "dates such as 2010-12-31"
        raise InputError(f"{option} takes {wanted} for this fit, not {text!r}.")
    return float(time)


@lru_cache  # models with the same bands get the same table, by which sharing.py knows them
def band_table(texts: tuple[str, ...], dates: bool, origin: bool) -> Secondary:
    """Each band holds its end but not its beginning, as follow-up does."""
    text_of = {parse_time(text, "--split-at", dates, origin): text for text in texts}
    if len(text_of) < len(texts):
        raise InputError(f"--split-at names a time twice: {','.join(texts)}. Name each once.")
    cuts = sorted(text_of)
    between = [f"{text_of[low]} to {text_of[high]}" for low, high in pairwise(cuts)]
    labels = [f"up to {text_of[cuts[0]]}", *between, f"after {text_of[cuts[-1]]}"]
    frame = pl.DataFrame({"start": [-np.inf, *cuts], "stop": [*cuts, np.inf]})
    # An origin column of its own puts a secondary table on analysis time.
    frame = frame.with_columns(pl.Series(BAND, labels, pl.Enum(labels)), origin=0.0)
    roles = SecondaryRoles("start", "stop", "origin" if origin else None, (), ())
    return Secondary(open_table(frame, label=BAND_TABLE), roles, (BAND,))


def check_within_follow_up(plan: CohortPlan) -> None:
    """Refuse a time that leaves a band empty, as one in the wrong unit would."""
    roles, earliest, latest = plan.roles, np.inf, -np.inf
    for frame in plan.primary.batches(list(filter(None, [roles.start, roles.stop, roles.origin]))):
        start, stop, origin = (
            to_numbers(frame[name]).to_numpy() if name else np.zeros(frame.height)
            for name in (roles.start, roles.stop, roles.origin)
        )
        earliest = np.fmin.reduce(start - origin, initial=earliest)
        latest = np.fmax.reduce(stop - origin, initial=latest)
    for text in plan.options.split_at:
        if earliest < latest and not earliest < parse_time(text, "--split-at", plan.dates, bool(roles.origin)) < latest:
            first, last = (time_label(time, plan.dates and not roles.origin) for time in (earliest, latest))
            unit = " days (write 70y for years)" if plan.dates and roles.origin else ""
            raise InputError(
                f"--split-at {text} is not within follow-up, which runs from {first} to {last}{unit}. "
                "Choose a time between those."
            )
