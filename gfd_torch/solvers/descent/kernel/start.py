"""Setting a block up: its basis, its weak links, and where the descent begins."""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel import linalg, screening
from gfd_torch.solvers.descent.kernel.workspace import Block, Settings, SignalSpace, Workspace
from gfd_torch.solvers.descent.problem import (
    GROUP_SPARSITY,
    LEAST_SQUARES,
    START_MARGIN,
    START_SHARE,
)
from gfd_torch.solvers.vector.compiler import compiled
from gfd_torch.solvers.vector.simd import real_dot


@compiled
def _sort_links(work: Workspace, settings: Settings, block: Block, gains: np.ndarray) -> None:
    """A link's information is at most about (s / (1 + s))², for its s in the disturbance alone."""
    (aps, devices), information = gains.shape, work.s
    for n in range(devices):
        best, count = 0.0, 0
        for j in range(aps if settings.weak_share > 0 and aps > 1 else 0):
            power = gains[j, n] * work.per_pilot[0, n]
            information[j] = (power / (power + 1 + block.powers[j, 0])) ** 2
            best = max(best, information[j])
        for j in range(aps):
            work.link_gains[j, n], work.is_whitened[n, j] = gains[j, n], False
            work.is_weak[j, n] = weak = best > 0 and information[j] < settings.weak_share * best
            if not weak:
                work.links[n, count] = j
                count += 1
        work.link_counts[n] = count


@compiled
def _capon(work: Workspace, n: int) -> float:
    """Capon's estimate of a device's power, 1 / pᴴS⁻¹p, less what an idle pilot would show."""
    fitted, weight = 0.0, 0.0
    for atom in range(n * work.taps, (n + 1) * work.taps):
        for j in work.links[n, : work.link_counts[n]]:
            s = real_dot(work.atoms[atom, j], work.atoms[atom, j])
            share = work.gains[atom, j] * s
            fitted += share * (1 - START_MARGIN * work.level[j] * s)
            weight += share * share
    return max(fitted / weight, 0.0) if weight > 0 else 0.0


@compiled
def _unwhiten(work: Workspace, block: Block) -> None:
    """Least squares depends on the basis, so it keeps the original one."""
    for k in range(len(work.diagonal)):
        for m in range(len(work.diagonal)):
            work.basis[0, k, m] = work.exact_basis[0, k, m] = k == m
    for n in range(len(work.in_working_set)):
        work.is_whitened[n, 0] = False
    linalg.whiten(work, block.pilots, 0, len(work.in_working_set), True)


@compiled
def begin(
    work: Workspace, settings: Settings, space: SignalSpace | None, block: Block, gains: np.ndarray
) -> None:
    """The cyclic schedule starts from zero, and the fast one from Capon's estimates."""
    activity, powers = block.activity, block.powers
    for j in range(len(powers)):
        linalg.find_basis(work, j, block.covariance[j])
        known = block.stiffness[j] > 0
        level = block.mean[j] if known else max(START_SHARE * work.level[j] - 1, 0.0)
        for slot in range(powers.shape[1]):
            powers[j, slot] = level if settings.fast and settings.joint else 0.0
    _sort_links(work, settings, block, gains)
    if settings.fast:
        screening.screen(work, settings, space, len(block.pilots), True)
    for n in range(len(activity)):
        work.chosen[n] = screening.steepest(work, n, -1) if settings.fast else 0
        work.in_working_set[n] = not settings.fast or work.slopes[work.chosen[n], n] < 0
        activity[n] = work.weak_slope[n] = 0
        work.wanted[n] = work.in_working_set[n]
    linalg.whiten(work, block.pilots, 0, len(activity), False)
    for n in range(len(activity)):
        if work.in_working_set[n] and settings.fast:
            activity[n] = min(_capon(work, n), settings.upper)
            if settings.criterion == GROUP_SPARSITY:  # whose unknowns are amplitudes
                activity[n] = math.sqrt(activity[n] / work.gains[n, 0])
        if space is not None:
            space.alternative_counts[n] = 0
            for j in range(len(powers)):
                space.phases[n, j] = 1
            if space.factor:  # the estimate knows nothing of a phase
                activity[n] = 0
    if settings.criterion == LEAST_SQUARES:
        _unwhiten(work, block)
