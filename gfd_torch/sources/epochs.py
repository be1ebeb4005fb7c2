"""A source's training blocks, for a plain DataLoader."""

import os
from collections.abc import Iterator
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from gfd_torch._checks import complex_dtype, require_choice, require_flag, require_integer
from gfd_torch.simulation import Batch
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.opening import open_source

_VALIDATION_BLOCKS = 512


def dataset(
    source: Any,
    batch_size: int = 16,
    seed: int = 0,
    *,
    steps_per_epoch: int = 80,
    split: str = "train",
    channels: bool = False,
    precision: str = "single",
) -> "Epochs":
    """An `IterableDataset` of `Batch`es for your own loop: `DataLoader(dataset, batch_size=None)`.

    Each pass is an epoch of new blocks: those that `fit` would train on. No block repeats over
    epochs, workers or ranks, and none is one that `compare` scores. Stored blocks come again only
    once all have been used. To resume a loop, call the dataset's `set_epoch(number)`.

    Args:
        source: A `Scenario`, a `Mixture`, or your own blocks, as for `fit`.
        batch_size: The blocks of one step, on each rank.
        seed: Chooses the blocks.
        steps_per_epoch: The batches of one pass, on each rank.
        split: "train", or "validation" for up to 512 other blocks, which are the same on every
            pass and rank.
        channels: Whether each batch has `true_channels` too, shaped like `Truth.channels`.
        precision: "single" or "double".

    Examples:
        >>> import gfd_torch as gfd
        >>> from torch.utils.data import DataLoader
        >>> blocks = gfd.dataset(gfd.Scenario.preset("short_pilots"), 4, steps_per_epoch=2)
        >>> [list(batch.y.shape) for batch in DataLoader(blocks, batch_size=None)]
        [[4, 8, 64], [4, 8, 64]]
    """
    batch_size = require_integer("batch_size", batch_size)
    steps = require_integer("steps_per_epoch", steps_per_epoch, 1, 10**6)
    require_choice("split", split, ("train", "validation"))
    seed, dtype = require_integer("seed", seed, 0), complex_dtype(precision)
    how = Drawing(seed, dtype=dtype, channels=require_flag("channels", channels))
    opened = open_for_training(source, seed, 10 * steps * batch_size)
    epochs = Epochs(opened.for_training(_VALIDATION_BLOCKS), split, how, batch_size, steps)
    if channels:  # a source that has none is refused now, and not inside a worker
        draw_labelled(epochs.source, "validation", range(1), how)
    return epochs


class Epochs(IterableDataset[Batch]):
    """Counts how often each step has been handed out, in memory that the workers share. The count
    thus outlives them, and holds however many there are."""

    def __init__(self, source: Source, split: str, how: Drawing, size: int, steps: int) -> None:
        self.source, self.split, self.how, self.batch_size = source, split, how, size
        self._passes = torch.zeros(steps, dtype=torch.long, device="cpu").share_memory_()
        self._ranks = launched_ranks()

    def set_epoch(self, epoch: int) -> None:
        """Makes the next pass that epoch, counted from 0."""
        self._passes.fill_(require_integer("epoch", epoch, 0))

    def __len__(self) -> int:
        return len(self._passes if self.split == "train" else self._validation())

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        own = slice(worker.id, None, worker.num_workers) if worker else slice(None)
        ranges = self._training(own) if self.split == "train" else self._validation()[own]
        drawn = (draw_labelled(self.source, self.split, blocks, self.how) for blocks in ranges)
        return map(WholeBatch.of, drawn)

    def _training(self, own: slice) -> list[range]:
        steps, size = len(self._passes), self.batch_size
        numbers = (self._passes * steps + torch.arange(steps, device="cpu"))[own].tolist()
        self._passes[own] += 1
        rank, ranks = launched_ranks(self._ranks)
        return [range(k * size, (k + 1) * size) for k in (n * ranks + rank for n in numbers)]

    def _validation(self) -> list[range]:
        count = int(min(_VALIDATION_BLOCKS, self.source.available("validation")))
        return in_batches(range(count), self.batch_size)

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker is in no process group, so it is told its parent's rank."""
        return vars(self) | {"_ranks": launched_ranks(self._ranks)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._passes.share_memory_()


class WholeBatch(Batch):
    """A DataLoader, DistributedDataParallel and Lightning's casts rebuild a named tuple from the
    fields that it unpacks to, and would lose the further ones. So `y` carries them across."""

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        carried = getattr(fields[0], "_further_fields", {}) if fields else {}
        made = super().__new__(cls, *fields, **carried | named)
        vars(made.y)["_further_fields"] = vars(made)
        return made

    @classmethod
    def of(cls, batch: Batch) -> Batch:
        return cls(**batch.as_dict()) if vars(batch) else batch

    def pin_memory(self) -> Self:
        return self._mapped(Tensor.pin_memory)


def open_for_training(source: Any, seed: int, blocks: int) -> Source:
    """Of a stream that can be read only once, about two thirds is left for those `blocks`."""
    return open_source(source, seed, 1.6 * blocks)


def draw_labelled(source: Source, split: str, blocks: range, how: Drawing) -> Batch:
    """With `true_channels` as a further field, if `how` asks for them."""
    batch, truth = source.draw(split, blocks, how)
    if not how.channels or "true_channels" in vars(batch):
        return batch
    if truth is None or truth.channels is None:
        raise ValueError(
            "These blocks do not hold the true channels. Give them a field `true_channels`, "
            "[B, N, M], or train on a Scenario."
        )
    further: dict[str, Any] = {"true_channels": truth.channels}
    return batch._replace(**further)


def in_batches(blocks: range, size: int) -> list[range]:
    return [blocks[first : first + size] for first in range(0, len(blocks), size)]


def launched_ranks(known: tuple[int, int] = (0, 1)) -> tuple[int, int]:
    """This process's rank, and how many there are, under torch.distributed or torchrun."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return int(os.environ.get("RANK", known[0])), int(os.environ.get("WORLD_SIZE", known[1]))
