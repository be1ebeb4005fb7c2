"""Finding a variable in a user's file, however they named it and split it up."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from gfd_torch.io.formats import open_variables
from gfd_torch.io.tables import coordinates, without_row_numbers
from gfd_torch.io.variables import PART_NAMES, FileProblem, Index, Variable

_LISTED = 30


class Workspace(ExitStack):
    """The variables of a file, and of any other file that a name points to, until it is closed."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        with ExitStack() as resources:
            self.held = open_variables(path, resources)
            self.push(resources.pop_all())

    def find(self, role: str, name: str | None = None) -> Variable | None:
        """The variable called `name`, which must exist, or else any that is called `role`.

        A name may also be REAL,IMAG for two parts, or FILE or FILE:NAME for another file.
        """
        if name is None:
            return self._named(role, role)
        if found := self._named(role, name):
            return found
        path, inside = split_reference(name)
        if path.is_file():
            other = self.enter_context(Workspace(path))
            return without_row_numbers(other.matrix(role, inside))
        real, comma, imaginary = (part.strip() for part in name.partition(","))
        if comma and (first := self.find(role, real)) and (second := self.find(role, imaginary)):
            return from_parts(first, second)
        raise FileProblem(f"{self.path} has no `{name}`. {self.contents()}")

    def matrix(self, role: str, name: str | None = None) -> Variable:
        """As `find`, or else the file's only matrix, or its only array."""
        if found := self.find(role, name):
            return found
        arrays = [variable for variable in self.held.values() if not variable.problem]
        for least in (2, 1, 0):
            chosen = [v for v in arrays if sum(size > 1 for size in v.shape) >= least]
            if len(chosen) == 1:
                return chosen[0]
        raise FileProblem(
            f"{self.path} has no `{role}`. {self.contents()} Name one, as in {self.path}:NAME."
        )

    def contents(self) -> str:
        """The largest arrays come first, because the signal is among them."""
        ordered = sorted(
            self.held.values(), key=lambda v: 0 if v.problem else math.prod(v.shape), reverse=True
        )
        more = f", and {len(ordered) - _LISTED} smaller ones" if len(ordered) > _LISTED else ""
        return f"It holds {', '.join(map(str, ordered[:_LISTED])) or 'no variable'}{more}."

    def _named(self, role: str, name: str) -> Variable | None:
        name = name.strip("/").replace("/", ".")
        whole = self._exact(role, name)
        if whole and (whole.problem or whole.is_complex()):
            return whole
        for real, imaginary in _part_names(name):
            first = whole or self._exact(role, real)
            if first and (second := self._exact(role, imaginary)):
                # Beside a whole variable, `yi` may be anything.
                beside = second.shape == first.shape and "im" in imaginary[len(name) :].lower()
                if not whole or beside:
                    return from_parts(first, second)
        return whole

    def _exact(self, role: str, name: str) -> Variable | None:
        """At the top of the file, or in exactly one struct."""
        if name in self.held:
            return self.held[name]
        matches = [variable for key, variable in self.held.items() if key.endswith(f".{name}")]
        matches = [variable for variable in matches if not variable.problem] or matches[:1]
        if len(matches) > 1:
            flags = " or ".join(f"--var {role}={variable.name}" for variable in matches)
            raise FileProblem(f"{self.path} holds {', '.join(map(str, matches))}. Pass {flags}.")
        return matches[0] if matches else None


def split_reference(text: str) -> tuple[Path, str | None]:
    """FILE or FILE:NAME. A file's own name may hold a colon, as a Windows drive does."""
    path, colon, name = text.rpartition(":")
    if colon and not Path(text).is_file() and Path(path).is_file():
        return Path(path), name
    return Path(text), None


def _part_names(name: str) -> Iterator[tuple[str, str]]:
    for real, imaginary in PART_NAMES:
        for joint in ("_", ".", ""):
            for case in (str.lower, str.capitalize):
                yield f"{name}{joint}{case(real)}", f"{name}{joint}{case(imaginary)}"


