"""The two halves of `message_passing.amp.step`, on either side of the prior."""

import math

import numpy as np

from gfd_torch.solvers.message_passing.kernel import links
from gfd_torch.solvers.message_passing.kernel.workspace import PANEL, Workspace
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.simd import multiply, real_dot


@inlined
def _effective_noise(residual: np.ndarray) -> float:
    return max(links.total_energy(residual) / len(residual), 1.0)


@compiled
def observe(work: Workspace, b: int, j: int) -> None:
    state, scratch, count = work.state, work.scratch, links.list_observed(work, b, j)
    power, residual = work.inputs.power[state.block[b], j], state.residual[b, j]
    state.floor[b, j] = tau = _effective_noise(residual)
    for first in range(0, count, PANEL):
        listed = scratch.listed[first : min(first + PANEL, count)]
        links.gather(scratch.pilots[0], state.pilots[b], listed)
        multiply(scratch.rows[: len(listed)], 1.0, scratch.pilots[0], True, residual, False)
        for i, n in enumerate(listed):
            links.record(work, b, j, n, scratch.rows[i], 1.0)
            ratio = power[n] / tau
            llr = state.observed[b, j, n] / tau * ratio / (1 + ratio) - math.log(1 + ratio)
            state.evidence[b, j, n] = work.settings.antennas * llr


@compiled
def update(work: Workspace, b: int, belief: np.ndarray) -> float:
    """Returns how far τ² moved."""
    state, scratch, share, moved = work.state, work.scratch, work.settings.damping, 0.0
    for j in range(state.is_tracked.shape[1]):
        power, residual = work.inputs.power[state.block[b], j], state.residual[b, j]
        tau, onsager, count = state.floor[b, j], 0.0, 0
        links.load_signal(work, b, j, scratch.residual)
        for n in range(len(power)):
            if state.is_observed[b, j, n]:
                observed, estimate = state.observed[b, j, n], state.mean[b, j, n]
                shrink, derivative = links.denoise(power[n], observed, tau, belief[n])
                size = max(derivative * tau, shrink * shrink * observed, state.variance[b, j, n])
                was_tracked, onsager = state.is_tracked[b, j, n], onsager + derivative
                state.is_tracked[b, j, n] = not links.is_negligible(work, size, tau, was_tracked)
                state.variance[b, j, n] = 0
                if state.is_tracked[b, j, n]:
                    links.blend(scratch.rows[count], 0.0, state.rows[b, j, n], shrink)
                    kept = 1 - share if was_tracked else 0.0
                    links.blend(estimate, kept, scratch.rows[count], share)
                    state.variance[b, j, n], scratch.listed[count] = real_dot(estimate, estimate), n
                    count += 1
            if count == PANEL or n == len(power) - 1:
                links.subtract(work, b, scratch.residual, scratch.listed[:count])
                count = 0
        kept = 1 - share + share * onsager / len(residual)
        for k in range(len(residual)):
            links.blend(residual[k], kept, scratch.residual[k], share)
        moved = max(moved, abs(math.log(_effective_noise(residual) / tau)))
    return moved
