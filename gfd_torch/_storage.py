"""Writing files so that a reader never meets half of one, and reading them without trust."""

import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

# An archive may unpack to this many bytes, or to this many times its own size.
_LARGEST_ARCHIVE, _LARGEST_RATIO = 2**32, 100


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a scratch path, which replaces `path` only if the block finishes."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Every array of one of our own .npz archives. Nothing is unpickled."""
    try:
        with zipfile.ZipFile(path) as archive:
            limit = max(_LARGEST_ARCHIVE, _LARGEST_RATIO * path.stat().st_size)
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise ValueError("it unpacks to over 4 GiB")
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                for name in archive.namelist()
            }
    except Exception as error:  # the parsers meet damage with every kind of exception
        raise ValueError(f"{path} is damaged or of another kind: {error}") from None


def require_version(path: str | os.PathLike[str], found: object, newest: int) -> None:
    if found not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {found}, and this gfd_torch reads up to {newest}. "
            "Upgrade gfd_torch."
        )
