"""Match the rows of a geometry table to the clusters of one level, and refuse faulty rows.

`clusters` is always a frame with a row per cluster and a label column per level, from the top down to this one.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from coxpois.errors import InputError
from coxpois.message_parts import Private
from coxpois.messages import count, note
from coxpois.options.groups.reading import Reading
from coxpois.tables.base import Table
from coxpois.tables.names import fold
from coxpois.tables.values import common_key, is_text, join_labels, numbers

Keys = tuple[list[pl.Series], list[pl.Series]]  # the columns of a table, and those of the clusters that they meet


def match(table: Table, frame: pl.DataFrame, column: str, clusters: pl.DataFrame, reading: Reading) -> np.ndarray:
    """The cluster that each row names in `column`, or -1: by label with any parents' columns, or by path."""
    *parents, level = clusters.columns
    named = {name: frame[spelling] for name in parents if (spelling := table.find(name))} | {level: frame[column]}
    ways = [(list(named.values()), [clusters[name] for name in named])]
    if parents and is_text(frame[column].dtype):
        text = frame[column].cast(pl.String)
        parts = text.str.splitn("/", clusters.width).struct.unnest()
        ways += [([text], [join_labels(clusters)]), (parts.get_columns(), clusters.get_columns())]
    cluster, candidates = _best(ways)
    if len(named) > 1 and (cluster < 0).all() and clusters[level].is_unique().all():
        # Public files have columns such as STATE, in codes of their own.
        ways = [([frame[column]], [clusters[level]])]
        cluster, candidates = _look_up(*ways[0])
        if (cluster >= 0).any():
            note(f"{table.name} spells {' or '.join(parents)} otherwise, so rows are matched by '{column}' alone.")
    as_typed = {fold(name) for name in reading.text} & {fold(name) for name in [*named, column]}
    if (cluster < 0).any() and not as_typed:
        cluster = _without_zeros(table, frame[column], clusters, ways, cluster)
    refuse(
        table,
        np.flatnonzero(candidates > 1),
        frame[column],
        f"is ambiguous: that {level} occurs under more than one {' or '.join(parents)}",
        f"Add the column {' and '.join(parents)}, or write labels as {'/'.join(clusters.columns)}.",
    )
    return cluster


def _best(ways: Sequence[Keys], zeros: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The look-up that finds the most rows."""
    return max((_look_up(*way, zeros) for way in ways), key=lambda found: int((found[0] >= 0).sum()))


def _without_zeros(
    table: Table, labels: pl.Series, clusters: pl.DataFrame, ways: Sequence[Keys], cluster: np.ndarray
) -> np.ndarray:
    """A row that names no cluster exactly goes to the one whose code differs only in leading zeros, if any."""
    loose, rivals = _best(ways, zeros=False)
    if (gained := (cluster < 0) & (rivals == 1)).any():
        row = int(gained.argmax())
        note(
            f"{table.name}: '{labels[row]}' is taken for {clusters.columns[-1]} '{path_of(clusters, loose[row])}', as "
            f"they differ only in leading zeros ({count(gained.sum(), 'such row')})."
        )
    return np.where(gained, loose, cluster)


def _look_up(
    listed: Sequence[pl.Series], known: Sequence[pl.Series], zeros: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """For each listed key, the first known row that has it (or -1), and how many have it. Leading `zeros` may count."""
    keys = [
        common_key([a.dtype, b.dtype] if zeros else [pl.Int64(), pl.String()], exact=True)
        for a, b in zip(listed, known, strict=True)
    ]
    left, right = (
        pl.DataFrame({f"key{i}": key(series) for i, (key, series) in enumerate(zip(keys, side, strict=True))})
        for side in (listed, known)
    )
    index = right.with_row_index().group_by(left.columns).agg(pl.col("index").min().cast(pl.Int64), pl.len())
    joined = left.join(index, on=left.columns, how="left", maintain_order="left")
    return joined["index"].fill_null(-1).to_numpy(), joined["len"].fill_null(0).to_numpy()


def named(clusters: pl.DataFrame, at: int) -> Private:
    """A cluster in a warning, as in: city 'Reno'. Clusters may be people."""
    level = clusters.columns[-1]
    return Private(f"{level} '{path_of(clusters, at)}'", f"one {level}", level)


def path_of(clusters: pl.DataFrame, row: int) -> str:
    return join_labels(clusters.slice(int(row), 1))[0]


def require_all(source: str, clusters: pl.DataFrame, listed: np.ndarray, cure: str) -> None:
    """Refuse a table whose `listed` indices miss a cluster."""
    if (absent := np.setdiff1d(np.arange(clusters.height), listed)).size:
        raise InputError(
            f"{clusters.columns[-1]} '{path_of(clusters, absent[0])}' is missing from {source} "
            f"({count(len(absent), 'such cluster')} of {clusters.height:,}). {cure}"
        )


def filled(table: Table, frame: pl.DataFrame, column: str, rows: np.ndarray) -> np.ndarray:
    """The column's numbers at these rows, none of which may be blank."""
    values = numbers(table, frame, column)[rows]
    if (blank := rows[np.isnan(values)]).size:
        raise InputError(
            f"Column '{column}' is blank at {table.place(int(blank[0]))} ({count(len(blank), 'such row')}). Fill it in."
        )
    return values


def refuse(table: Table, rows: np.ndarray, column: pl.Series, fault: str, cure: str) -> None:
    """If there are any faulty `rows`, raise an error that shows the first."""
    if len(rows):
        row = int(rows[0])
        raise InputError(
            f"'{column[row]}' in column '{column.name}' at {table.place(row)} {fault} "
            f"({count(len(rows), 'such row')}). {cure}"
        )


def by_cluster(
    table: Table, frame: pl.DataFrame, column: str, cluster: np.ndarray, clusters: pl.DataFrame
) -> np.ndarray:
    """Each cluster's weight, from the rows that `cluster` gives it. Some may be blank; the others must agree."""
    values = numbers(table, frame, column)
    rows = np.flatnonzero((cluster >= 0) & ~np.isnan(values))
    require_all(f"column '{column}' of {table.name}", clusters, cluster[rows], "Give each cluster its weight.")
    refuse(table, rows[values[rows] <= 0], frame[column], "is not positive", "Correct the cluster weight.")
    kept = values[rows[np.unique(cluster[rows], return_index=True)[1]]]
    fault = f"differs from an earlier weight of the same {clusters.columns[-1]}"
    cure = "--cluster-weight takes one value for each cluster; the weights of links go in --link-weight."
    refuse(table, rows[values[rows] != kept[cluster[rows]]], frame[column], fault, cure)
    return kept


def likeliest_column(frame: pl.DataFrame, labels: pl.Series, preferred: str | None) -> tuple[str, int]:
    """The column that holds the most of these labels, and how many."""
    found = {column.name: int((_look_up([labels.unique()], [column], zeros=False)[0] >= 0).sum()) for column in frame}
    best = max(found, key=lambda name: (found[name], name == preferred))
    return best, found[best]
