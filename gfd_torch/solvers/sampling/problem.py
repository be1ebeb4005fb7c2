"""What a sampler is given, and how long it runs.

At each AP the columns of Y are CN(0, Σ), with Σ = Σ_active γ c cᴴ + X. The disturbance X is
inverse-Wishart with L + `excess_dof` degrees of freedom and the mean `level` · I, so each of its
entries has a variance of about level² / excess_dof. Powers are in units of the noise, and `level`
includes the noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch.priors import ActivityPrior
from gfd_torch.priors.polynomial import LogPrior

# A move switches its devices on or off together. The moves that TALLY hold each device once, and
# give its probability. A JOINT one helps the chain across a prior's coupling. One that is to CHOOSE
# only draws the candidate of an active device, whose group keeps it on.
TALLY, JOINT, CHOOSE = range(3)

# Double precision cannot hold more power than this in a dimension, and no signal has it.
MOST_POWER = 1e13

# With no prior, the sampler gives even odds to no interference and to a level whose logarithm is
# uniform from 0 to this.
LOG_LEVEL_RANGE = 30.0
# With fewer excess degrees of freedom than this, X could imitate any device. So large a prior
# variance may only mean that the level is unknown, and `excess_dof` is then inferred.
_LEAST_TRUSTED_DOF = 4
# The level and the spread of X are drawn in one round of this many.
LEVEL_EVERY = 3
# A move that changes the state this often is made in every pass, and any other once an epoch.
FREQUENT_MOVE_RATE = 4e-3
# X is also rescaled where active columns exceed this share of L, and its prior is this vague.
FULL_LOAD, VAGUE_EXCESS_DOF = 0.75, 30
ROUNDS, PASSES, BURN_IN_ROUNDS = 9, 2, 4


class Moves(NamedTuple):
    members: Tensor  # [U, G] devices, padded with -1
    kind: Tensor  # [U]
    are_tied: bool  # whether some devices only ever switch together


def moves_for(
    prior: ActivityPrior | None, devices: int, candidates: int, device: torch.device
) -> tuple[LogPrior | None, Moves]:
    """The prior as the chain sees it, on `device`, and the moves that it calls for, on the CPU."""
    cpu = torch.device("cpu")
    singles = torch.arange(devices, device=cpu)[:, None]
    log_prior = None if prior is None else prior.log_prior(devices, exact=True)
    if prior is None or log_prior is None or not len(log_prior.members):
        alone = Moves(singles, torch.full_like(singles[:, 0], TALLY), False)
        return log_prior and log_prior.to(device), alone
    log_prior = log_prior.to(cpu)
    terms, is_tied = ~log_prior.flipped, prior.ties_devices()
    if is_tied:
        tallied, others = log_prior.members[terms], singles[: devices * (candidates > 1)]
        is_real, sizes = tallied >= 0, torch.zeros_like(singles[:, 0])
        sizes[tallied[is_real]] = is_real.sum(1).repeat_interleave(is_real.sum(1))
        log_prior = LogPrior.from_linear(prior.marginals(devices).logit() / sizes)
    else:
        couplings = log_prior.coefficient * terms
        count = min(devices, (couplings > 1).sum())
        strongest = couplings.argsort(descending=True, stable=True)[:count]
        tallied, others = singles, log_prior.members[strongest]
    width = max(tallied.shape[1], others.shape[1] if len(others) else 1)
    members = torch.cat(
        [pad(rows, (0, width - rows.shape[1]), value=-1) for rows in (tallied, others)]
    )
    kind = torch.full_like(members[:, 0], CHOOSE if is_tied else JOINT)
    kind[: len(tallied)] = TALLY
    return log_prior.to(device), Moves(members, kind, is_tied and width > 1)


class Problem(NamedTuple):
    """For B blocks. Each device has Q candidates, and each candidate T columns."""

    root: Tensor  # F, [B, J, L, at least min(L, M)], with F Fᴴ = Y Yᴴ / M
    antennas: int
    columns: Tensor  # [B, L, N Q T]
    gains: Tensor  # [B, J, N]
    candidates: int
    taps: int
    log_prior: LogPrior | None  # None for independent devices at an unknown rate
    moves: Moves
    mean: Tensor | None  # [B, J], of the interference power; None if nothing is known of it
    variance: Tensor | None  # [B, J]
    start: Tensor  # [B, N], each device's candidate, or -1 if it is idle
    level: Tensor  # [B, J], to start from

    def excess_dofs(self) -> Tensor:
        """The values that `excess_dof` may have, [B, J, V]."""
        length = self.root.shape[2]
        least = torch.full_like(self.level, length)
        most = 300 * least
        if self.mean is not None and self.variance is not None:
            least = ((1 + self.mean).square() / self.variance + 1).clamp(max=1e9)
            most = most.where(least < _LEAST_TRUSTED_DOF, least)
        steps = torch.linspace(0, 1, 16, dtype=least.dtype, device=least.device)
        return least[..., None] * (most / least)[..., None] ** steps

    def normalisers(self) -> Tensor:
        """The part of log p(disturbance | level, excess_dof) that depends on `excess_dof` alone."""
        dof = self.excess_dofs()[..., None] + self.level.new_ones(self.root.shape[2]).cumsum(0)
        return ((dof + self.antennas).lgamma() - dof.lgamma()).sum(-1)


def chunk_width(problem: Problem) -> int:
    """Moves are made this many columns at a time, so that a switch has few to bring up to date."""
    length, one_move = problem.root.shape[2], problem.moves.members.shape[1] * problem.candidates
    return max(2 * length, 128, 4096 // length, one_move * problem.taps)


class Schedule(NamedTuple):
    """An epoch is ROUNDS draws of X, with PASSES over the frequent moves after each, and then one
    pass over the other moves. The spread between epochs measures the sampling error."""

    least_epochs: int
    most_epochs: int
    tolerance: float  # the errors that sampling may add, as a share of those that are forecast
    swaps: float  # in a pass

    @classmethod
    def of(cls, problem: Problem, effort: float) -> "Schedule":
        # Short pilots overlap so much that a wrong device can stand in for a right one, and no
        # single switch then leads from one state to the other.
        swaps = min((24 / problem.root.shape[2]) ** 3 / 3, 12.0)
        swaps *= problem.taps == 1 and not problem.moves.are_tied
        # X absorbs part of the signal of a device that is wrongly off, which keeps it off. A
        # group stays stuck far longer, and its epochs then agree without being right.
        epochs = 24 if problem.moves.members.shape[1] > 1 else 4 + swaps / 2
        least = max(math.ceil(effort * epochs), 2)
        return cls(least, 4 * least, 0.01 / effort, swaps)
