"""The error of channel estimates."""

from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import as_tensor, require_finite


def channel_errors(estimate: Any, channels: Any) -> Tensor:
    """‖x̂ - x‖² / ‖x‖² summed over each block's active devices: [..., N, M] to [...]."""
    estimate, channels = as_tensor("estimate", estimate), as_tensor("channels", channels)
    if estimate.shape != channels.shape or estimate.dim() < 2:
        raise ValueError(
            f"Expected estimated and true channels of one shape [..., N, M], but got "
            f"{list(estimate.shape)} and {list(channels.shape)}."
        )
    require_finite("estimate", estimate)
    error, power = (
        x.detach().abs().double().square().sum(-1) for x in (estimate - channels, channels)
    )
    return torch.where(power > 0, error / power, 0.0).sum(-1)
