"""Chains on tensors, until each block's decisions have settled.

A GPU is slow at a long series of small steps. So an epoch's nine rounds, which the kernel gives
to one chain, are shared here among several that run side by side. Their spread measures the
sampling error.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch._checks import has_values
from gfd_torch.solvers.iteration import iterate, map_blocks, where_blocks
from gfd_torch.solvers.linalg import diagonal
from gfd_torch.solvers.problem import Solution
from gfd_torch.solvers.sampling import disturbance, moves, single_columns
from gfd_torch.solvers.sampling.disturbance import Disturbance
from gfd_torch.solvers.sampling.moves import Outcome
from gfd_torch.solvers.sampling.problem import (
    FREQUENT_MOVE_RATE,
    FULL_LOAD,
    PASSES,
    ROUNDS,
    TALLY,
    VAGUE_EXCESS_DOF,
    Problem,
    Schedule,
    chunk_width,
)
from gfd_torch.solvers.sampling.randomness import Random

# Chains are fewer, and so longer, where they can stay stuck: with short pilots or coupled devices.
_CHAINS, _LONG_CHAINS = 9, 3
_LEAST_BURN_IN = 6
# The moves that seldom change anything are made in one round of this many, in wider chunks.
_RARE_EVERY, _RARE_WIDTH = 4, 4


class State(NamedTuple):
    """Between epochs the first axis is split in two: the blocks, and their chains."""

    candidate: Tensor  # [B, N + 1], or -1. The last device stands for empty places.
    rate_odds: Tensor  # [B, 1]
    noise: Disturbance
    latest: Outcome  # of each of the U moves, when it was last made
    change_rate: Tensor  # [B, U], summed over all rounds
    # Summed over the rounds that count:
    probability: Tensor  # [B, U]
    choices: Tensor  # [B, U, G, Q]
    power: Tensor  # [B, J, L], X's diagonal


def sample(problem: Problem, schedule: Schedule, seed: int) -> Solution:
    chains = _Chains(problem, schedule, seed)
    # `iterate` would take the moves' rows for blocks.
    without_moves = problem._replace(moves=None)  # type: ignore[arg-type]
    problem = map_blocks(lambda x: x.repeat_interleave(chains.count, 0), without_moves)
    state, problem = chains.split(chains.burn_in(problem)), chains.split(problem)
    limit = schedule.most_epochs if has_values(state.power) else 1
    (activity, interference, chosen), epochs, converged = iterate(
        chains.run_epoch, problem, state, limit, schedule.tolerance, chains.answer
    )
    return Solution(activity, interference, epochs, converged, chosen)


def excess_errors(means: Tensor) -> Tensor:
    """The errors that sampling is expected to add, over one more than the forecast ones, from each
    chain's means [B, C, N]. A decision on the wrong side of 0.5 costs |2p - 1|, and the mean of
    the chains is taken to be Gaussian."""
    p, error = means.mean(1), (means.var(1).clamp(min=1e-30) / means.shape[1]).sqrt()
    z = (p - 0.5).abs() / error
    added_errors = error * (0.8 * (-z.square() / 2).exp() - z * (z / math.sqrt(2)).erfc())
    return added_errors.sum(1) / (p.minimum(1 - p).sum(1) + 1)


class _Chains:
    """Random numbers are keyed by where they are used, since batches differ in how many chunks
    they need."""

    def __init__(self, problem: Problem, schedule: Schedule, seed: int) -> None:
        table, variance, device = problem.moves, problem.variance, problem.level.device
        self.schedule, self.seed, self.width = schedule, seed, chunk_width(problem)
        self.members = table.members.where(table.members >= 0, problem.gains.shape[-1]).to(device)
        self.kind = table.kind.to(device)
        self.draws_x = variance is None or not has_values(variance) or bool(variance.any())
        can_stick = schedule.swaps >= 1 or table.members.shape[1] > 1
        self.count = _LONG_CHAINS if can_stick else _CHAINS
        self.rounds_per_epoch = math.ceil(ROUNDS / self.count)
        self.rounds = self.epochs = 0

    def split(self, bundle: Any) -> Any:
        return map_blocks(lambda x: x.unflatten(0, (-1, self.count)), bundle)

    def _random(self, state: State, *key: int) -> Random:
        return Random((self.seed, self.rounds, *key), self.count, state.candidate)

    def burn_in(self, problem: Problem) -> State:
        """The chains share their start, and take half as many rounds to forget it as will count."""
        (count, aps, length, _), zeros = problem.root.shape, problem.level.new_zeros
        each, power = zeros(count, len(self.members)), zeros(count, aps, length)
        choices = zeros(count, *self.members.shape, problem.candidates)
        start = pad(problem.start, (0, 1), value=-1)
        noise = Disturbance.white(problem.level, length)
        latest = Outcome(each, each, choices)
        state = State(start, zeros(count, 1), noise, latest, each, each, choices, power)
        rounds = max(self.schedule.least_epochs * self.rounds_per_epoch // 2, _LEAST_BURN_IN)
        for _ in range(rounds if has_values(each) else 1):
            state = self._run_round(problem, state)
        return state._replace(probability=each, choices=choices, power=power)

    def run_epoch(self, problem: Problem, state: State) -> tuple[State, Tensor]:
        problem, state = (map_blocks(lambda x: x.flatten(0, 1), part) for part in (problem, state))
        for _ in range(self.rounds_per_epoch if has_values(state.power) else 1):
            state = self._run_round(problem, state)
        state, self.epochs = self.split(state), self.epochs + 1
        if self.epochs < self.schedule.least_epochs:
            return state, torch.full_like(state.rate_odds[:, 0, 0], math.inf)
        return state, excess_errors(self._probabilities(state))

    def _probabilities(self, state: State) -> Tensor:
        """Each chain's mean for each device, [B, C, N], from the one move that tallies it."""
        sums = state.probability.where(self.kind == TALLY, 0.0)
        totals = sums.new_zeros(state.candidate.shape)
        for place in self.members.unbind(1):
            totals = totals.index_add(2, place, sums)
        return totals[..., :-1] / (self.epochs * self.rounds_per_epoch)

    def answer(self, _: Problem, state: State) -> tuple[Tensor, Tensor, Tensor]:
        choices = state.choices.sum(1).flatten(1, 2)
        totals = choices.new_zeros(len(choices), state.candidate.shape[-1], choices.shape[-1])
        chosen = totals.index_add(1, self.members.flatten(), choices)[:, :-1].argmax(-1)
        power = state.power.mean(1) / (self.epochs * self.rounds_per_epoch)
        return self._probabilities(state).mean(1).clamp(max=1), (power - 1).clamp(min=0), chosen

    def _run_round(self, problem: Problem, state: State) -> State:
        """The first makes every move once, to find the frequent ones."""
        state, swaps = self._draw_priors(problem, state), self.schedule.swaps
        rate = self.split(state.change_rate).mean(1).repeat_interleave(self.count, 0)
        frequent = rate >= (0 if swaps >= 1 else FREQUENT_MOVE_RATE * self.rounds)
        passes = PASSES if self.rounds else 1
        state = self._visit(problem, state, frequent, 1, passes, swaps, self.width)
        if self.rounds and self.rounds % _RARE_EVERY == 0 and swaps < 1:
            state = self._visit(problem, state, ~frequent, 2, 1, 0, _RARE_WIDTH * self.width)
        self.rounds += 1
        return state._replace(
            change_rate=state.change_rate + state.latest.change_rate,
            probability=state.probability + state.latest.probability,
            choices=state.choices + state.latest.choices,
            power=state.power + diagonal(state.noise.covariance),
        )

    def _draw_priors(self, problem: Problem, state: State) -> State:
        """The activity rate, whose prior is uniform, and each AP's X."""
        random, noise = self._random(state, 0), state.noise
        active = (state.candidate >= 0).sum(1, keepdim=True).double()
        if problem.log_prior is None:
            idle = state.candidate.shape[1] - 1 - active
            odds = random.gamma(1 + torch.cat([active, idle], 1), 2).log()
            state = state._replace(rate_odds=odds[:, :1] - odds[:, 1:])
        if not self.rounds or not self.draws_x:
            return state
        signal = moves.signal_covariance(problem, state.candidate)
        noise = disturbance.redraw(problem, signal, noise, random)
        wanted = active * problem.taps > FULL_LOAD * signal.shape[-1]
        if problem.variance is not None:
            wanted = wanted & (problem.excess_dofs()[..., 0] < VAGUE_EXCESS_DOF)
        if not has_values(wanted) or wanted.any():
            tries = 1 + int(self.schedule.swaps / 3)
            rescaled = disturbance.rescale(problem, signal, noise, random, tries)
            noise = where_blocks(wanted, rescaled, noise)
        return state._replace(noise=noise)

    def _visit(
        self,
        problem: Problem,
        state: State,
        wanted: Tensor,
        key: int,
        passes: int,
        swaps: float,
        width: int,
    ) -> State:
        """Makes the `wanted` moves [B, U] `passes` times, `width` columns at a time."""
        (count, places), random = self.members.shape, self._random(state, key)
        order = (random.uniform(count) - wanted.double()).argsort()
        order = order[:, : int(wanted.sum(1).max()) if has_values(wanted) else count]
        noises = random.gumbel(passes, count, places * problem.candidates + 2)
        size = width // (places * problem.candidates * problem.taps)
        candidate, latest, odds = state.candidate, state.latest, state.rate_odds
        for first in range(0, order.shape[1], size):
            own, random = order[:, first : first + size], self._random(state, key, 1 + first)
            sigma = moves.signal_covariance(problem, candidate) + state.noise.covariance
            kind, outcomes = self.kind[own].where(wanted.gather(1, own), -1), []
            chunk = moves.stage(problem, sigma, self.members[own], kind)
            way: Any = single_columns if single_columns.serves(problem, chunk) else moves
            for noise in noises[:, :, first : first + own.shape[1]].unbind(1):
                chunk, candidate, found = way.scan(problem, chunk, candidate, odds, noise)
                outcomes.append(found)
                if times := int(swaps * min(size / count, 1) + random.rng.random()):
                    shape = times, min(size, count), problem.candidates + 1
                    noise = random.gumbel(*shape)[:, :, : own.shape[1]]
                    chunk, candidate = way.swap(problem, chunk, candidate, noise)
            latest = Outcome._make(
                _with(old, torch.stack(new).mean(0), own, kind >= 0)
                for old, *new in zip(latest, *outcomes, strict=True)
            )
        return state._replace(candidate=candidate, latest=latest)


def _with(old: Tensor, new: Tensor, own: Tensor, is_made: Tensor) -> Tensor:
    """`old` [B, U, ...], with the `new` values [B, n, ...] of those `own` moves that were made."""
    shape = (*own.shape, *[1] * (new.dim() - 2))
    index = own.reshape(shape).expand_as(new)
    return old.scatter(1, index, new.where(is_made.view(shape), old.gather(1, index)))
