"""Sparse matrices, which become dense only a slice at a time."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from gfd_torch.io.variables import Index, Variable

Parts = Callable[[], tuple[np.ndarray, ...]]


def from_coordinates(path: Path, name: str, shape: tuple[int, ...], parts: Parts) -> Variable:
    """`parts` returns the values, and then their indices along each axis."""
    parts = cache(parts)

    def fetch(index: Index) -> np.ndarray:
        values, *indices = parts()
        spans = [range(size)[part] for size, part in zip(shape, index, strict=True)]
        inside = np.ones(len(values), bool)
        for at, size, span in zip(indices, shape, spans, strict=True):
            if ((at < 0) | (at >= size)).any():
                raise ValueError("an index lies outside the matrix")
            inside &= (at >= span.start) & (at < span.stop)
        dense = np.zeros(list(map(len, spans)), np.result_type(values, np.float32))
        places = (at[inside].astype(int) - s.start for at, s in zip(indices, spans, strict=True))
        np.add.at(dense, tuple(places), values[inside])
        return dense

    return Variable(path, name, shape, fetch)


def from_columns(path: Path, name: str, shape: tuple[int, ...], parts: Parts) -> Variable:
    """`parts` returns the values, their rows, and where each column starts among them."""

    def coordinates() -> tuple[np.ndarray, ...]:
        values, rows, starts = parts()
        count = min(int(starts[-1]), len(values))
        if count != starts[-1] or (np.diff(starts.astype(int)) < 0).any():
            raise ValueError("its columns do not match its values")
        return values[:count], rows[:count], np.searchsorted(starts, np.arange(count), "right") - 1

    return from_coordinates(path, name, shape, coordinates)
