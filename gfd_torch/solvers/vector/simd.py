"""Complex vector and matrix products for compiled code, in either precision.

A row's entries are contiguous, and it is padded to ROW_MULTIPLE of them, which may all be read and
written. Rows, weights and left-hand factors may lie at any stride, so transposing those is free.

Each product is compiled once and then called by name. Expanded at every use, they would take most
of a kernel's compiling time.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils

from gfd_torch.solvers.vector import emitter
from gfd_torch.solvers.vector.compiler import native
from gfd_torch.solvers.vector.emitter import INDEX, Emitter

# Callers leave out an intrinsic's first argument, which numba's annotations do not say.
intrinsic: Any = extending.intrinsic

_ADDRESS, _UNUSED = ir.IntType(8).as_pointer(), ir.DoubleType()(0.0)


_body: Any = None  # each copy of the two forms below is given its own


def _short_form(a, b, c, n0, n1, n2, n3, x):  # type: ignore[no-untyped-def]
    _body((a, b, c), (n0, n1, n2, n3), (x,))


def _long_form(a, b, c, n0, n1, n2, n3, n4, n5, n6, n7, x, y):  # type: ignore[no-untyped-def]
    _body((a, b, c), (n0, n1, n2, n3, n4, n5, n6, n7), (x, y))


def _symbol(name: str, real: Any) -> str:
    return f"gfd_torch_{name}_{real}"


def _define(body: Callable[..., None], real: Any, form: Any, sizes: int, scales: int) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        body(
            Emitter(context, builder, real), *(cgutils.unpack_tuple(builder, a) for a in arguments)
        )

    def typed(_: Any, addresses: Any, numbers: Any, factors: Any) -> Any:
        return types.void(addresses, numbers, factors), generate

    name = _symbol(body.__name__, real)
    signature = types.void(*[types.voidptr] * 3, *[types.int64] * sizes, *[types.float64] * scales)
    function = native(form, name, signature, _body=intrinsic(typed))
    binding.add_symbol(name, function.address)
    return function


_DEFINED = [
    _define(body, real, *form)
    for real in (types.float32, types.float64)
    for body, form in (
        (emitter.combine_rows, (_short_form, 4, 1)),
        (emitter.add_outer, (_short_form, 4, 1)),
        (emitter.update_and_combine, (_short_form, 4, 1)),
        (emitter.quadratic_forms, (_short_form, 4, 1)),
        (emitter.multiply, (_long_form, 8, 2)),
    )
]


class _Array:
    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.address = builder.bitcast(array.data, _ADDRESS)
        # A vector is a matrix of one row.
        self.shape = [INDEX(1), *cgutils.unpack_tuple(builder, array.shape)][-2:]
        self.strides = [INDEX(0), *cgutils.unpack_tuple(builder, array.strides)][-2:]


def _typed(result: Any, kinds: Sequence[Any], emit: Callable[..., Any]) -> Any:
    """An intrinsic's signature and code, if its arrays have one precision."""
    arrays = [kind for kind in kinds if isinstance(kind, types.Array)]
    real = arrays[0].dtype.underlying_float

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values = [
            _Array(context, builder, kind, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(kinds, arguments, strict=True)
        ]
        return emit(Emitter(context, builder, real), real, *values)

    alike = all(array.dtype == arrays[0].dtype for array in arrays)
    return (result(*kinds), generate) if alike else None


def _calling(name: str, kinds: Sequence[Any], arguments: Callable[..., list[Any]]) -> Any:
    """An intrinsic that calls a product. `arguments` turns its own into those of `emitter`'s."""

    def code(emit: Emitter, real: Any, *values: Any) -> None:
        builder = emit.builder
        given = [v.address if isinstance(v, _Array) else v for v in arguments(builder, *values)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, _symbol(name, real)), given
        )

    return _typed(types.void, kinds, code)


@intrinsic
def combine_rows(_: Any, out: Any, weights: Any, matrix: Any) -> Any:
    """out = Σ_k weights[k] · matrix[k]."""

    def arguments(_: Any, out: _Array, weights: _Array, matrix: _Array) -> list[Any]:
        return [out, weights, matrix, *matrix.shape, weights.strides[1], matrix.strides[0], _UNUSED]

    return _calling("combine_rows", (out, weights, matrix), arguments)


@intrinsic
def add_outer(_: Any, matrix: Any, scale: Any, left: Any, right: Any) -> Any:
    """matrix[k] += scale · conj(left[k]) · right, for a real scale."""

    def arguments(_: Any, matrix: _Array, scale: Any, left: _Array, right: _Array) -> list[Any]:
        return [matrix, left, right, *matrix.shape, left.strides[1], matrix.strides[0], scale]

    return _calling("add_outer", (matrix, types.float64, left, right), arguments)


@intrinsic
def update_and_combine(_: Any, out: Any, weights: Any, matrix: Any, scale: Any, u: Any) -> Any:
    """add_outer(matrix, scale, u, u) and then combine_rows(out, weights, matrix), for one reading
    of the matrix. The weights are contiguous."""

    def arguments(builder: Any, *values: Any) -> list[Any]:
        out, weights, matrix, scale, u = values
        distance = builder.sub(*(builder.ptrtoint(array.address, INDEX) for array in (u, out)))
        return [out, weights, matrix, *matrix.shape, distance, matrix.strides[0], scale]

    return _calling("update_and_combine", (out, weights, matrix, types.float64, u), arguments)


@intrinsic
def multiply(_: Any, out: Any, scale: Any, left: Any, conjugate: Any, right: Any, add: Any) -> Any:
    """out = scale · left @ right, with `left` conjugated or not, or with `add` out += that.
    `out` gives the number of rows and columns, and `right` the length of the sums."""

    def arguments(builder: Any, *values: Any) -> list[Any]:
        out, scale, left, conjugate, right, add = values
        sizes = out.shape[0], right.shape[0], out.shape[1]
        strides = out.strides[0], *left.strides, right.strides[0]
        scales = scale, builder.select(conjugate, builder.fneg(scale), scale)
        return [out, left, right, *sizes, *strides, builder.zext(add, INDEX), *scales]

    flag = types.boolean
    return _calling("multiply", (out, types.float64, left, flag, right, flag), arguments)


@intrinsic
def quadratic_forms(_: Any, out: Any, upper: Any, columns: Any) -> Any:
    """Both parts of out[n] become Re cᴴ U c for column n, where U is upper triangular. Below their
    last rows, `columns` must have zeros and `upper` finite values, up to a multiple of four."""

    def arguments(_: Any, out: _Array, upper: _Array, columns: _Array) -> list[Any]:
        return [out, upper, columns, *columns.shape, upper.strides[0], columns.strides[0], _UNUSED]

    return _calling("quadratic_forms", (out, upper, columns), arguments)


def _dot(emit: Emitter, _: Any, *arrays: _Array) -> Any:
    slot = emit.accumulator()
    with cgutils.for_range(emit.builder, emit.vectors_in(arrays[0].shape[1])) as loop:
        a, b, *weights = (emit.load(array.address, loop.index) for array in arrays)
        emit.accumulate(slot, emit.builder.fmul(a, *weights) if weights else a, b)
    return emit.total(slot)


@intrinsic
def weighted_dot(_: Any, a: Any, b: Any, weights: Any) -> Any:
    """Re Σ_k w_k conj(a[k]) b[k], where weights[k] holds w_k in both of its parts."""
    return _typed(types.float64, (a, b, weights), _dot)


@intrinsic
def real_dot(_: Any, a: Any, b: Any) -> Any:
    """Re Σ_k conj(a[k]) b[k]."""
    return _typed(types.float64, (a, b), _dot)
