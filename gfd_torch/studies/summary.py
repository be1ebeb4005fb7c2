"""A finished trial's tallies, as the rows of a study's tables."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np

from gfd_torch.evaluation import statistics
from gfd_torch.evaluation.columns import bounds_of
from gfd_torch.evaluation.measures import MEASURES, Evidence, Scored
from gfd_torch.reporting.tables import COLUMNS, Row, Tables
from gfd_torch.studies.entries import Entry, Genie
from gfd_torch.studies.monte_carlo import TrialRun
from gfd_torch.studies.stopping import Stop


class Measured(Evidence):
    """One entry's figures.

    Attributes:
        errors: Each block's, at the best threshold.
        result: Its row of results, without the columns that name the point.
    """

    def __init__(self, run: TrialRun, entry: Entry, stop: Stop) -> None:
        self.run, self.entry, self.tally = run, entry, run.tallies["test", entry.key]
        self.stop, self.blocks = stop, stop.blocks["test"]
        self.curve, self.coarse = self.tally.curve(self.blocks), self.tally.coarse
        self.per_block = partial(self.tally.plain, self.blocks)
        self.forecasts, self.has_threshold = entry.forecasts, entry.has_threshold
        self.false_alarm_rate = run.plan.settings.false_alarm_rate
        self.held_out, self.best = run.held_out(entry, stop), self.tally.best_threshold(self.curve)
        if entry.description.bound:  # its threshold is known to be the best
            self.held_out = self.best = Genie.threshold
        self.deciding = next(
            t for t in (entry.threshold, self.held_out, self.best) if t is not None
        )
        self.errors = self.curve.errors(self.best)
        self.result, self.curves, self.roc = self._result(), [*self._curves()], [*self._roc()]

    def _result(self) -> Row:
        entry = self.entry
        row: Row = {
            "detector": entry.label,
            "aps": entry.source.num_aps,
            "threshold": self.best,
            "errors": int(self.curve.sampled_errors(self.best).sum()),
            "blocks": self.blocks,
            "tuning_blocks": self.stop.blocks["tune"],
            "held_out_threshold": self.held_out,
            "target_false_alarm_rate": self.false_alarm_rate if self.has_both_kinds else None,
            "stopped": self.stop.reason,
        }
        for measure in MEASURES:
            estimate = measure.estimate(self) if isinstance(measure, Scored) else None
            row |= _cells(measure.names, estimate)
        for summed in self.run.plan.measures:
            row |= _cells(summed.names, summed.estimate(self.per_block(summed.name)))
        # The user's code is taken at its word only if it counts its iterations or ever fails.
        is_trivial = row["iterations_taken"] == 1 and row["converged"] == 1
        if entry.known_as == "own" and ("converged" not in entry.outputs or is_trivial):
            row["converged"] = None
        return row

    def against(self, earlier: "Measured") -> Row | None:
        """Block by block, on the blocks that both saw."""
        pair, blocks = (self, earlier), min(self.blocks, earlier.blocks)
        if blocks < 2 or self.entry.source.cooperative != earlier.entry.source.cooperative:
            return None
        mine, theirs = (one.errors[:blocks] for one in pair)
        for rough in [one for one in pair if not one.curve.is_exact(one.best)][:1]:
            mine, theirs = (rough.curve.pooled(own, rough.best) for own in (mine, theirs))
        scale = len(mine) / blocks / self.curve.devices
        row = {"detector": self.entry.label, "against": earlier.entry.label, "blocks": blocks}
        if len(mine) > 1:
            difference = statistics.difference_over_blocks(mine, theirs)
            row |= _named("difference", np.multiply(difference, scale))
            row |= _named("ratio", statistics.ratio_over_blocks(mine, theirs))
        for measure in self.run.plan.measures:
            sums = (one.tally.plain(blocks, measure.name) for one in pair)
            row |= _named(f"{measure.name}_difference", measure.difference(*sums))
        return row

    def _curves(self) -> Iterator[Row]:
        curve = self.curve
        thresholds = statistics.GRID if self.on_unit_scale else curve.landmarks()
        counts = curve.counts_by_block(thresholds)
        for threshold, (misses, alarms) in zip(thresholds, counts, strict=True):
            _, low, high = curve.error_rate(threshold, misses + alarms)
            yield {
                "detector": self.entry.label,
                "threshold": threshold,
                **dict(zip(("misses", "false_alarms"), curve.counts(threshold), strict=True)),
                "active": curve.on.total,
                "idle": curve.off.total,
                "ci_low": low,
                "ci_high": high,
            }

    def _roc(self) -> Iterator[Row]:
        curve, active = self.curve, self.curve.active_counts
        thresholds = curve.landmarks() if self.has_both_kinds else np.zeros(0)
        counts = curve.counts_by_block(thresholds)
        for threshold, (misses, alarms) in zip(thresholds, counts, strict=True):
            yield (
                {"detector": self.entry.label, "threshold": threshold}
                | _named("miss_rate", curve.rate(misses, active, threshold))
                | _named("false_alarm_rate", curve.rate(alarms, curve.idle_counts, threshold))
            )


def tables_by_point(run: TrialRun, measured: dict[Entry, Measured]) -> dict[int, Tables]:
    """A detector whose options are swept is paired with itself at the earlier points too."""
    grid = run.plan.grid
    tables: dict[int, Tables] = {}
    earlier: dict[str, list[Measured]] = {}
    against: Callable[[Measured, Measured], Row | None] = cache(Measured.against)
    for number, entries in run.trial.points.items():
        here = [measured[entry] for entry in entries if entry in measured]
        pairs = [against(second, first) for first, second in combinations(here, 2)]
        for one in here:
            variants = earlier.setdefault(one.entry.label, [])
            if one not in variants:
                rows = ((against(one, other), other.entry.key) for other in variants)
                pairs += [row | {"against": key} for row, key in rows if row]
                variants.append(one)
        own = {
            "results": [one.result for one in here],
            "differences": [row for row in pairs if row],
            "curves": [row for one in here for row in one.curves],
            "roc": [row for one in here for row in one.roc],
        }
        place = grid.columns(grid.points[number])
        tables[number] = {
            name: [_in_table(name, row, grid.field) | place for row in rows]
            for name, rows in own.items()
        }
    return tables


def _in_table(name: str, row: Row, field: str | None) -> Row:
    """With every column of that table, and Python's numbers for NumPy's."""
    cells = {column: field if column == "field" else None for column in COLUMNS[name]}
    return cells | {k: v.item() if isinstance(v, np.generic) else v for k, v in row.items()}


def _named(name: str, estimate: Any) -> Row:
    return _cells((name, *bounds_of(name)), estimate)


def _cells(names: tuple[str, ...], estimate: Any) -> Row:
    """A value, or a value and the ends of its interval."""
    if len(names) == 1 or estimate is None:
        return dict.fromkeys(names, estimate)
    return dict(zip(names, estimate, strict=True))
