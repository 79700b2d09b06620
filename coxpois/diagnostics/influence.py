"""The groups that move each coefficient most, by dfbeta: about the estimate less the estimate without them."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np
import polars as pl

from coxpois.blocks.build import robust_group_codes
from coxpois.blocks.prepare import PreparedData
from coxpois.cohort.columns import ROW
from coxpois.inference.fitted_model import FittedModel
from coxpois.inference.group_sums import group_dfbeta, sum_by_code
from coxpois.inference.residuals import Residuals
from coxpois.risk.matrix_kernels import Array
from coxpois.tables.values import to_labels

_MOST = 10
_SCHEMA = pl.Schema({"term": pl.String, "group": pl.String, "dfbeta": pl.Float64, "dfbetas": pl.Float64})


def group_column(data: PreparedData) -> str | None:
    """None where the groups are rows."""
    return None if data.robust_column == ROW else data.robust_column or data.plan.roles.id


def ranking(model: FittedModel, variances: Array) -> tuple[pl.DataFrame, bool]:
    """Ten groups for each term, largest first, and whether they may be individuals.

    `dfbetas` is in the standard errors that the fit's intervals use, whose squares are `variances`.
    """
    data, size = model.data, len(model.terms)
    if not size:
        return _SCHEMA.to_frame(), False
    codes, top, groups = np.zeros((size, 0), np.int64), np.zeros((size, 0)), 0  # each term's leaders so far
    for more_codes, values in _dfbeta(model):
        groups += len(more_codes)
        best = [_largest(np.r_[codes[j], more_codes], np.r_[top[j], values[:, j]]) for j in range(size)]
        codes, top = (np.array(side) for side in zip(*best, strict=True))
    scaled = top / np.sqrt(np.where(variances > 0, variances, np.inf))[:, None]
    columns = [np.repeat(model.terms, top.shape[1]), _labels(data, codes.ravel()), top.ravel(), scaled.ravel()]
    # A column can name people without being the id. Such groups are tiny, or have at most one event each.
    personal = group_column(data) in (None, data.plan.roles.id)
    personal |= groups >= min(data.counts.events, data.counts.people / 2)
    return pl.DataFrame(dict(zip(_SCHEMA, columns, strict=True)), _SCHEMA), personal


def _largest(codes: Array, values: Array) -> tuple[Array, Array]:
    sizes = np.abs(values)
    near = np.flatnonzero(sizes >= np.partition(sizes, -min(_MOST, len(sizes)))[-min(_MOST, len(sizes))])
    order = near[np.lexsort((codes[near], -sizes[near]))[:_MOST]]
    return codes[order], values[order]


def _dfbeta(model: FittedModel) -> Iterator[tuple[Array, Array]]:
    """Codes and their dfbeta, some groups at a time."""
    counts = model.data.counts
    if model.data.robust_column:
        return group_dfbeta(model)
    if counts.people == counts.rows:
        return _by_row(model)
    return sum_by_code(model, _by_row(model), counts.rows, len(model.terms))


def _by_row(model: FittedModel) -> Iterator[tuple[Array, Array]]:
    """Where the blocks carry no groups: each row's dfbeta, under its person's code."""
    with closing(Residuals(model, ["dfbeta"])) as residuals:
        for frame in residuals.frames("dfbeta"):
            used = frame.drop_nulls(frame.columns[-1])
            row = used.to_series(0).to_numpy()
            codes = robust_group_codes(used.to_series(1), row) if model.data.plan.roles.id else row
            if used.height:
                yield codes, used[:, -len(model.terms) :].to_numpy()


def _labels(data: PreparedData, codes: Array) -> list[str]:
    """A row that has no label goes by its place in the table."""
    column, place = group_column(data), data.plan.primary.place
    if column is None:
        named = {code: place(code) for code in set(codes.tolist())}
        return [named[code] for code in codes.tolist()]
    named, first, wanted = {}, 0, np.unique(codes)
    for piece in data.labels.pieces(0, [column]):
        labels = piece[column]
        rows = labels.is_first_distinct() | labels.is_null()
        labels, row = labels.filter(rows), first + rows.arg_true().to_numpy().astype(np.int64)
        piece_codes = robust_group_codes(labels, row)
        at = np.flatnonzero(np.isin(piece_codes, wanted))
        for code, label, number in zip(piece_codes[at].tolist(), to_labels(labels[at]), row[at].tolist(), strict=True):
            named[code] = place(number) if label is None else label
        first += piece.height
        if len(named) == len(wanted):
            break
    return [named[code] for code in codes.tolist()]
