"""Each block's large-scale gains, and its interferers, under each kind of layout."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gfd_torch.priors import IndependentPrior
from gfd_torch.simulation.geometry import CELL_AREA, cell_centres, points_in_cell
from gfd_torch.simulation.layouts import Planar
from gfd_torch.simulation.network import Network, Placement
from gfd_torch.simulation.propagation import shot_noise
from gfd_torch.simulation.settings import Settings

# Interferers are placed one by one in this many cells, by the number of APs.
_NEAR_CELLS = {1: 13, 7: 31}
_FAR_SOURCES = 40
# The power law is unbounded at the AP. This is 9 cm from it at the paper's setting.
_MAX_GAIN = 1e10


class _FarField(NamedTuple):  # pickled scenarios know it by this name
    rate: float  # the mean of a Poisson number of equal sources
    gain: np.ndarray  # [J, 1], of each source
    white: np.ndarray  # [J], the power that the sources leave out


class Scattered(Network):
    """The devices of a `Planar` layout."""

    def __init__(self, given: Settings, layout: Planar) -> None:
        super().__init__(given, layout.reach, layout.num_aps, (given.num_devices,))
        self.layout = layout

    def scatter(self, rngs: Sequence[np.random.Generator]) -> list[Placement]:
        return [self._scatter(rng) for rng in rngs]

    def _scatter(self, rng: np.random.Generator) -> Placement:
        devices, aps = self.layout.place(rng, self.num_devices)
        (exponent, power_control, shadowing), budget = self.propagation, self.given.link_budget
        links = -exponent * np.log(self.layout.distances(devices, aps) / self.reach)
        if shadowing:
            links += shadowing * rng.standard_normal(links.shape)
        gains = self.edge_gain * np.minimum(np.exp(links - power_control * links.max(0)), _MAX_GAIN)
        if budget is None or budget.target_snr_db is None:
            return Placement(gains, devices, aps)
        headroom = gains.max(0) / (self.noise_power * 10 ** (budget.target_snr_db / 10))
        return Placement(gains / np.maximum(headroom, 1), devices, aps, headroom >= 1)


class Cellular(Network):
    """Hexagonal cells, with Poisson interferers in all but the modelled ones."""

    def __init__(self, given: Settings) -> None:
        aps, prior, others = 7 if given.cooperative else 1, given.activity, given.neighbour_devices
        if others is None and isinstance(prior, IndependentPrior) and not prior.p.dim():
            active = CELL_AREA * given.cell_radius**2 * given.interferer_density
            others = round(active / prior.p.item())
        neighbours = [given.num_devices if others is None else others] * (aps - 1)
        super().__init__(given, float(given.cell_radius), aps, (given.num_devices, *neighbours))

    def scatter(self, rngs: Sequence[np.random.Generator]) -> list[Placement]:
        cells = np.repeat(np.arange(self.num_aps), self._cell_sizes)
        offsets, gains = self._drop(rngs, [cells] * len(rngs))
        centres = self.reach * cell_centres()[: self.num_aps]
        devices = self.reach * offsets.reshape(len(rngs), -1) + centres[cells]
        by_block = gains.reshape(self.num_aps, len(rngs), -1).swapaxes(0, 1)
        return [Placement(*block, centres) for block in zip(by_block, devices, strict=True)]

    def _drop(
        self, rngs: Sequence[np.random.Generator], cells: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Devices in each block's `cells`: their offsets and their gains [J, ·], end to end.

        The blocks go through NumPy together, since many short calls would hold up other threads.
        """
        (exponent, power_control, shadowing), aps = self.propagation, self.num_aps
        blocks = list(zip(rngs, map(len, cells), strict=True))
        cell, centres = np.concatenate(cells), cell_centres()
        offsets = points_in_cell(np.concatenate([rng.random((3, n)) for rng, n in blocks], 1))
        own = -exponent * np.log(np.abs(offsets))
        links = -exponent * np.log(np.abs(offsets + centres[cell] - centres[:aps, None]))
        if shadowing:  # for each device's own link, and then for each AP
            shadows = np.concatenate([rng.standard_normal((1 + aps, n)) for rng, n in blocks], 1)
            own += shadowing * shadows[0]
            links += shadowing * shadows[1:]
        links = np.where(cell == np.arange(aps)[:, None], own, links)
        return offsets, self.edge_gain * np.minimum(np.exp(links - power_control * own), _MAX_GAIN)

    def interferer_gains(self, rngs: Sequence[np.random.Generator]) -> list[np.ndarray]:
        """Each block's [J, K]: the Poisson interferers in the near cells, then the far sources."""
        near, far = np.arange(self.num_aps, _NEAR_CELLS[self.num_aps]), self.far_field
        cells = [near.repeat(rng.poisson(self.density * CELL_AREA, len(near))) for rng in rngs]
        ends = np.cumsum([len(own) for own in cells[:-1]], dtype=int)
        return [
            np.concatenate([gains, far.gain.repeat(rng.poisson(far.rate), 1)], 1)
            for rng, gains in zip(rngs, np.split(self._drop(rngs, cells)[1], ends, 1), strict=True)
        ]

    @property
    def mean_interferers(self) -> float:  # type: ignore[override]
        near = _NEAR_CELLS[self.num_aps] - self.num_aps
        return self.density * CELL_AREA * near + self.far_field.rate if self.density else 0.0

    @cached_property
    def far_field(self) -> _FarField:
        """A Poisson rate of equal sources, their gain, and a white remainder.

        Together they have exactly the mean and the variance of everything past the near cells.
        """
        num_aps = self.num_aps
        mean, variance = (
            self.density * shot_noise(self.propagation, num_aps, _NEAR_CELLS[num_aps], k)[:, None]
            for k in (1, 2)
        )
        rate = min(_FAR_SOURCES, (mean**2 / np.maximum(variance, 1e-300)).min())
        level = np.sqrt(variance / max(rate, 1e-300))
        white = np.maximum(mean - rate * level, 0)
        return _FarField(rate, self.edge_gain * level, self.edge_gain * white[:, 0])
