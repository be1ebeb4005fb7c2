"""Clocks and counters for the benchmarks."""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from gfd_torch.solvers.descent.kernel import launch
from gfd_torch.solvers.descent.kernel.workspace import Workspace


def seconds(call: Callable[[], Any], repeats: int = 3) -> float:
    """The best of a few runs, as a shared machine only ever adds time."""
    return min(timeit.repeat(call, number=1, repeat=repeats))


def product_rate(dtype: str) -> float:
    """Real operations a second in a large complex product, by the faster of NumPy and torch."""
    array = np.ones((512, 512), dtype)
    tensor = torch.from_numpy(array)
    calls = partial(np.matmul, array, array), partial(torch.matmul, tensor, tensor)
    return 8 * 512**3 / min(seconds(call, 8) for call in calls)


class TensorWork(TorchDispatchMode):
    """Counts tensor operations, and the real operations in matrix products."""

    kernels = views = flops = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **kwargs or {})
        self.views += function.is_view
        self.kernels += not function.is_view
        if function in (torch.ops.aten.bmm.default, torch.ops.aten.mm.default):
            self.flops += result.numel() * args[0].shape[-1] * (8 if result.is_complex() else 2)
        return result


def flops(call: Callable[[], Any], length: int) -> int:
    """The real operations that a detector call spends in products, on either backend."""
    spaces = []

    def keep(*arguments: Any) -> Workspace:
        spaces.append(Workspace.allocate(*arguments))
        return spaces[-1]

    with patch.object(launch, "_workspace", keep), TensorWork() as work:
        call()
    return work.flops + 8 * length**2 * sum(int(space.products[0]) for space in spaces)
