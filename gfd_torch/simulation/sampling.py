"""Drawing blocks. Geometry is drawn on the host; the Gaussians, on the target device."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gfd_torch.priors import ActivityPrior
from gfd_torch.simulation.geometry import CELL_AREA, uniform_in_cell
from gfd_torch.simulation.propagation import Propagation, shot_noise

# Streams that share no block, whatever their seeds. Stored results depend on this order.
SPLITS = ("test", "tune", "train", "validation")
_DEPLOYMENT_STREAM = 1000

# Interferers are placed one by one in this many cells, by the number of APs.
_NEAR_CELLS = {1: 13, 7: 31}
_FAR_SOURCES = 40
# Maps a 32-bit integer strictly inside (-1, 1), where erfinv makes it N(0, 1/2).
_INSIDE_UNIT = (1 - 2.0**-24) * 2.0**-31


class Batch(NamedTuple):
    """Simulated blocks. The first four fields are a detector's arguments."""

    y: Tensor  # [B, L, M] or [B, J, L, M]
    pilots: Tensor  # [B, L, N]
    gains: Tensor  # [B, N] or [B, J, N]
    noise_power: float
    activity: Tensor  # [B, N], boolean


class Truth(NamedTuple):
    """What the receiver does not know. There is a J axis after B with cooperation."""

    interference: Tensor  # [B, L, L], the covariance, without the noise
    shot_noise: Tensor  # [B], the sum of the interferers' gains, which Lemmas 1 and 2 describe
    channels: Tensor | None  # [B, N, M], √gain · fading, and zero for a silent device


class Block(NamedTuple):
    y: Tensor
    pilots: Tensor
    gains: Tensor
    activity: Tensor
    interference: Tensor
    shot_noise: Tensor
    active_channels: Tensor


class _Source:
    """The random numbers of one block."""

    def __init__(self, seed: int, stream: int, index: int, device: torch.device) -> None:
        self.rng = np.random.Generator(
            np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(stream, index)))
        )
        self.device = device
        self.generator = None
        if device.type not in ("cpu", "meta"):
            self.generator = torch.Generator(device).manual_seed(int(self.rng.integers(2**63)))

    def gaussian(self, *shape: int) -> Tensor:
        """CN(0, 1) in double precision, from single-precision draws, which are far cheaper."""
        if self.device.type != "cpu":
            draws = torch.randn(
                shape, dtype=torch.complex64, device=self.device, generator=self.generator
            )
            return draws.to(torch.complex128)
        # torch's CPU generator is slower than this, and keeps only 32 bits of its seed.
        bits = self.rng.bit_generator.random_raw(math.prod(shape)).view(np.int32)
        parts = torch.from_numpy(bits.astype(np.float32)).mul_(_INSIDE_UNIT).erfinv_()
        return torch.view_as_complex(parts.double().view(*shape, 2))

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)


@dataclass(frozen=True)
class Network:
    """A scenario, reduced to what sampling needs."""

    cell_sizes: tuple[int, ...]
    activity: ActivityPrior
    propagation: Propagation
    density: float  # λR²
    edge_gain: float  # R^-α
    noise_power: float
    pilot_length: int
    num_antennas: int
    pilots: Tensor | None
    deployment_seed: int | None

    def draw(self, seed: int, split: str, index: int, device: torch.device) -> Block:
        source = _Source(seed, SPLITS.index(split), index, device)
        pilots, gains = self._deploy(source) if self.deployment_seed is None else self._fixed
        pilots = pilots.to(device)
        activity = self.activity.draw(gains.shape[1], source.rng)
        active = np.flatnonzero(activity)
        num_aps, length = len(self.cell_sizes), self.pilot_length

        channels = source.gaussian(num_aps, len(active), self.num_antennas)
        channels *= source.tensor(np.sqrt(gains[:, active, None]))
        disturbance = source.gaussian(num_aps, length, self.num_antennas)
        if self.density:
            interference, total_gain = self._interference(source)
            total = interference.clone()
            total.diagonal(0, 1, 2).add_(self.noise_power)
            disturbance = torch.linalg.cholesky_ex(total).L @ disturbance
        else:
            interference = disturbance.new_zeros(num_aps, length, length)
            total_gain = np.zeros(num_aps)
            disturbance *= math.sqrt(self.noise_power)
        y = disturbance + pilots[:, source.tensor(active)] @ channels
        return Block(
            y,
            pilots,
            source.tensor(gains),
            source.tensor(activity),
            interference,
            source.tensor(total_gain),
            channels,
        )

    def _deploy(self, source: _Source) -> tuple[Tensor, np.ndarray]:
        cells = np.repeat(np.arange(len(self.cell_sizes)), self.cell_sizes)
        gains = self._place(source, cells)
        if self.pilots is None:
            return source.gaussian(self.pilot_length, len(cells)), gains
        return self.pilots, gains

    @cached_property
    def _fixed(self) -> tuple[Tensor, np.ndarray]:
        # Drawn on the CPU, so that a deployment is the same on every device.
        seed = self.deployment_seed or 0
        return self._deploy(_Source(seed, _DEPLOYMENT_STREAM, 0, torch.device("cpu")))

    def _place(self, source: _Source, cells: np.ndarray) -> np.ndarray:
        offsets = uniform_in_cell(source.rng, len(cells))
        gains = self.propagation.gains(source.rng, offsets, cells, len(self.cell_sizes))
        return self.edge_gain * gains

    def _interference(self, source: _Source) -> tuple[Tensor, np.ndarray]:
        """Σ gain · p pᴴ and Σ gain over the Poisson interferers, at each AP."""
        num_aps = len(self.cell_sizes)
        near = _NEAR_CELLS[num_aps]
        counts = source.rng.poisson(self.density * CELL_AREA, near - num_aps)
        gains = self._place(source, np.repeat(np.arange(num_aps, near), counts))
        rate, level, constant = self._far_field
        gains = np.concatenate([gains, level.repeat(source.rng.poisson(rate), 1)], 1)
        pilots = source.gaussian(gains.shape[1], self.pilot_length)
        weighted = torch.view_as_real(pilots).flatten(1) * source.tensor(gains[..., None])
        covariance = (
            torch.view_as_complex(weighted.unflatten(-1, (-1, 2))).mT @ pilots.conj_physical()
        )
        covariance.diagonal(0, 1, 2).add_(source.tensor(constant))
        return covariance, gains.sum(1) + constant[:, 0]

    @cached_property
    def _far_field(self) -> tuple[float, np.ndarray, np.ndarray]:
        """A Poisson rate of equal sources, their gain, and a white remainder.

        Together they have exactly the mean and the variance of everything past the near cells.
        """
        num_aps = len(self.cell_sizes)
        mean, variance = (
            self.density * shot_noise(self.propagation, num_aps, _NEAR_CELLS[num_aps], k)[:, None]
            for k in (1, 2)
        )
        rate = min(_FAR_SOURCES, (mean**2 / np.maximum(variance, 1e-300)).min())
        level = np.sqrt(variance / max(rate, 1e-300))
        return rate, self.edge_gain * level, self.edge_gain * np.maximum(mean - rate * level, 0)
