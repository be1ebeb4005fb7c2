"""Signal models: what an active device's pilot looks like on arrival.

One object serves the simulator and the detectors. In every model, a device sends one of Q
*candidates* (a pilot, a delay and a frequency offset), which arrives over T taps.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import as_power, require_choice, require_integer, require_number

__all__ = ["Asynchronous", "Multipath", "PilotChoice", "Rician"]

# Points of the default grid of offsets in 2π / L, which is the resolution of a pilot.
_OFFSETS_PER_RESOLUTION = 4


@dataclass(frozen=True)
class Asynchronous:
    """Each device has an unknown delay and frequency offset, uniform over their ranges.

    With a delay d and an offset ω, row l of `y` receives the pilot p as

        p[l - d] · exp(iωl).

    So `y` has L + `max_delay` rows, while `pilots` has L. A device has the same delay and offset at
    all access points, and a `Detection` estimates them as `delay` and `offset`.

    Pass it as `signal` to both a `Scenario` and a detector, alone or in a list with other models.

    Args:
        max_delay: The longest delay, in whole symbols.
        max_offset: The largest offset of either sign, in radians a symbol, up to π. That is 2π
            times the offset in Hz, over the symbol rate.
        offset_points: How many offsets a detector tries. None means four for every 2π / L, which is
            a pilot's resolution; a strong device needs more. Simulated offsets are continuous.

    Examples:
        >>> import gfd_torch as gfd
        >>> signal = gfd.Asynchronous(max_delay=2)
        >>> batch = gfd.Scenario.preset("short_pilots", num_devices=20, signal=signal).sample(2)
        >>> batch.y.shape, batch.pilots.shape
        (torch.Size([2, 10, 64]), torch.Size([2, 8, 20]))
        >>> detector = gfd.JointML(signal=signal)
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> found.delay[batch.activity].equal(batch.delay[batch.activity])
        True
    """

    max_delay: int = 0
    max_offset: float = 0.0
    offset_points: int | None = None

    def __post_init__(self) -> None:
        require_integer("max_delay", self.max_delay, 0, 4096)
        why = "It is in radians a symbol: 2π × the offset in Hz / the symbol rate."
        require_number("max_offset", self.max_offset, 0, 3.1416, why=why)
        if self.offset_points is not None:
            require_integer("offset_points", self.offset_points)


@dataclass(frozen=True)
class PilotChoice:
    """An active device sends one of its Q pilots, and so carries log₂ Q bits of data.

    `pilots` has N · Q columns, with device n's at n Q to n Q + Q - 1. `activity` still has one
    entry for each device, and a `Detection` says which pilot was sent as `choice`. In a study, an
    active device with the wrong pilot counts as missed.

    Pass it as `signal` to both a `Scenario` and a detector, alone or in a list with other models.

    Args:
        choices: Q, the number of pilots that each device has. All are equally likely.

    Examples:
        >>> import gfd_torch as gfd
        >>> signal = gfd.PilotChoice(2)
        >>> batch = gfd.Scenario.preset("short_pilots", num_devices=20, signal=signal).sample(2)
        >>> batch.pilots.shape
        torch.Size([2, 8, 40])
        >>> detector = gfd.JointML(signal=signal)
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> found.choice[batch.activity].equal(batch.choice[batch.activity])
        True
    """

    choices: int

    def __post_init__(self) -> None:
        require_integer("choices", self.choices)


@dataclass(frozen=True)
class Multipath:
    """Frequency-selective fading: several taps, behind a cyclic prefix.

    Tap t carries the pilot p shifted cyclically by t symbols, and has its own CN(0, 1) fading row
    h_t. So an active device with gain γ adds to row l of `y`

        Σ_t √(γ · tap_powers[t]) · p[(l - t) mod L] · h_t.

    No shape changes. It cannot be combined with `Rician`, or with a delay, which behind a cyclic
    prefix is only a later tap.

    Pass it as `signal` to both a `Scenario` and a detector, alone or in a list with other models.

    Args:
        tap_powers: The power delay profile: each tap's linear factor on the device's gain. They
            usually sum to 1. There may be at most L.

    Examples:
        >>> import gfd_torch as gfd
        >>> signal = gfd.Multipath([0.6, 0.4])
        >>> batch = gfd.Scenario.preset("short_pilots", num_devices=20, signal=signal).sample(2)
        >>> detector = gfd.JointML(signal=signal)
        >>> found = detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    tap_powers: Sequence[float]

    def __post_init__(self) -> None:
        powers = as_power("tap_powers", self.tap_powers)
        if powers.dim() != 1 or not powers.any():
            raise ValueError(
                "Expected `tap_powers` to be a list with some power in it, such as [0.6, 0.4], but "
                f"got {self.tap_powers!r:.60}."
            )
        object.__setattr__(self, "tap_powers", tuple(powers.double().tolist()))


