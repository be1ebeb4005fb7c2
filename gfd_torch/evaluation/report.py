"""Tallies as the rows of a study's tables."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from gfd_torch.evaluation import statistics
from gfd_torch.evaluation.contenders import Contender
from gfd_torch.evaluation.plan import Point
from gfd_torch.evaluation.tally import Tallies, Tally

Row = dict[str, Any]

RESULT_COLUMNS = [
    "detector",
    "aps",
    "field",
    "value",
    "error_probability",
    "ci_low",
    "ci_high",
    "threshold",
    "miss_rate",
    "false_alarm_rate",
    "errors",
    "blocks",
    "ms_per_block",
    "held_out_threshold",
    "held_out_error",
    "held_out_ci_low",
    "held_out_ci_high",
    "tuning_blocks",
    "miss_at_1pct_false_alarms",
    "converged",
    "nmse",
]
DIFFERENCE_COLUMNS = [
    "detector",
    "against",
    "field",
    "value",
    "blocks",
    "difference",
    "difference_low",
    "difference_high",
    "ratio",
    "ratio_low",
    "ratio_high",
]
CURVE_COLUMNS = [
    "detector",
    "value",
    "threshold",
    "misses",
    "false_alarms",
    "active",
    "idle",
    "ci_low",
    "ci_high",
]


def result_rows(point: Point, tallies: Tallies) -> Iterator[Row]:
    for contender in point.contenders:
        test, tune = tallies["test", contender.label], tallies["tune", contender.label]
        devices, arrays = contender.scenario.num_devices, test.arrays()
        best = test.best_threshold(contender.is_posterior)
        active, idle = _totals(contender, test)
        misses, false_alarms = test.errors
        estimate = statistics.rate_over_blocks(test.block_errors(best), devices)
        row: Row = dict(zip(("error_probability", "ci_low", "ci_high"), estimate, strict=True)) | {
            "detector": contender.label,
            "aps": contender.scenario.num_aps,
            "value": point.value,
            "threshold": statistics.GRID[best],
            "miss_rate": misses[best] / active if active else None,
            "false_alarm_rate": false_alarms[best] / idle if idle else None,
            "errors": int(misses[best] + false_alarms[best]),
            "blocks": test.blocks,
            # The median leaves out a late compile, and a busy spell on the machine.
            "ms_per_block": float(np.median(arrays["seconds"])) * 1e3,
            "tuning_blocks": tune.blocks,
            "converged": arrays["converged"].mean(),
        }
        if tune.blocks or contender.is_posterior:
            chosen = tune.best_threshold(contender.is_posterior)
            held_out = statistics.rate_over_blocks(test.block_errors(chosen), devices)
            names = ("held_out_error", "held_out_ci_low", "held_out_ci_high", "held_out_threshold")
            row |= zip(names, (*held_out, statistics.GRID[chosen]), strict=True)
        if active and idle:
            row["miss_at_1pct_false_alarms"] = statistics.miss_rate_at(
                0.01, misses / active, false_alarms / idle
            )
        if active and "channel_error" in arrays:
            row["nmse"] = arrays["channel_error"].sum() / active
        yield row


def difference_rows(point: Point, tallies: Tallies) -> Iterator[Row]:
    """Each pair of detectors that saw the same blocks, compared block by block."""
    errors = {}
    for c in point.contenders:
        tally = tallies["test", c.label]
        errors[c.label] = (
            tally.block_errors(tally.best_threshold(c.is_posterior)) / c.scenario.num_devices
        )
    for earlier, later in combinations(point.contenders, 2):
        mine, theirs = errors[later.label], errors[earlier.label]
        if earlier.scenario.cooperative == later.scenario.cooperative and len(mine) > 1:
            difference = statistics.mean_over_blocks(mine - theirs)
            ratio = statistics.ratio_over_blocks(mine, theirs) or (None,) * 3
            values = (later.label, earlier.label, None, point.value, len(mine), *difference, *ratio)
            yield dict(zip(DIFFERENCE_COLUMNS, values, strict=True))


def curve_rows(point: Point, tallies: Tallies) -> Iterator[Row]:
    for contender in point.contenders:
        tally = tallies["test", contender.label]
        for k, threshold in enumerate(statistics.GRID):
            _, *interval = statistics.rate_over_blocks(
                tally.block_errors(k), contender.scenario.num_devices
            )
            counts = (*tally.errors[:, k].tolist(), *_totals(contender, tally))
            values = (contender.label, point.value, threshold, *counts, *interval)
            yield dict(zip(CURVE_COLUMNS, values, strict=True))


def _totals(contender: Contender, tally: Tally) -> tuple[int, int]:
    active = int(tally.arrays()["active"].sum())
    return active, tally.blocks * contender.scenario.num_devices - active


def results_table(rows: Sequence[Mapping[str, Any]]) -> str:
    def show(row: Mapping[str, Any], key: str, style: str) -> str:
        return "" if row.get(key) is None else format(row[key], style)

    cells = [
        {
            "detector": row["detector"],
            "APs": str(row["aps"]),
            row["field"] or "": show(row, "value", "g"),
            "error": show(row, "error_probability", ".5f")
            if row["errors"]
            else f"< {row['ci_high']:.1e}",
            "95% interval": f"{row['ci_low']:.5f} to {row['ci_high']:.5f}",
            "threshold": show(row, "threshold", ".2f"),
            "held out": show(row, "held_out_error", ".5f"),
            "miss": show(row, "miss_rate", ".4f"),
            "false alarm": show(row, "false_alarm_rate", ".5f"),
            "NMSE": show(row, "nmse", ".3f"),
            "blocks": str(row["blocks"]),
            "ms/block": show(row, "ms_per_block", ".2f"),
        }
        for row in rows
    ]
    return aligned(cells)


def aligned(rows: Sequence[Mapping[str, str]]) -> str:
    """A text table, without the columns that are empty."""
    columns = [key for key in rows[0] if any(row[key] for row in rows)]
    lines = [columns, *([row[key] for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )
