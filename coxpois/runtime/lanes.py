"""Lanes: some columns of a table's line, held in vector registers, for the kernels that walk all of a block's rows.

Such a walk is bound by its count of instructions, and lines.py must test a line's width at every step. The number of
lanes is instead compiled in: it is 8 for each entry of a tuple, the *span*. A few spans serve all widths, so that a new
formula seldom waits for the compiler, and a wide table is walked one panel of columns at a time.

In a kernel, lanes can be added, subtracted, and multiplied by a number on their left. Tables are as in lines.py. A
*padded* one has room for all the lanes of its panels.
"""

import operator
from collections.abc import Callable
from itertools import repeat
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from coxpois.runtime.lines import PATCH, add_terms, aligned_zeros, copies_of, inlined, is_table, prefetch

Span = tuple[int, ...]
WIDEST = 48
_SIZES = (8, 16, 24, 32, WIDEST)
_VECTOR = ir.VectorType(ir.DoubleType(), PATCH)


def panels(width: int) -> list[tuple[Span, int]]:
    """The span and the first column of each panel that so many columns make."""
    columns = range(0, width, WIDEST)
    sizes = (next((size for size in _SIZES if size >= width - column), WIDEST) for column in columns)
    return [((0,) * (size // PATCH), column) for size, column in zip(sizes, columns, strict=True)]


def narrowed(span: Span, column: int, wanted: range) -> tuple[Span, int]:
    """The part of a panel that these columns need: all of it, or one vector."""
    first, last = max(wanted.start, column), min(wanted.stop, column + PATCH * len(span)) - 1
    if first // PATCH < last // PATCH:
        return span, column
    return span[:1], first - first % PATCH if first <= last else column


def padded_zeros(rows: int, width: int) -> np.ndarray:
    return aligned_zeros(rows, sum(len(span) * PATCH for span, _ in panels(width)))


class _Lanes(types.Type):
    """So many vectors of PATCH lanes. LLVM would break one long vector into scraps."""

    def __init__(self, vectors: int) -> None:
        super().__init__(f"Lanes{vectors}")
        self.vectors, self.stored = vectors, ir.ArrayType(_VECTOR, vectors)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.stored)


def _define(operation: Any, instruction: str, left: Any) -> None:
    """Let kernels use `operation` between a value of the class `left` and lanes."""

    def result(first: Any, second: Any) -> Any:
        return second if isinstance(second, _Lanes) and first == (second if left is _Lanes else types.float64) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, seconds = arguments[0], cgutils.unpack_tuple(builder, arguments[1])
        firsts = cgutils.unpack_tuple(builder, first) if left is _Lanes else repeat(copies_of(builder, first, PATCH))
        emit = getattr(builder, instruction)
        return cgutils.pack_array(
            builder, [emit(*pair, flags=["contract"]) for pair in zip(firsts, seconds, strict=False)]
        )

    type_callable(operation)(lambda _: result)
    lower_builtin(operation, left, _Lanes)(generate)


_define(operator.add, "fadd", _Lanes)
_define(operator.iadd, "fadd", _Lanes)
_define(operator.sub, "fsub", _Lanes)
_define(operator.mul, "fmul", types.Float)


class _Place:
    """Where the lanes lie, from a call's arguments: the table, the line, the column, and the span or the lanes."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        table = context.make_array(signature.args[0])(context, builder, arguments[0])
        line, self.column = (context.cast(builder, arguments[n], signature.args[n], types.intp) for n in (1, 2))
        self.width, self.size, self.last = builder.extract_value(table.shape, 1), table.nitems, arguments[3]
        self.position = builder.add(builder.mul(line, self.width), self.column)
        self.count = line.type(self.last.type.count * PATCH)
        self.start = builder.gep(table.data, [self.position])
        first = builder.bitcast(self.start, _VECTOR.as_pointer())
        self.vectors = [builder.gep(first, [line.type(n)]) for n in range(self.last.type.count)]


def _call(result: Any, arguments: tuple[Any, ...], emit: Callable[[Any, _Place], Any]) -> Any:
    """What an intrinsic gives numba. `emit` gives the result's vectors, if it has any."""

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        vectors = emit(builder, _Place(context, builder, *call))
        return context.get_dummy_value() if result is types.void else cgutils.pack_array(builder, vectors)

    return (result(*arguments), generate) if is_table(arguments[0]) else None


@inlined
def no_lanes(_: Any, span: Any) -> Any:
    """In a kernel: lanes of 0."""
    lanes = _Lanes(len(span))
    return lanes(span), lambda *_: lanes.stored(None)


@inlined
def take(_: Any, table: Any, line: Any, column: Any, span: Any) -> Any:
    """In a kernel: table[line] from `column` on, which may be negative. Lanes that fall outside the line are 0."""

    def emit(builder: Any, at: _Place) -> Any:
        column, width = (copies_of(builder, value, PATCH) for value in (at.column, at.width))
        columns = (column.type(list(range(n * PATCH, (n + 1) * PATCH))) for n in range(len(span)))
        masks = [builder.icmp_unsigned("<", builder.add(column, each), width) for each in columns]
        results = [cgutils.alloca_once(builder, _VECTOR) for _ in masks]
        # Few processors can read under a mask quickly, so that is kept for the table's two ends.
        room = builder.sub(at.size, at.count)
        room = builder.select(builder.icmp_signed("<", room, room.type(0)), room.type(0), room)
        with builder.if_else(builder.icmp_unsigned("<", at.position, room), likely=True) as branches:
            for branch, read in zip(branches, (_read_and_mask, _read_under_mask), strict=True):
                with branch:
                    for vector, mask, result in zip(at.vectors, masks, results, strict=True):
                        builder.store(read(builder, vector, mask), result)
        return [builder.load(result) for result in results]

    return _call(_Lanes(len(span)), (table, line, column, span), emit)


def _read_and_mask(builder: Any, vector: Any, mask: Any) -> Any:
    return builder.select(mask, builder.load(vector, align=8), _VECTOR(None))


def _read_under_mask(builder: Any, vector: Any, mask: Any) -> Any:
    """It touches no memory of the lanes that are masked."""
    arguments = [vector, ir.IntType(32)(8), mask, _VECTOR(None)]
    kind = ir.FunctionType(_VECTOR, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.masked.load.v8f64.p0"), arguments)


@inlined
def get(_: Any, table: Any, line: Any, column: Any, span: Any) -> Any:
    """In a kernel: `take`, from a padded table."""

    def emit(builder: Any, at: _Place) -> Any:
        return [builder.load(vector, align=8) for vector in at.vectors]

    return _call(_Lanes(len(span)), (table, line, column, span), emit)


@inlined
def put(_: Any, table: Any, line: Any, column: Any, lanes: Any) -> Any:
    """In a kernel: write the lanes to a padded table's line, from `column` on."""

    def emit(builder: Any, at: _Place) -> None:
        for vector, values in zip(at.vectors, cgutils.unpack_tuple(builder, at.last), strict=True):
            builder.store(values, vector, align=8)

    return _call(types.void, (table, line, column, lanes), emit)


@inlined
def add(_: Any, table: Any, line: Any, column: Any, lanes: Any) -> Any:
    """In a kernel: as `put`, but add them to what is there."""

    def emit(builder: Any, at: _Place) -> None:
        for vector, values in zip(at.vectors, cgutils.unpack_tuple(builder, at.last), strict=True):
            builder.store(builder.fadd(builder.load(vector, align=8), values, flags=["contract"]), vector, align=8)

    return _call(types.void, (table, line, column, lanes), emit)


@inlined
def add_within(_: Any, table: Any, line: Any, column: Any, lanes: Any) -> Any:
    """In a kernel: `add`, for a table that is not padded. Lanes beyond the line's end are dropped."""

    def emit(builder: Any, at: _Place) -> None:
        values = builder.bitcast(cgutils.alloca_once_value(builder, at.last), at.start.type)
        left = builder.sub(at.width, at.column)
        count = builder.select(builder.icmp_signed("<", left, at.count), left, at.count)
        add_terms(builder, at.start, count, [(values, ir.DoubleType()(1.0))])

    return _call(types.void, (table, line, column, lanes), emit)


@inlined
def fetch(_: Any, table: Any, line: Any, column: Any, span: Any) -> Any:
    """In a kernel: have the processor start to read these lanes. It changes no result, and any line will do."""

    def emit(builder: Any, at: _Place) -> None:
        for vector in at.vectors:
            prefetch(builder, vector)

    return _call(types.void, (table, line, column, span), emit)
