"""The archives of `torch.save`. `torch.load` refuses a whole file for one unknown object."""

import zipfile
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from torch.serialization import StorageType

from gfd_torch.io.formats.pickles import Call, Pickle
from gfd_torch.io.formats.sparse import from_coordinates
from gfd_torch.io.variables import Index, Variable, require_size


def variables(path: Path, archive: zipfile.ZipFile) -> Iterator[Variable]:
    reader = _Archive(path, archive)
    require_size(str(path), archive.getinfo(f"{reader.folder}data.pkl").file_size)
    with archive.open(f"{reader.folder}data.pkl") as stream:
        while stream.read(2**24):  # reaching the end tests the checksum
            pass
        stream.seek(0)
        yield from Pickle(path, reader.tensor).variables(stream, path.stem, "")


class _Archive:
    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self.path, self.archive, names = path, archive, archive.namelist()
        self.folder = next(name for name in names if name.endswith("data.pkl"))[: -len("data.pkl")]
        mark = f"{self.folder}byteorder"
        self.big_endian = mark in names and archive.open(mark).read(3) == b"big"
        self.storage = lru_cache(8)(self._storage)  # the tensors of a list often share one

    def tensor(self, name: str, call: Call) -> Variable | None:
        function = call.function.rpartition(".")[2]
        if function.startswith("_rebuild_parameter"):
            return self.tensor(name, call.arguments[0])
        if function == "_rebuild_tensor_v2":
            return self._dense(name, *call.arguments)
        if function == "_rebuild_sparse_tensor" and "coo" in str(call.arguments[0].arguments):
            indices, values, size = call.arguments[1][:3]
            places, numbers = (self._dense(name, *part.arguments) for part in (indices, values))
            shape = tuple(map(int, size.arguments[0]))
            return from_coordinates(
                self.path, name, shape, lambda: (numbers.read(), *places.read())
            )
        if function.startswith("_rebuild") and call.function.startswith("torch"):
            return Variable.other(self.path, name, "a tensor of an unusual type or layout")
        return None

    def _storage(self, key: str) -> bytes:
        member = self.archive.getinfo(f"{self.folder}data/{key}")
        require_size(str(self.path), member.file_size)
        return self.archive.read(member)

    def _dense(
        self, name: str, storage: Any, offset: int, shape: Any, strides: Any, *rest: Any
    ) -> Variable:
        kind = str(StorageType(storage[1].function.rpartition(".")[2]).dtype).removeprefix("torch.")
        dtype = np.dtype("u2" if kind == "bfloat16" else kind)
        dtype = dtype.newbyteorder(">" if self.big_endian else "<")
        pending = rest[2] if len(rest) > 2 else {}  # a conjugation or negation not yet applied
        steps = [step * dtype.itemsize for step in strides]

        @cache
        def whole() -> np.ndarray:
            # NumPy checks that the view stays inside the buffer.
            buffer = self.storage(storage[2])
            return np.ndarray(shape, dtype, buffer, offset * dtype.itemsize, steps)

        def fetch(index: Index) -> np.ndarray:
            array = np.asarray(whole()[index])
            if kind == "bfloat16":  # the upper half of a float32
                array = np.asarray(array.astype("u4") << 16, "u4").view("f4")
            array = array.conj() if pending.get("conj") else array
            return -array if pending.get("neg") else array

        return Variable(self.path, name, tuple(map(int, shape)), fetch)
