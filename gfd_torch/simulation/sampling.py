"""Drawing blocks. Geometry is drawn on the host; the Gaussians, on the target device."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gfd_torch._records import WithExtras
from gfd_torch.priors import ActivityPrior
from gfd_torch.signals import SignalModel
from gfd_torch.simulation.deployments import Cellular, Placement, Scattered
from gfd_torch.simulation.fading import CorrelatedFading, OwnFading, own_rows
from gfd_torch.simulation.front_end import quantise
from gfd_torch.simulation.pilots import named_pilots
from gfd_torch.simulation.randomness import BlockRandom

# Streams that share no block, whatever their seeds. Stored results depend on this order.
SPLITS = ("test", "tune", "train", "validation")
_DEPLOYMENT_STREAM = 1000
# Each impairment draws apart from the block, so a sweep over one keeps the rest of the block.
_CANDIDATES, _STEERING, _PHASES, _FADING, _GAIN_ERRORS = range(5)
_CPU = torch.device("cpu")


class _BatchFields(NamedTuple):
    y: Tensor
    pilots: Tensor
    gains: Tensor
    noise_power: float
    activity: Tensor


class Batch(WithExtras, _BatchFields):
    """Labelled blocks. It unpacks to five fields, and the first four are a detector's arguments.

    Attributes:
        y: [B, L, M] or [B, J, L, M].
        pilots: [B, L, N].
        gains: [B, N] or [B, J, N].
        noise_power: A float. Behind an ADC it includes the distortion, and is [B] or [B, J].
        activity: [B, N], boolean.
        line_of_sight: Under `Rician`, the steering rows that detectors take. Otherwise None.
        choice, delay, offset: What each device sent, or would have, [B, N]. None where the signal
            model has no such thing.
    """

    _extras = ("line_of_sight", "choice", "delay", "offset")
    line_of_sight: Tensor | None = None
    choice: Tensor | None = None
    delay: Tensor | None = None
    offset: Tensor | None = None


class Truth(NamedTuple):
    """What the receiver does not know. There is a J axis after B with cooperation."""

    interference: Tensor  # [B, L, L], the covariance, without the noise
    shot_noise: Tensor  # [B], the sum of the interferers' gains, which Lemmas 1 and 2 describe
    channels: Tensor | None  # [B, N, M], √gain · fading, and zero for a silent device


@dataclass(frozen=True)
class Network:
    """A scenario, reduced to what sampling needs."""

    deployment: Cellular | Scattered
    activity: ActivityPrior
    noise_power: float
    pilot_length: int
    num_antennas: int
    pilots: Tensor | str | None
    normalise: bool
    deployment_seed: int | None
    signal: SignalModel
    fading: CorrelatedFading | OwnFading | None
    adc_bits: int | None
    gain_error: float  # the standard deviation of the natural log of a stated gain's error

    def draw(self, seed: int, split: str, index: int, device: torch.device) -> dict[str, Tensor]:
        """A block's fields, each with an axis of APs if it varies by AP. `active_channels` has a
        row for each tap of each active device."""
        key = SPLITS.index(split), index
        random = BlockRandom(seed, key, device)
        fixed = self.deployment_seed is not None
        pilots, placement = self._fixed if fixed else self._deploy(random)
        pilots, gains = pilots.to(device), placement.gains
        (aps, devices), signal = gains.shape, self.signal
        activity = self.activity.draw(devices, random.rng) & placement.able
        active, rows = np.flatnonzero(activity), self.pilot_length + signal.max_delay
        block = {"pilots": pilots, "activity": random.tensor(activity)}

        def apart(part: int, *, of_deployment: bool = False) -> np.random.Generator:
            if of_deployment and self.deployment_seed is not None:
                return BlockRandom(self.deployment_seed, (_DEPLOYMENT_STREAM, 0, part), _CPU).rng
            return BlockRandom(seed, (*key, part), _CPU).rng

        channels = random.gaussian(aps, len(active) * signal.taps, self.num_antennas)
        if isinstance(self.fading, CorrelatedFading) or signal.rician_factor:
            steering = self._steering(apart(_STEERING, of_deployment=True), gains.shape)
        if isinstance(self.fading, CorrelatedFading):
            directions = random.tensor(steering[:, active.repeat(signal.taps)])
            channels = self.fading.colour(channels, directions)
        elif self.fading is not None:
            own = own_rows(self.fading, apart(_FADING), aps * channels.shape[1], self.num_antennas)
            channels = own.to(device).reshape(channels.shape).clone()
        if signal.rician_factor:
            turns = apart(_PHASES).random((aps, devices, 1)) * (signal.rician_phase == "unknown")
            direct = signal.rician_factor**0.5 * (steering * np.exp(2j * np.pi * turns))[:, active]
            channels = (channels + random.tensor(direct)) / math.sqrt(1 + signal.rician_factor)
            block["line_of_sight"] = random.tensor(steering)
        channels *= random.tensor(np.sqrt(gains[:, active.repeat(signal.taps), None]))

        disturbance = random.gaussian(aps, rows, self.num_antennas)
        if isinstance(self.deployment, Cellular) and self.deployment.density:
            interference, total_gain = self.deployment.interference(random, rows)
            total = interference.clone()
            total.diagonal(0, 1, 2).add_(self.noise_power)
            disturbance = torch.linalg.cholesky_ex(total).L @ disturbance
        else:
            interference, total_gain = disturbance.new_zeros(aps, rows, rows), np.zeros(aps)
            disturbance *= math.sqrt(self.noise_power)

        if signal.is_plain:
            arriving = pilots[:, random.tensor(active)]
        else:
            sent = [random.tensor(part) for part in self._candidates(apart(_CANDIDATES), devices)]
            arriving = signal.arrivals(pilots, *sent)[random.tensor(active)].flatten(0, 1).mT
            present = signal.choices > 1, signal.max_delay, signal.max_offset
            named = zip(("choice", "delay", "offset"), sent, present, strict=True)
            block |= {name: values for name, values, wanted in named if wanted}
        block["y"] = disturbance + arriving @ channels
        if self.adc_bits:
            block["y"], distortion = quantise(block["y"], self.adc_bits)
            block["noise_power"] = self.noise_power + distortion
        if self.gain_error:
            errors = apart(_GAIN_ERRORS, of_deployment=True).standard_normal(gains.shape)
            gains = gains * np.exp(self.gain_error * errors)
        return block | {
            "gains": random.tensor(gains),
            "interference": interference,
            "shot_noise": random.tensor(total_gain),
            "active_channels": channels,
        }

    def placement(self, seed: int, index: int) -> Placement:
        """Of a test block."""
        if self.deployment_seed is not None:
            return self._fixed[1]
        return self.deployment.place(BlockRandom(seed, (0, index), _CPU))

    def _deploy(self, random: BlockRandom) -> tuple[Tensor, Placement]:
        placement = self.deployment.place(random)
        if isinstance(self.pilots, Tensor):
            return self.pilots, placement
        count = len(placement.devices) * self.signal.choices
        name = self.pilots or "gaussian"
        pilots = named_pilots(name, random, self.pilot_length, count, self.signal)
        return pilots / pilots.abs().square().mean(
            0
        ).sqrt() if self.normalise else pilots, placement

    @cached_property
    def _fixed(self) -> tuple[Tensor, Placement]:
        # Drawn on the CPU, so that a deployment is the same on a GPU.
        return self._deploy(BlockRandom(self.deployment_seed or 0, (_DEPLOYMENT_STREAM, 0), _CPU))

    def _steering(self, rng: np.random.Generator, links: tuple[int, ...]) -> np.ndarray:
        """A uniform linear array: the phase moves by a random step from one antenna to the next."""
        return np.exp(2j * np.pi * rng.random((*links, 1)) * np.arange(self.num_antennas))

    def _candidates(self, rng: np.random.Generator, devices: int) -> tuple[np.ndarray, ...]:
        signal, (pilot, delay, offset) = self.signal, rng.random((3, devices))
        return (
            (pilot * signal.choices).astype(np.int64),
            (delay * (signal.max_delay + 1)).astype(np.int64),
            (2 * offset - 1) * signal.max_offset,
        )
