"""HDF5 files, including MATLAB's -v7.3 and Octave's -hdf5."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gfd_torch.io.formats.sparse import from_columns
from gfd_torch.io.variables import MAX_DEPTH, Index, Variable, leniently, require_size, stacked

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NUMERIC_CLASSES = (b"double", b"single", b"logical", b"int", b"uint", b"canonical empty")


def import_h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise ImportError(
            "HDF5 and MATLAB v7.3 need h5py: install the extra gfd-torch[files]."
        ) from None
    return h5py


def has_signature(path: Path) -> bool:
    """The data start at once, or behind a user block of 512 bytes times a power of two."""
    size, offset = path.stat().st_size, 0
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if file.read(8) == _SIGNATURE:
                return True
            offset = 2 * offset or 512
    return False


def variables(path: Path, matlab: bool, resources: ExitStack) -> Iterator[Variable]:
    file = resources.enter_context(import_h5py().File(path, "r"))
    return _members(path, file, "", matlab, 0)


def _members(path: Path, group: Any, prefix: str, matlab: bool, depth: int) -> Iterator[Variable]:
    for key in group:
        if not key.startswith("#"):
            yield from leniently(
                path, prefix + key, _member(path, group, key, prefix, matlab, depth)
            )


def _member(
    path: Path, group: Any, key: str, prefix: str, matlab: bool, depth: int
) -> Iterator[Variable]:
    # Links and external storage could point at any other file on the machine.
    if not isinstance(group.get(key, getlink=True), import_h5py().HardLink):
        yield Variable.other(path, prefix + key, "a link, and links are not followed")
    elif "OCTAVE_NEW_FORMAT" in group.attrs:  # each variable is a group of its type and its value
        if key == "value":
            yield from _item(path, group[key], prefix[:-1], True, depth)
    else:
        yield from _item(path, group[key], prefix + key, matlab, depth)


def _item(path: Path, item: Any, name: str, matlab: bool, depth: int) -> Iterator[Variable]:
    h5py, way = import_h5py(), -1 if matlab else 1  # MATLAB stores its axes in reverse
    kind = item.attrs.get("MATLAB_class", b"double")
    kind = kind.encode() if isinstance(kind, str) else bytes(kind)
    if depth > MAX_DEPTH:
        yield Variable.other(path, name, "nested too deeply")
    elif "MATLAB_sparse" in item.attrs:
        parts = {part.name: part for part in _members(path, item, "", False, depth + 1)}
        shape = int(item.attrs["MATLAB_sparse"]), parts["jc"].shape[0] - 1
        yield from_columns(path, name, shape, partial(_columns, parts))
    elif isinstance(item, h5py.Group):
        yield from _members(path, item, f"{name}.", matlab, depth + 1)
    elif not isinstance(item, h5py.Dataset) or item.shape is None or item.attrs.get("MATLAB_empty"):
        yield Variable.of(path, name, np.zeros((0, 0)))
    elif item.external or item.is_virtual:
        yield Variable.other(path, name, "kept in another file, and links are not followed")
    elif h5py.check_ref_dtype(item.dtype) is h5py.Reference:
        require_size(name, 1000 * item.size)
        entries: list[Variable] = []
        for reference in np.ravel(item[()]):
            entries += _item(path, item.file[reference], name, matlab, depth + 1)
        yield from stacked(path, item.shape[::way], entries, matlab=matlab)
    elif kind == b"char" or h5py.check_string_dtype(item.dtype):
        yield Variable.other(path, name, "text")
    elif not kind.startswith(_NUMERIC_CLASSES):
        yield Variable.other(path, name, f"a MATLAB {kind.decode('latin-1')}")
    else:
        yield Variable(path, name, item.shape[::way], partial(_slice_dataset, item, way))


def _columns(parts: dict[str, Variable]) -> tuple[np.ndarray, ...]:
    # A matrix of zeros has neither values nor rows.
    return tuple(parts[key].read() if key in parts else np.zeros(0) for key in ("data", "ir", "jc"))


def _slice_dataset(dataset: Any, way: int, index: Index) -> np.ndarray:
    # A damaged type can come out with overlapping fields, and reading those corrupts memory.
    dtype, stored = dataset.dtype, dataset.id.get_type().get_size()
    fields = sum(dtype[name].itemsize for name in dtype.names or ())
    if not dtype.hasobject and max(fields, dtype.itemsize) > stored:
        raise ValueError("it has an impossible number type")
    array = np.asarray(dataset[index[::way]])
    return array.T if way < 0 else array
