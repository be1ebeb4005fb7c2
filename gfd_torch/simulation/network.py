"""A scenario, reduced to what sampling needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gfd_torch.priors import ActivityPrior
from gfd_torch.signals import Combined, Structure
from gfd_torch.simulation.deployments import Cellular, Placement, Scattered
from gfd_torch.simulation.fading import ArrayFading, OwnFading
from gfd_torch.simulation.payload import Payload
from gfd_torch.simulation.pilots import normalised, random_pilots, zadoff_chu
from gfd_torch.simulation.randomness import generator

DEPLOYMENT_KEY = (1000, 0)


@dataclass(frozen=True)
class Network:
    deployment: Cellular | Scattered
    activity: ActivityPrior
    num_aps: int
    num_devices: int
    noise_power: float
    pilot_length: int
    num_antennas: int
    pilots: Tensor | str | None
    normalise: bool
    deployment_seed: int | None
    signal: Combined
    fading: ArrayFading | OwnFading | None
    adc_bits: int | None
    gain_error: float  # the standard deviation of the natural log of a stated gain's error
    payload: Payload | None = None

    @cached_property
    def rows(self) -> int:
        """Of `y`."""
        return self.signal.rows(self.pilot_length, self.num_pilots)

    @cached_property
    def structure(self) -> Structure:
        return self.signal.structure(self.pilot_length, self.num_pilots)

    @cached_property
    def mean_active(self) -> float:
        try:
            return self.activity.marginals(self.num_devices).sum().item()
        except NotImplementedError:  # a prior that is only for simulating
            return self.num_devices

    @property
    def num_pilots(self) -> int:
        return self.num_devices * self.signal.choices

    @cached_property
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
