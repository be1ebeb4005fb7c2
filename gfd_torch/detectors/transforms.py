"""Which of torch's transforms are watching a call. A CPU kernel is invisible to all of them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from gfd_torch._checks import has_values

# Set to get the answer that a watched call would give, which is the one to be differentiated.
derivative_follows = ContextVar("derivative_follows", default=False)
# Set while a network is traced, for any detector that it holds. Torch need not say so there.
inside_trace = ContextVar("inside_trace", default=False)


def is_watched(tensors: Iterable[Tensor]) -> bool:
    """Whether autograd, forward-mode AD, `torch.func` or a tracer must see each operation."""
    if torch.jit.is_tracing() or is_under_torch_func() or derivative_follows.get():
        return True
    return any(map(wants_derivative, tensors))


def wants_derivative(tensor: Tensor) -> bool:
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


@contextmanager
def setting(flag: ContextVar[Any], value: Any) -> Iterator[None]:
    token = flag.set(value)
    try:
        yield
    finally:
        flag.reset(token)


def is_under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def is_differentiating() -> bool:
    """Whether the innermost transform of `torch.func` is a derivative."""
    innermost = _functorch.peek_interpreter_stack()
    kinds = _functorch.TransformType.Grad, _functorch.TransformType.Jvp
    return innermost is not None and innermost.key() in kinds


def is_mapped(value: Any) -> bool:
    """Whether it has a hidden axis of `torch.vmap`, beneath whatever other transforms."""
    while isinstance(value, Tensor) and _functorch.is_functorch_wrapped_tensor(value):
        if _functorch.is_batchedtensor(value):
            return True
        value = _functorch.get_unwrapped(value)
    return False


def is_traced(tensor: Tensor) -> bool:
    """Whether it stands for future tensors, as it does for `torch.compile` and `torch.export`."""
    return not (has_values(tensor) or tensor.is_meta)


def require_later(holds: Tensor, message: str) -> None:
    """Puts a check into a traced program, which raises a RuntimeError when it runs."""
    torch._assert_async(holds.all(), message)
