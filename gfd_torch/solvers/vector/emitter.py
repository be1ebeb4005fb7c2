"""The bodies of the vector primitives, as LLVM vector code.

They hold whole rows in registers, which the auto-vectoriser will not do for short complex rows
whose length is known only at run time. LLVM maps the vectors onto the machine's instruction set.
Addresses and strides are in bytes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

INDEX = ir.IntType(64)

# The most vectors in a tile of one row. Two accumulators for each must fit 16 registers.
_WIDEST = 6
_FUSED = ("contract",)


class Strided(NamedTuple):
    """A matrix: where it begins, and the distances between its rows and its columns."""

    address: Any
    row_stride: Any
    column_stride: Any = None


class Emitter:
    """Builds instructions on vectors of interleaved real and imaginary parts."""

    def __init__(self, context: Any, builder: Any, real: Any) -> None:
        self.builder, self.real = builder, context.get_value_type(real)
        self.is_wide = "+avx512f" in context.codegen().magic_tuple()[2]
        self.vector_bytes, self.real_bytes = 64 if self.is_wide else 32, real.bitwidth // 8
        self.lanes = self.vector_bytes // self.real_bytes
        self.vector = ir.VectorType(self.real, self.lanes)
        self.zero = ir.Constant(self.vector, [0.0] * self.lanes)

    def vectors_in(self, entries: Any) -> Any:
        each = self.lanes // 2
        return self.builder.udiv(self.builder.add(entries, INDEX(each - 1)), INDEX(each))

    def advance(self, address: Any, count: Any, stride: Any) -> Any:
        count, stride = (INDEX(n) if isinstance(n, int) else n for n in (count, stride))
        return self.builder.gep(address, [self.builder.mul(count, stride)])

    def _pointer(self, address: Any, index: Any) -> Any:
        at = self.advance(address, index, self.vector_bytes)
        return self.builder.bitcast(at, self.vector.as_pointer())

    def load(self, address: Any, index: Any) -> Any:
        return self.builder.load(self._pointer(address, index), align=4)

    def store(self, value: Any, address: Any, index: Any) -> None:
        self.builder.store(value, self._pointer(address, index), align=4)

    def shuffle(self, value: Any, order: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), self.lanes), order)
        return self.builder.shuffle_vector(value, value, mask)

    def splat(self, scalar: Any) -> Any:
        if scalar.type != self.real:
            scalar = self.builder.fptrunc(scalar, self.real)
        first = self.builder.insert_element(self.zero, scalar, INDEX(0))
        return self.shuffle(first, [0] * self.lanes)

    def parts(self, address: Any) -> list[Any]:
        """The real and the imaginary part of one entry, each across a whole vector."""
        places = (self.advance(address, k, self.real_bytes) for k in (0, 1))
        kind = self.real.as_pointer()
        return [self.splat(self.builder.load(self.builder.bitcast(at, kind))) for at in places]

    def swapped(self, value: Any) -> Any:
        return self.shuffle(value, [lane ^ 1 for lane in range(self.lanes)])

    def signed(self, value: Any) -> Any:
        """Times a swapped vector, this multiplies it by i · value."""
        return self.builder.fmul(value, ir.Constant(self.vector, [-1.0, 1.0] * (self.lanes // 2)))

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

    def accumulator(self) -> Any:
        slot = cgutils.alloca_once(self.builder, self.vector)
        self.builder.store(self.zero, slot)
        return slot

    def accumulate(self, slot: Any, a: Any, b: Any) -> None:
        self.builder.store(self.fma(a, b, self.builder.load(slot)), slot)

    def total(self, slot: Any) -> Any:
        """The sum of the lanes, in double precision."""
        value, half = self.builder.load(slot), self.lanes // 2
        while half:
            partners = self.shuffle(value, [k ^ half for k in range(self.lanes)])
            value, half = self.builder.fadd(value, partners), half // 2
        total = self.builder.extract_element(value, INDEX(0))
        return total if self.real == ir.DoubleType() else self.builder.fpext(total, ir.DoubleType())

    def tiles(self, entries: Any, widest: int, body: Callable[[Any, int], None]) -> None:
        """Calls body(first vector, width) to cover a row. The last two tiles share what is left,
        since a narrow one has too few sums under way to keep the multipliers busy."""
        builder, vectors = self.builder, self.vectors_in(entries)
        done = cgutils.alloca_once_value(builder, INDEX(0))
        top, end = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(top)
        builder.position_at_end(top)
        first = builder.load(done)
        left = builder.sub(vectors, first)
        half = builder.lshr(builder.add(left, INDEX(1)), INDEX(1))
        width = builder.select(builder.icmp_signed("<", half, INDEX(widest)), half, INDEX(widest))
        width = builder.select(builder.icmp_signed("<=", left, INDEX(widest)), left, width)
        builder.store(builder.add(first, width), done)
        switch = builder.switch(width, end)
        for case in range(1, widest + 1):
            switch.add_case(INDEX(case), block := builder.append_basic_block())
            builder.position_at_end(block)
            body(first, case)
            builder.branch(top)
        builder.position_at_end(end)

    def products(
        self, left: Strided, right: Strided, inner: Any, rows: int, width: int
    ) -> list[list[list[Any]]]:
        """For each row and vector of a tile, the sums that the real and the imaginary parts of
        `left` give."""
        sums = [[[self.accumulator() for _ in "ri"] for _ in range(width)] for _ in range(rows)]
        with cgutils.for_range(self.builder, inner) as loop:
            source = self.advance(right.address, loop.index, right.row_stride)
            vectors = [self.load(source, k) for k in range(width)]
            column = self.advance(left.address, loop.index, left.column_stride)
            for row in range(rows):
                parts = self.parts(self.advance(column, row, left.row_stride))
                for which, part in enumerate(parts):
                    for vector, pair in zip(vectors, sums[row], strict=True):
                        self.accumulate(pair[which], vector, part)
        return [[[self.builder.load(slot) for slot in pair] for pair in row] for row in sums]


def combine_rows(emit: Emitter, addresses: Any, sizes: Any, _: Any) -> None:
    (out, weights, matrix), (inner, entries, weight_stride, row_stride) = addresses, sizes

    def tile(first: Any, width: int) -> None:
        target, source = (emit.advance(at, first, emit.vector_bytes) for at in (out, matrix))
        left, unit = Strided(weights, 0, weight_stride), emit.signed(emit.splat(emit.real(1.0)))
        (sums,) = emit.products(left, Strided(source, row_stride), inner, 1, width)
        for k, (real, imaginary) in enumerate(sums):
            emit.store(emit.fma(emit.swapped(imaginary), unit, real), target, k)

    emit.tiles(entries, _WIDEST, tile)


def add_outer(emit: Emitter, addresses: Any, sizes: Any, scales: Any) -> None:
    (matrix, left, right), (rows, entries, left_stride, row_stride) = addresses, sizes
    builder = emit.builder

    def tile(first: Any, width: int) -> None:
        target, source = (emit.advance(at, first, emit.vector_bytes) for at in (matrix, right))
        plain = [builder.fmul(emit.load(source, k), emit.splat(scales[0])) for k in range(width)]
        rotated = [builder.fneg(emit.signed(emit.swapped(value))) for value in plain]
        with cgutils.for_range(builder, rows) as loop:
            real, imaginary = emit.parts(emit.advance(left, loop.index, left_stride))
            row = emit.advance(target, loop.index, row_stride)
            for k in range(width):
                value = emit.fma(plain[k], real, emit.load(row, k))
                emit.store(emit.fma(rotated[k], imaginary, value), row, k)

    emit.tiles(entries, _WIDEST, tile)


def update_and_combine(emit: Emitter, addresses: Any, sizes: Any, scales: Any) -> None:
    (out, weights, matrix), (rows, entries, distance, row_stride) = addresses, sizes
    builder, vector, entry = emit.builder, emit.advance(out, distance, 1), 2 * emit.real_bytes
    unit = emit.signed(emit.splat(emit.real(1.0)))

    def tile(first: Any, width: int) -> None:
        places = (emit.advance(at, first, emit.vector_bytes) for at in (out, matrix, vector))
        target, corner, source = places
        plain = [builder.fmul(emit.load(source, k), emit.splat(scales[0])) for k in range(width)]
        rotated = [builder.fneg(emit.signed(emit.swapped(value))) for value in plain]
        sums = [[emit.accumulator() for _ in "ri"] for _ in range(width)]
        with cgutils.for_range(builder, rows) as loop:
            real, imaginary = emit.parts(emit.advance(vector, loop.index, entry))
            parts = emit.parts(emit.advance(weights, loop.index, entry))
            row = emit.advance(corner, loop.index, row_stride)
            for k in range(width):
                value = emit.fma(rotated[k], imaginary, emit.fma(plain[k], real, emit.load(row, k)))
                emit.store(value, row, k)
                for slot, part in zip(sums[k], parts, strict=True):
                    emit.accumulate(slot, value, part)
        for k, pair in enumerate(sums):
            real, imaginary = map(builder.load, pair)
            emit.store(emit.fma(emit.swapped(imaginary), unit, real), target, k)

    emit.tiles(entries, _WIDEST if emit.is_wide else 2, tile)


def multiply(emit: Emitter, addresses: Any, sizes: Any, scales: Any) -> None:
    """`scales` are the factors on the real and the imaginary parts of the left matrix."""
    (out, left, right), builder = addresses, emit.builder
    rows, inner, entries, out_stride, left_stride, column_stride, right_stride, adds = sizes
    real_scale, imaginary_scale = emit.splat(scales[0]), emit.signed(emit.splat(scales[1]))

    def band(start: Any, count: Any, height: int, widest: int) -> None:
        def tile(first: Any, width: int) -> None:
            target, source = (emit.advance(at, first, emit.vector_bytes) for at in (out, right))
            with cgutils.for_range(builder, count) as loop:
                top = builder.add(start, builder.mul(loop.index, INDEX(height)))
                factors = Strided(emit.advance(left, top, left_stride), left_stride, column_stride)
                sums = emit.products(factors, Strided(source, right_stride), inner, height, width)
                is_added = builder.icmp_signed("!=", adds, INDEX(0))
                for row in range(height):
                    at = emit.advance(target, builder.add(top, INDEX(row)), out_stride)
                    for k, (real, imaginary) in enumerate(sums[row]):
                        value = builder.select(is_added, emit.load(at, k), emit.zero)
                        value = emit.fma(real, real_scale, value)
                        emit.store(emit.fma(emit.swapped(imaginary), imaginary_scale, value), at, k)

        with builder.if_then(builder.icmp_signed(">", count, INDEX(0))):
            emit.tiles(entries, widest, tile)

    height = 4 if emit.is_wide else 2  # with three vectors, that nearly fills the registers
    bands = builder.udiv(rows, INDEX(height))
    done = builder.mul(bands, INDEX(height))
    band(INDEX(0), bands, height, 3)
    band(done, builder.sub(rows, done), 1, _WIDEST)


def quadratic_forms(emit: Emitter, addresses: Any, sizes: Any, _: Any) -> None:
    (out, upper, columns), (length, entries, upper_stride, row_stride) = addresses, sizes
    builder, height = emit.builder, 4 if emit.is_wide else 2
    entry, unit = 2 * emit.real_bytes, emit.signed(emit.splat(emit.real(1.0)))
    bands = builder.udiv(builder.add(length, INDEX(height - 1)), INDEX(height))

    def tile(first: Any, width: int) -> None:
        target, source = (emit.advance(at, first, emit.vector_bytes) for at in (out, columns))
        totals = [emit.accumulator() for _ in range(width)]
        with cgutils.for_range(builder, bands) as loop:
            top = builder.mul(loop.index, INDEX(height))
            corner = emit.advance(emit.advance(upper, top, upper_stride), top, entry)
            below = Strided(emit.advance(source, top, row_stride), row_stride)
            left, inner = Strided(corner, upper_stride, entry), builder.sub(length, top)
            for row, sums in enumerate(emit.products(left, below, inner, height, width)):
                own = emit.advance(below.address, row, row_stride)
                for k, (real, imaginary) in enumerate(sums):
                    product = emit.fma(emit.swapped(imaginary), unit, real)
                    emit.accumulate(totals[k], product, emit.load(own, k))
        for k, total in enumerate(map(builder.load, totals)):
            emit.store(builder.fadd(total, emit.swapped(total)), target, k)

    emit.tiles(entries, 3, tile)
