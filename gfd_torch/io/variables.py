"""A file, seen as named arrays that are read only on demand."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

# The most that is read at once. Formats that can be sliced may be any longer.
MAX_BYTES = 4 * 2**30
# How deep a reader looks into structs, dicts and groups.
MAX_DEPTH = 8
# How people name the two parts of a complex array.
PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))

Index = tuple[slice, ...]


class FileProblem(ValueError):
    """A fault in a user's file, already worded for them."""


def _detail(error: Exception) -> str:
    return " ".join(str(error).split())[:120] or type(error).__name__


@contextmanager
def reading(what: Path | str) -> Iterator[None]:
    """Parsers meet damaged files with every kind of exception. Users get one."""
    try:
        yield
    except (FileProblem, ImportError):
        raise
    except Exception as error:
        raise FileProblem(
            f"{what} is damaged or cut short ({_detail(error)}). Save or copy it again."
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
    problem: str = ""  # what it is instead of an array of numbers, such as "text"
    entries: tuple["Variable", ...] = ()  # of a cell array or a list
    columns: tuple[str, ...] = ()  # the header of a table in a text file

    @classmethod
    def of(cls, path: Path, name: str, array: np.ndarray) -> "Variable":
        return cls(path, name, array.shape, array.__getitem__)

    @classmethod
    def other(cls, path: Path, name: str, problem: str) -> "Variable":
        """Something that is listed, and is a fault only if it is asked for."""
        return cls(path, name, (), lambda _: None, problem)

    def require_numbers(self) -> "Variable":
        if self.problem:
            raise FileProblem(
                f"`{self.name}` in {self.path} is {self.problem}. Save it again as a plain array "
                "of numbers."
            )
        return self

    def read(self, index: Index | None = None) -> np.ndarray:
        """A copy, in the machine's byte order and in double precision unless it is complex64."""
        self.require_numbers()
        index = (slice(None),) * len(self.shape) if index is None else index
        sizes = [len(range(size)[part]) for size, part in zip(self.shape, index, strict=True)]
        require_size(f"`{self.name}` in {self.path}", 16 * math.prod(sizes))
        with reading(f"`{self.name}` in {self.path}"):
            array = np.asarray(self.fetch(index))
            fields = sorted(array.dtype.names or (), key=str.lower, reverse=True)
            if tuple(map(str.lower, fields)) in PART_NAMES:
                array = array[fields[0]] + 1j * array[fields[1]]
            if array.dtype.kind not in "biufc":
                replace(self, problem=describe_type(array.dtype)).require_numbers()
            kind = "f8" if array.dtype.kind != "c" else "c8" if array.itemsize == 8 else "c16"
            return np.array(array, kind, order="C").reshape(sizes)

    def is_complex(self) -> bool:
        return np.iscomplexobj(self.read((slice(1),) * len(self.shape)))

    def __str__(self) -> str:
        return f"{self.name} ({self.problem})" if self.problem else f"{self.name} {[*self.shape]}"


def describe_type(dtype: np.dtype) -> str:
    return "text" if dtype.kind in "SU" else f"an array of type {dtype!s:.60}"


def leniently(path: Path, name: str, variables: Iterator[Variable]) -> list[Variable]:
    """What one part of a file holds. A part that cannot be parsed does not stop the others."""
    try:
        return list(variables)
    except FileProblem:
        return [Variable.other(path, name, "too large to read")]
    except Exception as error:
        return [Variable.other(path, name, f"damaged ({_detail(error)})")]


def stacked(
    path: Path, outer: Sequence[int], entries: Iterable[Variable], *, matlab: bool
) -> Iterator[Variable]:
    """A cell array or a list of equal arrays, as one array. If it holds structs or dicts, each of
    their fields is one.

    MATLAB's entries come in column order and their axes go last, as `cat` would put them.
    Python's come in row order and go first, as `stack` would.
    """
    by_name: dict[str, list[Variable]] = {}
    for entry in entries:
        by_name.setdefault(entry.name, []).append(entry)
    for name, alike in by_name.items():
        if len(alike) == math.prod(outer):
            yield _stack(path, name, outer, alike, matlab)
        elif matlab:
            yield Variable.other(path, name, "present in only some entries of a cell array")


def _stack(
    path: Path, name: str, outer: Sequence[int], entries: Sequence[Variable], matlab: bool
) -> Variable:
    kind = "a cell or struct array" if matlab else "a list"
    if len(entries) == 1 and matlab:
        return entries[0]
    if odd := next((entry.problem for entry in entries if entry.problem), ""):
        return Variable.other(path, name, f"{kind} with an entry that is {odd}")
    shapes = {_as_vector(entry.shape) for entry in entries}
    if len(shapes) != 1:
        problem = f"{kind} whose entries differ in size" if entries else "empty"
        return replace(Variable.other(path, name, problem), entries=tuple(entries))
    (inner,), outer = shapes, _as_vector(outer) or (1,)
    places = np.arange(len(entries)).reshape(outer, order="F" if matlab else "C")

    def fetch(index: Index) -> np.ndarray:
        within = index[: len(inner)] if matlab else index[len(outer) :]
        chosen = index[len(inner) :] if matlab else index[: len(outer)]
        parts = [
            entry.read(within) if entry.shape == inner else entry.read().reshape(inner)[within]
            for entry in (entries[k] for k in places[chosen].ravel().tolist())
        ]
        return np.stack(parts, -1 if matlab else 0)  # `read` gives the outer axes their shape

    shape = (*inner, *outer) if matlab else (*outer, *inner)
    return Variable(path, name, shape, fetch, entries=tuple(entries))


def _as_vector(shape: Sequence[int]) -> tuple[int, ...]:
    """MATLAB has no 1-D arrays: its vectors and scalars have axes of length one to spare."""
    return tuple(size for size in shape if size != 1) if len(shape) <= 2 else tuple(shape)
