"""One detector's results, block by block."""

import bisect
import math
from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field
from typing import Any

import numpy as np

from gfd_torch.evaluation.curve import Curve, ErrorCurve
from gfd_torch.evaluation.measures import PER_BLOCK
from gfd_torch.evaluation.score_log import Arrays, Rows, ScoreLog
from gfd_torch.evaluation.statistics import ENOUGH_BLOCKS, PAPER_GRID, effective_blocks
from gfd_torch.evaluation.weighted import WeightedCurve
from gfd_torch.sources.base import PLAIN_EVERY

SPLITS = ("test", "tune")
# What is noted of each block beside its scores, and in which type. NaN means unknown.
FACTS = {"checksum": "f4", "seconds": "f4", "iterations": "f4", "converged": "f2"}
# Fewer blocks than this say little about the variance between them.
LEAST_BLOCKS = 20


@dataclass(eq=False)
class Tally:
    """The blocks are in order, so that nothing depends on how they were batched.

    Attributes:
        identities: What the detector was known by while it made them.
        origin: Where its split begins among stored blocks.
        coarse: Whether the scores are known only as far as a fixed grid of thresholds tells.
        spent: The seconds that its point has run for while it was scoring.
        stamps: For each measure that is a sum over blocks, what its sums were taken with.
        page: If its decisions have weights, the number of blocks that were drawn together.
        is_outdated: Whether an earlier revision of the detector made them.
        is_saved: Whether the study's folder has it as it stands.
    """

    identities: list[Any]
    origin: int = 0
    coarse: bool = False
    spent: float = 0.0
    stamps: dict[str, Any] = field(default_factory=dict)
    page: int | None = None
    stored: InitVar[Mapping[str, Arrays] | None] = None

    def __post_init__(self, stored: Mapping[str, Arrays] | None) -> None:
        parts, self.is_outdated, self.is_saved = stored or {}, False, False
        self.scores, self.facts = ScoreLog(PER_BLOCK, parts), Rows(parts.get("facts"))
        self.sums = {name: Rows(parts.get(f"sums{k}")) for k, name in enumerate(self.stamps)}
        self._candidate = 0  # once the target is met, the next number of blocks to try stopping at
        self._enough: int | None = None
        self._curve: ErrorCurve | None = None
        # Some threshold and its errors, which the best one cannot exceed.
        self._bound: tuple[float, float] | None = None

    @property
    def blocks(self) -> int:
        return len(self.facts)

    def parts(self) -> dict[str, Arrays]:
        """Given as `stored`, beside its fields, they make it again."""
        sums = {f"sums{k}": self.sums[name] for k, name in enumerate(self.stamps)}
        named = {"facts": self.facts, **self.scores.parts, **sums}
        return {name: rows.arrays() for name, rows in named.items()}

    def add(self, piece: Mapping[str, np.ndarray]) -> None:
        """`piece` has some blocks' scores, which devices were active, and the `FACTS` it knows."""
        scores, active = piece["scores"], piece["active"]
        unknown, self.is_saved = np.full(len(scores), np.nan), False
        self._curve = None
        self.scores.add(scores, active, piece.get("weights"))
        self.facts.add({name: piece.get(name, unknown).astype(t) for name, t in FACTS.items()})
        if self._bound and not self._candidate:
            threshold, errors = self._bound
            self._bound = threshold, errors + Curve(scores, active).errors(threshold).sum()

    def add_sums(self, name: str, sums: np.ndarray) -> None:
        self.sums[name].add({"sums": sums})
        self.is_saved = False

    def per_block(self, blocks: int, name: str) -> np.ndarray:
        if name in self.sums:
            return self.sums[name].arrays(slice(blocks))["sums"]
        if name in FACTS:
            return self.facts.arrays(slice(blocks))[name]
        return self.scores.per_block(name, blocks)

    def curve(self, blocks: int | None = None) -> ErrorCurve:
        """The last one is kept, since replay and the summary ask for the same."""
        blocks = self.blocks if blocks is None else blocks
        if self._curve is None or self._curve.blocks != blocks:
            self._curve = None  # frees its memory first
            if self.page:
                arrays = self.scores.parts["whole"].arrays(slice(blocks))
                self._curve = WeightedCurve(**arrays, page=self.page, plain_share=1 / PLAIN_EVERY)
            else:
                self._curve = self.scores.curve(blocks)
        return self._curve

    def plain(self, blocks: int, name: str) -> np.ndarray:
        """As `per_block`, for the blocks that were drawn plainly."""
        return self.per_block(blocks, name)[:: PLAIN_EVERY if self.page else 1]

    def best_threshold(self, curve: ErrorCurve, *, to_carry: bool = False) -> float:
        """`to_carry` is for use on other blocks, and otherwise it is rounded for showing."""
        if self.coarse:
            return float(PAPER_GRID[np.add(*curve.counts(PAPER_GRID)).argmin()])
        return curve.best().middle() if to_carry else curve.best().rounded()

    def blocks_to_reach(self, target: int) -> int | None:
        """The blocks in which even the best threshold makes `target` errors, if it has that many.

        While a few bad blocks hold those errors, their rate is not known, and it asks for a tenth
        more blocks at a time. Weighted errors count as their `effective_errors`.
        """
        if not self._candidate:
            self._candidate = LEAST_BLOCKS * self.page if self.page else self._first_with(target)
        while self._enough is None and 0 < self._candidate <= self.blocks:
            if self._is_enough(self._candidate, target):
                self._enough = self._candidate
            self._candidate = math.ceil(1.1 * self._candidate)
        return self._enough

    def _is_enough(self, blocks: int, target: int) -> bool:
        threshold, errors = self._least_errors(blocks)
        if effective_blocks(errors) < min(ENOUGH_BLOCKS, target / 2):
            return False
        # Plain counts have met the target since the first candidate.
        effective = self.curve(blocks).effective_errors(threshold)
        return effective is None or effective >= target

    def _first_with(self, target: int) -> int:
        """The fewest blocks that hold `target` plainly counted errors, or 0 if all do not."""
        if not self.blocks or (self._bound and self._bound[1] < target):
            return 0
        threshold, errors = self._least_errors(self.blocks)
        self._bound = threshold, errors.sum()
        if errors.sum() < target:
            return 0
        counts = range(self.blocks + 1)
        first = bisect.bisect_left(counts, target, 1, key=lambda n: self._least_errors(n)[1].sum())
        return max(first, LEAST_BLOCKS)

    def _least_errors(self, blocks: int) -> tuple[float, np.ndarray]:
        threshold = self.best_threshold(curve := self.curve(blocks), to_carry=True)
        return threshold, curve.errors(threshold)


Tallies = dict[tuple[str, str], Tally]  # by split and by the entry's key
