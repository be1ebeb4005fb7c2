"""How the kernel's functions are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

_OPTIONS: dict[str, Any] = {
    # Nothing in the kernel allocates, so array views need no reference counts.
    "_nrt": False,
    "nogil": True,
    "error_model": "numpy",
    # Everything but the assumption that values are finite: an upper bound may be infinite.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}


def compiled(function: Callable[..., Any]) -> Any:
    return njit(**_OPTIONS)(function)


def entry_point(function: Callable[..., Any]) -> Any:
    """Compiled, and cached on disk wherever numba can write."""
    # numba notices changes only in the function's own file, so name the cache after all of them.
    folders = Path(function.__code__.co_filename).parent, Path(__file__).parent
    sources = b"".join(path.read_bytes() for at in folders for path in sorted(at.glob("*.py")))
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:12]
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return compiled(function)
