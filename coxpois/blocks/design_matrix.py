"""The formula's columns for a part of the cohort: encoded, centred, and put in the blocks' order of rows."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import polars as pl

from coxpois.cohort.columns import OFFSET, ROW, line_column
from coxpois.cohort.exposure.join import Linked
from coxpois.cohort.plan import CohortPlan, Plan
from coxpois.cohort.validate_rows import locate
from coxpois.errors import InputError
from coxpois.formula import BadValue, Encoding
from coxpois.messages import count
from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel
from coxpois.runtime.lines import fetch_line
from coxpois.runtime.threads import for_each

_TILE_VALUES = 300_000  # a tile of the design stays in cache while it is turned from columns into rows


@contextmanager
def locating(plan: CohortPlan) -> Iterator[None]:
    """Add the file, line and id to the formula's refusal of a value."""
    try:
        yield
    except BadValue as bad:
        if ROW in bad.frame.columns:
            place = locate(plan, bad.frame, bad.position)
        else:
            named = [not set(bad.variables).isdisjoint(secondary.variables) for secondary in plan.secondaries]
            t = int(np.argmax(named))
            place = plan.secondaries[t].table.place(bad.frame[line_column(t)][bad.position])
        least = "at least " if ROW in bad.frame.columns and bad.frame.height < plan.primary.height else ""
        raise InputError(f"{bad.problem} This is at {place}; {least}{count(bad.count, 'row')} in all.") from None


@kernel
def _place_rows(tile: np.ndarray, position: np.ndarray, stratum: np.ndarray, centre: np.ndarray, x: np.ndarray) -> None:
    """x[position[k]] = tile[:, k] - centre[stratum[k]], where `tile` is (x columns, rows or more)."""
    for k in range(len(position)):
        fetch_line(x, position[min(k + 8, len(position) - 1)])
        i, s = np.uint64(position[k]), np.uint64(stratum[k])
        for m in range(x.shape[1]):
            x[i, m] = tile[m, k] - centre[s, m]


@kernel
def _find_ranks(stratum: np.ndarray, ranks: np.ndarray, rows: np.ndarray) -> None:
    """Fill rows[s, i] with the row that has ranks[s, i] of stratum s's rows before it. The ranks never fall."""
    seen, found = np.zeros((2, len(ranks)), np.int64)
    for k in range(len(stratum)):
        s = stratum[k]
        while found[s] < ranks.shape[1] and ranks[s, found[s]] == seen[s]:
            rows[s, found[s]] = k
            found[s] += 1
        seen[s] += 1


def _tile_rows(width: int) -> int:
    return max(_TILE_VALUES // max(width, 1), 2048)


def _batches(rows: int, width: int) -> list[slice]:
    """The rows that one thread takes at a time; none if there are no columns."""
    usual = 8 * min(_tile_rows(width), 8192)  # several tiles, as encoding has a fixed cost
    step = min(usual, max(math.ceil(rows / 2), _tile_rows(width)))  # a small cohort is still shared by two
    return [slice(begin, begin + step) for begin in range(0, rows if width else 0, step)]


def _place_columns(
    columns: Sequence[np.ndarray], position: np.ndarray, stratum: np.ndarray, centre: np.ndarray, out: np.ndarray
) -> None:
    """`_place_rows` for a list of columns, a tile at a time."""
    step = min(_tile_rows(len(columns)), len(position))
    tile = np.empty((len(columns), step | 8))  # not a power of two, so that its lines do not evict each other
    for at in range(0, len(position), step):
        rows = slice(at, min(at + step, len(position)))
        np.stack([column[rows] for column in columns], out=tile[:, : rows.stop - at])
        _place_rows(tile, position[rows], read_only(stratum[rows]), centre, out)


class Covariates:
    """Terms of the primary table alone make x, and the rest z.

    Each stratum has its own centre, which its baseline hazard absorbs. A centre is the median of a few of its values,
    so it is typical whatever the outliers, and a covariate that is constant in strata becomes exactly 0.
    """

    def __init__(self, plan: Plan, encoding: Encoding) -> None:
        self.plan, self.encoding = plan, encoding
        self.fixed = [term for term in encoding.terms if not plan.varies(term.variables)]
        self.varying = [term for term in encoding.terms if plan.varies(term.variables)]
        order = [column for term in (*self.fixed, *self.varying) for column in term.columns]
        self.columns = np.argsort(order).astype(np.int64)  # where each coefficient is in [x, z]
        self.x_width = sum(len(term.columns) for term in self.fixed)
        self.z_centre: np.ndarray | None = None
        self.spanning: dict[int, np.ndarray] = {}  # by stratum, the centre that all its parts share

    def _variables(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows[list(dict.fromkeys([ROW, *filter(None, [self.plan.roles.id]), *self.plan.covariates]))]

    def centres(self, rows: pl.DataFrame, stratum: np.ndarray, sizes: np.ndarray, first_stratum: int) -> np.ndarray:
        """The centres of x and the offset, (strata, x columns + 1), from each row's stratum and the strata's sizes.

        A stratum that goes on from the previous part keeps its centre.
        """
        if first_stratum in self.spanning:
            return self.spanning[first_stratum]
        picks = 5 if rows.height >= 50 * (len(sizes) + 1) else 1
        ranks = (sizes[:, None] * (np.arange(picks) + 0.5) / picks).astype(np.int64)
        chosen = np.zeros(ranks.size, np.int64)
        _find_ranks(read_only(stratum), ranks, chosen.reshape(ranks.shape))
        try:
            columns = self.encoding.encode(self._variables(rows)[chosen], self.fixed)
        except BadValue:  # it will be met again among all the rows, where the first and the count are known
            columns = [np.zeros(len(chosen))] * self.x_width
        columns.append(rows[OFFSET].to_numpy()[chosen] if OFFSET in rows.columns else np.zeros(len(chosen)))
        values = np.array(columns, float).reshape(len(columns), -1, picks)
        centre = np.ascontiguousarray(np.sort(values, axis=2)[:, :, picks // 2].T)
        return self.spanning.setdefault(first_stratum, centre) if len(centre) == 1 else centre

    def fill_x(
        self, x: np.ndarray, rows: pl.DataFrame, position: np.ndarray, stratum: np.ndarray, centre: np.ndarray
    ) -> None:
        """Fill `x`, (rows, x columns), with the centred terms of the primary table. Row k goes to position[k].

        Rows are read in input order and written whole to their sorted positions, which is faster than gathering them.
        """
        variables = self._variables(rows)

        def fill(batch: slice) -> None:
            with locating(self.plan):
                columns = self.encoding.encode(variables[batch], self.fixed)
            _place_columns(columns, position[batch], stratum[batch], centre, x)

        for_each(fill, _batches(*x.shape))

    def z(self, linked: Linked) -> np.ndarray:
        """The centred design matrix of the time-varying terms, (intervals, z columns); 0 where no row is at risk.

        The centre is chosen in the first part, and is the same for all strata.
        """
        used = linked.uses > 0
        with locating(self.plan):
            columns = self.encoding.encode(linked.used_values, self.varying)
        if self.z_centre is None:
            samples = [np.sort(column[:: len(column) // 99 + 1]) for column in columns]
            self.z_centre = np.array([sample[len(sample) // 2] for sample in samples], float)
        z, position = np.zeros((len(used), len(columns))), np.flatnonzero(used)
        centre, stratum = self.z_centre[None, :], np.zeros(len(position), np.int64)

        def fill(rows: slice) -> None:
            _place_columns([column[rows] for column in columns], position[rows], stratum[rows], centre, z)

        for_each(fill, _batches(len(position), len(columns)))
        return z
