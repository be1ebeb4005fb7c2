"""Algorithms 1 and 2, and their fast schedule, one block at a time.

`space` is None unless there is a signal model. numba then drops those branches as it compiles.
"""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel import candidates, offsets, rician
from gfd_torch.solvers.descent.kernel.linalg import find_basis, rebuild_inverse, whiten_pilots
from gfd_torch.solvers.descent.kernel.steps import NEAR, best_step
from gfd_torch.solvers.descent.kernel.workspace import Settings, SignalSpace, Terms, Workspace
from gfd_torch.solvers.descent.problem import START_MARGIN, START_SHARE
from gfd_torch.solvers.vector.compiler import compiled, merged
from gfd_torch.solvers.vector.simd import add_outer, combine_rows, weighted_dot

RUNNING, CONVERGED, IMPRECISE = 0, 1, 2

# The most passes over the coordinates in play, in the first sweep and in later ones.
_FIRST_PASSES, _LATER_PASSES = 1, 12


@compiled
def _prior_slope(terms: Terms, activity: np.ndarray, i: int) -> float:
    total = terms.linear[i]
    for entry in range(terms.first[i], terms.first[i + 1]):
        term = terms.of_device[entry]
        flipped = terms.flipped[term]
        product = -terms.coefficient[term] if flipped else terms.coefficient[term]
        for other in terms.members[term]:
            if other < 0 or product == 0:
                break
            if other != i:
                product *= 1 - activity[other] if flipped else activity[other]
        total += product
    return total


@compiled
def _start(work: Workspace, settings: Settings, shifts: int, activity: np.ndarray) -> None:
    """The fast schedule starts from Capon's estimate of each device's power, 1 / pᴴS⁻¹p, less what
    an idle pilot would show, at the shift where that is most."""
    for i in range(len(activity)):
        most, work.first_atom[i] = -math.inf, i * shifts * work.taps
        for shift in range(shifts if settings.fast else 0):
            first, fitted, weight = (i * shifts + shift) * work.taps, 0.0, 0.0
            for atom in range(first, first + work.taps):
                for j in range(len(work.level)):
                    s = weighted_dot(work.atoms[atom, j], work.atoms[atom, j], work.ones)
                    share = work.gains[atom, j] * s
                    fitted += share * (1 - START_MARGIN * work.level[j] * s)
                    weight += share * share
            if weight > 0 and fitted / weight > most:
                most, work.first_atom[i] = fitted / weight, first
        activity[i] = min(max(most, 0.0), settings.upper)
        work.near[i] = activity[i] > 0


@compiled
def _plan(work: Workspace, settings: Settings, everyone: bool, seed: int) -> int:
    """Lists a pass's coordinates in `work.order`, and returns their number."""
    order, devices, count = work.order, len(work.near), 0
    for coordinate in range(len(order) if settings.joint else devices):
        if everyone or coordinate >= devices or work.near[coordinate]:
            order[count] = coordinate
            count += 1
    if settings.fast:
        # All coordinates compete for the same total power. A fixed order passes that error
        # round and round; a fresh one damps it. The seed depends on nothing outside the block.
        for k in range(1, count):
            seed = (seed * 1664525 + 1013904223) & 0xFFFFFFFF
            other = (seed * (k + 1)) >> 32
            order[k], order[other] = order[other], order[k]
    return count


