"""A batch of chains on tensors, each until its decisions have settled."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch._checks import has_values
from gfd_torch.solvers.iteration import iterate
from gfd_torch.solvers.linalg import diagonal
from gfd_torch.solvers.problem import Solution
from gfd_torch.solvers.sampling import disturbance, moves
from gfd_torch.solvers.sampling.disturbance import Disturbance
from gfd_torch.solvers.sampling.problem import (
    BURN_IN_ROUNDS,
    FREQUENT_MOVE_RATE,
    FULL_LOAD,
    PASSES,
    ROUNDS,
    TALLY,
    VAGUE_EXCESS_DOF,
    Moves,
    Problem,
    Schedule,
    chunk_width,
)
from gfd_torch.solvers.sampling.randomness import Random


class Tally(NamedTuple):
    """Sums over epochs. The last device stands for empty places."""

    probability: Tensor  # [B, N + 1]
    squares: Tensor  # [B, N + 1], of each epoch's mean
    choices: Tensor  # [B, N + 1, Q]
    power: Tensor  # [B, J, L], of X's diagonal


class State(NamedTuple):
    answer: Tensor  # the probabilities, the candidates and X's diagonal
    candidate: Tensor  # [B, N + 1], or -1
    rate_odds: Tensor  # [B, 1]
    noise: Disturbance
    change_rate: Tensor  # [B, U]: summed over epochs, the chance that a move changes the state
    tally: Tally


def sample(problem: Problem, schedule: Schedule, seed: int) -> Solution:
    (blocks, aps, length, _), devices = problem.root.shape, problem.gains.shape[-1]
    zeros, table = problem.level.new_zeros, problem.moves
    members = table.members.where(table.members >= 0, devices).to(problem.level.device)
    variance = problem.variance
    draws_x = variance is None or not has_values(variance) or bool(variance.any())
    chains = _Chains(schedule, seed, members, table.kind.to(members.device), draws_x)
    each = zeros(blocks, devices + 1)
    empty = Tally(each, each, zeros(*each.shape, problem.candidates), zeros(blocks, aps, length))
    state = State(
        answer=zeros(blocks, 2 * devices + aps * length),
        candidate=pad(problem.start, (0, 1), value=-1),
        rate_odds=zeros(blocks, 1),
        noise=Disturbance.white(problem.level, length),
        change_rate=zeros(blocks, len(members)),
        tally=empty,
    )
    # Epoch -1 finds the frequent moves, and epoch 0 forgets the start. Neither is counted.
    for epoch in (-1, 0):
        state = chains.run_epoch(problem, state, epoch)._replace(tally=empty)
    counter = itertools.count(1)

    def step(problem: Problem, state: State) -> tuple[State, Tensor]:
        state = chains.run_epoch(problem._replace(moves=table), state, epochs := next(counter))
        probability, squares, choices, power = state.tally
        p = probability[:, :-1] / epochs
        parts = p.clamp(max=1), choices[:, :-1].argmax(-1), power.flatten(1) / epochs
        excess = excess_errors(p, squares[:, :-1] / epochs, epochs)
        excess = excess if epochs >= schedule.least_epochs else torch.full_like(excess, math.inf)
        return state._replace(answer=torch.cat(parts, 1)), excess

    limit = schedule.most_epochs if has_values(each) else 1
    # `iterate` would take the moves' rows for blocks.
    data = problem._replace(moves=Moves(each, each, False))
    answer, epochs, converged = iterate(step, data, state, limit, schedule.tolerance)
    activity, chosen, power = answer.split([devices, devices, aps * length], 1)
    interference = (power.unflatten(1, (aps, length)) - 1).clamp(min=0)
    return Solution(activity, interference, epochs, converged, chosen.long())


def excess_errors(p: Tensor, squares: Tensor, epochs: int) -> Tensor:
    """The errors that sampling is expected to add, over one more than the forecast ones. A decision
    on the wrong side of 0.5 costs |2p - 1|, and each mean is taken to be Gaussian."""
    error = ((squares - p.square()).clamp(min=1e-30) / max(epochs - 1, 1)).sqrt()
    z = (p - 0.5).abs() / error
    added_errors = error * (0.8 * (-z.square() / 2).exp() - z * (z / math.sqrt(2)).erfc())
    return added_errors.sum(1) / (p.minimum(1 - p).sum(1) + 1)


@dataclass
class _Chains:
    """Random numbers are keyed by where they are used, since batches differ in how many chunks
    they need."""

    schedule: Schedule
    seed: int
    members: Tensor
    kind: Tensor
    draws_x: bool

    def _random(self, *key: int) -> Random:
        return Random((self.seed, *key), self.members.device)

    def run_epoch(self, problem: Problem, state: State, epoch: int) -> State:
        frequent = state.change_rate >= (
            0 if self.schedule.swaps >= 1 else FREQUENT_MOVE_RATE * (epoch + 1)
        )
        rounds = ROUNDS if epoch > 0 else BURN_IN_ROUNDS if epoch == 0 else 1
        passes, before = PASSES if epoch >= 0 else 1, state.tally.probability
        for round_index in range(rounds if has_values(frequent) else 1):
            state = self._draw_priors(problem, state, epoch, round_index)
            power = state.tally.power + diagonal(state.noise.covariance) / rounds
            state = state._replace(tally=state.tally._replace(power=power))
            key, weight = (epoch + 1, round_index), 1 / (rounds * passes)
            state = self._visit(problem, state, frequent, key, passes, self.schedule.swaps, weight)
        state = self._visit(problem, state, ~frequent, (epoch + 1, rounds), 1, 0.0, 1.0)
        squares = state.tally.squares + (state.tally.probability - before).square()
        return state._replace(tally=state.tally._replace(squares=squares))

    def _draw_priors(self, problem: Problem, state: State, epoch: int, round_index: int) -> State:
        """The activity rate, whose prior is uniform, and each AP's X."""
        random, noise = self._random(epoch + 1, round_index, 0), state.noise
        active = (state.candidate >= 0).sum(1, keepdim=True).double()
        if problem.log_prior is None:
            idle = state.candidate.shape[1] - 1 - active
            odds = random.gamma(1 + active, 1) / random.gamma(1 + idle, 1)
            state = state._replace(rate_odds=odds.log())
        if epoch < 0 or not self.draws_x:
            return state
        signal = moves.signal_covariance(problem, state.candidate)
        noise = disturbance.redraw(problem, signal, noise, random)
        wanted = active * problem.taps > FULL_LOAD * signal.shape[-1]
        if problem.variance is not None:
            wanted = wanted & (problem.excess_dofs()[..., 0] < VAGUE_EXCESS_DOF)
        if not has_values(wanted) or wanted.any():
            tries = 1 + int(self.schedule.swaps / 3)
            noise = disturbance.rescale(problem, signal, noise, random, tries).where(wanted, noise)
        return state._replace(noise=noise)

    def _visit(
        self,
        problem: Problem,
        state: State,
        wanted: Tensor,
        key: tuple[int, int],
        passes: int,
        swaps: float,
        weight: float,
    ) -> State:
        """Makes the `wanted` moves [B, U] `passes` times, and adds what each visit finds to the
        tallies by `weight`."""
        (count, places), random = self.members.shape, self._random(*key, 1)
        shuffled = random.uniform(count).argsort()
        order = shuffled[(~wanted[:, shuffled]).byte().argsort(dim=1, stable=True)]
        order = order[:, : int(wanted.sum(1).max()) if has_values(wanted) else count]
        gumbel = random.gumbel(passes, count, places * problem.candidates)
        noises = torch.cat([gumbel, random.uniform(passes, count, 1)], -1)
        size = chunk_width(problem) // (places * problem.candidates * problem.taps)
        candidate, change_rate, tally = state.candidate, state.change_rate, state.tally
        for first in range(0, order.shape[1], size):
            own, random = order[:, first : first + size], self._random(*key, 2 + first)
            sigma = moves.signal_covariance(problem, candidate) + state.noise.covariance
            kind = self.kind[own].where(wanted.gather(1, own), -1)
            chunk = moves.stage(problem, sigma, own, self.members[own], kind)
            devices = chunk.members.flatten(1)
            for noise in noises:
                chunk, candidate, outcomes = moves.scan(
                    problem, chunk, candidate, state.rate_odds, noise[own]
                )
                found = weight * outcomes.probability * (kind == TALLY)
                found = found.repeat_interleave(places, 1)
                choices = weight * outcomes.choices.flatten(1, 2)
                tally = tally._replace(
                    probability=tally.probability.scatter_add(1, devices, found),
                    choices=tally.choices.scatter_add(
                        1, devices[..., None].expand_as(choices), choices
                    ),
                )
                change_rate = change_rate.scatter_add(1, own, weight * outcomes.change_rate)
                for _ in range(int(swaps * min(size / count, 1) + random.rng.random())):
                    chunk, candidate = moves.swap(problem, chunk, candidate, random)
        return state._replace(candidate=candidate, change_rate=change_rate, tally=tally)
