"""Drawing activities and candidates, given X. The method is that of `sampling.moves`."""

import math

import numpy as np

from gfd_torch.solvers.sampling.kernel import columns
from gfd_torch.solvers.sampling.kernel.randomness import pick, uniform
from gfd_torch.solvers.sampling.kernel.workspace import Block, Chain, Workspace
from gfd_torch.solvers.sampling.problem import CHOOSE, TALLY
from gfd_torch.solvers.vector.compiler import compiled, inlined
from gfd_torch.solvers.vector.prior import prior_slope

# Errors may grow to this many times single precision's, about 1e-7, before a chunk is made again.
_DRIFT_LIMIT = 2e4
_CERTAIN = 40.0


@inlined
def _sigmoid(x: float) -> float:
    return 1 / (1 + math.exp(min(-x, 700.0)))


@compiled
def _next_chunk(chain: Chain, moves: np.ndarray) -> tuple[int, int]:
    """How many of the moves fit in a chunk, and how many columns those have."""
    count, width, each = 0, 0, chain.candidates * chain.taps
    while count < len(moves) and width + chain.sizes[moves[count]] * each <= len(chain.weights):
        width += chain.sizes[moves[count]] * each
        count += 1
    return count, width


@compiled
def _stage(work: Workspace, block: Block, moves: np.ndarray) -> None:
    chain, model, at = work.chain, work.model, 0
    each = chain.candidates * chain.taps
    for move in moves:
        for device in chain.members[move, : chain.sizes[move]]:
            for column in range(device * each, (device + 1) * each):
                scale = model.scales[column]
                for k in range(len(block.columns)):
                    entry = block.columns[k, column]
                    chain.staged[k, at] = complex(entry.real * scale, entry.imag * scale)
                for j in range(len(chain.drift)):
                    work.chunk.gains[j, at] = columns.power_of(model, block, j, device, column)
                at += 1
    for j in range(len(chain.drift)):
        chain.drift[j] = math.inf


@inlined
def _refresh(work: Workspace, block: Block, width: int) -> None:
    for j in range(len(work.chain.drift)):
        if not work.chain.drift[j] < _DRIFT_LIMIT:
            if work.model.is_stale[j]:
                columns.factor(work.model, block.root[j], j)
            columns.load(work.chunk, work.model, work.chain.staged, j, width)
            work.chain.drift[j] = 0


@compiled
def _set(work: Workspace, block: Block, device: int, candidate: int, at: int, width: int) -> None:
    """Gives a device, whose columns begin `at` that place in the chunk, a candidate or -1."""
    chain, old = work.chain, work.chain.candidate[device]
    for sign, which in ((-1.0, old), (1.0, candidate)):
        if which < 0 or old == candidate:
            continue
        for tap in range(chain.taps):
            own = which * chain.taps + tap
            column = device * chain.candidates * chain.taps + own
            columns.add_column(work.model, block, device, column, sign)
            for j in range(len(chain.drift)):
                if sign < 0:
                    chain.drift[j] += columns.error_growth(work.chunk, work.model, j, at + own)
                if chain.drift[j] < _DRIFT_LIMIT:
                    columns.switch(work.chunk, j, at + own, sign, width)
    chain.candidate[device], chain.activity[device] = candidate, candidate >= 0
    _refresh(work, block, width)


@inlined
def _evidence_of_active(work: Workspace, n: int) -> float:
    """As `columns.evidence`, without taking the column out. NaN where that is too inexact."""
    total, is_exact = 0.0, True
    for j in range(len(work.chain.drift)):
        s, q = columns.forms(work.chunk, j, n)
        t = 1 - s
        if not columns.error_growth(work.chunk, work.model, j, n) < _DRIFT_LIMIT:
            spread = 1e-6 * (1 + math.sqrt(work.chunk.gains[j, n] * work.model.precision[j]))
            t = min(max(t, 0.0) + spread, max(q, 1e-300))  # the least it could give
            is_exact = False
        total += q / t + math.log(t)
    return total if is_exact or total * work.chain.antennas > _CERTAIN else math.nan


@compiled
def _take_out(work: Workspace, move: int, at: int) -> bool:
    """Copies a move's columns to `trial`, and takes its devices out there, if rounding allows."""
    chain, trial, each = work.chain, work.trial, work.chain.candidates * work.chain.taps
    width = chain.sizes[move] * each
    columns.copy(trial, work.chunk, at, width)
    for i in range(chain.sizes[move]):
        candidate = chain.candidate[chain.members[move, i]]
        if candidate < 0:
            continue
        for tap in range(chain.taps):
            n = i * each + candidate * chain.taps + tap
            for j in range(len(chain.drift)):
                if not columns.error_growth(trial, work.model, j, n) < _DRIFT_LIMIT:
                    return False
                columns.switch(trial, j, n, -1.0, width)
    return True


@compiled
def _weigh_candidates(work: Workspace, first: int) -> None:
    """The log-likelihood ratios of the device whose columns begin at `first` in `trial`."""
    chain, taps = work.chain, work.chain.taps
    for candidate in range(chain.candidates):
        n = first + candidate * taps
        total = columns.evidence(work.trial, n)
        if taps > 1:
            columns.copy(work.tap_trial, work.trial, n, taps)
        for tap in range(1, taps):
            for j in range(len(chain.drift)):
                columns.switch(work.tap_trial, j, tap - 1, 1.0, taps)
            total += columns.evidence(work.tap_trial, tap)
        chain.weights[candidate] = chain.antennas * total


