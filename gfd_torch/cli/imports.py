"""Importing code that the user names in a command or a config. Nothing else is ever imported."""

import importlib
import importlib.util
import os
import re
import sys
import traceback
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

_REFERENCE = re.compile(r"(.+\.py|[A-Za-z_][\w.]*):([A-Za-z_][\w.]*)")


def is_reference(text: Any) -> bool:
    """mine.py:name or package.module:name, but not FILE:VARIABLE."""
    match = isinstance(text, str) and _REFERENCE.fullmatch(text)
    if isinstance(text, str) and text.endswith(".py"):
        raise ValueError(f"Say which function or class of {text} to use, as in {text}:name.")
    if not match or os.path.exists(text):
        return False
    is_data = os.path.isfile(match[1]) or Path(match[1]).suffix in (".mat", ".npz", ".h5", ".pt")
    return match[1].endswith(".py") or not is_data


def load(reference: str) -> Any:
    """What mine.py:name, package.module:name or Hydra's package.module.name stands for."""
    where, _, name = reference.rpartition(":" if ":" in reference else ".")
    if os.getcwd() not in sys.path:  # as `python -m` would have it
        sys.path.append(os.getcwd())
    importlib.invalidate_caches()
    try:
        module = (
            _from_file(Path(where)) if where.endswith(".py") else importlib.import_module(where)
        )
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"][1:]
        place = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
        raise ValueError(
            f"{where or reference} cannot be imported: {type(error).__name__}{place}: {error}"
        ) from error
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        raise ValueError(
            f"{where} has no `{name}`. It defines {', '.join(own) or 'nothing'}."
        ) from None


def _from_file(path: Path) -> ModuleType:
    """Compiled from its text, as cached bytecode can miss an edit made within the same second."""
    source, folder = path.read_bytes(), str(path.absolute().parent)
    taken = sys.modules.get(path.stem)
    if taken and getattr(taken, "__gfd_source__", None) == (folder, source):
        return taken
    name = path.stem if taken is None or hasattr(taken, "__gfd_source__") else f"{path.stem}_own"
    if folder not in sys.path:  # so that it can import the files beside it
        sys.path.append(folder)
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path.absolute())
    exec(compile(source, module.__file__, "exec"), vars(module))
    vars(module)["__gfd_source__"] = folder, source
    return module
