"""The numeric arrays of MATLAB v5 to v7 files.

scipy.io.loadmat trusts the sizes and type codes in a file, so a damaged one can make it take
gigabytes or crash the process. Checking them first takes a parser, and then little is left to do.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from gfd_torch.io.variables import MAX_BYTES, Index, Variable, require_size

_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _SINGLE, _NUMERIC = 2, 7, range(6, 16)
_NUMBER_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_COMPLEX = 0x800


def matlab_variables(path: Path) -> Iterator[Variable]:
    """The numeric arrays, and those inside 1×1 structs. Cells, text and objects are passed over."""
    require_size(str(path), path.stat().st_size)
    data = memoryview(path.read_bytes())
    order = "<" if data[126:128] == b"IM" else ">"
    unpacked = 0
    for kind, body in _elements(data[128:], order):
        if kind == _COMPRESSED:
            (_, size) = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body[:4096], 8))
            unpacked += size
            require_size(str(path), unpacked)
            inflater = zlib.decompressobj()
            inflated = inflater.decompress(body, min(size + 16, MAX_BYTES))
            if not inflater.eof:
                raise ValueError("a compressed variable does not end")
            ((kind, body),) = _elements(memoryview(inflated), order)
        if kind != _MATRIX:
            raise ValueError("a variable has an unknown type")
        yield from _arrays(path, order, body, "")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data):
        kind, size = struct.unpack(f"{order}II", data[:8])
        start, padded = 8, size if kind == _COMPRESSED else -(-size // 8) * 8
        if kind >> 16:  # a small element keeps its data inside the tag
            kind, size, start, padded = kind & 0xFFFF, kind >> 16, 4, 4
        if size > padded or start + size > len(data):
            raise ValueError("a variable runs past the end")
        yield kind, data[start : start + size]
        data = data[start + padded :]


def _arrays(path: Path, order: str, body: memoryview, name: str) -> Iterator[Variable]:
    if not len(body):
        return
    parts = _elements(body, order)
    flags = struct.unpack(f"{order}II", next(parts)[1])[0]
    if flags & 0xFF != _STRUCT and flags & 0xFF not in _NUMERIC:
        return
    (_, dimensions), (_, own_name), *content = parts
    shape = tuple(np.frombuffer(dimensions, f"{order}i4").tolist())
    name = name or bytes(own_name).decode("latin-1")
    if flags & 0xFF == _STRUCT:
        if math.prod(shape) == 1:
            (_, width), (_, names), *fields = content
            labels = np.frombuffer(names, f"S{struct.unpack(f'{order}i', width)[0]}")
            for label, (_, field) in zip(labels, fields, strict=True):
                label = label.split(b"\0")[0].decode("latin-1")
                yield from _arrays(path, order, field, f"{name}.{label}")
        return
    planes = [np.frombuffer(part, order + _NUMBER_TYPES[kind]) for kind, part in content]
    if [len(plane) for plane in planes] != [math.prod(shape)] * (2 if flags & _COMPLEX else 1):
        raise ValueError(f"{name} does not have the size that its header gives")
    if name:
        planes = [plane.reshape(shape, order="F") for plane in planes]
        yield Variable(path, name, shape, partial(_combine, planes, flags & 0xFF == _SINGLE))


def _combine(planes: list[np.ndarray], single: bool, index: Index) -> np.ndarray:
    # MATLAB stores whole numbers in the smallest integer type that holds them.
    real, *imaginary = (plane[index].astype("f4" if single else "f8") for plane in planes)
    return real + 1j * imaginary[0] if imaginary else real
