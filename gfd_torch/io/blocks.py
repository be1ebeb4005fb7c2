"""A user's file as detector arguments, a few blocks at a time."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch._checks import as_real, without_rounding
from gfd_torch._storage import require_version
from gfd_torch.io.axes import Layout, as_order, axes_of, resolve_axes, spelt_out
from gfd_torch.io.formats import is_from_matlab
from gfd_torch.io.labels import from_index_lists
from gfd_torch.io.variables import FileProblem, Variable
from gfd_torch.io.workspace import Workspace, as_diagonal, join_axes, join_parts, parts_axis
from gfd_torch.signals import Combined
from gfd_torch.signals.combined import built_in_keys

# Version 2 adds signal models. Version 3 adds a payload and the true channels; in MATLAB's files it
# adds `active` and stores counts as doubles. A file is written in the lowest version that holds it.
FORMAT_VERSION = 3
# Variables that describe the others. `gfd simulate` writes them, and a user's file need not.
VERSION_KEY, BLOCKS_FIRST_KEY = "gfd_blocks_version", "gfd_blocks_first"
_SETTINGS = (
    "num_antennas",
    "scored_devices",
    "activity_probability",
    "interference_mean",
    "interference_variance",
)
# Variables that a file may have beside `y`, each with the letter that it has for the rows of that.
FURTHER = {"y_data": "T", "true_channels": "N", "bits": None}

DECIBEL_FLAGS = {"gains": "--gains-db", "noise_power": "--noise-db"}

MAX_SIZES = {"L": 4096, "J": 1024, "N": 10**7, "M": 10**6}
_CHUNK_BYTES = 64 * 2**20
_MAX_BLOCK_VALUES = 2**27
_MAX_SCORES = 2**29


@dataclass(frozen=True)
class Reading:
    """How to read a file: the command line's flags."""

    names: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, str] = field(default_factory=dict)
    cooperative: bool = False
    decibels: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    labels_from: int | None = None
    signal: Mapping[str, Any] = field(default_factory=dict)  # keys that win over the file's
    # One number for `gains`, `noise_power` or `num_antennas`, in place of the file's variable.
    given: Mapping[str, float] = field(default_factory=dict)


