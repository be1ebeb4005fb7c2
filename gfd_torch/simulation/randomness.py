"""The random numbers of one block."""

import math

import numpy as np
import torch
from torch import Tensor

# Maps a 32-bit integer strictly inside (-1, 1), where erfinv makes it N(0, 1/2).
_INSIDE_UNIT = (1 - 2.0**-24) * 2.0**-31


class BlockRandom:
    """They depend on the seed and the key alone: a stream, and the number of the block."""

    def __init__(self, seed: int, key: tuple[int, ...], device: torch.device) -> None:
        self.rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
        self.device = device
        self.generator = None
        if device.type not in ("cpu", "meta"):
            self.generator = torch.Generator(device).manual_seed(int(self.rng.integers(2**63)))

    def gaussian(self, *shape: int) -> Tensor:
        """CN(0, 1) in double precision, from single-precision draws, which are far cheaper."""
        if self.device.type != "cpu":
            draws = torch.randn(
                shape, dtype=torch.complex64, device=self.device, generator=self.generator
            )
            return draws.to(torch.complex128)
        # torch's CPU generator is slower than this, and keeps only 32 bits of its seed.
        bits = self.rng.bit_generator.random_raw(math.prod(shape)).view(np.int32)
        parts = torch.from_numpy(bits.astype(np.float32)).mul_(_INSIDE_UNIT).erfinv_()
        return torch.view_as_complex(parts.double().view(*shape, 2))

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)
