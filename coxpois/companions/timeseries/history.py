"""Earlier days' exposure and weather. As for a fit's windows, days that --where leaves out still count as history."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from coxpois.companions.common.where import whole
from coxpois.companions.timeseries.roles import DailyRoles
from coxpois.messages import Warnings, count, listing
from coxpois.tables.base import Table
from coxpois.tables.values import to_labels, to_numbers


def day_keys(site: np.ndarray, day: np.ndarray, reach: tuple[int, int]) -> np.ndarray:
    """One key for a site's day. `reach` is the first and last day that lags touch, so none enters another site."""
    return site * (reach[1] - reach[0] + 1) + (day - reach[0])


@dataclass(frozen=True)
class History:
    keys: np.ndarray  # of the days to fit, ascending
    other_keys: np.ndarray  # of the days that were left out
    others: dict[str, np.ndarray]  # their values, by column
    borrowed: dict[str, np.ndarray] = field(default_factory=dict)  # by column, the days that used one of those

    def lagged(self, column: str, values: np.ndarray, lags: Sequence[int]) -> np.ndarray:
        """The mean of `values` (days,) over these earlier calendar days; NaN unless all are there."""
        keys, values = np.r_[self.keys, self.other_keys], np.r_[values, self.others[column]]
        order = np.argsort(keys, kind="stable")
        total, borrowed, ordered = np.zeros(len(self.keys)), np.zeros(len(self.keys), bool), keys[order]
        for lag in lags:
            earlier = order[np.searchsorted(ordered, self.keys - lag)]
            found = keys[earlier] == self.keys - lag
            total += np.where(found, values[earlier], np.nan)
            borrowed |= found & (earlier >= len(self.keys))
        self.borrowed[column] = borrowed & ~np.isnan(total)
        return total / len(lags)

    def warn_of_tested(self, tested: Sequence[str], warnings: Warnings) -> None:
        """A condition on a lagged column may be meant to remove wrong values, which it does not."""
        if columns := [name for name, days in self.borrowed.items() if name in tested and days.any()]:
            days = np.any([self.borrowed[name] for name in columns], axis=0).sum()
            warnings.add(
                f"The lags of {count(days, 'site-day')} use values of {listing(columns)} from days that --where "
                "leaves out. If those values are wrong, make them blank instead."
            )


def read_history(
    table: Table, roles: DailyRoles, sites: list[str], reach: tuple[int, int], keys: np.ndarray
) -> History:
    """A day that was left out has a value only if its rows agree on one."""
    (source, keep), columns = whole(table), [roles.exposure, *roles.weather]
    if keep.all():
        return History(keys, keys[:0], dict.fromkeys(columns, np.empty(0)))
    frame = source.read([*filter(None, [roles.site]), roles.date, *columns]).filter(~keep)
    labels = to_labels(frame[roles.site]) if roles.site else pl.repeat(sites[0], frame.height, eager=True)
    site = labels.replace_strict(sites, range(len(sites)), default=-1).fill_null(-1).to_numpy()
    day = np.floor(to_numbers(frame[roles.date]).to_numpy())
    near = (site >= 0) & (day >= reach[0]) & (day <= reach[1])
    key = pl.Series("key", day_keys(site[near].astype(np.int64), day[near].astype(np.int64), reach))
    values = [to_numbers(frame[name]).filter(near).fill_nan(None).alias(str(j)) for j, name in enumerate(columns)]
    value = pl.exclude("key")
    agreed = pl.when((value.min() == value.max()) & value.min().is_finite()).then(value.min())
    days = pl.DataFrame([key, *values]).filter(~np.isin(key.to_numpy(), keys)).group_by("key").agg(agreed)
    return History(keys, days["key"].to_numpy(), {name: days[str(j)].to_numpy() for j, name in enumerate(columns)})
