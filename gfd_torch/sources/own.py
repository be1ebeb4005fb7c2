"""What the sources of a user's own blocks share."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import as_real, as_tensor
from gfd_torch.catalogue import MissingPrior
from gfd_torch.detectors.inputs import Inputs
from gfd_torch.detectors.plausibility import check_interference
from gfd_torch.priors import ActivityPrior, InterferencePrior
from gfd_torch.signals import Combined
from gfd_torch.simulation import Batch
from gfd_torch.simulation.payload import Payload, carrying, require_carrier
from gfd_torch.sources.base import Drawing, Source
from gfd_torch.sources.data import Data

# A batch's fields, with an axis of blocks on each. There are no gains where they are unknown.
Arrays = dict[str, Tensor]


class OwnSource(Source):
    def __init__(self, data: Data, first: Arrays) -> None:
        self.data, self.known_gains = data, "gains" in first
        self.cooperative = first["y"].dim() == 4
        self.num_aps = first["y"].shape[1] if self.cooperative else 1
        self.pilot_length, self.total_devices = first["pilots"].shape[1], first["activity"].shape[1]
        self.signal = Combined.of(data.signal)
        if self.signal.choices > 1 and "choice" not in first:
            raise ValueError(
                "Under PilotChoice a wrong pilot is an error, so the blocks need the labels "
                "`choice`: the number of the pilot that each device sent."
            )
        y, others = first["y"], first.get("channels", first["y"][:0])
        is_truth = others.shape == (*y.shape[:-2], self.total_devices, y.shape[-1])
        self.has_channels = is_truth or "true_channels" in first
        self.has_data = "y_data" in first
        if self.has_data and "bits" in first:
            self.payload = _payload_of(first, self.signal)
        self.scored_devices = data.scored_devices or self.total_devices
        if data.interference_prior is not None:
            check_interference(data.interference_prior, first["y"])
        if self.scored_devices > self.total_devices:
            raise ValueError(
                f"`scored_devices` is {self.scored_devices}, but the blocks have only "
                f"{self.total_devices} devices."
            )

    def identifying(self, arrays: Arrays) -> Arrays:
        """The fields by which a run's folder knows the blocks, which leaves out further ones."""
        names = *Batch._fields, *self.signal.inputs, "choice"
        return {name: arrays[name] for name in names if name in arrays}

    def activity_prior(self) -> ActivityPrior:
        if self.data.activity_prior is None:
            example = self.data._example("activity_prior")
            raise MissingPrior(
                f"it needs the devices' prior, and the blocks have none. Pass {example}."
            )
        return self.data.activity_prior

    def interference_prior(self) -> InterferencePrior:
        if self.data.interference_prior is None:
            raise MissingPrior(
                "it needs the mean and the variance of the interference power, and the blocks do "
                f"not give them. If there is no interference, pass "
                f"{self.data._example('interference_prior')}."
            )
        return self.data.interference_prior


def _payload_of(first: Arrays, signal: Combined) -> Payload:
    require_carrier(signal)
    y, data, bits = first["y"], first["y_data"], first["bits"]
    if data.shape[:-2] + data.shape[-1:] != y.shape[:-2] + y.shape[-1:]:
        raise ValueError(
            f"Expected `y_data` to be like `y`, which is {[*y.shape]}, with a row for each data "
            f"symbol, but got {[*data.shape]}."
        )
    sent = bits[first["activity"]] if bits.shape[:-1] == first["activity"].shape else None
    if sent is None or not ((sent == 0) | (sent == 1)).all():
        raise ValueError(
            f"Expected `bits` to hold a row of 0 and 1 for each block and device, "
            f"{[*first['activity'].shape]}, but got {[*bits.shape]}, or other values."
        )
    return carrying(data.shape[-2], bits.shape[-1])


