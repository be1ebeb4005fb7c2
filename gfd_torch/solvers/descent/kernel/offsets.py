"""Frequency offsets: turning a column, and scanning a whole grid for the price of a few points.

Against the offset, cᴴAc is a trigonometric polynomial whose coefficients are sums along the
diagonals of A. That holds in the original basis only, so Σ⁻¹ and Σ⁻¹SΣ⁻¹ are mirrored there during
a pass. A scan only proposes an offset; the step itself is measured as any other is.
"""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel import rician
from gfd_torch.solvers.descent.kernel.linalg import load_column
from gfd_torch.solvers.descent.kernel.workspace import SignalSpace, Workspace
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.simd import add_outer, combine_rows


@compiled
def turn(work: Workspace, space: SignalSpace, first: int, offset: int) -> None:
    """Whitens the taps that begin at atom `first` again, at one offset of the grid."""
    pilots = space.pilots[space.block[0] % len(space.pilots)]
    column, whitened = work.rows[0], work.rows[2]
    for atom in range(first, first + work.taps):
        load_column(work, pilots, atom, column)
        for k in range(len(space.turns)):
            column[k] *= space.turns[k, offset]
        for j in range(len(work.inverse)):
            combine_rows(whitened, column, work.exact_basis[j])
            for k in range(len(space.turns)):
                work.atoms[atom, j, k] = whitened[k]


@compiled
def _lift(space: SignalSpace, j: int, vector: np.ndarray, out: np.ndarray) -> None:
    """out = Wᴴ vector."""
    for k in range(len(vector)):
        space.lifted[2, k] = vector[k]
    combine_rows(out, space.lifted[2], space.adjoint[j])


@compiled
def _lift_filtered(
    work: Workspace, space: SignalSpace, j: int, u: np.ndarray, out: np.ndarray
) -> None:
    """out = Wᴴ Σ⁻¹ S u. Under Rician fading, R times the row in `seen` stands for S u."""
    weighted, solved = space.spare[0], space.spare[1]
    if space.factor:
        rician.apply_residual(space, j, space.seen[j], weighted)
    else:
        for k in range(len(u)):
            weighted[k] = u[k] * work.spectrum[j, k].real
    combine_rows(solved, weighted, work.inverse[j])
    _lift(space, j, solved, out)


@compiled
def rebuild_forms(work: Workspace, space: SignalSpace) -> None:
    aps, length = work.inverse.shape[:2]
    for j in range(aps):
        for k in range(length):
            for m in range(length):
                space.adjoint[j, m, k] = work.exact_basis[j, k, m].conjugate()
        u = work.solved[j]
        for k in range(length):
            combine_rows(u, work.basis[j, k], work.inverse[j])
            _lift(space, j, u, space.forms[0, j, k])
            if space.factor:
                rician.power_seen(space, j, u)
            _lift_filtered(work, space, j, u, space.forms[1, j, k])


@compiled
def mirror(work: Workspace, space: SignalSpace, j: int, term: int, weight: float) -> None:
    """Follows a step that is about to take `weight` · u uᴴ from Σ⁻¹."""
    u, h = space.lifted[0], space.lifted[1]
    _lift(space, j, space.filters[term], u)
    _lift_filtered(work, space, j, space.filters[term], h)
    for k in range(len(h)):
        h[k] -= weight * work.q[term] / 2 * u[k]
    add_outer(space.forms[0, j], -weight, u, u)
    add_outer(space.forms[1, j], -weight, u, h)
    add_outer(space.forms[1, j], -weight, h, u)


@inlined
def _add_lags(lags: np.ndarray, entry: complex, row: np.ndarray, later: np.ndarray) -> None:
    """One row's part of the conjugated coefficients. Real arithmetic lets it be vectorised."""
    for k in range(len(row)):
        real = row[k].real * later[k].real + row[k].imag * later[k].imag
        imaginary = row[k].imag * later[k].real - row[k].real * later[k].imag
        lags[k] += complex(
            entry.real * real - entry.imag * imaginary, entry.real * imaginary + entry.imag * real
        )


@compiled
def scan(work: Workspace, space: SignalSpace, n: int, first: int) -> None:
    """Fills `terms` with s and q at every offset, for a device that is out of the model. Taps are
    treated as if they did not overlap."""
    pilots = space.pilots[space.block[0] % len(space.pilots)]
    (aps, length), column, lags = work.inverse.shape[:2], space.lifted[0], space.lifted[1]
    for j in range(aps):
        for t in range(work.taps):
            term, atom = j * work.taps + t, first + t
            load_column(work, pilots, atom, column)
            scale = math.sqrt(work.gains[atom, j])
            for k in range(length):
                column[k] *= scale
            for kind in range(2):
                for k in range(length):
                    lags[k] = 0
                for m in range(length):
                    _add_lags(lags, column[m], space.forms[kind, j, m][m:length], column[m:])
                for k in range(length):
                    lags[k] = lags[k].conjugate()
                lags[0] *= 0.5
                combine_rows(space.grid, lags, space.turns)
                for f in range(space.offsets):
                    space.terms[kind, f, term] = max(2 * space.grid[f].real, 0.0)
            if space.factor:
                _add_mean(work, space, n, j)


@compiled
def _add_mean(work: Workspace, space: SignalSpace, n: int, j: int) -> None:
    column, matched = space.lifted[0], space.lifted[1]
    rician.load_mean(space, n, j, 1 + 0j)
    rician.apply_residual(space, j, space.mean[j], space.spare[0])
    combine_rows(space.spare[1], space.spare[0], work.inverse[j])
    _lift(space, j, space.spare[1], matched)
    for k in range(len(space.turns)):
        matched[k] = column[k] * matched[k].conjugate()
    combine_rows(space.grid, matched, space.turns)
    for f in range(space.offsets):
        value = space.grid[f]
        match = math.sqrt(value.real**2 + value.imag**2) if space.free_phase else value.real
        space.terms[1, f, j] = max(space.terms[1, f, j] + 2 * match + space.factor, 0.0)
