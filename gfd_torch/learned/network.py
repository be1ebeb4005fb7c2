"""A user's own `nn.Module`, as a detector that can be trained and exported."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from gfd_torch import _naming
from gfd_torch._checks import has_values, require_scores
from gfd_torch.detectors import transforms
from gfd_torch.detectors.base import Detection
from gfd_torch.detectors.inputs import Inputs
from gfd_torch.learned.base import LearnedDetector
from gfd_torch.priors.base import Prior
from gfd_torch.priors.records import KINDS
from gfd_torch.signals import Asynchronous, PilotChoice, SignalModel
from gfd_torch.simulation import Scenario

_ARGUMENTS = ("y", "pilots", "gains", "noise_power")


class OwnNetwork(LearnedDetector):
    """Calls `network(y, pilots, gains, noise_power)` and checks that it returns probabilities.

    The network gets the caller's units, one axis of blocks in front, and its own precision. Any
    channels that it returns are passed on, whether asked for or not.
    """

    needs_gains = False
    _wants_plain_numbers = True
    signal_models = (Asynchronous, PilotChoice)

    def __init__(self, network: nn.Module, cooperative: bool = False, signal: Any = None) -> None:
        """`signal` says only what shapes the arguments have, as `Combined.shapes` does."""
        super().__init__(cooperative, signal=signal)
        self.network, self.label = network, type(network).__name__

    @classmethod
    def supports(cls, kind: type[SignalModel]) -> bool:
        """It is given `y` as it is, so no model can recast it."""
        return issubclass(kind, cls.signal_models)

    def _answer(self, given: dict[str, Any]) -> Detection:
        further = dict(given)
        y, pilots, gains, noise_power = map(further.pop, _ARGUMENTS)
        for name, value in further.items():
            if value is not None and name != "channels":
                raise ValueError(f"{self.label} takes four arguments, so leave `{name}` out.")
        inputs = Inputs(y, pilots, gains, noise_power, self.cooperative, model=self.signal_model)
        signal, pilots, known, noise = inputs.raw(slice(0, inputs.count))
        if not self.cooperative:
            signal, known, noise = signal[:, 0], known[:, 0], noise[:, 0]
        caller = inputs.signal.dtype.to_real()
        real = precision_of(self.network) or caller
        found = in_usual_order(self.network)(
            signal.to(real.to_complex()),
            pilots.to(real.to_complex()),
            None if gains is None else known.to(real),
            noise_power if isinstance(noise_power, float) else noise.to(real),
        )
        found = as_detection(self.label, found, signal, inputs.devices)
        shaped = {"activity": found.activity.to(caller)}
        if found.channels is not None:
            shaped["channels"] = found.channels.to(caller.to_complex())
        shaped |= {"iterations": found.iterations, "converged": found.converged}
        fields = {name: v.reshape((*inputs.leading, *v.shape[1:])) for name, v in shaped.items()}
        return Detection(interference=None, **fields)

    def from_covariance(self, *_: Any, **__: Any) -> Detection:
        raise ValueError(f"{self.label} is called with `y` itself, so pass that.")


def as_detection(label: str, found: Any, y: Tensor, devices: int) -> Detection:
    """Checks what a network returned for a batch `y`: probabilities, or a dict or an object that
    has them as `activity`, perhaps with `channels`."""
    scores, channels = (
        found.get(name) if isinstance(found, Mapping) else getattr(found, name, None)
        for name in ("activity", "channels")
    )
    scores = found if scores is None else scores
    require_scores(label, scores, (y.shape[0], devices), "probability")
    is_probability = (scores >= 0) & (scores <= 1)
    if transforms.is_traced(scores):
        transforms.require_later(is_probability, f"{label} must return probabilities, and no NaN.")
    elif has_values(scores) and not is_probability.all():
        raise ValueError(
            f"{label} returned NaN. Divide its inputs by the noise power, or lower the learning "
            "rate."
            if scores.isnan().any()
            else f"{label} must return probabilities, but its scores span {scores.min():.3g} to "
            f"{scores.max():.3g}. End it with a sigmoid."
        )
    shape = [*y.shape[:-2], devices, y.shape[-1]]
    if channels is not None and not (torch.is_tensor(channels) and [*channels.shape] == shape):
        raise ValueError(
            f"{label} must return `channels` as a complex tensor of shape {shape}, a row for each "
            f"device, but it returned {[*getattr(channels, 'shape', [type(channels)])]}."
        )
    once = torch.ones(y.shape[0], dtype=torch.long, device=scores.device)
    return Detection(scores, None, once, once.bool(), channels=channels)


def in_usual_order(call: Any) -> Any:
    """A detector that has the usual four names in another order is given them by name."""
    names = list(_naming.parameters(call))[:4]
    if names == list(_ARGUMENTS) or set(names) != set(_ARGUMENTS):
        return call
    return lambda *given, **more: call(**dict(zip(_ARGUMENTS, given, strict=True)), **more)


def precision_of(module: nn.Module) -> torch.dtype | None:
    """That of its first weights, if it has any in single or double precision."""
    kinds = (weights.dtype.to_real() for weights in module.parameters())
    return next((kind for kind in kinds if kind in (torch.float32, torch.float64)), None)


def constructor_arguments(module: nn.Module) -> dict[str, Any]:
    """Those that are known: recorded when it was built, or kept as attributes of their names."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return all(is_plain(item) and not isinstance(item, Prior) for item in value)
        return isinstance(value, bool | int | float | str | None) or type(value) in KINDS.values()

    names = inspect.signature(type(module).__init__).parameters
    found = {name: getattr(module, name) for name in names if hasattr(module, name)}
    found |= getattr(module, "_gfd_arguments", {})
    return {name: value for name, value in found.items() if is_plain(value)}


