"""A few blocks' iterations, from one call of the prior to the next."""

import numpy as np

from gfd_torch.solvers.message_passing.kernel import amp, ep, links
from gfd_torch.solvers.message_passing.kernel.workspace import (
    CHECKING,
    CONVERGED,
    EXHAUSTED,
    ITERATING,
    Workspace,
)
from gfd_torch.solvers.vector.compiler import by_reference, compiled


@compiled
def _update(work: Workspace, b: int, belief: np.ndarray) -> None:
    state, settings, observed_all = work.state, work.settings, links.observes_all_links(work, b)
    moved = ep.update(work, b, belief) if settings.is_ep else amp.update(work, b, belief)
    for n in range(len(belief)):
        moved, state.belief[b, n] = max(moved, abs(belief[n] - state.belief[b, n])), belief[n]
    state.iterations[b] += 1
    if moved < settings.tol and observed_all:
        state.stage[b] = CONVERGED
    elif state.iterations[b] == settings.max_iterations:
        state.stage[b] = EXHAUSTED
    else:
        # The last iteration observes every link, whether or not the block has settled.
        is_last = state.iterations[b] == settings.max_iterations - 1
        state.stage[b] = CHECKING if moved < 1.5 * settings.tol or is_last else ITERATING


def advance(workspace: Workspace, beliefs: np.ndarray, count: int, starting: bool) -> int:
    """Takes in the `beliefs` that the prior made of each block's `llr`, and makes the next. A block
    that has stopped keeps the `llr` of its answer. Returns how many are still going."""
    work, going = by_reference(workspace), 0
    state, is_ep = work.state, work.settings.is_ep
    for b in range(count):
        if starting:
            links.begin(work, b)
            if is_ep:
                ep.begin(work, b)
        elif state.stage[b] > CHECKING:
            continue
        else:
            _update(work, b, beliefs[b])
        has_stopped = state.stage[b] > CHECKING
        if not has_stopped:
            going += 1
        elif not is_ep:
            continue
        for j in range(state.evidence.shape[1]):
            if has_stopped:
                ep.finish(work, b, j)
            elif is_ep:
                ep.observe(work, b, j)
            else:
                amp.observe(work, b, j)
            for n in range(state.llr.shape[1]):
                state.llr[b, n] = state.evidence[b, j, n] + (state.llr[b, n] if j else 0.0)
    return going
