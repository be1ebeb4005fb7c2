"""A Problem as the torch backend sees it: one vector of coordinates z = (a, x)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfd_torch.priors.polynomial import LogPrior
from gfd_torch.solvers.descent.problem import Problem
from gfd_torch.solvers.hermitian import Scratch, gram
from gfd_torch.solvers.linalg import scale_rows, weighted_gram


class Whitening(NamedTuple):
    """What a model in single precision keeps of its change of basis, W."""

    noise: Tensor  # W Wᴴ, [B, J, L, L], in double precision
    condition_limit: float  # give up on a block whose rounding grows by more than this
    scratch: Scratch


class Model(NamedTuple):
    """An interference power is a device whose pilot is a unit vector, heard by one AP.

    There are C = N + J L coordinates, or N without interference. With `whitening`, each AP has
    its own basis, and its own atoms and taps. Those and the means are then in single precision.
    """

    covariance: Tensor  # [B, J, L, L]
    atoms: Tensor  # [B, 1 or J, C, L]
    gains: Tensor  # [B, J, C]
    upper: Tensor  # [B, C]
    mean: Tensor  # [B, C]
    stiffness: Tensor  # [B, C]
    log_prior: LogPrior
    devices: int
    known_gains: bool
    later_taps: Tensor | None = None  # [B, 1 or J, N, T - 1, L]; the first is among the atoms
    signal: Tensor | None = None  # Y / √M, [B, J, L, M], where devices have means
    means: Tensor | None = None  # [B, J, N, M]
    whitening: Whitening | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Model":
        (blocks, aps, devices), length = problem.gains.shape, problem.pilots.shape[1]
        gains, slots = problem.gains, length if problem.joint else 0
        units = torch.eye(length, dtype=problem.pilots.dtype, device=gains.device)[:slots]
        atoms = torch.cat([problem.pilots.mT, units.repeat(aps, 1).expand(blocks, -1, -1)], 1)
        ap_mask = torch.eye(aps, dtype=gains.dtype, device=gains.device).repeat_interleave(slots, 1)
        upper = gains.new_full((devices,), 1.0 if problem.known_gains else torch.inf)
        return cls(
            problem.covariance,
            atoms[:, None],
            torch.cat([gains, ap_mask.expand(blocks, -1, -1)], -1),
            pad(upper, (0, aps * slots), value=torch.inf).expand(blocks, -1),
            pad(problem.mean @ ap_mask, (devices, 0)),
            pad(problem.stiffness @ ap_mask, (devices, 0)),
            problem.log_prior,
            devices,
            problem.known_gains,
        )

    @property
    def slots(self) -> int:
        """The interference powers at each AP: L, or none."""
        return (self.gains.shape[2] - self.devices) // self.gains.shape[1]

    def split(self, z: Tensor) -> tuple[Tensor, Tensor | None]:
        """Activities [B, N] and interference powers [B, J, L]."""
        activity, powers = z[:, : self.devices], z[:, self.devices :]
        return activity, powers.unflatten(1, (self.gains.shape[1], -1)) if powers.numel() else None

    def by_atom(self, powers: Tensor) -> Tensor:
        """[B, J, C] to one for each whitened atom. An AP hears no other's interference."""
        if self.atoms.shape[2] == self.gains.shape[2]:
            return powers
        own = powers[..., self.devices :].unflatten(-1, (self.gains.shape[1], -1)).sum(-2)
        return torch.cat([powers[..., : self.devices], own], -1)

    def by_coordinate(self, values: Tensor) -> Tensor:
        """One for each whitened atom, to [B, J, C]."""
        if self.atoms.shape[2] == self.gains.shape[2]:
            return values
        return torch.cat([values, *[values[..., self.devices :]] * (self.gains.shape[1] - 1)], -1)

    def sigma(self, z: Tensor) -> Tensor:
        sigma = self.received_covariance(z)
        if self.whitening is not None:
            return self.whitening.noise + sigma
        sigma.diagonal(0, -2, -1).add_(1)
        return sigma

    def received_covariance(self, z: Tensor) -> Tensor:
        """Σ without the noise, which is linear in z."""
        powers = self.gains * z[:, None]
        if self.whitening is None:
            total = weighted_gram(self.atoms, powers)
        else:
            total = gram(self.atoms.mT, self.by_atom(powers), self.whitening.scratch)
        if self.later_taps is None:
            return total
        taps = self.later_taps
        powers = powers[..., : self.devices].to(taps.real.dtype)
        return total + weighted_gram(
            taps.flatten(2, 3), powers.repeat_interleave(taps.shape[3], -1)
        )

    def received_mean(self, z: Tensor) -> Tensor:
        """The sum of the devices' means, [B, J, L, M], which is linear in z."""
        assert self.means is not None
        devices = slice(self.devices)
        weights = amplitude(self.gains[..., devices]) * z[:, None, devices]
        return self.atoms[:, :, devices].mT @ scale_rows(self.means, weights)

    def residual(self, z: Tensor) -> Tensor:
        """The signal less the devices' means."""
        assert self.signal is not None
        return self.signal - self.received_mean(z)

    def sample_covariance(self, z: Tensor) -> Tensor:
        return self.covariance if self.means is None else (r := self.residual(z)) @ r.mH

    def penalty(self, z: Tensor) -> Tensor:
        """The priors' part of the objective, [..., B, C] to [..., B]."""
        gaussian_term = (self.stiffness * (z - self.mean).square()).sum(-1)
        return torch.add(-self.log_prior.value(z[..., : self.devices]), gaussian_term, alpha=0.5)

    def penalty_slope(self, z: Tensor) -> Tensor:
        prior_slope = self.log_prior.gradient(z[:, : self.devices])
        return self.stiffness * (z - self.mean) - pad(prior_slope, (0, z.shape[1] - self.devices))


def amplitude(gains: Tensor) -> Tensor:
    """The square root, with a finite gradient at zero."""
    return gains.masked_fill(gains == 0, 1.0).sqrt() * (gains > 0)


def relative_move(step: Tensor, size: Tensor) -> Tensor:
    """A step in a power, signed, as a share of the larger of 1 / pᴴΣ⁻¹p before and after it."""
    change = step * size
    return change / (1 + change.relu())
