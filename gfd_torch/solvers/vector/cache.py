"""Keeping compiled code on disk. The cache only saves time, so no fault in it fails a call."""

import hashlib
import logging
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

has_failed_to_save = False


def say(message: str, level: int = logging.WARNING) -> None:
    """Logs on a line of its own: any progress bar is cleared first, and drawn again below."""
    tqdm = getattr(sys.modules.get("tqdm"), "tqdm", None)
    with tqdm.external_write_mode(sys.stderr) if tqdm else nullcontext():
        logging.getLogger("gfd_torch").log(level, message)


def attach(compilable: Any, function: Any, on_miss: Callable[[], None] = lambda: None) -> None:
    """Gives a numba function a cache. `on_miss` is called when it has to be compiled."""
    try:
        compilable._cache = _Cache(function, on_miss)
    except Exception as error:  # numba found no folder that it may write to
        _report_unsaved(error)
        on_miss()


def can_save() -> bool:
    return not has_failed_to_save


def _report_unsaved(error: Exception) -> None:
    global has_failed_to_save
    if not has_failed_to_save:
        has_failed_to_save = True
        say(
            f"gfd_torch cannot cache its CPU kernels ({error}), so each process will compile them "
            "again. Set NUMBA_CACHE_DIR to a folder that you can write to, and that has room.",
            logging.ERROR,
        )


class _WithChecksum(caching.CompileResultCacheImpl):
    """Damaged machine code would load, and then crash or give wrong answers. zlib notices it."""

    def reduce(self, result: Any) -> bytes:
        return zlib.compress(serialize.dumps(super().reduce(result)), level=0)

    def rebuild(self, context: Any, payload: bytes) -> Any:
        return super().rebuild(context, pickle.loads(zlib.decompress(payload)))


class _Cache(caching.FunctionCache):
    _impl_class = _WithChecksum

    def __init__(self, function: Any, on_miss: Callable[[], None]) -> None:
        super().__init__(function)
        self.on_miss = on_miss

    def load_overload(self, *key: Any) -> Any:
        try:
            found = super().load_overload(*key)
        except Exception:
            found = None
            _report_damage(self.cache_path)
            with suppress(OSError):  # saving will then fail too, and say so
                self.flush()
        if found is None:
            self.on_miss()
        return found

    def save_overload(self, *entry: Any) -> None:
        try:
            super().save_overload(*entry)
        except Exception as error:
            _report_unsaved(error)


@cache
def _report_damage(folder: str) -> None:
    say(f"gfd_torch found a damaged or unreadable file in its cache, {folder}, and compiles anew.")


@cache
def digest(folder: Path, package: str) -> str:
    """numba notices changes only in a function's own file, so its name must depend on the rest: the
    compiled files beside it, the constants and named tuples they import, and the primitives."""
    own = [path for path in sorted(folder.glob("*.py")) if path.stem not in ("__init__", "launch")]
    parts = [path.read_bytes() for path in (*own, *sorted(Path(__file__).parent.glob("*.py")))]
    if package.endswith(".kernel"):
        for path in own:
            for name, value in vars(import_module(f"{package}.{path.stem}")).items():
                if isinstance(value, int | float | tuple) or hasattr(value, "_fields"):
                    parts.append(f"{name} {getattr(value, '_fields', value)}".encode())
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]
