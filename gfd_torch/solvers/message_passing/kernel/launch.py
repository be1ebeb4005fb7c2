"""Runs the compiled AMP or EP on torch's threads. The prior stays in torch, so any prior serves."""

import numpy as np
import torch
from torch import Tensor

from gfd_torch.solvers.message_passing.ep import Posterior
from gfd_torch.solvers.message_passing.kernel.iteration import advance
from gfd_torch.solvers.message_passing.kernel.workspace import (
    CONVERGED,
    Inputs,
    Settings,
    Workspace,
)
from gfd_torch.solvers.problem import Solution
from gfd_torch.solvers.vector.compiler import entry_point
from gfd_torch.solvers.vector.memory import allocate, as_array, padded
from gfd_torch.solvers.vector.threads import Pieces, share

# Blocks share each call of the prior, as many as hold this many values between them.
_VALUES_TOGETHER = 2**18


def solve(
    root: Tensor,
    pilots: Tensor,
    power: Tensor,
    posterior: Posterior,
    antennas: int,
    damping: float,
    max_iterations: int,
    tol: float,
    marginals: Tensor | None = None,
    floor: tuple[Tensor, Tensor] | None = None,
    corrects_level: bool = False,
    estimates: bool = False,
) -> Solution:
    """It is EP if given the `marginals`, and the mean and the variance of the `floor`.

    With `estimates`, the solution's `channels` are those of `root` under unit pilots.
    """
    (blocks, aps, devices), zeros = power.shape, power.new_zeros
    moments = (zeros(1, 1),) * 2 if floor is None else (part[..., 0] for part in floor)
    pilots = pilots[:1] if pilots.stride(0) == 0 else pilots
    given = root, pilots, power, zeros(devices) if marginals is None else marginals, *moments
    inputs = Inputs(*map(as_array, given))
    settings = Settings(floor is not None, antennas, damping, max_iterations, tol, corrects_level)
    kernel = entry_point(advance, "AMP and EP", 10)
    size = min(max(_VALUES_TOGETHER // (aps * devices * root.shape[2]), 1), blocks)
    length, rank = root.shape[2:]
    sizes = {"J": aps, "N": devices, "L": length, "R": padded(length), "r": padded(rank)}
    belief, iterations = np.empty((blocks, devices)), np.empty(blocks, np.int64)
    converged = np.empty(blocks, np.bool_)
    rows = np.empty((blocks, aps, devices, rank), np.complex64) if estimates else None

    def run(pieces: Pieces) -> None:
        work = allocate(Workspace, settings=settings, inputs=inputs, b=size, **sizes)
        state = work.state
        for own in pieces:
            count, llr = len(own), torch.from_numpy(state.llr[: len(own)])
            state.block[:count] = own
            going = kernel(work, state.llr, count, True)
            while going and not pieces.is_stopped:
                going = kernel(work, as_array(posterior(llr)), count, False)
            if count:
                belief[own], iterations[own] = as_array(posterior(llr)), state.iterations[:count]
                converged[own] = state.stage[:count] == CONVERGED
            if count and rows is not None:
                rows[own] = _estimates(work, belief[own])[..., :rank]

    share(kernel, np.arange(blocks), torch.no_grad()(run), size)
    counts = map(torch.from_numpy, (iterations, converged))
    channels = None if rows is None else torch.from_numpy(rows)
    return Solution(torch.from_numpy(belief), None, *counts, channels=channels)


def _estimates(work: Workspace, belief: np.ndarray) -> np.ndarray:
    """The rows of the blocks that have just stopped. Those of links left out may hold anything."""
    state, held = work.state, slice(len(belief))
    if not work.settings.is_ep:
        return np.where(state.is_tracked[held, ..., None], state.mean[held], 0)
    power, is_observed = work.inputs.power[state.block[held]], state.is_observed[held]
    shrink = belief[:, None] * power / np.where(is_observed, power + state.tau[held], np.inf)
    return np.where(is_observed[..., None], state.rows[held], 0) * shrink[..., None]
