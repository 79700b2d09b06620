"""From the sums over each risk set to the hazards: the only place that knows how ties are handled."""

from dataclasses import dataclass, field, replace

import numpy as np

from coxpois.risk.matrix_kernels import Array, gram, gram_and_products
from coxpois.risk.row_kernels import blend, breslow, losses, to_common_shift
from coxpois.runtime.jit import kernel
from coxpois.runtime.lines import aligned_zeros
from coxpois.runtime.threads import in_shares

# A running sum is off by about 1e-16 of all it has held. These bound that, relative to the risk set's own sum,
# at 1e-8 for any event time and 1e-12 for the average one.
_WORST_LOSS = 1e8
_MEAN_LOSS = 1e4


@dataclass
class RiskSetSums:
    """What one block, or several together, add to each risk set. Risks are relative to exp(shift).

    Arrays are (times,), but for the sums of covariates, which are (times, columns).
    """

    shift: Array
    event_eta: float  # the events' weighted log risks, summed
    deaths: Array  # weighted events
    risk: Array  # the sum of weight * risk over the risk set
    roundoff_bound: Array  # on all that the running sum behind `risk` has held
    working_risk_sum: Array  # `risk` again, or with every effect at 1 for the expected information
    sums: Array | None  # of risk times covariates
    tied: Array | None = None  # Efron: how many fail, their risk, and their risk times covariates
    tied_risk: Array | None = None
    tied_sums: Array | None = None
    tied_working_risk: Array | None = None  # `tied_risk` again, or at U = 1 for the expected information

    def add(self, other: "RiskSetSums") -> "RiskSetSums":
        """Take in another block of the same strata."""
        names = ("risk", "roundoff_bound", "working_risk_sum", "sums", "tied_risk", "tied_sums", "tied_working_risk")
        pairs = [
            [getattr(part, name).reshape(len(self.shift), -1) for part in (self, other)]
            for name in names
            if getattr(self, name) is not None
        ]
        top = np.empty(len(self.shift))

        def add_share(at: slice) -> None:
            scales = np.empty((2, at.stop - at.start))
            to_common_shift(self.shift[at], other.shift[at], top[at], scales)
            for own, others in pairs:
                blend(own[at], others[at], scales)
            self.deaths[at] += other.deaths[at]

        in_shares(add_share, len(top), sum(own.shape[1] for own, _ in pairs))
        self.shift = top
        self.event_eta += other.event_eta
        if self.tied is not None and other.tied is not None:
            self.tied += other.tied
        return self

    def lossy(self) -> bool:
        """Whether subtraction may have spoilt the sums."""
        worst, mean = losses(self.deaths, self.risk, self.roundoff_bound)
        return worst > _WORST_LOSS or mean > _MEAN_LOSS


