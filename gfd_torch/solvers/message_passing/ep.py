"""Expectation propagation, with a Gaussian site CN(m, v I) for each device's row at each AP.

It iterates under white interference, whose level it estimates as it goes. Then it fits the
interference's full covariance once, and reads the probabilities through that. Fitting it in every
iteration would let it absorb whatever a belief has wrong, and so confirm that belief.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch.solvers.linalg import add_diagonal, energy, inverse_root, scale_rows, weighted_gram
from gfd_torch.solvers.message_passing.links import Links

# Matching an undecided device's moments can ask for an infinite or negative variance.
VARIANCE_CAP = 3.0
# A block oscillates if the cosine between its successive updates is below this.
OSCILLATION_COSINE = -0.1
# Its damping is then multiplied by the first of these, down to the second.
DAMPING_DECAY, LEAST_DAMPING = 0.6, 0.2
# The factor by which the correction of `_level_error` shrinks in each iteration.
LEVEL_CORRECTION_DECAY = 0.6
# The noise floor stays at its prior mean for this many iterations, while the sites still oscillate.
FLOOR_WARM_UP = 4
# The share of the interference's variance that its covariance is fitted with. What the fit does to
# a link is undone to first order only, which would not be enough for all of it.
FITTED_SHARE = 0.5

Posterior = Callable[[Tensor], Tensor]


class State(NamedTuple):
    belief: Tensor  # [B, N]
    mean: Tensor  # m, [B, J, K, L]
    variance: Tensor  # v, [B, J, K]
    variance_step: Tensor  # [B, J, K], the last relative change in v, before damping
    damping: Tensor  # [B, 1, 1]
    floor: Tensor  # [B, J, 1], the noise floor: noise plus white interference
    expected_floor: Tensor  # [B, J, 1], its prior mean
    interference_variance: Tensor  # [B, J, 1], the variance of the interference power
    max_variance: Tensor  # [B, J, K], the most that v may be
    level_correction: Tensor | None = None  # [B, 1, 1], the share of `_level_error` to correct
    iterations: int = 0


def prior_floor(
    unmodelled: Tensor, marginals: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The floor's mean and variance, [B, J, 1]. Links that are not modelled join the interference;
    `unmodelled` [B, J, N] has their powers in one dimension."""
    floor = 1 + mean + (unmodelled * marginals).sum(-1, keepdim=True)
    return floor, variance + (unmodelled.square() * marginals).sum(-1, keepdim=True)


def begin(
    links: Links,
    marginals: Tensor,
    interference: Tensor,
    interference_variance: Tensor,
    damping: float,
) -> State:
    """Starts from the prior."""
    unmodelled = links.unmodelled / links.signal.shape[-2]
    floor, floor_variance = prior_floor(unmodelled, marginals, interference, interference_variance)
    # No device can hold far more power than was received, whatever its gain claims.
    received = energy(links.signal).sum(-1, keepdim=True).double() + 1
    power = links.power.minimum(100 * received)
    variance = power * marginals[links.device]
    return State(
        belief=marginals.expand(power.shape[0], -1),
        mean=links.zeros(),
        variance=variance,
        variance_step=variance * 0,
        damping=torch.full_like(floor[:, :1], damping),
        floor=floor,
        expected_floor=floor,
        interference_variance=floor_variance,
        max_variance=VARIANCE_CAP * power,
    )


class _Fit(NamedTuple):
    """The model Σ = C Cᴴ against what the sites' means leave of the signal."""

    root: Tensor  # C⁻¹
    residual: Tensor  # C⁻¹ times what is left
    inverse: Tensor  # Σ⁻¹
    filtered: Tensor  # Σ⁻¹ times what is left
    trace: Tensor  # [B, J, 1], of Σ⁻¹
    trace_of_square: Tensor  # the trace of Σ⁻²
    filtered_energy: Tensor  # ‖filtered‖², which is `trace` where the model fits

    @classmethod
    def of(cls, sigma: Tensor, left: Tensor) -> "_Fit":
        root = inverse_root(sigma)
        residual, inverse = root @ left, root.mH @ root
        filtered = root.mH @ residual
        sums = (energy(matrix).sum(-1, keepdim=True) for matrix in (root, inverse, filtered))
        return cls(root, residual, inverse, filtered, *sums)


def _white_model(links: Links, state: State) -> tuple[Tensor, Tensor]:
    """Σ and s span the whole range of gains, so they are always in double precision."""
    sigma = weighted_gram(links.exact_conjugates, state.variance).mT
    return add_diagonal(sigma, state.floor), links.residual(state.mean).to(sigma)


