"""Whole-number codes for labels, and sorting by them."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel
from coxpois.runtime.threads import for_each, in_shares

Codes = tuple[np.ndarray, np.ndarray]  # each row's code, and a row that has each code
_CODE = "__code"  # a column that exists only within `lookup`
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio: a product's high bits depend on all the key's


def factorize(frame: pl.DataFrame, columns: Sequence[str]) -> tuple[np.ndarray, pl.DataFrame]:
    """Each row's code, (rows,), and the distinct combinations that the codes number, sorted. Null is a value too."""
    if not columns:
        return np.zeros(frame.height, np.int64), pl.DataFrame(height=min(frame.height, 1))
    (codes, examples), *others = for_each(_ranks, [frame[name] for name in columns])
    for ranks, own in others:
        codes *= len(own)
        codes += ranks
        codes, examples = _compact(codes, len(examples) * len(own))
    return codes, frame[list(columns)][examples]


def _ranks(series: pl.Series) -> Codes:
    """Each value's rank among the distinct values, from 0, and a row that has each rank."""
    series = series.to_physical()
    if (values := _whole_numbers(series)) is not None:
        low, high = int(values.min()), int(values.max())
        if high - low < 1 << 62:
            values -= low
            return _compact(values, high - low + 1)
    if series.dtype == pl.Float64 and not np.isnan(doubles := series.to_numpy()).any():
        return _rising(doubles + 0.0)  # which turns -0.0 into 0.0, so that equal values have equal bits
    if (series.dtype == pl.String or series.dtype.is_float()) and (found := _by_hash(series)):
        codes, examples = found
        order = series.gather(examples).arg_sort().to_numpy()
        labels = series.gather(examples[order])
        if labels.ne_missing(labels.shift())[1:].all():  # no value has two hashes
            return inverse(order)[codes], examples[order]
    labels = series.unique().sort()
    return _compact(lookup(series.to_frame(), labels.to_frame()), len(labels))


def _whole_numbers(series: pl.Series) -> np.ndarray | None:
    """The values as int64 in a new array, if all are whole numbers, as dates and months are."""
    dtype = series.dtype
    if not len(series) or series.has_nulls() or not (dtype.is_signed_integer() or dtype in (pl.Boolean, pl.Float64)):
        return None
    if not dtype.is_float():
        return series.to_numpy().astype(np.int64)
    whole = np.empty(len(series), np.int64)
    return whole if _to_whole(read_only(series.to_numpy()), whole) else None


@kernel
def _to_whole(values: np.ndarray, out: np.ndarray) -> bool:
    for k in range(len(values)):
        if not abs(values[k]) < 1e9 or int(values[k]) != values[k]:
            return False
        out[k] = values[k]
    return True


def _by_hash(series: pl.Series) -> Codes | None:
    """As `_first_seen`. None if two values share a hash."""
    codes, examples = _first_seen(series.hash().to_numpy())
    seen = series.gather(examples)
    alike = in_shares(lambda at: seen.gather(codes[at]).eq_missing(series[at]).all(), len(codes), 4)
    return (codes, examples) if all(alike) else None


def inverse(order: np.ndarray) -> np.ndarray:
    """Where each item stands in this order."""
    position = np.empty(len(order), np.int64)
    position[order] = np.arange(len(order))
    return position


@kernel
def _number_keys(keys: np.ndarray, bits: int, table: np.ndarray, codes: np.ndarray, examples: np.ndarray) -> int:
    """`_first_seen`, by a hash table of 2^bits lines: a key, and its code + 1. Returns the count, or -1 if it fills."""
    count = 0
    for k in range(len(keys)):
        slot = (keys[k] * _SCRAMBLE) >> np.uint64(64 - bits)
        while table[slot, 1] and table[slot, 0] != keys[k]:
            slot = (slot + np.uint64(1)) & np.uint64(len(table) - 1)
        if not table[slot, 1]:
            if count == len(examples):
                return -1
            table[slot, 0], table[slot, 1], examples[count] = keys[k], count + 1, k
            count += 1
        codes[k] = table[slot, 1] - np.uint64(1)
    return count


