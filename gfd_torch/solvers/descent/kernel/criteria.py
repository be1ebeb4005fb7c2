"""Each criterion's step along one coordinate: measure the line, move along it, update the model.

A step returns how far it moved, or FAILED if precision ran out.
"""

import math

import numpy as np

from gfd_torch.solvers.descent.kernel import linalg, rician
from gfd_torch.solvers.descent.kernel.steps import FAILED, best_step, one_term_step, relative_move
from gfd_torch.solvers.descent.kernel.workspace import Block, SignalSpace, Workspace
from gfd_torch.solvers.descent.steps import SMALLEST_T
from gfd_torch.solvers.vector.compiler import inlined
from gfd_torch.solvers.vector.simd import add_outer, real_dot, weighted_dot

# No AP hears a device with less gain than this.
_SILENT = 1e-100


@inlined
def _measure(work: Workspace, atom: int, owner: int) -> int:
    """Fills s and q for each of the owner's links, and returns their number."""
    for k in range(work.links.counts[owner]):
        j = work.links.aps[owner, k]
        u, gain = work.model.solved[j, linalg.solve_atom(work, atom, j)], work.atoms.gains[atom, j]
        work.s[k] = gain * real_dot(work.atoms.rows[atom, j], u)
        work.q[k] = gain * weighted_dot(u, u, work.basis.spectrum[j])
    return work.links.counts[owner]


@inlined
def _update_inverses(work: Workspace, block: Block, atom: int, owner: int, d: float) -> bool:
    """For a step of d along the line last measured. Returns whether the precision is enough."""
    for k in range(work.links.counts[owner]):
        j, t = work.links.aps[owner, k], 1 + d * work.s[k]
        work.model.drift[j] += max(t, 1 / t) - 1
        if work.model.drift[j] < work.settings.drift_limit:
            work.model.pending[j] = -d * work.atoms.gains[atom, j] / t
        elif not linalg.rebuild_inverse(work, j, block.activity, block.powers[j]):
            return False
    return True


@inlined
def _move(work: Workspace, activity: np.ndarray, n: int, d: float, s: float) -> float:
    activity[n] = min(max(activity[n] + d, 0.0), work.settings.upper)
    if work.settings.upper < math.inf:
        return abs(d)
    return max(abs(d), relative_move(d, s)) if work.settings.known_gains else relative_move(d, s)


@inlined
def likelihood(work: Workspace, block: Block, n: int, linear_term: float, margin: float) -> float:
    settings, value, links = work.settings, block.activity[n], _measure(work, n, n)
    s, q = work.s[:links], work.q[:links]
    if settings.fast:
        slope, information = linear_term, 0.0
        for k in range(links):
            slope += s[k] - q[k]
            information += s[k] * s[k]
        is_held = ((value == 0) & (slope >= 0)) | ((value == settings.upper) & (slope <= 0))
        work.screen.in_working_set[n] = (not is_held) | (slope**2 < margin * margin * information)
        if value == 0 and slope >= 0 and linear_term >= 0:
            return 0.0
    if links == 1 and linear_term >= 0 and s[0] > _SILENT:  # the common case, kept short
        d = min(max(one_term_step(s[0], q[0], linear_term), -value), settings.upper - value)
    else:
        d = best_step(s, q, linear_term, 0.0, -value, settings.upper - value, not settings.fast)
    if d == 0:
        return 0.0
    work.screen.in_working_set[n] = True
    moved = _move(work, block.activity, n, d, s[0])
    return moved if _update_inverses(work, block, n, n, d) else FAILED


@inlined
def interference(
    work: Workspace, space: SignalSpace | None, block: Block, j: int, slot: int
) -> float:
    """The likelihood along the power on one symbol. The cyclic schedule ignores how far it went."""
    atom, owner = len(work.atoms.rows) - work.length + slot, work.devices + j
    value, stiffness = block.powers[j, slot], block.stiffness[j]
    _measure(work, atom, owner)
    if space is not None and space.factor:
        work.q[0] = rician.output_power(space, j, work.model.solved[j, work.model.latest_row[j]])
    linear_term = stiffness * (value - block.mean[j])
    s, q = work.s[:1], work.q[:1]
    if stiffness == 0:
        d = max(one_term_step(s[0], q[0], 0.0), -value)
    else:
        d = best_step(s, q, linear_term, stiffness, -value, math.inf, not work.settings.fast)
    block.powers[j, slot] = max(value + d, 0.0)
    if d != 0 and not _update_inverses(work, block, atom, owner, d):
        return FAILED
    return relative_move(d, s[0]) if work.settings.fast else 0.0


@inlined
def group_sparsity(work: Workspace, block: Block, n: int, margin: float) -> float:
    _measure(work, n, n)
    value, gain, s = block.activity[n], work.atoms.gains[n, 0], max(work.s[0], _SILENT)
    d = -math.inf
    if gain >= _SILENT:
        d = max((math.sqrt(work.q[0] / gain) - 1) / s, (SMALLEST_T - 1) / s)
    work.screen.in_working_set[n] = value > 0 or d * s > -margin
    d = max(d, -value)
    moved = _move(work, block.activity, n, d, s)
    return moved if d == 0 or _update_inverses(work, block, n, n, d) else FAILED


@inlined
def least_squares(work: Workspace, block: Block, n: int, margin: float) -> float:
    """The model holds Σ - S in place of an inverse, so the line's s is γ pᴴ(Σ - S)p."""
    _measure(work, n, n)
    value, gain, column = block.activity[n], work.atoms.gains[n, 0], work.atoms.rows[n, 0]
    d = -work.s[0] / (gain * gain) if gain >= _SILENT else -math.inf
    size = max(gain / work.basis.level[0], _SILENT)  # against the typical power along a pilot
    work.screen.in_working_set[n] = value > 0 or d * size > -margin
    d = max(d, -value)
    if d != 0:
        add_outer(work.model.inverse[0], d * gain, column, column)
    return _move(work, block.activity, n, d, size)
