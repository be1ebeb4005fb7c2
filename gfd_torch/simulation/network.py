"""A scenario, reduced to what sampling needs."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gfd_torch.signals import Combined
from gfd_torch.simulation.geometry import CELL_AREA
from gfd_torch.simulation.payload import require_carrier
from gfd_torch.simulation.pilots import normalised, random_pilots, zadoff_chu
from gfd_torch.simulation.propagation import Propagation
from gfd_torch.simulation.randomness import generator
from gfd_torch.simulation.settings import Settings

DEPLOYMENT_KEY = (1000, 0)
_MAX_BLOCK_VALUES = 2**28


class Placement(NamedTuple):
    gains: np.ndarray  # [J, N]
    devices: np.ndarray  # [N], complex, in metres
    aps: np.ndarray  # [J]
    can_transmit: np.ndarray | bool = True  # [N], whether a device can transmit at all


class Network:
    """Each kind of layout has a subclass. `edge_gain` is the gain at the distance `reach`."""

    mean_interferers = 0.0

    def __init__(
        self, given: Settings, reach: float, num_aps: int, cell_sizes: tuple[int, ...]
    ) -> None:
        self.given, self.reach, self.num_aps, self._cell_sizes = given, reach, num_aps, cell_sizes
        self.signal = signal = Combined.of(given.signal)
        self.fading, self.payload = given.fading, given.payload
        self.num_devices, self.num_antennas = sum(cell_sizes), given.num_antennas
        self.pilot_length, self.num_pilots = given.pilot_length, self.num_devices * signal.choices
        self.density = given.interferer_density * given.cell_radius**2  # λR²
        signal.require_length(self.pilot_length)
        if self.payload:
            require_carrier(signal)
        self._require_room()
        self.structure = signal.structure(self.pilot_length, self.num_pilots)
        self.own_candidates = self.structure.choices // signal.choices  # for each pilot
        self.rows = signal.rows(self.pilot_length, self.num_pilots)  # of `y`
        self.sizes = {"J": num_aps, "L": self.rows, "M": self.num_antennas, "N": self.num_devices}
        given.activity.log_prior(given.num_devices)  # which checks that it fits
        self.activity = given.activity.repeat(given.num_devices, len(cell_sizes))
        self.activity.log_prior(self.num_devices)

        budget, control = given.link_budget, given.power_control
        exponent = budget.slope_db / 10 if budget else given.path_loss_exponent
        self.edge_gain = budget.received(reach) if budget else reach**-exponent
        noise = budget.noise_power if budget else given.noise_power
        self.noise_power = float(noise or self.edge_gain / 10)
        if given.snr_db is not None:
            self.edge_gain, control = self.noise_power * 10 ** (given.snr_db / 10), 1
        self.propagation = Propagation(exponent, control, given.shadowing_db * math.log(10) / 10)

    def _require_room(self) -> None:
        taps, rows = self.signal.taps, self.pilot_length + self.signal.max_delay
        widest = self.num_pilots * taps + rows + self.num_antennas + 30 * CELL_AREA * self.density
        symbols = self.payload.symbols if self.payload else 0
        values = widest * (rows + symbols) + self.num_devices * taps * self.num_antennas
        if self.num_aps * values > _MAX_BLOCK_VALUES:
            raise ValueError(
                f"One block would hold over {_MAX_BLOCK_VALUES:,} values. Lower `num_devices`, "
                "`pilot_length`, `num_antennas` or `interferer_density` (active devices per m²)."
            )

    @cached_property
    def mean_active(self) -> float:
        try:
            return self.activity.marginals(self.num_devices).sum().item()
        except NotImplementedError:  # a prior that is only for simulating
            return self.num_devices

    def fields(self, channels: bool = False) -> dict[str, tuple[str, type]]:
        """The axes and type of each field of one block and its truth. P and Q are the pilots',
        and T and K count a payload's symbols and bits."""
        fields: dict[str, tuple[str, type]] = {
            "y": ("JLM", complex),
            "pilots": ("PQ", complex),
            "gains": ("JN", float),
            "activity": ("N", bool),
            "interference": ("JLL", complex),
            "shot_noise": ("J", float),
        }
        if channels:
            fields["channels"] = "JNM", complex
        if self.payload:
            fields |= {"y_data": ("JTM", complex), "bits": ("NK", bool)}
        if self.given.adc_bits:
            fields["noise_power"] = "J", float
        fields |= {name: ("J" + axes, kind) for name, (axes, kind) in self.signal.inputs.items()}
        return fields | {name: ("N", kind) for name, kind in self.signal.labels.items()}

    def shapes(
        self, dtype: torch.dtype, channels: bool = False
    ) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
        """Those fields' shapes and types, in the precision of a complex `dtype`."""
        sizes = self.sizes | {"P": self.pilot_length, "Q": self.num_pilots}
        if self.payload:
            sizes |= {"T": self.payload.symbols, "K": self.payload.num_bits}
        types = {complex: dtype, float: dtype.to_real(), int: torch.long, bool: torch.bool}
        return {
            name: (tuple(sizes[axis] for axis in axes), types[kind])
            for name, (axes, kind) in self.fields(channels).items()
        }

    def scatter(self, rngs: Sequence[np.random.Generator]) -> list[Placement]:
        """New places for each block."""
        raise NotImplementedError

    def place(self, rngs: Sequence[np.random.Generator]) -> list[Placement]:
        return self.scatter(rngs) if self._fixed is None else [self._fixed[0]] * len(rngs)

    def placement(self, seed: int, index: int) -> Placement:
        """Of a test block."""
        return self.place([generator(seed, 0, index)])[0]

    def draw_pilots(self, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        """[B, L, N], before any normalising."""
        name = self.given.pilots if isinstance(self.given.pilots, str) else "gaussian"
        return random_pilots(name, rngs, self.pilot_length, self.num_pilots)

    @cached_property
    def shared_pilots(self) -> Tensor | None:
        """[L, N], if every block has the same."""
        if isinstance(self.given.pilots, Tensor):
            return self.given.pilots
        if self.given.pilots == "zadoff_chu":
            spacing = self.signal.taps + self.signal.max_delay
            drawn = zadoff_chu(self.pilot_length, self.num_pilots, spacing)[None]
        elif self._fixed is not None:
            drawn = self._fixed[1]
        else:
            return None
        pilots = torch.from_numpy(drawn)
        return (normalised(pilots) if self.given.normalise_pilots else pilots)[0]

    @cached_property
    def _fixed(self) -> tuple[Placement, np.ndarray] | None:
        """The places and the pilots under a `deployment_seed`."""
        if self.given.deployment_seed is None:
            return None
        rngs = [generator(self.given.deployment_seed, *DEPLOYMENT_KEY)]
        return self.scatter(rngs)[0], self.draw_pilots(rngs)
