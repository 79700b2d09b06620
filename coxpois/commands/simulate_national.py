"""A made-up cohort shaped like Medicare's: people over 65 who move between ZIP codes, followed from 2000 to 2016.

Times are dates, and the hazard is Gompertz in age. Each ZIP code has annual values of three pollutants and twelve area
covariates, and a log effect that is a smooth national field plus a part of its own.
"""

from collections.abc import Iterator
from datetime import date

import numpy as np
import polars as pl
from scipy.spatial import Delaunay, KDTree

from coxpois.messages import progress
from coxpois.runtime.units import DAYS_PER_YEAR

_YEARS, _FIRST = np.arange(1997, 2017), 3  # exposure begins three years before follow-up, for windows to reach back
_EDGES = np.array([(date(year - 1, 12, 31) - date(1970, 1, 1)).days for year in [*_YEARS, 2017]])
_AGE_65, _AGEING, _HAZARD_AT_65 = 23_741, 0.095 / DAYS_PER_YEAR, 0.011 / DAYS_PER_YEAR  # in days
_MOVING = 0.03  # the share who move at the end of each year
_RANGE_KM, _FIELD_VARIANCE, _OWN_VARIANCE = 150.0, 0.01, 0.005
_MAP_KM, _KM_PER_DEGREE = (4000, 2200), 111.2
_POLLUTANTS = {"pm25": (10, 2.5, -0.3, 300), "no2": (18, 6, -0.5, 60), "ozone": (45, 5, 0, 500)}  # as `_series` takes
_AREAS = [f"area{j}" for j in range(1, 13)]
_TERMS = [*_POLLUTANTS, *_AREAS, "frailty_index"]
_BATCH = 1_000_000


