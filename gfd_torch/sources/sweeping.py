"""The source at one point of a sweep."""

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from gfd_torch import _naming
from gfd_torch._random import seeded
from gfd_torch.simulation import Scenario
from gfd_torch.sources.data import Data
from gfd_torch.sources.generated import takes_seed
from gfd_torch.sources.simulated import changed_scenario


def swept(given: Any, values: Mapping[str, Any], labels: Collection[str] = ()) -> Any:
    """`values` are those of the swept keys. The detectors' `labels` serve an error's message."""
    if not values:
        return given
    if isinstance(given, Scenario):
        return changed_scenario(given, values, labels)
    data = given if isinstance(given, Data) else Data(given)
    blocks, left = data.blocks, dict(values)
    if isinstance(blocks, str | os.PathLike):
        left = {key: value for key, value in left.items() if f"{{{key}}}" not in os.fspath(blocks)}
        blocks = filled(os.fspath(blocks), values)
    elif callable(blocks):
        taken = {key: left.pop(key) for key in values if key in _naming.parameters(blocks)}
        blocks = partial(blocks, **taken)
        if not takes_seed(blocks) and not _naming.required(blocks):
            with seeded(0):
                built = blocks()  # a generator gives blocks, and a builder a source of them
            if isinstance(built, Scenario | Data):
                return swept(built, left, labels)
    for key in left:
        raise ValueError(
            f"These blocks cannot be swept over `{key}`. That takes a Scenario, a function with an "
            f"argument of that name, or one file for each value, as in blocks_{{{key}}}.mat."
        )
    return replace(data, blocks=blocks)


def filled(path: str, values: Mapping[str, Any]) -> str:
    for key, value in values.items():
        path = path.replace(f"{{{key}}}", str(value))
    return path
