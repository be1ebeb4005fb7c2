"""A simulated network: its priors, its blocks and its record."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch import _checks as check
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.priors.records import prior_from_record, prior_to_record
from gfd_torch.signals import Combined
from gfd_torch.simulation import parts
from gfd_torch.simulation.batching import simulate
from gfd_torch.simulation.deployments import Cellular, Scattered
from gfd_torch.simulation.layouts import Planar
from gfd_torch.simulation.memory import allocate
from gfd_torch.simulation.network import Network
from gfd_torch.simulation.pilots import PILOT_NAMES, own_pilots
from gfd_torch.simulation.presets import presets
from gfd_torch.simulation.propagation import shot_noise
from gfd_torch.simulation.sampling import SPLITS, Batch, Truth
from gfd_torch.simulation.settings import Settings

# A record has these only where they are set, so that it stays as it was for every other scenario.
OPTIONAL_KEYS = ("normalise_pilots", *parts.PARTS, "snr_db", "adc_bits", "gain_error_db")
_MAX_SAMPLE_VALUES = 2**32


@dataclass(frozen=True, eq=False)
class Scenario(Settings):
    """A network to simulate, made of parts that can be swapped one at a time.

    In each block, access point (AP) j receives L pilot symbols from N devices on M antennas:

        Y_j = P diag(a) diag(γ_j)^½ H_j + interference + noise,

    with pilots P, activities a, large-scale gains γ and small-scale fading H. The defaults are
    hexagonal cells, Rayleigh fading, and Poisson interferers outside the modelled cells, as in
    Jiang and Cui, "ML and MAP Device Activity Detections for Grant-Free Massive Access in
    Multi-Cell Networks". `Scenario.preset` has other papers' networks.

    A scenario is frozen, so vary one with `dataclasses.replace`. A setting that another would make
    irrelevant, such as `noise_power` beside a `link_budget`, is an error.

    Args:
        cell_radius: R, the side of a hexagon.
        interferer_density: λ, active devices per unit area outside the typical cell, which is the
            central one. None means 2.5e-4 in hexagons, and none in any other layout.
        activity: The prior of one cell's devices, by default `IndependentPrior(0.05)`.
            `activity_prior()` covers every modelled cell.
        num_devices: The devices of the typical cell. They come first, and only they are scored.
        path_loss_exponent: α, above 2 in hexagons. The gain at distance d is d^-α.
        pilot_length: L.
        num_antennas: M, at each AP.
        noise_power: δ², a linear power. None means R^-α / 10, an SNR of 10 dB at the cell edge.
        cooperative: Also models the six neighbouring cells and their APs, so blocks have an axis of
            seven APs. Any other layout sets it if it has several APs.
        neighbour_devices: The devices in each of those cells. None means area · λ / p for
            independent devices with one p, and `num_devices` under any other prior.
        deployment_seed: Fixes locations, shadowing and pilots across blocks. None redraws them.
        pilots: "gaussian" (or None), "qpsk", "random_phase", "zadoff_chu", or your own `[L, N]` for
            all modelled devices. Interferers keep CN(0, 1) ones.
        power_control: With a value c from 0 to 1, a device raises its power by c times its path
            loss in dB to its own AP. At 1, all arrive there with the cell edge's gain, R^-α.
        shadowing_db: The standard deviation of independent log-normal shadowing on each link.
        normalise_pilots: True scales each pilot to a mean power of exactly 1 an entry. False sends
            them as they are. None does too, but warns if your own are far from that.
        layout: `Hexagons` (or None), `Disc`, `CellFree` or `Positions`.
        link_budget: A `LinkBudget`, in place of `path_loss_exponent` and `noise_power`.
        snr_db: Full power control: every device reaches its own AP at this SNR a symbol.
        fading: None for independent Rayleigh, `CorrelatedFading`, `LocalScattering`, or your own
            function `(rng, count, antennas)` that returns `count` rows of mean power 1 an entry.
        signal: A `SignalModel`, such as `Asynchronous` or your own, or a list of them.
        adc_bits: The bits with which the real and imaginary parts of `y` are each quantised. A
            batch's `noise_power` then includes the distortion. None means no quantisation.
        gain_error_db: The standard deviation of the error in the gains that detectors are given.
        payload: A `Payload`: data after the pilots, which batches hold as `y_data` and `bits`.

    Examples:
        >>> import gfd_torch as gfd
        >>> scenario = gfd.Scenario(num_devices=20, pilot_length=8, num_antennas=16)
        >>> scenario.sample(2, seed=0).y.shape
        torch.Size([2, 8, 16])

        With seven cooperating APs, the typical cell's devices come first:

        >>> from dataclasses import replace
        >>> seven = replace(scenario, cooperative=True, neighbour_devices=5)
        >>> batch = seven.sample(2, seed=0)
        >>> batch.y.shape, batch.gains.shape
        (torch.Size([2, 7, 8, 16]), torch.Size([2, 7, 50]))
        >>> batch.activity[:, : seven.num_devices].shape
        torch.Size([2, 20])
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        network = self.network  # which checks the sizes
        if isinstance(self.layout, Planar):
            object.__setattr__(self, "cooperative", network.num_aps > 1)
        if isinstance(self.pilots, str):
            check.require_choice("pilots", self.pilots, PILOT_NAMES)
            if self.pilots == "zadoff_chu":
                _ = network.shared_pilots  # which checks that there are enough
        elif self.pilots is not None:
            shape = self.pilot_length, network.num_pilots
            pilots = own_pilots(self.pilots, shape, self.normalise_pilots)
            object.__setattr__(self, "pilots", pilots)

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Scenario":
        """A scenario by name, with any of its keywords changed.

        | Name | Network | N | L | M |
        |---|---|---|---|---|
        | `paper` | Jiang and Cui's hexagons; the same as `Scenario()` | 500 | 40 | 60 |
        | `fixed_cell` | Less interference; devices keep their places and pilots | 60 | 12 | 60 |
        | `short_pilots` | One cell, with full power control | 100 | 8 | 64 |
        | `disc` | After Liu and Yu: a 1 km disc, with 100 devices active | 2,000 | 100 | 32 |
        | `crowded` | After Fengler et al.: 300 active, at an SNR of 0 dB | 2,000 | 100 | 100 |
        | `cell_free` | After Ganesan et al.: 20 access points on a 2 km square | 400 | 40 | 2 |

        Args:
            name: One of the names above.
            **changes: Keywords of `Scenario`, which replace the preset's.

        Examples:
            >>> import gfd_torch as gfd
            >>> scenario = gfd.Scenario.preset("disc", num_devices=500)
            >>> scenario.num_devices, scenario.pilot_length
            (500, 100)
        """
        check.require_choice("preset", name, known := presets())
        for key in changes:
            check.require_choice("scenario key", key, [item.name for item in fields(cls)])
        return cls(**known[name] | changes)

    @property
    def num_aps(self) -> int:
        """J, the number of access points that detectors are given."""
        return self.network.num_aps

    @property
    def total_devices(self) -> int:
        """N as the detectors see it: the typical cell's devices, and with cooperation the rest."""
        return self.network.num_devices

    def activity_prior(self) -> ActivityPrior:
        """The prior of all `total_devices`, for a detector. `activity` is that of one cell."""
        return self.activity.repeat(self.num_devices, len(self.network._cell_sizes))

    def interference_prior(self) -> InterferencePrior:
        """The mean and the variance of the interference power at each access point, for a detector.

        These are Jiang and Cui's Lemma 1, or Lemma 2 with cooperation, in this scenario's units and
        extended to power control and shadowing. Both are zero in a layout other than hexagons.
        """
        cells = self.network
        if isinstance(self.layout, Planar):
            return InterferencePrior(0.0, 0.0)
        mean, variance = (
            cells.density
            * cells.edge_gain**k
            * torch.tensor(shot_noise(cells.propagation, self.num_aps, self.num_aps, k))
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
        """Simulates blocks `start` to `start + n - 1`.

        A block depends only on `seed`, `split` and its index, and not on the batch that it is in.

        Args:
            n: The number of blocks, B.
            seed: Chooses the sequence of blocks.
            start: The index of the first block, for drawing a long sequence in batches.
            split: "test", "tune", "train" or "validation". Splits share no block, whatever their
                seeds.
            device: The CPU or GPU on which to build the blocks. Random numbers are always drawn on
                the CPU, so both give the same blocks, to rounding.
            dtype: `torch.complex128` or `torch.complex64`.

        Returns:
            A `Batch`, whose `y` is `[B, L, M]`, or `[B, J, L, M]` with J access points.

        Examples:
            >>> import gfd_torch as gfd
            >>> scenario = gfd.Scenario.preset("short_pilots")
            >>> scenario.sample(4, seed=0).y[3].equal(scenario.sample(1, seed=0, start=3).y[0])
            True
        """
        batch, _ = self.sample_with_truth(
            n, seed, start=start, split=split, device=device, dtype=dtype
        )
        return batch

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
        """Simulates the same blocks as `sample`, and also returns what a receiver does not know.

        It takes the arguments of `sample`. With `channels`, which cannot go with `Multipath`, the
        `Truth` holds the true channels as well as the interference.
        """
        for name, value in (("n", n), ("seed", seed), ("start", start)):
            check.require_integer(name, value, 0)
        check.require_choice("split", split, SPLITS)
        check.require_choice("dtype", dtype, (torch.complex64, torch.complex128))
        network = self.network
        powers = network.edge_gain, network.noise_power
        if dtype == torch.complex64 and not 1e-34 < min(powers) <= max(powers) < 1e28:
            raise ValueError(
                f"This scenario's powers, near {min(powers):.0e}, are beyond single precision. Use "
                "double precision, or a `cell_radius` nearer 1."
            )
        if channels and network.structure.taps > 1:
            raise ValueError(
                "`channels` has one row for each device, so it cannot go with Multipath, or with "
                "any other model that has several taps."
            )
        shapes = network.shapes(dtype, channels)
        if n * sum(math.prod(shape) for shape, _ in shapes.values()) > _MAX_SAMPLE_VALUES:
            raise ValueError(
                f"{n:,} blocks would hold over {_MAX_SAMPLE_VALUES:,} values. "
                "Draw them in batches, with `start`."
            )
        drawn = {
            name: allocate((n, *shape), kind, device) for name, (shape, kind) in shapes.items()
        }
        simulate(network, seed, SPLITS.index(split), range(start, start + n), drawn)
        if not self.cooperative:
            by_ap = [name for name, (axes, _) in network.fields(channels).items() if "J" in axes]
            drawn |= {name: drawn[name][:, 0] for name in by_ap}
        truth = Truth(
            drawn.pop("interference"), drawn.pop("shot_noise"), drawn.pop("channels", None)
        )
        given: Any = {"noise_power": network.noise_power} | drawn
        return Batch(**given), truth

    def to_record(self) -> dict[str, Any]:
        """The settings as plain values that JSON can hold, for `from_record`.

        Your own fading function or signal model is only named, so such a record cannot be rebuilt.
        """
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        record = {key: v.item() if isinstance(v, np.generic) else v for key, v in values.items()}
        record["activity"] = prior_to_record(self.activity)
        if isinstance(self.pilots, Tensor):
            record["pilots"] = torch.view_as_real(self.pilots).tolist()
        record |= {name: parts.part_to_record(name, values[name]) for name in parts.PARTS}
        record["gain_error_db"] = record["gain_error_db"] or None
        return {k: v for k, v in record.items() if v is not None or k not in OPTIONAL_KEYS}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Scenario":
        """Rebuilds a scenario from a `record` of `to_record`. Missing keys keep their defaults.

        Examples:
            >>> import gfd_torch as gfd
            >>> scenario = gfd.Scenario.preset("short_pilots")
            >>> gfd.Scenario.from_record(scenario.to_record()) == scenario
            True
        """
        arguments = dict(record)
        for key in arguments:
            check.require_choice("scenario key", key, [item.name for item in fields(cls)])
        if "activity" in arguments:
            check.require_type("scenario.activity", record["activity"], Mapping, "{p: 0.05}")
            arguments["activity"] = prior_from_record(record["activity"])
        arguments |= {name: parts.part_from_record(name, record.get(name)) for name in parts.PARTS}
        if not isinstance(arguments.get("pilots"), str | None):
            pilots = check.as_tensor("pilots", arguments["pilots"])
            if pilots.shape[2:] == (2,) and not pilots.is_complex():  # as `to_record` stores them
                arguments["pilots"] = torch.complex(*pilots.double().unbind(-1))
        return cls(**arguments)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Scenario)
            and self.to_record() == other.to_record()
            and (self.fading, self.signal_model.own) == (other.fading, other.signal_model.own)
        )

    def __hash__(self) -> int:
        return hash((self.total_devices, self.pilot_length, self.num_antennas))

    @property
    def has_own_code(self) -> bool:
        """Whether it has your own fading function or signal model, which no file can hold."""
        return callable(self.fading) or bool(self.signal_model.own)

    @property
    def signal_model(self) -> Combined:
        """The models of `signal`, taken together."""
        return self.network.signal

    @cached_property
    def network(self) -> Network:
        """What the simulator works from, with the noise power and the gains worked out."""
        return Scattered(self, self.layout) if isinstance(self.layout, Planar) else Cellular(self)
