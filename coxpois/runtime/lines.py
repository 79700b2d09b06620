"""The inner steps of the kernels that carry many columns, such as adding a line of one table to a line of another.

Written as plain loops, they are compiled with tests for overlap and for long lines that cost more than the work on a
line of 16. So they are spelt out here for LLVM, many numbers at a time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

PATCH = 8  # doubles in a cache line, and in the widest vector register
_AHEAD = 1024  # values: far enough on that they arrive from memory before their turn
_STRIP = 3  # vectors across a patch of sums: with more, the registers would not hold them all
_LANES = (16, 8, 4, 2, 1)
inlined: Any = intrinsic  # numba itself gives such a function its first argument


def aligned_zeros(rows: int, width: int) -> np.ndarray:
    """They begin where a cache line does, so that no vector of PATCH values lies across two."""
    spare = np.zeros(rows * width + PATCH)
    skipped = -spare.ctypes.data // spare.itemsize % PATCH
    return spare[skipped : skipped + rows * width].reshape(rows, width)


def is_table(kind: Any) -> bool:
    return bool(kind.layout == "C" and kind.ndim == 2 and kind.dtype == types.float64)


@inlined
def add_lines(_: Any, out: Any, line: Any, column: Any, table: Any, lines: Any, scales: Any) -> Any:
    """In a kernel: out[line, column : column + table.shape[1]] += the sum over n of scales[n] * table[lines[n]].

    `out` and `table` are C-contiguous matrices of doubles; `lines` and `scales` are tuples. No index may be negative.
    """
    if not (is_table(out) and is_table(table)):
        return None  # numba then refuses to compile the caller

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def whole(value: Any, kind: Any) -> Any:
            return context.cast(builder, value, kind, types.intp)

        target = context.make_array(out)(context, builder, arguments[0])
        source = context.make_array(table)(context, builder, arguments[3])
        to = builder.gep(_start_of(builder, target, whole(arguments[1], line)), [whole(arguments[2], column)])
        indices, factors = (cgutils.unpack_tuple(builder, argument) for argument in arguments[4:])
        terms = [
            (_start_of(builder, source, whole(index, kind)), factor)
            for index, kind, factor in zip(indices, lines, factors, strict=True)
        ]
        add_terms(builder, to, builder.extract_value(source.shape, 1), terms)
        return context.get_dummy_value()

    return types.void(out, line, column, table, lines, scales), generate


@inlined
def line_times(_: Any, table: Any, line: Any, vector: Any) -> Any:
    """In a kernel: table[line] @ vector, for a table as in `add_lines` and a contiguous vector that may be shorter."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, other = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 2))
        start = _start_of(builder, source, context.cast(builder, arguments[1], line, types.intp))
        sums = {n: cgutils.alloca_once_value(builder, ir.VectorType(ir.DoubleType(), n)(None)) for n in _LANES}
        for lanes, at in _runs(builder, other.nitems):
            left, right = (builder.load(_lanes_at(builder, lanes, data, at), align=8) for data in (start, other.data))
            product = builder.fmul(left, right, flags=["contract"])
            builder.store(builder.fadd(builder.load(sums[lanes]), product, flags=["contract"]), sums[lanes])
        total = builder.load(sums[_LANES[0]])
        for lanes in _LANES[1:]:  # fold the sums in half, again and again
            halves = (ir.VectorType(ir.IntType(32), lanes)(list(range(at, at + lanes))) for at in (0, lanes))
            total = builder.fadd(*(builder.shuffle_vector(total, total, half) for half in halves))
            total = builder.fadd(total, builder.load(sums[lanes]))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(table, line, vector), generate


@inlined
def add_triangle(_: Any, out: Any, lines: Any, tile: Any, table: Any, begin: Any, rows: Any) -> Any:
    """In a kernel: add tile[:rows, :lines].T @ table[begin : begin + rows] to `out`, on and below its diagonal.

    Other entries of `out` are spoilt. All three are as for `add_lines`. `tile` and `out` are padded to multiples of
    PATCH, and `table` must have PATCH more values after these rows.
    """
    if not all(map(is_table, (out, tile, table))):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, left, right = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 2, 3))
        height, first, count = (context.cast(builder, arguments[n], signature.args[n], types.intp) for n in (1, 4, 5))
        lanes = PATCH if "+avx512f" in context.codegen().magic_tuple()[2] else PATCH // 2
        whole, width = count.type, builder.extract_value(right.shape, 1)
        with cgutils.for_range_slice(builder, whole(0), height, whole(lanes)) as (i, _count):
            end = builder.add(i, whole(lanes))
            end = builder.select(builder.icmp_signed("<", end, width), end, width)
            with cgutils.for_range_slice(builder, whole(0), end, whole(_STRIP * lanes)) as (j, _count):
                needed = builder.sdiv(builder.add(builder.sub(end, j), whole(lanes - 1)), whole(lanes))
                for vectors in range(1, _STRIP + 1):
                    with builder.if_then(
                        builder.icmp_signed("==" if vectors < _STRIP else ">=", needed, whole(vectors))
                    ):
                        _add_patch(builder, (target, left, right), (i, j), (first, count), lanes, vectors)
        return context.get_dummy_value()

    return types.void(out, lines, tile, table, begin, rows), generate


