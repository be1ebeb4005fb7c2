"""Error counts by threshold, and intervals over blocks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from gfd_torch._checks import as_real

PAPER_GRID = np.arange(1, 101) / 100
# Posterior probabilities crowd near 0 and 1, so a ROC curve needs more thresholds there.
_TAIL = 10 ** np.arange(-8, -2, 0.5)
GRID = np.unique(np.r_[_TAIL, PAPER_GRID, 1 - _TAIL])
ON_PAPER_GRID = np.isin(GRID, PAPER_GRID)
# With errors in fewer `effective_blocks` than this, an interval may cover less than it claims.
ENOUGH_BLOCKS = 25


class Estimate(NamedTuple):
    """A mean, with its 95% interval."""

    value: float
    low: float
    high: float


def labelled_scores(scores: Any, activity: Any) -> tuple[Tensor, Tensor]:
    """Checked scores in single or double precision, and boolean labels, both [B, N]."""
    scores, activity = as_real("scores", scores).detach(), as_real("activity", activity).detach()
    if scores.shape != activity.shape or not scores.dim():
        raise ValueError(
            f"Expected scores and labels of one shape [..., N], but got {list(scores.shape)} and "
            f"{list(activity.shape)}."
        )
    if scores.isnan().any():
        raise ValueError("`scores` holds NaN. Remove or repair the entries that have them.")
    if not ((activity == 0) | (activity == 1)).all():
        raise ValueError("Expected labels of 0 or 1. The scores come first, and the labels second.")
    scores = scores if scores.dtype == torch.float32 else scores.double()
    return scores.reshape(-1, scores.shape[-1]), activity.reshape(-1, scores.shape[-1]) != 0


def block_errors(scores: Tensor, active: Tensor, thresholds: Tensor) -> Tensor:
    """Misses and false alarms of `scores >= threshold`: [B, N] to [B, 2, T]."""
    # Compare in the scores' precision, as `scores >= 0.3` does.
    passed = torch.bucketize(scores.contiguous(), thresholds.to(scores), right=True)
    bins, rows = len(thresholds) + 1, torch.arange(len(scores), device=scores.device)[:, None]
    cells = (2 * rows + ~active) * bins + passed
    histogram = cells.flatten().bincount(minlength=2 * len(rows) * bins)
    below = histogram.view(-1, 2, bins).cumsum(-1)
    return torch.stack([below[:, 0, :-1], below[:, 1, -1:] - below[:, 1, :-1]], 1)


def _korn_graubard(rate: float, variance: float, blocks: int, decisions: float) -> Estimate:
    """Errors cluster within a block. This is Korn and Graubard's interval: Clopper and Pearson's,
    at the number of independent decisions that would give the variance seen between blocks.
    With no error there is no such variance, and the bound takes decisions as independent.
    """
    if blocks < 2:
        return Estimate(float(rate), 0.0, 1.0)
    size = float(decisions)
    if variance > 0 and 0 < rate < 1:
        few_blocks = (special.ndtri(0.975) / special.stdtrit(blocks - 1, 0.975)) ** 2
        size = min(size, few_blocks * rate * (1 - rate) / variance)
    hits = rate * size
    low = special.betaincinv(hits, size - hits + 1, 0.025) if rate > 0 else 0.0
    high = special.betaincinv(hits + 1, size - hits, 0.975) if rate < 1 else 1.0
    return Estimate(float(rate), float(low), float(high))


def error_rate(errors: float, squares: float, blocks: int, decisions: int) -> Estimate:
    """The rate, from the sum and the sum of squares of each block's errors."""
    variance = (squares - errors**2 / blocks) * blocks / max(blocks - 1, 1) / decisions**2
    return _korn_graubard(errors / decisions, variance, blocks, decisions)


