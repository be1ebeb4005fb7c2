"""The part of a step that a line of sight adds. The residual and the means are kept conjugated."""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel.workspace import SignalSpace, Workspace
from gfd_torch.solvers.vector.compiler import compiled
from gfd_torch.solvers.vector.hermitian import gram
from gfd_torch.solvers.vector.simd import add_outer, combine_rows, multiply, real_dot


@compiled
def load_mean(space: SignalSpace, n: int, j: int, phase: complex) -> None:
    row = space.rician.means[space.block[0], j, n]
    for m in range(len(row)):
        space.rician.mean[j, m] = (row[m] * phase).conjugate()


@compiled
def subtract_mean(work: Workspace, space: SignalSpace, n: int, j: int, amount: float) -> None:
    """Takes `amount` times the loaded mean, on the device's column, out of the residual."""
    scale = -amount * math.sqrt(work.atoms.gains[n, j])
    add_outer(space.rician.residual[j], scale, work.atoms.rows[n, j], space.rician.mean[j])


@compiled
def rebuild_residual(work: Workspace, space: SignalSpace, activity: np.ndarray) -> None:
    length, column, whitened = work.length, work.scratch.rows[0], work.scratch.rows[2]
    for j in range(work.aps):
        signal = space.rician.y[space.block[0], j]
        for m in range(signal.shape[1]):
            for k in range(length):
                column[k] = signal[k, m]
            combine_rows(whitened, column, work.basis.exact[j])
            for k in range(length):
                space.rician.residual[j, k, m] = whitened[k].conjugate()
        for n in range(len(activity)):
            if activity[n] > 0:
                load_mean(space, n, j, space.rician.phases[n, j])
                subtract_mean(work, space, n, j, activity[n])


@compiled
def output_power(space: SignalSpace, j: int, u: np.ndarray) -> float:
    """‖uᴴR‖², leaving uᴴR in `filter_output`."""
    combine_rows(space.rician.filter_output[j], u, space.rician.residual[j])
    return real_dot(space.rician.filter_output[j], space.rician.filter_output[j])


@compiled
def power_with_mean(work: Workspace, space: SignalSpace, n: int, j: int, value: float) -> float:
    """q for a device at activity `value`, after rotating its mean to the best phase if that is
    unknown. It leaves uᴴR + m in `filter_output`, and m loaded."""
    filter_output, mean = space.rician.filter_output[j], space.rician.mean[j]
    combine_rows(filter_output, space.filters[j], space.rician.residual[j])
    if space.rician.free_phase:
        row, old = space.rician.means[space.block[0], j, n], space.rician.phases[n, j]
        correlation = value * work.s[j] * space.factor * old
        for m in range(len(row)):
            correlation += (filter_output[m] * row[m]).conjugate()
        if abs(correlation) > 0:
            space.rician.phases[n, j] = correlation * (1 / abs(correlation))
        if value > 0:
            load_mean(space, n, j, space.rician.phases[n, j] - old)
            subtract_mean(work, space, n, j, value)
            for m in range(len(row)):
                filter_output[m] -= value * work.s[j] * mean[m]
    load_mean(space, n, j, space.rician.phases[n, j])
    for m in range(len(filter_output)):
        filter_output[m] += mean[m]
    return real_dot(filter_output, filter_output)


@compiled
def complete_form(work: Workspace, space: SignalSpace, j: int, form: np.ndarray) -> None:
    """Takes Σ⁻¹RRᴴΣ⁻¹ from a screening form, given Σ⁻¹W in the first panel."""
    filtered, solved = space.rician.filtered, work.scratch.panels[0, : len(form)]
    multiply(filtered, 1.0, space.rician.residual[j].T, False, solved, False)
    gram(form, -1.0, filtered, filtered, True)


@compiled
def add_slopes(work: Workspace, space: SignalSpace, j: int, rows: int) -> None:
    """What its mean adds to the slope of each candidate, after `complete_form`."""
    matched, weights = work.scratch.panels[0, 0], work.scratch.panels[1, 0]
    mean, choices, delays = space.rician.mean[j], work.signal.choices, work.signal.delays
    for n in range(work.devices):
        row = space.rician.means[space.block[0], j, n]
        for m in range(len(row)):
            mean[m] = row[m]
        combine_rows(matched, mean, space.rician.filtered)
        for shift in range(choices * delays):
            pilot, delay = n * choices + shift // delays, shift % delays
            for k in range(rows):
                weights[k] = matched[k + delay] * work.pilots.columns[k, pilot]
            combine_rows(space.grid.values, weights, space.grid.ramps[delay : delay + rows])
            scale = 2 * math.sqrt(work.links.gains[j, n] * work.pilots.energy[pilot])
            for offset in range(space.offsets):
                match, imaginary = space.grid.values[offset].real, space.grid.values[offset].imag
                if space.rician.free_phase:
                    match = math.sqrt(match * match + imaginary * imaginary)
                work.screen.slopes[shift * space.offsets + offset, n] -= scale * match
