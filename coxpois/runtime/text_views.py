"""Codes for a column of text, found without reading the text.

polars holds each text as a *view* of 16 bytes: its length, and then the text itself or where that lies. Rows with equal
views have equal texts, and views compare far faster. They are read in place, through Arrow's C interface.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import polars as pl

from coxpois.runtime.arrays import read_only
from coxpois.runtime.jit import kernel

_MOST_VIEWS = 1 << 16
_BITS = 18  # of a place in the hash table, which is then at most a quarter full
SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio: a product's high bits depend on all the key's
_NULL = np.uint64(2**64 - 1)  # stands for the view of a missing value, as no text is that long

_Pointer, _Count = ctypes.c_void_p, ctypes.c_int64
_Release, _Get = ctypes.CFUNCTYPE(None, _Pointer), ctypes.CFUNCTYPE(ctypes.c_int, _Pointer, _Pointer)
_opened = ctypes.PYFUNCTYPE(_Pointer, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", ctypes.pythonapi))


class _Stream(ctypes.Structure):
    _fields_ = (("get_schema", _Get), ("get_next", _Get))


class _Schema(ctypes.Structure):
    _fields_ = (
        ("format", ctypes.c_char_p), ("name", _Pointer), ("metadata", _Pointer), ("flags", _Count),
        ("n_children", _Count), ("children", _Pointer), ("dictionary", _Pointer), ("release", _Release),
        ("private_data", _Pointer),
    )  # fmt: skip


class _Array(ctypes.Structure):
    _fields_ = (
        ("length", _Count), ("null_count", _Count), ("offset", _Count), ("n_buffers", _Count), ("n_children", _Count),
        ("buffers", ctypes.POINTER(_Pointer)), ("children", _Pointer), ("dictionary", _Pointer), ("release", _Release),
        ("private_data", _Pointer),
    )  # fmt: skip


def view_codes(text: pl.Series) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's code, and the row where each code first appears. None if there are many distinct views."""
    text = text.rechunk()
    blank = text.is_null().to_numpy() if text.has_nulls() else np.zeros(0, bool)
    codes, examples = np.empty(len(text), np.uint16), np.empty(min(_MOST_VIEWS, len(text) // 2), np.int64)
    with _views(text) as views:
        count = -1 if views is None else _number_views(views, read_only(blank), codes, examples)
    return (codes, examples[:count]) if count >= 0 else None


@contextmanager
def _views(text: pl.Series) -> Iterator[np.ndarray | None]:
    """Those of a column in one chunk, (rows, 2), for use within the block. None if polars gives another layout."""
    capsule = text.__arrow_c_stream__()  # it owns the stream
    stream = _Stream.from_address(address := _opened(capsule, b"arrow_array_stream"))
    schema: Any = _Schema()
    array: Any = _Array()
    try:
        failed = stream.get_schema(address, ctypes.byref(schema)) or stream.get_next(address, ctypes.byref(array))
        if failed or schema.format != b"vu" or array.length != len(text):
            yield None
        else:
            words = (ctypes.c_uint64 * (2 * array.length)).from_address(array.buffers[1] + 16 * array.offset)
            yield read_only(np.frombuffer(words, np.uint64).reshape(-1, 2))
    finally:
        for held in (schema, array):
            if held.release:
                held.release(ctypes.byref(held))


@kernel
def _number_views(views: np.ndarray, blank: np.ndarray, codes: np.ndarray, examples: np.ndarray) -> int:
    """Fill `codes`, and `examples` with the row where each first appears. Returns their count, or -1 if too many.

    `blank` marks the missing values, whose views mean nothing. It is empty if there are none.
    """
    table, seen, count = np.zeros(1 << _BITS, np.uint32), np.empty((len(examples), 2), np.uint64), 0  # code + 1; views
    for k in range(len(views)):
        head, tail = (_NULL, _NULL) if len(blank) and blank[k] else (views[k, 0], views[k, 1])
        slot = ((head * SCRAMBLE ^ tail) * SCRAMBLE) >> np.uint64(64 - _BITS)
        while table[slot] and (seen[table[slot] - 1, 0] != head or seen[table[slot] - 1, 1] != tail):
            slot = (slot + np.uint64(1)) & np.uint64(len(table) - 1)
        if not table[slot]:
            if count == len(examples):
                return -1
            seen[count, 0], seen[count, 1], examples[count] = head, tail, k
            table[slot] = count = count + 1
        codes[k] = table[slot] - 1
    return count
