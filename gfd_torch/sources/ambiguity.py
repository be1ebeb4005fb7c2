"""Signals in which one device is hard to decide on, and their likelihood ratios.

Given a network, the columns of y at each AP are CN(0, Σ), where Σ is linear in the activities.
Drawing y as if a device were partly active makes an error likely, and the density stays known.
Everything here is whitened by the true Σ. B counts networks, J APs, L rows and N devices.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.simulation import Batch, Truth
from gfd_torch.solvers.linalg import add_diagonal

# A detector that estimates activities, as ML does, is undecided near this one.
_HALFWAY = 0.45
# The steps towards each of the two boundaries, as shares of the way: for the device alone, and
# for it together with the others that hide it best.
_ALONE = torch.tensor([[1, 0], [0.65, 0], [0.3, 0], [0, 1], [0, 1.25]], dtype=torch.float64)
_TOGETHER = torch.tensor(
    [[0.75, 0], [1, 0], [1.25, 0], [0, 0.8], [0, 1], [0, 1.2]], dtype=torch.float64
)
MOVES = len(_ALONE) + len(_TOGETHER)
_MOST_HIDING, _HIDING_STEPS = 64, 40


class Networks(NamedTuple):
    root: Tensor  # [B, J, L, L], Cholesky's factor of Σ
    columns: Tensor  # [B, J, L, N], each device's whitened pilot times the root of its gain
    powers: Tensor  # [B, J, N], their squared norms
    activity: Tensor  # [B, N], as 0 or 1

    @classmethod
    def of(cls, batch: Batch, truth: Truth) -> "Networks":
        length, devices = batch.pilots.shape[1:]
        gains = batch.gains.view(len(batch.gains), -1, 1, devices) / batch.noise_power
        columns, activity = batch.pilots[:, None] * gains.sqrt(), batch.activity.double()
        first = batch.activity.byte().argsort(dim=1, descending=True, stable=True)
        first = first[:, : int(batch.activity.sum(1).max())]  # few devices are active
        is_active = activity.gather(1, first)[:, None, None]
        sent = columns.take_along_dim(first[:, None, None], -1) * is_active
        interference = truth.interference.view(*gains.shape[:2], length, length) / batch.noise_power
        root = torch.linalg.cholesky(add_diagonal(sent @ sent.mH + interference, torch.ones(1)))
        identity = torch.eye(length, dtype=root.dtype)
        columns = torch.linalg.solve_triangular(root, identity, upper=False) @ columns
        return cls(root * math.sqrt(batch.noise_power), columns, _energy(columns, -2), activity)

    def take(self, rows: Tensor) -> "Networks":
        return Networks(*(part[rows] for part in self))

    def steps(self, antennas: int, log_odds: Tensor) -> Tensor:
        """The changes of activity that leave each of the first devices undecided, [B, n, 2].

        The first is for the genie, and so nearly for any posterior. The second is for a detector
        that estimates the activity.
        """
        active, powers = self.activity[:, : len(log_odds)], self.powers[..., : len(log_odds)]
        sinr = powers / (1 - active[:, None] * powers).clamp(min=1e-12)
        # The mean log-likelihood ratio is linear in the activity.
        when_idle = (sinr / (1 + sinr) - sinr.log1p()).sum(1) + log_odds / antennas
        slope = (sinr.square() / (1 + sinr)).sum(1).clamp(min=1e-300)
        level = (-when_idle / slope).clamp(0, 1)
        return torch.stack([level, torch.full_like(level, _HALFWAY)], -1) - active[..., None]

    def exponents(self, steps: Tensor, antennas: int) -> Tensor:
        """By Chernoff's bound, a signal looks like those steps with a chance of exp(-this)."""
        change = (steps[:, None] * self.powers[..., : steps.shape[1], None]).clamp(min=1e-12 - 1)
        return antennas * (change - change.log1p()).sum(1)

    def suspicion(self, steps: Tensor, white: Tensor) -> Tensor:
        """For each of the first devices, the mean likelihood ratio of its moves alone, as a
        logarithm, [B, n]. `white` is the whitened y."""
        devices, antennas = steps.shape[1], white.shape[-1]
        columns = self.columns[..., :devices]
        heard = (columns.conj() * (white @ white.mH @ columns)).sum(-2).real
        moves = _within_bounds(steps @ _ALONE.T, self.activity[:, :devices, None])[:, None]
        growth = 1 + moves * self.powers[..., :devices, None]
        ratios = (moves * heard[..., None] / growth - antennas * growth.log()).sum(1)
        return ratios.logsumexp(-1) - math.log(len(_ALONE))

    def tilt(
        self, device: Tensor, steps: Tensor, move: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The whitened y under one move of each network's `device`, whose `steps` are [B, 2].

        Also returns the logarithm of its density over the true one, under the mixture of all moves.
        """
        near, direction = self._hiding(device)
        alone = (steps @ _ALONE.T)[..., None] * (near == device[:, None]).double()[:, None]
        together = (steps @ _TOGETHER.T)[..., None] * direction[:, None]
        moves = torch.cat([alone, together], 1)
        moves = _within_bounds(moves, self.activity.gather(1, near)[:, None])
        columns = self.columns.take_along_dim(near[:, None, None], -1)[:, None]
        laws = (columns * moves[:, :, None, None]) @ columns.mH
        roots = torch.linalg.cholesky(add_diagonal(laws, torch.ones(1)))  # [B, moves, J, L, L]
        white = roots[torch.arange(len(move)), move] @ noise
        scatter = white @ white.mH
        fit = (torch.cholesky_inverse(roots) * scatter[:, None].conj()).real.sum((-3, -2, -1))
        volume = 2 * roots.diagonal(0, -2, -1).real.log().sum((-2, -1))
        ratios = _energy(white.flatten(1), 1)[:, None] - fit - noise.shape[-1] * volume
        return white, ratios.logsumexp(1) - math.log(MOVES)

    def _hiding(self, device: Tensor) -> tuple[Tensor, Tensor]:
        """The devices most like each network's `device`, and how far each should move, for a unit
        move of that one, to change Σ least by Fisher's metric. An idle device can only rise."""
        own = self.columns.take_along_dim(device[:, None, None, None], -1)
        size = self.powers.square().sum(1).sqrt().clamp(min=1e-150)
        likeness = _energy(own.mH @ self.columns, -2).sum(1) / size
        inward = 1 - 2 * self.activity
        inward = inward * inward.gather(1, device[:, None])  # the sign that each may move with
        likeness = likeness.where(inward < 0, 0.0).scatter(1, device[:, None], math.inf)
        near = likeness.topk(min(_MOST_HIDING, likeness.shape[1])).indices  # `device` is first
        columns = self.columns.take_along_dim(near[:, None, None], -1)
        size, inward = size.gather(1, near), inward.gather(1, near)
        scale = inward / size
        fisher = (columns.mH @ columns).abs().square().sum(1) * scale[:, None] * scale[..., None]
        # Accelerated projected gradient. Any answer keeps the estimate unbiased.
        rate = 1 / fisher[:, 1:, 1:].abs().sum(-1).clamp(min=1)
        most = 2 * size[:, 1:] / size[:, :1]
        ahead = amounts = torch.zeros_like(most)
        for k in range(_HIDING_STEPS):
            slope = fisher[:, 1:, 0] + (fisher[:, 1:, 1:] @ ahead[..., None])[..., 0]
            before, amounts = amounts, (ahead - rate * slope).clamp(min=0).minimum(most)
            ahead = amounts + k / (k + 3) * (amounts - before)
        others = amounts * size[:, :1] * scale[:, 1:]
        return near, torch.cat([torch.ones_like(size[:, :1]), others], 1)


def _within_bounds(moves: Tensor, activity: Tensor) -> Tensor:
    """A strong device is never quite switched off, which would leave Σ all but singular."""
    return moves.maximum(-(1 - 1e-6) * activity).minimum(1 - activity)


def _energy(values: Tensor, axis: int) -> Tensor:
    return (values.real.square() + values.imag.square()).sum(axis)
