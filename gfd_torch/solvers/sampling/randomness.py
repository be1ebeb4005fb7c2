"""Random numbers for a batch of chains."""

import math

import numpy as np
import torch
from torch import Tensor

# Numbers are copied to the device at least this many at a time, for each chain of a block.
_POOL = 2**13


class Random:
    """Draws [B · chains, *shape]. Every block gets the same numbers, so that none depends on its
    batch. They are drawn on the host, so that a GPU gets them too."""

    def __init__(self, key: tuple[int, ...], chains: int, like: Tensor) -> None:
        """`like` has the batch's first axis, and is on its device."""
        self.rng, self.chains, self.like = np.random.default_rng(key), chains, like
        self._left: Tensor | None = None

    def uniform(self, *shape: int) -> Tensor:
        count = math.prod(shape)
        if self._left is None or self._left.shape[1] < count:
            pool = self.rng.random((self.chains, max(count, _POOL))).clip(min=2.0**-53)
            copies = len(self.like) // self.chains
            self._left = torch.from_numpy(pool).to(self.like.device).repeat(copies, 1)
        taken, self._left = self._left[:, :count], self._left[:, count:]
        return taken.unflatten(1, shape)

    def normal(self, *shape: int) -> Tensor:
        return math.sqrt(2) * (2 * self.uniform(*shape) - 1).erfinv()

    def gumbel(self, *shape: int) -> Tensor:
        """Added to log-weights, these make the largest a draw from them."""
        return -(-self.uniform(*shape).log()).log()

    def gaussian(self, *shape: int) -> Tensor:
        return torch.view_as_complex((2 * self.uniform(*shape, 2) - 1).erfinv())

    def gamma(self, shapes: Tensor, *size: int) -> Tensor:
        """For shapes of at least 1 that broadcast with `size`, by Marsaglia and Tsang's method. It
        takes the first of eight tries that is accepted; all fail once in 10¹⁰."""
        x, d = self.normal(*size, 8), shapes[..., None] - 1 / 3
        v = (1 + x / (9 * d).sqrt()).clamp(min=1e-100) ** 3
        accepted = self.uniform(*size, 8).log() < x.square() / 2 + d * (1 - v + v.log())
        return (d * v).gather(-1, accepted.byte().argmax(-1, keepdim=True))[..., 0]
