"""The error curve of blocks that were drawn by importance sampling."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gfd_torch.evaluation.curve import LANDMARKS_PER_DECADE, ErrorCurve, Ranked
from gfd_torch.evaluation.statistics import ENOUGH_BLOCKS, Estimate, proportion, variance_of


class WeightedCurve(ErrorCurve):
    """Its counts are the sums of weights: what plain counting would find, on average, in as many
    blocks. The blocks of a page share their networks, so intervals are over pages.

    Args:
        plain_share: That of the blocks that were drawn plainly.
    """

    _unit = 0

    def __init__(
        self,
        scores: np.ndarray,
        active: np.ndarray,
        weights: np.ndarray,
        page: int,
        plain_share: float,
    ) -> None:
        kinds = active & (weights > 0), ~active & (weights > 0)
        on, off = (Ranked(scores[k], k.nonzero()[0], weights[k].astype(float)) for k in kinds)
        counts = [part.by_block(slice(None), len(scores)) for part in (on, off)]
        super().__init__(on, off, counts[0], scores.shape[1], page)
        self.idle_counts, self._plain_share = counts[1], plain_share

    def is_exact(self, threshold: float) -> bool:
        return False

    def counts_by_block(self, thresholds: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each is summed afresh, since a running total would round the smallest weights away."""
        for threshold in thresholds:
            missed, alarms = self._wrong(threshold)
            yield self.on.by_block(missed, self.blocks), self.off.by_block(alarms, self.blocks)

    def sampled_errors(self, threshold: float) -> np.ndarray:
        missed, alarms = self._wrong(threshold)
        erred = np.r_[self.on.blocks[missed], self.off.blocks[alarms]]
        return np.bincount(erred, minlength=self.blocks)

    def effective_errors(self, threshold: float) -> float:
        errors = self.errors(threshold)
        deviations = self.pooled(errors - errors.mean(), threshold)
        if len(deviations) < 2 or not deviations.any():
            return 0.0
        return float(errors.sum() ** 2 / variance_of(deviations))

    def resolves(self, false_alarm_rate: float) -> bool:
        if not (self.on.total and self.off.total):
            return False
        threshold, _ = self._rule(false_alarm_rate)
        return len(self.off.scores) - self.off.position(threshold) >= ENOUGH_BLOCKS

    def _interval(self, rate: float, deviations: np.ndarray, decisions: float) -> Estimate:
        """With no error to go by, only the plain blocks bound the rate."""
        has_spread = 0 < rate < 1 and deviations @ deviations > 0
        independent = math.inf if has_spread else decisions * self._plain_share
        return proportion(rate, deviations, independent)

    def _spaced(self, total: float) -> np.ndarray:
        """Down to a hundredth of the least error, below which few blocks were aimed."""
        fewest = min(self.errors(self.best().middle()).sum() / 100 or 1, 1, total)
        steps = 2 + int(LANDMARKS_PER_DECADE * math.log10(total / fewest))
        return np.geomspace(fewest, total, steps)
