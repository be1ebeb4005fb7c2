"""The two halves of `message_passing.ep.step`, on either side of the prior, and its `finish`."""

import math

import numpy as np

from gfd_torch.solvers.message_passing.ep import (
    DAMPING_DECAY,
    FITTED_SHARE,
    FLOOR_WARM_UP,
    LEAST_DAMPING,
    LEVEL_CORRECTION_DECAY,
    OSCILLATION_COSINE,
    VARIANCE_CAP,
)
from gfd_torch.solvers.message_passing.kernel import links
from gfd_torch.solvers.message_passing.kernel.workspace import PANEL, Workspace
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.hermitian import cholesky, gram, mirror, solve_adjoint
from gfd_torch.solvers.vector.simd import add_outer, multiply, real_dot

# A site with this many times the floor's variance is worked in double precision.
_STRONG = 1e3


@inlined
def _bounded_power(work: Workspace, b: int, j: int, n: int) -> float:
    return min(work.inputs.power[work.state.block[b], j, n], 100 * work.state.received[b, j])


@compiled
def begin(work: Workspace, b: int) -> None:
    state = work.state
    for j in range(state.is_tracked.shape[1]):
        state.floor[b, j] = work.inputs.floor[state.block[b], j]
        for n in range(state.is_tracked.shape[2]):
            state.variance[b, j, n] = _bounded_power(work, b, j, n) * work.inputs.marginals[n]
            state.is_tracked[b, j, n] = state.variance[b, j, n] > 0
            if state.is_tracked[b, j, n]:
                for k in range(state.mean.shape[3]):
                    state.mean[b, j, n, k] = 0


@inlined
def _exact_conjugate(work: Workspace, b: int, n: int) -> None:
    pilots = work.inputs.pilots[work.state.block[b] % len(work.inputs.pilots)]
    for k in range(len(pilots)):
        work.exact.pilot[k] = pilots[k, n].conjugate() * work.state.scales[b, n]


@compiled
def _white_model(work: Workspace, b: int, j: int) -> None:
    """Σ's upper half, and what the sites' means leave of the signal."""
    state, scratch, floor = work.state, work.scratch, work.state.floor[b, j]
    sigma, residual, count = work.exact.sigma, state.residual[b, j], 0
    for k in range(len(sigma)):
        for m in range(sigma.shape[1]):
            sigma[k, m] = scratch.gram[k, m] = 0
        sigma[k, k] = floor
    links.load_signal(work, b, j, residual)
    count = links.list_flagged(work, state.is_tracked[b, j])
    for first in range(0, count, PANEL):
        listed = scratch.listed[first : min(first + PANEL, count)]
        if state.iterations[b]:
            links.gather(scratch.rows, state.mean[b, j], listed)
            links.subtract(work, b, residual, listed)
        else:  # the means start at zero
            links.gather(scratch.pilots[0], state.pilots[b], listed)
        for i, n in enumerate(listed):
            variance = state.variance[b, j, n]
            if variance > _STRONG * floor:
                _exact_conjugate(work, b, n)
                add_outer(sigma, variance, work.exact.pilot, work.exact.pilot)
                variance = 0.0
            links.blend(scratch.pilots[1, i], 0.0, scratch.pilots[0, i], variance)
        gram(scratch.gram, 1.0, scratch.pilots[0], scratch.pilots[1, : len(listed)], True)
    for k in range(len(sigma)):
        for m in range(k, len(sigma)):
            sigma[k, m] += scratch.gram[k, m].conjugate()


@compiled
def _fit(work: Workspace, b: int, j: int, with_sums: bool) -> tuple[float, float, float]:
    """Factors Σ. Returns the traces of Σ⁻¹ and Σ⁻², and ‖Σ⁻¹ residual‖², if they are wanted."""
    scratch, left = work.scratch, work.state.residual[b, j]
    exact, (length, rank) = work.exact, left.shape
    upper, root, residual = exact.factor, exact.root, exact.residual[:, :rank]
    for k in range(length):
        for m in range(upper.shape[1]):
            upper[k, m], root[k, m] = exact.sigma[k, m], 0
        for m in range(rank):
            residual[k, m] = left[k, m]
    one = 1.0 if cholesky(upper) else math.nan  # which reaches the answer
    for k in range(length):
        root[k, k] = one
    solve_adjoint(upper, root[:, :length], True)
    solve_adjoint(upper, residual, False)
    for k in range(length):
        for m in range(length):
            scratch.whitener[m, k] = root[k, m]
        for m in range(rank):
            scratch.residual[k, m] = residual[k, m]
    if not with_sums:
        return 1.0, 1.0, 1.0
    inverse, filtered = exact.inverse, exact.filtered[:, :rank]
    for top in range(0, length, 8):  # C⁻¹ is lower triangular
        rows = slice(top, top + 8)
        multiply(filtered[rows], 1.0, root[top:, top:].T, True, residual[top:], False)
        multiply(inverse[rows, top:length], 1.0, root[top:, top:].T, True, root[top:, top:], False)
    mirror(inverse)
    return links.total_energy(root), links.total_energy(inverse), links.total_energy(filtered)


