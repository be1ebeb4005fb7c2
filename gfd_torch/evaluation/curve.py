"""Misses against false alarms at every threshold, for scores on any scale."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gfd_torch.evaluation.statistics import Estimate, proportion, rate_over_blocks, residuals

# A false-alarm rate counts as resolved if it stands for at least this many idle devices.
_LEAST_FALSE_ALARMS = 5
LANDMARKS_PER_DECADE = 8


class Gap(NamedTuple):
    """Every threshold above `below`, up to and including `above`, decides alike."""

    below: np.floating
    above: np.floating

    def middle(self) -> float:
        """The threshold to carry to other blocks. It follows any linear change of scale."""
        if np.isinf(self.above) and np.isinf(self.below):
            return 0.0
        if np.isinf(self.above):
            return float(np.nextafter(self.below, self.above))
        middle = self.below / 2 + self.above / 2
        return float(middle if middle > self.below else self.above)

    def rounded(self) -> float:
        """A threshold near the middle, with as few digits as will do."""
        middle = self.middle()
        for digits in range(2, 18):
            step = 10.0 ** (math.floor(math.log10(max(abs(middle), 1e-290))) + 1 - digits)
            for nearby in (middle, middle + step / 2, middle - step / 2):
                short = float(f"{nearby:.{digits}g}")
                with np.errstate(over="ignore"):
                    if self.below < type(self.above)(short) <= self.above:
                        return short
        return middle


class Ranked:
    """The scores of all active devices, or of all idle ones, in rising order.

    Args:
        scores: In any order.
        blocks: The block that each came from.
        weights: How many scores each stands for. None means one.
    """

    def __init__(
        self, scores: np.ndarray, blocks: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        # Most idle devices may score exactly 0, and sorting is slowest on ties.
        is_least = scores == scores.min(initial=np.inf)
        others = np.flatnonzero(~is_least)
        order = np.concatenate([np.flatnonzero(is_least), others[scores[others].argsort()]])
        self.scores, self.blocks = scores[order], blocks[order]
        self.weights = None if weights is None else weights[order]
        self._sums = None if self.weights is None else np.r_[0, self.weights.cumsum()]
        self.total = len(scores) if self._sums is None else self._sums[-1].item()

    def position(self, threshold: Any, side: Any = "left") -> Any:
        return np.searchsorted(self.scores, np.asarray(threshold, self.scores.dtype), side)

    def below(self, threshold: Any, side: Any = "left") -> Any:
        """How many lie below a threshold, or with "right", at it too."""
        position = self.position(threshold, side)
        return position if self._sums is None else self._sums[position]

    def at_rank(self, rank: Any) -> Any:
        """The score that has `rank` others below it."""
        place = rank if self._sums is None else np.searchsorted(self._sums, rank, "right") - 1
        return self.scores[np.clip(place, 0, len(self.scores) - 1).astype(int)]

    def by_block(self, part: slice, blocks: int) -> np.ndarray:
        weights = None if self.weights is None else self.weights[part]
        return np.bincount(self.blocks[part], weights, blocks)

    def is_exact(self, part: slice) -> bool:
        return self.weights is None or bool((self.weights[part] == 1).all())


class ErrorCurve:
    """A device is found if its score is at least the threshold, compared in the scores' precision.

    A score of -∞ is never found. Otherwise only the order of the scores matters.

    Args:
        on: The scores of the active devices.
        off: Those of the idle ones.
        active: The number of active devices in each block.
        devices: The number of all devices in a block.
        page: Where a score stands for several, they lie in the same run of this many blocks.
    """

    _unit = 1  # the step by which a count changes

    def __init__(
        self, on: Ranked, off: Ranked, active: np.ndarray, devices: int, page: int = 1
    ) -> None:
        self.on, self.off, self.devices, self.page = on, off, devices, page
        self.active_counts, self.idle_counts, self.blocks = active, devices - active, len(active)

    def counts(self, thresholds: Any) -> tuple[np.ndarray, np.ndarray]:
        """The misses and the false alarms at each threshold."""
        return self.on.below(thresholds), self.off.total - self.off.below(thresholds)

    def counts_by_block(self, thresholds: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each block's misses and false alarms, at each of some rising thresholds."""
        misses, alarms = np.zeros(self.blocks, int), self.off.by_block(slice(None), self.blocks)
        on = off = 0
        for threshold in thresholds:
            missed = slice(on, on := self.on.position(threshold))
            cleared = slice(off, off := self.off.position(threshold))
            misses = misses + self.on.by_block(missed, self.blocks)
            alarms = alarms - self.off.by_block(cleared, self.blocks)
            yield misses, alarms

    def errors(self, threshold: float) -> np.ndarray:
        """Each block's wrong decisions."""
        missed, alarms = self._wrong(threshold)
        return self.on.by_block(missed, self.blocks) + self.off.by_block(alarms, self.blocks)

    def sampled_errors(self, threshold: float) -> np.ndarray:
        """As `errors`, whatever their weights in importance sampling."""
        return self.errors(threshold)

    def effective_errors(self, threshold: float) -> float | None:
        """With importance sampling, the plainly counted errors that would be as precise."""
        return None

    def is_exact(self, threshold: float) -> bool:
        """Whether every wrong decision at this threshold is known, and its block."""
        missed, alarms = self._wrong(threshold)
        return self.on.is_exact(missed) and self.off.is_exact(alarms)

    def pooled(self, values: np.ndarray, threshold: float) -> np.ndarray:
        """Each block's values, summed over each page if only its errors are known."""
        if self.is_exact(threshold):
            return values
        return np.add.reduceat(values, np.arange(0, len(values), self.page), dtype=float)

    def rate(self, events: np.ndarray, trials: np.ndarray, threshold: float) -> Estimate:
        """The share of the trials that were events, from each block's counts at a threshold."""
        events, trials = (self.pooled(counts, threshold) for counts in (events, trials))
        return self._interval(events.sum() / trials.sum(), residuals(events, trials), trials.sum())

    def error_rate(self, threshold: float, errors: np.ndarray | None = None) -> Estimate:
        """`errors` saves counting them again."""
        errors = self.errors(threshold) if errors is None else errors
        if self.is_exact(threshold):
            return rate_over_blocks(errors, self.devices)
        return self.rate(errors, np.full(self.blocks, self.devices), threshold)

    def best(self) -> Gap:
        """The lowest range of thresholds with the fewest errors."""
        on, infinity = self.on.scores, self.on.scores.dtype.type(np.inf)
        # Raising a threshold helps until it passes an active device.
        candidates = np.append(on[on > -infinity], infinity)
        above = candidates[np.add(*self.counts(candidates)).argmin()]
        lower = [part.scores[: part.position(above)][-1:] for part in (self.on, self.off)]
        return Gap(np.concatenate(lower).max(initial=-infinity), above)

    def extremes(self) -> tuple[float, float]:
        """The least score above -∞, and the greatest."""
        parts = [part.scores[part.position(-np.inf, "right") :] for part in (self.on, self.off)]
        ends = np.concatenate([end for part in parts for end in (part[:1], part[-1:])])
        return ends.min(initial=np.inf), ends.max(initial=-np.inf)

    def landmarks(self) -> np.ndarray:
        """Thresholds that trace the curve evenly on log axes, down to a single error."""
        on, off = self.on, self.off
        chosen = [on.at_rank(self._spaced(on.total) - self._unit)] if on.total else []
        if off.total:
            chosen.append(off.at_rank(off.total - self._spaced(off.total)))
        # Many scores may tie at the bottom, and the curve then ends just above them.
        least = np.concatenate([on.scores[:1], off.scores[:1]]).min()
        chosen.append(on.scores[on.scores > least][:1])
        return (thresholds := np.unique(np.concatenate(chosen)))[thresholds > -np.inf]

    def resolves(self, false_alarm_rate: float) -> bool:
        return bool(self.on.total) and false_alarm_rate * self.off.total >= _LEAST_FALSE_ALARMS

    def miss_rate(self, false_alarm_rate: float) -> float:
        """Where scores tie at the threshold, a share of them is found, as if by lot."""
        threshold, share = self._rule(false_alarm_rate)
        below, through = (self.on.below(threshold, side) for side in ("left", "right"))
        return float(through - share * (through - below)) / self.on.total

    def miss_rate_interval(self, false_alarm_rate: float) -> Estimate:
        """It allows for the threshold being estimated from the same blocks."""
        deviations, _ = self._deviations(false_alarm_rate)
        return self._interval(self.miss_rate(false_alarm_rate), deviations, self.on.total)

    def equal_error_rate(self) -> Estimate:
        low, high = 0.0, 1.0
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if self.miss_rate(middle) > middle else (low, middle)
        if not low:
            return self._interval(0.0, np.zeros(self.blocks), self.on.total)
        deviations, slope = self._deviations(high)
        return self._interval(high, deviations / (1 + slope), self.blocks * self.devices)

    def _interval(self, rate: float, deviations: np.ndarray, decisions: float) -> Estimate:
        return proportion(rate, deviations, decisions)

    def _spaced(self, total: float) -> np.ndarray:
        """Numbers of errors, from the fewest that can be counted to all of them."""
        steps = 2 + int(LANDMARKS_PER_DECADE * math.log10(total))
        return np.geomspace(1, total, steps).round().astype(int)

    def _wrong(self, threshold: float) -> tuple[slice, slice]:
        return slice(self.on.position(threshold)), slice(self.off.position(threshold), None)

    def _rule(self, false_alarm_rate: float) -> tuple[float, float]:
        """The threshold, and the share of the scores equal to it that are found."""
        idle = self.off.total
        allowed = false_alarm_rate * idle
        threshold = self.off.at_rank(idle - (1 + int(allowed + 1e-9) if self._unit else allowed))
        below, through = (self.off.below(threshold, side) for side in ("left", "right"))
        return threshold, float(min(max((allowed - idle + through) / (through - below or 1), 0), 1))

    def _deviations(self, false_alarm_rate: float) -> tuple[np.ndarray, float]:
        """Each block's effect on the miss rate at a false-alarm rate, and the curve's steepness.

        A block with extra false alarms raises the threshold, and so costs misses everywhere.
        """
        threshold, share = self._rule(false_alarm_rate)

        def found(part: Ranked) -> np.ndarray:
            start, stop = (part.position(threshold, side) for side in ("left", "right"))
            tied = part.by_block(slice(start, stop), self.blocks)
            return part.by_block(slice(stop, None), self.blocks) + share * tied

        misses = self.on.by_block(slice(None), self.blocks) - found(self.on)
        of_misses = self.pooled(residuals(misses, self.active_counts), threshold)
        of_alarms = self.pooled(residuals(found(self.off), self.idle_counts), threshold)
        _, low, high = self._interval(false_alarm_rate, of_alarms, self.off.total)
        slope = (self.miss_rate(low) - self.miss_rate(high)) / (high - low)
        return of_misses + slope * of_alarms, slope


class Curve(ErrorCurve):
    """The curve of all of some `scores` and their labels. Intervals need them as [blocks, N]."""

    def __init__(self, scores: np.ndarray, active: np.ndarray) -> None:
        self.scores, self.active = scores, active
        on, off = (Ranked(scores[kind], kind.nonzero()[0]) for kind in (active, ~active))
        super().__init__(on, off, np.atleast_2d(active).sum(1), scores.shape[-1])

    def wrong(self, threshold: float) -> np.ndarray:
        return (self.scores >= self.scores.dtype.type(threshold)) != self.active