class Nation:
    """The map, its exposures and the truth are drawn at once; people come a batch at a time."""

    primary, secondary = "people", "air"
    fit_flags = f"--origin born --strata sex,race,dual --clusters county,zip --formula {'+'.join(_TERMS)}"

    def __init__(self, people: int, zips: int, seed: int) -> None:
        self.size, self.events = people, 0
        self.rng = rng = np.random.default_rng(seed)
        towns = rng.uniform((0, 0), _MAP_KM, (max(zips // 100, 1), 2))
        urban = towns[rng.integers(len(towns), size=zips // 2)] + rng.normal(0, 20, (zips // 2, 2))
        self.km = np.vstack([urban, rng.uniform((0, 0), _MAP_KM, (zips - len(urban), 2))])
        seats = self.km[rng.choice(zips, max(zips // 12, 2), replace=False)]
        self.county = KDTree(seats).query(self.km)[1].astype(np.int32)

        self.air = {name: self._series(*shape) for name, shape in _POLLUTANTS.items()}
        self.air |= {name: self._series(0, 1, 0, 100) for name in _AREAS}
        beta = {"pm25": 0.007, "no2": 0.002, "ozone": 0.0} | {name: round(rng.normal(0, 0.02), 4) for name in _AREAS}
        self.effect = _FIELD_VARIANCE**0.5 * self._field(_RANGE_KM) + _OWN_VARIANCE**0.5 * rng.normal(size=zips)
        self.risk = self.effect[:, None] + sum(beta[name] * (air - air.mean()) for name, air in self.air.items())
        effects = {"city_var": 0.0, "zip_var": _OWN_VARIANCE, "field_var": _FIELD_VARIANCE, "range_km": _RANGE_KM}
        self.truth = beta | {"frailty_index": 0.3} | effects
        self.share = rng.lognormal(0, 1.2, zips)
        self.share /= self.share.sum()
        self.codes = pl.Series([f"{code:05d}" for code in np.sort(rng.choice(max(99_999, zips), zips, replace=False))])

    def _field(self, length: float, waves: int = 1500) -> np.ndarray:
        """By ZIP code, with variance 1 and correlation exp(-distance / length): a sum of random waves."""
        frequency = self.rng.normal(size=(waves, 2)) / np.abs(self.rng.normal(size=(waves, 1))) / length
        phase, sums = self.rng.uniform(0, 2 * np.pi, waves), []
        for km in np.array_split(self.km, len(self.km) // 64 + 1):
            # Single precision is ample for a made-up field, and its cosines are ten times as fast.
            sums.append(np.cos((km @ frequency.T + phase).astype(np.float32)).sum(axis=1, dtype=float))
        return np.concatenate(sums) * (2 / waves) ** 0.5

    def _series(self, mean: float, spread: float, trend: float, length: float) -> np.ndarray:
        """(ZIP codes, years) a level that is smooth over the map, a trend, and each year's noise."""
        level = spread * (0.9 * self._field(length) + 0.4 * self.rng.normal(size=len(self.km)))
        noise = self.rng.normal(0, spread / 4, (len(level), len(_YEARS)))
        return mean + level[:, None] + trend * (_YEARS - 2008) + noise

    def people(self) -> Iterator[pl.DataFrame]:
        for first in range(0, self.size, _BATCH):
            yield self._batch(first, min(_BATCH, self.size - first))
            progress("Simulating", min(first + _BATCH, self.size), self.size)

    def _batch(self, first: int, size: int) -> pl.DataFrame:
        """A row for each stay at one address."""
        rng, opening, latest = self.rng, _EDGES[_FIRST], _EDGES[-1] - 23_800
        born = rng.integers(opening - 36_000, latest, size)
        born = np.where(rng.random(size) < 0.5, born, np.maximum(born, rng.integers(opening - 30_000, latest, size)))
        sex, race = rng.integers(2, size=size), rng.choice(4, size, p=[0.8, 0.1, 0.06, 0.04])
        dual, frailty = rng.random(size) < 0.13, rng.normal(size=size)
        risk = 0.35 * sex + 0.1 * (race == 1) + 0.4 * dual + self.truth["frailty_index"] * frailty
        stays = [np.concatenate(column) for column in zip(*self._stays(born, risk), strict=True)]
        order = np.argsort(stays[0], kind="stable")
        who, home, start, stop, event = (column[order] for column in stays)
        self.events += int(event.sum())
        columns = {"id": first + who, "born": _dates(born[who]), "start": _dates(start), "stop": _dates(stop)}
        columns |= {"event": event.astype(np.int8), "sex": pl.Series(["f", "m"])[sex[who]]}
        columns |= {"race": pl.Series(["a", "b", "c", "d"])[race[who]], "dual": dual[who]}
        return pl.DataFrame(
            columns | {"frailty_index": frailty[who], "county": self.county[home], "zip": self.codes[home]}
        )

    def _stays(self, born: np.ndarray, risk: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Year by year, the stays that end: whose each is, its ZIP code, start and stop, and whether in death."""
        rng, alive = self.rng, np.ones(len(born), bool)
        since, home = np.maximum(born + _AGE_65, _EDGES[_FIRST]), rng.choice(len(self.km), len(born), p=self.share)
        for year in range(_FIRST, len(_YEARS)):
            end = _EDGES[year + 1]
            who = np.flatnonzero(alive & (since < end))
            begin = np.maximum(since[who], _EDGES[year])
            rate = np.exp(risk[who] + self.risk[home[who], year] + _AGEING * (begin - born[who] - _AGE_65))
            wait = np.log1p(_AGEING * rng.exponential(size=len(who)) / (_HAZARD_AT_65 * rate)) / _AGEING
            death = begin + np.ceil(wait).astype(np.int64)
            dies = death <= end
            leaves = dies | (rng.random(len(who)) < _MOVING) | (end == _EDGES[-1])
            gone = who[leaves]
            yield gone, home[gone], since[gone], np.minimum(death, end)[leaves], dies[leaves]
            alive[who[dies]] = False
            home[gone], since[gone] = rng.choice(len(self.km), len(gone), p=self.share), end

    def places(self) -> dict[str, pl.DataFrame]:
        zips, lat = len(self.km), 28 + self.km[:, 1] / _KM_PER_DEGREE
        lon = -97 + (self.km[:, 0] - _MAP_KM[0] / 2) / (_KM_PER_DEGREE * np.cos(np.radians(lat)))
        years = {"start": _dates(np.tile(_EDGES[:-1], zips)), "stop": _dates(np.tile(_EDGES[1:], zips))}
        values = {name: air.ravel() for name, air in self.air.items()}
        corners = Delaunay(self.km).simplices
        pairs = np.unique(np.sort(np.c_[corners.ravel(), np.roll(corners, 1, axis=1).ravel()], axis=1), axis=0)
        where = {"zip": self.codes, "county": self.county, "lon": lon, "lat": lat, "log_effect": self.effect}
        return {
            "air": pl.DataFrame({"zip": self.codes[np.repeat(np.arange(zips), len(_YEARS))], **years, **values}),
            "zips": pl.DataFrame(where),
            "links": pl.DataFrame({"from": self.codes[pairs[:, 0]], "to": self.codes[pairs[:, 1]]}),
        }


def _dates(days: np.ndarray) -> pl.Series:
    return pl.Series(days, dtype=pl.Int32).cast(pl.Date)
