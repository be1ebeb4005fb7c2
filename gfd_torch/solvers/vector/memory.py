"""Arrays in the form that the vector primitives take."""

import math
from typing import Any

import numpy as np
from torch import Tensor

ROW_MULTIPLE = 8

_CACHE_LINE = 64


def padded(length: int) -> int:
    return -(-length // ROW_MULTIPLE) * ROW_MULTIPLE


def aligned(dtype: Any, *shape: int) -> np.ndarray:
    """Zeros that begin on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))
