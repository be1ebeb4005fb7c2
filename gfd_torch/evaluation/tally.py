"""Per-block results, and the file that lets a study resume."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gfd_torch._storage import atomic, read_arrays, require_version
from gfd_torch.evaluation.statistics import GRID, ON_PAPER_GRID

FORMAT_VERSION = 1
HALF = int(np.searchsorted(GRID, 0.5))


def candidates(posterior: bool) -> np.ndarray:
    """Where in GRID a detector's threshold may lie."""
    return np.array([HALF]) if posterior else np.flatnonzero(ON_PAPER_GRID)


class Tally:
    """One detector's blocks in order, so that nothing depends on how they were batched."""

    def __init__(self) -> None:
        self._pieces: list[Mapping[str, np.ndarray]] = []
        self.blocks = 0
        self.errors = np.zeros((2, len(GRID)), np.int64)  # misses and false alarms by threshold

    def add(self, piece: Mapping[str, np.ndarray]) -> None:
        self._pieces.append(piece)
        self.blocks += len(piece["errors"])
        self.errors += piece["errors"].sum(0)

    def arrays(self) -> Mapping[str, np.ndarray]:
        if len(self._pieces) > 1:
            self._pieces = [
                {key: np.concatenate([p[key] for p in self._pieces]) for key in self._pieces[0]}
            ]
        return self._pieces[0] if self._pieces else {}

    def first(self, blocks: int) -> "Tally":
        shorter = Tally()
        shorter.add({key: value[:blocks] for key, value in self.arrays().items()})
        return shorter

    def best_threshold(self, posterior: bool) -> int:
        allowed = candidates(posterior)
        return int(allowed[self.errors.sum(0)[allowed].argmin()])

    def block_errors(self, threshold: int) -> np.ndarray:
        return self.arrays()["errors"][:, :, threshold].sum(1)

    def blocks_to_reach(self, target: int, posterior: bool) -> int | None:
        """The fewest blocks in which even the best threshold makes `target` errors."""
        if self.errors.sum(0)[candidates(posterior)].min() < target:
            return None
        running = self.arrays()["errors"].sum(1)[:, candidates(posterior)].cumsum(0).min(1)
        return int(np.searchsorted(running, target)) + 1


Tallies = dict[tuple[str, str], Tally]  # by split and detector


def save_tallies(path: Path, tallies: Tallies) -> None:
    arrays: dict[str, Any] = {
        f"{split}/{key}/{label}": value
        for (split, label), tally in tallies.items()
        for key, value in tally.arrays().items()
    }
    with atomic(path) as scratch:
        np.savez_compressed(scratch, format_version=FORMAT_VERSION, thresholds=GRID, **arrays)


def load_tallies(path: Path) -> Tallies:
    if not path.exists():
        return {}
    arrays = read_arrays(path)
    require_version(path, arrays.pop("format_version", None), FORMAT_VERSION)
    del arrays["thresholds"]
    pieces: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for name, value in arrays.items():
        split, key, label = name.split("/", 2)
        pieces.setdefault((split, label), {})[key] = value
    tallies = {key: Tally() for key in pieces}
    for place, piece in pieces.items():
        tallies[place].add(piece)
    return tallies
