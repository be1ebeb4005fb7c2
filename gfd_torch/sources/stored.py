"""A fixed set of blocks, divided by position.

A study scores the first blocks, and tunes thresholds on those that follow. Training leaves a
share at the start alone, validates on the next blocks, and trains on the rest. So a detector
that was trained on some blocks can be compared on that first share without a leak.
"""

import hashlib
import math
from typing import Any, Self

import numpy as np
import torch

from gfd_torch.detectors.padding import Padding
from gfd_torch.signals import Combined
from gfd_torch.simulation import Batch
from gfd_torch.sources.base import Drawing, block_marks
from gfd_torch.sources.data import Data
from gfd_torch.sources.own import Arrays, OwnSource, as_batch, join, take

# The most of the blocks open to training that validation takes.
_VALIDATION_SHARE = 0.15
# Of more training blocks than this, a detector remembers an even sample.
_MOST_MARKS = 20_000


class Stored(OwnSource):
    """A subclass supplies the blocks in chunks of `chunk_size`."""

    def __init__(self, data: Data, count: int, chunk_size: int, shared_noise: bool) -> None:
        self.count, self.chunk_size, self.shared_noise = count, chunk_size, shared_noise
        self.splits = {"test": range(count)}
        super().__init__(data, self._chunk(0))

    def _chunk(self, index: int) -> Arrays:
        raise NotImplementedError

    def _digest(self) -> Any:
        raise NotImplementedError

    def identity(self) -> dict[str, Any]:
        return {
            "stored": self._digest(),
            "scored_devices": self.scored_devices,
        } | self.signal.keys()

    def available(self, split: str) -> float:
        return math.inf if split == "train" else len(self.splits[split])

    def origin(self, split: str) -> int:
        return self.splits[split].start

    def held_out(self) -> int:
        return math.ceil(self.data.held_out * self.count)

    def for_study(self, tuning_share: float, unseen: float) -> Self:
        usable = int(min(self.count, unseen))
        tested = max(1, round(usable / (1 + tuning_share)))
        return self._divided(test=range(tested), tune=range(tested, usable))

    def for_training(self, validation_blocks: int) -> Self:
        start = self.held_out()
        stop = start + max(2, min(validation_blocks, int(_VALIDATION_SHARE * (self.count - start))))
        if stop >= self.count:
            raise ValueError(
                f"{self.count} blocks are too few to divide for training, validation and testing. "
                "Supply more, or a function that generates them."
            )
        return self._divided(
            test=range(start), validation=range(start, stop), train=range(stop, self.count)
        )

    def training_marks(self) -> list[str]:
        how = Drawing(seed=0)
        blocks = np.arange(self.held_out(), self.count, 1 + self.count // _MOST_MARKS)
        pieces = np.array_split(blocks, -(-len(blocks) // 64))
        return [mark for piece in pieces for mark in block_marks(self._read(piece, how)) if mark]

    def first_blocks(self, count: int, how: Drawing) -> tuple[Batch, None]:
        return self._read(np.arange(min(count, self.count)), how), None

    def draw(self, split: str, blocks: range, how: Drawing) -> tuple[Batch, None]:
        if split != "train":
            return self._read(np.array(self.splits[split][blocks.start : blocks.stop]), how), None
        rounds, places = np.divmod(np.array(blocks), len(self.splits["train"]))
        picked = [self._shuffled(how.seed, k)[places[rounds == k]] for k in np.unique(rounds)]
        return self._read(np.concatenate(picked), how), None

    def _divided(self, **splits: range) -> Self:
        divided = object.__new__(type(self))  # `copy.copy` would not share an open file
        vars(divided).update(vars(self), splits=splits)
        return divided

    def _shuffled(self, seed: int, round_: int) -> np.ndarray:
        """Each pass has a new order. It finishes one chunk before the next, so files stream."""
        if getattr(self, "_order", (None,))[0] != (seed, round_):
            rng = np.random.default_rng([seed, round_])
            blocks = rng.permutation(np.array(self.splits["train"]))
            turn = rng.permutation(self.count // self.chunk_size + 1)[blocks // self.chunk_size]
            self._order = (seed, round_), blocks[turn.argsort(kind="stable")]
        return self._order[1]

    def _read(self, blocks: np.ndarray, how: Drawing) -> Batch:
        chunks, rows = np.divmod(blocks, self.chunk_size)
        starts = np.flatnonzero(np.diff(chunks, prepend=-1))
        parts = [
            take(self._chunk(int(chunks[start])), torch.from_numpy(run))
            for start, run in zip(starts, np.split(rows, starts[1:]), strict=True)
        ]
        return as_batch(join(parts), how, self.shared_noise)


class InMemory(Stored):
    def __init__(self, data: Data, arrays: Arrays) -> None:
        arrays, noise = {name: array.cpu() for name, array in arrays.items()}, arrays["noise_power"]
        count = len(noise)
        if not count:
            raise ValueError("There are no blocks. Supply at least one.")
        self._padding = Padding.of(take(arrays, slice(1)), [arrays], Combined.of(data.signal))
        self.arrays = self._padding.remove(arrays)
        super().__init__(data, count, count, bool((noise == noise.flatten()[0]).all()))

    def notes(self) -> list[str]:
        return self._padding.notes()

    def _chunk(self, index: int) -> Arrays:
        return self.arrays

    def _digest(self) -> str:
        digest = hashlib.sha256()
        for array in self.identifying(self.arrays).values():
            for part in (array[:1] if array.stride(0) == 0 else array).split(256):
                digest.update(repr(part.shape).encode() + part.numpy(force=True).tobytes())
        return digest.hexdigest()[:16]
