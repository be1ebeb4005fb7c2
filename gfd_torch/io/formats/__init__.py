"""One reader for each format. None of them runs code from the file."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from gfd_torch.io.formats import hdf5, matlab, matlab4, numpy_files, text, torch_files
from gfd_torch.io.variables import FileProblem, Variable, reading


def open_variables(path: Path, resources: ExitStack) -> dict[str, Variable]:
    """What a file holds, by name. Only text is known by its extension, and not its content.

    The variables can be read until `resources` is closed.
    """
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        head = file.read(128)
    with reading(path):
        return {variable.name: variable for variable in _dispatch(path, head, resources)}


def _dispatch(path: Path, head: bytes, resources: ExitStack) -> Iterator[Variable]:
    if hdf5.has_signature(path):
        return hdf5.variables(path, head.startswith(b"MATLAB"), resources)
    if head.startswith(b"PK"):
        archive = resources.enter_context(zipfile.ZipFile(path))
        if any(name.endswith("data.pkl") for name in archive.namelist()):
            return torch_files.variables(path, archive)
        return numpy_files.archive_variables(path, archive, resources)
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.lone_variable(path, resources)
    if head[126:128] in (b"IM", b"MI") and 0 not in head[:4]:
        return matlab.variables(path)
    if head.lstrip(b"\xef\xbb\xbf").startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        quoted = str(path).replace("'", "''")
        raise FileProblem(
            f"{path} is in Octave's own format. Convert it in Octave with: "
            f"s = load('{quoted}'); save('-v7', '{quoted}', '-struct', 's')"
        )
    if matlab4.byte_order(head):
        return matlab4.variables(path)
    # MATLAB's `save -ascii` writes text under any name.
    if head and (path.suffix.lower() in text.SUFFIXES or re.match(rb" +-?\d\.\d+e[+-]\d", head)):
        return text.variables(path)
    raise FileProblem(
        f"{path} is {'not' if head else 'empty, not'} a MATLAB, .npy, .npz, .pt, HDF5 or .csv "
        "file. Save it with save -v7, numpy.savez or torch.save."
    )


def is_from_matlab(path: Path) -> bool:
    """Whether its author counts from 1."""
    with path.open("rb") as file:
        head = file.read(2**16)
    from_octave = hdf5.has_signature(path) and b"OCTAVE_NEW_FORMAT" in head
    return head[126:128] in (b"IM", b"MI") or bool(matlab4.byte_order(head)) or from_octave
