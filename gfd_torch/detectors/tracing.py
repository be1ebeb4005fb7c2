"""A detector under `torch.compile` and `torch.export`. Importing this imports torch's compiler."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfd_torch.detectors import mapping, operator, transforms
from gfd_torch.detectors.calls import DETECTORS, Call, parts_of, state_of

_PLAIN = {torch.SymFloat: float, torch.SymInt: int}


def apply(detector: Any, given: Mapping[str, Any]) -> list[Tensor | None]:
    """The `FIELDS` of the `Detection`. Dynamo reads this function, and none beneath it."""
    values = [_as_input(value, detector._wants_plain_numbers) for value in given.values()]
    # Reading the settings makes the program depend on them, so that a change compiles it again.
    settings = [
        f"{value}"
        for module in parts_of(detector)
        for value in vars(module).values()
        if isinstance(value, (int, float, str))
    ]
    return _in_graph(id(detector), list(given), values, state_of(detector), settings)


def _as_input(value: Any, keeps_numbers: bool) -> Any:
    if value is None or isinstance(value, (Tensor, int)):
        return value
    if isinstance(value, float):
        # As a product, a number can stay an input of the program, and not become a constant.
        return value if keeps_numbers else torch.ones((), dtype=torch.float64, device="cpu") * value
    return torch.from_numpy(np.asarray(value))


@torch.compiler.allow_in_graph
def _in_graph(
    identity: int, names: list[str], values: list[Any], state: list[Tensor], settings: list[str]
) -> list[Tensor | None]:
    plain = [_PLAIN[type(value)](value) if type(value) in _PLAIN else value for value in values]
    given = dict(zip(names, plain, strict=True))
    return list(mapping.apply(_run, *Call.of(DETECTORS[identity], given, state)))


def _run(call: Call, tensors: Sequence[Tensor]) -> list[Tensor | None]:
    if not any(map(transforms.is_traced, tensors)):  # Dynamo's "eager" backend
        return call.run(tensors)
    if not call.skeleton.traceable:
        return operator.apply(call, list(tensors))
    with transforms.setting(transforms.inside_trace, True):
        return call.run(tensors)
