"""`moves.scan` and `moves.swap` for the common case, in a quarter of the operations: independent
devices that have one column each."""

import itertools
import math

import torch
from torch import Tensor

from gfd_torch._checks import has_values
from gfd_torch.solvers.sampling.moves import LEAST_T, Chunk, Outcome, prior_odds
from gfd_torch.solvers.sampling.problem import Problem

# Asking whether a pass has ended waits for the device, and a step past its end does no harm.
_STEPS_PER_WAIT = 3


def serves(problem: Problem, chunk: Chunk) -> bool:
    is_independent = problem.log_prior is None or not len(problem.log_prior.members)
    return is_independent and chunk.rows.shape[3] == 1


class _Columns:
    """A chunk's rows, which it changes in place."""

    def __init__(self, problem: Problem, chunk: Chunk) -> None:
        self.rows, self.length = chunk.rows[:, :, :, 0], problem.root.shape[2]
        places = torch.arange(self.rows.shape[-1], device=self.rows.device)
        self.is_above = (places < self.length).double()
        self.one = self.is_above[0]
        self.halves = torch.stack([self.is_above, 1 - self.is_above], 1).repeat_interleave(2, 0)

    def costs(self, sign: Tensor) -> Tensor:
        """What adding each column [B, n], or taking it out if its `sign` is -1, would add to minus
        the log-likelihood for each antenna."""
        forms = torch.view_as_real(self.rows).flatten(-2).square() @ self.halves
        s, q = (forms * sign[:, None, :, None]).unbind(-1)
        t = (1 + s).clamp(min=LEAST_T)
        each = t.log().addcdiv(q, t, value=-1)
        return each.sum(1) if each.shape[1] > 1 else each[:, 0]

    def switch(self, move: Tensor, sign: Tensor) -> None:
        """Adds one column [B, 1] of each chain, or takes it out, or for a `sign` of 0 neither."""
        rows, length = self.rows, self.length
        index = move[:, None, :, None].expand(-1, rows.shape[1], -1, rows.shape[3])
        pivot, sign = rows.gather(2, index), sign[..., None, None]
        overlaps = rows[..., :length] @ pivot[..., :length].mH
        t = self.one.addcmul(sign, overlaps.real.gather(2, index[..., :1])).clamp(min=LEAST_T)
        rows.addcmul_(overlaps, pivot * (sign / t.addcmul(t.sqrt(), self.is_above)), value=-1)


def scan(
    problem: Problem, chunk: Chunk, state: Tensor, rate_odds: Tensor, noise: Tensor
) -> tuple[Chunk, Tensor, Outcome]:
    """Here the direction of each move is known before the pass."""
    columns, devices, is_move = _Columns(problem, chunk), chunk.members[..., 0], chunk.kind >= 0
    was_on = state.gather(1, devices) >= 0
    places = torch.arange(noise.shape[1], device=noise.device)
    sign, bar = 1 - 2 * was_on.double(), noise[..., -1] - noise[..., -2]
    # These log-odds are of a change.
    prior, log_odds, ahead = sign * prior_odds(problem, chunk, state, rate_odds), bar, is_move
    for step in itertools.count(1):
        log_odds = prior.sub(columns.costs(sign), alpha=problem.antennas).where(ahead, log_odds)
        changes, move = ((log_odds > bar) & ahead).max(1, keepdim=True)
        columns.switch(move, sign.gather(1, move) * changes)
        ahead = (places > move) & changes & is_move
        if not has_values(ahead) or (step % _STEPS_PER_WAIT == 0 and not ahead.any()):
            break
    is_on, p = was_on ^ (log_odds > bar), (sign * log_odds).sigmoid()
    state = state.scatter(1, devices, is_on.long() - 1)
    return chunk, state, Outcome(p, log_odds.sigmoid(), p[..., None, None])


def swap(problem: Problem, chunk: Chunk, state: Tensor, noises: Tensor) -> tuple[Chunk, Tensor]:
    columns, devices = _Columns(problem, chunk), chunk.members[..., 0]
    was_on, is_move = state.gather(1, devices) >= 0, chunk.kind >= 0
    sign = (1 - 2 * was_on.double()) * is_move
    adding = (sign < 0).any(1, keepdim=True).double()  # 0 where there is no device to take out
    removing, prior = -adding, prior_odds(problem, chunk, state, torch.zeros_like(adding))
    to_leave, to_enter = noises[..., 1].unbind(1), (noises[..., 0] + prior[:, None]).unbind(1)
    for leaving, entering in zip(to_leave, to_enter, strict=True):
        move = leaving.masked_fill(sign >= 0, -math.inf).argmax(1, keepdim=True)
        columns.switch(move, removing)
        sign = sign.scatter(1, move, adding)
        weights = entering.sub(columns.costs(sign), alpha=problem.antennas)
        move = weights.masked_fill(sign <= 0, -math.inf).argmax(1, keepdim=True)
        columns.switch(move, adding)
        sign = sign.scatter(1, move, removing)
    return chunk, state.scatter(1, devices, (sign < 0).where(is_move, was_on).long() - 1)
