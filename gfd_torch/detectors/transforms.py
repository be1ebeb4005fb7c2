"""Which of torch's transforms are watching a call. Compiled code is invisible to all of them."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad


def is_watched(tensors: Iterable[Tensor]) -> bool:
    """Whether autograd, forward-mode AD, `torch.func` or a tracer must see each operation."""
    if torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return True
    return any(
        (tensor.requires_grad and torch.is_grad_enabled())
        or forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
    )


def refuse_vmap(*values: Any) -> None:
    for value in values:
        while isinstance(value, Tensor) and _functorch.is_functorch_wrapped_tensor(value):
            if _functorch.is_batchedtensor(value):
                raise ValueError(
                    "A detector cannot run under vmap, because it checks its inputs' values and "
                    "stops each block on its own. It is batched already: pass the blocks along a "
                    "leading axis, and loop over sets of parameters."
                )
            value = _functorch.get_unwrapped(value)
