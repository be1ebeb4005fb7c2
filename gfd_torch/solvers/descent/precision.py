"""Runs the torch backend's fast schedule, in single precision where that is safe."""

import torch
from torch import Tensor

from gfd_torch._checks import has_values
from gfd_torch.signals import Structure
from gfd_torch.solvers.descent import candidates, parallel
from gfd_torch.solvers.descent.criteria import Likelihood
from gfd_torch.solvers.descent.model import Model
from gfd_torch.solvers.descent.problem import Problem
from gfd_torch.solvers.descent.whitening import whitened_start
from gfd_torch.solvers.iteration import SINGLE_PRECISION_TOL, take_blocks
from gfd_torch.solvers.problem import Solution

# Single precision's error in s and q is about 6e-8 times the conditioning. This many times `tol`
# keeps that near a hundredth of `tol`. A block that is worse conditioned is done again in double.
_CONDITION_PER_TOL = 2e5


def condition_limit_for(tol: float) -> float:
    return _CONDITION_PER_TOL * min(tol, 1e-2)


def tries_single(signal: Structure, received: Tensor, tol: float) -> bool:
    """Whether to start in single precision, for a tensor [..., L, M or L] of the call."""
    # Whitening gives each offset its own columns, which is the dearer way for a fine grid. Free
    # phases all change at each choice, by less than a sum over the devices would resolve.
    rows = received.shape[-2]
    suits = signal.num_offsets(rows) <= rows and not (
        signal.rician_factor and signal.rician_phase == "unknown"
    )
    return suits and tol >= SINGLE_PRECISION_TOL and not _rounds_products(received)


def solve(problem: Problem, max_sweeps: int, tol: float, single: bool) -> Solution:
    if not single:
        return _solve(problem, max_sweeps, tol, None)
    found = _solve(problem, max_sweeps, tol, condition_limit_for(tol))
    if not has_values(found.activity):
        return found
    abandoned = found.activity[:, 0].isnan().nonzero()[:, 0]
    # A block takes twice the memory in double precision.
    for rows in abandoned.split(max(len(found.activity) // 2, 1)) if len(abandoned) else ():
        again = _solve(take_blocks(problem, rows), max_sweeps, tol, None)
        found = Solution._make(
            None if old is None or new is None else old.index_copy(0, rows, new)
            for old, new in zip(found, again, strict=True)
        )
    return found


def _solve(
    problem: Problem, max_sweeps: int, tol: float, condition_limit: float | None
) -> Solution:
    """In double precision if there is no `condition_limit`."""
    # With no tolerance these are the very sweeps that UnrolledCD starts from.
    warm_up = parallel.WARM_UP if tol else 0
    if problem.arrivals is not None:
        return candidates.solve(problem, True, max_sweeps, tol, warm_up, condition_limit)
    if condition_limit is None:
        model = Model.of(problem)
        start = parallel.first_guess(model)
    else:
        model, start = whitened_start(problem, condition_limit)
    return parallel.solve(Likelihood(), model, start, max_sweeps, tol, warm_up)


def _rounds_products(example: Tensor) -> bool:
    """Whether torch may do single-precision products in TF32 or bfloat16 where this tensor is.

    The setting belongs to the whole process, so overriding it would affect the user's threads.
    """
    backend = torch.backends.cuda if example.is_cuda else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if setting is None:  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"
    return setting not in ("none", "ieee")