def _cavity(links: Links, state: State, fit: _Fit, least: Tensor) -> tuple[Tensor, Tensor]:
    """The cavity: each row's observation given all other sites, and τ, its noise variance."""
    whitened = links.exact_conjugates @ fit.root.mH
    s = energy(whitened).clamp(min=1e-30)
    filtered = whitened.to(state.mean) @ fit.residual.to(state.mean)
    # For a strong device 1/s - v cancels, and then only its lower bounds can be trusted.
    tau = (1 / s - state.variance).maximum(least).maximum(1e-10 * state.variance)
    return scale_rows(filtered, 1 / s, plus=state.mean), tau


class Observation(NamedTuple):
    """What each link shows of its device, given all the other sites."""

    rows: Tensor  # [B, J, K, L]
    power: Tensor  # [B, J, K], of those rows
    tau: Tensor  # [B, J, K], the variance of the noise on them
    relative_variance: Tensor  # [B, J, 1], of that variance. See `link_evidence`.
    fit: _Fit  # under white interference

    def effective_antennas(self, links: Links) -> Tensor:
        return 1 / (1 / links.num_antennas + self.relative_variance)


def observe(links: Links, state: State) -> Observation:
    fit = _Fit.of(*_white_model(links, state))
    rows, tau = _cavity(links, state, fit, state.floor)
    relative_variance = state.interference_variance * (fit.trace_of_square / fit.trace).square()
    return Observation(rows, energy(rows).double(), tau, relative_variance, fit)


def link_evidence(links: Links, seen: Observation) -> Tensor:
    """Each link's log-likelihood ratio.

    Real interference is not white. Its power at the output of any one filter has a variance of
    `relative_variance` · τ², which no number of antennas averages away. So the observed power is
    taken to be Gamma, with fewer effective antennas when the device is idle.
    """
    mean, observed_ratio = 1 + links.power / seen.tau, (seen.power / seen.tau).clamp(min=1e-30)
    idle_antennas = seen.effective_antennas(links)
    active_antennas = 1 / (1 / links.num_antennas + seen.relative_variance / mean.square())
    llr = (
        idle_antennas * observed_ratio
        - active_antennas * (observed_ratio / mean + mean.log())
        + (active_antennas - idle_antennas) * (observed_ratio.log() + 1)
    )
    return llr + (active_antennas / idle_antennas).log() / 2


def next_floor(links: Links, state: State, seen: Observation, share: Tensor) -> Tensor:
    """That share of one step of Fisher scoring on the floor's posterior."""
    weight, fit = state.interference_variance * seen.effective_antennas(links), seen.fit
    slope = weight * (fit.filtered_energy - fit.trace) + state.expected_floor - state.floor
    floor = state.floor + share * slope / (weight * fit.trace_of_square + 1)
    return floor.clamp(state.floor / 2, state.floor * 2).clamp(min=1)


class Sites(NamedTuple):
    """The undamped update of every site. Each field is [B, J, K]."""

    mean_gain: Tensor  # m over the observed row
    variance: Tensor
    variance_step: Tensor


def match_moments(
    links: Links, state: State, seen: Observation, belief: Tensor, widening: Tensor | float = 1.0
) -> Sites:
    """`widening` multiplies the variances. The posterior means are matched whatever it is."""
    tau = seen.tau
    shrink, derivative = links.denoise(seen.power, tau, belief)
    variance = widening * tau * derivative / (1 - derivative).clamp(min=1e-15)
    variance = variance.minimum(state.max_variance)
    variance_step = (variance - state.variance) / (variance + state.variance + tau)
    return Sites(shrink - (1 - shrink) * variance / tau, variance, variance_step)


def move_sites(state: State, seen: Observation, sites: Sites, damping: Tensor) -> State:
    kept = scale_rows(state.mean, 1 - damping)
    return state._replace(
        mean=scale_rows(seen.rows, damping * sites.mean_gain, plus=kept),
        variance=state.variance.lerp(sites.variance, damping),
        variance_step=sites.variance_step,
    )


