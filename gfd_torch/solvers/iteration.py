"""Iterating a batch so that each block stops on its own."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from gfd_torch._checks import has_values
from gfd_torch.priors.polynomial import LogPrior

Data = TypeVar("Data")
State = TypeVar("State")

# Below this tolerance, single precision's rounding is too near it.
SINGLE_PRECISION_TOL = 5e-4


def map_blocks(change: Callable[[Tensor], Tensor], bundle: Any) -> Any:
    """Changes a named tuple's tensors, and those of the named tuples in it. Each has a first axis
    of blocks. Other fields are shared by all blocks."""
    if hasattr(bundle, "_fields") and not isinstance(bundle, LogPrior):
        return type(bundle)(*(map_blocks(change, field) for field in bundle))
    return change(bundle) if isinstance(bundle, Tensor) else bundle


def take_blocks(bundle: Any, rows: Tensor) -> Any:
    return map_blocks(lambda x: x[: len(rows)] if x.stride(0) == 0 else x[rows], bundle)


def where_blocks(chosen: Tensor, new: Any, old: Any) -> Any:
    """`new` where `chosen`, which has the first axes, and `old` elsewhere. Both are tensors, or
    named tuples of them."""
    if isinstance(new, Tensor):
        return new.where(chosen.view(*chosen.shape, *[1] * (new.dim() - chosen.dim())), old)
    if new is None:
        return None
    return type(new)(*(where_blocks(chosen, *pair) for pair in zip(new, old, strict=True)))


def iterate(
    step: Callable[[Data, State], tuple[State, Tensor]],
    data: Data,
    state: State,
    limit: int,
    tol: float,
    finish: Callable[[Data, State], Any] | None = None,
) -> tuple[Any, Tensor, Tensor]:
    """Applies `step`, which also returns how far each block moved, until that is below `tol`.

    Returns the answer, the iteration counts and the convergence flags. The answer is the state's
    first field, or what `finish` makes of the state: a tensor, or a tuple of them. Finished blocks
    leave the batch, at one host synchronisation an iteration; `tol=0` needs none.
    """

    def answer(rows: Tensor) -> Any:
        if finish is None:
            return state[0][rows]  # type: ignore[index]
        if len(rows) == len(pending):
            return finish(data, state)
        return finish(take_blocks(data, rows), take_blocks(state, rows))

    if tol and torch.jit.is_tracing():
        raise ValueError(
            "A trace would keep the number of iterations that its example took, and give wrong "
            "answers for other blocks. Pass tol=0, which runs a fixed number, or do not trace."
        )
    first: Tensor = state[0]  # type: ignore[index]
    pending = torch.arange(len(first), device=first.device)
    counts, converged = torch.full_like(pending, limit), torch.zeros_like(pending, dtype=torch.bool)
    answers, places = [], []
    for count in range(1, limit + 1):
        state, moved = step(data, state)
        if tol == 0 or not has_values(moved):
            continue
        done = moved < tol
        going = (~done).nonzero()[:, 0]
        if len(going) < len(pending):
            counts[pending] = torch.where(done, count, limit)
            converged[pending] = done
            if not len(going):
                break
            ended = done.nonzero()[:, 0]
            answers.append(answer(ended))
            places.append(pending[ended])
            pending, data, state = (
                pending[going],
                take_blocks(data, going),
                take_blocks(state, going),
            )
    last = answer(torch.arange(len(pending), device=pending.device))
    if answers:
        last = _in_order([*answers, last], torch.cat([*places, pending]).argsort())
    return last, counts, converged


def _in_order(pieces: Sequence[Any], order: Tensor) -> Any:
    """Joins tensors, or tuples of them, along the blocks."""
    if isinstance(pieces[0], Tensor):
        return torch.cat(list(pieces))[order]
    return tuple(_in_order(parts, order) for parts in zip(*pieces, strict=True))
