"""The kernel's change of basis, and the inverse of the model covariance in that basis."""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel.workspace import Workspace
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.simd import add_outer, combine_rows, weighted_dot

# A pilot that whitening shrinks below this share of the usual power has lost digits.
_CANCELLED = 1e-2


@compiled
def find_basis(work: Workspace, j: int, covariance: np.ndarray) -> None:
    """W from a pivoted LDLᴴ elimination of S, which may be singular."""
    length = len(covariance)
    basis, residual, pivots = work.exact_basis[j], work.residual, work.diagonal
    row, column, in_order = work.rows[0], work.rows[1], work.rows[2]
    largest, rank = 0.0, 0
    for k in range(length):
        for m in range(len(row)):  # the padding too, which a failed block may have spoilt
            residual[k, m] = covariance[m, k] if m < length else 0
            basis[k, m] = 0
        basis[k, k] = 1
        pivots[k] = -1.0  # not yet eliminated
        largest = max(largest, covariance[k, k].real)
    for _ in range(length):
        pick, pivot = 0, -math.inf
        for k in range(length):
            if pivots[k] < 0 and residual[k, k].real > pivot:
                pick, pivot = k, residual[k, k].real
        pivots[pick] = pivot if pivot > 1e-14 * largest else 0.0
        if pivots[pick] > 0:
            for k in range(length):
                row[k] = residual[pick, k] if pivots[k] < 0 else 0
                column[k] = basis[k, pick].conjugate()
            add_outer(residual, -1 / pivot, row, row)
            add_outer(basis, -1 / pivot, column, row)
            work.products[0] += 2
            in_order[rank] = pivot
            rank += 1

    # Scale as if S had a floor, because with few antennas it has false nulls. The pivots fall,
    # and three quarters of the way along they are past the strong devices.
    floor, total = 1 + (in_order[3 * rank // 4].real if rank else 0.0), 0.0
    for m in range(length):
        for k in range(length):
            total += (basis[k, m].real ** 2 + basis[k, m].imag ** 2) / (pivots[m] + floor)
    work.level[j] = length / total
    for m in range(length):
        work.spectrum[j, m] = pivots[m] / (pivots[m] + floor) * (1 + 1j)
        pivots[m] = 1 / math.sqrt(pivots[m] + floor)
    columns = len(work.atoms) - length
    for k in range(length):
        for m in range(length):
            basis[k, m] = complex(basis[k, m].real * pivots[m], basis[k, m].imag * pivots[m])
            work.basis[j, k, m] = work.atoms[columns + k, j, m] = basis[k, m]


@inlined
def load_column(work: Workspace, pilots: np.ndarray, atom: int, column: np.ndarray) -> None:
    """An atom's column in double precision and at unit norm, before it is whitened."""
    shift, tap = divmod(atom, work.taps)
    (pilot, delay), length = divmod(shift, work.delays), len(pilots)
    for k in range(len(column)):
        column[k] = 0
    for k in range(length):
        column[k + delay] = pilots[k - tap, pilot] * work.per_pilot[1, pilot]  # wraps below zero


@compiled
def whiten_pilots(work: Workspace, pilots: np.ndarray, gains: np.ndarray) -> None:
    """Fills the atoms and their gains."""
    (length, count), energy, scale = pilots.shape, work.per_pilot[0], work.per_pilot[1]
    for i in range(count):
        energy[i] = 0
    for k in range(length):
        for i in range(count):
            energy[i] += pilots[k, i].real ** 2 + pilots[k, i].imag ** 2
    for i in range(count):
        scale[i] = 1 / math.sqrt(energy[i]) if energy[i] > 0 else 0.0
    work.products[0] += (len(work.atoms) - len(work.diagonal)) * len(gains)
    choices, width = count // gains.shape[1], len(work.staged) - 1
    for first in range(0, count, width):
        staged = min(width, count - first)
        for k in range(length):  # a strip of columns at a time uses every cache line whole
            strip, factors = pilots[k, first:], scale[first:]
            for n in range(staged):
                work.staged[n, k] = complex(strip[n].real * factors[n], strip[n].imag * factors[n])
        for j in range(len(gains)):
            for i in range(first, first + staged):
                gain = gains[j, i if choices == 1 else i // choices] * energy[i]
                for tap in range(work.taps):
                    for k in range(length if tap else 0):
                        work.staged[width, k] = work.staged[i - first, (k - tap) % length]
                    pilot = work.staged[width if tap else i - first]
                    for delay in range(work.delays):
                        index = (i * work.delays + delay) * work.taps + tap
                        atom = work.atoms[index, j]
                        combine_rows(atom, pilot, work.basis[j][delay : delay + length])
                        work.gains[index, j] = gain * work.tap_powers[tap]
                        if weighted_dot(atom, atom, work.ones) * work.level[j] < _CANCELLED:
                            load_column(work, pilots, index, work.rows[0])
                            combine_rows(work.rows[2], work.rows[0], work.exact_basis[j])
                            for k in range(len(work.diagonal)):
                                atom[k] = work.rows[2, k]


@compiled
def rebuild_inverse(work: Workspace, j: int, activity: np.ndarray, powers: np.ndarray) -> float:
    """Inverts Σ_j afresh. Returns max_l Σ_ll (Σ⁻¹)_ll, the factor by which rounding grew."""
    matrix, row, diagonal = work.inverse[j], work.solved[j], work.diagonal
    length, devices = len(matrix), len(activity)
    for k in range(length):
        for m in range(len(row)):
            matrix[k, m] = 0
    for i in range(devices):
        if activity[i] > 0:
            for atom in range(work.first_atom[i], work.first_atom[i] + work.taps):
                power = activity[i] * work.gains[atom, j]
                if power > 0:
                    add_outer(matrix, -power, work.atoms[atom, j], work.atoms[atom, j])
                    work.products[0] += 1
    for k in range(length):
        unit = work.atoms[len(work.atoms) - length + k, j]
        add_outer(matrix, -powers[k] - 1, unit, unit)
    work.products[0] += length
    for k in range(length):
        diagonal[k] = -matrix[k, k].real
    # The sweep operator turns a definite matrix, here -Σ, into minus its inverse.
    for k in range(length):
        pivot = matrix[k, k].real
        if not pivot < 0:
            return math.inf
        for m in range(len(row)):
            row[m] = matrix[k, m]
        for m in range(length):
            matrix[k, m] = matrix[m, k] = 0
        row[k] = -1
        add_outer(matrix, -1 / pivot, row, row)
    work.products[0] += length
    work.drift[j] = 0
    growth = 0.0
    for k in range(length):
        growth = max(growth, diagonal[k] * matrix[k, k].real)
    return growth
