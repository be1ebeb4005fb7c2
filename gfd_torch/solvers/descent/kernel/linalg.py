"""The kernel's change of basis, and the inverse of the model covariance in that basis."""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel.workspace import Workspace
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.hermitian import gram, mirror
from gfd_torch.solvers.vector.simd import add_outer, combine_rows, real_dot, update_and_combine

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
            work.basis[j, k, m] = work.whitener[j, m, k] = basis[k, m]
            work.atoms[columns + k, j, m] = basis[k, m]


@compiled
def load_pilots(work: Workspace, pilots: np.ndarray) -> None:
    (length, count), energy, scale = pilots.shape, work.per_pilot[0], work.per_pilot[1]
    for i in range(count):
        energy[i] = 0
    for k in range(length):
        for i in range(count):
            energy[i] += pilots[k, i].real ** 2 + pilots[k, i].imag ** 2
    for i in range(count):
        scale[i] = 1 / math.sqrt(energy[i]) if energy[i] > 0 else 0.0
    for k in range(length):
        row, column = pilots[k], work.columns[k]
        for i in range(count):
            column[i] = complex(row[i].real * scale[i], row[i].imag * scale[i])


@inlined
def _locate(work: Workspace, n: int) -> tuple[int, int, int]:
    """The pilot, the delay and the offset of a device's candidate."""
    if len(work.slopes) == 1:
        return n, 0, 0
    shift, offset = divmod(work.chosen[n], work.phase_ramps.shape[1])
    choice, delay = divmod(shift, work.delays)
    return n * work.choices + choice, delay, offset


@inlined
def _load_column(
    work: Workspace, pilots: np.ndarray, scale: float, n: int, tap: int, column: np.ndarray
) -> None:
    """A tap of a device's candidate, times `scale`."""
    (pilot, delay, offset), length = _locate(work, n), len(pilots)
    for k in range(len(column)):
        column[k] = 0
    for k in range(length):
        entry = pilots[k - tap, pilot]  # wraps below zero
        column[k + delay] = complex(entry.real * scale, entry.imag * scale)
    for k in range(len(work.phase_ramps) if work.phase_ramps.shape[1] > 1 else 0):
        column[k] *= work.phase_ramps[k, offset]


@compiled
def whiten(work: Workspace, pilots: np.ndarray, first: int, last: int, weak_too: bool) -> None:
    """Makes the atoms that are missing, for those devices from `first` to before `last` that are
    `wanted`."""
    aps, staged, columns = len(work.level), work.panels[0, 0], work.columns[: len(pilots)]
    for n in range(first, last):
        missing = False
        for j in range(aps if work.wanted[n] else 0):
            missing |= not work.is_whitened[n, j] and (weak_too or not work.is_weak[j, n])
        for tap in range(work.taps if missing else 0):
            index, pilot = n * work.taps + tap, _locate(work, n)[0]
            _load_column(work, columns, 1.0, n, tap, staged)
            for j in range(aps):
                if work.is_whitened[n, j] or (work.is_weak[j, n] and not weak_too):
                    continue
                atom, power = work.atoms[index, j], work.per_pilot[0, pilot] * work.tap_powers[tap]
                combine_rows(atom, staged, work.basis[j])
                work.gains[index, j] = work.link_gains[j, n] * power
                if real_dot(atom, atom) * work.level[j] < _CANCELLED:
                    _load_column(work, pilots, work.per_pilot[1, pilot], n, tap, work.rows[0])
                    combine_rows(work.rows[2], work.rows[0], work.exact_basis[j])
                    for k in range(len(work.diagonal)):
                        atom[k] = work.rows[2, k]
                work.is_whitened[n, j] = tap == work.taps - 1


@inlined
def solve_atom(work: Workspace, atom: int, j: int) -> int:
    """Puts Σ⁻¹c in `solved[j]`, and returns its row. The last step's change to the inverse is made
    on the way."""
    latest_row, column = work.latest_row[j], work.atoms[atom, j]
    u, work.latest_row[j] = work.solved[j, 1 - latest_row], 1 - latest_row
    if work.pending[j] == 0:
        combine_rows(u, column, work.inverse[j])
    else:
        update_and_combine(u, column, work.inverse[j], work.pending[j], work.solved[j, latest_row])
        work.pending[j] = 0
    return 1 - latest_row


@compiled
def rebuild_misfit(
    work: Workspace, pilots: np.ndarray, covariance: np.ndarray, activity: np.ndarray
) -> float:
    """For least squares: Σ - S, summed in double precision because strong devices cancel in it.
    Returns its largest entry over the typical power."""
    length, misfit, largest = len(covariance), work.residual, 0.0
    for k in range(length):
        for m in range(misfit.shape[1]):
            misfit[k, m] = (k == m) - covariance[m, k] if m < length else 0
    for n in range(len(activity)):
        if activity[n] > 0:
            _load_column(work, pilots, 1.0, n, 0, work.rows[0])
            add_outer(misfit, activity[n] * work.link_gains[0, n], work.rows[0], work.rows[0])
    for k in range(length):
        for m in range(misfit.shape[1]):
            work.inverse[0, k, m] = misfit[k, m]
            largest = max(largest, abs(misfit[k, m].real))
    work.pending[0] = 0
    return largest / work.level[0]


@compiled
def rebuild_inverse(work: Workspace, j: int, activity: np.ndarray, powers: np.ndarray) -> float:
    """Inverts Σ_j afresh. Returns max_l Σ_ll (Σ⁻¹)_ll, the factor by which rounding grew."""
    matrix, row, diagonal, panel = work.inverse[j], work.solved[j, 0], work.diagonal, work.panels[1]
    length, devices, count = len(matrix), len(activity), 0
    for k in range(length):
        for m in range(len(row)):
            matrix[k, m] = 0
    for i in range(devices + length):
        if i < devices:
            value = work.screened[i] if work.is_weak[j, i] else activity[i]
            first, taps = i * work.taps, work.taps
        else:
            value, first, taps = powers[i - devices] + 1, devices * (work.taps - 1) + i, 1
        for atom in range(first, first + taps if value > 0 else first):
            scale, source = math.sqrt(value * work.gains[atom, j]), work.atoms[atom, j]
            for m in range(len(row)):
                panel[count, m] = complex(source[m].real * scale, source[m].imag * scale)
            count += 1
            if count == len(panel) or i == devices + length - 1:
                gram(matrix, -1.0, panel[:count], panel[:count], True)
                count = 0
    mirror(matrix)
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
    work.drift[j] = work.pending[j] = 0
    growth = 0.0
    for k in range(length):
        growth = max(growth, diagonal[k] * matrix[k, k].real)
    return growth
