"""The settings of a simulated network."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch import _checks as check
from gfd_torch.priors import ActivityPrior, IndependentPrior, InterferencePrior
from gfd_torch.priors.interference import require_exponent
from gfd_torch.priors.records import prior_from_record, prior_to_record
from gfd_torch.simulation.geometry import CELL_AREA
from gfd_torch.simulation.pilots import own_pilots
from gfd_torch.simulation.propagation import Propagation, shot_noise
from gfd_torch.simulation.sampling import SPLITS, Batch, Network, Truth

_MAX_BLOCK_VALUES = 2**28
_MAX_SAMPLE_VALUES = 2**32


@dataclass(frozen=True, eq=False)
class Scenario:
    """Hexagonal cells, Rayleigh fading, and Poisson interferers everywhere else.

    The defaults are the paper's.

    Args:
        cell_radius: R, the side of a hexagon.
        interferer_density: λ, active devices per unit area outside the typical cell. 0 for none.
        activity: The prior of one cell's devices.
        num_devices: The devices of the typical cell. They come first, and only they are scored.
        path_loss_exponent: α, above 2. The gain at distance d is d^-α.
        pilot_length: L.
        num_antennas: M, at each AP.
        noise_power: δ². None means R^-α / 10.
        cooperative: Also model the six neighbouring cells and their APs.
        neighbour_devices: Devices in each of those cells. None means area · λ / p for
            independent devices with one p, and `num_devices` under any other prior.
        deployment_seed: Fixes locations, shadowing and pilots across blocks. None redraws them.
        pilots: Your own pilots [L, N] for all modelled devices. Interferers keep CN(0, 1) ones.
        power_control: The share, in dB, of its own link's loss that each device makes up. At 1,
            every device reaches its own AP with the cell edge's gain, R^-α.
        shadowing_db: The standard deviation of independent log-normal shadowing on each link.
        normalise_pilots: True scales each of `pilots` to a mean power of 1 an entry, as drawn
            ones have. False sends them as they are. None does too, but warns if they are far off.
    """

    cell_radius: float = 200
    interferer_density: float = 2.5e-4
    activity: ActivityPrior = field(default_factory=lambda: IndependentPrior(0.05))
    num_devices: int = 500
    path_loss_exponent: float = 3
    pilot_length: int = 40
    num_antennas: int = 60
    noise_power: float | None = None
    cooperative: bool = False
    neighbour_devices: int | None = None
    deployment_seed: int | None = None
    pilots: Tensor | None = field(default=None, repr=False)
    power_control: float = 0.0
    shadowing_db: float = 0.0
    normalise_pilots: bool | None = None

    def __post_init__(self) -> None:
        check.require_number("cell_radius", self.cell_radius, 1e-6, 1e9)
        check.require_number("interferer_density", self.interferer_density, 0)
        check.require_type("activity", self.activity, ActivityPrior, "IndependentPrior(0.05)")
        check.require_number("path_loss_exponent", require_exponent(self.path_loss_exponent), 2, 10)
        check.require_number("power_control", self.power_control, 0, 1)
        check.require_number("shadowing_db", self.shadowing_db, 0, 20)
        check.require_flag("cooperative", self.cooperative)
        for name in ("num_devices", "pilot_length", "num_antennas"):
            check.require_integer(name, getattr(self, name))
        for name in ("neighbour_devices", "deployment_seed"):
            if getattr(self, name) is not None:
                check.require_integer(name, getattr(self, name), 0)
        if self.noise_power is not None:
            why = check.DECIBEL_HINT
            check.require_number("noise_power", self.noise_power, 0, above=True, why=why)
        interferers = 30 * CELL_AREA * self.interferer_density * self.cell_radius**2
        widest = self.total_devices + self.pilot_length + self.num_antennas + interferers
        values = widest * self.pilot_length + self.total_devices * self.num_antennas
        if self.num_aps * values > _MAX_BLOCK_VALUES:
            raise ValueError(
                f"One block would hold over {_MAX_BLOCK_VALUES:,} values. Lower `num_devices`, "
                "`pilot_length`, `num_antennas` or `interferer_density` (active devices per m²)."
            )
        self.activity.log_prior(self.num_devices)
        self.activity_prior().log_prior(self.total_devices)
        check.require_choice("normalise_pilots", self.normalise_pilots, (None, True, False))
        if self.pilots is not None:
            shape = self.pilot_length, self.total_devices
            object.__setattr__(
                self, "pilots", own_pilots(self.pilots, shape, self.normalise_pilots)
            )

    @property
    def num_aps(self) -> int:
        return 7 if self.cooperative else 1

    @property
    def total_devices(self) -> int:
        """N as the detectors see it: the typical cell's devices, and with cooperation the rest."""
        return sum(self._cell_sizes)

    def activity_prior(self) -> ActivityPrior:
        """The prior of all `total_devices`."""
        return self.activity.repeat(self.num_devices, self.num_aps)

    def interference_prior(self) -> InterferencePrior:
        """The moments of Lemma 1, or of Lemma 2 with cooperation, in this scenario's units."""
        network = self._network
        mean, variance = (
            network.density
            * network.edge_gain**k
            * torch.tensor(shot_noise(network.propagation, self.num_aps, self.num_aps, k))
            for k in (1, 2)
        )
        return InterferencePrior(mean.squeeze(), variance.squeeze())

    def sample(
        self,
        n: int,
        seed: int = 0,
        *,
        start: int = 0,
        split: str = "test",
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex128,
    ) -> Batch:
        """Blocks `start` to `start + n - 1`.

        A block depends only on `seed`, `split` ("test", "tune", "train" or "validation"), its
        index and the kind of device.
        """
        return self.sample_with_truth(
            n, seed, start=start, split=split, device=device, dtype=dtype
        )[0]

    def sample_with_truth(
        self,
        n: int,
        seed: int = 0,
        *,
        start: int = 0,
        split: str = "test",
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex128,
        channels: bool = False,
    ) -> tuple[Batch, Truth]:
        """The blocks of `sample`, their interference covariance and, if asked, their channels."""
        for name, value in (("n", n), ("seed", seed), ("start", start)):
            check.require_integer(name, value, 0)
        check.require_choice("split", split, SPLITS)
        check.require_choice("dtype", dtype, (torch.complex64, torch.complex128))
        least = min(self._network.edge_gain, self._network.noise_power)
        if dtype == torch.complex64 and not 1e-34 < least <= self._network.edge_gain < 1e28:
            raise ValueError(
                f"This scenario's powers, near {least:.0e}, are beyond single precision. Use "
                "double precision, or a `cell_radius` nearer 1."
            )
        aps, length, devices = self.num_aps, self.pilot_length, self.total_devices
        per_block = (length + aps * channels * self.num_antennas) * devices
        if n * (per_block + aps * length * (length + self.num_antennas)) > _MAX_SAMPLE_VALUES:
            raise ValueError(
                f"{n:,} blocks would hold over {_MAX_SAMPLE_VALUES:,} values. "
                "Draw them in batches, with `start`."
            )
        y = torch.empty(n, aps, length, self.num_antennas, dtype=dtype, device=device)
        pilots, interference = y.new_empty(n, length, devices), y.new_empty(n, aps, length, length)
        gains = y.new_empty(n, aps, devices, dtype=dtype.to_real())
        activity = y.new_empty(n, devices, dtype=torch.bool)
        total = gains.new_empty(n, aps)
        fading = y.new_zeros(n, aps, devices, self.num_antennas) if channels else None
        for k in range(n):
            block = self._network.draw(seed, split, start + k, y.device)
            y[k], pilots[k], gains[k], activity[k], interference[k], total[k] = block[:6]
            if fading is not None:
                fading[k][:, block.activity] = block.active_channels.to(dtype)
        if not self.cooperative:
            y, gains, interference, total = (part[:, 0] for part in (y, gains, interference, total))
            fading = None if fading is None else fading[:, 0]
        batch = Batch(y, pilots, gains, self._network.noise_power, activity)
        return batch, Truth(interference, total, fading)

    def to_record(self) -> dict[str, Any]:
        """Plain values, from which `from_record` rebuilds the scenario."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        record = {key: v.item() if isinstance(v, np.generic) else v for key, v in values.items()}
        record["activity"] = prior_to_record(self.activity)
        record["pilots"] = None if self.pilots is None else torch.view_as_real(self.pilots).tolist()
        if self.normalise_pilots is None:
            del record["normalise_pilots"]
        return record

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Scenario":
        arguments = dict(record)
        for key in arguments:
            check.require_choice("scenario key", key, [item.name for item in fields(cls)])
        if "activity" in arguments:
            check.require_type("scenario.activity", record["activity"], Mapping, "{p: 0.05}")
            arguments["activity"] = prior_from_record(record["activity"])
        if arguments.get("pilots") is not None:
            pilots = check.as_tensor("pilots", arguments["pilots"])
            if pilots.shape[2:] == (2,) and not pilots.is_complex():  # as `to_record` stores them
                arguments["pilots"] = torch.complex(*pilots.double().unbind(-1))
        return cls(**arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self.to_record() == other.to_record()

    def __hash__(self) -> int:
        return hash((self._cell_sizes, self.pilot_length, self.num_antennas))

    @property
    def _cell_sizes(self) -> tuple[int, ...]:
        neighbours = self.neighbour_devices
        if neighbours is None and isinstance(self.activity, IndependentPrior):
            active = CELL_AREA * self.cell_radius**2 * self.interferer_density
            neighbours = None if self.activity.p.dim() else round(active / self.activity.p.item())
        others = self.num_devices if neighbours is None else neighbours
        return (self.num_devices, *[others] * (self.num_aps - 1))

    @cached_property
    def _network(self) -> Network:
        edge_gain = float(self.cell_radius) ** -self.path_loss_exponent
        shadowing = self.shadowing_db * math.log(10) / 10
        return Network(
            self._cell_sizes,
            self.activity_prior(),
            Propagation(self.path_loss_exponent, self.power_control, shadowing),
            self.interferer_density * self.cell_radius**2,
            edge_gain,
            edge_gain / 10 if self.noise_power is None else float(self.noise_power),
            self.pilot_length,
            self.num_antennas,
            self.pilots,
            self.deployment_seed,
        )
