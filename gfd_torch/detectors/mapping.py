"""A detector under `torch.vmap`, whose hidden axis becomes one more leading axis of blocks.

So a mapped call is an eager one, with its kernels, checks and early stops. Only where parameters or
buffers differ along that axis, or each sample wants its own gradient by them, does it loop.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from gfd_torch.detectors import transforms
from gfd_torch.detectors.calls import Call, gradients, is_continuous

Function = Callable[[Sequence[Tensor]], Sequence[Tensor]]
Runner = Callable[..., dict[str, Tensor]]


def apply(run: Runner, call: Call, tensors: list[Tensor]) -> dict[str, Tensor]:
    """As `run(call, tensors)`, which need not know of vmap."""
    job = _Job(run, call)
    fields = job.start(tensors)
    return dict(zip(job.names, fields, strict=True))


class _Job:
    def __init__(self, run: Runner, call: Call) -> None:
        self.run, self.call = run, call
        self.names: list[str] = []
        self.watched = False

    def start(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        if not any(map(transforms.is_mapped, tensors)):
            return self.fields(tensors)
        self.watched |= transforms.is_differentiating()
        return _Mapped.apply(self, *self._aligned(tensors))

    def fields(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        found = self.run(self.call, list(tensors), watched=self.watched)
        self.names = list(found)
        return tuple(found.values())

    def continuous_fields(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [field for field in self.fields(tensors) if is_continuous(field)]

    def _aligned(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Gives the arguments as many leading axes each, so that another can go in front."""
        ranks = self.call.core_ranks()
        for name, tensor, rank in zip(self.call.names, tensors, ranks, strict=False):
            if tensor.dim() < rank and name != "noise_power":
                raise ValueError(
                    f"Expected `{name}` to have at least {rank} axes beside that of vmap, but each "
                    f"sample has the shape {[*tensor.shape]}. Map over its leading axis of blocks."
                )
        leading = max(tensor.dim() - rank for tensor, rank in zip(tensors, ranks, strict=False))
        aligned = [
            tensor[(None,) * (leading + rank - tensor.dim())]
            for tensor, rank in zip(tensors, ranks, strict=False)
        ]
        return [*aligned, *tensors[len(ranks) :]]


class _Mapped(torch.autograd.Function):
    @staticmethod
    def forward(job: _Job, *tensors: Tensor) -> Any:
        return job.fields(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Sequence[Tensor]) -> None:
        ctx.job, *tensors = inputs
        ctx.continuous = [is_continuous(field) for field in output]
        ctx.mark_non_differentiable(*(field for field in output if not is_continuous(field)))
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], job: _Job, *tensors: Tensor) -> Any:
        state = range(len(job.call.names), len(tensors))
        return _along(job.start, tensors, axes[1:], info.batch_size, state, expands=False), 0

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> Any:
        job, tensors, wanted = ctx.job, ctx.saved_tensors, ctx.needs_input_grad[1:]
        count, arguments = len(tensors), len(job.call.names)

        def pull(given: Sequence[Tensor]) -> list[Tensor]:
            return gradients(job.continuous_fields, given[:count], wanted, given[count:])

        weights = tuple(w for w, keep in zip(weights, ctx.continuous, strict=True) if keep)
        state = None if any(wanted[arguments:]) else range(arguments, count)
        found = iter(_Derivative.apply(pull, state, *tensors, *weights))
        return None, *(next(found) if is_wanted else None for is_wanted in wanted)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Any:
        job, tensors = ctx.job, ctx.saved_tensors
        count, arguments = len(tensors), len(job.call.names)
        moving = [k for k in range(count) if tangents[k] is not None and is_continuous(tensors[k])]

        def push(given: Sequence[Tensor]) -> Any:
            def fields(*values: Tensor) -> list[Tensor]:
                moved = dict(zip(moving, values, strict=True))
                return job.continuous_fields([moved.get(k, given[k]) for k in range(count)])

            at = tuple(given[k].contiguous() for k in moving)
            return torch.func.jvp(fields, at, tuple(given[count:]))[1]

        state = [*range(arguments, count)]
        state += [count + place for place, k in enumerate(moving) if k >= arguments]
        found = iter(_Derivative.apply(push, state, *tensors, *(tangents[k] for k in moving)))
        return tuple(next(found) if keep else None for keep in ctx.continuous)


class _Derivative(torch.autograd.Function):
    """A first derivative, for vmap around `torch.func.grad` or `jvp`. `state` is as in `_along`."""

    @staticmethod
    def forward(function: Function, state: Sequence[int] | None, *tensors: Tensor) -> Any:
        return tuple(function(tensors))

    @staticmethod
    def setup_context(*_: Any, **__: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], function: Function, state: Any, *given: Any) -> Any:
        def again(tensors: Sequence[Tensor]) -> Any:
            return _Derivative.apply(function, state, *tensors)

        return _along(again, given, axes[2:], info.batch_size, state, expands=True), 0

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise RuntimeError(
            "A detector has no second derivative inside vmap. It is batched already, so pass the "
            "blocks along a leading axis, or put vmap inside the derivatives."
        )

    jvp = backward


def _along(
    function: Function,
    tensors: Sequence[Tensor],
    axes: Sequence[int | None],
    size: int,
    state: Sequence[int] | None,
    *,
    expands: bool,
) -> tuple[Tensor, ...]:
    """The function of every sample, with the samples first.

    Args:
        state: The places of the tensors that have no leading axes. None loops in any case.
        expands: Whether each sample needs its own view of a tensor that they share.
    """
    pairs = list(zip(tensors, axes, strict=True))
    if state is None or any(axes[k] is not None for k in state):
        samples = [
            function([t if axis is None else t.select(axis, k) for t, axis in pairs])
            for k in range(size)
        ]
        return tuple(map(torch.stack, zip(*samples, strict=True)))

    def in_front(tensor: Tensor, axis: int | None) -> Tensor:
        if axis is not None:
            return tensor.movedim(axis, 0)
        return tensor.expand(size if expands else 1, *tensor.shape)

    return tuple(
        function([t if k in state else in_front(t, axis) for k, (t, axis) in enumerate(pairs)])
    )
