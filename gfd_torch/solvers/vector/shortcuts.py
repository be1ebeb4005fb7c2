"""Halving the time to compile, by way of numba's internals. `compiler` says on which versions."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numba import njit, types, version_info
from numba.core import codegen, compiler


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


def compiled(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    if version_info.short == (0, 68):  # numba's libraries have changed between versions
        options = options | {"pipeline_class": _Pipeline}
    dispatcher = njit(**options)(function)
    # numba would compile a function again for each constant, such as 0, that a caller passes.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template([*map(types.unliteral, args)], kws)
    return dispatcher
