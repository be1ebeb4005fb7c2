"""From a detector's decisions to channels and bits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gfd_torch._checks import is_finite
from gfd_torch.receiver import correction, demapping
from gfd_torch.receiver.arguments import Arguments
from gfd_torch.receiver.estimation import Heard, estimate, fitted, list_lengths, listed
from gfd_torch.receiver.rounds import Beliefs, Pass
from gfd_torch.simulation import Payload
from gfd_torch.solvers.linalg import energy

# The complex numbers in each of a chunk's largest arrays. Near the cache, a CPU runs fastest.
_CPU_VALUES, _ACCELERATOR_VALUES = 2**16, 2**24
# Noise that is further below a row of the signal than this is lost in rounding, so it is raised.
_DYNAMIC_RANGE = 1e12
# The log-odds that a detector's score of 0 or 1 counts for, beside the data's test.
_DETECTOR_ODDS = 5.0


class Received(NamedTuple):
    active: Tensor  # [B, N]
    channels: Tensor  # [B, N, M] or [B, J, N, M]
    llr: Tensor | None  # [B, N, bits]
    activity: Tensor | None  # [B, N], the scores, as the data corrected them


@dataclass(frozen=True)
class Chain:
    """
    Attributes:
        payload: None estimates only the channels.
        threshold: The score from which a device is active in the end.
        start: If it is given, the data correct the decisions that are made at this score.
    """

    payload: Payload | None
    rounds: int = 0
    threshold: float = 0.5
    start: float | None = None

    def __call__(self, given: Arguments, first: Tensor) -> Received:
        """`first` has the detector's scores, [B, N]."""
        active = first >= (self.threshold if self.start is None else self.start)
        y, payload, (count, devices) = given.heard.y, self.payload, active.shape
        real, decided = y.dtype.to_real(), active.clone()
        channels = y.new_zeros(count, y.shape[1], devices, y.shape[-1])
        llr = y.new_zeros(count, devices, payload.num_bits if payload else 0, dtype=real)
        scores = first if self.start is None else y.new_zeros(count, devices, dtype=real)
        for rows in _chunks(given.heard, list_lengths(active)):
            chunk = _Chunk(self, given, rows, active[rows], first[rows])
            found, ratios = chunk.run()
            if not (is_finite(found) and is_finite(ratios)):
                raise ValueError(
                    "The receiver ran out of floating-point range. Check that `y`, `y_data`, "
                    "`gains` and `noise_power` are in the same linear units."
                )
            places = rows[:, None], chunk.devices
            channels.transpose(1, 2)[places] = found.transpose(1, 2).to(y.dtype)
            llr[places] = ratios.to(real)
            if self.start is not None:
                scores[rows], decided[rows] = chunk.scores.to(real), chunk.active
        return Received(decided, given.for_caller(channels), llr if payload else None, scores)


class _Chunk:
    """Some `rows` of the blocks, in double precision and in units of the noise and interference."""

    def __init__(
        self, chain: Chain, given: Arguments, rows: Tensor, active: Tensor, first: Tensor
    ) -> None:
        self.chain, self.active, self._first = chain, active, first.double()
        self.devices, detected = listed(active)
        *signals, gains = (part[rows] for part in given.heard)
        heard = Heard._make([*(part.to(torch.complex128) for part in signals), gains.double()])
        noise = given.noise[rows].maximum(energy(heard.y.detach()).mean(-1) / _DYNAMIC_RANGE)
        heard = heard.over(noise)
        few = heard.of(self.devices, detected)
        level = None if given.level is None else (given.level[rows] / noise).clamp(min=1)
        if level is None or not given.known_gains:
            gains, level = fitted(few, level, fit_gains=not given.known_gains)
            few = few._replace(gains=gains)
        self._heard = heard.over(level)
        self._few = self._heard._replace(pilots=few.pilots, gains=few.gains / level[..., None])
        self._amplitude = (noise * level).sqrt()[..., None, None]

    def run(self) -> tuple[Tensor, Tensor]:
        """The channels of its `devices` in the caller's units, and their log-likelihood ratios."""
        payload, rounds = self.chain.payload, self.chain.rounds
        if payload is None:
            found = estimate(self._few.gains, *self._few.pilot_products())
            return found.channels * self._amplitude, self._first.new_zeros(*self.devices.shape, 0)
        # Early enough for a device that is found late to have rounds of its own.
        tests = {math.ceil(rounds / 3), max(2 * rounds // 3, 1)}
        step = Pass(self._few, payload, None)
        for done in range(1, rounds + 1):
            step = step.next()
            if done in tests and (moved := self._correct(step, done == max(tests))):
                step = Pass(self._few, payload, moved)
        return step.estimate.channels * self._amplitude, demapping.log_ratios(step.final(), payload)

    def _correct(self, step: Pass, is_last: bool) -> Beliefs | None:
        """Decides again. Returns the beliefs about the new devices, if there is any change."""
        if (even := self.chain.start) is None:
            return None
        before, last, above = self.active, self.chain.threshold, self._first - even
        lean = (above.relu() / (1 - even) - (-above).relu() / even).clamp(-1, 1)
        ratios = correction.log_ratios(self._heard, self._few, step.estimate, self.devices)
        odds = _DETECTOR_ODDS * lean + math.log(even / (1 - even))
        self.scores = (ratios + odds).sigmoid()
        self.active = self.scores >= (last if is_last else even)
        if self.active.equal(before):
            return None
        self.devices, detected = listed(self.active)
        self._few = self._heard.of(self.devices, detected)
        place = (before.cumsum(1) - 1).clamp(min=0).take_along_dim(self.devices, 1)
        assert step.beliefs is not None
        return step.beliefs.moved(place, before.take_along_dim(self.devices, 1) & detected)


def _chunks(heard: Heard, lengths: Tensor) -> Iterator[Tensor]:
    """Blocks whose lists of devices are equally long go together, so that little is padding."""
    (_, aps, symbols, antennas), (rows, devices) = heard.y_data.shape, heard.pilots.shape[2:]
    budget = _CPU_VALUES * torch.get_num_threads() if lengths.is_cpu else _ACCELERATOR_VALUES
    for length in lengths.unique().tolist():
        values = aps * max(max(symbols, rows, length) * max(length, antennas), rows * devices // 8)
        yield from (lengths == length).nonzero()[:, 0].split(max(budget // values, 1))
