"""Noise with rare, strong spikes, which a detector finds and removes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import has_values, require_number
from gfd_torch.signals.base import FirstGuess, Key, Run, SignalModel
from gfd_torch.signals.blocks import Blocks

# Spikes spoil the first guess, so a second is made without those that the first one finds.
_GUESSES = 2
# A sample's surprise is the squared error of its prediction, over that error's variance. In
# Gaussian noise it is exponential with mean 1. Above this, the sample is taken for a spike.
_SURPRISING = 7.0
# A block is cleaned only if some sample exceeds log(L M) by this, as 2% of Gaussian blocks do.
_EVIDENCE = 4.0
# The samples that the guess's own variance counts for, against the variance that is measured.
_TRUST = 64


@dataclass(frozen=True)
class ImpulsiveNoise(SignalModel):
    """Noise in which a `share` of the samples have `power` times the usual power.

    Each sample of `y` is struck independently, and `noise_power` is that of the others.

    Every detector takes it, and needs `y`. The detector makes a first guess at the active devices.
    A sample that the rest of its column cannot explain under that guess is replaced by its expected
    value, and the detector runs again. A gradient takes the guess as fixed.

    Args:
        share: The chance that a sample is struck. The simulator needs it, and a detector does not.
        power: The linear ratio of a struck sample's noise power to the usual one. The simulator
            needs it, and a detector does not.

    Examples:
        >>> import gfd_torch as gfd
        >>> signal = gfd.ImpulsiveNoise(share=0.02, power=1000)
        >>> batch = gfd.Scenario.preset("fixed_cell", num_devices=20, signal=signal).sample(2)
        >>> detector = gfd.CovarianceML(signal=gfd.ImpulsiveNoise())
        >>> detector(batch.y, batch.pilots, batch.gains, batch.noise_power).activity.shape
        torch.Size([2, 20])
    """

    share: float | None = None
    power: float | None = None

    keys = (Key("impulse_share", None), Key("impulse_power", None))
    switch = "impulsive_noise"
    needs_y = suits_any_detector = keeps_channels = True

    def __post_init__(self) -> None:
        if self.share is not None:
            require_number("share", self.share, 0, 1, why="For 2%, pass 0.02.")
        if self.power is not None:
            why = "It is a linear ratio: if yours is in dB, pass 10 ** (value / 10)."
            require_number("power", self.power, 1, 1e12, why=why)

    def draw(self, run: Run) -> dict[str, np.ndarray]:
        """What the spikes add, in units of the noise. A larger share keeps a smaller one's."""
        if self.share is None or self.power is None:
            raise ValueError(
                "To be simulated, ImpulsiveNoise needs both its `share` and its `power`, as in "
                "ImpulsiveNoise(0.02, 100), or signal.impulse_share=0.02 signal.impulse_power=100."
            )
        shape = run.sizes["J"], run.sizes["L"], run.sizes["M"]
        chance, size, phase = run.uniform("spikes", (3, *shape)).swapaxes(0, 1)
        spikes, struck = np.zeros(chance.shape, complex), chance < self.share
        amplitudes = np.sqrt((1 - self.power) * np.log1p(-size[struck]))
        spikes[struck] = amplitudes * np.exp(2j * np.pi * phase[struck])
        return {"spikes": spikes}

    def impair(self, y: Tensor, drawn: Mapping[str, Tensor], noise_power: float) -> Tensor:
        return y + drawn["spikes"] * noise_power**0.5

    def recast(self, blocks: Blocks, solve: FirstGuess) -> Blocks:
        y, cleaned = blocks.y, blocks
        for _ in range(_GUESSES if has_values(y) else 0):
            repaired, struck = _without_spikes(y, solve.covariance(cleaned), cleaned.y.detach())
            if not struck.any():
                return blocks
            cleaned = blocks.with_y(repaired)
            # To the last bit, a block with no spike must not depend on the others in its chunk.
            changed = struck.flatten(-2).any(-1)[..., None, None]
            cleaned = cleaned._replace(
                covariance=cleaned.covariance.where(changed, blocks.covariance),
                signal=cleaned.signal.where(changed, blocks.signal),  # type: ignore[union-attr, arg-type]
            )
        return cleaned


