"""Approximate message passing for multiple measurement vectors, with the MMSE denoiser."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.linalg import energy, scale_rows
from gfd_torch.solvers.message_passing.links import Links


class State(NamedTuple):
    belief: Tensor  # [B, N]
    estimate: Tensor  # X, [B, J, K, L]
    residual: Tensor  # Z, [B, J, L, L]


def begin(links: Links) -> State:
    return State(torch.zeros_like(links.unmodelled[:, 0]), links.zeros(), links.signal)


def effective_noise(state: State) -> Tensor:
    """τ², [B, J, 1]. It cannot truly be below the noise, which is 1."""
    return energy(state.residual).mean(-1, keepdim=True).double().clamp(min=1.0)


def step(
    links: Links,
    state: State,
    posterior: Callable[[Tensor], Tensor],
    damping: Tensor | float,
    onsager_scale: Tensor | float = 1.0,
    noise_scale: Tensor | float = 1.0,
) -> tuple[State, Tensor]:
    """One iteration, and how far it moved. `damping` is the share of the new X and Z taken."""
    noise = effective_noise(state)
    rows = state.estimate + links.correlate(state.residual)
    observed, variance = energy(rows).double(), noise * noise_scale
    belief = posterior(links.evidence(observed, variance, links.num_antennas))
    shrink, derivative = links.denoise(observed, variance, belief)
    estimate = scale_rows(rows, shrink)
    onsager = onsager_scale * derivative.sum(-1, keepdim=True) / links.signal.shape[-2]
    # Z is formed from the undamped X: damping both in series lags, and converges more slowly.
    residual = links.residual(estimate) + scale_rows(state.residual, onsager)
    share = damping * torch.ones_like(noise)
    new = State(
        belief,
        scale_rows(estimate - state.estimate, share, plus=state.estimate),
        scale_rows(residual - state.residual, share, plus=state.residual),
    )
    # While a strong device is still being cancelled, τ falls and no belief moves.
    noise_change = (effective_noise(new) / noise).log().abs().amax((1, 2))
    return new, (belief - state.belief).abs().amax(1).maximum(noise_change)


def finish_with_channels(links: Links, state: State) -> tuple[Tensor, Tensor]:
    return state.belief, links.by_device(state.estimate)
