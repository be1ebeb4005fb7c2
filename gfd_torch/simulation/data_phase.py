"""The received payload. It has random streams of its own, so it leaves the pilot phase alone."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from gfd_torch.signals.base import Run
from gfd_torch.simulation.front_end import quantise
from gfd_torch.simulation.network import Network
from gfd_torch.simulation.payload import Payload
from gfd_torch.simulation.randomness import gaussians
from gfd_torch.simulation.tiles import Tiles, add_tiles, product


def draw_payload(
    payload: Payload, run: Run, activity: np.ndarray, interferers: Tiles | None
) -> dict[str, np.ndarray]:
    """Each stream runs symbol by symbol, so a longer payload begins with the shorter one."""
    aps, rows, antennas, devices = (run.sizes[axis] for axis in "JLMN")
    bits = np.stack([_bits(payload, rng, devices) for rng in run.generators("payload bits")])
    drawn = {
        "bits": bits & activity[..., None],
        "data_noise": gaussians(run.generators("payload noise"), payload.symbols, aps, antennas),
    }
    if interferers is not None:
        rngs = run.generators("payload interferers")
        drawn["trial_noise"] = gaussians(rngs, aps, rows, antennas)
        drawn["trial_fading"] = interferers.gaussians(rngs, 1, aps, antennas)[:, :, 0]
        sent = [_bits(payload, rng, n) for rng, n in zip(rngs, interferers.lengths, strict=True)]
        drawn["interferer_bits"] = interferers.pack(np.concatenate(sent))
    return drawn


def receive_payload(
    network: Network,
    drawn: Mapping[str, Tensor],
    disturbance: Tensor,
    channels: Tensor,
    active: tuple[Tensor, Tensor],
) -> Tensor:
    """`y_data`, [B, J, T, M].

    Args:
        network: One that has a payload.
        drawn: The arrays of a `Draws`.
        disturbance: The pilot phase's noise plus interference, [B, J, L, M].
        channels: Of the active devices, [tiles, size, J, M].
        active: The block [tiles, 1] and the number [tiles, size] of each of those.
    """
    payload = network.payload
    assert payload is not None
    y = drawn["data_noise"].to(torch.complex128)  # [B, T, J, M]
    if "interferer_bits" in drawn:
        y = _interfered(payload, drawn, network.noise_power, disturbance, y)
    else:
        y = y * math.sqrt(network.noise_power)
    sent = payload.modulate(drawn["bits"][active])
    add_tiles(y.flatten(2), active[0][:, 0], product(sent.mT, channels.flatten(2)))
    y = y.transpose(1, 2)
    return quantise(y, network.given.adc_bits)[0] if network.given.adc_bits else y


def payload_values(network: Network) -> float:
    """Roughly the complex numbers that one block's payload works in."""
    if network.payload is None:
        return 0
    symbols, antennas = network.payload.symbols, network.num_aps * network.num_antennas
    interferers = network.mean_interferers
    each = symbols * (2 + network.num_antennas / 64) + antennas + 4 * network.num_antennas
    return symbols * (4 * antennas + network.num_devices) + interferers * (each + 3 * network.rows)


def _interfered(
    payload: Payload, drawn: Mapping[str, Tensor], noise: float, disturbance: Tensor, white: Tensor
) -> Tensor:
    """The noise and the interferers' data, [B, T, J, M], from `white` CN(0, 1) of that shape.

    The pilot phase drew the interference whole, with no channels. They are drawn here given that
    sum, by Matheron's rule: take trial channels and noise, and move the channels by their linear
    MMSE estimate from what the trial leaves unexplained.
    """
    pilots = drawn["interferer_pilots"].to(torch.complex128)  # [tiles, size, L]
    block = torch.repeat_interleave(drawn["interferer_tiles"], output_size=len(pilots))
    sent, floor = payload.modulate(drawn["interferer_bits"]), drawn["white_interference"] + noise
    by_ap = []
    for ap, gains in enumerate(drawn["interferer_gains"].split(1, -1)):
        amplitude = floor[:, ap, None, None].sqrt()
        trial, weighted = drawn["trial_fading"][:, :, ap] * gains.sqrt(), pilots.conj() * gains
        covariance = torch.diag_embed(floor[:, ap, None].expand(-1, pilots.shape[2]) + 0j)
        add_tiles(covariance, block, product(pilots.mT, weighted))
        explained = drawn["trial_noise"][:, ap] * amplitude
        add_tiles(explained, block, product(pilots.mT, trial))
        root = torch.linalg.cholesky_ex(covariance).L
        left = torch.cholesky_solve(disturbance[:, ap] - explained, root)
        by_ap.append(white[:, :, ap] * amplitude)
        add_tiles(by_ap[-1], block, product(sent.mT, trial + product(weighted, left[block])))
    return torch.stack(by_ap, 2)


def _bits(payload: Payload, rng: np.random.Generator, senders: int) -> np.ndarray:
    """[senders, bits]."""
    count = senders * payload.num_bits
    raw = rng.bit_generator.random_raw(-(-count // 64)).view(np.uint8)
    bits = np.unpackbits(raw, count=count).view(bool)
    by_symbol = bits.reshape(payload.symbols, senders, payload.bits_per_symbol)
    return by_symbol.swapaxes(0, 1).reshape(senders, payload.num_bits)
