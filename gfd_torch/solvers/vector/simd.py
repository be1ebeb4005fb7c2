"""Three vector primitives, emitted as LLVM vector code.

They hold whole rows in registers, which the auto-vectoriser will not do for short complex rows
whose length is known only at run time. Rows are contiguous and zero-padded to ROW_MULTIPLE
entries. LLVM maps the vectors onto whichever instruction set the machine has.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

ROW_MULTIPLE = 8

# Callers leave out an intrinsic's first argument, which numba's annotations do not say.
intrinsic: Any = extending.intrinsic

# Vectors per register tile, tried widest first. Two accumulators each must fit 16 registers.
_TILES = (6, 5, 4, 3, 2, 1)
_FUSED = ("contract",)
_INDEX = ir.IntType(64)


class _Emitter:
    """Builds instructions on vectors of interleaved real and imaginary parts."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        real = signature.args[0].dtype.underlying_float
        bits = 512 if "+avx512f" in context.codegen().magic_tuple()[2] else 256
        self.lanes = bits // real.bitwidth
        self.real = context.get_value_type(real)
        self.vector = ir.VectorType(self.real, self.lanes)
        self.zero = ir.Constant(self.vector, [0.0] * self.lanes)

    def extent(self, array: Any, axis: int) -> Any:
        return cgutils.unpack_tuple(self.builder, array.shape)[axis]

    def vectors_in_row(self, array: Any) -> Any:
        return self.builder.udiv(self.extent(array, -1), _INDEX(self.lanes // 2))

    def address(self, array: Any, kind: Any, index: Any, offset: int) -> Any:
        base = self.builder.bitcast(array.data, kind.as_pointer())
        return self.builder.gep(base, [self.builder.add(index, _INDEX(offset))])

    def load(self, array: Any, index: Any, offset: int = 0) -> Any:
        return self.builder.load(self.address(array, self.vector, index, offset), align=4)

    def store(self, value: Any, array: Any, index: Any, offset: int) -> None:
        self.builder.store(value, self.address(array, self.vector, index, offset), align=4)

    def shuffle(self, value: Any, order: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), self.lanes), order)
        return self.builder.shuffle_vector(value, value, mask)

    def splat(self, scalar: Any) -> Any:
        return self.shuffle(
            self.builder.insert_element(self.zero, scalar, _INDEX(0)), [0] * self.lanes
        )

    def parts(self, array: Any, index: Any) -> list[Any]:
        """The real and the imaginary part of one entry, each across a whole vector."""
        doubled = self.builder.add(index, index)
        return [
            self.splat(self.builder.load(self.address(array, self.real, doubled, k)))
            for k in (0, 1)
        ]

    def times_i(self, value: Any) -> Any:
        swapped = self.shuffle(value, [lane ^ 1 for lane in range(self.lanes)])
        return self.builder.fmul(swapped, ir.Constant(self.vector, [-1.0, 1.0] * (self.lanes // 2)))

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)

    def accumulator(self) -> Any:
        slot = cgutils.alloca_once(self.builder, self.vector)
        self.builder.store(self.zero, slot)
        return slot

    def accumulate(self, slot: Any, a: Any, b: Any) -> None:
        self.builder.store(self.fma(a, b, self.builder.load(slot)), slot)

    def total(self, slot: Any) -> Any:
        value, half = self.builder.load(slot), self.lanes // 2
        while half:
            value = self.builder.fadd(
                value, self.shuffle(value, [k ^ half for k in range(self.lanes)])
            )
            half //= 2
        return self.builder.extract_element(value, _INDEX(0))

    def tiles(self, vectors: Any, body: Callable[[Any, int], None]) -> None:
        """Calls body(first vector, width) to cover a row with as few tiles as fit."""
        builder, done = self.builder, _INDEX(0)
        for width in _TILES:
            count = builder.udiv(builder.sub(vectors, done), _INDEX(width))
            with cgutils.for_range(builder, count) as loop:
                body(builder.add(done, builder.mul(loop.index, _INDEX(width))), width)
            done = builder.add(done, builder.mul(count, _INDEX(width)))


def _contiguous(*arrays: Any) -> bool:
    return all(array.layout == "C" and array.dtype == arrays[0].dtype for array in arrays)


@intrinsic
def combine_rows(_: Any, out: Any, weights: Any, matrix: Any) -> Any:
    """out = Σ_k weights[k] · matrix[k]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = _Emitter(context, builder, signature, arguments)
        out, weights, matrix = emit.arguments
        vectors = emit.vectors_in_row(matrix)

        def tile(first: Any, width: int) -> None:
            sums = [(emit.accumulator(), emit.accumulator()) for _ in range(width)]
            with cgutils.for_range(builder, emit.extent(matrix, 0)) as loop:
                parts = emit.parts(weights, loop.index)
                start = builder.add(builder.mul(loop.index, vectors), first)
                for offset, pair in enumerate(sums):
                    row = emit.load(matrix, start, offset)
                    for slot, part in zip(pair, parts, strict=True):
                        emit.accumulate(slot, row, part)
            for offset, (real, imaginary) in enumerate(sums):
                value = builder.fadd(builder.load(real), emit.times_i(builder.load(imaginary)))
                emit.store(value, out, first, offset)

        emit.tiles(vectors, tile)

    return (
        (types.void(out, weights, matrix), generate) if _contiguous(out, weights, matrix) else None
    )


@intrinsic
def add_outer(_: Any, matrix: Any, scale: Any, left: Any, right: Any) -> Any:
    """matrix[k] += scale · conj(left[k]) · right, for a real scale."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = _Emitter(context, builder, signature, arguments)
        matrix, scale, left, right = emit.arguments
        vectors = emit.vectors_in_row(matrix)

        def tile(first: Any, width: int) -> None:
            factor = emit.splat(scale)
            plain = [builder.fmul(emit.load(right, first, k), factor) for k in range(width)]
            turned = [builder.fneg(emit.times_i(value)) for value in plain]
            with cgutils.for_range(builder, emit.extent(matrix, 0)) as loop:
                real, imaginary = emit.parts(left, loop.index)
                start = builder.add(builder.mul(loop.index, vectors), first)
                for k in range(width):
                    row = emit.fma(plain[k], real, emit.load(matrix, start, k))
                    emit.store(emit.fma(turned[k], imaginary, row), matrix, start, k)

        emit.tiles(vectors, tile)

    signature = types.void(matrix, matrix.dtype.underlying_float, left, right)
    return (signature, generate) if _contiguous(matrix, left, right) else None


@intrinsic
def weighted_dot(_: Any, a: Any, b: Any, weights: Any) -> Any:
    """Re Σ_k w_k conj(a[k]) b[k], where weights[k] holds w_k in both of its parts."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit = _Emitter(context, builder, signature, arguments)
        slot = emit.accumulator()
        with cgutils.for_range(builder, emit.vectors_in_row(emit.arguments[0])) as loop:
            a, b, weights = (emit.load(array, loop.index) for array in emit.arguments)
            emit.accumulate(slot, builder.fmul(a, weights), b)
        total = emit.total(slot)
        return total if emit.real == ir.DoubleType() else builder.fpext(total, ir.DoubleType())

    return (types.float64(a, b, weights), generate) if _contiguous(a, b, weights) else None
