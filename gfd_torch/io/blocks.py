"""A user's file as detector arguments, a few blocks at a time."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gfd_torch._storage import require_version
from gfd_torch.io.axes import AXES, Layout, resolve_axes
from gfd_torch.io.readers import open_variables
from gfd_torch.io.variables import FileProblem, Variable

FORMAT_VERSION = 1
# Variables that describe the others. `gfd simulate` writes them, and a user's file need not.
VERSION_KEY, BLOCKS_FIRST_KEY = "gfd_blocks_version", "gfd_blocks_first"
ROLES = (
    *AXES,
    "num_antennas",
    "scored_devices",
    "activity_probability",
    "interference_mean",
    "interference_variance",
)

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


class BlockFile:
    def __init__(self, path: Path, held: Mapping[str, Variable], reading: Reading) -> None:
        self.path, self.held, self.reading = path, held, reading
        for role in reading.names:
            if role not in ROLES:
                raise FileProblem(f"--var takes {', '.join(ROLES)}, but got `{role}`.")
        if VERSION_KEY in held:
            require_version(path, self.number(VERSION_KEY), FORMAT_VERSION)
        by_covariance = "covariance" in reading.names or (
            not self.find("y") and self.find("covariance")
        )
        self.signal = "covariance" if by_covariance else "y"
        roles = [
            role
            for role in (self.signal, "pilots", "gains", "noise_power")
            if role not in reading.ignored
        ]
        self.variables = {role: self.require(role) for role in roles}
        for variable in self.variables.values():
            if 0 in variable.shape:
                raise FileProblem(f"{variable} in {path} is empty.")
        self.layout = self._resolve(self.find("activity"))
        self.sizes = self.layout.sizes
        self._require_moderate()
        self._shared = cache(lambda role: self._read(role, slice(None)))

    def find(self, role: str) -> Variable | None:
        """The variable of that name, at the top of the file or in exactly one struct."""
        name = self.reading.names.get(role, role).strip("/").replace("/", ".")
        matches = [variable for key, variable in self.held.items() if key.endswith(f".{name}")]
        if name in self.held or len(matches) == 1:
            return self.held.get(name) or matches[0]
        if matches:
            flags = " or ".join(f"--var {role}={variable.name}" for variable in matches)
            raise FileProblem(f"{self.path} holds {', '.join(map(str, matches))}. Pass {flags}.")
        if role in self.reading.names:
            raise FileProblem(f"{self.path} has no `{name}`. {self._contents()}")
        return None

    def require(self, role: str) -> Variable:
        if variable := self.find(role):
            return variable
        other = {"gains": ", or pass --unknown-gains", "noise_power": ", or give --noise-power"}
        raise FileProblem(
            f"{self.path} has no `{role}`. {self._contents()} Name it with --var {role}=NAME"
            f"{other.get(role, '')}."
        )

    def number(self, role: str) -> int | None:
        if not (variable := self.find(role)):
            return None
        value = variable.read().ravel() if math.prod(variable.shape) == 1 else [np.nan]
        if not (np.isreal(value[0]) and float(value[0].real).is_integer()):
            raise FileProblem(f"Expected `{variable.name}` in {self.path} to be one whole number.")
        return int(value[0].real)

    def chunks(self) -> Iterator[dict[str, Tensor]]:
        """Each role, with axes as the detectors take them and B first (1 where it is shared)."""
        per_block = sum(
            16 * math.prod(variable.shape) // self.sizes["B"]
            for role, variable in self.variables.items()
            if "B" in self.layout.labels[role]
        )
        size = max(1, _CHUNK_BYTES // max(per_block, 1))
        for start in range(0, self.sizes["B"], size):
            yield {
                role: self._read(role, slice(start, start + size))
                if "B" in labels
                else self._shared(role)
                for role, labels in self.layout.labels.items()
            }

    def _read(self, role: str, blocks: slice) -> Tensor:
        labels = self.layout.labels[role]
        array = self.variables[role].read(
            tuple(blocks if axis == "B" else slice(None) for axis in labels)
        )
        wanted = AXES[role] if self.reading.cooperative else AXES[role].replace("J", "")
        order = sorted(range(len(labels)), key=lambda k: wanted.find(labels[k]))
        shape = [array.shape[labels.index(axis)] if axis in labels else 1 for axis in wanted]
        tensor = torch.from_numpy(np.ascontiguousarray(array.transpose(order)).reshape(shape))
        if role == self.signal and not tensor.is_complex():
            return tensor.to(torch.complex128)  # MATLAB drops an imaginary part that is all zero
        return 10 ** (tensor / 10) if role in self.reading.decibels else tensor

    def _resolve(self, labels: Variable | None) -> Layout:
        """Labels are optional, so ones that nobody asked for and that do not fit are set aside."""
        cooperative = self.reading.cooperative
        if labels:
            labelled = self.variables | {"activity": labels}
            try:
                layout = resolve_axes(labelled, self._stated_axes(labelled), cooperative)
            except FileProblem:
                if "activity" in {**self.reading.names, **self.reading.axes}:
                    raise
            else:
                self.variables = labelled
                return layout
        layout = resolve_axes(self.variables, self._stated_axes(self.variables), cooperative)
        if labels:
            warnings.warn(
                f"{labels} does not fit as labels, so nothing is scored. Try --axes.", stacklevel=2
            )
        return layout

    def _stated_axes(self, variables: Mapping[str, Variable]) -> dict[str, str]:
        stated = dict(self.reading.axes)
        if BLOCKS_FIRST_KEY not in self.held:
            return stated
        # Our own files say how they are laid out, so no coincidence of sizes can confuse them.
        way = self.number(BLOCKS_FIRST_KEY)
        for role in variables.keys() - {"noise_power"} - self.reading.names.keys():
            outer = "BJ" if "J" in AXES[role] and self.reading.cooperative else "B"
            core = AXES[role].strip("BJ")
            stated.setdefault(role, outer + core if way else core + outer[::-1])
        return stated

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
                f"{MAX_SIZES}, "
                f"J·L·N up to {_MAX_BLOCK_VALUES:,} and B·N up to {_MAX_SCORES:,}. Check --axes, "
                "or split the file."
            )

    def _contents(self) -> str:
        listed = [str(variable) for variable in self.held.values()]
        return (
            "It holds "
            f"{', '.join(listed[:30]) or 'no numeric array'}{', ...' * (len(listed) > 30)}."
        )


def read_pilots(path: Path) -> np.ndarray:
    """The variable `pilots`, or a file's only array."""
    with open_variables(path) as held:
        if "pilots" not in held and len(held) != 1:
            raise FileProblem(
                f"{path} has no `pilots`. It holds {', '.join(map(str, held.values()))}."
            )
        return (held.get("pilots") or next(iter(held.values()))).read()
