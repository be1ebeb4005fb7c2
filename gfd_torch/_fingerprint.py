"""Digests that change when a result could: of plain data, of files, and of users' code."""

import contextlib
import dataclasses
import dis
import enum
import hashlib
import importlib
import io
import json
import logging
import os
import sys
import sysconfig
import threading
import types
import uuid
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, lru_cache
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch

# Libraries whose code is taken to give the same results from one run to the next.
_TRUSTED = frozenset({"gfd_torch", "torch", "numpy", "scipy", "numba", "lightning", "tqdm"})
_PLAIN = (bool, int, float, complex, bytes, range, slice, torch.dtype, torch.device, np.dtype)
_NO_BEARING = (io.IOBase, logging.Logger, type(threading.Lock()), type(threading.RLock()))
_MAX_OBJECTS, _LARGEST_READ = 2 * 10**6, 2**28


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
    """Of a function or object and all that it reaches: its code, defaults, closure, attributes and
    weights, the globals and helpers that it names, and the files that its strings name.
    With `code_only`, of the user's own code alone.

    Attributes:
        value: The digest. If anything was unreadable, it matches no other.
        unreadable: The types of objects whose state cannot be seen.
        modules: Every `nn.Module` that was reached.
    """

    def __init__(self, root: Any, *, code_only: bool = False) -> None:
        self._hash, self._code_only = hashlib.sha256(), code_only
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that no id is reused
        self.unreadable: list[str] = []
        self.modules: list[torch.nn.Module] = []
        pending = [root]
        while pending and len(self._seen) < _MAX_OBJECTS:
            pending += reversed([*self._visit(pending.pop())])
        self.unreadable += ["vast structure"] * bool(pending)
        if code_only:
            self.unreadable.clear()
        self.value = uuid.uuid4().hex if self.unreadable else self._hash.hexdigest()[:20]

    def _add(self, *parts: Any, is_code: bool = False) -> None:
        if is_code or not self._code_only:
            self._hash.update(repr(parts).encode(errors="backslashreplace"))

    def _visit(self, value: Any) -> Iterator[Any]:
        """Takes in what is the value's own, and yields what it refers to."""
        if value is None or value is ... or isinstance(value, (*_PLAIN, str, PurePath, enum.Enum)):
            if not self._code_only:
                self._add(value, isinstance(value, str | PurePath) and _named_file(value, Path()))
        elif isinstance(value, tuple):  # equal tuples may or may not be one object
            self._add(type(value).__name__, len(value))
            yield from value
        elif id(value) in self._seen:
            self._add("again", self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value
            if isinstance(value, types.FunctionType):
                yield from self._function(value)
            elif isinstance(value, type):
                yield from self._class(value)
            elif isinstance(value, types.ModuleType | types.BuiltinFunctionType | np.ufunc):
                home = getattr(value, "__module__", value.__name__)
                self._add(value.__name__, _stamp(home) or _compiled(home))
                yield getattr(value, "__self__", None)
                if isinstance(value, types.ModuleType) and not _stamp(value.__name__):
                    yield _contents(vars(value))
                elif "(vectorized)" in value.__name__:
                    self.unreadable.append("NumPy ufunc")
            elif not isinstance(value, _NO_BEARING):
                yield from self._instance(value)

    def _function(self, function: types.FunctionType) -> Iterator[Any]:
        if hasattr(function, "__wrapped__"):
            yield from (function.__wrapped__, getattr(function, "registry", None))
        if stamp := _stamp(function.__globals__.get("__name__")):
            self._add(function.__qualname__, stamp)
            if hasattr(function, "__wrapped__"):
                return
        held: list[Any] = [function.__defaults__, function.__kwdefaults__, vars(function) or None]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                held.append(cell.cell_contents)
        if stamp:
            yield from held if function.__closure__ else ()
            return
        yield from held
        package = function.__globals__.get("__package__")
        for code in _nested(function.__code__):
            self._code(code)
            if "globals" in code.co_names:
                yield _contents(function.__globals__)
            if {"import_module", "__import__"} & set(code.co_names):
                yield from (_imported(c, package) for c in code.co_consts if isinstance(c, str))
            for step in dis.get_instructions(code):
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval != "__file__":
                    yield function.__globals__.get(step.argval)
                elif step.opname == "IMPORT_NAME":
                    yield (module := _imported(step.argval, package))
                    self.unreadable += [f"late import of {step.argval}"] * (module is None)

    def _code(self, code: types.CodeType) -> None:
        constants = [
            sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
            for constant in code.co_consts
            if not isinstance(constant, types.CodeType)
        ]
        self._add(code.co_code, code.co_names, constants, is_code=True)
        for text in constants:
            if isinstance(text, str) and not self._code_only:
                self._add([_named_file(text, at) for at in (Path(), Path(code.co_filename).parent)])
                if {"environ", "getenv"} & set(code.co_names):
                    self._add(os.environ.get(text))

    def _class(self, cls: type) -> Iterator[Any]:
        self._add(cls.__qualname__, stamp := _stamp(cls.__module__))
        if stamp:
            return
        yield from cls.__bases__
        for name, member in vars(cls).items():
            member = getattr(member, "func", None) or getattr(member, "__func__", member)
            internal = name.startswith(("__", "_abc_")) and not isinstance(
                member, types.FunctionType
            )
            if not internal and not isinstance(member, types.MemberDescriptorType):
                self._add(name)
                yield member.fget if isinstance(member, property) else member

    def _instance(self, value: Any) -> Iterator[Any]:
        yield type(value)
        if isinstance(value, torch.nn.Module):
            self.modules.append(value)
        if isinstance(value, torch.Tensor | np.ndarray | np.generic):
            yield from () if self._code_only else self._array(value)
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, Mapping):
            yield from value.items()
        elif isinstance(value, list):
            yield tuple(value)
        elif isinstance(value, set | frozenset):
            yield tuple(sorted(value, key=repr))
        elif isinstance(value, torch.jit.ScriptModule | torch.jit.ScriptFunction):
            constants = getattr(value, "code_with_constants", None)
            yield from (str(value.inlined_graph), constants and constants[1].const_mapping)
            yield getattr(value, "state_dict", dict)()
        elif wrapped := getattr(value, "py_func", None) or getattr(value, "__wrapped__", None):
            yield wrapped
        elif isinstance(value, torch.nn.Module):
            ignored = (
                "training",
                "_cached",
                "_gfd_training_record",
                "_example",
                "training_record",
                "_compiled_call_impl",
            )
            yield {name: item for name, item in vars(value).items() if name not in ignored}
        elif dataclasses.is_dataclass(value):
            names = [field.name for field in dataclasses.fields(value)]
            own = {} if _stamp(type(value).__module__) else getattr(value, "__dict__", {})
            yield {name: getattr(value, name, None) for name in names} | own
        else:
            yield from self._reduced(value)

    def _array(self, value: Any) -> Iterator[Any]:
        self._add(value.dtype)
        if isinstance(value, torch.Tensor):
            if torch.nn.parameter.is_lazy(value) or value.is_meta:
                return
            value = value.detach().to_dense()
            value = (value.float() if value.itemsize <= 2 else value).numpy(force=True)
        self._add(value.shape)
        if value.dtype.hasobject:
            yield value.tolist()
        else:
            self._hash.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)

    def _reduced(self, value: Any) -> Iterator[Any]:
        """Any other object is what pickle would keep of it."""
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:
            self.unreadable.append(type(value).__name__)
        else:
            parts = [reduced] if isinstance(reduced, str) else reduced[1:]
            yield from (tuple(part) if isinstance(part, Iterator) else part for part in parts)


def _contents(namespace: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in namespace.items() if not name.startswith("__")}


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _imported(name: str, package: str | None) -> types.ModuleType | None:
    """What an import inside a function will give it."""
    for candidate in (name, f".{name}"):
        with contextlib.suppress(Exception):
            return importlib.import_module(candidate, package)
    return None


def _named_file(text: str | PurePath, folder: Path) -> Any:
    """The file of that name, or the .mat file that `loadmat` would take it for."""
    for ending in ("", ".mat"):
        with contextlib.suppress(OSError, ValueError):
            if (path := folder / f"{text}{ending}").is_file():
                status = path.stat()
                large = status.st_size > _LARGEST_READ
                return (status.st_size, status.st_mtime_ns) if large else file_digest(path)
    return None


def _compiled(module: str | None) -> Any:
    """The digest of an extension module that the user built."""
    path = getattr(sys.modules.get(module or ""), "__file__", None)
    return path and not path.endswith(".py") and _named_file(path, Path())


@cache
def _stamp(module: str | None) -> str:
    """What stands for an installed package's code, or "" for the user's own."""
    top = (module or "builtins").partition(".")[0]
    if top in _TRUSTED or top in sys.builtin_module_names:
        return top
    file = getattr(sys.modules.get(top), "__file__", None)
    if top == "__main__" or file is None:
        return ""
    path = Path(file)
    if {"site-packages", "dist-packages"} & set(path.parts):
        files = sorted(path.parent.rglob("*")) if path.stem == "__init__" else [path]
        sources = [item.stat() for item in files if item.suffix != ".pyc" and item.is_file()]
        return top + fingerprint([(status.st_size, status.st_mtime_ns) for status in sources])
    return top if path.is_relative_to(sysconfig.get_path("stdlib")) else ""
