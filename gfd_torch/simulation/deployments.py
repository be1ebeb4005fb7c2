"""Each block's large-scale gains, and its interferers, under each kind of layout."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gfd_torch.simulation.geometry import CELL_AREA, cell_centres, uniform_in_cell
from gfd_torch.simulation.layouts import Planar
from gfd_torch.simulation.propagation import MAX_GAIN, Propagation, shot_noise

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
    density = mean_interferers = 0.0

    def place(self, rng: np.random.Generator) -> Placement:
        devices, aps = self.layout.place(rng, self.num_devices)
        exponent, power_control, shadowing = self.propagation
        links = -exponent * np.log(self.layout.distances(devices, aps) / self.layout.reach)
        if shadowing:
            links += shadowing * rng.standard_normal(links.shape)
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

    def place(self, rng: np.random.Generator) -> Placement:
        cells = np.repeat(np.arange(len(self.cell_sizes)), self.cell_sizes)
        offsets, gains = self._drop(rng, cells)
        centres = self.radius * cell_centres()[: len(self.cell_sizes)]
        return Placement(gains, self.radius * offsets + centres[cells], centres)

    def _drop(self, rng: np.random.Generator, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = uniform_in_cell(rng, len(cells))
        gains = self.propagation.gains(rng, offsets, cells, len(self.cell_sizes))
        return offsets, self.edge_gain * gains

    def interferer_gains(self, rng: np.random.Generator) -> np.ndarray:
        """[J, K], of the Poisson interferers in the near cells and then of the far sources."""
        num_aps = len(self.cell_sizes)
        near = _NEAR_CELLS[num_aps]
        counts = rng.poisson(self.density * CELL_AREA, near - num_aps)
        _, gains = self._drop(rng, np.repeat(np.arange(num_aps, near), counts))
        rate, level, _ = self._far_field
        return np.concatenate([gains, level.repeat(rng.poisson(rate), 1)], 1)

    @property
    def white_interference(self) -> np.ndarray:
        """[J], the power that `interferer_gains` leaves out."""
        return self._far_field[2][:, 0]

    @property
    def mean_interferers(self) -> float:
        if not self.density:
            return 0.0
        num_aps = len(self.cell_sizes)
        return self.density * CELL_AREA * (_NEAR_CELLS[num_aps] - num_aps) + self._far_field[0]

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
