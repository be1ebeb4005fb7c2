"""How the kernels' functions are compiled."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any

from numba import njit, types, version_info
from numba.core import ccallback, codegen, compiler

from gfd_torch.solvers.vector.cache import attach, digest, say

_OPTIONS: dict[str, Any] = {
    # Nothing in the kernel allocates, so array views need no reference counts.
    "_nrt": False,
    "nogil": True,
    "error_model": "numpy",
    # Everything but the assumption that values are finite: an upper bound may be infinite.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}


class _ForLinking(codegen.JITCodeLibrary):
    """Code that is only ever linked into a kernel. numba would optimise it and make machine code
    of it, along with all that it calls, and then do so again for each caller above."""

    codegen: Any = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Pipeline(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), "gfd_torch")
        return super().define_pipelines()


_INTERNAL: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
if version_info.short == (0, 68):  # that rests on numba's internals, and was checked on this one
    _INTERNAL["pipeline_class"] = _Pipeline


def _once_for_all_constants(dispatcher: Any) -> Any:
    """numba would compile a function again for each constant, such as 0, that a caller passes."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template([*map(types.unliteral, args)], kws)
    return dispatcher


def compiled(function: Callable[..., Any]) -> Any:
    """For other compiled code alone. A way in from Python would take most of the compiling time."""
    return _once_for_all_constants(njit(**_INTERNAL)(function))


def callable_from_python(function: Callable[..., Any]) -> Any:
    return njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """For a short function in a hot loop, where passing a workspace would cost more than its
    work."""
    return _once_for_all_constants(njit(forceinline=True, **_INTERNAL)(function))


class Kernel:
    """A way in from Python. It is compiled on first use, with a notice, and cached on disk."""

    def __init__(self, original: Callable[..., Any], variant: str, seconds: int) -> None:
        self.notice: str | None = (
            f"gfd_torch is compiling its CPU kernel for {variant}. This takes about {seconds} "
            "seconds, and is cached. `gfd compile` does it ahead."
        )
        self.is_ready = self.missed_cache = False
        function = _named_copy(original, variant.replace(" ", "_"), {})
        self._function = callable_from_python(function)
        attach(self._function, function, self._on_miss)

    def _on_miss(self) -> None:
        self.missed_cache = True
        if self.notice:
            say(self.notice)

    def __call__(self, *arguments: Any) -> Any:
        result = self._function(*arguments)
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