def residuals(events: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Each block's effect on the rate Σ events / Σ trials."""
    return (events - trials * (events.sum() / trials.sum())) / trials.sum()


def variance_of(deviations: np.ndarray) -> float:
    """That of an estimate, from each block's effect on it."""
    return deviations @ deviations * len(deviations) / max(len(deviations) - 1, 1)


def proportion(rate: float, deviations: np.ndarray, decisions: float) -> Estimate:
    """A rate's interval, from each block's effect on it."""
    return _korn_graubard(rate, variance_of(deviations), len(deviations), decisions)


def share_of(events: np.ndarray, trials: np.ndarray) -> Estimate:
    """The rate Σ events / Σ trials, from each block's counts."""
    return proportion(events.sum() / trials.sum(), residuals(events, trials), trials.sum())


def rate_over_blocks(errors: np.ndarray, devices: int) -> Estimate:
    """The rate, from each block's error count."""
    counts = errors.astype(float)
    return error_rate(counts.sum(), counts @ counts, len(counts), len(counts) * devices)


def mean_over_blocks(values: np.ndarray) -> Estimate:
    """Student's interval, for two or more blocks."""
    margin = special.stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5
    mean = values.mean()
    return Estimate(float(mean), float(mean - margin), float(mean + margin))


def margins(deviations: np.ndarray) -> np.ndarray:
    """How far Student's interval reaches down and up, from each block's effect on an estimate."""
    blocks, variance = len(deviations), variance_of(deviations)
    reach = special.stdtrit(blocks - 1, 0.975) * variance**0.5 if blocks > 1 else np.inf
    return np.array([-reach, reach])


def effective_blocks(errors: np.ndarray) -> float:
    """How many blocks hold the errors, where a block counts by its share of them."""
    counts = errors.astype(float)
    return float(counts.sum() ** 2 / (counts @ counts)) if counts.any() else 0.0


def ratio_over_blocks(top: np.ndarray, bottom: np.ndarray) -> Estimate | None:
    """The ratio of two paired counts of errors. None if the second is zero.

    Where no block has more than one error, this is Clopper and Pearson's interval for the first
    count's share of the total. See `_upper_limit`.
    """
    if not bottom.any():
        return None
    erred, extra = (top > 0) | (bottom > 0), _typical_size(top, bottom)
    pairs, repeats = np.unique(top[erred] + 1j * bottom[erred], return_counts=True)

    def highest(over: np.ndarray, under: np.ndarray) -> float:
        over, under = np.append(over, extra), np.append(under, 0)
        return math.exp(_upper_limit(lambda x: over - math.exp(x) * under, repeats, len(top), 60))

    low = 1 / highest(pairs.imag, pairs.real) if top.any() else 0.0
    return Estimate(float(top.sum() / bottom.sum()), low, highest(pairs.real, pairs.imag))


def difference_over_blocks(first: np.ndarray, second: np.ndarray) -> Estimate:
    """The mean difference of two paired counts of errors. See `_upper_limit`."""
    values, repeats = np.unique(first - second, return_counts=True)
    extra = _typical_size(first, second)

    def highest(signed: np.ndarray) -> float:
        signed = np.append(signed, extra)
        return _upper_limit(lambda x: signed - x, repeats, len(first), 2 * abs(signed).max())

    return Estimate(float((first - second).mean()), -highest(-values), highest(values))


def _typical_size(first: np.ndarray, second: np.ndarray) -> float:
    """Of a block's difference. If none was seen, one error, which may have a weight below 1."""
    for sizes, most in ((np.abs(first - second), math.inf), (first, 1)):
        if sizes.any():
            return min(float(sizes @ sizes.astype(float) / sizes.sum()), most)
    return 1.0


def _upper_limit(
    terms: Callable[[float], np.ndarray], repeats: np.ndarray, blocks: int, span: float
) -> float:
    """The x in ±`span` at which the sum of the falling `terms(x)` is positive with a 2.5% chance.

    The chance is over an exponential weight for each block, as in the Bayesian bootstrap. The last
    term is one more block that goes the other way, which keeps the limit honest when few were seen
    to. The positive and the negative terms each sum to nearly a gamma variable, so no draws are
    needed. Student's correction allows for few blocks.
    """
    level, repeats = special.ndtr(special.stdtrit(blocks - 1, 0.025)), np.append(repeats, 1)

    def excess(x: float) -> float:
        parts = np.maximum(np.outer([1, -1], terms(x)), 0)
        sums, squares = parts @ repeats, parts**2 @ repeats
        if not sums.all():
            return float(sums[0] > 0) - level - 1e-300
        (up, down), scales = sums**2 / squares, squares / sums
        return float(special.betainc(down, up, scales[0] / scales.sum()) - level)

    return span if excess(span) >= 0 else optimize.brentq(excess, -span, span, xtol=1e-12 * span)
