"""A study's tables: their columns, and their forms as CSV, text and LaTeX."""

import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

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
    name: Metric(title, *_interval(name)[1:])
    for name, title in {
        "error_at_half": "Error probability at 0.5",
        "equal_error_rate": "Equal-error rate",
        "miss_at_target": "Miss rate at {} false alarms",
        "k_largest_miss_rate": "Miss rate of the K largest",
        "forecast": "Least possible error, as forecast",
    }.items()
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
_TEXT_COLUMNS = ("detector", "against", "field", "receiver")
_WHOLE_COLUMNS = ("aps", "value", "errors", "blocks", "tuning_blocks", "misses", "false_alarms")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


def read_table(path: Path) -> list[Row]:
    """With numbers as numbers, and None for an empty cell."""

    def typed(key: str, text: str | None) -> Any:
        if not text or key in _TEXT_COLUMNS:
            return re.sub(r"^'(?= *[-=+@\t\r])", "", text) if text else None
        if key in (*_WHOLE_COLUMNS, "active", "idle"):
            with suppress(ValueError):
                return int(text)
        return float(text)

    with path.open(newline="", encoding="utf-8-sig") as file:
        try:
            return [{k: typed(k, text) for k, text in row.items()} for row in csv.DictReader(file)]
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{path} is not as the study wrote it ({error}). Run the study again, which "
                "writes its tables from the saved counts."
            ) from None


def metric_title(metric: str, rows: Sequence[Row]) -> str:
    if metric not in METRICS:
        raise ValueError(
            f"Expected `metric` to be one of {', '.join(METRICS)}, but got {metric!r}."
        )
    target = next(
        (r["target_false_alarm_rate"] for r in rows if r.get("target_false_alarm_rate")), 0
    )
    return METRICS[metric].title.format(f"{100 * target:g}%")


def text_table(rows: Sequence[Row]) -> str:
    def show(row: Row, key: str, style: str) -> str:
        return "" if row.get(key) is None else format(row[key], style)

    def threshold(value: float) -> str:
        return f"{value:.2f}" if 0.01 <= value <= 0.99 else f"{value:.4g}"

    unsettled = any(row["converged"] < 0.99 for row in rows)
    target = next(
        (r["target_false_alarm_rate"] for r in rows if r.get("miss_at_target") is not None), 0
    )
    cells = [
        {
            "detector": row["detector"],
            "APs": str(row["aps"]),
            row["field"] or "": show(row, "value", "g"),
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


def latex_table(
    rows: Sequence[Row], titles: Mapping[str, str], metrics: Sequence[str], intervals: bool
) -> str:
    """A column for each metric, or in a sweep for each value. It needs no package."""

    def cell(row: Row | None, metric: str) -> str:
        if row is None or row.get(metric) is None:
            return "--"
        value, low, high = (row[key] for key in (metric, METRICS[metric].low, METRICS[metric].high))
        if not value:
            return f"$< {_number(high)}$"
        return f"${_number(value)}$" + f" $[{_number(low)}, {_number(high)}]$" * intervals

    names = [_escaped(metric_title(metric, rows)) for metric in metrics]
    values, field = list(dict.fromkeys(row["value"] for row in rows)), rows[0]["field"]
    by_place = {(row["detector"], row["value"]): row for row in rows}
    columns = [(metric, value) for metric in metrics for value in values]
    head = [" & ".join(["Detector", *names])]
    if field:
        spans = [rf"\multicolumn{{{len(values)}}}{{c}}{{{name}}}" for name in names]
        head = [
            " & ".join(["", *spans]),
            " & ".join([_escaped(field), *(f"{v:g}" for _, v in columns)]),
        ]
    body = [
        " & ".join([_escaped(title), *(cell(by_place.get((label, v)), m) for m, v in columns)])
        for label, title in titles.items()
    ]
    lines = [
        r"\hline",
        *(rf"{line} \\" for line in head),
        r"\hline",
        *(rf"{line} \\" for line in body),
    ]
    return "\n".join(
        [rf"\begin{{tabular}}{{l{'c' * len(columns)}}}", *lines, r"\hline", r"\end{tabular}"]
    )


def _number(value: float) -> str:
    if value >= 1e-4 or not value:
        return f"{value:#.3g}" if value else "0"
    mantissa, exponent = f"{value:.1e}".split("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}"


def _escaped(text: str) -> str:
    """What stands between dollar signs is mathematics already."""

    def escape(match: re.Match[str]) -> str:
        if len(match[0]) > 1:
            return match[0]
        words = unicodedata.name(match[0]).lower().replace("lamda", "lambda").split()
        if words[:3] == ["greek", "small", "letter"]:
            return rf"$\{words[-1]}$"
        return f"${match[0]}$" if match[0] in "<>|" else _LATEX.get(match[0], rf"\{match[0]}")

    return re.sub(r"\$[^$]+\$|[\\~^&%$#_{}<>|α-ξπ-ω]", escape, text)
