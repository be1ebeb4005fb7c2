"""Digests that change when a result could: of plain data, of files, of blocks and of code."""

import contextlib
import dis
import hashlib
import json
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

_PLAIN = (bool, int, float, complex, str, bytes, range, slice, torch.dtype, np.dtype, type(None))
_MAX_OBJECTS = 2 * 10**6
# What a module keeps that has no bearing on its scores.
_BOOKKEEPING = ("training", "_cached", "_example", "_compiled_call_impl")


def fingerprint(value: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def checksums(fields: Iterable[Any]) -> np.ndarray:
    """A number for each block of a batch, given its fields. The first has an axis of blocks.

    Each field adds its logarithmic size, and its projection on a fixed random direction. So a
    relative change of ε in any entries, even in their phases alone, moves the sum by about ε,
    and another machine's rounding does not show as it would in a hash.
    """
    total = np.zeros(1)
    for k, field in enumerate(fields):
        values = torch.as_tensor(field).numpy(force=True)
        rows = np.ascontiguousarray(values.reshape(len(values) if values.ndim else 1, -1))
        rows = (rows.view(rows.real.dtype) if np.iscomplexobj(rows) else rows).astype(
            float, copy=False
        )
        size = np.sqrt(np.einsum("bi,bi->b", rows, rows)) + 1e-300
        projection = np.einsum("bi,i->b", rows, _direction(k, rows.shape[1]))
        total = total + projection / size + np.log(size) / (k + 2) ** 0.5 * (size > 1e-300)
    return total


@lru_cache(maxsize=32)
def _direction(field: int, size: int) -> np.ndarray:
    # NumPy promises never to change this generator's numbers.
    return np.random.RandomState(field).standard_normal(size)


class CodeDigest:
    """Of a function or object and what it holds: its code, defaults, closure, attributes and
    weights, and the globals that it names. With `code_only`, of the user's own code alone.

    It cannot see files, installed packages or hidden state. So an equal digest is never enough to
    reuse a result: the code must also be run again, and give the same.

    Attributes:
        value: The digest.
        modules: Every `nn.Module` that was reached.
    """

    def __init__(self, root: Any, *, code_only: bool = False) -> None:
        self._hash, self._code_only = hashlib.sha256(), code_only
        self._seen: dict[int, Any] = {}  # holds each object, so that no id is reused
        self.modules: list[torch.nn.Module] = []
        pending = [root]
        while pending and len(self._seen) < _MAX_OBJECTS:
            pending += self._visit(pending.pop())
        self.value = self._hash.hexdigest()[:20]

    def _add(self, *parts: Any, is_code: bool = False) -> None:
        if is_code or not self._code_only:
            self._hash.update(repr(parts).encode(errors="backslashreplace"))

    def _visit(self, value: Any) -> Iterator[Any]:
        """Takes in what is the value's own, and yields what it refers to."""
        if isinstance(value, _PLAIN):
            self._add(value)
        elif isinstance(value, tuple):  # equal tuples may or may not be one object
            self._add(len(value))
            yield from value
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            if isinstance(value, types.FunctionType):
                yield from self._function(value)
            elif isinstance(value, type | types.ModuleType):
                yield from self._namespace(value)
            else:
                yield type(value)
                yield from self._instance(value)

    def _function(self, function: types.FunctionType) -> Iterator[Any]:
        yield vars(function)  # a decorator leaves what it wraps here
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                yield cell.cell_contents
        if _is_installed(function.__globals__.get("__name__")):
            self._add(function.__qualname__)
            return
        yield from (function.__defaults__, function.__kwdefaults__)
        codes = [function.__code__]
        for code in codes:
            codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
            self._add([*map(partial(_step, code), dis.get_instructions(code))], is_code=True)
            yield from (function.__globals__.get(k) for k in code.co_names if k != "__file__")

    def _namespace(self, space: type | types.ModuleType) -> Iterator[Any]:
        self._add(space.__name__)
        if not _is_installed(space.__module__ if isinstance(space, type) else space.__name__):
            yield getattr(space, "__bases__", ())
            for name, member in vars(space).items():
                if isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc_")):
                    yield getattr(member, "fget", None) or getattr(member, "__func__", member)

    def _instance(self, value: Any) -> Iterator[Any]:
        if isinstance(value, torch.nn.Module):
            self.modules.append(value)
            yield from (item for item in vars(value).items() if item[0] not in _BOOKKEEPING)
        elif isinstance(value, torch.Tensor | np.ndarray):
            self._array(value)
        elif isinstance(value, Mapping):
            yield from value.items()
        elif isinstance(value, set | frozenset):
            yield tuple(sorted(value, key=repr))
        elif wrapped := getattr(value, "py_func", None) or getattr(value, "__wrapped__", None):
            yield from (wrapped, getattr(value, "keywords", None))
        else:
            with contextlib.suppress(Exception):  # any other object is what pickle would keep of it
                _, *parts = value.__reduce_ex__(4)
                yield from (tuple(part) if isinstance(part, Iterator) else part for part in parts)

    def _array(self, value: Any) -> None:
        with contextlib.suppress(TypeError, ValueError, RuntimeError):  # lazy, sparse or meta
            if not self._code_only:
                array = value.numpy(force=True) if isinstance(value, torch.Tensor) else value
                self._add(array.dtype, array.shape)
                self._hash.update(b"" if array.dtype.hasobject else array.tobytes())


def _step(code: types.CodeType, step: dis.Instruction) -> tuple[str, Any]:
    """By its operand and not that one's place in a table, which a docstring would shift."""
    operand = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
    if isinstance(operand, frozenset):
        operand = sorted(map(repr, operand))
    return step.opname, None if isinstance(operand, types.CodeType) else operand


@cache
def _is_installed(module: str | None) -> bool:
    """Whether it belongs to Python, to this library or to another package, and not to the user."""
    top = (module or "builtins").partition(".")[0]
    if top == "gfd_torch" or top in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(top), "__file__", None)
    if top == "__main__" or file is None:
        return False
    in_packages = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return bool(in_packages) or Path(file).is_relative_to(sysconfig.get_path("stdlib"))
