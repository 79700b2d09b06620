"""Cox's model written out literally, one risk set at a time, as the truth that the fast code is held to."""

import numpy as np
import polars as pl


def expand(primary, secondary, keys):
    """One row for each primary row and interval that it meets."""
    rows = primary if "row" in primary.columns else primary.with_row_index("row")
    other = secondary.rename({"start": "from", "stop": "to"})
    joined = rows.join(other, on=keys) if keys else rows.join(other, how="cross")
    return (
        joined.with_columns(
            event=pl.col("event") * (pl.col("stop") <= pl.col("to")),
            start=pl.max_horizontal("start", "from"),
            stop=pl.min_horizontal("stop", "to"),
        )
        .filter(pl.col("start") < pl.col("stop"))
        .drop("from", "to")
    )


class Dense:
    """`rows` has start, stop and event, and perhaps row, stratum, born, w (weight) and o (offset)."""

    def __init__(self, rows, columns, efron=False):
        def get(name, default):
            return rows[name].to_numpy() if name in rows.columns else np.zeros(rows.height) + default

        self.x = rows.select(columns).to_numpy().astype(float)
        self.start, self.stop = get("start", -np.inf) - get("born", 0), get("stop", 0) - get("born", 0)
        self.event, self.stratum = get("event", 0) > 0, get("stratum", 0)
        self.w, self.offset, self.efron = get("w", 1), get("o", 0), efron
        self.row = get("row", np.arange(rows.height)).astype(int)

    def at(self, beta):
        eta, p = self.x @ beta + self.offset, len(beta)
        self.loglik, self.information, self.hazards = 0.0, np.zeros((p, p)), []
        martingale, scores = self.event.astype(float), np.zeros(self.x.shape)
        for stratum, time in sorted(set(zip(self.stratum[self.event], self.stop[self.event], strict=True))):
            risk_set = (self.stratum == stratum) & (self.start < time) & (time <= self.stop)
            fails = risk_set & self.event & (self.stop == time)
            top, tied, hazard = eta[risk_set].max(), fails.sum(), 0.0
            self.loglik += self.w[fails] @ (eta[fails] - top)
            for step in range(tied):
                risk = np.exp(np.where(risk_set, eta - top, -np.inf)) * (1 - self.efron * fails * step / tied)
                total, share = self.w @ risk, self.w[fails].mean()
                deviation = self.x - (self.w * risk) @ self.x / total
                self.loglik -= share * np.log(total)
                self.information += share * deviation.T @ ((self.w * risk / total)[:, None] * deviation)
                martingale -= share * risk / total
                scores += (fails / tied - share * risk / total)[:, None] * deviation
                hazard += share / total
            self.hazards.append(np.log(hazard) - top)
        self.score = self.w @ scores
        self.martingale = np.bincount(self.row, martingale)
        self.scores, self.weighted_scores = (
            np.column_stack([np.bincount(self.row, column * by) for column in scores.T]) for by in (1, self.w)
        )
        return self

    def fit(self):
        self.beta = np.zeros(self.x.shape[1])
        for _ in range(30):
            self.at(self.beta)
            step = np.linalg.solve(self.information, self.score)
            if np.abs(step).max() < 1e-12:
                self.vcov = np.linalg.inv(self.information)
                return self
            self.beta = self.beta + step / max(1, np.abs(self.x @ step).std())
        raise AssertionError("the dense fit did not converge")
