"""Runs the kernel on torch's threads, in single precision where that is safe."""

import math
import threading
from functools import partial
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
    terms = Terms.of(problem.log_prior)
    upper = 1.0 if problem.known_gains and criterion == LIKELIHOOD else math.inf
    loose = fast and tol >= SINGLE_PRECISION_TOL

    chosen = None if arrivals is None else np.zeros((blocks, devices), np.int64)

    def run(dtype: Any, pieces: Pieces) -> None:
        if arrivals is None or chosen is None:
            work, space = _workspace(aps, length, devices, dtype), None
        else:
            work = Workspace.allocate(aps, length, devices, dtype, arrivals.model)
            space = SignalSpace.allocate(work, arrivals, chosen)
        limit = condition_limit_for(tol) if dtype is np.complex64 else math.inf
        settings = Settings(
            criterion=criterion,
            fast=fast,
            joint=problem.joint,
            upper=upper,
            known_gains=problem.known_gains,
            max_sweeps=max_sweeps,
            tol=tol,
            drift_limit=_DRIFT_LIMITS[dtype],
            condition_limit=limit,
            weak_share=_WEAK_SHARE if loose and space is None else 0.0,
        )
        kernel = _kernel(dtype, space is not None)
        for piece in pieces:
            kernel(piece, work, settings, terms, space, inputs, (activity, powers, sweeps, status))

    def solve_in(dtype: Any, which: np.ndarray) -> None:
        share(_kernel(dtype, chosen is not None), which, partial(run, dtype))

    if loose:
        solve_in(np.complex64, np.arange(blocks))
    # Any later block may need double precision, and one wait is better than one in mid-run.
    compiles_both = loose and _kernel(np.complex64, chosen is not None).missed_cache
    if compiles_both:
        _kernel(np.complex128, chosen is not None).notice = None
    if compiles_both or (status == IMPRECISE).any():
        solve_in(np.complex128, np.flatnonzero(status == IMPRECISE))
    activity[status == IMPRECISE] = np.nan  # the detector turns this into an error
    found = Solution(*map(torch.from_numpy, (activity, powers, sweeps, status == CONVERGED)))
    return found if chosen is None else found._replace(candidate=torch.from_numpy(chosen))


def _kernel(dtype: Any, has_signal_model: bool) -> Kernel:
    is_single = dtype is np.complex64
    variant = "descent" + " in double precision" * (not is_single)
    seconds = 10 * (1 + is_single) * (1 + has_signal_model)
    return entry_point(solve_blocks, variant + " under signal models" * has_signal_model, seconds)


def _workspace(aps: int, length: int, devices: int, dtype: Any) -> Workspace:
    """A thread keeps its last one if that is small, for callers who come one block at a time."""
    key = (aps, length, devices, dtype)
    if aps * length * (devices + length) > _LARGEST_KEPT:
        return Workspace.allocate(*key)
    if getattr(_kept, "key", None) != key:
        _kept.work, _kept.key = Workspace.allocate(*key), key
    return _kept.work