def from_parts(real: Variable, imaginary: Variable) -> Variable:
    if real.require_numbers().shape != imaginary.require_numbers().shape or (
        real.is_complex() or imaginary.is_complex()
    ):
        raise FileProblem(
            f"{real} and {imaginary} in {real.path} cannot be the parts of one array: they must "
            "be real, and of one shape."
        )
    return replace(
        real,
        name=f"{real.name} + i·{imaginary.name}",
        fetch=lambda index: real.read(index) + 1j * imaginary.read(index),
    )


def parts_axis(variable: Variable) -> int | None:
    """The axis of length 2 along which a real array of three or more axes may hold two parts."""
    axes = [axis for axis, size in enumerate(variable.shape) if size == 2]
    if len(variable.shape) < 3 or not axes or variable.is_complex():
        return None
    if len(axes) > 1:
        raise FileProblem(
            f"{variable} in {variable.path} is real, and several axes could hold its real and "
            "imaginary parts. State the order with C for that axis, as in --axes y=BLMC."
        )
    return axes[0]


def join_parts(variable: Variable, axis: int) -> Variable:
    if variable.shape[axis : axis + 1] != (2,) or variable.is_complex():
        raise FileProblem(
            f"The axis C of {variable} should hold two real arrays: the real and imaginary parts."
        )

    def fetch(index: Index) -> np.ndarray:
        real, imaginary = np.moveaxis(
            variable.read((*index[:axis], slice(None), *index[axis:])), axis, 0
        )
        return real + 1j * imaginary

    shape = variable.shape[:axis] + variable.shape[axis + 1 :]
    return replace(variable, shape=shape, fetch=fetch)


def join_axes(variable: Variable, first: int, last: int, *, matlab: bool) -> Variable:
    """Makes one axis of several adjacent ones, in the order that its author's reshape would."""
    shape = variable.shape

    def fetch(index: Index) -> np.ndarray:
        grid = variable.read(
            (*index[:first], *[slice(None)] * (last - first + 1), *index[first + 1 :])
        )
        flat = (*grid.shape[:first], -1, *grid.shape[last + 1 :])
        joined = grid.reshape(flat, order="F" if matlab else "C")
        return joined[(*[slice(None)] * first, index[first])]

    length = math.prod(shape[first : last + 1])
    return replace(variable, shape=(*shape[:first], length, *shape[last + 1 :]), fetch=fetch)


def as_diagonal(variable: Variable, sizes: tuple[int, ...]) -> Variable | None:
    """The diagonals of square matrices whose side is among `sizes`, if that is all they hold."""
    shape = variable.shape
    for axis in range(len(shape) - 1):
        if shape[axis] == shape[axis + 1] > 1 and shape[axis] in sizes:
            corner = [slice(64 if k in (axis, axis + 1) else 1) for k in range(len(shape))]
            sample = variable.read(tuple(corner)).squeeze()
            if 0 < np.count_nonzero(sample) == np.count_nonzero(sample.diagonal()):
                break
    else:
        return None

    def fetch(index: Index) -> np.ndarray:
        square = variable.read((*index[: axis + 1], *index[axis:]))
        diagonal = square.diagonal(0, axis, axis + 1)
        if np.count_nonzero(square) != np.count_nonzero(diagonal):
            raise FileProblem(f"{variable} in {variable.path} is only partly diagonal.")
        return np.moveaxis(diagonal, -1, axis)

    return replace(variable, shape=shape[:axis] + shape[axis + 1 :], fetch=fetch)


def read_matrix(role: str, reference: str) -> np.ndarray:
    """From FILE:NAME, or a file's variable called `role`, or its only matrix."""
    path, name = split_reference(reference)
    with Workspace(path) as workspace:
        variable = without_row_numbers(workspace.matrix(role, name).require_numbers())
        if role in ("devices", "aps"):
            return coordinates(variable)
        axis = parts_axis(variable)
        array = (variable if axis is None else join_parts(variable, axis)).read()
    array = array.squeeze() if array.ndim > 2 else array
    if array.ndim > 2:
        raise FileProblem(f"Expected one matrix as `{role}`, but {path} holds {variable}.")
    return array
