"""A study's results as a LaTeX table."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from gfd_torch.evaluation.columns import Column
from gfd_torch.reporting.tables import Row

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


def latex_table(
    rows: Sequence[Row], titles: Mapping[str, str], metrics: Sequence[Column], intervals: bool
) -> str:
    """A column for each metric, or in a sweep for each value. It needs no package."""

    def cell(row: Row | None, metric: Column) -> str:
        if row is None or row.get(metric.name) is None:
            return "--"
        if not (ends := metric.bounds):
            return f"${_number(row[metric.name])}$"
        value, low, high = (row[key] for key in (metric.name, *ends))
        if not value:
            return f"$< {_number(high)}$"
        return f"${_number(value)}$" + f" $[{_number(low)}, {_number(high)}]$" * intervals

    names = [_escaped(metric.label) for metric in metrics]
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
    if value >= 99.95:
        return f"{value:.0f}"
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
