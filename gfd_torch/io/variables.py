"""A file, seen as named arrays that are read only on demand."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

# The most that is read at once. Formats that can be sliced may be any longer.
MAX_BYTES = 4 * 2**30

Index = tuple[slice, ...]


class FileProblem(ValueError):
    """A fault in a user's file, already worded for them."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Parsers meet damaged files with every kind of exception. Users get one."""
    try:
        yield
    except (FileProblem, ImportError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise FileProblem(
            f"{path} is damaged or cut short ({detail}). Save or copy it again."
        ) from None


def require_size(what: str, size: int) -> None:
    if size > MAX_BYTES:
        raise FileProblem(
            f"{what} needs {size / 2**30:,.1f} GiB at once, over the limit of "
            f"{MAX_BYTES >> 30} GiB. "
            "Split the blocks among files, or save as HDF5 or with -v7.3, which are read in pieces."
        )


@dataclass(frozen=True)
class Variable:
    """Shapes are as the program that saved them shows them."""

    path: Path
    name: str  # with dots for the fields of a struct, dict or group
    shape: tuple[int, ...]
    fetch: Callable[[Index], Any]

    @classmethod
    def of(cls, path: Path, name: str, array: np.ndarray) -> "Variable":
        return cls(path, name, array.shape, array.__getitem__)

    def read(self, index: Index | None = None) -> np.ndarray:
        """A copy, in the machine's byte order and in double precision unless it is complex64."""
        index = (slice(None),) * len(self.shape) if index is None else index
        sizes = [len(range(size)[part]) for size, part in zip(self.shape, index, strict=True)]
        require_size(f"`{self.name}` in {self.path}", 16 * math.prod(sizes))
        with reading(self.path):
            array = np.asarray(self.fetch(index))
            if array.dtype.names in (("real", "imag"), ("r", "i")):
                real, imaginary = array.dtype.names
                array = array[real] + 1j * array[imaginary]
            if array.dtype.kind not in "biufc":
                raise FileProblem(f"`{self.name}` in {self.path} is not an array of numbers.")
            kind = "f8" if array.dtype.kind != "c" else "c8" if array.itemsize == 8 else "c16"
            return np.array(array, kind, order="C").reshape(sizes)

    def __str__(self) -> str:
        return f"{self.name} {list(self.shape)}"
