"""Random numbers. All are drawn on the host, so that a seed means the same on a CPU and a GPU."""

import math
from collections.abc import Sequence

import numpy as np
import torch

# Maps a 32-bit integer strictly inside (-1, 1), where erfinv makes it N(0, 1/2).
_INSIDE_UNIT = (1 - 2.0**-24) * 2.0**-31


def generator(seed: int, *key: int) -> np.random.Generator:
    """It depends on the seed and the key alone: a stream, and the number of the block."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def gaussian_bits(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Integers [*shape, 2], from which `to_gaussian` makes complex numbers of that shape."""
    # torch's CPU generator is slower than this, and keeps only 32 bits of its seed.
    return rng.bit_generator.random_raw(math.prod(shape)).view(np.int32).reshape(*shape, 2)


def gaussians(rngs: Sequence[np.random.Generator], *shape: int) -> np.ndarray:
    """CN(0, 1) numbers [B, *shape], each row from its own generator."""
    count = math.prod(shape)
    bits = np.empty((len(rngs), 2 * count), np.float32)
    for row, rng in zip(bits, rngs, strict=True):
        row[:] = rng.bit_generator.random_raw(count).view(np.int32)
    return to_gaussian(bits.reshape(len(rngs), *shape, 2))


def to_gaussian(bits: np.ndarray) -> np.ndarray:
    """Turns `gaussian_bits`, held as float32, into CN(0, 1) in place.

    Single precision is far cheaper than double. A GPU's erfinv would round it differently.
    """
    torch.from_numpy(bits).mul_(_INSIDE_UNIT).erfinv_()
    return bits.view(np.complex64)[..., 0]
