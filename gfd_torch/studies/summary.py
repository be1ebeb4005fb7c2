"""A finished point's tallies, as the rows of a study's tables."""

import warnings
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import torch

from gfd_torch._checks import DataWarning
from gfd_torch.evaluation import statistics
from gfd_torch.reporting.tables import COLUMNS, Row, Tables
from gfd_torch.studies.entries import Entry, StoredScores
from gfd_torch.studies.monte_carlo import PointRun

_COUNTED_AT_ONCE = 2**22


def summarise(run: PointRun) -> Tables:
    measured = [_Measured(run, entry) for entry in run.entries]
    tables = {
        "results": [one.result() for one in measured],
        "differences": [row for a, b in combinations(measured, 2) for row in b.against(a)],
        "curves": [row for one in measured for row in one.error_curve()],
        "roc": [row for one in measured for row in one.roc()],
    }
    place = {"field": run.plan.field, "value": run.point.value}
    return {
        name: [{key: _plain((row | place).get(key)) for key in COLUMNS[name]} for row in rows]
        for name, rows in tables.items()
    }


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _with_interval(name: str, estimate: Any) -> Row:
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))


class _Measured:
    def __init__(self, run: PointRun, entry: Entry) -> None:
        self.run, self.entry, self.devices = run, entry, entry.source.scored_devices
        self.tally, self.blocks = run.tallies["test", entry.label], run.wanted("test")[entry.label]
        self.curve = curve = self.tally.curve(self.blocks)
        self.active, self.idle = len(curve.on), len(curve.off)
        own = entry.threshold if entry.fixed_threshold else None
        self.threshold = self.tally.best_threshold(curve) if own is None else own
        self.errors = curve.wrong(self.threshold).sum(1)
        least, most = curve.scores.min(where=curve.scores > -np.inf, initial=1), curve.scores.max()
        self.on_unit_scale = 0 <= least <= most <= 1 and (most >= 0.5 or bool(entry.threshold))

    def result(self) -> Row:
        arrays, entry = self.tally.arrays(self.blocks), self.entry
        (misses,), (false_alarms,) = self.curve.counts(np.array([self.threshold]))
        # The median leaves out a late compile, and a busy spell on the machine.
        seconds = float(np.median(arrays["seconds"]))
        row: Row = {
            "detector": entry.label,
            "aps": entry.source.num_aps,
            "threshold": self.threshold,
            "miss_rate": misses / self.active if self.active else None,
            "false_alarm_rate": false_alarms / self.idle if self.idle else None,
            "errors": misses + false_alarms,
            "blocks": self.blocks,
            "ms_per_block": None if np.isnan(seconds) else seconds * 1e3,
            "converged": arrays["converged"].mean(),
        }
        row |= zip(
            ("error_probability", "ci_low", "ci_high"), self._error(self.threshold), strict=True
        )
        if self.on_unit_scale:
            row |= _with_interval("error_at_half", self._error(0.5))
        if entry.forecasts:
            expected_error = np.minimum(self.curve.scores, 1 - self.curve.scores).mean(
                1, dtype=float
            )
            mean, low, high = (
                statistics.mean_over_blocks(expected_error)
                if self.blocks > 1
                else (expected_error[0], 0, 0.5)
            )
            row |= _with_interval("forecast", (mean, max(low, 0.0), high))
        if self.active and "channel_error" in arrays:
            row["nmse"] = arrays["channel_error"].sum() / self.active
        return (
            row | self._held_out() | (self._operating_points() if self.active and self.idle else {})
        )

    def against(self, earlier: "_Measured") -> Iterator[Row]:
        """Block by block, on the blocks that both saw."""
        blocks = min(self.blocks, earlier.blocks)
        counts = (one.curve.active[:blocks].sum(1) for one in (self, earlier))
        same_network = self.entry.source.cooperative == earlier.entry.source.cooperative
        if same_network and blocks > 1 and np.array_equal(*counts):
            mine, theirs = (one.errors[:blocks] / self.devices for one in (self, earlier))
            yield (
                {"detector": self.entry.label, "against": earlier.entry.label, "blocks": blocks}
                | _with_interval("difference", statistics.mean_over_blocks(mine - theirs))
                | _with_interval("ratio", statistics.ratio_over_blocks(mine, theirs) or [None] * 3)
            )

    def error_curve(self) -> Iterator[Row]:
        thresholds = statistics.GRID if self.on_unit_scale else self.curve.landmarks()
        for threshold, (misses, alarms) in zip(thresholds, self._counts(thresholds), strict=True):
            _, low, high = statistics.rate_over_blocks(misses + alarms, self.devices)
            yield {
                "detector": self.entry.label,
                "threshold": threshold,
                "misses": misses.sum(),
                "false_alarms": alarms.sum(),
                "active": self.active,
                "idle": self.idle,
                "ci_low": low,
                "ci_high": high,
            }

    def roc(self) -> Iterator[Row]:
        thresholds = self.curve.landmarks() if self.active and self.idle else np.zeros(0)
        active = self.curve.active.sum(1)
        for threshold, (misses, alarms) in zip(thresholds, self._counts(thresholds), strict=True):
            row = {"detector": self.entry.label, "threshold": threshold}
            for name, events, trials in (
                ("miss_rate", misses, active),
                ("false_alarm_rate", alarms, self.devices - active),
            ):
                deviations, total = statistics.residuals(events, trials), trials.sum()
                row |= _with_interval(
                    name, statistics.proportion(events.sum() / total, deviations, total)
                )
            yield row

    def _error(self, threshold: float) -> statistics.Estimate:
        return statistics.rate_over_blocks(self.curve.wrong(threshold).sum(1), self.devices)

    def _held_out(self) -> Row:
        blocks, threshold = self.run.wanted("tune")[self.entry.label], self.threshold
        if blocks:
            tuning = self.run.tallies["tune", self.entry.label]
            threshold = self.tally.best_threshold(tuning.curve(blocks), to_carry=True)
        elif not self.entry.fixed_threshold:
            return {"tuning_blocks": 0}
        names = ("held_out_error", "held_out_ci_low", "held_out_ci_high")
        row: Row = {"tuning_blocks": blocks, "held_out_threshold": threshold}
        return row | dict(zip(names, self._error(threshold), strict=True))

    def _operating_points(self) -> Row:
        curve, target = self.curve, self.run.plan.settings.false_alarm_rate
        equal = curve.equal_error_rate()
        self._warn_of_chance(equal)
        row = _with_interval("equal_error_rate", equal) | {
            "miss_at_1pct_false_alarms": curve.miss_rate(0.01),
            "target_false_alarm_rate": target,
        }
        if curve.resolves(target):
            row |= _with_interval("miss_at_target", curve.miss_rate_interval(target))
        if not self.tally.coarse:
            row |= _with_interval("k_largest_miss_rate", curve.k_largest_miss_rate())
        return row

    def _warn_of_chance(self, equal: statistics.Estimate) -> None:
        if equal.low > 0.55:
            cause = "are worse than chance. Larger must mean more likely active"
        elif isinstance(self.entry, StoredScores) and equal.value > 0.4:
            cause = "are no better than chance. They may be for other blocks, or in another order"
        elif (
            equal.value > 0.45
            and equal.high < 0.6
            and self.entry.known_as == "own"
            and not self.entry.notes
        ):
            cause = "are no better than chance. Look for a missing conjugate, or for indices"
        else:
            return
        warnings.warn(f"The scores of {self.entry.label!r} {cause}.", DataWarning, stacklevel=2)

    def _counts(self, thresholds: np.ndarray) -> np.ndarray:
        """Each block's misses and false alarms at each threshold, [T, 2, B]."""
        rows = max(1, _COUNTED_AT_ONCE // self.devices)
        scores, active = (
            torch.from_numpy(a).split(rows) for a in (self.curve.scores, self.curve.active)
        )
        at = torch.from_numpy(thresholds)
        parts = [
            statistics.block_errors(*part, at).int() for part in zip(scores, active, strict=True)
        ]
        return torch.cat(parts).numpy().T
