"""One reader for each format. None of them runs code from the file."""

import math
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gfd_torch.io.matlab import matlab_variables
from gfd_torch.io.variables import FileProblem, Index, Variable, reading, require_size

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAX_DEPTH = 8


@contextmanager
def open_variables(path: Path) -> Iterator[dict[str, Variable]]:
    """The numeric arrays in a file, by name. The content decides the format, not the extension."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        head = file.read(520)
    with ExitStack() as resources:
        with reading(path):
            variables = {variable.name: variable for variable in _dispatch(path, head, resources)}
        yield variables


def import_h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise ImportError(
            "HDF5 and MATLAB v7.3 need h5py: install the extra gfd-torch[files]."
        ) from None
    return h5py


def _dispatch(path: Path, head: bytes, resources: ExitStack) -> Iterator[Variable]:
    if _HDF5 in (head[:8], head[512:]):
        file = resources.enter_context(import_h5py().File(path, "r"))
        return _hdf5(path, file, "", head.startswith(b"MATLAB"))
    if head.startswith(b"PK"):
        archive = resources.enter_context(zipfile.ZipFile(path))
        if any(name.endswith("data.pkl") for name in archive.namelist()):
            return _torch(path, archive)
        return _npz(path, archive, resources)
    if head[126:128] in (b"IM", b"MI"):
        return matlab_variables(path)
    if head.lstrip(b"\xef\xbb\xbf").startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        raise FileProblem(
            f"{path} is in Octave's own format. In Octave, load it and save it again with: "
            "save -v7 blocks.mat"
        )
    raise FileProblem(
        f"{path} is {'not' if head else 'empty, not'} a MATLAB (v5 to v7.3), .npz, .pt or "
        "HDF5 file. "
        "Save it with save -v7, numpy.savez or torch.save."
    )


def _npz(path: Path, archive: zipfile.ZipFile, resources: ExitStack) -> Iterator[Variable]:
    for member in archive.infolist():
        if not member.filename.endswith(".npy"):
            continue
        stream, npy = resources.enter_context(archive.open(member)), np.lib.format
        old = npy.read_magic(stream) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            stream
        )
        name = member.filename.removesuffix(".npy")
        if dtype.hasobject:
            yield Variable(path, name, shape, partial(_refuse_pickle, path, name))
        elif stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{name} does not have the size that its header gives")
        else:
            yield Variable(path, name, shape, _NpyReader(stream, shape, dtype, fortran))


class _NpyReader:
    """Streams slices along an array's slowest axis. Any other slice needs the whole array once."""

    def __init__(self, stream: Any, shape: tuple[int, ...], dtype: np.dtype, fortran: bool) -> None:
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


def _refuse_pickle(path: Path, name: str, _: Any = None) -> None:
    raise FileProblem(
        f"`{name}` in {path} holds Python objects, and opening those could run code. Save plain "
        "arrays or tensors, each under its own name."
    )


def _torch(path: Path, archive: zipfile.ZipFile) -> Iterator[Variable]:
    require_size(str(path), sum(member.file_size for member in archive.infolist()))
    if archive.testzip():  # torch.load skips the checksums
        raise ValueError("a checksum does not match")
    try:
        # This is torch's restricted reader, which builds tensors and plain containers only.
        content = torch.load(path, "cpu", weights_only=True)
    except pickle.UnpicklingError:
        _refuse_pickle(path, "the content")
    if not isinstance(content, Mapping):
        raise FileProblem(f"{path} has no names. Save a dict: torch.save({{'y': y, ...}}, path).")
    return _tensors(path, content, "")


def _tensors(path: Path, content: Mapping[Any, Any], prefix: str) -> Iterator[Variable]:
    for key, value in content.items():
        if isinstance(value, Mapping) and prefix.count(".") < _MAX_DEPTH:
            yield from _tensors(path, value, f"{prefix}{key}.")
        elif isinstance(value, torch.Tensor):
            value = value.float() if value.dtype == torch.bfloat16 else value
            yield Variable.of(path, f"{prefix}{key}", value.numpy(force=True))
        elif isinstance(value, int | float):
            yield Variable.of(path, f"{prefix}{key}", np.asarray(value))


def _hdf5(path: Path, group: Any, prefix: str, matlab: bool) -> Iterator[Variable]:
    h5py = import_h5py()
    for key in group:
        # Links and external storage could point at any other file on the machine.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        item = group[key]
        if isinstance(item, h5py.Group):
            if prefix.count(".") < _MAX_DEPTH:
                yield from _hdf5(path, item, f"{prefix}{key}.", matlab)
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            if item.external or item.is_virtual or item.attrs.get("MATLAB_class") == b"char":
                continue
            if item.attrs.get("MATLAB_empty"):
                yield Variable.of(path, prefix + key, np.zeros((0, 0)))
            else:
                way = -1 if matlab else 1  # MATLAB stores its axes in reverse
                yield Variable(
                    path, prefix + key, item.shape[::way], partial(_slice_dataset, item, way)
                )


def _slice_dataset(dataset: Any, way: int, index: Index) -> np.ndarray:
    # A damaged type can come out with overlapping fields, and reading those corrupts memory.
    dtype, stored = dataset.dtype, dataset.id.get_type().get_size()
    fields = sum(dtype[name].itemsize for name in dtype.names or ())
    if not dtype.hasobject and max(fields, dtype.itemsize) > stored:
        raise ValueError(f"{dataset.name} has an impossible number type")
    array = np.asarray(dataset[index[::way]])
    return array.T if way < 0 else array
