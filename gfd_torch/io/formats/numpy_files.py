"""NumPy's .npy files and .npz archives."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from gfd_torch.io.formats.pickles import Pickle
from gfd_torch.io.variables import Index, Variable, describe_type, leniently, require_size


def lone_variable(path: Path, resources: ExitStack) -> Iterator[Variable]:
    """It is named after the file, unless it is a dict."""
    stream = resources.enter_context(path.open("rb"))
    return _array(path, stream, path.stat().st_size, path.stem, "")


def archive_variables(
    path: Path, archive: zipfile.ZipFile, resources: ExitStack
) -> Iterator[Variable]:
    def unpacked(member: zipfile.ZipInfo, name: str) -> Iterator[Variable]:
        stream = resources.enter_context(archive.open(member))
        yield from _array(path, stream, member.file_size, name, f"{name}.")

    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            name = member.filename.removesuffix(".npy")
            yield from leniently(path, name, unpacked(member, name))


def _array(path: Path, stream: IO[bytes], size: int, name: str, prefix: str) -> Iterator[Variable]:
    is_old = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    if dtype.hasobject:
        require_size(name, size)
        yield from Pickle(path).variables(stream, name, prefix)
    elif stream.tell() + math.prod(shape) * dtype.itemsize != size:
        raise ValueError("it does not have the size that its header gives")
    elif dtype.kind in "biufcV":
        yield Variable(path, name, shape, _Slices(stream, shape, dtype, fortran))
    else:
        yield Variable.other(path, name, describe_type(dtype))


class _Slices:
    """Streams slices along an array's slowest axis. Any other slice needs the whole array once."""

    def __init__(
        self, stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, fortran: bool
    ) -> None:
        self.stream, self.dtype, self.origin = stream, dtype, stream.tell()
        self.way = -1 if fortran else 1
        self.shape = shape[:: self.way] or (1,)
        self.whole = cache(lambda: self._rows(range(self.shape[0])))

    def __call__(self, index: Index) -> np.ndarray:
        first, *rest = index[:: self.way] or (slice(None),)
        array = (
            self.whole()[first, *rest]
            if first == slice(None)
            else self._rows(range(self.shape[0])[first])[:, *rest]
        )
        return array.T if self.way < 0 else array

    def _rows(self, rows: range) -> np.ndarray:
        size = math.prod(self.shape[1:]) * self.dtype.itemsize
        require_size(f"{self.stream.name}", size * len(rows))
        self.stream.seek(self.origin + size * rows.start)
        data = self.stream.read(size * len(rows))
        return np.frombuffer(data, self.dtype).reshape(len(rows), *self.shape[1:])