def construct(builder: Any, options: Mapping[str, Any], scenario: Scenario | None) -> Any:
    """Calls a class or function with `options`, and with the scenario if it asks for one."""
    has_factory = hasattr(builder, "for_scenario")
    takes_scenario = has_factory or "scenario" in inspect.signature(builder).parameters
    if takes_scenario and scenario is None:
        raise ValueError(
            f"{getattr(builder, '__name__', builder)} is built from a scenario, and these blocks "
            "have none. Build it yourself, and pass the result."
        )
    if has_factory:
        return _remembering(builder.for_scenario(scenario, **options), options)
    given = {**options, "scenario": scenario} if takes_scenario else options
    return _remembering(builder(**given), options)


def _remembering(built: Any, options: Mapping[str, Any]) -> Any:
    if isinstance(built, nn.Module) and options:
        vars(built)["_gfd_arguments"] = dict(options)
    return built


def as_learned(network: nn.Module, cooperative: bool, signal: Any) -> LearnedDetector:
    if isinstance(network, LearnedDetector):
        return network
    return OwnNetwork(network, cooperative, signal)


def rebuild(
    network: Any,
    arguments: Mapping[str, Any],
    state: Mapping[str, Tensor],
    scenario: Scenario | None,
    record: Mapping[str, Any],
) -> LearnedDetector:
    """The user's class or instance, filled with stored weights."""
    try:
        if isinstance(network, nn.Module):
            module = copy.deepcopy(network)
        else:
            names = _naming.parameters(network)
            open_ended = any(p.kind is p.VAR_KEYWORD for p in names.values())
            options = {k: v for k, v in arguments.items() if open_ended or k in names}
            if options.keys() >= set(_naming.required(network)):
                module = _remembering(network(**options), options)
            else:
                module = construct(network, options, scenario)
        module.load_state_dict(state, assign=True)
    except (TypeError, RuntimeError, AttributeError) as error:
        raise ValueError(
            f"The stored weights do not fit `network` ({' '.join(str(error).split())[:300]}). "
            "Pass an instance with the sizes that were trained, such as network=Net(width=64)."
        ) from None
    return as_learned(module, record.get("cooperative", False), record.get("signal"))
