"""Clocks and counters for the benchmarks."""

import resource
import sys
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode


def seconds(call: Callable[[], Any], repeats: int = 3) -> float:
    """The best of a few runs, as a shared machine only ever adds time."""
    return min(timeit.repeat(call, number=1, repeat=repeats))


def peak_megabytes() -> float:
    """This process's own. On Linux, `ru_maxrss` would start from its parent's."""
    if sys.platform == "linux":
        status = Path("/proc/self/status").read_text(encoding="utf-8")
        return int(status.partition("VmHWM:")[2].split()[0]) / 2**10
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


class TensorWork(TorchDispatchMode):
    """Counts tensor operations."""

    kernels = views = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.views += function.is_view
        self.kernels += not function.is_view
        return function(*args, **kwargs or {})
