"""A table of numbers in a text file, as spreadsheets, pandas, NumPy and MATLAB write one."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from gfd_torch.io.variables import FileProblem, Variable, require_size

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")

_TYPOGRAPHY = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\x1a": "", "\ufeff": ""})
_COMMENT = re.compile(r"^\s*[#%]+(\s|$)")
_DAMAGED = re.compile(r"n/?a|null|none|#\S+|\([\d.,]+\)", re.IGNORECASE)
_UNIT = re.compile(r"[(\[]?(-|[kcm]?m|ft|dB[mW]?|m?W)?[)\]]?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")

Lines = dict[int, str]  # by their numbers in the file
Rows = dict[int, list[str]]


def variables(path: Path) -> Iterator[Variable]:
    """The table, named after the file. Titles above it and columns of text are left out."""
    require_size(str(path), 16 * path.stat().st_size)
    lines = _lines(path)
    delimiter = _delimiter(lines)
    header, rows = _split_header(path, _cells(lines, delimiter))
    table = _numbers(path, rows, decimal_comma=_has_decimal_comma(path, rows, delimiter))
    yield replace(Variable.of(path, path.stem, table), columns=tuple(header))


def encoding_of(raw: bytes) -> str:
    """The one that its byte-order mark gives, or else UTF-8."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def _lines(path: Path) -> Lines:
    raw = path.read_bytes()
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    lines = enumerate(text.translate(_TYPOGRAPHY).splitlines(), 1)
    return {number: line for number, line in lines if line.strip(' \t,;|"')}


def _delimiter(lines: Lines) -> str:
    """That of most lines, since a title may hold any. In a tie, that of the later ones."""
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in reversed(lines.values())]
    numeric = [line for line in unquoted if re.search(r"\d", line) and not _COMMENT.match(line)]
    marks = Counter(next((mark for mark in ";\t|, " if mark in line), "") for line in numeric)
    return next((mark for mark, _ in marks.most_common() if mark), " ")


def _cells(lines: Lines, delimiter: str) -> Rows:
    rows: Rows = {}
    for number, line in lines.items():
        bare = _COMMENT.sub("", line).strip(" ")
        cells = next(csv.reader([bare], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        # NumPy writes its header as a comment. Any other comment is dropped.
        is_comment = _COMMENT.match(line) and (
            any(map(_is_number, cells)) or any(_is_data(row) for row in rows.values())
        )
        if cells and not is_comment:
            rows[number] = cells
    return rows


def _number(cell: str) -> complex:
    """MATLAB writes 1+2i, and NumPy (1+2j). An accountant's (12) is -12, and is not guessed at."""
    with suppress(ValueError):
        return float(cell)
    if cell.startswith("(") and not cell.endswith("j)"):
        raise ValueError(cell)
    return complex(re.sub(r"(?<=[\d.])i$", "j", re.sub(r"\s*([+-])\s*", r"\1", cell)))


def _is_number(cell: str) -> bool:
    try:
        _number(cell.replace(",", "").replace(".", ""))
    except ValueError:
        return False
    return True


def _is_data(cells: list[str]) -> bool:
    """A row with a damaged cell is still data, so that it is reported and not skipped."""
    return 2 * sum(_is_number(c) or bool(_DAMAGED.fullmatch(c)) for c in cells) >= len(cells)


def _split_header(path: Path, rows: Rows) -> tuple[list[str], Rows]:
    first = next((number for number, cells in rows.items() if _is_data(cells)), None)
    if first is None:
        raise FileProblem(f"{path} holds no row of numbers.")
    above = [cells for number, cells in rows.items() if number < first]
    rows = {number: cells for number, cells in rows.items() if number >= first}
    if _numbers_its_columns(path, rows):
        has_index = rows.pop(first)[0] == ""
        return [], {number: cells[has_index:] for number, cells in rows.items()}
    header = _header(above, len(next(iter(rows.values()))))
    # The first column may name the rows. Under a header, any column may be text or empty.
    skipped = {
        k
        for k in range(len(header) or 1)
        if not any(_is_data(cells[k : k + 1]) for cells in rows.values() if len(cells) > k)
    } | ({0} if header[:1] == [""] else set())

    def kept(cells: list[str]) -> list[str]:
        return [cell for k, cell in enumerate(cells) if k not in skipped]

    return kept(header), {number: kept(cells) for number, cells in rows.items()}


def _header(above: list[list[str]], width: int) -> list[str]:
    """The last line that names every column, with the units in a line beneath it."""
    wide = [cells for cells in above if len(cells) >= width]
    if len(wide) > 1 and all(map(_UNIT.fullmatch, wide[-1])):
        pairs = zip_longest(*wide[-2:], fillvalue="")
        return [f"{name} {unit}".strip(" -") for name, unit in pairs]
    return wide[-1] if wide else []


def _numbers_its_columns(path: Path, rows: Rows) -> bool:
    """Whether the first row is the header 0, 1, 2, … that pandas gives a bare matrix."""
    (number, top), *rest = rows.items()
    counted = [str(k) for k in range(len(top))]
    if rest and top == ["", *counted[:-1]]:
        return True
    if not rest or top != counted or any(cell.isdigit() for _, row in rest for cell in row):
        return False
    if len(top) <= 3:
        raise FileProblem(
            f"Line {number} of {path} is {', '.join(top)}, which may be data or the columns' "
            "numbers. Delete it if it is a header, and otherwise write its 0 as 0.0."
        )
    return True


def _has_decimal_comma(path: Path, rows: Rows, delimiter: str) -> bool:
    cells = [cell for row in rows.values() for cell in row]
    commas = [cell for cell in cells if "," in cell and _is_number(cell)]
    if commas and any("." in cell and _is_number(cell) for cell in cells):
        raise FileProblem(
            f"{path} has both commas and points in its numbers, as in {commas[0]}. Save it with "
            "no thousands separator."
        )
    if commas and delimiter != ";" and all(map(_GROUPED.fullmatch, commas)):
        raise FileProblem(
            f"The comma in {commas[0]} in {path} may be a decimal mark or a thousands separator. "
            "Save it with decimal points and no thousands separator."
        )
    return bool(commas)


def _numbers(path: Path, rows: Rows, decimal_comma: bool) -> np.ndarray:
    width = len(next(iter(rows.values())))
    if not width:
        raise FileProblem(f"Line {min(rows)} of {path} has no number. Correct it, or delete it.")
    table = np.empty((len(rows), width), complex)
    for row, (number, cells) in zip(table, rows.items(), strict=True):
        for k, cell in enumerate(cells[:width]):
            try:
                row[k] = _number(cell.replace(",", ".") if decimal_comma else cell)
            except ValueError:
                raise FileProblem(
                    f"Line {number} of {path} has {cell!r:.40} in place of a number. Correct it, "
                    "or delete the line if it is not data."
                ) from None
        if len(cells) != width:
            raise FileProblem(
                f"Line {number} of {path} has {len(cells)} number(s), and line {min(rows)} has "
                f"{width}. Give every row the same count, or delete a line that is not data."
            )
    return table if table.imag.any() else table.real
