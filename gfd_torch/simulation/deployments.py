"""Each block's large-scale gains, and its interferers, under each kind of layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gfd_torch.simulation.geometry import CELL_AREA, cell_centres, points_in_cell
from gfd_torch.simulation.layouts import Planar
from gfd_torch.simulation.propagation import MAX_GAIN, Propagation, shot_noise

# Interferers are placed one by one in this many cells, by the number of APs.
_NEAR_CELLS = {1: 13, 7: 31}
_FAR_SOURCES = 40


class Placement(NamedTuple):
    gains: np.ndarray  # [J, N]
    devices: np.ndarray  # [N], complex, in metres
    aps: np.ndarray  # [J]
    can_transmit: np.ndarray | bool = True  # [N], whether a device can transmit at all


class FarField(NamedTuple):
    rate: float  # the mean of a Poisson number of equal sources
    gain: np.ndarray  # [J, 1], of each source
    white: np.ndarray  # [J], the power that the sources leave out


@dataclass(frozen=True)
class Scattered:
    """The devices of a `Planar` layout."""

    layout: Planar
    num_devices: int
    propagation: Propagation
    edge_gain: float  # at the layout's reach
    target_gain: float | None  # what power control aims at, if it can only turn the power down
    density = mean_interferers = 0.0

    def place(self, rngs: Sequence[np.random.Generator]) -> list[Placement]:
        return [self._place(rng) for rng in rngs]

    def _place(self, rng: np.random.Generator) -> Placement:
        devices, aps = self.layout.place(rng, self.num_devices)
        exponent, power_control, shadowing = self.propagation
        links = -exponent * np.log(self.layout.distances(devices, aps) / self.layout.reach)
        if shadowing:
            links += shadowing * rng.standard_normal(links.shape)
        gains = self.edge_gain * np.minimum(np.exp(links - power_control * links.max(0)), MAX_GAIN)
        if self.target_gain is None:
            return Placement(gains, devices, aps)
        headroom = gains.max(0) / self.target_gain
        return Placement(gains / np.maximum(headroom, 1), devices, aps, headroom >= 1)


@dataclass(frozen=True)
class Cellular:
    """Hexagonal cells, with Poisson interferers in all but the modelled ones."""

    cell_sizes: tuple[int, ...]
    radius: float
    propagation: Propagation
    edge_gain: float
    density: float  # λR²

    def place(self, rngs: Sequence[np.random.Generator]) -> list[Placement]:
        cells = np.repeat(np.arange(len(self.cell_sizes)), self.cell_sizes)
        offsets, gains = self._drop(rngs, [cells] * len(rngs))
        centres = self.radius * cell_centres()[: len(self.cell_sizes)]
        devices = self.radius * offsets.reshape(len(rngs), -1) + centres[cells]
        by_block = gains.reshape(len(centres), len(rngs), -1).swapaxes(0, 1)
        return [Placement(*block, centres) for block in zip(by_block, devices, strict=True)]

    def _drop(
        self, rngs: Sequence[np.random.Generator], cells: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Devices in each block's `cells`: their offsets and their gains [J, ·], end to end.

        The blocks go through NumPy together, since many short calls would hold up other threads.
        """
        num_aps, counts, shadows = len(self.cell_sizes), [len(own) for own in cells], None
        blocks = list(zip(rngs, counts, strict=True))
        offsets = points_in_cell(np.concatenate([rng.random((3, n)) for rng, n in blocks], 1))
        if self.propagation.shadowing:
            shadows = np.concatenate(
                [rng.standard_normal((1 + num_aps, n)) for rng, n in blocks], 1
            )
        gains = self.propagation.gains(offsets, np.concatenate(cells), num_aps, shadows)
        return offsets, self.edge_gain * gains

    def interferer_gains(self, rngs: Sequence[np.random.Generator]) -> list[np.ndarray]:
        """Each block's [J, K]: the Poisson interferers in the near cells, then the far sources."""
        num_aps, far = len(self.cell_sizes), self.far_field
        near = np.arange(num_aps, _NEAR_CELLS[num_aps])
        cells = [near.repeat(rng.poisson(self.density * CELL_AREA, len(near))) for rng in rngs]
        ends = np.cumsum([len(own) for own in cells[:-1]], dtype=int)
        return [
            np.concatenate([gains, far.gain.repeat(rng.poisson(far.rate), 1)], 1)
            for rng, gains in zip(rngs, np.split(self._drop(rngs, cells)[1], ends, 1), strict=True)
        ]

    @property
    def mean_interferers(self) -> float:
        if not self.density:
            return 0.0
        num_aps = len(self.cell_sizes)
        return self.density * CELL_AREA * (_NEAR_CELLS[num_aps] - num_aps) + self.far_field.rate

    @cached_property
    def far_field(self) -> FarField:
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
        white = np.maximum(mean - rate * level, 0)
        return FarField(rate, self.edge_gain * level, self.edge_gain * white[:, 0])
