"""The pilots of a scenario."""

import warnings
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import DataWarning, as_tensor, require_finite


def own_pilots(given: Any, shape: tuple[int, int], normalise: bool | None) -> Tensor:
    """A checked copy of a user's pilots, in double precision on the CPU."""
    pilots = as_tensor("pilots", given).detach()
    require_finite("pilots", pilots)
    if pilots.shape != shape:
        cure = "Set `pilot_length` and `num_devices` to match"
        raise ValueError(
            f"Expected `pilots` of shape {list(shape)}, but got {list(pilots.shape)}. "
            f"{'Transpose them' if pilots.shape[::-1] == shape else cure}."
        )
    pilots = pilots.to("cpu", torch.complex128, copy=True).resolve_conj().contiguous()
    powers = pilots.abs().square().mean(0)
    if normalise and ((powers - 1).abs() > 1e-12).any():  # a second time changes no digit
        return pilots / powers.where(powers > 0, 1.0).sqrt()
    if normalise is None and not 0.5 < powers.mean() < 2 and pilots.numel() >= 8:
        warnings.warn(
            f"The entries of `pilots` have a mean power of {powers.mean():.3g}, where drawn pilots "
            "have 1, so devices send at that many times the usual power. Set "
            "normalise_pilots=True to scale them, or normalise_pilots=False if you mean it.",
            DataWarning,
            stacklevel=4,
        )
    return pilots
