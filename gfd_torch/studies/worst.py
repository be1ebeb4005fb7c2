"""Handing back the blocks on which a detector erred most."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from gfd_torch._checks import require_integer
from gfd_torch.simulation import Batch
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.saving import write_blocks

MOST_BLOCKS = 1000


class _Ranking(NamedTuple):
    label: str
    place: dict[str, Any]
    source: Source
    blocks: np.ndarray
    errors: np.ndarray


class WorstBlocks:
    """Remembers their numbers, and draws them again when asked."""

    def __init__(self, how: Drawing) -> None:
        self._how, self._rankings = how, list[_Ranking]()

    def add(self, label: str, place: dict[str, Any], source: Source, errors: np.ndarray) -> None:
        """`place` has the value of every swept key, and `errors` those of each block."""
        blocks = np.argsort(-errors, kind="stable")[: min(MOST_BLOCKS, np.count_nonzero(errors))]
        self._rankings.append(_Ranking(label, place, source, blocks.copy(), errors[blocks]))

    def __call__(
        self, detector: str, count: int, output: str | os.PathLike[str] | None = None, **point: Any
    ) -> Batch:
        """`point` has the value of every swept key."""
        require_integer("count", count, 1, MOST_BLOCKS)
        _, _, source, blocks, errors = next(
            one for one in self._rankings if (one.label, one.place) == (detector, point)
        )
        if not len(blocks):
            raise ValueError(
                f"{detector} made no error, so it has no worst blocks. Run more blocks."
            )
        drawn = [
            source.draw("test", range(k, k + 1), self._how)[0] for k in blocks[:count].tolist()
        ]
        source.close()
        fields = {
            name: torch.cat([getattr(one, name) for one in drawn])
            if torch.is_tensor(first)
            else first
            for name, first in drawn[0].as_dict().items()
        }
        numbers = torch.tensor(source.origin("test") + blocks[:count])
        batch = Batch(**fields | {"block": numbers, "errors": torch.tensor(errors[:count]).long()})
        if output is not None:
            write_blocks(Path(output), batch, source)
        return batch
