"""The part of a step that a line of sight adds. The residual and the means are kept conjugated."""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel.workspace import SignalSpace, Workspace
from gfd_torch.solvers.vector.compiler import compiled
from gfd_torch.solvers.vector.hermitian import gram
from gfd_torch.solvers.vector.simd import add_outer, combine_rows, multiply, real_dot


@compiled
def load_mean(space: SignalSpace, n: int, j: int, phase: complex) -> None:
    row = space.means[space.block[0], j, n]
    for m in range(len(row)):
        space.mean[j, m] = (row[m] * phase).conjugate()


@compiled
def subtract_mean(work: Workspace, space: SignalSpace, n: int, j: int, amount: float) -> None:
    """Takes `amount` times the loaded mean, on the device's column, out of the residual."""
    scale = -amount * math.sqrt(work.gains[n, j])
    add_outer(space.residual[j], scale, work.atoms[n, j], space.mean[j])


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
def output_power(space: SignalSpace, j: int, u: np.ndarray) -> float:
    """‖uᴴR‖², leaving uᴴR in `filter_output`."""
    combine_rows(space.filter_output[j], u, space.residual[j])
    return real_dot(space.filter_output[j], space.filter_output[j])


@compiled
def power_with_mean(work: Workspace, space: SignalSpace, n: int, j: int, value: float) -> float:
    """q for a device at activity `value`, after rotating its mean to the best phase if that is
    unknown. It leaves uᴴR + m in `filter_output`, and m loaded."""
    filter_output, mean, old = space.filter_output[j], space.mean[j], space.phases[n, j]
    combine_rows(filter_output, space.filters[j], space.residual[j])
    if space.free_phase:
        row, correlation = space.means[space.block[0], j, n], value * work.s[j] * space.factor * old
        for m in range(len(row)):
            correlation += (filter_output[m] * row[m]).conjugate()
        if abs(correlation) > 0:
            space.phases[n, j] = correlation * (1 / abs(correlation))
        if value > 0:
            load_mean(space, n, j, space.phases[n, j] - old)
            subtract_mean(work, space, n, j, value)
            for m in range(len(row)):
                filter_output[m] -= value * work.s[j] * mean[m]
    load_mean(space, n, j, space.phases[n, j])
    for m in range(len(filter_output)):
        filter_output[m] += mean[m]
    return real_dot(filter_output, filter_output)


@compiled
def complete_form(work: Workspace, space: SignalSpace, j: int, form: np.ndarray) -> None:
    """Takes Σ⁻¹RRᴴΣ⁻¹ from a screening form, given Σ⁻¹W in the first panel."""
    multiply(space.filtered, 1.0, space.residual[j].T, False, work.panels[0, : len(form)], False)
    gram(form, -1.0, space.filtered, space.filtered, True)


@compiled
def add_slopes(work: Workspace, space: SignalSpace, j: int, rows: int) -> None:
    """What its mean adds to the slope of each candidate, after `complete_form`."""
    matched, weights, mean = work.panels[0, 0], work.panels[1, 0], space.mean[j]
    for n in range(len(work.in_working_set)):
        row = space.means[space.block[0], j, n]
        for m in range(len(row)):
            mean[m] = row[m]
        combine_rows(matched, mean, space.filtered)
        for shift in range(work.choices * work.delays):
            pilot, delay = n * work.choices + shift // work.delays, shift % work.delays
            for k in range(rows):
                weights[k] = matched[k + delay] * work.columns[k, pilot]
            combine_rows(space.grid, weights, space.screening_ramps[delay : delay + rows])
            scale = 2 * math.sqrt(work.link_gains[j, n] * work.per_pilot[0, pilot])
            for offset in range(space.offsets):
                real, imaginary = space.grid[offset].real, space.grid[offset].imag
                match = math.sqrt(real * real + imaginary * imaginary) if space.free_phase else real
                work.slopes[shift * space.offsets + offset, n] -= scale * match