@dataclass(frozen=True)
class Hazards:
    """What the rows need to know of each event time. Arrays are (times,) unless marked.

    A row at risk has risk * hazard expected events there; under Efron's ties, less risk * efron_correction if it fails.
    """

    shift: Array
    exact: bool  # whether sums must avoid subtraction
    loglik: float
    deaths: Array
    hazard: Array  # the baseline hazard's jump, times exp(shift)
    means: Array | None  # (times, columns) the risk-weighted mean of the covariates
    weight: Array  # of means * means' in the information
    # Efron only. d tied events are d steps, at which a fraction f = 0, 1/d, ... of each of the tied has left the risk
    # set. With `share` the tied's part of its risk, a step's means are (means - f * tied_sums) / (1 - f * share).
    efron_correction: Array | None = None  # the part of `hazard` that the tied miss by leaving
    tied_sums: Array | None = None  # (times, columns) their risk times covariates, divided by `risk`
    cross: Array | None = None  # the weight of means * tied_sums' in the information
    tied_weight: Array | None = None  # and of tied_sums * tied_sums'
    risk: Array | None = None  # the risk set's sum; 1 where there is no event
    shared: dict[str, Array] = field(default_factory=dict, init=False)  # what one block computes for the others too

    def scaled(self, by: Array) -> "Hazards":
        """With each event time's part in the information multiplied by a number that is not negative."""
        names = ("deaths", "hazard", "weight", "efron_correction", "cross", "tied_weight")
        return replace(self, **{name: getattr(self, name) * by for name in names if getattr(self, name) is not None})

    def hazard_times_mean(self) -> Array:
        """(times, columns) hazard * means, summed over the steps of a tie."""
        if self.efron_correction is None:
            assert self.means is not None
            return np.multiply(self.hazard[:, None], self.means, out=aligned_zeros(*self.means.shape))
        return self._mixed(self.weight, self.cross) / self._risk()

    def efron_hazard_times_mean(self) -> Array:
        """(times, columns) the part of `hazard_times_mean` that the tied miss by leaving."""
        return self._mixed(self.cross, self.tied_weight) / self._risk()

    def event_means(self) -> Array:
        """(times, columns) what an event's covariates are compared with: the means, averaged over a tie's steps."""
        assert self.means is not None
        if self.efron_correction is None:
            return self.means
        return self._mixed(self.hazard, self.efron_correction) * (self._risk() / _or_one(self.deaths)[:, None])

    def mean_squares(self) -> Array:
        """(columns, columns) the sum over event times of deaths * means * means'."""
        means = self.means
        assert means is not None
        squares = np.sum(in_shares(lambda at: gram(means[at], self.weight[at]), *means.shape), axis=0)
        if self.tied_sums is not None and self.cross is not None and self.tied_weight is not None:
            at = np.flatnonzero(self.cross)
            tied, crossed = self.tied_sums[at], means[at]
            crossed *= self.cross[at, None]
            tied_squares, mixed = gram_and_products(tied, self.tied_weight[at], crossed)
            squares += tied_squares - mixed - mixed.T
        return squares

    def _mixed(self, plus: Array | None, minus: Array | None) -> Array:
        assert plus is not None and minus is not None
        return plus[:, None] * self.means - minus[:, None] * self.tied_sums

    def _risk(self) -> Array:
        assert self.risk is not None
        return self.risk[:, None]


def _or_one(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)


@kernel
def _efron_steps(tied: Array, share: Array, working_share: Array, out: Array) -> None:
    """With r = 1 / (1 - f * share), the means over f = 0, 1/d, ... of log r, r, f r, r s, f r s and f^2 r s.

    s is r at `working_share`, which differs from `share` only for the expected information.
    """
    for h in range(len(tied)):
        count = max(int(tied[h] + 0.5), 1)
        for step in range(count):
            f = step / count
            r, s = 1.0 / (1.0 - f * share[h]), 1.0 / (1.0 - f * working_share[h])
            for i, term in enumerate((np.log(r), r, f * r, r * s, f * r * s, f * f * r * s)):
                out[i, h] += term / count


def hazards(totals: RiskSetSums, exact: bool) -> Hazards:
    """Breslow's hazards and log-likelihood, or Efron's if `totals` has the tied. It divides the sums in place."""
    deaths, means, hazard = totals.deaths, totals.sums, np.zeros(len(totals.deaths))
    sums = np.empty((len(deaths), 0)) if means is None else means
    arrays = deaths, totals.risk, totals.working_risk_sum, totals.shift, hazard, sums
    shares = in_shares(lambda at: breslow(*(array[at] for array in arrays)), len(deaths), 8 + sums.shape[1])
    loglik = totals.event_eta - sum(shares)
    weight = hazard * totals.working_risk_sum
    if totals.tied is None or totals.tied_risk is None or totals.tied_working_risk is None:
        return Hazards(totals.shift, exact, loglik, deaths, hazard, means, weight)
    true_risk, risk = (np.where(deaths > 0, total, 1.0) for total in (totals.risk, totals.working_risk_sum))
    steps = np.zeros((6, len(deaths)))
    _efron_steps(totals.tied, totals.tied_risk / true_risk, totals.tied_working_risk / risk, steps)
    if totals.tied_sums is not None:
        totals.tied_sums *= 1 / risk[:, None]
    return Hazards(
        totals.shift,
        exact,
        loglik + float(deaths @ steps[0]),
        deaths,
        hazard * steps[1],
        means,
        weight * steps[3],
        efron_correction=hazard * steps[2],
        tied_sums=totals.tied_sums,
        cross=weight * steps[4],
        tied_weight=weight * steps[5],
        risk=risk,
    )
