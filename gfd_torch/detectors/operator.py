"""`gfd_torch::detect`, the custom operator that stands for a detector in a traced program.

It runs the eager call, so it has that call's kernels, checks and early stops. Its backward pass
runs the call again under autograd, so a program holds nothing but the arguments in between.
"""

import base64
import io
import pickle
import sys
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from gfd_torch.detectors import transforms
from gfd_torch.detectors.calls import FIELDS, Call, gradients, is_continuous
from gfd_torch.signals import SignalModel

_LAZY_VIEWS = ("Conjugate", "Negative", "ZeroTensor")
_AUTOGRAD = ("AutogradFunctionality", "ADInplaceOrView")
_LOCAL = "local-"
_calls: dict[str, Call] = {}


def apply(call: Call, tensors: list[Tensor]) -> list[Tensor | None]:
    """As `call.run`."""
    watched = transforms.derivative_follows.get() or any(map(transforms.wants_derivative, tensors))
    fields = _detect(tensors, _describe(call), watched)
    found = dict(zip(_layout(call, tensors), fields, strict=True))
    return [found.get(name) for name in FIELDS]


@torch.library.custom_op("gfd_torch::detect", mutates_args=())
def _detect(tensors: list[Tensor], description: str, watched: bool) -> list[Tensor]:
    with _as_in_eager(_LAZY_VIEWS):
        found = _run(_described(description), tensors, watched)
        return [field.contiguous() for field in found]


@_detect.register_fake
def _detect_shapes(tensors: list[Tensor], description: str, watched: bool) -> list[Tensor]:
    call = _described(description)
    each = [
        tensor.shape[: max(tensor.dim() - rank, 0)]
        for tensor, rank in zip(tensors, call.core_ranks(), strict=False)
    ]
    try:
        leading = torch.broadcast_shapes(*each)
    except (RuntimeError, ValueError):  # the call itself will say what is wrong
        leading = each[0]
    layout = _layout(call, tensors).values()
    return [tensors[0].new_empty((*leading, *shape), dtype=dtype) for shape, dtype in layout]


@torch.library.custom_op("gfd_torch::detect_backward", mutates_args=())
def _detect_backward(
    tensors: list[Tensor],
    description: str,
    wanted: list[bool],
    weights: list[Tensor],
    activity: Tensor | None,
) -> list[Tensor]:
    """`activity` is the forward pass's, if the same arithmetic gave it."""

    def again(leaves: Sequence[Tensor]) -> list[Tensor]:
        fields = _run(call := _described(description), leaves, True)
        if activity is not None and not fields[0].allclose(activity, 1e-2, 1e-2):
            raise RuntimeError(
                f"{type(call.skeleton).__name__} gave other scores when it was run again for its "
                "gradient. If its `solve` is random, give it a fixed seed, or set "
                "`traceable = True` in its class."
            )
        return [field for field in fields if is_continuous(field)]

    with _as_in_eager(_LAZY_VIEWS + _AUTOGRAD):
        found = gradients(again, tensors, wanted, weights)
        return [gradient.new_empty(gradient.shape).copy_(gradient) for gradient in found]


@_detect_backward.register_fake
def _gradient_shapes(tensors: list[Tensor], _: str, wanted: list[bool], *__: Any) -> list[Tensor]:
    return [t.new_empty(t.shape) for t, is_wanted in zip(tensors, wanted, strict=True) if is_wanted]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    tensors, ctx.description, watched = inputs
    ctx.wanted = [tensor.requires_grad for tensor in tensors]
    ctx.continuous = [k for k, field in enumerate(output) if is_continuous(field)]
    ctx.save_for_backward(*tensors, output[0] if watched else None)


def _backward(ctx: Any, weights: list[Tensor]) -> tuple[Any, ...]:
    *tensors, activity = ctx.saved_tensors
    weights = [weights[k] for k in ctx.continuous]
    found = iter(_detect_backward(tensors, ctx.description, ctx.wanted, weights, activity))
    return [next(found) if is_wanted else None for is_wanted in ctx.wanted], None, None


_detect.register_autograd(_backward, setup_context=_keep)


@contextmanager
def _as_in_eager(keys: Sequence[str]) -> Iterator[None]:
    """Turns those parts of the dispatcher on again. An operator runs without autograd. Under a
    dispatch mode, as on a compiled model's first call, torch would also ignore each `.conj()`."""
    with ExitStack() as stack:
        for key in keys:
            guard = torch._C._SetExcludeDispatchKeyGuard(getattr(torch._C.DispatchKey, key), False)
            stack.enter_context(guard)
        yield


def _layout(call: Call, tensors: Sequence[Tensor]) -> dict[str, Any]:
    """The detector's, before it has checked the shapes. Any axis that is missing counts as 1."""
    detector, (y, pilots, *_) = call.skeleton, tensors
    aps, rows, antennas = (1, 1, 1, *y.shape)[-3:]
    devices = (1, *pilots.shape)[-1] // detector.signal_model.choices
    return detector._layout(aps, rows, antennas, devices, y.dtype, call.constants.get("channels"))


def _run(call: Call, tensors: Sequence[Tensor], watched: bool) -> list[Tensor]:
    with transforms.setting(transforms.derivative_follows, watched):
        found = dict(zip(FIELDS, call.run(tensors), strict=True))
    fields = [found[name] for name in _layout(call, tensors)]
    if any(field is None for field in fields):
        raise ValueError(
            f"{type(call.skeleton).__name__} sets `estimates_channels`, so to be compiled or "
            "exported its `solve` must return channels when asked."
        )
    return fields


def _describe(call: Call) -> str:
    """Text from which another process can rebuild the call, or else a key for this process."""
    try:
        torch.save(call, stream := io.BytesIO())
        text = base64.b64encode(stream.getvalue()).decode()
    except (pickle.PicklingError, AttributeError, TypeError):
        text = _LOCAL + uuid.uuid4().hex
    _calls[description := f"{type(call.skeleton).__name__}:{text}"] = call
    return description


def _described(description: str) -> Call:
    if description not in _calls:
        name, text = description.split(":")
        if text.startswith(_LOCAL):
            raise ValueError(
                f"This program's {name} served only the process that exported it, because it could "
                "not be pickled. Define its class and functions at the top level of a module."
            )
        stored = base64.b64decode(text)
        needed = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(stored))
        with torch.serialization.safe_globals([_trusted_class(path) for path in needed]):
            _calls[description] = torch.load(io.BytesIO(stored), weights_only=True)
    return _calls[description]


def _trusted_class(path: str) -> type:
    """A description may name this library's classes, and modules and signal models that have been
    imported. It can import nothing else, and call no function."""
    home, name = path.rsplit(".", 1)
    if is_ours := home.startswith("gfd_torch."):
        __import__(home)
    found = getattr(sys.modules.get(home), name, None)
    if isinstance(found, type) and (
        (is_ours and found.__module__ == home)
        or found in (int, float, complex)
        or issubclass(found, nn.Module | SignalModel)
    ):
        return found
    raise ValueError(
        f"This program's detector needs {path}. If that is your detector, prior or signal model, "
        "import it first. Anything else cannot be loaded, so keep it out of their attributes."
    )
