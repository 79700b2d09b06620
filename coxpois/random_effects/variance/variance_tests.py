"""Whether a level is needed: the restricted likelihood-ratio test against its variance at 0."""

from typing import NamedTuple

from scipy import special

from coxpois.random_effects.covariance.level import Structure
from coxpois.random_effects.linalg.matrix_storage import NotDefinite
from coxpois.random_effects.variance.estimate import Dispersion
from coxpois.random_effects.variance.totals import LeafTotals

_TOLERANCE = 1e-3  # in the search's coordinates. The likelihood is flat at its top, so its error is about the square


class VarianceTest(NamedTuple):
    level: str
    chi2: float | None  # None where the test cannot be made
    df: int  # the estimated parameters that vanish with the variance. A nugget stays
    p: float | None


def variance_tests(dispersion: Dispersion, totals: LeafTotals) -> list[VarianceTest]:
    """For each level whose variance is estimated. Both likelihoods are at the fit's own leaf totals."""
    levels, axes = dispersion.structure.levels, [axis for axis, _ in dispersion.estimates()]
    sizes = {
        axis.depth: sum(
            other.depth == axis.depth for other in axes if other.name == "variance" or not other.is_variance
        )
        for axis in axes
        if axis.name == "variance"
    }
    if not sizes:
        return []
    try:
        if not any(level.per_parent for level in levels):
            full = _maximum(dispersion, dispersion.structure, totals)
            return [_test(dispersion, totals, depth, size, full) for depth, size in sorted(sizes.items())]
    except NotDefinite:  # another estimator's shape can be valid where REML's is not
        pass
    return [VarianceTest(levels[depth].name, None, size * levels[depth].groups, None) for depth, size in sizes.items()]


def boundary_p(chi2: float, df: int) -> float:
    """A variance cannot be negative, so under the null chi2 is an even mixture of chi-squares on df - 1 and df."""
    if chi2 <= 0:
        return 1.0
    return float(special.chdtrc(df, chi2) + (special.chdtrc(df - 1, chi2) if df > 1 else 0.0)) / 2


def _test(dispersion: Dispersion, totals: LeafTotals, depth: int, df: int, full: float) -> VarianceTest:
    chi2 = 0.0
    if dispersion.method != "reml" or dispersion.settings()[depth]["variance"].any():
        chi2 = 2 * (full - _maximum(dispersion, dispersion.structure.holding({depth: 0.0}), totals))
    chi2 = chi2 if chi2 > _TOLERANCE**2 else 0.0
    return VarianceTest(dispersion.structure.levels[depth].name, chi2, df, boundary_p(chi2, df))


def _maximum(fitted: Dispersion, structure: Structure, totals: LeafTotals) -> float:
    """The highest restricted likelihood of this structure that is reached from the fitted parameters."""
    dispersion = Dispersion(structure, "reml", totals.events, weighted=False)
    dispersion.start_from(fitted.settings())
    dispersion.update(totals, _TOLERANCE)
    return float(dispersion.likelihood(dispersion.settings(), totals).value)
