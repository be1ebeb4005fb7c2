"""Arrays and tables, written atomically."""

import csv
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gfd_torch._storage import atomic
from gfd_torch.io.formats.hdf5 import import_h5py

ARRAY_FORMATS = (".npz", ".mat", ".pt", ".h5", ".hdf5")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output(path: Path, formats: Sequence[str], inputs: Iterable[Path] = ()) -> None:
    """Refuses, before any work is done, an output that could not or must not be written."""
    if path.suffix.lower() not in formats or path.is_dir():
        raise ValueError(
            f"Expected the output to be a file ending in {', '.join(formats)}, but got {path}."
        )
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"The output {path} would replace an input. Choose another name.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"The output cannot be written in {folder}. Choose another folder.")
    if path.suffix.lower() in (".h5", ".hdf5"):
        import_h5py()


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    suffix = path.suffix.lower()
    with atomic(path) as scratch, scratch.open("w+b") as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            from scipy.io import savemat

            # MATLAB rounds whatever is computed from an integer type: 3 / int64(40) is 0.
            doubles = {
                name: np.asarray(array, float) if np.asarray(array).dtype.kind in "iu" else array
                for name, array in arrays.items()
            }
            savemat(file, doubles, do_compression=True, oned_as="column")
        elif suffix == ".pt":
            torch.save(
                {name: torch.tensor(np.asarray(array)) for name, array in arrays.items()}, file
            )
        else:
            with import_h5py().File(file, "w") as hdf5:
                hdf5.update(arrays)


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """None is an empty cell. Text that a spreadsheet would run as a formula gets a leading '."""
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(row.get(column), column) for column in columns] for row in rows)


def _cell(value: Any, column: str) -> Any:
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    if not isinstance(value, float):
        return value
    # Scores may have any offset, so a threshold or a swept value can need all its digits.
    exact = column.endswith("threshold") or column == "value"
    return repr(float(value)) if exact and float(f"{value:.8g}") != value else f"{value:.8g}"
