"""A Problem as the torch backend sees it: one vector of coordinates z = (a, x)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch.priors.polynomial import LogPrior
from gfd_torch.solvers.descent.problem import Problem
from gfd_torch.solvers.linalg import scale_rows, weighted_gram


class Model(NamedTuple):
    """An interference power is a device whose pilot is a unit vector, heard by one AP.

    There are C = N + J L coordinates, or N without interference.
    """

    covariance: Tensor  # [B, J, L, L]
    atoms: Tensor  # [B, 1, C, L]
    gains: Tensor  # [B, J, C]
    upper: Tensor  # [B, C]
    mean: Tensor  # [B, C]
    stiffness: Tensor  # [B, C]
    log_prior: LogPrior
    devices: int
    known_gains: bool
    later_taps: Tensor | None = None  # [B, 1, N, T - 1, L]; the first is among the atoms
    signal: Tensor | None = None  # Y / √M, [B, J, L, M], where devices have means
    means: Tensor | None = None  # [B, J, N, M]

    @classmethod
    def of(cls, problem: Problem) -> "Model":
        (blocks, aps, devices), length = problem.gains.shape, problem.pilots.shape[1]
        gains, slots = problem.gains, length if problem.joint else 0
        units = torch.eye(length, dtype=problem.pilots.dtype, device=gains.device)[:slots]
        atoms = torch.cat([problem.pilots.mT, units.repeat(aps, 1).expand(blocks, -1, -1)], 1)
        heard = torch.eye(aps, dtype=gains.dtype, device=gains.device).repeat_interleave(slots, 1)
        upper = gains.new_full((devices,), 1.0 if problem.known_gains else torch.inf)
        return cls(
            problem.covariance,
            atoms[:, None],
            torch.cat([gains, heard.expand(blocks, -1, -1)], -1),
            pad(upper, (0, aps * slots), value=torch.inf).expand(blocks, -1),
            pad(problem.mean @ heard, (devices, 0)),
            pad(problem.stiffness @ heard, (devices, 0)),
            problem.log_prior,
            devices,
            problem.known_gains,
        )

    def split(self, z: Tensor) -> tuple[Tensor, Tensor | None]:
        """Activities [B, N] and interference powers [B, J, L]."""
        activity, powers = z[:, : self.devices], z[:, self.devices :]
        return activity, powers.unflatten(1, (self.gains.shape[1], -1)) if powers.numel() else None

    def sigma(self, z: Tensor) -> Tensor:
        sigma = weighted_gram(self.atoms, self.gains * z[:, None])
        sigma.diagonal(0, -2, -1).add_(1)
        if self.later_taps is None:
            return sigma
        powers = (self.gains * z[:, None])[..., : self.devices]
        taps = self.later_taps.shape[3]
        return sigma + weighted_gram(
            self.later_taps.flatten(2, 3), powers.repeat_interleave(taps, -1)
        )

    def residual(self, z: Tensor) -> Tensor:
        """The signal less the devices' means."""
        assert self.signal is not None and self.means is not None
        devices = slice(self.devices)
        weights = amplitude(self.gains[..., devices]) * z[:, None, devices]
        return self.signal - self.atoms[:, :, devices].mT @ scale_rows(self.means, weights)

    def sample_covariance(self, z: Tensor) -> Tensor:
        return self.covariance if self.means is None else (r := self.residual(z)) @ r.mH

    def penalty(self, z: Tensor) -> Tensor:
        """The priors' part of the objective, [..., B, C] to [..., B]."""
        springs = (self.stiffness * (z - self.mean).square()).sum(-1)
        return torch.add(-self.log_prior.value(z[..., : self.devices]), springs, alpha=0.5)

    def penalty_slope(self, z: Tensor) -> Tensor:
        pull = self.log_prior.gradient(z[:, : self.devices])
        return self.stiffness * (z - self.mean) - pad(pull, (0, z.shape[1] - self.devices))


def amplitude(gains: Tensor) -> Tensor:
    """The square root, with a finite gradient at zero."""
    return gains.masked_fill(gains == 0, 1.0).sqrt() * (gains > 0)


def relative_move(step: Tensor, size: Tensor) -> Tensor:
    """A step in a power, signed, as a share of the larger of 1 / pᴴΣ⁻¹p before and after it."""
    change = step * size
    return change / (1 + change.relu())
