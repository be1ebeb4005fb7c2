"""Sums over transmitters, of which each block has a different number.

Padding to the batch's longest list would make a block's rounding depend on its batch. So each
list is cut into tiles of a fixed size, and only its last tile is padded, with zeros.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from gfd_torch.simulation.memory import allocate

# A multiple of every vector width, so no entry falls to a scalar loop that rounds differently.
TILE_MULTIPLE = 32


class Tiles:
    """The layout of lists that have `counts` entries, in tiles of `size`.

    Attributes:
        counts: The tiles of each list. An empty list has one too.
    """

    def __init__(self, counts: Sequence[int], size: int) -> None:
        self.size = size
        self.counts = np.maximum(-(-np.array(counts) // size), 1)

    def pack(self, lists: Iterable[np.ndarray], dtype: DTypeLike, *shape: int) -> np.ndarray:
        """Arrays [count, *shape] as one, [tiles, size, *shape]."""
        packed = np.zeros((self.counts.sum() * self.size, *shape), dtype)
        starts = self.size * (self.counts.cumsum() - self.counts)
        for start, entries in zip(starts.tolist(), lists, strict=True):
            packed[start : start + len(entries)] = entries
        return packed.reshape(-1, self.size, *shape)


def product(left: Tensor, right: Tensor) -> Tensor:
    """`torch.bmm`, with the same rounding for a lone pair, for which torch has another routine."""
    if len(left) == 1:
        return torch.bmm(left.expand(2, -1, -1), right.expand(2, -1, -1))[:1]
    out = allocate((*left.shape[:2], right.shape[2]), left.dtype, left.device)
    return torch.bmm(left, right, out=out)


def add_tiles(totals: Tensor, block: Tensor, tiles: Tensor) -> None:
    """Adds each of the `tiles` to its `block` of `totals`, in a fixed order."""
    if totals.is_cpu:
        totals.index_add_(0, block, tiles)
    else:  # where `index_add_` takes any order
        totals.index_put_((block,), tiles, accumulate=True)
