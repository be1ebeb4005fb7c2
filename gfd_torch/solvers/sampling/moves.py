"""Drawing activities and candidates on batches of tensors, given X.

A move takes its devices out of the model, and puts them back one by one, each at a candidate drawn
by its likelihood. The product of their mean likelihood ratios gives the odds of keeping them. For
one device, or one candidate, that is the exact conditional; otherwise it is Barker's rule with
Rosenbluth weights, which has the same stationary law.

Most moves change nothing. So a pass weighs all of them at once, skips to the first that does, and
weighs them again. That is the sequential scan exactly, in as many steps as it has changes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch._checks import has_values
from gfd_torch.solvers.iteration import where_blocks
from gfd_torch.solvers.linalg import energy, inverse_root, scale_rows
from gfd_torch.solvers.sampling.problem import CHOOSE, MOST_POWER, TALLY, Problem

LEAST_T = 1e-15


class Chunk(NamedTuple):
    """n moves of each block, with G places for devices. An empty place has the device N."""

    members: Tensor  # [B, n, G]
    kind: Tensor  # [B, n]; -1 for no move
    rows: Tensor  # [B, J, n, G Q T, L + r]: C⁻¹c and then FᴴΣ⁻¹c, for c with its gain


class Outcome(NamedTuple):
    """Of each move of a chunk."""

    probability: Tensor  # [B, n], that its devices are on afterwards
    change_rate: Tensor  # [B, n], that anything changes
    choices: Tensor  # [B, n, G, Q], each candidate's share of the probability


def columns_of(problem: Problem, devices: Tensor, own: Tensor) -> Tensor:
    """Columns with their gains, [B, J, K, L], for `devices` [B, K] and their `own` numbers. The
    device N gives zeros."""
    count, each = problem.gains.shape[-1], problem.candidates * problem.taps
    real = devices.clamp(max=count - 1)
    rows = problem.columns.mT.take_along_dim((real * each + own)[..., None], 1)[:, None]
    gains = problem.gains.take_along_dim(real[:, None], 2) * (devices < count)[:, None]
    return scale_rows(rows, gains.minimum(MOST_POWER * rows.shape[-1] / energy(rows)).sqrt())


def signal_covariance(problem: Problem, state: Tensor) -> Tensor:
    """The active devices' part of Σ, [B, J, L, L], for the candidates [B, N + 1]."""
    count, taps = state.shape[1] - 1, problem.taps
    most = int((state >= 0).sum(1).max().clamp(min=1)) if has_values(state) else count
    devices = (state < 0).byte().argsort(dim=1, stable=True)[:, :most]
    chosen, tap = state.gather(1, devices), torch.arange(taps, device=state.device)
    own = (chosen.clamp(min=0)[..., None] * taps + tap).flatten(1)
    rows = columns_of(problem, devices.where(chosen >= 0, count).repeat_interleave(taps, 1), own)
    return rows.mT @ rows.conj()


def stage(problem: Problem, sigma: Tensor, members: Tensor, kind: Tensor) -> Chunk:
    each, whitener = problem.candidates * problem.taps, inverse_root(sigma)
    devices = members.flatten(1).repeat_interleave(each, 1)
    own = torch.arange(devices.shape[1], device=devices.device) % each
    whitened = columns_of(problem, devices, own) @ whitener.mT
    rows = torch.cat([whitened, whitened @ (whitener @ problem.root).conj()], -1)
    return Chunk(members, kind, rows.unflatten(2, (members.shape[1], -1)))


def _switched(rows: Tensor, pivot: Tensor, sign: Tensor | float, length: int) -> Tensor:
    """`rows` [..., K, L + r] once Σ has gained `sign` times the column whose row is `pivot`."""
    t = (1 + sign * energy(pivot[..., :length])).clamp(min=LEAST_T)
    above = scale_rows(pivot[..., :length], -sign / (t + t.sqrt()))
    update = torch.cat([above, scale_rows(pivot[..., length:], -sign / t)], -1)
    return rows.addcmul(rows[..., :length] @ pivot[..., :length].mH, update)


def _evidence(rows: Tensor, length: int) -> Tensor:
    """The log-likelihood ratio for each antenna of a candidate's taps, which are out of the model:
    [B, J, ..., T, L + r] to [B, ...]."""
    first = rows[..., :1, :]
    t = 1 + energy(first[..., 0, :length])
    total = (energy(first[..., 0, length:]) / t - t.log()).sum(1)
    if rows.shape[-2] == 1:
        return total
    return total + _evidence(_switched(rows[..., 1:, :], first, 1.0, length), length)