@merged
def _pass(
    work: Workspace,
    settings: Settings,
    terms: Terms,
    space: SignalSpace | None,
    everyone: bool,
    count: int,
    mean: np.ndarray,
    stiffness: np.ndarray,
    activity: np.ndarray,
    powers: np.ndarray,
) -> float:
    """Steps along each listed coordinate. Returns the largest move, or -1 if precision ran out."""
    devices, (aps, length) = len(activity), powers.shape
    s, q, moved = work.s, work.q, 0.0
    for coordinate in work.order[:count]:
        is_device = coordinate < devices
        if space is not None:  # noqa: SIM102  (numba drops a branch only on a test of its own)
            if is_device:
                tilt = -_prior_slope(terms, activity, coordinate)
                change = candidates.step(
                    work, settings, space, coordinate, tilt, everyone, activity, powers
                )
                if change < 0:
                    return -1.0
                moved = max(moved, change)
                continue
        if is_device:
            atom, first, last, slot = coordinate, 0, aps, 0
            value, upper = activity[atom], settings.upper
            tilt, spring = -_prior_slope(terms, activity, atom), 0.0
        else:
            first, slot = divmod(coordinate - devices, length)
            atom, last = len(work.atoms) - length + slot, first + 1
            value, upper = powers[first, slot], math.inf
            tilt, spring = stiffness[first] * (value - mean[first]), stiffness[first]

        work.products[0] += last - first
        slope, information = tilt, 0.0
        for j in range(first, last):
            u = work.solved[j]
            combine_rows(u, work.atoms[atom, j], work.inverse[j])
            s[j] = work.gains[atom, j] * weighted_dot(work.atoms[atom, j], u, work.ones)
            q[j] = work.gains[atom, j] * weighted_dot(u, u, work.spectrum[j])
            if space is not None:  # noqa: SIM102
                if space.factor:
                    q[j] = rician.power_seen(space, j, u)
            slope += s[j] - q[j]
            information += s[j] * s[j]
        if is_device:
            work.near[atom] = slope < 0 or slope * slope < NEAR**2 * information
            if settings.fast and value == 0 and slope >= 0 and tilt >= 0:
                continue

        d = best_step(
            s[first:last], q[first:last], tilt, spring, -value, upper - value, not settings.fast
        )
        updated = min(max(value + d, 0.0), upper)
        if is_device:
            activity[atom] = updated
            work.near[atom] |= updated > 0
        else:
            powers[first, slot] = updated
        if upper < math.inf:
            moved = max(moved, abs(d))
        elif is_device or settings.fast:
            moved = max(moved, abs(d) * s[first] / (1 + max(d, 0.0) * s[first]))
        if d == 0:
            continue
        work.products[0] += last - first
        for j in range(first, last):
            t = 1 + d * s[j]
            work.drift[j] += max(t, 1 / t) - 1
            if work.drift[j] < settings.drift_limit:
                u = work.solved[j]
                add_outer(work.inverse[j], -d * work.gains[atom, j] / t, u, u)
            elif not rebuild_inverse(work, j, activity, powers[j]) < settings.condition_limit:
                return -1.0
    return moved


@merged
def _descend(
    work: Workspace,
    settings: Settings,
    terms: Terms,
    space: SignalSpace | None,
    mean: np.ndarray,
    stiffness: np.ndarray,
    activity: np.ndarray,
    powers: np.ndarray,
) -> tuple[int, int]:
    """Returns the sweeps run and the block's status.

    A fast sweep first settles the few coordinates in play, and then visits all of them.
    """
    passes = 0
    for sweep in range(settings.max_sweeps):
        for j in range(len(powers)):
            if not rebuild_inverse(work, j, activity, powers[j]) < settings.condition_limit:
                return sweep, IMPRECISE
        if space is not None:
            rician.rebuild_residual(work, space, activity)
        spare = 0 if not settings.fast else _LATER_PASSES if sweep else _FIRST_PASSES
        while spare >= 0:
            passes += 1
            count = _plan(work, settings, spare == 0, passes * 2654435761 & 0xFFFFFFFF)
            if space is not None:  # noqa: SIM102
                if spare == 0 and settings.fast and space.offsets > 1:
                    offsets.rebuild_forms(work, space)
            moved = _pass(
                work, settings, terms, space, spare == 0, count, mean, stiffness, activity, powers
            )
            if moved < 0:
                return sweep, IMPRECISE
            if moved < settings.tol and spare == 0:
                return sweep + 1, CONVERGED
            spare = 0 if moved < settings.tol else spare - 1
    return settings.max_sweeps, RUNNING


def solve_blocks(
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
        for j in range(powers.shape[1]):
            find_basis(work, j, covariance[b, j])
            level = mean[b, j] if stiffness[b, j] > 0 else max(START_SHARE * work.level[j] - 1, 0.0)
            for slot in range(powers.shape[2]):
                powers[b, j, slot] = level if settings.fast and settings.joint else 0.0
        whiten_pilots(work, pilots[b % len(pilots)], gains[b])
        if space is None:
            _start(work, settings, 1, activity[b])
        else:
            _start(work, settings, space.shifts, activity[b])
            candidates.begin(work, space, b, activity[b])
        sweeps[b], status[b] = _descend(
            work, settings, terms, space, mean[b], stiffness[b], activity[b], powers[b]
        )
