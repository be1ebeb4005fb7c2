"""Large empty tensors."""

import numpy as np
import torch
from torch import Tensor


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device | str) -> Tensor:
    """As `torch.empty`. But NumPy asks Linux for huge pages, which are far quicker to fill."""
    if torch.device(device).type != "cpu" or not all(shape):
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))