def as_arrays(given: Any, data: Data) -> Arrays:
    """Checks a `Batch`, a dict or a tuple of one or many blocks. Shared fields are not copied."""
    if isinstance(given, Mapping) and "__header__" in given:
        raise ValueError(
            "These blocks come from `loadmat`, in MATLAB's shapes. Pass the file's path, whose "
            "axes are worked out. Blocks in memory must have their axis of blocks first."
        )
    model = Combined.of(data.signal)
    named = given if isinstance(given, Mapping) else getattr(given, "__dict__", {})
    further = {name: named[name] for name in named if name not in Batch._fields}
    choice = further.get("choice")
    if isinstance(given, Mapping) and {"y", "pilots", "activity"} <= given.keys():
        given = Batch._make(given.get(name) for name in Batch._fields)
    if not isinstance(given, Sequence) or len(given) != len(Batch._fields):
        raise ValueError(
            f"Expected labelled blocks, as a Batch, tuple or dict of {', '.join(Batch._fields)}, "
            f"but got {given!r:.80}."
        )
    y, pilots, gains, noise, labels = given
    y, labels = as_tensor("y", y).detach(), as_real("activity", labels)
    if is_one_block := labels.dim() == 1:
        y, labels = y[None], labels[None]
    if data.noise_power is not None:
        noise = data.noise_power
    if data.noise_db:
        noise = 10 ** (as_real("noise_power", noise).double() / 10)
    gains = gains if data.gains is None else data.gains
    if gains is not None and not (common := as_tensor("gains", gains)).dim():
        gains = common.expand(*y.shape[1:-2], *labels.shape[-1:])  # for every AP and device
    if data.unknown_gains or gains is None:
        gains = None
    elif data.gains_db:
        gains = 10 ** (as_real("gains", gains).double() / 10)
    cooperative = y.dim() == 4
    try:
        inputs = Inputs(y, pilots, gains, noise, cooperative, model=model, further=further)
    except ValueError as error:
        if data.signal or not further.keys() & {"delay", "choice"}:
            raise
        raise ValueError(
            f"These blocks have a signal model. Pass {data._spell('signal', None, '...')}."
        ) from error
    if len(inputs.leading) != 1 or labels.shape != (*inputs.leading, inputs.devices):
        raise ValueError(
            f"Expected `activity` of shape [blocks, {inputs.devices}], to go with `y` of shape "
            f"{[*y.shape]}, but got {[*labels.shape]}."
        )
    if not ((labels == 0) | (labels == 1)).all():
        raise ValueError("Expected `activity` to hold a 0 or 1 for each block and device.")
    count, aps = len(labels), inputs.aps
    per_ap = slice(None) if cooperative else 0
    arrays = {
        "y": inputs.signal.expand(count, -1, -1, -1)[:, per_ap],
        "pilots": inputs.pilots.expand(count, -1, -1),
        "gains": inputs.gains.expand(count, aps, -1)[:, per_ap],
        "noise_power": inputs.noise_power.expand(count, aps)[:, per_ap],
        "activity": labels != 0,
    }
    for name, (axes, _) in model.inputs.items():
        arrays[name] = inputs.further[name].expand(count, -1, *[-1] * len(axes))[:, per_ap]
    if model.choices > 1 and choice is not None:
        if (chosen := as_real("choice", choice)).squeeze().shape != labels.squeeze().shape:
            raise ValueError(f"Expected `choice` to be {[*labels.shape]}, as `activity` is.")
        chosen = chosen.reshape(labels.shape).where(labels != 0, 0)
        if not ((chosen >= 0) & (chosen < model.choices) & (chosen % 1 == 0)).all():
            raise ValueError(
                f"Expected `choice` to number each active device's {model.choices} pilots from 0. "
                "For a file, `labels_from` says where they start."
            )
        arrays["choice"] = chosen.long()
    for name, value in further.items():
        if name not in arrays and value is not None:
            arrays |= _further_field(name, value, count, is_one_block)
    return {k: v.detach() for k, v in arrays.items() if k != "gains" or gains is not None}


def _further_field(name: str, value: Any, count: int, is_one_block: bool) -> Arrays:
    """With an axis of blocks. One that cannot be carried is left out, with a warning."""
    if name == "choice":
        return _left_out(name, "it labels the pilots of PilotChoice. Pass that as `signal`")
    if not str(name).isidentifier() or callable(getattr(Batch, name, None)):
        return _left_out(name, "a Batch cannot have a field of that name. Rename it")
    try:
        array = as_tensor(name, value)
    except ValueError:
        return _left_out(name, "it is not an array of numbers")
    if is_one_block or not array.dim():
        array = array[None]
    if len(array) not in (1, count):
        shapes = f"it is {[*array.shape]}, for {count} blocks"
        return _left_out(name, f"{shapes}. Give it a first axis of blocks, or of 1 to share it")
    return {name: array.expand(count, *array.shape[1:])}


def _left_out(name: str, why: str) -> Arrays:
    warnings.warn(f"The blocks' field `{name}` is left out, because {why}.", stacklevel=2)
    return {}


def take(arrays: Arrays, rows: Any) -> Arrays:
    return {name: array[rows] for name, array in arrays.items()}


def join(parts: Sequence[Arrays]) -> Arrays:
    shapes = [{name: [*array.shape[1:]] for name, array in part.items()} for part in parts]
    joined = {}
    for name in {name: None for shape in shapes for name in shape}:
        other = next((shape for shape in shapes if shape.get(name) != shapes[0].get(name)), None)
        if other is None:
            joined[name] = torch.cat([part[name] for part in parts])
        elif name not in (*Batch._fields, "choice"):
            _left_out(name, "not all blocks have it in one shape. Pad it to one")
        else:
            raise ValueError(
                f"All blocks must have the same sizes, but some have {shapes[0]} and others "
                f"{other}. Compare each size apart, or sweep over it."
            )
    return joined


def as_batch(arrays: Arrays, how: Drawing, shared_noise: bool) -> Batch:
    """On the wanted device, in the wanted precision."""
    real, noise = how.dtype.to_real(), arrays["noise_power"]
    if real == torch.float32 and not 1e-34 < noise.min() <= noise.max() < 1e28:
        raise ValueError(
            f"A noise power of {noise.min():.0e} is beyond single precision. Use double precision."
        )
    fields: dict[str, Any] = {"gains": None}
    for name, array in arrays.items():
        kind = real if array.is_floating_point() or name == "gains" else array.dtype
        is_complex = array.is_complex() or name in ("pilots", "line_of_sight")
        fields[name] = array.to(how.device, how.dtype if is_complex else kind)
    if shared_noise:
        fields["noise_power"] = noise.flatten()[0].item()
    return Batch(**fields)
