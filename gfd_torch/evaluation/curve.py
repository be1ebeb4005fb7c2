"""Misses against false alarms at every threshold, for scores on any scale."""

import math
from typing import NamedTuple

import numpy as np

from gfd_torch.evaluation.statistics import Estimate, proportion, residuals

# A false-alarm rate counts as resolved if it stands for at least this many idle devices.
_LEAST_FALSE_ALARMS = 5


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


class Curve:
    """A device is found if its score is at least the threshold, compared in the scores' precision.

    A score of -∞ is never found. Otherwise only the order of the scores matters.
    Intervals need `scores` and `active` as [blocks, N].
    """

    def __init__(self, scores: np.ndarray, active: np.ndarray) -> None:
        self.scores, self.active = scores, active
        self.on, self.off = np.sort(scores[active]), np.sort(scores[~active])

    def counts(self, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The misses and the false alarms at each threshold."""
        at = thresholds.astype(self.scores.dtype)
        return np.searchsorted(self.on, at), len(self.off) - np.searchsorted(self.off, at)

    def best(self) -> Gap:
        """The lowest range of thresholds with the fewest errors."""
        infinity = self.scores.dtype.type(np.inf)
        # Raising a threshold helps until it passes an active device.
        candidates = np.append(self.on[self.on > -infinity], infinity)
        above = candidates[np.add(*self.counts(candidates)).argmin()]
        lower = [part[: np.searchsorted(part, above)][-1:] for part in (self.on, self.off)]
        return Gap(np.concatenate(lower).max(initial=-infinity), above)

    def wrong(self, threshold: float) -> np.ndarray:
        return (self.scores >= self.scores.dtype.type(threshold)) != self.active

    def landmarks(self, per_decade: int = 8) -> np.ndarray:
        """Thresholds that trace the curve evenly on log axes, down to a single error."""
        chosen = [self.on[:0]]
        for ordered in (self.on, self.off[::-1]):
            if len(ordered):
                steps = 2 + int(per_decade * math.log10(len(ordered)))
                chosen.append(ordered[np.geomspace(1, len(ordered), steps).round().astype(int) - 1])
        # Many scores may tie at the bottom, and the curve then ends just above them.
        chosen.append(self.on[self.on > self.scores.min()][:1])
        return (thresholds := np.unique(np.concatenate(chosen)))[thresholds > -np.inf]

    def resolves(self, false_alarm_rate: float) -> bool:
        return bool(len(self.on)) and false_alarm_rate * len(self.off) >= _LEAST_FALSE_ALARMS

    def miss_rate(self, false_alarm_rate: float) -> float:
        """Where scores tie at the threshold, a share of them is found, as if by lot."""
        threshold, share = self._rule(false_alarm_rate)
        below, through = (np.searchsorted(self.on, threshold, side) for side in ("left", "right"))
        return float(through - share * (through - below)) / len(self.on)

    def miss_rate_interval(self, false_alarm_rate: float) -> Estimate:
        """It allows for the threshold being estimated from the same blocks."""
        deviations, _ = self._deviations(false_alarm_rate)
        return proportion(self.miss_rate(false_alarm_rate), deviations, len(self.on))

    def equal_error_rate(self) -> Estimate:
        low, high = 0.0, 1.0
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if self.miss_rate(middle) > middle else (low, middle)
        if not low:
            return proportion(0.0, np.zeros(len(self.scores)), len(self.on))
        deviations, slope = self._deviations(high)
        return proportion(high, deviations / (1 + slope), self.scores.size)

    def k_largest_miss_rate(self) -> Estimate:
        """When each block's K highest scores are declared active, K being its true number."""
        counts, devices = self.active.sum(1), self.scores.shape[1]
        ordered = np.sort(self.scores, 1)
        cut = ordered[np.arange(len(counts)), devices - np.maximum(counts, 1), None]
        above, tied = self.scores > cut, self.scores == cut
        share = (counts - above.sum(1)) / tied.sum(1)
        misses = counts - (above & self.active).sum(1) - share * (tied & self.active).sum(1)
        return proportion(misses.sum() / counts.sum(), residuals(misses, counts), counts.sum())

    def _rule(self, false_alarm_rate: float) -> tuple[np.floating, float]:
        """The threshold, and the share of the scores equal to it that are found."""
        allowed = false_alarm_rate * len(self.off)
        threshold = self.off[max(len(self.off) - 1 - int(allowed + 1e-9), 0)]
        below, through = (np.searchsorted(self.off, threshold, side) for side in ("left", "right"))
        return threshold, float(
            np.clip((allowed - len(self.off) + through) / (through - below), 0, 1)
        )

    def _deviations(self, false_alarm_rate: float) -> tuple[np.ndarray, float]:
        """Each block's effect on the miss rate at a false-alarm rate, and the curve's steepness.

        A block with extra false alarms raises the threshold, and so costs misses everywhere.
        """
        threshold, share = self._rule(false_alarm_rate)
        above, tied = self.scores > threshold, self.scores == threshold
        hits, alarms = (
            (above & kind).sum(1) + share * (tied & kind).sum(1)
            for kind in (self.active, ~self.active)
        )
        counts = self.active.sum(1)
        of_alarms = residuals(alarms, self.scores.shape[1] - counts)
        _, low, high = proportion(false_alarm_rate, of_alarms, len(self.off))
        slope = (self.miss_rate(low) - self.miss_rate(high)) / (high - low)
        return residuals(counts - hits, counts) + slope * of_alarms, slope
