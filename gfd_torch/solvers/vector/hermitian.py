"""Hermitian matrices in compiled code. Only the upper triangle is worked out, for half the cost.

Entries below it, within a few places of the diagonal, are overwritten along the way.
"""

import math

import numpy as np

from gfd_torch.solvers.vector.compiler import compiled
from gfd_torch.solvers.vector.memory import ROW_MULTIPLE
from gfd_torch.solvers.vector.simd import add_outer, combine_rows, multiply, real_dot


@compiled
def gram(out: np.ndarray, scale: float, left: np.ndarray, right: np.ndarray, add: bool) -> None:
    """out = scale · leftᴴ right, or with `add` out += that, where the product is Hermitian."""
    size = len(out)
    for top in range(0, size, ROW_MULTIPLE):
        band = out[top : top + ROW_MULTIPLE, top:size]
        multiply(band, scale, left.T[top:], True, right[:, top:], add)


@compiled
def mirror(matrix: np.ndarray) -> None:
    """Fills the lower triangle from the upper."""
    for k in range(len(matrix)):
        matrix[k, k] = matrix[k, k].real
        for m in range(k):
            matrix[k, m] = matrix[m, k].conjugate()


@compiled
def cholesky(matrix: np.ndarray) -> bool:
    """Replaces a matrix with U, where UᴴU is the matrix. Returns whether it was definite."""
    size = len(matrix)
    for k in range(size):
        first, row = k - k % ROW_MULTIPLE, matrix[k]
        multiply(row[first:size], -1.0, matrix[:k, k], True, matrix[:k, first:], True)
        pivot = row[k].real
        if not pivot > 0:
            return False
        for m in range(k):
            row[m] = 0
        row[k] = pivot
        scale_row(row[k:size], 1 / math.sqrt(pivot))
    return True


@compiled
def solve_adjoint(upper: np.ndarray, rows: np.ndarray, triangular: bool) -> None:
    """Replaces `rows` with U⁻ᴴ rows. It is quicker if they are lower `triangular`."""
    for top in range(0, len(upper), 4):
        bottom = min(top + 4, len(upper))
        width = min(bottom, rows.shape[1]) if triangular else rows.shape[1]
        multiply(rows[top:bottom, :width], -1.0, upper.T[top:], True, rows[:top], True)
        for k in range(top, bottom):
            if k > top:
                multiply(rows[k, :width], -1.0, upper[top:k, k], True, rows[top:k], True)
            scale_row(rows[k, :width], 1 / upper[k, k].real)


@compiled
def scale_row(row: np.ndarray, factor: float) -> None:
    for k in range(len(row)):
        row[k] = complex(row[k].real * factor, row[k].imag * factor)


@compiled
def tridiagonalise(
    given: np.ndarray, matrix: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    """Householder's reduction, with `matrix` and two `rows` to work in. `out` gets the diagonal,
    and the squared moduli of the entries to its left."""
    size, v, w, unit = len(given), rows[0], rows[1], 1e-30
    for k in range(size):
        unit = max(unit, given[k, k].real)
    for k in range(size):
        for m in range(matrix.shape[1]):
            matrix[k, m] = given[k, m] if m < size else 0
        scale_row(matrix[k], 1 / unit)  # which keeps squares in range
    out[1, 0] = 0
    for k in range(size):
        out[0, k], first = unit * matrix[k, k].real, (k + 1) - (k + 1) % ROW_MULTIPLE
        for m in range(first, len(v)):
            v[m] = matrix[k, m] if k < m < size else 0
        energy = real_dot(v[first:], v[first:])
        if k + 1 < size:
            out[1, k + 1] = unit * unit * energy
        if k + 2 >= size or energy < 1e-30:
            continue
        lead, norm, rest = abs(v[k + 1]), math.sqrt(energy), matrix[k + 1 :, first:size]
        v[k + 1] = v[k + 1] * (1 + norm / lead) if lead > 1e-15 else norm
        scale_row(v[k + 1 : size], 1 / math.sqrt(norm * (norm + lead)))
        combine_rows(w[first:], v[k + 1 :], rest)
        half = real_dot(v[first:size], w[first:size]) / 2
        for m in range(k + 1, size):
            w[m] -= complex(half * v[m].real, half * v[m].imag)
        add_outer(rest, -1.0, v[k + 1 :], w[first:])
        add_outer(rest, -1.0, w[k + 1 :], v[first:])
