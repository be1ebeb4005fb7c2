"""A scenario, reduced to what sampling needs."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gfd_torch.priors import ActivityPrior
from gfd_torch.signals import Combined
from gfd_torch.simulation.deployments import Cellular, Placement, Scattered
from gfd_torch.simulation.layouts import Planar
from gfd_torch.simulation.pilots import normalised, random_pilots, zadoff_chu
from gfd_torch.simulation.propagation import Propagation
from gfd_torch.simulation.randomness import generator
from gfd_torch.simulation.settings import Settings

DEPLOYMENT_KEY = (1000, 0)


class Network:
    def __init__(
        self, given: Settings, cell_sizes: tuple[int, ...], prior: ActivityPrior, signal: Combined
    ) -> None:
        self.activity = prior
        self.signal = signal
        self.deployment, self.noise_power = _deployment_and_noise(given, cell_sizes)
        self.deployment_seed = given.deployment_seed
        self.num_aps = given.layout.num_aps if isinstance(given.layout, Planar) else len(cell_sizes)
        self.num_devices = sum(cell_sizes)
        self.num_antennas = given.num_antennas
        self.pilot_length = given.pilot_length
        self.num_pilots = self.num_devices * signal.choices
        self.pilots = given.pilots
        self.normalise = bool(given.normalise_pilots)
        self.fading = given.fading
        self.adc_bits = given.adc_bits
        self.payload = given.payload
        # The standard deviation of the natural log of a stated gain's error.
        self.gain_error = given.gain_error_db * (math.log(10) / 10)
        self.structure = signal.structure(self.pilot_length, self.num_pilots)
        self.own_candidates = self.structure.choices // signal.choices  # for each pilot
        self.rows = signal.rows(self.pilot_length, self.num_pilots)  # of `y`

    @cached_property
    def mean_active(self) -> float:
        try:
            return self.activity.marginals(self.num_devices).sum().item()
        except NotImplementedError:  # a prior that is only for simulating
            return self.num_devices

    @property
    def sizes(self) -> dict[str, int]:
        return {"J": self.num_aps, "L": self.rows, "M": self.num_antennas, "N": self.num_devices}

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
        if self.adc_bits:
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

    def place(self, rngs: Sequence[np.random.Generator]) -> list[Placement]:
        if self.deployment_seed is not None:
            return [self._fixed_placement] * len(rngs)
        return self.deployment.place(rngs)

    def placement(self, seed: int, index: int) -> Placement:
        """Of a test block."""
        return self.place([generator(seed, 0, index)])[0]

    def draw_pilots(self, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        """[B, L, N], before any normalising, for a network with no `shared_pilots`."""
        name = self.pilots if isinstance(self.pilots, str) else "gaussian"
        return random_pilots(name, rngs, self.pilot_length, self.num_pilots)

    @cached_property
    def shared_pilots(self) -> Tensor | None:
        """[L, N], if every block has the same."""
        if isinstance(self.pilots, Tensor):
            return self.pilots
        if self.pilots == "zadoff_chu":
            spacing = self.signal.taps + self.signal.max_delay
            drawn = zadoff_chu(self.pilot_length, self.num_pilots, spacing)[None]
        elif self.deployment_seed is not None:
            rng = generator(self.deployment_seed, *DEPLOYMENT_KEY)
            self.deployment.place([rng])  # the pilots follow the places in this stream
            drawn = self.draw_pilots([rng])
        else:
            return None
        pilots = torch.from_numpy(drawn)
        return (normalised(pilots) if self.normalise else pilots)[0]

    @cached_property
    def _fixed_placement(self) -> Placement:
        return self.deployment.place([generator(self.deployment_seed or 0, *DEPLOYMENT_KEY)])[0]


def _deployment_and_noise(
    given: Settings, cell_sizes: tuple[int, ...]
) -> tuple[Cellular | Scattered, float]:
    layout, budget = given.layout, given.link_budget
    reach = layout.reach if isinstance(layout, Planar) else float(given.cell_radius)
    exponent = budget.slope_db / 10 if budget else given.path_loss_exponent
    edge_gain = budget.received(reach) if budget else reach**-exponent
    noise = budget.noise_power if budget else float(given.noise_power or edge_gain / 10)
    power_control = given.power_control
    if given.snr_db is not None:
        edge_gain, power_control = noise * 10 ** (given.snr_db / 10), 1
    propagation = Propagation(exponent, power_control, given.shadowing_db * math.log(10) / 10)
    if not isinstance(layout, Planar):
        density = given.interferer_density * given.cell_radius**2
        return Cellular(cell_sizes, reach, propagation, edge_gain, density), noise
    target_db = budget.target_snr_db if budget else None
    target = None if target_db is None else noise * 10 ** (target_db / 10)
    return Scattered(layout, given.num_devices, propagation, edge_gain, target), noise
