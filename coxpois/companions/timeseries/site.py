"""One site's days, and the design that all its outcomes share."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from coxpois.companions.timeseries.poisson import SiteModel
from coxpois.runtime.units import DAYS_PER_YEAR


@dataclass(frozen=True)
class Site:
    label: str
    day: np.ndarray  # ascending
    exposure: np.ndarray
    weather: list[tuple[np.ndarray, int]]  # values, and the degrees of freedom of their spline
    covariates: np.ndarray  # (days, columns)
    at_risk: np.ndarray  # (days, ages); 0 where there is no row
    rows: np.ndarray  # (days, ages) in the table; -1 where there is none

    @property
    def scale(self) -> float:
        """The exposure's unit in the design."""
        return float(_spread(self.exposure))

    def model(self, time_df: int) -> SiteModel:
        """The design: a trend with `time_df` degrees of freedom a year, weekdays, weather, covariates, exposure."""
        years = (np.ptp(self.day) + 1) / DAYS_PER_YEAR
        trend = natural_spline(self.day.astype(float), min(max(round(time_df * years), 1), len(self.day)))
        weekdays = self.day[:, None] % 7 == np.arange(1, 7)
        # Measured from the median, an indicator stays sparse.
        linear = np.column_stack([self.covariates, self.exposure])
        linear = (linear - np.median(linear, axis=0)) / _spread(linear)
        blocks = [trend, weekdays, *(natural_spline(values, df) for values, df in self.weather), linear]
        return SiteModel(sparse.hstack([sparse.csr_array(block, dtype=float) for block in blocks], "csr"), self.at_risk)


def _spread(values: np.ndarray) -> np.ndarray:
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)


def natural_spline(x: np.ndarray, df: int) -> sparse.csr_array:
    """A basis that, with a constant, spans what R's `ns(x, df)` does: knots at quantiles, tied ones merged.

    A row has at most four entries that are not 0, which is what makes a site's fit cheap.
    """
    knots = np.unique(np.quantile(x, np.linspace(0, 1, df + 1)))
    if len(knots) < 2:
        return sparse.csr_array((len(x), 0))
    padded = np.pad(knots, 3, mode="edge")
    count = len(knots) + 2
    # The first and last B-splines are merged into their neighbours, so that the curvature is 0 at both ends.
    left, right = BSpline(padded, np.eye(count), 3)(knots[[0, -1]], nu=2)
    natural = np.eye(count)[:, 1:-1]
    natural[0], natural[-1] = -left[1:-1] / left[0], -right[1:-1] / right[-1]
    # The columns sum to 1, so one goes.
    return sparse.csr_array(BSpline.design_matrix(x, padded, 3) @ sparse.csr_array(natural[:, 1:]))
