"""Large empty tensors."""

from functools import cache

import numpy as np
import torch
from torch import Tensor


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device | str) -> Tensor:
    """As `torch.empty`. But NumPy asks Linux for huge pages, which are far quicker to fill."""
    if torch.device(device).type != "cpu" or not all(shape):
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


@cache
def reuse_freed_memory() -> None:
    """Frees one large array, which was never touched.

    glibc returns free memory to the system once there is twice as much as the largest array that
    was ever freed. With only small arrays, each batch would then take its pages anew, which costs
    a small study a fifth of its time. After this it keeps up to 32 MB.
    """
    np.empty(2**24, np.uint8)
