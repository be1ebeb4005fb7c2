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
    basis, residual, pivots = work.basis.exact[j], work.scratch.square, work.scratch.diagonal
    row, column, in_order = work.scratch.rows[0], work.scratch.rows[1], work.scratch.rows[2]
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
    work.basis.level[j] = length / total
    for m in range(length):
        work.basis.spectrum[j, m] = pivots[m] / (pivots[m] + floor) * (1 + 1j)
        pivots[m] = 1 / math.sqrt(pivots[m] + floor)
    columns = len(work.atoms.rows) - length
    for k in range(length):
        for m in range(length):
            basis[k, m] = complex(basis[k, m].real * pivots[m], basis[k, m].imag * pivots[m])
            work.basis.transposed[j, k, m] = work.basis.whitener[j, m, k] = basis[k, m]
            work.atoms.rows[columns + k, j, m] = basis[k, m]


@compiled
def load_pilots(work: Workspace, pilots: np.ndarray) -> None:
    (length, count), energy, scale = pilots.shape, work.pilots.energy, work.pilots.scale
    for i in range(count):
        energy[i] = 0
    for k in range(length):
        for i in range(count):
            energy[i] += pilots[k, i].real ** 2 + pilots[k, i].imag ** 2
    for i in range(count):
        scale[i] = 1 / math.sqrt(energy[i]) if energy[i] > 0 else 0.0
    for k in range(length):
        row, column = pilots[k], work.pilots.columns[k]
        for i in range(count):
            column[i] = complex(row[i].real * scale[i], row[i].imag * scale[i])


@inlined
def _locate(work: Workspace, n: int) -> tuple[int, int, int]:
    """The pilot, the delay and the offset of a device's candidate."""
    if len(work.screen.slopes) == 1:
        return n, 0, 0
    shift, offset = divmod(work.signal.chosen[n], work.signal.phase_ramps.shape[1])
    choice, delay = divmod(shift, work.signal.delays)
    return n * work.signal.choices + choice, delay, offset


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
    if work.signal.phase_ramps.shape[1] > 1:
        for k in range(work.length):
            column[k] *= work.signal.phase_ramps[k, offset]


@compiled
def whiten(work: Workspace, pilots: np.ndarray, first: int, last: int, weak_too: bool) -> None:
    """Makes the atoms that are missing, for those devices from `first` to before `last` that are
    `wanted`."""
    atoms, is_weak, taps = work.atoms, work.links.is_weak, work.signal.taps
    staged, exact, whitened = work.scratch.panels[0, 0], work.scratch.rows[0], work.scratch.rows[2]
    for n in range(first, last):
        if not atoms.wanted[n]:
            continue
        missing = False
        for j in range(work.aps):
            missing |= not atoms.is_made[n, j] and (weak_too or not is_weak[j, n])
        if not missing:
            continue
        for tap in range(taps):
            index, pilot = n * taps + tap, _locate(work, n)[0]
            power = work.pilots.energy[pilot] * work.signal.tap_powers[tap]
            _load_column(work, work.pilots.columns[: len(pilots)], 1.0, n, tap, staged)
            for j in range(work.aps):
                if atoms.is_made[n, j] or (is_weak[j, n] and not weak_too):
                    continue
                atom, atoms.gains[index, j] = atoms.rows[index, j], work.links.gains[j, n] * power
                combine_rows(atom, staged, work.basis.transposed[j])
                if real_dot(atom, atom) * work.basis.level[j] < _CANCELLED:
                    _load_column(work, pilots, work.pilots.scale[pilot], n, tap, exact)
                    combine_rows(whitened, exact, work.basis.exact[j])
                    for k in range(work.length):
                        atom[k] = whitened[k]
                atoms.is_made[n, j] = tap == taps - 1


@inlined
def solve_atom(work: Workspace, atom: int, j: int) -> int:
    """Puts Σ⁻¹c in `solved[j]`, and returns its row. The last step's change to the inverse is made
    on the way."""
    model, last, column = work.model, work.model.latest_row[j], work.atoms.rows[atom, j]
    u, model.latest_row[j] = model.solved[j, 1 - last], 1 - last
    if model.pending[j] == 0:
        combine_rows(u, column, model.inverse[j])
    else:
        update_and_combine(u, column, model.inverse[j], model.pending[j], model.solved[j, last])
        model.pending[j] = 0
    return 1 - last


@compiled
def rebuild_misfit(
    work: Workspace, pilots: np.ndarray, covariance: np.ndarray, activity: np.ndarray
) -> float:
    """For least squares: Σ - S, summed in double precision because strong devices cancel in it.
    Returns its largest entry over the typical power."""
    length, misfit, column, largest = work.length, work.scratch.square, work.scratch.rows[0], 0.0
    for k in range(length):
        for m in range(misfit.shape[1]):
            misfit[k, m] = -covariance[m, k] if m < length else 0
        misfit[k, k] += 1
    for n in range(len(activity)):
        if activity[n] > 0:
            _load_column(work, pilots, 1.0, n, 0, column)
            add_outer(misfit, activity[n] * work.links.gains[0, n], column, column)
    for k in range(length):
        for m in range(misfit.shape[1]):
            work.model.inverse[0, k, m] = misfit[k, m]
            largest = max(largest, abs(misfit[k, m].real))
    work.model.pending[0] = 0
    return largest / work.basis.level[0]


@compiled
def rebuild_inverse(work: Workspace, j: int, activity: np.ndarray, powers: np.ndarray) -> bool:
    """Inverts Σ_j afresh. Returns whether the precision is enough, given that rounding grows by
    the factor max_l Σ_ll (Σ⁻¹)_ll."""
    matrix, row, panel = work.model.inverse[j], work.model.solved[j, 0], work.scratch.panels[1]
    length, devices, diagonal, count = work.length, work.devices, work.scratch.diagonal, 0
    for k in range(length):
        for m in range(len(row)):
            matrix[k, m] = 0
    for i in range(devices + length):
        if i < devices:
            value = work.links.screened[i] if work.links.is_weak[j, i] else activity[i]
            first, taps = i * work.signal.taps, work.signal.taps
        else:
            value, first, taps = powers[i - devices] + 1, devices * (work.signal.taps - 1) + i, 1
        if not value > 0:
            continue
        for atom in range(first, first + taps):
            scale, source = math.sqrt(value * work.atoms.gains[atom, j]), work.atoms.rows[atom, j]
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
            return False
        for m in range(len(row)):
            row[m] = matrix[k, m]
        for m in range(length):
            matrix[k, m] = matrix[m, k] = 0
        row[k] = -1
        add_outer(matrix, -1 / pivot, row, row)
    work.model.drift[j] = work.model.pending[j] = 0
    growth = 0.0
    for k in range(length):
        growth = max(growth, diagonal[k] * matrix[k, k].real)
    return growth < work.settings.condition_limit