def _without_spikes(y: Tensor, covariance: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
    """`y` [B, J, L, M] with each spike replaced by its expected value, and where they were.

    `covariance` is that of a column, as it was fitted to `fitted`.
    """
    length, antennas = y.shape[-2:]
    precision = torch.linalg.inv_ex(covariance).inverse
    own = precision.diagonal(0, -2, -1).real[..., None]  # 1 / the variance of each prediction
    scale = _scale(_power(precision @ fitted) / own)
    errors = precision @ y
    surprise = _power(errors.detach()) / (own * scale)
    worst = surprise.amax(-2)
    has_spikes = worst.amax(-1, keepdim=True) > math.log(length * antennas) + _EVIDENCE
    block, ap, antenna = ((worst > _SURPRISING) & has_spikes).nonzero(as_tuple=True)
    errors_left, flags = _eliminate(
        errors.mT[block, ap, antenna],
        precision.flatten(0, 1),
        block * y.shape[1] + ap,
        scale[block, ap, :, 0],
    )
    struck = torch.zeros_like(y.mT, dtype=torch.bool).index_put_((block, ap, antenna), flags).mT
    expected = covariance @ errors.mT.index_put((block, ap, antenna), errors_left).mT
    return expected.where(struck, y), struck


def _eliminate(
    errors: Tensor, precision: Tensor, owner: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """Takes each column's most surprising sample out of the model, until none is surprising.

    That is Cholesky's method on Σ⁻¹ with the spikes as pivots, so no column needs an inverse.

    Args:
        errors: Σ⁻¹y for C columns, [C, L].
        precision: Each Σ⁻¹, [..., L, L].
        owner: Which Σ each column has, [C].
        scale: What a usual surprise is, [C, L].

    Returns:
        Σ⁻¹y once each spike is replaced by its expected value, and which samples are spikes.
    """
    length = errors.shape[-1]
    final, struck = errors, torch.zeros_like(errors, dtype=torch.bool)
    going = torch.arange(len(errors), device=errors.device)
    own = precision.diagonal(0, -2, -1).real[owner]
    factors = errors.new_zeros(len(errors), 0, length)
    for _ in range(length // 2):  # beyond that, too little of the column is left to judge by
        surprise = _power(errors.detach()) / (own * scale)
        worst, row = surprise.masked_fill(struck[going] | (own <= 0), 0).max(-1)
        if not len(kept := (worst > _SURPRISING).nonzero()[:, 0]):
            break
        going, errors, own, factors, scale, row = (
            part[kept] for part in (going, errors, own, factors, scale, row)
        )
        at = torch.arange(len(row), device=row.device), row
        column = precision.mT[owner[going], row]
        column = column - (factors * factors.mT[at].conj()[..., None]).sum(1)
        factor = column * (amplitude := own[at].rsqrt()[:, None])
        errors = errors - factor * (errors[at][:, None] * amplitude)
        own, factors = own - _power(factor), torch.cat([factors, factor[:, None]], 1)
        final, struck[going, row] = final.index_put((going,), errors), True
    return final, struck


def _scale(surprise: Tensor) -> Tensor:
    """The mean surprise of each row's usual samples, [B, J, L, 1]. It is 1 if the guess is right.

    A row that is noisier throughout has interference, which is no spike.
    """
    count = surprise.shape[-2] * surprise.shape[-1]
    measured = surprise.flatten(-2).median(-1).values[..., None, None] / math.log(2)
    overall = (count * measured + _TRUST) / (count + _TRUST)
    by_row = surprise.median(-1, keepdim=True).values / math.log(2)
    return overall.maximum(by_row / (1 + 4 / surprise.shape[-1] ** 0.5))


def _power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()
