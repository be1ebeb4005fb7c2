"""An endless stream of simulated blocks."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, Sampler

from gfd_torch._checks import require_integer
from gfd_torch.simulation import Batch, Scenario


class _Blocks(Dataset[Batch]):
    """Indexed by a range of block numbers, so workers and ranks hold no random state."""

    def __init__(self, scenario: Scenario, seed: int, split: str, dtype: torch.dtype) -> None:
        self.scenario, self.seed, self.split, self.dtype = scenario, seed, split, dtype

    def __getitem__(self, blocks: range) -> Batch:
        return self.scenario.sample(
            len(blocks), self.seed, start=blocks.start, split=self.split, dtype=self.dtype
        )


class _Lazy(Sampler[range]):
    """Asks for its ranges only when an epoch begins, which is after any checkpoint is restored."""

    def __init__(self, ranges: Callable[[], list[range]]) -> None:
        self.ranges = ranges

    def __iter__(self) -> Iterator[range]:
        yield from self.ranges()

    def __len__(self) -> int:
        return len(self.ranges())


class BlockStream(LightningDataModule):
    """Training never repeats a block, across steps, ranks and resumes. Validation always uses
    the same ones. It shards by rank itself, so pass `use_distributed_sampler=False` to a Trainer.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        batch_size: int = 32,
        steps_per_epoch: int = 100,
        validation_blocks: int = 512,
        seed: int = 0,
        workers: int = 0,
        dtype: torch.dtype = torch.complex64,
    ) -> None:
        super().__init__()
        self.scenario, self.dtype = scenario, dtype
        self.batch_size = require_integer("batch_size", batch_size)
        self.steps_per_epoch = require_integer("steps_per_epoch", steps_per_epoch, 1, 10**6)
        self.validation_blocks = require_integer("validation_blocks", validation_blocks, 2)
        self.seed = require_integer("seed", seed, 0)
        self.workers = require_integer("workers", workers, 0)

    def train_dataloader(self) -> DataLoader[Batch]:
        def ranges() -> list[range]:
            rank, ranks, done = self._position()
            steps = range(done, done + self.steps_per_epoch)
            firsts = [(step * ranks + rank) * self.batch_size for step in steps]
            return [range(first, first + self.batch_size) for first in firsts]

        return self._loader("train", _Lazy(ranges))

    def val_dataloader(self) -> DataLoader[Batch]:
        rank, ranks, _ = self._position()
        first, stop = (self.validation_blocks * k // ranks for k in (rank, rank + 1))
        firsts = range(first, stop, self.batch_size)
        return self._loader(
            "validation", [range(k, min(k + self.batch_size, stop)) for k in firsts]
        )

    def _position(self) -> tuple[int, int, int]:
        """This rank, the number of ranks, and the batches already trained on."""
        if self.trainer is None:
            return 0, 1, 0
        done = self.trainer.global_step * self.trainer.accumulate_grad_batches
        return self.trainer.global_rank, self.trainer.world_size, done

    def _loader(self, split: str, sampler: Any) -> DataLoader[Batch]:
        blocks = _Blocks(self.scenario, self.seed, split, self.dtype)
        return DataLoader(blocks, batch_size=None, sampler=sampler, num_workers=self.workers)
