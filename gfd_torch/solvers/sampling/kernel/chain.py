"""One block's chain, from its start until its decisions have settled."""

import math

import numpy as np

from gfd_torch.solvers.sampling.kernel import columns, disturbance, moves
from gfd_torch.solvers.sampling.kernel.disturbance import DisturbancePrior
from gfd_torch.solvers.sampling.kernel.randomness import gamma, uniform
from gfd_torch.solvers.sampling.kernel.workspace import Block, Chain, Random, Workspace
from gfd_torch.solvers.sampling.problem import (
    BURN_IN_ROUNDS,
    FREQUENT_MOVE_RATE,
    FULL_LOAD,
    LEVEL_EVERY,
    PASSES,
    ROUNDS,
    VAGUE_EXCESS_DOF,
)
from gfd_torch.solvers.vector.compiler import by_reference, compiled


@compiled
def _clear(values: np.ndarray) -> None:
    for k in range(len(values)):
        values[k] = 0


@compiled
def _begin(work: Workspace, block: Block, start: np.ndarray) -> None:
    chain, scales = work.chain, work.model.scales
    _clear(scales)
    for row in block.columns:
        for n in range(len(row)):
            scales[n] += row[n].real ** 2 + row[n].imag ** 2
    for n in range(len(scales)):
        scales[n] = 1 / math.sqrt(scales[n]) if scales[n] > 0 else 0.0
    for n in range(len(start)):
        chain.candidate[n], chain.activity[n] = start[n], start[n] >= 0
        chain.sums[0, n] = chain.sums[1, n] = 0
    _clear(chain.change_rate)


@compiled
def _rebuild_signal(work: Workspace, block: Block) -> None:
    """Afresh, as each strong device that comes and goes leaves its rounding behind."""
    chain = work.chain
    for matrix in work.model.signal:
        for row in matrix:
            for k in range(len(row)):
                row[k] = 0
    for j in range(len(chain.drift)):
        work.model.is_stale[j] = True
    for device in range(len(chain.candidate)):
        if chain.candidate[device] >= 0:
            first = (device * chain.candidates + chain.candidate[device]) * chain.taps
            for column in range(first, first + chain.taps):
                columns.add_column(work.model, block, device, column, 1.0)


@compiled
def _sort_moves(chain: Chain, random: Random, least_rate: float) -> int:
    """Lists the frequent moves first, in a new order so that chunks vary. Returns their number."""
    order, count = chain.order, 0
    for move in range(len(order)):
        if chain.change_rate[move] >= least_rate:
            other = int(uniform(random) * (count + 1))
            order[count] = order[other]
            order[other] = move
            count += 1
    rest = count
    for move in range(len(order)):
        if not chain.change_rate[move] >= least_rate:
            order[rest] = move
            rest += 1
    return count


@compiled
def _count_active(chain: Chain) -> float:
    total = 0.0
    for value in chain.activity:
        total += value
    return total


@compiled
def _draw_rate(chain: Chain, random: Random) -> None:
    """Its prior is uniform."""
    active = _count_active(chain)
    odds = gamma(random, 1 + active) / gamma(random, 1 + len(chain.activity) - active)
    chain.log_odds[0] = math.log(odds)


@compiled
def _draw_disturbances(
    work: Workspace, block: Block, x_priors: tuple[np.ndarray, ...], draws_level: bool
) -> None:
    chain, active = work.chain, _count_active(work.chain)
    means, variances, excess_dofs, normalisers = x_priors
    for j in range(len(chain.drift)):
        x_prior = DisturbancePrior(
            means[j], variances[j], excess_dofs[j], normalisers[j], chain.antennas
        )
        if x_prior.variance != 0:
            chain.drift[j] = math.inf  # the chunk in hand is for the old X
            disturbance.redraw(work, x_prior, block.root[j], j, draws_level)
            is_fully_loaded = active * chain.taps > FULL_LOAD * len(block.columns)
            is_vague = x_prior.variance < 0 or x_prior.excess_dofs[0] < VAGUE_EXCESS_DOF
            if is_fully_loaded and is_vague and work.draw.dof_index[j] >= 0:
                tries = 1 + int(work.schedule.swaps / 3)
                disturbance.rescale(work, x_prior, block.root[j], j, tries)


