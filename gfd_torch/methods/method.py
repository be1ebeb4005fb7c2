"""From whatever names a detector to something that can be called."""

import copy
import inspect
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from gfd_torch import _naming, catalogue
from gfd_torch._checks import as_real, require_type
from gfd_torch._fingerprint import file_digest
from gfd_torch._random import seeded
from gfd_torch.detectors import Detector
from gfd_torch.learned.base import LearnedDetector
from gfd_torch.learned.export import SHIPPED, load_detector
from gfd_torch.learned.network import OwnNetwork, construct
from gfd_torch.signals import Combined
from gfd_torch.simulation import Scenario

# A detector's own name for the option `iterations`.
_ITERATION_LIMITS = ("iterations", "max_iterations", "max_sweeps")


class NoIterationLimit(ValueError):
    """The option `iterations` was given to a detector that has no such limit."""


@dataclass(frozen=True, eq=False)
class Method:
    """A detector, with whatever `compare` cannot work out or should be told.

    Args:
        detector: Anything that `compare` takes as one.
        options: Keywords for it: for the constructor of a built-in name or a class, or for each
            call of a function. `iterations` is any detector's iteration limit.
        network: For an exported file of your own network, its class or an instance.
        batched: Whether it takes many blocks at once. None finds out by trying.
        numpy: Whether it takes NumPy arrays and not tensors. None finds out by trying.
        cooperative: Whether it takes an axis of APs. None follows the blocks.
        threshold: Fixes its decisions, for channel estimates and every measure that needs them.
            None takes the held-out threshold.
        probabilities: Whether its scores are meant as posterior probabilities.
        version: Results are reused for as long as this text stays the same. With None, it is run
            afresh if its code or data change, or if it gives other scores on a few stored blocks.

    Examples:
        >>> import gfd_torch as gfd
        >>> cyclic = gfd.Method("joint_ml", options={"schedule": "cyclic"})
        >>> scenario = gfd.Scenario(num_devices=20, pilot_length=4)
        >>> results = gfd.compare({"cyclic": cyclic}, scenario, realizations=4, progress=False)
        >>> results.rows[0]["detector"]
        'cyclic'
    """

    detector: Any
    _: KW_ONLY
    options: Mapping[str, Any] = field(default_factory=dict)
    network: Any = None
    batched: bool | None = None
    numpy: bool | None = None
    cooperative: bool | None = None
    threshold: float | None = None
    probabilities: bool | None = None
    version: str | None = None

    def __post_init__(self) -> None:
        require_type("options", self.options, Mapping, "{'tol': 1e-3}")
        if self.threshold is not None:  # a metric's is a tensor
            threshold = as_real("threshold", self.threshold).item()
            if math.isnan(threshold):
                raise ValueError("`threshold` is NaN. Give a number, or None for the held-out one.")
            object.__setattr__(self, "threshold", threshold)

    @classmethod
    def of(cls, given: Any) -> "Method":
        return given if isinstance(given, Method) else cls(given)


class Built(NamedTuple):
    call: Any
    known_as: Any = "own"  # or plain data that identifies it, if it has none of the user's code


def build(
    method: Method, offered: Mapping[str, Callable[[], Any]], scenario: Scenario | None
) -> Built:
    """`offered` has the arguments that a class may ask for: `cooperative` and the two priors."""
    given, options = method.detector, dict(method.options)
    if isinstance(given, str | os.PathLike):
        return _named(method, offered)
    if not callable(given):
        raise TypeError(
            "Expected a detector to be a built-in name, a function or module that takes (y, "
            "pilots, gains, noise_power), a function of the scenario, or Scores, but got "
            f"{given!r:.60}."
        )
    if isinstance(given, LearnedDetector) and given.lacks_priors():
        given = catalogue.build(given.with_priors, offered, {})
    builds = builds_from_scenario(given, options)
    if not (isinstance(given, type) or builds):
        return Built(_with_options(given, options))
    # What a builder does not take is for the detector that it builds.
    own = _taken(given, options)
    with seeded(0):  # every process must build the same one
        if builds and not hasattr(given, "for_scenario"):
            if scenario is None:
                raise ValueError(
                    "it takes one argument, so it would be built from a scenario, and these blocks "
                    "have none. Pass the detector itself, which takes (y, pilots, gains, "
                    "noise_power)."
                )
            made = given(scenario, **own)
        elif hasattr(given, "for_scenario") or "scenario" in inspect.signature(given).parameters:
            made = construct(given, own, scenario)
        else:
            made = catalogue.build(given, offered, own)
    if not callable(made):
        raise TypeError(f"it was called to build a detector, and returned {made!r:.60}.")
    return Built(_with_options(made, options))