@dataclass(frozen=True)
class Rician:
    """Rician fading: each channel has a line of sight, whose direction the receiver knows.

    A device's channel across the M antennas is

        √gain · (√κ · steering + CN(0, I)) / √(1 + κ).

    `CovarianceML`, `JointML` and `JointMAP` support it. They take the steering rows, whose entries
    have modulus 1, as `line_of_sight`: `[..., N, M]`, or `[..., J, N, M]` for J cooperating access
    points. A simulated batch has them as `batch.line_of_sight`. They also need `y` and the gains.

    Pass it as `signal` to both a `Scenario` and a detector, alone or in a list with other models.

    Args:
        factor: κ, the linear ratio of the direct power to the scattered.
        phase: "known" takes the steering rows as they are. "unknown" multiplies each by a random
            phase, which detectors estimate.

    Examples:
        >>> import gfd_torch as gfd
        >>> signal = gfd.Rician(factor=2.0)
        >>> batch = gfd.Scenario.preset("short_pilots", num_devices=20, signal=signal).sample(2)
        >>> detector = gfd.JointML(signal=signal)
        >>> arguments = batch.y, batch.pilots, batch.gains, batch.noise_power
        >>> found = detector(*arguments, line_of_sight=batch.line_of_sight)
        >>> (found.activity >= detector.threshold).equal(batch.activity)
        True
    """

    factor: float
    phase: str = "known"

    def __post_init__(self) -> None:
        why = "It is linear: if yours is in dB, pass 10 ** (value / 10)."
        require_number("factor", self.factor, 0, 1e6, why=why)
        require_choice("phase", self.phase, ("known", "unknown"))


Signal = Asynchronous | PilotChoice | Multipath | Rician


@dataclass(frozen=True)
class SignalModel:
    """The four together. Its fields are the keys that configs, flags and files use.

    Candidates are numbered by pilot, then by delay, then by offset.
    """

    max_delay: int = 0
    max_offset: float = 0.0
    offset_points: int | None = None
    choices: int = 1
    tap_powers: tuple[float, ...] = (1.0,)
    rician_factor: float = 0.0
    rician_phase: str = "known"

    @classmethod
    def of(cls, signal: Any) -> "SignalModel":
        """From None, one model, a list of them, or a mapping of this class's fields."""
        if isinstance(signal, Mapping):
            signal = cls._from_keys(signal)
        parts = [] if signal is None else signal if isinstance(signal, list | tuple) else [signal]
        if not all(isinstance(part, Signal) for part in parts):
            raise TypeError(
                "Expected `signal` to be Asynchronous, PilotChoice, Multipath or Rician, or a list "
                f"of them, but got {signal!r:.60}."
            )
        if len(set(map(type, parts))) < len(parts):
            raise ValueError(f"`signal` has two models of one kind: {parts}. Keep one of them.")
        keys = {
            "rician_" * isinstance(part, Rician) + key: _plain(value)
            for part in parts
            for key, value in asdict(part).items()
        }
        return cls(**keys)._checked()

    @classmethod
    def _from_keys(cls, keys: Mapping[str, Any]) -> list[Signal]:
        for key in keys:
            require_choice("signal key", key, [item.name for item in fields(cls)])
        return cls(**{key: value for key, value in keys.items() if value is not None}).parts(True)

    def _checked(self) -> "SignalModel":
        if self.taps > 1 and self.max_delay:
            raise ValueError(
                "Multipath and `max_delay` cannot go together: behind a cyclic prefix, a delay is "
                "only a later tap. Lengthen `tap_powers`."
            )
        if self.taps > 1 and self.rician_factor:
            raise ValueError("Multipath and Rician cannot go together. Leave one of them out.")
        return self

    def parts(self, even_idle: bool = False) -> list[Signal]:
        """The models that differ from synchronous devices in flat Rayleigh fading."""
        parts: dict[Signal, Any] = {
            Asynchronous(self.max_delay, self.max_offset, self.offset_points): (
                self.max_delay or self.max_offset
            ),
            PilotChoice(self.choices): self.choices != 1,
            Multipath(self.tap_powers): self.tap_powers != (1.0,),
            Rician(self.rician_factor, self.rician_phase): self.rician_factor,
        }
        return [part for part, matters in parts.items() if matters or even_idle]

    def keys(self) -> dict[str, Any]:
        """Those that differ from their defaults, as plain data."""
        changed = {key: v for key, v in asdict(self).items() if v != getattr(SignalModel, key)}
        return {key: list(v) if isinstance(v, tuple) else v for key, v in changed.items()}

    @property
    def is_plain(self) -> bool:
        return not (self.has_candidates or self.rician_factor) and self.tap_powers == (1.0,)

    @property
    def has_candidates(self) -> bool:
        return bool(self.max_delay or self.max_offset or self.choices > 1)

    @property
    def taps(self) -> int:
        return len(self.tap_powers)

    @property
    def shifts(self) -> int:
        """The candidates at one offset: each pilot at each delay."""
        return self.choices * (self.max_delay + 1)

    def num_offsets(self, rows: int) -> int:
        """For a `y` of that many rows."""
        span = self.max_offset * (rows - self.max_delay) / math.pi
        usual = 2 * math.ceil(_OFFSETS_PER_RESOLUTION * span / 2 - 1e-3) + (not self._wraps)
        return max(self.offset_points or usual, 1) if self.max_offset else 1

    def num_candidates(self, rows: int) -> int:
        """Of one device, for a `y` of that many rows: each pilot at each delay and offset."""
        return self.shifts * self.num_offsets(rows)

    def offsets(self, rows: int, device: torch.device | str = "cpu") -> Tensor:
        count = self.num_offsets(rows)
        steps = torch.arange(count, dtype=torch.float64, device=device)
        if self._wraps or count == 1:
            return (steps - count // 2) * 2 * math.pi / count
        return self.max_offset * (2 * steps / (count - 1) - 1)

    @property
    def _wraps(self) -> bool:
        """Whether the offsets cover the whole circle, on which π and -π are one."""
        return self.max_offset > 3.1415

    def require_length(self, length: int) -> None:
        if self.taps > length:
            raise ValueError(
                f"`tap_powers` has {self.taps} taps, more than the pilot length of {length}. Use "
                "fewer taps or longer pilots."
            )

    def split(self, candidate: Tensor, rows: int) -> tuple[Tensor, Tensor, Tensor]:
        """The pilot, the delay and the offset that each candidate's number stands for."""
        offsets = self.offsets(rows, candidate.device)
        shift, delays = candidate // len(offsets), self.max_delay + 1
        return shift // delays, shift % delays, offsets[candidate % len(offsets)]

    def arrivals(self, pilots: Tensor, choice: Tensor, delay: Tensor, offset: Tensor) -> Tensor:
        """What each device's taps carry, [..., N, T, L + D], for `pilots` [..., L, N · choices]
        and one choice, delay and offset for each device, [..., N]."""
        length, device = pilots.shape[-2], pilots.device
        own = pilots.mT.unflatten(-2, (-1, self.choices))
        sent = own.take_along_dim(choice[..., None, None], -2)
        rows = torch.arange(length + self.max_delay, device=device)
        since = rows - delay[..., None, None]
        index = (since - torch.arange(self.taps, device=device)[:, None]) % length
        amplitudes = offset.new_tensor(self.tap_powers).sqrt()[:, None]
        factors = amplitudes * ((since >= 0) & (since < length))
        if self.max_offset:
            factors = factors * torch.exp(1j * offset[..., None, None] * rows)
        return sent.take_along_dim(index, -1) * factors

    def columns(self, pilots: Tensor) -> Tensor:
        """Every device's candidates, [..., N, Q, T, L + D], at no offset."""
        by_device = self._shifted(pilots).unflatten(-3, (-1, self.choices)).flatten(-3, -2)
        return by_device.movedim(-4, -1).contiguous()

    def matrix(self, pilots: Tensor) -> Tensor:
        """The same at every offset, side by side as pilots are: [..., L + D, N Q T]."""
        if not (self.max_delay or self.max_offset) and self.tap_powers == (1.0,):
            return pilots
        shifted = self._shifted(pilots)
        if self.max_offset:
            ramps = self.phase_ramps(shifted.shape[-4], pilots.device)
            return (shifted.unsqueeze(-2) * ramps[:, None, None, :, None]).flatten(-4)
        return shifted.flatten(-3)

    def _shifted(self, pilots: Tensor) -> Tensor:
        """Each pilot at each delay and tap, [..., L + D, N · choices, D + 1, T]."""
        (length, count), delays = pilots.shape[-2:], self.max_delay + 1
        shape = (*pilots.shape[:-2], length + self.max_delay, count, delays, self.taps)
        shifted = pilots.new_zeros(shape)
        for t, power in enumerate(self.tap_powers):
            tap = pilots if (t, power) == (0, 1) else power**0.5 * pilots.roll(t, -2)
            for d in range(delays):
                shifted[..., d : d + length, :, d, t] = tap
        return shifted

    def phase_ramps(self, rows: int, device: torch.device | str = "cpu") -> Tensor:
        """exp(iωl) for each row l and each offset ω of the grid, [L + D, F]."""
        offsets = self.offsets(rows, device)
        return torch.exp(1j * torch.arange(rows, device=device)[:, None] * offsets)


PLAIN = SignalModel()
Structure = SignalModel  # what the solvers know of it


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value
