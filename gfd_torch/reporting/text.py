"""A study's results as a printed table, 100 columns wide at most."""

import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from gfd_torch.reporting.names import value_text
from gfd_torch.reporting.numbers import as_text
from gfd_torch.reporting.study import ERROR, TIME, Study, values_of
from gfd_torch.reporting.tables import Row

WIDTH = 100
# A longer label gets a line of its own, and so does a point whose keys take more than their room.
_LABEL_ROOM, _KEY_ROOM = 24, 40
# The first few built-in measures that a study has only if it was set up for them, and which so have
# a `cure`, are never left out for want of room.
_FIRST_FEW = 4
# Below this share of blocks that converged, a table says so in words.
_ENOUGH_CONVERGED = 0.9


@dataclass(eq=False)
class _Cells:
    """One column of the table."""

    name: str
    texts: list[str]  # its heading, and then a text for each row
    optional: bool = False

    @cached_property
    def width(self) -> int:
        """With the gap before it."""
        return 2 + max(map(text_width, self.texts))


def text_table(study: Study, notes: Sequence[str]) -> str:
    """What does not fit goes on below if it matters most, and is otherwise named in a note."""
    if not (rows := study.distinct("results")):
        return "\n".join(_wrapped("No detector has finished.", *notes))
    figures = [column for column in _figures(study, rows, notes) if any(column.texts[1:])]
    shown = [column for column in figures if not column.optional]
    layouts = [_row_names(study, rows, key_room) for key_room in (_KEY_ROOM, 0)]
    start, above = min(layouts, key=lambda layout: len(_parts(layout[0], shown)))
    parts = len(_parts(start, shown))
    for column in figures:
        more = [one for one in figures if one in shown or one is column]
        if len(_parts(start, more)) == parts:
            shown = more
    table = "\n\n".join("\n".join(_lines(part, above)) for part in _parts(start, shown))
    left_out = ", ".join(column.name for column in figures if column not in shown)
    said = [f"Also in the rows and in results.csv: {left_out}."] if left_out else []
    return "\n".join([table, *_wrapped(*said, *_unconverged(study), *notes)])


def _cells(rows: Sequence[Row], name: str, heading: str, show: Callable[[Any], str]) -> _Cells:
    texts = ["" if row.get(name) is None else show(row[name]) for row in rows]
    return _Cells(name, [_shortened(heading), *texts])


def _row_names(
    study: Study, rows: Sequence[Row], key_room: int
) -> tuple[list[_Cells], list[list[str]]]:
    """The columns that say whose figures a row holds, and the lines to print above each row."""
    start = [_cells(rows, "detector", "detector", _shortened)]
    if any(row["aps"] > 1 for row in rows):
        start.append(_cells(rows, "aps", "APs", str))
    keys = [_Cells(key, [key, *(value_text(row[key]) for row in rows)]) for key in study.keys]
    keys_fit = sum(column.width for column in keys) <= key_room
    above: list[list[str]] = [[]]
    last_point = ""
    for k, row in enumerate(rows, 1):
        above.append([])
        point = ", ".join(f"{column.name}={column.texts[k]}" for column in keys)
        if not keys_fit and point != last_point:
            above[k] += _wrapped(f"At {point}:")
        if start[0].texts[k] != row["detector"]:
            above[k] += _wrapped(row["detector"])
            start[0].texts[k] = ""
        last_point = point
    return ([*start, *keys] if keys_fit else start), above


def _figures(study: Study, rows: Sequence[Row], notes: Sequence[str]) -> Iterator[_Cells]:
    error, time = study.measures[ERROR], study.measures[TIME]
    ends = [values_of(row, (ERROR, *(error.bounds or ()))) for row in rows]
    rates = [as_text(rate) if rate else f"< {high:.1e}" for rate, _, high in ends]  # 0 as its bound
    yield _Cells(ERROR, [error.heading or ERROR, *rates])
    yield _Cells("its interval", ["95% interval", *(as_text(*numbers) for numbers in ends)])
    yield _cells(rows, "errors", "errors", as_text)
    own, built_in = {one.name for one in study.own}, 1
    for one in study.measures.values():
        if one.heading and one not in (error, time):
            column = _cells(rows, one.name, one.heading, as_text)
            built_in += any(column.texts[1:])
            is_wanted = one.name in own or (one.cure and built_in <= _FIRST_FEW)
            yield replace(column, optional=not is_wanted)
    yield replace(_cells(rows, "threshold", "threshold", "{:.4g}".format), optional=True)
    if any(share < 0.99 for share in _least_converged(study).values()):
        yield replace(_cells(rows, "converged", "converged", "{:.0%}".format), optional=True)
    yield _cells(rows, "blocks", "blocks", str)
    has_target = any("target_errors" in note for note in notes)
    if has_target or any(row.get("stopped") not in (None, "blocks") for row in rows):
        yield _cells(rows, "stopped", "stopped", str)
    yield _cells(rows, time.name, time.heading or time.name, as_text)


def _parts(start: Sequence[_Cells], figures: Sequence[_Cells]) -> list[list[_Cells]]:
    """As many tables as the figures need, each of which begins with `start`."""
    parts: list[list[_Cells]] = []
    for column in figures:
        if not parts or sum(one.width for one in (*parts[-1], column)) - 2 > WIDTH:
            parts.append([*start])
        parts[-1].append(column)
    return parts


def _lines(columns: Sequence[_Cells], above: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [column.width for column in columns]
    for k, lines in enumerate(above):
        texts = [column.texts[k] for column in columns]
        gaps = [" " * (width - text_width(text)) for width, text in zip(widths, texts, strict=True)]
        yield from lines
        yield (texts[0] + gaps[0][2:] + "".join(map(str.__add__, gaps[1:], texts[1:]))).rstrip()


def _least_converged(study: Study) -> dict[str, float]:
    least: dict[str, float] = {}
    for row in study.rows:
        if row["converged"] is not None:
            least[row["detector"]] = min(row["converged"], least.get(row["detector"], 1))
    return least


def _unconverged(study: Study) -> list[str]:
    if "iterations" in study.keys:  # stopping early is then what was asked for
        return []
    where = " at one point" if study.varying else ""
    return [
        f"{label} converged in only {share:.0%} of the blocks{where}, and stopped at its iteration "
        "limit in the rest."
        for label, share in _least_converged(study).items()
        if share < _ENOUGH_CONVERGED
    ]


def text_width(text: str) -> int:
    """In a terminal, where a Chinese character takes two columns."""
    if text.isascii():
        return len(text)
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in text)


def _shortened(text: str) -> str:
    if text_width(text) <= _LABEL_ROOM:
        return text
    keep = (_LABEL_ROOM - 3) // (2 if text_width(text) == len(text) else 4)
    return f"{text[:keep]}...{text[-keep:]}"


def _wrapped(*sentences: str) -> list[str]:
    lines = []
    for sentence in sentences:
        room = WIDTH if text_width(sentence) == len(sentence) else WIDTH // 2
        lines += textwrap.wrap(sentence, room, subsequent_indent="  ", break_on_hyphens=False)
    return lines
