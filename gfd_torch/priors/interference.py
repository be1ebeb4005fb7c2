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
    """A Gaussian prior on the interference power x that an access point (AP) has on each symbol.

    For each of the L pilot symbols,

        x_l ~ N(mean, variance).

    This is the approximation of Jiang and Cui's Lemmas 1 and 2. `Scenario.interference_prior` gives
    the moments of a simulated network, and `disk` those of a round cell. `InterferencePrior(0, 0)`
    says that there is no interference. A detector keeps its own copy, which is in its `state_dict`,
    moves with it to a GPU, and stays in double precision.

    Args:
        mean: A linear power in the units of `noise_power`: a float, or one for each AP, `[J]`.
        variance: In those units squared: a float, or one for each AP. 0 fixes x at its mean.

    Examples:
        >>> import gfd_torch as gfd
        >>> gfd.InterferencePrior(mean=8.7e-6, variance=3.7e-13)
        InterferencePrior(mean=8.7e-06, variance=3.7e-13)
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
        """The prior for Poisson interferers outside a round cell, with the gain d^-α at distance d.

        By Campbell's theorem,

            mean = 2πλ R^(2 - α) / (α - 2),   variance = πλ R^(2 - 2α) / (α - 1).

        Args:
            cell_radius: R.
            interferer_density: λ, the active interferers per unit area.
            path_loss_exponent: α, which must be above 2 for the mean to be finite.

        Returns:
            The prior at the cell's centre.

        Examples:
            >>> import gfd_torch as gfd
            >>> print(f"{gfd.InterferencePrior.disk(200, 2.5e-4, 3).mean:.2e}")
            7.85e-06
        """
        radius = require_number("cell_radius", cell_radius, 0, above=True)
        count = math.pi * radius**2 * require_number("interferer_density", interferer_density, 0)
        alpha = require_exponent(path_loss_exponent)
        edge = radius**-alpha
        return cls(2 * count * edge / (alpha - 2), count * edge**2 / (alpha - 1))

    def arguments(self) -> dict[str, Any]:
        return {"mean": self.mean.tolist(), "variance": self.variance.tolist()}

    def relative_to(self, noise_power: Tensor) -> tuple[Tensor, Tensor]:
        """The moments in units of the noise.

        Args:
            noise_power: That of each of J access points, `[..., J]`.

        Returns:
            The mean and the variance, each `[..., J]`.
        """
        num_aps = noise_power.shape[-1]
        for moment in (self.mean, self.variance):
            if moment.numel() not in (1, num_aps):
                raise ValueError(
                    f"`interference_prior` describes {moment.numel()} APs, but the input has "
                    f"{num_aps}. Check that the detector and the prior agree on `cooperative`."
                )
        mean, variance = self.mean.to(noise_power), self.variance.to(noise_power)
        return mean / noise_power, variance / noise_power / noise_power