@compiled
def _move(
    work: Workspace, block: Block, move: int, at: int, width: int, weight: float
) -> tuple[float, float]:
    """Any move. Returns the probability that its devices are on, and that anything changes."""
    chain, each = work.chain, work.chain.candidates * work.chain.taps
    members, (old, new) = chain.members[move, : chain.sizes[move]], (chain.drawn[0], chain.drawn[1])
    was_on, size = chain.candidate[members[0]] >= 0, len(members)
    for i in range(size):
        old[i] = chain.candidate[members[i]]
        if (old[i] >= 0) != was_on or (chain.kind[move] == CHOOSE and not was_on):
            return 0.0, 0.0
    while not _take_out(work, move, at):
        for i in range(size):
            _set(work, block, members[i], -1, at + i * each, width)
    for device in members:
        chain.activity[device] = 0
    log_odds, weights = 0.0, chain.weights[: chain.candidates]
    for i in range(size):
        _weigh_candidates(work, i * each)
        new[i], total = pick(work.random, weights)
        new[i] = old[i] if was_on and size > 1 else new[i]
        log_odds += total - math.log(len(weights))
        log_odds += prior_slope(work.prior, chain.activity, members[i]) + chain.log_odds[0]
        chain.activity[members[i]] = 1
        share = _sigmoid(log_odds) if size == 1 and chain.kind[move] == TALLY else was_on
        for candidate in range(len(weights)):
            chain.choices[members[i], candidate] += weight * (share + 1e-12) * weights[candidate]
        if i < size - 1:
            first = i * each + new[i] * chain.taps
            for column in range(first, first + chain.taps):
                for j in range(len(chain.drift)):
                    columns.switch(work.trial, j, column, 1.0, size * each)
    p = 1.0 if chain.kind[move] == CHOOSE else _sigmoid(log_odds)
    kept = weights[old[0]] if was_on and size == 1 else 1.0
    is_on = uniform(work.random) < p
    for i in range(size):
        chain.activity[members[i]] = is_on
        if chain.candidate[members[i]] != (new[i] if is_on else -1):
            _set(work, block, members[i], new[i] if is_on else -1, at + i * each, width)
    return p, 1 - p * kept if was_on else p


@compiled
def _swap(work: Workspace, block: Block, moves: np.ndarray, width: int) -> None:
    """Takes an active device of the chunk out, and draws the idle one that takes its place."""
    chain, each, count = work.chain, work.chain.candidates, 0
    for move in moves:
        count += chain.kind[move] == TALLY and chain.candidate[chain.members[move, 0]] >= 0
    left, at = int(uniform(work.random) * count), 0
    if not count:
        return
    for move in moves:
        if chain.kind[move] == TALLY and chain.candidate[chain.members[move, 0]] >= 0:
            if left == 0:
                _set(work, block, chain.members[move, 0], -1, at, width)
                break
            left -= 1
        at += chain.sizes[move] * each
    at = 0
    for move in moves:
        device = chain.members[move, 0]
        is_free = chain.kind[move] == TALLY and chain.candidate[device] < 0
        prior = prior_slope(work.prior, chain.activity, device) if is_free else -math.inf
        for _ in range(chain.sizes[move] * each):
            evidence = columns.evidence(work.chunk, at) if is_free else 0.0
            chain.weights[at], at = prior + chain.antennas * evidence, at + 1
    chosen, at = pick(work.random, chain.weights[:width])[0], 0
    for move in moves:
        if chosen < at + chain.sizes[move] * each:
            _set(work, block, chain.members[move, 0], chosen - at, at, width)
            break
        at += chain.sizes[move] * each


@compiled
def visit(
    work: Workspace,
    block: Block,
    moves: np.ndarray,
    passes: int,
    swaps: float,
    weight: float,
    is_repeat: bool,
) -> None:
    """Makes each move `passes` times, and adds what each visit finds to the tallies by `weight`.

    If the last call had the same moves and they fit in one chunk, that chunk is still in hand. Only
    an AP whose X has been drawn since then needs a new factor."""
    chain, each, total = work.chain, work.chain.candidates * work.chain.taps, len(moves)
    while len(moves):
        count, width = _next_chunk(chain, moves)
        if not is_repeat or count < total:
            _stage(work, block, moves[:count])
        _refresh(work, block, width)
        for _ in range(passes):
            at = 0
            for move in moves[:count]:
                device, evidence = chain.members[move, 0], math.nan
                was_on = chain.candidate[device] >= 0
                if chain.sizes[move] * each == 1:  # the common case, kept short
                    evidence = (
                        _evidence_of_active(work, at)
                        if was_on
                        else columns.evidence(work.chunk, at)
                    )
                if math.isnan(evidence):
                    p, change_rate = _move(work, block, move, at, width, weight)
                else:
                    prior = prior_slope(work.prior, chain.activity, device) + chain.log_odds[0]
                    p = _sigmoid(chain.antennas * evidence + prior)
                    change_rate = 1 - p if was_on else p
                    if uniform(work.random) < change_rate:
                        _set(work, block, device, -1 if was_on else 0, at, width)
                chain.change_rate[move] += weight * change_rate
                if chain.kind[move] == TALLY:
                    for i in range(chain.sizes[move]):
                        chain.epoch[chain.members[move, i]] += weight * p
                at += chain.sizes[move] * each
            for _ in range(int(swaps * count / total + uniform(work.random))):
                _swap(work, block, moves[:count], width)
        moves = moves[count:]
