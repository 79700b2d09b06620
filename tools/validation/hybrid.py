"""The baseline simulation of Smoot (2015) for the hybrid design. Exits with 1 if a figure is not reproduced.

20 groups of 2,000; two binary covariates with odds ratios 1.5 and 1.25; 25 cases and 25 controls from each group.
The figures are for the first covariate, and its SD is relative to conditional logistic regression on the sample.
"""

import sys
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit, ndtri

from coxpois.companions.hybrid.estimation import fit_hybrid, smallest_exact
from coxpois.companions.hybrid.likelihood import OVERLAP, Aggregate, Areas, PureEcological
from coxpois.companions.hybrid.unsampled import Tables, logistic_terms, unsampled_terms
from tools.validation.published import Fits, command_line, compare, simulate

GROUPS, PEOPLE, DRAWN = 20, 2000, 25
BETA = np.log([1.5, 1.25])
X = np.tile([[1.0, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]], (GROUPS, 1, 1))
QUANTILES = ndtri(np.arange(1, GROUPS + 1) / (GROUPS + 1))
PUBLISHED = {
    ("sample", "conditional"): (0.2, 94.8, 100.0),
    ("full data", "logistic"): (0.0, 94.9, 23.4),
    ("aggregate", "exact"): (-0.2, 95.0, 76.4),
    ("aggregate", "binomial"): (0.4, 94.9, 76.8),
    ("aggregate", "normal"): (0.3, 95.0, 76.9),
    ("aggregate", "poisson"): (0.5, 95.0, 77.0),
    ("pure ecological", "binomial"): (0.6, 94.5, 78.5),
    ("pure ecological", "normal"): (0.5, 94.7, 78.2),
    ("pure ecological", "poisson"): (0.8, 94.5, 78.6),
}


def draw(rng: np.random.Generator) -> tuple[Areas, np.ndarray]:
    """The study, and the cases in every cell."""
    first, second = (rng.permutation(0.2 + 0.1 * QUANTILES)[:, None] for _ in range(2))
    shares = np.where(X[:, :, 1], first, 1 - first) * np.where(X[:, :, 2], second, 1 - second)
    people = rng.multinomial(PEOPLE, shares)
    cases = rng.binomial(people, expit(logit(0.1 + 0.02 * QUANTILES)[:, None] + X[:, :, 1:] @ BETA))
    n1, n0 = (
        np.array([rng.multivariate_hypergeometric(row, DRAWN) for row in kind]) for kind in (cases, people - cases)
    )
    return Areas(X, people * 1.0, n1 * 1.0, n0 * 1.0, cases.sum(axis=1) * 1.0), cases


def conditional(areas: Areas) -> tuple[float, float]:
    """Conditional logistic regression: the sample's likelihood over the chance of its number of cases."""
    x, beta = X[:, :, 1:], np.zeros(2)
    for _ in range(6):
        joint = logistic_terms(x, x @ beta, areas.sampled_cases, areas.sampled_controls)
        total = unsampled_terms(Tables(x, x @ beta, areas.sampled, areas.sampled_cases.sum(axis=1)), "exact")
        covariance = np.linalg.inv((total.hessian - joint.hessian).sum(axis=0))
        beta = beta + covariance @ (joint.score - total.score).sum(axis=0)
    return beta[0], np.sqrt(covariance[0, 0])


def replicate(rng: np.random.Generator) -> list[tuple[float, float]]:
    areas, cases = draw(rng)
    likelihoods = {
        "full data": Aggregate(replace(areas, sampled_cases=cases, sampled_controls=areas.people - cases)),
        "aggregate": Aggregate(areas),
        "pure ecological": PureEcological(replace(areas, people=areas.people - areas.people[:, 3:] * OVERLAP)),
    }
    found, last = [conditional(areas)], {}
    for design, form in list(PUBLISHED)[1:]:
        methods = smallest_exact(likelihoods[design], "exact" if form == "logistic" else form, 0)
        fit = last[design] = fit_hybrid(likelihoods[design], methods, last.get(design))
        assert fit.converged
        found.append((fit.shared[0], fit.se[0]))
    return found


def main() -> int:
    estimates, errors = simulate(replicate, command_line(__doc__, 2000).parse_args()).T
    truth = np.full(estimates.shape[1], BETA[0])
    rows = zip(PUBLISHED.items(), estimates, errors, strict=True)
    table = {", ".join(name): (figures, Fits(coef, se, estimates[0], truth)) for (name, figures), coef, se in rows}
    return 0 if compare(table) else 1


if __name__ == "__main__":
    sys.exit(main())
