"""What can be computed once the activity is known: channel estimates, and the genie."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import as_power, as_real, as_tensor, has_values, is_finite, require_finite
from gfd_torch.detectors.inputs import Inputs, refuse_unused
from gfd_torch.detectors.recasting import recast
from gfd_torch.priors import ActivityPrior
from gfd_torch.signals import PLAIN, Combined
from gfd_torch.signals.base import overrides
from gfd_torch.solvers.linalg import add_diagonal, energy, gram, inverse_root, real_dot, scale_rows
from gfd_torch.solvers.problem import Solution

_CHUNK_VALUES = 2**21


def estimate_channels(
    y: Tensor,
    pilots: Tensor,
    gains: Tensor,
    noise_power: Tensor | float,
    activity: Tensor,
    interference: Tensor | float | None = None,
    *,
    cooperative: bool = False,
    signal: Any = None,
    **further: Tensor,
) -> Tensor:
    """The linear minimum mean squared error estimate of the channels, given the activities.

    In Y = P X + interference + noise, device n's row of X is a_n √γ_n times its fading. With
    interference powers x, the estimate is

        diag(a γ) Pᴴ (P diag(a γ) Pᴴ + diag(x) + δ² I)⁻¹ Y.

    Args:
        y: The received signal, `[..., L, M]` or `[..., J, L, M]`.
        pilots: P, `[..., L, N]`.
        gains: γ, linear powers, `[..., N]` or `[..., J, N]`.
        noise_power: δ², a linear power: a float, `[...]` or `[..., J]`.
        activity: a, `[..., N]`: decisions or probabilities.
        interference: x, as a float or as a `Detection.interference`, `[..., L]` or `[..., J, L]`.
            None means that there is none.
        cooperative: Whether the inputs have an axis of J access points.
        signal: Under `Beams`, each group of beams is estimated with its own powers. Under
            `ImpulsiveNoise`, the spikes are removed first.
        **further: The inputs that `signal` declares, such as `beam_powers`.

    Returns:
        The estimate of X, `[..., N, M]` or `[..., J, N, M]`. An idle device's row is zero.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch, truth = scenario.sample_with_truth(2, seed=0, channels=True)
        >>> arguments = batch.y, batch.pilots, batch.gains, batch.noise_power
        >>> found = gfd.JointML()(*arguments)
        >>> channels = gfd.estimate_channels(*arguments, found.activity >= 0.5, found.interference)
        >>> channels.shape
        torch.Size([2, 20, 64])
        >>> bool((channels - truth.channels).norm() < 0.2 * truth.channels.norm())
        True
    """
    model = PLAIN if signal is None else Combined.of(signal)
    for part in model.parts():
        if part.has_fast_path or overrides(part, "candidates") or not model.keeps_channels:
            raise ValueError(
                f"The channel estimator does not support {part}. It takes each device to arrive on "
                "its one pilot with no line of sight, and serves Beams and ImpulsiveNoise."
            )
    refuse_unused(model, further)
    inputs = Inputs(y, pilots, gains, noise_power, cooperative, model, further)
    powers = as_power("interference", 0.0 if interference is None else interference)
    if powers.dim():
        _require_fit("interference", powers, inputs, (inputs.aps,) * cooperative + (inputs.length,))
        powers = powers if cooperative else powers.unsqueeze(-2)
    if not model.is_plain:
        channels = _under_model(model, inputs, _activity(activity, inputs), powers)
        return channels if cooperative else channels.squeeze(-3)
    extra = torch.diag_embed(
        powers.to(inputs.noise_power) + inputs.noise_power.new_zeros(inputs.length)
    )
    weights = inputs.gains * _activity(activity, inputs)[..., None, :]
    pilots, y, root = _whitening(inputs, weights, extra)
    channels = weights[..., None] * ((root @ pilots).mH @ (root @ y))
    return (channels if cooperative else channels.squeeze(-3)).to(inputs.signal.dtype)


def genie_posterior(
    y: Tensor,
    pilots: Tensor,
    gains: Tensor,
    noise_power: Tensor | float,
    activity: Tensor,
    interference: Tensor,
    activity_prior: ActivityPrior,
    *,
    cooperative: bool = False,
    scored_devices: int | None = None,
) -> Tensor:
    """The genie: each device's posterior, given everything else that is unknown.

    A genie reveals the true activity of all other devices and the interference covariance. With Σ
    the covariance of Y's columns when device n is idle, and p its pilot, the log-likelihood ratio

        γ ‖pᴴΣ⁻¹Y‖² / (1 + γ pᴴΣ⁻¹p) - M log(1 + γ pᴴΣ⁻¹p)

    is summed over access points and added to the prior's log-odds. Deciding at 0.5 gives an error
    probability that no detector can beat, if the prior `is_exact`. A `FixedCountPrior` is not.
    Under a group prior the error is zero, since the rest of a group reveals each member. It
    assumes synchronous devices in independent Rayleigh fading.

    Args:
        y: The received signal, `[..., L, M]` or `[..., J, L, M]`.
        pilots: P, `[..., L, N]`.
        gains: γ, linear powers, `[..., N]` or `[..., J, N]`.
        noise_power: δ², a linear power: a float, `[...]` or `[..., J]`.
        activity: The true activities, `[..., N]`.
        interference: The true covariance, without the noise: `[..., L, L]` or `[..., J, L, L]`, as
            in `Truth.interference`.
        activity_prior: The prior of all N devices.
        cooperative: Whether the inputs have an axis of J access points.
        scored_devices: Limits the work and the result to the first that many devices. None means
            all.

    Returns:
        Probabilities, `[..., N]` or `[..., scored_devices]`.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario.preset("short_pilots", num_devices=20)
        >>> batch, truth = scenario.sample_with_truth(2, seed=0)
        >>> posterior = gfd.genie_posterior(*batch, truth.interference, scenario.activity_prior())
        >>> (posterior >= 0.5).equal(batch.activity)
        True
    """
    inputs = Inputs(y, pilots, gains, noise_power, cooperative)
    truth, covariance = _activity(activity, inputs), as_tensor("interference", interference)
    require_finite("interference", covariance)
    _require_fit(
        "interference", covariance, inputs, (inputs.aps,) * cooperative + (inputs.length,) * 2
    )
    covariance = covariance if cooperative else covariance.unsqueeze(-3)
    scored = slice(scored_devices)
    pilots, y, root = _whitening(inputs, inputs.gains * truth[..., None, :], covariance)
    whitened = pilots[..., scored].mT @ root.mT
    s = inputs.gains[..., scored] * energy(whitened)
    if y.shape[-1] > inputs.length:  # the covariance is then the smaller matrix
        q = real_dot(whitened, whitened @ (root @ gram(y) @ root.mH).mT)
    else:
        q = energy(whitened @ (root @ y).conj())
    q = inputs.gains[..., scored] * q
    flip = 1 - 2 * truth[..., None, scored]
    t = (1 + flip * s).clamp(min=1e-15)
    llr = (q / t - flip * inputs.antennas * t.log()).sum(-2)
    log_odds = activity_prior.log_prior(inputs.devices, exact=True).to(llr.device).gradient(truth)
    return (llr + log_odds[..., scored]).sigmoid().to(inputs.signal.dtype.to_real())


def _under_model(model: Combined, inputs: Inputs, activity: Tensor, interference: Tensor) -> Tensor:
    """The estimate for the recast blocks, given back at the caller's antennas: [..., J, N, M]."""
    aps, length, devices, antennas = inputs.aps, inputs.length, inputs.devices, inputs.antennas
    activity = activity.expand(*inputs.leading, devices).reshape(-1, devices)
    levels = interference.to(activity).expand(*inputs.leading, aps, length).reshape(-1, aps, length)
    size = max(_CHUNK_VALUES // (aps * model.groups(antennas) * length * (devices + length)), 1)
    parts = [inputs.signal.new_empty(0, aps, devices, antennas)]
    chunks = zip(inputs.chunks(size), activity.split(size), levels.split(size), strict=False)
    for blocks, active, level in chunks:
        noise, none = blocks.noise_power[..., None], active.new_zeros(len(active), dtype=torch.long)
        known = Solution(active, level / noise, none, none.bool())
        seen = recast(model, blocks, lambda _, known=known: known)  # type: ignore[misc]
        assert known.interference is not None
        level = known.interference.repeat_interleave(seen.groups, 1)
        gains = seen.gains if inputs.known_gains else None
        found = estimate_channels(seen.y, seen.pilots, gains, 1.0, active, level, cooperative=True)  # type: ignore[arg-type]
        found = found if seen.groups == 1 else model.join(found, aps)
        parts.append((found * noise.sqrt()[..., None]).to(inputs.signal.dtype))
    return torch.cat(parts).view(*inputs.leading, aps, devices, antennas)


def _activity(activity: Any, inputs: Inputs) -> Tensor:
    values = as_real("activity", activity).to(inputs.noise_power)
    _require_fit("activity", values, inputs, (inputs.devices,))
    if has_values(values) and not ((values >= 0) & (values <= 1)).all():
        raise ValueError("Expected `activity` in [0, 1]. Pass decisions or probabilities.")
    return values


def _require_fit(name: str, tensor: Tensor, inputs: Inputs, core: tuple[int, ...]) -> None:
    leading = tensor.shape[: -len(core)]
    fits = all(a in (1, b) for a, b in zip(leading[::-1], inputs.leading[::-1], strict=False))
    if tensor.shape[-len(core) :] != core or not fits or len(leading) > len(inputs.leading):
        raise ValueError(
            f"Expected `{name}` of shape {[*inputs.leading, *core]}, to match the other "
            f"arguments, but got {list(tensor.shape)}."
        )


def _whitening(inputs: Inputs, weights: Tensor, extra: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """P and Y in double precision, and C⁻¹, where C Cᴴ = P diag(weights) Pᴴ + extra + noise."""
    if not inputs.known_gains:
        raise ValueError("`gains` are needed here. Pass estimated ones if the true are unknown.")
    pilots = inputs.pilots.to(torch.complex128).unsqueeze(-3)
    rows, weights = _active_rows(pilots.mT, weights)
    sigma = scale_rows(rows, weights).mT @ rows.conj() + extra
    root = inverse_root(add_diagonal(sigma, inputs.noise_power[..., None]))
    if not is_finite(root):
        raise ValueError(
            "The covariance is singular in double precision. Check that `gains`, `interference` "
            "and `noise_power` are in the same linear units."
        )
    return pilots, inputs.signal.to(torch.complex128), root


def _active_rows(rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Pilots [..., 1, N, L] and weights [..., J, N], cut down to each block's active devices and
    as many idle ones as make the blocks equal."""
    if not has_values(weights) or weights.requires_grad or not weights.numel():
        return rows.contiguous(), weights
    largest = weights.amax(-2, keepdim=True)
    chosen = largest.topk(max(int(largest.count_nonzero(-1).max()), 1)).indices
    leading = np.broadcast_shapes(rows.shape[:-2], chosen.shape[:-1])
    index = chosen[..., None].expand(*leading, -1, rows.shape[-1])
    rows = rows.expand(*leading, -1, -1).gather(-2, index)
    return rows, weights.gather(-1, chosen.expand(*weights.shape[:-1], -1))
