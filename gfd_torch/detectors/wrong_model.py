"""Whether blocks deny that the antennas are independent, or that the noise is Gaussian.

Under the detectors' model the columns of Y are independent and alike, whatever the devices, the
interference and the units. So any combination of its rows that is chosen from Y Yᴴ alone points in
a uniformly random direction. Both tests rest on that, and hold even if the fit that chooses the
combinations is poor.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.linalg import energy

_CHANCE = 1e-7  # that right blocks fail a test
_STRONGEST_DEVICES, _LEAST_CORRELATION = 6, 0.3
_COLUMN_CHANCE = 2e-3  # at most, that a Gaussian column seems to have a spike


class Denial(NamedTuple):
    """What was seen, what follows from it, and the cure."""

    seen: str
    fact: str
    cure: str

    def __str__(self) -> str:
        return f"{self.fact} ({self.seen}). {self.cure}"


def correlation(whitened: Tensor, pilots: Tensor, candidates: Tensor) -> Denial | None:
    """Judges the channels of the strongest devices.

    Args:
        whitened: Σ⁻¹Y, [B, L, M], for any Σ that depends on Y only through Y Yᴴ.
        pilots: [B, L, N].
        candidates: [B, N], each device's strength, judged likewise. Zero leaves it out.
    """
    length, antennas = whitened.shape[-2:]
    if antennas < 4:
        return None
    count = min(_STRONGEST_DEVICES, length, antennas // 4, candidates.shape[-1])
    strength, devices = candidates.topk(count)
    channels = pilots.take_along_dim(devices[:, None], -1).mH @ whitened
    unit, triangle = torch.linalg.qr(channels.mT)  # so that no direction counts twice
    sizes = triangle.diagonal(0, -2, -1).abs()
    rows = unit.mT[(strength > 0) & (sizes > 1e-6 * sizes[:, :1])]
    if not len(rows):
        return None
    # With two polarisations, an antenna's like is often the next but one.
    sums = ((rows[:, k:] * rows[:, :-k].conj()).sum(-1).abs().square() for k in (1, 2))
    mean = max(part.mean().item() for part in sums)
    # By chance M times each term has a lighter tail than an exponential of mean 1.
    is_clear = _gamma_tail(len(rows), len(rows) * antennas * mean) < _CHANCE / 2
    if not is_clear or mean - 1 / antennas < _LEAST_CORRELATION**2:
        return None
    return Denial(
        f"by {math.sqrt(mean - 1 / antennas):.1f} between neighbours, in the strongest "
        "devices' estimated channels",
        "The antennas are correlated",
        "Detectors that take them to be independent can make several times the errors that they "
        "need to, and their probabilities are too confident. Use the signal model Beams (the key "
        "signal.beam_width, or --beam-width) with each device's `beam_powers`, or Rician for a "
        "known line of sight.",
    )


def spikes(whitened: Tensor) -> Denial | None:
    """Counts the columns of Σ⁻¹Y with a sample that stands out from both its row and its column."""
    length, antennas = whitened.shape[-2:]
    shares = (whitened.abs().square() / energy(whitened)[..., None]).nan_to_num(0)
    surprise = -(antennas - 1) * torch.log1p(-shares.clamp(max=1))  # exponential by chance
    # One antenna with more gain than the others has no spike.
    is_lone = shares > 8 * shares.median(-2, keepdim=True).values
    struck = ((surprise > math.log(length / _COLUMN_CHANCE)) & is_lone).any(-2)
    count = int(struck.sum())
    if not count or 1 - _gamma_tail(count, _COLUMN_CHANCE * struck.numel()) > _CHANCE:  # Poisson's
        return None
    return Denial(
        f"{count} of the {struck.numel()} columns of `y` that were checked have a spike",
        "The noise has heavier tails than a Gaussian",
        "Detectors take such spikes for devices. Use the signal model ImpulsiveNoise (the key "
        "signal.impulsive_noise, or --impulsive-noise), which removes them.",
    )


def _gamma_tail(terms: int, total: float) -> float:
    """The chance that so many exponentials of mean 1 sum to more than `total`."""
    return torch.special.gammaincc(*torch.tensor([terms, total], dtype=torch.float64)).item()
