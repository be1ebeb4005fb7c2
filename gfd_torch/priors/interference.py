"""The Gaussian model of interference power."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gfd_torch._checks import as_power, require_number
from gfd_torch.priors.base import Prior


def require_exponent(path_loss_exponent: float) -> float:
    why = "At 2 or below, the mean interference from an unbounded network is infinite."
    return require_number("path_loss_exponent", path_loss_exponent, 2, above=True, why=why)


class InterferencePrior(Prior):
    """The interference power in each pilot dimension is N(`mean`, `variance`).

    Each is a float or one value per AP, in the units of `noise_power` (squared for the
    variance). A variance of 0 fixes the power at its mean.
    """

    mean: Tensor
    variance: Tensor

    def __init__(
        self, mean: float | Sequence[float] | Tensor, variance: float | Sequence[float] | Tensor
    ) -> None:
        super().__init__()
        for name, value in (("mean", mean), ("variance", variance)):
            moment = as_power(name, value).detach().to("cpu", torch.float64, copy=True)
            if moment.dim() > 1:
                raise ValueError(
                    f"Expected `{name}` to be a float or one value per AP, "
                    f"but got shape {list(moment.shape)}."
                )
            self.register_buffer(name, moment)

    @classmethod
    def disk(
        cls, cell_radius: float, interferer_density: float, path_loss_exponent: float
    ) -> "InterferencePrior":
        """The closed form for Poisson interferers outside a disk-shaped cell."""
        radius = require_number("cell_radius", cell_radius, 0, above=True)
        count = math.pi * radius**2 * require_number("interferer_density", interferer_density, 0)
        alpha = require_exponent(path_loss_exponent)
        edge = radius**-alpha
        return cls(2 * count * edge / (alpha - 2), count * edge**2 / (alpha - 1))

    def arguments(self) -> dict[str, Any]:
        return {"mean": self.mean.tolist(), "variance": self.variance.tolist()}

    def relative_to(self, noise_power: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance in units of `noise_power` [..., J], each [..., J]."""
        num_aps = noise_power.shape[-1]
        for moment in (self.mean, self.variance):
            if moment.numel() not in (1, num_aps):
                raise ValueError(
                    f"`interference_prior` describes {moment.numel()} APs, but the input has "
                    f"{num_aps}. Check that the detector and the prior agree on `cooperative`."
                )
        mean, variance = self.mean.to(noise_power), self.variance.to(noise_power)
        return mean / noise_power, variance / noise_power / noise_power