def _taken(function: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Removes from `options` those that a function or a constructor takes, and returns them."""
    parameters = _naming.parameters(function)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values()) or not parameters
    taken = {
        name: options.pop(name)
        for name in list(options)
        if name != "iterations" and (takes_any or name in parameters)
    }
    for limit in _ITERATION_LIMITS:
        if "iterations" in options and limit in parameters:
            taken[limit] = options.pop("iterations")
    return taken


def _with_options(detector: Any, options: dict[str, Any]) -> Any:
    """An option is a keyword of each call, or else a setting of a copy of the detector."""
    has_own_call = getattr(type(detector), "forward", None) is not Detector.forward
    keywords = _taken(detector, options) if has_own_call else {}
    rebuilds = is_library(detector) and not isinstance(detector, LearnedDetector)
    if rebuilds and (changes := _taken(type(detector), options)):
        names = inspect.signature(type(detector)).parameters
        original, settings = detector, {name: getattr(detector, name) for name in names}
        detector = type(original)(**settings | changes)
        detector.threshold, detector.memory_budget = original.threshold, original.memory_budget
    for name, value in options.items():
        spellings = _ITERATION_LIMITS if name == "iterations" else [name]
        own = [spelling for spelling in spellings if hasattr(detector, spelling)]
        if not own or is_library(detector) or inspect.isroutine(detector):
            raise _no_option(detector, name)
        # A shallow copy of a module shares its parameters, buffers and submodules.
        is_shared = isinstance(detector, nn.Module) and own[0] not in vars(detector)
        detector = copy.deepcopy(detector) if is_shared else copy.copy(detector)
        setattr(detector, own[0], value)
    return partial(detector, **keywords) if keywords else detector


def _no_option(detector: Any, name: str) -> ValueError:
    if name == "iterations":
        return NoIterationLimit("it has no iteration limit. Give it an argument `iterations`.")
    settings = type(detector) if isinstance(detector, Detector) else detector
    known = [k for k, p in _naming.parameters(settings).items() if p.default is not p.empty]
    return ValueError(f"it has no option `{name}`. It takes {', '.join(known) or 'none'}.")


def builds_from_scenario(given: Any, options: Mapping[str, Any]) -> bool:
    """A builder needs one argument, which is not the `y` of a detector."""
    if isinstance(given, nn.Module):
        return False
    free = [p for name, p in _naming.parameters(given).items() if name not in options]
    needed = [p for p in free if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    if len(needed) != 1:
        return False
    if isinstance(given, type):
        return needed[0].name == "scenario"
    return needed[0].name != "y" and needed[0].kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD


def _named(method: Method, offered: Mapping[str, Callable[[], Any]]) -> Built:
    full_name, options = catalogue.canonical(os.fspath(method.detector)), dict(method.options)
    name = full_name.removesuffix(catalogue.COOPERATIVE)
    if name in catalogue.CLASSICAL:
        cls = catalogue.CLASSICAL[name]
        taken = _taken(cls, options)
        if "iterations" in options:
            raise _no_option(cls, "iterations")
        options = taken | options
        made = catalogue.build(cls, offered, options)
        if name != full_name and not made.cooperative:
            raise ValueError(
                f"{name} has no cooperative form. Use it without {catalogue.COOPERATIVE}."
            )
        plain = all(isinstance(v, bool | int | float | str | None) for v in options.values())
        return Built(made, [full_name, options] if plain and is_library(made) else "own")
    path = SHIPPED.get(name, Path(full_name))
    if not path.is_file():
        raise catalogue.unknown(full_name)
    if "iterations" in options:
        raise _no_option(full_name, "iterations")
    for option in options.keys() - {"signal"}:
        raise ValueError(f"The trained detector {full_name} has no option `{option}`.")
    made = load_detector(path, method.network)
    if made.serves_any_priors:
        made = catalogue.build(made.with_priors, offered, {})
    elif name in SHIPPED and name != full_name:
        raise ValueError(f"{name} serves one AP. Use universal{catalogue.COOPERATIVE}.")
    signal = options["signal"] if options else offered.get("signal", lambda: None)()
    suits = is_library(made) and all(made.supports(type(m)) for m in Combined.of(signal).parts())
    if signal is not None and (suits or options):
        made = made.with_signal(signal)
        return Built(made, [file_digest(path), made.signal_model.keys()])
    return Built(made, file_digest(path) if is_library(made) else "own")


def is_library(call: Any) -> bool:
    """Whether it is one of our detectors, with no code of the user's inside."""
    return type(call) is not OwnNetwork and (
        isinstance(call, Detector) and type(call).__module__.startswith("gfd_torch.")
    )


def on_device(call: Any, device: torch.device) -> Any:
    """A module elsewhere is copied, so that the user's stays where it is."""
    if isinstance(call, partial) and isinstance(call.func, nn.Module):
        return partial(on_device(call.func, device), *call.args, **call.keywords)
    if isinstance(call, nn.Module) and any(
        tensor.device != device for tensor in (*call.parameters(), *call.buffers())
    ):
        return copy.deepcopy(call).to(device)
    return call


def default_label(given: Any) -> str:
    given = Method.of(given).detector
    if isinstance(given, str | os.PathLike):
        return catalogue.canonical(os.fspath(given))
    given = given.func if isinstance(given, partial) else given
    if isinstance(given, Detector) and "name" in vars(type(given)) and given.name:
        return given.name
    return getattr(given, "label", "") or getattr(given, "__name__", type(given).__name__)
