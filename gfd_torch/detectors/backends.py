"""Choosing between a detector's compiled CPU kernel and its torch code."""

import inspect
import sys
import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import has_values, require_choice
from gfd_torch.detectors import transforms
from gfd_torch.detectors.base import Detection, Detector
from gfd_torch.detectors.calls import parts_of
from gfd_torch.detectors.inputs import Blocks, Inputs
from gfd_torch.priors.base import Prior
from gfd_torch.solvers import ahead
from gfd_torch.solvers.vector import CompileError

_has_failed_to_compile = False


@cache
def _has_numba() -> bool:
    """Compiles what the kernels share, so that a numba which cannot is found out here."""
    try:
        if import_module("numba").config.DISABLE_JIT:
            return False  # the vector primitives exist only as machine code
        import_module("gfd_torch.solvers.vector.hermitian")
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "numba":
            return False
        raise CompileError.caused_by(error) from error
    return True


def compiling_side_by_side(
    kernels: Iterable[str], processes: int | None = None
) -> AbstractContextManager[None]:
    """By default, in as many processes as torch has threads: one, in each of torchrun's jobs."""
    command = sys.executable, "-P", "-m", "gfd_torch.detectors.compiling"
    if not sys.executable or getattr(sys, "frozen", False):  # there is no Python to start
        processes = 1
    return ahead.side_by_side(kernels, command, processes or torch.get_num_threads())


def kernels_of(detectors: Iterable[Any]) -> list[str]:
    """Those that they will probably call on a CPU, in order."""
    compiled = (one for one in detectors if isinstance(one, TwoBackends) and one.backend != "torch")
    return [kernel for detector in compiled for kernel in detector._kernels()]


def has_kernels() -> bool:
    """Whether backend="auto" can take a kernel."""
    try:
        return not _has_failed_to_compile and _has_numba()
    except CompileError:
        return False


class TwoBackends(Detector):
    """A detector that has both."""

    backend = "auto"

    def __init__(self, cooperative: bool, signal: Any, backend: str) -> None:
        super().__init__(cooperative, signal=signal)
        require_choice("backend", backend, ("auto", "torch", "numba"))
        if backend == "numba" and not _has_numba():
            raise ImportError(
                'backend="numba" needs numba: install the extra gfd-torch[fast], and leave '
                "NUMBA_DISABLE_JIT unset."
            )
        self.backend = backend

    def extra_repr(self) -> str:
        names = inspect.signature(type(self)).parameters
        settings = {name: vars(self).get(name) for name in names}  # priors print themselves
        return ", ".join(f"{k}={value!r}" for k, value in settings.items() if value is not None)

    def _detect(self, inputs: Inputs) -> Detection:
        global _has_failed_to_compile
        try:
            with compiling_side_by_side(kernels_of([self])):
                return super()._detect(inputs)
        except CompileError as error:
            if self.backend == "numba":
                raise
            _has_failed_to_compile = True
            message = f"{error} Until then detectors run on torch, several times more slowly."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return super()._detect(inputs)

    def _kernels(self) -> list[str]:
        model = self.signal_model
        is_structured = model.has_candidates or model.rician_factor or model.taps > 1
        descent = "descent under signal models" if is_structured else "descent"
        return [descent, f"{descent} in double precision"]

    def _usual_budget(self, inputs: Inputs) -> int:
        # After each of its operations torch's threads spin for milliseconds, against the kernel's.
        return super()._usual_budget(inputs) * (6 if self._uses_kernel(inputs) else 1)

    def _kernel_bytes(self, inputs: Inputs, copies_pilots: bool = False) -> int:
        """A kernel's own arrays serve one block at a time, so a block adds little to its input."""
        copied = inputs.pilots.element_size() != 16 or not inputs.pilots.is_contiguous()
        per_ap = 32 * inputs.devices + 64 * inputs.length**2
        return inputs.aps * per_ap + 16 * inputs.pilots.shape[-2:].numel() * (
            copied or copies_pilots
        )

    def _is_watched(self, given: Inputs | Blocks) -> bool:
        return transforms.is_watched(self._tensors(given))

    def _tensors(self, given: Inputs | Blocks) -> list[Tensor]:
        """All that the answer depends on."""
        signal = given.signal if isinstance(given, Inputs) else given.covariance
        further = given.further.values() if isinstance(given, Inputs) else [given.line_of_sight]
        tensors = [signal, given.pilots, given.gains, given.noise_power, *further]
        for part in parts_of(self):
            tensors += vars(part)["_buffers"].values()
            if isinstance(part, Prior):  # a subclass's own weights play no part in the solver
                tensors += vars(part)["_parameters"].values()
        return [tensor for tensor in tensors if tensor is not None]

    def _uses_kernel(self, given: Inputs | Blocks) -> bool:
        signal = given.signal if isinstance(given, Inputs) else given.covariance
        can_serve = signal.is_cpu and has_values(signal) and not self._is_watched(given)
        if self.backend == "numba" and not can_serve:
            raise ValueError(
                'backend="numba" takes CPU tensors, gives no gradient or tangent, and cannot be '
                'traced. Use backend="auto" or "torch", or detach the inputs and move them to the '
                "CPU."
            )
        if self.backend == "torch" or (self.backend == "auto" and _has_failed_to_compile):
            return False
        return can_serve and _has_numba()
