"""The part of a step that a line of sight adds. The residual and the means are kept conjugated."""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel.workspace import SignalSpace, Workspace
from gfd_torch.solvers.vector.compiler import compiled
from gfd_torch.solvers.vector.simd import add_outer, combine_rows, weighted_dot


@compiled
def load_mean(space: SignalSpace, n: int, j: int, phase: complex) -> None:
    row = space.means[space.block[0], j, n]
    for m in range(len(row)):
        space.mean[j, m] = (row[m] * phase).conjugate()


@compiled
def subtract_mean(work: Workspace, space: SignalSpace, n: int, j: int, amount: float) -> None:
    """Takes `amount` times the loaded mean, on the device's column, out of the residual."""
    atom = work.first_atom[n]
    scale = -amount * math.sqrt(work.gains[atom, j])
    add_outer(space.residual[j], scale, work.atoms[atom, j], space.mean[j])


@compiled
def rebuild_residual(work: Workspace, space: SignalSpace, activity: np.ndarray) -> None:
    aps, length = work.inverse.shape[:2]
    for j in range(aps if space.factor else 0):
        signal, column, whitened = space.signal[space.block[0], j], work.rows[0], work.rows[2]
        for m in range(signal.shape[1]):
            for k in range(length):
                column[k] = signal[k, m]
            combine_rows(whitened, column, work.exact_basis[j])
            for k in range(length):
                space.residual[j, k, m] = whitened[k].conjugate()
        for n in range(len(activity)):
            if activity[n] > 0:
                load_mean(space, n, j, space.phases[n, j])
                subtract_mean(work, space, n, j, activity[n])


@compiled
def power_seen(space: SignalSpace, j: int, u: np.ndarray) -> float:
    """‖uᴴR‖², leaving uᴴR in `seen`."""
    combine_rows(space.seen[j], u, space.residual[j])
    return weighted_dot(space.seen[j], space.seen[j], space.flat)


@compiled
def power_with_mean(work: Workspace, space: SignalSpace, n: int, j: int, value: float) -> float:
    """q for a device at activity `value`, after turning its mean to the best phase if that is free.
    It leaves uᴴR + m in `seen`, and m loaded."""
    seen, mean, old = space.seen[j], space.mean[j], space.phases[n, j]
    combine_rows(seen, space.filters[j], space.residual[j])
    if space.free_phase:
        row, aim = space.means[space.block[0], j, n], value * work.s[j] * space.factor * old
        for m in range(len(row)):
            aim += (seen[m] * row[m]).conjugate()
        if abs(aim) > 0:
            space.phases[n, j] = aim * (1 / abs(aim))
        if value > 0:
            load_mean(space, n, j, space.phases[n, j] - old)
            subtract_mean(work, space, n, j, value)
            for m in range(len(row)):
                seen[m] -= value * work.s[j] * mean[m]
    load_mean(space, n, j, space.phases[n, j])
    for m in range(len(seen)):
        seen[m] += mean[m]
    return weighted_dot(seen, seen, space.flat)


@compiled
def apply_residual(space: SignalSpace, j: int, row: np.ndarray, out: np.ndarray) -> None:
    """out = R rowᴴ, for a row that is conjugated already."""
    for k in range(space.residual.shape[1]):
        total = 0j
        for m in range(len(row)):
            total += space.residual[j, k, m].conjugate() * row[m]
        out[k] = total
