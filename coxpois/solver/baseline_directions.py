"""Find the directions in which the baseline hazards can stand in for the random effects.

Where strata follow regions, raising a region's effects and lowering its baselines changes almost nothing. REML must
allow for each such direction as it does for a coefficient, and the iteration crawls unless its step does too.

All of them together are A = N' diag(1/d_h) N, leaves by leaves, where N_hr is the expected events of leaf r at event
time h. A is never formed: a product with it is one sweep. Its leading directions are found by subspace iteration.
The many small ones that are left matter only through a trace, which random probes estimate.
"""

from collections.abc import Callable, Mapping

import numpy as np

from coxpois.random_effects.linalg.tree_solve import Algebra
from coxpois.random_effects.variance.totals import Baseline, LeafTotals
from coxpois.runtime import tall
from coxpois.solver.information import effect_covariance, orthonormaliser, solve_leaves

Product = Callable[[np.ndarray], np.ndarray]  # multiplies by A; leaves by columns, in and out

_ALL_UP_TO = 64  # with so few leaves every direction is taken, and the result is exact
_FIRST, _SPARE, _MOST = 16, 4, 384  # directions
_MOST_VALUES = 8_000_000  # leaves times directions
_LARGE = 0.05  # a direction's rate is the share of a change in the effects that the baseline takes up
_MOST_PASSES = 12