def step(links: Links, state: State, posterior: Posterior) -> tuple[State, Tensor]:
    """One parallel update of every site and of the floor, and how far it moved."""
    seen = observe(links, state)
    tau = seen.tau
    level = 1.0 if state.level_correction is None else _level_error(links, state, seen.power, tau)
    belief = posterior(links.summed(link_evidence(links, seen._replace(tau=tau * level))))
    floor = next_floor(links, state, seen, state.damping * float(state.iterations >= FLOOR_WARM_UP))
    sites = match_moments(links, state, seen, belief)
    # Parallel updates can oscillate between too many and too few devices. Damp a block that does.
    cosine = torch.cosine_similarity(sites.variance_step.flatten(1), state.variance_step.flatten(1))
    lowered = (state.damping * DAMPING_DECAY).clamp(min=LEAST_DAMPING).minimum(state.damping)
    damping = torch.where(cosine[:, None, None] < OSCILLATION_COSINE, lowered, state.damping)
    new = move_sites(state, seen, sites, damping)._replace(
        belief=belief,
        damping=damping,
        floor=floor,
        iterations=state.iterations + 1,
        level_correction=None
        if state.level_correction is None
        else state.level_correction * LEVEL_CORRECTION_DECAY,
    )
    # Beliefs can saturate and stand still while the sites are far from settled.
    change = (new.variance - state.variance) / (state.variance + tau)
    # In an oscillation each site may move by less than the tolerance, while their sum moves far.
    net_change = change.sum(-1).abs().amax(1) / (2 * links.signal.shape[-2])
    site_change = change.abs().amax((1, 2)).maximum(net_change)
    site_change = site_change.maximum((floor / state.floor * level).log().abs().amax((1, 2)))
    if state.iterations < FLOOR_WARM_UP:
        site_change = site_change.masked_fill(
            state.interference_variance.amax((1, 2)) > 0, torch.inf
        )
    return new, (belief - state.belief).abs().amax(1).maximum(site_change)


def finish(links: Links, state: State, posterior: Posterior) -> Tensor:
    """The probabilities."""
    return posterior(links.summed(link_evidence(links, observe_through_fitted(links, state))))


def finish_with_channels(links: Links, state: State, posterior: Posterior) -> tuple[Tensor, Tensor]:
    """The probabilities, and each row's posterior mean."""
    seen = observe_through_fitted(links, state)
    belief = posterior(links.summed(link_evidence(links, seen)))
    shrink, _ = links.denoise(seen.power, seen.tau, belief)
    return belief, links.by_device(scale_rows(seen.rows, shrink))


def observe_through_fitted(
    links: Links, state: State, fitted_share: Tensor | float = FITTED_SHARE
) -> Observation:
    """As `observe`, after one EM step on the interference's covariance."""
    sigma, left = _white_model(links, state)
    white, antennas = _Fit.of(sigma, left), links.num_antennas
    uncertainty = state.interference_variance / (
        state.interference_variance + state.expected_floor.square()
    )
    weight = fitted_share * antennas * uncertainty
    misfit = white.filtered @ white.filtered.mH - white.inverse
    change = scale_rows(misfit, state.floor.square() * weight / (1 + weight))
    fitted = _Fit.of(sigma + change, left)
    rows, tau = _cavity(links, state, fitted, state.floor / (1 + weight))

    # Fitting to the same sample lowers each filter's output, and less so for an active link.
    share = (state.floor * white.trace_of_square / white.trace).square()
    expected = tau + links.of_devices(state.belief) * links.power
    absorbed, idle_share = weight * share, tau / expected
    loss_exponent = idle_share * (1 + absorbed) / (1 + absorbed * idle_share)
    loss = (
        (white.filtered_energy / white.trace + 1e-30)
        / (fitted.filtered_energy / fitted.trace + 1e-30)
    ) ** loss_exponent
    observed = energy(rows).double() * loss
    # It has also moved τ towards what the link shows. That is undone by at most a half, since the
    # first-order rule overshoots where the antennas outweigh the prior.
    correction = absorbed / (1 + 2 * absorbed) * idle_share.square()
    tau = (tau - correction * (observed - expected)).clamp(tau / 3, 3 * tau)
    return Observation(rows, observed, tau, uncertainty * share, white)


def _level_error(links: Links, state: State, observed: Tensor, tau: Tensor) -> Tensor:
    """The power that an AP's links show, over what the sites lead it to expect, [B, J, 1].

    Evidence that is summed over taps is so sharp that a small error in this level turns every
    device on, or off, at once. Correcting it stabilises the start. The correction decays,
    because few links measure the level poorly.
    """
    assert state.level_correction is not None
    expected, modelled = tau + links.of_devices(state.belief) * links.power, links.power > 0
    total = (observed / expected * modelled).sum(-1, keepdim=True)
    return ((total + 1e-3) / (modelled.sum(-1, keepdim=True) + 1e-3)) ** state.level_correction
