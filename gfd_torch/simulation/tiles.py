"""Sums over transmitters, of which each block has a different number.

Padding to the batch's longest list would make a block's rounding depend on its batch. So each
list is cut into tiles of a fixed size, and only its last tile is padded, with zeros.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gfd_torch.simulation.memory import allocate
from gfd_torch.simulation.randomness import gaussian_bits, to_gaussian

# A multiple of every vector loop's step in double precision, so that no entry falls to a scalar
# loop, which rounds differently.
TILE_MULTIPLE = 16


class Tiles:
    """The layout of lists that have `lengths` entries, in tiles of `size`.

    Attributes:
        counts: The tiles of each list. An empty list has one too.
    """

    def __init__(self, lengths: Sequence[int], size: int) -> None:
        self.size, self.lengths = size, lengths
        self.counts = np.maximum(-(-np.array(lengths) // size), 1)
        padding = size * self.counts - lengths
        self._slots = np.arange(sum(lengths)) + (padding.cumsum() - padding).repeat(lengths)

    def pack(self, entries: np.ndarray) -> np.ndarray:
        """The lists end to end, [entries, ...], as [tiles, size, ...]."""
        packed = np.zeros((self.counts.sum() * self.size, *entries.shape[1:]), entries.dtype)
        packed[self._slots] = entries
        return packed.reshape(-1, self.size, *entries.shape[1:])

    def gaussians(
        self, rngs: Sequence[np.random.Generator], groups: int, *shape: int
    ) -> np.ndarray:
        """CN(0, 1) numbers [tiles, size, groups, *shape]. Each list has its own generator, which
        gives one group after another. The padding comes last, as erfinv is slowest at 0."""
        pairs = zip(rngs, self.lengths, strict=True)
        bits = [gaussian_bits(rng, groups, n, *shape).swapaxes(0, 1) for rng, n in pairs]
        joined = np.concatenate(bits, dtype=np.float32)
        return self.pack(to_gaussian(np.ascontiguousarray(joined)))


def product(left: Tensor, right: Tensor) -> Tensor:
    """`torch.bmm`, with the same rounding for a lone pair, for which torch has another routine."""
    if len(left) == 1:
        return torch.bmm(left.expand(2, -1, -1), right.expand(2, -1, -1))[:1]
    out = allocate((*left.shape[:2], right.shape[2]), left.dtype, left.device)
    return torch.bmm(left, right, out=out)


def add_tiles(totals: Tensor, block: Tensor, tiles: Tensor) -> None:
    """Adds each of the `tiles` to its `block` of `totals`, in a fixed order."""
    if totals.is_cpu:
        if totals.is_complex():  # real sums are the faster ones
            totals, tiles = torch.view_as_real(totals), torch.view_as_real(tiles)
        totals.index_add_(0, block, tiles)
    else:  # where `index_add_` takes any order
        totals.index_put_((block,), tiles, accumulate=True)