def _with_candidate(
    problem: Problem, rows: Tensor, place: int, candidate: Tensor, sign: float
) -> Tensor:
    """Each move's own rows, once the device in that place has gained or lost a candidate [B, n]."""
    first = (place * problem.candidates + candidate.clamp(min=0)) * problem.taps
    signs = (sign * (candidate >= 0).double())[:, None, :, None]
    for tap in range(problem.taps):
        pivot = rows.take_along_dim((first + tap)[:, None, :, None, None], 3)
        rows = _switched(rows, pivot, signs, problem.root.shape[2])
    return rows


def prior_odds(problem: Problem, chunk: Chunk, state: Tensor, rate_odds: Tensor) -> Tensor:
    """The log-odds of each move's devices all on, against all off, [B, n]."""
    prior, count = problem.log_prior, state.shape[1] - 1
    if prior is None:
        return rate_odds.expand_as(chunk.kind)
    activity = (state >= 0).double()
    if chunk.members.shape[2] == 1 or not len(prior.members):
        slopes = torch.nn.functional.pad(prior.gradient(activity[:, :count]), (0, 1))
        return slopes.gather(1, chunk.members.flatten(1)).view_as(chunk.members).sum(-1)
    each = activity[:, None].expand(-1, chunk.members.shape[1], -1)
    on, off = (prior.value(each.scatter(2, chunk.members, a)[..., :count]) for a in (1.0, 0.0))
    return on - off