class BaselineDirections:
    """`current` is what the latest `refresh` found."""

    def __init__(self, leaves: int) -> None:
        self.exact = leaves <= _ALL_UP_TO
        self.most = min(_MOST, max(_FIRST, _MOST_VALUES // leaves), leaves)
        self.search = np.empty((leaves, 0))  # the subspace that the next pass multiplies by A
        self.rates = np.empty(0)  # of the latest pass, largest first
        self.current: Baseline | None = None

    @property
    def large(self) -> int:
        """How many directions matter one by one."""
        return int((self.rates > _LARGE).sum())

    def refresh(self, totals: LeafTotals, algebra: Algebra, product: Product, also: np.ndarray | None = None) -> None:
        """Find the directions at these totals. The leaf vectors `also` are taken in whatever their rates."""
        fitted = totals.fitted
        if self.exact:
            columns = _columns(unit := _centred(np.eye(len(fitted)), fitted), product(unit))
            self.rates = np.linalg.eigvalsh(columns.T @ _weigh(columns, totals, algebra))[::-1]
            self.current = Baseline.of(columns, fitted)
            return
        probes = _trace_probes(fitted)
        for _ in range(_MOST_PASSES):
            self._widen(totals, algebra)
            vectors = _centred(self.search if also is None else np.column_stack([self.search, also]), fitted)
            products = product(np.column_stack([vectors, probes]))
            columns = _columns(vectors, products[:, : vectors.shape[1]])
            before, (columns, self.rates) = self.rates, self._rotate(columns, totals, algebra)
            if self._settled(before):
                break
        if also is None:  # each column slows every solve, so small directions are left to the trace
            columns = columns[:, self.rates > min(_LARGE, 5e-6 * len(fitted))]
        rest = _Rest(columns, totals, product)
        images = rest.take_out(probes, products[:, vectors.shape[1] :])
        self.current = Baseline.of(columns, fitted, probes, rest.compound(images, algebra))

    def _widen(self, totals: LeafTotals, algebra: Algebra) -> None:
        """Double the subspace with random vectors until it has directions to spare."""
        leaves, size = self.search.shape
        if self.large + _SPARE > size:
            noise = np.random.default_rng(size).normal(size=(leaves, min(max(_FIRST, size), self.most - size)))
            self.search = np.column_stack(
                [self.search, _weigh(np.sqrt(totals.fitted)[:, None] * noise, totals, algebra)]
            )

    def _rotate(self, columns: np.ndarray, totals: LeafTotals, algebra: Algebra) -> tuple[np.ndarray, np.ndarray]:
        """The columns turned into the best guesses at the leading directions, and their rates."""
        weighed = _weigh(columns, totals, algebra)
        rates, turns = np.linalg.eigh(tall.cross(columns, weighed))
        rates, turns = rates[::-1], turns[:, ::-1]
        size = self.search.shape[1]
        self.search = np.pad(tall.times(weighed, turns[:, :size]), ((0, 0), (0, max(size - len(rates), 0))))
        return tall.times(columns, turns), rates

    def _settled(self, before: np.ndarray) -> bool:
        large, size = self.large, self.search.shape[1]
        if large + _SPARE > size:
            return size >= self.most and len(before) >= size
        if len(before) < large:
            return False
        # A rate enters the information as 1 - rate, so that is what must have settled.
        return bool((np.abs(self.rates[:large] - before[:large]) < 0.05 * (1 - self.rates[:large]) + 1e-9).all())

    def save(self) -> dict[str, np.ndarray]:
        if self.current is None:
            return {}
        arrays = {"search": self.search, "rates": self.rates, **vars(self.current)}
        return {f"baseline_{name}": array for name, array in arrays.items()}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        arrays = {name.removeprefix("baseline_"): state[name] for name in state if name.startswith("baseline_")}
        if arrays:
            self.search, self.rates = arrays.pop("search"), arrays.pop("rates")
            self.current = Baseline(**arrays)


class _Rest:
    """A less its part along the common intercept and the leading columns."""

    def __init__(self, columns: np.ndarray, totals: LeafTotals, product: Product) -> None:
        self.totals, self.product = totals, product
        self.columns = np.column_stack([totals.fitted / np.sqrt(totals.fitted.sum()), columns])

    def take_out(self, vectors: np.ndarray, products: np.ndarray) -> np.ndarray:
        """The rest times `vectors`, from A times them."""
        return products - self.columns @ (self.columns.T @ vectors)

    def compound(self, images: np.ndarray, algebra: Algebra) -> np.ndarray:
        """(I - rest W)^-1 images, the rest's effect to all orders. It costs sweeps, so it is skipped when small."""
        smoothed = effect_covariance(images, self.totals.effects, algebra)
        second_order = np.vdot(images, smoothed) / images.shape[1]
        if second_order < 2e-4 * len(images) + 0.02:
            return images
        steps = solve_leaves(
            images,
            self.totals.effects,
            algebra,
            lambda vectors: self.take_out(vectors, self.product(vectors)),
            lambda left: left.trace() < 1e-5 * second_order,
        )
        return sum((step.product for step in steps), images)


def _trace_probes(fitted: np.ndarray) -> np.ndarray:
    """Random leaf vectors with covariance diag(1/E). More leaves average more, so they need fewer."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(fitted), 24 if len(fitted) < 1000 else 6))
    return signs / np.sqrt(np.where(fitted > 0, fitted, np.inf))[:, None]


def _weigh(columns: np.ndarray, totals: LeafTotals, algebra: Algebra) -> np.ndarray:
    """W columns, blended with the largest that W can be, diag(1/E).

    Among few leaves a direction matters even while the variance, and with it W, is 0.
    """
    share, fitted = min(0.5, 150 / len(columns)), totals.fitted
    unshrunk = columns / np.where(fitted > 0, fitted, np.inf)[:, None]
    return (1 - share) * effect_covariance(columns, totals.effects, algebra) + share * unshrunk


def _centred(vectors: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Less their means and at unit length, both weighted by E. The common intercept is carried apart."""
    vectors = vectors / np.sqrt(np.maximum(fitted @ vectors**2, 1e-200))
    return vectors - fitted @ vectors / fitted.sum()


def _columns(vectors: np.ndarray, products: np.ndarray) -> np.ndarray:
    """B = AY, for the combinations Y of the vectors that have Y'AY = I. Then A - BB' is positive semi-definite."""
    return tall.times(products, orthonormaliser(tall.cross(vectors, products), least=1e-10))
