"""Random numbers for a batch of chains."""

import numpy as np
import torch
from torch import Tensor


class Random:
    """Every block gets the same numbers, so that none depends on its batch. They are drawn on the
    host, so that a GPU gets them too."""

    def __init__(self, key: tuple[int, ...], device: torch.device) -> None:
        self.rng, self.device = np.random.default_rng(key), device

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        return self._tensor(self.rng.random(shape))

    def normal(self, *shape: int) -> Tensor:
        return self._tensor(self.rng.standard_normal(shape))

    def gumbel(self, *shape: int) -> Tensor:
        """Added to log-weights, these make the largest a draw from them."""
        return self._tensor(self.rng.gumbel(size=shape))

    def gaussian(self, *shape: int) -> Tensor:
        return torch.view_as_complex(self.normal(*shape, 2) * 0.5**0.5)

    def gamma(self, shapes: Tensor, *size: int) -> Tensor:
        """For shapes of at least 1 that broadcast with `size`, by Marsaglia and Tsang's method. It
        takes the first of eight tries that is accepted; all fail once in 10¹⁰."""
        x, d = self.normal(*size, 8), shapes[..., None] - 1 / 3
        v = (1 + x / (9 * d).sqrt()).clamp(min=1e-100) ** 3
        accepted = self.uniform(*size, 8).log() < x.square() / 2 + d * (1 - v + v.log())
        return (d * v).gather(-1, accepted.byte().argmax(-1, keepdim=True))[..., 0]
