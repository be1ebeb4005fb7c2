"""Expectation propagation, with a Gaussian site CN(m, v I) for each device's row at each AP."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.linalg import add_diagonal, energy, inverse_root, scale_rows, weighted_gram
from gfd_torch.solvers.message_passing.links import Links

# Matching an undecided device's moments can ask for an infinite or negative variance.
_VARIANCE_CAP = 3.0
# When successive updates have a cosine below _SWING, a block's damping shrinks by _BRAKE.
_SWING, _BRAKE, _LEAST_DAMPING = -0.1, 0.6, 0.2
_FADE = 0.6


class State(NamedTuple):
    belief: Tensor  # [B, N]
    mean: Tensor  # m, [B, J, K, L]
    variance: Tensor  # v, [B, J, K]
    heading: Tensor  # [B, J, K], the last relative change asked of v
    damping: Tensor  # [B, 1, 1]
    floor: Tensor  # [B, J, 1], the white part of the covariance
    interference_variance: Tensor  # [B, J, 1], the variance of the interference power
    ceiling: Tensor  # [B, J, K], the most that v may be
    steadying: Tensor | None = None  # [B, 1, 1], the share of `_level_error` that is corrected


def begin(
    links: Links,
    marginals: Tensor,
    interference: Tensor,
    interference_variance: Tensor,
    damping: float,
) -> State:
    """Starts from the prior. Links that are not modelled join the interference."""
    unmodelled = links.unmodelled / links.signal.shape[-2]
    floor = 1 + interference + (unmodelled * marginals).sum(-1, keepdim=True)
    interference_variance = interference_variance + (unmodelled.square() * marginals).sum(
        -1, keepdim=True
    )
    # No device can hold far more power than was received, whatever its gain claims.
    received = energy(links.signal).sum(-1, keepdim=True).double() + 1
    power = links.power.minimum(100 * received)
    belief = marginals.expand(len(power), -1)
    variance = power * marginals[links.device]
    share = torch.full_like(floor[:, :1], damping)
    return State(
        belief,
        links.zeros(),
        variance,
        variance * 0,
        share,
        floor,
        interference_variance,
        _VARIANCE_CAP * power,
    )


def step(links: Links, state: State, posterior: Callable[[Tensor], Tensor]) -> tuple[State, Tensor]:
    """One parallel update of every site, and how far it moved."""
    # Σ and s span the whole range of gains, so they are always in double precision.
    sigma = weighted_gram(links.exact_conjugates, state.variance).mT
    root = inverse_root(add_diagonal(sigma, state.floor))
    whitened = links.exact_conjugates @ root.mH
    s = energy(whitened).clamp(min=1e-30)

    # The cavity: the row as the other sites let us see it, through noise of variance τ.
    residual = root @ links.residual(state.mean).to(root)
    filtered = whitened.to(state.mean) @ residual.to(state.mean)
    rows = scale_rows(filtered, 1 / s, plus=state.mean)
    # For a strong device 1/s - v cancels, and then only its lower bounds can be trusted.
    tau = (1 / s - state.variance).maximum(state.floor).maximum(1e-10 * state.variance)
    observed = energy(rows).double()
    # Real interference is not white: along any one filter its power is off by a variance of
    # 2σ², which no number of antennas averages away. The evidence is worth that much less.
    inverse_level = energy(root.mH @ root).sum(-1, keepdim=True) / energy(root).sum(
        -1, keepdim=True
    )
    effective_antennas = 1 / (
        1 / links.num_antennas + 2 * state.interference_variance * inverse_level.square()
    )
    level = 1.0 if state.steadying is None else _level_error(links, state, observed, tau)
    belief = posterior(links.evidence(observed, tau * level, effective_antennas))

    shrink, spread = links.denoise(observed, tau, belief)
    variance = (tau * spread / (1 - spread).clamp(min=1e-15)).minimum(state.ceiling)
    pull = shrink - (1 - shrink) * variance / tau
    heading = (variance - state.variance) / (variance + state.variance + tau)
    # Parallel updates can swing between too many and too few devices. Damp a block that does.
    turn = torch.cosine_similarity(heading.flatten(1), state.heading.flatten(1))[:, None, None]
    braked = (state.damping * _BRAKE).clamp(min=_LEAST_DAMPING).minimum(state.damping)
    damping = torch.where(turn < _SWING, braked, state.damping)
    new = state._replace(
        belief=belief,
        mean=scale_rows(rows, damping * pull, plus=scale_rows(state.mean, 1 - damping)),
        variance=state.variance.lerp(variance, damping),
        heading=heading,
        damping=damping,
        steadying=None if state.steadying is None else state.steadying * _FADE,
    )
    # Beliefs can saturate and stand still while the sites are far from settled.
    change = (new.variance - state.variance) / (state.variance + tau)
    # In a swing, many sites each move too little to notice, while their sum still moves far.
    together = change.sum(-1).abs().amax(1) / (2 * links.signal.shape[-2])
    settling = change.abs().amax((1, 2)).maximum(together)
    if state.steadying is not None:
        settling = settling.maximum(torch.as_tensor(level).log().abs().amax((1, 2)))
    return new, (belief - state.belief).abs().amax(1).maximum(settling)


def _level_error(links: Links, state: State, observed: Tensor, tau: Tensor) -> Tensor:
    """The power that an AP's links show, over what the sites lead it to expect, [B, J, 1].

    Evidence that is summed over taps is so sharp that a small error in this level turns every
    device on, or off, at once. Correcting it steadies the start. The correction fades, because
    few links measure the level poorly.
    """
    assert state.steadying is not None
    expected, modelled = tau + links.of_devices(state.belief) * links.power, links.power > 0
    total = (observed / expected * modelled).sum(-1, keepdim=True)
    return ((total + 1e-3) / (modelled.sum(-1, keepdim=True) + 1e-3)) ** state.steadying
