"""Linear MMSE estimates of the channels of K detected devices, from their pilots and their data.

Each of the J groups of M antennas has its own gains and its own estimate. A group is usually an
AP, but it may be any antennas or beams that share a prior power.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from gfd_torch.solvers.linalg import add_diagonal, diagonal, energy

_LIST_MULTIPLE = 4
_FITTING_STEPS = 12
# Interference is inferred only from an excess of this many standard deviations.
_SIGNIFICANT = 4


class Heard(NamedTuple):
    """B blocks in double precision, in units in which each group's noise has power 1."""

    y: Tensor  # [B, J, L, M]
    y_data: Tensor  # [B, J, T, M]
    pilots: Tensor  # [B, 1, L, N]
    gains: Tensor  # [B, J, N]

    def of(self, devices: Tensor, detected: Tensor) -> Self:
        """Only the `devices` [B, K]. Those that are not `detected` pad the list, with no gain."""
        return self._replace(
            pilots=self.pilots.take_along_dim(devices[:, None, None], -1),
            gains=self.gains.take_along_dim(devices[:, None], -1) * detected[:, None],
        )

    def pilot_products(self) -> tuple[Tensor, Tensor]:
        """PᴴP and PᴴY."""
        return self.pilots.mH @ self.pilots, self.pilots.mH @ self.y

    def over(self, level: Tensor) -> Self:
        """In units of a higher noise `level`, [B, J]."""
        scale = level.rsqrt()[..., None, None]
        gains = self.gains / level[..., None]
        return self._replace(y=self.y * scale, y_data=self.y_data * scale, gains=gains)


class Estimate(NamedTuple):
    channels: Tensor  # [B, J, K, M]
    covariance: Tensor  # of the error at each antenna, [B, J, K, K]


def list_lengths(active: Tensor) -> Tensor:
    """K for each block: the number of its `active` devices, rounded up."""
    return (active.sum(1).clamp(min=1) + _LIST_MULTIPLE - 1) // _LIST_MULTIPLE * _LIST_MULTIPLE


def listed(active: Tensor) -> tuple[Tensor, Tensor]:
    """The numbers of the `active` devices [B, K], padded with idle ones, and which are which."""
    devices = active.byte().argsort(dim=1, descending=True, stable=True)
    devices = devices[:, : int(list_lengths(active).max())]
    return devices, active.take_along_dim(devices, 1)


def estimate(gains: Tensor, gram: Tensor, matched: Tensor, doubt: Tensor | None = None) -> Estimate:
    """For Y = S X + noise, from SᴴS and SᴴY.

    If S is a posterior mean, its `doubt` is what the mean of SᴴS has beyond the `gram`. That
    shrinks the estimate, but is no information, so the covariance leaves it out.
    """
    covariance = error_covariance(gains, gram)
    shrunk = covariance if doubt is None else error_covariance(gains, gram + doubt)
    return Estimate(shrunk @ matched, covariance)


def error_covariance(powers: Tensor, gram: Tensor) -> Tensor:
    """(diag(powers)⁻¹ + gram)⁻¹, where powers may be 0. It is NaN if rounding breaks it."""
    amplitudes = powers.clamp(min=1e-200).sqrt() * (powers > 0)
    scale = (amplitudes[..., None] * amplitudes[..., None, :]).to(gram.dtype)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    factor, failed = torch.linalg.cholesky_ex(torch.addcmul(identity, gram, scale))
    if failed.any():
        return gram * torch.nan
    return torch.cholesky_inverse(factor) * scale


def fitted(heard: Heard, level: Tensor | None, fit_gains: bool) -> tuple[Tensor, Tensor]:
    """The gains [B, J, K] and the level of noise plus interference [B, J], by maximum likelihood.

    A `level` that is given stays, and so does the noise alone unless the pilots clearly deny it.
    With `fit_gains`, those of `heard` say only which devices there are.
    """
    y, _, pilots, gains = heard
    antennas, is_free = y.shape[-1], None
    if fit_gains:
        total = (gains * energy(pilots.mT)).sum(-1).clamp(min=1e-300)
        gains = gains * (energy(y).sum(-1) / antennas / total)[..., None]
    found = torch.ones_like(gains[..., 0]) if level is None else level
    for _ in range(_FITTING_STEPS):
        covariance = add_diagonal((pilots * gains[..., None, :]) @ pilots.mH, found[..., None])
        inverse = torch.linalg.inv_ex(covariance).inverse
        whitened = inverse @ y
        if fit_gains:
            expected = antennas * (pilots.conj() * (inverse @ pilots)).real.sum(-2)
            gains = gains * energy(pilots.mH @ whitened) / expected.clamp(min=1e-300)
        if level is None:
            trace = diagonal(inverse).sum(-1)
            excess = energy(whitened).sum(-1) / antennas / trace
            deviation = (energy(inverse).sum(-1) / antennas).sqrt() / trace
            is_clear = excess > 1 + _SIGNIFICANT * deviation
            is_free = is_clear if is_free is None else is_free | is_clear
            found = (found * excess).clamp(min=1).where(is_free, found)
            if not (fit_gains or is_free.any()):
                break
    return gains, found
