"""Fit a covariance model that coxpois does not have: the Matern 3/2 kernel, which is smoother than the exponential.

Run it in a folder that `coxpois simulate` wrote.
"""

import numpy as np

import coxpois


class Matern:
    def parameters(self, pairs):
        apart = pairs.distance[~pairs.same]
        return [coxpois.Parameter("range", apart.min() / 20, apart.max(), log=True)]

    def shape(self, pairs, values):
        x = np.sqrt(3) * pairs.distance / values["range"]
        return (1 + x) * np.exp(-x)


if __name__ == "__main__":
    fit = coxpois.fit(
        "acs.parquet",
        secondary="pm.parquet",
        formula="pm25 + x1",
        clusters=["city"],
        locations={"city": "cities.parquet"},
        covariance=Matern(),
    )
    print(fit)