def _first_seen(keys: np.ndarray) -> Codes:
    """Codes for 64-bit keys in order of first appearance, and the position at which each code first appears."""
    keys, codes, enough = read_only(keys.view(np.uint64)), np.empty(len(keys), np.int64), len(keys).bit_length() + 1
    for bits in (min(17, enough), enough):  # first a table that stays in the processor's cache
        examples = np.empty(1 << (bits - 1), np.int64)
        if (count := _number_keys(keys, bits, np.zeros((1 << bits, 2), np.uint64), codes, examples)) >= 0:
            break
    return codes, examples[:count]


def distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of 64-bit whole numbers, rising, and each one's position among them."""
    codes, examples = _rising(values)
    return values[examples], codes


def _rising(values: np.ndarray) -> Codes:
    codes, examples = _first_seen(values)
    order = np.argsort(values[examples])
    return inverse(order)[codes], examples[order]


def _compact(values: np.ndarray, span: int) -> Codes:
    """As `_ranks`, for int64 values in [0, span). They may be overwritten."""
    if span > 4 * len(values) + 100_000:
        return _rising(values)
    return values, _rank_in_place(values, np.zeros(span, np.uint32))


@kernel
def _rank_in_place(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Returns a row that has each rank. `table` comes as zeros, one for each possible value."""
    for k in range(len(values)):
        table[np.uint64(values[k])] = k + 1
    examples, count = np.empty(min(len(table), len(values)) + 1, np.int64), 0
    for value in range(len(table)):
        row = np.int64(table[value]) - 1
        examples[count], table[value] = row, count
        count += int(row >= 0)
    for k in range(len(values) if count < len(table) else 0):
        values[k] = table[np.uint64(values[k])]
    return examples[:count]


def lookup(labels: pl.DataFrame, known: pl.DataFrame) -> np.ndarray:
    """The position of each row among the distinct rows `known`, or -1."""
    if not known.width:
        return np.full(labels.height, 0 if known.height else -1, np.int64)
    numbered = known.with_row_index(_CODE)
    joined = labels.join(numbered, on=known.columns, how="left", nulls_equal=True, maintain_order="left")
    return joined[_CODE].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)


def codes_in(frame: pl.DataFrame, known: pl.DataFrame) -> np.ndarray:
    """As `lookup`, for many rows with few distinct labels, when `known` came from `factorize` and has them all."""
    if known.height == 1:
        return np.zeros(frame.height, np.int64)
    codes, labels = factorize(frame, known.columns)
    return codes if labels.height == known.height else lookup(labels, known)[codes]


def renumber(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct codes, all below `size`, and each one's position among them."""
    local, examples = _compact(codes.astype(np.int64), size)
    return codes[examples].astype(np.int64), local


@kernel
def _counting_sort(key: np.ndarray, order: np.ndarray, next_free: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with `order` stably sorted by `key`; next_free[c] comes as the position where code c begins."""
    for i in order:
        out[next_free[key[i]]] = i
        next_free[key[i]] += 1


def sort_by(keys: Sequence[np.ndarray]) -> np.ndarray:
    """The stable order by these codes, the first most significant."""
    order = np.arange(len(keys[0]))
    widths = [int(key.max(initial=0)).bit_length() for key in (*keys, order)]
    if len(keys) > 2 and sum(widths) < 64:  # one sort of the keys packed in a number then beats a pass for each
        packed = keys[0].astype(np.int64)
        for key, width in zip((*keys[1:], order), widths[1:], strict=True):
            packed <<= width
            packed |= key
        packed.sort()
        return np.bitwise_and(packed, (1 << widths[-1]) - 1, out=packed)
    for key in reversed(keys):
        if len(sizes := np.bincount(key)) > 1:
            order, before = np.empty_like(order), order
            _counting_sort(read_only(key), before, np.cumsum(sizes) - sizes, order)
    return order


def continues(frame: pl.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """(rows,) whether a row has the values of the row before in all these columns. Null is a value too."""
    same = np.ones(frame.height, bool)
    same[:1] = False
    for name in columns:
        same[1:] &= frame[name][1:].eq_missing(frame[name][:-1]).to_numpy()
    return same


def bounds(sizes: np.ndarray) -> np.ndarray:
    """Where runs of these sizes begin, and then where the last ends: from (runs,) to (runs + 1,)."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
