"""Everything random in a run of blocks, as arrays on the host.

A block's own stream gives, in this order: places, pilots, activity, fading, noise and interferers.
Stored results depend on that order.
"""

import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from gfd_torch.signals import SignalModel
from gfd_torch.simulation.data_phase import draw_payload
from gfd_torch.simulation.deployments import Cellular
from gfd_torch.simulation.fading import ArrayFading, own_rows
from gfd_torch.simulation.network import DEPLOYMENT_KEY, Network
from gfd_torch.simulation.randomness import gaussians, generator
from gfd_torch.simulation.seeding import generators
from gfd_torch.simulation.tiles import TILE_MULTIPLE, Tiles

# Each impairment has its own random stream, so a sweep over one leaves the rest of a block alone.
# Stored results depend on these numbers. Any other stream is numbered by its name's checksum.
_STREAMS = {"candidates": 0, "directions": 1, "phases": 2, "fading": 3, "gain errors": 4}
_RESULTS = ("y", "y_data", "pilots", "noise_power", "channels", "interference", "shot_noise")


def tile_sizes(network: Network) -> tuple[int, int]:
    """For active devices and for interferers. They grow with the rows of `y`, so that the product
    of a tile takes little more memory than the tile."""
    size = 2 * TILE_MULTIPLE * max(network.rows // 48, 1)
    return size // 2 if network.mean_active < size / 2 else size, 2 * size


class Draws:
    """Drawn in three steps: building it, `draw_activity` and `finish`. It is the `Run` that
    signal models draw from.

    Attributes:
        arrays: Each has a first axis of blocks, or two of tiles and their entries, so those of
            consecutive runs can be joined. Those that the network has no use for are left out.
    """

    def __init__(self, network: Network, seed: int, stream: int, blocks: range) -> None:
        self.network, self.seed, self.stream, self.blocks = network, seed, stream, blocks
        self._rngs = generators(seed, stream, blocks)
        placements = network.place(self._rngs)
        self._can_transmit = [placement.can_transmit for placement in placements]
        self.arrays = {"gains": np.array([placement.gains for placement in placements])}
        if network.shared_pilots is None:
            self.arrays["pilots"] = network.draw_pilots(self._rngs)
        self._own_fading: list[np.ndarray] = []
        self.sizes = {"B": len(blocks)} | network.sizes
        self._uniform: dict[tuple[str, tuple[int, ...], bool], np.ndarray] = {}

    def draw_activity(self) -> None:
        """Also calls a user's fading function, which may not be thread-safe."""
        network, fading = self.network, self.network.fading
        activity = self.arrays["activity"] = np.empty((len(self.blocks), network.num_devices), bool)
        for k, (index, rng) in enumerate(zip(self.blocks, self._rngs, strict=True)):
            activity[k] = network.activity.draw(network.num_devices, rng)
            if self._can_transmit[k] is not True:
                activity[k] &= self._can_transmit[k]
            if callable(fading):
                links = network.num_aps, activity[k].sum(), network.structure.taps
                own = generator(self.seed, self.stream, index, _STREAMS["fading"])
                rows = own_rows(fading, own, int(np.prod(links)), network.num_antennas)
                self._own_fading.append(rows.reshape(*links, network.num_antennas))

    def finish(self) -> None:
        network = self.network
        active_size, interferer_size = tile_sizes(network)
        self._active = self.arrays["activity"].nonzero()  # each one's block, and its number
        self._tiles = Tiles(self.arrays["activity"].sum(1).tolist(), active_size)
        self._draw_fading()
        if isinstance(network.fading, ArrayFading):
            self.arrays["steering"] = network.fading.of_links(self)
        shape = network.num_aps, network.rows, network.num_antennas
        self.arrays["noise"] = gaussians(self._rngs, *shape)
        interferers = None
        if isinstance(network, Cellular) and network.density:
            interferers = self._draw_interferers(network, interferer_size)
        if error := network.given.gain_error_db * (math.log(10) / 10):
            rngs = self.generators("gain errors", of_deployment=True)
            for gains, rng in zip(self.arrays["gains"], rngs, strict=True):
                gains *= np.exp(error * rng.standard_normal(gains.shape))
        if network.payload:
            self.arrays |= draw_payload(network.payload, self, self.arrays["activity"], interferers)
        self._draw_signal()

    def generators(self, stream: str, *, of_deployment: bool = False) -> list[np.random.Generator]:
        number = _STREAMS.get(stream, zlib.crc32(stream.encode()))
        if of_deployment and (fixed := self.network.given.deployment_seed) is not None:
            return [generator(fixed, *DEPLOYMENT_KEY, number) for _ in self.blocks]
        return generators(self.seed, self.stream, self.blocks, number)

    def uniform(
        self, stream: str, shape: tuple[int, ...], *, of_deployment: bool = False
    ) -> np.ndarray:
        if (key := (stream, tuple(shape), of_deployment)) not in self._uniform:
            rngs = self.generators(stream, of_deployment=of_deployment)
            self._uniform[key] = np.stack([rng.random(shape) for rng in rngs])
        return self._uniform[key].copy()

    def of_active(self, values: np.ndarray) -> np.ndarray:
        entries = np.asarray(values).swapaxes(1, 2)[self._active]
        shape = len(entries), self.network.num_aps, entries.shape[-1]
        return self._tiles.pack(np.broadcast_to(entries, shape))

    def _draw_fading(self) -> None:
        """`fading` is [tiles, size, T, J, M], and `amplitudes` [tiles, size, J]."""
        network, tiles = self.network, self._tiles
        aps, taps, antennas = network.num_aps, network.structure.taps, network.num_antennas
        # Drawn under a user's fading too, which then leaves the rest of the block as it was.
        fading = tiles.gaussians(self._rngs, aps, taps, antennas).swapaxes(2, 3)
        if self._own_fading:
            rows = [own.transpose(1, 2, 0, 3) for own in self._own_fading]
            fading = tiles.pack(np.concatenate(rows, dtype=complex))
        self.arrays |= {
            "active_tiles": tiles.counts,
            "active": tiles.pack(self._active[1]),
            "fading": fading,
            "amplitudes": np.sqrt(tiles.pack(self.arrays["gains"].swapaxes(1, 2)[self._active])),
        }

    def beam_powers(self, basis: np.ndarray) -> np.ndarray:
        if (fading := self.network.fading) is None:
            return np.ones([self.sizes[axis] for axis in "BJNM"])
        if not isinstance(fading, ArrayFading):
            raise ValueError(
                "Beams and your own `fading` cannot go together in a scenario: the function is not "
                "told which device it draws for. Make the blocks in a generator of your own, with "
                "`beam_powers` from gfd.beam_powers."
            )
        return fading.beam_powers(self, basis)

    def _draw_signal(self) -> None:
        network, signal = self.network, self.network.signal
        if "candidate" in signal.labels:  # the last digit of the number that also picks a pilot
            pilot = self.uniform("candidates", (3, network.num_devices))[:, 0]
            number = (pilot * network.structure.choices).astype(np.int64)
            self.arrays["candidate"] = number % network.own_candidates
        for model in signal.parts():
            drawn = model.draw(self)
            self.arrays |= self._checked(model, drawn) if signal.own else drawn

    def _checked(self, model: SignalModel, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
        network, title = self.network, f"{type(model).__name__}.draw"
        drawn = {name: np.require(array, None, ("C", "W")) for name, array in given.items()}
        for name in drawn.keys() & {*self.arrays, *_RESULTS} - {"candidate"}:
            raise ValueError(f"{title} returned `{name}`, which is taken. Use another name.")
        shapes = network.shapes(torch.complex128)
        for name in {*model.inputs, *model.labels()} | (drawn.keys() & shapes):
            wanted = [len(self.blocks), *shapes[name][0]]
            if (got := [*drawn[name].shape] if name in drawn else "none") != wanted:
                raise ValueError(f"{title} must return `{name}` as {wanted}, but gave {got}.")
        if "candidate" in drawn:
            count = network.own_candidates
            if not np.isin(drawn["candidate"], range(count)).all():
                raise ValueError(f"{title} must number `candidate` from 0 to {count - 1}.")
            drawn["candidate"] = drawn["candidate"].astype(np.int64)
        return drawn

    def _draw_interferers(self, cells: Cellular, size: int) -> Tiles:
        """`interferer_pilots` is [tiles, size, L], and `interferer_gains` [tiles, size, J]."""
        gains, white = cells.interferer_gains(self._rngs), cells.far_field.white
        tiles = Tiles([own.shape[1] for own in gains], size)
        self.arrays |= {
            "interferer_tiles": tiles.counts,
            "interferer_pilots": tiles.gaussians(self._rngs, 1, cells.rows)[:, :, 0],
            "interferer_gains": tiles.pack(np.concatenate(gains, 1).T),
            "white_interference": np.tile(white, (len(gains), 1)),
            "shot_noise": np.stack([own.sum(1) for own in gains]) + white,
        }
        return tiles
