"""A low-resolution analogue-to-digital converter."""

from functools import cache

import numpy as np
import torch
from torch import Tensor


def quantise(y: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """y [..., L, M] through uniform quantisers on each part, and the distortion's power [...].

    Each AP's gain control sets the step from its block's power. The output is scaled back so that,
    by Bussgang's theorem, it is y plus a distortion that is uncorrelated with y.
    """
    (step, distortion), parts = _design(bits), torch.view_as_real(y.contiguous())
    # Not by `abs`, whose rounding depends on an entry's place in the batch.
    power = 2 * parts.flatten(-3).square().mean(-1)
    unit = step * (power / 2).sqrt()[..., None, None, None]
    levels = (parts / unit).floor().clamp(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    output = torch.view_as_complex((levels + 0.5) * unit / (1 - distortion))
    return output, power * distortion / (1 - distortion)


@cache
def _design(bits: int) -> tuple[float, float]:
    """The step with the least mean squared error on N(0, 1), and that error."""
    from scipy import optimize, stats

    half = np.arange(2 ** (bits - 1))

    def error(log_step: float) -> float:
        step = np.exp(log_step)
        edges, levels = np.append(half * step, np.inf), (half + 0.5) * step
        mass, moment = -np.diff(stats.norm.sf(edges)), -np.diff(stats.norm.pdf(edges))
        return float(1 + 2 * levels @ (levels * mass - 2 * moment))

    around = np.log(2.0 ** (2 - bits))
    best = optimize.minimize_scalar(error, bounds=(around - 1, around + 1.5), method="bounded")
    return float(np.exp(best.x)), float(best.fun)
