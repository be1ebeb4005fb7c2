"""Devices that wake independently."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from gfd_torch.priors.base import ActivityPrior, as_probability
from gfd_torch.priors.polynomial import LogPrior


class IndependentPrior(ActivityPrior):
    """Devices that are active independently of each other.

    The probability of a pattern of activities a is

        p(a) = Π_n p_n^a_n (1 - p_n)^(1 - a_n).

    Args:
        p: The probability of being active, strictly between 0 and 1: a float for any number of
            devices, or one for each device, `[N]`.

    Examples:
        >>> import gfd_torch as gfd
        >>> gfd.IndependentPrior(0.05).sample(4, 100, seed=0).shape
        torch.Size([4, 100])
        >>> gfd.IndependentPrior([0.1, 0.5]).marginals(2).round(decimals=2).tolist()
        [0.1, 0.5]
    """

    p: Tensor

    def __init__(self, p: float | Sequence[float] | Tensor) -> None:
        super().__init__()
        self.register_buffer("p", as_probability(p))

    def arguments(self) -> dict[str, Any]:
        return {"p": self.p.tolist()}

    def log_prior(self, num_devices: int, *, exact: bool = False) -> LogPrior:
        return LogPrior.from_linear(self._per_device(num_devices).logit())

    def posterior(self, llr: Tensor) -> Tensor:
        return (llr + self._per_device(llr.shape[-1]).logit().to(llr)).sigmoid()

    def draw(self, num_devices: int, rng: np.random.Generator) -> np.ndarray:
        return rng.random(num_devices) < self.p.numpy(force=True)

    def repeat(self, num_devices: int, cells: int) -> ActivityPrior:
        return IndependentPrior(self.p.repeat(cells)) if self.p.dim() else self

    def _per_device(self, num_devices: int) -> Tensor:
        if self.p.dim():
            self._require_size(len(self.p), num_devices)
        return self.p.expand(num_devices)
