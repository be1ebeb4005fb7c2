"""Algorithms 1 and 2, and their fast schedule, one block at a time.

`space` is None unless there is a signal model. numba then drops those branches as it compiles.
"""

import numpy as np

from gfd_torch.solvers.descent.kernel import candidates, criteria, linalg, rician, screening, start
from gfd_torch.solvers.descent.kernel.steps import FAILED, WORKING_SET_MARGIN
from gfd_torch.solvers.descent.kernel.workspace import Block, SignalSpace, Workspace
from gfd_torch.solvers.descent.problem import GROUP_SPARSITY, LEAST_SQUARES
from gfd_torch.solvers.vector.compiler import by_reference, compiled
from gfd_torch.solvers.vector.prior import prior_slope
from gfd_torch.solvers.vector.simd import add_outer

RUNNING, CONVERGED, IMPRECISE = 0, 1, 2

# The most passes over the working set, in the first sweep and in later ones.
_FIRST_PASSES, _LATER_PASSES = 3, 12
_MARGIN_PER_MOVE, _LEAST_MARGIN = 0.3, 0.02
_NEGLIGIBLE_DRIFT = 20.0


@compiled
def _order_coordinates(work: Workspace, seed: int) -> int:
    """Lists a pass's coordinates in `work.scratch.order`, and returns their number."""
    settings, order, devices, count = work.settings, work.scratch.order, work.devices, 0
    for n in range(devices):
        order[count] = n  # the next one overwrites it unless it counts, which spares a branch
        count += work.screen.in_working_set[n] | (not settings.fast)
    for coordinate in range(devices, len(order) if settings.joint else devices):
        order[count] = coordinate
        count += 1
    if settings.fast:
        # All coordinates compete for the same total power. In a fixed order, an error in that
        # total circulates; a random one damps it. The seed depends on this block alone.
        for k in range(1, count):
            seed = (seed * 1664525 + 1013904223) & 0xFFFFFFFF
            other = (seed * (k + 1)) >> 32
            order[k], order[other] = order[other], order[k]
    return count


@compiled
def _pass(
    work: Workspace, space: SignalSpace | None, block: Block, count: int, margin: float
) -> float:
    """Steps along each listed coordinate. Returns the largest move, or FAILED."""
    largest = 0.0
    for n in work.scratch.order[:count]:
        if n >= work.devices:
            j, slot = divmod(n - work.devices, work.length)
            moved = criteria.interference(work, space, block, j, slot)
        elif work.settings.criterion == GROUP_SPARSITY:
            moved = criteria.group_sparsity(work, block, n, margin)
        elif work.settings.criterion == LEAST_SQUARES:
            moved = criteria.least_squares(work, block, n, margin)
        else:
            linear_term = work.links.weak_slope[n] - prior_slope(work.prior, block.activity, n)
            if space is not None and candidates.is_needed(work, space, n):
                moved = candidates.step(work, space, block, n, linear_term)
            else:
                moved = criteria.likelihood(work, block, n, linear_term, margin)
        if moved == FAILED:
            return FAILED
        largest = max(largest, moved)
    return largest


@compiled
def _rebuild(work: Workspace, space: SignalSpace | None, block: Block) -> bool:
    """Makes the model afresh from the activities. Returns whether the precision is enough."""
    activity = block.activity
    for n in range(len(activity)):
        work.links.screened[n], work.atoms.wanted[n] = activity[n], activity[n] > 0
    linalg.whiten(work, block.pilots, 0, len(activity), True)
    for j in range(len(block.powers)):
        if work.settings.criterion == LEAST_SQUARES:
            growth = linalg.rebuild_misfit(work, block.pilots, block.covariance[j], activity)
            is_precise = growth < work.settings.condition_limit
        else:
            is_precise = linalg.rebuild_inverse(work, j, activity, block.powers[j])
        if not is_precise:
            return False
    if space is not None and space.factor:
        rician.rebuild_residual(work, space, activity)
    return True


@compiled
def _can_skip_rebuild(work: Workspace, space: SignalSpace | None) -> bool:
    """Whether one AP's inverse has changed too little to need a rebuild. If so, this makes its last
    change."""
    if not work.settings.fast or work.aps > 1 or work.settings.criterion == LEAST_SQUARES:
        return False
    if space is not None and space.factor:
        return False
    if not work.model.drift[0] < _NEGLIGIBLE_DRIFT:
        return False
    u = work.model.solved[0, work.model.latest_row[0]]
    add_outer(work.model.inverse[0], work.model.pending[0], u, u)
    work.model.pending[0] = 0
    return True


@compiled
def _descend(work: Workspace, space: SignalSpace | None, block: Block) -> tuple[int, int]:
    """Returns the sweeps run and the block's status.

    A fast sweep first converges on the working set: the few coordinates that are likely to move.
    Then it screens all coordinates to update that set, and passes over it once more.
    """
    settings, passes, moved, margin = work.settings, 0, 1.0, WORKING_SET_MARGIN
    # Capon's estimates are too rough to screen from. A given start is not.
    first_passes = _FIRST_PASSES if settings.fast and not settings.has_start else 0
    if first_passes and not _rebuild(work, space, block):
        return 0, IMPRECISE
    for sweep in range(settings.max_sweeps):
        passes_left = _LATER_PASSES if settings.fast and sweep else first_passes
        while passes_left >= 0:
            # Smaller moves can reverse only smaller slopes, so the margin shrinks with them.
            margin = min(
                max(_MARGIN_PER_MOVE * moved, _LEAST_MARGIN),
                margin if passes_left else WORKING_SET_MARGIN,
            )
            if passes_left == 0 and not (
                _can_skip_rebuild(work, space) or _rebuild(work, space, block)
            ):
                return sweep, IMPRECISE
            if passes_left == 0 and settings.fast:
                screening.screen(work, space, len(block.pilots), False)
                screening.update_working_set(work, space, block.activity, margin)
                linalg.whiten(work, block.pilots, 0, len(block.activity), False)
            passes += 1
            count = _order_coordinates(work, passes * 2654435761 & 0xFFFFFFFF)
            moved = _pass(work, space, block, count, margin)
            if moved == FAILED:
                return sweep, IMPRECISE
            if moved < settings.tol and passes_left == 0:
                return sweep + 1, CONVERGED
            passes_left = 0 if moved < settings.tol else passes_left - 1
    return settings.max_sweeps, RUNNING


@compiled
def _solve_blocks(
    blocks: np.ndarray, work: Workspace, space: SignalSpace | None, arrays: tuple[np.ndarray, ...]
) -> None:
    covariance, pilots, gains, mean, stiffness, activity, powers, sweeps, status = arrays
    for b in blocks:
        own_pilots = pilots[b % len(pilots)]
        block = Block(covariance[b], own_pilots, mean[b], stiffness[b], activity[b], powers[b])
        if len(pilots) > 1 or b == blocks[0]:
            linalg.load_pilots(work, own_pilots)
        if space is not None:
            space.block[0] = b
        start.begin(work, space, block, gains[b])
        sweeps[b], status[b] = _descend(work, space, block)
        if space is not None:
            for n in range(work.devices):
                space.candidates[b, n] = work.signal.chosen[n]


def solve_blocks(
    blocks: np.ndarray, work: Workspace, space: SignalSpace | None, arrays: tuple[np.ndarray, ...]
) -> None:
    _solve_blocks(blocks, by_reference(work), by_reference(space), arrays)
