"""A device's taps as independent terms: its columns, rotated so that CᴴΣ⁻¹C is diagonal."""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel.workspace import SignalSpace, Workspace
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.simd import combine_rows, weighted_dot

_JACOBI_SWEEPS = 30


@inlined
def separate(work: Workspace, space: SignalSpace, n: int) -> None:
    """Replaces a device's filters, s and q with those of the eigenvectors."""
    if work.signal.taps > 1:
        for j in range(work.aps):
            _separate_at(work, space, n * work.signal.taps, j)


@compiled
def _separate_at(work: Workspace, space: SignalSpace, first: int, j: int) -> None:
    taps, gram, vectors = work.signal.taps, space.taps.gram, space.taps.eigenvectors
    for t in range(taps):
        for k in range(space.filters.shape[1]):
            space.taps.filters[t, k] = space.filters[j * taps + t, k]
    for t in range(taps):
        atom, scale = work.atoms.rows[first + t, j], math.sqrt(work.atoms.gains[first + t, j])
        gram[t, t] = work.s[j * taps + t]
        for other in range(t + 1, taps):
            total = 0j
            for k in range(len(atom)):
                total += atom[k].conjugate() * space.taps.filters[other, k]
            gram[t, other], gram[other, t] = scale * total, scale * total.conjugate()
    _diagonalise(gram, vectors)
    for t in range(taps):
        u = space.filters[j * taps + t]
        for other in range(taps):
            space.taps.weights[other] = vectors[other, t]
        combine_rows(u, space.taps.weights, space.taps.filters)
        work.s[j * taps + t] = max(gram[t, t].real, 0.0)
        work.q[j * taps + t] = weighted_dot(u, u, work.basis.spectrum[j])


@compiled
def _diagonalise(matrix: np.ndarray, vectors: np.ndarray) -> None:
    """Jacobi's method for a small Hermitian matrix, in place."""
    size, trace = len(matrix), 0.0
    for a in range(size):
        trace += matrix[a, a].real
        for b in range(size):
            vectors[a, b] = a == b
    for _ in range(_JACOBI_SWEEPS):
        largest = 0.0
        for a in range(size):
            for b in range(a + 1, size):
                off = math.sqrt(matrix[a, b].real ** 2 + matrix[a, b].imag ** 2)
                if not off > 1e-15 * trace:
                    continue
                largest = max(largest, off)
                half = (matrix[b, b].real - matrix[a, a].real) / (2 * off)
                tangent = math.copysign(1.0, half) / (abs(half) + math.sqrt(1 + half * half))
                cosine = 1 / math.sqrt(1 + tangent * tangent)
                sine = matrix[a, b] * (tangent * cosine / off)
                for rotated in (matrix, vectors):
                    for k in range(size):
                        left, right = rotated[k, a], rotated[k, b]
                        rotated[k, a] = cosine * left - sine.conjugate() * right
                        rotated[k, b] = sine * left + cosine * right
                for k in range(size):
                    upper, lower = matrix[a, k], matrix[b, k]
                    matrix[a, k] = cosine * upper - sine * lower
                    matrix[b, k] = sine.conjugate() * upper + cosine * lower
        if largest < 1e-7 * trace:  # a sweep squares what is left
            break
