"""Choosing the columns of a table by its header."""

import re
import warnings
from dataclasses import replace

import numpy as np

from gfd_torch._checks import DataWarning
from gfd_torch.io.variables import FileProblem, Variable

_ROW_NUMBERS = re.compile(r"#|no\.?|id|index|unnamed: 0|((block|device|ap|ue|user|node)[ _]?(id)?)")
_METRES = {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}


def without_row_numbers(table: Variable) -> Variable:
    """Leaves out a first column that is headed `id`, `block` or the like."""
    if len(table.columns) < 2 or not _ROW_NUMBERS.fullmatch(table.columns[0].lower()):
        return table
    rest = Variable.of(table.path, table.name, table.read()[:, 1:])
    return replace(rest, columns=table.columns[1:])


def coordinates(table: Variable) -> np.ndarray:
    """Rows of (x, y) or (x, y, height), from such rows, from named columns or from x + iy."""
    points = table.read()
    if np.iscomplexobj(points) and points.size == max(points.shape, default=1):
        return np.column_stack([points.real.ravel(), points.imag.ravel()])
    if table.columns:
        return _named_coordinates(table, points)
    if points.shape[1:] == (3,) and len(points) > 2 and (np.diff(points[:, 0]) == 1).all():
        warnings.warn(
            f"The columns of {table.path} are taken as x, y and height, but the first counts the "
            "rows. If it is no coordinate, delete it. If it is, head the columns x, y and z.",
            DataWarning,
            stacklevel=2,
        )
    return points


def _named_coordinates(table: Variable, points: np.ndarray) -> np.ndarray:
    words = [set(re.findall("[a-z]+", name.lower())) for name in table.columns]
    chosen = [
        [k for k, found in enumerate(words) if found & names]
        for names in ({"x", "east", "easting"}, {"y", "north", "northing"}, {"z", "h", "height"})
    ]
    if [len(matches) for matches in chosen] not in ([1, 1, 0], [1, 1, 1]):
        raise FileProblem(
            f"The columns of {table.path} are headed {', '.join(table.columns)}. Head one x, one "
            "y and, if there are heights, one z. They are in metres, not degrees."
        )
    used = [matches[0] for matches in chosen if matches]
    if unused := [name for k, name in enumerate(table.columns) if k not in used]:
        warnings.warn(
            f"Only x, y and z are read from {table.path}, and not {', '.join(unused)}.",
            stacklevel=2,
        )
    units = [next((_METRES[unit] for unit in words[k] & _METRES.keys()), 1) for k in used]
    return points[:, used] * units
