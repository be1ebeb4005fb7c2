"""One call of a detector as a pure function of tensors, which is what torch's transforms need."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from gfd_torch.signals.combined import CANDIDATE_LABELS

_Module = TypeVar("_Module", bound=nn.Module)
FIELDS = ("activity", "interference", "iterations", "converged", "channels", *CANDIDATE_LABELS)
_STATE = ("_parameters", "_buffers")

# By their `id`, since only tensors and constants can be handed from Dynamo to its graph.
DETECTORS: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()


@dataclass(frozen=True)
class Call:
    """Its tensors are the arguments in `names`, and then the detector's parameters and buffers."""

    skeleton: Any  # a copy of the detector, with the place of each among the tensors in its stead
    names: tuple[str, ...]
    constants: dict[str, Any]  # the other arguments

    @staticmethod
    def of(
        detector: nn.Module, given: Mapping[str, Any], state: Sequence[Tensor]
    ) -> tuple["Call", list[Tensor]]:
        """`state` takes the place of `state_of(detector)`."""
        tensors = {name: value for name, value in given.items() if isinstance(value, Tensor)}
        places = {id(own): k for k, own in enumerate(state_of(detector), len(tensors))}
        skeleton = _with_state(detector, lambda own: places[id(own)])
        constants = {name: value for name, value in given.items() if name not in tensors}
        return Call(skeleton, tuple(tensors), constants), [*tensors.values(), *state]

    def run(self, tensors: Sequence[Tensor]) -> list[Any]:
        """The `FIELDS` of the `Detection`."""
        detector = _with_state(self.skeleton, tensors.__getitem__)
        found = detector._answer(self.constants | dict(zip(self.names, tensors, strict=False)))
        return [getattr(found, name) for name in FIELDS]

    def core_ranks(self) -> list[int]:
        """How many axes each of the arguments in `names` has after its leading ones."""
        ap = int(self.skeleton.cooperative)
        own = {name: ap + len(kind[0]) for name, kind in self.skeleton.signal_model.inputs.items()}
        ranks = own | {"y": ap + 2, "pilots": 2, "gains": ap + 1, "noise_power": ap}
        return [ranks.get(name, 0) for name in self.names]


def state_of(module: nn.Module) -> list[Tensor]:
    """Its parameters and buffers. One that is shared is listed each time."""
    return [
        tensor
        for part in parts_of(module)
        for kind in _STATE
        for tensor in vars(part)[kind].values()
        if tensor is not None
    ]


def parts_of(module: nn.Module) -> list[nn.Module]:
    """As `modules()`, which Dynamo cannot follow through the hash of a prior."""
    children = [child for child in module._modules.values() if child is not None]
    return [module, *[part for child in children for part in parts_of(child)]]


def gradients(
    function: Callable[[Sequence[Tensor]], Sequence[Tensor]],
    tensors: Sequence[Tensor],
    wanted: Sequence[bool],
    weights: Sequence[Tensor],
) -> list[Tensor]:
    """Runs the function again, for the gradient of its weighted outputs by the wanted tensors."""
    with torch.enable_grad():
        leaves = [t.detach().requires_grad_(w) for t, w in zip(tensors, wanted, strict=True)]
        chosen = [leaf for leaf in leaves if leaf.requires_grad]
        pairs = [
            pair for pair in zip(function(leaves), weights, strict=True) if pair[0].requires_grad
        ]
        if not pairs:
            return [torch.zeros_like(leaf) for leaf in chosen]
        outputs, weights = zip(*pairs, strict=True)
        found = torch.autograd.grad(outputs, chosen, weights, materialize_grads=True)
    return [gradient.detach() for gradient in found]


def is_continuous(tensor: Tensor | None) -> bool:
    return tensor is not None and (tensor.is_floating_point() or tensor.is_complex())


def _with_state(module: _Module, replace: Callable[[Any], Any]) -> _Module:
    """A copy with other parameters and buffers. It shares all else, and the original is left as it
    is, so other threads may go on using it."""

    def each(values: Mapping[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
        return {name: None if value is None else change(value) for name, value in values.items()}

    made = object.__new__(type(module))
    vars(made).update(vars(module) | {kind: each(vars(module)[kind], replace) for kind in _STATE})
    vars(made)["_modules"] = each(module._modules, lambda child: _with_state(child, replace))
    if id(module) in DETECTORS:
        DETECTORS[id(made)] = made
    return made
