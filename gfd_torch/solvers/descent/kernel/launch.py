"""Runs the kernel on torch's threads, in single precision where that is safe."""

import logging
import math
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numba.core import event

from gfd_torch.priors.polynomial import LogPrior
from gfd_torch.solvers.descent.kernel.descent import CONVERGED, IMPRECISE, solve_blocks
from gfd_torch.solvers.descent.kernel.workspace import Settings, SignalSpace, Terms, Workspace
from gfd_torch.solvers.descent.problem import Problem
from gfd_torch.solvers.problem import Solution
from gfd_torch.solvers.vector.compiler import entry_point

_DRIFT_LIMITS = {np.complex64: 200.0, np.complex128: 1e4}
# Single precision's error in s and q is about 6e-8 times the conditioning. This many times `tol`
# keeps that near a hundredth of `tol`. A block that is worse conditioned is done again in double.
_CONDITION_PER_TOL = 2e5
_SINGLE_PRECISION_TOL = 5e-4
_LARGEST_KEPT, _kept = 2**21, threading.local()


class _CompileNotice(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__code__ is solve_blocks.__code__:
            logging.getLogger("gfd_torch").warning(
                "gfd_torch is compiling its CPU kernel. This takes up to a minute, and is cached."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def solve(problem: Problem, fast: bool, max_sweeps: int, tol: float) -> Solution:
    (blocks, aps, devices), length = problem.gains.shape, problem.covariance.shape[-1]
    arrivals = problem.arrivals
    pilots = problem.pilots[:1] if problem.pilots.stride(0) == 0 else problem.pilots
    tensors = (problem.covariance, pilots, problem.gains, problem.mean, problem.stiffness)
    inputs = tuple(map(_array, tensors))
    activity, powers = np.empty((blocks, devices)), np.empty((blocks, aps, length))
    sweeps, status = np.zeros(blocks, np.int64), np.full(blocks, IMPRECISE)
    terms = _terms(problem.log_prior)
    upper = 1.0 if problem.known_gains else math.inf

    chosen = None if arrivals is None else np.zeros((blocks, devices), np.int64)

    def run(dtype: Any, pieces: Iterator[np.ndarray]) -> None:
        if arrivals is None or chosen is None:
            work, space = _workspace(aps, length, devices, dtype), None
        else:
            work = Workspace.allocate(aps, length, devices, dtype, arrivals.model)
            space = SignalSpace.allocate(work, arrivals, inputs[1], chosen)
        limit = _CONDITION_PER_TOL * min(tol, 1e-2) if dtype is np.complex64 else math.inf
        settings = Settings(
            fast, problem.joint, upper, max_sweeps, tol, _DRIFT_LIMITS[dtype], limit
        )
        kernel = entry_point(solve_blocks, dtype.__name__ + "_signals" * (space is not None))
        for piece in pieces:
            kernel(piece, work, settings, terms, space, inputs, (activity, powers, sweeps, status))

    single = fast and tol >= _SINGLE_PRECISION_TOL
    for dtype in (np.complex64, np.complex128) if single else (np.complex128,):
        pending = np.flatnonzero(status == IMPRECISE)
        threads = min(torch.get_num_threads(), len(pending))
        if threads == 1:
            run(dtype, iter([pending]))
        elif threads:
            # Threads share small pieces, as blocks differ in cost. A pool of our own, made per
            # call, leaves torch's thread count alone and survives a fork.
            pieces = iter(np.array_split(pending, min(len(pending), 16 * threads)))
            with ThreadPoolExecutor(threads - 1) as pool:
                helpers = [pool.submit(run, dtype, pieces) for _ in range(threads - 1)]
                run(dtype, pieces)
                for helper in helpers:
                    helper.result()
    activity[status == IMPRECISE] = np.nan  # the detector turns this into an error
    found = Solution(*map(torch.from_numpy, (activity, powers, sweeps, status == CONVERGED)))
    return found if chosen is None else found._replace(candidate=torch.from_numpy(chosen))


def _workspace(aps: int, length: int, devices: int, dtype: Any) -> Workspace:
    """A thread keeps its last one if that is small, for callers who come one block at a time."""
    key = (aps, length, devices, dtype)
    if aps * length * (devices + length) > _LARGEST_KEPT:
        return Workspace.allocate(*key)
    if getattr(_kept, "key", None) != key:
        _kept.work, _kept.key = Workspace.allocate(*key), key
    return _kept.work


def _array(tensor: torch.Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _terms(log_prior: LogPrior) -> Terms:
    linear, members, coefficient, flipped = map(_array, log_prior)
    first = np.zeros(len(linear) + 1, np.int64)
    if not len(members):
        return Terms(linear, members, coefficient, flipped, first, first[:0])
    term, slot = np.nonzero(members >= 0)
    device = members[term, slot]
    np.cumsum(np.bincount(device, minlength=len(linear)), out=first[1:])
    return Terms(linear, members, coefficient, flipped, first, term[device.argsort(kind="stable")])