class BlockFile:
    """The variables that a detector takes, found in a file and fitted together.

    Attributes:
        variables: By role, with real and imaginary parts joined and diagonals taken out.
        axes: Each role's letters, in the order that the detectors take.
        sizes: B, J, L, M and N.
        model: The signal model. Under one with delays, L counts the rows of `y`.
        num_antennas: M, if the signal is a covariance.
        notes: Whatever had to be assumed to read the file, in words.
    """

    layout: Layout

    def __init__(self, workspace: Workspace, reading: Reading) -> None:
        self.workspace, self.path, self.reading = workspace, workspace.path, reading
        if VERSION_KEY in workspace.held:
            require_version(self.path, self.number(VERSION_KEY), FORMAT_VERSION)
        self.model = Combined.of(self._stored_signal() | dict(reading.signal))
        self.axes = axes_of(self.model)
        for role in reading.names:
            if role not in (roles := (*self.axes, *_SETTINGS)):
                raise FileProblem(f"--var takes {', '.join(roles)}, but got `{role}`.")
        by_covariance = "covariance" in reading.names or (
            not self.find("y") and self.find("covariance")
        )
        self.signal = "covariance" if by_covariance else "y"
        self.notes: list[str] = []
        self._axes, self._first_choice = dict(reading.axes), 0
        self.variables = {
            role: self._require(role)
            for role in (self.signal, "pilots", "gains", "noise_power", *self.model.inputs)
            if role not in reading.ignored
        }
        self._join_parts()
        self._join_grids()
        self._constants = {
            role: torch.tensor(reading.given[role], dtype=torch.float64)
            for role in DECIBEL_FLAGS
            if role in reading.given
        }
        self._simplify_gains()
        self._lay_out()
        self.sizes = self.layout.sizes
        self._require_moderate()
        self.num_antennas = None
        if by_covariance:
            self.num_antennas = int(reading.given.get("num_antennas", 0)) or self.number(
                "num_antennas"
            )
            if self.num_antennas is None:
                raise FileProblem("A covariance needs the number of antennas: pass --num-antennas.")
        self._shared = cache(lambda role: self._read(role, slice(None)))

    def find(self, role: str) -> Variable | None:
        return self.workspace.find(role, self.reading.names.get(role))

    def number(self, role: str) -> int | None:
        if not (variable := self.find(role)):
            return None
        value = variable.read().ravel() if math.prod(variable.shape) == 1 else [np.nan]
        if not (np.isreal(value[0]) and float(value[0].real).is_integer()):
            raise FileProblem(f"Expected `{variable.name}` in {self.path} to be one whole number.")
        return int(value[0].real)

    def setting(self, role: str) -> Tensor | None:
        """A prior's parameter, if the file holds it."""
        variable = self.find(role)
        return as_real(role, variable.read()).squeeze() if variable else None

    def scored_devices(self) -> int:
        scored = self.number("scored_devices")
        if scored is not None and not 1 <= scored <= self.sizes["N"]:
            raise FileProblem(
                f"`scored_devices` in {self.path} is {scored}, but there are {self.sizes['N']} "
                "devices. Correct it, or leave it out to score them all."
            )
        return scored or self.sizes["N"]

    def describe(self) -> str:
        """How each variable was read."""
        read = [
            f"{self.variables[role]} as {'×'.join(labels)}"
            for role, labels in self.layout.labels.items()
            if labels.strip("1")
        ]
        words = {"B": "blocks", "J": "APs", "L": "pilot length", "M": "antennas", "N": "devices"}
        words["T"] = "data symbols"
        if self.model.max_delay:
            words["L"] = "pilot length and longest delay"
        if not self.reading.cooperative:
            del words["J"]
        sizes = [
            f"{axis} = {self.sizes[axis]} ({words[axis]})" for axis in words if axis in self.sizes
        ]
        if not self.model.is_plain:
            sizes[-1] += f". Signal model: {', '.join(map(str, self.model.parts()))}"
        return "\n".join([f"Read {', '.join(read)}.", f"Sizes: {', '.join(sizes)}.", *self.notes])

    def with_order(self, order: str) -> "BlockFile":
        """The same file, with its signal's axes in another order."""
        if self._parts is not None:
            order = f"{order[: self._parts]}C{order[self._parts :]}"
        axes = {**self.reading.axes, self.signal: order}
        ignored = (*self.reading.ignored, "activity", *FURTHER)
        axes.pop("activity", None)
        return BlockFile(self.workspace, replace(self.reading, axes=axes, ignored=ignored))

    @property
    def shares_noise(self) -> bool:
        """Whether one noise power serves every block and AP."""
        return not self.layout.labels.get("noise_power", "").strip("1")

    @property
    def chunk_size(self) -> int:
        """How many blocks to read at once."""
        per_block = sum(
            16 * math.prod(variable.shape) // self.sizes["B"]
            for role, variable in self.variables.items()
            if "B" in self.layout.labels[role]
        )
        return max(1, _CHUNK_BYTES // max(per_block, 1))

    def read(self, blocks: slice) -> dict[str, Tensor]:
        """Each role, with axes as the detectors take them and B first (1 where it is shared)."""
        chunk = {
            role: self._read(role, blocks) if "B" in labels else self._shared(role)
            for role, labels in self.layout.labels.items()
        }
        per_ap = (self.sizes["J"],) if self.reading.cooperative else ()
        for role, value in self._constants.items():
            per_device = (self.sizes["N"],) if role == "gains" else ()
            chunk[role] = self._linear(role, value).expand(1, *per_ap, *per_device)
        return chunk

    def chunks(self) -> Iterator[dict[str, Tensor]]:
        for start in range(0, self.sizes["B"], self.chunk_size):
            yield self.read(slice(start, start + self.chunk_size))

    def _stored_signal(self) -> dict[str, Any]:
        """What `gfd simulate` wrote. Other files' variables of these names may mean anything."""
        held = self.workspace.held if VERSION_KEY in self.workspace.held else {}
        return {
            name: key.from_numbers(held[name].read().real.ravel().tolist())
            for name, key in built_in_keys().items()
            if name in held
        }

    def _require(self, role: str) -> Variable:
        if not (variable := self.find(role)):
            other = {
                "gains": ", or give all devices one gain with --gains 1, or pass --unknown-gains",
                "noise_power": ", or give --noise-power",
            }
            raise FileProblem(
                f"{self.path} has no `{role}`. {self.workspace.contents()} Name it with "
                f"--var {role}=NAME{other.get(role, '')}."
            )
        if 0 in variable.require_numbers().shape:
            raise FileProblem(f"{variable} in {self.path} is empty.")
        return variable

    def _join_parts(self) -> None:
        """A signal is never truly real, so an axis of length 2 holds its parts. Pilots may be."""
        self._parts: int | None = None
        for role in (self.signal, "pilots"):
            variable, order = self.variables[role], self._axes.get(role, "")
            if order:
                order = spelt_out(order, variable.shape)
                axis = order.index("C") if "C" in order else None
                if axis is not None and order.endswith("C") and len(order) < len(variable.shape):
                    axis = max(k for k, size in enumerate(variable.shape) if size != 1 or not k)
                self._axes[role] = order.replace("C", "", 1)
            elif role == "pilots" and 2 in self.variables[self.signal].shape:
                axis = None  # two blocks, each with real pilots of its own
                if self._parts is not None and parts_axis(variable) is not None:
                    raise FileProblem(
                        f"The axis of length 2 in {variable} may be blocks, or real and imaginary "
                        "parts. State the order with B or C, as in --axes pilots=LNC."
                    )
            else:
                axis = parts_axis(variable)
            if axis is not None:
                self.variables[role] = join_parts(variable, axis)
                self._parts = axis if role == self.signal else self._parts
                self.notes.append(f"The axis of length 2 in {variable} holds its two parts.")

    def _join_grids(self) -> None:
        """A repeated letter joins axes, such as OFDM symbols and subcarriers, or rows and columns
        of antennas."""
        for role in ("y", "pilots") if self.signal == "y" else ("pilots",):
            while run := re.search(r"([A-Z])(1*\1)+", order := self._axes.get(role, "")):
                variable, (first, stop) = self.variables[role], run.span()
                if len(order) != len(variable.shape):
                    raise FileProblem(
                        f"To join axes of {variable}, --axes {role}={order} needs a letter for "
                        "each of them. Write 1 for an axis of length one."
                    )
                matlab = is_from_matlab(variable.path)
                self.variables[role] = join_axes(variable, first, stop - 1, matlab=matlab)
                self._axes[role] = order[: first + 1] + order[stop:]
                fastest = "first" if matlab else "last"
                self.notes.append(
                    f"The axes {run[0]} of {variable} are joined, the {fastest} running fastest."
                )

    def _simplify_gains(self) -> None:
        """Takes out a gain that all devices share, and reduces a diagonal matrix to a vector."""
        gains = self.variables.get("gains")
        if gains is None or "gains" in self._axes:
            return
        if math.prod(gains.shape) == 1:
            self.notes.append(f"Every device has the gain in {gains}.")
            self._constants["gains"] = torch.from_numpy(
                self.variables.pop("gains").read().reshape(())
            )
        elif diagonal := as_diagonal(
            gains, tuple(n // self.model.choices for n in self.variables["pilots"].shape)
        ):
            self.notes.append(f"The gains are the diagonal of {gains}.")
            self.variables["gains"] = diagonal

    def _read(self, role: str, blocks: slice) -> Tensor:
        labels = self.layout.labels[role]
        array = self.variables[role].read(
            tuple(blocks if axis == "B" else slice(None) for axis in labels)
        )
        wanted = self.axes[role] if self.reading.cooperative else self.axes[role].replace("J", "")
        order = sorted(range(len(labels)), key=lambda k: wanted.find(labels[k]))
        shape = [array.shape[labels.index(axis)] if axis in labels else 1 for axis in wanted]
        tensor = torch.from_numpy(np.ascontiguousarray(array.transpose(order)).reshape(shape))
        if role in (self.signal, "y_data", "true_channels") and not tensor.is_complex():
            return tensor.to(torch.complex128)  # MATLAB drops an imaginary part that is all zero
        if role == "choice":
            return tensor - self._first_choice
        return self._linear(role, tensor) if role in DECIBEL_FLAGS else tensor

    def _linear(self, role: str, power: Tensor) -> Tensor:
        power = without_rounding(power)
        if role in self.reading.decibels:
            return 10 ** (as_real(role, power) / 10)
        if not power.is_complex() and (power < 0).any():
            raise FileProblem(
                f"`{role}` has negative values. If it is in dB, pass {DECIBEL_FLAGS[role]}."
            )
        return power

    def _lay_out(self) -> None:
        """The labels are tried first, as they may settle which axis is which."""
        self._add_optional("activity", self._add_labels)
        if "activity" not in self.variables:
            self._resolve({})
        elif self.model.choices > 1:
            self._add_optional("choice", self._add_choice)
        rivals = self.layout.rivals
        if self.signal == "y":
            for role in FURTHER:
                self._add_optional(role, partial(self._add_further, role))
        self.layout = self.layout._replace(rivals=rivals)

    def _add_optional(self, role: str, add: Callable[[Variable], None]) -> None:
        """A variable that nobody asked for and that does not fit is set aside."""
        try:
            if role not in self.reading.ignored and (variable := self.find(role)):
                add(variable)
        except FileProblem as problem:
            self._resolve({})  # the fault may lie with the others
            if role in self.reading.names or role in self.reading.axes:
                raise
            outcome = "Nothing is scored" if role == "activity" else f"`{role}` is not used"
            warnings.warn(f"{outcome}, because {problem}", stacklevel=2)

    def _add_labels(self, labels: Variable) -> None:
        try:
            self._resolve({"activity": labels})
        except FileProblem:
            sizes = self._resolve({}).sizes
            if "activity" in self._axes or (sizes["N"] in labels.shape and not labels.entries):
                raise
            flags, first = from_index_lists(
                labels, sizes["B"], sizes["N"], self.reading.labels_from
            )
            self.notes.append(f"`{labels.name}` lists the active devices, counted from {first}.")
            self._axes["activity"] = "BN"
            self._resolve({"activity": flags})

    def _add_choice(self, chosen: Variable) -> None:
        self._resolve({"choice": chosen})
        if self.reading.labels_from is not None:
            self._first_choice = self.reading.labels_from
        elif VERSION_KEY not in self.workspace.held:
            self._first_choice = int(is_from_matlab(self.path))
        self.notes.append(f"`{chosen.name}` counts pilots from {self._first_choice}.")

    def _add_further(self, role: str, variable: Variable) -> None:
        """Its axes are taken to be in the order of those of `y`, if that fits."""
        if role == "bits" and "y_data" not in self.variables:
            return
        if self._parts is not None and role != "bits":
            axis = parts_axis(variable)
            variable = variable if axis is None else join_parts(variable, axis)
        if role not in self._axes and BLOCKS_FIRST_KEY not in self.workspace.held:
            order, rows = as_order(self.axes["y"], self.layout.labels["y"]), FURTHER[role]
            letters = {"L": rows} if rows else {"L": "N", "M": "K", "J": None}
            self._axes[role] = order.translate(str.maketrans(letters))
            with suppress(FileProblem):
                self._resolve({role: variable})
                return
            del self._axes[role]
        self._resolve({role: variable})

    def _resolve(self, added: Mapping[str, Variable]) -> Layout:
        """Works out the layout with those variables too, and keeps them and it if there is one."""
        variables = self.variables | {role: one.require_numbers() for role, one in added.items()}
        stated = {
            role: order
            for role, order in self._axes.items()
            if role not in ("activity", "choice", *FURTHER) or role in variables
        }
        if BLOCKS_FIRST_KEY in self.workspace.held:
            # Our own files say how they are laid out, so no coincidence of sizes can confuse them.
            way = self.number(BLOCKS_FIRST_KEY)
            for role in variables.keys() - self.reading.names.keys():
                if role == "noise_power" and math.prod(variables[role].shape) == 1:
                    continue
                outer = "BJ" if "J" in self.axes[role] and self.reading.cooperative else "B"
                core = self.axes[role].strip("BJ")
                stated.setdefault(role, outer + core if way else core + outer[::-1])
        self.layout = resolve_axes(variables, stated, self.reading.cooperative, self.model)
        self.variables = variables
        return self.layout

    def _require_moderate(self) -> None:
        sizes = self.sizes
        widest = max(sizes["N"], sizes["L"], sizes.get("M", 1))
        if (
            any(sizes.get(axis, 1) > most for axis, most in MAX_SIZES.items())
            or sizes["J"] * sizes["L"] * widest > _MAX_BLOCK_VALUES
            or sizes["B"] * (sizes["N"] + sizes["J"] * sizes["L"]) > _MAX_SCORES
        ):
            raise FileProblem(
                f"{self.path} has sizes {dict(sorted(sizes.items()))}, past the limit: "
                f"{MAX_SIZES}, J·L·N up to {_MAX_BLOCK_VALUES:,} and B·N up to {_MAX_SCORES:,}. "
                "Check --axes, or split the file."
            )
