"""From random draws to received signals, for many blocks at once, on a CPU or a GPU."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import as_tensor
from gfd_torch.signals import SignalModel
from gfd_torch.signals.base import overrides
from gfd_torch.signals.combined import CANDIDATE_LABELS
from gfd_torch.simulation.data_phase import receive_payload
from gfd_torch.simulation.fading import ArrayFading
from gfd_torch.simulation.front_end import quantise
from gfd_torch.simulation.memory import allocate
from gfd_torch.simulation.network import Network
from gfd_torch.simulation.pilots import normalised
from gfd_torch.simulation.tiles import add_tiles, product


def synthesise(network: Network, drawn: Mapping[str, Tensor], out: Mapping[str, Tensor]) -> None:
    """Fills `out`, the fields of a batch and its truth, from the arrays of a `Draws`."""
    if network.shared_pilots is not None:
        pilots = network.shared_pilots.to(out["y"].device).expand_as(out["pilots"])
    else:
        pilots = normalised(drawn["pilots"]) if network.given.normalise_pilots else drawn["pilots"]
    fields = {**drawn, "pilots": pilots}

    y = _disturbance(network, drawn, out)
    block = _block_of_tile(drawn["active_tiles"], len(drawn["active"]))
    active = block[:, None], drawn["active"]
    channels = _channels(network, drawn)
    if network.payload:
        fields["y_data"] = receive_payload(network, drawn, y, channels[:, :, 0], active)
    arriving = _arrivals(network, fields, active)
    received = product(arriving.mT, channels.flatten(1, 2).flatten(2))
    by_row = y.transpose(1, 2).contiguous()  # [B, L + D, J, M], as the product has it
    add_tiles(by_row.flatten(2), block, received)
    y = by_row.transpose(1, 2)
    for model in network.signal.parts():
        y = _changed(model, "impair", y, drawn, network.noise_power)
    if network.given.adc_bits:
        y, distortion = quantise(y, network.given.adc_bits)
        fields["noise_power"] = network.noise_power + distortion
    fields["y"] = y

    for name in out.keys() & fields.keys():
        out[name].copy_(fields[name])
    if "channels" in out:
        by_device = out["channels"].zero_().transpose(1, 2)
        # Padding names device 0, to which it must add its zeros and not write them.
        by_device.index_put_(active, channels[:, :, 0].to(by_device.dtype), accumulate=True)


def _changed(model: SignalModel, method: str, given: Tensor, *more: Any) -> Tensor:
    if not overrides(model, method):
        return given
    name = f"{type(model).__name__}.{method}"
    changed = as_tensor(name, getattr(model, method)(given, *more))
    if changed.shape != given.shape:
        raise ValueError(
            f"{name} must keep the shape {[*given.shape]}, but it returned {[*changed.shape]}."
        )
    return changed.detach().to(given).resolve_conj()


def _block_of_tile(counts: Tensor, total: int) -> Tensor:
    return torch.repeat_interleave(counts, output_size=total)  # told the size, a GPU need not wait


def _disturbance(
    network: Network, drawn: Mapping[str, Tensor], out: Mapping[str, Tensor]
) -> Tensor:
    """Noise plus interference, [B, J, L + D, M]. It notes the interference's truth in `out`."""
    noise, y = drawn["noise"], out["y"]
    white = y.copy_(noise) if y.dtype == torch.complex128 else noise.to(torch.complex128)
    if "interferer_pilots" not in drawn:
        out["interference"].zero_()
        out["shot_noise"].zero_()
        return white.mul_(math.sqrt(network.noise_power))
    covariance = _interference(drawn)
    out["interference"].copy_(covariance)
    covariance.diagonal(0, -2, -1).add_(network.noise_power)
    root = torch.linalg.cholesky_ex(covariance).L
    return product(root.flatten(0, 1), white.flatten(0, 1)).view(white.shape)


def _interference(drawn: Mapping[str, Tensor]) -> Tensor:
    """Σ gain · p pᴴ over the interferers, [B, J, L, L].

    Re(p qᴴ), with q = (1 + i) p, is the real part of p pᴴ, which is symmetric, plus its imaginary
    part, which is antisymmetric. So a real product gives both, for half the work.
    """
    pilots, white = drawn["interferer_pilots"].mT, drawn["white_interference"]
    block, rows = _block_of_tile(drawn["interferer_tiles"], len(pilots)), pilots.shape[1]
    p, q = allocate((2, *pilots.shape), torch.complex128, pilots.device)
    torch.mul(p.copy_(pilots), 1 + 1j, out=q)
    p, q = (torch.view_as_real(part).flatten(2) for part in (p, q))
    by_ap = p.new_zeros(white.shape[1], len(white), rows, rows)
    weighted = p if len(by_ap) == 1 else allocate(p.shape, p.dtype, p.device)
    gains = drawn["interferer_gains"].permute(2, 0, 1).repeat_interleave(2, -1)
    # One AP at a time, as the weighted pilots are the largest array here.
    for total, gain in zip(by_ap, gains, strict=True):
        add_tiles(total, block, product(torch.mul(p, gain[:, None], out=weighted), q.mT))
    halves = by_ap.div_(2).transpose(0, 1)
    covariance = torch.complex(halves + halves.mT, halves - halves.mT)
    covariance.diagonal(0, -2, -1).add_(white[..., None])
    return covariance


def _channels(network: Network, drawn: Mapping[str, Tensor]) -> Tensor:
    """√gain · fading of the active devices, [tiles, size, T, J, M]."""
    fading = drawn["fading"]
    channels = allocate(fading.shape, torch.complex128, fading.device).copy_(fading)
    if isinstance(network.fading, ArrayFading):
        channels = network.fading.colour(channels, drawn["steering"][:, :, None])
    for model in network.signal.parts():
        channels = _changed(model, "fade", channels, drawn).contiguous()
    torch.view_as_real(channels).flatten(-2).mul_(drawn["amplitudes"][:, :, None, :, None])
    return channels


def _arrivals(
    network: Network, fields: Mapping[str, Tensor], active: tuple[Tensor, Tensor]
) -> Tensor:
    """What the taps of the active devices carry, [tiles, size · T, L + D]."""
    (structure, pilots), (block, device) = network.signal.expand(fields["pilots"]), active
    if network.signal.own:
        pilots = pilots.detach()  # its candidates may have parameters
    if structure.is_plain:
        return pilots.mT[active].to(torch.complex128)
    zero = torch.zeros_like(device)
    choice, delay, offset, candidate = (
        fields[name][active] if name in network.signal.labels else zero for name in CANDIDATE_LABELS
    )
    column = (device * network.signal.choices + choice) * network.own_candidates + candidate
    sent = pilots.mT.unflatten(1, (-1, structure.given_taps))[block, column]
    sent = sent.flatten(1, 2).mT.to(torch.complex128)
    return replace(structure, choices=1).arrivals(sent, zero, delay, offset.double()).flatten(1, 2)
