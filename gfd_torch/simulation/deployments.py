"""Each block's large-scale gains, and its interference, under each kind of layout."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gfd_torch.simulation.geometry import CELL_AREA, cell_centres, uniform_in_cell
from gfd_torch.simulation.layouts import Planar
from gfd_torch.simulation.propagation import MAX_GAIN, Propagation, shot_noise
from gfd_torch.simulation.randomness import BlockRandom

# Interferers are placed one by one in this many cells, by the number of APs.
_NEAR_CELLS = {1: 13, 7: 31}
_FAR_SOURCES = 40


class Placement(NamedTuple):
    gains: np.ndarray  # [J, N]
    devices: np.ndarray  # [N], complex, in metres
    aps: np.ndarray  # [J]
    able: np.ndarray | bool = True  # [N], whether a device can transmit at all


@dataclass(frozen=True)
class Scattered:
    """The devices of a `Planar` layout."""

    layout: Planar
    num_devices: int
    propagation: Propagation
    edge_gain: float  # at the layout's reach
    target_gain: float | None  # what power control aims at, if it can only turn the power down
    density = 0.0

    def place(self, random: BlockRandom) -> Placement:
        devices, aps = self.layout.place(random.rng, self.num_devices)
        exponent, power_control, shadowing = self.propagation
        links = -exponent * np.log(self.layout.distances(devices, aps) / self.layout.reach)
        if shadowing:
            links += shadowing * random.rng.standard_normal(links.shape)
        gains = self.edge_gain * np.minimum(np.exp(links - power_control * links.max(0)), MAX_GAIN)
        if self.target_gain is None:
            return Placement(gains, devices, aps)
        spare = gains.max(0) / self.target_gain
        return Placement(gains / np.maximum(spare, 1), devices, aps, spare >= 1)


@dataclass(frozen=True)
class Cellular:
    """Hexagonal cells, with Poisson interferers in all but the modelled ones."""

    cell_sizes: tuple[int, ...]
    radius: float
    propagation: Propagation
    edge_gain: float
    density: float  # λR²

    def place(self, random: BlockRandom) -> Placement:
        cells = np.repeat(np.arange(len(self.cell_sizes)), self.cell_sizes)
        offsets, gains = self._drop(random, cells)
        centres = self.radius * cell_centres()[: len(self.cell_sizes)]
        return Placement(gains, self.radius * offsets + centres[cells], centres)

    def _drop(self, random: BlockRandom, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = uniform_in_cell(random.rng, len(cells))
        gains = self.propagation.gains(random.rng, offsets, cells, len(self.cell_sizes))
        return offsets, self.edge_gain * gains

    def interference(self, random: BlockRandom, length: int) -> tuple[Tensor, np.ndarray]:
        """Σ gain · p pᴴ and Σ gain over the Poisson interferers, at each AP."""
        num_aps = len(self.cell_sizes)
        near = _NEAR_CELLS[num_aps]
        counts = random.rng.poisson(self.density * CELL_AREA, near - num_aps)
        _, gains = self._drop(random, np.repeat(np.arange(num_aps, near), counts))
        rate, level, constant = self._far_field
        gains = np.concatenate([gains, level.repeat(random.rng.poisson(rate), 1)], 1)
        pilots = random.gaussian(gains.shape[1], length)
        weighted = torch.view_as_real(pilots).flatten(1) * random.tensor(gains[..., None])
        covariance = (
            torch.view_as_complex(weighted.unflatten(-1, (-1, 2))).mT @ pilots.conj_physical()
        )
        covariance.diagonal(0, 1, 2).add_(random.tensor(constant))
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
