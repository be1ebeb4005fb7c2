"""How the kernels' functions are compiled."""

import gc
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from numba import extending, njit, types, version_info
from numba.core import ccallback

from gfd_torch.solvers import ahead
from gfd_torch.solvers.vector import CompileError
from gfd_torch.solvers.vector.cache import attach, can_save, digest, say

_OPTIONS: dict[str, Any] = {
    # Nothing in the kernel allocates, so array views need no reference counts.
    "_nrt": False,
    "nogil": True,
    "error_model": "numpy",
    # Everything but the assumption that values are finite: an upper bound may be infinite.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}


# These versions take the shortcuts through numba's internals. Any other takes numba's usual way,
# which compiles and runs more slowly. Run tests/solvers on a new one before adding it.
TAKES_SHORTCUTS = version_info.short in [(0, minor) for minor in range(60, 69)]
if TAKES_SHORTCUTS:
    from gfd_torch.solvers.vector import reference, shortcuts


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """For other compiled code alone. A way in from Python would take most of the compiling time."""
    options |= _OPTIONS | {"no_cpython_wrapper": True}
    if not TAKES_SHORTCUTS:
        return njit(**options)(function)
    return shortcuts.compiled(function, options)


def inlined(function: Callable[..., Any]) -> Any:
    """For a short function in a hot loop, where a call would cost more than its work."""
    return compiled(function, forceinline=True)


def callable_from_python(function: Callable[..., Any]) -> Any:
    return njit(**_OPTIONS)(function)


def _by_reference(_: Any, value: Any) -> Any:
    """Something with a named tuple's fields, which lasts until the calling function returns. None
    stays None. Call it outside any loop."""
    if not TAKES_SHORTCUTS or value == types.none:
        return value(value), lambda context, builder, signature, arguments: arguments[0]
    return reference.Reference(value)(value), reference.address_of


by_reference: Any = extending.intrinsic(_by_reference)


class Kernel:
    """A way in from Python. It is compiled on first use, with a notice, and cached on disk."""

    def __init__(self, original: Callable[..., Any], variant: str, seconds: int) -> None:
        self.notice: str | None = (
            f"gfd_torch is compiling its CPU kernel for {variant}. This takes about {seconds} "
            "seconds, and is cached. `gfd compile` does it ahead."
        )
        self._variant = variant
        self.is_ready = self.missed_cache = False
        function = _named_copy(original, variant.replace(" ", "_"), {})
        self._function = callable_from_python(function)
        attach(self._function, function, self._on_miss)

    def _on_miss(self) -> None:
        self.missed_cache = True
        if self.notice:
            say(self.notice)
        if can_save():
            ahead.start(say)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments) if self.is_ready else self._first_call(arguments)

    def _first_call(self, arguments: tuple[Any, ...]) -> Any:
        ahead.claim(self._variant, say)
        was_collecting = gc.isenabled()
        gc.disable()  # searching torch's objects for garbage takes an eighth of the compiling time
        try:
            result = self._function(*arguments)
        except Exception as error:
            raise CompileError.caused_by(error) from error
        finally:
            if was_collecting:
                gc.enable()
        self.is_ready = True
        return result


entry_point = cache(Kernel)


def native(original: Callable[..., Any], variant: str, signature: Any, **names: Any) -> Any:
    """Compiled and cached, for machine code to call. The function sees `names` as globals."""
    function = _named_copy(original, variant, names)
    result = ccallback.CFunc(function, (signature.args, signature.return_type), {}, {})
    attach(result, function)
    result.compile()
    return result


def _named_copy(original: Callable[..., Any], variant: str, names: dict[str, Any]) -> Any:
    """Each variant of the argument types gets cache files of its own. Sharing them, processes that
    compile at the same time could file one variant's code under another's name."""
    function = FunctionType(original.__code__, original.__globals__ | names)
    folder, package = (
        Path(original.__code__.co_filename).parent,
        original.__globals__["__package__"],
    )
    function.__qualname__ += f"_{variant}_{digest(folder, package or '')}"
    return function
