"""What the compiled AMP and EP share: which links are tracked, and products over those."""

import math

import numpy as np

from gfd_torch.solvers.message_passing.kernel.workspace import CHECKING, ITERATING, Workspace
from gfd_torch.solvers.message_passing.links import LEAST_BELIEF
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.simd import multiply, real_dot

# A link is dropped when its power over τ falls below the first share of `tol`, and is tracked again
# above the second.
_DROP_BELOW, _RESTORE_ABOVE = 0.1, 0.3
_CHECK_EVERY = 7
# EP's final pass leaves out the devices whose belief is below this.
_NEGLIGIBLE_BELIEF = 1e-5


@compiled
def begin(work: Workspace, b: int) -> None:
    state, inputs, block = work.state, work.inputs, work.state.block[b]
    pilots, scales = inputs.pilots[block % len(inputs.pilots)], state.scales[b]
    for n in range(len(scales)):
        scales[n], state.belief[b, n] = 0, inputs.marginals[n]
    for row in pilots:
        for n in range(len(row)):
            scales[n] += row[n].real ** 2 + row[n].imag ** 2
    for n in range(len(scales)):
        scales[n] = scale = 1 / math.sqrt(scales[n]) if scales[n] > 0 else 0.0
        for k in range(len(pilots)):
            state.pilots[b, n, k] = complex(pilots[k, n].real * scale, pilots[k, n].imag * scale)
    for j in range(state.is_tracked.shape[1]):
        for n in range(len(scales)):
            state.is_tracked[b, j, n] = False
            state.variance[b, j, n] = state.variance_step[b, j, n] = state.evidence[b, j, n] = 0
        load_signal(work, b, j, state.residual[b, j])
        state.received[b, j] = 1 + total_energy(state.residual[b, j])
    state.stage[b], state.iterations[b], state.damping[b] = ITERATING, 0, work.settings.damping


@compiled
def load_signal(work: Workspace, b: int, j: int, out: np.ndarray) -> None:
    root = work.inputs.root[work.state.block[b], j]
    for k in range(len(root)):
        for m in range(out.shape[1]):
            out[k, m] = root[k, m] if m < root.shape[1] else 0


@compiled
def total_energy(matrix: np.ndarray) -> float:
    total = 0.0
    for row in matrix:
        total += real_dot(row, row)
    return total


@inlined
def observes_all_links(work: Workspace, b: int) -> bool:
    return work.state.stage[b] >= CHECKING or work.state.iterations[b] % _CHECK_EVERY == 0


@compiled
def list_observed(work: Workspace, b: int, j: int) -> int:
    """Lists the links that this iteration observes, and returns their number."""
    state, power, count = work.state, work.inputs.power[work.state.block[b], j], 0
    all_links = observes_all_links(work, b)
    least = _NEGLIGIBLE_BELIEF if state.stage[b] > CHECKING else 0.0
    for n in range(len(power)):
        is_wanted = state.is_tracked[b, j, n] or (all_links and state.belief[b, n] >= least)
        state.is_observed[b, j, n] = is_observed = power[n] > 0 and is_wanted
        work.scratch.listed[count] = n
        count += is_observed  # a branch here would often be mispredicted
    return count


@inlined
def list_flagged(work: Workspace, flags: np.ndarray) -> int:
    count = 0
    for n in range(len(flags)):
        work.scratch.listed[count] = n
        count += flags[n]
    return count


@inlined
def is_negligible(work: Workspace, power: float, tau: float, was_tracked: bool) -> bool:
    return power < (_DROP_BELOW if was_tracked else _RESTORE_ABOVE) * work.settings.tol * tau


@inlined
def gather(out: np.ndarray, rows: np.ndarray, listed: np.ndarray) -> None:
    for i in range(len(listed)):
        for k in range(out.shape[1]):
            out[i, k] = rows[listed[i], k]


@inlined
def blend(out: np.ndarray, kept: float, other: np.ndarray, added: float) -> None:
    """out = kept · out + added · other, where `out` may hold anything if none of it is kept."""
    a, b = np.float32(kept), np.float32(added)
    if a == 0:
        for k in range(len(out)):
            out[k] = complex(b * other[k].real, b * other[k].imag)
    else:
        for k in range(len(out)):
            x, y = out[k], other[k]
            out[k] = complex(a * x.real + b * y.real, a * x.imag + b * y.imag)


@inlined
def record(work: Workspace, b: int, j: int, n: int, row: np.ndarray, scale: float) -> None:
    """Keeps the link's estimate plus `scale` times a filtered residual, and its power."""
    state = work.state
    own = state.rows[b, j, n]
    blend(own, 0.0, row, scale)
    if state.is_tracked[b, j, n]:
        blend(own, 1.0, state.mean[b, j, n], 1.0)
    state.observed[b, j, n] = real_dot(own, own)


@inlined
def denoise(power: float, observed: float, tau: float, belief: float) -> tuple[float, float]:
    """As `Links.denoise`."""
    wiener = power / (power + tau)
    shrink = max(belief, LEAST_BELIEF) * wiener
    return shrink, shrink * (1 + (1 - belief) * wiener * observed / tau)


@compiled
def subtract(work: Workspace, b: int, out: np.ndarray, listed: np.ndarray) -> None:
    """Takes those devices' pilots, times the rows in the scratch panel, from a residual."""
    panel = work.scratch.pilots[0]
    gather(panel, work.state.pilots[b], listed)
    multiply(out, -1.0, panel.T, False, work.scratch.rows[: len(listed)], True)
