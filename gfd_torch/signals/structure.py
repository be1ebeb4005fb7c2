"""The structure of a device's candidates, which the solvers and the simulator have fast paths for.

A device sends one of Q *candidates* (a pilot, a delay and a frequency offset), which arrives over T
taps. Candidates are numbered by pilot, then by delay, then by offset.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# Points of the default grid of offsets in 2π / L, which is the resolution of a pilot.
_OFFSETS_PER_RESOLUTION = 4


@dataclass(frozen=True)
class Structure:
    """With `own_taps`, a pilot has a column for each tap. Otherwise tap t is its shift by t."""

    max_delay: int = 0
    max_offset: float = 0.0
    offset_points: int | None = None
    choices: int = 1
    tap_powers: tuple[float, ...] = (1.0,)
    rician_factor: float = 0.0
    rician_phase: str = "known"
    own_taps: bool = False

    def __post_init__(self) -> None:
        if self.taps > 1 and self.max_delay and not self.own_taps:
            raise ValueError(
                "Multipath and `max_delay` cannot go together: behind a cyclic prefix, a delay is "
                "only a later tap. Lengthen `tap_powers`."
            )
        if self.taps > 1 and self.rician_factor:
            raise ValueError("Multipath and Rician cannot go together. Leave one of them out.")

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
    def given_taps(self) -> int:
        """The columns that each pilot has."""
        return self.taps if self.own_taps else 1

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
        if self.taps > length and not self.own_taps:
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
        """What each device's taps carry, [..., N, T, L + D], for its `pilots` [..., L, columns]
        and one choice, delay and offset for each device, [..., N]."""
        length, device = pilots.shape[-2], pilots.device
        sent = pilots.mT.unflatten(-2, (-1, self.given_taps))
        if self.choices > 1:
            own = sent.unflatten(-3, (-1, self.choices))
            sent = own.take_along_dim(choice[..., None, None, None], -3).squeeze(-3)
        rows = torch.arange(length + self.max_delay, device=device)
        since = rows - delay[..., None, None]
        rolls = torch.arange(self.taps // self.given_taps, device=device)
        index = (since - rolls[:, None]) % length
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
        pilots = pilots.unflatten(-1, (-1, self.given_taps))
        (length, count), delays = pilots.shape[-3:-1], self.max_delay + 1
        shape = (*pilots.shape[:-3], length + self.max_delay, count, delays, self.taps)
        shifted = pilots.new_zeros(shape)
        for t, power in enumerate(self.tap_powers):
            tap = pilots[..., t if self.own_taps else 0]
            if not self.own_taps and (t, power) != (0, 1):
                tap = power**0.5 * tap.roll(t, -2)
            for d in range(delays):
                shifted[..., d : d + length, :, d, t] = tap
        return shifted

    def phase_ramps(self, rows: int, device: torch.device | str = "cpu") -> Tensor:
        """exp(iωl) for each row l and each offset ω of the grid, [L + D, F]."""
        offsets = self.offsets(rows, device)
        return torch.exp(1j * torch.arange(rows, device=device)[:, None] * offsets)