@compiled
def _cavities(work: Workspace, b: int, j: int, least: float) -> int:
    """The rows and τ of the links that are observed. Returns their number."""
    state, scratch, count = work.state, work.scratch, links.list_observed(work, b, j)
    length, whitened = len(scratch.whitener), scratch.pilots[1]
    for first in range(0, count, PANEL):
        listed = scratch.listed[first : min(first + PANEL, count)]
        links.gather(scratch.pilots[0], state.pilots[b], listed)
        for left in range(0, length, 24):
            right = min(left + 24, length)
            strip, factor = whitened[: len(listed), left:right], scratch.whitener[:right, left:]
            multiply(strip, 1.0, scratch.pilots[0], False, factor, False)
        for i, n in enumerate(listed):
            variance, s = state.variance[b, j, n], real_dot(whitened[i], whitened[i])
            if variance > _STRONG * state.floor[b, j]:
                _exact_conjugate(work, b, n)
                s = 0.0
                for k in range(length):
                    entry = 0j
                    for m in range(k + 1):
                        entry += work.exact.root[k, m] * work.exact.pilot[m].conjugate()
                    whitened[i, k], s = entry, s + entry.real**2 + entry.imag**2
            s = max(s, 1e-30)
            state.tau[b, j, n] = max(1 / s - variance, least, 1e-10 * variance)
            links.blend(whitened[i], 0.0, whitened[i], 1 / s)
        multiply(scratch.rows[: len(listed)], 1.0, whitened, True, scratch.residual, False)
        for i, n in enumerate(listed):
            links.record(work, b, j, n, scratch.rows[i], 1.0)
    return count


@inlined
def _evidence(
    power: float, observed: float, tau: float, relative_variance: float, antennas: int
) -> float:
    mean, observed_ratio = 1 + power / tau, max(observed / tau, 1e-30)
    idle_antennas = 1 / (1 / antennas + relative_variance)
    active_antennas = 1 / (1 / antennas + relative_variance / (mean * mean))
    active_cost = observed_ratio / mean + math.log(mean)
    llr = idle_antennas * observed_ratio - active_antennas * active_cost
    if relative_variance > 0:
        difference, ratio = active_antennas - idle_antennas, active_antennas / idle_antennas
        llr += difference * (math.log(observed_ratio) + 1) + math.log(ratio) / 2
    return llr


@compiled
def observe(work: Workspace, b: int, j: int) -> None:
    state, block, antennas = work.state, work.state.block[b], work.settings.antennas
    power, floor_variance = work.inputs.power[block, j], work.inputs.floor_variance[block, j]
    floor, level = state.floor[b, j], 1.0
    _white_model(work, b, j)
    trace, trace_of_square, filtered_energy = _fit(work, b, j, floor_variance > 0)
    listed = work.scratch.listed[: _cavities(work, b, j, floor)]
    if work.settings.corrects_level:
        total, count = 1e-3, 1e-3
        for n in range(len(power)):
            if power[n] > 0:
                expected = state.tau[b, j, n] + state.belief[b, n] * power[n]
                total, count = total + state.observed[b, j, n] / expected, count + 1
        level = (total / count) ** (LEVEL_CORRECTION_DECAY ** float(state.iterations[b]))
    relative_variance = floor_variance * (trace_of_square / trace) ** 2
    for n in listed:
        tau = state.tau[b, j, n] * level
        state.evidence[b, j, n] = _evidence(
            power[n], state.observed[b, j, n], tau, relative_variance, antennas
        )
    weight = floor_variance / (1 / antennas + relative_variance)
    slope = weight * (filtered_energy - trace) + work.inputs.floor[block, j] - floor
    share = state.damping[b] if state.iterations[b] >= FLOOR_WARM_UP else 0.0
    step = min(max(share * slope / (weight * trace_of_square + 1), -floor / 2), floor)
    state.next_floor[b, j], state.level_error[b, j] = max(floor + step, 1.0), level


