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


def zeros(shape: str, dtype: Any = np.float64) -> Any:
    """Declares an array in a named tuple, for `allocate`. The shape lists numbers and the names of
    sizes, as in "2, L, R". The type may be a name too."""
    return shape.split(", "), dtype


def allocate(kind: Any, /, **known: Any) -> Any:
    """A named tuple, with the tuples in it. `known` has the sizes, and the undeclared fields."""
    fields = []
    for name, annotation in kind.__annotations__.items():
        if name in kind._field_defaults:
            sizes, dtype = kind._field_defaults[name]
            shape = [known[size] if size in known else int(size) for size in sizes]
            is_plain = dtype in (np.float64, np.int64, np.bool_)  # no vector product reads these
            dtype = known.get(dtype, dtype)
            fields.append(np.zeros(shape, dtype) if is_plain else aligned(dtype, *shape))
        else:
            fields.append(known[name] if name in known else allocate(annotation, **known))
    return kind(*fields)


def as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))
