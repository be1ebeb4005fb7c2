"""Error counts by threshold, and intervals over blocks."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from gfd_torch._checks import require_finite

PAPER_GRID = np.arange(1, 101) / 100
# Posterior probabilities crowd near 0 and 1, so a ROC curve needs more thresholds there.
_TAIL = 10 ** np.arange(-8, -2, 0.5)
GRID = np.unique(np.r_[_TAIL, PAPER_GRID, 1 - _TAIL])
ON_PAPER_GRID = np.isin(GRID, PAPER_GRID)


class Estimate(NamedTuple):
    """A mean, with its 95% interval."""

    value: float
    low: float
    high: float


def block_errors(scores: Tensor, active: Tensor, thresholds: Tensor) -> Tensor:
    """Misses and false alarms of `scores >= threshold`: [B, N] to [B, 2, T]."""
    if scores.shape != active.shape or not scores.dim():
        raise ValueError(
            f"Expected scores and labels of one shape [..., N], but got {list(scores.shape)} and "
            f"{list(active.shape)}."
        )
    require_finite("scores", scores)
    if not ((active == 0) | (active == 1)).all():
        raise ValueError("Expected labels of 0 or 1. The scores come first, and the labels second.")
    scores, idle = (part.detach().reshape(-1, part.shape[-1]) for part in (scores, active == 0))
    scores = scores if scores.is_floating_point() else scores.double()
    # Compare in the scores' precision, as `scores >= 0.3` does.
    passed = torch.bucketize(scores.contiguous(), thresholds.to(scores), right=True)
    bins, rows = len(thresholds) + 1, torch.arange(len(scores), device=scores.device)[:, None]
    histogram = (
        ((2 * rows + idle) * bins + passed).flatten().bincount(minlength=2 * len(rows) * bins)
    )
    below = histogram.view(-1, 2, bins).cumsum(-1)
    return torch.stack([below[:, 0, :-1], below[:, 1, -1:] - below[:, 1, :-1]], 1)


def error_rate(errors: float, squares: float, blocks: int, decisions: int) -> Estimate:
    """The rate, from the sum and the sum of squares of each block's errors.

    Errors cluster within a block. This is Korn and Graubard's interval: Clopper and Pearson's,
    at the number of independent decisions that would give the variance seen between blocks.
    With no error there is no such variance, and the bound takes decisions as independent.
    """
    rate = errors / decisions
    if blocks < 2:
        return Estimate(rate, 0.0, 1.0)
    size = float(decisions)
    variance = (squares - errors**2 / blocks) * blocks / (blocks - 1) / decisions**2
    if variance > 0:
        few_blocks = (stats.norm.ppf(0.975) / stats.t.ppf(0.975, blocks - 1)) ** 2
        size = min(size, few_blocks * rate * (1 - rate) / variance)
    hits = rate * size
    low = stats.beta.ppf(0.025, hits, size - hits + 1) if errors else 0.0
    high = stats.beta.ppf(0.975, hits + 1, size - hits) if rate < 1 else 1.0
    return Estimate(rate, float(low), float(high))


def rate_over_blocks(errors: np.ndarray, devices: int) -> Estimate:
    """The same from each block's error count."""
    counts = errors.astype(float)
    return error_rate(counts.sum(), counts @ counts, len(counts), len(counts) * devices)


def mean_over_blocks(values: np.ndarray) -> Estimate:
    """Student's interval, for two or more blocks."""
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return Estimate(
        float(values.mean()), float(values.mean() - margin), float(values.mean() + margin)
    )


def ratio_over_blocks(top: np.ndarray, bottom: np.ndarray) -> Estimate | None:
    """The ratio of two paired means, by the delta method. None if the second is zero."""
    if not bottom.sum():
        return None
    ratio = top.sum() / bottom.sum()
    value, low, high = mean_over_blocks(ratio + (top - ratio * bottom) / bottom.mean())
    return Estimate(value, max(low, 0.0), high)


def miss_rate_at(false_alarm_rate: float, misses: np.ndarray, false_alarms: np.ndarray) -> float:
    """Reads a ROC curve, given as rates by rising threshold, by linear interpolation."""
    x, y = np.r_[1.0, false_alarms, 0.0], np.r_[0.0, misses, 1.0]
    k = max(int(np.argmax(x <= false_alarm_rate)), 1)
    return float(np.interp(false_alarm_rate, x[[k, k - 1]], y[[k, k - 1]]))