@compiled
def _propose_sites(work: Workspace, b: int, belief: np.ndarray) -> None:
    """Finds the new sites, and lowers the damping if they reverse the last update."""
    state, scratch = work.state, work.scratch
    inner_product, new_energy, old_energy = 0.0, 0.0, 0.0
    for j in range(state.is_tracked.shape[1]):
        power = work.inputs.power[state.block[b], j]
        for n in scratch.listed[: links.list_flagged(work, state.is_observed[b, j])]:
            tau, old = state.tau[b, j, n], state.variance[b, j, n]
            shrink, derivative = links.denoise(power[n], state.observed[b, j, n], tau, belief[n])
            max_variance = VARIANCE_CAP * _bounded_power(work, b, j, n)
            variance = min(tau * derivative / max(1 - derivative, 1e-15), max_variance)
            scratch.new_variance[j, n] = variance
            scratch.mean_factor[j, n] = shrink - (1 - shrink) * variance / tau
            variance_step = (variance - old) / (variance + old + tau)
            last = state.variance_step[b, j, n]
            inner_product += variance_step * last
            new_energy += variance_step**2
            old_energy += last**2
            state.variance_step[b, j, n] = variance_step
    new_norm, old_norm = max(math.sqrt(new_energy), 1e-8), max(math.sqrt(old_energy), 1e-8)
    if inner_product < OSCILLATION_COSINE * new_norm * old_norm:
        damping = state.damping[b]
        state.damping[b] = min(max(damping * DAMPING_DECAY, LEAST_DAMPING), damping)


@inlined
def _has_floor(work: Workspace, b: int) -> bool:
    """Whether any AP has an uncertain noise floor to estimate."""
    total = 0.0
    for floor_variance in work.inputs.floor_variance[work.state.block[b]]:
        total += floor_variance
    return total > 0


@compiled
def update(work: Workspace, b: int, belief: np.ndarray) -> float:
    """Returns how far the sites and the floors moved."""
    _propose_sites(work, b, belief)
    state, scratch, damping, moved = work.state, work.scratch, work.state.damping[b], 0.0
    for j in range(state.is_tracked.shape[1]):
        net_change = 0.0
        for n in scratch.listed[: links.list_flagged(work, state.is_observed[b, j])]:
            tau, old = state.tau[b, j, n], state.variance[b, j, n]
            target, was_tracked = scratch.new_variance[j, n], state.is_tracked[b, j, n]
            new = old + damping * (target - old)
            is_tracked = not links.is_negligible(work, max(new, target), tau, was_tracked)
            state.is_tracked[b, j, n], state.variance[b, j, n] = is_tracked, 0.0
            if is_tracked:
                state.variance[b, j, n], kept = new, 1 - damping if was_tracked else 0.0
                added = damping * scratch.mean_factor[j, n]
                links.blend(state.mean[b, j, n], kept, state.rows[b, j, n], added)
            change = (new - old) / (old + tau) if was_tracked or is_tracked else 0.0
            moved, net_change = max(moved, abs(change)), net_change + change
        ratio = state.next_floor[b, j] / state.floor[b, j] * state.level_error[b, j]
        moved = max(moved, abs(net_change) / (2 * state.residual.shape[2]), abs(math.log(ratio)))
        state.floor[b, j] = state.next_floor[b, j]
    return moved if state.iterations[b] >= FLOOR_WARM_UP or not _has_floor(work, b) else math.inf


@compiled
def finish(work: Workspace, b: int, j: int) -> None:
    state, block, antennas = work.state, work.state.block[b], work.settings.antennas
    power, floor_variance = work.inputs.power[block, j], work.inputs.floor_variance[block, j]
    floor, exact = state.floor[b, j], work.exact
    uncertainty = floor_variance / (floor_variance + work.inputs.floor[block, j] ** 2)
    weight, loss = FITTED_SHARE * antennas * uncertainty, 1.0
    _white_model(work, b, j)
    trace, trace_of_square, filtered_energy = _fit(work, b, j, floor_variance > 0)
    if floor_variance > 0:
        length, rank = state.residual.shape[2:]
        adjoint, scale = exact.factor[: min(rank, length)], floor**2 * weight / (1 + weight)
        for k in range(length):
            for m in range(len(adjoint)):
                adjoint[m, k] = exact.filtered[k, m].conjugate()
            for m in range(k, length):
                exact.sigma[k, m] -= scale * exact.inverse[k, m]
        gram(exact.sigma, scale, adjoint, adjoint, True)
        fitted_trace, _, fitted_energy = _fit(work, b, j, True)
        loss = (filtered_energy / trace + 1e-30) / (fitted_energy / fitted_trace + 1e-30)
    share = (floor * trace_of_square / trace) ** 2
    absorbed, log_loss = weight * share, math.log(loss)
    for n in work.scratch.listed[: _cavities(work, b, j, floor / (1 + weight))]:
        tau = state.tau[b, j, n]
        expected = tau + state.belief[b, n] * power[n]
        idle_share = tau / expected
        loss_exponent = idle_share * (1 + absorbed) / (1 + absorbed * idle_share)
        observed = state.observed[b, j, n] * math.exp(loss_exponent * log_loss)
        correction = absorbed / (1 + 2 * absorbed) * idle_share**2
        tau = min(max(tau - correction * (observed - expected), tau / 3), 3 * tau)
        state.evidence[b, j, n] = _evidence(power[n], observed, tau, uncertainty * share, antennas)
