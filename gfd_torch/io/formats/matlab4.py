"""MATLAB v4 files: matrices one after another, each behind five integers and a name."""

import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from gfd_torch.io.formats.sparse import from_coordinates
from gfd_torch.io.variables import Index, Variable, leniently, require_size

_NUMBER_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_FULL, _TEXT, _SPARSE = range(3)


def byte_order(head: bytes) -> str:
    """That of a plausible header, or "". The format has no signature."""
    for machine, order in enumerate("<>" if len(head) >= 20 else ""):
        code, rows, columns, imaginary, name_length = struct.unpack(f"{order}5I", head[:20])
        known = code // 100 == 10 * machine and code // 10 % 10 < 6 and code % 10 <= _SPARSE
        if known and max(rows, columns) < 2**31 and imaginary < 2 and 1 < name_length <= 64:
            return order
    return ""


def variables(path: Path) -> Iterator[Variable]:
    require_size(str(path), path.stat().st_size)
    data = memoryview(path.read_bytes())
    while len(data):
        if not (order := byte_order(bytes(data[:20]))):
            raise ValueError("a variable has no header")
        code, rows, columns, imaginary, name_length = struct.unpack(f"{order}5I", data[:20])
        name = bytes(data[20 : 20 + name_length]).rstrip(b"\0").decode("latin-1")
        dtype, start = order + _NUMBER_TYPES[code // 10 % 10], 20 + name_length
        planes = np.frombuffer(data, dtype, rows * columns * (1 + imaginary), start)
        data = data[start + planes.nbytes :]
        planes = planes.reshape(1 + imaginary, columns, rows).transpose(0, 2, 1)
        if code % 10 == _FULL:
            yield Variable(path, name, (rows, columns), partial(_combine, planes))
        elif code % 10 == _TEXT:
            yield Variable.other(path, name, "text")
        else:
            yield from leniently(path, name, _sparse(path, name, planes[0]))


def _combine(planes: np.ndarray, index: Index) -> np.ndarray:
    return planes[0][index] + 1j * planes[1][index] if len(planes) == 2 else planes[0][index]


def _sparse(path: Path, name: str, table: np.ndarray) -> Iterator[Variable]:
    """Rows of (row, column, real part, imaginary part), counted from 1. The last is the shape."""
    rows, columns, real, *imaginary = table[:-1].T
    values = real + 1j * imaginary[0] if imaginary else real
    shape = int(table[-1, 0]), int(table[-1, 1])
    yield from_coordinates(path, name, shape, lambda: (values, rows - 1, columns - 1))
