"""The hazard that a batch of new rows accrues up to each time, and how it depends on the fit's estimates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from coxpois.inference.support import NEGLIGIBLE
from coxpois.prediction.cumhaz_kernels import HI, INTERVAL, LO, ROW, TIME, add_entries_and_exits, fill_accrued
from coxpois.prediction.lookup import BaselineLookup
from coxpois.prediction.shared_errors import Shares
from coxpois.prediction.support import FlatDirection
from coxpois.prediction.uncertainty import Uncertainty


@dataclass(frozen=True)
class Design:
    """Some of the design's columns, for rows or for exposure intervals."""

    values: np.ndarray  # (rows or intervals, columns)
    places: np.ndarray  # (columns,) where each is among the coefficients
    log_risk: np.ndarray  # (rows or intervals,) -inf where no hazard accrues
    flat: np.ndarray  # (rows or intervals,) how far along the `FlatDirection`

    def __getitem__(self, rows: slice) -> "Design":
        return Design(self.values[rows], self.places, self.log_risk[rows], self.flat[rows])


@dataclass(frozen=True)
class Accrual:
    """n rows and T times, cut into the pieces that `cumhaz_kernels` describes."""

    row: np.ndarray  # (n,) position in the primary table
    shift: np.ndarray  # (n,) that of the row's stratum
    cluster: np.ndarray  # (n,) the row of the fit's random effects that applies; -1 for an effect of 1
    eventless: np.ndarray  # (n,) whether the row's stratum had no events
    unfollowed: np.ndarray  # (n, T) whether the row has by then reached a time at which the fit had nobody at risk
    pieces: np.ndarray
    current: np.ndarray  # (n, T) the row's exposure interval at each time
    fixed: Design
    varying: Design
    baseline: BaselineLookup
    direction: FlatDirection

    @cached_property
    def _log_scale(self) -> np.ndarray:
        """(pieces,) the log of what multiplies the baseline's scaled hazard."""
        return (self.fixed.log_risk + self.shift)[self.pieces[:, ROW]] + self.varying.log_risk[self.pieces[:, INTERVAL]]

    @cached_property
    def _cell(self) -> np.ndarray:
        return self.pieces[:, ROW] * self.current.shape[1] + self.pieces[:, TIME]

    def _accrued(self, sums: np.ndarray, power: int) -> np.ndarray:
        out = np.empty(len(self.pieces))
        fill_accrued(self.pieces, power * self._log_scale, sums, out)
        return out

    def _up_to_times(self, values: np.ndarray) -> np.ndarray:
        """(n, T) each row's sum of its pieces' values."""
        return np.bincount(self._cell, values, self.current.size).reshape(self.current.shape).cumsum(1, dtype=float)

    @cached_property
    def _hazard(self) -> np.ndarray:
        return self._accrued(self.baseline.sums, 1)

    @cached_property
    def cumhaz(self) -> np.ndarray:
        return self._up_to_times(self._hazard)

    @property
    def log_relative(self) -> np.ndarray:
        """(n, T) NaN where the row has no exposure."""
        values = self.fixed.log_risk[:, None] + self.varying.log_risk[self.current]
        return np.where(np.isfinite(values), values, np.nan)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """(n, T) whether `cumhaz` rests on an aliased or infinite term: it has a slope where the fit is flat."""
        if not self.direction.terms:
            return np.zeros(self.current.shape, bool)
        own = self.fixed.flat[self.pieces[:, ROW]] + self.varying.flat[self.pieces[:, INTERVAL]] - self.direction.floor
        slope = self._up_to_times(self._hazard * own - self._accrued(self.direction.sums, 1))
        return np.abs(slope) > NEGLIGIBLE * self.cumhaz

    def shares(self, uncertainty: Uncertainty) -> Shares:
        """With a line for each row and time."""
        cluster = np.repeat(self.cluster, self.current.shape[1])
        known = np.flatnonzero(cluster >= 0)
        entries = self.cumhaz.ravel()[known], (known, cluster[known])
        clusters = sparse.csr_array(entries, (len(cluster), uncertainty.shared.cluster_count))
        return Shares(self._by_period(uncertainty.period_begins, uncertainty.period_ends), clusters)

    def _by_period(self, begins: np.ndarray, ends: np.ndarray) -> sparse.csr_array:
        """The pieces are cut again where the periods meet. A row's periods follow on from its first."""
        size, times = self.current.shape
        if not (len(begins) and len(self.pieces)):
            return sparse.csr_array((size * times, len(begins)))
        first, last = (
            np.searchsorted(begins, at, side="right") - 1 for at in (self.pieces[:, LO], self.pieces[:, HI] - 1)
        )
        counts = last - first + 1
        piece = np.repeat(np.arange(len(counts)), counts)
        period = np.arange(len(piece)) - (np.cumsum(counts) - counts - first)[piece]
        parts, hazard, own_first = self.pieces[piece], np.empty(len(piece)), np.full(size, len(begins) - 1)
        parts[:, LO], parts[:, HI] = np.maximum(parts[:, LO], begins[period]), np.minimum(parts[:, HI], ends[period])
        fill_accrued(parts, self._log_scale[piece], self.baseline.sums, hazard)
        np.minimum.at(own_first, parts[:, ROW], period)
        place = period - own_first[parts[:, ROW]]
        width = int(place.max()) + 1
        sums = np.bincount(self._cell[piece] * width + place, hazard, size * times * width)
        sums = sums.reshape(size, times, width).cumsum(axis=1).reshape(-1, width)
        line, place = np.nonzero(sums)
        return sparse.csr_array((sums[line, place], (line, own_first[line // times] + place)), (len(sums), len(begins)))

    def _exposure_sums(self, column: int, uncertainty: Uncertainty) -> np.ndarray:
        """(n, T) the sum of hazard times one time-varying column."""
        values = self.varying.values[self.pieces[:, INTERVAL], column] - uncertainty.floor[self.varying.places[column]]
        return self._up_to_times(self._hazard * values)

    def baseline_variance(self, uncertainty: Uncertainty) -> np.ndarray:
        """(n, T) the variance of `cumhaz` if the coefficients were known."""
        return self._up_to_times(self._accrued(uncertainty.variance_sums, 2))

    def slopes(self, uncertainty: Uncertainty) -> np.ndarray:
        """(n, T, p) how `cumhaz` changes with the coefficients, when the baseline hazard changes with them."""
        slopes = np.zeros((*self.current.shape, uncertainty.width))
        uncertainty.subtract_means(self.pieces, np.exp(self._log_scale), slopes)
        for t in range(1, slopes.shape[1]):
            slopes[:, t] += slopes[:, t - 1]
        covariates = np.zeros((len(self.row), uncertainty.width))
        covariates[:, self.fixed.places] = self.fixed.values - uncertainty.floor[self.fixed.places]
        slopes += self.cumhaz[:, :, None] * covariates[:, None]
        for column, place in enumerate(self.varying.places):
            slopes[:, :, place] += self._exposure_sums(column, uncertainty)
        return slopes

    def add_weighted(
        self, weight: np.ndarray, uncertainty: Uncertainty, changes: np.ndarray, covariates: np.ndarray,
        clusters: np.ndarray,
    ) -> None:  # fmt: skip
        """Add the rows, with `weight` (n, T), to the arguments of `Uncertainty.of_total`."""
        np.add.at(clusters, self.cluster[self.cluster >= 0], (weight * self.cumhaz)[self.cluster >= 0])
        add_entries_and_exits(self.pieces, np.exp(self._log_scale), weight, changes)
        fixed = self.fixed.values - uncertainty.floor[self.fixed.places]
        covariates[:, self.fixed.places] += (weight * self.cumhaz).T @ fixed
        for column, place in enumerate(self.varying.places):
            covariates[:, place] += (weight * self._exposure_sums(column, uncertainty)).sum(axis=0)
