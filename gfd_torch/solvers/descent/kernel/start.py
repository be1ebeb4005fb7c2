"""Setting a block up: its basis, its weak links, and where the descent begins."""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel import linalg, screening
from gfd_torch.solvers.descent.kernel.workspace import Block, SignalSpace, Workspace
from gfd_torch.solvers.descent.problem import (
    GROUP_SPARSITY,
    LEAST_SQUARES,
    START_MARGIN,
    START_SHARE,
)
from gfd_torch.solvers.vector.compiler import compiled
from gfd_torch.solvers.vector.simd import real_dot


@compiled
def _sort_links(work: Workspace, block: Block, gains: np.ndarray) -> None:
    """A link's information is at most about (s / (1 + s))², for its s in the disturbance alone."""
    (aps, devices), information = gains.shape, work.s
    for n in range(devices):
        best, count = 0.0, 0
        if work.settings.weak_share > 0 and aps > 1:
            for j in range(aps):
                power = gains[j, n] * work.pilots.energy[n]
                information[j] = (power / (power + 1 + block.powers[j, 0])) ** 2
                best = max(best, information[j])
        for j in range(aps):
            work.links.gains[j, n], work.atoms.is_made[n, j] = gains[j, n], False
            work.links.is_weak[j, n] = best > 0 and information[j] < work.settings.weak_share * best
            if not work.links.is_weak[j, n]:
                work.links.aps[n, count] = j
                count += 1
        work.links.counts[n] = count


@compiled
def _capon(work: Workspace, n: int) -> float:
    """Capon's estimate of a device's power, 1 / pᴴS⁻¹p, less what an idle pilot would show."""
    fitted, weight = 0.0, 0.0
    for atom in range(n * work.signal.taps, (n + 1) * work.signal.taps):
        for j in work.links.aps[n, : work.links.counts[n]]:
            s = real_dot(work.atoms.rows[atom, j], work.atoms.rows[atom, j])
            share = work.atoms.gains[atom, j] * s
            fitted += share * (1 - START_MARGIN * work.basis.level[j] * s)
            weight += share * share
    return max(fitted / weight, 0.0) if weight > 0 else 0.0


@compiled
def _unwhiten(work: Workspace, block: Block) -> None:
    """Least squares depends on the basis, so it keeps the original one."""
    for k in range(work.length):
        for m in range(work.length):
            work.basis.transposed[0, k, m] = work.basis.exact[0, k, m] = k == m
    for n in range(work.devices):
        work.atoms.is_made[n, 0] = False
    linalg.whiten(work, block.pilots, 0, work.devices, True)


@compiled
def begin(work: Workspace, space: SignalSpace | None, block: Block, gains: np.ndarray) -> None:
    """The cyclic schedule starts from zero, and the fast one from Capon's estimates, unless it is
    given a start."""
    settings, activity, powers = work.settings, block.activity, block.powers
    for j in range(len(powers)):
        linalg.find_basis(work, j, block.covariance[j])
        known = block.stiffness[j] > 0
        level = block.mean[j] if known else max(START_SHARE * work.basis.level[j] - 1, 0.0)
        for slot in range(powers.shape[1]):
            powers[j, slot] = level if settings.fast and settings.joint else 0.0
    _sort_links(work, block, gains)
    if settings.has_start:
        work.model.drift[0] = math.inf  # so the first sweep builds the model
        return
    if settings.fast:
        screening.screen(work, space, len(block.pilots), True)
    for n in range(len(activity)):
        work.signal.chosen[n] = chosen = screening.steepest(work, n, -1) if settings.fast else 0
        work.screen.in_working_set[n] = not settings.fast or work.screen.slopes[chosen, n] < 0
        activity[n] = work.links.weak_slope[n] = 0
        work.atoms.wanted[n] = work.screen.in_working_set[n]
    linalg.whiten(work, block.pilots, 0, len(activity), False)
    for n in range(len(activity)):
        if work.screen.in_working_set[n] and settings.fast:
            activity[n] = min(_capon(work, n), settings.upper)
            if settings.criterion == GROUP_SPARSITY:  # whose unknowns are amplitudes
                activity[n] = math.sqrt(activity[n] / work.atoms.gains[n, 0])
        if space is not None:
            space.alternative_counts[n] = 0
            for j in range(len(powers)):
                space.rician.phases[n, j] = 1
            if space.factor:  # the estimate knows nothing of a phase
                activity[n] = 0
    if settings.criterion == LEAST_SQUARES:
        _unwhiten(work, block)
