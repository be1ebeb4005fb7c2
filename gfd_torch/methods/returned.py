"""Checking what a detector returned."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gfd_torch._checks import as_real, as_tensor, is_finite
from gfd_torch.detectors import Detection
from gfd_torch.simulation import Batch

# What a detector may return beside its `activity`, and a study uses.
_OUTPUTS = ("choice", "converged", "iterations", "channels", "bits", "llr")


class BadReturn(ValueError):
    """What was returned, in words that follow the detector's name."""


class Found(NamedTuple):
    scores: Tensor  # [B, N], in single or double precision
    seconds: float  # inside the detector, for all the blocks
    more: dict[str, Tensor]  # its other outputs, each with an axis of blocks


def checked(returned: Any, batch: Batch, block_axis: bool, seconds: float) -> Found:
    """From scores alone, a `Detection`, or a dict of its fields."""
    if isinstance(returned, Mapping):
        if "activity" not in returned or returned.keys() - {"activity", *_OUTPUTS}:
            raise BadReturn(
                f"returned a dict of {', '.join(map(str, returned))}. It must have the scores as "
                f"`activity`, and may have {', '.join(_OUTPUTS)}."
            )
    else:
        returned = returned.as_dict() if isinstance(returned, Detection) else {"activity": returned}
    (blocks, devices), pilots = batch.activity.shape, batch.pilots.shape[-1]
    more = {name: returned[name] for name in _OUTPUTS if returned.get(name) is not None}
    size = math.prod(getattr(returned["activity"], "shape", ()))
    by_pilot = pilots > devices and size == blocks * pilots
    scores = _as_scores(returned["activity"], (blocks, pilots if by_pilot else devices), block_axis)
    if by_pilot:  # a device is as likely as its likeliest pilot
        scores, more["choice"] = scores.unflatten(1, (devices, -1)).max(-1)
    elif "choice" in more:
        more["choice"] = _as_scores(more["choice"], (blocks, devices), block_axis).long()
    for name in more.keys() & {"converged", "iterations"}:
        more[name] = torch.as_tensor(more[name]).cpu().reshape(-1).expand(blocks)
    if "converged" in more:
        more["converged"] = more["converged"].bool()
    if "channels" in more:
        shape = (*batch.y.shape[:-2], devices, batch.y.shape[-1])
        more["channels"] = _as_channels(more["channels"], shape, block_axis).to(batch.y, copy=True)
    if sent := {name: more.pop(name) for name in more.keys() & {"bits", "llr"}}:
        more |= _as_data(sent, batch, block_axis)
    return Found(scores, seconds, more)


def _as_data(returned: Mapping[str, Any], batch: Batch, block_axis: bool) -> dict[str, Tensor]:
    """`bits`, and `llr` if that was returned. Without the true bits, any number will do."""
    data, shape = {}, None if batch.bits is None else batch.bits.shape
    for name, given in returned.items():
        values = as_real(name, given).detach().to(batch.y.device, copy=True)
        shape = shape or torch.Size([*batch.activity.shape, *values.shape[-1:]])
        wanted = list(shape if block_axis else shape[1:])
        if list(values.shape) != wanted or values.isnan().any():
            raise BadReturn(
                f"returned `{name}` of shape {list(values.shape)}. Expected {wanted}, with no NaN: "
                "a row for each device, and a column for each bit that it would send."
            )
        data[name] = values.reshape(shape)
    if "bits" in data and not ((data["bits"] == 0) | (data["bits"] == 1)).all():
        raise BadReturn("returned `bits` other than 0 and 1. Return soft values as `llr`.")
    return data | {"bits": data["bits"] != 0 if "bits" in data else data["llr"] > 0}


def _as_channels(returned: Any, shape: tuple[int, ...], block_axis: bool) -> Tensor:
    channels = as_tensor("channels", returned).detach()
    if list(channels.shape) != (wanted := list(shape if block_axis else shape[1:])):
        raise BadReturn(
            f"returned channels of shape {list(channels.shape)}. Expected {wanted}: a row for each "
            "device, and a column for each antenna."
        )
    if not is_finite(channels):
        raise BadReturn("returned channels that hold NaN or infinity.")
    return channels.reshape(shape)


def _as_scores(returned: Any, shape: tuple[int, int], block_axis: bool) -> Tensor:
    if isinstance(returned, tuple) or returned is None:
        raise BadReturn(
            f"returned {'nothing' if returned is None else 'a tuple'}. Return the scores alone, "
            'a Detection, or a dict such as {"activity": scores, "channels": estimate}.'
        )
    try:
        scores = as_real("scores", returned).detach()
    except ValueError as error:
        raise BadReturn(f"returned something other than real scores. {error}") from None
    wanted = list(shape if block_axis else shape[1:])
    if [size for size in scores.shape if size != 1] != [size for size in shape if size != 1]:
        raise BadReturn(
            f"returned shape {list(scores.shape)}. Expected {wanted}: a score for each device"
            f"{' of each block' * block_axis}."
        )
    scores = scores if scores.dtype == torch.float32 else scores.double()
    return scores.reshape(shape).to("cpu", copy=True)  # it may write over its own array next time
