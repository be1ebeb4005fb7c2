"""The pilots of a scenario."""

import itertools
import math
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import DataWarning, as_tensor, require_finite
from gfd_torch.simulation.randomness import gaussians

PILOT_NAMES = ("gaussian", "qpsk", "random_phase", "zadoff_chu")
_QPSK = np.exp(2j * np.pi * ((np.arange(4) + 0.5) / 4))


def random_pilots(
    name: str, rngs: Sequence[np.random.Generator], length: int, count: int
) -> np.ndarray:
    """[B, L, count], with a mean power of 1 an entry."""
    if name == "gaussian":
        return gaussians(rngs, length, count)
    pilots = np.empty((len(rngs), length, count), complex)
    for block, rng in zip(pilots, rngs, strict=True):
        cycles = rng.random((length, count))
        block[:] = (
            _QPSK[(4 * cycles).astype(int)] if name == "qpsk" else np.exp(2j * np.pi * cycles)
        )
    return pilots


def normalised(pilots: Tensor) -> Tensor:
    """[B, L, N] in double precision, with a mean power of exactly 1 in each pilot."""
    # `abs` rounds the last few entries of a contiguous run differently. With a gap after each
    # block, those are the same entries in any batch.
    spaced = pilots.new_empty(len(pilots), pilots[0].numel() + 1, dtype=torch.complex128)
    pilots = spaced[:, :-1].view(pilots.shape).copy_(pilots)
    return pilots.div_(pilots.abs().square().mean(1, keepdim=True).sqrt())


@lru_cache(maxsize=4)
def zadoff_chu(length: int, count: int, spacing: int) -> np.ndarray:
    """Every cyclic shift of the first root, then of the second, and so on.

    The sequences have the first prime length from L up, and are cut to L. Their shifts stand
    `spacing` apart: further than a tap or a delay can move one, so no device can pass for another.
    """
    prime = next(n for n in itertools.count(max(length, 3)) if _is_prime(n))
    shifts = prime // spacing
    if count > shifts * (prime - 1):
        raise ValueError(
            f"A `pilot_length` of {length} has {shifts * (prime - 1)} Zadoff-Chu pilots, and "
            f"`num_devices` needs {count}. Lengthen them, or choose other `pilots`."
        )
    root, shift = np.divmod(np.arange(count), shifts)
    n = (np.arange(length)[:, None] + spacing * shift) % prime
    return np.exp(-2j * np.pi * ((root + 1) * (n * (n + 1) // 2) % prime) / prime)


def _is_prime(n: int) -> bool:
    return all(n % k for k in range(2, math.isqrt(n) + 1))


def own_pilots(given: Any, shape: tuple[int, int], normalise: bool | None) -> Tensor:
    """A checked copy of a user's pilots, in double precision on the CPU."""
    pilots = as_tensor("pilots", given).detach()
    require_finite("pilots", pilots)
    if pilots.shape != shape:
        cure = "Set `pilot_length` and `num_devices` to match"
        raise ValueError(
            f"Expected `pilots` of shape {list(shape)}, but got {list(pilots.shape)}. "
            f"{'Transpose them' if pilots.shape[::-1] == shape else cure}."
        )
    pilots = pilots.to("cpu", torch.complex128, copy=True).resolve_conj().contiguous()
    powers = pilots.abs().square().mean(0)
    if normalise and ((powers - 1).abs() > 1e-12).any():  # a second time changes no digit
        return pilots / powers.where(powers > 0, 1.0).sqrt()
    if normalise is None and not 0.5 < powers.mean() < 2 and pilots.numel() >= 8:
        warnings.warn(
            f"The entries of `pilots` have a mean power of {powers.mean():.3g}, where drawn pilots "
            "have 1, so devices send at that many times the usual power. Set "
            "normalise_pilots=True to scale them, or normalise_pilots=False if you mean it.",
            DataWarning,
            stacklevel=4,
        )
    return pilots
