"""One detector's results, block by block."""

import bisect
from collections.abc import Mapping
from typing import Any

import numpy as np

from gfd_torch.evaluation.curve import Curve
from gfd_torch.evaluation.statistics import PAPER_GRID


class Tally:
    """The blocks are in order, so that nothing depends on how they were batched.

    Attributes:
        identities: What the detector was known by while it made them.
        origin: Where its split begins among stored blocks.
        coarse: Whether the scores are known only as far as a fixed grid of thresholds tells.
        is_outdated: Whether an earlier revision of the detector made them.
    """

    is_outdated = False

    def __init__(self, identities: list[Any], origin: int = 0, coarse: bool = False) -> None:
        self.identities, self.origin, self.coarse = identities, origin, coarse
        self._pieces: list[Mapping[str, np.ndarray]] = []
        self.blocks = 0
        self._reached: int | None = None
        # Some threshold and its errors, which the best one cannot exceed.
        self._bound: tuple[float, int] | None = None

    def add(self, piece: Mapping[str, np.ndarray]) -> None:
        self._pieces.append(piece)
        self.blocks += len(piece["scores"])
        if self._bound:
            threshold, errors = self._bound
            wrong = Curve(piece["scores"], piece["active"]).wrong(threshold)
            self._bound = threshold, errors + int(wrong.sum())

    def arrays(self, blocks: int | None = None) -> dict[str, np.ndarray]:
        if len(self._pieces) > 1:
            self._pieces = [
                {key: np.concatenate([p[key] for p in self._pieces]) for key in self._pieces[0]}
            ]
        return {key: array[:blocks] for piece in self._pieces for key, array in piece.items()}

    def curve(self, blocks: int | None = None) -> Curve:
        arrays = self.arrays(blocks)
        return Curve(arrays["scores"], arrays["active"])

    def best_threshold(self, curve: Curve, *, to_carry: bool = False) -> float:
        """`to_carry` is for use on other blocks, and otherwise it is rounded for showing."""
        if self.coarse:
            return float(PAPER_GRID[np.add(*curve.counts(PAPER_GRID)).argmin()])
        return curve.best().middle() if to_carry else curve.best().rounded()

    def blocks_to_reach(self, target: int) -> int | None:
        """The fewest blocks in which even the best threshold makes `target` errors."""

        def least(blocks: int) -> tuple[float, int]:
            threshold = self.best_threshold(curve := self.curve(blocks), to_carry=True)
            return threshold, int(curve.wrong(threshold).sum())

        if self._reached is None and self.blocks and (not self._bound or self._bound[1] >= target):
            self._bound = least(self.blocks)
            if self._bound[1] >= target:
                counts = range(1, self.blocks + 1)
                self._reached = 1 + bisect.bisect_left(counts, target, key=lambda n: least(n)[1])
        return self._reached


Tallies = dict[tuple[str, str], Tally]  # by split and detector
