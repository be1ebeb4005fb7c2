"""A detector under `torch.vmap`, whose hidden axis becomes one more leading axis of blocks.

So a mapped call is an eager one, with its kernels, checks and early stops. Only where parameters or
buffers differ along that axis, or each sample wants its own gradient by them, does it loop.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gfd_torch.detectors import transforms
from gfd_torch.detectors.calls import Call, gradients, is_continuous


def apply(run: Callable[[Call, Sequence[Tensor]], Any], call: Call, tensors: list[Tensor]) -> Any:
    """As `run(call, tensors)`, which need not know of vmap."""
    if not any(map(transforms.is_mapped, tensors)):
        return run(call, tensors)
    ranks = call.core_ranks()
    for name, tensor, rank in zip(call.names, tensors, ranks, strict=False):
        if tensor.dim() < rank and name != "noise_power":
            raise ValueError(
                f"Expected `{name}` to have at least {rank} axes beside that of vmap, but each "
                f"sample has the shape {[*tensor.shape]}. Map over its leading axis of blocks."
            )
    # The arguments get as many leading axes each, so that another can go in front.
    leading = [tensor.dim() - rank for tensor, rank in zip(tensors, ranks, strict=False)]
    aligned = [t[(None,) * (max(leading) - own)] for t, own in zip(tensors, leading, strict=False)]
    job = _Job(partial(run, call), range(len(ranks), len(tensors)))
    return job([*aligned, *tensors[len(ranks) :]])


@dataclass
class _Job:
    """A detector's call, or a derivative of one."""

    function: Callable[[Sequence[Tensor]], Sequence[Any]]
    state: Sequence[int]  # the places of the tensors that have no leading axes
    is_derivative: bool = False
    must_loop: bool = False

    def __call__(self, tensors: Sequence[Tensor]) -> Sequence[Any]:
        if not (self.is_derivative or any(map(transforms.is_mapped, tensors))):
            return self.function(tensors)
        watched = transforms.derivative_follows.get() or transforms.is_differentiating()
        with transforms.setting(transforms.derivative_follows, watched):
            return _Mapped.apply(self, *tensors)

    def differentiable(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        if self.is_derivative:
            raise RuntimeError(
                "A detector has no second derivative inside vmap. It is batched already, so pass "
                "the blocks along a leading axis, or put vmap inside the derivatives."
            )
        return list(filter(is_continuous, self.function(tensors)))


class _Mapped(torch.autograd.Function):
    @staticmethod
    def forward(job: _Job, *tensors: Tensor) -> Any:
        return tuple(job.function(tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Sequence[Any]) -> None:
        ctx.job, *tensors = inputs
        ctx.continuous = [is_continuous(field) for field in output]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], job: _Job, *tensors: Tensor) -> Any:
        pairs, size = list(zip(tensors, axes[1:], strict=True)), info.batch_size
        if job.must_loop or any(pairs[k][1] is not None for k in job.state):
            samples = [
                job([t if axis is None else t.select(axis, k) for t, axis in pairs])
                for k in range(size)
            ]
            fields = zip(*samples, strict=True)
            return tuple(None if each[0] is None else torch.stack(each) for each in fields), 0

        def in_front(tensor: Tensor, axis: int | None) -> Tensor:
            if axis is not None:
                return tensor.movedim(axis, 0)
            # Each sample has its own derivative by a tensor that they share.
            return tensor.expand(size if job.is_derivative else 1, *tensor.shape)

        moved = [t if k in job.state else in_front(t, axis) for k, (t, axis) in enumerate(pairs)]
        return tuple(job(moved)), 0

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> Any:
        job, tensors, wanted = ctx.job, ctx.saved_tensors, ctx.needs_input_grad[1:]

        def pull(given: Sequence[Tensor]) -> list[Tensor]:
            count = len(tensors)
            return gradients(job.differentiable, given[:count], wanted, given[count:])

        weights = tuple(w for w, keep in zip(weights, ctx.continuous, strict=True) if keep)
        by_state = any(wanted[k] for k in job.state)
        derivative = _Job(pull, job.state, is_derivative=True, must_loop=by_state)
        found = iter(derivative([*tensors, *weights]))
        return None, *(next(found) if is_wanted else None for is_wanted in wanted)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Any) -> Any:
        job, tensors, count = ctx.job, ctx.saved_tensors, len(tangents)
        moving = [k for k in range(count) if tangents[k] is not None and is_continuous(tensors[k])]

        def push(given: Sequence[Tensor]) -> Any:
            def fields(*values: Tensor) -> list[Tensor]:
                moved = dict(zip(moving, values, strict=True))
                return job.differentiable([moved.get(k, given[k]) for k in range(count)])

            at = tuple(given[k].contiguous() for k in moving)
            return torch.func.jvp(fields, at, tuple(given[count:]))[1]

        state = [*job.state, *(place for place, k in enumerate(moving, count) if k in job.state)]
        given = [*tensors, *(tangents[k] for k in moving)]
        found = iter(_Job(push, state, is_derivative=True)(given))
        return tuple(next(found) if keep else None for keep in ctx.continuous)