@compiled
def _has_settled(chain: Chain, epochs: int, tolerance: float) -> bool:
    """By the measure of `sampling.chain.excess_errors`."""
    forecast, added_errors = 0.0, 0.0
    for n in range(len(chain.epoch)):
        p = chain.sums[0, n] / epochs
        forecast += min(p, 1 - p)
        error = math.sqrt(max(chain.sums[1, n] / epochs - p * p, 0.0) / (epochs - 1))
        if abs(p - 0.5) < 5 * error:
            z = abs(p - 0.5) / error
            added_errors += error * (0.8 * math.exp(-z * z / 2) - z * math.erfc(z / math.sqrt(2)))
    return added_errors <= tolerance * (forecast + 1)


def sample_blocks(
    blocks: np.ndarray,
    span: tuple[int, int],
    workspace: Workspace,
    seed: int,
    infers_rate: bool,
    inputs: tuple[np.ndarray, ...],
    outputs: tuple[np.ndarray, ...],
) -> None:
    """Runs the epochs of `range(*span)`. Unless the first is -1, that continues the last chain."""
    work = by_reference(workspace)
    schedule, random = work.schedule, work.random
    root, all_columns, gains, start, level, mean, variance, excess_dofs, normalisers = inputs
    activity, interference, epochs, converged, chosen = outputs
    chain, model, draw, (_, aps, length) = work.chain, work.model, work.draw, interference.shape
    for b in blocks:
        block = Block(root[b], all_columns[b % len(all_columns)], gains[b])
        if span[0] < 0:
            random.state[0], chain.log_odds[0] = seed, 0.0
            _begin(work, block, start[b])
            for j in range(aps):
                draw.level[j], draw.dof_index[j] = level[b, j], excess_dofs.shape[2] // 2
                if variance[b, j] < 0 and level[b, j] == 1:
                    draw.dof_index[j] = -1
                disturbance.make_white(model, draw, j)
        # Epoch -1 finds the frequent moves, and epoch 0 forgets the start. Neither is counted.
        for epoch in range(span[0], span[1]):
            if epoch % 4 == 3:
                _rebuild_signal(work, block)
            _clear(chain.epoch)
            if epoch == 1:
                for n in range(len(chain.epoch)):
                    _clear(chain.choices[n])
            count = _sort_moves(
                chain, random, 0 if schedule.swaps >= 1 else FREQUENT_MOVE_RATE * (epoch + 1)
            )
            rounds = ROUNDS if epoch > 0 else BURN_IN_ROUNDS if epoch == 0 else 1
            passes = PASSES if epoch >= 0 else 1
            for round_index in range(rounds):
                if infers_rate:
                    _draw_rate(chain, random)
                if epoch >= 0:
                    x_priors = mean[b], variance[b], excess_dofs[b], normalisers[b]
                    draws_level = epoch == 0 or round_index % LEVEL_EVERY == 0
                    _draw_disturbances(work, block, x_priors, draws_level)
                if epoch > 0:
                    for j in range(aps):
                        for k in range(length):
                            interference[b, j, k] += model.disturbance[j, k, k].real - 1
                frequent, weight = chain.order[:count], 1 / (rounds * passes)
                moves.visit(work, block, frequent, passes, schedule.swaps, weight, round_index > 0)
            moves.visit(work, block, chain.order[count:], 1, 0.0, 1.0, False)
            if epoch < 1:
                continue
            for n in range(len(chain.epoch)):
                chain.sums[0, n] += chain.epoch[n]
                chain.sums[1, n] += chain.epoch[n] ** 2
            epochs[b] = epoch
            if epoch >= schedule.least_epochs and _has_settled(chain, epoch, schedule.tolerance):
                converged[b] = True
                break
        for n in range(len(chain.epoch)):
            activity[b, n] = chain.sums[0, n] / epochs[b]
            chosen[b, n] = 0
            for candidate in range(chain.candidates):
                if chain.choices[n, candidate] > chain.choices[n, chosen[b, n]]:
                    chosen[b, n] = candidate
