"""Runs the kernel on torch's threads, in single precision where that is safe."""

import math
import threading
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch

from gfd_torch.solvers.descent.kernel.descent import CONVERGED, IMPRECISE, solve_blocks
from gfd_torch.solvers.descent.kernel.workspace import Settings, SignalSpace, Workspace
from gfd_torch.solvers.descent.precision import condition_limit_for
from gfd_torch.solvers.descent.problem import LIKELIHOOD, Problem
from gfd_torch.solvers.iteration import SINGLE_PRECISION_TOL
from gfd_torch.solvers.problem import Solution
from gfd_torch.solvers.vector.compiler import Kernel, entry_point
from gfd_torch.solvers.vector.memory import as_array
from gfd_torch.solvers.vector.prior import Terms
from gfd_torch.solvers.vector.threads import Pieces, share

_DRIFT_LIMITS = {np.complex64: 200.0, np.complex128: 1e4}
# See `start._sort_links`. At a tighter `tol` than single precision serves, no link is weak.
_WEAK_SHARE = 0.1
_LARGEST_KEPT, _kept = 2**21, threading.local()


def solve(
    problem: Problem, fast: bool, max_sweeps: int, tol: float, criterion: int = LIKELIHOOD
) -> Solution:
    (blocks, aps, devices), length = problem.gains.shape, problem.covariance.shape[-1]
    arrivals = problem.arrivals
    pilots = problem.pilots[:1] if problem.pilots.stride(0) == 0 else problem.pilots
    tensors = (problem.covariance, pilots, problem.gains, problem.mean, problem.stiffness)
    inputs = tuple(map(as_array, tensors))
    activity, powers = np.empty((blocks, devices)), np.empty((blocks, aps, length))
    sweeps, status = np.zeros(blocks, np.int64), np.full(blocks, IMPRECISE)
    start = None if problem.start is None else as_array(problem.start)
    terms = Terms.of(problem.log_prior)
    upper = 1.0 if problem.known_gains and criterion == LIKELIHOOD else math.inf
    loose = fast and tol >= SINGLE_PRECISION_TOL

    chosen = None if arrivals is None else np.zeros((blocks, devices), np.int64)

    def run(kernel: Kernel, dtype: Any, pieces: Pieces) -> None:
        if arrivals is None or chosen is None:
            work, space = _workspace(aps, length, devices, dtype), None
        else:
            work = Workspace.of(aps, length, devices, dtype, arrivals.model)
            space = SignalSpace.of(work, arrivals, chosen)
        limit = condition_limit_for(tol) if dtype is np.complex64 else math.inf
        settings = Settings(
            criterion=criterion,
            fast=fast,
            joint=problem.joint,
            has_start=start is not None,
            upper=upper,
            known_gains=problem.known_gains,
            max_sweeps=max_sweeps,
            tol=tol,
            drift_limit=_DRIFT_LIMITS[dtype],
            condition_limit=limit,
            weak_share=_WEAK_SHARE if loose and space is None else 0.0,
        )
        work = work._replace(settings=settings, prior=terms)
        for piece in pieces:
            if start is not None:
                activity[piece] = start[piece]
            kernel(piece, work, space, (*inputs, activity, powers, sweeps, status))

    name, seconds = ("descent", 10) if chosen is None else ("descent under signal models", 20)
    single = entry_point(solve_blocks, name, 2 * seconds)
    double = entry_point(solve_blocks, f"{name} in double precision", seconds)
    if loose:
        share(single, np.arange(blocks), partial(run, single, np.complex64))
    # Any later block may need double precision, and one wait is better than one in mid-run.
    if single.missed_cache:
        double.notice = None
    if single.missed_cache or (status == IMPRECISE).any():
        share(double, np.flatnonzero(status == IMPRECISE), partial(run, double, np.complex128))
    activity[status == IMPRECISE] = np.nan  # the detector turns this into an error
    found = Solution(*map(torch.from_numpy, (activity, powers, sweeps, status == CONVERGED)))
    return found if chosen is None else found._replace(candidate=torch.from_numpy(chosen))


def _workspace(aps: int, length: int, devices: int, dtype: Any) -> Workspace:
    """A thread keeps its last two small ones, for callers who come one block at a time."""
    if not hasattr(_kept, "workspace"):
        _kept.workspace = lru_cache(2)(Workspace.of)
    is_small = aps * length * (devices + length) <= _LARGEST_KEPT
    return (_kept.workspace if is_small else Workspace.of)(aps, length, devices, dtype)
