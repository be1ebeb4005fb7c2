"""Everything random in a run of blocks, as arrays on the host.

A block's own stream gives, in this order: places, pilots, activity, fading, noise and interferers.
Stored results depend on that order.
"""

from collections.abc import Iterator

import numpy as np

from gfd_torch.simulation.deployments import Cellular
from gfd_torch.simulation.fading import CorrelatedFading, own_rows
from gfd_torch.simulation.network import DEPLOYMENT_KEY, Network
from gfd_torch.simulation.randomness import gaussian_bits, generator, to_gaussian
from gfd_torch.simulation.tiles import TILE_MULTIPLE, Tiles

# Each impairment has its own random stream, so a sweep over one leaves the rest of a block alone.
_CANDIDATES, _STEERING, _PHASES, _FADING, _GAIN_ERRORS = range(5)


def tile_sizes(rows: int) -> tuple[int, int]:
    """For active devices and for interferers. They grow with the rows of `y`, so that the product
    of a tile takes little more memory than the tile."""
    size = TILE_MULTIPLE * max(rows // 48, 1)
    return size, 2 * size


class Draws:
    """Drawn in three steps: building it, `draw_activity` and `finish`.

    Attributes:
        arrays: Each has a first axis of blocks, or two of tiles and their entries, so those of
            consecutive runs can be joined. Those that the network has no use for are left out.
    """

    def __init__(self, network: Network, seed: int, stream: int, blocks: range) -> None:
        self.network, self.seed, self.stream, self.blocks = network, seed, stream, blocks
        self._rngs = [generator(seed, stream, index) for index in blocks]
        placements = network.place(self._rngs)
        self._can_transmit = [placement.can_transmit for placement in placements]
        self.arrays = {"gains": np.stack([placement.gains for placement in placements])}
        if network.shared_pilots is None:
            self.arrays["pilots"] = network.draw_pilots(self._rngs)
        self._active: list[np.ndarray] = []
        self._own_fading: list[np.ndarray] = []

    def draw_activity(self) -> None:
        """Also calls a user's fading function. No other step runs a user's code."""
        network, fading = self.network, self.network.fading
        activity = self.arrays["activity"] = np.empty((len(self.blocks), network.num_devices), bool)
        for k, (index, rng) in enumerate(zip(self.blocks, self._rngs, strict=True)):
            activity[k] = network.activity.draw(network.num_devices, rng) & self._can_transmit[k]
            self._active.append(activity[k].nonzero()[0])
            if callable(fading):
                links = network.num_aps, len(self._active[k]), network.signal.taps
                own = generator(self.seed, self.stream, index, _FADING)
                rows = own_rows(fading, own, int(np.prod(links)), network.num_antennas)
                self._own_fading.append(rows.reshape(*links, network.num_antennas))

    def finish(self) -> None:
        network = self.network
        active_size, interferer_size = tile_sizes(network.rows)
        tiles = Tiles([len(active) for active in self._active], active_size)
        self._draw_fading(tiles)
        if isinstance(network.fading, CorrelatedFading) or network.signal.rician_factor:
            self._draw_steering(tiles)
        if not network.signal.is_plain:
            self._draw_candidates()
        shape = network.num_aps, network.rows, network.num_antennas
        noise = [gaussian_bits(rng, *shape) for rng in self._rngs]
        self.arrays["noise"] = to_gaussian(np.stack(noise, dtype=np.float32))
        if isinstance(network.deployment, Cellular) and network.deployment.density:
            self._draw_interferers(network.deployment, interferer_size)
        if network.gain_error:
            rngs = self._impairment_streams(_GAIN_ERRORS, of_deployment=True)
            for gains, rng in zip(self.arrays["gains"], rngs, strict=True):
                gains *= np.exp(network.gain_error * rng.standard_normal(gains.shape))

    def _draw_fading(self, tiles: Tiles) -> None:
        """`fading` is [tiles, size, T, J, M], and `amplitudes` [tiles, size, J]."""
        network = self.network
        aps, taps, antennas = network.num_aps, network.signal.taps, network.num_antennas
        bits = (
            gaussian_bits(rng, aps, len(active), taps, antennas).transpose(1, 2, 0, 3, 4)
            for rng, active in zip(self._rngs, self._active, strict=True)
        )
        # Drawn under a user's fading too, which then leaves the rest of the block as it was.
        fading = to_gaussian(tiles.pack(bits, np.float32, taps, aps, antennas, 2))
        if self._own_fading:
            rows = (own.transpose(1, 2, 0, 3) for own in self._own_fading)
            fading = tiles.pack(rows, complex, taps, aps, antennas)
        pairs = zip(self.arrays["gains"], self._active, strict=True)
        self.arrays |= {
            "active_tiles": tiles.counts,
            "active": tiles.pack(self._active, np.int64),
            "fading": fading,
            "amplitudes": np.sqrt(tiles.pack((g.T[active] for g, active in pairs), float, aps)),
        }

    def _draw_steering(self, tiles: Tiles) -> None:
        """A uniform linear array: the phase moves by a random step from one antenna to the next.

        `steering` and `direct` are those of the active devices, [tiles, size, J, M].
        """
        network, signal = self.network, self.network.signal
        links, antennas = (network.num_aps, network.num_devices, 1), np.arange(network.num_antennas)

        def of_active(values: np.ndarray) -> np.ndarray:
            pairs = zip(values, self._active, strict=True)
            lists = (value.swapaxes(0, 1)[active] for value, active in pairs)
            return tiles.pack(lists, values.dtype, network.num_aps, values.shape[-1])

        steps = np.stack(
            [rng.random(links) for rng in self._impairment_streams(_STEERING, of_deployment=True)]
        )
        if isinstance(network.fading, CorrelatedFading):
            self.arrays["steering"] = np.exp(2j * np.pi * of_active(steps) * antennas)
        if signal.rician_factor:
            steering = 2j * np.pi * steps * antennas
            self.arrays["line_of_sight"] = np.exp(steering, out=steering)
            cycles = np.stack([rng.random(links) for rng in self._impairment_streams(_PHASES)])
            phases = np.exp(2j * np.pi * of_active(cycles) * (signal.rician_phase == "unknown"))
            self.arrays["direct"] = signal.rician_factor**0.5 * (of_active(steering) * phases)

    def _draw_candidates(self) -> None:
        signal, shape = self.network.signal, (3, self.network.num_devices)
        pilot, delay, offset = np.stack(
            [rng.random(shape) for rng in self._impairment_streams(_CANDIDATES)], 1
        )
        self.arrays |= {
            "choice": (pilot * signal.choices).astype(np.int64),
            "delay": (delay * (signal.max_delay + 1)).astype(np.int64),
            "offset": (2 * offset - 1) * signal.max_offset,
        }

    def _draw_interferers(self, cells: Cellular, size: int) -> None:
        """`interferer_pilots` is [tiles, size, L], and `interferer_gains` [tiles, size, J]."""
        rows, white = self.network.rows, cells.white_interference
        gains = cells.interferer_gains(self._rngs)
        counts = [own.shape[1] for own in gains]
        bits = (gaussian_bits(rng, n, rows) for rng, n in zip(self._rngs, counts, strict=True))
        tiles = Tiles(counts, size)
        self.arrays |= {
            "interferer_tiles": tiles.counts,
            "interferer_pilots": to_gaussian(tiles.pack(bits, np.float32, rows, 2)),
            "interferer_gains": tiles.pack((own.T for own in gains), float, len(white)),
            "white_interference": np.tile(white, (len(gains), 1)),
            "shot_noise": np.stack([own.sum(1) for own in gains]) + white,
        }

    def _impairment_streams(
        self, part: int, *, of_deployment: bool = False
    ) -> Iterator[np.random.Generator]:
        """Each block's stream for one impairment."""
        fixed = self.network.deployment_seed if of_deployment else None
        for index in self.blocks:
            key = (self.seed, self.stream, index) if fixed is None else (fixed, *DEPLOYMENT_KEY)
            yield generator(*key, part)
