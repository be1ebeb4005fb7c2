"""MATLAB v5 to v7 files.

scipy.io.loadmat trusts the sizes and type codes in a file, so a damaged one can make it take
gigabytes or crash the process. Checking them first takes a parser, and then little is left to do.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gfd_torch.io.formats.sparse import from_columns
from gfd_torch.io.variables import MAX_DEPTH, Index, Variable, leniently, require_size, stacked

_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _TEXT, _SPARSE, _SINGLE, _OPAQUE, _NUMERIC = 1, 2, 4, 5, 7, 17, range(6, 16)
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
_HEADER_BYTES = 1024

Element = tuple[int, memoryview]


class _Header(NamedTuple):
    kind: int
    is_complex: bool
    shape: tuple[int, ...]
    name: str
    rest: Iterator[Element]


def variables(path: Path) -> Iterator[Variable]:
    require_size(str(path), path.stat().st_size)
    data = memoryview(path.read_bytes())
    reader = _Reader(path, "<" if data[126:128] == b"IM" else ">")
    for count, (kind, body) in enumerate(reader.elements(data[128:]), 1):
        yield from leniently(path, f"variable {count}", reader.top_level(kind, body))


class _Reader:
    def __init__(self, path: Path, order: str) -> None:
        self.path, self.order, self.inflated = path, order, 0

    def elements(self, data: memoryview) -> Iterator[Element]:
        while len(data) >= 8 or any(data):
            kind, size = struct.unpack(f"{self.order}II", data[:8])
            start, padded = 8, size if kind == _COMPRESSED else -(-size // 8) * 8
            if kind >> 16:  # a small element keeps its data inside the tag
                kind, size, start, padded = kind & 0xFFFF, kind >> 16, 4, 4
            elif kind == _MATRIX:
                size = padded = self._true_size(data[8:], size)
            if size > padded or start + size > len(data):
                raise ValueError("a variable runs past the end")
            yield kind, data[start : start + size]
            data = data[start + padded :]

    def _true_size(self, body: memoryview, stated: int) -> int:
        """Octave overstates small character matrices, and so whatever holds them."""
        if stated < 16 or len(body) < 16:
            return stated
        if struct.unpack(f"{self.order}I", body[8:12])[0] & 0xFF not in (_TEXT, _CELL, _STRUCT):
            return stated
        size = claimed = 0
        while claimed + 8 <= stated and size + 8 <= len(body):
            kind, length = struct.unpack(f"{self.order}II", body[size : size + 8])
            length = 0 if kind >> 16 else length if kind == _MATRIX else -(-length // 8) * 8
            claimed += 8 + length
            size += 8 + (self._true_size(body[size + 8 :], length) if kind == _MATRIX else length)
        return size

    def top_level(self, kind: int, body: memoryview) -> Iterator[Variable]:
        """Only the start of a compressed array is unpacked until its numbers are wanted."""
        if kind not in (_MATRIX, _COMPRESSED):
            raise ValueError("it has an unknown type")
        start, whole = body, lambda: body
        if kind == _COMPRESSED:
            start = memoryview(zlib.decompressobj().decompress(body[:65536], _HEADER_BYTES))
            size = struct.unpack(f"{self.order}II", start[:8])[1]
            start, whole = start[8:], cache(partial(self._inflate, body, size))
        if len(start) and (header := self._header(start)).name:
            yield from leniently(self.path, header.name, self._content(header, whole, header.name))

    def _inflate(self, packed: memoryview, size: int) -> memoryview:
        require_size(str(self.path), self.inflated + size)
        self.inflated += size
        inflater = zlib.decompressobj()
        data = inflater.decompress(packed, size + 16)
        # Some writers flush a stream and never end it. It is whole if it has the stated size.
        if not inflater.eof and (len(data) != size + 8 or inflater.unconsumed_tail):
            raise ValueError("its compressed data does not have the stated size")
        return memoryview(data)[8 : 8 + size]

    def _header(self, body: memoryview) -> _Header:
        parts = self.elements(body)
        flags = struct.unpack(f"{self.order}II", next(parts)[1])[0]
        sizes = b"" if flags & 0xFF == _OPAQUE else next(parts)[1]
        shape = tuple(np.frombuffer(sizes, f"{self.order}i4").tolist())
        name = bytes(next(parts)[1]).decode("latin-1")
        return _Header(flags & 0xFF, bool(flags & _COMPLEX), shape, name, parts)

    def _content(
        self, header: _Header, body: Callable[[], memoryview], name: str, depth: int = 0
    ) -> Iterator[Variable]:
        if header.kind in _NUMERIC:
            planes = cache(lambda: self._planes(self._header(body())))
            if not depth and len(header.shape) < 2:
                raise ValueError("it has no shape")
            yield Variable(self.path, name, header.shape, partial(_combine, planes, header.kind))
        elif header.kind == _SPARSE:
            yield from_columns(self.path, name, header.shape, partial(self._columns, body))
        elif header.kind in (_CELL, _STRUCT) and depth < MAX_DEPTH:
            yield from self._container(self._header(body()), name, depth + 1)
        else:
            what = "text" if header.kind == _TEXT else "a MATLAB object, such as a table or string"
            yield Variable.other(self.path, name, what)

    def _container(self, header: _Header, name: str, depth: int) -> Iterator[Variable]:
        names = [name]
        if header.kind == _STRUCT:
            (width,) = struct.unpack(f"{self.order}i", next(header.rest)[1])
            fields = np.frombuffer(next(header.rest)[1], f"S{width}")
            labels = [field.split(b"\0")[0].decode("latin-1") for field in fields]
            names = [f"{name}.{label}" for label in labels]
        entries = []
        for k in range(math.prod(header.shape) * len(names)):
            own, body = names[k % len(names)], next(header.rest)[1]
            entries += leniently(self.path, own, self._entry(body, own, depth))
        return stacked(self.path, header.shape, entries, matlab=True)

    def _entry(self, body: memoryview, name: str, depth: int) -> Iterator[Variable]:
        if len(body):
            yield from self._content(self._header(body), lambda: body, name, depth)
        else:
            yield Variable.of(self.path, name, np.zeros((0, 0)))

    def _numbers(self, header: _Header) -> list[np.ndarray]:
        return [np.frombuffer(part, self.order + _NUMBER_TYPES[kind]) for kind, part in header.rest]

    def _planes(self, header: _Header) -> list[np.ndarray]:
        planes = self._numbers(header)
        if list(map(len, planes)) != [math.prod(header.shape)] * (1 + header.is_complex):
            raise ValueError("it does not have the size that its header gives")
        return [plane.reshape(header.shape, order="F") for plane in planes]

    def _columns(self, body: Callable[[], memoryview]) -> tuple[np.ndarray, ...]:
        rows, starts, real, *imaginary = self._numbers(self._header(body()))
        return real + 1j * imaginary[0] if imaginary else real, rows, starts


def _combine(planes: Callable[[], list[np.ndarray]], kind: int, index: Index) -> np.ndarray:
    # MATLAB stores whole numbers in the smallest integer type that holds them.
    real, *imaginary = (p[index].astype("f4" if kind == _SINGLE else "f8") for p in planes())
    return real + 1j * imaginary[0] if imaginary else real
