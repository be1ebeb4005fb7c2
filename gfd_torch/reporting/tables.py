"""A study's tables: their columns, and their forms as CSV and text."""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from gfd_torch._checks import require_choice
from gfd_torch.io.writers import write_csv

Row = dict[str, Any]
Tables = dict[str, list[Row]]


class Metric(NamedTuple):
    title: str
    low: str  # the columns of its 95% interval
    high: str


def _interval(name: str) -> list[str]:
    return [name, f"{name}_low", f"{name}_high"]


METRICS = {
    "error_probability": Metric("Error probability", "ci_low", "ci_high"),
    "held_out_error": Metric("Held-out error probability", "held_out_ci_low", "held_out_ci_high"),
} | {
    name: Metric(title, f"{name}_low", f"{name}_high")
    for name, title in {
        "error_at_half": "Error probability at 0.5",
        "equal_error_rate": "Equal-error rate",
        "miss_at_target": "Miss rate at {} false alarms",
        "k_largest_miss_rate": "Miss rate of the K largest",
        "forecast": "Least possible error, as forecast",
    }.items()
}
# The titles of the columns that have no interval.
PLAIN_METRICS = {
    "miss_rate": "Miss rate",
    "false_alarm_rate": "False-alarm rate",
    "miss_at_1pct_false_alarms": "Miss rate at 1% false alarms",
    "nmse": "Channel NMSE",
    "ms_per_block": "Time for one block (ms)",
    "converged": "Share of blocks that converged",
}
_SHORT_NAMES = {"miss": "miss_rate", "false_alarm": "false_alarm_rate", "time": "ms_per_block"}
_SHORT_NAMES |= {"error": "error_probability", "EER": "equal_error_rate"}
_WHY_UNMEASURED = {
    "forecast": "Add the detector gibbs, which makes it.",
    "nmse": "Run it with channels=true.",
    "ms_per_block": "Scores from a file have no time.",
    "error_at_half": "It needs scores between 0 and 1.",
    "held_out_error": "It needs a `tuning_share` above 0.",
    "miss_at_target": "A false-alarm rate needs five idle devices above the threshold, so a low "
    "one takes more blocks.",
}

# New columns go at the end, for programs that read them by position.
COLUMNS = {
    "results": [
        *("detector", "aps", "field", "value", "error_probability", "ci_low", "ci_high"),
        *("threshold", "miss_rate", "false_alarm_rate", "errors", "blocks", "ms_per_block"),
        *("held_out_threshold", "held_out_error", "held_out_ci_low", "held_out_ci_high"),
        *("tuning_blocks", "miss_at_1pct_false_alarms", "converged", "nmse"),
        *_interval("error_at_half"),
        *_interval("equal_error_rate"),
        "target_false_alarm_rate",
        *_interval("miss_at_target"),
        *_interval("k_largest_miss_rate"),
        *_interval("forecast"),
    ],
    "differences": [
        *("detector", "against", "field", "value", "blocks"),
        *_interval("difference"),
        *_interval("ratio"),
    ],
    "curves": [
        *("detector", "value", "threshold", "misses", "false_alarms", "active", "idle"),
        *("ci_low", "ci_high"),
    ],
    "roc": [
        "detector",
        "value",
        "threshold",
        *_interval("false_alarm_rate"),
        *_interval("miss_rate"),
    ],
}
_TEXT_COLUMNS = ("detector", "against", "field", "receiver", "stopped")
_WHOLE_COLUMNS = (
    *("aps", "errors", "blocks", "tuning_blocks"),
    *("misses", "false_alarms", "active", "idle"),
)
_NUMBER_COLUMNS = {name for names in COLUMNS.values() for name in names} - {"value"}


def released_columns(table: str) -> list[str]:
    """The columns that every "results", "differences", "curves" or "roc" table starts with."""
    return list(COLUMNS[table])


def all_columns(table: str, rows: Sequence[Row]) -> list[str]:
    """The released columns, and then the rows' others in the order met."""
    return list(dict.fromkeys(chain(COLUMNS[table], *rows)))


def write_table(folder: Path, table: str, rows: Sequence[Row], keys: Collection[str]) -> None:
    """The values of the swept `keys` are written so that they read back exactly."""

    def exact(value: Any) -> Any:
        if isinstance(value, str) and _literal(value) != value:
            return f"'{value}"
        if isinstance(value, float) and float(f"{value:.8g}") != value:
            return Decimal(repr(value))  # which keeps all its digits
        return value

    kept = [row | {key: exact(row.get(key)) for key in ("value", *keys)} for row in rows]
    write_csv(folder / f"{table}.csv", all_columns(table, rows), kept)


