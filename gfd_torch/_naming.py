"""Giving a user's function what its arguments name, and nothing else."""

import difflib
import inspect
from collections.abc import Collection
from typing import Any


def parameters(function: Any) -> dict[str, inspect.Parameter]:
    """Those of a function, a constructor or a module's `forward`. Compiled code may show none."""
    called = function if isinstance(function, type) else getattr(function, "forward", function)
    try:
        return dict(inspect.signature(called).parameters)
    except (TypeError, ValueError):
        return {}


def required(function: Any) -> list[str]:
    """The names of the arguments that have no default."""
    return [
        name
        for name, p in parameters(function).items()
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def named(
    function: Any, offered: Collection[str], who: str, bound: Collection[str] = ()
) -> list[str]:
    """Which of the `offered` names it takes, beside the arguments that are `bound` already.

    It must need no other, and `who` is blamed if it does.
    """
    for name in required(function):
        if name not in offered and name not in bound:
            close = difflib.get_close_matches(name, list(offered), 1)
            raise ValueError(
                f"{who} has an argument `{name}`, and there is nothing of that name to give it. "
                + (f"Did you mean `{close[0]}`? " if close else "")
                + f"It may name {', '.join(offered)}. Give any other argument a default."
            )
    return [name for name in parameters(function) if name in offered and name not in bound]
