"""From what is known of a symbol to its bits, and to its mean and variance."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from gfd_torch.simulation import Payload

_TINY = 1e-300


class Evidence(NamedTuple):
    """The log-likelihood of a symbol d is 2 Re(d* · matched) - precision · |d|².

    That is an observation matched / precision in Gaussian noise, or none if both are 0.
    """

    matched: Tensor  # [B, T, K]
    precision: Tensor  # [B, 1, K]

    def weakened(self, factor: Tensor) -> Self:
        return self._replace(matched=self.matched / factor, precision=self.precision / factor)


def moments(evidence: Evidence, payload: Payload) -> tuple[Tensor, Tensor]:
    """The posterior mean and variance of each symbol, [B, T, K]."""
    if len(payload.levels) == 2:
        level = payload.levels[0]
        parts = (4 * level * torch.view_as_real(evidence.matched)).sigmoid()
        mean = torch.view_as_complex(2 * level * parts - level)
        return mean, 1 - power(mean)
    chances = _log_likelihoods(evidence, payload).softmax(0)
    levels = chances.new_tensor(payload.levels)
    mean = torch.view_as_complex(torch.tensordot(levels, chances, 1))
    return mean, torch.tensordot(levels.square(), chances, 1).sum(-1) - power(mean)


def log_ratios(evidence: Evidence, payload: Payload) -> Tensor:
    """log P(1) - log P(0) of each device's bits, [B, K, T · bits_per_symbol]."""
    by_label = _log_likelihoods(evidence, payload)[..., : payload.axes]
    labels = torch.arange(len(by_label), device=by_label.device)
    ratios = []
    for place in reversed(range(payload.bits_per_symbol // payload.axes)):
        zeros, ones = by_label[(labels >> place & 1).argsort(stable=True)].chunk(2)
        ratios.append(ones.logsumexp(0) - zeros.logsumexp(0))
    return torch.cat(ratios, -1).transpose(1, 2).flatten(2)


def scatter(evidence: Evidence, mean: Tensor, variance: Tensor, payload: Payload) -> Tensor:
    """How far each device's observations lie from its symbols, in units of their stated variance.

    It is one EM step for that variance, [B, 1, K], and 1 on average if the evidence is right.
    """
    matched, precision = evidence
    misfit = power(matched - precision * mean).mean(1, keepdim=True) / precision.clamp(min=_TINY)
    return (misfit + precision * variance.mean(1, keepdim=True)) * (2 / payload.axes)


def power(values: Tensor) -> Tensor:
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def _log_likelihoods(evidence: Evidence, payload: Payload) -> Tensor:
    """Of each level on each axis, [levels, B, T, K, 2]."""
    levels = evidence.precision.new_tensor(payload.levels).view(-1, 1, 1, 1, 1)
    penalty = levels.square() * evidence.precision[..., None]
    return 2 * levels * torch.view_as_real(evidence.matched) - penalty