def _add_patch(builder: Any, tables: Any, corner: Any, rows: Any, lanes: int, vectors: int) -> None:
    """Emit one patch of `add_triangle`, whose sums stay in registers: `lanes` lines of so many vectors."""
    (out, tile, table), (i, j), (begin, count) = tables, corner, rows
    lines = [builder.add(i, i.type(n)) for n in range(lanes)]
    columns = [builder.add(j, j.type(n * lanes)) for n in range(vectors)]
    zeros = ir.VectorType(ir.DoubleType(), lanes)(None)
    sums = [[cgutils.alloca_once_value(builder, zeros) for _ in columns] for _ in lines]
    with cgutils.for_range(builder, count) as loop:
        factors, start = _start_of(builder, tile, loop.index), _start_of(builder, table, builder.add(begin, loop.index))
        values = [builder.load(_lanes_at(builder, lanes, start, at), align=8) for at in columns]
        onward = builder.mul(count, builder.extract_value(table.shape, 1))  # the same place in the next tile
        prefetch(builder, builder.gep(start, [builder.add(onward, columns[-1])]))
        for line, totals in zip(lines, sums, strict=True):
            factor = builder.load(builder.gep(factors, [line]))
            for vector, total in zip(values, totals, strict=True):
                builder.store(_plus_product(builder, builder.load(total), factor, vector), total)
    for line, totals in zip(lines, sums, strict=True):
        for at, total in zip(columns, totals, strict=True):
            to = _lanes_at(builder, lanes, _start_of(builder, out, line), at)
            builder.store(builder.fadd(builder.load(to, align=8), builder.load(total)), to, align=8)


@inlined
def set_line(_: Any, out: Any, line: Any, table: Any, source: Any, scale: Any) -> Any:
    """In a kernel: out[line, : table.shape[1]] = scale * table[source], for matrices as in `add_lines`."""
    if not (is_table(out) and is_table(table)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = [context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 2)]
        lines = (context.cast(builder, arguments[n], signature.args[n], types.intp) for n in (1, 3))
        to, start = (_start_of(builder, *pair) for pair in zip(arrays, lines, strict=True))
        for lanes, at in _runs(builder, builder.extract_value(arrays[1].shape, 1)):
            values = builder.load(_lanes_at(builder, lanes, start, at), align=8)
            scaled = builder.fmul(copies_of(builder, arguments[4], lanes), values)
            builder.store(scaled, _lanes_at(builder, lanes, to, at), align=8)
        return context.get_dummy_value()

    return types.void(out, line, table, source, types.float64), generate


@inlined
def fetch_line(_: Any, table: Any, line: Any) -> Any:
    """In a kernel: have the processor start to read table[line], which will soon be needed. It changes no result."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        index = context.cast(builder, arguments[1], line, types.intp)
        width = builder.extract_value(array.shape, 1) if table.ndim == 2 else index.type(1)
        start = builder.gep(array.data, [builder.mul(index, width)])
        final = builder.sub(width, width.type(1))
        with cgutils.for_range_slice(builder, width.type(0), final, width.type(PATCH)) as (at, _count):
            prefetch(builder, builder.gep(start, [at]))
        prefetch(builder, builder.gep(start, [final]))
        return context.get_dummy_value()

    return types.void(table, line), generate


@inlined
def fetch_ahead(_: Any, table: Any, line: Any) -> Any:
    """In a kernel that reads a table line by line: as `fetch_line`, for all of a line's worth, _AHEAD values on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        start = _start_of(builder, array, context.cast(builder, arguments[1], line, types.intp))
        width = builder.extract_value(array.shape, 1)
        with cgutils.for_range_slice(builder, width.type(0), width, width.type(8)) as (at, _count):
            prefetch(builder, builder.gep(start, [builder.add(at, at.type(_AHEAD))]))
        return context.get_dummy_value()

    return types.void(table, line), generate


def prefetch(builder: Any, address: Any) -> None:
    """Emit a hint: to read, into the nearest cache, as data. It is harmless at any address."""
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
    builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), flag(0), flag(3), flag(1)])


def _runs(builder: Any, width: Any) -> Iterator[tuple[int, Any]]:
    """Emit a walk along `width` values. The caller emits the work on each run, given its length and its start."""
    whole = builder.and_(width, width.type(-_LANES[0]))
    with cgutils.for_range_slice(builder, width.type(0), whole, width.type(_LANES[0])) as (at, _count):
        yield _LANES[0], at
    with builder.if_then(builder.icmp_unsigned("!=", width, whole)):
        for lanes in _LANES[1:]:  # the rest, by its binary digits
            with builder.if_then(builder.icmp_unsigned("!=", builder.and_(width, width.type(lanes)), width.type(0))):
                yield lanes, builder.and_(width, width.type(-2 * lanes))


def _start_of(builder: Any, array: Any, line: Any) -> Any:
    return builder.gep(array.data, [builder.mul(line, builder.extract_value(array.shape, 1))])


def _lanes_at(builder: Any, lanes: int, start: Any, at: Any) -> Any:
    """The address of start[at : at + lanes], as one vector."""
    return builder.bitcast(builder.gep(start, [at]), ir.VectorType(ir.DoubleType(), lanes).as_pointer())


def copies_of(builder: Any, value: Any, count: int) -> Any:
    """A vector of so many copies of a number."""
    position = ir.IntType(32)
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, position(0))
    return builder.shuffle_vector(first, first, ir.VectorType(position, count)(None))


def _plus_product(builder: Any, total: Any, factor: Any, values: Any) -> Any:
    """total + factor * values, for two vectors and a number."""
    product = builder.fmul(copies_of(builder, factor, total.type.count), values, flags=["contract"])
    return builder.fadd(total, product, flags=["contract"])


def add_terms(builder: Any, to: Any, width: Any, terms: list[tuple[Any, Any]]) -> None:
    """Emit to[:width] += the sum of factor * source[:width] over the terms (source, factor)."""
    for lanes, at in _runs(builder, width):
        total = builder.load(address := _lanes_at(builder, lanes, to, at), align=8)
        for source, factor in terms:
            total = _plus_product(builder, total, factor, builder.load(_lanes_at(builder, lanes, source, at), align=8))
        builder.store(total, address, align=8)
