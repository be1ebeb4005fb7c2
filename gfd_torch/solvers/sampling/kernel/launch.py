"""Runs the compiled sampler on torch's threads."""

from functools import cache

import numpy as np
import torch

from gfd_torch.priors.polynomial import LogPrior
from gfd_torch.solvers.problem import Solution
from gfd_torch.solvers.sampling.kernel.chain import sample_blocks
from gfd_torch.solvers.sampling.kernel.randomness import QUANTILES
from gfd_torch.solvers.sampling.kernel.workspace import Workspace
from gfd_torch.solvers.sampling.problem import ROUNDS, Problem, Schedule
from gfd_torch.solvers.vector.compiler import entry_point
from gfd_torch.solvers.vector.memory import as_array
from gfd_torch.solvers.vector.prior import Terms
from gfd_torch.solvers.vector.threads import Pieces, share

# A long chain returns to Python, which can then see Ctrl-C, after this many epochs, or after fewer
# once they have visited this many entries of the columns.
_MOST_EPOCHS_PER_CALL, _ENTRIES_PER_CALL = 256, 2**21


def sample(problem: Problem, schedule: Schedule, seed: int) -> Solution:
    (blocks, aps, length, _), devices = problem.root.shape, problem.gains.shape[-1]
    columns = problem.columns[:1] if problem.columns.stride(0) == 0 else problem.columns
    unknown = torch.full_like(problem.level, -1.0)
    moments = (unknown if part is None else part for part in (problem.mean, problem.variance))
    given = problem.root, columns, problem.gains, problem.start, problem.level, *moments
    inputs = tuple(map(as_array, (*given, problem.excess_dofs(), problem.normalisers())))
    activity, powers = np.zeros((blocks, devices)), np.zeros((blocks, aps, length))
    epochs, converged = np.zeros(blocks, np.int64), np.zeros(blocks, np.bool_)
    chosen = np.zeros((blocks, devices), np.int64)
    outputs = activity, powers, epochs, converged, chosen
    terms = Terms.of(problem.log_prior or LogPrior.from_linear(unknown.new_zeros(devices)))
    key = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0] >> np.uint64(1))
    kernel, infers_rate = entry_point(sample_blocks, "sampling", 20), problem.log_prior is None
    entries, end = aps * length * (columns.shape[-1] + length), schedule.most_epochs + 1
    stride = min(max(_ENTRIES_PER_CALL // entries, 1), _MOST_EPOCHS_PER_CALL)
    firsts = range(-1, end, stride)

    def run(pieces: Pieces) -> None:
        work = Workspace.of(problem, schedule=schedule, prior=terms, quantiles=_quantiles())
        for piece in pieces:
            for first in firsts:
                span = first, min(first + stride, end)
                kernel(piece, span, work, key, infers_rate, inputs, outputs)
                if pieces.is_stopped or converged[piece].all():
                    break

    # A workspace holds one chain, so one that is to be continued must have a piece to itself.
    share(kernel, np.arange(blocks), run, 1 if len(firsts) > 1 else None)
    powers = np.maximum(powers / (ROUNDS * epochs[:, None, None]), 0)
    fields = np.minimum(activity, 1), powers, epochs, converged, chosen
    return Solution(*map(torch.from_numpy, fields))


@cache
def _quantiles() -> np.ndarray:
    middles = (torch.arange(QUANTILES, dtype=torch.float64, device="cpu") + 0.5) / QUANTILES
    values = (2 * middles - 1).erfinv().numpy()
    return (values / np.sqrt(2 * np.mean(values**2))).astype(np.float32)
