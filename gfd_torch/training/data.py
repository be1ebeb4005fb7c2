"""An endless stream of blocks for Lightning."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from gfd_torch import catalogue
from gfd_torch._checks import require_flag, require_integer, require_number
from gfd_torch.detectors import Gibbs
from gfd_torch.simulation import Batch
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.epochs import WholeBatch, draw_labelled, in_batches, launched_ranks
from gfd_torch.sources.mixture import Mixed
from gfd_torch.sources.opening import open_source


class AnnotatedBatch:
    """A batch, with what it alone needs: its priors if it is from a mixture, and soft labels."""

    def __init__(
        self, batch: Batch, scored_devices: int, priors: dict[str, Any], soft_labels: Tensor | None
    ) -> None:
        self.batch, self.scored_devices = batch, scored_devices
        self.priors, self.soft_labels = priors, soft_labels

    def to(self, device: torch.device, **options: Any) -> "AnnotatedBatch":
        batch, soft = self.batch.to(device, **options), self.soft_labels
        soft = None if soft is None else soft.to(device, **options)
        return AnnotatedBatch(batch, self.scored_devices, self.priors, soft)


def bare(given: Batch | AnnotatedBatch) -> Batch:
    return given.batch if isinstance(given, AnnotatedBatch) else given


class _Blocks(Dataset[Batch | AnnotatedBatch]):
    """Indexed by a range of block numbers, so workers and ranks hold no random state."""

    def __init__(self, source: Source, split: str, how: Drawing, effort: float) -> None:
        self.source, self.split, self.how, self.effort = source, split, how, effort

    def __getitem__(self, blocks: range) -> Batch | AnnotatedBatch:
        part = self.source.part_for(self.split, blocks, self.how.seed)
        batch = draw_labelled(part, self.split, blocks, self.how)
        if part is self.source and not self.effort:
            return WholeBatch.of(batch)
        soft_labels = None
        if self.effort:
            sampler = catalogue.build(Gibbs, part.offers(), {"effort": self.effort})
            soft_labels = sampler(batch.y, batch.pilots, batch.gains, batch.noise_power).activity
        priors = {} if part is self.source else part.priors()
        return AnnotatedBatch(batch, part.scored_devices, priors, soft_labels)


class _Lazy(Sampler[range]):
    """Asks for its ranges anew for each epoch."""

    def __init__(self, ranges: Callable[[], list[range]], steps: int) -> None:
        self.ranges, self.steps = ranges, steps

    def __iter__(self) -> Iterator[range]:
        yield from self.ranges()

    def __len__(self) -> int:
        return self.steps


class BlockStream(LightningDataModule):
    """The Lightning data module behind `fit`: an endless stream of labelled blocks.

    Training never repeats a simulated block, across epochs, ranks and resumes, in a Trainer or in
    a plain loop. It takes stored ones in a new order on each pass. Validation always uses the same
    ones. It shards by rank itself, so pass `use_distributed_sampler=False` to a Trainer.

    Args:
        scenario: A `Scenario`, or any other source that `fit` takes.
        batch_size: The blocks of one step, on each rank.
        steps_per_epoch: The steps between two validations.
        validation_blocks: The most blocks to validate on.
        seed: Chooses the blocks.
        workers: Processes that draw blocks in the background.
        dtype: The complex type of the blocks.
        soft_labels: The `effort` with which `Gibbs` labels the training blocks. 0 keeps the true
            labels.
        channels: Whether each batch has `true_channels` too, for a loss that names them.

    Examples:
        >>> import gfd_torch as gfd
        >>> from gfd_torch.training import BlockStream
        >>> stream = BlockStream(gfd.Scenario.preset("short_pilots"), batch_size=4)
        >>> next(iter(stream.train_dataloader())).y.shape
        torch.Size([4, 8, 64])
    """

    def __init__(
        self,
        scenario: Any,
        *,
        batch_size: int = 32,
        steps_per_epoch: int = 100,
        validation_blocks: int = 512,
        seed: int = 0,
        workers: int = 0,
        dtype: torch.dtype = torch.complex64,
        soft_labels: float = 0.0,
        channels: bool = False,
    ) -> None:
        super().__init__()
        self.scenario, self.dtype = scenario, dtype
        self.batch_size = require_integer("batch_size", batch_size)
        self.steps_per_epoch = require_integer("steps_per_epoch", steps_per_epoch, 1, 10**6)
        self.validation_blocks = require_integer("validation_blocks", validation_blocks, 2)
        self.seed = require_integer("seed", seed, 0)
        self.workers = require_integer("workers", workers, 0)
        self.soft_labels = require_number("soft_labels", soft_labels, 0, 1e4)
        self.source = open_source(scenario, seed, math.inf).for_training(validation_blocks)
        self.validation_blocks = int(min(validation_blocks, self.source.available("validation")))
        self._how = Drawing(seed, torch.device("cpu"), dtype, require_flag("channels", channels))
        # The optimiser step at which this start began, and the first block after it.
        self._origin: tuple[int, int | None] = (0, 0)

    def first_batch(self, example: Source | None = None) -> Batch:
        return draw_labelled(example or self.examples()[0], "validation", range(2), self._how)

    def opening_batch(self, split: str) -> Batch | AnnotatedBatch:
        """The first that a single process takes, with the true labels."""
        size = self.batch_size if split == "train" else min(self.batch_size, self.validation_blocks)
        return _Blocks(self.source, split, self._how, 0)[range(size)]

    def examples(self) -> Sequence[Source]:
        """Sources that between them show every shape of block."""
        return self.source.examples if isinstance(self.source, Mixed) else [self.source]

    def validation_batches(self, ranks: int = 1) -> Iterator[tuple[Source, Any]]:
        """Those of so many processes, each with the source that it came from."""
        drawn = _Blocks(self.source, "validation", self._how, 0)
        for blocks in (one for k in range(ranks) for one in self._validation_ranges(k, ranks)):
            yield self.source.part_for("validation", blocks, self.seed), drawn[blocks]

    def resume_at(self, step: int, block: int | None = None) -> None:
        """Lightning may start the workers before it restores its step, so the stream keeps its
        own."""
        self._origin = step, block

    def state_dict(self) -> dict[str, Any]:
        return {
            "step": self.trainer.global_step if self.trainer else 0,
            "block": self._next_block(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.resume_at(state_dict["step"], state_dict["block"])

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader("train", _Lazy(self._next_epoch, self.steps_per_epoch))

    def val_dataloader(self) -> DataLoader[Any]:
        rank, ranks = self._ranks()
        if self.validation_blocks < ranks:
            raise ValueError(f"{ranks} processes need at least {ranks} validation blocks.")
        return self._loader("validation", self._validation_ranges(rank, ranks))

    def _validation_ranges(self, rank: int, ranks: int) -> list[range]:
        first, stop = (self.validation_blocks * k // ranks for k in (rank, rank + 1))
        return in_batches(range(first, stop), self.batch_size)

    def _ranks(self) -> tuple[int, int]:
        trainer = self.trainer
        return (trainer.global_rank, trainer.world_size) if trainer else launched_ranks()

    def _next_epoch(self) -> list[range]:
        (rank, ranks), start, trainer = self._ranks(), self._next_block(), self.trainer
        stop = start + self.steps_per_epoch * ranks * self.batch_size
        if not trainer or trainer.state.status != "running":  # a plain loop counts no steps for us
            self.resume_at(trainer.global_step if trainer else 0, stop)
        return in_batches(range(start, stop), self.batch_size)[rank::ranks]

    def _next_block(self) -> int:
        (step, block), trainer = self._origin, self.trainer
        if trainer is None:
            return block or 0
        per_step = trainer.accumulate_grad_batches * trainer.world_size * self.batch_size
        since = max(trainer.global_step - step, 0) * per_step
        return since + (step * per_step if block is None else block)

    def _loader(self, split: str, sampler: Any) -> DataLoader[Any]:
        blocks = _Blocks(self.source, split, self._how, self.soft_labels * (split == "train"))
        return DataLoader(blocks, None, sampler=sampler, num_workers=self.workers)
