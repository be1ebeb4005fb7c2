"""Handing back the blocks on which a detector erred most."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gfd_torch._checks import require_integer
from gfd_torch.simulation import Batch
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.saving import write_blocks
from gfd_torch.studies.summary import Measured

MOST_BLOCKS = 1000


class WorstBlocks:
    """Remembers their numbers, and draws them again when asked."""

    def __init__(self, how: Drawing) -> None:
        self._how = how
        self._rankings: dict[Any, tuple[Source, np.ndarray, np.ndarray]] = {}  # by label and point

    def add(self, place: dict[str, Any], one: Measured) -> None:
        """`place` has the value of every swept key. Weighted errors rank by their weights."""
        most = min(MOST_BLOCKS, np.count_nonzero(one.errors))
        blocks = np.argsort(-one.errors, kind="stable")[:most].copy()
        errors = one.curve.sampled_errors(one.best)[blocks]
        self._rankings[one.entry.label, frozenset(place.items())] = one.entry.source, blocks, errors

    def __call__(
        self, detector: str, count: int, output: str | os.PathLike[str] | None = None, **point: Any
    ) -> Batch:
        """`point` has the value of every swept key."""
        require_integer("count", count, 1, MOST_BLOCKS)
        source, blocks, errors = self._rankings[detector, frozenset(point.items())]
        if not len(blocks):
            raise ValueError(
                f"{detector} made no error, so it has no worst blocks. Run more blocks."
            )
        blocks, errors = blocks[:count], errors[:count]
        drawn = [source.draw("test", range(k, k + 1), self._how)[0] for k in blocks.tolist()]
        source.close()
        fields = drawn[0].as_dict()
        for name in [name for name in fields if torch.is_tensor(fields[name])]:
            fields[name] = torch.cat([getattr(one, name) for one in drawn])
        numbers = torch.tensor(source.origin("test") + blocks)
        batch = Batch(**fields | {"block": numbers, "errors": torch.tensor(errors).long()})
        if output is not None:
            write_blocks(Path(output), batch, source)
        return batch
