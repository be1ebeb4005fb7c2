"""The arrays inside a pickle, found without importing or calling anything that it names.

Every class and function in the pickle becomes a `Call`, which only notes what was asked of it.
Arrays are then rebuilt from those notes, so an object of any other type is no obstacle.
"""

import pickle
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from gfd_torch.io.variables import MAX_DEPTH, Variable, describe_type, leniently, stacked

# Shared references let a small pickle stand for a vast tree.
_MAX_OBJECTS = 10**7


class Call:
    """A call that the pickle asked for, and that was not made."""

    function = ""
    arguments: tuple[Any, ...]
    state: Any
    items: dict[Any, Any]

    def __new__(cls, *arguments: Any, **_: Any) -> "Call":
        call = super().__new__(cls)
        call.arguments, call.state, call.items = arguments, None, {}
        return call

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.items[key] = value

    def __call__(self, *_: Any) -> "Call":
        return Call()

    append = extend = add = __call__


class _Unpickler(pickle._Unpickler):  # the C one allocates whatever a damaged index asks for
    def find_class(self, module: str, name: str) -> Any:
        return type("Call", (Call,), {"function": f"{module}.{name}"})

    def persistent_load(self, key: Any) -> Any:
        return key


class Pickle:
    """`tensor` turns the calls that it knows into variables, and returns None for the others."""

    def __init__(
        self, path: Path, tensor: Callable[[str, Call], Variable | None] = lambda *_: None
    ) -> None:
        self.path, self.tensor, self.seen = path, tensor, 0

    def variables(self, stream: IO[bytes], name: str, prefix: str) -> Iterator[Variable]:
        """A lone array is called `name`, and the entries of a dict get the `prefix`."""
        return self._walk(_Unpickler(stream, encoding="latin-1").load(), name, prefix, 0)

    def _walk(self, value: Any, name: str, prefix: str, depth: int) -> Iterator[Variable]:
        self.seen += 1
        if isinstance(value, Call):
            value = self.tensor(name, value) or _plain(value)
        if isinstance(value, Variable):
            yield value
        elif isinstance(value, int | float | complex | np.ndarray):
            array = np.asarray(value)
            if array.dtype.kind in "biufc":
                yield Variable.of(self.path, name, array)
            else:
                yield Variable.other(self.path, name, describe_type(array.dtype))
        elif depth > MAX_DEPTH or self.seen > _MAX_OBJECTS:
            yield Variable.other(self.path, name, "nested too deeply")
        elif isinstance(value, Mapping):
            for key, item in value.items():
                own = f"{prefix}{key}"
                yield from leniently(self.path, own, self._walk(item, own, f"{own}.", depth + 1))
        elif isinstance(value, list | tuple) and not value:
            yield Variable.of(self.path, name, np.zeros(0))
        elif isinstance(value, list | tuple):
            entries = (one for item in value for one in self._walk(item, name, prefix, depth + 1))
            yield from stacked(self.path, [len(value)], entries, matlab=False)
        elif isinstance(value, Call):
            what = f"made of Python objects ({value.function}), and opening those could run code"
            yield Variable.other(self.path, name, what)
        else:
            yield Variable.other(self.path, name, "None" if value is None else "text")


def _plain(call: Call) -> Any:
    """The number, array, list or dict that a call stands for, or else the call itself."""
    module, _, function = call.function.rpartition(".")
    if function == "complex":
        return complex(*call.arguments)
    if module.startswith("numpy") and function == "scalar":
        return np.frombuffer(_bytes(call.arguments[1]), _dtype(call.arguments[0])).reshape(())
    if module.startswith("numpy") and function == "_reconstruct":
        _, shape, dtype, fortran, data = call.state
        if isinstance(data, list):  # an array of objects
            return data if shape else _plain(data[0]) if isinstance(data[0], Call) else data[0]
        array = np.frombuffer(_bytes(data), _dtype(dtype))
        return array.reshape(shape, order="F" if fortran else "C")
    if function == "Batch" and module.startswith("gfd_torch"):
        names = ("y", "pilots", "gains", "noise_power", "activity")
        return dict(zip(names, call.arguments, strict=True))
    return call.items or call


def _dtype(call: Call) -> np.dtype:
    return np.dtype(str(call.arguments[0])).newbyteorder(call.state[1])


def _bytes(data: Any) -> bytes:
    """Old protocols spell bytes as a call that encodes text."""
    if isinstance(data, Call):
        data = data.arguments[0] if data.arguments else ""
    return data.encode("latin-1") if isinstance(data, str) else data