def read_table(path: Path) -> list[Row]:
    """With numbers as numbers, and None for an empty cell."""

    def typed(key: str, text: str) -> Any:
        if not text:
            return None
        if key in _TEXT_COLUMNS:
            return re.sub(r"^'(?= *[-=+@\t\r])", "", text)
        if key in _NUMBER_COLUMNS and key not in _WHOLE_COLUMNS:
            return float(text)
        return int(text) if key in _WHOLE_COLUMNS else _literal(text)

    with path.open(newline="", encoding="utf-8-sig") as file:
        try:
            return [{k: typed(k, text) for k, text in row.items()} for row in csv.DictReader(file)]
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{path} is not as the study wrote it ({error}). Run the study again, which "
                "writes its tables from the saved counts."
            ) from None


def _literal(text: str) -> Any:
    """A leading ' marks text, as in a spreadsheet."""
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return {"True": True, "False": False, "": None}.get(text, text.removeprefix("'"))


def at_value(tables: Tables, value: Any) -> Tables:
    """The rows of one point of a sweep."""
    require_choice("value", value, dict.fromkeys(row["value"] for row in tables["results"]))
    return {name: [row for row in rows if row["value"] == value] for name, rows in tables.items()}


def metric_column(metric: str) -> str:
    """The column of results.csv that a metric's name stands for."""
    known = [*METRICS, *PLAIN_METRICS, *_SHORT_NAMES]
    if metric not in known:
        raise ValueError(f"Expected `metric` to be one of {', '.join(known)}, but got {metric!r}.")
    return _SHORT_NAMES.get(metric, metric)


def interval_of(metric: str) -> tuple[str, str] | None:
    return (METRICS[metric].low, METRICS[metric].high) if metric in METRICS else None


def require_measured(metric: str, rows: Sequence[Row]) -> None:
    if all(row[metric] is None for row in rows):
        cure = _WHY_UNMEASURED.get(metric, "")
        raise ValueError(f"This study has no `{metric}` for these detectors. {cure}".strip())


def metric_title(metric: str, rows: Sequence[Row]) -> str:
    if metric in PLAIN_METRICS:
        return PLAIN_METRICS[metric]
    target = next(
        (r["target_false_alarm_rate"] for r in rows if r.get("target_false_alarm_rate")), 0
    )
    return METRICS[metric].title.format(f"{100 * target:g}%")


def text_table(rows: Sequence[Row]) -> str:
    def show(row: Row, key: str, style: str) -> str:
        return "" if row.get(key) is None else format(row[key], style)

    def threshold(value: float) -> str:
        return f"{value:.2f}" if 0.01 <= value <= 0.99 else f"{value:.4g}"

    unsettled = any(row["converged"] < 0.99 for row in rows if row["converged"] is not None)
    target = next(
        (r["target_false_alarm_rate"] for r in rows if r.get("miss_at_target") is not None), 0
    )
    cells = [
        {
            "detector": row["detector"],
            "APs": str(row["aps"]),
            row["field"] or "": str(row["value"]) if row["field"] else "",
            "error": show(row, "error_probability", ".5f")
            if row["errors"]
            else f"< {row['ci_high']:.1e}",
            "95% interval": f"{row['ci_low']:.5f} to {row['ci_high']:.5f}",
            "threshold": threshold(row["threshold"]),
            "held out": show(row, "held_out_error", ".5f"),
            "at 0.5": show(row, "error_at_half", ".5f"),
            "forecast": show(row, "forecast", ".5f"),
            "miss": show(row, "miss_rate", ".4f"),
            "false alarm": show(row, "false_alarm_rate", ".5f"),
            "EER": show(row, "equal_error_rate", ".4f"),
            f"miss at {target:g}": show(row, "miss_at_target", ".4f"),
            "NMSE": show(row, "nmse", ".3f"),
            "converged": show(row, "converged", ".0%") * unsettled,
            "blocks": str(row["blocks"]),
            "ms/block": show(row, "ms_per_block", ".2f"),
        }
        for row in rows
    ]
    return aligned(cells) if cells else "No detector has finished."


def aligned(rows: Sequence[Mapping[str, str]]) -> str:
    """A text table, without the columns that are empty."""
    columns = [key for key in rows[0] if any(row[key] for row in rows)]
    lines = [columns, *([row[key] for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )
