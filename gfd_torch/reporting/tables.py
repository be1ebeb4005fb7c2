"""A study's tables: their columns, and their form as CSV."""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any

from gfd_torch.evaluation.columns import bounds_of
from gfd_torch.io.writers import write_csv

Row = dict[str, Any]
Tables = dict[str, list[Row]]


def _interval(name: str) -> list[str]:
    return [name, *bounds_of(name)]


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
        *("detector", "value", "threshold"),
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
        if key in _WHOLE_COLUMNS and text.isdigit():  # a weighted count need not be whole
            return int(text)
        return float(text) if key in _NUMBER_COLUMNS or key in _WHOLE_COLUMNS else _literal(text)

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


def grouped(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def aligned(rows: Sequence[Mapping[str, str]]) -> str:
    """A text table, without the columns that are empty."""
    columns = [key for key in rows[0] if any(row[key] for row in rows)]
    lines = [columns, *([row[key] for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )
