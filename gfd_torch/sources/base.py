"""What every source of blocks can do."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from gfd_torch._fingerprint import checksums, fingerprint
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.signals import PLAIN, Combined
from gfd_torch.simulation import Batch, Payload, Scenario, Truth

_CPU = torch.device("cpu")
_MARKED_BLOCKS = 4
CHECKSUM_TOLERANCE = 1e-4
# Among weighted blocks, the first of every this many is drawn plainly.
PLAIN_EVERY = 4


@dataclass(frozen=True)
class Drawing:
    """How blocks are wanted. These are keywords of `Scenario.sample_with_truth`."""

    seed: int
    device: torch.device = _CPU
    dtype: torch.dtype = torch.complex128
    channels: bool = False  # whether the truth should hold them


class Source:
    """Numbered, labelled blocks, in the splits "test", "tune", "train" and "validation".

    No block is in two splits, and a block depends only on its split, its number and the seed.

    Attributes:
        scenario: The network that is simulated, if one is. Only then is the truth known.
        scored_devices: The first this many of the `total_devices` are scored.
        weighted_page: If its decisions have weights, the number of blocks that are drawn together.
        has_channels: Whether the true channels can be had.
        has_data: Whether the blocks have `y_data`.
        payload: What those data are, if the blocks have their `bits` too.
    """

    scenario: Scenario | None = None
    signal: Combined = PLAIN
    cooperative: bool
    known_gains: bool = True
    weighted_page: int | None = None
    has_channels: bool = True
    has_data: bool = False
    payload: Payload | None = None
    num_aps: int
    pilot_length: int
    total_devices: int
    scored_devices: int
    activity_prior: Callable[[], ActivityPrior]
    interference_prior: Callable[[], InterferencePrior]

    def draw(self, split: str, blocks: range, how: Drawing) -> tuple[Batch, Truth | None]:
        """Every field has an axis of blocks, except a `noise_power` that all of them share."""
        raise NotImplementedError

    def part_for(self, split: str, blocks: range, seed: int) -> "Source":
        """Where those blocks come from: itself, unless it is a mixture."""
        return self

    def identity(self) -> dict[str, Any]:
        """Plain data that changes if the blocks do."""
        raise NotImplementedError

    def offers(self) -> dict[str, Callable[[], Any]]:
        """What a detector's constructor may ask for. See `catalogue.build`."""
        return {
            "cooperative": lambda: self.cooperative,
            "signal": lambda: self.signal.parts() or None,
            "activity_prior": self.activity_prior,
            "interference_prior": self.interference_prior,
        }

    def priors(self) -> dict[str, Any]:
        """The arguments of `LearnedDetector.with_priors`."""
        return {name: offer() for name, offer in self.offers().items() if name != "signal"}

    def with_cooperation(self, cooperative: bool) -> "Source":
        if cooperative != self.cooperative:
            has, wants = ("several APs", "one AP")[:: 1 if self.cooperative else -1]
            raise ValueError(f"it serves {wants}, and the blocks have {has}.")
        return self

    def has_genie(self) -> bool:
        """Whether the truth is known, and the blocks follow the model that the genie assumes."""
        return False

    def close(self) -> None:
        """Lets go of any file, so that it can be written again. Drawing opens it anew."""

    def notes(self) -> list[str]:
        """What the user should know about how the blocks were read."""
        return []

    def available(self, split: str) -> float:
        return math.inf

    def origin(self, split: str) -> int:
        """Where a split begins among all the blocks, if they are stored."""
        return 0

    def for_study(self, tuning_share: float, unseen: float) -> Self:
        """Divides stored blocks for testing and tuning, using only the first `unseen`."""
        return self

    def for_training(self, validation_blocks: int) -> Self:
        return self

    def held_out(self) -> int | None:
        """How many of the first blocks training leaves alone. None if it has others of its own."""
        return None

    def training_marks(self) -> list[str]:
        """The `block_marks` of stored blocks that training and validation use."""
        return []

    def mark(self, seed: int) -> str:
        """Known by the first blocks, so the same in any file format and in the simulator."""
        batch, _ = self.first_blocks(_MARKED_BLOCKS, Drawing(seed))
        loudest = batch.y.abs().square().sum(-1).flatten(1).argmax(1)
        return fingerprint([batch.activity.tolist(), loudest.tolist()])

    def checksum(self, seed: int = 0) -> str:
        """Of the first blocks, for a source that only its blocks can identify."""
        batch, _ = self.first_blocks(_MARKED_BLOCKS, Drawing(seed))
        return f"checksum {block_checksums(batch).sum():.3f}"

    def first_blocks(self, count: int, how: Drawing) -> tuple[Batch, Truth | None]:
        return self.draw("test", range(int(min(count, self.available("test")))), how)


def block_checksums(batch: Batch) -> np.ndarray:
    """A number for each block. The same block gives the same, to within `CHECKSUM_TOLERANCE`."""
    fields = batch.as_dict()
    in_order = [*batch._fields, *sorted(fields.keys() - set(batch._fields))]
    return checksums(fields[name] for name in in_order if fields[name] is not None)


def block_marks(batch: Batch) -> list[str]:
    """Short names for blocks, from their labels and the signs in `y`, which no unit or precision
    changes. A block with too few signs to be told from others gets none."""
    signs = torch.view_as_real(batch.y.flatten(1)[:, :128].resolve_conj()).flatten(1) > 0
    bits = torch.cat([signs, batch.activity], 1).numpy(force=True)
    telling = (signs.sum(1) >= 24).tolist()
    return [
        hashlib.blake2s(row.tobytes(), digest_size=6).hexdigest() * enough
        for row, enough in zip(bits, telling, strict=True)
    ]
