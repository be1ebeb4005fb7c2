"""From whatever names a network to a detector that is ready to train."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from gfd_torch import catalogue
from gfd_torch._checks import require_choice
from gfd_torch._fingerprint import fingerprint
from gfd_torch.learned.base import LearnedDetector
from gfd_torch.learned.export import MODELS, keep_example
from gfd_torch.learned.network import OwnNetwork, as_learned, construct, constructor_arguments
from gfd_torch.methods.calling import evaluating
from gfd_torch.priors import InterferencePrior
from gfd_torch.simulation import Batch
from gfd_torch.sources.mixture import Mixed

if TYPE_CHECKING:
    from gfd_torch.training.data import BlockStream


# Names for a built-in model with certain options.
_VARIANTS = {"corrected_cd": ("unrolled_cd", {"layers": 12, "correction": 24})}


def untrained(
    network: Any, options: Mapping[str, Any], data: "BlockStream", stored_keys: Collection[str]
) -> tuple[LearnedDetector, dict[str, Any]]:
    """The detector, and plain data that changes if its design does. If it is to go on from a
    checkpoint, `stored_keys` are those of its state, which may be of an earlier design."""
    source = data.source
    if isinstance(network, str):
        require_choice("model.name", network, [*MODELS, *_VARIANTS])
        network, usual = _VARIANTS.get(network, (network, {}))
        stored = MODELS[network].options_of_state(stored_keys) if stored_keys else {}
        options = {**MODELS[network].training_options, **usual, **stored, **options}
    elif isinstance(network, nn.Module) and options:
        raise ValueError("`options` are for a name or a class, and this network is already built.")
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(data.seed)
        module = network if isinstance(network, nn.Module) else _build(network, options, data)
        if not isinstance(module, nn.Module):
            raise TypeError(
                "Expected `network` to be a built-in name, an nn.Module or its class, but got "
                f"{module!r:.60}."
            )
        shapes = source.signal.shapes(source.pilot_length, source.total_devices)
        detector = as_learned(module, source.cooperative, shapes)
        if detector.lacks_priors() and not isinstance(source, Mixed):
            detector = detector.with_priors(**source.priors())
        _try_once(detector, data)
    if isinstance(network, str):
        return detector, {"name": network, **detector.without_implied(options)}
    # An option that is newer than a run, and unset, leaves that run's identity as it was.
    arguments = {
        key: repr(value)
        for key, value in constructor_arguments(module).items()
        if value is not None or key not in detector.added_options
    }
    design = {
        "arguments": arguments,
        "shapes": fingerprint([getattr(v, "shape", None) for v in module.state_dict().values()]),
        "layers": fingerprint([type(part).__name__ for part in module.modules()]),
    }
    return detector, {"name": type(module).__name__} | design


def _build(network: Any, options: Mapping[str, Any], data: "BlockStream") -> Any:
    builder = MODELS[network] if isinstance(network, str) else network
    if not callable(builder):
        return builder
    name = network if isinstance(network, str) else getattr(builder, "__name__", builder)
    try:
        if isinstance(data.source, Mixed):
            if getattr(builder, "serves_any_priors", False):
                return builder(**options)
            return construct(builder, options, data.examples()[0].scenario)
        if data.source.scenario is None and builder in MODELS.values():
            return catalogue.build(builder, _from_blocks(data), options)
        return construct(builder, options, data.source.scenario)
    except TypeError as error:
        raise ValueError(f"The `model` keys do not fit {name}: {error}.") from None
    except ValueError as error:
        raise ValueError(f"The model {name} cannot be built: {error}") from None


def _from_blocks(data: "BlockStream") -> dict[str, Callable[[], Any]]:
    """What the built-in models' constructors ask for, where there is no scenario to ask."""
    source, batch = data.source, data.first_batch()

    def interference_prior() -> InterferencePrior | None:
        return prior if (prior := source.interference_prior()).mean.any() else None

    def noise_power() -> float:
        return torch.as_tensor(batch.noise_power, dtype=torch.float64).mean().item()

    return {
        "activity_prior": source.activity_prior,
        "interference_prior": interference_prior,
        "cooperative": lambda: source.cooperative,
        "pilot_length": lambda: source.pilot_length,
        "pilots": lambda: batch.pilots[0],
        "gains": lambda: None if batch.gains is None else batch.gains[0],
        "noise_power": noise_power,
        "reference_noise": noise_power,
    }


def _try_once(detector: LearnedDetector, data: "BlockStream") -> None:
    """Shows a fault before anything is written, and gives lazy layers their sizes."""
    is_mixed = isinstance(data.source, Mixed)
    if detector.cooperative != data.source.cooperative and not is_mixed:
        served = "several APs" if detector.cooperative else "one AP"
        raise ValueError(f"{detector.label} serves {served}, and these blocks do not have that.")
    with evaluating(detector.cpu()):
        for example in data.examples():
            _call(detector.adapted(example.priors() if is_mixed else {}), data.first_batch(example))
    keep_example(detector, data.first_batch())
    if not list(detector.parameters()):
        raise ValueError(f"{detector.label} has no parameters to train. Pass it to `compare`.")


def _call(detector: LearnedDetector, batch: Batch) -> None:
    try:
        with torch.no_grad():
            detector(batch.y, batch.pilots, batch.gains, batch.noise_power)
    except Exception as error:
        if isinstance(error, ValueError) or not isinstance(detector, OwnNetwork):
            raise
        raise ValueError(
            f"{detector.label} raised {error!r:.300} on its first batch: `y` {[*batch.y.shape]} "
            f"and `pilots` {[*batch.pilots.shape]}, both complex, `gains` and `noise_power`."
        ) from error


@contextmanager
def unless_on_a_gpu() -> Iterator[None]:
    """Gives up a trial on the CPU if the user's code keeps tensors of its own on a GPU."""
    try:
        yield
    except RuntimeError as error:
        if "cuda" not in str(error).lower():
            raise
