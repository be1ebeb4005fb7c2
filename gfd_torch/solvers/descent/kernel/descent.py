"""Algorithms 1 and 2, and their fast schedule, one block at a time.

`space` is None unless there is a signal model. numba then drops those branches as it compiles.
"""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel import candidates, linalg, rician, screening, start
from gfd_torch.solvers.descent.kernel.steps import (
    WORKING_SET_MARGIN,
    best_step,
    convex_step,
    one_term_step,
)
from gfd_torch.solvers.descent.kernel.workspace import Block, Settings, SignalSpace, Workspace
from gfd_torch.solvers.descent.problem import GROUP_SPARSITY, LEAST_SQUARES, LIKELIHOOD
from gfd_torch.solvers.vector.compiler import by_reference, compiled
from gfd_torch.solvers.vector.prior import Terms, prior_slope
from gfd_torch.solvers.vector.simd import add_outer, real_dot, weighted_dot

RUNNING, CONVERGED, IMPRECISE = 0, 1, 2

# The most passes over the working set, in the first sweep and in later ones.
_FIRST_PASSES, _LATER_PASSES = 3, 12
_MARGIN_PER_MOVE, _LEAST_MARGIN = 0.3, 0.02
_NEGLIGIBLE_DRIFT = 20.0


@compiled
def _order_coordinates(work: Workspace, settings: Settings, seed: int) -> int:
    """Lists a pass's coordinates in `work.order`, and returns their number."""
    order, devices, count = work.order, len(work.in_working_set), 0
    for coordinate in range(len(order) if settings.joint else devices):
        if not settings.fast or coordinate >= devices or work.in_working_set[coordinate]:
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
    work: Workspace,
    settings: Settings,
    terms: Terms,
    space: SignalSpace | None,
    block: Block,
    count: int,
    margin: float,
) -> float:
    """Steps along each listed coordinate. Returns the largest move, or -1 if precision ran out."""
    activity, powers, criterion = block.activity, block.powers, settings.criterion
    devices, length, moved = len(activity), powers.shape[1], 0.0
    for coordinate in work.order[:count]:
        is_device = coordinate < devices
        if is_device:
            atom, owner, ap, slot = coordinate, coordinate, 0, 0
            value, upper, stiffness = activity[atom], settings.upper, 0.0
            linear_term = work.weak_slope[atom] - prior_slope(terms, activity, atom)
            if space is not None:  # noqa: SIM102  (numba drops a branch only on a test of its own)
                if (
                    work.taps > 1
                    or space.factor
                    or space.alternative_counts[atom]
                    or not settings.fast
                ):
                    change = candidates.step(
                        work, settings, space, block.pilots, atom, linear_term, activity, powers
                    )
                    if change < 0:
                        return -1.0
                    moved = max(moved, change)
                    continue
        else:
            ap, slot = divmod(coordinate - devices, length)
            atom, owner = len(work.atoms) - length + slot, devices + ap
            value, upper, stiffness = powers[ap, slot], math.inf, block.stiffness[ap]
            linear_term = stiffness * (value - block.mean[ap])

        links = work.link_counts[owner]
        s, q, slope, information = work.s[:links], work.q[:links], linear_term, 0.0
        for k in range(links):
            j = work.links[owner, k]
            u, gain = work.solved[j, linalg.solve_atom(work, atom, j)], work.gains[atom, j]
            s[k] = gain * real_dot(work.atoms[atom, j], u)
            q[k] = gain * weighted_dot(u, u, work.spectrum[j])
            if space is not None:  # noqa: SIM102
                if space.factor:
                    q[k] = rician.output_power(space, j, u)
            slope += s[k] - q[k]
            information += s[k] * s[k]
        size = s[0]
        if criterion == LIKELIHOOD:
            if is_device and settings.fast:
                outward = slope if value == 0 else -slope if value == upper else -1.0
                work.in_working_set[atom] = (
                    outward < 0 or slope * slope < margin * margin * information
                )
                if value == 0 and slope >= 0 and linear_term >= 0:
                    continue
            if links == 1 and stiffness == 0 and linear_term >= 0 and size > 1e-100:
                d = min(max(one_term_step(size, q[0], linear_term), -value), upper - value)
            else:
                d = best_step(
                    s, q, linear_term, stiffness, -value, upper - value, not settings.fast
                )
            if is_device and d != 0:
                work.in_working_set[atom] = True
        else:
            gain = work.gains[atom, 0]
            d, size = convex_step(criterion == GROUP_SPARSITY, s[0], q[0], gain, work.level[0])
            work.in_working_set[atom] = value > 0 or d * size > -margin
            d = max(d, -value)

        if is_device:
            activity[atom] = min(max(value + d, 0.0), upper)
        else:
            powers[ap, slot] = max(value + d, 0.0)
        if is_device and settings.known_gains:
            moved = max(moved, abs(d))
        if upper == math.inf and (is_device or settings.fast):
            moved = max(moved, abs(d) * size / (1 + max(d, 0.0) * size))
        if d == 0:
            continue
        if criterion == LEAST_SQUARES:
            column = work.atoms[atom, 0]
            add_outer(work.inverse[0], d * work.gains[atom, 0], column, column)
            continue
        for k in range(links):
            j, t = work.links[owner, k], 1 + d * s[k]
            work.drift[j] += max(t, 1 / t) - 1
            if work.drift[j] < settings.drift_limit:
                work.pending[j] = -d * work.gains[atom, j] / t
            elif (
                not linalg.rebuild_inverse(work, j, activity, powers[j]) < settings.condition_limit
            ):
                return -1.0
    return moved


@compiled
def _rebuild(work: Workspace, settings: Settings, space: SignalSpace | None, block: Block) -> bool:
    """Makes the model afresh from the activities. Returns whether the precision is enough."""
    activity = block.activity
    for n in range(len(activity)):
        work.screened[n], work.wanted[n] = activity[n], activity[n] > 0
    linalg.whiten(work, block.pilots, 0, len(activity), True)
    for j in range(len(block.powers)):
        if settings.criterion == LEAST_SQUARES:
            growth = linalg.rebuild_misfit(work, block.pilots, block.covariance[j], activity)
        else:
            growth = linalg.rebuild_inverse(work, j, activity, block.powers[j])
        if not growth < settings.condition_limit:
            return False
    if space is not None:
        rician.rebuild_residual(work, space, activity)
    return True


@compiled
def _can_skip_rebuild(work: Workspace, settings: Settings, space: SignalSpace | None) -> bool:
    """Whether one AP's inverse has changed too little to need a rebuild. If so, this makes its last
    change."""
    if not settings.fast or len(work.level) > 1 or settings.criterion == LEAST_SQUARES:
        return False
    if space is not None:  # noqa: SIM102
        if space.factor:
            return False
    if not work.drift[0] < _NEGLIGIBLE_DRIFT:
        return False
    u = work.solved[0, work.latest_row[0]]
    add_outer(work.inverse[0], work.pending[0], u, u)
    work.pending[0] = 0
    return True


@compiled
def _descend(
    work: Workspace, settings: Settings, terms: Terms, space: SignalSpace | None, block: Block
) -> tuple[int, int]:
    """Returns the sweeps run and the block's status.

    A fast sweep first converges on the working set: the few coordinates that are likely to move.
    Then it screens all coordinates to update that set, and passes over it once more.
    """
    passes, moved, margin = 0, 1.0, WORKING_SET_MARGIN
    if settings.fast and not _rebuild(work, settings, space, block):
        return 0, IMPRECISE
    for sweep in range(settings.max_sweeps):
        passes_left = 0 if not settings.fast else _LATER_PASSES if sweep else _FIRST_PASSES
        while passes_left >= 0:
            # Smaller moves can reverse only smaller slopes, so the margin shrinks with them.
            margin = min(
                max(_MARGIN_PER_MOVE * moved, _LEAST_MARGIN),
                margin if passes_left else WORKING_SET_MARGIN,
            )
            if passes_left == 0 and not (
                _can_skip_rebuild(work, settings, space) or _rebuild(work, settings, space, block)
            ):
                return sweep, IMPRECISE
            if passes_left == 0 and settings.fast:
                screening.screen(work, settings, space, len(block.pilots), False)
                screening.update_working_set(work, settings, terms, space, block.activity, margin)
                linalg.whiten(work, block.pilots, 0, len(block.activity), False)
            passes += 1
            count = _order_coordinates(work, settings, passes * 2654435761 & 0xFFFFFFFF)
            moved = _pass(work, settings, terms, space, block, count, margin)
            if moved < 0:
                return sweep, IMPRECISE
            if moved < settings.tol and passes_left == 0:
                return sweep + 1, CONVERGED
            passes_left = 0 if moved < settings.tol else passes_left - 1
    return settings.max_sweeps, RUNNING


@compiled
def _solve_blocks(
    blocks: np.ndarray,
    work: Workspace,
    settings: Settings,
    terms: Terms,
    space: SignalSpace | None,
    inputs: tuple[np.ndarray, ...],
    outputs: tuple[np.ndarray, ...],
) -> None:
    covariance, pilots, gains, mean, stiffness = inputs
    activity, powers, sweeps, status = outputs
    for b in blocks:
        own_pilots = pilots[b % len(pilots)]
        block = Block(covariance[b], own_pilots, mean[b], stiffness[b], activity[b], powers[b])
        if len(pilots) > 1 or b == blocks[0]:
            linalg.load_pilots(work, own_pilots)
        if space is not None:
            space.block[0] = b
        start.begin(work, settings, space, block, gains[b])
        sweeps[b], status[b] = _descend(work, settings, terms, space, block)
        if space is not None:
            for n in range(len(work.chosen)):
                space.candidates[b, n] = work.chosen[n]


def solve_blocks(
    blocks: np.ndarray,
    work: Workspace,
    settings: Settings,
    terms: Terms,
    space: SignalSpace | None,
    inputs: tuple[np.ndarray, ...],
    outputs: tuple[np.ndarray, ...],
) -> None:
    _solve_blocks(blocks, by_reference(work), settings, terms, by_reference(space), inputs, outputs)