def _weigh(
    problem: Problem, chunk: Chunk, old: Tensor, log_odds: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For each move, were it made now: the log-odds that its devices are on, which start as the
    prior's, their candidates' log-likelihoods [B, n, G, Q], and those that they would be on at."""
    length, places, rows = problem.root.shape[2], old.shape[2], chunk.rows
    for place in range(places):
        rows = _with_candidate(problem, rows, place, old[..., place], -1.0)
    weights, drawn = [], []
    for place in range(places):
        own = rows.unflatten(3, (places, problem.candidates, problem.taps))[:, :, :, place]
        weights.append(problem.antennas * _evidence(own, length))
        drawn.append((weights[-1] + noise[:, :, place]).argmax(-1))
        if place < places - 1:
            rows = _with_candidate(problem, rows, place, drawn[-1], 1.0)
    likelihoods = torch.stack(weights, 2)
    return log_odds + likelihoods.logsumexp(-1).sum(-1), likelihoods, torch.stack(drawn, 2)


def _make(
    problem: Problem, chunk: Chunk, state: Tensor, move: Tensor, drawn: Tensor
) -> tuple[Chunk, Tensor]:
    """Gives the devices of one `move` [B] of each block the candidates `drawn` [B, G]."""
    members = chunk.members.take_along_dim(move[:, None, None], 1)[:, 0]
    old, rows = state.gather(1, members), chunk.rows.flatten(2, 3)
    changes = [(old, -1.0), (drawn, 1.0)]
    if problem.candidates == 1:  # a device then either comes or goes
        changes = [(old.maximum(drawn), 1.0)]
    for candidates, sign in changes:
        signs = sign * ((old != drawn) & (candidates >= 0)).double()
        signs = signs.where(drawn >= 0, -signs.abs())
        for place in range(members.shape[1]):
            first = (move * members.shape[1] + place) * problem.candidates
            first = (first + candidates[:, place].clamp(min=0)) * problem.taps
            for tap in range(problem.taps):
                pivot = rows.take_along_dim((first + tap)[:, None, None, None], 2)
                rows = _switched(rows, pivot, signs[:, place, None, None], problem.root.shape[2])
    return chunk._replace(rows=rows.view_as(chunk.rows)), state.scatter(1, members, drawn)


def scan(
    problem: Problem, chunk: Chunk, state: Tensor, rate_odds: Tensor, noise: Tensor
) -> tuple[Chunk, Tensor, Outcome]:
    """One pass, and each move's outcome at the time that it was made. `noise` [B, n, G Q + 2] has
    Gumbel numbers: for the candidates, and two whose difference the log-odds must exceed."""
    bar, prior = noise[..., -1] - noise[..., -2], prior_odds(problem, chunk, state, rate_odds)
    places, size = torch.arange(bar.shape[1], device=bar.device), chunk.members.shape[2]
    is_real, members = chunk.members < state.shape[1] - 1, chunk.members.flatten(1)
    is_alone, is_move, chooses = is_real.sum(-1) == 1, chunk.kind >= 0, chunk.kind == CHOOSE
    bar, offset = bar.where(~chooses, -math.inf), size * math.log(problem.candidates)
    noise, ahead, seen = noise[..., :-2].unflatten(-1, (size, -1)), torch.ones_like(is_move), None
    while True:
        old = state.gather(1, members).view_as(chunk.members)
        is_on, own_noise = old >= 0, noise
        was_on = is_on[..., 0]
        applies = (was_on | ~chooses) & is_move
        if size > 1:
            applies = applies & ((is_on == was_on[..., None]) | ~is_real).all(-1)
        if size > 1 and problem.candidates > 1:  # devices that stay on together keep their own
            kept = (was_on & ~is_alone)[..., None, None]
            own_noise = noise.scatter(-1, old.clamp(min=0)[..., None], math.inf).where(kept, noise)
        log_odds, weights, drawn = _weigh(problem, chunk, old, prior - offset, own_noise)
        now = log_odds, weights, old, applies
        seen = [where_blocks(ahead, *pair) for pair in zip(now, seen or now, strict=True)]
        drawn = drawn.where((log_odds > bar)[..., None] & is_real, -1)
        changes, move = (ahead & applies & (drawn != old).any(-1)).max(1, keepdim=True)
        if has_values(changes) and not changes.any():
            break
        drawn = where_blocks(changes, drawn, old)
        drawn = drawn.gather(1, move[..., None].expand(-1, -1, size))[:, 0]
        chunk, state = _make(problem, chunk, state, move[:, 0], drawn)
        ahead = (places > move) & changes
        if problem.log_prior is not None and len(problem.log_prior.members):
            prior = prior_odds(problem, chunk, state, rate_odds)
        if not has_values(changes):
            break
    log_odds, weights, old, applies = seen
    was_on, shares = old[..., 0] >= 0, weights.softmax(-1)
    p = log_odds.sigmoid().where(~chooses, was_on.double())
    stays = shares[:, :, 0].gather(-1, old[..., :1].clamp(min=0))[..., 0].where(is_alone, 1.0)
    weight = (p.where(is_alone, was_on.double()) + 1e-12) * applies
    change_rate = (1 - p * stays).where(was_on, p).where(applies, 0.0)
    return chunk, state, Outcome(p, change_rate, shares * weight[..., None, None])


def swap(problem: Problem, chunk: Chunk, state: Tensor, noises: Tensor) -> tuple[Chunk, Tensor]:
    """Takes an active device of the chunk out and draws the idle one that takes its place, K times.
    `noises` [B, K, n, Q + 1] has Gumbel numbers."""
    for noise in noises.unbind(1):
        chunk, state = _swap(problem, chunk, state, noise)
    return chunk, state


def _swap(problem: Problem, chunk: Chunk, state: Tensor, noise: Tensor) -> tuple[Chunk, Tensor]:
    count, devices = problem.candidates, chunk.members[..., 0]
    is_active = (state.gather(1, devices) >= 0) & (chunk.kind == TALLY)
    move, any_active = noise[..., -1].where(is_active, -math.inf).argmax(1), is_active.any(1)

    def given(state: Tensor, move: Tensor, candidate: Tensor) -> Tensor:
        old = state.gather(1, chunk.members.take_along_dim(move[:, None, None], 1)[:, 0])
        return torch.cat([candidate.where(any_active, old[:, 0])[:, None], old[:, 1:]], 1)

    chunk, state = _make(problem, chunk, state, move, given(state, move, torch.full_like(move, -1)))
    weights = problem.antennas * _evidence(chunk.rows[:, :, :, :count, None], problem.root.shape[2])
    if problem.log_prior is not None:
        slopes = problem.log_prior.gradient((state[:, :-1] >= 0).double())
        weights = weights + slopes.gather(1, devices.clamp(max=slopes.shape[1] - 1))[..., None]
    is_free = (state.gather(1, devices) < 0) & (chunk.kind == TALLY)
    best = (weights + noise[..., :-1]).where(is_free[..., None], -math.inf).flatten(1).argmax(1)
    return _make(problem, chunk, state, best // count, given(state, best // count, best % count))
