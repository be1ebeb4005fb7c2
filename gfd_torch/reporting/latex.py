"""A study's results as a LaTeX table."""

from collections.abc import Sequence
from typing import Any

from gfd_torch.evaluation.columns import Column
from gfd_torch.reporting.escaping import escaped
from gfd_torch.reporting.names import value_text
from gfd_torch.reporting.numbers import rounded
from gfd_torch.reporting.study import ANY, Group, Study, is_number
from gfd_torch.reporting.tables import Row


def latex_table(
    study: Study, labels: Sequence[str], metrics: Sequence[Column], across: Group, intervals: bool
) -> str:
    """A column for each metric and value of `across`. A row for each detector and other value."""
    points = study.values.get(across, [()])
    down = [key for group in study.varying if group != across for key in group]
    start = ["Detector", *(escaped(study.label(key)) for key in down)]
    names = [escaped(metric.label) for metric in metrics]
    head = [[*start, *names]]
    if across:
        keys = [escaped(", ".join(map(study.label, across)))] * len(metrics)
        head = [
            [*[""] * len(start), *(_spanning(text, len(points)) for text in texts)]
            for texts in (names, keys)
        ]
        head.append([*start, *(", ".join(map(_value, point)) for _ in metrics for point in points)])
    body, parts = [], study.split("results", across)
    for label in labels:
        title = escaped(study.descriptions[label].title + study.aps_text(label, labels))
        for setting, rows in parts.get(label, {(): []}).items():
            found = study.along(across, rows)
            values = [_value(dict(setting).get(key, ANY)) for key in down]
            cells = [_cell(row, metric, intervals) for metric in metrics for row in found]
            body.append([title, *values, *cells])
    begin = rf"\begin{{tabular}}{{l{'c' * (len(body[0]) - 1)}}}"
    return "\n".join([begin, *_ruled(head), *_ruled(body), r"\hline", r"\end{tabular}"])


def _ruled(lines: Sequence[Sequence[str]]) -> list[str]:
    return [r"\hline", *(" & ".join(cells) + r" \\" for cells in lines)]


def _spanning(text: str, columns: int) -> str:
    return rf"\multicolumn{{{columns}}}{{c}}{{{text}}}"


def _value(value: Any) -> str:
    if not is_number(value):
        return escaped(value_text(value))
    digits, _, power = value_text(value).partition("e")
    return _mathematics(digits, int(power or 0))


def _cell(row: Row, metric: Column, intervals: bool) -> str:
    """A figure and its interval share their notation. A rate of zero is its upper bound."""
    if (value := row.get(metric.name)) is None:
        return "--"
    ends = [row[name] for name in metric.bounds or () if row.get(name) is not None]
    if ends and not value and metric.scale == "log":
        (bound,), power = rounded(ends[-1])
        return _mathematics(f"< {bound}", power)
    (digits, *interval), power = rounded(value, *ends)
    if interval and intervals:
        digits += rf"\ [{', '.join(interval)}]"
        digits = f"({digits})" if power else digits
    return _mathematics(digits, power)


def _mathematics(digits: str, power: int) -> str:
    digits = digits.replace("inf", r"\infty")
    return rf"${digits} \times 10^{{{power}}}$" if power else f"${digits}$"
