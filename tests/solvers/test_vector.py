"""The compiled vector primitives against NumPy, at sizes that take every shape of tile."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import gaussian
from llvmlite import binding, ir
from numba import types

from gfd_torch.solvers.vector import emitter, hermitian, simd
from gfd_torch.solvers.vector.compiler import callable_from_python
from gfd_torch.solvers.vector.memory import aligned, padded

SIZES = (1, 3, 8, 13, 30, 49, 56, 103)


def stored(values, rows=0):
    """Padded, as the primitives need."""
    out = aligned(np.complex64, max(len(values), rows), padded(values.shape[1]))
    out[: len(values), : values.shape[1]] = values
    return out


def close(found, expected):
    found = found[tuple(map(slice, expected.shape))]
    np.testing.assert_allclose(found, expected, atol=2e-5 * max(abs(expected).max(), 1))


@callable_from_python
def products(out, left, right, square, rows, upper, columns):
    simd.multiply(out, -0.5, left.T, True, right, True)
    simd.update_and_combine(rows[0], rows[1], square, 0.25, rows[2])
    simd.add_outer(square, 2.0, rows[1], rows[2])
    simd.combine_rows(rows[3], left[:, 0], right)
    simd.quadratic_forms(rows[4], upper, columns)


@pytest.mark.parametrize("size", SIZES)
def test_products(size):
    check_products(products, size)


def check_products(products, size):
    rng, height = np.random.default_rng(size), size % 7 + 3
    out, left, right, square, rows, columns = (
        gaussian(rng, *shape)
        for shape in [
            (height, size),
            (11, height),
            (11, size),
            (size, size),
            (5, size),
            (height, size),
        ]
    )
    upper = np.triu(gaussian(rng, height, height))
    found = [*map(stored, (out, left, right, square, rows))]
    products(*found, stored(upper, 16), stored(columns, 16)[:height])
    close(found[0], out - 0.5 * left.conj().T @ right)
    square += 0.25 * np.outer(rows[2].conj(), rows[2])
    close(found[4][0], rows[1] @ square)
    close(found[3], square + 2 * np.outer(rows[1].conj(), rows[2]))
    close(found[4][3], left[:, 0] @ right)
    close(found[4][4].real, (columns.conj() * (upper @ columns)).sum(0).real)


@pytest.mark.parametrize("features", ["", "+avx512f"], ids=["usual tiles", "AVX-512's tiles"])
def test_products_on_a_cpu_without_avx(features, monkeypatch):
    """LLVM splits the vectors for the most basic CPU of this kind, whichever they were cut for."""
    context = SimpleNamespace(
        get_value_type=lambda _: ir.FloatType(),
        codegen=lambda: SimpleNamespace(magic_tuple=lambda: ("", "", features)),
    )
    module, names = ir.Module(), {}
    for name in "combine_rows", "add_outer", "update_and_combine", "quadratic_forms", "multiply":
        sizes, scales = (8, 2) if name == "multiply" else (4, 1)
        kinds = [simd._ADDRESS] * 3 + [emitter.INDEX] * sizes + [ir.DoubleType()] * scales
        names[name] = f"basic_{name}_{len(features)}"
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), names[name])
        builder, given = ir.IRBuilder(function.append_basic_block()), function.args
        emit = emitter.Emitter(context, builder, types.float32)
        getattr(emitter, name)(emit, given[:3], given[3:-scales], given[-scales:])
        builder.ret_void()
    machine = binding.Target.from_default_triple().create_target_machine(cpu="generic", opt=0)
    code = binding.parse_assembly(str(module))
    engine = binding.create_mcjit_compiler(code, machine)
    engine.finalize_object()
    for symbol in names.values():
        binding.add_symbol(symbol, engine.get_function_address(symbol))
    monkeypatch.setattr(simd, "_symbol", lambda name, _: names[name])
    basic = callable_from_python(products.py_func)
    for size in SIZES:
        check_products(basic, size)
    assert names["multiply"] in basic.inspect_llvm(basic.signatures[0])


@callable_from_python
def factor(rows, matrix, spare, right, bands):
    hermitian.gram(matrix, 1.0, rows, rows, False)
    hermitian.mirror(matrix)
    hermitian.tridiagonalise(matrix, spare, rows, bands)
    is_definite = hermitian.cholesky(matrix)
    hermitian.solve_adjoint(matrix, right, False)
    return is_definite


@pytest.mark.parametrize("size", SIZES)
def test_hermitian_factors(size):
    rng = np.random.default_rng(size)
    rows, right, bands = (
        gaussian(rng, 3 * size + 2, size),
        gaussian(rng, size, 5),
        np.zeros((2, size)),
    )
    gram, (upper, spare), solved = (
        rows.conj().T @ rows,
        aligned(np.complex64, 2, size, padded(size)),
        stored(right),
    )
    assert factor(stored(rows), upper, spare, solved, bands)
    close(upper, np.linalg.cholesky(gram).conj().T)
    close(solved, np.linalg.solve(np.linalg.cholesky(gram), right))
    tridiagonal = np.diag(bands[0]) + np.diag(np.sqrt(bands[1, 1:]), -1)
    close(np.linalg.eigvalsh(tridiagonal), np.linalg.eigvalsh(gram))
    assert not factor(stored(0 * rows), upper, spare, solved, bands)
