"""The folder that holds one study or one training run."""

import json
import os
import platform
import re
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock

from gfd_torch._fingerprint import fingerprint
from gfd_torch._storage import atomic, require_version
from gfd_torch._version import __version__

# A study writes version 3, and other runs still write version 2.
FORMAT_VERSION, _NEWEST_VERSION = 2, 3
LOST_IMAGINARY_PART = (
    "was made by a release that dropped the imaginary part of pilots from a file. If they were "
    "complex, its results are wrong"
)

Identity = dict[str, Any]  # plain data: all that decides a run's results


class Terminated(SystemExit):
    """The process was asked to stop, as a scheduler does when a job's time is up."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


class RunFolder:
    """`path`, or else a folder under outputs/ that is named after the run's identity."""

    path: Path  # known once it has been located

    def __init__(self, path: str | os.PathLike[str] | None, name: str = "run") -> None:
        self.given, self.name = None if path is None else Path(path), name

    @classmethod
    def of(cls, output_dir: "str | os.PathLike[str] | RunFolder | None") -> "RunFolder | None":
        return output_dir if isinstance(output_dir, RunFolder | None) else cls(output_dir)

    def locate(self, identity: Identity, fixed: Callable[[Identity], Any] = dict) -> Path:
        """Refuses a folder whose run differs from this one in the `fixed` part of its identity."""
        folder = self.given or Path(f"outputs/{self.name}-{fingerprint(identity)}")
        if (folder / "run.json").exists():
            stored = read_run(folder)
            if changes := differences(stored["identity"], identity, fixed):
                lossy = stored["format_version"] == 1 and any(".pilots " in c for c in changes)
                raise ValueError(
                    f"{folder} {LOST_IMAGINARY_PART}, so it cannot be resumed. Choose another "
                    "output_dir."
                    if lossy
                    else f"{folder} holds a run with another config ({'; '.join(changes[:3])}). "
                    "Choose another output_dir, or restore the config to resume."
                )
        elif (folder / "results.csv").exists():
            raise ValueError(
                f"{folder} has a results.csv from elsewhere. Choose another output_dir."
            )
        self.path = folder
        return folder

    def sibling_runs(self, folder: Path) -> list[Path]:
        """Other runs that were named the same way, newest first."""
        others = [] if self.given else folder.parent.glob("*/run.json")
        named = [p for p in others if p.parent.name.rpartition("-")[0] == Path(self.name).name]
        named.sort(key=lambda path: path.stat().st_mtime, reverse=True)
        return [path.parent for path in named if path.parent != folder]

    def write(self, folder: Path, identity: Identity, **facts: Any) -> None:
        record = {"format_version": FORMAT_VERSION, "identity": identity, **facts}
        with atomic(folder / "run.json") as scratch:
            text = json.dumps(record | {"versions": _versions()}, indent=1)
            scratch.write_text(text + "\n", encoding="utf-8")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other runs out of a folder. The system frees the lock if this process dies."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            held.enter_context(filelock.FileLock(folder / ".lock", timeout=0))
        except filelock.Timeout:
            raise ValueError(
                f"Another run is using {folder}. Wait for it to end, or choose another output_dir."
            ) from None
        except (NotImplementedError, OSError) as error:
            warnings.warn(
                f"{folder} cannot be locked ({error}). Start no other run in it.", stacklevel=3
            )
        yield


def read_run(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        version, _ = record["format_version"], dict(record["identity"])
    except (ValueError, KeyError, TypeError, FileNotFoundError, NotADirectoryError):
        raise ValueError(
            f"{path} is missing or damaged. Pass a folder that a study wrote."
        ) from None
    require_version(path, version, _NEWEST_VERSION)
    return record


def differences(old: Identity, new: Identity, fixed: Callable[[Identity], Any] = dict) -> list[str]:
    return list(_differences(fixed(old), fixed(json.loads(json.dumps(new)))))


def _differences(old: Any, new: Any, key: str = "") -> Iterator[str]:
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new and not _is_retired_digest(key, old):
        yield f"{key} was {old!r:.40} and is now {new!r:.40}"


def _is_retired_digest(key: str, value: Any) -> bool:
    """Format version 2 knew the user's code by digests that are no longer made. Running the code
    again shows whether it has changed."""
    of_code = key.rpartition(".")[2] in ("generator", "fading", "code")
    return key == "model.settings" or (of_code and bool(re.fullmatch("[0-9a-f]{16}", str(value))))


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "gfd_torch": __version__}
    for package in ("torch", "numpy", "scipy", "numba", "lightning"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
